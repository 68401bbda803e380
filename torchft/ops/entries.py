"""Sparse matrices whose pattern is computed: products of two, selections, and sums over groups of entries.

All of it runs on the tensors' device, gives the same bits on every run, and is differentiable in the values.
"""

import torch
from torch import Tensor

from torchft._runtime.modes import requires_grad
from torchft.ops.backend import host_backend
from torchft.ops.sparse import Csr, require_room

_MOST_TERMS = 1 << 24  # of a product on a device; each takes about 80 bytes


def take(values: Tensor, index: Tensor) -> Tensor:
    """``values[index]``, which is several times as slow."""
    return values.index_select(0, index)


def totals(groups: Tensor, values: Tensor, count: int) -> Tensor:
    """The sum of the ``values`` in each of ``count`` groups."""
    zeros = values.new_zeros(count)
    if values.is_cpu:
        return zeros.scatter_add(0, groups.long(), values)
    return zeros.index_put_((groups,), values, accumulate=True)  # which sorts, where a scatter adds in any order


def greatest(groups: Tensor, values: Tensor, count: int) -> Tensor:
    """The greatest of the ``values`` in each group, and at least zero."""
    return values.new_zeros(count).scatter_reduce_(0, groups.long(), values, "amax")


def ranks(groups: Tensor, values: Tensor) -> Tensor:
    """The place of each value in its group, from 0 for the greatest. Of equal ones, the first comes first.

    The values are in float32 and not negative, so that their bits order as they do.
    """
    order = ((groups.long() << 32) - values.view(torch.int32)).argsort(stable=True)
    in_order = take(groups, order)
    places = torch.arange(len(order), device=order.device) - torch.searchsorted(in_order, in_order)
    return torch.empty_like(places).scatter_(0, order, places)


def one_hot(labels: Tensor, count: int, dtype: torch.dtype) -> Csr:
    """A row for each label, with a one in that column."""
    return Csr.from_rows(labels[:, None], torch.ones_like(labels, dtype=dtype)[:, None], count)


def empty_rows(height: int, room: int, width: int, device: torch.device) -> Csr:
    """For a native loop to fill with up to ``room`` entries in float32. Pages that it leaves alone cost nothing."""
    crow, col = (torch.empty(size, dtype=torch.int32, device=device) for size in (height + 1, room))
    return Csr(crow, col, col.new_empty(room, dtype=torch.float32), width)


def filled(matrix: Csr) -> Csr:
    """Without the room that was left over."""
    count = int(matrix.crow[-1])
    return Csr(matrix.crow, matrix.col[:count], matrix.values[:count], matrix.width)


def selected(matrix: Csr, is_kept: Tensor) -> Csr:
    """Those of its entries."""
    kept = is_kept.nonzero()[:, 0]
    before = torch.nn.functional.pad(is_kept.cumsum(0, dtype=torch.int32), (1, 0))
    return Csr(take(before, matrix.crow), take(matrix.col, kept), take(matrix.values, kept), matrix.width)


def from_entries(rows: Tensor, columns: Tensor, values: Tensor, height: int, width: int) -> Csr:
    """Entries in any order. Those at one place add up."""
    keys, places = (rows.long() * width + columns).unique(return_inverse=True)
    require_room(len(keys))
    crow = torch.searchsorted(keys, torch.arange(height + 1, device=keys.device) * width, out_int32=True)
    return Csr(crow, (keys % width).int(), totals(places, values, len(keys)), width)


def product(left: Csr, right: Csr) -> Csr:
    """``left @ right``. The entries of a row come in no particular order, and zeros may be left out."""
    if left.values.is_cpu and not requires_grad(left.values, right.values):  # Gustavson's method needs no sort
        return Csr.from_scipy(left.scipy(copy=False) @ right.scipy(copy=False), left.values.device)
    # The entry (i, k) of the left factor meets the whole row k of the right one.
    _, in_left, in_right = _places(right, left.col)
    terms = take(left.values, in_left) * take(right.values, in_right)
    return from_entries(take(left.rows(), in_left), take(right.col, in_right), terms, left.height, right.width)


def _places(matrix: Csr, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For the entries of those rows in turn: where each row ends, each entry's turn, and its place in the matrix."""
    lengths = take(matrix.crow.diff(), rows).long()
    ends = lengths.cumsum(0)
    turns = torch.repeat_interleave(lengths)
    shifts = take(matrix.crow, rows) - (ends - lengths)
    return ends, turns, torch.arange(len(turns), device=rows.device) + take(shifts, turns)


def rows_of(matrix: Csr, rows: Tensor) -> Csr:
    """``matrix[rows]``."""
    ends, _, places = _places(matrix, rows)
    crow = torch.nn.functional.pad(ends.int(), (1, 0))
    return Csr(crow, take(matrix.col, places), take(matrix.values, places), matrix.width)


def galerkin(transposed: Csr, matrix: Csr, right: Csr) -> Csr:
    """``Pᵀ A P`` for constants: ``A`` and the result in float64, and ``P`` and its transpose in float32."""
    count = right.width
    if not (native := host_backend(matrix.col.device)):
        return _galerkin_in_bands(transposed, matrix, right)
    room = 2 * len(matrix.col) + 256 * count
    while True:
        require_room(room)
        out = Csr(matrix.crow.new_empty(count + 1), matrix.col.new_empty(room), matrix.values.new_empty(room), count)
        native("triple_product", *transposed[:3], *matrix[:3], *right[:3], *out[:3])
        if int(out.crow[-1]) <= room:
            return filled(out)
        room = int(out.crow[-1]) + 1


def _galerkin_in_bands(transposed: Csr, matrix: Csr, right: Csr) -> Csr:
    """A product holds all of its terms at once, so a large one takes some rows of ``Pᵀ`` at a time."""
    transposed = transposed.with_values(transposed.values.double())
    bands = 1 + len(transposed.col) * len(matrix.col) // (matrix.height * _MOST_TERMS)
    parts = [transposed]
    if bands > 1:
        parts = [rows_of(transposed, rows) for rows in torch.arange(right.width, device=right.col.device).chunk(bands)]
    parts = [product(product(part, matrix), right) for part in parts]
    crow = torch.cat([matrix.crow[:1], *[part.crow.diff() for part in parts]]).cumsum(0, dtype=torch.int32)
    return Csr(crow, torch.cat([part.col for part in parts]), torch.cat([part.values for part in parts]), right.width)
