"""Turns a nonlinear loop into an op whose backward stores nothing but its inputs, and computes the rest again."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchft._runtime.define import define
from torchft._runtime.modes import forward_mode, with_autograd

Function = Callable[..., Any]


def define_loop(
    reference: Function, fake: Function, differentiable: Sequence[int], forward: Function, backward: Function
) -> Function:
    """Registers the op, and returns the function to call.

    Args:
        reference: The loop in plain torch. It gives the op its name and its schema, and serves forward mode, second
            derivatives, and any device that has no tuned code.
        fake: Takes the same arguments, and returns an empty result.
        differentiable: The positions of the arguments that get gradients. Any of them may be None.
        forward: Takes the same arguments, and returns the tuned result, or None if the device has no such code.
        backward: The same for ``backward(g, *inputs)``, which returns a gradient for each of those positions.
    """

    def compute(*inputs: Any) -> Tensor:
        out = forward(*inputs)
        return reference(*inputs).contiguous() if out is None else out

    def by_reference(g: Tensor, *inputs: Any) -> list[Tensor]:
        places = [place for place in differentiable if inputs[place] is not None]

        def of_those(*values: Tensor) -> Tensor:
            given = dict(zip(places, values, strict=True))
            return reference(*[given.get(place, value) for place, value in enumerate(inputs)])

        if torch.is_grad_enabled():  # a second derivative may follow
            found = torch.func.vjp(of_those, *[inputs[place] for place in places])[1](g)
        else:
            with with_autograd():
                leaves = [inputs[place].detach().requires_grad_() for place in places]
                found = torch.autograd.grad(of_those(*leaves), leaves, g, materialize_grads=True)
        return [found[places.index(place)] if place in places else g.new_empty(0) for place in differentiable]

    def gradients(g: Tensor, *inputs: Any) -> tuple[Tensor, ...]:
        with torch.no_grad():
            found = backward(g, *inputs) or by_reference(g, *inputs)
        parts = zip(found, differentiable, strict=True)
        return tuple(g.new_empty(0) if inputs[place] is None else part.contiguous() for part, place in parts)

    def fake_gradients(g: Tensor, *inputs: Any) -> tuple[Tensor, ...]:
        return tuple(g.new_empty(0 if inputs[place] is None else inputs[place].shape) for place in differentiable)

    def differentiate(needs: Sequence[bool], g: Tensor, *inputs: Any) -> dict[int, Tensor]:
        found = by_reference(g, *inputs) if torch.is_grad_enabled() else backward_op(g, *inputs)
        return dict(zip(differentiable, found, strict=True))

    results = tuple[*[Tensor] * len(differentiable)]  # type: ignore[valid-type, misc]
    backward_op = define(signed_as(reference, gradients, results, g=Tensor), fake_gradients)
    op = define(functools.wraps(reference)(compute), fake, differentiate)

    def call(*inputs: Any) -> Tensor:
        return reference(*inputs) if forward_mode() else op(*inputs)

    return call


def signed_as(forward: Function, backward: Any, result: Any, **first: type) -> Function:
    """Gives a ``backward`` the name and the schema of its op, with some arguments ``first``."""
    signature, kind = inspect.signature(forward), inspect.Parameter.POSITIONAL_OR_KEYWORD
    leading = [inspect.Parameter(name, kind, annotation=own) for name, own in first.items()]
    backward.__name__ = "_".join([forward.__name__, "backward"])
    backward.__signature__ = inspect.Signature([*leading, *signature.parameters.values()], return_annotation=result)
    return backward
