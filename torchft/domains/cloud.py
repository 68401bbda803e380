"""Point clouds."""

from typing import Any

import torch
from torch import Tensor

from torchft._checks import as_count, as_numbers, as_points, require, require_choice, require_finite_input
from torchft._types import Array
from torchft.domains.base import Domain, reject
from torchft.domains.cloud_weights import adaptive_stiffness, heat_stiffness
from torchft.domains.neighborhoods import Neighborhoods, neighborhoods
from torchft.ops.sparse import Csr

NOT_FINITE = "points must be finite, but there is a NaN or an infinity"


class PointCloud(Domain):
    """Points without faces, each linked to its nearest. A vector of times is a series, linked in order.

    The mass is an estimate of each point's share of the shape's length, area or volume. Points that coincide, or
    differ by rounding alone, share theirs. On a surface in space, links that jump between parts that only touch are
    left out, and dense rings, as on a global grid, are linked to the next.

    Args:
        points: Coordinates ``(n, d)``, or times ``(n,)``.
        k: The number of neighbours of each point.
        dim: The dimension of the shape on which the points lie: 2 for a surface. By default it is ``estimated_dim``.
        mass: Weights ``(n,)`` to use in place of the estimate.
        normals: Outward normals ``(n, 3)`` of any length, which make it a surface. By default they are estimated, agree
            along the surface, and point out of each piece.

    Examples:
        >>> PointCloud([0.0, 1.0, 3.0]).mass
        tensor([0.5000, 1.5000, 1.0000])
    """

    _TENSORS = ("_points", "_mass", "_normals")
    _SETTINGS = ("k", "dim", "_reading")
    _reading = 2  # the version of the rules that link it. What a pickle has kept by earlier ones is then not used.
    _normals: Tensor | None = None

    def __init__(
        self,
        points: Array,
        k: int = 16,
        dim: int | None = None,
        *,
        mass: Array | None = None,
        normals: Array | None = None,
    ) -> None:
        self._points = as_points(points)
        super().__init__((self._points.shape[0],))
        self.k = as_count(k, "k")
        self.dim = None if dim is None else as_count(dim, "dim", 1, self._points.shape[1])
        self.mass = mass
        self.normals = normals

    @property
    def normals(self) -> Tensor | None:
        """Those that were given, if any."""
        return self._normals

    @normals.setter
    def normals(self, value: Array | None) -> None:
        normals = None if value is None else as_numbers(value, "normals").to(self._points)
        if normals is not None:
            if normals.shape != self._points.shape or normals.shape[1] != 3:
                shapes = f"{tuple(normals.shape)} for points of shape {tuple(self._points.shape)}"
                raise ValueError(f"normals and points must both have shape (n, 3); got {shapes}")
            require(normals.abs().amax(1) > 0, "normals must not be zero; leave them out to have them estimated")
        self._normals = normals

    @property
    def estimated_dim(self) -> int:
        """The dimension that it takes unless ``dim`` is given: 1 for a curve, 2 for a surface, 3 for a solid.

        A surface whose noise is half as great as the spacing of its points is taken for a solid.

        Examples:
            >>> from torchft import shapes
            >>> PointCloud(shapes.sphere(200).points).estimated_dim
            2
        """
        require_finite_input(self._points, NOT_FINITE)
        links = self._neighborhoods(None)
        return 1 if links is None or links.dims is None else int(links.dims[0])

    def vertex_normals(self) -> Tensor | None:
        return self._normals

    def outer_normals(self, guess: Tensor) -> Tensor | None:
        links = self._neighborhoods(self.dim)
        return super().outer_normals(guess) if links is None else links.outer_normals(self._points, guess)

    def _neighborhoods(self, dim: int | None) -> Neighborhoods | None:
        normals = [] if self._normals is None else [self._normals]

        def build() -> Neighborhoods | None:
            known = 2 if normals and dim is None else dim
            return neighborhoods(self._points, self.k, known, self.shape_offsets(), *normals)

        return self._cache.constant(("neighborhoods", self.k, dim), [self._points, *normals], build)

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
        require_finite_input(self._points, NOT_FINITE)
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
