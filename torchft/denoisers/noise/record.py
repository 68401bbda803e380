"""What is known of the noise, as the methods get it."""

from typing import NamedTuple

import torch
from torch import Tensor

TINY = 1e-16  # a variance that counts as none, for a signal of unit spread
NORMAL_MAD = 0.6744897501960817  # the median size of a standard normal variable


class Noise(NamedTuple):
    """Noise on signals ``(batch, n, channels)``."""

    variance: Tensor  # (batch, n or 1, channels), positive
    mask: Tensor  # (batch, n, channels): False at samples that are missing or hold no noise
    spectrum: Tensor | None = None  # (batch, octaves, channels): the power over the variance, the highest octave first
    is_sparse: Tensor | None = None  # (batch, 1, channels): mostly zero with a few whole steps, and so not Gaussian

    @staticmethod
    def white(y: Tensor, sigma: Tensor) -> "Noise":
        return Noise(sigma.square(), torch.ones((), dtype=torch.bool, device=y.device).expand(y.shape))

    def mean_variance(self) -> Tensor:
        """``(batch, 1, channels)``, over the samples that hold noise."""
        if self.variance.shape[1] == 1:
            return self.variance
        weights = self.mask + 1e-9
        return (self.variance * weights).sum(1, keepdim=True) / weights.sum(1, keepdim=True)

    def power_at(self, frequencies: Tensor) -> Tensor:
        """The relative power ``(batch, f, channels)`` at frequencies ``(f,)``, in cycles for each sample."""
        if self.spectrum is None:
            return torch.ones_like(frequencies)[:, None].expand(len(self.variance), -1, self.variance.shape[2])
        last = self.spectrum.shape[1] - 1
        octaves = (-frequencies.clamp(min=1e-12).log2() - 1.5).clamp(0, last)  # octave j is centred on 2^(−1.5 − j)
        lower = octaves.floor().long()
        logarithms = self.spectrum.log()
        return torch.lerp(
            logarithms[:, lower], logarithms[:, (lower + 1).clamp(max=last)], octaves.frac()[:, None]
        ).exp()

    def slow_variance(self) -> Tensor:
        """The variance of white noise that would disturb a smooth estimate as much."""
        return self.variance if self.spectrum is None else self.variance * self.spectrum[:, -1:]
