"""A change of the channels' axes, and what it does to their noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchft._checks import is_known_everywhere
from torchft.denoisers.noise.field import TINY, NoiseField
from torchft.ops.eigh import small_eigh

_LEAST_GAIN = 0.1  # in nats for each channel: what a rotation must save. Tuned on `python -m bench channels`.
_CLEAR = 1.5  # times the largest eigenvalue that unrelated channels would show (Marchenko and Pastur)


def in_any_channel(flags: Tensor) -> Tensor:
    return flags if is_known_everywhere(flags) else flags.any(2, keepdim=True).expand_as(flags)


def _mixed(x: Tensor, matrices: Tensor) -> Tensor:
    """``x @ matrices``, with each channel of the result contiguous."""
    return (matrices.mT @ x.mT).mT


class Rotation(NamedTuple):
    """``axes (batch, channels, components)``, orthonormal; and the channels' ``means`` and ``units``."""

    axes: Tensor
    means: Tensor
    units: Tensor

    @staticmethod
    def of(x: Tensor, noise: NoiseField) -> tuple["Rotation", Tensor]:
        """To the principal components, largest first; and whether the channels are correlated enough to try that."""
        means = x.mean(1, keepdim=True)
        units = (noise.mean_variance() + 1e-8).sqrt()  # a clean channel must not drown the others in rounding
        whitened = ((x - means) / units)[:, :: 1 + 2 * (x.shape[1] >> 21)].double()  # a million samples are enough
        covariance = whitened.mT @ whitened / whitened.shape[1]
        # Equal channels would have equal eigenvalues, where the gradient of the axes is infinite.
        apart = torch.linspace(1e-6, 2e-6, x.shape[2], dtype=torch.float64, device=x.device).diag()
        covariance = covariance + apart * (1 + 1e-6 * covariance.detach().amax((1, 2), keepdim=True))
        rotated, axes = small_eigh(covariance)
        axes = axes.flip(2)
        axes = axes * axes.gather(1, axes.abs().argmax(1, keepdim=True)).sign()

        own = covariance.diagonal(dim1=1, dim2=2)
        gains = (own.clamp(min=1).log() - rotated.clamp(min=1).log()).mean(1)
        # Among many channels, a weak signal that they all share saves little in each, and yet stands above the bulk.
        edge = (1 + (x.shape[2] / whitened.shape[1]) ** 0.5) ** 2
        stands_out = rotated[:, -1] > _CLEAR * edge * (axes[..., 0].square() * own).sum(1).clamp(min=1)
        return Rotation(axes.to(x.dtype), means, units), ((gains > _LEAST_GAIN) | stands_out)[:, None, None]

    def forward(self, x: Tensor) -> Tensor:
        return self.turned(x - self.means)

    def turned(self, offsets: Tensor) -> Tensor:
        return _mixed(offsets / self.units, self.axes)

    def backward(self, components: Tensor) -> Tensor:
        return self.means + self.units * _mixed(components, self.axes.mT)

    def noise(self, noise: NoiseField) -> NoiseField:
        """The noise of the components."""
        shares = self.axes.square()
        spectrum = None if noise.spectrum is None else (noise.spectrum.flatten(1, -2) @ shares).view_as(noise.spectrum)
        variance = _mixed(noise.variance / self.units**2, shares) + TINY
        kurtosis = None if noise.kurtosis is None else noise.kurtosis.amin(2, keepdim=True).expand_as(noise.kurtosis)
        return NoiseField(variance, in_any_channel(noise.mask), spectrum, kurtosis)

    def variance(self, noise: NoiseField) -> Tensor:
        """The variance in the channels, of that noise in the components."""
        return self.units**2 * _mixed(noise.variance, self.axes.mT.square())
