"""Point clouds."""

from typing import Any

import torch
from torch import Tensor

from torchft._checks import as_count, as_points, require_choice, require_finite
from torchft._types import Array
from torchft.domains.base import Domain, reject
from torchft.domains.cloud_weights import Neighborhoods, adaptive_stiffness, heat_stiffness, neighborhoods
from torchft.ops.sparse import Csr

NOT_FINITE = "points must be finite, but there is a NaN or an infinity"


class PointCloud(Domain):
    """Points without faces, each linked to its nearest. A vector of times is a series, linked in order.

    The mass is an estimate of each point's share of the shape's length, area or volume. Coincident points share theirs.

    Args:
        points: Coordinates ``(n, d)``, or times ``(n,)``.
        k: The number of neighbours of each point.
        dim: The dimension of the shape on which the points lie: 2 for a surface. By default it is estimated.
        mass: Weights ``(n,)`` to use in place of the estimate.

    Examples:
        >>> PointCloud([0.0, 1.0, 3.0]).mass
        tensor([0.5000, 1.5000, 1.0000])
    """

    _TENSORS = ("_points", "_mass")
    _SETTINGS = ("k", "dim")

    def __init__(self, points: Array, k: int = 16, dim: int | None = None, *, mass: Array | None = None) -> None:
        self._points = as_points(points)
        super().__init__((self._points.shape[0],))
        self.k = as_count(k, "k")
        self.dim = None if dim is None else as_count(dim, "dim", 1, self._points.shape[1])
        self.mass = mass

    def _neighborhoods(self, dim: int | None) -> Neighborhoods | None:
        def build() -> Neighborhoods | None:
            return neighborhoods(self._points, self.k, dim, self.shape_offsets())

        return self._cache.constant(("neighborhoods", self.k, dim), [self._points], build)

    def _adaptive(self, dim: int | None) -> tuple[Csr, Tensor]:
        links = self._neighborhoods(dim)
        assert links is not None  # as it is for any single cloud
        return adaptive_stiffness(self._points, links)

    def measure(self) -> Tensor:
        return self.assemble()[1]

    def has_measure(self) -> Tensor:
        return torch.ones(len(self), dtype=torch.bool, device=self.device)

    def assemble(
        self, weights: str = "adaptive", t: Any = None, mass: str | None = None, dim: int | None = None, **options: Any
    ) -> tuple[Csr, Tensor]:
        reject(options, self)
        require_choice(weights, "weights", ("adaptive", "heat"))
        require_choice(mass, "mass", (None, "unit", "voronoi"))
        require_finite(self._points, NOT_FINITE)
        if weights == "heat":
            matrix = heat_stiffness(self._points, self.shape_offsets(), self.k, t, self._cache)
            return matrix, self.mass if mass == "voronoi" else self._points.new_ones(len(self))
        if t is not None:
            raise ValueError("t is the bandwidth of weights='heat'; the adaptive weights choose their own")
        dim = self.dim if dim is None else as_count(dim, "dim", 1, self._points.shape[1])
        matrix, measure = self._adaptive(dim)
        if mass == "unit":
            return matrix, measure.new_ones(len(self))
        return matrix, measure if self._mass is None else self._mass
