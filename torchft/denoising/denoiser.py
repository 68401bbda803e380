"""The entry points of denoising: they check the options, and send each signal on its way."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchft._checks import as_count, as_numbers, require, require_choice, require_finite
from torchft._runtime.deferred import with_one_wait
from torchft._runtime.modes import full_precision
from torchft._types import Array
from torchft.denoising import dispatch
from torchft.denoising.classic import Classic
from torchft.denoising.inpainting import on_device_of, read_known
from torchft.denoising.noise.model import Assumptions
from torchft.denoising.routes import Settings, UserMethod, is_series
from torchft.denoising.shapes.positions import connectivity, own_points
from torchft.domains.base import Domain, DomainLike, coordinates
from torchft.domains.holder import DomainModule
from torchft.domains.laplacian import as_domain
from torchft.domains.signals import Space
from torchft.kernels import as_kernel
from torchft.kernels.base import KernelLike
from torchft.transforms.base import Transform

METHODS = ("auto", "lowrank", "laplacian", "patches")


class _Chosen(NamedTuple):
    rank: Tensor
    freedom: Tensor
    noise: Tensor


class Choice(_Chosen):
    """What ``denoise`` chose for each signal: a named tuple of three tensors ``(..., channels)``.

    A batch of shapes adds a leading axis. A figure is 0 where the method that was used has none.

    Attributes:
        rank: That of the projection, if one has the largest share in the result.
        freedom: The degrees of freedom that were kept.
        noise: The deviation, given or estimated. Where it varies, its root mean square.
        outliers: The number of samples that were replaced. This is no item of the tuple.

    Examples:
        >>> from torchft import Grid
        >>> denoise(torch.randn(500), Grid(500), noise=1.0, return_choice=True)[1].noise.round()
        tensor(1.)
    """

    outliers: Tensor | None = None


Denoised: TypeAlias = Any
"""A tensor; or, with ``return_choice``, that and its ``Choice``. Type checkers accept either use."""


class Denoiser(DomainModule):
    """``ft.denoise`` as a layer. It keeps what depends on the domain alone, so that each batch is cheap.

    Args:
        domain: A mesh, a cloud, a graph, a grid or a batch; or a tensor of points or times.
        method: ``"auto"``, ``"lowrank"``, ``"laplacian"``, ``"patches"``, or functions of your own.
        noise: Its deviation. By default it is measured.
        rank: The rank of the projection to use.
        kernel: The projection's kernel, in place of the multiquadric.
        transform: A transform to smooth or to project with.
        correlated: Whether the noise is correlated along a series.
        keep_outliers: Whether isolated spikes are part of the signal.

    Examples:
        >>> from torchft import Grid
        >>> Denoiser(Grid(200))(torch.randn(8, 200, 1)).shape
        torch.Size([8, 200, 1])
    """

    noise: Tensor | None

    def __init__(
        self,
        domain: DomainLike,
        *,
        method: str | UserMethod | Sequence[str | UserMethod] = "auto",
        noise: Array | None = None,
        rank: int | None = None,
        kernel: KernelLike | None = None,
        transform: Transform | None = None,
        correlated: bool = False,
        keep_outliers: bool = False,
    ) -> None:
        domain = as_domain(domain, linked=True)
        super().__init__(domain=domain)
        self.method, self.own_methods, self._built_in = _read_methods(method)
        self.networks = torch.nn.ModuleList(own for own in self.own_methods if isinstance(own, torch.nn.Module))
        if rank is not None or kernel is not None or transform is not None:
            is_projection = self.method in ("auto", "lowrank") and not self.own_methods
            if not is_projection or (kernel is not None and transform is not None):
                raise ValueError("rank, and one of kernel and transform, go with method 'auto' or 'lowrank'")
            self.method = "lowrank"
        _require_suitable(domain, self.method, transform, correlated)

        self.correlated = bool(correlated)
        self.keep_outliers = bool(keep_outliers)
        self.rank = None if rank is None else as_count(rank, "rank", 1, len(domain))
        if transform is not None and transform.end_domains()[0].device != domain.device:
            transform = copy.deepcopy(transform).to(domain.device)  # the caller's own stays where it is
        self.kernel = None if kernel is None else as_kernel(kernel)
        self.transform = transform
        if noise is not None:
            noise = as_numbers(noise, "noise")
            require(noise >= 0, "noise must not be negative")
        self.register_buffer("noise", noise)

    def forward(self, signal: Array, mask: Array | None = None, return_choice: bool = False) -> Denoised:
        """The denoised signal, and its ``Choice`` if asked. ``mask`` is True where a value is known."""
        domain = self.held_domain()
        return with_one_wait(domain.device, lambda: self._denoise(domain, signal, mask, return_choice))

    def _denoise(self, domain: Domain, signal: Any, mask: Any, return_choice: bool) -> Any:
        space = Space.of(domain)
        x, form = space.read(signal, "signal", domain.device)
        if mask is None:
            require_finite(x, "signal must be finite; mark missing values with a mask")
        each = (*x.shape[:-2], x.shape[-1])
        deviation = self._deviation(space, x, form.bare)
        with full_precision(x.device):
            known = None if mask is None else read_known(space, mask, x)
            out, report = self._run(x, domain, known, deviation) if x.numel() else (x, x.new_zeros(4, 0))
        if not return_choice:
            return space.write(out, form)
        figures = report.detach().reshape(*report.shape[:-1], *(() if form.bare else each))
        if domain.is_stack:  # its shapes go where the signal has them
            figures = figures.movedim(1, -1 if form.bare else -2).unflatten(-1 if form.bare else -2, domain.shape[:-1])
        rank, freedom, level, outliers = figures
        choice = Choice(rank.long(), freedom.to(x.dtype), level.to(x.dtype))
        choice.outliers = outliers.long()
        return space.write(out, form), choice

    def _deviation(self, space: Space, x: Tensor, bare: bool) -> Tensor | None:
        """The given noise as ``(..., 1 or n, channels)``. A shape that gives each signal one value is read so."""
        if self.noise is None:
            return None
        noise = self.noise.to(x.device)
        each = (*x.shape[:-2], x.shape[-1])
        if _broadcasts(noise.shape, each):
            return noise.expand(each)[..., None, :]
        each_cloud = (*x.shape[:-2], *space.shape[:-1], x.shape[-1])
        if self.held_domain().is_stack and _broadcasts(noise.shape, each_cloud):
            return noise.expand(each_cloud)[..., None, :].expand(*each_cloud[:-1], space.shape[-1], -1).reshape(x.shape)
        full = space.shape if bare else (*x.shape[:-2], *space.shape, x.shape[-1])
        if noise.ndim <= len(space.shape) - bare or not _broadcasts(noise.shape, full):
            raise ValueError(
                f"noise must broadcast to one value for each signal, shape {each}, or have the signal's shape, {full}"
            )
        return noise.expand(full).reshape(x.shape)

    def _run(self, x: Tensor, domain: Domain, known: Tensor | None, deviation: Tensor | None) -> tuple[Tensor, Tensor]:
        """The result, and the four figures of the choice as ``(4, ..., signals × channels)``."""
        if domain.members and self.transform is None:
            if self.own_methods:
                raise ValueError("a method of your own takes one domain at a time, not a batch")
            sizes = [len(member) for member in domain.members]
            pieces = zip(
                x.split(sizes, -2), domain.members, _split(known, sizes), _split(deviation, sizes), strict=True
            )
            parts = [self._run(*piece) for piece in pieces]
            return torch.cat([part[0] for part in parts], -2), torch.stack([part[1] for part in parts], 1)
        if self.method == "auto":
            settings = Settings(Assumptions(self.correlated, self.keep_outliers), self.own_methods, self._built_in)
            return dispatch.denoise_flat(domain, settings, x, known, deviation)
        if self.method == "laplacian" and own_points(x, domain):
            domain = connectivity(domain)  # cotangents of the noisy positions would reproduce their noise
        level = None if deviation is None else deviation.double().square().mean(-2).sqrt().flatten()
        out, report = Classic(self.method, self.rank, self.kernel, self.transform).run(x, domain, known, level)
        return out, torch.nn.functional.pad(report.double(), (0, 0, 0, 1))


def _require_suitable(domain: Domain, method: str, transform: object, correlated: bool) -> None:
    """Raises unless the domain has what those options need."""
    fits = isinstance(transform, Transform) and transform.signal_spaces()[0] == Space.of(domain)
    if transform is not None and not fits:
        raise ValueError(f"transform must be a Transform of signals of shape {domain.shape}")
    if method == "patches" and domain.grid_axes() is None:
        raise ValueError("method 'patches' needs a Grid")
    if method == "lowrank" and transform is None:
        coordinates(domain, "a low-rank projection")
    if correlated and not (method == "auto" and is_series(domain)):
        raise ValueError("correlated=True is for method 'auto' on a series: a cloud of times, or a Grid with one axis")


def _read_methods(method: Any) -> tuple[str, list[UserMethod], bool]:
    """The name of the method, the user's own functions, and whether the built-in ones go with those."""
    listed = list(method) if isinstance(method, list | tuple) else [method]
    own: list[Callable[..., Tensor]] = [part for part in listed if callable(part)]
    names = [part for part in listed if not callable(part)]
    if not own and len(names) == 1:
        require_choice(names[0], "method", METHODS)
        return names[0], [], True
    if not own or names not in ([], ["auto"]):
        raise ValueError(f"a list of methods must hold functions, and may hold 'auto'; got {method!r}")
    return "auto", own, bool(names)


