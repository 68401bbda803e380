"""Triangle meshes and their cotangent Laplacian.

For linear finite elements, a triangle gives each edge the weight ``cot(α) / 2``, where ``α`` is the opposite angle.
With the sides ``u`` and ``v`` at that corner, ``cot α = ⟨u, v⟩ / |u × v|``, and ``|u × v|`` is twice the area.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchft._checks import as_indices, as_points, require_finite
from torchft._runtime.modes import detach
from torchft._types import Array
from torchft.domains.base import Domain, reject
from torchft.domains.facets import on_boundary, warn_of_flat_cells
from torchft.domains.stiffness import from_edges
from torchft.linalg.basics import cross_by_axis
from torchft.ops.assembly import edge_pattern
from torchft.ops.gram import safe_sqrt
from torchft.ops.sparse import Csr

_FACES_AT_ONCE = 1 << 16  # on the host, where fresh memory for each step would cost more than the arithmetic


class Mesh(Domain):
    """A surface of triangles.

    The mass of a vertex is a third of the area of its triangles. A triangle that is flat to rounding counts for
    nothing, with one warning, and a vertex without mass passes through filters unchanged.

    Args:
        points: Vertices ``(n, 2 or 3)``.
        faces: The indices ``(f, 3)`` of each triangle's corners.
        mass: Weights ``(n,)`` to use in place of the areas.

    Examples:
        >>> Mesh([[0.0, 0.0], [3.0, 0.0], [0.0, 2.0]], [[0, 1, 2]]).mass
        tensor([1., 1., 1.])
    """

    _TENSORS = ("_points", "faces", "_mass")

    def __init__(self, points: Array, faces: Array, *, mass: Array | None = None) -> None:
        self._points = as_points(points)
        if self._points.shape[1] not in (2, 3):
            raise ValueError(f"points of a mesh must have 2 or 3 coordinates, got shape {tuple(self._points.shape)}")
        super().__init__((self._points.shape[0],))
        self.faces = as_indices(faces, "faces", len(self)).to(self._points.device)
        if self.faces.ndim != 2 or self.faces.shape[1] != 3:
            raise ValueError(f"faces must have shape (f, 3), got {tuple(self.faces.shape)}")
        self.mass = mass
        self._warned: set[str] = set()  # shared with its copies

    def __repr__(self) -> str:
        return f"Mesh({len(self)} points, {len(self.faces)} faces)"

    @property
    def boundary(self) -> Tensor:
        """Which vertices ``(n,)`` lie on an edge that has only one triangle. ``ft.laplacian`` takes it as ``fixed``."""
        return on_boundary(self.faces, len(self))

    def triangles(self) -> tuple[Tensor, Tensor, Tensor]:
        """In float64: the dot product at each corner ``(3, f)``, normals ``(3, f)``, and twice the area, or zero."""
        dots, normals, areas = self._per_face(lambda *parts: parts)
        return dots, normals, areas

    def _per_face(self, select: Callable[[Tensor, Tensor, Tensor], tuple[Tensor, ...]]) -> tuple[Tensor, ...]:
        """What ``select`` makes of the ``triangles``."""
        require_finite(self._points, "points must be finite, but there is a NaN or an infinity")
        axes = torch.nn.functional.pad(self._points.double(), (0, 3 - self._points.shape[1])).mT.contiguous()
        if self.faces.shape[0] <= _FACES_AT_ONCE or not axes.is_cpu:
            return select(*self._triangles(axes, self.faces))
        parts = [select(*self._triangles(axes, faces)) for faces in self.faces.split(_FACES_AT_ONCE)]
        return tuple([torch.cat(kind, -1) for kind in zip(*parts, strict=True)])

    def _triangles(self, axes: Tensor, faces: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        a, b, c = (axes.gather(1, corner.expand(3, -1)) for corner in faces.mT.contiguous())
        u = c - b
        v = a - c
        w = b - a
        dots = -torch.stack([(v * w).sum(0), (w * u).sum(0), (u * v).sum(0)])
        normals = cross_by_axis(u, v)
        areas = safe_sqrt(normals.square().sum(0))
        flat = areas <= (1e-10 if self.dtype == torch.float64 else 2e-7) * dots.sum(0)
        return dots, normals, torch.where(flat, 0, areas)

    def _spread(self, per_face: Tensor) -> Tensor:
        """Sums values ``(f,)`` onto the corners of the faces."""
        return per_face.new_zeros(len(self)).scatter_add(
            0, self.faces.flatten(), per_face[:, None].expand(-1, 3).flatten()
        )

    def measure(self) -> Tensor:
        areas = self._per_face(lambda dots, normals, areas: (areas,))[0]
        warn_of_flat_cells(areas, "face", self._warned)
        return self._spread(areas / 6).to(self.dtype)

    def vertex_normals(self) -> Tensor:
        return torch.stack([self._spread(axis) for axis in self.triangles()[1]], 1)

    def assemble(self, **options: Any) -> tuple[Csr, Tensor]:
        reject(options, self)

        def pattern() -> tuple[Tensor, Tensor, Tensor]:
            a, b, c = detach(self.faces).int().unbind(1)
            return edge_pattern(torch.stack([torch.cat([b, c, a]), torch.cat([c, a, b])], 1), len(self))

        weights, areas = self._per_face(_cotangent_weights)
        warn_of_flat_cells(areas, "face", self._warned)
        mass = self._spread(areas / 6).to(self.dtype) if self._mass is None else self._mass
        return from_edges(*self._cache.constant("pattern", [self.faces], pattern), weights.flatten()), mass


def _cotangent_weights(dots: Tensor, normals: Tensor, areas: Tensor) -> tuple[Tensor, Tensor]:
    """Half the cotangent ``(3, f)`` at each corner, and twice the areas."""
    return dots * torch.where(areas > 0, 0.5 / torch.where(areas > 0, areas, 1), 0), areas
