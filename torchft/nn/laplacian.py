"""The Laplacian as a layer."""

from typing import Any

from torchft._types import Array
from torchft.domains import laplacian
from torchft.domains.base import DomainLike
from torchft.domains.holder import Formula, Scalar


class Laplacian(Formula):
    """``ft.laplacian`` as a layer, called as ``layer(domain, fixed=None)``.

    Args:
        normalized: For a graph or a grid: ``"sym"``, or ``"rw"`` or True.
        self_loops: Whether each node gets a loop before that.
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
        normalized: bool | str = False,
        self_loops: bool = False,
        weights: str | None = None,
        t: Scalar | None = None,
        mass: str | None = None,
        dim: int | None = None,
    ) -> None:
        super().__init__()
        laplacian.normalization(normalized, self_loops)
        if t is None:
            self.t = None
        else:
            self.register_scalar("t", t, positive=True)
        self.options: dict[str, Any] = {"normalized": normalized, "weights": weights, "mass": mass, "dim": dim}
        self.options["self_loops"] = self_loops

    def forward(self, domain: DomainLike, fixed: Array | None = None) -> laplacian.Laplacian:
        t = None if self.t is None else self.scalar("t")
        return laplacian.laplacian(domain, fixed=fixed, t=t, **self.options)
