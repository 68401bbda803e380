"""B-splines between scattered points and a grid: a discrete F-transform of high order, and its adjoint.

Node ``k`` of an axis has the membership ``B(u − k)``, where ``u = (x − origin) · rate``. A point with ``u`` between
``j`` and ``j + 1`` belongs to the nodes ``j`` to ``j + order − 1``. ``pieces (order, order)`` holds those memberships
as polynomials in ``u − j``, highest power first. Points ``(n, d)`` are float64, and a grid is ``(c, *sizes)``.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchft._runtime.define import define, shaped_like
from torchft.ops.backend import host_backend, launch, may_add_atomically, trial_of
from torchft.ops.gram import TILE
from torchft.ops.nearby import horner
from torchft.ops.tilewise import Tilewise, gradients_by_place

ORDERS = (4, 8, 12, 16)


@functools.cache
def spline_pieces(order: int) -> list[list[float]]:
    """From ``B(t) = Σ_j (−1)ʲ C(order, j) (t − j)₊^(order − 1) / (order − 1)!``, in whole numbers."""
    degree = order - 1

    def coefficient(power: int, node: int) -> float:
        shifts = range(degree - node + 1)
        total = sum((-1) ** j * math.comb(order, j) * (degree - node - j) ** (degree - power) for j in shifts)
        return math.comb(degree, power) * total / math.factorial(degree)

    return [[coefficient(power, node) for node in range(order)] for power in range(degree, -1, -1)]


def layout_of(sizes: Sequence[int]) -> str:
    """The sizes as one argument, which ``torch.func`` does not take apart."""
    return " ".join(str(int(size)) for size in sizes)


def _sizes(layout: str) -> list[int]:
    return [int(size) for size in layout.split()]


def stencils(
    points: Tensor, origin: Tensor, rate: float, pieces: Tensor, sizes: Sequence[int]
) -> tuple[Tensor, Tensor]:
    """Each point's nodes and memberships, both ``(n, order ** d)``."""
    places = (points - origin) * rate
    order = len(pieces)
    nodes = torch.zeros_like(places[:, :1], dtype=torch.long)
    weights = torch.ones_like(places[:, :1], dtype=pieces.dtype)
    for place, size in zip(places.unbind(1), sizes, strict=True):
        first = place.detach().nan_to_num().clamp(0, size - order).long()
        offset = (place - first).to(pieces.dtype)[:, None]
        along = horner(pieces, offset)
        own = first[:, None] + torch.arange(order, device=points.device)
        nodes = (nodes[:, :, None] * size + own[:, None]).flatten(1)
        weights = (weights[:, :, None] * along[:, None]).flatten(1)
    return nodes, weights


