"""Lets a built-in method be called alone: reads its arguments, and gives its ``forward`` flat signals."""

import functools
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from torchft._checks import as_floating, require
from torchft._runtime.calls import checked_call
from torchft._types import Array
from torchft.domains.base import Domain, DomainLike
from torchft.domains.reading import domain_of
from torchft.domains.signals import Form, Space

Self = TypeVar("Self")
_LEAST_SIGMA = 1e-7  # of the signal's largest value: under that, the noise is float32's rounding
_LEAST_SHARE = 1e-4  # of a signal's largest deviation, so that its square stays far from underflow


def on_flat_signals(
    forward: Callable[[Self, Tensor, Tensor, Domain], Tensor],
) -> Callable[[Self, Array, Array, DomainLike], Tensor]:
    """Wraps ``forward(y, sigma, domain)``, which must commute with a change of units.

    That gets ``y (batch, n, channels)``, a positive ``sigma (batch, n or 1, channels)`` that is at most 1, and one
    shape at a time.
    """

    @functools.wraps(forward)
    def read_and_run(self: Self, y: Array, sigma: Array, domain: DomainLike) -> Tensor:
        domain = domain_of(y, domain)
        space = Space.of(domain)
        flat, form = space.read(y, "y", domain.device)
        if not flat.numel():
            return space.write(flat, form)

        def compute() -> Tensor:
            deviation = read_sigma(sigma, space, flat, form)
            signals = flat.reshape(-1, *flat.shape[-2:])
            rounding = _LEAST_SIGMA * signals.detach().abs().amax(1, keepdim=True) + torch.finfo(flat.dtype).tiny
            unit = torch.maximum(deviation.detach().amax(1, keepdim=True), rounding)
            scaled = (deviation / unit).clamp(min=_LEAST_SHARE)
            return unit * _shape_by_shape(functools.partial(forward, self), signals / unit, scaled, domain)

        return space.write(checked_call(compute, flat, flat.device).reshape(flat.shape), form)

    return read_and_run


def _shape_by_shape(forward: Callable[..., Tensor], y: Tensor, sigma: Tensor, domain: Domain) -> Tensor:
    if not domain.members:
        return forward(y, sigma, domain)
    sizes = [len(member) for member in domain.members]
    parts = zip(y.split(sizes, 1), split_points(sigma, sizes), domain.members, strict=True)
    return torch.cat([forward(*part) for part in parts], 1)


def split_points(values: Tensor | None, sizes: list[int]) -> list[Tensor | None]:
    """Each shape's part of something that has a value for each point, or one for all."""
    return [values] * len(sizes) if values is None or values.shape[-2] == 1 else list(values.split(sizes, -2))


def read_sigma(sigma: Array, space: Space, flat: Tensor, form: Form) -> Tensor:
    """A deviation that broadcasts to the signal as it came, as ``(batch, n or 1, channels)``."""
    if isinstance(sigma, int | float):
        if not 0 <= sigma < float("inf"):
            raise ValueError(f"sigma must be finite and not negative, got {sigma}")
        return flat.new_full((flat[..., 0, 0].numel(), 1, flat.shape[-1]), sigma)

    given = as_floating(sigma, "sigma").to(flat)
    require((given >= 0) & given.isfinite(), "sigma must be finite and not negative")
    axes = space.as_in(form).shape
    full = (*flat.shape[:-2], *axes, flat.shape[-1])
    wide = given[..., None] if form.bare else given
    if not broadcasts(wide.shape, full):
        raise ValueError(f"sigma must broadcast to y, of shape {full[: -1 if form.bare else None]}; got {given.shape}")
    if all(size == 1 for size in wide.shape[-len(axes) - 1 : -1]):
        return wide.expand(*flat.shape[:-2], *[1] * len(axes), full[-1]).reshape(-1, 1, full[-1])
    return wide.expand(full).reshape(-1, *flat.shape[-2:])


def broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], target[::-1], strict=False)
    return len(shape) <= len(target) and not [size for size, wanted in pairs if size not in (1, wanted)]
