"""Solids of tetrahedra, with the Laplacian of linear finite elements.

In a cell with edges ``e₁, e₂, e₃`` from its first corner, let ``D = det(e₁, e₂, e₃)``. Its volume is ``|D| / 6``.
The hat function of corner ``i`` has the gradient ``nᵢ / D``, where ``n₁ = e₂ × e₃`` and so on, and ``n₀ = −Σ nᵢ``.
So the cell gives its edge ``(i, j)`` the weight ``−∫ ∇φᵢ · ∇φⱼ = −nᵢ · nⱼ / (6 |D|)``.
"""

from typing import Any

import torch
from torch import Tensor

from torchft._checks import as_indices, as_points, require_finite
from torchft._runtime.modes import detach
from torchft._types import Array
from torchft.domains.base import Domain, reject
from torchft.domains.facets import on_boundary, outer_facets, warn_of_flat_cells
from torchft.domains.stiffness import from_edges
from torchft.linalg.basics import cross_by_axis, reciprocal
from torchft.ops.assembly import edge_pattern
from torchft.ops.sparse import Csr

_EDGES = [[0, 1], [0, 2], [0, 3], [1, 2], [1, 3], [2, 3]]
_FLAT = {torch.float32: 2e-7, torch.float64: 1e-10}  # a cell's height over its length, under which it is rounding


class TetMesh(Domain):
    """A solid that is filled with tetrahedra.

    The mass of a vertex is a quarter of the volume of its cells. A cell that is flat to rounding counts for nothing,
    with one warning. The order of a cell's corners does not matter.

    Args:
        points: Vertices ``(n, 3)``.
        cells: The indices ``(m, 4)`` of each tetrahedron's corners.
        mass: Weights ``(n,)`` to use in place of the volumes.

    Examples:
        >>> TetMesh([[0.0, 0, 0], [2, 0, 0], [0, 3, 0], [0, 0, 4]], [[0, 1, 2, 3]]).mass
        tensor([1., 1., 1., 1.])
    """

    _TENSORS = ("_points", "cells", "_mass")

    def __init__(self, points: Array, cells: Array, *, mass: Array | None = None) -> None:
        self._points = as_points(points)
        if self._points.shape[1] != 3:
            raise ValueError(f"points of tetrahedra must have 3 coordinates, got shape {tuple(self._points.shape)}")
        super().__init__((self._points.shape[0],))
        self.cells = as_indices(cells, "cells", len(self)).to(self._points.device)
        if self.cells.ndim != 2 or self.cells.shape[1] != 4:
            raise ValueError(f"cells must have shape (m, 4), got {tuple(self.cells.shape)}")
        self.mass = mass
        self._warned: set[str] = set()  # shared with its copies

    def __repr__(self) -> str:
        return f"TetMesh({len(self)} points, {len(self.cells)} cells)"

    @property
    def boundary(self) -> Tensor:
        """Which vertices ``(n,)`` lie on the solid's surface. ``ft.laplacian`` takes it as ``fixed``."""
        return on_boundary(self.cells, len(self))

    def surface_faces(self) -> Tensor:
        """The triangles ``(f, 3)`` of the solid's surface, facing outward."""
        is_inverted = self._elements()[1] < 0
        return outer_facets(torch.where(is_inverted[:, None], self.cells[:, [1, 0, 2, 3]], self.cells), len(self))

    def _elements(self) -> tuple[list[Tensor], Tensor]:
        """In float64: the four ``nᵢ (3, m)``, and ``D (m,)``, which is zero for a flat cell."""
        require_finite(self._points, "points must be finite, but there is a NaN or an infinity")
        axes = self._points.double().mT.contiguous()
        origin, *others = (axes.gather(1, corner.expand(3, -1)) for corner in self.cells.mT.contiguous())
        a, b, c = (corner - origin for corner in others)
        normals = [cross_by_axis(b, c), cross_by_axis(c, a), cross_by_axis(a, b)]
        determinants = (a * normals[0]).sum(0)

        length = (a.square() + b.square() + c.square()).sum(0).detach().sqrt()
        base = sum(normal.square() for normal in normals).sum(0).detach().sqrt()  # type: ignore[union-attr]
        is_flat = determinants.abs() <= _FLAT[self.dtype] * length * base
        return [-(normals[0] + normals[1] + normals[2]), *normals], torch.where(is_flat, 0, determinants)

    def _lumped(self, volumes: Tensor) -> Tensor:
        warn_of_flat_cells(volumes, "cell", self._warned)
        quarters = (volumes / 4)[:, None].expand(-1, 4).flatten()
        return volumes.new_zeros(len(self)).scatter_add(0, self.cells.flatten(), quarters).to(self.dtype)

    def measure(self) -> Tensor:
        return self._lumped(self._elements()[1].abs() / 6)

    def assemble(self, **options: Any) -> tuple[Csr, Tensor]:
        reject(options, self)

        def pattern() -> tuple[Tensor, Tensor, Tensor]:
            cells = detach(self.cells).int()
            return edge_pattern(torch.cat([cells[:, edge] for edge in _EDGES]), len(self))

        normals, determinants = self._elements()
        overlaps = torch.stack([(normals[i] * normals[j]).sum(0) for i, j in _EDGES])
        weights = -overlaps * reciprocal(6 * determinants.abs())
        stiffness = from_edges(*self._cache.constant("pattern", [self.cells], pattern), weights.flatten())
        lumped = self._lumped(determinants.abs() / 6)
        return stiffness, lumped if self._mass is None else self._mass
