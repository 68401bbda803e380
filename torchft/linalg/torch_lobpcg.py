"""``torch.lobpcg`` under the multigrid.

Its argument for a preconditioner, ``iK``, is read only by its basic method, which breaks down too soon. So its other
method is told to leave the residuals as they are, and a tracker puts preconditioned, orthonormal ones in their place.
That leans on torch's internals, so the caller checks the result, and finishes it if need be. It also adds the last
digit in float32, which takes two steps or so.
"""

import threading
from typing import Any, cast

import torch
from torch import Tensor

from torchft._runtime import private
from torchft.linalg.basics import column_dots, inner, without
from torchft.linalg.lobpcg import Problem, has_stalled, ritz_block, whitening
from torchft.ops.smoothing import multiply
from torchft.ops.sparse import Csr

_ITERATIONS = 300
_PATIENCE = {torch.float32: 4, torch.float64: 12}  # steps in which the residual must halve
_REACH = {
    torch.float32: 1e-4,
    torch.float64: 0.0,
}  # its small matrices are of the vectors' type, so float32 stalls here
_ONE_AT_A_TIME = threading.Lock()  # torch installs its tracker on a class, and takes it off at the end


class _Implicit(Tensor):
    """Passes for a symmetric matrix, and can only multiply."""

    matrix: Csr
    __torch_function__ = private.no_torch_function

    @classmethod
    def __torch_dispatch__(cls, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:  # type: ignore[override]
        if function is not torch.ops.aten.mm.default:
            return NotImplemented
        left, right = arguments
        return multiply(left.matrix, right) if isinstance(left, cls) else multiply(right.matrix, left.mT).mT


class _Tracker:
    """Called after each step. ``S`` holds the block, its last change, and at the end the directions to search."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.cycle = problem.cycle(torch.float32)
        self.history: list[float] = []

    def __call__(self, state: Any) -> None:
        values, residuals = state.E, state.R
        if state.ivars["istep"] == 1:  # E is still zero
            values = column_dots(state.X, residuals)
            residuals = residuals - state.X * values.to(residuals)
        search = without(state.X, self.cycle(residuals.float()).to(residuals.dtype))
        self.history.append(
            self.problem.excess(values.double(), column_dots(search, search), column_dots(search, residuals))
        )
        state.bvars["force_stop"] = self.history[-1] <= 1 or has_stalled(self.history, _PATIENCE[search.dtype])
        if state.bvars["force_stop"]:
            return

        width = len(values)
        first = state.ivars["converged_end"] - width
        without(state.S[:, :first], search)
        search = search @ whitening(inner(search, search), torch.float32).to(search)
        state.ivars["converged_end"] = first + search.shape[1]
        state.S[:, first : first + search.shape[1]] = search


def improved_by_torch(problem: Problem, values: Tensor, block: Tensor) -> tuple[Tensor, Tensor]:
    """From orthonormal Ritz pairs, better ones; or the same, if it breaks down."""
    size, width = block.shape
    matrix = Tensor._make_wrapper_subclass(_Implicit, (size, size), dtype=block.dtype, device=block.device)
    matrix.matrix = problem.grid.matrix
    options = {"largest": False, "niter": _ITERATIONS, "tol": 0.0, "ortho_iparams": {"ortho_i_max": 0}}
    try:
        with _ONE_AT_A_TIME:
            tracker = cast(Any, _Tracker(problem._replace(tol=max(problem.tol, _REACH[block.dtype]))))
            vectors = torch.lobpcg(matrix, width, X=block.clone(), tracker=tracker, **cast(Any, options))[1]
    except torch.linalg.LinAlgError:
        return values, block
    return ritz_block(problem, vectors) or (values, block)
