"""Chebyshev series that approximate a function on an interval, in ``λ`` itself or in ``1 / (λ + shift)``.

Since ``|T_k| ≤ 1``, a series that is cut errs by at most the sum of the coefficients that it drops. Those come from a
cosine transform of the function at Chebyshev nodes. The nodes may miss a narrow feature, so a series is accepted only
if it also matches at the probes.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchft._runtime.cache import per_shape
from torchft._runtime.modes import constants
from torchft.linalg.sensitivity import Response

_DECADES = 14  # below the greatest eigenvalue, over which probes lie on a logarithmic scale
_FIRST_SAMPLES = 64
_NODES_AT_ONCE = 16384


def _fractions(count: int) -> Tensor:
    even = torch.linspace(0, 1, count, dtype=torch.float64, device="cpu")
    return torch.cat([even, 10 ** (-_DECADES * even)])


with constants():
    _COARSE = _fractions(512)
    _FINE = _fractions(4096)


class Features(NamedTuple):
    """The ``eigenvalues`` around which a filter changes quickly. Unless ``complete``, it may do so elsewhere too."""

    eigenvalues: Sequence[Tensor] = ()
    complete: bool = False


def probe_points(least: float, greatest: float, device: torch.device, features: Features) -> Tensor:
    """Eigenvalues at which a filter is examined: evenly spread, on a logarithmic scale, and at its features."""
    spread = least + (greatest - least) * (_COARSE if features.complete else _FINE).to(device)
    declared = [points.flatten().to(spread).clamp(least, greatest) for points in features.eigenvalues]
    return torch.cat([spread, *declared])


class Series(NamedTuple):
    """``terms`` polynomials on ``[least, greatest]``, fitted at ``samples + 1`` nodes. With a shift it is rational."""

    least: float
    greatest: float
    shift: float = 0.0
    samples: int = 0
    terms: int = 0

    def ends(self) -> tuple[float, float]:
        """The interval in the series' own variable."""
        if self.shift:
            return 1 / (self.greatest + self.shift), 1 / (self.least + self.shift)
        return self.least, self.greatest

    def nodes(self, device: torch.device) -> Tensor:
        low, high = self.ends()
        angles = torch.linspace(0, math.pi / 2, self.samples + 1, dtype=torch.float64, device=device)
        variable = low + (high - low) * angles.cos().square()
        return (1 / variable - self.shift if self.shift else variable).clamp(self.least, self.greatest)

    def coefficients(self, response: Response, device: torch.device) -> Tensor:
        """``(..., terms, c or 1)``, by a cosine transform."""
        return self.transform(response(self.nodes(device)))

    def transform(self, gains: Tensor) -> Tensor:
        """The coefficients of the function that has those ``gains`` at the nodes."""
        even = torch.cat([gains, gains[..., 1:-1, :].flip(-2)], -2)
        spectrum = torch.view_as_real(torch.fft.rfft(even, dim=-2))[..., : self.terms, :, 0] / self.samples
        return torch.cat([spectrum[..., :1, :] / 2, spectrum[..., 1:, :]], -2)

    def evaluate(self, coefficients: Tensor, eigenvalues: Tensor) -> Tensor:
        low, high = self.ends()
        variable = 1 / (eigenvalues + self.shift) if self.shift else eigenvalues
        # The clamp stops one rounding short of the ends, where the slope of the arc cosine is infinite.
        angles = ((2 * variable - low - high) / (high - low)).clamp(-1 + 2**-53, 1 - 2**-53).acos()
        degrees = torch.arange(self.terms, device=angles.device)
        parts = angles.split(max(1, 2**22 // self.terms))
        return torch.cat([torch.cos(part[:, None] * degrees) @ coefficients for part in parts], -2)


def largest(gains: Tensor) -> Tensor:
    return gains.abs().amax(-2, keepdim=True)


class Goal(NamedTuple):
    """What a series must match: a ``function`` to tables ``(m, columns)``, within ``allowed (1, columns)``."""

    function: Callable[[Tensor], Tensor]
    probes: Tensor
    exact: Tensor  # the function at the probes
    allowed: Tensor


def fit(candidates: Sequence[Series], goal: Goal, most: int) -> Series | None:
    """The shortest series of at most ``most`` terms that meets the goal, over the candidates' variables; or None."""
    samples = max(_FIRST_SAMPLES, candidates[0].samples)
    while True:
        trials = [series._replace(samples=samples, terms=samples) for series in candidates]
        step = max(1, _NODES_AT_ONCE // samples)
        found = []
        for first in range(0, len(trials), step):
            found += _cut(trials[first : first + step], goal, min(most, samples * 3 // 4))
        for series, coefficients in sorted(found, key=lambda pair: pair[0].terms):
            if ((series.evaluate(coefficients, goal.probes) - goal.exact).abs() <= 0.75 * goal.allowed).all():
                return series
        if samples >= 2 * most:
            return None
        samples *= 4


def _cut(trials: Sequence[Series], goal: Goal, most: int) -> list[tuple[Series, Tensor]]:
    """Each trial whose tail is small enough within ``most`` terms, cut there, with its coefficients."""
    nodes = torch.cat([series.nodes(goal.probes.device) for series in trials])
    coefficients = trials[0].transform(goal.function(nodes).unflatten(0, (len(trials), -1)))
    tails = coefficients.abs().flip(-2).cumsum(-2)
    lengths = (~(tails <= goal.allowed / 2)).sum(-2).amax(-1).clamp(min=1)  # the other half is left for rounding
    return [
        (series._replace(terms=terms), own[:terms].clone())
        for series, own, terms in zip(trials, coefficients, lengths.tolist(), strict=True)
        if terms <= most
    ]


def ladder(least: float, greatest: float, rounding_scale: float) -> list[Series]:
    """Rational series over fixed shifts, which let a filter that is being learned keep its factor."""
    steps = 21 + int(math.log(greatest / rounding_scale, 4))  # a smaller shift would drown in rounding
    return [Series(least, greatest, greatest / 4**step) for step in range(steps)]


@per_shape
def tikhonov_series(strengths: tuple[float, ...], terms: int, device: torch.device) -> Tensor:
    """Chebyshev coefficients ``(terms, filters)`` of ``1 / (1 + (s λ)²)`` on [0, 2]. A constant passes exactly."""
    scales = torch.tensor(strengths, dtype=torch.float64, device=device)
    series = Series(0.0, 2.0, samples=4 * terms, terms=terms)
    coefficients = series.coefficients(lambda values: 1 / (1 + (values[:, None] * scales) ** 2), device)
    return coefficients / series.evaluate(coefficients, scales.new_zeros(1))
