"""Channels that share structure. Rows come in runs of ``channels``, one run for each signal.

Once each channel is divided by its noise's deviation, a rotation leaves the noise as it was. The rotation to the
principal components gathers the signal into a few of them, and the noise in the others can then be removed whole.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchft.denoising.layouts.base import Layout
from torchft.denoising.noise.levels import TINY, robust_level
from torchft.denoising.problem import Noise

_LEAST_GAIN = 0.1  # in nats for each channel: what the rotation must save in describing the signal
_SHARED_NOISE = 0.15  # a component with less than this share of the expected noise shows that channels share theirs


def in_any_channel(flags: Tensor, channels: int) -> Tensor:
    return flags.unflatten(0, (-1, channels)).any(1).repeat_interleave(channels, 0)


def have_like_holes(known: Tensor, channels: int) -> Tensor:
    """``(r,)``. A sample that only some channels lack would enter the components as if it had been measured."""
    partial = in_any_channel(known, channels) & in_any_channel(~known, channels)
    return partial.sum(1) <= 0.15 * known.shape[1]


class Rotation(NamedTuple):
    """``axes (signals, channels, components)``, largest first; the rows' ``means`` and ``units``; their covariance."""

    axes: Tensor
    means: Tensor
    units: Tensor
    covariance: Tensor

    @staticmethod
    def of(x: Tensor, noise: Noise, channels: int) -> "Rotation":
        means = x.mean(1, keepdim=True)
        units = (noise.mean_variance()[:, None] + 1e-8).sqrt()  # a clean channel must not drown the others in rounding
        whitened = ((x - means) / units).double().unflatten(0, (-1, channels))
        covariance = whitened @ whitened.mT / x.shape[1]
        # Equal channels would have equal eigenvalues, where the gradient of the axes is infinite.
        apart = torch.linspace(1e-6, 2e-6, channels, dtype=torch.float64, device=x.device).diag()
        covariance = covariance + apart * (1 + 1e-6 * covariance.detach().amax((1, 2), keepdim=True))
        axes = torch.linalg.eigh(covariance).eigenvectors.flip(2)
        axes = axes * axes.gather(1, axes.abs().argmax(1, keepdim=True)).sign()
        return Rotation(axes.to(x.dtype), means, units, covariance.detach())

    def is_worthwhile(self) -> Tensor:
        """``(r,)``: whether the signal's channels are correlated enough to try."""
        own = self.covariance.diagonal(dim1=1, dim2=2)
        rotated = torch.linalg.eigvalsh(self.covariance)
        gains = (own.clamp(min=1).log() - rotated.clamp(min=1).log()).mean(1)
        return (gains > _LEAST_GAIN).repeat_interleave(own.shape[1])

    def _mix(self, matrices: Tensor, rows: Tensor) -> Tensor:
        return (matrices @ rows.unflatten(0, matrices.shape[:2])).flatten(0, 1)

    def forward(self, x: Tensor) -> Tensor:
        return self._mix(self.axes.mT, (x - self.means) / self.units)

    def backward(self, components: Tensor) -> Tensor:
        return self.means + self.units * self._mix(self.axes, components)

    def noise(self, noise: Noise) -> Noise:
        """The noise of the components."""
        shares = self.axes.mT.square()
        powers = None if noise.powers is None else self._mix(shares, noise.powers)
        variance = self._mix(shares, noise.variance / self.units**2) + TINY
        sparse = None if noise.sparse is None else ~in_any_channel(~noise.sparse, shares.shape[1])
        return Noise(variance, in_any_channel(noise.counted, shares.shape[1]), powers, sparse)

    def variance(self, noise: Noise) -> Tensor:
        """The variance in the channels, of that noise in the components."""
        return self.units**2 * self._mix(self.axes.square(), noise.variance)

    def optimism(self, optimism: Tensor, values: Tensor, components: Tensor, noise: Noise) -> Tensor:
        """The channels', from the components'. Each axis that is kept has fitted one more number to a channel."""
        kept = values.square().sum(1) / (components.square().sum(1) + TINY)
        fitted = kept.view(self.axes.shape[:2]).sum(1).repeat_interleave(self.axes.shape[1])
        return (
            self.units[:, 0] ** 2 * self._mix(self.axes.square(), optimism[:, None])[:, 0]
            + fitted * noise.mean_variance()
        )


def remeasured(layout: Layout, components: Tensor, noise: Noise, channels: int) -> Noise:
    """Corrects the components' noise by what they show themselves.

    Detail that the channels share has passed for noise in each of them, but is absent from the later components. And a
    grey picture stored in colour has all of its noise in the first.
    """
    standard = layout.details(components, noise.counted).fine
    ratios = robust_level(standard._replace(energy=standard.energy / noise.variance), components.new_zeros(1, 1))
    ratios = ratios.view(-1, channels)
    shared = ratios.amin(1, keepdim=True) < _SHARED_NOISE
    later = ratios[:, channels // 2 :].mean(1, keepdim=True).clamp(max=1)
    return noise._replace(variance=noise.variance * torch.where(shared, ratios, later).view(-1, 1) + TINY)
