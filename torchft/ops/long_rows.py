"""Long rows of a sparse matrix, cut into pieces for a GPU, where one program walks a row from end to end.

``A = S P``: the rows of ``P`` are the pieces, and ``S`` adds up those of each row. ``P`` has the entries of ``A`` and
other row pointers, so the same kernel applies both, and the result does not depend on timing. If a row of ``S`` is
long in its turn, that is cut too.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchft._runtime.cache import note, noted
from torchft._runtime.deferred import may_wait
from torchft._runtime.modes import constants
from torchft.ops.backend import device_has, launch

PIECE = 256  # entries. The kernel takes two or more in each trip.
_WORTH_A_WAIT = 4 * PIECE  # the length that a row must be able to have, for a new pattern to be looked at


class _Cut(NamedTuple):
    """The row pointers of ``P`` and of ``S``, and the columns of ``S``."""

    pieces: Tensor
    crow: Tensor
    col: Tensor


def note_symmetric(crow: Tensor, col: Tensor) -> None:
    """For the maker of a symmetric pattern with sorted rows, which is then its own transpose."""
    note(col, "symmetric with", crow)


def is_known_to_be_symmetric(crow: Tensor, col: Tensor) -> bool:
    own = noted(col, "symmetric with")
    return own is not None and (own.data_ptr(), len(own)) == (crow.data_ptr(), len(crow))


def leave_uncut(crow: Tensor) -> None:
    """For a pattern that serves one sum and is dropped. To look at it would mostly cost more than it saves."""
    note(crow, "cuts", [])


def note_bound(crow: Tensor, longest: int) -> None:
    """For one who knows, without looking, that no row is longer."""
    if not crow.is_cpu and longest <= _WORTH_A_WAIT:
        leave_uncut(crow)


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
    if (cuts := noted(crow, "cuts")) is not None:
        return cuts
    with constants():
        if not may_wait(crow.device):
            return _cuts(crow, entries, entries)
        cuts = _cuts(crow, entries, int(crow.diff().max()))
    note(crow, "cuts", cuts)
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
