"""The blend of several methods that has the least SURE."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from torchft._progress import each
from torchft._runtime.cache import per_shape
from torchft.denoisers.base import EPSILON, Candidate, Method, Problem, divergence
from torchft.denoisers.combine.weights import as_table, weigh
from torchft.denoisers.methods.base import BuiltIn
from torchft.denoisers.noise.correlated import coloured
from torchft.denoisers.noise.field import SPARSE
from torchft.denoisers.own import Given, as_method
from torchft.linalg import basics
from torchft.ops.gram import safe_sqrt

# Tuned on `python -m bench harm specialist`.
_TIERS_FROM = 3.0  # a ratio of variances, from which quiet and loud samples get blends of their own
_PROBED = 4096  # short signals take several probes, up to this many values in all
_MOST_PROBES = 8
_SPARSEST = 0.3  # of known samples, under which interpolation spreads their noise no further


class Blend(BuiltIn):
    """The convex combination of some methods, and of the signal itself, whose estimated error is least.

    Each signal and channel gets its own weights, from SURE (Ramani, Blu and Unser, 2008). ``ft.denoise`` takes it as it
    takes the list. The weights follow the data, so to compile it or to map it, put it in an ``ft.nn.Denoiser``.

    Args:
        methods: ``Method``s, other blends among them, or functions ``(y, sigma)`` or ``(y, sigma, domain)``.

    Examples:
        >>> from torchft import Grid
        >>> y = torch.randn(500, 1, generator=torch.Generator().manual_seed(0))
        >>> bool(Blend([lambda y, sigma: 2 * y, lambda y, sigma: 0 * y])(y, 1.0, Grid(500)).std() < 0.1)
        True
    """

    _may_be_rotated = _needs_gaussian_noise = False

    def __init__(self, methods: Sequence[Callable[..., Tensor]]) -> None:
        super().__init__()
        if not isinstance(methods, list | tuple | nn.ModuleList) or not methods or not all(map(callable, methods)):
            raise ValueError(
                f"methods must be a list of methods or functions; 'auto' is for ft.denoise. Got {methods!r}"
            )
        self.methods = nn.ModuleList(own if isinstance(own, nn.Module) else Given(own) for own in methods)

    def candidates(self, problem: Problem) -> list[Candidate]:
        return LeastRisk(list(map(as_method, self.methods))).candidates(problem)


class LeastRisk(BuiltIn):
    """The same, of all that the ``methods`` offer. Unless it ``may_leave_alone``, it takes them whatever their risk."""

    def __init__(self, methods: Sequence[Method], may_leave_alone: bool = True) -> None:
        super().__init__()
        self.methods = methods
        self.may_leave_alone = may_leave_alone

    def candidates(self, problem: Problem) -> list[Candidate]:
        perturbed = _perturbed(problem) if problem.probes is None else problem
        methods = [method for method in self.methods if method._may_be_rotated or not problem.is_rotated]
        offers = each(lambda method: _offered(method, perturbed), methods)
        unchanged = [Candidate(perturbed.copies)] if self.may_leave_alone else []
        values, total, rank = _blended(perturbed, [*unchanged, *(own for offer in offers for own in offer)])
        variance = problem.noise.mean_variance()
        return [Candidate(values[: len(problem.copies)], rank, total / variance, variance.sqrt())]


def _perturbed(problem: Problem) -> Problem:
    y, known, noise, neighbors = problem.copies[0], problem.known, problem.noise, problem.neighbors
    if (probes := problem.draws) is None:
        signs = _signs(neighbors.size, y.dtype, y.device)
        probes = coloured(signs[:, None, :, None], noise.spectrum, neighbors.shape) * noise.variance.sqrt() * noise.mask
    has_holes = known is not None and not known.all()
    steps = [neighbors.fill(probe, known) if has_holes else probe for probe in probes]
    copies = torch.stack([y.mT, *((y + EPSILON * step).mT for step in steps)]).mT
    if has_holes:  # interpolation spreads a sample's noise over the missing ones beside it
        noise = noise._replace(variance=noise.variance / neighbors.average(known.to(y.dtype)).clamp(min=_SPARSEST))
    return problem._replace(copies=copies, probes=probes, noise=noise)


@per_shape
def _signs(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return basics.probes(min(_MOST_PROBES, -(-_PROBED // size)), size, torch.empty(0, dtype=dtype, device=device))


def _offered(method: Method, problem: Problem) -> list[Candidate]:
    """SURE holds for a linear filter under any noise, but for the others only under nearly Gaussian noise."""
    offered, kurtosis = method.candidates(problem), problem.noise.kurtosis
    if kurtosis is None or not method._needs_gaussian_noise:
        return offered
    return [Candidate(problem.copies.where(kurtosis > SPARSE, candidate.values)) for candidate in offered]


def _tiers(variance: Tensor) -> list[Tensor]:
    """Memberships that sum to one: hat functions of the variance's logarithm, or a constant."""
    levels = variance.log()
    if levels.shape[1] == 1:
        return [torch.ones_like(levels)]
    ordered = basics.ascending(levels[:, :: 1 + 2 * (levels.shape[1] // 8192)], 1)
    low = ordered[:, ordered.shape[1] // 20, None]
    high = ordered[:, -1 - ordered.shape[1] // 20, None]
    varied = high - low > math.log(_TIERS_FROM)
    places = torch.where(varied, 2 * ((levels - low) / (high - low).clamp(min=1)).clamp(0, 1), 0)
    return [(1 - (places - tier).abs()).relu() for tier in range(3 if varied.any() else 1)]


def _blended(problem: Problem, candidates: Sequence[Candidate]) -> tuple[Tensor, Tensor, Tensor]:
    """The best convex combination, for every copy of the signal; its divergence; and the rank of a projection."""
    copies, mask = problem.copies, problem.noise.mask
    changes = as_table([(candidate.values[0] - copies[0]) * mask for candidate in candidates])
    by_channel = (copies.shape[1], 1, copies.shape[3])
    values = copies
    total_divergence = copies.new_zeros(by_channel)
    mean_weights = torch.zeros_like(changes[..., 0])

    tiers = _tiers(problem.noise.variance)
    for tier in tiers:
        own, probes = changes, problem.probes
        if len(tiers) > 1:
            own, probes = changes * as_table([safe_sqrt(tier)]), probes * tier
        divergences = torch.stack([divergence(probes, candidate.values).flatten() for candidate in candidates], 1)
        total = (probes * problem.probes).sum(2).mean(0).view(-1, 1) + 1e-30
        if problem.noise.unbiased is not None:  # sparse probes have the right energy only on average
            exact = (tier * problem.noise.unbiased).sum(1).view(-1, 1) + 1e-30
            divergences, total = divergences * exact / total, exact
        weights = weigh(own, divergences, total, (tier * mask).sum(1).flatten(), problem.is_guessed())
        for weight, candidate in zip(weights.unbind(1), candidates, strict=True):
            if candidate.values is not copies:
                values = torch.addcmul(values, weight.view(by_channel) * tier, candidate.values - copies)
        total_divergence = total_divergence + (weights * divergences).sum(1).view(by_channel)
        mean_weights = mean_weights + weights * tier.mean(1).view(-1, 1)

    rank = torch.zeros_like(total_divergence)
    for place, candidate in enumerate(candidates):
        if candidate.rank is not None:
            rank = torch.where(mean_weights.argmax(1).view(by_channel) == place, candidate.rank.to(rank), rank)
    return values, total_divergence, rank
