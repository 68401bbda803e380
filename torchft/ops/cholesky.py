"""The native sparse factor ``A + shift I = L D Lᵀ``, for a positive definite sum on the CPU.

The order of elimination and the shape of ``L`` depend on the pattern alone. They are kept with it, so that another
shift, or a mesh whose points have moved, pays only for the arithmetic.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from torchft.ops.backend import HostBackend
from torchft.ops.sparse import Csr, for_pattern

NOT_DEFINITE = "the sparse system is not positive definite to float64 accuracy"
_SPARE = 16  # numbers past the last panel, which a vector may read


class _Plan(NamedTuple):
    order: Tensor  # (n,): the row that is eliminated at each step
    places: Tensor  # (n,): the step of each row
    parents: Tensor  # (n,): the elimination tree
    table: Tensor  # (panels + 1, 3): where each panel's columns, rows and values begin


def _plan(matrix: Csr, native: HostBackend) -> _Plan:
    order, places, parents = matrix.col.new_empty(3, matrix.height)
    table, count = (matrix.col.new_empty(shape, dtype=torch.long) for shape in ((matrix.height + 1, 3), (1,)))
    native("minimum_degree", matrix.crow, matrix.col, order)
    native("plan_factor", matrix.crow, matrix.col, order, places, parents, table, count)
    return _Plan(order, places, parents, table[: int(count) + 1].clone())


class Cholesky:
    """Calling it on ``(n, c)`` applies the inverse. The matrix's pattern must be symmetric."""

    def __init__(self, matrix: Csr, shift: float, native: HostBackend) -> None:
        plan = for_pattern("elimination", matrix.crow, matrix.col, lambda: _plan(matrix, native))
        entries = matrix.values.double()
        _, row_count, value_count = plan.table[-1].tolist()
        rows = matrix.col.new_empty(row_count)
        values = entries.new_empty(value_count + _SPARE)
        pivots = entries.new_empty(matrix.height)
        native("factorise", matrix.crow, matrix.col, entries, shift, *plan, rows, values, pivots)
        if not ((pivots > 0) & pivots.isfinite()).all():
            raise ValueError(NOT_DEFINITE)
        self._native, self._parts = native, (plan.table, rows, values, pivots, plan.places)

    def parts(self) -> tuple[Any, np.ndarray, np.ndarray]:
        """``L`` as a SciPy matrix by columns, ``D``, and the step at which each row is eliminated."""
        table, rows, values, pivots, places = (part.numpy() for part in self._parts)
        widths, belows = np.diff(table[:, :2], axis=0).T
        panels = np.repeat(np.arange(len(widths)), widths)
        within = np.arange(len(pivots)) - table[panels, 0]
        heights = (widths + belows)[panels]
        starts = np.r_[0, np.cumsum(heights - within)]
        columns = np.repeat(np.arange(len(pivots)), heights - within)
        down = np.arange(starts[-1]) - (starts[:-1] - within)[columns]  # the place of each entry in its panel's column
        entries = values[(table[panels, 2] + within * heights)[columns] + down]
        entries[starts[:-1]] = 1
        past = down - widths[panels][columns]
        below = np.r_[rows, 0][(table[panels, 1][columns] + past).clip(0)]
        indices = np.where(past < 0, table[panels, 0][columns] + down, below)
        return scipy.sparse.csc_array((entries, indices, starts), (len(pivots),) * 2), pivots, places

    def __call__(self, rhs: Tensor) -> Tensor:
        if rhs.is_contiguous() or not rhs.mT.is_contiguous():
            out = rhs.new_empty(rhs.shape)
            self._native("substitute", *self._parts, rhs, out, False)
            return out
        rows = rhs.new_empty(rhs.mT.shape)  # as Lanczos keeps its vectors
        self._native("substitute", *self._parts, rhs.mT, rows, True)
        return rows.mT
