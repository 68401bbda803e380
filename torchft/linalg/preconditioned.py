"""The lowest eigenpairs with the multigrid as a preconditioner, and their derivative outside their span."""

import math

import torch
from torch import Tensor

from torchft._checks import require_memory
from torchft.linalg.basics import orthonormal, without
from torchft.linalg.inverse import preconditioned
from torchft.linalg.inverted import CROWDED, shift_for
from torchft.linalg.lobpcg import Problem, block_width, finished, first_block, lobpcg, ritz_block
from torchft.linalg.multigrid import Multigrid, multigrid
from torchft.linalg.normalized import NormalizedLaplacian
from torchft.linalg.spectrum import tied
from torchft.linalg.torch_lobpcg import improved_by_torch
from torchft.ops.smoothing import multiply

_FLOAT32_REACH = 2e-6
_TOGETHER = 8  # columns of the derivative on a CPU. Neighbouring eigenvalues converge alike, and the lowest soonest.


def dense_flops(size: int, count: int) -> float:
    """What LOBPCG's products of blocks cost beyond Lanczos's, in the slower arithmetic of a sparse factor."""
    return 30.0 * size * block_width(count) ** 2


def _grid(laplacian: NormalizedLaplacian, count: int, shift: float) -> Multigrid:
    """Its last level has room for a first guess at the block."""
    return multigrid(laplacian.matrix, shift, laplacian.constant(), 4 * block_width(count))


def _shift_under(laplacian: NormalizedLaplacian, count: int, last: float) -> float:
    """The usual shift; or, if weak links put the ``last`` eigenvalue under that, one some decades lower."""
    usual = shift_for(laplacian, count)
    if last >= usual:
        return usual
    return shift_for(laplacian, count, 10 ** (math.floor(math.log10(max(last / usual, 1e-20))) - 1))


def lowest_preconditioned(
    laplacian: NormalizedLaplacian, null: Tensor, count: int, tol: float, guess: Tensor | None, by_torch: bool
) -> tuple[Tensor, Tensor] | None:
    """Those of the first ``count`` pairs that follow the ``null`` vectors. None if they do not converge."""
    size = 9 * 4 * laplacian.size * block_width(count)  # three blocks and their images, and the V-cycle's own
    require_memory(size, null.device, "the blocks in which k={} pairs are found, on {:,} points,", count - 1, len(null))
    shift = shift_for(laplacian, count)
    while True:
        grid = _grid(laplacian, count, shift)
        last, found = grid.coarse_value(count) * grid.unit - shift, None  # which lies above the true one
        if _shift_under(laplacian, count, last) >= shift:
            present = grid.inside(laplacian.root_mass > 0)[:, None]
            rounding = 1e-15 * laplacian.rounding_scale() / grid.unit
            problem = Problem(grid, shift / grid.unit, grid.inside(null), present, count, tol, rounding)
            last, found = _solved(problem, guess, by_torch)
        if (lower := _shift_under(laplacian, count, last)) >= shift or (found and shift / (last + shift) < CROWDED):
            return found
        shift = lower


def _solved(problem: Problem, guess: Tensor | None, by_torch: bool) -> tuple[float, tuple[Tensor, Tensor] | None]:
    """The last Ritz value, and the pairs if they have converged, in the Laplacian's own unit and order."""
    grid, last = problem.grid, math.inf
    block = None if guess is None else grid.inside(guess[:, problem.null.shape[1] : block_width(problem.k)])
    # Float32 is twice as fast, and float64 goes on from where it ends.
    for dtype in (torch.float32, torch.float64):
        if (start := ritz_block(problem, first_block(problem, block, dtype))) is None:
            continue
        reach = problem.tol if dtype == torch.float64 else max(problem.tol, _FLOAT32_REACH)
        if by_torch:
            start = improved_by_torch(problem, *start)
        values, block, has_converged = lobpcg(problem._replace(tol=reach), *start)
        last = (float(values[problem.k - 1]) - problem.shift) * grid.unit
        if has_converged and reach == problem.tol:
            values, vectors = finished(problem, block)
            return last, (values * grid.unit, grid.outside(vectors))
    return last, None


def outside_by_multigrid(
    laplacian: NormalizedLaplacian, values: Tensor, vectors: Tensor, rhs: Tensor, tol: float, dtype: torch.dtype
) -> Tensor:
    """``(λ_i − A)⁻¹`` on column ``i``, orthogonally to the vectors, where ``A − λ_i`` is positive definite.

    A column that ties with the last in ``dtype`` has no derivative, and gets zero.
    """
    shift = _shift_under(laplacian, len(values), float(values[-1]))
    grid = _grid(laplacian, len(values), shift)
    basis = orthonormal(grid.inside(vectors).double())
    shifted = (values + shift) / grid.unit
    has_derivative = (laplacian.root_mass > 0)[:, None] & ~tied(shifted, shifted[-1], dtype)
    rest = without(basis, grid.inside(rhs * has_derivative).double())

    def solved(own: Tensor, columns: Tensor) -> Tensor:
        def operator(x: Tensor) -> Tensor:
            return without(basis, multiply(grid.matrix, x).addcmul_(x, own, value=-1))

        return preconditioned(grid, operator, columns, tol, lambda x: without(basis, x))

    width = _TOGETHER if rhs.is_cpu else len(values)
    parts = map(solved, shifted.split(width), rest.split(width, 1))
    return grid.outside(torch.cat(list(parts), 1).div_(-grid.unit)).to(rhs.dtype)
