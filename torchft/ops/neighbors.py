"""Exact nearest neighbours within each of several clouds. All back ends round distances and break ties alike."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
import scipy
import torch
from torch import Tensor

from torchft._runtime.copies import uploaded
from torchft._runtime.define import define
from torchft.ops.backend import device_has, host_backend, launch, trial_of
from torchft.ops.nearby import BITS, interleaved_order

_NOBODY = 2**31 - 1
_LEAF = 8  # points, as in csrc/cuda/knn.h
# Where a matrix product beats the tree, as measured on normal points: from this many coordinates, on any few points,
# and on more of them only if they spread in enough directions.
_MANY_AXES, _FEW_POINTS, _MANY_DIRECTIONS = 12, 4096, 10
_WITHOUT_A_TREE = 2048  # points of a cloud: an estimate of what a GPU searches within the 80 launches of a tree
_PRODUCTS_AT_ONCE = 1 << 20
_FOUND_AT_ONCE = 1 << 20  # neighbours, in one query of SciPy's tree, which answers no Ctrl-C


def _nearest(points: Tensor, offsets: Sequence[int], k: int) -> tuple[Tensor, Tensor]:
    """Squared distances and int32 indices, both ``(n, k)``, padded with infinity and −1."""
    squared, indices = _fake_nearest(points, offsets, k)
    if _suits_products(points, offsets, k) and _search_by_products(points, offsets, squared, indices):
        return squared, indices
    if native := host_backend(points.device):
        native("knn", points, indices.new_tensor(offsets), squared, indices)
        return squared, indices
    if device_has("knn_tree", points.device) and _search_on_device(points, offsets, squared, indices):
        return squared, indices.masked_fill_(indices == _NOBODY, -1)
    if not points.is_cpu and host_backend(torch.device("cpu")):
        with torch.device("cpu"):
            found_on_host = _nearest(points.cpu(), offsets, k)
        return squared.copy_(found_on_host[0]), indices.copy_(found_on_host[1])
    on_host = points.numpy(force=True)
    distances = np.full(squared.shape, np.inf, on_host.dtype)
    found = np.full(squared.shape, -1, np.int32)
    for first, last in itertools.pairwise(offsets):
        if count := min(k, last - first - 1):
            distances[first:last, :count], own = _search_tree(on_host[first:last], count)
            found[first:last, :count] = own + first
    return squared.copy_(torch.from_numpy(distances)), indices.copy_(torch.from_numpy(found))


def _fake_nearest(points: Tensor, offsets: Sequence[int], k: int) -> tuple[Tensor, Tensor]:
    return points.new_empty(points.shape[0], k), points.new_empty(points.shape[0], k, dtype=torch.int32)


def _nearest_in_sets(points: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """The same for ``points (sets, n, d)``, with indices within each set. No size is an argument, so any may vary."""
    sets, count = points.shape[:2]
    squared, indices = _nearest(points.flatten(0, 1), range(0, sets * count + 1, count), k)
    starts = count * torch.arange(sets, dtype=torch.int32, device=points.device)
    within = (indices.view(sets, count, k) - starts[:, None, None]).clamp_(min=-1)
    return squared.view(sets, count, k), within


def _fake_nearest_in_sets(points: Tensor, k: int) -> tuple[Tensor, Tensor]:
    return points.new_empty(*points.shape[:2], k), points.new_empty(*points.shape[:2], k, dtype=torch.int32)


def _suits_products(points: Tensor, offsets: Sequence[int], k: int) -> bool:
    """A tree prunes nothing where the points spread in many directions."""
    sizes = np.diff(offsets)
    if points.shape[1] < _MANY_AXES or sizes.min() <= k or not host_backend(points.device):
        return False
    if torch.backends.mkldnn.matmul.fp32_precision not in ("none", "ieee"):  # type: ignore[attr-defined]
        return False  # the search's bounds on rounding would not hold
    if sizes.max() <= _FEW_POINTS:
        return True
    some = points[:: len(points) // 256].double()
    gram = (some - some.mean(0)) @ (some - some.mean(0)).mT
    directions = gram.trace() ** 2 / gram.square().sum()  # (Σ λ)² / Σ λ², of the covariance
    return bool(directions >= _MANY_DIRECTIONS)


def _search_by_products(points: Tensor, offsets: Sequence[int], squared: Tensor, indices: Tensor) -> bool:
    """Inner products pick the candidates, whose distances are then measured. Says False if they would overflow."""
    native = host_backend(points.device)
    limits = torch.finfo(points.dtype)
    assert native is not None
    for first, last in itertools.pairwise(offsets):
        cloud = points[first:last].contiguous()
        centred = cloud - cloud.mean(0)
        norms = torch.linalg.vecdot(centred, centred) + limits.tiny / limits.eps  # the addition covers underflow
        if not norms.max() < limits.max / 8:
            return False
        step = max(64, _PRODUCTS_AT_ONCE // len(cloud))
        for row in range(0, len(cloud), step):
            products = centred[row : row + step] @ centred.mT
            native("knn_from_products", cloud, norms, products, row, squared[first:last], indices[first:last])
        indices[first:last] += first
    return True


def _search_on_device(points: Tensor, offsets: Sequence[int], squared: Tensor, indices: Tensor) -> bool:
    """Each point gets a thread, which sees every point of its cloud; or, in a large one in space, descends a tree."""
    count, dimension = points.shape
    bounds = uploaded([*itertools.pairwise(offsets)], points.device, torch.int32)
    ranges = bounds.repeat_interleave(bounds[:, 1] - bounds[:, 0], 0, output_size=count)
    if dimension > 3 or np.diff(offsets).max() <= _WITHOUT_A_TREE:
        return launch("knn_tiles", points, ranges, squared, indices)
    return _descend_tree(points, ranges, squared, indices)


def _descend_tree(points: Tensor, ranges: Tensor, squared: Tensor, indices: Tensor) -> bool:
    """``ranges (n, 2)`` are where each point's cloud begins and ends."""
    count, dimension = points.shape
    # Ranks stand in for the coordinates, so that no outlier and no cluster can spoil the order.
    order = interleaved_order(points.mT.argsort(dim=1).argsort(dim=1) * 2**BITS // count)
    order = order[ranges[order, 0].argsort(stable=True)]
    ordered = torch.nn.functional.pad(points[order], (0, 3 - dimension))
    ids = order.int()
    return launch("knn_tree", ordered, ids, ranges, *box_tree(ordered, ids), squared, indices)


def box_tree(points: Tensor, ids: Tensor) -> tuple[Tensor, Tensor]:
    """The box ``(nodes, 2, 3)`` and the least id of each node. The root is 1, and node ``i`` has ``2i, 2i + 1``."""
    leaves = 1 << (-(-len(points) // _LEAF) - 1).bit_length()
    filled = torch.arange(leaves * _LEAF, device=points.device).clamp(max=len(points) - 1).view(leaves, _LEAF)
    levels = [(*points[filled].aminmax(dim=1), ids[filled].amin(1))]
    while len(levels[-1][0]) > 1:
        low, high, least = (part.unflatten(0, (-1, 2)) for part in levels[-1])
        levels.append((low.amin(1), high.amax(1), least.amin(1)))
    low, high, least = (torch.cat(parts) for parts in zip(levels[-1], *reversed(levels), strict=True))
    return torch.stack([low, high], 1), least


def _variant(*arguments: Tensor) -> tuple[int]:
    """The room that a program keeps for its lists."""
    return (max(16, 1 << (arguments[-1].shape[1] - 1).bit_length()),)


@trial_of("knn_tiles", variant=_variant)
def _try_tiles(draw: Callable[..., Tensor], k: int = 16) -> list[Tensor]:
    return [part.double() for part in _nearest(draw(2 * k + 38, 5), [0, k + 4, 2 * k + 38], k)]


@trial_of("knn_tree", variant=_variant)
def _try_tree(draw: Callable[..., Tensor], k: int = 16) -> list[Tensor]:
    points = draw(k + 90, 3)
    found = _fake_nearest(points, (), k)
    ranges = found[1].new_tensor([0, len(points)]).expand(len(points), 2)
    if not _descend_tree(points, ranges, *found):
        found = _nearest(points, [0, len(points)], k)
    return [part.double() for part in found]


def _search_tree(points: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Takes candidates from SciPy's tree, and more of them wherever a tie may reach beyond those."""
    # Only the first k + 1 copies of a point can be anyone's neighbours.
    order = np.lexsort(points.T)
    fresh = np.r_[True, (points[order[1:]] != points[order[:-1]]).any(1)]
    places = np.arange(len(points))
    kept = np.sort(order[places - np.maximum.accumulate(places * fresh) <= k])
    tree = scipy.spatial.cKDTree(points[kept])
    squared = np.empty((len(points), k), points.dtype)
    indices = np.empty((len(points), k), np.int32)
    waiting = order
    count = min(k + 2, len(kept))
    while len(waiting):
        unsure = []
        for rows in np.array_split(waiting, 1 + len(waiting) * count // _FOUND_AT_ONCE):
            reach, found = tree.query(points[rows], count, workers=torch.get_num_threads())
            found = np.sort(kept[found], axis=1)
            distances = sum(np.square(axis[found] - axis[rows, None]) for axis in points.T)
            distances = np.where(found == rows[:, None], np.inf, distances)
            best = np.argsort(distances, axis=1, kind="stable")[:, :k]
            squared[rows] = np.take_along_axis(distances, best, 1)
            indices[rows] = np.take_along_axis(found, best, 1)
            slack = 1 + 4 * (points.shape[1] + 2) * np.finfo(points.dtype).eps
            unsure.append(rows[(reach[:, -1] ** 2 <= squared[rows, -1] * slack) & (count < len(kept))])
        waiting = np.concatenate(unsure)
        count = min(2 * count, len(kept))
    return squared, indices


def nearest_among(points: Tensor, queries: Tensor, k: int, periods: Sequence[float] = ()) -> Tensor:
    """The indices ``(m, k)`` of the points nearest to each query. Searched on the host. A period of 0 is none."""
    known, asked = points.numpy(force=True), queries.numpy(force=True)
    if any(periods):
        sides = np.where(periods, periods, 1)
        known = np.where(periods, known % sides % sides, known)  # just under zero, once gives the period itself
    tree = scipy.spatial.cKDTree(known, boxsize=periods if any(periods) else None)
    parts = np.array_split(asked, 1 + len(asked) * k // _FOUND_AT_ONCE)
    found = np.concatenate([tree.query(part, range(1, k + 1), workers=torch.get_num_threads())[1] for part in parts])
    return torch.from_numpy(found).to(points.device)


def _nearest_in_box(points: Tensor, queries: Tensor, k: int, periods: Tensor) -> Tensor:
    """``nearest_among`` as an op, which ``torch.func`` and compiled code can follow."""
    return nearest_among(points, queries, k, periods.tolist())


def _fake_nearest_in_box(points: Tensor, queries: Tensor, k: int, periods: Tensor) -> Tensor:
    return queries.new_empty(queries.shape[0], k, dtype=torch.long)


nearest_in_box = define(_nearest_in_box, _fake_nearest_in_box, items=1, waits=True)
nearest = define(_nearest, _fake_nearest, waits=True)
nearest_in_sets = define(_nearest_in_sets, _fake_nearest_in_sets, items=0, waits=True)
