"""The native sparse factor ``A + shift I = L D Lᵀ``, for a positive definite sum on the CPU.

The order of elimination and the shape of ``L`` depend on the pattern alone. They are kept with it, so that another
shift, or a mesh whose points have moved, pays only for the arithmetic.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchft._checks import require_memory
from torchft.ops.backend import HostBackend, host_backend
from torchft.ops.renumbering import local_order, renumbered
from torchft.ops.sparse import Csr, for_pattern

NOT_DEFINITE = "the sparse system is not positive definite to float64 accuracy"
_SPARE = 16  # numbers past the last panel, which a vector may read
_SAMPLED_FROM = 30_000  # points, from which the plan itself is worth avoiding
_DOUBT = 3.0  # the factor by which a forecast from samples may be too high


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


def _kept_plan(matrix: Csr, native: HostBackend) -> _Plan:
    return for_pattern("elimination", matrix.crow, matrix.col, lambda: _plan(matrix, native))


def _flops(plan: _Plan) -> float:
    """A column with ``h`` entries takes ``h²``, so a panel takes the integral of that over its heights."""
    widths, belows = plan.table[:, :2].diff(dim=0).double().mT
    return float(((widths + belows) ** 3 - belows**3).sum()) / 3


def predicted_flops(matrix: Csr, enough: float) -> float:
    """The arithmetic of a CPU's factor, from its plan; or a forecast, if that is far over ``enough``.

    In a solid the plan alone costs as much as a solve by the multigrid. So balls of a 64th and of a 16th of the points
    are planned first, and the growth between them is carried on. Without the native loops nothing is known: zero.
    """
    if not (native := host_backend(matrix.col.device)) or matrix.height**3 / 3 <= enough:
        return 0.0

    def predict() -> float:
        if matrix.height >= _SAMPLED_FROM and (order := local_order(matrix, matrix.height // 16)) is not None:
            small, large = (_flops(_plan(renumbered(matrix, own), native)) for own in (order[: len(order) // 4], order))
            if (forecast := large * (large / small) ** 2) > _DOUBT * enough:
                return forecast
        return _flops(_kept_plan(matrix, native))

    return for_pattern(("flops", enough), matrix.crow, matrix.col, predict)


class Cholesky:
    """Calling it on ``(n, c)`` applies the inverse. The matrix's pattern must be symmetric."""

    def __init__(self, matrix: Csr, shift: float, native: HostBackend) -> None:
        plan = _kept_plan(matrix, native)
        entries = matrix.values.double()
        _, row_count, value_count = plan.table[-1].tolist()
        cause = "the sparse factor on {:,} points, which this method needs,"
        require_memory(4 * row_count + 8 * value_count, entries.device, cause, matrix.height)
        rows = matrix.col.new_empty(row_count)
        values = entries.new_empty(value_count + _SPARE)
        pivots = entries.new_empty(matrix.height)
        native("factorise", matrix.crow, matrix.col, entries, shift, *plan, rows, values, pivots)
        if not ((pivots > 0) & pivots.isfinite()).all():
            raise ValueError(NOT_DEFINITE)
        self._native, self._parts = native, (plan.table, rows, values, pivots, plan.places)

    def __call__(self, rhs: Tensor) -> Tensor:
        if rhs.is_contiguous() or not rhs.mT.is_contiguous():
            out = rhs.new_empty(rhs.shape)
            self._native("substitute", *self._parts, rhs, out, False)
            return out
        rows = rhs.new_empty(rhs.mT.shape)  # as Lanczos keeps its vectors
        self._native("substitute", *self._parts, rhs.mT, rows, True)
        return rows.mT
