"""Crisp cells on a graph: neighbouring cells merge in rounds, light and well-linked ones first.

No seeds, distances or eigenvectors are needed. Each connected piece merges by itself, towards its share of its shape's
count, so that nothing depends on the other shapes of a batch. Weights are float32, and are summed in float64; so the
order of a sum does not show, and the native loops make the same choices as the torch code beside them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchft.linalg.basics import reciprocal
from torchft.ops.backend import backend_without_gradients, host_backend
from torchft.ops.entries import empty_rows, filled, from_entries, greatest, ranks, selected, take, totals
from torchft.ops.long_rows import leave_uncut
from torchft.ops.sparse import Csr

_LEAST = 1e-12  # of a shape's greatest mass or weight: what any smaller one counts as
_STEP = 1 << 21  # in the bits of a float32, for four steps in an octave
_ROUNDS_UP_FROM = int(0.5391 * _STEP)  # not a half, which ratios of small whole numbers would hit
_ELIGIBLE = 0.8  # the share of a piece's cells, best first, that may merge in one round; tuned as softening.py says
_LUCK = 0.05  # of a link's score. It breaks the ties of a grid, where cells would else merge one after the other.
LUCKS = 2**16
_JUMPS = 4
_WEAK = 2**-4  # of a cell's grip: it joins no other by less. Even cells that are s points across have 1 / s.
_FEW = 0.03  # the share of the cells that merge in a round, under which weak links have ended the merging


class Cells(NamedTuple):
    """A graph whose points are cells."""

    links: Csr  # positive weights, and a stored diagonal of next to nothing
    mass: Tensor
    piece: Tensor  # the connected piece of each cell
    luck: Tensor
    grip: Tensor | None = None  # the sum of its points' strongest links, if weak links are to stay between cells


class Round(NamedTuple):
    """One round of merging."""

    cells: Cells  # before it
    parent: Tensor  # of each of those, among the cells after it
    staying: Tensor  # for each cell after it, the one that the others joined
    borders: Tensor  # the weight of all links in each piece after it, over that before it
    merged: Tensor  # the share of each piece's cells that joined another

    def then(self, other: "Round") -> "Round":
        """This round and the next, as one."""
        parent, staying = take(other.parent, self.parent), take(self.staying, other.staying)
        return Round(
            self.cells, parent, staying, self.borders * other.borders, 1 - (1 - self.merged) * (1 - other.merged)
        )


def in_steps(values: Tensor) -> Tensor:
    """Rounded to four steps in each octave, in float32.

    What follows from them stays the same under rounding errors and small changes. So a shape has one partition in any
    batch, type and unit, and a gradient that holds the partition fixed is the true one.
    """
    bits = values.float().clamp(min=_LEAST).view(torch.int32)
    return bits.add_(_STEP - _ROUNDS_UP_FROM).bitwise_and_(-_STEP).view(torch.float32)


def _relative(values: Tensor, owner: Tensor, shapes: int) -> Tensor:
    """Over the greatest in their shape."""
    peaks = greatest(owner, values, shapes)
    return values / take(torch.where(peaks > 0, peaks, 1), owner)


def scrambled(numbers: Tensor) -> Tensor:
    """Numbers under ``LUCKS`` that look random: the middle bits of the square of Knuth's multiplicative hash."""
    low = 2**31 - 1
    return ((((numbers & low) * 2654435761) & low).square() >> 13) & (LUCKS - 1)


def luck_of(owner: Tensor) -> Tensor:
    """Such a number for each point, by its place in its shape."""
    return scrambled(torch.arange(1, len(owner) + 1, device=owner.device) - torch.searchsorted(owner, owner)).int()