def _broadcasts(shape: Sequence[int], target: Sequence[int]) -> bool:
    pairs = zip(shape[::-1], target[::-1], strict=False)
    return len(shape) <= len(target) and not [size for size, wanted in pairs if size not in (1, wanted)]


def _split(values: Tensor | None, sizes: list[int]) -> Sequence[Tensor | None]:
    return [values] * len(sizes) if values is None or values.shape[-2] == 1 else values.split(sizes, -2)


def denoise(
    signal: Array,
    domain: DomainLike,
    mask: Array | None = None,
    *,
    return_choice: bool = False,
    method: str | UserMethod | Sequence[str | UserMethod] = "auto",
    noise: Array | None = None,
    rank: int | None = None,
    kernel: KernelLike | None = None,
    transform: Transform | None = None,
    correlated: bool = False,
    keep_outliers: bool = False,
) -> Denoised:
    """Removes noise, choosing how from each noisy signal alone.

    By default it measures the noise, tries smooth filters beside methods that keep jumps, peaks and texture, and blends
    them so that the estimated error is least. Isolated outliers are replaced, and flat areas stay as they are. Given
    the domain's own points, it calls ``denoise_shape``.

    Args:
        signal: ``(..., *domain_shape, channels)``. Signals along the leading axes never influence each other.
        domain: A mesh, a cloud, a graph, a grid or a batch; or a tensor of points or times.
        mask: True where a value is known. The others may be NaN, and are filled in.
        return_choice: Whether to return a ``Choice`` too.
        method: ``"auto"``; or ``"lowrank"``, ``"laplacian"`` or ``"patches"``, which assume white noise of one size; or
            your own function ``(signal, deviation) -> estimate``, alone or in a list with others and with ``"auto"``.
        noise: Its deviation: one number, one for each signal and channel, or one for each sample in the signal's shape.
        correlated: Whether the noise is correlated along a series.
        keep_outliers: Whether isolated spikes are part of the signal.
        rank: The rank of the projection to use.
        kernel: The projection's kernel, in place of the multiquadric.
        transform: A spectral one is applied, and a discrete one is applied and inverted. For any other, or with a
            rank, the signal is projected on its leading vectors.

    Returns:
        A tensor shaped like ``signal``, or that and the ``Choice``.

    Examples:
        >>> from torchft import shapes
        >>> mesh = shapes.sphere(500)
        >>> noisy = mesh.points[:, 0] + 0.1 * torch.randn(500, generator=torch.Generator().manual_seed(0))
        >>> bool((denoise(noisy, mesh) - mesh.points[:, 0]).std() < 0.02)
        True
    """
    domain = on_device_of(signal, as_domain(domain, linked=True))
    denoiser = Denoiser(
        domain,
        method=method,
        noise=noise,
        rank=rank,
        kernel=kernel,
        transform=transform,
        correlated=correlated,
        keep_outliers=keep_outliers,
    )
    return denoiser(signal, mask, return_choice)


