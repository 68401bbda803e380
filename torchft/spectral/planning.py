"""Chooses the series that applies a filter: the cheapest that meets the tolerance, in its gradients too.

If ``|p(λ) − φ(λ)| ≤ ε`` on the whole spectrum, then ``|p(A) x − φ(A) x| ≤ ε |x|``. So a series is chosen on numbers
alone, before it meets a signal. A polynomial's length grows with the root of the largest eigenvalue. A series in
``1 / (λ + shift)`` does not, but needs sparse solves, so the two are weighed by their costs.
"""

import math
from collections.abc import Hashable
from typing import NamedTuple

import torch
from torch import Tensor

from torchft._checks import require_finite, require_memory
from torchft._runtime.cache import Inputs
from torchft._runtime.modes import constants, detach
from torchft.linalg.inverse import is_worth_factoring
from torchft.linalg.inverted import first_gap
from torchft.linalg.normalized import NormalizedLaplacian
from torchft.linalg.sensitivity import Frozen, Response
from torchft.spectral.series import Features, Goal, Series, fit, ladder, largest, probe_points

MOST_POLYNOMIAL_TERMS = 8192
MOST_RATIONAL_TERMS = 2048  # a cubic spline takes about half as many
NOT_FINITE = "filter must be finite on the whole spectrum, zero included"
TOO_SHARP = "the filter is too sharp for it"
_UNSEEN = "the filter is zero wherever it was probed, so any band that it has is too narrow to be found"
_NOT_ELEMENTWISE = "the filter is random, or its gain at one eigenvalue depends on the others"
_UNKNOWN_NULL_SPACE = "the filter jumps at zero, and some eigenvalues cannot be told from zero"
# Of the set-up and of one solve, in products with the matrix. On a device, a product is one launch.
_BY_FACTOR, _BY_MULTIGRID, _ON_A_DEVICE = (250, 10), (600, 100), (2500, 400)
_ROUNDING = 1e-13  # the share of a filter's largest gain that float64 can be trusted with


class Request(NamedTuple):
    """A filter, and how it is to be applied. ``key`` tells apart the filters that share a normalised Laplacian."""

    key: Hashable
    response: Response
    features: Features
    method: str
    tol: float
    k: int | None = None  # truncates the spectrum
    terms: int | None = None  # fixes the length of a polynomial, whatever its error
    derivatives: bool = True  # whether those in the filter's parameters must meet the tolerance too
    basis: Response | None = None  # of a filter that is a learned combination of these, and so needs one plan for good
    precision: torch.dtype = torch.float64  # of the eigenvalues, on a route that knows them
    warns: bool = False  # if k cuts a repeated eigenvalue
    share: float | None = None  # of the k-th eigenvalue, as the unit in which the response takes them
    times: Tensor | None = None  # of heat flow
    polynomial: tuple[Tensor, float] | None = None  # its Chebyshev coefficients from zero to a top, if it is one there


class Plan(NamedTuple):
    """A series, or the ``obstacle`` to one. The filter is constant above ``flat_from``, if that is finite."""

    series: Series | None
    allows_float32: bool = False  # whether float32 arithmetic meets the tolerance
    most_terms: int = 0  # up to which a changed filter keeps this kind of series
    flat_from: float = math.inf
    obstacle: str = TOO_SHARP


def jumps_at_zero(function: Response, gains: Tensor, laplacian: NormalizedLaplacian) -> bool:
    """Whether a function, which has those ``gains`` at the probes, differs at zero from its limit there."""
    ends = function(gains.new_tensor([0.0, 1e-24 * laplacian.rounding_scale()]))
    return not bool(((ends[..., 1:, :] - ends[..., :1, :]).abs() <= 1e-14 * largest(gains)).all())


def _least(laplacian: NormalizedLaplacian, jumps: bool) -> float:
    """Where a series must start. For a filter that is not smooth at zero, that leaves out the null space."""
    return 2 ** (math.floor(4 * math.log2(0.95 * first_gap(laplacian))) / 4) if jumps else 0.0