def pieces_of(links: Csr) -> Tensor:
    """Numbers the connected pieces in order, from the entries under the diagonal.

    Each root hooks itself to its least neighbour, and then all points jump to their new roots.
    """
    own = torch.arange(links.height, dtype=torch.int32, device=links.col.device)
    root = own.clone()
    if native := backend_without_gradients(links.col):
        native("connected_pieces", links.crow, links.col, root)
        return root
    ends, others = links.rows(), links.col
    while len(downward := (ends > others).nonzero()[:, 0]):
        higher, lower = take(ends, downward), take(others, downward)
        root.scatter_reduce_(0, higher.long(), lower, "amin")
        root = roots_of(root)
        higher, lower = take(root, higher), take(root, lower)
        ends, others = torch.maximum(higher, lower), torch.minimum(higher, lower)
    return take((root == own).cumsum(0, dtype=torch.int32) - 1, root)


def roots_of(root: Tensor) -> Tensor:
    """Each point's furthest ancestor. A check waits for the device, so several jumps lie between two."""
    while True:
        for _ in range(_JUMPS):
            root = take(root, root)
        if torch.equal(take(root, root), root):
            return root


def points_as_cells(stiffness: Csr, mass: Tensor, owner: Tensor, offsets: Sequence[int]) -> Cells:
    """For points of those shapes."""
    links = _positive_links(stiffness, owner, offsets)
    links = links.with_values(in_steps(links.values))
    return Cells(links, in_steps(_relative(mass, owner, len(offsets) - 1)), pieces_of(links), luck_of(owner))


def _positive_links(stiffness: Csr, owner: Tensor, offsets: Sequence[int]) -> Csr:
    """A negative weight, as on an obtuse triangle, is no link. That cuts nothing apart, for no cut has less than 0."""
    if native := host_backend(owner.device):
        links = empty_rows(stiffness.height, len(stiffness.col), stiffness.width, owner.device)
        native("positive_links", *stiffness[:3], stiffness.col.new_tensor(offsets), *links[:3])
        return filled(links)
    is_diagonal = stiffness.rows() == stiffness.col
    weights = stiffness.with_values(torch.where(is_diagonal, 0, -stiffness.values))
    links = selected(weights, (weights.values > 0) | is_diagonal)
    return links.with_values(_relative(links.values, take(owner, links.rows()), len(offsets) - 1))


def is_loose(cells: Cells) -> Tensor:
    """Which cells have no link."""
    return cells.links.crow.diff() == 1


def sizes_of(groups: Tensor, count: int) -> Tensor:
    """The number of members of each group. ``bincount`` would wait for a device."""
    return totals(groups, torch.ones_like(groups, dtype=torch.long), count)


def shared_by_mass(cells: Cells, owner: Tensor, counts: Tensor) -> Tensor:
    """The number of cells for each piece, from the ``counts`` of the shapes, by D'Hondt's rule.

    The ``k``-th point of a piece bids the piece's mass over ``k``, and the highest bids of a shape win. A piece that
    wins nothing is lighter than a cell, and gets one on top of the count; so does a loose point.
    """
    piece = cells.piece
    pieces = int(piece.max()) + 1
    if pieces == len(counts) and (piece == owner).all():
        return torch.minimum(counts, sizes_of(piece, pieces)).clamp(min=1)
    turns = ranks(piece, torch.zeros_like(cells.mass)) + 1
    bids = take(totals(piece, cells.mass.double(), pieces), piece) / turns * ~is_loose(cells)
    wins = ranks(owner, bids.float()) < take(counts, owner)
    return totals(piece, wins.long(), pieces).clamp(min=1)


def merge(cells: Cells, wanted: Tensor) -> tuple[list[Round], Tensor]:
    """Merges until each piece has its ``wanted`` number. Returns the rounds, and a point of each last cell.

    Cells that have a ``grip`` may stop short of that.
    """
    rounds = []
    points = torch.arange(len(cells.mass), dtype=torch.int32, device=wanted.device)
    sizes = sizes_of(cells.piece, len(wanted))
    borders = _borders(cells, len(wanted))
    total = int(wanted.sum())
    while len(points) > total:
        joined = _joined(cells, (_ELIGIBLE * sizes.double()).ceil().long(), sizes - wanted)
        stays = joined == torch.arange(len(joined), dtype=torch.int32, device=joined.device)
        parent = take(stays.cumsum(0, dtype=torch.int32) - 1, take(joined, joined))
        staying = stays.nonzero()[:, 0].int()
        if cells.grip is not None and len(staying) > (1 - _FEW) * len(points):
            break
        if len(staying) == len(points):  # a piece's best link would be chosen from both of its ends
            raise ValueError("the domain cannot be partitioned, because its stiffness is not symmetric")

        after = _contracted(cells, parent, staying)
        new_sizes, new_borders = sizes_of(after.piece, len(wanted)), _borders(after, len(wanted))
        rounds.append(Round(cells, parent, staying, new_borders / borders, 1 - new_sizes / sizes))
        cells, sizes, borders, points = after, new_sizes, new_borders, take(points, staying)
    return rounds, points


