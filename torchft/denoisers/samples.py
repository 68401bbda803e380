"""Brings signals to a method on the samples that count: shapes of a batch, masks, no mass, and repeated times."""

import functools
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import scipy
import torch
from torch import Tensor

from torchft._runtime.modes import constants, detach
from torchft.denoisers.base import Candidate, Denoised, Problem
from torchft.denoisers.frames import Frame
from torchft.denoisers.inpaint import fill, jointly
from torchft.denoisers.neighbors.base import Detail, Neighborhood
from torchft.denoisers.neighbors.graph import GraphNeighborhood, points_with_mass
from torchft.denoisers.neighbors.grid import GridNeighborhood
from torchft.denoisers.neighbors.plain import PlainNeighborhood
from torchft.denoisers.neighbors.series import SeriesNeighborhood, is_series
from torchft.denoisers.noise.levels import robust_level
from torchft.domains.base import Domain
from torchft.domains.graph import Graph
from torchft.domains.grid import Grid
from torchft.ops.gram import safe_sqrt
from torchft.ops.sparse import Csr

_LEAST_REPEATED = 12  # readings, and a third of all, from which their scatter measures the noise better than a filter

T = TypeVar("T")
Run = Callable[[Problem], list[Candidate]]


def each_shape(function: Callable[..., T], domain: Domain, *tensors: Tensor | None) -> list[T]:
    """``function(*tensors, shape)`` on each shape's part of tensors ``(batch, n or 1, channels)``."""
    members = domain.members
    if not members:
        return [function(*tensors, domain)]
    sizes = [len(member) for member in members]
    parts = [[own] * len(sizes) if own is None or own.shape[1] == 1 else own.split(sizes, 1) for own in tensors]
    return [function(*part) for part in zip(*parts, members, strict=True)]


def on_samples(
    run: Run, y: Tensor, known: Tensor | None, sigma: Tensor | None, domain: Domain, draw: Tensor | None = None
) -> Denoised:
    """For the noise model. ``known`` and a ``draw`` of the noise are like ``y``, and ``sigma`` may have one sample."""
    if known is not None:
        y = torch.where(known, y, 0)
    if is_series(domain) and not (isinstance(domain, Grid) and known is None):  # else each sample is its own slot
        return _on_series(run, y, known, sigma, draw, domain)
    if isinstance(domain, Grid):
        neighbors = SeriesNeighborhood(domain) if is_series(domain) else GridNeighborhood(domain)
        draws = None if draw is None else draw[None]
        return run(Problem(y[None], known, sigma, neighbors, Frame(domain), draws))[0].denoised()
    has_mass, _ = points_with_mass(domain)
    found = _mask_by_mask(functools.partial(_on_graph, run, domain, GraphNeighborhood, has_mass), y, known, sigma, draw)
    return found if known is None else found._replace(values=jointly(found.values, domain, known))


def on_points(run: Run, y: Tensor, known: Tensor | None, sigma: Tensor | None, domain: Domain, fills: bool) -> Denoised:
    """For a method without that model: on the known points alone, or on all, if it ``fills`` the others in first."""
    if known is None or fills:
        y = y if known is None else fill(y, domain, known)
        return run(Problem(y[None], known, sigma, PlainNeighborhood(domain), Frame(domain)))[0].denoised()
    return _mask_by_mask(functools.partial(_on_graph, run, domain, PlainNeighborhood, None), y, known, sigma)


def _on_series(
    run: Run, y: Tensor, known: Tensor | None, sigma: Tensor | None, draw: Tensor | None, domain: Domain
) -> Denoised:
    """The readings at one time are averaged into their slot, and all get its result."""
    neighbors = SeriesNeighborhood(domain)
    places = neighbors.places

    def summed(values: Tensor) -> Tensor:
        return values.new_zeros(len(values), neighbors.size, values.shape[2]).index_add(1, places, values)

    def expand(values: Tensor) -> Tensor:
        return values.index_select(1, places)

    def restrict(values: Tensor) -> Tensor:
        sizes = summed(torch.ones_like(values[:1, :, :1]))
        return neighbors.fill(summed(values) / sizes.clamp(min=1), (sizes > 0).expand(len(values), -1, values.shape[2]))

    weights = torch.ones_like(y) if known is None else known.to(y.dtype)
    counts = summed(weights)
    slots = places[:, None].expand_as(y)
    first = y.new_zeros(counts.shape).scatter_reduce(1, slots, y.detach(), "amax", include_self=False)
    means = first + summed(weights * (y - expand(first))) / counts.clamp(min=1)  # so that equal readings stay exact

    has_repeats = bool((counts > 1).any())
    draws = None if draw is None else (summed(weights * draw) / counts.clamp(min=1))[None]
    if has_repeats and sigma is None and draw is None:
        sigma = _scatter_at_one_time(y - expand(means), expand(counts), weights > 0)
    if sigma is not None and (has_repeats or sigma.shape[1] > 1):
        variances = summed(weights * sigma.square()) / counts.clamp(min=1) ** 2
        sigma = safe_sqrt(torch.where(counts > 0, variances, variances.amax(1, keepdim=True)))
    frame = Frame(domain, expand, restrict)
    found = run(Problem(means[None], counts > 0, sigma, neighbors, frame, draws))[0].denoised()
    return found._replace(values=expand(found.values))


