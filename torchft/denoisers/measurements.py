"""Reads what was measured: a signal and its mask, perhaps twice over, and perhaps as whole counts."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchft._checks import require, require_finite
from torchft._runtime.calls import overflow_is_expected
from torchft.domains.base import Domain
from torchft.domains.signals import Form, Space, as_signal, unmasked
from torchft.ops.gram import safe_sqrt

_NO_COUNTS = (
    "with counts=True, {name} must hold whole numbers that are not negative; take off any gain and offset first"
)
_WHOLE = 1e-3  # the distance from a whole number that rounding may explain


class Measurement(NamedTuple):
    """The flat signal ``x (..., n, channels)``. Of two, it is their mean, and ``draw`` is half their difference."""

    x: Tensor
    form: Form
    known: Tensor | None
    draw: Tensor | None
    overflow: Tensor | None  # what is not finite, where a scaler of gradients expects to get it back


def read(signal: Any, repeat: Any, mask: Any, domain: Domain, counts: bool, period: float | None) -> Measurement:
    first = _read_one(signal, "signal", mask, domain, counts)
    if repeat is None:
        return first
    second = _read_one(repeat, "repeat", mask, domain, counts)
    if second.x.shape != first.x.shape:
        shapes = (tuple(as_signal(unmasked(own)[0], "repeat", domain.device).shape) for own in (signal, repeat))
        raise ValueError("repeat must have the signal's shape, {}; got {}".format(*shapes))

    # Where a masked array hides one of the two, the other stands for both.
    x, other = first.x, second.x.to(first.x.dtype)
    x = x if first.known is None else torch.where(first.known, x, other)
    other = other if second.known is None else torch.where(second.known, other, x)
    known = None if first.known is None or second.known is None else first.known | second.known
    if known is not None:
        x, other = torch.where(known, x, 0), torch.where(known, other, 0)
    difference = x - other if period is None else (x - other + period / 2).remainder(period) - period / 2
    mean = x - difference / 2
    if period is not None:  # in the turn that the signal uses
        mean = torch.where((x < 0).any(-2, keepdim=True), mean, mean.remainder(period))
    overflows = [own.overflow for own in (first, second) if own.overflow is not None]
    return Measurement(mean, first.form, known, difference / 2, sum(overflows[1:], overflows[0]) if overflows else None)


def _read_one(signal: Any, name: str, mask: Any, domain: Domain, counts: bool) -> Measurement:
    x, form, weights = Space.of(domain).read_masked(signal, mask, name, domain.device)
    known, overflow = None if weights is None else weights > 0, None
    if known is None and overflow_is_expected(x.device):
        finite = x.nan_to_num(0.0, 0.0, 0.0)
        x, overflow = finite, (x - finite).detach()
    elif known is None:
        require_finite(x, f"{name} must be finite; mark missing values with a mask")
    if counts:
        is_count = (x > -_WHOLE) & ((x - x.round()).abs() < _WHOLE)
        require(is_count if known is None else is_count | ~known, _NO_COUNTS.format(name=name))
    return Measurement(x, form, known, None, overflow)


def kept(repeat: Any, domain: Domain) -> Tensor:
    """A repeat as a tensor for a layer to hold."""
    values, shown = unmasked(repeat)
    if shown is not None and not shown.all():
        raise ValueError("a Denoiser cannot hold a repeat that hides values; give it to each call")
    return as_signal(values, "repeat", domain.device).to(domain.device)


def deviation_of(draw: Tensor, known: Tensor | None) -> Tensor:
    """``(batch, 1, channels)``, for a method that takes the noise to be white."""
    count = draw.shape[1] if known is None else known.sum(1, keepdim=True)
    return safe_sqrt(draw.square().sum(1, keepdim=True) / count)
