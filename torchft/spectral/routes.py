"""Applies a filter on a domain by the cheapest route that is right: a series, its low eigenpairs, or all of them."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchft._checks import ConvergenceError, require
from torchft._runtime.modes import is_compiling
from torchft.domains.base import Domain, per_domain
from torchft.linalg.basics import as_columns, from_columns, reciprocal
from torchft.linalg.lowest import capacity, lowest
from torchft.linalg.normalized import NormalizedLaplacian
from torchft.ops.chebyshev import chebyshev
from torchft.ops.sparse import Csr
from torchft.spectral import evaluation, planning
from torchft.spectral.pairs import filter_by_pairs, lowest_pairs
from torchft.spectral.planning import Plan, Request
from torchft.spectral.series import largest, probe_points

_DENSE_UP_TO, _DENSE_IF_NEEDED = 256, 4096  # points
_MANY = 16  # graphs
_FIRST_PAIRS, _MOST_PAIRS = 32, 1024


def _longest(domain: Domain) -> int:
    """The number of points in its largest shape."""
    return max([end - start for start, end in itertools.pairwise(domain.shape_offsets())])


def _takes_all_pairs(domain: Domain, request: Request) -> bool:
    """Small shapes are decomposed one by one. Many small graphs are better off as one sparse matrix."""
    if request.method != "auto" or _longest(domain) > _DENSE_UP_TO:
        return request.method == "eigen"
    return len(domain.shape_offsets()) <= _MANY or domain.is_stack or domain.points is not None


def at_free_points(domain: Domain, x: Tensor) -> Tensor:
    """Zeroes the fixed points. They have no mass, so a filter then leaves them so."""
    free = domain.free_points()
    return x if free is None else x * free[:, None]


def apply_filter(domain: Domain, request: Request, x: Tensor, k: int | None = None, warn: bool = False) -> Tensor:
    """Filters ``x (..., n, c)``, on the first ``k`` eigenpairs if that is given. ``warn`` if ``k`` cuts a cluster."""
    automatic = request.method == "auto"
    longest = _longest(domain)
    x = at_free_points(domain, x)
    if k is not None or _takes_all_pairs(domain, request):
        return filter_by_pairs(domain, lowest_pairs(domain, k or longest, x.dtype, warn), request.response, x)
    laplacian = domain.normalized_laplacian()
    plan = planning.planned(laplacian, request)
    if plan.series is not None:
        return _by_series(laplacian, plan, request, x)
    if automatic and (count := _pairs_below(laplacian, plan.flat_from)) is not None:
        return _by_low_pairs(domain, laplacian, request, x, count, plan.flat_from)
    if automatic and longest <= _DENSE_IF_NEEDED:
        return filter_by_pairs(domain, lowest_pairs(domain, longest, x.dtype), request.response, x)
    # The value alone may still be within reach, for a caller who never asks for the gradient.
    fallback = planning.planned(laplacian, request._replace(derivatives=False, basis=None))
    if fallback.series is not None:
        guarded = request._replace(response=lambda eigenvalues: _without_gradient(request.response(eigenvalues)))
        return _by_series(laplacian, fallback, guarded, x)
    kind = "polynomial or rational" if automatic else request.method
    raise ConvergenceError(
        f"no {kind} series meets tol={request.tol:g}: {plan.obstacle}. Change the filter, raise tol, or choose "
        "another method, such as 'eigen' with k"
    )


class Polynomial(NamedTuple):
    """A Chebyshev series with its ``matrix``, ready to apply. The square roots of the mass are None if they are 1."""

    matrix: Csr
    coefficients: Tensor
    roots: Tensor | None
    inverse_roots: Tensor | None

    @staticmethod
    def of(domain: Domain, request: Request, terms: int | None, dtype: torch.dtype) -> "Polynomial | None":
        """None, unless ``apply_filter`` would take a plain polynomial of a single filter."""
        if terms is None and _takes_all_pairs(domain, request):
            return None
        laplacian = domain.normalized_laplacian()
        plan = (
            planning.planned(laplacian, request)
            if terms is None
            else planning.planned(laplacian, request._replace(terms=terms))
        )
        if (
            plan.series is None
            or plan.series.shift
            or plan.series.least
            or not laplacian.trusted
            or not laplacian.root_mass.all()
        ):
            return None
        coefficients = plan.series.coefficients(request.response, domain.device)
        working = dtype if plan.allows_float32 else torch.float64
        if coefficients.ndim > 2:
            return None
        matrix = laplacian.scaled(0.0, plan.series.greatest, working)
        roots = laplacian.root_mass.to(dtype)[:, None]
        return Polynomial(
            matrix, coefficients.to(working), *((None, None) if laplacian.has_unit_mass() else (roots, 1 / roots))
        )

    def apply(self, x: Tensor) -> Tensor:
        y = (x if self.roots is None else self.roots * x).to(self.coefficients.dtype)
        if y.ndim == 2:
            y = chebyshev(*self.matrix[:3], self.coefficients, y)
        else:
            y = from_columns(chebyshev(*self.matrix[:3], self.coefficients, as_columns(y)), x.shape)
        return y.to(x.dtype) if self.inverse_roots is None else y.to(x.dtype) * self.inverse_roots


def apply_polynomial(domain: Domain, coefficients: Tensor, x: Tensor, top: float = 1.0) -> Tensor:
    """``Σ_k c_k T_k(2 λ / top − 1)``, for ``coefficients (terms, channels or 1)``, with no eigenvalue above ``top``."""
    matrix, laplacian = _for_polynomials(domain, top, x.dtype)
    by_column = as_columns(coefficients.to(x.dtype).expand(*x.shape[:-2], -1, x.shape[-1]))

    def series(y: Tensor) -> Tensor:
        return from_columns(chebyshev(*matrix[:3], by_column, as_columns(y)), y.shape)

    return in_orthonormal_coordinates(laplacian, at_free_points(domain, x), series)


@per_domain("polynomial")
def _for_polynomials(domain: Domain, top: float, dtype: torch.dtype) -> tuple[Csr, NormalizedLaplacian]:
    laplacian = domain.normalized_laplacian()
    return laplacian.scaled(0.0, top, dtype), laplacian


@per_domain("lies under")
def lies_under(domain: Domain, top: float) -> bool:
    """Whether the spectrum is known to end by ``top``, within rounding."""
    laplacian = domain.normalized_laplacian()
    reach = laplacian.cached("gershgorin", lambda: float(laplacian.detached.gershgorin().max()))
    return laplacian.trusted and reach <= top * (1 + 1e-6)


def in_orthonormal_coordinates(
    laplacian: NormalizedLaplacian, x: Tensor, function: Callable[[Tensor], Tensor]
) -> Tensor:
    """``W^(−1/2) function(W^(1/2) x)``. Points without mass keep their value."""
    if laplacian.has_unit_mass():
        return function(x)
    scale = laplacian.root_mass.to(x.dtype)[:, None]
    return torch.where(scale > 0, function(scale * x) * reciprocal(scale), x)


def _by_series(laplacian: NormalizedLaplacian, plan: Plan, request: Request, x: Tensor) -> Tensor:
    assert plan.series is not None
    if is_compiling():
        evaluation.require_still_fits(plan.series, request, x.device)
    apply = functools.partial(
        evaluation.apply_series, laplacian, plan.series, request.response, allows_float32=plan.allows_float32
    )
    return in_orthonormal_coordinates(laplacian, x, apply)


def _pairs_below(laplacian: NormalizedLaplacian, cutoff: float) -> int | None:
    """A number of eigenpairs that reaches past ``cutoff`` in every shape; None if that takes too many."""
    if cutoff == math.inf:
        return None

    def enough_for(shape: NormalizedLaplacian) -> float:
        count: float = _FIRST_PAIRS
        while count < capacity(shape) and count <= _MOST_PAIRS:
            top = float(lowest(shape, int(count), torch.float32, tol=1e-2, warn=False).values[-1])
            if top > 1.05 * cutoff:
                break
            # Weyl's law: on a surface, the count grows in proportion to the eigenvalue.
            growth = 1.2 * cutoff / top if top else 4
            count = _FIRST_PAIRS * math.ceil(count * min(growth, 1e6) / _FIRST_PAIRS)
        return min(count, capacity(shape))

    count = laplacian.cached(("modes below", cutoff), lambda: max(map(enough_for, laplacian.detached.shapes())))
    return max(1, int(count)) if count <= _MOST_PAIRS else None


def _by_low_pairs(
    domain: Domain, laplacian: NormalizedLaplacian, request: Request, x: Tensor, count: int, cutoff: float
) -> Tensor:
    """A filter that is a constant ``c`` above ``cutoff`` is ``c I + Σ (φ(λ) − c) φ φᵀ W`` over the pairs below."""
    top = laplacian.bound()

    def excess(eigenvalues: Tensor) -> Tensor:
        return request.response(eigenvalues) - request.response(torch.full_like(eigenvalues, top))

    if is_compiling():
        size = largest(request.response(probe_points(0.0, top, x.device, request.features)))
        require(
            excess(probe_points(cutoff, top, x.device, request.features)).abs() <= request.tol * size,
            evaluation.OUTGROWN,
        )
    level = request.response(laplacian.root_mass.new_full((1,), top)).to(x.dtype)
    low = filter_by_pairs(domain, lowest_pairs(domain, count, x.dtype), excess, x)
    return low + level * x * (laplacian.root_mass > 0)[:, None]


def _without_gradient(gains: Tensor) -> Tensor:
    """The gains, such that a backward pass through them raises."""
    guarded = gains.clone()
    if guarded.requires_grad:
        guarded.register_hook(_refuse)
    return guarded


def _refuse(gradient: Tensor) -> None:
    raise ConvergenceError(
        "no series meets the tolerance in the gradient of the filter's parameters, although one does in its value. "
        "Raise tol, or choose another method, such as 'eigen' with k"
    )
