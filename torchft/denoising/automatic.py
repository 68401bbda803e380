"""The automatic method: model the noise, collect estimates, and blend them. Signals are ``(signals, channels, n)``."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchft._progress import each, stage
from torchft._runtime.modes import constants
from torchft.denoising import channels as joint
from torchft.denoising.families import Family
from torchft.denoising.layouts.base import Layout
from torchft.denoising.noise import model
from torchft.denoising.noise.colour import coloured
from torchft.denoising.noise.levels import TINY
from torchft.denoising.problem import Estimate, Method, Noise, Problem
from torchft.denoising.selector import blend, least_risk
from torchft.linalg import basics
from torchft.linalg.basics import median

_PROBED = 4096  # short signals take several probes, up to this many values in all
_MOST_PROBES = 8
_SURE_FROM = 250  # degrees of freedom of pure noise, from which its measure is trusted
_LIMIT = 1e8  # times the signal's spread: a wilder value would overflow when it is squared twice


class Outcome(NamedTuple):
    """The ``values``, and a ``report (4, signals, channels)`` of the rank, the freedom, the noise and the outliers."""

    values: Tensor
    report: Tensor


class Recipe(NamedTuple):
    """How to denoise on one layout. Without ``built_in``, only the user's ``methods`` are tried."""

    layout: Layout
    assumptions: model.Assumptions
    methods: Sequence[Callable[[Tensor, Tensor], Tensor]] = ()  # of signals and their deviations, in the user's units
    built_in: bool = True


