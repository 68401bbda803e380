"""Poisson's noise on whole counts. Its variance is the signal, so nothing needs to be measured."""

import math

import torch
from torch import Tensor

from torchft.denoisers.base import EPSILON
from torchft.denoisers.frames import Units
from torchft.denoisers.neighbors.base import Neighborhood
from torchft.denoisers.noise.field import TINY, NoiseField
from torchft.denoisers.noise.levels import for_few_counts
from torchft.denoisers.noise.model import Model
from torchft.denoisers.noise.outliers import find_outliers, replaced
from torchft.denoisers.noise.samples import Extremes
from torchft.linalg.basics import PROBE_SEED, seeded_randn
from torchft.ops.gram import safe_sqrt

_ROOT_OF_NONE = 2 * math.sqrt(3 / 8)
_THINNED = 2048  # counts that the thinnings of a dim or a short signal should take out in all
_MOST_THINNINGS = 8


def anscombe(counts: Tensor) -> Tensor:
    """Anscombe's transform ``2 √(y + 3/8)``. From a few counts on, its noise is nearly Gaussian, of variance one."""
    return 2 * (counts.relu() + 3 / 8).sqrt()


def unbiased_inverse(root: Tensor) -> Tensor:
    """The mean of counts whose transform has that mean, in the closed form of Mäkitalo and Foi (2011)."""
    root = root.clamp(min=_ROOT_OF_NONE)
    return (root**2 / 4 - 1 / 8 + 1.5**0.5 / 4 / root - 11 / 8 / root**2 + 5 / 8 * 1.5**0.5 / root**3).relu()


def fit_counts(neighbors: Neighborhood, y: Tensor, known: Tensor, gain: Tensor, units: Units, keeps: bool) -> Model:
    """``y`` is in the user's units, in which one count is ``gain``. Outliers are replaced unless it ``keeps`` them."""
    counts = y / gain
    outliers = torch.zeros_like(known)
    if not keeps:
        root = anscombe(counts.detach())
        found = find_outliers(neighbors, root, Extremes.of(neighbors, root, known), root.new_ones(1, 1, 1), known)
        if found is not None:
            outliers, counts = found, replaced(neighbors, counts, found)
    x, one = units.scaled(counts * gain), gain / units.spread
    noise = NoiseField(one**2 * _rate(neighbors, counts) + TINY, known, unbiased=one**2 * known * counts)
    noise = noise._replace(kurtosis=one.square().mean(1, keepdim=True) / noise.mean_variance())
    return Model(x, outliers, x, known, noise, draws=one * known * _thinnings(counts))


def _rate(neighbors: Neighborhood, counts: Tensor) -> Tensor:
    """A pilot: the local mean, which gives way to the count itself where that lies beyond chance (Lee, 1980)."""
    mean = for_few_counts(neighbors, neighbors.average(counts), counts.new_ones(()))
    scatter = neighbors.average((counts - mean).square())
    return torch.lerp(mean, counts, (1 - (2 * mean + 1) / (scatter + 1e-6)).clamp(0, 0.9))


def _thinnings(counts: Tensor) -> Tensor:
    """Probes ``z`` of mean zero and variance ``y``, for which ``y + ε z`` has lost whole counts or none.

    Stein's lemma for counts has the difference ``f(y) − f(y − 1)`` in the place of the derivative (Hudson, 1978). So a
    sample loses ``s ≥ 1`` counts with a chance ``q``, where ``s² q (1 − q) = ε² y``. For single counts that is binomial
    thinning, and for many it is a random sign.
    """
    size, channels = counts.shape[1:]
    number = min(_MOST_THINNINGS, math.ceil(_THINNED * 8 / (size * channels)))
    uniform = torch.special.ndtr(seeded_randn(number * size, channels, counts, PROBE_SEED)).view(number, 1, size, -1)
    loss = (2 * EPSILON * safe_sqrt(counts.relu())).clamp(min=1)
    chance = (1 - safe_sqrt((1 - 4 * EPSILON**2 * counts.relu()).relu())) / 2
    return loss * (chance - (uniform < chance).to(counts.dtype)) / EPSILON
