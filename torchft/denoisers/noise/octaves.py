"""Correlated noise along a series, measured in the octaves of a wavelet transform.

Such noise is white noise that something has smoothed. So its power rises toward the low frequencies, ever more slowly,
and levels off beyond its correlation time. Where the rise quickens again, or the details come in bursts, the signal has
taken over, and the power is held from there on.

The numbers here were tuned on the first lead of `python -m bench heartbeats`, and on generated autoregressive noise.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchft.denoisers.neighbors.base import Detail, reflected
from torchft.denoisers.noise.field import TINY
from torchft.denoisers.noise.levels import KEPT, inlier_weights, robust_level
from torchft.denoisers.stft import mirrored
from torchft.linalg.basics import quantiles
from torchft.ops.wavelets import LOWPASS, filtered, highpass

SHORTEST = 16  # samples
_LEAST_COEFFICIENTS = 24  # independent ones, in the lowest octave that is measured
_MOST_OCTAVES = 10
_BINS = 2048  # of the table of powers, whose first step lies below the lowest octave
_STEEPEST = 2.0  # the greatest rise that is carried on past the last octave
_QUICKENS = 1.5  # a rise that is this many times the one before it is the signal's
_LEVEL = 1.35  # a rise from one octave to the next by less than this factor is a plateau
_BURSTS = 1.7  # the ratio of the upper to the lower quartile's measure, from which an octave holds signal
_QUARTILES = (0.1015, 1.3233)  # of the square of a standard normal variable
_SPAN = 65  # samples in each of the two running means that follow the noise's level
_TELLING = 3  # of the highest octaves, which show that level
_CHANCE = 0.12  # the variance of its logarithm that steady noise may show
_COLOURED = 3.0  # the plateau's power over that of the highest octave, from which white noise is a poor model
_CLEAR = 4.0  # the signal's variance over the noise's, from which the grain is not the signal itself
_FLOOR = 1.5  # the most rise from the highest octave to the next, over a white floor
_FAINT = 1e-4  # of the signal's variance: a highest octave with less shows no noise of any kind
_LONG = 1024  # samples, under which the default does not judge


class Measured(NamedTuple):
    power: Tensor  # (batch, bins, channels)
    level: Tensor  # (batch, n or 1, channels): a factor on it
    is_noise: Tensor  # (batch,): whether the cues say that it is noise, and correlated
    may_be_noise: Tensor  # (batch,): whether they leave that open
    most: Tensor  # (batch, 1, channels): the variance, if all that comes without bursts is noise


def _details(x: Tensor) -> list[Tensor]:
    """The squares of each octave's details, the highest first, centred on their samples."""
    count = min(_MOST_OCTAVES, max(2, int(math.log2(x.shape[1] / _LEAST_COEFFICIENTS))))
    lowpass = LOWPASS[4]
    coarse = mirrored(x)
    energies = []
    for octave in range(count):
        detail = filtered(coarse, highpass(lowpass), 2**octave)
        coarse = filtered(coarse, lowpass, 2**octave)
        energies.append(detail.roll(len(lowpass) // 2 * (2 ** (octave + 1) - 1), 1)[:, : x.shape[1]].square())
    return energies


def mean_power(noise: Tensor) -> tuple[Tensor, int]:
    """The spectrum ``(batch, bins, channels)`` of noise without any signal, and the number of its octaves."""
    powers = torch.stack([energy.mean(1) for energy in _details(noise)], 1)
    return _as_table(powers + TINY), powers.shape[1]


def _running_mean(values: Tensor) -> Tensor:
    """Twice over ``_SPAN`` samples, as differences of cumulative sums, which need float64."""
    rows = reflected(values, 1, _SPAN - 1).mT.double()
    for _ in range(2):
        sums = torch.nn.functional.pad(rows.cumsum(2), (1, 0))
        rows = (sums[..., _SPAN:] - sums[..., :-_SPAN]) / _SPAN
    return rows.mT.to(values.dtype)


def _powers(energies: list[Tensor], usable: Tensor) -> Tensor:
    return torch.cat([robust_level(Detail(energy, usable), energy.new_zeros(1, 1)) + TINY for energy in energies], 1)


def _local_level(energies: list[Tensor], usable: Tensor) -> Tensor:
    """A factor on the noise's power at each sample, as a muscle's comes and goes. It is 1 where chance explains it."""
    powers = _powers(energies, usable)
    standard = [energy / power for energy, power in zip(energies, powers.split(1, 1), strict=True)]
    level = torch.ones_like(standard[0])
    for _ in range(4):
        weights = [inlier_weights(energy, level) * usable for energy in standard]
        total = torch.stack([weight * energy for weight, energy in zip(weights, standard, strict=True)]).sum(0)
        level = (_running_mean(total) + 0.01) / (KEPT * _running_mean(sum(weights[1:], weights[0])) + 0.01)
    logarithms = level.log()
    spread = logarithms.var(1, keepdim=True)
    return (logarithms * (1 - (_CHANCE / (spread + TINY)).square()).relu()).exp()


def _are_bursts(energy: Tensor) -> Tensor:
    some = energy.detach()[:, :: 1 + 2 * (energy.shape[1] // 8192)]
    lower, upper = quantiles(some, [0.25, 0.75], 1)
    chance = 1 + 10 / energy.shape[1] ** 0.5
    return upper / _QUARTILES[1] > _BURSTS * chance * lower / _QUARTILES[0]


def measure(x: Tensor, usable: Tensor) -> Measured:
    size = x.shape[1]
    energies = _details(x)
    level = _local_level(energies[:_TELLING], usable)
    energies = [energy / level for energy in energies]
    measured = _powers(energies, usable)

    rises = (measured[:, 1:] / measured[:, :-1]).detach()
    slowest = rises.clamp(min=1.1).cummin(1).values
    quickens = torch.cat([torch.zeros_like(usable[:, :1]), rises[:, 1:] > _QUICKENS * slowest[:, :-1]], 1)
    bursts = torch.cat([_are_bursts(energy) for energy in energies[1:]], 1)
    is_signal = (quickens | bursts).cumsum(1) > 0
    last = (~is_signal).sum(1, keepdim=True)

    # Where the signal fills an octave, little can be gained and much lost, so less noise is assumed there.
    octaves = torch.arange(measured.shape[1], device=x.device)[:, None]
    held = measured.gather(1, torch.minimum(octaves, last))
    powers = held * (2 * held / measured).clamp(max=1)
    # A power that still rises in the last octave goes on below it, by about half as much on a logarithmic scale.
    further = (powers[:, -1:] / powers[:, -2:-1]).clamp(1, _STEEPEST).sqrt()
    table = _as_table(torch.cat([powers, powers[:, -1:] * further], 1))

    has_plateau = ((rises < _LEVEL) & (rises > 1 / _LEVEL) & ~is_signal).sum(1, keepdim=True) >= 2
    is_coloured = has_plateau & (held[:, -1:] > _COLOURED * measured[:, :1]) & (size >= _LONG)
    is_clear = x.var(1, keepdim=True) > _CLEAR * table.mean(1, keepdim=True) * level.mean(1, keepdim=True)

    # White noise would show as a floor in the highest octaves. Without one, nothing tells where the noise ends.
    is_faint = measured[:, :1] < _FAINT * x.var(1, keepdim=True)
    has_no_floor = (rises[:, :1] > _FLOOR * (1 + 6 / size**0.5)) & ~is_faint
    is_open = (is_coloured | has_no_floor).flatten(1).to(x.dtype).mean(1) >= 0.5
    steady = measured.gather(1, torch.minimum(octaves, (bursts.cumsum(1) == 0).sum(1, keepdim=True)))
    most = _as_table(steady).mean(1, keepdim=True) * level.mean(1, keepdim=True)
    return Measured(table, level, (is_coloured & is_clear).flatten(1).all(1), is_open, most)


def _as_table(powers: Tensor) -> Tensor:
    """From octaves, of which number ``j`` is centred on ``2^(−1.5 − j)`` cycles, to evenly spaced bins."""
    frequencies = torch.arange(_BINS, dtype=powers.dtype, device=powers.device) / (2 * _BINS)
    last = powers.shape[1] - 1
    places = (-frequencies.clamp(min=1e-12).log2() - 1.5).clamp(0, last)
    lower = places.floor().long()
    logarithms = powers.log()
    return torch.lerp(logarithms[:, lower], logarithms[:, (lower + 1).clamp(max=last)], places.frac()[:, None]).exp()
