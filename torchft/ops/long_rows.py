"""Long rows of a sparse matrix, cut into pieces for a GPU, where one program walks a row from end to end.

``A = S P``: the rows of ``P`` are the pieces, and ``S`` adds up those of each row. ``P`` has the entries of ``A`` and
other row pointers, so the same kernel applies both, and the result does not depend on timing. If a row of ``S`` is
long in its turn, that is cut too.
"""

from collections.abc import Hashable
from typing import NamedTuple

import torch
from torch import Tensor

from torchft._runtime import private
from torchft._runtime.cache import Cache, cache_of
from torchft._runtime.deferred import may_wait
from torchft._runtime.modes import constants
from torchft.ops.backend import device_has, launch

PIECE = 256  # entries. The kernel takes two or more in each trip.


class _Cut(NamedTuple):
    """The row pointers of ``P`` and of ``S``, and the columns of ``S``."""

    pieces: Tensor
    crow: Tensor
    col: Tensor


def _kept_with(crow: Tensor, name: str) -> tuple[Cache, Hashable]:
    """The package never changes a pattern, so its place stands for its contents."""
    return cache_of(crow.untyped_storage()), (name, crow.data_ptr(), len(crow), private.version_of(crow))


def note_symmetric(crow: Tensor, longest: int) -> None:
    """For the maker of a symmetric pattern with sorted rows, who has read its longest row along with its size."""
    cache, key = _kept_with(crow, "symmetric")
    cache.put(key, (), longest)


def is_known_to_be_symmetric(crow: Tensor) -> bool:
    cache, key = _kept_with(crow, "symmetric")
    return key in cache.entries


def _cut(crow: Tensor, entries: int) -> _Cut:
    """Its sizes are bounds, so that nothing is waited for. The pieces that are left over are empty."""
    counts = (crow.diff() + (PIECE - 1)) // PIECE
    firsts = torch.nn.functional.pad(counts.cumsum(0, dtype=torch.int32), (1, 0))
    places = torch.arange(len(crow) + entries // PIECE, dtype=torch.int32, device=crow.device)
    rows = torch.searchsorted(firsts, places, right=True) - 1
    starts = crow[rows] + (places - firsts[rows]).long() * PIECE
    return _Cut(starts.clamp(max=entries).int(), firsts, places[:-1])


def _cuts(crow: Tensor, entries: int, longest: int) -> list[_Cut]:
    if longest <= PIECE:
        return []
    cut = _cut(crow, entries)
    return [cut, *_cuts(cut.crow, len(cut.col), -(-longest // PIECE))]


def _cuts_of(crow: Tensor, entries: int) -> list[_Cut]:
    """A pattern's longest row is read once. Where that may not be done, it is taken to hold all the entries."""
    cache, key = _kept_with(crow, "cuts")
    known = cache.entries.get(key)
    if known is not None:
        return known[1]
    noted = cache.entries.get(_kept_with(crow, "symmetric")[1])
    with constants():
        if not may_wait(crow.device):
            return _cuts(crow, entries, entries if noted is None else noted[1])
        cuts = _cuts(crow, entries, int(crow.diff().max()) if noted is None else noted[1])
    cache.put(key, (), cuts)
    return cuts


def with_short_rows(crow: Tensor, col: Tensor, values: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """A matrix and a signal ``(m, c)`` or ``(b, m, c)`` with the same product as these, and with no long row.

    The pieces are summed in the type of the ``values``, and so the new signal has that type.
    """
    if x.is_cpu or min(len(col), x.shape[-2]) <= PIECE or not device_has("sparse_product", x.device):
        return crow, col, values, x
    for cut in _cuts_of(crow, len(col)):
        pieces = values.new_empty(*x.shape[:-2], len(cut.col), x.shape[-1])
        signal, out = (part if part.ndim == 3 else part[None] for part in (x.to(values.dtype), pieces))
        if not launch("sparse_product", cut.pieces, col, values, signal, out):
            break
        crow, col, values, x = cut.crow, cut.col, values.new_ones(len(cut.col)), pieces
    return crow, col, values, x
