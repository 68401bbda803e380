"""Exact nearest neighbours within each of several clouds. All back ends round distances and break ties alike."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import scipy
import torch
from torch import Tensor

from torchft.ops.backend import Backend, backend
from torchft.ops.define import define

_NOBODY = 2**31 - 1


def _nearest(points: Tensor, offsets: Sequence[int], k: int) -> tuple[Tensor, Tensor]:
    """Squared distances and int32 indices, both ``(n, k)``, padded with infinity and −1."""
    squared, indices = _fake_nearest(points, offsets, k)
    native = backend(points.device)
    bounds = torch.tensor(offsets, dtype=torch.int32, device=points.device)
    if native and not native.per_thread:
        native("knn", points, bounds, squared, indices)
    elif native:
        _search_by_thread(native, points, bounds, squared.fill_(math.inf), indices.fill_(_NOBODY))
        indices.masked_fill_(indices == _NOBODY, -1)
    else:
        squared.fill_(math.inf), indices.fill_(-1)
        for first, last in itertools.pairwise(offsets):
            if count := min(k, last - first - 1):
                found = _search_tree(points[first:last].numpy(force=True), count)
                squared[first:last, :count] = torch.from_numpy(found[0])
                indices[first:last, :count] = torch.from_numpy(found[1] + first)
    return squared, indices


def _fake_nearest(points: Tensor, offsets: Sequence[int], k: int) -> tuple[Tensor, Tensor]:
    return points.new_empty(points.shape[0], k), points.new_empty(points.shape[0], k, dtype=torch.int32)


def _search_by_thread(native: Backend, points: Tensor, bounds: Tensor, squared: Tensor, indices: Tensor) -> None:
    (count, dimension), clouds = points.shape, len(bounds) - 1
    owner = torch.repeat_interleave(bounds.diff(), output_size=count).long()
    if dimension > 3:
        native("knn_tiles", points, torch.stack([bounds[owner], bounds[owner + 1]], 1), squared, indices)
        return
    wide = points.double()
    corners = wide.new_zeros(clouds, dimension)
    corners.scatter_reduce_(0, owner[:, None].expand_as(wide), wide, "amin", include_self=False)
    shifted = torch.nn.functional.pad(wide - corners[owner], (0, 3 - dimension))
    extents = shifted.amax(0).tolist()
    side = max(extents) or 1.0
    while max(extents) and math.prod(int(extent / side) + 1 for extent in extents) * clouds < count / 2:
        side /= 1.2
    cells = [int(extent / side) + 1 for extent in extents]
    x, y, z = (shifted / side).long().minimum(owner.new_tensor(cells) - 1).unbind(1)
    cell_of, ids = (((owner * cells[0] + x) * cells[1] + y) * cells[2] + z).sort(stable=True)
    starts = torch.searchsorted(
        cell_of, torch.arange(clouds * math.prod(cells) + 1, device=points.device), out_int32=True
    )
    grid = cell_of.int(), starts, bounds.new_tensor(cells), points.new_tensor(side)
    native("knn_grid", points[ids], ids.int(), *grid, squared, indices)


def _search_tree(points: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Takes candidates from SciPy's tree, and more of them wherever a tie may reach beyond those."""
    # Only the first k + 1 copies of a point can be anyone's neighbours.
    order = np.lexsort(points.T)
    fresh = np.r_[True, (points[order[1:]] != points[order[:-1]]).any(1)]
    places = np.arange(len(points))
    kept = np.sort(order[places - np.maximum.accumulate(places * fresh) <= k])
    tree = scipy.spatial.cKDTree(points[kept])
    squared, indices = np.empty((len(points), k), points.dtype), np.empty((len(points), k), np.int32)
    waiting, count = order, min(k + 2, len(kept))
    while len(waiting):
        unsure = []
        for rows in np.array_split(waiting, 1 + len(waiting) * count // 2**22):
            reach, found = tree.query(points[rows], count, workers=torch.get_num_threads())
            found = np.sort(kept[found], axis=1)
            distances = sum(np.square(axis[found] - axis[rows, None]) for axis in points.T)
            distances = np.where(found == rows[:, None], np.inf, distances)
            best = np.argsort(distances, axis=1, kind="stable")[:, :k]
            squared[rows], indices[rows] = np.take_along_axis(distances, best, 1), np.take_along_axis(found, best, 1)
            slack = 1 + 4 * (points.shape[1] + 2) * np.finfo(points.dtype).eps
            unsure.append(rows[(reach[:, -1] ** 2 <= squared[rows, -1] * slack) & (count < len(kept))])
        waiting, count = np.concatenate(unsure), min(2 * count, len(kept))
    return squared, indices


def nearest_among(points: Tensor, queries: Tensor, k: int) -> Tensor:
    """The indices ``(m, k)`` of the points nearest to each query. Searched on the host."""
    tree = scipy.spatial.cKDTree(points.numpy(force=True))
    found = tree.query(queries.numpy(force=True), list(range(1, k + 1)), workers=torch.get_num_threads())[1]
    return torch.from_numpy(found).to(points.device)


nearest = define(_nearest, _fake_nearest)
