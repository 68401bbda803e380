"""Shrinkage of a series in several bases: wavelets for jumps and peaks, and short-time Fourier for oscillations."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchft._checks import require_choice
from torchft.denoisers.base import Candidate, Method, Problem
from torchft.denoisers.combine.blend import blend
from torchft.denoisers.methods.base import on_flat_signals
from torchft.denoisers.neighbors import in_order_of_time
from torchft.denoisers.neighbors.series import SeriesNeighborhood, is_series
from torchft.denoisers.noise.field import NoiseField
from torchft.denoisers.stft import Stft, mirrored
from torchft.domains.base import Domain
from torchft.ops.wavelets import LOWPASS, shrink_wavelets

# Tuned on the series of `python -m bench specialist`.
_FOURIER_THRESHOLD = 2.3  # deviations, for complex coefficients, whose size varies less
_WIENER = 1.2  # the deviation that the second pass assumes, in units of the true one
_WINDOWS = (32, 128, 512)  # samples
_MOST_LEVELS = 11  # what is slower is left to the linear filters
_NO_SERIES = "Wavelets needs a series: a Grid with one axis, or a cloud of times. On an image, take BM3D"

Shrink = Callable[[Tensor, Tensor | None], Tensor]  # a mirrored series, and a guide or None


class Wavelets(Method):
    """Translation-invariant wavelet shrinkage of a series. It suits jumps, peaks and oscillations.

    Details under ``σ √(2 log n)`` are dropped (Donoho and Johnstone, 1994). That pilot then guides a Wiener filter
    (Ghael, Sayeed and Baraniuk, 1997). In ``ft.denoise`` both passes run in four wavelet bases and in up to three
    short-time Fourier bases, which are blended.

    Args:
        moments: The wavelet's vanishing moments when it is called alone: 1 for Haar's, or 2, 4 or 8.

    Examples:
        >>> from torchft import Grid
        >>> peak = torch.exp(-(torch.arange(512.0) - 200).abs() / 10)
        >>> y = peak + 0.05 * torch.randn(512, generator=torch.Generator().manual_seed(0))
        >>> bool((Wavelets()(y, 0.05, Grid(512)) - peak).std() < 0.02)
        True
    """

    def __init__(self, moments: int = 4) -> None:
        super().__init__()
        require_choice(moments, "moments", LOWPASS)
        self.moments = moments

    @on_flat_signals
    def forward(self, y: Tensor, sigma: Tensor, domain: Domain) -> Tensor:
        if not is_series(domain):
            raise ValueError(_NO_SERIES)
        return in_order_of_time(self._two_passes, y, sigma, domain)

    def _two_passes(self, y: Tensor, sigma: Tensor) -> Tensor:
        size = y.shape[1]
        noise = NoiseField.white(y, mirrored(sigma))
        series = mirrored(y)
        pilot = _in_wavelets(self.moments, size, noise, series, None)
        return _in_wavelets(self.moments, size, noise, series, pilot)[:, :size]

    def candidates(self, problem: Problem) -> list[Candidate]:
        if not isinstance(problem.neighbors, SeriesNeighborhood):
            raise ValueError(_NO_SERIES)
        size = problem.neighbors.size
        noise = problem.noise._replace(variance=mirrored(problem.noise.variance))
        bases: list[Shrink] = [functools.partial(_in_wavelets, moments, size, noise) for moments in LOWPASS]
        bases += [functools.partial(_in_windows, length, size, noise) for length in _WINDOWS if 2 * length <= size]
        series = mirrored(problem.copies)

        def in_every_basis(guide: Tensor | None) -> list[Candidate]:
            return [Candidate(shrink(series, guide)[..., :size, :].clone()) for shrink in bases]

        pilot = Candidate(blend(problem, in_every_basis(None)).values)
        return [pilot, *in_every_basis(mirrored(pilot.values))]


def _in_wavelets(moments: int, size: int, noise: NoiseField, x: Tensor, guide: Tensor | None) -> Tensor:
    levels = torch.arange(min(_MOST_LEVELS, max(1, int(math.log2(size)) - 1)), dtype=x.dtype, device=x.device)
    powers = noise.power_at(2 ** (-1.5 - levels))
    threshold = math.sqrt(2 * math.log(max(size, 2))) if guide is None else _WIENER
    return shrink_wavelets(x, guide, noise.variance, powers, moments, threshold)


def _in_windows(length: int, size: int, noise: NoiseField, x: Tensor, guide: Tensor | None) -> Tensor:
    """The same two shrinkages, of short-time Fourier coefficients."""
    stft = Stft(length, size, x)
    variance = noise.variance
    if variance.shape[1] > 1:
        variance = stft.frames(variance) @ (stft.window.square() / stft.window.square().sum())
    frequencies = torch.fft.rfftfreq(length, dtype=x.dtype, device=x.device)
    variance = variance[..., None] * noise.power_at(frequencies).mT[:, None]
    if guide is None:
        lost = 1 / (1 + (stft.energies(stft.spectra) / (_FOURIER_THRESHOLD**2 * variance)).clamp(max=100) ** 8)
    else:
        lost = variance / (variance + stft.energies(stft.analysis(guide)))
    return x[..., :size, :] - stft.synthesis(lost)
