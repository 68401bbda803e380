"""Samples that are no truth plus ordinary noise: flat areas, which hold none, and isolated outliers.

The multiples of the deviation and the shares here were tuned on `python -m bench harm sensors`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchft.denoisers.neighbors.base import Neighborhood
from torchft.linalg.basics import median

_ISLANDS = 0.005  # the share of a flat area that must differ by a step or two for it to hold counts, or rounded noise
_DRY, _FREQUENT = 0.4, 0.01  # shares of the samples: at the least value, and standing alone above it
_MOST = 0.4  # of the samples: any more are no outliers
_SOME = 20  # of stuck samples, at least one in that many is glaring
_TIES, _HARDLY = 0.2, 0.1  # shares of the samples: equal to a neighbour, or a step from it; and equal to all of theirs
_CROWDED = 0.003  # the share of sure outliers from which less sure ones are taken too


class Extremes(NamedTuple):
    """The two highest and the two lowest values among each sample's neighbours."""

    highest: Tensor
    high: Tensor
    low: Tensor
    lowest: Tensor

    @staticmethod
    def of(neighbors: Neighborhood, x: Tensor, known: Tensor | None = None) -> "Extremes":
        """Only the ``known`` neighbours count. A sample with fewer than two has infinite extremes."""
        highest, high, low, lowest = (torch.full_like(x, sign * torch.inf) for sign in (-1, -1, 1, 1))
        # A blank is NaN, which each of the four comparisons is to lose.
        for other in neighbors.distinct_around(x if known is None else x.masked_fill(~known, torch.nan), torch.nan):
            up, down = (other.nan_to_num(sign * torch.inf) for sign in (-1, 1))
            torch.maximum(high, torch.minimum(highest, up), out=high)
            torch.minimum(low, torch.maximum(lowest, down), out=low)
            torch.maximum(highest, up, out=highest)
            torch.minimum(lowest, down, out=lowest)
        return Extremes(highest, high, low, lowest)

    def excess(self, x: Tensor) -> Tensor:
        """How far a sample lies beyond all of its neighbours but one."""
        return torch.maximum(x - self.high, self.low - x).nan_to_num(posinf=0.0)


class ConstantRegions(NamedTuple):
    """The ``exact`` samples, and the ``step (batch, 1, channels)`` of noise that comes in whole steps, or zero."""

    exact: Tensor
    step: Tensor


def find_constant_regions(neighbors: Neighborhood, x: Tensor, known: Tensor, extremes: Extremes) -> ConstantRegions:
    """Frames, masks and blown highlights: areas of one value, which noise would have broken up."""
    level = (extremes.highest == extremes.lowest) & extremes.high.isfinite() & known
    exact = level & (x == extremes.highest)
    step = torch.zeros_like(x[:, :1])
    differences = (x - next(neighbors.around(x))).abs()
    has_ties = _share((differences == 0) & known) > _TIES
    if not (exact.any() | has_ties.any()):
        return ConstantRegions(exact, step)
    gaps = torch.maximum(extremes.highest - x, x - extremes.lowest)
    smallest = torch.where((gaps > 0) & known, gaps, torch.inf).amin(1, keepdim=True)
    islands = (level & ~exact & (gaps <= 3.5 * smallest)).sum(1, keepdim=True)
    stepped = (islands >= 3) & (islands > _ISLANDS * level.sum(1, keepdim=True))
    # Rounded noise of about one step leaves many ties, and yet hardly an area of one value.
    has_steps = _share((differences > 0) & (differences < 1.5 * smallest) & known) > _TIES
    stepped = stepped | (has_ties & has_steps & (_share(exact) < _HARDLY))
    for _ in range(2):  # out to the rim of each area
        for value, flag in zip(neighbors.around(x), neighbors.around(exact), strict=True):
            exact = exact | (flag & (value == x))
    # What is left of a drawing or a map of labels is thin: lines and rims, with no noise on them either.
    # So it is in a record of showers, once the short dry spells between them count as flat too.
    inner = (neighbors.all_around(~exact & ~_dry(x, known)) & known).sum(1, keepdim=True)
    drawn = exact.any(1, keepdim=True) & ((inner < 0.2 * (known & ~exact).sum(1, keepdim=True)) | (inner < 8))
    return ConstantRegions((exact | drawn) & ~stepped, torch.where(stepped, smallest, 0))


