"""Smoothing that keeps jumps, on any domain: the data-driven F-transform, with the signal in its memberships.

Total variation gives a pilot whose jumps are in the right places, but too low. The links across them are then cut, and
the data itself is filtered on what remains.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchft.denoising.problem import Estimate, Problem
from torchft.domains.grid import Grid
from torchft.ops.edges import guided_filters, total_variation
from torchft.ops.sparse import Csr
from torchft.spectral.series import Series

# Found on regions of generated meshes, clouds, images and series, at noise from a twentieth to a half of their jumps.
_PULL = (2.4, 6.0)  # the total variation's weight on a link between samples of d links is a / d + b / d²
_PACE = 0.5
_SHARPNESS = 0.85  # a rise of the pilot by this many deviations weakens a link to 0.4
_STEPS = 40  # of the pilot, and terms of the filters
_STRENGTHS = (3.0, 20.0, 150.0)  # of the Tikhonov filters, of order 2
_CHAIN = 3  # along a chain, a mean of as many samples lies further off, so it takes this many times the steps


class Links(NamedTuple):
    """One symmetric pattern, with the total variation's weights and with those of the filters."""

    bounds: Csr
    strengths: Csr
    reach: int

    @staticmethod
    def of(pattern: Csr) -> "Links":
        degrees = pattern.crow.diff().double()
        shares = 1 / torch.maximum(degrees[pattern.rows()], degrees[pattern.col]).clamp(min=2)
        bounds = _PULL[0] * shares + _PULL[1] * shares**2
        return Links(pattern.with_values(bounds), pattern.with_values(shares), _CHAIN if degrees.max() <= 2 else 1)

    @staticmethod
    def of_lattice(shape: tuple[int, ...], device: torch.device) -> "Links":
        with device:
            matrix = Grid(shape).assemble()[0]
        crow = matrix.crow - torch.arange(len(matrix.crow), dtype=torch.int32, device=device)
        col = matrix.col[matrix.col != matrix.rows()]
        return Links.of(Csr(crow, col, col, matrix.width))


def _coefficients(reach: int, device: torch.device) -> Tensor:
    """``(terms, filters)`` on [0, 2], scaled so that a constant passes exactly."""
    strengths = reach**2 * torch.tensor(_STRENGTHS, dtype=torch.float64, device=device)
    series = Series(0.0, 2.0, samples=4 * reach * _STEPS, terms=reach * _STEPS)
    coefficients = series.coefficients(lambda values: 1 / (1 + (values[:, None] * strengths) ** 2), device)
    return coefficients / series.evaluate(coefficients, strengths.new_zeros(1))


def keep_edges(links: Links, problem: Problem) -> list[Estimate]:
    variance = problem.for_rows(problem.noise.slow_variance())
    deviation = variance.sqrt()
    pilot = total_variation(links.bounds, problem.rows, deviation, _PACE / links.reach, _STEPS * links.reach)
    filtered = guided_filters(
        links.strengths,
        problem.rows,
        pilot,
        _SHARPNESS * deviation,
        1 / variance,
        _coefficients(links.reach, pilot.device),
    )
    return [problem.estimate(rows) for rows in (pilot, *filtered)]
