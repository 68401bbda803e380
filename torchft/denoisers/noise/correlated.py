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
    "this signal has a fine grain that neighbouring samples share, which may be texture or noise: its noise is taken "
    "to be white, of deviation {white:.2g}, but would be up to {shared:.2g} if that grain is noise. A second "
    "measurement settles it (repeat=, or --repeat); or say so with correlated=True (--correlated) or correlated=False"
)
_APART = 1.4  # a ratio of those two deviations, from which the choice matters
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


def warn_if_open(measured: Measured, white: Tensor, spread: Tensor) -> None:
    """Where noise that was taken to be of that ``white`` deviation may be correlated, and then far louder.

    That deviation is in the user's units, and the signal was measured in units of its ``spread``.
    """
    both = torch.stack([white, spread * measured.most.sqrt()]).detach().double()
    white, shared = both.square().mean((2, 3)).sqrt()
    ratios = torch.where(measured.may_be_noise & ~measured.is_noise & (white > 0), shared / white, 0)
    if ratios.max() > _APART:
        worst = ratios.argmax()
        warnings.warn(UNDECIDED.format(white=float(white[worst]), shared=float(shared[worst])), stacklevel=2)


class Correlation(NamedTuple):
    """The ``noise`` in the channels; and, for colours, the ``opponent`` ones and the noise in those.

    Both are at the strength that suits the filters. Where the noise as it is differs from that, it is the ``actual``.
    """

    noise: NoiseField
    opponent: tuple[Rotation, NoiseField] | None = None
    actual: NoiseField | None = None

    @staticmethod
    def of(measured: Measured, neighbors: Neighborhood, x: Tensor, usable: Tensor) -> "Correlation":
        """On a signal, or on a tile of the one that was measured."""
        if isinstance(measured, octaves.Measured):
            return Correlation(as_noise(measured.power, measured.level, usable))

        units, axes = measured.units, measured.axes
        brightness = neighbors.average(neighbors.average((x / units) @ axes[:, :1]))
        level = measured.level_at(brightness[..., 0])[..., None]
        squares = units.square().view(len(x), *[1] * (measured.power.ndim - 2), -1)
        noise, actual = (
            as_noise(power @ axes.mT.square() * squares, level, usable) for power in (measured.strength, measured.power)
        )
        if not blocks.has_colours(x):
            return Correlation(noise, None, actual)
        rotation = Rotation(axes.expand(len(x), -1, -1), torch.zeros_like(units), units)
        return Correlation(noise, (rotation, as_noise(measured.strength, level, in_any_channel(usable))), actual)

    def with_variance(self, given: Tensor) -> "Correlation":
        """The same colour, at an actual variance that was given. NaN there means unknown."""
        measured = (self.actual or self.noise).variance
        factor = torch.where(given.isnan(), 1, (given.nan_to_num(0.0) + TINY) / measured)

        def scaled(noise: NoiseField, factor: Tensor) -> NoiseField:
            return noise._replace(variance=noise.variance * factor + TINY)

        opponent = self.opponent and (self.opponent[0], scaled(self.opponent[1], factor.mean(2, keepdim=True)))
        return Correlation(scaled(self.noise, factor), opponent, self.actual and scaled(self.actual, factor))


def as_noise(power: Tensor, level: Tensor, mask: Tensor) -> NoiseField:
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
