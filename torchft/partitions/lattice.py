"""B-spline memberships between any points and a lattice of nodes that is fixed in space.

Places are in the unit box. An axis with ``m`` nodes has ``m − order + 1`` cells, and a point belongs to ``order`` of
its nodes. The memberships of a point sum to one. On a grid they are a product over the axes, and so is each transform.
"""

import math

import torch
from torch import Tensor

from torchft._checks import require
from torchft.domains.base import Domain, coordinates, per_domain
from torchft.domains.grid import Grid
from torchft.ops.nearby import horner
from torchft.ops.sparse import Csr
from torchft.ops.splines import spline_pieces
from torchft.partitions.covering import Cover
from torchft.partitions.matrices import Sparse, product_of
from torchft.partitions.memberships import Memberships

Box = tuple[tuple[float, ...], tuple[float, ...]]  # the least and the greatest corner
ORDERS = (2, 3, 4)
_PIECES = {order: spline_pieces(order) for order in ORDERS}
_FAINT = 0.02  # of the mass that a typical node gets: one with less fades to zero
_SLACK = 0.01  # of the box, by which a point may lie outside it


def as_box(bounds: object, dim: int) -> Box | None:
    if bounds is None:
        return None
    try:
        least, greatest = (tuple(torch.as_tensor(end, device="cpu").double().expand(dim).tolist()) for end in bounds)  # type: ignore[attr-defined]
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"bounds must be the least and the greatest corner: numbers, or {dim} each") from None
    if not all(-math.inf < low < high < math.inf for low, high in zip(least, greatest, strict=True)):
        raise ValueError(f"bounds must be finite, with the least corner first; got {bounds}")
    return least, greatest


def _in_unit_box(points: Tensor, box: Box) -> Tensor:
    least, greatest = (points.new_tensor(corner) for corner in box)
    places = (points - least) / (greatest - least)
    require((places - 0.5).abs() <= 0.5 + _SLACK, f"points must lie in the box from {box[0]} to {box[1]}; give bounds=")
    return places.clamp(0, 1)


def _grid_places(grid: Grid, box: Box | None) -> list[Tensor]:
    """Along each axis. A grid that has been given no spacing is laid over the default box, at ``i / n``."""
    axes = grid.grid_axes()
    if box is None and set(grid.spacing) == {1.0}:
        return [axis / len(axis) for axis in axes]
    ends = zip(*(box or ((0.0,) * len(axes), (1.0,) * len(axes))), strict=True)
    return [_in_unit_box(axis[:, None], ((low,), (high,)))[:, 0] for axis, (low, high) in zip(axes, ends, strict=True)]


@per_domain("places")
def places_of(domain: Domain, box: Box | None, dim: int) -> Tensor:
    """The points ``(n, dim)`` in the unit box. A flat shape may come with a last coordinate of zero."""
    if isinstance(domain, Grid) and len(domain.shape) == dim:
        return torch.stack(torch.meshgrid(_grid_places(domain, box), indexing="ij"), -1).view(-1, dim).to(domain.dtype)
    if not domain.is_stack and domain.is_batch and any(isinstance(member, Grid) for member in domain.members):
        return torch.cat([places_of(member, box, dim) for member in domain.members])
    points = coordinates(domain, "an F-transform onto a lattice")
    if points.shape[1] == dim + 1 == 3 and not isinstance(domain, Grid):
        require(points[:, 2] == 0, "the domain has 3 coordinates, but dim is 2")
    elif points.shape[1] != dim:
        raise ValueError(f"the domain has {points.shape[1]} coordinates, but dim is {dim}")
    return _in_unit_box(points[:, :dim], box or ((0.0,) * dim, (1.0,) * dim))


def _stencil(places: Tensor, nodes: int, order: int) -> Cover:
    """The nodes ``(n, order)`` of places ``(n,)`` along one axis, and the memberships."""
    cells = nodes - order + 1
    first = (places.detach() * cells).clamp(max=cells - 1).int()
    offsets = (places * cells - first)[:, None]
    memberships = horner(places.new_tensor(_PIECES[order]), offsets)
    return Cover(first[:, None] + torch.arange(order, dtype=torch.int32, device=places.device), memberships)


@per_domain("lattice")
def on_lattice(
    domain: Domain, nodes: tuple[int, ...], order: int, box: Box | None, dtype: torch.dtype, weighs: bool
) -> Memberships:
    """A batch has the lattices of its shapes one after the other. Unless it ``weighs``, it serves the inverse alone."""
    mass = None
    if isinstance(domain, Grid) and len(domain.shape) == len(nodes):
        covers = [_stencil(*axis, order) for axis in zip(_grid_places(domain, box), nodes, strict=True)]
        matrix = product_of([_as_matrix(*axis, dtype) for axis in zip(covers, nodes, strict=True)])
    else:
        places = places_of(domain, box, len(nodes))
        cover = Cover(domain.owners().int()[:, None], torch.ones_like(places[:, :1]))
        for along, count in zip(places.unbind(1), nodes, strict=True):
            cover = cover.times(_stencil(along, count, order), count)
        matrix = _as_matrix(cover, (len(domain.shape_offsets()) - 1) * math.prod(nodes), dtype)
        mass = domain.mass if weighs else None
    memberships = Memberships(matrix, dtype)
    return memberships.weighed(mass, lambda totals: _faded(totals, math.prod(nodes))) if weighs else memberships


def _as_matrix(cover: Cover, count: int, dtype: torch.dtype) -> Sparse:
    return Sparse(Csr.from_rows(cover.nodes, cover.weights.to(dtype), count))


def _faded(node_mass: Tensor, count: int) -> Tensor:
    """What the nodes divide by, on lattices of ``count`` nodes each."""
    totals = node_mass.view(-1, count)
    typical = totals.square().sum(1, keepdim=True) / totals.sum(1, keepdim=True).clamp(min=1e-30)
    return torch.maximum(totals, _FAINT * typical + 1e-30).view(-1, 1)