def _borders(cells: Cells, pieces: int) -> Tensor:
    leave_uncut(cells.links.crow)
    return totals(cells.piece, cells.links.row_sums().double(), pieces).clamp(min=_LEAST)


def _joined(cells: Cells, eligible: Tensor, spare: Tensor) -> Tensor:
    """The cell that each one joins, or itself.

    One of each pair that choose each other may join, and so may those that choose such a pair; if they are among their
    piece's ``eligible`` best, and as long as the piece has cells to ``spare``.
    """
    own = torch.arange(len(cells.mass), dtype=torch.int32, device=spare.device)
    if native := host_backend(own.device):
        grip = cells.mass[:0] if cells.grip is None else cells.grip
        settings = _LUCK / LUCKS, _WEAK
        native("choose_cells", *cells.links[:3], *cells[1:4], grip, eligible, spare, *settings, own)
        return own
    choice, scores = _choices(cells)
    is_paired = take(choice, choice) == own
    leaves = torch.where(is_paired, own > choice, take(is_paired, choice))
    leaves &= ranks(cells.piece, scores) < take(eligible, cells.piece)
    leaves &= ranks(cells.piece, scores * leaves) < take(spare, cells.piece)
    return torch.where(leaves, choice, own)


def _choices(cells: Cells) -> tuple[Tensor, Tensor]:
    """Each cell's best neighbour, and the score of that link. A cell with no link has itself, and zero.

    A link scores its shares of both cells' borders, over their joint mass: ``w_ij (1/d_i + 1/d_j) / (m_i + m_j)``.
    """
    links, count = cells.links, len(cells.mass)
    rows, columns = links.rows().long(), links.col
    weights = links.values * (rows != columns)
    thinness = reciprocal(totals(rows, weights.double(), count)).float()
    scores = weights * (take(thinness, rows) + take(thinness, columns))
    scores /= take(cells.mass, rows) + take(cells.mass, columns)
    scores *= 1 + _LUCK / LUCKS * (take(cells.luck, rows) ^ take(cells.luck, columns)).float()
    if cells.grip is not None:
        is_firm = weights >= take(_WEAK * cells.grip, rows)
        scores, columns = scores * is_firm, torch.where(is_firm, columns, rows)
    best = greatest(rows, (scores.view(torch.int32).long() << 32) + columns, count)  # the bits order as the scores do
    return (best & 0xFFFFFFFF).int(), (best >> 32).int().view(torch.float32)


def _contracted(cells: Cells, parent: Tensor, staying: Tensor) -> Cells:
    """The links between two new cells add up, and so do the masses."""
    count, links = len(staying), cells.links
    if native := host_backend(parent.device):
        joint = empty_rows(count, len(links.col), count, parent.device)
        native("contract_links", *links[:3], parent, *joint[:3])
        joint = filled(joint)
    else:
        joint = from_entries(take(parent, links.rows()), take(parent, links.col), links.values.double(), count, count)
        joint = joint.with_values(torch.where(joint.rows() == joint.col, _LEAST, joint.values))
    mass = totals(parent, cells.mass.double(), count).float()
    grip = None if cells.grip is None else totals(parent, cells.grip.double(), count).float()
    links = joint.with_values(joint.values.float())
    return Cells(links, mass, take(cells.piece, staying), take(cells.luck, staying), grip)
