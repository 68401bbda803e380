"""Shrinkage of a series in several bases: wavelets for jumps and peaks, and short-time Fourier for oscillations."""

import functools
import math

import torch
from torch import Tensor

from torchft._checks import require_choice
from torchft.denoisers.base import Candidate, Method, Problem
from torchft.denoisers.combine.blend import LeastRisk
from torchft.denoisers.methods.base import BuiltIn
from torchft.denoisers.neighbors.series import is_series
from torchft.denoisers.noise.field import NoiseField
from torchft.denoisers.stft import Stft, mirrored
from torchft.ops.wavelets import LOWPASS, shrink_wavelets

# Tuned on the series of `python -m bench specialist`.
_FOURIER_THRESHOLD = 2.3  # deviations, for complex coefficients, whose size varies less
_WIENER = 1.2  # the deviation that the second pass assumes, in units of the true one
_WINDOWS = (32, 128, 512)  # samples
_MOST_LEVELS = 11  # what is slower is left to the linear filters


class Wavelets(BuiltIn):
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

    _follows_time = True

    def __init__(self, moments: int = 4) -> None:
        super().__init__()
        require_choice(moments, "moments", LOWPASS)
        self.moments = moments

    def candidates(self, problem: Problem) -> list[Candidate]:
        size, noise, series = _periodic(problem)
        pilot = _in_wavelets(self.moments, size, noise, series, None)
        return [Candidate(_in_wavelets(self.moments, size, noise, series, pilot)[..., :size, :])]

    def _refined(self) -> Method:
        return InEveryBasis(pilot=LeastRisk([InEveryBasis()]))


class InEveryBasis(BuiltIn):
    """Offers a threshold in each basis; or, around any ``pilot``, that pilot and Wiener's filter in each."""

    def __init__(self, pilot: Method | None = None) -> None:
        super().__init__()
        self.pilot = pilot

    def candidates(self, problem: Problem) -> list[Candidate]:
        size, noise, series = _periodic(problem)
        bases = [functools.partial(_in_wavelets, moments) for moments in LOWPASS]
        bases += [functools.partial(_in_windows, length) for length in _WINDOWS if 2 * length <= size]
        pilots = [] if self.pilot is None else self.pilot.candidates(problem)[:1]
        guide = mirrored(pilots[0].values) if pilots else None
        return pilots + [Candidate(shrink(size, noise, series, guide)[..., :size, :].clone()) for shrink in bases]


def _periodic(problem: Problem) -> tuple[int, NoiseField, Tensor]:
    """The length of the series, and its noise and its copies with their mirror images."""
    if not is_series(problem.neighbors.domain):
        raise ValueError("Wavelets needs a series: a Grid with one axis, or a cloud of times. On an image, take BM3D")
    noise = problem.noise._replace(variance=mirrored(problem.noise.variance))
    return problem.neighbors.size, noise, mirrored(problem.copies)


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
