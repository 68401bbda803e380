"""Solves with a shifted symmetric sparse matrix. Factors are made on the host, in float64, and kept.

For a GPU, the first solve goes to the host. A factor that is used again is uploaded, and applied there, unless it is
complex, or as deep as that of a long series.
"""

from collections.abc import Callable, Sequence
from typing import Any

import scipy
import torch
from torch import Tensor

from torchft._runtime.define import define, shaped_like
from torchft._runtime.modes import constants
from torchft.ops.backend import host_backend
from torchft.ops.cholesky import NOT_DEFINITE, Cholesky
from torchft.ops.levels import Levels
from torchft.ops.sparse import Csr, for_pattern, sampled_product

Solver = Callable[[Tensor], Tensor]


def factor(matrix: Csr, shift: complex) -> Solver:
    """Returns what applies ``(A + shift I)⁻¹`` to ``(n, c)``. With a real shift the sum must be positive definite."""
    device = matrix.values.device
    native = None if shift.imag else host_backend(torch.device("cpu"))

    def build() -> Solver:
        if native is not None and device.type == "cpu":
            return Cholesky(matrix, shift.real, native)
        if native is not None:
            with torch.device("cpu"):
                own = Cholesky(
                    Csr(matrix.crow.cpu(), matrix.col.cpu(), matrix.values.cpu(), matrix.width), shift.real, native
                )
            return _ForDevice(own, own.parts)
        identity = scipy.sparse.eye_array(matrix.height, format="csr")
        shifted = (matrix.scipy().astype(float) + (shift if shift.imag else shift.real) * identity).tocsc()
        lu = _superlu(shifted, pivot=0.01) if shift.imag else _definite(_superlu(shifted, pivot=0.0))

        def on_host(rhs: Tensor) -> Tensor:
            return torch.from_numpy(lu.solve(rhs.numpy(force=True))).to(rhs).contiguous()

        if shift.imag or device.type == "cpu":
            return on_host
        return _ForDevice(on_host, lambda: (lu.L, lu.U.diagonal(), lu.perm_c))

    return for_pattern(("factor", shift, native is None), matrix.crow, matrix.col, build, matrix.values)


class _ForDevice:
    """Laying a factor out for a device costs several times the factor, which one solve does not repay."""

    def __init__(self, on_host: Solver, parts: Callable[[], tuple[Any, Any, Any]]) -> None:
        self.on_host = on_host
        self.parts = parts
        self.uses = 0
        self.levels: Levels | None = None

    def __call__(self, rhs: Tensor) -> Tensor:
        self.uses += 1
        if self.uses == 2:
            with constants():
                self.levels = Levels.of(*self.parts(), rhs.device)
        return self.on_host(rhs.cpu()).to(rhs.device) if self.levels is None else self.levels.solve(rhs)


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
    _sparse_solve, shaped_like(3), _differentiate, linear=[3], columns=3, keep_output=True, waits=True
)


def solve(matrix: Csr, rhs: Tensor, shift: complex = 0.0) -> Tensor:
    return sparse_solve(matrix.crow, matrix.col, matrix.values, rhs, shift.real, shift.imag)
