"""Blends estimates so that Stein's estimate of the error is least.

With changes ``d_k = f_k(y) − y`` and optimisms ``o_k``, the blend ``y + Σ a_k d_k`` has, up to a constant, the risk

    R(a) = |Σ a_k d_k|² + 2 Σ a_k o_k.

It is minimised over weights that are not negative and sum to one. Leaving the signal alone is always a candidate, so
the estimated risk never exceeds that of the input.

The difference of two risks is itself uncertain, by about ``2σ |d_j − d_k|``. So each estimate is charged in proportion
to its distance from the best single one, and joins that only for a clear gain.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchft.denoising.problem import Estimate, Problem
from torchft.ops.gram import safe_sqrt

_CAUTION = 1.5  # the charge, in deviations of the difference
_TIERS_FROM = 3.0  # a ratio of variances, from which quiet and loud samples get blends of their own


class Blend(NamedTuple):
    """An ``estimate``, its ``optimism (r,)``, and the ``weights (r, k)`` of the estimates that it is made of."""

    estimate: Estimate
    optimism: Tensor
    weights: Tensor


def least_risk(changes: Tensor, optimisms: Tensor, variance: Tensor) -> Tensor:
    """The weights ``(r, k)``, for ``changes (r, k, n)``, ``optimisms (r, k)`` and the noise's ``variance (r,)``."""
    gram = (changes @ changes.mT).double()
    slopes = optimisms.double()
    sizes = gram.diagonal(dim1=1, dim2=2)
    best = (sizes + 2 * slopes).argmin(1, keepdim=True)
    overlaps = gram.gather(2, best[:, None].expand(-1, gram.shape[1], 1))[..., 0]
    distances = safe_sqrt((sizes - 2 * overlaps + sizes.gather(1, best)).relu() * variance[:, None])
    slopes = slopes + _CAUTION * distances
    unit = slopes.abs().amax(1, keepdim=True).detach().clamp(min=1e-100)
    # The small ridge covers rounding in the products, and shares the weight between estimates that are the same.
    gram = (gram + torch.diag_embed(1e-5 * sizes + 1e-9 * unit)) / unit[..., None]
    slopes = slopes / unit
    with torch.no_grad():
        active = _active_set(gram, slopes)
    return _on_face(gram, slopes, active).to(changes.dtype)


def _on_face(gram: Tensor, slopes: Tensor, active: Tensor) -> Tensor:
    """The least risk with weight on the ``active`` estimates alone: ``G a + o = μ 1`` and ``Σ a = 1``."""
    identity = torch.eye(gram.shape[1], dtype=gram.dtype, device=gram.device)
    system = torch.where(active[:, :, None] & active[:, None], gram, identity)
    rhs = torch.stack([active.to(gram.dtype), slopes * active], 2)
    along, against = torch.linalg.solve(system, rhs).unbind(2)
    multiplier = (1 + against.sum(1, keepdim=True)) / along.sum(1, keepdim=True)
    return multiplier * along - against


def _active_set(gram: Tensor, slopes: Tensor) -> Tensor:
    """Lawson and Hanson's search: add the estimate that lowers the risk fastest, and drop any whose weight runs out."""
    count = gram.shape[1]
    places = torch.arange(count, device=gram.device)
    active = (gram.diagonal(dim1=1, dim2=2) + 2 * slopes).argmin(1, keepdim=True) == places
    weights = active.to(gram.dtype)
    for _ in range(2 * count):
        gradient = (gram @ weights[..., None])[..., 0] + slopes
        gains = (gradient - (weights * gradient).sum(1, keepdim=True)).masked_fill(active, 0)
        settled = (gradient * active - (weights * gradient).sum(1, keepdim=True) * active).abs().amax(1) < 1e-9
        joins = (gains.argmin(1, keepdim=True) == places) & (gains < -1e-9) & settled[:, None]
        if not joins.any() and settled.all():
            break
        active = active | joins
        step = _on_face(gram, slopes, active) - weights
        room = torch.where(step < 0, weights / -step, torch.inf).amin(1, keepdim=True).clamp(max=1)
        weights = weights + room * step
        active = weights > 1e-12
    return active


