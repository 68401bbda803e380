"""The levels of a multigrid: each is the nodes of a fuzzy partition of the last one's points.

The memberships ``P`` prolong, which is the inverse F-transform, and ``Pᵀ`` restricts, which is the direct one. The
partition is ``Adaptive``'s, with two differences that a solver needs. Its cells hold even numbers of points, whatever
their mass. And none spans a weak link, for a mode that jumps there would be neither smoothed nor seen from above.
"""

import functools

import torch

from torchft.linalg.cells import Round, merge, points_as_cells, sizes_of
from torchft.linalg.softening import memberships_of
from torchft.ops.entries import greatest, one_hot, selected, take
from torchft.ops.sparse import Csr

_RATIO = 16  # points for each node
_SMALL_WORLD = 2.5  # times the links that a point had: a cell with more shows that soft memberships would fill in


def prolongation(stiffness: Csr, least: int) -> Csr:
    """Memberships in float32, with about ``least`` nodes or more. A point without links is in none."""
    size = stiffness.height
    owner = stiffness.col.new_zeros(size, dtype=torch.long)
    cells = points_as_cells(stiffness, stiffness.values.new_ones(size), owner, (0, size))
    cells = cells._replace(grip=greatest(cells.links.rows(), cells.links.values, size))
    sizes = sizes_of(cells.piece, int(cells.piece.max()) + 1)
    wanted = (sizes / min(_RATIO, size / least)).ceil().long()
    rounds, points = merge(cells, wanted)
    if _spreads(rounds):
        memberships = one_hot(functools.reduce(Round.then, rounds).parent, len(points), torch.float32)
    else:
        memberships = memberships_of(_in_pairs(rounds), wanted, len(points))

    is_linked = take(sizes, take(cells.piece, points)) > 1
    count = int(is_linked.sum())
    if count == len(points):
        return memberships
    crow, col, values, _ = selected(memberships, take(is_linked, memberships.col))
    return Csr(crow, take(is_linked.cumsum(0, dtype=torch.int32) - 1, col), values, count)


def _spreads(rounds: list[Round]) -> bool:
    """Whether cells gain links as they grow, which they do not on a curve, on a surface or in a solid."""
    links = [len(merging.cells.links.col) / merging.cells.links.height for merging in rounds]
    return bool(rounds) and links[-1] > _SMALL_WORLD * links[0]


def _in_pairs(rounds: list[Round]) -> list[Round]:
    """Softening after every second round costs two thirds as much, and makes about as good a V-cycle."""
    return [functools.reduce(Round.then, rounds[first : first + 2]) for first in range(0, len(rounds), 2)]
