"""Isolated outliers. Samples that stand out are suspects, and are replaced only if the signal cannot explain them.

The multiples of the deviation and the shares here were tuned on `python -m bench harm sensors`, with seeds under 200.
"""

import itertools

import torch
from torch import Tensor

from torchft._checks import may_hold
from torchft.denoisers.neighbors.base import Neighborhood
from torchft.denoisers.noise.samples import MOST_STACKED, Extremes, on_the_floor
from torchft.linalg.basics import ascending, median, quantiles

_FREQUENT = 0.01  # the share of the samples that stand alone above a floor, from which they are events
_MOST = 0.4  # of the samples: any more are no outliers
_SOME = 20  # of stuck samples, at least one in that many is glaring; and that many need no further proof
_FEWEST_STUCK = 5  # suspects that share a value
_CROWDED = 0.003  # the share of sure outliers from which less sure ones are taken too
_LIFT = 3.0  # deviations by which a shoulder stands out
_RARE, _SHOULDER = 0.005, 0.03  # where over that share of the samples do, it needs that share of its peak's height too
_ALIKE = 1.5  # outliers within this factor of a sample's height, or above it, vouch for it
_ROUGH = 0.33  # the signal's own steps of this share of that height speak against it
_NOISY_STEP = 6.0  # deviations of a step, which the noise may have made
_STEPS = 15.0  # of those steps, which a second outlier outweighs
_VOTES = 3  # of the channels in which a sample is a suspect, it must be an outlier in one of that many
_SKEWED = 4.0  # times as many samples stand out on the side of a long tail as on the other
_GAP = 5.0  # a factor between two successive heights, which a tail hardly has
_Listed = tuple[Tensor, Tensor]


