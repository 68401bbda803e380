"""The eigenpairs as a layer."""

from torch import Tensor, nn

from torchft._checks import as_count, require_choice
from torchft._types import Array
from torchft.domains.base import DomainLike
from torchft.linalg.lowest import METHODS
from torchft.spectral.eigenpairs import eigenpairs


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
