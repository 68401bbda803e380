"""Derivatives of any order of a sum over tiles, in the memory of one tile.

If ``F(a) = Σ_t f(t, a)``, then its pull-back ``(a, g) ↦ Σ_t gᵀ ∂f(t, a)/∂a`` is again such a sum. So each derivative
is evaluated tile by tile, and keeps nothing but its inputs for the next.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchft._runtime.define import one_by_one
from torchft._runtime.modes import with_autograd


@dataclasses.dataclass(frozen=True)
class Tilewise:
    """``term(tile, *tensors)`` gives a tuple of whole outputs, which are summed over the ``tiles``."""

    term: Callable[..., tuple[Tensor, ...]]
    tiles: Sequence[Any]

    def evaluate(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        """The sum, for a caller that takes care of derivatives."""
        total = self.term(self.tiles[0], *tensors)
        for tile in self.tiles[1:]:
            total = tuple(old + new for old, new in zip(total, self.term(tile, *tensors), strict=True))
        return total

    def pulled_back(self, count: int, wanted: Sequence[int]) -> "Tilewise":
        """The sum that takes the ``count`` inputs, then the outputs' gradients, and gives those of the ``wanted``."""

        def term(tile: Any, *tensors: Tensor) -> tuple[Tensor, ...]:
            inputs, gradients = tensors[:count], tensors[count:]
            is_nested = any(tensor.requires_grad for tensor in tensors)
            with with_autograd():
                # A copy for each place keeps apart the derivatives of one tensor that is given twice.
                own = [_leaf(tensor) if place in wanted else tensor for place, tensor in enumerate(inputs)]
                pairs = zip(self.term(tile, *own), gradients, strict=True)
                product = sum(((output * gradient).sum() for output, gradient in pairs), 0 * own[wanted[0]].sum())
                leaves = [own[place] for place in wanted]
                return torch.autograd.grad(product, leaves, create_graph=is_nested, materialize_grads=True)

        return Tilewise(term, self.tiles)

    def gradients(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], wanted: Sequence[int]) -> list[Tensor]:
        """The differentiable gradients of the ``wanted`` inputs, from those of the ``outputs``."""
        return list(_Sum.apply(self.pulled_back(len(inputs), wanted), *inputs, *outputs)) if wanted else []


def _leaf(tensor: Tensor) -> Tensor:
    return tensor.view_as(tensor) if tensor.requires_grad else tensor.detach().requires_grad_()


class _Sum(torch.autograd.Function):
    @staticmethod
    def forward(tilewise: Tilewise, *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(part.detach() for part in tilewise.evaluate(*(tensor.detach() for tensor in tensors)))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.tilewise = inputs[0]
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        wanted = [place for place, need in enumerate(ctx.needs_input_grad[1:]) if need]
        found = dict(zip(wanted, ctx.tilewise.gradients(ctx.saved_tensors, gradients, wanted), strict=True))
        return None, *(found.get(place) for place in range(len(ctx.saved_tensors)))

    @staticmethod
    def vmap(info: Any, axes: Sequence[int | None], *inputs: Any) -> tuple[Any, Any]:
        return one_by_one(_Sum.apply, info, axes, inputs)


def gradients_by_place(
    tilewise: Tilewise, inputs: dict[int, Tensor], outputs: Sequence[Tensor], needs: Sequence[bool]
) -> dict[int, Tensor]:
    """A backward for ``define``. ``inputs`` are the sum's tensors, under their places among the op's arguments."""
    places = list(inputs)
    wanted = [index for index, place in enumerate(places) if needs[place]]
    found = tilewise.gradients(list(inputs.values()), outputs, wanted)
    return {places[index]: gradient for index, gradient in zip(wanted, found, strict=True)}