def planned(laplacian: NormalizedLaplacian, request: Request) -> Plan:
    """The plan for a filter, made again whenever the filter changes. Compiled code takes the last as it is."""
    if request.basis is not None:
        request = request._replace(response=request.basis, basis=None)
    planner = _Planner(laplacian, request)
    key = request.key, request.method, request.tol, request.derivatives, request.terms
    return laplacian.decided(key, planner.examine, planner.plan, not request.features.complete)


class _Planner:
    """One search for a series."""

    def __init__(self, laplacian: NormalizedLaplacian, request: Request) -> None:
        self.laplacian = laplacian.detached
        self.request = request
        self.geometry_requires_grad = laplacian.requires_grad

    @constants()
    def examine(self) -> Inputs:
        """Probes the filter, and returns all that determines its plan."""
        laplacian, features = self.laplacian, self.request.features
        # Planning is thousands of tiny steps. A built-in filter can take them on the host, and a user's may not.
        device = torch.device("cpu") if features.complete else laplacian.root_mass.device
        points = [detach(part) for part in features.eigenvalues]
        if laplacian.is_graded():  # beside a sliver the usual probes stop short of the low eigenvalues
            points.append(probe_points(0.0, laplacian.rounding_scale(), device, features._replace(eigenvalues=())))
        self.request = self.request._replace(features=features._replace(eigenvalues=points))
        self.probes = probe_points(0.0, laplacian.bound(), device, self.request.features)
        self.frozen = Frozen(self.request.response, self.probes)
        require_finite(self.frozen.gains, NOT_FINITE)
        return [self.frozen.gains, *self.frozen.parameters, self.geometry_requires_grad]

    def _table(self, eigenvalues: Tensor) -> Tensor:
        derivatives = self.frozen.derivatives(eigenvalues) if self.request.derivatives else []
        return torch.cat([self.frozen(eigenvalues), *derivatives], 1)

    def _goal(self, probes: Tensor) -> Goal:
        """Each column to the tolerance of its own largest value, but no derivative beyond the rounding of the gain."""
        exact = self._table(probes)
        filters = self.frozen.gains.shape[1]
        sizes = largest(exact)
        floors = _ROUNDING * sizes[:, :filters].repeat(1, sizes.shape[1] // filters)
        floors[:, :filters] = 0
        return Goal(self._table, probes, exact, torch.maximum(self.request.tol * sizes, floors))

    def _gains_within(self, goal: Goal, tol: float) -> Goal:
        """The goal, with a tighter tolerance on the gains alone."""
        filters = self.frozen.gains.shape[1]
        allowed = goal.allowed.clone()
        allowed[:, :filters] *= min(1.0, max(tol, _ROUNDING) / self.request.tol)
        return goal._replace(allowed=allowed)

    @constants()
    def plan(self, previous: Plan | None) -> Plan:
        bound = self.laplacian.bound()
        if terms := self.request.terms:
            require_memory(4 * 4 * 8 * terms, "cpu", "terms={}", terms)  # four nodes for each, mirrored and transformed
            least = _least(self.laplacian, jumps_at_zero(self.frozen, self.frozen.gains, self.laplacian))
            return Plan(Series(least, bound, samples=max(64, 4 * terms), terms=terms), allows_float32=True)
        goal = self._goal(self.probes)
        if obstacle := self._obstacle(goal):
            return Plan(None, obstacle=obstacle)
        flat_from = _flat_from(goal)
        least = _least(self.laplacian, jumps_at_zero(self._table, goal.exact + goal.allowed, self.laplacian))
        if least:
            if least < 1e-13 * self.laplacian.rounding_scale():
                return Plan(None, obstacle=_UNKNOWN_NULL_SPACE)
            goal = self._goal(probe_points(least, bound, self.probes.device, self.request.features))
        # A filter that is being learned changes little in a step, so what served it last is tried first.
        if previous is not None and self.frozen.parameters:
            if previous.series is None and flat_from <= previous.flat_from < math.inf:
                return previous
            similar = previous.series
            if similar and similar.least == least and (series := fit([similar], goal, previous.most_terms)):
                return self._finished(series, goal)._replace(most_terms=previous.most_terms)
        series = self._cheapest(least, goal)
        return Plan(None, flat_from=flat_from) if series is None else self._finished(series, goal)

    def _obstacle(self, goal: Goal) -> str | None:
        """What a user's own function may do that no series can follow."""
        if self.request.features.complete:
            return None
        if not goal.exact.any():
            return _UNSEEN
        gains = self.frozen.gains
        some = slice(0, len(goal.probes) // 3, 2)
        if ((self.frozen(goal.probes[some]) - gains[some]).abs() > 1e-5 * largest(gains)).any():
            return _NOT_ELEMENTWISE
        return None

    def _cheapest(self, least: float, goal: Goal) -> Series | None:
        method = self.request.method
        bound = self.laplacian.bound()
        polynomial = [Series(least, bound)]
        rational = None
        rationals = ladder(least, bound, self.laplacian.rounding_scale())
        costs = _BY_FACTOR if self.laplacian.root_mass.is_cpu else _ON_A_DEVICE
        if method == "auto" and (short := fit(polynomial, goal, costs[0])):
            return short
        if method != "chebyshev":
            # A pole at zero is matched to rounding by a few solves with a shift far below the gap.
            if least and (exact := fit(rationals, self._gains_within(goal, 0.0), 8)):
                return exact
            rational = fit(rationals, goal, MOST_RATIONAL_TERMS)
        if method == "rational":
            return rational
        if rational is None:
            return fit(polynomial, goal, MOST_POLYNOMIAL_TERMS)

        def cheaper_than_solves(set_up: int, solve: int) -> Series | None:
            return fit(polynomial, goal, min(set_up + solve * rational.terms, MOST_POLYNOMIAL_TERMS))

        found = cheaper_than_solves(*costs)
        if found is None and costs == _BY_FACTOR and not is_worth_factoring(self.laplacian.matrix):
            found = cheaper_than_solves(*_BY_MULTIGRID)
        return found or rational

    def _finished(self, series: Series, goal: Goal) -> Plan:
        most_terms = series.terms * 3 // 2 + 8
        if series.least:  # beside a pole, the largest gain says little about the size of the result
            series = fit([series], self._gains_within(goal, 0.0), 3 * series.terms + 8) or series
        if self.geometry_requires_grad:  # that gradient follows dφ/dλ, whose series converges more slowly
            for factor in (1e-2, 1e-4):
                finer = fit([series], self._gains_within(goal, factor * self.request.tol), 2 * series.terms + 16)
                series = finer if finer is not None and finer.terms > series.terms else series
            series = series._replace(terms=max(series.terms, 16))
        # Rounding moves an eigenvalue by a fraction of the greatest, and the filter's slope magnifies that.
        coefficients = series.coefficients(goal.function, goal.probes.device)
        degrees = torch.arange(series.terms, device=goal.probes.device)[:, None]
        slopes = (coefficients.abs() * (1 + degrees**2)).sum(0, keepdim=True)
        allows_float32 = series.least == 0 and bool((6e-8 * slopes <= goal.allowed).all())
        return Plan(series, allows_float32, most_terms)


def _flat_from(goal: Goal) -> float:
    """The probe from which every column keeps its last value, or infinity."""
    probes, order = goal.probes.sort()
    differs = ((goal.exact[order] - goal.exact[order[-1]]).abs() > 1e-3 * goal.allowed).any(1)
    first = int(differs.nonzero()[-1]) + 1 if differs.any() else 0
    return float(probes[first]) if probes[first] < probes[-1] / 2 else math.inf
