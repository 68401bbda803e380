"""B-spline memberships between any points and a lattice of nodes that is fixed in space.

Places are in the unit box. An axis with ``m`` nodes has ``m − order + 1`` cells, and a point belongs to ``order`` of
its nodes. The memberships of a point sum to one. On a grid they are a product over the axes, and so is each transform.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchft._checks import require
from torchft._runtime.narrow import lacks_float64
from torchft.domains.base import Domain, coordinates, per_domain
from torchft.domains.grid import Grid
from torchft.ops.sparse import Csr
from torchft.ops.splines import spline_pieces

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


def _stencil(places: Tensor, nodes: int, order: int) -> tuple[Tensor, Tensor]:
    """The nodes ``(n, order)`` of places ``(n,)`` along one axis, and the memberships."""
    cells = nodes - order + 1
    first = (places.detach() * cells).clamp(max=cells - 1).int()
    offsets = (places * cells - first)[:, None]
    memberships = torch.zeros_like(offsets)
    for row in places.new_tensor(_PIECES[order]):  # by Horner's rule
        memberships = torch.addcmul(row, memberships, offsets)
    return first[:, None] + torch.arange(order, dtype=torch.int32, device=places.device), memberships


class Memberships(NamedTuple):
    """The ``factors``, points by nodes, whose Kronecker product is ``A``; and what the direct transform weighs by.

    Components are ``(..., nodes, channels)``, with the lattices of a batch's shapes one after the other.
    """

    factors: tuple[Csr, ...]
    weighted: tuple[Csr, ...]  # with the points' mass in their rows
    scale: Tensor | None = None  # (nodes, 1): one over the mass that each node gets

    @staticmethod
    def of(domain: Domain, nodes: tuple[int, ...], order: int, box: Box | None, weighs: bool) -> "Memberships":
        """Unless it ``weighs``, it serves the inverse alone, and never asks for the mass."""
        if lacks_float64(domain.device):
            key = "lattice", nodes, order, box, weighs
            return domain.set_up_on_host(key, lambda twin: Memberships.of(twin, nodes, order, box, weighs))

        def build() -> Memberships:
            is_grid = isinstance(domain, Grid) and len(domain.shape) == len(nodes)
            factors = _by_axis(domain, nodes, order, box) if is_grid else (_by_point(domain, nodes, order, box),)
            if not weighs:
                return Memberships(factors, ())
            weighted = factors
            if not is_grid:
                values = factors[0].values.view(len(domain), -1) * domain.mass[:, None]
                weighted = (factors[0].with_values(values.flatten()),)
            ones = factors[0].values.new_ones(len(domain), 1)
            totals = _along_axes(weighted, ones, True).view(-1, math.prod(nodes))
            typical = totals.square().sum(1, keepdim=True) / totals.sum(1, keepdim=True).clamp(min=1e-30)
            return Memberships(factors, weighted, 1 / torch.maximum(totals, _FAINT * typical + 1e-30).view(-1, 1))

        return domain.cached(("lattice", nodes, order, box, weighs), build)

    def direct(self, x: Tensor) -> Tensor:
        """``F_j = Σ_i w_i A_j(p_i) x_i / Σ_i w_i A_j(p_i)``."""
        assert self.scale is not None
        return _along_axes(self.weighted, x, True) * self.scale.to(x.dtype)

    def inverse(self, components: Tensor) -> Tensor:
        """``Σ_j A_j(p) F_j``."""
        return _along_axes(self.factors, components, False)


def _by_axis(grid: Domain, nodes: tuple[int, ...], order: int, box: Box | None) -> tuple[Csr, ...]:
    assert isinstance(grid, Grid)
    pairs = zip(_grid_places(grid, box), nodes, strict=True)
    return tuple([Csr.from_rows(*_stencil(places, count, order), count) for places, count in pairs])


def _by_point(domain: Domain, nodes: tuple[int, ...], order: int, box: Box | None) -> Csr:
    places = places_of(domain, box, len(nodes))
    columns = domain.owners().int()[:, None]
    values = torch.ones_like(places[:, :1])
    for along, count in zip(places.unbind(1), nodes, strict=True):
        own, memberships = _stencil(along, count, order)
        columns = (columns[:, :, None] * count + own[:, None]).flatten(1)
        values = (values[:, :, None] * memberships[:, None]).flatten(1)
    return Csr.from_rows(columns, values, (len(domain.shape_offsets()) - 1) * math.prod(nodes))


def _along_axes(factors: tuple[Csr, ...], x: Tensor, transpose: bool) -> Tensor:
    """The product with their Kronecker product. The points' side is met with the first axis, whose rows are longest."""
    leading, channels = x.shape[:-2], x.shape[-1]
    # torch 2.10 cannot compile arithmetic on a named tuple's property, such as the height.
    sizes = [factor.crow.shape[0] - 1 if transpose else factor.width for factor in factors]
    for axis in range(len(factors)) if transpose else reversed(range(len(factors))):
        x = x.reshape(*leading, math.prod(sizes[:axis]), sizes[axis], math.prod(sizes[axis + 1 :]) * channels)
        x = factors[axis].matmul(x, transpose)
        sizes[axis] = x.shape[-2]
    return x.reshape(*leading, math.prod(sizes), channels)
