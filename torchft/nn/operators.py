"""The Laplacian, its eigenpairs and the pseudo-inverse, as layers."""

from typing import Any

from torch import Tensor, nn

from torchft._checks import as_count, require_choice
from torchft.domains import laplacian
from torchft.domains.holder import Formula
from torchft.domains.modes import eigenpairs
from torchft.linalg.lowest import METHODS
from torchft.transforms.base import Transform


class Laplacian(Formula):
    """``layer(domain)`` is ``ft.laplacian(domain, **options)``. The bandwidth ``t`` may be a parameter."""

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self.t = None
        if (t := options.pop("t", None)) is not None:
            del self.t
            self.register_scalar("t", t, positive=True)
        self.options = options

    def forward(self, domain: Any) -> laplacian.Laplacian:
        bandwidth: dict[str, Any] = {} if self.t is None else {"t": self.scalar("t")}
        return laplacian.laplacian(domain, **self.options, **bandwidth)


class EigenSolver(nn.Module):
    """``layer(laplacian)`` is ``ft.eigenpairs(laplacian, k, method)``."""

    def __init__(self, k: int, method: str = "auto", *, tol: float | None = None) -> None:
        super().__init__()
        require_choice(method, "method", METHODS)
        self.k, self.method, self.tol = as_count(k, "k"), method, tol

    def forward(self, laplacian: Any, guess: Any = None) -> tuple[Tensor, Tensor]:
        return eigenpairs(laplacian, self.k, self.method, tol=self.tol, guess=guess)

    def extra_repr(self) -> str:
        return f"k={self.k}, method={self.method!r}"


class PseudoInverse(nn.Module):
    """``layer(components)`` applies ``transform.pinv(rank, regularization)``, following the transform as it learns."""

    def __init__(
        self, transform: Transform, rank: int | None = None, regularization: float | Tensor | None = None
    ) -> None:
        super().__init__()
        if not isinstance(transform, Transform):
            raise ValueError(f"transform must be a Transform, got {type(transform).__name__}")
        self.inverse = transform.pinv(rank, regularization)

    def forward(self, components: Any) -> Tensor:
        return self.inverse(components)
