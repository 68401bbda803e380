"""The sites of a cloud: its distinct points. Those that differ by rounding alone are copies of one."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchft._runtime.copies import uploaded
from torchft.linalg.basics import median
from torchft.linalg.cells import roots_of
from torchft.ops.neighbors import nearest

_ROUNDINGS = 4  # units in the last place, as a few operations leave
_TINY = 1e-4  # of a usual neighbourhood. Far from the origin, true neighbours may be as near as rounding allows.


class Sites(NamedTuple):
    leader: Tensor  # (n,): the first copy of each point
    leaders: Tensor  # (sites,): those first copies
    starts: list[int]  # of each shape among the sites
    squared: Tensor  # (sites, k): the distances to the nearest other sites. A small shape's are padded with infinity.
    near: Tensor  # (sites, k)


def for_each_site(values: Tensor, starts: Sequence[int]) -> Tensor:
    """From one value for each shape."""
    sizes = sizes_of_shapes(starts)
    if len(set(sizes)) == 1:
        return values.repeat_interleave(sizes[0])
    return values.repeat_interleave(uploaded(sizes, values.device), output_size=starts[-1])


def by_shape(values: Tensor, sizes: Sequence[int]) -> Tensor:
    """From floats for each site in turn to a table ``(shapes, most)``, which is filled up with NaN."""
    if len(set(sizes)) == 1:
        return values.view(len(sizes), -1)
    is_real = np.arange(max(sizes)) < np.array(sizes)[:, None]
    table = values.new_full((is_real.size,), torch.nan)
    return table.index_copy_(0, uploaded(np.flatnonzero(is_real), values.device), values).view(is_real.shape)


def sizes_of_shapes(starts: Sequence[int]) -> list[int]:
    return [last - first for first, last in itertools.pairwise(starts)]


def find_sites(points: Tensor, offsets: Sequence[int], k: int) -> Sites:
    """A crowd of copies may hide another from the search, so it is repeated until it finds none."""
    leader = leaders = torch.arange(len(points), device=points.device)
    sites, starts = points, list(offsets)
    while True:
        squared, near = nearest(sites, starts, max(1, min(k, max(sizes_of_shapes(starts)) - 1)))
        first = _first_copies(sites, squared, near, starts)
        if first is None:
            return Sites(leader, leaders, starts, squared, near)
        leader = leaders[first][torch.searchsorted(leaders, leader)]
        leaders = leaders[first == torch.arange(len(first), device=first.device)]
        sites = points[leaders]
        starts = torch.searchsorted(leaders, leaders.new_tensor(offsets)).tolist()


def _first_copies(points: Tensor, squared: Tensor, near: Tensor, starts: Sequence[int]) -> Tensor | None:
    """None if each point is its own. Coordinates may have been computed in float32, whatever their type is now."""
    rounding = _ROUNDINGS * torch.finfo(points.dtype if points.shape[1] == 1 else torch.float32).eps
    if squared[:, 0].min().sqrt() > 4 * rounding * points.abs().max():
        return None
    radii = squared.nan_to_num(posinf=0).amax(1).sqrt()
    usual = for_each_site(median(by_shape(radii, sizes_of_shapes(starts)), 1), starts)
    within = torch.minimum(rounding * (points.abs().amax(1) + usual), _TINY * usual).square()
    rows = (squared[:, 0] <= within).nonzero()[:, 0]
    copies = torch.where(squared[rows] <= within[rows, None], near[rows], rows[:, None]).amin(1)
    if not (copies < rows).any():
        return None
    own = torch.arange(len(points), device=points.device)
    return roots_of(own.index_put_((rows,), torch.minimum(copies, rows)))
