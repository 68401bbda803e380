"""The two sides of a cloud's surface: which is outside, and which links only jump from one sheet to another.

Where an arm rests on a body, or a hand is thinner than a neighbourhood is wide, near points are far apart along the
surface. Their normals tell: they are opposed.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchft._runtime.copies import uploaded
from torchft.domains.dimension import Roughness
from torchft.domains.sites import for_each_site, sizes_of_shapes
from torchft.linalg.cells import pieces_of, sizes_of
from torchft.ops.assembly import edge_pattern, table_edges
from torchft.ops.orientation import Planes, fit_planes, orient
from torchft.ops.sparse import Csr

_SOFTENING = 20.0  # times the roughness: the squared length under which a step's direction is mostly noise
_CLEAN = 0.005  # the roughness up to which sheets are told apart
_STEEP = 0.45  # the sine from which a step leaves a smooth plane: an arc between parallel planes has half of that
_STEEP_BY_NOISE = 100.0  # times the roughness, which is added to its square
# Cosines between normals: of parallel planes; of two that surely share a sheet; of a plane that was fitted to just one.
_PARALLEL, _BENT, _ALIKE = 0.9, 0.3, 0.7
# The sites, over √n, that show sheets in a shape: before its normals are oriented, and after. Two touching balls of
# 2,000 points mostly have over 0.2 and 1.2. A CAD part and a noisy sphere have under 0.25 of the second kind.
_STACKED, _OPPOSED = 0.1, 0.5
_OPEN = 0.25  # the length of its mean normal from which a surface is not closed; a hemisphere's is 0.5
_FEWEST_LINKS = 3
_SMALLEST_PART = 0.05  # of its shape. A smaller piece is more likely an error of the normals than a part.
_HINT = 1e-3  # how much the guess counts, beside the volume that a piece encloses
_CHECKED_AT_ONCE = 1 << 15


def _counts(flags: Tensor, starts: Sequence[int]) -> Tensor:
    """For each site, how many of its shape have the flag."""
    before = torch.nn.functional.pad(flags.cumsum(0), (1, 0))[uploaded(starts, flags.device)]
    return for_each_site(before.diff(), starts)


def _cosines(normals: Tensor, near: Tensor) -> Tensor:
    units = normalize(normals.double(), eps=1e-300).float()
    return (units.index_select(0, near.flatten()).view(*near.shape, 3) @ units[..., None])[..., 0]


def links_along(
    sites: Tensor, near: Tensor, starts: Sequence[int], is_surface: Tensor, noise: Tensor, normals: Tensor | None
) -> Tensor | None:
    """Which links ``(sites, k)`` run along the surface; None if all do. ``normals`` are estimated if there are none.

    ``noise`` is the roughness at each site.
    """
    sites = sites.double()
    planes = fit_planes(sites, near, _SOFTENING * noise, peers=3)
    steep = torch.where(is_surface & (noise < _CLEAN), (_STEEP**2 + _STEEP_BY_NOISE * noise).sqrt(), torch.inf)
    if not (planes.steepest > steep).any():
        return None
    sizes = _counts(torch.ones_like(is_surface), starts)
    has_sheets = _counts(_is_stacked(sites, near, planes, steep), starts) >= _STACKED * sizes.sqrt()
    if not has_sheets.any():
        return None

    if normals is None:  # the fields of two close sheets cancel, so each plane keeps much of its own normal
        normals = orient(sites, near, _SOFTENING * noise, planes, torch.zeros_like(sites), inertia=0.6)
        has_sheets &= _is_closed(sites, near, normals, starts)
    cosines = _cosines(normals, near)
    least = cosines.amin(1)
    has_sheets &= _counts(least < -_PARALLEL, starts) >= _OPPOSED * sizes.sqrt()
    is_doubled = has_sheets & (least < -_BENT)
    if not is_doubled.any():
        return None
    is_cut = (cosines < 0) & (is_doubled[:, None] | is_doubled[near])
    is_sure = cosines > _BENT
    for suspects in is_cut.nonzero().split(_CHECKED_AT_ONCE):
        is_cut[tuple(suspects.mT)] = ~_have_a_way_round(near, is_sure, *suspects.mT)

    is_stranded = (~is_cut).sum(1) < _FEWEST_LINKS
    is_stranded |= _piece_sizes(near, ~is_cut) < (_SMALLEST_PART * sizes).clamp(min=2 * near.shape[1])
    is_cut &= ~(is_stranded[:, None] | is_stranded[near])
    return ~is_cut if is_cut.any() else None


def _is_stacked(sites: Tensor, near: Tensor, planes: Planes, steep: Tensor) -> Tensor:
    """Whether a site has a neighbour above or below it, in a parallel plane. At an edge none has."""
    rows = (planes.steepest > steep).nonzero()[:, 0]
    own, others = planes.normals[rows, :, None], near[rows]
    directions = normalize(sites[others] - sites[rows, None], dim=2, eps=1e-300)
    is_above = ((directions @ own).abs() > steep[rows, None, None]) & ((planes.normals[others] @ own).abs() > _PARALLEL)
    return torch.zeros_like(steep, dtype=torch.bool).index_put_((rows,), is_above.flatten(1).any(1))


def _is_closed(sites: Tensor, near: Tensor, normals: Tensor, starts: Sequence[int]) -> Tensor:
    """For each site, whether its shape bounds a solid. On an open scan, opposed normals are mostly those of clutter."""
    areas = (sites[near[:, -1]] - sites).square().sum(1, keepdim=True)
    sums = torch.stack([own.sum(0) for own in torch.cat([areas, areas * normals], 1).split(sizes_of_shapes(starts))])
    return for_each_site(sums[:, 1:].norm(dim=1) < _OPEN * sums[:, 0], starts)


def _have_a_way_round(near: Tensor, is_sure: Tensor, rows: Tensor, places: Tensor) -> Tensor:
    """Whether the ends of those links share a neighbour on the sheet of each, as over an edge or round a thin tube."""
    others = near[rows, places]
    first = torch.where(is_sure[rows], near[rows], -1)
    second = torch.where(is_sure[others], near[others], -2)
    return (first[:, :, None] == second[:, None]).flatten(1).any(1)


def _piece_sizes(near: Tensor, is_kept: Tensor) -> Tensor:
    """For each site, that of its connected piece."""
    crow, col, _ = edge_pattern(table_edges(near)[is_kept.flatten()], len(near))
    pieces = pieces_of(Csr(crow, col, col, len(near)))
    return sizes_of(pieces, len(near))[pieces]


def outer_normals(
    sites: Tensor, near: Tensor, starts: Sequence[int], is_surface: Tensor, has_cuts: Tensor | None, guess: Tensor
) -> Tensor | None:
    """The normals ``guess (sites, 3)``, turned outward in the shapes where neighbours disagree. None if none do.

    In a shape that ``has_cuts`` at some site, a plane may have been fitted through several sheets. Its normal is then
    replaced. A guess is as long as its site is far from the centre.
    """
    is_suspect = is_surface & (_cosines(guess, near).amin(1) < -_BENT)
    is_suspect = is_suspect if has_cuts is None else is_suspect | has_cuts
    if not is_suspect.any():
        return None
    is_torn = _counts(is_suspect, starts) > 0
    has_sheets = torch.zeros_like(is_torn) if has_cuts is None else _counts(has_cuts, starts) > 0
    sites, softening = sites.double(), _SOFTENING * Roughness(sites, near, starts).at_sites()
    planes = fit_planes(sites, near, softening, peers=1)  # which follow fingers and crossings best
    oriented = orient(sites, near, softening, planes, _HINT * guess, inertia=0.0)
    cosines = (normalize(guess, eps=1e-300) * oriented).sum(1, keepdim=True)
    turned = torch.where(is_torn[:, None] & (cosines < 0), -guess, guess)
    return torch.where(has_sheets[:, None] & (cosines.abs() < _ALIKE), oriented, turned)
