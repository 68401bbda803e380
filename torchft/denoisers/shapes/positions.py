"""Denoises the points of a mesh or a cloud, and recognises a signal that is those points.

As for any signal, several estimates are blended by Stein's risk. Only a move across the shape counts as an error, since
nothing tells where along it a point belongs. On a mesh the error is that of the slopes, which is what shading shows.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torchft._checks import is_seen_to_fail, require_memory
from torchft._runtime.modes import constants, detach, is_batched, requires_grad
from torchft.denoisers import removed
from torchft.denoisers.base import EPSILON, Denoised
from torchft.denoisers.combine.weights import Risks
from torchft.denoisers.inpaint import fill
from torchft.denoisers.neighbors.graph import has_mass
from torchft.denoisers.shapes import quadrics
from torchft.denoisers.shapes.surface import Surface, unit
from torchft.domains.base import Domain
from torchft.domains.graph import Graph
from torchft.domains.grid import is_grid
from torchft.domains.mesh import Mesh
from torchft.linalg import basics

_BYTES_OF_A_POINT = 1200  # three quarters of the peak that was measured on a cloud
_ROUGH = (0.2, 0.35)  # the noise over the bulge of a coarse mesh, from which it is believed in part, and in full
_SLACK = 1.6  # the roughness is a median, which impulses hardly raise
_SMOOTHER = 1.15  # on the divergence of a mesh's estimates: shading shows left-over noise more than a rounded edge
_FEW = 50  # points
TOO_FEW = "with only {count} distinct points, a shape's detail cannot be told from noise, so it is left as it is"
NO_SURFACE = "the points fill space and lie on no curve or surface, so they are left as they are"


def own_points(x: Tensor, domain: Domain) -> bool:
    """Whether all flat signals ``(..., n, c)`` are the points of a mesh. Compiled code cannot ask."""
    if is_batched(x) or not isinstance(domain, Mesh):
        return False
    return x.shape[-2:] == domain.points.shape and is_seen_to_fail((x.to(domain.dtype) != domain.points).any())


def connectivity(mesh: Any) -> Domain:
    """The edges of a mesh, all alike."""
    edges = mesh.faces[:, [0, 1, 1, 2, 2, 0]].view(-1, 2).mT
    present = has_mass(mesh)
    return Graph.from_edges(edges[:, present[edges].all(0)], num_nodes=len(mesh), mass=present).to(mesh.dtype)


def which_are_points(y: Tensor, known: Tensor | None, domain: Domain) -> Tensor | None:
    """Which of the signals are the domain's points, wherever they are known. None if their shapes rule that out."""
    points = None if is_grid(domain) else domain.points
    if points is None or y.shape[2] != points.shape[1] or y.shape[2] == 1:
        return None
    dtype = torch.float64 if y.dtype == points.dtype == torch.float64 else torch.float32
    equal = y.to(dtype) == points.to(dtype)
    return (equal if known is None else equal | ~known).flatten(1).all(1)


def items_of(index: Tensor, known: Tensor | None, sigma: Tensor | None) -> tuple[Tensor | None, Tensor | None]:
    return None if known is None else known[index], None if sigma is None else sigma[index]


def denoise_points(y: Tensor, known: Tensor | None, sigma: Tensor | None, domain: Domain) -> Denoised:
    """For signals that are all the same points. They are solved once, unless each has a mask, a noise or a gradient."""
    alike = all(part is None or bool((part == part[:1]).all()) for part in (known, sigma))
    if len(y) > 1 and (requires_grad(y) or not alike):
        items = torch.arange(len(y), device=y.device).split(1)
        results = [denoise_points(y[item], *items_of(item, known, sigma), domain) for item in items]
        return Denoised(*map(torch.cat, zip(*results, strict=True)))
    require_memory(_BYTES_OF_A_POINT * len(domain), y.device, "denoising the points of {}", domain)
    points = y[0]
    seen = None if known is None else known[0].all(1)
    if seen is not None and not seen.all():
        points = fill(points, connectivity(domain) if isinstance(domain, Mesh) else domain, seen[:, None])
    variance = None if sigma is None else sigma[0].double().square().mean(1).expand(len(points))
    moved, dof, level = _denoised(points.double(), domain, seen, variance)
    return Denoised.of(moved.to(y.dtype).expand_as(y), dof=dof, sigma=level)


