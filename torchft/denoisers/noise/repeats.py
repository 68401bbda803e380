"""The noise that a second measurement shows.

For two measurements ``y₁`` and ``y₂`` of one signal, ``(y₁ − y₂) / 2`` holds no signal, and is a draw of the noise of
their mean: of its size, place and spectrum, and independent of it. So it is measured plainly, and serves as SURE's
probe, which is then unbiased whatever the noise. That is the idea of Noise2Noise (Lehtinen et al., 2018).
"""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from torchft.denoisers.neighbors.base import Detail, Details, Neighborhood
from torchft.denoisers.noise import blocks, octaves
from torchft.denoisers.noise.correlated import as_noise
from torchft.denoisers.noise.field import TINY, NoiseField
from torchft.denoisers.noise.levels import estimate_variance
from torchft.denoisers.noise.model import Model, extended_from
from torchft.denoisers.noise.outliers import find_outliers, replaced
from torchft.denoisers.noise.samples import Extremes

SAME = "the repeat equals the signal, so it shows no noise and nothing is changed; it must be a second measurement"
UNLIKE = (
    "the repeat differs from the signal more by a gain or an offset than by noise; that part is not taken for noise, "
    "and the result lies halfway between the two"
)
_CHANGED = 0.2  # the share of the difference that such a line must explain. Slow noise explains some by chance.
_UNEVEN = 0.05  # the variance of a spectrum of mean one, beyond chance, from which the filters are told of it


class Measured(NamedTuple):
    power: Tensor  # (batch, *bins, channels)
    is_noise: Tensor  # (batch,): whether it is correlated


def levelled(neighbors: Neighborhood, x: Tensor, known: Tensor, draw: Tensor) -> Tensor:
    """Without what a change of exposure between the two measurements explains: a line in the signal's local mean."""
    differs = known & ~neighbors.all_around(draw == 0)
    count = differs.sum(1, keepdim=True)

    def mean(values: Tensor) -> Tensor:
        return (values * differs).sum(1, keepdim=True) / count.clamp(min=1)

    pilot = neighbors.average(x)
    pilot = pilot - mean(pilot)
    line = differs * (mean(draw) + pilot * mean(pilot * draw) / (mean(pilot**2) + TINY))
    share = mean(line**2) / (mean(draw**2) + TINY)
    is_changed = (share > _CHANGED) & (count * share > 30 * (1 - share))  # the latter is Fisher's test of the line
    if (is_changed & (share > 0.5)).any():
        warnings.warn(UNLIKE, stacklevel=2)
    return draw - is_changed * line


def measure(neighbors: Neighborhood, draw: Tensor) -> Measured | None:
    """None where the samples are too few, or lie in no order."""
    shape = neighbors.shape or (0,)
    if len(shape) == 1 and shape[0] >= octaves.SHORTEST:
        power, bins = octaves.mean_power(draw)
    elif len(shape) > 1 and (sizes := blocks.block_sizes(shape)):
        power = blocks.mean_power(draw, shape, sizes)
        bins = power[0, ..., 0].numel()
    else:
        return None
    flat = power.detach().flatten(1, -2) + TINY
    unevenness = (flat / flat.mean(1, keepdim=True)).var(1).mean(1)
    return Measured(power + TINY, unevenness > _UNEVEN + 3 * bins / neighbors.size)


def fit_repeated(
    neighbors: Neighborhood, x: Tensor, known: Tensor, draw: Tensor, measured: Measured | None, keep_outliers: bool
) -> Model:
    """``x`` is the mean of the two measurements, and ``draw`` half their difference."""
    if not draw.any():
        warnings.warn(SAME, stacklevel=2)
    usable = known & ~neighbors.all_around(draw == 0)  # an area in which they agree exactly holds no noise
    variance = _variance(neighbors, x, draw, usable)

    outliers = torch.zeros_like(known)
    if not keep_outliers and neighbors.size >= neighbors.few_samples[0]:
        # What both measurements show is the signal. A glitch in one stands out in their difference.
        fixed = draw.detach()
        rounding = fixed.abs().masked_fill(fixed == 0, torch.inf).amin(1, keepdim=True)
        deviation = torch.maximum(variance.detach().sqrt(), rounding.nan_to_num(posinf=1.0))
        found = find_outliers(neighbors, fixed, Extremes.of(neighbors, fixed, known), deviation, usable)
        outliers = outliers if found is None else found
    if outliers.any():
        x = x - outliers * draw.abs() * (x - replaced(neighbors, x, outliers)).sign()  # the nearer of the two
        draw = replaced(neighbors, draw, outliers)
        variance = _variance(neighbors, x, draw, usable)

    energy, level = ((usable * own).sum(1, keepdim=True) for own in (draw.square(), variance))
    noise = NoiseField(variance * energy / (level + TINY) + TINY, usable)
    if measured is not None:
        noise = noise._replace(spectrum=as_noise(measured.power, noise.variance, usable).spectrum)
    return Model(x, outliers, *extended_from(neighbors, x, known, usable), noise, draws=(draw * usable)[None])


def _variance(neighbors: Neighborhood, x: Tensor, draw: Tensor, usable: Tensor) -> Tensor:
    """One number, or a function of the signal or of the place. The draw needs no filter to rid it of the signal."""
    energy = Detail(draw.square(), usable)
    step = draw.detach().abs().masked_fill(draw == 0, torch.inf).amin(1, keepdim=True).nan_to_num(posinf=0.0)
    return estimate_variance(neighbors, x, Details(energy, energy, energy), step)[0] + TINY
