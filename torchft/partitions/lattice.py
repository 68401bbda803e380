"""B-spline memberships between any points and a lattice of nodes that is fixed in space.

Places are in the unit box, and a point belongs to ``order`` nodes along each axis. An axis with ``m`` nodes has
``m − order + 1`` cells; a periodic one has ``m``, with node ``j`` at ``j / m``. The memberships of a point sum to one.
On a grid they are a product over the axes, and so is each transform.
"""

import math

import torch
from torch import Tensor

from torchft.domains.base import Domain, per_domain
from torchft.domains.grid import Grid
from torchft.ops.nearby import horner
from torchft.ops.sparse import Csr
from torchft.ops.splines import spline_pieces
from torchft.partitions.box import Box, check_periods, grid_places, has_estimated_mass, mass_in_box, parts_of, places_of
from torchft.partitions.covering import Cover
from torchft.partitions.matrices import Sparse, product_of
from torchft.partitions.memberships import Memberships
from torchft.partitions.quadrature import with_exact_moments

ORDERS = (2, 3, 4)
_PIECES = {order: spline_pieces(order) for order in ORDERS}
_FAINT = 0.02  # of the mass that a typical node gets: one with less fades to zero


def _stencil(places: Tensor, nodes: int, wraps: bool, order: int) -> tuple[Cover, Tensor | None]:
    """Along one axis: the nodes ``(n, order)`` of places ``(n,)``, and if it wraps the offsets from them in cells."""
    if wraps:
        steps = places.remainder(1) * nodes - (order - 2) / 2
        first = steps.detach().floor().int()
    else:
        cells = nodes - order + 1
        steps = places * cells
        first = steps.detach().clamp(max=cells - 1).int()
    within = (steps - first)[:, None]
    ahead = torch.arange(order, dtype=torch.int32, device=places.device)
    index = first[:, None] + ahead
    memberships = horner(places.new_tensor(_PIECES[order]), within)
    if not wraps:
        return Cover(index, memberships), None
    return Cover(index % nodes, memberships), within + ((order - 2) / 2 - ahead)


@per_domain("lattice")
def on_lattice(
    domain: Domain,
    nodes: tuple[int, ...],
    order: int,
    box: Box | None,
    periodic: tuple[bool, ...],
    dtype: torch.dtype,
    weighs: bool,
) -> Memberships:
    """A batch has the lattices of its shapes one after the other. Unless it ``weighs``, it serves the inverse alone."""
    grid = domain if isinstance(domain, Grid) and len(domain.shape) == len(nodes) else None
    is_separable = grid is not None
    axes = places_of(domain, box, periodic).unbind(1) if grid is None else grid_places(grid, box, periodic)
    stencils = [_stencil(*axis, order) for axis in zip(axes, nodes, periodic, strict=True)]
    if is_separable:
        matrix = product_of([_as_matrix(own, count, dtype) for (own, _), count in zip(stencils, nodes, strict=True)])
    else:
        cover = Cover(domain.owners().int()[:, None], torch.ones_like(axes[0][:, None]))
        for (own, _), count in zip(stencils, nodes, strict=True):
            cover = cover.times(own, count)
        matrix = _as_matrix(cover, (len(domain.shape_offsets()) - 1) * math.prod(nodes), dtype)
    memberships = Memberships(matrix, dtype)
    if not weighs:
        return memberships

    check_periods(domain, box, periodic)
    mass = None if is_separable else mass_in_box(domain, box, periodic)
    memberships.weighed(mass, lambda totals: _faded(totals, math.prod(nodes)))
    if any(periodic) and not is_separable:
        assert isinstance(memberships.weighted, Sparse)
        offsets = [along for _, along in stencils]
        memberships.weighted = Sparse(_corrected(memberships.weighted.matrix, domain, offsets, order))
    return memberships


def _corrected(weights: Csr, domain: Domain, offsets: list[Tensor | None], order: int) -> Csr:
    """A cloud's estimated mass is improved for each node. A given one is the user's own rule, and stays."""
    flags = [has_estimated_mass(part) for part in parts_of(domain)]
    if not any(flags):
        return weights
    exact = with_exact_moments(weights, offsets, order)
    if all(flags):
        return exact
    is_estimated = torch.tensor(flags, device=domain.device)[domain.owners()][weights.rows()]
    return weights.with_values(torch.where(is_estimated, exact.values, weights.values))


def _as_matrix(cover: Cover, count: int, dtype: torch.dtype) -> Sparse:
    return Sparse(Csr.from_rows(cover.nodes, cover.weights.to(dtype), count))


def _faded(node_mass: Tensor, count: int) -> Tensor:
    """What the nodes divide by, on lattices of ``count`` nodes each."""
    totals = node_mass.view(-1, count)
    typical = totals.square().sum(1, keepdim=True) / totals.sum(1, keepdim=True).clamp(min=1e-30)
    return torch.maximum(totals, _FAINT * typical + 1e-30).view(-1, 1)
