"""The spectrum of noise that is correlated along a series.

Such noise gains power toward the low frequencies, and levels off beyond its correlation time. Further down, the signal
makes the power rise again. So the power is measured in each octave, and held from the octave where it rises least.
"""

import math

import torch
from torch import Tensor

from torchft.denoisers.neighbors.base import Detail
from torchft.denoisers.noise.levels import robust_level
from torchft.denoisers.noise.record import TINY, Noise
from torchft.denoisers.stft import mirrored
from torchft.ops.wavelets import LOWPASS, filtered, highpass

_LEAST_COEFFICIENTS = 24  # independent ones, in the lowest octave that is measured
_MOST_OCTAVES = 10
_STEEPEST = 2.0  # the greatest rise that is carried on past the last octave
_LEVEL = 1.3  # a rise from one octave to the next by less than this factor is a plateau


def estimate_spectrum(x: Tensor, usable: Tensor) -> tuple[Tensor, Tensor]:
    """The variance ``(batch, 1, channels)``, and the power ``(batch, octaves, channels)`` relative to it."""
    size, lowpass = x.shape[1], LOWPASS[4]
    coarse = mirrored(x)
    valid = mirrored(usable)
    levels = []
    for octave in range(min(_MOST_OCTAVES, max(2, int(math.log2(size / _LEAST_COEFFICIENTS))))):
        detail = filtered(coarse, highpass(lowpass), 2**octave)
        coarse = filtered(coarse, lowpass, 2**octave)
        centred = detail.roll(len(lowpass) // 2 * (2 ** (octave + 1) - 1), 1)
        levels.append(robust_level(Detail(centred.square(), valid), x.new_zeros(1, 1)) + TINY)
    powers = torch.cat(levels, 1)
    octaves = torch.arange(powers.shape[1], device=x.device)[:, None]
    rises = (powers[:, 1:] / powers[:, :-1]).detach().clamp(min=_LEVEL)
    # Of equal rises the first is taken. A plateau at the top may be white noise over a slower part, so it must last.
    lasting = torch.maximum(rises, torch.cat([rises[:, 1:], rises[:, -1:]], 1).sqrt())
    last = lasting.argmin(1, keepdim=True) + 1
    powers = powers.gather(1, torch.minimum(octaves, last))
    # A power that still rises in the last octave goes on below it, by about half as much on a logarithmic scale.
    further = (powers[:, -1:] / powers[:, -2:-1]).clamp(1, _STEEPEST).sqrt()
    powers = torch.cat([powers, powers[:, -1:] * further], 1)
    octaves = torch.arange(powers.shape[1], device=x.device)[:, None]
    widths = 0.5 ** (octaves + 1).clamp(max=len(octaves) - 1).to(x.dtype)
    variance = (powers * widths).sum(1, keepdim=True)
    return variance, powers / variance


def coloured(draws: Tensor, noise: Noise) -> Tensor:
    """Gives white ``draws (p, 1, n, 1)`` the spectrum of each signal's noise."""
    if noise.spectrum is None:
        return draws
    size = draws.shape[-2]
    gains = noise.power_at(torch.fft.rfftfreq(size, dtype=draws.dtype, device=draws.device)).sqrt()
    return torch.fft.irfft(torch.fft.rfft(draws, dim=-2) * gains, size, dim=-2)
