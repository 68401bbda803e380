"""The matrix of memberships, samples by nodes: sparse, dense, or a Kronecker product with a factor for each axis."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchft._runtime.define import has_data
from torchft._runtime.modes import exporting_to_onnx
from torchft.ops.backend import backend_for_constants
from torchft.ops.sparse import Csr


class Sparse(NamedTuple):
    """Where the matrix is ``flipped`` too, both of its products go by rows."""

    matrix: Csr
    flipped: Csr | None = None
    is_ragged: bool = False  # whether its rows may differ in length

    def both_ways(self) -> "Sparse":
        """The transpose is laid out if the matrix is a constant of the native loops."""
        is_constant = backend_for_constants(self.matrix.values) is not None
        return Sparse(self.matrix, self.matrix.transposed() if is_constant else None, self.is_ragged)

    def sizes(self) -> tuple[int, int]:
        return self.matrix.crow.shape[0] - 1, self.matrix.width  # torch 2.10's compiler cannot follow the height here

    def weighted(self, mass: Tensor) -> "Sparse | Weighted":
        """With each row times its sample's mass ``(n,)``."""
        if self.is_ragged:
            return Weighted(self, mass[:, None])
        matrix, flipped = self.matrix, self.flipped
        by_row = matrix.with_values((matrix.values.view(len(mass), -1) * mass[:, None]).flatten())
        return Sparse(by_row, flipped and flipped.with_values(flipped.values * mass.index_select(0, flipped.col)))

    def totals(self) -> Tensor:
        """The sums ``(nodes, 1)`` of its columns, in float64."""
        return self.matmul(self.matrix.values.new_ones(self.sizes()[0], 1, dtype=torch.float64), transpose=True)

    def matmul(self, x: Tensor, transpose: bool = False) -> Tensor:
        if exporting_to_onnx():
            return self._by_gathering(x, transpose)
        return self.flipped.matmul(x) if transpose and self.flipped is not None else self.matrix.matmul(x, transpose)

    def _by_gathering(self, x: Tensor, transpose: bool) -> Tensor:
        """The same, in ops that ONNX has."""
        col = self.matrix.col.long()
        values = self.matrix.values.to(x.dtype)[:, None]
        if self.is_ragged:
            begins = torch.zeros_like(col).scatter(0, self.matrix.crow[1:-1].long(), 1)  # no row is empty
            sources, targets = (begins.cumsum(0), col) if transpose else (col, begins.cumsum(0))
            return _scattered(x.index_select(-2, sources) * values, targets, self.sizes()[transpose])
        values = values.view(self.matrix.height, -1, 1)
        if not transpose:
            return (x.index_select(-2, col).unflatten(-2, values.shape[:2]) * values).sum(-2)
        return _scattered((x.unsqueeze(-2) * values).flatten(-3, -2), col, self.matrix.width)


def _scattered(terms: Tensor, rows: Tensor, height: int) -> Tensor:
    """Adds each of the ``terms (..., e, c)`` to its row."""
    zeros = terms.new_zeros(*terms.shape[:-2], height, terms.shape[-1])
    return zeros.scatter_add(-2, rows[:, None].expand(terms.shape), terms)


class Dense(NamedTuple):
    """``(..., samples, nodes)``, for memberships that reach everywhere."""

    matrix: Tensor

    def weighted(self, mass: Tensor) -> "Weighted":
        return Weighted(self, mass[:, None])

    def totals(self) -> Tensor:
        return self.matrix.sum(-2)[..., None]

    def matmul(self, x: Tensor, transpose: bool = False) -> Tensor:
        return (self.matrix.mT if transpose else self.matrix).to(x.dtype) @ x


class Weighted(NamedTuple):
    """A matrix with each row times its sample's ``mass (n, 1)``. The signal takes that, which saves a large copy."""

    matrix: Sparse | Dense
    mass: Tensor

    def totals(self) -> Tensor:
        return self.matrix.matmul(self.mass.double(), transpose=True)

    def matmul(self, x: Tensor, transpose: bool = False) -> Tensor:
        return self.matrix.matmul(self.mass * x, transpose=True) if transpose else self.mass * self.matrix.matmul(x)


class Kronecker:
    """On a grid: the product of a factor along each axis. An image's two are fused, where both are constants."""

    def __init__(self, factors: Sequence[Sparse]) -> None:
        self.factors = tuple(factors)
        self.may_fuse = len(factors) == 2 and factors[0].flipped is not None and factors[1].flipped is not None

    def matmul(self, x: Tensor, transpose: bool = False) -> Tensor:
        native = backend_for_constants(self.factors[0].matrix.values) if self.may_fuse else None
        if native is None or not has_data(x):
            return self._in_turn(x, transpose)
        if x.requires_grad and torch.is_grad_enabled():
            return _Fused.apply(x, self, transpose)
        down, across = (cast(Csr, factor.flipped) if transpose else factor.matrix for factor in self.factors)
        items, channels = x.shape[:-2].numel(), x.shape[-1]
        out = x.new_empty(*x.shape[:-2], down.height * across.height, channels)
        if out.numel():
            images = x.reshape(items, down.width, across.width, channels)
            native("separable", *down[:3], *across[:3], images, out.view(items, down.height, across.height, channels))
        return out

    def _in_turn(self, x: Tensor, transpose: bool) -> Tensor:
        """Every one of torch's tools can follow this. The samples' side meets the first axis, whose rows are long."""
        lead, channels = x.shape[:-2], x.shape[-1]
        sizes = [factor.sizes()[0 if transpose else 1] for factor in self.factors]
        for axis in range(len(sizes)) if transpose else reversed(range(len(sizes))):
            x = x.reshape(*lead, math.prod(sizes[:axis]), sizes[axis], math.prod(sizes[axis + 1 :]) * channels)
            x = self.factors[axis].matmul(x, transpose)
            sizes[axis] = x.shape[-2]
        return x.reshape(*lead, math.prod(sizes), channels)


class _Fused(torch.autograd.Function):
    """The backward of the fused loop is the product with the transpose."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, matrix: Kronecker, transpose: bool) -> Tensor:
        ctx.matrix, ctx.transpose = matrix, transpose
        return matrix.matmul(x, transpose)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None, None]:
        return ctx.matrix.matmul(grads[0], not ctx.transpose), None, None


def product_of(factors: Sequence[Sparse]) -> Sparse | Kronecker:
    """Of one factor for scattered samples, or of one for each axis of a grid."""
    parts = [factor.both_ways() for factor in factors]
    return Kronecker(parts) if len(parts) > 1 else parts[0]
