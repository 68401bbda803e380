"""The check on every guess: what was removed must look like the noise that was measured. It also says what was done.

A good estimate that keeps the share ``k`` of its freedom removes ``1 − k`` of white noise's variance: the discrepancy
principle. What it removes has a covariance of at most ``k``, and of at most ``1 / πL``, at a lag ``L``.

The numbers here were tuned on `python -m bench harm sharp_shapes`, with seeds under 200.
"""

import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

TAKEN_BACK = (
    "what denoising would remove {reason}, so {share:.0%} of the change is taken back{where}; to denoise it all the "
    "same, give the noise's deviation (noise=, or --noise)"
)
REPLACED = (
    "most of the change comes from replacing {count}, at {places}; if such samples are part of the signal, give "
    "keep_outliers=True (--keep-outliers)"
)
PERIODIC, FOLLOWS = "is periodic, as a colour mosaic is", "follows the result, as the dots of a print do"
LARGER, SMALLER = "is far larger than the noise that was measured", "is far less than the noise that was measured"

_LARGER = (1.6, 2.4)  # the energy removed over what is due, from which doubt begins, and at which it is full
_SMALLER = (0.7, 0.5)
LONG = (0.25, 0.45)  # the same for the share of the freedom kept. With less, a smaller noise would change little.
_LAGS = 8  # samples: spikes that recur at longer intervals are still outliers
_CELL = 4  # samples: the longest period of a mosaic
_REVIVES = 0.3  # a correlation that has fallen and rises again by this much is periodic
_RINGING, _MARGIN = 0.16, 0.1  # 1 / 2π; and the margin on those bounds
_NAMED = 5  # outliers in a warning


def ramp(value: Tensor, ends: tuple[float, float]) -> Tensor:
    """From 0 at the first end to 1 at the second."""
    return ((value - ends[0]) / (ends[1] - ends[0])).clamp(0, 1)


def is_far_larger(energy: Tensor, kept: Tensor) -> Tensor:
    """The doubt, for an energy in units of the noise's."""
    return ramp(energy / (1 - kept).clamp(min=0.25), _LARGER)


def is_far_smaller(energy: Tensor, kept: Tensor) -> Tensor:
    """Detail has passed for noise in the measure, although no method could then remove as much."""
    return ramp(energy / (1 - kept).clamp(min=0.02), _SMALLER) * ramp(kept, LONG)


def covariances(removed: Tensor, shape: tuple[int, ...], count: Tensor) -> Tensor:
    """``(lags, axes, batch, 1, channels)`` from lag 0 on, of what was removed at ``count`` samples of a grid."""
    values = removed.unflatten(1, shape)
    by_axis = []
    for axis, size in enumerate(shape, 1):  # the transform of the power is the covariance (Wiener and Khinchin)
        lines = values.movedim(axis, -1).reshape(len(values), -1, values.shape[-1], size)
        power = torch.fft.rfft(lines, size + _LAGS).abs().square().sum(1)
        by_axis.append(torch.fft.irfft(power, size + _LAGS)[..., : _LAGS + 1])
    return torch.stack(by_axis).movedim(-1, 0)[:, :, :, None] / count


def is_periodic(covariance: Tensor, kept: Tensor, count: Tensor) -> Tensor:
    """Correlated noise has a covariance that only falls."""
    least = torch.maximum((_REVIVES + 3 / count.sqrt()) * covariance[0], kept.clamp(max=_RINGING) + _MARGIN)
    return (_revivals(covariance) > least).flatten(0, 1).any(0)


def is_mosaic(covariance: Tensor) -> Tensor:
    """Whether a picture's fine detail repeats within a few samples, along every axis."""
    return (_revivals(covariance[: _CELL + 1]) > _REVIVES * covariance[0]).any(0).all(0)


def _revivals(covariance: Tensor) -> Tensor:
    return covariance[2:] - covariance[1:-1].cummin(0).values.relu()


def follows_the_result(signal: Tensor, known: Tensor, covariance: Tensor, kept: Tensor, count: Tensor) -> Tensor:
    """With only two values, the result decides what is removed. If neighbours make up for each other, it is dither."""
    least, greatest = signal.aminmax(dim=1, keepdim=True)
    has_two_values = ((signal == least) | (signal == greatest) | ~known).all(1, keepdim=True)
    return has_two_values & (covariance[1].amin(0) < -(kept + _MARGIN + 3 / count.sqrt()) * covariance[0, 0])


def warn_of_doubts(shares: dict[str, Tensor]) -> None:
    """For each reason for which most of a change is taken back, in any of some signals or channels."""
    table = torch.stack(list(shares.values())).detach().reshape(len(shares), -1).tolist()
    for reason, own in zip(shares, table, strict=True):
        if count := sum(share > 0.5 for share in own):
            where = f", in {count} of {len(own)} signals or channels" * (len(own) > 1)
            warnings.warn(TAKEN_BACK.format(reason=reason, share=max(own), where=where), stacklevel=2)


def warn_of_outliers(change: Tensor, sigma: Tensor, counts: Tensor, shape: Sequence[int]) -> None:
    """Where outliers make most of a signal's change. Theirs are the ``counts (batch, 1, channels)`` largest."""
    if not counts.any():
        return
    energies = change.detach().double().square()
    energies = energies / (sigma**2 + 1e-12 * energies.amax(1, keepdim=True) + 1e-300)
    largest, places = energies.topk(min(int(counts.max()), energies.shape[1]), 1)
    theirs = (largest * (torch.arange(largest.shape[1], device=change.device)[:, None] < counts)).sum(1)
    shares = theirs.sum(1) / (energies.sum((1, 2)) + 1e-300)
    if shares.max() <= 0.5:
        return
    item = int(shares.argmax())
    channel, total = int(theirs[item].argmax()), int(counts[item].sum())
    first = sorted(places[item, : min(int(counts[item, 0, channel]), _NAMED), channel].tolist())
    indices = np.transpose(np.unravel_index(first, shape)).tolist()
    named = ", ".join(str(own[0] if len(own) == 1 else tuple(own)) for own in indices)
    named += f" in channel {channel}" * (change.shape[2] > 1) + ", and elsewhere" * (total > len(first))
    named += f", of signal {item}" * (len(change) > 1)
    count = "1 sample as an outlier" if total == 1 else f"{total} samples as outliers"
    warnings.warn(REPLACED.format(count=count, places=named), stacklevel=2)
