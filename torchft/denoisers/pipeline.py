"""The automatic method on one neighbourhood: normalise, model the noise, run one method, guard, and restore."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from torchft._progress import stage
from torchft.denoisers import guards
from torchft.denoisers.base import Candidate, Denoised, Method, Problem
from torchft.denoisers.combine.blend import LeastRisk
from torchft.denoisers.combine.channels import PrincipalChannels
from torchft.denoisers.combine.rooted import Rooted
from torchft.denoisers.combine.tiles import Tiled, is_large
from torchft.denoisers.methods.base import BuiltIn
from torchft.denoisers.neighbors.series import SeriesNeighborhood, is_series
from torchft.denoisers.noise import choose, correlated
from torchft.denoisers.noise.model import Assumptions
from torchft.denoisers.own import as_method
from torchft.domains.base import Domain
from torchft.domains.grid import Grid


class Options(NamedTuple):
    """What the user has said: about the noise, and which ``methods`` run beside the default ones or in their place."""

    assumptions: Assumptions = Assumptions()
    methods: Sequence[Callable[..., Tensor]] = ()
    has_defaults: bool = True
    is_blended: bool = True  # if not, the one method's result is taken whatever its risk
    may_be_correlated: bool = False  # although its level is given


def least_memory(y: Tensor, domain: Domain, options: Options, has_gaps: bool) -> int:
    """The bytes that ``y (batch, n, channels)`` needs at once: about three quarters of the least peaks measured."""
    if has_gaps or not options.has_defaults or is_large(domain):
        return 24 * y.numel()
    if is_series(domain):  # whose readings at one time are one value
        times = len(domain) if isinstance(domain, Grid) else min(len(domain), SeriesNeighborhood(domain).size)
        return len(y) * (60_000 + 600 * times * y.shape[2])
    return (140 if isinstance(domain, Grid) else 200) * y.numel()


@functools.cache
def _reuse_freed_memory() -> None:
    """Frees a block that it never touches, of the largest size that glibc learns from.

    glibc maps fresh pages for any block larger than the largest that was freed so far, and hands back twice that much
    of its heap. Each temporary would then cost a fault for every page, which takes longer than its arithmetic.
    """
    np.empty(31 << 20, np.uint8)


class Automatic(Method):
    """Finds out whose noise is correlated, and denoises those signals apart from the others."""

    def __init__(self, options: Options) -> None:
        super().__init__()
        self.options = options

    def candidates(self, problem: Problem) -> list[Candidate]:
        if problem.neighbors.size < 3:
            return [Candidate(problem.copies)]
        _reuse_freed_memory()
        problem, options = choose.normalised(problem), self.options
        spectrum, verdicts = choose.colour(problem, options.assumptions, options.may_be_correlated)
        if len(set(verdicts)) == 1:
            method = Guarded(options, spectrum if verdicts[0] else None)
            is_tiled = is_large(problem.neighbors.domain) and all(isinstance(own, BuiltIn) for own in options.methods)
            found: Any = (Tiled(method) if is_tiled else method).candidates(problem)[0]
        else:
            found = self._apart(problem, verdicts)
        if options.assumptions.correlated is None:
            choose.warn_if_open(problem, spectrum, found.sigma)
        return [found]

    def _apart(self, problem: Problem, verdicts: list[bool]) -> Candidate:
        (y, known, sigma, neighbors, frame, draws), options = problem[:6], self.options
        result = Denoised.of(y[0])
        for verdict in (False, True):
            index = torch.tensor([place for place, own in enumerate(verdicts) if own == verdict], device=y.device)
            part = Problem(y[:, index], known[index], None if sigma is None else sigma[index], neighbors, frame)
            part = part._replace(draws=None if draws is None else draws[:, index])
            settled = Automatic(options._replace(assumptions=options.assumptions._replace(correlated=verdict)))
            result = result.with_items(index, settled.candidates(part)[0].denoised())
        return Candidate(result.values[None], *result[1:])


class Guarded(Method):
    """The blend between the noise model and the guards. ``spectrum`` is that of correlated noise."""

    def __init__(self, options: Options, spectrum: choose.Spectrum | None) -> None:
        super().__init__()
        self.options = options
        self.spectrum = spectrum

    def candidates(self, problem: Problem) -> list[Candidate]:
        y, units, options = problem.copies[0], problem.frame.units, self.options
        defaults = choose.default_methods(problem.neighbors)
        with stage(0, 0.3):
            model, posed = choose.modelled(problem, self.spectrum, options.assumptions, defaults)
        methods = [*(own._refined() for own in defaults if options.has_defaults), *map(as_method, options.methods)]
        if options.assumptions.counts:
            rooted = [Rooted(method, cast(Tensor, problem.sigma).square()) for method in methods]
            methods = [*methods, *rooted] if options.is_blended else [*rooted]
        with stage(0.3, 1):
            found: Any = _solve(methods, options.is_blended, posed)

        may_doubt = problem.is_guessed() and options.is_blended
        outcome = guards.Outcome.of(found, problem, model, may_doubt)
        for guard in guards.GUARDS:
            outcome = guard(outcome)

        model = outcome.model
        change = units.spread * (outcome.values - units.scaled(y))
        values = torch.where(model.outliers, units.centre + units.spread * outcome.values, y + change)
        values = values.relu() if options.assumptions.counts else values
        deviation = (model.actual or model.noise).mean_variance().sqrt()
        level = units.spread * torch.where(outcome.is_noisy, deviation, 0)
        if problem.sigma is not None and not options.assumptions.counts:
            given = units.spread * choose.given_variance(problem).mean(1, keepdim=True).sqrt()
            level = torch.where(given.isnan(), level, given)
        return [Candidate(values[None], found.rank, found.dof, level, model.outliers.sum(1, keepdim=True))]


def _solve(methods: list[Method], may_leave_alone: bool, problem: Problem) -> Candidate:
    method: Method = LeastRisk(methods, may_leave_alone)
    are_rotated = [own._may_be_rotated for own in methods]
    if problem.copies.shape[3] > 1 and any(are_rotated):
        method = PrincipalChannels(method, tries_both=not all(are_rotated))
    return method.candidates(problem._replace(solve=functools.partial(_solve_again, problem)))[0]


def _solve_again(problem: Problem, method: Any, y: Tensor, factor: Tensor) -> Candidate:
    """One built-in method on another signal, with a factor on the noise's variance."""
    variance = factor * problem.noise.variance
    noise, opponent, _ = correlated.Correlation(problem.noise, problem.opponent).with_variance(variance)
    return _solve([method._refined()], False, problem._replace(copies=y, noise=noise, opponent=opponent))
