"""Shrinkage of a series in several bases: wavelets for jumps and peaks, and windowed waves for oscillations.

Each basis is thresholded. The best blend of those results then guides a Wiener filter in each basis.
"""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchft.denoising.problem import Estimate, Noise, Problem
from torchft.denoising.selector import blend
from torchft.ops.wavelets import shrink_wavelets

# Low-pass filters of Haar's wavelet, and of Daubechies' least asymmetric ones with 2, 4 and 8 vanishing moments.
# fmt: off
LOWPASS = {
    1: [0.7071067811865476, 0.7071067811865476],
    2: [0.48296291314453416, 0.8365163037378079, 0.2241438680420134, -0.12940952255126037],
    4: [0.0322231006040427, -0.012603967262037833, -0.09921954357684722, 0.29785779560527736, 0.8037387518059161,
        0.49761866763201545, -0.02963552764599851, -0.07576571478927333],
    8: [0.0018899503327594609, -0.0003029205147213668, -0.01495225833704823, 0.003808752013890615,
        0.049137179673607506, -0.027219029917056003, -0.05194583810770904, 0.3644418948353314, 0.7771857517005235,
        0.4813596512583722, -0.061273359067658524, -0.1432942383508097, 0.007607487324917605, 0.03169508781149298,
        -0.0005421323317911481, -0.0033824159510061256],
}
# fmt: on
_THRESHOLD = 1.0  # in units of √(2 log n), which noise alone hardly ever passes
_WAVE_THRESHOLD = 2.3  # for complex coefficients, whose size varies less
_WIENER = 1.2  # the deviation that the second pass assumes, in units of the true one
_WINDOWS = (32, 128, 512)  # samples
_OVERLAP = 4
_MOST_LEVELS = 11  # what is slower is left to the linear filters
_REACH = 16 << _MOST_LEVELS

Shrink = Callable[[Tensor, Tensor | None], Tensor]  # rows, and a guide or None


def mirrored(x: Tensor) -> Tensor:
    """The series and its mirror image, periodic without a jump. The image is cut beyond any filter's reach."""
    if x.shape[1] == 1:
        return x
    image = x.flip(1)
    return torch.cat([x, image] if x.shape[1] <= 2 * _REACH else [x, image[:, :_REACH], image[:, -_REACH:]], 1)


def _by_wavelets(lowpass: list[float], size: int, noise: Noise, x: Tensor, guide: Tensor | None) -> Tensor:
    levels = torch.arange(min(_MOST_LEVELS, max(1, int(math.log2(size)) - 1)), device=x.device)
    powers = noise.power_at(2 ** (-1.5 - levels.to(x.dtype))).expand(len(x), -1)
    threshold = _THRESHOLD * math.sqrt(2 * math.log(size)) if guide is None else _WIENER
    return shrink_wavelets(x, guide, noise.variance, powers, lowpass, threshold)


class Waves:
    """The Fourier coefficients of mirrored ``rows`` in overlapping Hann windows, whose squares sum to a constant."""

    def __init__(self, length: int, size: int, rows: Tensor) -> None:
        self.length = length
        self.hop = length // _OVERLAP
        self.size = size
        self.window = torch.hann_window(length, dtype=rows.dtype, device=rows.device)
        self.spectra = self.analysis(rows)

    def frames(self, rows: Tensor) -> Tensor:
        """Over the series, and a window's length of its mirror images at both ends."""
        span = torch.cat([rows[:, -self.length :], rows[:, : self.size + self.length + self.hop]], 1)
        return span.unfold(1, self.length, self.hop)

    def analysis(self, rows: Tensor) -> Tensor:
        """``(r, frames, frequencies, 2)``. Each frame's mean is left out, and so is never shrunk."""
        frames = self.frames(rows)
        return torch.view_as_real(torch.fft.rfft((frames - frames.mean(2, keepdim=True)) * self.window))

    def energies(self, spectra: Tensor) -> Tensor:
        """Scaled so that white noise has its variance."""
        return (spectra[..., 0].square() + spectra[..., 1].square()) / self.window.square().sum()

    def synthesis(self, shares: Tensor) -> Tensor:
        """The series ``(r, n)`` that has those shares of its coefficients."""
        frames = torch.fft.irfft(torch.view_as_complex(self.spectra * shares[..., None]), self.length) * self.window
        pieces = frames.unflatten(2, (_OVERLAP, self.hop))
        count = frames.shape[1] - _OVERLAP
        total = torch.stack([pieces[:, _OVERLAP - part :, part][:, :count] for part in range(_OVERLAP)]).sum(0)
        return total.flatten(1)[:, : self.size] * (self.hop / self.window.square().sum())


def _by_waves(length: int, size: int, noise: Noise, x: Tensor, guide: Tensor | None) -> Tensor:
    """The same two shrinkages, of Fourier coefficients."""
    waves = Waves(length, size, x)
    level = noise.variance[..., None]
    if noise.variance.shape[1] > 1:
        level = waves.frames(noise.variance) @ (waves.window.square() / waves.window.square().sum())[:, None]
    level = level * noise.power_at(torch.fft.rfftfreq(length, dtype=x.dtype, device=x.device))[:, None]
    if guide is None:
        lost = 1 / (1 + (waves.energies(waves.spectra) / (_WAVE_THRESHOLD**2 * level)).clamp(max=100) ** 8)
    else:
        lost = level / (level + waves.energies(waves.analysis(guide)))
    return x[:, : waves.size] - waves.synthesis(lost)


def shrink_scales(problem: Problem) -> list[Estimate]:
    size, noise = problem.copies.shape[2], problem.noise
    powers = None if noise.powers is None else problem.for_rows(noise.powers)
    noise = noise._replace(variance=mirrored(problem.for_rows(noise.variance)), powers=powers)
    bases: list[Shrink] = [functools.partial(_by_wavelets, lowpass, size, noise) for lowpass in LOWPASS.values()]
    bases += [functools.partial(_by_waves, length, size, noise) for length in _WINDOWS if 2 * length <= size]
    rows = mirrored(problem.rows)

    def in_every_basis(guide: Tensor | None) -> list[Estimate]:
        return [problem.estimate(shrink(rows, guide)[:, :size].contiguous()) for shrink in bases]

    pilot = blend(problem, in_every_basis(None)).estimate
    return [pilot, *in_every_basis(mirrored(pilot.values.flatten(0, 1)))]