def _share(flags: Tensor) -> Tensor:
    return flags.sum(1, keepdim=True) / flags.shape[1]


def _dry(x: Tensor, known: Tensor) -> Tensor:
    """The samples at a signal's least value, if it spends much of its time there."""
    at_floor = (x == x.amin(1, keepdim=True)) & known
    return at_floor & (at_floor.sum(1, keepdim=True) > _DRY * known.sum(1, keepdim=True))


def replaced(neighbors: Neighborhood, x: Tensor, flags: Tensor) -> Tensor:
    """Gives the flagged samples the median of their neighbours that are not flagged, or else of all."""
    if not flags.any():
        return x
    places = flags.nonzero(as_tuple=True)
    around = torch.stack([other[places] for other in neighbors.around(x)], 1)
    spoilt = torch.stack([other[places] for other in neighbors.around(flags)], 1)
    spoilt = spoilt & ~spoilt.all(1, keepdim=True)
    ordered = around.masked_fill(spoilt, torch.inf).sort(1).values
    count = (~spoilt).sum(1, keepdim=True)
    middle = ordered.gather(1, torch.cat([(count - 1) // 2, count // 2], 1))
    return x.index_put(places, middle.mean(1))


def glaring(x: Tensor, extremes: Extremes, deviation: Tensor) -> Tensor:
    """Samples that stand out whatever the local noise may be. They are kept from its measurement."""
    return extremes.excess(x) > 3 * (extremes.high - extremes.low).relu() + 4 * deviation


def find_outliers(
    neighbors: Neighborhood, x: Tensor, extremes: Extremes, deviation: Tensor, eligible: Tensor
) -> Tensor:
    """Samples, alone or in pairs, that are far from everything within two steps, in quiet surroundings.

    The tip of a region has its like nearby, and a true peak has shoulders, so both stay. Where many samples fail this
    test, the signal is known to be spoilt, and a looser one is applied.
    """
    suspects = (extremes.excess(x) > 3 * deviation) & eligible
    if not suspects.any():
        return suspects
    rest = replaced(neighbors, x, suspects)
    top, bottom = _widened(neighbors, *_widened(neighbors, rest, rest))
    unrest = (top - bottom - 4.5 * deviation).relu()
    sure = suspects & (torch.maximum(x - top, bottom - x) > 3.5 * deviation + 4 * unrest)
    if sure.any():
        # A signal with many jumps also has the odd fragment of a region, with a value that it takes elsewhere.
        heights = median((x - rest).abs().masked_fill(~sure, torch.nan), 1, keepdim=True)
        at_jumps = (extremes.high - extremes.low > heights / 2).sum(1, keepdim=True)
        ordinary = (x < top.amax(1, keepdim=True)) & (x > bottom.amin(1, keepdim=True))
        top, bottom = _widened(neighbors, top, bottom)
        near_its_like = torch.maximum(x - top, bottom - x) < 2 * deviation
        sure = sure & ~near_its_like & ~(ordinary & (at_jumps >= 15 * sure.sum(1, keepdim=True)))
    stuck = _stuck(neighbors, x, extremes, suspects, deviation, eligible)
    crowded = _are_many(sure, eligible) | _are_many(stuck, eligible)
    if crowded.any():
        sure = torch.where(crowded, _loosely(neighbors, x, sure | stuck, deviation, eligible), sure)
    if x.shape[2] > 1:
        sure = _across_channels(neighbors, x, sure, deviation, eligible)
    return sure & (sure.sum(1, keepdim=True) <= _MOST * eligible.sum(1, keepdim=True))


def _across_channels(neighbors: Neighborhood, x: Tensor, flags: Tensor, deviation: Tensor, eligible: Tensor) -> Tensor:
    """A sample that is an outlier in one channel is one in any other in which it stands out; in most, in all."""
    spoilt = flags.any(2, keepdim=True).expand_as(flags)
    if not spoilt.any():
        return flags
    stands_out = (replaced(neighbors, x, spoilt) - x).abs() > 3 * torch.minimum(deviation, median(deviation, 1, True))
    in_most = 2 * flags.sum(2, keepdim=True) > x.shape[2]
    return flags | (spoilt & eligible & (stands_out | in_most))


def are_events(neighbors: Neighborhood, x: Tensor, flags: Tensor, known: Tensor) -> Tensor:
    """Whether the flagged samples are the signal itself: showers in a record of dry days, or photons in the dark.

    They are frequent and of many sizes, and all lie above a level floor. To replace them would take the mean away.
    """
    counts = known.sum(1, keepdim=True)
    has_floor = _dry(x, known).any(1, keepdim=True)
    if neighbors.has_textures and flags.any():
        rest = replaced(neighbors, x, flags)
        lost = (x - rest).mean(1, keepdim=True)
        has_floor = has_floor | (lost > neighbors.average(rest).std(1, keepdim=True))
    lesser = flags & (x < x.masked_fill(~flags, -torch.inf).amax(1, keepdim=True))  # stuck samples share one value
    return has_floor & (lesser.sum(1, keepdim=True) >= (_FREQUENT * counts).clamp(min=2))


def _widened(neighbors: Neighborhood, top: Tensor, bottom: Tensor) -> tuple[Tensor, Tensor]:
    """Bounds that hold one step further."""
    for higher, lower in zip(neighbors.around(top), neighbors.around(bottom), strict=True):
        top = torch.maximum(top, higher)
        bottom = torch.minimum(bottom, lower)
    return top, bottom


def _are_many(flags: Tensor, eligible: Tensor) -> Tensor:
    counts = flags.sum(1, keepdim=True)
    return (counts >= 5) & (counts > _CROWDED * eligible.sum(1, keepdim=True))


def _stuck(
    neighbors: Neighborhood, x: Tensor, extremes: Extremes, suspects: Tensor, deviation: Tensor, eligible: Tensor
) -> Tensor:
    """Samples that hold the one value that many high suspects share, such as 255, or many low ones, and stand out."""
    flags = torch.zeros_like(suspects)
    for side, share in ((suspects & (x > extremes.high), 0.85), (suspects & (x < extremes.low), 0.15)):
        # Stuck values are extreme, so they fill the outer end of the suspects' range.
        outer = x.masked_fill(~side, torch.nan).nanquantile(share, 1, keepdim=True, interpolation="nearest")
        holds_it = (x == outer) & eligible
        shared = (holds_it & side).sum(1, keepdim=True)
        common = (shared >= 5) & (5 * shared > side.sum(1, keepdim=True)) & (4 * shared > holds_it.sum(1, keepdim=True))
        if common.any():
            # Like peaks share a value too, but each has shoulders. Of samples that stick at random, many have none.
            abrupt = (holds_it & glaring(x, extremes, deviation)).sum(1, keepdim=True)
            common = common & (_SOME * abrupt >= shared)
            flags = flags | (holds_it & common & (neighbors.average(holds_it.to(x.dtype)) < 0.6))
    return flags & ((replaced(neighbors, x, flags) - x).abs() > 1.5 * deviation)


def _loosely(neighbors: Neighborhood, x: Tensor, flags: Tensor, deviation: Tensor, eligible: Tensor) -> Tensor:
    """Peels clusters of outliers from the outside."""
    for _ in range(3):
        rest = replaced(neighbors, x, flags)
        extremes = Extremes.of(neighbors, rest)
        top, bottom = _widened(neighbors, extremes.high, extremes.low)
        unrest = (top - bottom - 2 * deviation).relu()
        flags = flags | (eligible & (extremes.excess(rest) > 3 * deviation + 1.5 * unrest))
    return flags