def _scatter_at_one_time(offsets: Tensor, counts: Tensor, known: Tensor) -> Tensor:
    """The deviation ``(batch, 1, channels)`` of readings from their own mean; NaN where too few are repeated."""
    repeated = (counts > 1) & known & (offsets != 0)  # a row that was merely copied says nothing
    unit = offsets.detach().abs().amax(1, keepdim=True).clamp(min=1e-30)
    energy = (offsets / unit).square() * counts / (counts - 1).clamp(min=1)
    level = robust_level(Detail(energy, repeated), offsets.new_zeros(1, 1))
    enough = repeated.sum(1, keepdim=True) >= (known.sum(1, keepdim=True) / 3).clamp(min=_LEAST_REPEATED)
    return torch.where(enough, unit * level.clamp(min=1e-30).sqrt(), torch.nan)


def _on_graph(
    run: Run,
    domain: Domain,
    neighborhood: Callable[[Domain], Neighborhood],
    has_mass: Tensor | None,
    y: Tensor,
    known: Tensor | None,
    sigma: Tensor | None,
    draw: Tensor | None = None,
) -> Denoised:
    """Denoises on the points that have mass and, by one mask ``(n,)``, are known. The others pass, or are filled in."""
    used = known if has_mass is None else has_mass
    if has_mass is not None and known is not None:
        with constants():
            used = has_mass & known
    draws = None if draw is None else draw[None]
    if used is None or used.all():
        return run(Problem(y[None], None, sigma, neighborhood(domain), Frame(domain), draws))[0].denoised()
    if not used.any():
        raise ValueError("mask marks no value as known at a point with mass")
    index = used.nonzero()[:, 0]
    inner = domain.cached("with mass", lambda: contract(domain, used)) if known is None else contract(domain, used)

    def expand(values: Tensor, background: Tensor | None = None) -> Tensor:
        whole = values.new_zeros(len(values), len(domain), values.shape[2]) if background is None else background
        whole = whole.index_copy(1, index, values)
        return whole if known is None else fill(whole, domain, known[:, None])

    def restrict(values: Tensor) -> Tensor:
        return values if values.shape[1] == 1 else values.index_select(1, index)

    samples = restrict(y)[None], None, None if sigma is None else restrict(sigma)
    draws = None if draw is None else restrict(draw)[None]
    found = run(Problem(*samples, neighborhood(inner), Frame(domain, expand, restrict), draws))[0].denoised()
    return found._replace(values=expand(found.values, y))


def _mask_by_mask(denoise: Callable[..., Denoised], y: Tensor, known: Tensor | None, *noise: Tensor | None) -> Denoised:
    """Each distinct mask makes a graph of its own. A signal's channels stay together if they have the same."""
    if known is None:
        return denoise(y, None, *noise)
    channels, signals, masks = y.shape[2], _apart(y), detach(known)
    with constants():
        together = (masks == masks[..., :1]).flatten(1).all(1).repeat_interleave(channels)
        kinds, kind_of = torch.cat([together[:, None], _apart(masks)[..., 0]], 1).unique(dim=0, return_inverse=True)
        groups = [(bool(kind[0]), kind[1:], (kind_of == place).nonzero()[:, 0]) for place, kind in enumerate(kinds)]
    result = Denoised.of(signals)
    for are_together, mask, index in groups:
        width = channels if are_together else 1
        own = [None if part is None else _together(_apart(part)[index], width) for part in noise]
        found = denoise(_together(signals[index], width), mask, *own)
        result = result.with_items(index, Denoised(*map(_apart, found)))
    return Denoised(*(_together(part, channels) for part in result))


def _apart(x: Tensor) -> Tensor:
    """Each channel as a signal of its own: ``(batch × channels, n, 1)``."""
    return x.mT.reshape(-1, x.shape[1], 1)


def _together(x: Tensor, channels: int) -> Tensor:
    """Undoes ``_apart``."""
    return x.reshape(-1, channels, x.shape[1]).mT


def contract(domain: Domain, known: Tensor) -> Graph:
    """Merges each missing point into its nearest known one, so that paths through the holes survive as edges."""
    matrix, mass = domain.assemble()
    weights = torch.relu(-matrix.values)
    rows = detach(matrix.rows())
    col = detach(matrix.col)
    with constants():
        links = Csr(detach(matrix.crow), col, detach(weights), len(known)).scipy()
        links.eliminate_zeros()
        sources = np.flatnonzero(known.numpy(force=True))
        hops, _, nearest = scipy.sparse.csgraph.dijkstra(
            links, indices=sources, unweighted=True, min_only=True, return_predecessors=True
        )
        owner = (known.cumsum(0) - 1)[torch.from_numpy(nearest.clip(min=0)).to(known.device).long()]
        hops = torch.from_numpy(hops).to(known.device)
        kept = ((hops[rows] + hops[col]).isfinite() & (owner[rows] != owner[col])).nonzero()[:, 0]
        edges = torch.stack([owner[rows[kept]], owner[col[kept]]])
        lengths = 1 + hops[rows[kept]] + hops[col[kept]]
    points = None if domain.points is None else domain.points[known]
    return Graph.from_edges(edges, weights[kept] / lengths, len(sources), mass=mass[known], points=points)