def _denoised(
    points: Tensor, domain: Domain, seen: Tensor | None, given: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """The points, the degrees of freedom that they keep across the shape, and the noise's deviation."""
    unchanged = points, points.new_tensor(len(points)), points.new_zeros(())
    faces = domain.faces if isinstance(domain, Mesh) else None
    if faces is not None and points.shape[1] == 2:  # a flat mesh has no direction across it
        return unchanged
    with constants():
        members, site_of, count = _sites(detach(points), faces)
        sizes = site_of.bincount(minlength=count)[:, None]

    def at_sites(values: Tensor) -> Tensor:
        return values.new_zeros(count, values.shape[1]).index_add(0, site_of, values[members]) / sizes

    if count < _FEW:
        warnings.warn(TOO_FEW.format(count=count), stacklevel=2)
        return unchanged
    origin = points.detach()[members].mean(0)
    radius = (points.detach()[members] - origin).abs().max()
    sites = at_sites((points - origin) / radius)
    measured = sites if seen is None else sites[at_sites(seen[:, None].double())[:, 0] > 0]
    found = quadrics.survey(measured, 2 if faces is not None else getattr(domain, "dim", None))
    with constants():
        signs = basics.probes(count, points.shape[1], sites)
        numbers = torch.zeros_like(points[:, 0], dtype=torch.long).index_put((members,), site_of)
        surface = None if faces is None else Surface.of(_proper(numbers[faces]), count)
    if surface is not None:
        found = _along_the_edges(found, *surface.roughness(sites, signs[:, :1]))
    elif found.fills_space and (given is None or found.dim >= points.shape[1]):
        warnings.warn(NO_SURFACE, stacklevel=2)
        return unchanged
    each = found.variance.expand(count) if given is None else at_sites(given[:, None])[:, 0] / radius**2
    variance = each.mean()
    if variance.sqrt() <= 4 * torch.finfo(domain.dtype).eps * (1 + origin.abs().max() / radius):
        return unchanged
    probe = signs * variance.sqrt()
    copies = torch.stack([sites, sites + EPSILON * probe])
    if surface is None:
        estimates = list(_by_quadrics(copies, variance, found))
        best, dof = _blend_across(copies, probe, estimates, lambda moves: moves, found.dim / points.shape[1])
    else:
        best, dof = _on_mesh(surface, copies, probe, variance, found)
    moves = (best - sites) * (each / variance).clamp(max=1)[:, None]  # points that are known to be better move less
    if given is None:
        moves = moves * (1 - _doubt(moves / variance.sqrt(), dof / count, surface))
    return points.index_add(0, members, radius * moves[site_of]), dof, radius * variance.sqrt()


def _doubt(moves: Tensor, kept: Tensor, surface: Surface | None) -> Tensor:
    """``(n or 1, 1)``, where ``moves``, in deviations of the noise, are far larger than it: as a whole, or in one part.

    A spike moves alone, so a part is judged by the move that a vertex's neighbours share.
    """
    doubt = removed.is_far_larger(moves.square().mean(), kept).view(1, 1)
    if surface is not None:
        is_inner = surface.means.crow.diff()[:, None] > 1
        shared = surface.means.matmul(surface.means.matmul(moves * is_inner)).square().mean(1, keepdim=True)
        doubt = torch.maximum(doubt, (2 * surface.means.matmul(removed.is_far_larger(shared, kept))).clamp(max=1))
    # The share of the change, by its energy.
    energies = moves.square().sum(1, keepdim=True)
    removed.warn_of_doubts({removed.LARGER: (doubt * energies).sum() / (energies.sum() + 1e-300)})
    return doubt


def _along_the_edges(found: quadrics.Survey, roughness: Tensor, bulge: Tensor) -> quadrics.Survey:
    """Corrects what the nearest points show of a mesh's noise. On a thin part they take in its other side."""
    if not found.fills_space:
        return found._replace(variance=torch.minimum(found.variance, _SLACK * roughness))
    belief = ((roughness / (bulge + 1e-300) + 1e-300).sqrt() - _ROUGH[0]) / (_ROUGH[1] - _ROUGH[0])
    return quadrics.Survey(2, roughness * belief.clamp(0, 1), 0)


def _sites(points: Tensor, faces: Tensor | None) -> tuple[Tensor, Tensor, int]:
    """The points that take part, the distinct position of each, and the number of those."""
    members = torch.arange(len(points), device=points.device) if faces is None else faces.unique()
    labels = torch.zeros_like(members)
    for axis in points[members].mT:
        labels = (labels * len(members) + axis.unique(return_inverse=True)[1]).unique(return_inverse=True)[1]
    count = int(labels.max()) + 1 if len(labels) else 0
    # Numbered by first appearance, so that a small move of a point renumbers nothing.
    places = torch.arange(len(members), device=points.device)
    first = labels.new_zeros(count).scatter_reduce(0, labels, places, "amin", include_self=False)
    return members, first.argsort().argsort()[labels], count


def _proper(faces: Tensor) -> Tensor:
    return faces[(faces != faces.roll(1, 1)).all(1)]


def _by_quadrics(copies: Tensor, variance: Tensor, found: quadrics.Survey) -> Iterator[Tensor]:
    smallest = max(2 * quadrics.terms(found.dim), found.size // 2)
    for size in (smallest, 2 * smallest, 5 * smallest, 14 * smallest):
        if size <= copies.shape[1] // 2:
            yield quadrics.project(copies, variance, found.dim, size)


def _blend_across(
    copies: Tensor, probe: Tensor, estimates: list[Tensor], measure: Callable[[Tensor], Tensor], along: float
) -> tuple[Tensor, Tensor]:
    """The best blend of estimates ``(2, n, d)`` under a linear ``measure`` of the error, and its degrees of freedom.

    ``along`` is the share of the measured noise that lies along the shape, and so stays.
    """
    candidates = [copies, *estimates]
    moves = torch.stack([measure(points - copies[:1]).flatten(1) for points in candidates])  # these lose no digits
    direction = measure(probe[None]).flatten()
    divergences = (moves[:, 1] - moves[:, 0]) @ direction / EPSILON
    total = direction.square().sum().view(1, 1) + 1e-30
    count = total.new_full((1,), len(direction))
    if along:
        weights = Risks.of(moves[None, :, 0], divergences[None], total, count, True, along).least()[0]
    else:  # on a mesh, whose measure leaves that share out
        weights = Risks.of(moves[None, :, 0], _SMOOTHER * divergences[None], total, count, False).least()[0]

    points = copies[0]
    for weight, estimate in zip(weights[1:], estimates, strict=True):
        points = points + weight * (estimate[0] - copies[0])
    kept = (weights @ divergences / total[0, 0] - along) / (1 - along)
    return points, kept.clamp(0, 1) * len(points)


def _on_mesh(
    surface: Surface, given: Tensor, probe: Tensor, variance: Tensor, found: quadrics.Survey
) -> tuple[Tensor, Tensor]:
    copies = torch.stack([surface.relaxed(points, variance) for points in given])
    pairs = zip(*(surface.estimates(points) for points in copies), strict=True)
    estimates = [*_by_quadrics(copies, variance, found), *map(torch.stack, pairs)]
    # The directions across the shape come from a smooth estimate, so that they do not follow the noise.
    pilot, (start, end) = estimates[-2][0], surface.edges
    normals = unit(surface.vertex_areas(pilot))
    lengths = (pilot[start] - pilot[end]).square().sum(1)
    across = unit(normals[start] + normals[end]) * (lengths + 0.25 * lengths.median()).rsqrt()[:, None]

    def slopes(moves: Tensor) -> Tensor:
        return ((moves[:, start] - moves[:, end]) * across).sum(2)

    best, dof = _blend_across(copies, probe, estimates, slopes, 0.0)
    return surface.with_volume_of(surface.unfolded(best, variance), given[0]), dof
