"""The methods that are asked for by name: a projection, a Laplacian filter, an average of patches, or a transform.

They take the noise to be white and of one size, and treat each channel alone. Signals are flat, ``(..., n, channels)``.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchft._runtime.modes import detach
from torchft.denoising import families, images, projection
from torchft.denoising.contraction import contract
from torchft.denoising.families import has_mass
from torchft.denoising.inpainting import by_mask, fill
from torchft.denoising.routes import NO_MASS
from torchft.domains.base import Domain
from torchft.kernels import Kernel
from torchft.linalg.basics import as_columns, from_columns
from torchft.transforms.base import Transform


class Classic(NamedTuple):
    """``method`` is ``"lowrank"``, ``"laplacian"`` or ``"patches"``. The others belong to the first."""

    method: str
    rank: int | None
    kernel: Kernel | None
    transform: Transform | None

    def run(self, x: Tensor, domain: Domain, known: Tensor | None, noise: Tensor | None) -> tuple[Tensor, Tensor]:
        """The result, and the rank, the freedom and the noise as ``(3, signals × channels)``."""
        if self.rank is None and self.transform is not None:
            smooth = self.transform.smoothing(x if known is None else fill(x, domain, known))
            if smooth is not None:
                return smooth, x.new_zeros(3, x[..., 0, :].numel())
        if self.method == "patches":
            return _by_patches(x, domain, known, noise)
        columns = as_columns(x)
        if known is None:
            out, choice = self._by_risk(columns, domain, noise)
            return from_columns(out, x.shape), choice
        out = torch.zeros_like(columns)
        choice = columns.new_zeros(3, columns.shape[1], dtype=torch.float64)
        for mask, group in by_mask(known, x.shape):
            level = None if noise is None else noise[group]
            part = columns[:, group]
            if mask.all() or self.transform is not None:
                found, chosen = self._by_risk(fill(part, domain, mask[:, None]), domain, level)
            else:
                found, chosen = self._by_risk(part[mask], contract(domain, mask), level)
                found = fill(torch.zeros_like(part).index_put((mask,), found), domain, mask[:, None])
            out = out.index_copy(1, group, found)
            choice = choice.index_copy(1, group, chosen)
        return from_columns(out, x.shape), choice

    def _by_risk(self, x: Tensor, domain: Domain, noise: Tensor | None) -> tuple[Tensor, Tensor]:
        """Takes, for each column, the rank or the filter with the least of Stein's unbiased estimates of the error."""
        present, count = _present(domain)
        given = x
        x = x if present is None else x * present[:, None]
        if self.method == "laplacian":
            family = families.laplacian_filters(domain, x, measured=False)
        else:
            basis = self.basis(domain, x.dtype)
            if self.rank is not None:
                out = basis @ (basis.mT @ x)
                choice = x.new_tensor([basis.shape[1], basis.shape[1], 0], dtype=torch.float64)[:, None]
                return out if present is None else torch.where(present[:, None], out, given), choice.expand(
                    -1, x.shape[1]
                )
            family = families.projections(basis, x, present, count, centre=self.transform is None, exact=False)
        variance = family.variance.detach() if noise is None else noise**2
        best = family.risks(variance).argmin(0)
        out = family.apply(best, x)
        rank = torch.zeros_like(variance) if family.ranks is None else family.ranks[best]
        choice = torch.stack([rank, family.freedom[best], variance.sqrt()])
        return out if present is None else torch.where(present[:, None], out, given), choice

    def basis(self, domain: Domain, dtype: torch.dtype) -> Tensor:
        """The orthonormal columns that the projection may use."""
        rank = self.rank or max(1, min(projection.MOST_RANK, _present(domain)[1] // 2))
        kernel = self.kernel
        if self.transform is not None:
            return self.transform.leading_basis(rank, warn=self.rank is not None).to(dtype)
        # A few of a user's kernel values show whether it has changed.
        sample = [] if kernel is None else [kernel(domain.points[:8], domain.points)]
        return domain.cached(
            ("basis", rank, dtype, kernel is None),
            lambda: projection.kernel_basis(domain.points, has_mass(domain), kernel, rank).to(dtype),
            *sample,
        )


def _present(domain: Domain) -> tuple[Tensor | None, int]:
    """Which points have mass, or None if all have, and how many."""

    def build() -> tuple[Tensor | None, int]:
        present = detach(has_mass(domain))
        if not present.any():
            raise ValueError(NO_MASS)
        return None if present.all() else present, int(present.sum())

    return domain.cached_constant("present", build)


def _by_patches(x: Tensor, grid: Domain, known: Tensor | None, noise: Tensor | None) -> tuple[Tensor, Tensor]:
    def as_images(flat: Tensor) -> Tensor:
        return flat.mT.reshape(-1, x.shape[-1], *grid.shape)

    filled = as_images(x if known is None else fill(x, grid, known))
    if noise is None:
        deviation = images.noise_level(filled, None if known is None else as_images(known.expand_as(x)))
    else:
        deviation = noise.view(filled.shape[:2]).to(x.dtype)
    out = images.average_patches(filled, deviation).view(*x.shape[:-2], x.shape[-1], -1).mT
    return out, torch.nn.functional.pad(deviation.reshape(1, -1).double(), (0, 0, 2, 0))
