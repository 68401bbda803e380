"""Exact nearest neighbours. A program takes a warp's worth of queries, and keeps their best as ``(ROOM, QUERIES)``.

Distances are rounded as on the CPU, with no fused product, and ties go to the lower index. A missing neighbour is
infinitely far, and has the largest index.
"""

import triton
import triton.language as tl
from torch import Tensor

from torchft.ops.gpu.compiling import kernel

QUERIES = 32
_NOBODY = tl.constexpr(2**31 - 1)
_LEAF = tl.constexpr(8)  # points, as in ``box_tree``
_RUN = tl.constexpr(16)  # of the candidates that are measured at once, where there is no tree


@triton.jit
def _precedes(squared: tl.tensor, ids: tl.tensor, other_squared: tl.tensor, other_ids: tl.tensor) -> tl.tensor:
    return (squared < other_squared) | ((squared == other_squared) & (ids < other_ids))


@triton.jit
def _any(flags: tl.tensor) -> tl.tensor:
    return tl.max(flags.to(tl.int32)) > 0


@triton.jit
def _nearest(squared: tl.tensor, ids: tl.tensor) -> tl.tensor:
    least = tl.min(squared, 0)
    return least, tl.min(tl.where(squared == least[None, :], ids, _NOBODY), 0)


@triton.jit
def _farthest(squared: tl.tensor, ids: tl.tensor) -> tl.tensor:
    greatest = tl.max(squared, 0)
    return greatest, tl.max(tl.where(squared == greatest[None, :], ids, -1), 0)


@triton.jit
def _empty_list(k: int, dtype: tl.constexpr, ROOM: tl.constexpr, QUERIES: tl.constexpr) -> tl.tensor:
    """Its distances and indices, and those of its farthest entry. Nothing can displace the slots beyond ``k``.

    Each empty slot has an index of its own, just under the largest, so that an index tells a slot.
    """
    slots = tl.arange(0, ROOM)[:, None] + tl.zeros((ROOM, QUERIES), tl.int32)
    squared = tl.where(slots < k, float("inf"), -1.0).to(dtype)
    ids = _NOBODY - slots
    bound, last = _farthest(squared, ids)
    return squared, ids, bound, last


@triton.jit
def _offer(best: tl.tensor, offered: tl.tensor, offered_ids: tl.tensor, is_offered: tl.tensor) -> tl.tensor:
    """In each round, every query puts its nearest candidate in place of its farthest entry, if that is a gain."""
    squared, ids, bound, last = best
    offered = tl.where(is_offered, offered, float("inf"))
    offered_ids = tl.where(is_offered, offered_ids, _NOBODY)
    least, least_id = _nearest(offered, offered_ids)
    is_gain = _precedes(least, least_id, bound, last)
    while _any(is_gain):
        is_replaced = is_gain[None, :] & (ids == last[None, :])
        squared = tl.where(is_replaced, least[None, :], squared)
        ids = tl.where(is_replaced, least_id[None, :], ids)
        bound, last = _farthest(squared, ids)
        is_taken = offered_ids == least_id[None, :]
        offered = tl.where(is_taken, float("inf"), offered)
        offered_ids = tl.where(is_taken, _NOBODY, offered_ids)
        least, least_id = _nearest(offered, offered_ids)
        is_gain = _precedes(least, least_id, bound, last)
    return squared, ids, bound, last


@triton.jit
def _write(
    best: tl.tensor, SQUARED: tl.tensor, INDICES: tl.tensor, rows: tl.tensor, is_query: tl.tensor, k: int
) -> None:
    """In order, from the farthest back."""
    squared, ids, bound, last = best
    for turn in range(k):
        places = rows.to(tl.int64) * k + (k - 1 - turn)
        tl.store(SQUARED + places, bound, is_query)
        tl.store(INDICES + places, tl.where(last > _NOBODY - k, _NOBODY, last), is_query)
        squared = tl.where(ids == last[None, :], -1, squared)
        bound, last = _farthest(squared, ids)


@kernel(fuses=False)
def tiles_kernel(
    POINTS: tl.tensor,
    RANGES: tl.tensor,
    SQUARED: tl.tensor,
    INDICES: tl.tensor,
    n: int,
    d: int,
    k: int,
    ROOM: tl.constexpr,
    QUERIES: tl.constexpr,
) -> None:
    """Each query sees every point of its range, which is its cloud."""
    places = tl.program_id(0) * QUERIES + tl.arange(0, QUERIES)
    i = tl.minimum(places, n - 1).to(tl.int64)
    first, end = tl.load(RANGES + 2 * i), tl.load(RANGES + 2 * i + 1)
    best = _empty_list(k, POINTS.dtype.element_ty, ROOM, QUERIES)
    for start in range(tl.min(first), tl.max(end), _RUN):
        j = start + tl.arange(0, _RUN)[:, None]
        squared = tl.zeros((_RUN, QUERIES), POINTS.dtype.element_ty)
        for axis in range(d):
            step = tl.load(POINTS + i * d + axis)[None, :] - tl.load(POINTS + j.to(tl.int64) * d + axis, j < n, 0)
            squared += step * step
        best = _offer(best, squared, j, (j >= first[None, :]) & (j < end[None, :]) & (j != i[None, :]))
    _write(best, SQUARED, INDICES, i, places < n, k)


