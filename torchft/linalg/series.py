"""Chebyshev series that approximate a function on an interval, in ``λ`` itself or in ``1 / (λ + shift)``."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchft._tracing import constants

Response = Callable[[Tensor], Tensor]  # eigenvalues (m,) to gains (..., m, c or 1)
with constants():
    _EVEN = torch.linspace(0, 1, 512, dtype=torch.float64, device="cpu")
    _FRACTIONS = torch.cat([_EVEN, 10 ** (-14 * _EVEN)])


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
        gains = response(self.nodes(device))
        even = torch.cat([gains, gains[..., 1:-1, :].flip(-2)], -2)
        spectrum = torch.view_as_real(torch.fft.rfft(even, dim=-2))[..., : self.terms, :, 0] / self.samples
        return torch.cat([spectrum[..., :1, :] / 2, spectrum[..., 1:, :]], -2)

    def evaluate(self, coefficients: Tensor, eigenvalues: Tensor) -> Tensor:
        low, high = self.ends()
        variable = 1 / (eigenvalues + self.shift) if self.shift else eigenvalues
        angles = ((2 * variable - low - high) / (high - low)).clamp(-1, 1).acos()
        return torch.cos(angles[:, None] * torch.arange(self.terms, device=angles.device)) @ coefficients


def probe_points(least: float, greatest: float, device: torch.device) -> Tensor:
    """Eigenvalues at which a series is checked: evenly spread, and on a logarithmic scale for features near zero."""
    return least + (greatest - least) * _FRACTIONS.to(device)


def largest(gains: Tensor) -> Tensor:
    return gains.abs().amax(-2, keepdim=True)


def fit(series: Series, response: Response, probes: Tensor, tol: float, most: int) -> Series | None:
    """The shortest such series of at most ``most`` terms within ``tol`` of each filter's largest gain, if any."""
    exact = response(probes)
    samples = 64
    while samples <= max(64, 8 * most):
        trial = series._replace(samples=samples, terms=samples)
        coefficients = trial.coefficients(response, probes.device)
        allowed = tol * largest(exact) / 2  # the other half is left for rounding
        tails = coefficients.abs().flip(-2).cumsum(-2)
        terms = max(1, int((~(tails <= allowed)).sum(-2).max()))
        if terms <= min(most, samples * 3 // 4):
            trial = trial._replace(terms=terms)
            if ((trial.evaluate(coefficients[..., :terms, :], probes) - exact).abs() <= 1.5 * allowed).all():
                return trial
        samples *= 4
    return None


def fit_rational(
    least: float, greatest: float, response: Response, probes: Tensor, tol: float, most: int
) -> Series | None:
    """The shortest series over a ladder of shifts. A ladder lets a filter that is being learned keep its factor."""
    # A smaller shift would drown in the rounding of the largest eigenvalue.
    shifts = [greatest / 4**step for step in range(21)]
    for limit in sorted({min(most, 8), min(most, 47), most}):
        found = [fit(Series(least, greatest, shift), response, probes, tol, limit) for shift in shifts]
        if any(found):
            return min((series for series in found if series), key=lambda series: series.terms)
    return None
