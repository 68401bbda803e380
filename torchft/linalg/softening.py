"""From crisp cells to memberships.

The rounds of merging are undone, and on each graph that they passed the memberships are smoothed, so that they overlap
on the scale of each graph in turn. Then they are sharpened, balanced and trimmed, which keeps them local, even and
sparse. The constants were tuned on a cortex, a statue, a cloud in a cube and a citation graph.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchft.linalg.basics import reciprocal
from torchft.linalg.cells import Round
from torchft.ops.backend import host_backend
from torchft.ops.entries import empty_rows, filled, greatest, one_hot, product, ranks, selected, take, totals
from torchft.ops.long_rows import leave_uncut
from torchft.ops.sparse import Csr, require_room

_WIDTH = 2.0  # the step of smoothing, over the share of the cells that merged in that round
_LONGEST_STEP = 0.75
_SHARPENING, _BALANCING, _TRIMMING = 0.25, 1.0, 0.015  # each for a step of 1
_FADING = 8.0  # the square of the cells across a node, from which the corrections fade
MOST_NODES = 12  # of one point. A surface seldom reaches it; a small world would reach all.
_UNITS = 1 << 24


class Rates(NamedTuple):
    """Those of one round, for each piece. One that did not merge in it stays as it is."""

    step: Tensor
    exponent: Tensor
    balancing: Tensor
    cut: Tensor

    @staticmethod
    def of(merging: Round, crossing: Tensor) -> "Rates":
        """``crossing`` is the share of the links' weight that joins two nodes: one over the cells across a node.

        A step spreads a node by the square of that, and so needs as much less correction.
        """
        step = (_WIDTH * merging.merged).clamp(max=_LONGEST_STEP).float()
        strength = step * (_FADING * crossing**2).clamp(max=1).float()
        return Rates(step, 1 + _SHARPENING * strength, _BALANCING * strength, _TRIMMING * strength)


def memberships_of(rounds: Sequence[Round], wanted: Tensor, count: int) -> Csr:
    """For ``count`` nodes, ``wanted`` in each piece. They are positive, in float32, with rows that sum to one."""
    homes = torch.arange(count, dtype=torch.int32, device=wanted.device)  # a cell that is sure to belong to each node
    matrix = one_hot(homes, count, torch.float32)
    crossing = torch.ones_like(wanted, dtype=torch.float64)
    for merging in reversed(rounds):
        crossing = crossing * merging.borders
        homes = take(merging.staying, homes)
        matrix = _softened(matrix, merging, Rates.of(merging, crossing), homes)
    return Csr(matrix.crow, matrix.col.clone(), matrix.values.clone(), count)  # without the room that was left over


def _softened(coarse: Csr, merging: Round, rates: Rates, homes: Tensor) -> Csr:
    """From the memberships of the cells after a round, those of the cells before it."""
    links, mass, piece, *_ = merging.cells
    if native := host_backend(mass.device):
        require_room(MOST_NODES * len(mass))
        out = empty_rows(len(mass), MOST_NODES * len(mass), coarse.width, mass.device)
        table = torch.stack(rates, 1)
        native("soften", *links[:3], mass, piece, merging.parent, table, homes, *coarse[:3], MOST_NODES, *out[:3])
        return filled(out)
    walk = _walk(links, take(rates.step, piece))
    smooth = product(Csr(walk.crow, take(merging.parent, walk.col), walk.values, coarse.height), coarse)
    # In float32, a power would round one way in a vector and another at its end, and so depend on the batch.
    sharp = (smooth.values.double().clamp(min=1e-20) ** take(take(rates.exponent, piece), smooth.rows())).float()
    even = _balanced(smooth.with_values(sharp), mass, take(rates.balancing, take(piece, homes)))
    return _exact(_normalised(_trimmed(even, take(rates.cut, piece), homes)))


def _walk(links: Csr, steps: Tensor) -> Csr:
    """``I + s (D⁻¹ A − I)``, which moves each value by its step ``s`` towards the mean of its neighbours."""
    rows = links.rows()
    is_diagonal = rows == links.col
    weights = links.values * ~is_diagonal
    rates = steps * reciprocal(totals(rows, weights, links.height))
    walk = links.with_values(torch.where(is_diagonal, take(1 - steps, rows), weights * take(rates, rows)))
    return selected(walk, walk.values > 0)


def _balanced(matrix: Csr, mass: Tensor, exponents: Tensor) -> Csr:
    """Divides each column by a power of its node's mass. Each row then peaks at 1."""
    rows = matrix.rows()
    loads = totals(matrix.col, _normalised(matrix).values.double() * take(mass, rows), matrix.width)
    values = matrix.values * take((loads.clamp(min=1e-30) ** -exponents.double()).float(), matrix.col)
    return matrix.with_values(values / take(greatest(rows, values, matrix.height), rows))


def _trimmed(matrix: Csr, cuts: Tensor, homes: Tensor) -> Csr:
    """Lowers each row by its cut, or by the first value that has no place among ``MOST_NODES``. Homes stay."""
    rows = matrix.rows()
    values = matrix.values.clamp(min=1e-20)
    is_home = take(homes, matrix.col) == rows
    places = ranks(rows, values * (values > take(cuts, rows)) + is_home)
    first_out = greatest(rows, values * (places == MOST_NODES), matrix.height)
    lowered = values - take(torch.maximum(cuts, first_out.clamp(max=0.5)), rows)
    values = torch.maximum(lowered, values * is_home / 2)
    return selected(matrix.with_values(values), (values > 0) & (places < MOST_NODES))


def _normalised(matrix: Csr) -> Csr:
    leave_uncut(matrix.crow)
    return matrix.with_values(matrix.values / take(matrix.row_sums(), matrix.rows()))


def _exact(matrix: Csr) -> Csr:
    """In whole units of 2⁻²⁴, with a row's remainder in its greatest entry. So rows sum to one in float64 too."""
    rows = matrix.rows()
    units = (matrix.values * _UNITS).int().clamp(min=1)
    remainders = _UNITS - totals(rows, units, matrix.height)
    return matrix.with_values((units + take(remainders, rows) * (ranks(rows, matrix.values) == 0)).float() / _UNITS)
