"""What is known of the noise, as the methods get it."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

TINY = 1e-16  # a variance that counts as none, for a signal of unit spread
ENOUGH = 1 << 17  # samples, of which a third measure a variance to 1%
MOST_COLOURS = 4  # channels of a picture, up to which they are taken to be colours
SPARSE = 2.0  # an excess kurtosis, that of half a count for each sample, from which noise is far from Gaussian
NORMAL_MAD = 0.6744897501960817  # the median size of a standard normal variable


class NoiseField(NamedTuple):
    """Noise on signals ``(batch, n, channels)``."""

    variance: Tensor  # (batch, n or 1, channels), positive
    mask: Tensor  # (batch, n, channels): False at samples that are missing or hold no noise
    spectrum: Tensor | None = None  # (batch, *bins, channels): the power over the variance, at k / 2 bins cycles
    kurtosis: Tensor | None = None  # (batch, 1, channels): its excess, which for counts is one over their mean
    unbiased: Tensor | None = None  # (batch, n, channels): a rough but unbiased variance, as a count is of its own

    @staticmethod
    def white(y: Tensor, sigma: Tensor) -> "NoiseField":
        return NoiseField(sigma.square(), torch.ones((), dtype=torch.bool, device=y.device).expand(y.shape))

    def mean_variance(self) -> Tensor:
        """``(batch, 1, channels)``, over the samples that hold noise."""
        if self.variance.shape[1] == 1:
            return self.variance
        weights = self.mask + 1e-9
        return (self.variance * weights).sum(1, keepdim=True) / weights.sum(1, keepdim=True)

    def slow_variance(self) -> Tensor:
        """The variance of white noise that would disturb a smooth estimate as much."""
        if self.spectrum is None:
            return self.variance
        return self.variance * self.spectrum.flatten(1, -2)[:, :1]

    def power_at(self, *frequencies: Tensor) -> Tensor:
        """The relative power ``(batch, *sizes, channels)`` at frequencies along each axis, in cycles a sample."""
        if self.spectrum is None:
            return self.variance.new_ones(len(self.variance), *map(len, frequencies), self.variance.shape[2])
        return interpolated_power(self.spectrum, frequencies)

    def power_of(self, *filters: Tensor) -> Tensor:
        """The relative variance ``(batch, *counts, channels)`` behind products of ``filters (count, taps)`` by axis."""
        if self.spectrum is None:
            powers = self.variance.new_ones(len(self.variance), *[1] * len(filters), self.variance.shape[2])
        else:
            powers = self.spectrum
        for axis, taps in enumerate(filters, 1):
            powers = (powers.movedim(axis, -1) @ _responses(taps, powers.shape[axis]).mT).movedim(-1, axis)
        return powers


def interpolated_power(spectrum: Tensor, frequencies: Sequence[Tensor]) -> Tensor:
    logarithms = spectrum.log()
    for axis, along in enumerate(frequencies, 1):
        bins = logarithms.shape[axis]
        places = (2 * bins * along.abs()).clamp(max=bins - 1)
        lower = places.floor().long()
        below, above = (logarithms.index_select(axis, index) for index in (lower, (lower + 1).clamp(max=bins - 1)))
        logarithms = torch.lerp(below, above, places.frac().view(-1, *[1] * (logarithms.ndim - axis - 1)))
    return logarithms.exp()


def _responses(taps: Tensor, bins: int) -> Tensor:
    """How the energy of each filter ``(count, taps)`` is spread over the bins, by the trapezoid rule."""
    energy = taps.square().sum(1, keepdim=True)
    if bins == 1:
        return energy
    gains = torch.view_as_real(torch.fft.rfft(taps, 2 * bins)).square().sum(2)
    inner = torch.cat([gains[:, :1] / 2, gains[:, 1:-2], gains[:, -2:-1] + gains[:, -1:] / 2], 1)
    return inner * (energy / inner.sum(1, keepdim=True))
