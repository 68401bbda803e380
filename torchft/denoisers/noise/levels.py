"""The variance of the noise: one number, or a function of the signal, or a function of the place.

A high-pass filter leaves noise, and the signal's jumps and texture. A mean of its squares that gives up on the large
ones measures the noise. It is taken over all samples, over those of like value, and over those that lie together. A
varying level is believed only if it varies by more than chance allows, and if the loud samples look like white noise.

The numbers that have no derivation beside them were tuned on `python -m bench harm specialist`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchft._runtime.copies import uploaded
from torchft.denoisers.neighbors.base import Detail, Details, Neighborhood
from torchft.denoisers.noise.field import ENOUGH, NORMAL_MAD, TINY
from torchft.linalg.basics import ascending, quantiles

_CUT = 7.0  # a square of this many variances has half its weight
KEPT = 0.8869  # the weighted mean of the squares of unit normal noise, with those weights
_QUARTILE = 0.1015  # their lower quartile, which still lies among the noise when most samples are near a jump
_LOG_OF_SQUARES = 1.27  # γ + log 2: how far their mean logarithm lies under zero
_CHANCE = 10.0  # the variance of a level's logarithm, times the number of samples that measured it
_LEAST_SPREAD = 0.06  # a variance of the logarithm under this, a deviation that varies by 12%, is not worth modelling
_TAILS = 1.5  # heavier tails than this in the loud groups come from jumps
_OFF_THE_LINE = 4.0  # a bin that is louder than that, beside the others, holds the tips of peaks or the rims of jumps
_BIN, _MOST_BINS = 200, 24


def inlier_weights(energy: Tensor, level: Tensor) -> Tensor:
    return _discounts(energy / (_CUT * level + TINY)).reciprocal_()


def _discounts(ratios: Tensor) -> Tensor:
    """One over the weight of a square that is so many times the cut."""
    return ratios.clamp(max=1e4).square().square().add_(1)


def _cuts(level: Tensor, least: Tensor) -> Tensor:
    return torch.maximum(_CUT * level, least)


def robust_level(detail: Detail, step: Tensor) -> Tensor:
    """``(batch, 1, channels)``. Noise that comes in whole steps is never taken for a jump."""
    energy, valid = detail
    stride = 1 + 2 * (energy.shape[1] // 8192)  # a few thousand samples are enough to start from
    some = energy[:, ::stride].where(valid[:, ::stride], torch.nan)
    lower, middle = (part.nan_to_num(0.0) for part in quantiles(some, [0.25, 0.5], 1))
    level = torch.where(lower > 1e-8 * middle, lower / _QUARTILE, middle / NORMAL_MAD**2)  # rounded noise has ties
    least_cut = _CUT * step**2 + TINY
    for every in (stride, 1 + 2 * (energy.shape[1] // ENOUGH)):
        squares, counted = energy[:, ::every] / KEPT, valid[:, ::every].to(energy.dtype)
        for _ in range(2):
            weights = counted / _discounts(energy[:, ::every] / _cuts(level, least_cut))
            level = (weights * squares).sum(1, keepdim=True) / (weights.sum(1, keepdim=True) + 1e-20)
    return level


class Groups(NamedTuple):
    """Levels ``(batch, groups, channels)`` of the fine and the coarse band, and the ``counts`` of their samples.

    ``tails`` is the plain mean of the fine band over its level, which is 1 for Gaussian noise.
    """

    fine: Tensor
    coarse: Tensor
    counts: Tensor
    tails: Tensor

    @staticmethod
    def of(details: Details, labels: Tensor, count: int, step: Tensor) -> "Groups":
        """The ``labels (..., batch, n, channels)`` may hold several groupings."""
        valid = (details.fine.valid & details.coarse.valid).to(step.dtype)
        counts = _sums(valid, labels, count)
        divisors, least_cut = counts.clamp(min=1), _CUT * step**2 + TINY
        # Each group starts from its geometric mean, which a few jumps hardly move.
        logarithms = _sums((details.fine.energy + (0.1 * step**2 + TINY)).log() * valid, labels, count)
        fine = (logarithms / divisors + _LOG_OF_SQUARES).exp()

        def refined(energy: Tensor, level: Tensor) -> Tensor:
            weights = valid / _discounts(energy / _cuts(level, least_cut).mT.gather(-1, labels.mT).mT)
            return _sums(weights * energy, labels, count) / (KEPT * _sums(weights, labels, count) + 1e-20) + TINY

        fine = refined(details.fine.energy, refined(details.fine.energy, fine))
        coarse = refined(details.coarse.energy, 2 * fine)
        plain = _sums(details.fine.energy.detach() * valid, labels, count) / divisors
        return Groups(torch.minimum(fine, 1.5 * coarse), coarse, counts, (plain / fine.detach()).clamp(1, 20))

    @staticmethod
    def of_each(details: Details, labels: Sequence[Tensor], counts: Sequence[int], step: Tensor) -> list["Groups"]:
        """A GPU takes the groupings in the same launches. A CPU is faster with what one of them needs in its cache."""
        if step.is_cpu:
            return [Groups.of(details, own, count, step) for own, count in zip(labels, counts, strict=True)]
        together = Groups.of(details, torch.stack([own.mT for own in labels]).mT, max(counts), step)
        return [Groups(*(part[place, :, :count] for part in together)) for place, count in enumerate(counts)]

    def _shares(self, chosen: Tensor | None = None) -> Tensor:
        """The weights of a mean over the samples of the groups."""
        weights = self.counts if chosen is None else self.counts * chosen
        return weights / weights.sum(1, keepdim=True).clamp(min=1e-6)

    def evidence(self, whiteness: float, trim: float) -> Tensor:
        """How much the level's logarithm varies beyond chance; zero if that is too little, or is texture.

        The share ``trim`` of the groups at each end may be odd for reasons of their own.
        """
        logarithms = self.fine.detach().log()
        if trim:
            known = logarithms.masked_fill(self.counts < 16, torch.nan)
            ends = known.nanquantile(uploaded([trim, 1 - trim], known.device, known.dtype), 1, keepdim=True).nan_to_num(
                0.0
            )
            logarithms = logarithms.clamp(ends[0], ends[1])
        shares = self._shares()
        offsets = (logarithms - _mean(logarithms, shares)).clamp(-2, 2)  # so that no few groups can decide
        chance, spread = _mean(torch.stack([_CHANCE / self.counts.clamp(min=1), offsets.square()]), shares)
        ratios = torch.stack([(self.coarse / self.fine).detach(), self.tails])
        colour, tails = _mean(ratios.log(), self._shares(offsets.relu()))
        believed = (spread > _LEAST_SPREAD + 2 * chance) & (colour < math.log(whiteness)) & (tails < math.log(_TAILS))
        return (spread - chance) * believed

    def quiet_level(self) -> Tensor:
        """The level in the areas with least texture. They are picked by the other band, which leaves it unbiased."""
        coarse = self.coarse.detach().masked_fill(self.counts < 0.25 * self.counts.amax(1, keepdim=True), torch.nan)
        quiet = coarse <= 1.3 * coarse.nanquantile(0.25, 1, keepdim=True)
        fine, coarse = _mean(torch.stack([self.fine, self.coarse]), self._shares(quiet))
        # Texture that reaches even there is stronger in the coarse band, which tells how much of it the fine one holds.
        return torch.maximum(fine - 0.3 * (coarse - 1.1 * fine).relu(), 0.02 * fine)


def _mean(values: Tensor, shares: Tensor) -> Tensor:
    return (values * shares).sum(-2, keepdim=True)


def _sums(values: Tensor, labels: Tensor, count: int) -> Tensor:
    zeros = values.new_zeros(*labels.mT.shape[:-1], count)
    return zeros.scatter_add_(-1, labels.mT, values.expand_as(labels).mT).mT


def _bin_count(size: int) -> int:
    return min(_MOST_BINS, max(1, size // _BIN))


def _bins(pilot: Tensor, valid: Tensor) -> Tensor:
    """Labels of samples of like value. The bins at both ends are the narrowest, since levels change most there."""
    count = _bin_count(pilot.shape[1])
    angles = math.pi / count * torch.arange(1, count, dtype=pilot.dtype, device="cpu")
    shares = uploaded((1 - angles.cos()) / 2, pilot.device)
    stride = 1 + 2 * (pilot.shape[1] // 8192)
    ordered = ascending(pilot.detach()[:, ::stride].where(valid[:, ::stride], torch.inf), 1)
    places = shares[:, None] * (valid[:, ::stride].sum(1, keepdim=True) - 1).clamp(min=0)
    return torch.searchsorted(ordered.gather(1, places.long()).mT.contiguous(), pilot.detach().mT.contiguous()).mT


def _by_value(pilot: Tensor, labels: Tensor, valid: Tensor, bins: Groups, step: Tensor) -> Tensor:
    """Each bin's level, tilted within the bin by the slope of a straight line through all of them."""
    centres = _sums(pilot * valid, labels, bins.counts.shape[1]) / bins.counts.clamp(min=1)
    weights = bins.counts / (bins.fine + 0.1 * bins.fine.mean(1, keepdim=True)).square()
    weights = weights / weights.sum(1, keepdim=True).clamp(min=1e-30)
    offsets = centres - (weights * centres).sum(1, keepdim=True)
    slope = (weights * offsets * bins.fine).sum(1, keepdim=True) / ((weights * offsets**2).sum(1, keepdim=True) + TINY)
    line = (weights * bins.fine).sum(1, keepdim=True) + (slope * offsets).relu()
    own = torch.minimum(bins.fine, _OFF_THE_LINE * torch.maximum(line, step**2)).gather(1, labels)
    return (own + slope * (pilot - centres.gather(1, labels))).clamp(0.3 * own, 5 * own)


