"""A kernel transform whose rows are shared out among processes."""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from torchft._runtime.calls import checked
from torchft._runtime.modes import full_precision
from torchft._types import Array
from torchft.domains.base import DomainLike, coordinates
from torchft.domains.holder import DomainModule
from torchft.domains.reading import as_domain
from torchft.domains.signals import Space, takes_complex
from torchft.kernels import Kernel, as_kernel
from torchft.kernels.base import KernelLike


class ShardedKernelTransform(DomainModule):
    """A kernel transform whose rows are shared out among processes.

    Every rank passes the same signal, gets the whole result, and must take the same loss of it. Every rank then has
    the whole gradient of the signal, the points, the mass and the kernel's own parameters.

    Args:
        kernel: One of ``ft.kernels``, or a function of two sets of points.
        domain: One domain, or points ``(n, d)``.
        group: The process group. The default is all ranks.

    Examples:
        >>> from torchft import kernels
        >>> dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)  # or under torchrun
        >>> ShardedKernelTransform(kernels.Triangular(2.0), [0.0, 1.0])([2.0, 4.0])
        tensor([4., 5.])
        >>> dist.destroy_process_group()
    """

    def __init__(self, kernel: KernelLike, domain: DomainLike, group: "dist.ProcessGroup | None" = None) -> None:
        domain = as_domain(domain)
        if domain.is_batch or coordinates(domain, "a kernel transform").ndim > 2:
            raise ValueError("domain must be one set of points; share a batch out by its shapes instead")
        super().__init__(domain=domain)
        self.product = _Product(as_kernel(kernel))
        self.group = group

    @takes_complex("signal")
    def forward(self, signal: Array) -> Tensor:
        if not dist.is_initialized():
            raise ValueError("call torch.distributed.init_process_group first")
        domain = self.held_domain()
        x, form = Space.of(domain).read(signal, "signal", domain.device)
        state = {**dict(self.product.named_parameters()), **dict(self.product.named_buffers())}
        points, weighted, *numbers = _Shared.apply(
            self.group, domain.points, x * domain.mass.to(x.dtype)[:, None], *state.values()
        )
        share = -(-len(domain) // dist.get_world_size(self.group))
        first = share * dist.get_rank(self.group)
        rows = torch.arange(first, first + share, device=x.device).clamp(max=len(domain) - 1)
        with full_precision(x.device):
            part = torch.func.functional_call(
                self.product, dict(zip(state, numbers, strict=True)), (points[rows], points, weighted)
            )
        return Space.of(domain).write(checked(_Gathered.apply(self.group, part)[..., : len(domain), :], x), form)


class _Product(nn.Module):
    def __init__(self, kernel: Kernel) -> None:
        super().__init__()
        self.kernel = kernel

    def forward(self, rows: Tensor, points: Tensor, x: Tensor) -> Tensor:
        return self.kernel.gram_product(rows, points, x)


class _Shared(torch.autograd.Function):
    """Tensors that every rank holds. One function takes them all, so that ranks add their gradients in one order."""

    @staticmethod
    def forward(ctx: Any, group: Any, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.device = tensors[0].device
        ctx.group = group
        outputs = tuple(tensor.view_as(tensor) for tensor in tensors)
        ctx.mark_non_differentiable(
            *(output for output, need in zip(outputs, ctx.needs_input_grad[1:], strict=True) if not need)
        )
        return outputs

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        totals = [
            grad.contiguous().clone() if need else None
            for grad, need in zip(grads, ctx.needs_input_grad[1:], strict=True)
        ]
        for total in totals:
            if total is not None:  # a kernel's parameter may be on the host, where NCCL cannot reach it
                shared = total.to(ctx.device)
                dist.all_reduce(shared, group=ctx.group)
                total.copy_(shared)
        return None, *totals


class _Gathered(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, group: Any, part: Tensor) -> Tensor:
        ctx.first = dist.get_rank(group) * part.shape[-2]
        ctx.share = part.shape[-2]
        parts = [part.new_empty(part.shape) for _ in range(dist.get_world_size(group))]
        dist.all_gather(parts, part.contiguous(), group=group)
        return torch.cat(parts, -2)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *grads: Tensor) -> tuple[None, Tensor]:
        return None, grads[0].narrow(-2, ctx.first, ctx.share)
