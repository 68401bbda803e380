"""Functions of a normalised Laplacian without its spectrum.

A series gives ``φ(A) x ≈ Σ_k c_k T_k(B) x``, where ``B`` is ``A`` or ``(A + shift I)⁻¹``, mapped to [−1, 1].
The Padé form gives ``exp(−t A) x ≈ c x + Σ_j Re w_j (t A − z_j I)⁻¹ x``.
"""

import functools

import torch
from torch import Tensor

from torchft._checks import require
from torchft._runtime.modes import broadcast_shapes, constant_result, requires_grad
from torchft.linalg.basics import Operator, as_columns, deflated, from_columns, reciprocal, seeded_randn
from torchft.linalg.dense import INDEFINITE
from torchft.linalg.inverse import EXACT, solve
from torchft.linalg.normalized import NormalizedLaplacian
from torchft.linalg.resolvent import resolvent_series
from torchft.linalg.sensitivity import Response
from torchft.ops.chebyshev import chebyshev, polynomials
from torchft.ops.sparse import Csr
from torchft.spectral.pade import partial_fractions, poles_for
from torchft.spectral.planning import Plan, Request
from torchft.spectral.series import Series, largest, probe_points

_MARGIN = 1e-4  # under the tolerance, for a solve: its error passes through a long recurrence
OUTGROWN = "the filter outgrew its series; call the operator once without compiling, to plan it again"


def require_still_fits(plan: Plan, request: Request, top: float, device: torch.device) -> None:
    """Compiled code cannot plan again, so it checks that its series, or its flat tail, still meets the tolerance."""
    series = plan.series
    probes = probe_points(0.0 if series is None else series.least, top, device, request.features)
    exact = request.response(probes)
    if series is None:
        errors = request.response(probes.clamp(min=plan.flat_from)) - request.response(torch.full_like(probes, top))
    else:
        errors = series.evaluate(series.coefficients(request.response, device), probes) - exact
    require(errors.abs() <= request.tol * largest(exact), OUTGROWN)


def in_orthonormal_coordinates(laplacian: NormalizedLaplacian, function: Operator, dtype: torch.dtype) -> Operator:
    """``x ↦ W^(−1/2) function(W^(1/2) x)``. Points without mass keep their value."""
    if laplacian.has_unit_mass():
        return function
    roots = laplacian.root_mass.to(dtype)[:, None]
    if laplacian.cached(("has mass", dtype), lambda: bool(laplacian.detached.root_mass.to(dtype).all())):
        return lambda x: function(roots * x) / roots
    inverse_roots = reciprocal(roots)
    return lambda x: torch.where(roots > 0, function(roots * x) * inverse_roots, x)


def series_of(
    laplacian: NormalizedLaplacian,
    series: Series,
    response: Response,
    dtype: torch.dtype = torch.float64,
    tol: float = 0.0,
) -> Operator:
    """The filter of signals ``(..., n, c)``, which it sums in that type. Its solves err far less than ``tol``."""
    if not laplacian.trusted:
        laplacian.cached(("bounded", series), lambda: _require_bounded(laplacian.detached, series))
    coefficients = series.coefficients(response, laplacian.root_mass.device)
    summed = _summing(laplacian, series, coefficients.to(dtype), max(_MARGIN * tol, EXACT))
    if not series.least:
        return lambda x: summed(x.to(dtype)).to(x.dtype)
    null, at_zero = laplacian.null_space(), response(coefficients.new_zeros(1))

    def beside_a_gap(x: Tensor) -> Tensor:
        """The series holds above the gap, and the null space takes the gain at zero."""
        rest = deflated(null, x.to(dtype))
        return (deflated(null, summed(rest)) + at_zero * (x - rest)).to(x.dtype)

    return beside_a_gap


def polynomial(matrix: Csr, coefficients: Tensor, x: Tensor) -> Tensor:
    """``Σ_k c_k T_k(matrix) x``, for ``coefficients (..., terms, c or 1)`` and ``x (..., n, c)``."""
    if coefficients.ndim == x.ndim == 2:
        return chebyshev(*matrix[:3], coefficients, x)
    shape = broadcast_shapes(x.shape, coefficients[..., :1, :].shape)
    weights = as_columns(coefficients.expand(*shape[:-2], -1, shape[-1]))
    return from_columns(chebyshev(*matrix[:3], weights, as_columns(x.expand(shape))), shape)