def _correction(changes: Tensor, optimisms: Tensor, total: Tensor) -> Tensor:
    """A factor ``(r, 1)`` for the ``total`` variance, from what a close fit with few degrees of freedom leaves over.

    A variance that is too low by a share δ keeps that share of the noise, which would undo a large gain. The residual
    of such a fit measures the noise far better than a high-pass filter does. The fit is picked by cross-validation.
    """
    shares = (optimisms / total).clamp(0, 0.7)
    residuals = changes.square().sum(2) / total
    scores = (residuals / (1 - shares) ** 2).masked_fill(shares >= 0.7, torch.inf)
    best = scores.argmin(1, keepdim=True)
    share = shares.gather(1, best)
    factor = (residuals / (1 - 1.2 * shares)).gather(1, best)
    confidence = ((0.4 - share) / 0.2).clamp(0, 1) * ((1.7 - factor) / 0.2).clamp(0, 1)
    return 1 + confidence * (factor - 1)


def _tiers(problem: Problem) -> list[Tensor]:
    """Memberships ``(r, n)`` that sum to one: hat functions of the variance's logarithm, or a constant."""
    levels = problem.noise.variance.log()
    if levels.shape[1] == 1:
        return [torch.ones_like(levels)]
    ordered = levels[:, :: 1 + 2 * (levels.shape[1] // 8192)].sort(1).values
    low = ordered[:, ordered.shape[1] // 20, None]
    high = ordered[:, -1 - ordered.shape[1] // 20, None]
    varied = high - low > math.log(_TIERS_FROM)
    places = torch.where(varied, 2 * ((levels - low) / (high - low).clamp(min=1)).clamp(0, 1), 0)
    return [(1 - (places - tier).abs()).relu() for tier in range(3 if varied.any() else 1)]


def blend(problem: Problem, estimates: Sequence[Estimate]) -> Blend:
    """The best blend of the estimates and the signal itself, for every copy of the signal."""
    candidates = [Estimate(problem.copies), *estimates]
    signal, counted = problem.copies[:, 0], problem.noise.counted
    changes = torch.stack([(candidate.values[:, 0] - signal) * counted for candidate in candidates], 1)
    values = problem.copies
    optimism = torch.zeros_like(signal[:, 0])
    mean_weights = 0 * changes[..., 0]
    tiers = _tiers(problem)
    for tier in tiers:
        shares = safe_sqrt(tier)[:, None]
        own, probes = (
            (changes, problem.probes) if len(tiers) == 1 else (changes * shares, problem.probes * tier[:, None])
        )
        optimisms = torch.stack([problem._replace(probes=probes).optimism(candidate) for candidate in candidates], 1)
        total = (probes * problem.probes).sum(2).mean(1, keepdim=True) + 1e-30
        correction = (
            _correction(own, optimisms - problem.inert * total, (1 - problem.inert) * total)
            if problem.measured
            else 1.0
        )
        weights = least_risk(own, optimisms * correction, total[:, 0] / (tier * counted).sum(1).clamp(min=1))
        for place, estimate in enumerate(estimates, 1):
            values = torch.addcmul(
                values, weights[:, place, None, None] * tier[:, None], estimate.values - problem.copies
            )
        optimism = optimism + (weights * optimisms).sum(1)
        mean_weights = mean_weights + weights * tier.mean(1, keepdim=True)
    rank = torch.zeros_like(optimism)
    for place, estimate in enumerate(estimates, 1):
        if estimate.rank is not None:
            rank = torch.where(mean_weights.argmax(1) == place, estimate.rank.to(rank), rank)
    return Blend(Estimate(values, rank), optimism, mean_weights[:, 1:])
