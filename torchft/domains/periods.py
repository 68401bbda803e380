"""Coordinates that wrap. ``periods`` has a number for each coordinate, 0 for one that does not; or it is empty."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor


def shortest(steps: Tensor, periods: Sequence[float]) -> Tensor:
    """Of the steps ``(..., d)`` between all copies of two points."""
    if not any(periods):
        return steps
    turns = (steps.detach() * steps.new_tensor([period and 1 / period for period in periods])).round()
    return steps - turns * steps.new_tensor(periods)


def circular_mean(along: Tensor, period: float, summed: Callable[[Tensor], Tensor]) -> Tensor:
    """Of a coordinate ``(n, 1)``, for each group over which columns are ``summed``: the angle of the mean direction."""
    angles = math.tau / period * along
    cosines, sines = summed(torch.cat([angles.cos(), angles.sin()], 1)).split(1, 1)
    return (period / math.tau * torch.atan2(sines, cosines + 1e-30)).remainder(period)
