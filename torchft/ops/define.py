"""Turns a function into an op that autograd, ``torch.func`` and the compiler all handle.

A ``torch.library`` op alone raises under ``func.grad`` and gives zeros under ``func.jvp``, and the compiler will not
trace an ``autograd.Function`` that has a ``jvp``. So each op is both, made from the same rules.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from torchft._tracing import forward_mode, full_precision, transformed

_LIBRARY = torch.library.Library("torchft", "FRAGMENT")
Function = Callable[..., Any]


def define(
    compute: Function,
    fake: Function,
    backward: Function | None = None,
    *,
    linear: Sequence[int] = (),
    columns: int | None = None,
    keep_output: bool = False,
) -> Function:
    """Registers ``compute`` as ``torchft::<its name>`` and returns the function to call.

    ``backward(needs, grad, *inputs)`` returns the gradients by position; it also gets the output if ``keep_output``.
    With several outputs, ``grad`` is a tuple, in which an unused output has None.
    Without it the op is a last derivative, and differentiating it raises. Forward mode serves the ``linear``
    arguments and raises for the rest. The op treats each column of argument ``columns`` alone, so ``vmap`` adds to
    them.
    """
    name = compute.__name__.lstrip("_")

    def run(*inputs: Any) -> Any:
        with full_precision(next(value.device for value in inputs if isinstance(value, Tensor))):
            return compute(*inputs)

    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        kept = (*inputs, output) if keep_output else inputs
        tensors = [value if isinstance(value, Tensor) else None for value in kept]
        ctx.others = [None if isinstance(value, Tensor) else value for value in kept]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    def saved(ctx: Any) -> list[Any]:
        return [
            other if tensor is None else tensor for tensor, other in zip(ctx.saved_tensors, ctx.others, strict=True)
        ]

    def differentiate(ctx: Any, *incoming: Tensor | None) -> tuple[Tensor | None, ...]:
        if backward is None:
            raise NotImplementedError(
                "second derivatives are supported in the signal, not in the geometry or the kernel"
            )
        needs, grads = ctx.needs_input_grad, {}
        if given := [grad for grad in incoming if grad is not None]:
            with full_precision(given[0].device):
                grads = backward(needs, incoming if len(incoming) > 1 else incoming[0], *saved(ctx))
        return tuple(grads.get(place) if need else None for place, need in enumerate(needs))

    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor:
        inputs = saved(ctx)[: len(tangents)]
        moving = [place for place, tangent in enumerate(tangents) if tangent is not None]
        if not set(moving) <= set(linear):
            raise NotImplementedError(f"forward-mode derivatives of {name} are supported in the signal only")
        terms = [call(*inputs[:place], tangents[place], *inputs[place + 1 :]) for place in moving]
        return sum(terms[1:], terms[0])

    def vmap(info: Any, axes: Sequence[int | None], *inputs: Any) -> tuple[Any, Any]:
        if columns is not None and [place for place, axis in enumerate(axes) if axis is not None] == [columns]:
            wide = inputs[columns].movedim(axes[columns], -1)
            result = call(*inputs[:columns], wide.flatten(-2), *inputs[columns + 1 :])
            return result.unflatten(-1, wide.shape[-2:]), result.ndim
        results = [
            call(
                *(value if axis is None else value.select(axis, item) for value, axis in zip(inputs, axes, strict=True))
            )
            for item in range(info.batch_size)
        ]
        if isinstance(results[0], tuple):
            return tuple(map(torch.stack, zip(*results, strict=True))), 0
        return torch.stack(results), 0

    _LIBRARY.define(name + torch.library.infer_schema(compute, mutates_args=()))
    _LIBRARY.impl(name, run, "CompositeExplicitAutograd")
    op = getattr(torch.ops.torchft, name).default
    torch.library.register_fake(op, fake, lib=_LIBRARY)
    torch.library.register_autograd(op, differentiate, setup_context=setup_context, lib=_LIBRARY)
    torch.library.register_vmap(op, vmap, lib=_LIBRARY)

    def forward(*inputs: Any) -> Any:
        ordinary = all(_has_data(value) for value in inputs if isinstance(value, Tensor))
        return run(*inputs) if ordinary and not is_in_torch_dispatch_mode() else op(*inputs)

    rules = {"forward": forward, "setup_context": setup_context, "backward": differentiate, "jvp": jvp, "vmap": vmap}
    function: Any = type(name, (torch.autograd.Function,), {key: staticmethod(rule) for key, rule in rules.items()})

    def call(*inputs: Any) -> Any:
        # torch.jit.trace sees only what goes through the dispatcher, and would record an empty output otherwise.
        if (torch.compiler.is_compiling() and not forward_mode()) or torch.jit.is_tracing():
            return op(*inputs)
        wanted = torch.is_grad_enabled() and any(isinstance(value, Tensor) and value.requires_grad for value in inputs)
        return function.apply(*inputs) if wanted or transformed() else forward(*inputs)

    return call


def _has_data(tensor: Tensor) -> bool:
    return type(tensor) in (Tensor, torch.nn.Parameter) and not tensor.is_meta and torch._C._has_storage(tensor)
