"""Turns a function into an op that autograd, ``torch.func`` and the compiler all handle.

A ``torch.library`` op alone raises under ``func.grad`` and gives zeros under ``func.jvp``, and the compiler will not
trace an ``autograd.Function`` that has a ``jvp``. So each op is both, made from the same rules.
"""

import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchft._runtime import private
from torchft._runtime.modes import forward_mode, full_precision, is_compiling, is_plain_call, is_tracing, transformed

_LIBRARY = torch.library.Library("torchft", "FRAGMENT")
_SECOND = "second derivatives are supported in the signal, not in the geometry or the kernel"
_ANY_INPUTS = inspect.Signature([inspect.Parameter("inputs", inspect.Parameter.VAR_POSITIONAL)])
Function = Callable[..., Any]


def define(
    compute: Function,
    fake: Function,
    backward: Function | None = None,
    *,
    linear: Sequence[int] = (),
    columns: int | None = None,
    items: int | None = None,
    keep_output: bool = False,
    waits: bool = False,
) -> Function:
    """Registers ``compute`` as ``torchft::<its name>``, and returns the function to call.

    Args:
        compute: The op on plain tensors. Its annotations give the op's schema.
        fake: Takes the same arguments, and returns empty results of the right shapes.
        backward: ``backward(needs, grad, *inputs)`` returns the gradients by position. With several outputs, ``grad``
            is a tuple, in which an unused output has None. Without it, differentiating the op raises.
        linear: The positions of the arguments in which the op is linear. Forward mode serves those alone.
        columns: The position of an argument whose columns are treated apart, so that ``vmap`` can add to them.
        items: The same, for an argument whose first axis is a batch, as that of every result is.
        keep_output: Whether ``backward`` also gets the output, after the inputs.
        waits: Whether it may wait for a GPU or go to the host, so that no CUDA graph can capture it.
    """
    rules = _Rules(compute, backward, linear, columns, items, keep_output)
    op = rules.register(fake, waits)
    function = rules.as_autograd_function()
    evaluate = rules.evaluate

    def call(*inputs: Any) -> Any:
        if is_plain_call() and _are_constants_on_the_host(inputs):
            return compute(*inputs)  # the usual small call, whose time is mostly Python's
        # torch.jit.trace sees only what goes through the dispatcher, and would record an empty output otherwise.
        if (is_compiling() and not forward_mode()) or is_tracing():
            return op(*inputs)
        if _wants_gradient(inputs) or transformed():
            return function.apply(*inputs)
        return evaluate(*inputs)

    rules.call = call
    return call


def _are_constants_on_the_host(inputs: Sequence[Any]) -> bool:
    is_recording = torch.is_grad_enabled()
    for value in inputs:
        if isinstance(value, Tensor) and not (
            value.is_cpu and has_data(value) and not (is_recording and value.requires_grad)
        ):
            return False
    return not torch.is_autocast_enabled("cpu")


def _wants_gradient(inputs: Sequence[Any]) -> bool:
    return torch.is_grad_enabled() and any(value.requires_grad for value in inputs if isinstance(value, Tensor))


def has_data(tensor: Tensor) -> bool:
    """Whether it is an ordinary tensor, whose memory a native loop can read."""
    return type(tensor) in (Tensor, torch.nn.Parameter) and not tensor.is_meta and private.has_storage(tensor)


def _replaced(inputs: Sequence[Any], place: int, value: Tensor | None) -> list[Any]:
    return [*inputs[:place], value, *inputs[place + 1 :]]


def one_by_one(call: Function, info: Any, axes: Sequence[Any], inputs: Sequence[Any]) -> tuple[Any, int]:
    """The rule for ``vmap`` that serves any function: a call for each item."""
    results = []
    for item in range(info.batch_size):
        pairs = zip(inputs, axes, strict=True)
        results.append(call(*[value.select(axis, item) if isinstance(axis, int) else value for value, axis in pairs]))
    if isinstance(results[0], tuple):
        return tuple(map(torch.stack, zip(*results, strict=True))), 0
    return torch.stack(results), 0


def shaped_like(place: int) -> Function:
    """The ``fake`` of an op whose result has the shape and the type of that argument."""
    return lambda *inputs: inputs[place].new_empty(inputs[place].shape)


