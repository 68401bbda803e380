"""The Laplacian, its eigenpairs and the pseudo-inverse, as layers."""

from typing import Any

from torch import Tensor, nn

from torchft._checks import as_count, require_choice
from torchft._types import Array
from torchft.domains import laplacian
from torchft.domains.base import DomainLike
from torchft.domains.holder import Formula, Scalar
from torchft.domains.modes import eigenpairs
from torchft.linalg.lowest import METHODS
from torchft.transforms.base import Transform


class Laplacian(Formula):
    """``ft.laplacian`` as a layer, called as ``layer(domain, fixed=None)``.

    Args:
        normalized: For a graph or a grid: takes the degrees as the mass.
        weights: For a cloud: ``"adaptive"`` or ``"heat"``.
        t: The bandwidth of the heat weights, which may be learned.
        mass: For a cloud: ``"voronoi"`` or ``"unit"``.
        dim: For a cloud: the dimension of its shape.

    Examples:
        >>> from torchft import Grid
        >>> Laplacian(normalized=True)(Grid(3)).mass
        tensor([1., 2., 1.])
    """

    def __init__(
        self,
        *,
        normalized: bool = False,
        weights: str | None = None,
        t: Scalar | None = None,
        mass: str | None = None,
        dim: int | None = None,
    ) -> None:
        super().__init__()
        if t is None:
            self.t = None
        else:
            self.register_scalar("t", t, positive=True)
        self.options: dict[str, Any] = {"normalized": normalized, "weights": weights, "mass": mass, "dim": dim}

    def forward(self, domain: DomainLike, fixed: Array | None = None) -> laplacian.Laplacian:
        t = None if self.t is None else self.scalar("t")
        return laplacian.laplacian(domain, fixed=fixed, t=t, **self.options)


class EigenSolver(nn.Module):
    """``ft.eigenpairs`` as a layer, called as ``layer(laplacian, guess=None)``.

    Args:
        k: The number of pairs.
        method: ``"lanczos"``, ``"lobpcg"``, ``"dense"`` or ``"auto"``.
        tol: A bound on the relative residual.

    Examples:
        >>> from torchft import Grid
        >>> EigenSolver(2)(Grid(3))[0]
        tensor([0., 1.])
    """

    def __init__(self, k: int, method: str = "auto", *, tol: float | None = None) -> None:
        super().__init__()
        require_choice(method, "method", METHODS)
        self.k = as_count(k, "k")
        self.method = method
        self.tol = tol

    def forward(self, laplacian: DomainLike, guess: Array | None = None) -> tuple[Tensor, Tensor]:
        return eigenpairs(laplacian, self.k, self.method, tol=self.tol, guess=guess)

    def extra_repr(self) -> str:
        return f"k={self.k}, method={self.method!r}"


class PseudoInverse(nn.Module):
    """A transform's pseudo-inverse as a layer, which follows the transform as it learns.

    Args:
        transform: What to invert.
        rank: The number of its largest values to keep. The default is all.
        regularization: ``α`` in ``(T* T + α)⁻¹ T*``.

    Examples:
        >>> from torchft import KernelTransform, kernels
        >>> PseudoInverse(2 * KernelTransform(kernels.Triangular(1.0), [0.0, 5.0]))([2.0, 4.0])
        tensor([1., 2.])
    """

    def __init__(
        self, transform: Transform, rank: int | None = None, regularization: float | Tensor | None = None
    ) -> None:
        super().__init__()
        if not isinstance(transform, Transform):
            raise ValueError(f"transform must be a Transform, got {type(transform).__name__}")
        self.inverse = transform.pinv(rank, regularization)

    def forward(self, components: Array) -> Tensor:
        return self.inverse(components)