def for_few_counts(neighbors: Neighborhood, variance: Tensor, step: Tensor, evenness: float = 0.1) -> Tensor:
    """Where a local mean holds only a few counts, a level that follows it is itself mostly noise, and is widened.

    Where even the wide mean holds under ``evenness`` counts a sample, it gives way to that of the whole signal.
    """
    wide = variance
    for _ in range(8):
        wide = neighbors.average(wide)
    mean = variance.mean(1, keepdim=True)
    wide = torch.lerp(wide, mean, evenness * step**2 / (wide + mean + evenness * step**2 + TINY))
    return torch.lerp(variance, wide, (step**2 / (wide + TINY)).clamp(max=1))


def estimate_variance(neighbors: Neighborhood, x: Tensor, details: Details, step: Tensor) -> tuple[Tensor, Tensor]:
    """The variance ``(batch, n or 1, channels)``, and whether it varies, ``(batch, 1, channels)``."""
    valid = details.fine.valid & details.coarse.valid
    together = Detail(*(torch.cat(parts) for parts in zip(*details, strict=True)))
    levels = robust_level(together, step.repeat(3, 1, 1)).unflatten(0, (3, -1))
    counts = together.valid.sum(1, keepdim=True).unflatten(0, (3, -1))
    margin = 1 + 4 * counts[0].clamp(min=1).to(x.dtype).rsqrt()
    others = (margin * levels[1:]).masked_fill(counts[1:] <= counts[0] // 2, torch.inf)
    level = torch.minimum(levels[0], others.amin(0))  # in case jumps are everywhere

    pilot = neighbors.average(x)
    cells, bins = neighbors.cells()[:, None].expand_as(x), _bins(pilot, valid)
    by_cell, by_bin = Groups.of_each(details, [cells, bins], [neighbors.cell_count(), _bin_count(neighbors.size)], step)
    if neighbors.has_textures:
        level = torch.minimum(level, by_cell.quiet_level() * margin)
    for_place = by_cell.evidence(neighbors.whiteness, 0.1)
    for_value = by_bin.evidence(neighbors.whiteness, 0.0)
    follows_value = for_value > 0.6 * for_place
    follows_place = (for_place > 0) & ~follows_value
    variance = level
    by_value, by_place = torch.stack([follows_value, follows_place]).flatten(1).any(1).tolist()
    if by_value:
        measured = by_bin._replace(fine=torch.where(by_bin.counts >= 8, by_bin.fine, level))
        variance = torch.where(follows_value, _by_value(pilot, bins, valid, measured, step), variance)
    if by_place:
        measured_cells = torch.where(by_cell.counts >= 8, by_cell.fine, level)
        variance = torch.where(follows_place, neighbors.average(measured_cells.gather(1, cells)), variance)
    if variance.shape[1] > 1 and step.any():
        variance = for_few_counts(neighbors, variance, step)
    return variance, follows_value | follows_place
