"""Factors of a shifted symmetric sparse matrix. They are made and applied on the host, in float64, and are kept."""

from collections.abc import Callable
from typing import Any

import scipy
import torch
from torch import Tensor

from torchft._runtime.interrupts import Made
from torchft.ops.backend import host_backend
from torchft.ops.cholesky import NOT_DEFINITE, Cholesky
from torchft.ops.sparse import Csr, for_pattern

Solver = Callable[[Tensor], Tensor]
_LONG = 10_000  # rows, from which SciPy's factor of a solid can take a second


def factor(matrix: Csr, shift: complex) -> Solver:
    """Returns what applies ``(A + shift I)⁻¹`` to ``(n, c)``. With a real shift the sum must be positive definite."""
    native = None if shift.imag else host_backend(matrix.values.device)

    def build() -> Solver:
        if native is not None:
            return Cholesky(matrix, shift.real, native)
        identity = scipy.sparse.eye_array(matrix.height, format="csr")
        shifted = (matrix.scipy().astype(float) + (shift if shift.imag else shift.real) * identity).tocsc()
        lu = Made(lambda: _superlu(shifted, pivot=0.01) if shift.imag else _definite(shifted), matrix.height >= _LONG)
        return lambda rhs: torch.from_numpy(lu.value.solve(rhs.numpy(force=True))).to(rhs).contiguous()

    return for_pattern(("factor", shift, native is None), matrix.crow, matrix.col, build, matrix.values)


def _superlu(matrix: Any, pivot: float) -> Any:
    try:
        options = {"SymmetricMode": True, "Equil": False}
        return scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A", pivot, relax=1, panel_size=6, options=options)
    except RuntimeError as error:
        raise ValueError(f"the sparse system cannot be factored: {error}") from None


def _definite(matrix: Any) -> Any:
    lu = _superlu(matrix, pivot=0.0)
    if not (lu.U.diagonal() > 0).all() or (lu.perm_r != lu.perm_c).any():
        raise ValueError(NOT_DEFINITE)
    return lu
