"""Flat areas, which hold no noise, and the extremes among each sample's neighbours, by which they are found.

The shares here were tuned on `python -m bench harm sensors`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchft._checks import is_known_everywhere
from torchft.denoisers.neighbors.base import Neighborhood

MOST_STACKED = 1 << 22  # samples, up to which a GPU takes all their neighbours at once, and so saves launches
_ISLANDS = 0.005  # the share of a flat area that must differ by a step or two for it to hold counts, or rounded noise
_DRY = 0.4  # the share of the samples at the least value, from which that is a floor
_TIES, _HARDLY = 0.15, 0.1  # shares of the samples: equal to a neighbour, or a step from it; and equal to all of theirs


class Extremes(NamedTuple):
    """The two highest and the two lowest values among each sample's neighbours."""

    highest: Tensor
    high: Tensor
    low: Tensor
    lowest: Tensor

    @staticmethod
    def of(neighbors: Neighborhood, x: Tensor, known: Tensor | None = None) -> "Extremes":
        """Only the ``known`` neighbours count. A sample with fewer than two has infinite extremes."""
        known = None if known is not None and is_known_everywhere(known) and neighbors.shape else known
        if not x.is_cpu and x.numel() <= MOST_STACKED:
            ups, downs = zip(*neighbors.distinct_around(x, known), strict=True)
            return Extremes(*_two_greatest(torch.stack(ups)), *_two_least(torch.stack(downs))[::-1])
        highest, high, low, lowest = (torch.full_like(x, sign * torch.inf) for sign in (-1, -1, 1, 1))
        scratch = torch.empty_like(x)
        for up, down in neighbors.distinct_around(x, known):
            torch.maximum(high, torch.minimum(highest, up, out=scratch), out=high)
            torch.minimum(low, torch.maximum(lowest, down, out=scratch), out=low)
            torch.maximum(highest, up, out=highest)
            torch.minimum(lowest, down, out=lowest)
        return Extremes(highest, high, low, lowest)

    def excess(self, x: Tensor) -> Tensor:
        """How far a sample lies beyond all of its neighbours but one."""
        return torch.maximum(x - self.high, self.low - x).nan_to_num(posinf=0.0)


def _two_greatest(values: Tensor) -> tuple[Tensor, Tensor]:
    greatest, places = values.max(0, keepdim=True)
    return greatest[0], values.scatter_(0, places, -torch.inf).amax(0)


def _two_least(values: Tensor) -> tuple[Tensor, Tensor]:
    least, places = values.min(0, keepdim=True)
    return least[0], values.scatter_(0, places, torch.inf).amin(0)


class ConstantRegions(NamedTuple):
    """The known samples outside them, and the ``step (batch, 1, channels)`` of noise in whole steps, or zero."""

    noisy: Tensor
    step: Tensor
    may_have_steps: bool


def find_constant_regions(neighbors: Neighborhood, x: Tensor, known: Tensor, extremes: Extremes) -> ConstantRegions:
    """Frames, masks and blown highlights: areas of one value, which noise would have broken up."""
    level = (extremes.highest == extremes.lowest) & extremes.high.isfinite() & known
    exact = level & (x == extremes.highest)
    step = torch.zeros_like(x[:, :1])
    differences = (x - next(neighbors.around(x))).abs()
    has_ties = _share((differences == 0) & known) > _TIES
    if not (exact | has_ties).any():
        return ConstantRegions(known, step, False)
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
    inner = (neighbors.all_around(~exact & ~on_the_floor(x, known)) & known).sum(1, keepdim=True)
    drawn = exact.any(1, keepdim=True) & ((inner < 0.2 * (known & ~exact).sum(1, keepdim=True)) | (inner < 8))
    return ConstantRegions(known & (~(exact | drawn) | stepped), torch.where(stepped, smallest, 0), True)


def _share(flags: Tensor) -> Tensor:
    return flags.sum(1, keepdim=True) / flags.shape[1]


def on_the_floor(x: Tensor, known: Tensor) -> Tensor:
    """The samples at a signal's least value, if it spends much of its time there."""
    at_floor = (x == x.amin(1, keepdim=True)) & known
    return at_floor & (at_floor.sum(1, keepdim=True) > _DRY * known.sum(1, keepdim=True))
