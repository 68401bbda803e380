"""The eigenpairs as a layer."""

from torch import Tensor, nn

from torchft._checks import as_count, require_choice
from torchft._types import Array
from torchft.domains.base import DomainLike
from torchft.domains.reading import as_domain
from torchft.linalg.lowest import METHODS
from torchft.spectral.eigenpairs import eigenpairs


class EigenSolver(nn.Module):
    """``ft.eigenpairs`` as a layer, called as ``layer(laplacian, guess=None)``.

    With ``"multigrid"`` or ``"lobpcg"`` it starts from the vectors of its last call, which pays where the geometry
    changes a little at each step.

    Args:
        k: The number of pairs.
        method: As for ``ft.eigenpairs``.
        tol: A bound on the relative residual.

    Examples:
        >>> from torchft import Grid
        >>> EigenSolver(2)(Grid(3))[0]
        tensor([0., 1.])
    """

    _last: Tensor | None = None

    def __init__(self, k: int, method: str = "auto", *, tol: float | None = None) -> None:
        super().__init__()
        require_choice(method, "method", METHODS)
        self.k = as_count(k, "k")
        self.method = method
        self.tol = tol

    def forward(self, laplacian: DomainLike, guess: Array | None = None) -> tuple[Tensor, Tensor]:
        if self.method not in ("multigrid", "lobpcg"):
            return eigenpairs(laplacian, self.k, self.method, tol=self.tol, guess=guess)
        domain = as_domain(laplacian, linked=True)
        if guess is None and self._last is not None and self._last.shape[:-1].numel() == len(domain):
            guess = self._last.flatten(0, -2)
        values, vectors = eigenpairs(domain, self.k, self.method, tol=self.tol, guess=guess)
        self._last = vectors.detach().clone()
        return values, vectors

    def extra_repr(self) -> str:
        return f"k={self.k}, method={self.method!r}"