@dataclass
class _Rules:
    """What ``define`` was told, and the rules that torch asks for."""

    compute: Function
    backward: Function | None
    linear: Sequence[int]
    columns: int | None
    items: int | None
    keep_output: bool
    op: Function = field(init=False)  # through the dispatcher
    call: Function = field(init=False)  # what the package calls

    @property
    def name(self) -> str:
        return self.compute.__name__.lstrip("_")

    def register(self, fake: Function, waits: bool) -> Function:
        tags = [torch.Tag.cudagraph_unsafe] if waits else []
        _LIBRARY.define(self.name + torch.library.infer_schema(self.compute, mutates_args=()), tags=tags)
        _LIBRARY.impl(self.name, self.run, "CompositeExplicitAutograd")
        op = self.op = getattr(torch.ops.torchft, self.name).default
        torch.library.register_fake(op, fake, lib=_LIBRARY)
        torch.library.register_autograd(op, self.differentiate, setup_context=self.setup_context, lib=_LIBRARY)
        torch.library.register_vmap(op, self.vmap, lib=_LIBRARY)
        return op

    def as_autograd_function(self) -> Any:
        forward = functools.partial(self.evaluate)
        forward.__signature__ = _ANY_INPUTS  # type: ignore[attr-defined]  # torch asks at every call
        methods: dict[str, Function] = {
            "forward": forward,
            "setup_context": self.setup_context,
            "backward": self.differentiate,
            "jvp": self.jvp,
            "vmap": self.vmap,
        }
        return type(self.name, (torch.autograd.Function,), {key: staticmethod(rule) for key, rule in methods.items()})

    def run(self, *inputs: Any) -> Any:
        device = next(value.device for value in inputs if isinstance(value, Tensor))
        with full_precision(device):
            return self.compute(*inputs)

    def evaluate(self, *inputs: Any) -> Any:
        """Skips the dispatcher where nothing is watching it, which saves most of a small call's time."""
        is_ordinary = all(has_data(value) for value in inputs if isinstance(value, Tensor))
        if is_ordinary and not private.is_in_dispatch_mode():
            return self.run(*inputs)
        return self.op(*inputs)

    def setup_context(self, ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        kept = (*inputs, output) if self.keep_output else inputs
        tensors = [value if isinstance(value, Tensor) else None for value in kept]
        ctx.others = [None if isinstance(value, Tensor) else value for value in kept]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def _saved(ctx: Any) -> list[Any]:
        pairs = zip(ctx.saved_tensors, ctx.others, strict=True)
        return [other if tensor is None else tensor for tensor, other in pairs]

    def differentiate(self, ctx: Any, *incoming: Tensor | None) -> tuple[Tensor | None, ...]:
        if self.backward is None:
            raise NotImplementedError(_SECOND)
        needs = ctx.needs_input_grad
        given = [grad for grad in incoming if grad is not None]
        if not given:
            return (None,) * len(needs)
        with full_precision(given[0].device):
            grads = self.backward(needs, incoming if len(incoming) > 1 else incoming[0], *self._saved(ctx))
        return tuple(grads.get(place) if need else None for place, need in enumerate(needs))

    def jvp(self, ctx: Any, *tangents: Tensor | None) -> Tensor:
        """For an op that is linear in each of ``a`` and ``b``, ``d f(a, b) = f(da, b) + f(a, db)``."""
        inputs = self._saved(ctx)[: len(tangents)]
        moving = [place for place, tangent in enumerate(tangents) if tangent is not None]
        if not set(moving) <= set(self.linear):
            raise NotImplementedError(f"forward-mode derivatives of {self.name} are supported in the signal only")
        terms = [self.call(*_replaced(inputs, place, tangents[place])) for place in moving]
        return sum(terms[1:], terms[0])

    def vmap(self, info: Any, axes: Sequence[Any], *inputs: Any) -> tuple[Any, Any]:
        """Returns the result, and the place of its mapped axis."""
        mapped = {place: axis for place, axis in enumerate(axes) if isinstance(axis, int)}
        if self.columns is not None and list(mapped) == [self.columns]:
            wide = inputs[self.columns].movedim(mapped[self.columns], -1)
            result = self.call(*_replaced(inputs, self.columns, wide.flatten(-2)))
            return result.unflatten(-1, wide.shape[-2:]), result.ndim
        if self.items is not None and list(mapped) == [self.items]:
            tall = inputs[self.items].movedim(mapped[self.items], 0)
            results = self.call(*_replaced(inputs, self.items, tall.flatten(0, 1)))
            if isinstance(results, Tensor):
                return results.unflatten(0, tall.shape[:2]), 0
            return tuple(part.unflatten(0, tall.shape[:2]) for part in results), 0
        return one_by_one(self.call, info, axes, inputs)
