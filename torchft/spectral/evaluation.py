"""Functions of a normalised Laplacian without its spectrum.

A series gives ``φ(A) x ≈ Σ_k c_k T_k(B) x``, where ``B`` is ``A`` or ``(A + shift I)⁻¹``, mapped to [−1, 1].
The Padé form gives ``exp(−t A) x ≈ c x + Σ_j Re w_j (t A − z_j I)⁻¹ x``.
"""

import torch
from torch import Tensor

from torchft._checks import require
from torchft._runtime.modes import broadcast_shapes, constant_result
from torchft.linalg.basics import as_columns, from_columns, seeded_randn
from torchft.linalg.dense import INDEFINITE
from torchft.linalg.normalized import NormalizedLaplacian
from torchft.linalg.sensitivity import Response
from torchft.ops.chebyshev import chebyshev, polynomials
from torchft.ops.resolvent import resolvent_series
from torchft.ops.solve import solve
from torchft.ops.sparse import Csr
from torchft.spectral.pade import partial_fractions
from torchft.spectral.planning import Request
from torchft.spectral.series import Series, largest, probe_points

OUTGROWN = "the filter outgrew its series; call the operator once without compiling, to plan it again"


def require_still_fits(series: Series, request: Request, device: torch.device) -> None:
    """Compiled code cannot plan again, so it checks that its series still meets the tolerance."""
    probes = probe_points(series.least, series.greatest, device, request.features)
    exact = request.response(probes)
    approximate = series.evaluate(series.coefficients(request.response, device), probes)
    require((approximate - exact).abs() <= request.tol * largest(exact), OUTGROWN)


def apply_series(
    laplacian: NormalizedLaplacian, series: Series, response: Response, x: Tensor, allows_float32: bool = False
) -> Tensor:
    """Filters ``x (..., n, c)``, in float64 unless ``allows_float32`` allows its own type."""
    if not laplacian.trusted:
        laplacian.cached(("bounded", series), lambda: _require_bounded(laplacian.detached, series))
    wide = x if allows_float32 and not series.shift else x.double()
    coefficients = series.coefficients(response, x.device)
    if not series.least:
        return _sum(laplacian, series, coefficients, wide).to(x.dtype)
    # The series holds above the gap, and the null space takes the gain at zero.
    rest = _deflated(laplacian.null_space(), wide)
    out = _sum(laplacian, series, coefficients, rest) + response(coefficients.new_zeros(1)) * (wide - rest)
    return out.to(x.dtype)


def _deflated(null: Csr | None, x: Tensor) -> Tensor:
    return x if null is None else x - null.matmul(null.matmul(x, transpose=True))


def _sum(laplacian: NormalizedLaplacian, series: Series, coefficients: Tensor, x: Tensor) -> Tensor:
    """``Σ_k c_k T_k(B) x``, where ``B`` is the series' variable mapped to [−1, 1]."""
    null = laplacian.null_space() if series.least else None
    shape = broadcast_shapes(x.shape, coefficients[..., :1, :].shape)
    weights = as_columns(coefficients.to(x.dtype).expand(*shape[:-2], -1, shape[-1]))
    if not series.shift:
        matrix = laplacian.scaled(series.least, series.greatest, x.dtype)
        return _deflated(null, from_columns(chebyshev(*matrix[:3], weights, as_columns(x.expand(shape))), shape))
    low, high = series.ends()
    gain = 2 / (high - low)
    offset = (low + high) / (high - low)
    if null is None and shape == x.shape:
        return from_columns(
            resolvent_series(*laplacian.matrix[:3], weights, as_columns(x), series.shift, gain, offset), shape
        )

    def times(y: Tensor) -> Tensor:
        solved = from_columns(solve(laplacian.matrix, as_columns(_deflated(null, y)), series.shift), y.shape)
        return _deflated(null, gain * solved - offset * y)

    out = torch.zeros_like(x)  # a bank shares the solves
    for weight, term in zip(coefficients.split(1, -2), polynomials(times, x, series.terms), strict=True):
        out = torch.addcmul(out, weight, term)
    return out


def _require_bounded(laplacian: NormalizedLaplacian, series: Series) -> None:
    """``|T_k| ≤ 1`` on the series' interval, and grows fast outside it. So growth betrays a negative eigenvalue."""
    probe = _deflated(
        laplacian.null_space(),
        seeded_randn(laplacian.size, 1, laplacian.root_mass) * laplacian.root_mass.sign()[:, None],
    )
    last = torch.zeros_like(probe[:1]).repeat(max(2, series.terms), 1)
    last[-1] = 1
    if not _sum(laplacian, series._replace(terms=len(last)), last, probe).norm() <= 1.1 * probe.norm():
        raise ValueError(INDEFINITE)


@constant_result
def _fractions(count: int) -> tuple[float, tuple[tuple[complex, complex], ...]]:
    return partial_fractions(count)


def apply_pade(matrix: Csr, t: Tensor, poles: int, x: Tensor) -> Tensor:
    """Heat flow for time ``t``, by one complex solve for each pair of poles."""
    constant, fractions = _fractions(poles)
    matrix = matrix.with_values(matrix.values * t)
    columns = as_columns(x).double()
    out = constant * columns
    for weight, pole in fractions:
        out = out + (weight * solve(matrix, columns.to(torch.complex128), -pole)).real
    return from_columns(out, x.shape).to(x.dtype)
