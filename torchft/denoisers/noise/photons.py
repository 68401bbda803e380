"""Shot noise in a dim picture: few photons of some gain, over a dark level.

Most pixels then hold no photon, so a median measures only the dark ones, and each photon looks like an outlier. But the
plain mean square of the finest detail is still the variance, and that is ``gain × (mean − dark) + read-out noise``.

The numbers here were tuned on `python -m bench microscopes photographs`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchft.denoisers.neighbors.base import Neighborhood
from torchft.denoisers.noise.field import TINY
from torchft.denoisers.noise.levels import for_few_counts

_BELOW = 0.53  # the share of the samples that lie under their local mean, from which noise is skewed: at 5 photons
_WHITE = 1.8  # the most energy in the coarse band over that in the fine one; detail has far more
_FOLLOWS = 1.5  # how much noisier the brighter half must be, which hot pixels do not make it
_MISFIT = 2.0  # the mean energy over the line's. It is more where sharp peaks have tilted a level line.
_STUCK = 0.005  # the share of the samples at the greatest value, from which they are impulses
_APART = 4  # samples, so that a local mean there shares no noise with a detail here


class ShotNoise(NamedTuple):
    variance: Tensor  # (batch, n, channels)
    gain: Tensor  # (batch, 1, channels): the size of a photon
    is_found: Tensor  # (batch, 1, channels)


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum(1, keepdim=True) / (weights.sum(1, keepdim=True) + 1e-20)


def shot_noise(neighbors: Neighborhood, x: Tensor, usable: Tensor) -> ShotNoise | None:
    """None if no signal's noise is skewed as that of few photons is."""
    if not neighbors.has_textures:
        return None
    brightness = neighbors.average(x)
    differs = usable & ((x - brightness).abs() > 1e-5)
    count = differs.sum(1, keepdim=True).clamp(min=1)
    is_skewed = ((x < brightness) & differs).sum(1, keepdim=True) / count > _BELOW + 2 / count.sqrt()
    if not is_skewed.any():
        return None

    fine, coarse, _ = neighbors.details(x, usable)
    valid = (fine.valid & coarse.valid).to(x.dtype)
    gain, variance = _straight_line(brightness, fine.energy, valid)

    fixed = variance.detach()
    is_white = _mean(coarse.energy / fixed, valid) < _WHITE * _mean(fine.energy / fixed, valid)
    beside = brightness.roll(_APART, 1)
    is_bright = beside > _mean(beside, valid)
    follows = _mean(fine.energy, valid * is_bright) > _FOLLOWS * _mean(fine.energy, valid * ~is_bright)
    at_top = ((x == x.amax(1, keepdim=True)) & usable).sum(1, keepdim=True)
    fits = _mean(fine.energy / fixed, valid) < _MISFIT
    is_found = is_skewed & is_white & follows & fits & (gain > 0) & (at_top < 2 + _STUCK * count)
    gain = gain.relu()
    return ShotNoise(for_few_counts(neighbors, variance, gain, evenness=0.0), gain, is_found)


def _straight_line(brightness: Tensor, energy: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """The slope and the values of the line through the energies. Each counts by the inverse of its own variance."""
    level = _mean(energy, valid) + TINY
    line, slope = level, torch.zeros_like(level)
    for _ in range(3):
        # The square of a detail of variance v has a variance of about v (2 v + gain²).
        weights = valid / (line * (2 * line + slope.square()))
        offsets = brightness - _mean(brightness, weights)
        slope = _mean(offsets * energy, weights) / (_mean(offsets.square(), weights) + TINY)
        line = torch.maximum(_mean(energy, weights) + slope * offsets, 0.02 * level)
    return slope, line
