"""Puts the noise model together, for signals of about unit spread."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from torchft.denoising.families import Family
from torchft.denoising.layouts.base import Layout
from torchft.denoising.noise import samples
from torchft.denoising.noise.colour import estimate_colour
from torchft.denoising.noise.levels import TINY, estimate_variance
from torchft.denoising.problem import Noise
from torchft.linalg.basics import median

TOO_FEW = (
    "with only {count} samples, detail cannot be told from noise, so the signal is changed little or not at all; "
    "give the noise's deviation (noise=, or --noise) to denoise it"
)
_FEW_COUNTS = 0.5  # for each sample, under which their noise is far from Gaussian


class Assumptions(NamedTuple):
    """What the user has said about the noise."""

    correlated: bool = False
    keep_outliers: bool = False


class Model(NamedTuple):
    """The ``signal`` with its ``outliers`` replaced, and the ``noise`` that is left on it.

    The methods work on ``extended``, which is interpolated from the ``sources``, and has those linear ``families``.
    """

    signal: Tensor
    outliers: Tensor
    extended: Tensor
    sources: Tensor
    noise: Noise
    families: list[Family]


def fit(layout: Layout, x: Tensor, known: Tensor, given: Tensor | None, assumptions: Assumptions) -> Model:
    """``x (r, n)`` is filled in where it is not ``known``. ``given`` is a variance ``(r, n or 1)``, or NaN by rows."""
    extremes = samples.Extremes.of(layout, x.detach(), known)
    exact, step = samples.find_flats(layout, x.detach(), known, extremes)
    usable = known & ~exact if given is None else known & ~exact & (given != 0)
    is_given = torch.zeros_like(known[:, :1]) if given is None else ~given[:, :1].isnan()
    tones = layout.tones(x)
    rest = x
    if tones is not None:
        rest = x - tones
        extremes = samples.Extremes.of(layout, rest.detach(), known)

    def measured(without: Tensor) -> tuple[Tensor, Tensor]:
        """The variance when those samples are replaced, and whether it varies."""
        if given is not None and is_given.all():
            return given, ~is_given
        variance, varies = estimate_variance(layout, samples.replaced(layout, rest, without), usable, step)
        return variance if given is None else torch.where(is_given, given.nan_to_num(0.0), variance), varies

    roughly = torch.maximum(_rough_deviation(layout, rest.detach(), usable), step)
    glaring = samples.glaring(rest.detach(), extremes, roughly)
    variance, varies = measured(glaring)
    trust = torch.where(is_given, 1, _trust(layout, usable & ~is_given, variance))
    outliers = torch.zeros_like(known)
    if not assumptions.keep_outliers:
        # Outliers may be so many that they have raised the measure, which the median difference withstands.
        deviation = torch.where(varies | is_given, variance.sqrt(), torch.minimum(variance.sqrt(), 1.3 * roughly))
        deviation = torch.maximum(deviation.detach(), step).clamp(min=1e-6)
        if tones is not None:  # where a tone starts or ends, a part of it is left in the rest
            deviation = torch.maximum(deviation, 0.6 * layout.average(tones.detach().square()).sqrt())
        outliers = samples.find_outliers(layout, rest.detach(), extremes, deviation, usable & (trust > 0))
        outliers = outliers & ~samples.are_events(x.detach(), outliers, known)
        mended = samples.replaced(layout, rest, outliers)
        x = mended if tones is None else torch.where(outliers, tones + mended, x)
        # A few more outliers than were left out do not move a robust measure.
        spoilt = (outliers & ~glaring).sum(1, keepdim=True) > 0.003 * layout.size
        if spoilt.any():
            again = measured(outliers)
            variance = torch.where(spoilt, again[0], variance)
            varies = torch.where(spoilt, again[1], varies)
    if given is not None and given.shape[1] > 1:
        steadied, lessened = _steadied(layout, x, variance, usable)
        x = torch.where(is_given, steadied, x)
        variance = torch.where(is_given, lessened, variance)
    sources = known
    if layout.can_fill:  # the rim of a flat area is then no jump for the filters to blur
        sources = torch.where(usable.any(1, keepdim=True), usable, known)
    extended = x if sources.all() else layout.fill(x, sources)
    families = layout.families(extended)
    whole = (usable.sum(1, keepdim=True) >= 0.98 * layout.size) & ~is_given
    variance = torch.where(whole, _bounded(variance, varies, families, layout.size), variance)
    powers = None
    if assumptions.correlated:
        total, powers = estimate_colour(extended, usable)
        variance = torch.where(is_given, variance, total)
    noise = Noise(variance * trust + TINY, usable, powers)
    if step.any():
        noise = noise._replace(sparse=noise.mean_variance()[:, None] < _FEW_COUNTS * step**2)
    return Model(x, outliers, extended, sources, noise, families)


def _steadied(layout: Layout, x: Tensor, variance: Tensor, usable: Tensor) -> tuple[Tensor, Tensor]:
    """Pulls a sample that is far noisier than those around it toward their mean, as Wiener's filter would."""
    precision = usable / (variance + 1e-3 * median(variance, 1, keepdim=True) + TINY)
    total = layout.average(precision) + TINY
    mean = layout.average(precision * x) / total
    local = layout.average(usable.to(x.dtype)) / total
    prior = 4 * local + layout.average(precision * (x - mean).square()) / total + TINY
    shares = torch.where(usable, prior / (prior + (variance - 4 * local).relu()), 1)
    return torch.lerp(mean, x, shares), shares * variance


def _rough_deviation(layout: Layout, x: Tensor, usable: Tensor) -> Tensor:
    """From the median difference between neighbours."""
    stride = 1 + 2 * (layout.size // 4096)
    differences = (x - next(layout.neighbors(x)))[:, ::stride].abs().masked_fill(~usable[:, ::stride], torch.nan)
    return median(differences, 1, keepdim=True).nan_to_num(0.0) / 0.954


def _bounded(variance: Tensor, varies: Tensor, families: list[Family], size: int) -> Tensor:
    """What a linear filter leaves over is noise and detail, so it bounds the noise. For a smooth signal it is exact."""
    bound = torch.stack([family.variance for family in families]).amin(0)[:, None].to(variance.dtype) + TINY
    mean = variance.mean(1, keepdim=True) + TINY
    even = torch.minimum(bound, mean * (1 + 3 / size**0.5))
    return torch.where(varies, variance * (1.3 * bound / mean).clamp(max=1), even)


def _trust(layout: Layout, usable: Tensor, variance: Tensor) -> Tensor:
    """The share ``(r, 1)`` of the measured variance that is taken for noise. Warns where that leaves some in place."""
    none, enough = layout.few_samples
    counts = usable.sum(1, keepdim=True)
    trust = ((counts - none) / (enough - none)).clamp(0, 1).to(variance.dtype) ** 2
    doubtful = (trust < 1) & (counts > 0) & (variance.amax(1, keepdim=True) > 1e-4)
    if doubtful.any():
        warnings.warn(TOO_FEW.format(count=int(counts[doubtful].min())), stacklevel=2)
    return trust
