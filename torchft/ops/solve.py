"""Solves with a shifted symmetric sparse matrix. Factors are made on the host, in float64, and kept.

On a GPU the factor is uploaded, and applied there. Only a complex one, or one as deep as a long series has, is applied
on the host.
"""

from collections.abc import Callable, Sequence
from typing import Any

import scipy
import torch
from torch import Tensor

from torchft._runtime.define import define
from torchft.ops.backend import host_backend
from torchft.ops.cholesky import NOT_DEFINITE, Cholesky
from torchft.ops.levels import Levels
from torchft.ops.sparse import Csr, for_pattern, sampled_product

Solver = Callable[[Tensor], Tensor]


def factor(matrix: Csr, shift: complex) -> Solver:
    """Returns what applies ``(A + shift I)⁻¹`` to ``(n, c)``. With a real shift the sum must be positive definite."""
    device = matrix.values.device
    native = None if shift.imag else host_backend(device)

    def build() -> Solver:
        if native is not None:
            return Cholesky(matrix, shift.real, native)
        identity = scipy.sparse.eye_array(matrix.height, format="csr")
        shifted = (matrix.scipy().astype(float) + (shift if shift.imag else shift.real) * identity).tocsc()
        lu = _superlu(shifted, pivot=0.01) if shift.imag else _definite(_superlu(shifted, pivot=0.0))
        if not shift.imag and device.type != "cpu" and (levels := Levels.of(lu, device)):
            return levels.solve
        return lambda rhs: torch.from_numpy(lu.solve(rhs.numpy(force=True))).to(rhs).contiguous()

    return for_pattern(("factor", shift, native is None), matrix.crow, matrix.col, build, matrix.values)


def _superlu(matrix: Any, pivot: float) -> Any:
    try:
        options = {"SymmetricMode": True, "Equil": False}
        return scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A", pivot, relax=1, panel_size=6, options=options)
    except RuntimeError as error:
        raise ValueError(f"the sparse system cannot be factored: {error}") from None


def _definite(lu: Any) -> Any:
    if not (lu.U.diagonal() > 0).all() or (lu.perm_r != lu.perm_c).any():
        raise ValueError(NOT_DEFINITE)
    return lu


def _sparse_solve(crow: Tensor, col: Tensor, values: Tensor, rhs: Tensor, real: float, imaginary: float) -> Tensor:
    """``(A + (real + i imaginary) I)⁻¹ rhs``, for ``rhs (n, c)``, which is complex if the shift is."""
    if rhs.numel() == 0:
        return rhs.new_empty(rhs.shape)
    return factor(Csr(crow, col, values, len(rhs)), complex(real, imaginary))(rhs.contiguous())


def _differentiate(
    needs: Sequence[bool], g: Tensor, crow: Tensor, col: Tensor, values: Tensor, _: Tensor, *rest: Any
) -> dict[int, Tensor]:
    """With ``M x = b``, ``dx = M⁻¹ (db − dM x)``. So ``b`` gets the gradient ``h = M⁻ᴴ g``, and ``M`` gets ``−h xᴴ``.

    ``M`` is symmetric but not Hermitian, so ``M⁻ᴴ g`` is the conjugate of a solve with the conjugate of ``g``.
    """
    real, imaginary, out = rest
    grads = {3: sparse_solve(crow, col, values, g.conj(), real, imaginary).conj().resolve_conj()}
    if needs[2]:
        left, right = (torch.view_as_real(z).flatten(1) if imaginary else z for z in (grads[3], out))
        grads[2] = -sampled_product(crow, col, left[None], right[None]).to(values.dtype)
    return grads


sparse_solve = define(
    _sparse_solve,
    lambda crow, col, values, rhs, real, imaginary: rhs.new_empty(rhs.shape),
    _differentiate,
    linear=[3],
    columns=3,
    keep_output=True,
)


def solve(matrix: Csr, rhs: Tensor, shift: complex = 0.0) -> Tensor:
    return sparse_solve(matrix.crow, matrix.col, matrix.values, rhs, shift.real, shift.imag)
