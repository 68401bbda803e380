"""The weights of a cloud's Laplacian: the paper's heat weights, and adaptive ones that suit uneven sampling."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchft._checks import as_floating, require
from torchft._runtime.cache import Cache, can_be_kept, per_shape
from torchft._runtime.modes import detach
from torchft.domains.neighborhoods import Neighborhoods
from torchft.domains.stiffness import from_edges
from torchft.ops.assembly import (
    heat_weights,
    neighbor_pattern,
    squared_lengths,
)
from torchft.ops.backend import backend_for_constants
from torchft.ops.sparse import Csr

_DECAY = 2.0  # the exponent of a weight at the edge of its neighbourhood
_BALANCING_STEPS = 3
_CAP = 16.0  # times a site's own mass: far neighbours of an outlier would otherwise swamp a dense spot with theirs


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


def adaptive_stiffness(points: Tensor, links: Neighborhoods) -> tuple[Csr, Tensor]:
    """The stiffness and the mass. Copies of a point share its mass, and are tied to it as its neighbours are."""
    sites, copies = points, None
    if links.ties.shape[0]:
        copies = points.new_zeros(links.leaders.shape).index_add(0, links.site_of, torch.ones_like(points[:, 0]))
        drift = points - points[links.leaders][links.site_of]  # next to zero, but shares out the gradient
        sites = points[links.leaders].index_add(0, links.site_of, drift / copies[links.site_of, None])

    if links.dims is None:
        weights, mass = _series(sites[:, 0], links.near)
    else:
        weights, mass = _manifold(sites, links, links.dims)

    by_link = weights if links.kept is None else weights.index_select(0, links.kept)
    if copies is not None:
        firmness = 2 / mass if links.dims is None else 2 * weights.view(links.near.shape).sum(1)
        by_link = torch.cat([by_link, firmness[links.site_of[links.ties]]])
        mass = (mass / copies)[links.site_of]
    require(
        (mass > 0) & (mass < torch.inf), "the cloud's mass is out of range for its dtype; rescale it or use float64"
    )
    return from_edges(*links.pattern, by_link), mass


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
    inside = _shares_inside(sites.shape[1], sites.dtype, sites.device)[dims.long() - 1]
    if native := backend_for_constants(sites):
        weights = sites.new_empty(near.numel())
        mass = sites.new_empty(len(sites))
        table = links.squared, near, sites.new_empty(0) if links.shares is None else links.shares
        native("adaptive_weights", *table, dims, inside, _DECAY, _BALANCING_STEPS, _CAP, weights, mass)
        return weights, mass

    count, k = near.shape
    dim = dims[:, None]
    squared = links.squared
    if not can_be_kept([sites]):  # measured again, by steps that a gradient can follow
        rows = torch.arange(count, dtype=near.dtype, device=near.device)[:, None].expand(-1, k)
        squared = squared_lengths(sites, rows.flatten(), near.flatten()).view(count, k)
    # In a ball of radius R, the mean of r² is R² dim / (dim + 2).
    reach = (squared.mean(1, keepdim=True) * (dim + 2) / dim).clamp(min=torch.finfo(sites.dtype).tiny)
    kernel = torch.exp(-_DECAY * squared / reach)
    if links.shares is not None:
        kernel = kernel * links.shares
    integral = (math.pi * reach / _DECAY) ** (dim / 2) * inside[:, None]

    def by_neighbor(mass: Tensor) -> Tensor:
        return kernel * torch.minimum(mass[:, 0][near], _CAP * mass)

    mass = integral / kernel.sum(1, keepdim=True)
    for _ in range(_BALANCING_STEPS):
        mass = mass * (integral / (by_neighbor(mass).sum(1, keepdim=True) + mass))
    weights = by_neighbor(mass) / mass
    energy = (weights * squared).sum(1, keepdim=True)
    return (weights * (dim * mass / energy)).flatten(), mass[:, 0]


@per_shape
def _shares_inside(most: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The share of a Gaussian that lies within the neighbourhood, in 1 to ``most`` dimensions."""
    halves = torch.arange(1, most + 1, dtype=torch.float64, device=device) / 2
    return torch.special.gammainc(halves, torch.full_like(halves, _DECAY)).to(dtype)
