"""The automatic method on one neighbourhood: normalise, model the noise, blend, and restore the units."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchft._progress import each, stage
from torchft._runtime.cache import per_shape
from torchft.denoisers.banks.base import FilterBank
from torchft.denoisers.base import EPSILON, Candidate, Denoised, Method, Problem, offers_candidates
from torchft.denoisers.combine.blend import Blend, blend
from torchft.denoisers.combine.channels import across_channels
from torchft.denoisers.combine.tiles import in_tiles, is_large
from torchft.denoisers.methods import bm3d
from torchft.denoisers.methods.linear import LinearMethod
from torchft.denoisers.methods.lowrank import LowRank
from torchft.denoisers.methods.tikhonov import Tikhonov
from torchft.denoisers.methods.tv import TotalVariation
from torchft.denoisers.methods.wavelets import Wavelets
from torchft.denoisers.neighbors.base import Neighborhood
from torchft.denoisers.neighbors.grid import GridNeighborhood
from torchft.denoisers.neighbors.series import SeriesNeighborhood
from torchft.denoisers.noise import correlated, model
from torchft.denoisers.noise.field import TINY, NoiseField
from torchft.denoisers.own import Frame, Units, own_candidate
from torchft.linalg import basics

# Tuned on `python -m bench harm specialist`.
_PROBED = 4096  # short signals take several probes, up to this many values in all
_MOST_PROBES = 8
_SURE_FROM = 250  # degrees of freedom of pure noise, from which its measure is trusted
_CROWDED = (2.0, 4.0)  # times the noise: the fine detail from which doubt begins, and at which it is full
_LONG = (0.25, 0.45)  # the same for the share of the degrees of freedom that are kept
_COARSE = 300  # samples
_MOST_DOUBT = 0.9
_PILED = 0.002  # the share of the samples at an extreme value from which that is a limit
_DRY = 0.05  # the share of exact zeros from which they are a state of their own
_SPARSEST = 0.3  # of known samples, under which interpolation spreads their noise no further
_LIMIT = 1e8  # times the signal's spread: a wilder value would overflow when it is squared twice


class Options(NamedTuple):
    """What the user has said: about the noise, and which ``methods`` run beside the default ones or in their place."""

    assumptions: model.Assumptions = model.Assumptions()
    methods: Sequence[Callable[..., Tensor]] = ()
    has_defaults: bool = True
    is_blended: bool = True  # if not, the one method's result is taken whatever its risk
    adds_noise: bool = False  # in place of removing it: a fresh draw of the same


def default_methods(neighbors: Neighborhood) -> list[Method]:
    if isinstance(neighbors, GridNeighborhood):
        return [Tikhonov(), *([bm3d.BM3D()] if bm3d.suits(neighbors.shape) else []), TotalVariation()]
    if isinstance(neighbors, SeriesNeighborhood):
        return [LowRank(), Tikhonov(), Wavelets(), TotalVariation()]
    return [*([] if neighbors.domain.points is None else [LowRank()]), Tikhonov(), TotalVariation()]


def denoise_signals(
    y: Tensor, known: Tensor | None, sigma: Tensor | None, neighbors: Neighborhood, frame: Frame, options: Options
) -> Denoised:
    """``known`` is shaped like ``y``. So is a given ``sigma``, or it has one sample; NaN there means unknown."""
    if neighbors.size < 3:
        return Denoised.of(y)
    y = y.mT.contiguous().mT  # the loops, and sums over the samples, are fastest on contiguous channels
    known = torch.ones_like(y, dtype=torch.bool) if known is None else known
    y = _filled(neighbors, known, y)

    units = Units.of(y)

    said = options.assumptions.correlated
    spectrum = None
    if said or (said is None and sigma is None):
        spectrum = correlated.measure(neighbors, _scaled(y, units), known)
    verdicts = correlated.decided(spectrum, insists=bool(said))
    if any(verdicts) and not all(verdicts):
        return _by_verdict(verdicts, y, known, neighbors, frame, options)

    on_part = functools.partial(_denoise, units=units, spectrum=spectrum if all(verdicts) else None, options=options)
    if isinstance(neighbors, GridNeighborhood) and is_large(neighbors) and all(map(offers_candidates, options.methods)):
        return in_tiles(on_part, y, known, sigma, neighbors)
    return on_part(y, known, sigma, neighbors, frame)


def _scaled(y: Tensor, units: Units) -> Tensor:
    return ((y - units.centre) / units.spread).clamp(-_LIMIT, _LIMIT)


def _by_verdict(
    verdicts: list[bool], y: Tensor, known: Tensor, neighbors: Neighborhood, frame: Frame, options: Options
) -> Denoised:
    """Denoises the signals with white noise, and then those with correlated noise."""
    result = Denoised.of(y)
    for verdict in (False, True):
        index = torch.tensor([place for place, own in enumerate(verdicts) if own == verdict], device=y.device)
        settled = options._replace(assumptions=options.assumptions._replace(correlated=verdict))
        result = result.with_items(index, denoise_signals(y[index], known[index], None, neighbors, frame, settled))
    return result


def _denoise(
    y: Tensor,
    known: Tensor,
    sigma: Tensor | None,
    neighbors: Neighborhood,
    frame: Frame,
    units: Units,
    spectrum: correlated.Measured | None,
    options: Options,
) -> Denoised:
    """``spectrum`` is that of correlated noise, in those ``units``."""
    scaled = _scaled(y, units)
    given = None if sigma is None else (sigma / units.spread).clamp(max=_LIMIT).square()
    solver = _Solver(neighbors, frame, units, options, is_measured=sigma is None)
    keep_outliers = options.assumptions.keep_outliers
    with stage(0, 0.3):
        if spectrum is None:
            fitted = model.fit_white(neighbors, scaled, known, given, keep_outliers, solver.least_residual)
        else:
            fitted = model.fit_correlated(neighbors, scaled, known, given, spectrum, keep_outliers)
    if options.adds_noise:
        signs = 2 * torch.randint_like(y, 2)[None] - 1
        draw = _as_noise(signs, fitted.noise, neighbors)[0]
        return Denoised.of(y + units.spread * draw, sigma=units.spread * fitted.noise.mean_variance().sqrt())
    with stage(0.3, 1):
        found, noise = solver.solve(fitted)

    # A signal whose noise is no more than its own rounding is left as it is.
    rounding = 2 * torch.finfo(y.dtype).eps * (1 + units.centre.abs() / units.spread)
    variance = noise.mean_variance()
    is_noisy = (variance > 2 * TINY + rounding**2) & noise.mask.any(1, keepdim=True)
    dof = found.divergence / variance
    values = found.values[0]
    if sigma is None and options.is_blended:
        count = noise.mask.sum(1, keepdim=True)
        doubt = _doubt(dof, count)
        if neighbors.shape is None:
            doubt = torch.maximum(doubt, _crowding(neighbors, fitted.extended, noise, dof / count.clamp(min=1)))
        values = torch.lerp(values, fitted.extended, doubt)
    values = torch.where(is_noisy & (noise.mask | ~known), values, fitted.signal)
    if not known.all() and not torch.equal(known, fitted.sources):  # a hole in a flat area takes that area's value
        values = torch.where((known == fitted.sources).all(1, keepdim=True), values, neighbors.fill(values, known))
    values = _within_limits(values, fitted.signal, known)
    if isinstance(neighbors, SeriesNeighborhood):
        values = torch.where(_is_dry(y, known, fitted.outliers), scaled, values)

    out = torch.where(fitted.outliers, units.centre + units.spread * values, y + units.spread * (values - scaled))
    level = torch.where(is_noisy, variance.sqrt(), 0)
    if given is not None:
        level = torch.where(given[:, :1].isnan(), level, given.mean(1, keepdim=True).sqrt())
    outliers = fitted.outliers.sum(1, keepdim=True)
    return Denoised.of(out, rank=found.rank, dof=dof, sigma=level * units.spread, outliers=outliers)


def _doubt(dof: Tensor, count: Tensor) -> Tensor:
    """The share of the change that is taken back, because the noise was measured on little.

    If nearly all of a short signal's freedom is kept, the rest may just as well be detail. Half of a change has three
    quarters of its gain if it was right, and a quarter of its harm if it was not.
    """
    share = (dof / count.clamp(min=1)).clamp(0, 1)
    return share**2 * _SURE_FROM / (_SURE_FROM + count * (1 - share))


def _crowding(neighbors: Neighborhood, x: Tensor, noise: NoiseField, kept: Tensor) -> Tensor:
    """The share of the change that is taken back, because detail may have passed for noise.

    Off a grid, no high-pass filter is blind to a slope or avoids every jump. If most of what the filter passes is
    detail, and yet no method finds a short description of it, the rest of what it passes is probably detail too. On a
    few hundred samples, a jump may be within the filter's reach of nearly all, so that its size tells nothing.
    """
    passed = neighbors.details(x, noise.mask).fine.energy.mean(1, keepdim=True)
    is_detail = ((passed / noise.mean_variance() - _CROWDED[0]) / (_CROWDED[1] - _CROWDED[0])).clamp(0, 1)
    is_long = ((kept - _LONG[0]) / (_LONG[1] - _LONG[0])).clamp(0, 1)
    is_coarse = min(1.0, (_COARSE / neighbors.size) ** 2)
    return _MOST_DOUBT * torch.maximum(is_detail * is_long, is_coarse * is_long**2)


def _filled(neighbors: Neighborhood, known: Tensor, y: Tensor) -> Tensor:
    return y if known.all() else neighbors.fill(y, known)


def _within_limits(values: Tensor, signal: Tensor, known: Tensor) -> Tensor:
    """Where many samples sit at the least or the greatest value, that is a limit, as 0 is for counts."""
    least, greatest = signal.detach().aminmax(dim=1, keepdim=True)
    piled = [
        ((signal == limit) & known).sum(1, keepdim=True) > 2 + _PILED * signal.shape[1] for limit in (least, greatest)
    ]
    return values.clamp(torch.where(piled[0], least, -torch.inf), torch.where(piled[1], greatest, torch.inf))


def _is_dry(y: Tensor, known: Tensor, outliers: Tensor) -> Tensor:
    """Exact zeros that are the floor of a measured quantity, as on days without rain. Counts of zero are noisy."""
    is_zero = (y == 0) & known
    is_floor = (y.amin(1, keepdim=True) == 0) & (is_zero.sum(1, keepdim=True) > 2 + _DRY * known.sum(1, keepdim=True))
    are_counts = ((y == y.round()) | ~known).all(1, keepdim=True)
    return is_zero & is_floor & ~are_counts & ~outliers


class _Solver:
    """Runs the methods on a normalised signal, and blends them."""

    def __init__(
        self, neighbors: Neighborhood, frame: Frame, units: Units, options: Options, is_measured: bool
    ) -> None:
        self.neighbors = neighbors
        self.options = options
        self.is_measured = is_measured
        self.defaults = default_methods(neighbors)
        self.banks: dict[Method, list[FilterBank]] = {}
        chosen = [method for method in options.methods if isinstance(method, Method) and offers_candidates(method)]
        self.built_in = [*(self.defaults if options.has_defaults else []), *chosen]
        own = [method for method in options.methods if not offers_candidates(method)]
        self.own = [functools.partial(own_candidate, method, frame, units) for method in own]

    def least_residual(self, y: Tensor) -> Tensor:
        """The least variance that the default linear filters leave over. The blend uses their banks again."""
        linear = [method for method in self.defaults if isinstance(method, LinearMethod)]
        self.banks = {method: method.filter_banks(y, self.neighbors) for method in linear}
        variances = [bank.variance for banks in self.banks.values() for bank in banks]
        return torch.stack(variances).amin(0).view(len(y), 1, -1)

    def solve(self, fitted: model.Model) -> tuple[Blend, NoiseField]:
        """The result, and the noise, which the channels may have corrected."""
        if fitted.extended.shape[2] == 1 or not self.built_in:
            return self._blended(fitted.extended, fitted.noise, fitted.sources, False), fitted.noise
        return across_channels(self._blended, fitted, self.neighbors, self.is_measured, tries_both=bool(self.own))

    def _blended(self, y: Tensor, noise: NoiseField, known: Tensor, is_rotated: bool) -> Blend:
        problem = self._perturbed(y, noise, known)
        problem = problem._replace(first_channel_leads=is_rotated, banks={} if is_rotated else self.banks)
        offers = each(lambda method: _candidates(method, problem), self.built_in)
        candidates = [candidate for offer in offers for candidate in offer]
        if not is_rotated:  # a user's method gets the user's channels
            candidates += [method(problem) for method in self.own]
        return blend(problem, candidates, may_leave_alone=self.options.is_blended)

    def _perturbed(self, y: Tensor, noise: NoiseField, known: Tensor) -> Problem:
        signs = _signs(self.neighbors.size, y.dtype, y.device)
        probes = _as_noise(signs[:, None, :, None], noise, self.neighbors)
        copies = torch.stack([y.mT, *((y + EPSILON * _filled(self.neighbors, known, probe)).mT for probe in probes)]).mT
        if not known.all():  # interpolation spreads a sample's noise over the missing ones beside it
            density = self.neighbors.average(known.to(y.dtype))
            noise = noise._replace(variance=noise.variance / density.clamp(min=_SPARSEST))
        return Problem(copies, probes, noise, self.neighbors, is_measured=self.is_measured)


def _as_noise(signs: Tensor, noise: NoiseField, neighbors: Neighborhood) -> Tensor:
    return correlated.coloured(signs, noise, neighbors.shape) * noise.variance.sqrt() * noise.mask


@per_shape
def _signs(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return basics.probes(min(_MOST_PROBES, -(-_PROBED // size)), size, torch.empty(0, dtype=dtype, device=device))


def _candidates(method: Method, problem: Problem) -> list[Candidate]:
    """SURE holds for a linear filter under any noise, but for the others only under nearly Gaussian noise."""
    offered = method.candidates(problem)
    is_sparse = problem.noise.is_sparse
    if is_sparse is None or isinstance(method, LinearMethod):
        return offered
    return [Candidate(problem.copies.where(is_sparse, candidate.values)) for candidate in offered]
