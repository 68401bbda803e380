"""The lowest eigenpairs with the multigrid as a preconditioner, and their derivative outside their span."""

import torch
from torch import Tensor

from torchft.linalg.basics import orthonormal, without
from torchft.linalg.inverse import preconditioned
from torchft.linalg.inverted import CROWDED, shift_for
from torchft.linalg.lobpcg import Problem, block_width, finished, first_block, lobpcg, ritz_block
from torchft.linalg.multigrid import NODES, Multigrid, multigrid
from torchft.linalg.normalized import NormalizedLaplacian
from torchft.linalg.spectrum import tied
from torchft.linalg.torch_lobpcg import improved_by_torch
from torchft.ops.smoothing import multiply

_FLOAT32_REACH = 2e-6
_TOGETHER = 8  # columns of the derivative on a CPU. Neighbouring eigenvalues converge alike, and the lowest soonest.


def dense_flops(size: int, count: int) -> float:
    """What LOBPCG's products of blocks cost beyond Lanczos's, in the slower arithmetic of a sparse factor."""
    return 30.0 * size * block_width(count) ** 2


def _grid(laplacian: NormalizedLaplacian, count: int) -> tuple[Multigrid, float]:
    """Its last level has room for a first guess at the block."""
    shift = shift_for(laplacian, count)
    return multigrid(laplacian.matrix, shift, laplacian.constant(), max(NODES, 4 * block_width(count))), shift


def lowest_preconditioned(
    laplacian: NormalizedLaplacian, null: Tensor, count: int, tol: float, guess: Tensor | None, by_torch: bool
) -> tuple[Tensor, Tensor] | None:
    """Those of the first ``count`` pairs that follow the ``null`` vectors. None if they do not converge."""
    grid, shift = _grid(laplacian, count)
    present = grid.inside(laplacian.root_mass > 0)[:, None]
    rounding = 1e-15 * laplacian.rounding_scale()
    problem = Problem(grid, shift / grid.unit, grid.inside(null), present, count, tol, rounding / grid.unit)
    block = None if guess is None else grid.inside(guess[:, null.shape[1] : block_width(count)])

    # Float32 is twice as fast, and float64 goes on from where it stalls. torch.lobpcg stalls at once.
    for dtype in (torch.float64,) if by_torch else (torch.float32, torch.float64):
        if (start := ritz_block(problem, first_block(problem, block, dtype))) is None:
            continue
        if by_torch:
            start = improved_by_torch(problem, *start)
        reach = tol if dtype == torch.float64 else max(tol, _FLOAT32_REACH)
        block, has_converged = lobpcg(problem._replace(tol=reach), *start)
        if has_converged and reach == tol:
            values, vectors = finished(problem, block)
            values = values * grid.unit
            return None if shift / (values[-1] + shift) > CROWDED else (values, grid.outside(vectors))
        block = block.nan_to_num_(0.0, 0.0, 0.0)
    return None


def outside_by_multigrid(
    laplacian: NormalizedLaplacian, values: Tensor, vectors: Tensor, rhs: Tensor, tol: float, dtype: torch.dtype
) -> Tensor:
    """``(λ_i − A)⁻¹`` on column ``i``, orthogonally to the vectors, where ``A − λ_i`` is positive definite.

    A column that ties with the last in ``dtype`` has no derivative, and gets zero.
    """
    grid, shift = _grid(laplacian, len(values))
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
