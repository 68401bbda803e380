"""Keeps a surface linked where it is sampled in rings or lines that are far denser along than across.

Near the poles of a global grid, all the nearest neighbours of a site lie on its own ring. Such a site searches ``s``
times as many, until they reach well into other rings, and keeps every ``s``-th, which stands for ``s`` sites.
"""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from torchft._checks import may_hold
from torchft.linalg.cells import pieces_of, sizes_of
from torchft.ops.assembly import table_pattern
from torchft.ops.entries import selected, totals
from torchft.ops.neighbors import nearest_among
from torchft.ops.sparse import Csr

_CURVE = 1.6  # Levina and Bickel's dimension (2004), under which it is a curve: 1.24 on an even one, 2 on a surface
_LEAST_NEIGHBORS = 6  # that can tell
_WIDENING = 3  # odd, so that the neighbours that are kept lie on both sides along the ring
_FOREIGN = 0.5  # the share of the neighbours that should lie in other pieces
_MOST_GAP = 2.0  # times a wide neighbourhood of its shape: a curve that is farther from all else is a piece of its own
_WIDE = 0.9  # the quantile that is taken for that
_SEARCHED_AT_ONCE = 1 << 22


def _slowness(squared: Tensor) -> Tensor:
    """Of each site, one over the dimension at which its neighbours grow in number."""
    return (squared[:, -1].log() - squared[:, :-1].log().mean(1)) / 2


def loose_curves(squared: Tensor, near: Tensor) -> tuple[Tensor, Tensor] | None:
    """Which sites lie in a piece that is a curve, and the piece of each site. None if there is no curve.

    A piece is connected by mutual neighbours: a ring is loose even if the next one, which is sparser, reaches it.
    """
    count, k = near.shape
    if k < _LEAST_NEIGHBORS:
        return None
    slowness = _slowness(squared)
    is_thin = slowness > 1 / _CURVE
    is_inside = is_thin & is_thin[near[:, -1]] & is_thin[near[:, -2]]
    if not may_hold(is_inside):
        return None
    if not (is_inside.any() & is_thin[near].all(1).any()):  # in one wait
        return None
    crow, col, slots = table_pattern(near)
    pieces = pieces_of(selected(Csr(crow, col, col, count), sizes_of(slots.flatten(), len(col)) > 1))
    is_long = sizes_of(pieces, count) > 1.5 * k  # any clump that is hardly more than a neighbourhood looks thin
    is_loose = (is_long & (totals(pieces, slowness - 1 / _CURVE, count) > 0))[pieces]
    return (is_loose, pieces) if is_loose.any() else None


def widened(
    sites: Tensor, squared: Tensor, near: Tensor, starts: Sequence[int], is_loose: Tensor, pieces: Tensor
) -> tuple[Tensor, Tensor]:
    """The table with other neighbours for the loose sites, and the sites ``(sites,)`` that each stands for.

    In a shape that has such sites, those that barely reach the next ring get other neighbours too.
    """
    near, strides, k = near.clone(), torch.ones_like(squared[:, 0]), near.shape[1]
    is_sparse = is_loose | (_slowness(squared)[near].mean(1) > 1 / _CURVE)
    for first, last in itertools.pairwise(starts):
        if not is_loose[first:last].any():
            continue
        own = slice(first, last)
        farthest = _MOST_GAP**2 * squared[own, -1].kthvalue(1 + int(_WIDE * (last - first - 1))).values
        waiting, stride = is_sparse[own].nonzero()[:, 0], 1
        while len(waiting) and (stride + 1) * k < last - first:
            stride = min(_WIDENING * stride, (last - first - 1) // k)
            left = []
            for rows in waiting.split(1 + _SEARCHED_AT_ONCE // (stride * k)):
                found, is_linked, is_done = _search(sites[own], pieces[own], rows, stride * k, farthest)
                kept = torch.cat([found[:, :1], found[:, stride + stride // 2 :: stride]], 1)
                near[first + rows[is_linked]] = (first + kept[is_linked]).to(near.dtype)
                strides[first + rows[is_linked]] = stride
                left.append(rows[~is_done])
            waiting = torch.cat(left)
    return near, strides


def _search(sites: Tensor, pieces: Tensor, rows: Tensor, count: int, farthest: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """That many neighbours of some sites; whether they leave its ring; and whether more would be of no use.

    Within a large piece, they have left it when they grow in number as on a surface. Round a small ring they do so too.
    """
    found = nearest_among(sites, sites[rows], 1 + count)[:, 1:]
    squared = (sites[found] - sites[rows, None]).square().sum(2)
    is_foreign = pieces[found] != pieces[rows, None]
    is_large = sizes_of(pieces - pieces.min(), len(pieces))[pieces[rows] - pieces.min()] > 4 * count
    is_spread = is_large & (_slowness(squared) < 1 / _CURVE)
    is_linked = is_spread | (is_foreign & (squared <= farthest)).any(1)
    is_enough = is_spread | (is_foreign.sum(1) >= _FOREIGN * count)
    return found, is_linked, torch.where(is_linked, is_enough, squared[:, -1] > farthest)
