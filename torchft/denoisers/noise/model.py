"""Puts the noise model together, for signals of about unit spread.

The numbers that have no derivation beside them were tuned on `python -m bench harm specialist`.
"""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchft._checks import is_known_everywhere
from torchft.denoisers.neighbors.base import Neighborhood
from torchft.denoisers.noise import samples
from torchft.denoisers.noise.correlated import Correlation, Measured
from torchft.denoisers.noise.field import NORMAL_MAD, SPARSE, TINY, NoiseField
from torchft.denoisers.noise.levels import estimate_variance
from torchft.denoisers.noise.outliers import are_events, find_outliers, glaring, replaced
from torchft.denoisers.noise.photons import shot_noise
from torchft.denoisers.rotation import Rotation
from torchft.linalg.basics import median

TOO_FEW = (
    "with only {count} samples, detail cannot be told from noise, so {share:.0%} of the grain is taken to be detail; "
    "give the noise's deviation (noise=, or --noise) to denoise it"
)


class Assumptions(NamedTuple):
    """What the user has said about the noise."""

    correlated: bool | None = None
    keep_outliers: bool = False
    counts: bool = False  # if so, the deviation that is given is the root of the size of one count


class Model(NamedTuple):
    """The ``signal`` with its ``outliers`` replaced, and the ``noise`` that is left on it.

    The methods work on ``extended``, which is interpolated from the ``sources``.
    """

    signal: Tensor
    outliers: Tensor
    extended: Tensor
    sources: Tensor
    noise: NoiseField
    opponent: tuple[Rotation, NoiseField] | None = None  # colours in which correlated noise has been measured
    actual: NoiseField | None = None  # the noise as it is, if the filters are better off with another
    varies: Tensor | None = None  # (batch, 1, channels), for white noise
    is_shot: Tensor | None = None
    draws: Tensor | None = None  # (p, batch, n, channels): of the noise itself


def fit_correlated(
    neighbors: Neighborhood, x: Tensor, known: Tensor, given: Tensor | None, measured: Measured, keep_outliers: bool
) -> Model:
    """The model of noise whose spectrum has been measured."""
    extremes = samples.Extremes.of(neighbors, x.detach(), known)
    noisy, step, _ = samples.find_constant_regions(neighbors, x.detach(), known, extremes)
    usable = noisy if given is None else noisy & (given != 0)
    correlation = Correlation.of(measured, neighbors, x, usable)
    if given is not None:
        correlation = correlation.with_variance(given)

    outliers = torch.zeros_like(known)
    if not keep_outliers:
        deviation = torch.maximum(correlation.noise.variance.detach().sqrt(), step).clamp(min=1e-6)
        if (found := find_outliers(neighbors, x.detach(), extremes, deviation, usable)) is not None:
            outliers = found & ~are_events(neighbors, x.detach(), found, known)
            x = replaced(neighbors, x, outliers)
    extended, sources = extended_from(neighbors, x, known, usable)
    return Model(x, outliers, extended, sources, *correlation)


def extended_from(neighbors: Neighborhood, x: Tensor, known: Tensor, usable: Tensor) -> tuple[Tensor, Tensor]:
    """The signal as it is interpolated from its sources, and those. The rim of a flat area is then no jump to blur."""
    if is_known_everywhere(usable):
        return x, usable
    sources = torch.where(usable.any(1, keepdim=True), usable, known) if neighbors.can_fill else known
    return x if sources.all() else neighbors.fill(x, sources), sources