@triton.jit
def _offer_leaf(best: tl.tensor, POINTS: tl.tensor, IDS: tl.tensor, queries: tl.tensor, leaf: int, n: int) -> tl.tensor:
    i, own, first, end = queries
    j = leaf * _LEAF + tl.arange(0, _LEAF)[:, None]
    squared = tl.zeros((_LEAF, i.shape[0]), POINTS.dtype.element_ty)
    for axis in tl.static_range(3):
        step = own[axis][None, :] - tl.load(POINTS + j.to(tl.int64) * 3 + axis, j < n, 0)
        squared += step * step
    is_offered = (j >= first[None, :]) & (j < end[None, :]) & (j != i[None, :])
    return _offer(best, squared, tl.load(IDS + j, j < n, 0), is_offered)


@triton.jit
def _squared_gap(BOX: tl.tensor, own: tl.tensor) -> tl.tensor:
    total = tl.zeros_like(own[0])
    for axis in tl.static_range(3):
        gap = tl.maximum(tl.maximum(tl.load(BOX + axis) - own[axis], own[axis] - tl.load(BOX + 3 + axis)), 0)
        total += gap * gap
    return total


@kernel(fuses=False)
def tree_kernel(
    POINTS: tl.tensor,
    IDS: tl.tensor,
    RANGES: tl.tensor,
    BOXES: tl.tensor,
    LEAST_IDS: tl.tensor,
    SQUARED: tl.tensor,
    INDICES: tl.tensor,
    n: int,
    leaves: int,
    k: int,
    ROOM: tl.constexpr,
    QUERIES: tl.constexpr,
) -> None:
    """Points come in spatial order, so a program's queries lie together, and walk the tree of boxes together.

    The leaves around them come first, which gives tight bounds. The walk needs no stack, and skips each box that can
    beat the bound of none of them.
    """
    start = tl.program_id(0) * QUERIES
    places = start + tl.arange(0, QUERIES)
    i = tl.minimum(places, n - 1).to(tl.int64)
    first, end = tl.load(RANGES + 2 * i), tl.load(RANGES + 2 * i + 1)
    own = (tl.load(POINTS + 3 * i), tl.load(POINTS + 3 * i + 1), tl.load(POINTS + 3 * i + 2))
    queries = (i, own, first, end)
    best = _empty_list(k, POINTS.dtype.element_ty, ROOM, QUERIES)

    first_seen = tl.maximum(start - k, 0) // _LEAF
    end_seen = tl.cdiv(tl.minimum(start + QUERIES + k, n), _LEAF)
    for leaf in range(first_seen, end_seen):
        best = _offer_leaf(best, POINTS, IDS, queries, leaf, n)

    node = 1
    width = leaves  # under the node
    while node > 0:
        lowest = node * width - leaves
        is_in_cloud = (lowest < tl.cdiv(end, _LEAF)) & (lowest + width > first // _LEAF)
        may_gain = _precedes(_squared_gap(BOXES + node * 6, own), tl.load(LEAST_IDS + node), best[2], best[3])
        matters = _any(is_in_cloud & may_gain) & ((lowest < first_seen) | (lowest + width > end_seen))
        if matters & (width > 1):
            node, width = 2 * node, width // 2
        else:
            if matters:
                best = _offer_leaf(best, POINTS, IDS, queries, lowest, n)
            while node % 2 == 1:  # up from each second child, and so past the root to 0
                node, width = node // 2, 2 * width
            node += tl.minimum(node, 1)
    _write(best, SQUARED, INDICES, tl.load(IDS + i), places < n, k)


def _settings(k: int) -> dict[str, int]:
    """A thread holds 16 entries of a list."""
    room = max(16, triton.next_power_of_2(k))
    return {"ROOM": room, "QUERIES": QUERIES, "num_warps": room // 16, "maxnreg": 255}


def knn_tiles(points: Tensor, ranges: Tensor, squared: Tensor, indices: Tensor) -> None:
    (n, d), k = points.shape, indices.shape[1]
    tiles_kernel[triton.cdiv(n, QUERIES),](points, ranges, squared, indices, n, d, k, **_settings(k))


def knn_tree(
    points: Tensor, ids: Tensor, ranges: Tensor, boxes: Tensor, least_ids: Tensor, squared: Tensor, indices: Tensor
) -> None:
    n, k = indices.shape
    tree_kernel[triton.cdiv(n, QUERIES),](
        points, ids, ranges, boxes, least_ids, squared, indices, n, len(boxes) // 2, k, **_settings(k)
    )