def _beside(neighbors: Neighborhood, places: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    """From the indices of ``k`` values in a signal to those of their ``(k, neighbours)``."""
    signals, samples, channels = places
    return signals[:, None], neighbors.beside(samples), channels[:, None]


def replaced(neighbors: Neighborhood, x: Tensor, flags: Tensor) -> Tensor:
    """Gives the flagged samples the median of their neighbours that are not flagged, or else of all."""
    places = flags.nonzero(as_tuple=True)
    return _replaced_at(x, flags, places, _beside(neighbors, places)) if len(places[0]) else x


def _replaced_at(x: Tensor, flags: Tensor, places: tuple[Tensor, ...], beside: tuple[Tensor, ...]) -> Tensor:
    around, spoilt = x[beside], flags[beside]
    spoilt = spoilt & ~spoilt.all(1, keepdim=True)
    ordered = ascending(around.masked_fill(spoilt, torch.inf), 1)
    count = (~spoilt).sum(1, keepdim=True)
    middle = ordered.gather(1, torch.cat([(count - 1) // 2, count // 2], 1))
    return x.index_put(places, middle.mean(1))


def glaring(x: Tensor, extremes: Extremes, deviation: Tensor) -> Tensor:
    """Samples that stand out whatever the local noise may be. They are kept from its measurement."""
    return extremes.excess(x) > 3 * (extremes.high - extremes.low).relu() + 4 * deviation


def find_outliers(
    neighbors: Neighborhood, x: Tensor, extremes: Extremes, deviation: Tensor, eligible: Tensor
) -> Tensor | None:
    """Samples, alone or in pairs, that are far from everything within two steps, in quiet surroundings; or None.

    Where many samples fail this test, the signal is known to be spoilt, and a looser one is applied. Those then stay
    that the signal explains: by their shoulders, its long tail, or its own roughness.
    """
    suspects = (extremes.excess(x) > 3 * deviation) & eligible
    places = suspects.nonzero(as_tuple=True)
    if not len(places[0]):
        return None
    beside = _beside(neighbors, places)
    rest = _replaced_at(x, suspects, places, beside)
    near = _widened(neighbors, rest, rest)
    top = torch.maximum(near[0][places], near[0][beside].amax(1))  # the second step, at the suspects alone
    bottom = torch.minimum(near[1][places], near[1][beside].amin(1))
    values, deviations = x[places], deviation.expand_as(x)[places]
    unrest = (top - bottom - 4.5 * deviations).relu()
    is_sure = torch.maximum(values - top, bottom - values) > 3.5 * deviations + 4 * unrest
    ordered = ascending(values, 0)
    if not torch.cat([is_sure, ordered[_FEWEST_STUCK - 1 :] == ordered[: 1 - _FEWEST_STUCK]]).any():
        return None
    sure = suspects.index_put(places, is_sure)
    stuck = _stuck(neighbors, x, extremes, suspects, deviation, eligible)
    if not (sure | stuck).any():
        return None
    top, bottom = _widened(neighbors, *_widened(neighbors, *near))
    sure = sure & (torch.maximum(x - top, bottom - x) >= 2 * deviation)  # the fragment of a region is near its like
    crowded = _are_many(sure, eligible) | _are_many(stuck, eligible)
    sure = sure | stuck
    if crowded.any():
        sure = torch.where(crowded, _loosely(neighbors, x, sure, deviation, eligible), sure)
    if sure.any():
        rest, listed = replaced(neighbors, x, sure), _listed(sure)
        are_plain = stuck & (stuck.sum(1, keepdim=True) >= _SOME)  # a few like peaks may share a value too
        is_peak = _have_shoulders(neighbors, x, rest, sure & ~are_plain, listed, deviation) & ~are_plain
        is_signal = is_peak | (_end_a_long_tail(neighbors, x, rest, sure, listed) & ~stuck)
        # A stuck sample, or a pixel, is no fragment of a region if its value lies beyond all others.
        is_beyond = torch.maximum(x - rest.amax(1, keepdim=True), rest.amin(1, keepdim=True) - x) > 0
        is_foreign = is_beyond & (stuck | neighbors.has_textures)
        sure = sure & ~is_signal & (is_foreign | ~_are_within_roughness(neighbors, x, rest, sure, listed, deviation))
    if x.shape[2] > 1:
        # Of many channels in which a true feature stands out, one may not show that it is true.
        sure = sure & (stuck | (_VOTES * sure.sum(2, keepdim=True) >= suspects.sum(2, keepdim=True)))
        sure = _across_channels(neighbors, x, sure, deviation, eligible)
    return sure & (sure.sum(1, keepdim=True) <= _MOST * eligible.sum(1, keepdim=True))


def _have_shoulders(
    neighbors: Neighborhood, x: Tensor, rest: Tensor, flags: Tensor, listed: _Listed, deviation: Tensor
) -> Tensor:
    """A peak lifts its neighbours above their surroundings, and a spike leaves them alone.

    A narrow peak may lift only one, as noise or a slope would at times. So that is counted over all flagged samples,
    against how often it happens anywhere: a sign test.
    """
    surroundings = neighbors.average(rest)
    is_up = x > rest
    around = Extremes.of(neighbors, (x - surroundings) / deviation)
    raising, lowering = around.high + around.lowest, -around.low - around.highest  # in which a slope cancels
    lift = torch.where(is_up, raising, lowering)
    is_rare = _number_above(torch.maximum(raising, lowering), lift, listed) < _RARE * x.shape[1]
    is_peak = lift > _LIFT + ~is_rare * _SHOULDER * (x - rest).abs() / deviation

    for _ in range(5):
        surroundings = neighbors.average(surroundings)
    offsets = (x - surroundings) / deviation
    raised, lowered = (neighbors.any_beside(side) for side in (offsets > _LIFT, offsets < -_LIFT))
    seen = (torch.where(is_up, raised, lowered) & flags).sum(1, keepdim=True)
    up, down = (side.to(x.dtype).mean(1, keepdim=True) for side in (raised, lowered))
    chances = flags * torch.where(is_up, up, down)
    scatter = ((chances * (1 - chances)).sum(1, keepdim=True) + 0.1).sqrt()
    are_peaks = (seen > chances.sum(1, keepdim=True) + 4 * scatter) & (2 * seen > flags.sum(1, keepdim=True))
    return is_peak | are_peaks


def _are_within_roughness(
    neighbors: Neighborhood, x: Tensor, rest: Tensor, flags: Tensor, listed: _Listed, deviation: Tensor
) -> Tensor:
    """A signal with steep flanks or jumps also has the odd feature of one sample, which is about as high.

    The number of those scatters by the root of the number of such steps. So ``k`` flagged samples of a height are
    outliers if ``(k − 1)²`` outweighs that number, and a lone one only if nothing else in the signal comes near it.
    """
    heights = (x - rest).abs()
    top, bottom = _widened(neighbors, rest, rest)
    steps = torch.maximum(top - rest, rest - bottom) - _NOISY_STEP * deviation
    is_alone = flags & ~neighbors.any_beside(flags)  # a cluster cannot vouch for itself
    alike = _number_above(heights * is_alone, heights / _ALIKE, listed)
    return _number_above(steps, _ROUGH * heights, listed) > _STEPS * (alike - 1).relu() ** 2


def _end_a_long_tail(neighbors: Neighborhood, x: Tensor, rest: Tensor, flags: Tensor, listed: _Listed) -> Tensor:
    """Rain, wind and floods are skewed, and their record days only carry on a tail that lesser days have begun.

    Then many samples that are not flagged stand out half as far as the typical flagged one, and on its side alone. The
    tail ends at the first wide gap among the heights.
    """
    offsets = rest - neighbors.average(rest)
    in_a_tail = torch.zeros_like(flags)
    for side in (1, -1):
        own = flags & (side * (x - rest) > 0)
        if not may_hold(own):
            continue
        heights = side * (x - rest)
        flagged = _among(heights, own, listed)
        half = median(flagged, 1, keepdim=True) / 2
        along, against = ((sign * offsets > half).sum(1, keepdim=True) for sign in (side, -side))
        is_long = (along > _SKEWED * (against + 2)) & (2 * along > own.sum(1, keepdim=True))
        if is_long.any():
            ordered = ascending(torch.maximum(flagged, 2 * half), 1)
            end = torch.where(ordered.roll(-1, 1) > _GAP * ordered, ordered, torch.inf).amin(1, keepdim=True)
            in_a_tail = in_a_tail | (is_long & own & (heights <= end))
    return in_a_tail


def _listed(flags: Tensor) -> _Listed:
    """The flagged samples of each channel as ``(batch, most, channels)``, and which entries of that table are such."""
    counts = flags.sum(1)
    is_taken = torch.arange(max(1, int(counts.max())), device=flags.device) < counts[..., None]
    samples = torch.zeros_like(is_taken, dtype=torch.long).masked_scatter_(is_taken, flags.mT.nonzero()[:, 2])
    return samples.mT, is_taken.mT


def _among(values: Tensor, flags: Tensor, listed: _Listed) -> Tensor:
    """The values at those of the ``listed`` samples that are flagged, and NaN at the others."""
    samples, is_taken = listed
    return values.gather(1, samples).where(is_taken & flags.gather(1, samples), torch.nan)


def _number_above(values: Tensor, bounds: Tensor, listed: _Listed) -> Tensor:
    """How many of a channel's values exceed the bound at each ``listed`` sample; zero at the others."""
    samples, is_taken = listed
    ordered, sought = ascending(values, 1).mT.contiguous(), bounds.gather(1, samples).mT.contiguous()
    above = values.shape[1] - torch.searchsorted(ordered, sought, right=True).mT
    return torch.zeros_like(bounds).scatter_add_(1, samples, (above * is_taken).to(bounds.dtype))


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
    if not flags.any():
        return flags
    counts = known.sum(1, keepdim=True)
    has_floor = on_the_floor(x, known).any(1, keepdim=True)
    if neighbors.has_textures:
        rest = replaced(neighbors, x, flags)
        lost = (x - rest).mean(1, keepdim=True)
        has_floor = has_floor | (lost > neighbors.average(rest).std(1, keepdim=True))
    lesser = flags & (x < x.masked_fill(~flags, -torch.inf).amax(1, keepdim=True))  # stuck samples share one value
    return has_floor & (lesser.sum(1, keepdim=True) >= (_FREQUENT * counts).clamp(min=2))


def _widened(neighbors: Neighborhood, top: Tensor, bottom: Tensor) -> tuple[Tensor, Tensor]:
    """Bounds that hold one step further."""
    tops, bottoms = itertools.tee(neighbors.around(top)) if top is bottom else map(neighbors.around, (top, bottom))
    if not top.is_cpu and top.numel() <= MOST_STACKED:
        return torch.stack([top, *tops]).amax(0), torch.stack([bottom, *bottoms]).amin(0)
    wider = top.clone(), bottom.clone()
    for above, below in zip(tops, bottoms, strict=True):
        wider[0].clamp_min_(above)
        wider[1].clamp_max_(below)
    return wider


def _are_many(flags: Tensor, eligible: Tensor) -> Tensor:
    counts = flags.sum(1, keepdim=True)
    return (counts >= 5) & (counts > _CROWDED * eligible.sum(1, keepdim=True))


def _stuck(
    neighbors: Neighborhood, x: Tensor, extremes: Extremes, suspects: Tensor, deviation: Tensor, eligible: Tensor
) -> Tensor:
    """Samples that hold the one value that many high suspects share, such as 255, or many low ones, and stand out."""
    flags, listed = None, _listed(suspects)
    for side, share in ((suspects & (x > extremes.high), 0.85), (suspects & (x < extremes.low), 0.15)):
        # Stuck values are extreme, so they fill the outer end of the suspects' range.
        outer = quantiles(_among(x, side, listed), [share], 1)[0]
        holds_it = (x == outer) & eligible
        shared = (holds_it & side).sum(1, keepdim=True)
        common = (
            (shared >= _FEWEST_STUCK)
            & (5 * shared > side.sum(1, keepdim=True))
            & (4 * shared > holds_it.sum(1, keepdim=True))
        )
        if common.any():
            # Like peaks share a value too, but each has shoulders. Of samples that stick at random, many have none.
            abrupt = (holds_it & glaring(x, extremes, deviation)).sum(1, keepdim=True)
            common = common & (_SOME * abrupt >= shared)
            found = holds_it & common & (neighbors.average(holds_it.to(x.dtype)) < 0.6)
            flags = found if flags is None else flags | found
    if flags is None:
        return torch.zeros_like(suspects)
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
