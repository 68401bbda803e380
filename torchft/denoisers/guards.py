"""What keeps the automatic method from harm: each guard takes back a part of its change.

The numbers here were tuned on `python -m bench harm specialist`.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchft._checks import everywhere
from torchft.denoisers import removed
from torchft.denoisers.base import Problem
from torchft.denoisers.gaps import from_other_channels
from torchft.denoisers.neighbors.series import SeriesNeighborhood
from torchft.denoisers.noise.field import TINY
from torchft.denoisers.noise.model import Model

_SURE_FROM = 250  # degrees of freedom of pure noise, from which its measure is trusted
_CROWDED = (3.0, 5.0)  # times the noise: the fine detail from which doubt begins, and at which it is full
_UNCHECKED = (0.5, 0.64)  # the same for the share of the freedom that is kept, on a graph without coordinates
_MOST_DOUBT = 0.85
_SHORT = 0.85  # of the energy that is due, or of half the noise's: with less, a mosaic may have raised the measure
_SLIGHT = 0.05  # of the noise's energy: a change with less is taken back without a word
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
    is_noisy: Tensor  # whether there is more noise than the signal's own rounding
    may_doubt: bool  # whether the noise was measured, and the result left to the blend
    doubt: Tensor | None = None  # the share of the change that has been taken back

    @staticmethod
    def of(found: Any, problem: Problem, model: Model, may_doubt: bool) -> "Outcome":
        """From the blend's candidate."""
        values, variance, units = found.values[0], found.sigma**2, problem.frame.units
        rounding = 2 * torch.finfo(values.dtype).eps * (1 + units.centre.abs() / units.spread)
        is_noisy = (variance > 2 * TINY + rounding**2) & model.noise.mask.any(1, keepdim=True)
        return Outcome(values, problem, model, values, found.dof, variance, is_noisy, may_doubt)

    def doubting(self, share: Tensor) -> "Outcome":
        """Takes back at least that share. Half of a change has 3/4 of its gain if it was right, and 1/4 of its harm."""
        doubt = share if self.doubt is None else torch.maximum(self.doubt, share)
        return self._replace(values=torch.lerp(self.blended, self.model.extended, doubt), doubt=doubt)

    def noisy_samples(self) -> Tensor:
        """``(batch, 1, channels)``: the samples that hold noise, or one."""
        return self.model.noise.mask.sum(1, keepdim=True).clamp(min=1).to(self.values.dtype)

    def kept(self) -> Tensor:
        """The share of their freedom that the blend has kept."""
        return (self.dof / self.noisy_samples()).clamp(0, 1)


def little_left_over(outcome: Outcome) -> Outcome:
    """If most of the freedom is kept, the rest may just as well be detail.

    So it is on a short signal. Off a grid, no high-pass filter is blind to a slope or avoids every jump. So it is there
    too, if most of what the filter passes is detail, or if there are no coordinates to take the slopes out with.
    """
    if not outcome.may_doubt:
        return outcome
    neighbors, count, kept = outcome.problem.neighbors, outcome.noisy_samples(), outcome.kept()
    outcome = outcome.doubting(kept**2 * _SURE_FROM / (_SURE_FROM + count * (1 - kept)))
    if neighbors.shape is not None:
        return outcome
    passed = neighbors.details(outcome.model.extended, outcome.model.noise.mask).fine.energy.mean(1, keepdim=True)
    doubt = removed.ramp(passed / outcome.variance, _CROWDED) * removed.ramp(kept, removed.LONG)
    if not neighbors.is_blind_to_slopes:
        doubt = torch.maximum(doubt, removed.ramp(kept, _UNCHECKED))
    return outcome.doubting(_MOST_DOUBT * doubt)


def unlike_noise(outcome: Outcome) -> Outcome:
    """What was removed must look like the white noise that was measured."""
    model, problem, neighbors = outcome.model, outcome.problem, outcome.problem.neighbors
    if not outcome.may_doubt or model.noise.spectrum is not None:
        return outcome
    count, kept, is_noisy = outcome.noisy_samples(), outcome.kept(), outcome.is_noisy
    scale = model.noise.mask * is_noisy / outcome.variance.sqrt()
    energy = ((model.extended - outcome.blended) * scale).square().sum(1, keepdim=True) / count
    larger, smaller = removed.is_far_larger(energy, kept), removed.is_far_smaller(energy, kept)
    outcome = outcome.doubting(larger + smaller)
    doubts = {removed.LARGER: larger, removed.SMALLER: smaller * (energy > _SLIGHT)}
    if neighbors.shape is None:
        removed.warn_of_doubts(doubts)
        return outcome

    given = problem.frame.units.scaled(problem.copies[0])
    covariance = removed.covariances(((given - outcome.blended) * scale).detach(), neighbors.shape, count)
    is_periodic = removed.is_periodic(covariance, kept, count)
    falls_short = is_noisy & (energy < _SHORT * (1 - kept).clamp(min=0.5))
    if neighbors.has_textures and falls_short.any():  # what the methods have kept may have been measured as noise
        detail = removed.covariances((given - neighbors.average(given)).detach(), neighbors.shape, count)
        is_periodic = is_periodic | (falls_short & removed.is_mosaic(detail))
    is_dither = removed.follows_the_result(given, problem.known, covariance, kept, count) & ~is_periodic
    removed.warn_of_doubts(doubts | {removed.PERIODIC: is_periodic, removed.FOLLOWS: is_dither})
    # A pattern's samples are no outliers either.
    is_undone = (is_periodic | is_dither) & problem.known
    model = model._replace(signal=torch.where(is_undone, given, model.signal), outliers=model.outliers & ~is_undone)
    return outcome._replace(values=torch.where(is_undone, given, outcome.values), model=model)


def noiseless(outcome: Outcome) -> Outcome:
    """A signal or an area without noise is left as it is."""
    may_change = outcome.is_noisy & (outcome.model.noise.mask | ~outcome.problem.known)
    return outcome._replace(values=torch.where(may_change, outcome.values, outcome.model.signal))


def flat_holes(outcome: Outcome) -> Outcome:
    """A hole in a flat area takes that area's value."""
    values, known, sources = outcome.values, outcome.problem.known, outcome.model.sources
    if everywhere(known) or torch.equal(known, sources):
        return outcome
    filled = outcome.problem.neighbors.fill(values, known)
    return outcome._replace(values=torch.where((known == sources).all(1, keepdim=True), values, filled))


def gaps(outcome: Outcome) -> Outcome:
    """A gap in one channel is filled from the others."""
    problem = outcome.problem
    return outcome._replace(values=from_other_channels(outcome.values, problem.known, problem.neighbors.fill))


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


GUARDS = [little_left_over, unlike_noise, noiseless, flat_holes, gaps, limits, dry_days]
