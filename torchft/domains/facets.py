"""What meshes of triangles and of tetrahedra share: their boundary, and the warning about flat cells."""

import warnings

import torch
from torch import Tensor

from torchft._checks import is_seen_to_fail
from torchft._runtime.modes import constants, detach

# The corners of each facet of a triangle and of a tetrahedron, in the order that faces outward.
_FACETS = {3: [[1, 2], [2, 0], [0, 1]], 4: [[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]]}


def _labels(rows: Tensor, count: int) -> Tensor:
    """Equal numbers for rows that hold the same vertices. Column by column, so that no key can overflow."""
    ordered = rows.sort(1).values
    labels = ordered[:, 0]
    for column in ordered.unbind(1)[1:]:
        labels = (labels * count + column).unique(return_inverse=True)[1]
    return labels


def _distinct(cells: Tensor, count: int) -> Tensor:
    """The cells without a repeated vertex, each once."""
    cells = cells[(cells.sort(1).values.diff(dim=1) != 0).all(1)]
    labels = _labels(cells, count)
    places = torch.arange(len(cells), device=cells.device)
    firsts = places.scatter_reduce(0, labels, places, "amin", include_self=False)
    return cells[firsts[labels] == places]


def outer_facets(cells: Tensor, count: int) -> Tensor:
    """The boundary's edges ``(e, 2)`` for triangles, or its triangles ``(f, 3)`` for tetrahedra."""
    facets = _distinct(cells, count)[:, _FACETS[cells.shape[1]]].flatten(0, 1)
    labels = _labels(facets, count)
    return facets[labels.bincount()[labels] == 1]


def on_boundary(cells: Tensor, count: int) -> Tensor:
    """Which of the points ``(count,)`` are corners of those facets."""
    corners = outer_facets(cells, count).flatten()
    return torch.zeros(count, dtype=torch.bool, device=cells.device).index_fill_(0, corners, True)


def warn_of_flat_cells(sizes: Tensor, noun: str, warned: set[str]) -> None:
    """Warns once for a mesh and its copies, which share the set ``warned``."""
    if "flat" in warned or not is_seen_to_fail(sizes > 0):
        return
    warned.add("flat")
    with constants():
        flat = (detach(sizes, batched=True) == 0).nonzero()
    warnings.warn(
        f"{len(flat)} of the mesh's {sizes.shape[-1]} {noun}s are degenerate (flat, or with a repeated vertex) "
        f"and are left out of its mass and its Laplacian; the first is {noun} {int(flat[0, -1])}",
        stacklevel=2,
    )