def denoise_shape(
    domain: DomainLike, mask: Array | None = None, *, noise: Array | None = None, return_choice: bool = False
) -> Denoised:
    """Removes noise from the points of a mesh or a cloud.

    Points move across the shape and not along it, so that borders stay and uneven sampling is left alone. Sharp edges
    and the volume are kept, and coincident points move together. A shape that shows no noise comes back as it is.

    Args:
        domain: A mesh, a cloud, a batch of them, or a tensor of points ``(n, d)``.
        mask: ``(n,)``, True where a point's position is known. The others are placed from their neighbours.
        noise: The deviation of each coordinate: one number, or ``(n, d)``. By default it is measured.
        return_choice: Whether to return a ``Choice`` too.

    Returns:
        The points ``(n, d)``, or those and the ``Choice``.

    Examples:
        >>> from torchft import shapes
        >>> mesh = shapes.sphere(1000)
        >>> mesh.points = mesh.points + 0.01 * torch.randn(1000, 3, generator=torch.Generator().manual_seed(0))
        >>> bool((denoise_shape(mesh).norm(dim=1) - 1).std() < 0.005)
        True
    """
    domain = as_domain(domain, linked=True)
    points = coordinates(domain, "denoise_shape")
    if domain.grid_axes() is not None or points.shape[1] < 2:
        raise ValueError(
            "denoise_shape needs a mesh or a cloud with at least two coordinates; use denoise for a signal"
        )
    points = points.unflatten(0, domain.shape)
    return denoise(points, domain, mask, noise=noise, return_choice=return_choice)
