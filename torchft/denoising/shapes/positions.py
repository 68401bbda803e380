"""Denoises the points of a mesh or a cloud, and recognises a signal that is those points.

As for any signal, several estimates are blended by Stein's risk. Only a move across the shape counts as an error, since
nothing tells where along it a point belongs. On a mesh the error is that of the slopes, which is what shading shows.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torchft._checks import holds
from torchft._runtime.modes import constants, detach, is_batched, is_compiling, requires_grad
from torchft.denoising.automatic import Outcome
from torchft.denoising.families import has_mass
from torchft.denoising.inpainting import fill
from torchft.denoising.problem import NUDGE, Estimate, Noise, Problem
from torchft.denoising.selector import blend
from torchft.denoising.shapes import quadrics
from torchft.denoising.shapes.surface import Surface, unit
from torchft.domains.base import Domain
from torchft.domains.graph import Graph
from torchft.domains.mesh import Mesh
from torchft.linalg import basics

_WIDTHS = (0.22, 0.4, 0.7)  # of the normal filter: for sharp edges under light noise, up to none under heavy noise
_FEW = 50  # points
TOO_FEW = "with only {count} distinct points, a shape's detail cannot be told from noise, so it is left as it is"
NO_SURFACE = "the points fill space and lie on no curve or surface, so they are left as they are"


def own_points(x: Tensor, domain: Domain) -> bool:
    """Whether all flat signals ``(..., n, c)`` are the points of a mesh. Compiled code cannot ask."""
    if is_compiling() or is_batched(x) or not isinstance(domain, Mesh):
        return False
    return x.shape[-2:] == domain.points.shape and holds(x.to(domain.dtype) == domain.points)


def connectivity(mesh: Any) -> Domain:
    """The edges of a mesh, all alike."""
    edges = mesh.faces[:, [0, 1, 1, 2, 2, 0]].view(-1, 2).mT
    present = has_mass(mesh)
    return Graph.from_edges(edges[:, present[edges].all(0)], num_nodes=len(mesh), mass=present).to(mesh.dtype)


def which_are_points(x: Tensor, known: Tensor | None, domain: Domain) -> Tensor:
    """Which of the signals ``(signals, channels, n)`` are the domain's points, wherever they are known."""
    points = None if domain.grid_axes() is not None else domain.points
    if points is None or x.shape[1] != points.shape[1] or x.shape[1] == 1:
        return torch.zeros(len(x), dtype=torch.bool, device=x.device)
    narrow = torch.float64 if x.dtype == points.dtype == torch.float64 else torch.float32
    equal = x.to(narrow) == points.mT.to(narrow)
    return (equal if known is None else equal | ~known).flatten(1).all(1)


def items_of(index: Tensor, known: Tensor | None, deviation: Tensor | None) -> tuple[Tensor | None, Tensor | None]:
    return None if known is None else known[index], None if deviation is None else deviation[index]


def run(domain: Domain, x: Tensor, known: Tensor | None, deviation: Tensor | None) -> Outcome:
    """For signals that are all the same points. They are solved once, unless each has a mask, a noise or a gradient."""
    alike = all(part is None or bool((part == part[:1]).all()) for part in (known, deviation))
    if len(x) > 1 and (requires_grad(x) or not alike):
        items = torch.arange(len(x), device=x.device).split(1)
        outcomes = [run(domain, x[item], *items_of(item, known, deviation)) for item in items]
        return Outcome(torch.cat([part.values for part in outcomes]), torch.cat([part.report for part in outcomes], 1))
    points = x[0].mT
    seen = None if known is None else known[0].all(0)
    if seen is not None and not seen.all():
        points = fill(points, connectivity(domain) if isinstance(domain, Mesh) else domain, seen[:, None])
    variance = None if deviation is None else deviation[0].double().square().mean(0).expand(len(points))
    moved, freedom, level = _denoised(points.double(), domain, seen, variance)
    report = torch.stack([0 * level, freedom, level, 0 * level]).detach().to(x.dtype)
    return Outcome(moved.to(x.dtype).mT.expand_as(x), report[:, None, None].expand(-1, *x.shape[:2]))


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
    if found.fills_space and (given is None or found.dim >= points.shape[1]):
        warnings.warn(NO_SURFACE, stacklevel=2)
        return unchanged
    each = found.variance.expand(count) if given is None else at_sites(given[:, None])[:, 0] / radius**2
    variance = each.mean()
    if variance.sqrt() <= 4 * torch.finfo(domain.dtype).eps * (1 + origin.abs().max() / radius):
        return unchanged
    with constants():
        signs = basics.probes(count, points.shape[1], sites)
    probe = signs * variance.sqrt()
    copies = torch.stack([sites, sites + NUDGE * probe])
    if faces is None:
        estimates = list(_by_quadrics(copies, variance, found))
        best, freedom = _blend_across(copies, probe, estimates, lambda moves: moves, found.dim / points.shape[1])
    else:
        with constants():
            numbers = torch.zeros_like(points[:, 0], dtype=torch.long).index_put((members,), site_of)
            surface = Surface.of(_proper(numbers[faces]), count)
        best, freedom = _on_mesh(surface, copies, probe, variance, found)
    moves = (best - sites) * (each / variance).clamp(max=1)[:, None]  # points that are known to be better move less
    return points.index_add(0, members, radius * moves[site_of]), freedom, radius * variance.sqrt()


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

    def measured(points: Tensor) -> Tensor:
        return measure(points - copies[:1]).flatten(1)[None]  # moves have the same risk as places, and lose no digits

    probes = measure(probe[None]).flatten(1)[None]
    noise = Noise(probe.new_ones(1, 1), torch.ones_like(probes[0], dtype=torch.bool))
    best = blend(
        Problem(measured(copies), probes, noise, 1, True, along), [Estimate(measured(points)) for points in estimates]
    )
    points = copies[0]
    for weight, estimate in zip(best.weights[0], estimates, strict=True):
        points = points + weight * (estimate[0] - copies[0])
    kept = (best.optimism[0] / probes.square().sum() - along) / (1 - along)
    return points, kept.clamp(0, 1) * len(points)


def _on_mesh(
    surface: Surface, given: Tensor, probe: Tensor, variance: Tensor, found: quadrics.Survey
) -> tuple[Tensor, Tensor]:
    copies = torch.stack([surface.relaxed(points, variance) for points in given])
    pairs = zip(*(surface.estimates(points, _WIDTHS) for points in copies), strict=True)
    estimates = [*_by_quadrics(copies, variance, found), *map(torch.stack, pairs)]
    # The directions across the shape come from a smooth estimate, so that they do not follow the noise.
    pilot, (start, end) = estimates[-2][0], surface.edges
    normals = unit(surface.vertex_areas(pilot))
    lengths = (pilot[start] - pilot[end]).square().sum(1)
    across = unit(normals[start] + normals[end]) * (lengths + 0.25 * lengths.median()).rsqrt()[:, None]

    def slopes(moves: Tensor) -> Tensor:
        return ((moves[:, start] - moves[:, end]) * across).sum(2)

    best, freedom = _blend_across(copies, probe, estimates, slopes, 0.0)
    return surface.with_volume_of(best, given[0]), freedom