def fit_white(
    neighbors: Neighborhood,
    x: Tensor,
    known: Tensor,
    given: Tensor | None,
    keep_outliers: bool,
    bound: Callable[[Tensor], Tensor],
) -> Model:
    """``x`` is filled in where it is not ``known``. ``given`` is a variance, or NaN for a signal that has none.

    ``bound(extended)`` is the least variance that a linear filter leaves over.
    """
    extremes = samples.Extremes.of(neighbors, x.detach(), known)
    noisy, step, may_have_steps = samples.find_constant_regions(neighbors, x.detach(), known, extremes)
    usable = noisy if given is None else noisy & (given != 0)
    is_given = torch.zeros_like(known[:, :1]) if given is None else ~given[:, :1].isnan()
    tones = neighbors.spectral_peaks(x)
    rest = x
    if tones is not None:
        rest = x - tones
        extremes = samples.Extremes.of(neighbors, rest.detach(), known)

    photons = shot_noise(neighbors, x, usable) if given is None else None
    if photons is not None:
        step = torch.where(photons.is_found, photons.gain.detach(), step)

    def measured(without: Tensor) -> tuple[Tensor, Tensor]:
        """The variance when those samples are replaced, and whether it varies."""
        if given is not None and is_given.all():
            return given, ~is_given
        mended = replaced(neighbors, rest, without)
        variance, varies = estimate_variance(neighbors, mended, neighbors.details(mended, usable), step)
        if photons is not None:
            return torch.where(photons.is_found, photons.variance, variance), varies | photons.is_found
        return variance if given is None else torch.where(is_given, given.nan_to_num(0.0), variance), varies

    roughly = torch.maximum(_rough_deviation(neighbors, rest.detach(), usable), step)
    left_out = glaring(rest.detach(), extremes, roughly)
    variance, varies = measured(left_out)
    trust = _trust(neighbors, usable, is_given, variance)
    outliers, found = torch.zeros_like(known), None
    if not keep_outliers:
        # Outliers may be so many that they have raised the measure, which the median difference withstands.
        deviation = torch.where(varies | is_given, variance.sqrt(), torch.minimum(variance.sqrt(), 1.3 * roughly))
        deviation = torch.maximum(deviation.detach(), step).clamp(min=1e-6)
        if tones is not None:  # where a tone starts or ends, a part of it is left in the rest
            deviation = torch.maximum(deviation, 0.6 * neighbors.average(tones.detach().square()).sqrt())
        found = find_outliers(neighbors, rest.detach(), extremes, deviation, usable & (trust > 0))
    if found is not None:
        outliers = found & ~are_events(neighbors, x.detach(), found, known)
        mended = replaced(neighbors, rest, outliers)
        x = mended if tones is None else torch.where(outliers, tones + mended, x)
        # A few more outliers than were left out do not move a robust measure.
        spoilt = (outliers & ~left_out).sum(1, keepdim=True) > 0.003 * neighbors.size
        if spoilt.any():
            again = measured(outliers)
            variance = torch.where(spoilt, again[0], variance)
            varies = torch.where(spoilt, again[1], varies)
    if given is not None and given.shape[1] > 1:
        steadied, lessened = _steadied(neighbors, x, variance, usable)
        x = torch.where(is_given, steadied, x)
        variance = torch.where(is_given, lessened, variance)
    extended, sources = extended_from(neighbors, x, known, usable)
    whole = (usable.sum(1, keepdim=True) >= 0.98 * neighbors.size) & ~is_given
    variance = torch.where(whole, _bounded(variance, varies, bound(extended), neighbors.size), variance)
    noise = NoiseField(variance * trust + TINY, usable)
    if (may_have_steps or photons is not None) and step.any():
        kurtosis = step**2 / noise.mean_variance()
        is_rare = kurtosis > SPARSE  # steps that are neither rare nor photons are rounding, which has no tails
        noise = noise._replace(kurtosis=kurtosis * (is_rare if photons is None else is_rare | photons.is_found))
    return Model(x, outliers, extended, sources, noise, None, None, varies, photons and photons.is_found)


def _steadied(neighbors: Neighborhood, x: Tensor, variance: Tensor, usable: Tensor) -> tuple[Tensor, Tensor]:
    """Pulls a sample that is far noisier than those around it toward their mean, as Wiener's filter would."""
    precision = usable / (variance + 1e-3 * median(variance, 1, keepdim=True) + TINY)
    total = neighbors.average(precision) + TINY
    mean = neighbors.average(precision * x) / total
    local = neighbors.average(usable.to(x.dtype)) / total
    prior = 4 * local + neighbors.average(precision * (x - mean).square()) / total + TINY
    shares = torch.where(usable, prior / (prior + (variance - 4 * local).relu()), 1)
    return torch.lerp(mean, x, shares), shares * variance


def _rough_deviation(neighbors: Neighborhood, x: Tensor, usable: Tensor) -> Tensor:
    """From the median difference between neighbours."""
    stride = 1 + 2 * (neighbors.size // 4096)
    differences = (x - next(neighbors.around(x)))[:, ::stride].abs().masked_fill(~usable[:, ::stride], torch.nan)
    # Two neighbours differ by N(0, 2σ²), so the median size of the difference is 0.6745 · √2 · σ.
    return median(differences, 1, keepdim=True).nan_to_num(0.0) / (NORMAL_MAD * math.sqrt(2))


def _bounded(variance: Tensor, varies: Tensor, bound: Tensor, size: int) -> Tensor:
    """What a linear filter leaves over is noise and detail, so it bounds the noise. For a smooth signal it is exact."""
    bound = bound.to(variance.dtype) + TINY
    mean = variance.mean(1, keepdim=True) + TINY
    even = torch.minimum(bound, mean * (1 + 3 / size**0.5))
    return torch.where(varies, variance * (1.3 * bound / mean).clamp(max=1), even)


def _trust(neighbors: Neighborhood, usable: Tensor, is_given: Tensor, variance: Tensor) -> Tensor:
    """The share ``(batch, 1, channels)`` of the measured variance that is taken for noise.

    Warns where that leaves some in place.
    """
    none, enough = neighbors.few_samples
    if neighbors.size >= enough and is_known_everywhere(usable):
        return torch.ones_like(variance[:, :1])
    counts = (usable & ~is_given).sum(1, keepdim=True)
    trust = ((counts - none) / (enough - none)).clamp(0, 1).to(variance.dtype) ** 2
    doubtful = (trust < 1) & (counts > 0) & (variance.amax(1, keepdim=True) > 1e-4)
    if doubtful.any():
        count, share = int(counts[doubtful].min()), 1 - float(trust[doubtful].min())
        warnings.warn(TOO_FEW.format(count=count, share=share), stacklevel=2)
    return trust.masked_fill(is_given, 1)
