"""The functions that denoise a signal or a shape."""

from collections.abc import Sequence

from torchft._runtime.modes import in_one_piece
from torchft._types import Array
from torchft.denoisers.layer import Choice, Denoiser, MethodLike, Result
from torchft.denoisers.noise.value import Level
from torchft.domains.base import DomainLike, coordinates
from torchft.domains.grid import is_grid
from torchft.domains.reading import as_domain, domain_of
from torchft.kernels.base import KernelLike
from torchft.transforms.base import Transform

__all__ = ["Choice", "Denoiser", "denoise", "denoise_shape"]  # released pickles look for the classes here


def denoise(
    signal: Array,
    domain: DomainLike,
    mask: Array | None = None,
    *,
    return_choice: bool = False,
    method: MethodLike | Sequence[MethodLike] = "auto",
    noise: Level | None = None,
    rank: int | None = None,
    kernel: KernelLike | None = None,
    transform: Transform | None = None,
    correlated: bool | None = None,
    keep_outliers: bool = False,
    period: float | None = None,
    repeat: Array | None = None,
    counts: bool = False,
) -> Result:
    """Removes noise, choosing how from each noisy signal alone.

    By default it measures the noise, tries smooth filters beside methods that keep jumps, peaks and texture, and blends
    them so that the estimated error is least. Isolated outliers are replaced, and flat areas stay as they are. Given
    the domain's own points, it calls ``denoise_shape``.

    Args:
        signal: ``(..., *domain_shape, channels)``. Signals along the leading axes never influence each other.
        domain: A mesh, a cloud, a graph, a grid or a batch; or a tensor of points or times.
        mask: True where a value is known. The others may be NaN, and are filled in. A masked array brings its own.
        return_choice: Whether to return a ``Choice`` too.
        method: ``"auto"``; or ``"lowrank"``, ``"laplacian"`` or ``"patches"``, which assume white noise of one size; or
            an ``ft.denoisers.Method``, which is then applied; or a list of those, of functions ``(y, sigma)`` and of
            ``"auto"``, which is blended. A function alone counts as a list.
        noise: Its deviation: one number, one for each signal and channel, or one for each sample in the signal's shape.
            Or an ``ft.Noise``. By default it is measured.
        correlated: Whether neighbouring samples share their noise, on a series or any grid. None decides from the data.
        keep_outliers: Whether isolated spikes are part of the signal.
        period: That of angles, such as 360. The result lies in the turn that the signal uses.
        repeat: A second measurement of the same signal, with noise of its own and under the same mask. Their difference
            gives the noise and the weights of the blend. The result is an estimate from both, and the ``Choice`` has
            the noise of their mean.
        counts: Whether the values are whole counts, with Poisson's noise. The result is their rate.
        rank: The rank of the projection to use.
        kernel: The projection's kernel, in place of the multiquadric.
        transform: A spectral one is applied, and a discrete one is applied and inverted. For any other, or with a
            rank, the signal is projected on its leading vectors.

    Returns:
        A tensor shaped like ``signal``, or that and the ``Choice``.

    Examples:
        >>> import torch
        >>> from torchft import shapes
        >>> mesh = shapes.sphere(500)
        >>> noisy = mesh.points[:, 0] + 0.1 * torch.randn(500, generator=torch.Generator().manual_seed(0))
        >>> bool((denoise(noisy, mesh) - mesh.points[:, 0]).std() < 0.02)
        True
    """

    def run() -> Result:
        denoiser = Denoiser(
            domain_of(signal, domain),
            method=method,
            noise=noise,
            rank=rank,
            kernel=kernel,
            transform=transform,
            correlated=correlated,
            keep_outliers=keep_outliers,
            period=period,
            counts=counts,
        )
        return denoiser(signal, mask, return_choice, repeat=repeat)

    return in_one_piece(run)


def denoise_shape(
    domain: DomainLike, mask: Array | None = None, *, noise: Level | None = None, return_choice: bool = False
) -> Result:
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
        >>> import torch
        >>> from torchft import shapes
        >>> mesh = shapes.sphere(1000)
        >>> mesh.points = mesh.points + 0.01 * torch.randn(1000, 3, generator=torch.Generator().manual_seed(0))
        >>> bool((denoise_shape(mesh).norm(dim=1) - 1).std() < 0.005)
        True
    """
    domain = as_domain(domain, linked=True)
    points = coordinates(domain, "denoise_shape")
    if is_grid(domain) or points.shape[1] < 2:
        raise ValueError(
            "denoise_shape needs a mesh or a cloud with at least two coordinates; use denoise for a signal"
        )
    points = points.unflatten(0, domain.shape)
    return denoise(points, domain, mask, noise=noise, return_choice=return_choice)
