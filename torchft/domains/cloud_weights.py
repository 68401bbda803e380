"""The weights of a cloud's Laplacian: the paper's heat weights, and adaptive ones that suit uneven sampling."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import scipy
import torch
from torch import Tensor

from torchft._cache import Cache
from torchft._checks import as_floating, require
from torchft._tracing import constant_result, plain
from torchft.domains.base import from_edges
from torchft.ops.assembly import edge_pattern, heat_weights, neighbor_pattern, squared_lengths
from torchft.ops.neighbors import nearest
from torchft.ops.sparse import Csr

_DECAY = 2.0  # the exponent of a weight at the edge of its neighbourhood
_BALANCING_STEPS = 3


def heat_stiffness(points: Tensor, offsets: Sequence[int], k: int, t: Any, cache: Cache) -> Csr:
    """``exp(−r²/4t) / (n t (4πt)^(3/2))`` between neighbours, within each cloud of ``n`` points."""
    if t is None:
        raise ValueError("weights='heat' needs its bandwidth t")
    t = as_floating(t, "t") if isinstance(t, Tensor) else torch.tensor(float(t), dtype=torch.float64)
    if t.numel() != 1:
        raise ValueError(f"t must be one number, got shape {tuple(t.shape)}")
    require((t > 0) & t.isfinite(), "t must be positive and finite")
    t, count = t.reshape(()).to(points.device, torch.float64), points.shape[0]
    k = max(1, min(k, count - 1))
    crow, col = cache.constant(("pattern", k), [points], lambda: neighbor_pattern(plain(points), offsets, k))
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
    ties: Tensor  # the points that lead no site
    pattern: tuple[Tensor, Tensor, Tensor]  # for the links, then the ties
    dim: int


def neighborhoods(points: Tensor, k: int, dim: int | None) -> Neighborhoods:
    points = plain(points)
    count, own = len(points), torch.arange(len(points), device=points.device)
    squared, near = nearest(points, (0, count), 1 if points.shape[1] == 1 else max(1, min(k, count - 1)))
    # Ties go to the lower index, so every copy of a point names the first.
    leader = torch.where(squared[:, 0] == 0, torch.minimum(near[:, 0], own), own)
    while not torch.equal(leader[leader], leader):  # distances that underflow can form chains
        leader = leader[leader]
    leaders, ties = own[leader == own], own[leader != own]
    sites = points[leaders]
    if points.shape[1] == 1 or len(sites) == 1:
        order = sites[:, 0].argsort()
        near = links = torch.stack([order[:-1], order[1:]], 1)
        dim = 0
    else:
        if len(ties):
            near = nearest(sites, (0, len(sites)), min(k, len(sites) - 1))[1]
        links = torch.stack([own[: len(sites), None].int().expand_as(near), near], -1).flatten(0, 1)
        dim = dim or _dimension(sites, near)
    if len(ties):
        links = torch.cat([leaders[links], torch.stack([ties, leader[ties]], 1)])
    return Neighborhoods((leader == own).cumsum(0)[leader] - 1, leaders, near, ties, edge_pattern(links, count), dim)


def _dimension(sites: Tensor, near: Tensor) -> int:
    """The usual number of directions in which a neighbourhood is wide."""
    step = 1 + len(sites) // 2000
    around = (sites[near[::step]] - sites[::step, None]).double()
    widths = torch.linalg.svdvals(around)
    return max(1, int((widths > 0.35 * widths[:, :1]).sum(1).median()))


def adaptive_stiffness(points: Tensor, links: Neighborhoods) -> tuple[Csr, Tensor]:
    """The stiffness and the mass. Copies of a point share its mass, and are tied to it as its neighbours are."""
    sites, copies = points, None
    if links.ties.shape[0]:
        copies = (
            torch.zeros_like(links.leaders).index_add(0, links.site_of, torch.ones_like(links.site_of)).to(points.dtype)
        )
        drift = points - points[links.leaders][links.site_of]  # zero, but shares out the gradient
        sites = points[links.leaders].index_add(0, links.site_of, drift / copies[links.site_of, None])
    weights, mass, firmness = _manifold(sites, links.near, links.dim) if links.dim else _series(sites[:, 0], links.near)
    if copies is not None:
        weights, mass = torch.cat([weights, firmness[links.site_of[links.ties]]]), (mass / copies)[links.site_of]
    require(mass.isfinite() & (mass > 0), "the cloud's mass is out of range for its dtype; rescale it or use float64")
    return from_edges(*links.pattern, weights), mass


def _series(times: Tensor, pairs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Linear finite elements."""
    if pairs.shape[0] == 0:
        return times[:0], torch.ones_like(times), torch.ones_like(times)
    steps = times[pairs[:, 1]] - times[pairs[:, 0]]
    mass = torch.zeros_like(times).index_add(0, pairs.flatten(), steps.repeat_interleave(2) / 2)
    return 1 / steps, mass, 2 / mass


def _manifold(sites: Tensor, near: Tensor, dim: int) -> tuple[Tensor, Tensor, Tensor]:
    """Weights from each site to its neighbours ``(sites · k,)``, the mass, and each site's total weight.

    Each site has a Gaussian as wide as its neighbourhood. Masses are balanced so that each Gaussian integrates to
    what it should. A weight is the Gaussian times the neighbour's mass, scaled so that a linear function has
    exactly its Dirichlet energy.
    """
    count, k = near.shape
    rows = torch.arange(count, dtype=near.dtype, device=near.device)[:, None].expand(-1, k)
    squared = squared_lengths(sites, rows.flatten(), near.flatten()).view(count, k)
    around = Csr.from_rows(near, squared, count)
    reach = (squared.mean(1, keepdim=True) * (dim + 2) / dim).clamp(min=torch.finfo(sites.dtype).tiny)
    kernel = torch.exp(-_DECAY * squared / reach)
    integral = (math.pi * reach / _DECAY) ** (dim / 2) * _inside(dim)
    mass = integral / kernel.sum(1, keepdim=True)
    for _ in range(_BALANCING_STEPS):
        # Far neighbours of an outlier would swamp a dense spot with their mass, hence the cap.
        seen = (kernel * torch.minimum(mass[:, 0][near], 16 * mass)).sum(1, keepdim=True)
        mass = mass * (integral / (seen + mass))
    weights = kernel * torch.minimum(mass[:, 0][near], 16 * mass) / mass
    weights = weights * (dim * mass / (weights * around.values.view(count, k)).sum(1, keepdim=True))
    return weights.flatten(), mass[:, 0], 2 * weights.sum(1)


@constant_result
def _inside(dim: int) -> float:
    """The share of a Gaussian that lies within the neighbourhood."""
    return float(scipy.special.gammainc(dim / 2, _DECAY))
