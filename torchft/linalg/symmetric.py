"""A dense symmetric matrix: built from its lower half, and solved and measured through one Cholesky factor."""

import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchft._checks import holds
from torchft._runtime.cache import same
from torchft._runtime.interrupts import decomposed

_IN_CACHE, _ON_A_DEVICE = 1 << 17, 1 << 22  # entries of a band


def from_lower_half(entries: Callable[[slice, slice], Tensor], diagonal: Tensor) -> Tensor:
    """The matrix with those ``entries(rows, columns)``, plus a ``diagonal (n,)``. They are asked for in bands."""
    size = len(diagonal)
    height = max(1, (_IN_CACHE if diagonal.is_cpu else _ON_A_DEVICE) // max(1, size))
    rows = [slice(first, min(size, first + height)) for first in range(0, size, height)]
    return _Mirrored.apply(rows, diagonal, *[entries(own, slice(own.stop)) for own in rows])


class _Mirrored(torch.autograd.Function):
    """Each band ends with its square on the diagonal. What lies left of that is also written above it."""

    @staticmethod
    def forward(ctx: Any, rows: list[slice], diagonal: Tensor, *bands: Tensor) -> Tensor:
        ctx.rows = rows
        matrix = diagonal.new_empty(len(diagonal), len(diagonal))
        for own, band in zip(rows, bands, strict=True):
            matrix[own, : own.stop] = band
            matrix[: own.start, own] = band[:, : own.start].mT
        matrix.diagonal().add_(diagonal)
        return matrix

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        (grad,) = grads
        bands = [torch.cat([grad[own, : own.start] + grad[: own.start, own].mT, grad[own, own]], 1) for own in ctx.rows]
        return None, grad.diagonal(), *bands


class Cholesky:
    """``A = L Lᵀ``, without derivatives. ``solve`` and ``logdet`` attach them."""

    _latest: "Callable[[], Cholesky | None]" = staticmethod(lambda: None)

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix.detach()
        self.lower, failed = decomposed(torch.linalg.cholesky_ex, self.matrix)
        self.exists = holds(failed == 0)

    @classmethod
    def of(cls, matrix: Tensor) -> "Cholesky":
        """A likelihood takes a solve and a logdet of one matrix. The first one's graph keeps the factor for both."""
        if (last := cls._latest()) is not None and same(last.matrix, matrix.detach()):
            return last
        factor = cls(matrix)
        cls._latest = weakref.ref(factor)
        return factor

    def inverse_times(self, rhs: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self.lower, rhs, upper=False)
        return torch.linalg.solve_triangular(self.lower.mT, half, upper=True)

    def solve(self, matrix: Tensor, rhs: Tensor) -> Tensor:
        return _Solve.apply(matrix, rhs, self)

    def logdet(self, matrix: Tensor) -> Tensor:
        return _Logdet.apply(matrix, self)


class _Solve(torch.autograd.Function):
    """``x = A⁻¹ b`` has ``dx = A⁻¹ (db − dA x)``. Its backward is another solve, so it has every derivative."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, rhs: Tensor, factor: Cholesky) -> Tensor:
        x = factor.inverse_times(rhs)
        ctx.factor = factor
        ctx.save_for_backward(matrix, x)
        return x

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        matrix, x = ctx.saved_tensors
        pulled = ctx.factor.solve(matrix.mT, grads[0])
        return -pulled @ x.mT if ctx.needs_input_grad[0] else None, pulled, None


class _Logdet(torch.autograd.Function):
    """Its gradient is the inverse, which costs a third of the backward of the factor."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, factor: Cholesky) -> Tensor:
        ctx.factor = factor
        ctx.save_for_backward(matrix)
        return 2 * factor.lower.diagonal(0, -2, -1).log().sum(-1)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None]:
        (matrix,) = ctx.saved_tensors
        if torch.is_grad_enabled():
            inverse = decomposed(torch.linalg.inv, matrix)
        else:
            inverse = decomposed(torch.cholesky_inverse, ctx.factor.lower)
        return grads[0][..., None, None] * inverse.mT, None
