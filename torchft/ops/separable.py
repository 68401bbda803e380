"""A constant sparse matrix along each of the two axes of an image, fused into one pass on the CPU."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchft._runtime.define import has_data
from torchft.ops.backend import backend_for_constants, host_backend
from torchft.ops.sparse import Csr


class Separable(NamedTuple):
    """``x ↦ down · x · acrossᵀ``. ``flipped`` holds the transposes of both, which make the backward."""

    down: Csr
    across: Csr
    flipped: tuple[Csr, Csr]

    def transposed(self) -> "Separable":
        return Separable(*self.flipped, (self.down, self.across))

    def serves(self, x: Tensor) -> bool:
        """Whether the fused loop can take this signal. If not, the caller applies the matrices in turn."""
        return backend_for_constants(self.down.values) is not None and has_data(x)

    def matmul(self, x: Tensor) -> Tensor:
        """For images that are flattened to ``(..., height · width, c)``."""
        if x.requires_grad and torch.is_grad_enabled():
            return _Product.apply(x, self)
        native = host_backend(x.device)
        down = self.down
        across = self.across
        assert native is not None
        items = x.shape[:-2].numel()
        channels = x.shape[-1]
        out = x.new_empty(*x.shape[:-2], down.height * across.height, channels)
        if out.numel():
            images = x.reshape(items, down.width, across.width, channels)
            native("separable", *down[:3], *across[:3], images, out.view(items, down.height, across.height, channels))
        return out

    def times_in_turn(self, x: Tensor) -> Tensor:
        """The same by two sparse products, which every one of torch's tools can follow."""
        lead, channels = x.shape[:-2], x.shape[-1]
        rows = self.down.matmul(x.reshape(*lead, self.down.width, self.across.width * channels))
        both = self.across.matmul(rows.reshape(*lead, self.down.height, self.across.width, channels))
        return both.flatten(-3, -2)


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, matrices: Separable) -> Tensor:
        ctx.matrices = matrices
        return matrices.matmul(x)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None]:
        transposed = ctx.matrices.transposed()
        (grad,) = grads
        return transposed.matmul(grad) if transposed.serves(grad) else transposed.times_in_turn(grad), None
