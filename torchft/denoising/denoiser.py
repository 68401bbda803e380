"""Denoising that chooses its own strength."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchft._checks import as_count, as_floating, as_numbers, holds, require, require_choice, require_finite
from torchft._tracing import full_precision, plain
from torchft.denoising import images, projection
from torchft.denoising.contraction import contract
from torchft.denoising.inpainting import by_mask, fill, on_device_of, read_known
from torchft.denoising.smoothing import Smoother
from torchft.domains.base import Domain, coordinates
from torchft.domains.batch import Batch
from torchft.domains.cloud import PointCloud
from torchft.domains.graph import Graph
from torchft.domains.grid import Grid
from torchft.domains.holder import DomainModule
from torchft.domains.laplacian import as_domain
from torchft.domains.mesh import Mesh
from torchft.domains.signals import Space
from torchft.kernels import Kernel, as_kernel
from torchft.linalg.basics import as_columns, from_columns
from torchft.transforms.base import Transform

METHODS = ("auto", "lowrank", "laplacian", "patches")


class Choice(NamedTuple):
    """What was chosen for each signal: tensors ``(..., channels)``, after a leading axis of shapes in a batch.

    ``rank`` is that of the projection, ``freedom`` the degrees of freedom kept, and ``noise`` its deviation, given or
    estimated. Each is 0 where the method that was used has none.
    """

    rank: Tensor
    freedom: Tensor
    noise: Tensor


class Denoiser(DomainModule):
    """Sets ``ft.denoise`` up once for a domain, so that each batch is cheap. It takes the same options."""

    noise: Tensor | None

    def __init__(
        self,
        domain: Any,
        *,
        method: str = "auto",
        noise: Any = None,
        rank: int | None = None,
        kernel: Any = None,
        transform: Transform | None = None,
    ) -> None:
        require_choice(method, "method", METHODS)
        domain = as_domain(domain, linked=True)
        super().__init__(domain=domain)
        if rank is not None or kernel is not None or transform is not None:
            if method not in ("auto", "lowrank") or (kernel is not None and transform is not None):
                raise ValueError("rank, and one of kernel and transform, go with method 'auto' or 'lowrank'")
            method = "lowrank"
        if transform is not None and (
            not isinstance(transform, Transform) or transform.signal_spaces()[0] != Space(domain.shape)
        ):
            raise ValueError(f"transform must be a Transform of signals of shape {domain.shape}")
        if method == "patches" and not isinstance(domain, Grid):
            raise ValueError("method 'patches' needs a Grid")
        if method == "lowrank" and transform is None:
            coordinates(domain, "a low-rank projection")
        self.method = "patches" if method == "auto" and isinstance(domain, Grid) else method
        self.rank = None if rank is None else as_count(rank, "rank", 1, len(domain))
        self.kernel, self.transform = None if kernel is None else as_kernel(kernel), transform
        if noise is not None:
            noise = as_numbers(noise, "noise")
            require(noise >= 0, "noise must not be negative")
        self.register_buffer("noise", noise)

    def forward(self, signal: Any, mask: Any = None, return_choice: bool = False) -> Any:
        """The denoised signal, and its ``Choice`` if asked. ``mask`` is True where a value is known."""
        domain = self.held_domain()
        space = Space(domain.shape)
        x, form = space.read(signal, "signal", domain.device)
        if mask is None:
            require_finite(x, "signal must be finite; mark missing values with a mask")
        each = (*x.shape[:-2], x.shape[-1])
        try:
            noise = None if self.noise is None else self.noise.to(x.device, torch.float64).expand(each).flatten()
        except RuntimeError:
            raise ValueError(f"noise must broadcast to one value for each signal, shape {each}") from None
        with full_precision(x.device):
            known = None if mask is None else read_known(space, mask, x)
            out, choice = self._run(x, domain, known, noise) if x.numel() else (x, x.new_zeros(3, 0))
        if not return_choice:
            return space.write(out, form)
        rank, freedom, level = choice.detach().reshape(*choice.shape[:-1], *(() if form.bare else each))
        return space.write(out, form), Choice(rank.long(), freedom.to(x.dtype), level.to(x.dtype))

    def _run(self, x: Tensor, domain: Domain, known: Tensor | None, noise: Tensor | None) -> tuple[Tensor, Tensor]:
        """The result, and the choice as ``(3, ..., signals)``."""
        if self.rank is None and self.transform is not None:
            smooth = self.transform.smoothing(x if known is None else fill(x, domain, known))
            if smooth is not None:
                return smooth, x.new_zeros(3, x[..., 0, :].numel())
        if isinstance(domain, Batch) and self.transform is None:
            sizes = [len(member) for member in domain.members]
            masks = [None] * len(sizes) if known is None else known.split(sizes, -2)
            parts = [self._run(*item, noise) for item in zip(x.split(sizes, -2), domain.members, masks, strict=True)]
            return torch.cat([part[0] for part in parts], -2), torch.stack([part[1] for part in parts], 1)
        if isinstance(domain, Grid) and self.method in ("auto", "patches"):
            return _by_patches(x, domain, known, noise)
        columns = as_columns(x)
        if known is None:
            out, choice = self._by_risk(columns, domain, noise)
            return from_columns(out, x.shape), choice
        out, choice = torch.zeros_like(columns), columns.new_zeros(3, columns.shape[1], dtype=torch.float64)
        for mask, group in by_mask(known, x.shape):
            level, part = None if noise is None else noise[group], columns[:, group]
            if mask.all() or self.transform is not None:
                found, chosen = self._by_risk(fill(part, domain, mask[:, None]), domain, level)
            else:
                found, chosen = self._by_risk(part[mask], contract(domain, mask), level)
                found = fill(torch.zeros_like(part).index_put((mask,), found), domain, mask[:, None])
            out, choice = out.index_copy(1, group, found), choice.index_copy(1, group, chosen)
        return from_columns(out, x.shape), choice

    def _by_risk(self, x: Tensor, domain: Domain, noise: Tensor | None) -> tuple[Tensor, Tensor]:
        """Takes, for each column, the rank or the filter with the least of Stein's unbiased estimates of the error."""
        present, count = _present(domain)
        given, x = x, x if present is None else x * present[:, None]
        basis = None if self.method == "laplacian" else self._basis(domain, x.dtype)
        if basis is not None and self.rank is not None:
            out = basis @ (basis.mT @ x)
            choice = x.new_tensor([basis.shape[1], basis.shape[1], 0], dtype=torch.float64)[:, None].expand(
                -1, x.shape[1]
            )
            return out if present is None else torch.where(present[:, None], out, given), choice
        risks, freedoms, variances = [], [], []
        if basis is not None:
            mean = x.sum(0) / count if self.transform is None else torch.zeros_like(x[0])
            centred = x - mean if present is None else (x - mean) * present[:, None]
            coefficients = basis.mT @ centred
            if self.method == "lowrank":
                beyond = torch.linalg.vecdot(centred, centred, dim=0).double() - coefficients.double().square().sum(0)
            else:  # without cancellation, to be compared with the filters' errors
                beyond = (centred - basis @ coefficients).double().square().sum(0)
            ranks, gains = projection.tapers(basis.shape[1], x.device)
            risks.append((beyond.clamp(min=0) + (1 - gains) ** 2 @ coefficients.double().square()).detach())
            freedoms.append(gains.sum(1))
            variances.append(projection.cross_validate(risks[0], gains, count))
        if self.method != "lowrank":
            smoother = domain.remember("smoother", lambda: _smoother(domain))
            rough = smoother.detrend(x.double())
            moments = smoother.moments(rough)
            risks.append(smoother.errors(moments))
            freedoms.append(smoother.freedom)
            variances.append(smoother.variance(moments))
        # What a projection leaves over is noise and detail, so it can only overstate the noise.
        variance = torch.stack(variances).amin(0) if noise is None else noise**2
        projections, freedom = 0 if basis is None else len(ranks), torch.cat(freedoms)
        best = (torch.cat(risks) + 2 * freedom[:, None] * variance).argmin(0)
        rank = torch.zeros_like(variance)
        if basis is not None:
            kept = best.clamp(max=projections - 1)
            out = torch.addmm(mean, basis, coefficients * gains[kept].mT.to(x.dtype))
            rank = ranks[kept] * (best < projections)
        if self.method != "lowrank":
            smooth = x - rough.to(x.dtype) + smoother.apply((best - projections).clamp(min=0), rough.to(x.dtype))
            out = smooth if basis is None else torch.where(best < projections, out, smooth)
        choice = torch.stack([rank, freedom[best], variance.sqrt()])
        return out if present is None else torch.where(present[:, None], out, given), choice

    def _basis(self, domain: Domain, dtype: torch.dtype) -> Tensor | None:
        rank = self.rank or max(1, min(projection.MOST_RANK, _present(domain)[1] // 2))
        if self.transform is not None:
            return self.transform.leading_basis(rank, warn=self.rank is not None).to(dtype)
        if domain.points is None:
            return None
        kernel: Kernel | None = self.kernel
        # A few of a user's kernel values show whether it has changed.
        sample = [] if kernel is None else [kernel(domain.points[:8], domain.points)]
        return domain.remember(
            ("basis", rank, dtype, kernel is None),
            lambda: projection.kernel_basis(domain.points, _has_mass(domain), kernel, rank).to(dtype),
            *sample,
        )


def _has_mass(domain: Domain) -> Tensor:
    if isinstance(domain, PointCloud) and domain.given_mass is None:
        return torch.ones(len(domain), dtype=torch.bool, device=domain.device)
    return plain(domain.mass) > 0


def _present(domain: Domain) -> tuple[Tensor | None, int]:
    """Which points have mass, or None if all have, and how many."""

    def build() -> tuple[Tensor | None, int]:
        present = plain(_has_mass(domain))
        if not present.any():
            raise ValueError("domain has no point with mass: its faces are all flat, or it has none")
        return None if present.all() else present, int(present.sum())

    return domain.remember_constant("present", build)


def _smoother(domain: Domain) -> Smoother:
    return Smoother(domain.assemble()[0], _has_mass(domain))


def _by_patches(x: Tensor, grid: Grid, known: Tensor | None, noise: Tensor | None) -> tuple[Tensor, Tensor]:
    def as_images(flat: Tensor) -> Tensor:
        return flat.mT.reshape(-1, x.shape[-1], *grid.shape)

    filled = as_images(x if known is None else fill(x, grid, known))
    if noise is None:
        deviation = images.noise_level(filled, None if known is None else as_images(known.expand_as(x)))
    else:
        deviation = noise.view(filled.shape[:2]).to(x.dtype)
    out = images.average_patches(filled, deviation).view(*x.shape[:-2], x.shape[-1], -1).mT
    return out, torch.nn.functional.pad(deviation.reshape(1, -1).double(), (0, 0, 2, 0))


def denoise(signal: Any, domain: Any, mask: Any = None, *, return_choice: bool = False, **options: Any) -> Any:
    """Removes white noise from ``signal (..., *domain_shape, channels)``, choosing from each noisy signal alone.

    By default each signal gets the low-rank kernel projection or the Laplacian filter with the least estimated error.
    On a ``Grid``, pixels are averaged with nearby ones whose patches look alike. Where ``mask`` is False, values are
    filled in. Given the domain's own points, it smooths the shape. ``return_choice`` adds a ``Choice`` to the result.
    The options override the choice:

    - ``method``: ``"lowrank"``, ``"laplacian"`` or ``"patches"``.
    - ``noise``: its deviation, for all signals or for each.
    - ``rank``, and ``kernel`` in place of the multiquadric: the projection to use.
    - ``transform``: a spectral one is applied, and a discrete one is applied and inverted. For any other, or with a
      rank, the signal is projected on its leading vectors.

    >>> from torchft import shapes
    >>> mesh = shapes.sphere(500)
    >>> noisy = mesh.points[:, 0] + 0.1 * torch.randn(500, generator=torch.Generator().manual_seed(0))
    >>> bool((denoise(noisy, mesh) - mesh.points[:, 0]).abs().max() < 0.05)
    True
    """
    domain = on_device_of(signal, as_domain(domain, linked=True))
    denoiser = Denoiser(domain, **options)
    if denoiser.method in ("auto", "laplacian") and _is_positions(signal, domain):
        # Kernels and cotangents of the noisy positions would reproduce their noise.
        options["method"] = "laplacian"
        denoiser = Denoiser(_connectivity(domain), **options)
    return denoiser(signal, mask, return_choice)


def _connectivity(domain: Domain) -> Domain:
    if isinstance(domain, Batch):
        return Batch([_connectivity(member) for member in domain.members])
    if not isinstance(domain, Mesh):
        return domain
    edges, present = domain.faces[:, [0, 1, 1, 2, 2, 0]].view(-1, 2).mT, _has_mass(domain)
    return Graph.from_edges(edges[:, present[edges].all(0)], num_nodes=len(domain), mass=present).to(domain.dtype)


def _is_positions(signal: Any, domain: Domain) -> bool:
    points = domain.points
    return (
        points is not None
        and getattr(signal, "shape", None) == points.shape
        and holds(as_floating(signal, "signal").to(points) == points)
    )
