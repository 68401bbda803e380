"""The weights of a cloud's Laplacian: the paper's heat weights, and adaptive ones that suit uneven sampling."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchft._checks import as_floating, require
from torchft._runtime.cache import Cache
from torchft._runtime.modes import detach
from torchft.domains.base import from_edges
from torchft.linalg.basics import eigenvalues_of_three
from torchft.ops.assembly import (
    edge_pattern,
    heat_weights,
    neighbor_pattern,
    squared_lengths,
    table_edges,
    table_pattern,
)
from torchft.ops.backend import backend_for_constants
from torchft.ops.neighbors import nearest
from torchft.ops.sparse import Csr

_DECAY = 2.0  # the exponent of a weight at the edge of its neighbourhood
_BALANCING_STEPS = 3
_CAP = 16.0  # times a site's own mass: far neighbours of an outlier would otherwise swamp a dense spot with theirs
_WIDE = 0.35  # of a neighbourhood's greatest width, from which another direction counts as a dimension
_SAMPLED = 2000  # neighbourhoods of a cloud, from which its dimension is judged


def heat_stiffness(points: Tensor, offsets: Sequence[int], k: int, t: Any, cache: Cache) -> Csr:
    """``exp(−r²/4t) / (n t (4πt)^(3/2))`` between neighbours, within each cloud of ``n`` points."""
    if t is None:
        raise ValueError("weights='heat' needs its bandwidth t")
    t = as_floating(t, "t") if isinstance(t, Tensor) else torch.tensor(float(t), dtype=torch.float64)
    if t.numel() != 1:
        raise ValueError(f"t must be one number, got shape {tuple(t.shape)}")
    require((t > 0) & t.isfinite(), "t must be positive and finite")
    t = t.reshape(()).to(points.device, torch.float64)
    count = points.shape[0]
    k = max(1, min(k, count - 1))
    crow, col = cache.constant(("pattern", k), [points], lambda: neighbor_pattern(detach(points), offsets, k))
    sizes = torch.tensor(offsets, device=points.device).diff()
    scale = (1 / (sizes * t * (4 * math.pi * t) ** 1.5)).to(points.dtype)
    require(scale.isfinite() & (scale > 0), "t is out of range for the points' dtype: the weights overflow or vanish")
    scale = scale.expand(count) if len(offsets) == 2 else scale.repeat_interleave(sizes, output_size=count)
    return Csr(crow, col, heat_weights(points, crow, col, (0.25 / t).to(points.dtype).expand(count), scale), count)


class Neighborhoods(NamedTuple):
    """Links between the sites, which are the distinct points."""

    site_of: Tensor  # (n,)
    leaders: Tensor  # (sites,): the first point at each
    near: Tensor  # (sites, k), or (sites − 1, 2) pairs along a series
    squared: Tensor  # (sites, k): the distances to those
    ties: Tensor  # the points that lead no site
    pattern: tuple[Tensor, Tensor, Tensor]  # for the links, then the ties
    dims: Tensor | None  # (sites,): the dimension of each one's shape; None along a series


def neighborhoods(points: Tensor, k: int, dim: int | None, offsets: Sequence[int]) -> Neighborhoods | None:
    """For one cloud, or for several at once. None if one of several has too few sites to be treated like the rest."""
    points = detach(points)
    is_series = points.shape[1] == 1
    is_single = len(offsets) == 2
    squared, near = nearest(points, offsets, 1 if is_series else max(1, min(k, offsets[1] - 1)))
    own = torch.arange(len(points), device=points.device)
    leader, leaders, ties = _sites(squared[:, 0], near[:, 0], own)
    sites = points[leaders] if len(ties) else points
    starts = torch.searchsorted(leaders, leaders.new_tensor(offsets)).tolist()
    fewest = min(last - first for first, last in itertools.pairwise(starts))
    if not is_single and (is_series or fewest <= k):
        return None

    dims = None
    if is_series or fewest == 1:
        order = sites[:, 0].argsort()
        near = torch.stack([order[:-1], order[1:]], 1)
    else:
        if len(ties):
            squared, near = nearest(sites, starts, min(k, fewest - 1))
        dims = sites.new_full((len(sites),), dim) if dim else _dimensions(sites, near, starts)
    if dims is not None and not len(ties):
        return Neighborhoods(own, leaders, near, squared, ties, table_pattern(near), dims)

    between_sites = leaders[near if dims is None else table_edges(near)]
    links = torch.cat([between_sites, torch.stack([ties, leader[ties]], 1)])
    site_of = (leader == own).cumsum(0)[leader] - 1
    return Neighborhoods(site_of, leaders, near, squared, ties, edge_pattern(links, len(points)), dims)


def _sites(least: Tensor, closest: Tensor, own: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The first copy of each point, the points that are first copies, and the others."""
    if least.all():
        return own, own, own[:0]
    # Ties go to the lower index, so every copy of a point names the first.
    leader = torch.where(least == 0, torch.minimum(closest, own), own)
    while not torch.equal(leader[leader], leader):  # distances that underflow can form chains
        leader = leader[leader]
    return leader, own[leader == own], own[leader != own]


