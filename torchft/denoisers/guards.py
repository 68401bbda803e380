"""What keeps the automatic method from harm: each guard takes back a part of its change.

The numbers here were tuned on `python -m bench harm specialist`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchft.denoisers.base import Problem
from torchft.denoisers.neighbors.series import SeriesNeighborhood
from torchft.denoisers.noise.field import TINY
from torchft.denoisers.noise.model import Model

_SURE_FROM = 250  # degrees of freedom of pure noise, from which its measure is trusted
_CROWDED = (2.0, 4.0)  # times the noise: the fine detail from which doubt begins, and at which it is full
_LONG = (0.25, 0.45)  # the same for the share of the degrees of freedom that are kept
_COARSE = 300  # samples
_MOST_DOUBT = 0.9
_PILED = 0.002  # the share of the samples at an extreme value from which that is a limit
_DRY = 0.05  # the share of exact zeros from which they are a state of their own


class Outcome(NamedTuple):
    """The ``values`` so far for a ``problem``, in the units of its noise ``model``; and what the blend found."""

    values: Tensor
    problem: Problem
    model: Model
    blended: Tensor
    dof: Tensor
    variance: Tensor  # (batch, 1, channels)
    may_doubt: bool  # whether the noise was measured, and the result left to the blend
    doubt: Tensor | None = None  # the share of the change that has been taken back

    def doubting(self, share: Tensor) -> "Outcome":
        """Takes back at least that share. Half of a change has 3/4 of its gain if it was right, and 1/4 of its harm."""
        doubt = share if self.doubt is None else torch.maximum(self.doubt, share)
        return self._replace(values=torch.lerp(self.blended, self.model.extended, doubt), doubt=doubt)

    def is_noisy(self) -> Tensor:
        """Whether there is more noise than the signal's own rounding."""
        units = self.problem.frame.units
        rounding = 2 * torch.finfo(self.values.dtype).eps * (1 + units.centre.abs() / units.spread)
        return (self.variance > 2 * TINY + rounding**2) & self.model.noise.mask.any(1, keepdim=True)


def few_samples(outcome: Outcome) -> Outcome:
    """If nearly all of a short signal's freedom is kept, the rest may just as well be detail."""
    if not outcome.may_doubt:
        return outcome
    count = outcome.model.noise.mask.sum(1, keepdim=True)
    share = (outcome.dof / count.clamp(min=1)).clamp(0, 1)
    return outcome.doubting(share**2 * _SURE_FROM / (_SURE_FROM + count * (1 - share)))


def crowding(outcome: Outcome) -> Outcome:
    """Detail may have passed for noise.

    Off a grid, no high-pass filter is blind to a slope or avoids every jump. If most of what the filter passes is
    detail, and yet no method finds a short description of it, the rest of what it passes is probably detail too. On a
    few hundred samples, a jump may be within the filter's reach of nearly all, so that its size tells nothing.
    """
    neighbors, mask = outcome.problem.neighbors, outcome.model.noise.mask
    if not outcome.may_doubt or neighbors.shape is not None:
        return outcome
    passed = neighbors.details(outcome.model.extended, mask).fine.energy.mean(1, keepdim=True)
    kept = outcome.dof / mask.sum(1, keepdim=True).clamp(min=1)
    is_detail = ((passed / outcome.variance - _CROWDED[0]) / (_CROWDED[1] - _CROWDED[0])).clamp(0, 1)
    is_long = ((kept - _LONG[0]) / (_LONG[1] - _LONG[0])).clamp(0, 1)
    is_coarse = min(1.0, (_COARSE / neighbors.size) ** 2)
    return outcome.doubting(_MOST_DOUBT * torch.maximum(is_detail * is_long, is_coarse * is_long**2))


def noiseless(outcome: Outcome) -> Outcome:
    """A signal or an area without noise is left as it is."""
    may_change = outcome.is_noisy() & (outcome.model.noise.mask | ~outcome.problem.known)
    return outcome._replace(values=torch.where(may_change, outcome.values, outcome.model.signal))


def flat_holes(outcome: Outcome) -> Outcome:
    """A hole in a flat area takes that area's value."""
    values, known, sources = outcome.values, outcome.problem.known, outcome.model.sources
    if known.all() or torch.equal(known, sources):
        return outcome
    filled = outcome.problem.neighbors.fill(values, known)
    return outcome._replace(values=torch.where((known == sources).all(1, keepdim=True), values, filled))


def limits(outcome: Outcome) -> Outcome:
    """Where many samples sit at the least or the greatest value, that is a limit, as 0 is for counts."""
    signal, known = outcome.model.signal, outcome.problem.known
    ends = least, greatest = signal.detach().aminmax(dim=1, keepdim=True)
    piled = [((signal == end) & known).sum(1, keepdim=True) > 2 + _PILED * signal.shape[1] for end in ends]
    bounds = torch.where(piled[0], least, -torch.inf), torch.where(piled[1], greatest, torch.inf)
    return outcome._replace(values=outcome.values.clamp(*bounds))


def dry_days(outcome: Outcome) -> Outcome:
    """Exact zeros stay if they are a measured series' floor, as on days without rain. Counts of zero are noisy."""
    if not isinstance(outcome.problem.neighbors, SeriesNeighborhood):
        return outcome
    y, known = outcome.problem.copies[0], outcome.problem.known
    is_zero = (y == 0) & known
    is_floor = (y.amin(1, keepdim=True) == 0) & (is_zero.sum(1, keepdim=True) > 2 + _DRY * known.sum(1, keepdim=True))
    are_counts = ((y == y.round()) | ~known).all(1, keepdim=True)
    is_dry = is_zero & is_floor & ~are_counts & ~outcome.model.outliers
    if not is_dry.any():
        return outcome
    # What smoothing has spread over the dry days goes back to the wet ones around them, so that the total stays.
    neighbors, floor = outcome.problem.neighbors, outcome.problem.frame.units.scaled(y)
    wet = neighbors.average((~is_dry).to(y.dtype))
    spilt = neighbors.average(is_dry * (outcome.values - floor) / wet.clamp(min=1e-3))
    return outcome._replace(values=torch.where(is_dry, floor, outcome.values + spilt))


GUARDS = [few_samples, crowding, noiseless, flat_holes, limits, dry_days]
