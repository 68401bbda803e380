"""``(A + σ I)⁻¹`` for a sparse symmetric ``A``: by a factor, or by conjugate gradients under the multigrid.

A CPU takes the factor wherever that is cheap, as on curves and surfaces. In a solid or a small world it fills in, and
a GPU could neither make it nor apply it in few launches.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchft._checks import ConvergenceError
from torchft._runtime.define import define, shaped_like
from torchft.linalg.basics import Operator
from torchft.linalg.krylov import conjugate_gradients
from torchft.linalg.multigrid import Multigrid, multigrid
from torchft.ops.cholesky import predicted_flops
from torchft.ops.factor import factor
from torchft.ops.smoothing import multiply
from torchft.ops.sparse import Csr, sampled_product

# Of a factor, for each entry of the matrix, from which the multigrid is faster. A surface of a million points takes
# about 5,000, and a solid passes this at 15,000 points.
_FLOPS = 20_000
EXACT = 1e-12  # the relative error in energy that stands in for a factor's rounding
_COLUMNS = 48  # that are solved together on a CPU
_STEPS = {torch.float32: 300, torch.float64: 3000}


def accuracy(dtype: torch.dtype) -> float:
    """What a solve must reach for its result to be right in that type."""
    return EXACT if dtype == torch.float64 else 1e-8


def is_worth_factoring(matrix: Csr, flops: float = 0.0) -> bool:
    """``flops`` is what the multigrid would cost besides its cycles."""
    most = _FLOPS * len(matrix.col) + flops
    return matrix.values.is_cpu and predicted_flops(matrix, most) <= most


def inverse(matrix: Csr, shift: complex, constant: Tensor | None, tol: float = EXACT) -> Operator:
    """What applies it to ``(n, c)``. ``constant`` is as for ``Multigrid``.

    With a real shift the sum must be positive definite. A complex one takes the multigrid of a real shift of about its
    size, which the poles of a filter so share.
    """
    if is_worth_factoring(matrix):
        return factor(matrix, shift)
    real = 4.0 ** round(math.log(abs(shift), 4)) if shift.imag else shift.real
    grid = multigrid(matrix, real, constant)

    def shifted(x: Tensor) -> Tensor:
        return _by_parts(functools.partial(multiply, grid.matrix), x).add_(x, alpha=(shift - real) / grid.unit)

    def solve(rhs: Tensor) -> Tensor:
        try:
            return by_multigrid(grid, tol, rhs, shifted if shift.imag else None)
        except ConvergenceError:
            if not rhs.is_cpu:
                raise
            return factor(matrix, shift)(rhs)

    return solve


def _by_parts(operator: Operator, x: Tensor) -> Tensor:
    """A real operator takes the two parts of a complex column as two columns."""
    if not x.is_complex():
        return operator(x)
    return torch.view_as_complex(operator(torch.view_as_real(x).flatten(1)).unflatten(1, (-1, 2)))


def by_multigrid(grid: Multigrid, tol: float, rhs: Tensor, operator: Operator | None = None) -> Tensor:
    """The inverse of the matrix that the ``grid`` was made from; or of an ``operator`` in its order and unit."""
    operator = operator or functools.partial(multiply, grid.matrix)
    wide = torch.promote_types(rhs.dtype, torch.float64)
    parts = grid.inside(rhs).to(wide).split(_COLUMNS if rhs.is_cpu else 16 * _COLUMNS, 1)
    solved = [preconditioned(grid, operator, part, tol) for part in parts]
    return grid.outside(torch.cat(solved, 1).div_(grid.unit)).to(rhs.dtype)


def preconditioned(
    grid: Multigrid, operator: Operator, rhs: Tensor, tol: float, project: Operator | None = None
) -> Tensor:
    """Solves with an ``operator`` that is like the grid's matrix, in float64, and perhaps within a projection's range.

    The cycle runs in float32, and in float64 only if that does not converge.
    """
    for dtype, steps in _STEPS.items():
        cycle = grid.cycle(rhs.shape[1] * (1 + rhs.is_complex()), dtype)

        def precondition(residual: Tensor, cycle: Operator = cycle, dtype: torch.dtype = dtype) -> Tensor:
            image = _by_parts(lambda parts: cycle(parts.to(dtype)).double(), residual)
            return image if project is None else project(image)

        if (solution := conjugate_gradients(operator, precondition, rhs, tol, steps)) is not None:
            return solution
    raise ConvergenceError(
        f"the multigrid did not reach an error of {tol:g}: the sparse system is too badly conditioned, or is not "
        "positive definite. On the CPU, a factor may solve it"
    )


def _sparse_solve(
    crow: Tensor,
    col: Tensor,
    values: Tensor,
    rhs: Tensor,
    real: float,
    imaginary: float,
    constant: Tensor | None = None,
    tol: float = EXACT,
) -> Tensor:
    """``(A + (real + i imaginary) I)⁻¹ rhs``, for ``rhs (n, c)``, which is complex if the shift is."""
    if rhs.numel() == 0:
        return rhs.new_empty(rhs.shape)
    shift = complex(real, imaginary) if imaginary else real
    return inverse(Csr(crow, col, values, len(rhs)), shift, constant, tol)(rhs.resolve_conj().contiguous())


def _differentiate(
    needs: Sequence[bool], g: Tensor, crow: Tensor, col: Tensor, values: Tensor, _: Tensor, *rest: Any
) -> dict[int, Tensor]:
    """With ``M x = b``, ``dx = M⁻¹ (db − dM x)``. So ``b`` gets the gradient ``h = M⁻ᴴ g``, and ``M`` gets ``−h xᴴ``.

    ``M`` is symmetric but not Hermitian, so ``M⁻ᴴ g`` is the conjugate of a solve with the conjugate of ``g``.
    """
    *settings, out = rest
    grads = {3: sparse_solve(crow, col, values, g.conj(), *settings).conj().resolve_conj()}
    if needs[2]:
        left, right = (torch.view_as_real(z).flatten(1) if z.is_complex() else z for z in (grads[3], out))
        grads[2] = -sampled_product(crow, col, left[None], right[None]).to(values.dtype)
    return grads


sparse_solve = define(
    _sparse_solve, shaped_like(3), _differentiate, linear=[3], columns=3, keep_output=True, waits=True
)


def solve(matrix: Csr, rhs: Tensor, shift: complex = 0.0, constant: Tensor | None = None, tol: float = EXACT) -> Tensor:
    """The same inverse, differentiable in the matrix and in ``rhs``."""
    return sparse_solve(matrix.crow, matrix.col, matrix.values, rhs, shift.real, shift.imag, constant, tol)
