"""Which points of a cloud are linked: the nearest, but along the shape, and such that it stays in one piece."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchft._checks import may_hold, require_memory
from torchft._runtime.modes import detach
from torchft.domains.dimension import Roughness, dimensions
from torchft.domains.rings import loose_curves, widened
from torchft.domains.sheets import links_along, outer_normals
from torchft.domains.sites import Sites, find_sites, sizes_of_shapes
from torchft.ops.assembly import edge_pattern, table_edges, table_pattern
from torchft.ops.long_rows import note_bound

_KISSING = 12  # in space, a point is among the k nearest of at most that many times k others
_BYTES_OF_A_LINK = 28  # its end, its length, its two places in the pattern, and its entry there
_AROUND_A_TIME = 4  # neighbours that are searched along a series, to find its copies


class Neighborhoods(NamedTuple):
    """Links between the sites, which are the distinct points."""

    site_of: Tensor  # (n,)
    leaders: Tensor  # (sites,): the first point at each
    near: Tensor  # (sites, k), or (sites − 1, 2) pairs along a series
    squared: Tensor  # (sites, k): the distances to those
    ties: Tensor  # the points that lead no site
    pattern: tuple[Tensor, Tensor, Tensor]  # for the links that are kept, then the ties
    dims: Tensor | None  # (sites,): the dimension of each one's shape; None along a series
    shares: Tensor | None = None  # (sites, k): the sites for which a neighbour stands, unless that is always one
    kept: Tensor | None = None  # the places of the links whose share is not zero, unless that is all of them
    starts: Sequence[int] = ()  # of each shape among the sites

    def outer_normals(self, points: Tensor, guess: Tensor) -> Tensor | None:
        """As ``Domain.outer_normals``."""
        if self.dims is None or not may_hold(is_surface := self.dims == 2):
            return None
        sites = detach(points)[self.leaders]
        has_cuts = None if self.shares is None else (self.shares == 0).any(1)
        found = outer_normals(sites, self.near, self.starts, is_surface, has_cuts, guess[self.leaders])
        return None if found is None else torch.where(is_surface[self.site_of, None], found[self.site_of], guess)


def neighborhoods(
    points: Tensor, k: int, dim: int | None, offsets: Sequence[int], normals: Tensor | None = None
) -> Neighborhoods | None:
    """For one cloud, or for several at once. None if one of several has too few sites to be treated like the rest."""
    points = detach(points)
    is_series = points.shape[1] == 1
    size = _BYTES_OF_A_LINK * len(points) * (1 if is_series else min(k, min(sizes_of_shapes(offsets))))
    require_memory(size, points.device, "a cloud of {:,} points with k={}", len(points), k)
    found = find_sites(points, offsets, _AROUND_A_TIME if is_series else k)
    leader, leaders, starts, squared, near = found
    fewest = min(sizes_of_shapes(starts))
    if len(offsets) > 2 and (is_series or fewest <= k):
        return None

    has_ties = len(leaders) < len(points)
    sites = points[leaders] if has_ties else points
    dims = shares = kept = None
    if is_series or fewest == 1:
        order = sites[:, 0].argsort()
        near = torch.stack([order[:-1], order[1:]], 1)
    else:
        squared, near, dims, shares = _table(sites, found, dim, None if normals is None else detach(normals)[leaders])
        kept = None if shares is None else shares.flatten().nonzero()[:, 0]
    if dims is not None and kept is None and not has_ties:
        pattern = table_pattern(near)
        note_bound(pattern[0], (1 + _KISSING) * k if points.shape[1] <= 3 else max(sizes_of_shapes(starts)))
        return Neighborhoods(leader, leaders, near, squared, leader[:0], pattern, dims, starts=starts)

    links = near if dims is None else table_edges(near)
    ties = (leader != torch.arange(len(points), device=points.device)).nonzero()[:, 0]
    links = torch.cat([leaders[links if kept is None else links[kept]], torch.stack([ties, leader[ties]], 1)])
    pattern = edge_pattern(links, len(points))
    return Neighborhoods(
        torch.searchsorted(leaders, leader), leaders, near, squared, ties, pattern, dims, shares, kept, starts
    )


def _table(
    sites: Tensor, found: Sites, dim: int | None, normals: Tensor | None
) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    """The distances, the neighbours, the dimensions and the shares."""
    _, _, starts, squared, near = found
    curves = None if dim == 1 else loose_curves(squared, near)
    rough = Roughness(sites, near, starts)
    dims = sites.new_full((len(sites),), dim) if dim else dimensions(sites, near, starts, curves and curves[0], rough)
    shares = None
    if curves is not None and (is_loose := curves[0] & (dims > 1)).any():
        near, strides = widened(sites, squared, near, starts, is_loose, curves[1])
        squared = torch.where(strides[:, None] > 1, (sites[near] - sites[:, None]).square().sum(2), squared)
        shares = strides[:, None].expand_as(squared).contiguous()
        rough = Roughness(sites, near, starts)
    if sites.shape[1] == 3 and may_hold(is_surface := dims == 2):
        is_kept = links_along(sites, near, starts, is_surface, rough.at_sites(), normals)
        if is_kept is not None:
            shares = is_kept.to(sites.dtype) if shares is None else shares * is_kept
    return squared, near, dims, shares