def _dimensions(sites: Tensor, near: Tensor, starts: Sequence[int]) -> Tensor:
    """For each site, the usual number of directions in which the neighbourhoods of its cloud are wide."""
    samples = [
        torch.arange(first, last, 1 + (last - first) // _SAMPLED, device=sites.device)
        for first, last in itertools.pairwise(starts)
    ]
    chosen = torch.cat(samples)
    around = (sites[near[chosen]] - sites[chosen, None]).double()
    energies = _squared_widths(around)
    counts = (energies > _WIDE**2 * energies.amax(1, keepdim=True)).sum(1)
    usual = torch.stack([own.median() for own in counts.split([len(sample) for sample in samples])])
    sizes = counts.new_tensor(starts).diff()
    return usual.clamp(min=1).to(sites.dtype).repeat_interleave(sizes, output_size=len(sites))


def _squared_widths(around: Tensor) -> Tensor:
    """The squared singular values of matrices ``(m, k, d)``, in any order and in any unit."""
    around = around / around.abs().amax((1, 2), keepdim=True).clamp(min=1e-300)
    if around.shape[2] > 3:
        return torch.linalg.svdvals(around).square()
    around = torch.nn.functional.pad(around, (0, 3 - around.shape[2]))
    return eigenvalues_of_three(around.mT @ around)


def adaptive_stiffness(points: Tensor, links: Neighborhoods) -> tuple[Csr, Tensor]:
    """The stiffness and the mass. Copies of a point share its mass, and are tied to it as its neighbours are."""
    sites, copies = points, None
    if links.ties.shape[0]:
        copies = points.new_zeros(links.leaders.shape).index_add(0, links.site_of, torch.ones_like(points[:, 0]))
        drift = points - points[links.leaders][links.site_of]  # zero, but shares out the gradient
        sites = points[links.leaders].index_add(0, links.site_of, drift / copies[links.site_of, None])

    if links.dims is None:
        weights, mass = _series(sites[:, 0], links.near)
    else:
        weights, mass = _manifold(sites, links, links.dims)

    if copies is not None:
        firmness = 2 / mass if links.dims is None else 2 * weights.view(links.near.shape).sum(1)
        weights = torch.cat([weights, firmness[links.site_of[links.ties]]])
        mass = (mass / copies)[links.site_of]
    require(mass.isfinite() & (mass > 0), "the cloud's mass is out of range for its dtype; rescale it or use float64")
    return from_edges(*links.pattern, weights), mass


def _series(times: Tensor, pairs: Tensor) -> tuple[Tensor, Tensor]:
    """The weights and the mass of linear finite elements."""
    if pairs.shape[0] == 0:
        return times[:0], torch.ones_like(times)
    steps = times[pairs[:, 1]] - times[pairs[:, 0]]
    mass = torch.zeros_like(times).index_add(0, pairs.flatten(), steps.repeat_interleave(2) / 2)
    return 1 / steps, mass


def _manifold(sites: Tensor, links: Neighborhoods, dims: Tensor) -> tuple[Tensor, Tensor]:
    """Weights from each site to its neighbours ``(sites · k,)``, and the mass.

    Each site has a Gaussian as wide as its neighbourhood. Masses are balanced so that each Gaussian integrates to
    what it should. A weight is the Gaussian times the neighbour's mass, scaled so that a linear function has
    exactly its Dirichlet energy.
    """
    near = links.near
    inside = _shares_inside(sites.shape[1], sites)[dims.long() - 1]
    if native := backend_for_constants(sites):
        weights = sites.new_empty(near.numel())
        mass = sites.new_empty(len(sites))
        native("adaptive_weights", links.squared, near, dims, inside, _DECAY, _BALANCING_STEPS, _CAP, weights, mass)
        return weights, mass

    count, k = near.shape
    dim = dims[:, None]
    rows = torch.arange(count, dtype=near.dtype, device=near.device)[:, None].expand(-1, k)
    squared = squared_lengths(sites, rows.flatten(), near.flatten()).view(count, k)
    # In a ball of radius R, the mean of r² is R² dim / (dim + 2).
    reach = (squared.mean(1, keepdim=True) * (dim + 2) / dim).clamp(min=torch.finfo(sites.dtype).tiny)
    kernel = torch.exp(-_DECAY * squared / reach)
    integral = (math.pi * reach / _DECAY) ** (dim / 2) * inside[:, None]

    def by_neighbor(mass: Tensor) -> Tensor:
        return kernel * torch.minimum(mass[:, 0][near], _CAP * mass)

    mass = integral / kernel.sum(1, keepdim=True)
    for _ in range(_BALANCING_STEPS):
        mass = mass * (integral / (by_neighbor(mass).sum(1, keepdim=True) + mass))
    weights = by_neighbor(mass) / mass
    energy = (weights * squared).sum(1, keepdim=True)
    return (weights * (dim * mass / energy)).flatten(), mass[:, 0]


def _shares_inside(most: int, like: Tensor) -> Tensor:
    """The share of a Gaussian that lies within the neighbourhood, in 1 to ``most`` dimensions."""
    halves = torch.arange(1, most + 1, dtype=torch.float64, device=like.device) / 2
    return torch.special.gammainc(halves, torch.full_like(halves, _DECAY)).to(like.dtype)
