"""Functions of a pencil without its spectrum: choosing a series, and applying it."""

import math
from collections.abc import Hashable
from typing import NamedTuple

import torch
from torch import Tensor

from torchft._checks import require, require_finite
from torchft.linalg.basics import as_columns, from_columns
from torchft.linalg.lowest import first_gap
from torchft.linalg.pade import partial_fractions
from torchft.linalg.pencil import Pencil
from torchft.linalg.series import Response, Series, fit, fit_rational, largest, probe_points
from torchft.ops.chebyshev import chebyshev, polynomials
from torchft.ops.solve import solve

MOST_POLYNOMIAL_TERMS = 8192
MOST_RATIONAL_TERMS = 512
NOT_FINITE = "filter must be finite on the whole spectrum, zero included"
_FACTOR_COST, _SOLVE_COST = 250, 10  # in products with the matrix


class Plan(NamedTuple):
    series: Series
    narrow: bool  # whether float32 arithmetic meets the tolerance


def jumps_at_zero(response: Response, bound: float, device: torch.device) -> bool:
    gains = response(
        torch.cat(
            [probe_points(0.0, bound, device), torch.full((1,), 1e-24 * bound, dtype=torch.float64, device=device)]
        )
    )
    return not bool(((gains[..., -1:, :] - gains[..., :1, :]).abs() <= 1e-14 * largest(gains)).all())


def interval(pencil: Pencil, response: Response) -> tuple[float, float]:
    """Where a series must hold. For a filter that is not smooth at zero, that leaves out the null space."""
    bound = pencil.bound()
    if not jumps_at_zero(response, bound, pencil.root_mass.device):
        return 0.0, bound
    return 2 ** (math.floor(4 * math.log2(0.95 * first_gap(pencil))) / 4), bound


def planned(
    pencil: Pencil, key: Hashable, response: Response, method: str, tol: float, terms: int | None
) -> Plan | None:
    """The plan for a filter, made again whenever its gains change."""
    fixed, gains = pencil.fixed, response(probe_points(0.0, pencil.bound(), pencil.root_mass.device))
    require_finite(gains, NOT_FINITE)
    learned = pencil.twin is not None or gains.requires_grad

    def build() -> Plan | None:
        return _plan(fixed, lambda eigenvalues: response(eigenvalues).detach(), method, tol, terms, learned)

    return fixed.memo.decision((key, method, tol, terms), [gains, torch.tensor(learned, device="cpu")], build)


def _plan(pencil: Pencil, response: Response, method: str, tol: float, terms: int | None, learned: bool) -> Plan | None:
    """The cheapest series that meets ``tol``, or the one of ``terms`` terms."""
    (least, greatest), device = interval(pencil, response), pencil.root_mass.device
    probes = probe_points(least, greatest, device)
    polynomial = Series(least, greatest)
    if terms is not None:
        return Plan(polynomial._replace(samples=max(64, 4 * terms), terms=terms), True)
    series = None
    if method == "auto":
        series = fit(polynomial, response, probes, tol, _FACTOR_COST)
    if series is None and method != "chebyshev":
        series = fit_rational(least, greatest, response, probes, tol, MOST_RATIONAL_TERMS)
    if method != "rational" and (series is None or series.shift):
        most = MOST_POLYNOMIAL_TERMS if series is None else _FACTOR_COST + _SOLVE_COST * series.terms
        series = fit(polynomial, response, probes, tol, most) or series
    if series is None:
        return None
    if learned:  # a derivative converges more slowly than the series, and may need terms that the filter does not yet
        finer = fit(series, response, probes, tol * 1e-4, 2 * series.terms + 16) or series
        series = finer._replace(terms=max(finer.terms, 16))
    # Rounding moves an eigenvalue by a fraction of the greatest, and the filter's slope magnifies that.
    coefficients = series.coefficients(response, device)
    degrees = torch.arange(series.terms, device=device)[:, None]
    slopes = (coefficients.abs() * (1 + degrees**2)).sum(-2, keepdim=True)
    return Plan(series, least == 0 and bool((6e-8 * slopes <= tol * largest(response(probes))).all()))


def apply_series(pencil: Pencil, plan: Plan, response: Response, x: Tensor, tol: float | None) -> Tensor:
    """Filters ``x (..., n, c)``. Compiled code cannot plan again, so it checks that the series still meets ``tol``."""
    series, dtype = plan.series, x.dtype
    coefficients = series.coefficients(response, x.device)
    if torch.compiler.is_compiling() and tol is not None:
        probes = probe_points(series.least, series.greatest, x.device)
        exact = response(probes)
        close = (series.evaluate(coefficients, probes) - exact).abs() <= tol * largest(exact)
        require(close, "the filter outgrew its series; call the operator once without compiling, to plan it again")
    x = x if plan.narrow and not series.shift else x.double()
    null = pencil.null_space() if series.least else None

    def deflate(y: Tensor) -> Tensor:
        return y if null is None else y - null.times(null.times(y, transpose=True))

    rest = deflate(x)
    if series.shift:
        low, high = series.ends()

        def times(y: Tensor) -> Tensor:
            solved = from_columns(solve(pencil.matrix, as_columns(y), series.shift), y.shape)
            return deflate((2 * solved - (low + high) * y) / (high - low))

        out = torch.zeros_like(rest)
        for weight, term in zip(coefficients.split(1, -2), polynomials(times, rest, series.terms), strict=True):
            out = torch.addcmul(out, weight, term)
    else:
        shape = torch.broadcast_shapes(x.shape, coefficients[..., :1, :].shape)
        weights = as_columns(coefficients.to(x.dtype).expand(*shape[:-2], -1, shape[-1]))
        matrix = pencil.scaled(series.least, series.greatest, x.dtype)
        out = deflate(from_columns(chebyshev(*matrix[:3], weights, as_columns(rest.expand(shape))), shape))
    if null is not None:
        out = out + response(x.new_zeros(1)) * (x - rest)
    return out.to(dtype)


@torch.compiler.assume_constant_result
def _fractions(count: int) -> tuple[float, tuple[tuple[complex, complex], ...]]:
    return partial_fractions(count)


def apply_pade(pencil: Pencil, t: Tensor, poles: int, x: Tensor) -> Tensor:
    """Heat flow for time ``t``, by one complex solve for each pair of poles."""
    constant, fractions = _fractions(poles)
    matrix, columns = pencil.matrix.having(pencil.matrix.values * t), as_columns(x).double()
    out = constant * columns
    for weight, pole in fractions:
        out = out + (weight * solve(matrix, columns.to(torch.complex128), -pole)).real
    return from_columns(out, x.shape).to(x.dtype)