def _summing(laplacian: NormalizedLaplacian, series: Series, coefficients: Tensor, tol: float = EXACT) -> Operator:
    """``x ↦ Σ_k c_k T_k(B) x``, where ``B`` is the series' variable mapped to [−1, 1]."""
    if series.shift:
        return functools.partial(_rational, laplacian, series, coefficients, tol)
    matrix = laplacian.scaled(series.least, series.greatest, coefficients.dtype)
    return functools.partial(polynomial, matrix, coefficients)


def _rational(laplacian: NormalizedLaplacian, series: Series, coefficients: Tensor, tol: float, x: Tensor) -> Tensor:
    settings = laplacian.detached.constant(), tol
    null = laplacian.null_space() if series.least else None
    low, high = series.ends()
    gain = 2 / (high - low)
    offset = (low + high) / (high - low)
    if null is None and coefficients.ndim == 2 and coefficients.shape[-1] in (1, x.shape[-1]):
        weights = as_columns(coefficients.expand(*x.shape[:-2], -1, x.shape[-1]))
        summed = resolvent_series(*laplacian.matrix[:3], weights, as_columns(x), series.shift, gain, offset, *settings)
        return from_columns(summed, x.shape)

    def times(y: Tensor) -> Tensor:
        solved = from_columns(solve(laplacian.matrix, as_columns(deflated(null, y)), series.shift, *settings), y.shape)
        return deflated(null, gain * solved - offset * y)

    out = torch.zeros_like(x)  # a bank shares the solves
    for weight, term in zip(coefficients.split(1, -2), polynomials(times, x, series.terms), strict=True):
        out = torch.addcmul(out, weight, term)
    return out


def _require_bounded(laplacian: NormalizedLaplacian, series: Series) -> None:
    """``|T_k| ≤ 1`` on the series' interval, and grows fast outside it. So growth betrays a negative eigenvalue."""
    probe = seeded_randn(laplacian.size, 1, laplacian.root_mass) * laplacian.root_mass.sign()[:, None]
    probe = deflated(laplacian.null_space(), probe)
    last = torch.zeros_like(probe[:1]).repeat(max(2, series.terms), 1)
    last[-1] = 1
    image = _summing(laplacian, series._replace(terms=len(last)), last)(probe)
    if not deflated(laplacian.null_space() if series.least else None, image).norm() <= 1.1 * probe.norm():
        raise ValueError(INDEFINITE)


@constant_result
def _fractions(count: int) -> tuple[float, tuple[tuple[complex, complex], ...]]:
    return partial_fractions(count)


def heat_flow(laplacian: NormalizedLaplacian, times: Tensor, tol: float) -> Operator:
    """By the Padé form. Several ``times`` make a bank."""
    times = times.to(laplacian.root_mass)
    require(times >= 0, "t must be at least 0")
    poles = poles_for(tol * (1e-3 if requires_grad(times) or laplacian.requires_grad else 1))
    count = times.numel()
    smooth = laplacian.detached.constant()
    if count == 1:
        return functools.partial(_pade, laplacian.matrix, smooth, times.reshape(()), poles)
    # Factors are kept with their pattern, a few for each, so every time gets a copy of it.
    copies = laplacian.cached(("copies", count), lambda: [laplacian.detached.matrix.col.clone() for _ in range(count)])
    pairs = [(laplacian.matrix._replace(col=col), t) for col, t in zip(copies, times.flatten(), strict=True)]
    return lambda x: torch.stack([_pade(matrix, smooth, t, poles, x) for matrix, t in pairs]).unflatten(0, times.shape)


def _pade(matrix: Csr, smooth: Tensor, t: Tensor, poles: int, x: Tensor) -> Tensor:
    """Heat flow for time ``t``, by one complex solve for each pair of poles. A constant signal is ``smooth``."""
    constant, fractions = _fractions(poles)
    matrix = matrix.with_values(matrix.values * t)
    columns = as_columns(x).double()
    out = constant * columns
    for weight, pole in fractions:
        out = out + (weight * solve(matrix, columns.to(torch.complex128), -pole, smooth)).real
    return from_columns(out, x.shape).to(x.dtype)
