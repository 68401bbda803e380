"""A sparse factor ``L D Lᵀ`` in a form that a GPU can apply: a short list of sparse products.

Consecutive columns of ``L`` with one pattern form a dense block, which is inverted on the host. Blocks at one height
in the elimination tree do not depend on each other. With ``S`` the nodes of such a level, forward substitution is

    y_S = L_SS⁻¹ (b_S − L_{S, earlier} y_earlier),

which is two sparse products. Backward substitution is the same with the transposes.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from torchft.ops.sparse import Csr

_MOST_LEVELS = 400  # beyond these, the launches cost more than a trip to the host


def _blocks(lower: Any) -> tuple[np.ndarray, np.ndarray]:
    """The first column of each dense block on the diagonal, and the block of each column."""
    counts = np.diff(lower.indptr)
    columns = np.arange(lower.shape[0])
    below = lower.indices[np.minimum(lower.indptr[:-1] + 1, lower.nnz - 1)]
    continues = (counts[:-1] == counts[1:] + 1) & (below[:-1] == columns[1:])
    is_first = np.r_[True, ~continues]
    return np.flatnonzero(is_first), np.cumsum(is_first) - 1


def _heights(between: Any) -> np.ndarray | None:
    """The level of each block, where ``between[a, b]`` says that ``a`` waits for ``b``; None if there are too many."""
    heights = np.full(between.shape[0], -1)
    waiting = np.diff(between.tocsr().indptr)
    for height in range(_MOST_LEVELS):
        ready = np.flatnonzero((waiting == 0) & (heights < 0))
        if not len(ready):
            return heights
        heights[ready] = height
        waiting = waiting - np.bincount(between[:, ready].indices, minlength=len(heights))
    return None


def _inverse_blocks(inside: Any, firsts: np.ndarray) -> Any:
    """The inverse of a block-diagonal matrix, with the blocks of each size inverted together."""
    sizes = np.diff(firsts, append=inside.shape[0])
    parts = []
    for size in np.unique(sizes):
        nodes = firsts[sizes == size, None] + np.arange(size)
        own = inside[nodes.ravel()].tocoo()
        dense = np.zeros((len(nodes), size, size))
        dense[own.row // size, own.row % size, own.col - nodes[own.row // size, 0]] = own.data
        down, across = np.tril_indices(size)
        parts.append((np.linalg.inv(dense)[:, down, across].ravel(), nodes[:, down].ravel(), nodes[:, across].ravel()))
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return scipy.sparse.csr_array((values, (rows, columns)), inside.shape)


class _Step(NamedTuple):
    """One level: its ``nodes``, what reaches them from the levels before, and the ``inverse`` of its own blocks."""

    nodes: slice
    coupling: Csr
    inverse: Csr

    def apply(self, x: Tensor) -> None:
        x[self.nodes] = self.inverse.matmul(x[self.nodes] - self.coupling.matmul(x))


class Levels(NamedTuple):
    """Nodes are numbered level by level: row ``i`` stands at ``places[i]``, and ``order`` is the inverse of that."""

    places: Tensor
    order: Tensor
    pivots: Tensor
    forward: list[_Step]
    backward: list[_Step]

    @staticmethod
    def of(factor: Any, pivots: np.ndarray, steps_of_rows: np.ndarray, device: torch.device) -> "Levels | None":
        """From ``L``, ``D`` and the order of elimination; None if the factor is too deep."""
        lower = scipy.sparse.csc_array(factor)
        lower.sort_indices()
        (firsts, block) = _blocks(lower)
        entries = lower.tocoo()
        is_inside = block[entries.row] == block[entries.col]
        inside, outside = (
            scipy.sparse.csr_array((entries.data[flags], (entries.row[flags], entries.col[flags])), lower.shape)
            for flags in (is_inside, ~is_inside)
        )
        links = block[entries.row[~is_inside]], block[entries.col[~is_inside]]
        heights = _heights(scipy.sparse.csc_array((np.ones(len(links[0])), links), (len(firsts),) * 2))
        if heights is None:
            return None
        by_level = np.argsort(heights[block], kind="stable")
        outside, inverse = (part[by_level][:, by_level] for part in (outside, _inverse_blocks(inside, firsts)))
        spans = [slice(*ends) for ends in itertools.pairwise([0, *np.cumsum(np.bincount(heights[block])).tolist()])]

        def steps(coupling: Any, inverse: Any) -> list[_Step]:
            return [
                _Step(own, Csr.from_scipy(coupling[own], device), Csr.from_scipy(inverse[own, own], device))
                for own in spans
            ]

        places = np.argsort(by_level)[steps_of_rows]
        parts = (torch.from_numpy(part).to(device) for part in (places, np.argsort(places), pivots[by_level, None]))
        return Levels(
            next(parts),
            next(parts),
            next(parts),
            steps(outside, inverse),
            steps(outside.T.tocsr(), inverse.T.tocsr())[::-1],
        )

    def solve(self, rhs: Tensor) -> Tensor:
        x = rhs.detach().double()[self.order]
        for step in self.forward:
            step.apply(x)
        x /= self.pivots
        for step in self.backward:
            step.apply(x)
        return x[self.places].to(rhs.dtype)