class _Units(NamedTuple):
    """Each row's median and typical distance from it. The result follows any such change of units, gradients too."""

    centre: Tensor
    spread: Tensor

    @staticmethod
    def of(rows: Tensor) -> "_Units":
        some = rows.detach()[:, :: 1 + 2 * (rows.shape[1] // 4096)]
        centre = median(some, 1, keepdim=True)
        distances = (some - centre).abs()
        typical = distances.masked_fill(distances == 0, torch.nan).nanquantile(0.75, 1, True, interpolation="lower")
        widest = (rows.detach() - centre).abs().amax(1, keepdim=True)
        spread = torch.where(typical > 0, typical, widest)
        return _Units(centre, torch.where(spread > 0, spread, 1))


def denoise_signals(recipe: Recipe, x: Tensor, known: Tensor | None, deviation: Tensor | None) -> Outcome:
    """``known`` is shaped like ``x``. So is a given ``deviation``, or it has one sample; NaN means unknown."""
    layout = recipe.layout
    channels = x.shape[1]
    rows = x.flatten(0, 1)
    if layout.size < 3:
        return Outcome(x, x.new_zeros(4, *x.shape[:2]))
    known = torch.ones_like(rows, dtype=torch.bool) if known is None else known.flatten(0, 1)
    rows = _filled(layout, known, rows)
    units = _Units.of(rows)
    scaled = ((rows - units.centre) / units.spread).clamp(-_LIMIT, _LIMIT)
    given = None if deviation is None else (deviation.flatten(0, 1) / units.spread).clamp(max=_LIMIT).square()
    with stage(0, 0.3):
        fitted = model.fit(layout, scaled, known, given, recipe.assumptions)
    own = [functools.partial(_users_method, method, units, channels) for method in recipe.methods]
    solver = _Solver(layout, fitted.sources, own, recipe.built_in, deviation is None)
    with stage(0.3, 1):
        values, optimism, rank, noise = solver.solve(fitted, channels)
    # A signal whose noise is no more than its own rounding is left as it is.
    rounding = 2 * torch.finfo(x.dtype).eps * (1 + units.centre.abs() / units.spread)
    variance = noise.mean_variance()
    noisy = (variance[:, None] > 2 * TINY + rounding**2) & noise.counted.any(1, keepdim=True)
    if deviation is None:
        values = torch.lerp(values, fitted.extended, _doubt(optimism / variance, noise.counted.sum(1))[:, None])
    values = torch.where(noisy & (noise.counted | ~known), values, fitted.signal)
    if not known.all() and not torch.equal(known, fitted.sources):  # a hole in a flat area takes that area's value
        values = torch.where((known == fitted.sources).all(1, keepdim=True), values, layout.fill(values, known))
    values = _within_limits(values, fitted.signal, known)
    out = torch.where(fitted.outliers, units.centre + units.spread * values, rows + units.spread * (values - scaled))
    level = torch.where(noisy[:, 0], variance.sqrt() * units.spread[:, 0], 0)
    if given is not None:
        level = torch.where(given[:, 0].isnan(), level, given.mean(1).sqrt() * units.spread[:, 0])
    report = torch.stack([rank, optimism / variance, level, fitted.outliers.sum(1).to(x.dtype)])
    return Outcome(out.view(x.shape), report.detach().view(4, *x.shape[:2]))


def _doubt(freedom: Tensor, count: Tensor) -> Tensor:
    """The share of the change that is taken back, because the noise was measured on little.

    If nearly all of a short signal's freedom is kept, the rest may just as well be detail. Half of a change has three
    quarters of its gain if it was right, and a quarter of its harm if it was not.
    """
    share = (freedom / count.clamp(min=1)).clamp(0, 1)
    return share**2 * _SURE_FROM / (_SURE_FROM + count * (1 - share))


def _filled(layout: Layout, known: Tensor, rows: Tensor) -> Tensor:
    return rows if known.all() else layout.fill(rows, known)


def _within_limits(values: Tensor, signal: Tensor, known: Tensor) -> Tensor:
    """Where many samples sit at the least or the greatest value, that is a limit, as 0 is for counts."""
    least, greatest = signal.detach().aminmax(dim=1, keepdim=True)
    piled = [
        ((signal == limit) & known).sum(1, keepdim=True) > 2 + 0.002 * signal.shape[1] for limit in (least, greatest)
    ]
    return values.clamp(torch.where(piled[0], least, -torch.inf), torch.where(piled[1], greatest, torch.inf))


def _users_method(
    method: Callable[[Tensor, Tensor], Tensor], units: _Units, channels: int, problem: Problem
) -> list[Estimate]:
    centre, spread = units.centre[:, None], units.spread[:, None]
    deviation = (problem.noise.variance.sqrt()[:, None] * spread).expand_as(problem.copies)

    def as_signals(copies: Tensor) -> Tensor:
        return copies.unflatten(0, (-1, channels)).transpose(1, 2).flatten(0, 1)

    result = method(as_signals(centre + spread * problem.copies), as_signals(deviation))
    copies = result.unflatten(0, (-1, problem.copies.shape[1])).transpose(1, 2).flatten(0, 1)
    return [Estimate((copies - centre) / spread)]


class _Solution(NamedTuple):
    values: Tensor  # (r, n)
    optimism: Tensor  # (r,)
    rank: Tensor  # (r,)
    noise: Noise


class _Solver(NamedTuple):
    layout: Layout
    known: Tensor
    own: Sequence[Method]
    built_in: bool
    measured: bool  # whether the noise is an estimate

    def solve(self, fitted: model.Model, channels: int) -> _Solution:
        """Channels are denoised apart, and along their principal components; each takes the best blend of the two."""
        signal, noise = fitted.extended, fitted.noise
        if channels == 1 or not self.built_in:
            return self._blended(signal, noise, fitted.families, 1, self.own)
        rotation = joint.Rotation.of(signal, noise, channels)
        always = self.layout.shares_patches and channels <= 4 and not self.own
        worthwhile = (rotation.is_worthwhile() | always) & joint.have_like_holes(self.known, channels)
        if not worthwhile.any():
            return self._blended(signal, noise, fitted.families, 1, self.own)
        components = rotation.forward(signal)
        their_noise = rotation.noise(noise)
        if self.measured and noise.powers is None:
            their_noise = joint.remeasured(self.layout, components, their_noise, channels)
            noise = noise._replace(
                variance=torch.where(worthwhile[:, None], rotation.variance(their_noise), noise.variance)
            )
        rotated = self._replace(known=joint.in_any_channel(self.known, channels))
        found = rotated._blended(components, their_noise, self.layout.families(components), channels, ())
        together = _Solution(
            torch.where(worthwhile[:, None], rotation.backward(found.values), signal),
            torch.where(worthwhile, rotation.optimism(found.optimism, found.values, components, noise), torch.inf),
            torch.zeros_like(found.rank),
            noise,
        )
        if always and worthwhile.all():
            return together
        apart = self._blended(signal, noise, fitted.families, 1, self.own)
        changes = torch.stack([(part.values - signal) * noise.counted for part in (apart, together)], 1)
        optimisms = torch.stack([apart.optimism, torch.where(worthwhile, together.optimism, apart.optimism)], 1)
        share = worthwhile * (1.0 if always else least_risk(changes, optimisms, noise.mean_variance())[:, 1])
        share = share.to(signal.dtype)
        values = torch.lerp(apart.values, together.values, share[:, None])
        return _Solution(values, torch.lerp(optimisms[:, 0], optimisms[:, 1], share), apart.rank * (share < 0.5), noise)

    def _blended(
        self, signal: Tensor, noise: Noise, families: list[Family], channels: int, own: Sequence[Method]
    ) -> _Solution:
        size = self.layout.size
        with constants():
            signs = basics.probes(min(_MOST_PROBES, -(-_PROBED // size)), size, signal)
        draws = coloured(signs, noise) * noise.variance.sqrt()[:, None]
        felt = noise
        if not self.known.all():  # interpolation spreads a sample's noise over the missing ones beside it
            felt = noise._replace(
                variance=noise.variance / self.layout.average(self.known.to(signal.dtype)).clamp(min=0.3)
            )
        problem = Problem.of(
            signal, felt, draws, functools.partial(_filled, self.layout, self.known), channels, self.measured
        )
        linear = _best_filters(families, problem) if self.built_in else []
        offers = each(lambda method: method(problem), self.layout.methods() if self.built_in else [])
        adaptive = [estimate for offer in offers for estimate in offer]
        if noise.sparse is not None:
            adaptive = [Estimate(problem.copies.where(noise.sparse[..., None], part.values)) for part in adaptive]
        best = blend(problem, [*linear, *adaptive, *(estimate for method in own for estimate in method(problem))])
        assert best.estimate.rank is not None
        return _Solution(best.estimate.values[:, 0], best.optimism, best.estimate.rank, noise)


def _best_filters(families: list[Family], problem: Problem) -> list[Estimate]:
    """From each family, the member with the least risk."""
    noise = problem.noise
    variance = noise._replace(variance=noise.slow_variance()).mean_variance().double()
    estimates = []
    for family in families:
        choice = family.risks(variance).argmin(0)
        rows = family.apply(problem.for_rows(choice), problem.rows.mT).mT
        estimates.append(problem.estimate(rows, None if family.ranks is None else family.ranks[choice]))
    return estimates
