"""Chooses how a filter is applied on a domain: by the cheapest route that is right. Nothing else chooses that."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchft._checks import ConvergenceError, require_finite
from torchft._moved import serve
from torchft._runtime.modes import is_compiling
from torchft.domains.base import Domain, GridWeights, per_domain
from torchft.linalg.basics import Operator
from torchft.linalg.lowest import lowest
from torchft.linalg.normalized import NormalizedLaplacian, capacity
from torchft.ops.sparse import Csr
from torchft.spectral import cosine, evaluation, planning
from torchft.spectral.pairs import at_free_points, filter_of, lowest_pairs
from torchft.spectral.planning import Plan, Request

_DENSE_UP_TO, _DENSE_IF_NEEDED = 256, 4096  # points
_MANY = 16  # graphs
_FIRST_PAIRS, _MOST_PAIRS = 32, 1024


class Route(NamedTuple):
    """``prepare(dtype)`` does the set-up, and gives the filter of flat signals ``(..., n, c)`` of that type."""

    name: str
    prepare: Callable[[torch.dtype], Operator]


def choose(domain: Domain, request: Request) -> Route:
    """What the request names; else an exact route that is cheap on this domain; else the best planned one."""
    if request.k is not None or request.method == "eigen":
        return Route("eigen", partial(_by_pairs, domain, request, request.k or domain.most_points()))
    if request.method == "pade":
        return Route("pade", partial(_by_pade, domain, request))
    if request.polynomial is not None:
        return Route("chebyshev", partial(_by_polynomial, domain, *request.polynomial))
    if request.method == "auto" and request.terms is None:
        if (grid := domain.grid_weights()) is not None:
            return Route("fourier" if grid.periodic else "cosine", partial(_by_waves, grid, domain.device, request))
        if _is_small(domain):
            return Route("eigen", partial(_by_pairs, domain, request, domain.most_points()))
    return _planned(domain, request)


def _planned(domain: Domain, request: Request) -> Route:
    """A series; or, if none meets the tolerance, eigenpairs."""
    laplacian = domain.normalized_laplacian()
    plan = planning.planned(laplacian, request)
    automatic = request.method == "auto"
    count = _pairs_below(laplacian, plan.flat_from) if automatic and plan.series is None else None
    if plan.series is None and count is None:
        if automatic and domain.most_points() <= _DENSE_IF_NEEDED:
            return Route("eigen", partial(_by_pairs, domain, request, domain.most_points()))
        plan, request = _without_derivatives(laplacian, request, plan.obstacle)
    if is_compiling() and request.terms is None:
        evaluation.require_still_fits(plan, request, laplacian.bound(), domain.device)
    if count is not None:
        return Route("eigen", partial(_by_low_pairs, domain, laplacian, request, count))
    name = "rational" if plan.series is not None and plan.series.shift else "chebyshev"
    return Route(name, partial(_by_series, domain, laplacian, request, plan))


def _without_derivatives(laplacian: NormalizedLaplacian, request: Request, obstacle: str) -> tuple[Plan, Request]:
    """The value alone may still be within reach, for a caller who never asks for the gradient."""
    plan = planning.planned(laplacian, request._replace(derivatives=False, basis=None))
    if plan.series is not None:
        return plan, request._replace(response=lambda eigenvalues: _without_gradient(request.response(eigenvalues)))
    kind = "polynomial or rational" if request.method == "auto" else request.method
    raise ConvergenceError(
        f"no {kind} series meets tol={request.tol:g}: {obstacle}. Change the filter, raise tol, or choose "
        "another method, such as 'eigen' with k"
    )


def _is_small(domain: Domain) -> bool:
    """Small shapes are decomposed one by one. Many small graphs are better off as one sparse matrix."""
    if domain.most_points() > _DENSE_UP_TO:
        return False
    return len(domain.shape_offsets()) <= _MANY or domain.is_stack or domain.points is not None


def _by_waves(grid: GridWeights, device: torch.device, request: Request, dtype: torch.dtype) -> Operator:
    gains = request.response(cosine.eigenvalues(*grid, device, True).to(request.precision))
    require_finite(gains, planning.NOT_FINITE)
    by_channel = gains.mT.contiguous().to(dtype).mT  # as the transform lays its coefficients out
    return lambda x: cosine.filtered(grid.shape, by_channel, x, grid.periodic).contiguous()


def _by_pairs(domain: Domain, request: Request, count: int, dtype: torch.dtype) -> Operator:
    found = lowest_pairs(domain, count, dtype, request.warns)
    if request.share is None:
        return filter_of(domain, found, request.response, dtype, request.precision)
    highest = found.differentiable_values().amax(-1, keepdim=True).to(found.vectors.dtype)
    units = request.share * torch.where(highest > 0, highest, 1)
    return filter_of(domain, found, lambda values: request.response(values / units), dtype, request.precision)


def _by_low_pairs(
    domain: Domain, laplacian: NormalizedLaplacian, request: Request, count: int, dtype: torch.dtype
) -> Operator:
    """A filter that is a constant ``c`` above some pairs is ``c I + Σ (φ(λ) − c) φ φᵀ W`` over those."""
    top = laplacian.bound()

    def excess(eigenvalues: Tensor) -> Tensor:
        return request.response(eigenvalues) - request.response(torch.full_like(eigenvalues, top))

    level = request.response(laplacian.root_mass.new_full((1,), top)).to(dtype)
    has_mass = (laplacian.root_mass > 0)[:, None]
    low = filter_of(domain, lowest_pairs(domain, count, dtype), excess, dtype, torch.float64)
    return lambda x: low(x) + level * x * has_mass


def _by_series(
    domain: Domain, laplacian: NormalizedLaplacian, request: Request, plan: Plan, dtype: torch.dtype
) -> Operator:
    assert plan.series is not None
    working = dtype if plan.allows_float32 and not plan.series.shift else torch.float64
    series = evaluation.series_of(laplacian, plan.series, request.response, working, request.tol)
    return _on_signals(domain, laplacian, series, dtype)


def _by_pade(domain: Domain, request: Request, dtype: torch.dtype) -> Operator:
    assert request.times is not None
    laplacian = domain.normalized_laplacian()
    return _on_signals(domain, laplacian, evaluation.heat_flow(laplacian, request.times, request.tol), dtype)


def _by_polynomial(domain: Domain, coefficients: Tensor, top: float, dtype: torch.dtype) -> Operator:
    matrix, laplacian = _for_polynomials(domain, top, dtype)
    return _on_signals(domain, laplacian, partial(evaluation.polynomial, matrix, coefficients.to(dtype)), dtype)


def _on_signals(domain: Domain, laplacian: NormalizedLaplacian, function: Operator, dtype: torch.dtype) -> Operator:
    return at_free_points(domain, evaluation.in_orthonormal_coordinates(laplacian, function, dtype))


@per_domain("polynomial")
def _for_polynomials(domain: Domain, top: float, dtype: torch.dtype) -> tuple[Csr, NormalizedLaplacian]:
    laplacian = domain.normalized_laplacian()
    return laplacian.scaled(0.0, top, dtype), laplacian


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


serve(__name__)
