"""The blend of several methods that has the least SURE."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchft._checks import everywhere
from torchft._progress import each, stage
from torchft._runtime.cache import per_shape
from torchft.denoisers.base import EPSILON, Candidate, Method, Problem, divergence
from torchft.denoisers.combine.mosaic import Mosaic, suits_a_mosaic, without_needless
from torchft.denoisers.combine.weights import Risks, as_table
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
        methods = [_Unchanged(), *methods] if self.may_leave_alone else methods
        tiers = _tiers(perturbed.noise.variance)
        if any(method._is_local for method in methods) and suits_a_mosaic(problem.neighbors):
            candidates, weights, divergences = _by_mosaic(methods, perturbed, len(problem.copies), tiers)
        else:
            candidates, weights, divergences = _on_the_whole(methods, perturbed, tiers)

        by_tier = (len(tiers), problem.copies.shape[1], 1, problem.copies.shape[3], len(candidates))
        values, rank = _blended(problem.copies, candidates, weights.view(by_tier), tiers)
        variance = problem.noise.mean_variance()
        return [Candidate(values, rank, (weights * divergences).view(by_tier).sum((0, 4)) / variance, variance.sqrt())]


class _Unchanged(BuiltIn):
    _needs_gaussian_noise = False

    def candidates(self, problem: Problem) -> list[Candidate]:
        return [Candidate(problem.copies)]


def _perturbed(problem: Problem) -> Problem:
    y, known, noise, neighbors = problem.copies[0], problem.known, problem.noise, problem.neighbors
    if (probes := problem.draws) is None:
        signs = _signs(neighbors.size, y.dtype, y.device)
        probes = coloured(signs[:, None, :, None], noise.spectrum, neighbors.shape) * noise.variance.sqrt() * noise.mask
    has_holes = known is not None and not everywhere(known)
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


def _risks(problem: Problem, candidates: Sequence[Candidate], tiers: Sequence[Tensor]) -> tuple[Risks, Tensor]:
    """With a row for each tier of each channel of each signal; and the divergences as they were measured."""
    y, mask = problem.copies[0], problem.noise.mask
    changes = as_table([candidate.values[0] for candidate in candidates]).sub_(as_table([y]))
    risks, measured = [], []
    for tier in tiers:
        probes = problem.probes * tier
        divergences = torch.stack([divergence(probes, candidate.values).flatten() for candidate in candidates], 1)
        total = (probes * problem.probes).sum(2).mean(0).reshape(-1, 1) + 1e-30
        if problem.noise.unbiased is not None:  # sparse probes have the right energy only on average
            exact = (tier * problem.noise.unbiased).sum(1).reshape(-1, 1) + 1e-30
            divergences, total = divergences * exact / total, exact
        own = changes * as_table([safe_sqrt(tier) * mask])
        risks.append(Risks.of(own, divergences, total, (tier * mask).sum(1).flatten(), problem.is_guessed()))
        measured.append(divergences)
    return Risks(*map(torch.cat, zip(*risks, strict=True))), torch.cat(measured)


class _Weighed(NamedTuple):
    """The ``candidates``, which are None if they were not needed, and their two figures in each row of the risks."""

    candidates: Sequence[Candidate | None]
    weights: Tensor
    divergences: Tensor


def _on_the_whole(methods: Sequence[Method], problem: Problem, tiers: Sequence[Tensor]) -> _Weighed:
    candidates = [own for offer in each(lambda method: _offered(method, problem), methods) for own in offer]
    risks, divergences = _risks(problem, candidates, tiers)
    return _Weighed(candidates, risks.least(), divergences)


def _by_mosaic(methods: Sequence[Method], problem: Problem, copies: int, tiers: Sequence[Tensor]) -> _Weighed:
    """Judges the local methods on a mosaic. Those that are needed then run on that many ``copies`` of the whole."""
    mosaic = Mosaic.of(problem)
    part = mosaic.problem(problem)
    with stage(0, 0.3):
        offers = each(lambda method: _offered(method, part if method._is_local else problem), methods)
    judged = [
        own if method._is_local else Candidate(mosaic.part_of(own.values))
        for method, offer in zip(methods, offers, strict=True)
        for own in offer
    ]
    risks, divergences = _risks(part, judged, [mosaic.part_of(tier) * mosaic.importance for tier in tiers])
    owners = torch.tensor([place for place, offer in enumerate(offers) for _ in offer], device=divergences.device)
    local = [place for place, method in enumerate(methods) if method._is_local]
    weights = without_needless(risks, [owners == place for place in reversed(local)], problem)

    unperturbed = problem._replace(copies=problem.copies[:copies])
    used = owners[weights.any(0)].tolist()
    needed = [place for place in local if place in used]
    with stage(0.3, 1):
        whole = dict(zip(needed, each(lambda place: _offered(methods[place], unperturbed), needed), strict=True))
    for place in local:
        offers[place] = whole.get(place, [None] * len(offers[place]))
    return _Weighed([own for offer in offers for own in offer], weights, divergences)


def _blended(
    copies: Tensor, candidates: Sequence[Candidate | None], weights: Tensor, tiers: Sequence[Tensor]
) -> tuple[Tensor, Tensor]:
    """The combination by ``weights (tiers, batch, 1, channels, k)``; and the rank, where a projection leads it."""
    sizes = torch.stack([tier.mean(1, keepdim=True) for tier in tiers])
    leader = (weights * sizes[..., None]).sum(0).argmax(3)
    values, rank = copies, copies.new_zeros(leader.shape)
    for place, candidate in enumerate(candidates):
        if candidate is None:
            continue
        own = weights[..., place]
        shares = [weight * tier for weight, tier in zip(own, tiers, strict=True)] if len(tiers) > 1 else [own[0]]
        values = torch.addcmul(values, sum(shares[1:], shares[0]), candidate.values[: len(copies)] - copies)
        if candidate.rank is not None:
            rank = torch.where(leader == place, candidate.rank.to(rank), rank)
    return values, rank
