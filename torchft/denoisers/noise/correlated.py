"""Noise that neighbouring samples share: whether a signal has it, and its model on a series or a grid."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from torchft.denoisers.neighbors.base import Neighborhood
from torchft.denoisers.noise import blocks, octaves
from torchft.denoisers.noise.field import TINY, NoiseField, interpolated_power
from torchft.denoisers.rotation import Rotation, in_any_channel

UNDECIDED = (
    "this signal has a fine grain that neighbouring samples share, which may be texture or noise, so it is changed "
    "little; if it is noise, say so with correlated=True (--correlated), and if it is not, with correlated=False"
)
TOO_SMALL = "there are too few samples to measure correlated noise on, so the noise is taken to be white"

Measured = blocks.Measured | octaves.Measured


def measure(neighbors: Neighborhood, x: Tensor, known: Tensor) -> Measured | None:
    """The noise's spectrum, and the cues for it. None where the samples are too few, or lie in no order."""
    shape = neighbors.shape
    if shape is None:
        return None
    if len(shape) == 1:
        return octaves.measure(x, known) if shape[0] >= octaves.SHORTEST else None
    sizes = blocks.block_sizes(shape)
    return None if sizes is None else blocks.measure(x, known, shape, sizes)


def decided(measured: Measured | None, insists: bool) -> list[bool]:
    """Whether each signal's noise is taken to be correlated. One answer may stand for all."""
    if measured is None:
        if insists:
            warnings.warn(TOO_SMALL, stacklevel=2)
        return [False]
    if insists:
        return [True]
    is_noise, is_open = torch.stack([measured.is_noise, measured.may_be_noise & ~measured.is_noise]).tolist()
    if any(is_open):
        warnings.warn(UNDECIDED, stacklevel=2)
    return is_noise


class Correlation(NamedTuple):
    """The ``noise`` in the channels; and, for colours, the ``opponent`` ones and the noise in those."""

    noise: NoiseField
    opponent: tuple[Rotation, NoiseField] | None = None

    @staticmethod
    def of(measured: Measured, neighbors: Neighborhood, x: Tensor, usable: Tensor) -> "Correlation":
        """On a signal, or on a tile of the one that was measured."""
        if isinstance(measured, octaves.Measured):
            return Correlation(_as_noise(measured.power, measured.level, usable))

        units, axes, power = measured.units, measured.axes, measured.power
        brightness = neighbors.average(neighbors.average((x / units) @ axes[:, :1]))
        level = measured.level_at(brightness[..., 0])[..., None]
        in_channels = power @ axes.mT.square() * units.square().view(len(x), *[1] * (power.ndim - 2), -1)
        noise = _as_noise(in_channels, level, usable)
        if not blocks.has_colours(x):
            return Correlation(noise)
        rotation = Rotation(axes.expand(len(x), -1, -1), torch.zeros_like(units), units)
        return Correlation(noise, (rotation, _as_noise(power, level, in_any_channel(usable))))

    def with_variance(self, given: Tensor) -> "Correlation":
        """The same colour, at a variance that was given. NaN there means unknown."""
        variance = torch.where(given.isnan(), self.noise.variance, given.nan_to_num(0.0) + TINY)
        noise = self.noise._replace(variance=variance)
        if self.opponent is None:
            return Correlation(noise)
        rotation, theirs = self.opponent
        factor = (variance / self.noise.variance).mean(2, keepdim=True)
        return Correlation(noise, (rotation, theirs._replace(variance=theirs.variance * factor + TINY)))


def _as_noise(power: Tensor, level: Tensor, mask: Tensor) -> NoiseField:
    """The variance is the power's mean over all frequencies: what the filter of one tap passes."""
    unscaled = NoiseField(power.new_ones(len(power), 1, power.shape[-1]), mask, power)
    total = unscaled.power_of(*[power.new_ones(1, 1)] * (power.ndim - 2)) + TINY
    variance = (total.flatten(1, -2).mT * level.mT).mT
    return NoiseField(variance + TINY, mask, (power / total).clamp(min=1e-8))


def coloured(draws: Tensor, spectrum: Tensor | None, shape: tuple[int, ...] | None) -> Tensor:
    """Gives white ``draws (p, batch or 1, n, channels or 1)`` the spectrum of each signal's noise."""
    if spectrum is None or shape is None:
        return draws
    axes = list(range(2, 2 + len(shape)))
    frequencies = [torch.fft.fftfreq(size, dtype=draws.dtype, device=draws.device) for size in shape]
    frequencies[-1] = frequencies[-1][: shape[-1] // 2 + 1]
    spectra = torch.fft.rfftn(draws.unflatten(2, shape), dim=axes) * interpolated_power(spectrum, frequencies).sqrt()
    return torch.fft.irfftn(spectra, shape, dim=axes).flatten(2, -2)
