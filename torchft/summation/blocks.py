"""The blocks of a matrix in which a kernel of compact support can be anything but zero."""

from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from torchft._runtime.modes import detach, is_batched, is_recorded

_LEAF = 96  # the most rows of a block: with fewer, calling the kernel costs more than evaluating it
_FROM_PAIRS = 1 << 20
_MOST_PAIRS = 1 << 21  # of a block


class Blocks(NamedTuple):
    """Runs of ``rows`` of those ``heights`` meet the runs of ``columns`` of those ``widths``. Each row is in one."""

    rows: Tensor
    heights: list[int]
    columns: Tensor
    widths: list[int]


def blocks_within(x: Tensor, y: Tensor, support: Tensor | None) -> Blocks | None:
    """For the pairs that are nearer than ``support``. None where that would save little, or cannot be known."""
    if support is None or x.ndim + y.ndim > 4 or len(x) * len(y) < _FROM_PAIRS:
        return None
    if is_recorded() or is_batched(x, y, support):
        return None
    targets, sources = ((detach(points).double() / detach(support)).numpy(force=True) for points in (x, y))
    if not (np.isfinite(targets).all() and np.isfinite(sources).all()):
        return None
    tree = scipy.spatial.cKDTree(sources)
    some = targets[:: 1 + len(targets) // 64]
    if tree.query_ball_point(some, 1.0, return_length=True).mean() > len(y) / 8:
        return None

    rows, columns = [], []
    nodes = [scipy.spatial.cKDTree(targets, _LEAF).tree]
    while nodes:
        if (node := nodes.pop()).lesser is not None:
            nodes += [node.lesser, node.greater]
            continue
        low, high = targets[node.indices].min(0), targets[node.indices].max(0)
        near = np.array(tree.query_ball_point((low + high) / 2, 1.001 + np.linalg.norm(high - low) / 2), dtype=np.int64)
        gaps = np.maximum(low - sources[near], sources[near] - high).clip(min=0)
        near = near[np.square(gaps).sum(1) < 1.001]
        runs = np.array_split(node.indices, 1 + len(node.indices) * len(near) // _MOST_PAIRS)
        rows += [run for run in runs if len(run)]
        columns += [near if len(near) else np.zeros(1, np.int64) for run in runs if len(run)]
    joined = [torch.from_numpy(np.concatenate(parts)).to(x.device) for parts in (rows, columns)]
    return Blocks(joined[0], [len(run) for run in rows], joined[1], [len(run) for run in columns])