def _tiles(points: Tensor, pieces: Tensor, columns: int) -> list[slice]:
    step = max(1, 4 * TILE // (columns * len(pieces) ** points.shape[1]))
    return [slice(first, first + step) for first in range(0, len(points), step)]


def _read_tile(points: Tensor, origin: Tensor, rate: float, pieces: Tensor, grid: Tensor) -> Tensor:
    nodes, weights = stencils(points, origin, rate, pieces, grid.shape[1:])
    return (grid.flatten(1)[:, nodes] * weights).sum(2).mT


def _spline_spread(points: Tensor, origin: Tensor, rate: float, pieces: Tensor, values: Tensor, layout: str) -> Tensor:
    """The grid whose nodes sum the ``values (n, c)`` of their members. Its ``layout`` is as in "40 32"."""
    sizes = _sizes(layout)
    grid = values.new_empty(values.shape[1], *sizes)
    if may_add_atomically(points.device) and launch("spline_spread", points, origin, rate, pieces, values, grid):
        return grid
    grid.zero_()
    for rows in _tiles(points, pieces, len(grid)):
        nodes, weights = stencils(points[rows], origin, rate, pieces, sizes)
        grid.flatten(1).index_add_(1, nodes.flatten(), (values[rows].mT[..., None] * weights).flatten(1))
    return grid


def _spline_read(points: Tensor, origin: Tensor, rate: float, pieces: Tensor, grid: Tensor) -> Tensor:
    """The spline with those coefficients, at the points: ``(n, c)``."""
    out = grid.new_empty(len(points), len(grid))
    if launch("spline_read", points, origin, rate, pieces, grid, out):
        return out
    for rows in _tiles(points, pieces, len(grid)):
        out[rows] = _read_tile(points[rows], origin, rate, pieces, grid)
    return out


def _slopes_by_tile(points: Tensor, origin: Tensor, rate: float, pieces: Tensor, columns: int) -> Tilewise:
    def product(rows: slice, points: Tensor, grid: Tensor, factors: Tensor) -> tuple[Tensor]:
        return ((_read_tile(points[rows], origin, rate, pieces, grid) * factors[rows]).sum(),)

    return Tilewise(product, _tiles(points, pieces, columns)).pulled_back(3, [0])


def _spline_slopes(
    points: Tensor, origin: Tensor, rate: float, pieces: Tensor, grid: Tensor, factors: Tensor
) -> Tensor:
    """The gradient in the points of ``⟨factors, read(points, grid)⟩``."""
    if native := host_backend(points.device):
        out = points.new_empty(points.shape)
        native("spline_slopes", points, origin, rate, pieces, grid, factors, out)
        return out
    tensors = [part.detach() for part in (points, grid, factors, grid.new_ones(()))]
    return _slopes_by_tile(points, origin, rate, pieces, len(grid)).evaluate(*tensors)[0].contiguous()


def _differentiate_spread(needs: Sequence[bool], g: Tensor, *inputs: Any) -> dict[int, Tensor]:
    *splines, values, _ = inputs
    grads = {0: spline_slopes(*splines, g, values)} if needs[0] else {}
    return grads | ({4: spline_read(*splines, g)} if needs[4] else {})


def _differentiate_read(needs: Sequence[bool], g: Tensor, *inputs: Any) -> dict[int, Tensor]:
    *splines, grid = inputs
    grads = {0: spline_slopes(*splines, grid, g)} if needs[0] else {}
    return grads | ({4: spline_spread(*splines, g, layout_of(grid.shape[1:]))} if needs[4] else {})


def _differentiate_slopes(needs: Sequence[bool], g: Tensor, *inputs: Any) -> dict[int, Tensor]:
    points, origin, rate, pieces, grid, factors = inputs
    slopes = _slopes_by_tile(points, origin, rate, pieces, len(grid))
    return gradients_by_place(slopes, {0: points, 4: grid, 5: factors, 6: grid.new_ones(())}, [g], [*needs, False])


def _fake_read(points: Tensor, origin: Tensor, rate: float, pieces: Tensor, grid: Tensor) -> Tensor:
    return grid.new_empty(points.shape[0], grid.shape[0])


def _fake_spread(points: Tensor, origin: Tensor, rate: float, pieces: Tensor, values: Tensor, layout: str) -> Tensor:
    return values.new_empty(values.shape[1], *_sizes(layout))


@trial_of(
    "spline_spread", "spline_read", variant=lambda points, origin, rate, pieces, *_: (points.shape[1], len(pieces))
)
def _try_splines(draw: Callable[..., Tensor], axes: int = 3, order: int = 4) -> list[Tensor]:
    points = draw(40, axes).double()
    values = draw(40, 2)
    sizes = [order + 2 + axis for axis in range(axes)]
    splines = points, points.new_zeros(axes), 3.0, values.new_tensor(spline_pieces(order))
    return [_spline_spread(*splines, values, layout_of(sizes)), _spline_read(*splines, draw(2, *sizes))]


spline_slopes = define(_spline_slopes, shaped_like(0), _differentiate_slopes)
spline_read = define(_spline_read, _fake_read, _differentiate_read, linear=[4])
spline_spread = define(_spline_spread, _fake_spread, _differentiate_spread, linear=[4])
