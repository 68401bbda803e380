"""Kernel sums over the pairs of points within a radius.

The kernel is ``φ(r) − P(1 − r² / radius²)`` inside the radius, and zero outside. ``φ`` is a built-in profile of unit
width, or "table": cubic pieces ``(pieces, 4)`` of equal length in ``r``. The ``polynomial`` has its highest power
first, and may be empty. Points ``(n, 3)`` are float64, and must come in ``spatial_order``; ``y=None`` stands for ``x``.
A GPU waits at each level while it lists the ``pairs`` of near runs, so a caller may keep those of ``near_runs``.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchft._runtime.define import define, shaped_like
from torchft.ops.backend import device_has, host_backend, launch, trial_of
from torchft.ops.gram import KINDS, PROFILES, TILE, safe_sqrt, squared_distances
from torchft.ops.tilewise import Tilewise, gradients_by_place

TABLE = "table"
_RUN = 32  # consecutive points that the torch version treats as one box
BITS = 21  # of each coordinate in a key
_SPREAD = (
    (32, 0x1F00000000FFFF),
    (16, 0x1F0000FF0000FF),
    (8, 0x100F00F00F00F00F),
    (4, 0x10C30C30C30C30C3),
    (2, 0x1249249249249249),
)


def spatial_order(points: Tensor) -> Tensor:
    """An order in which points that follow each other mostly lie together."""
    columns = points.mT.contiguous()
    low, high = columns.aminmax(dim=1, keepdim=True)
    return interleaved_order(((columns - low) * ((2**BITS - 1) / (high - low).max().clamp(min=1e-300))).long())


def interleaved_order(cells: Tensor) -> Tensor:
    """Morton's order of up to three rows of whole numbers of ``BITS`` bits, which it overwrites."""
    for shift, mask in _SPREAD:
        cells.bitwise_or_(cells << shift).bitwise_and_(mask)
    keys = cells[0]
    for axis in range(1, len(cells)):
        keys |= cells[axis] << axis
    return keys.argsort(stable=True)


def _runs(values: Tensor) -> Tensor:
    """``(runs, _RUN, columns)``. The last run is filled with its last row."""
    filling = values[-1:].expand(-len(values) % _RUN, -1)
    return torch.cat([values, filling]).unflatten(0, (-1, _RUN))


def _box_levels(points: Tensor) -> list[Tensor]:
    """Boxes ``(count, 2, 3)`` around each run, around each two of those, and so on."""
    levels = [torch.stack(_runs(points).aminmax(dim=1), 1)]
    while len(levels[-1]) > 1:
        boxes = torch.cat([levels[-1], levels[-1][-1:]])[: (len(levels[-1]) + 1) // 2 * 2].unflatten(0, (-1, 2))
        levels.append(torch.stack([boxes[:, :, 0].amin(1), boxes[:, :, 1].amax(1)], 1))
    return levels


def near_runs(x: Tensor, y: Tensor, radius: float) -> Tensor:
    """The pairs ``(count, 2)`` of runs whose boxes come within the radius, by descending the boxes of ``y``."""
    own = _box_levels(x)[0]
    levels = _box_levels(y)
    rows = torch.arange(len(own), device=x.device)
    nodes = torch.zeros_like(rows)
    for boxes in reversed(levels):
        rows = rows.repeat_interleave(2)
        nodes = torch.stack([2 * nodes, 2 * nodes + 1], 1).flatten()
        other = boxes[nodes.clamp(max=len(boxes) - 1)]
        gaps = torch.maximum(own[rows, 0] - other[:, 1], other[:, 0] - own[rows, 1]).relu()
        is_near = (nodes < len(boxes)) & (gaps.square().sum(1) < radius**2)
        rows, nodes = rows[is_near], nodes[is_near]
    return torch.stack([rows, nodes], 1)


def horner(polynomial: Tensor, u: Tensor) -> Tensor:
    value = torch.zeros_like(u)
    for coefficient in polynomial:
        value = torch.addcmul(coefficient, value, u)
    return value


def tabulated(table: Tensor, places: Tensor) -> Tensor:
    """The table's function, at ``places`` from 0 to 1."""
    places = places.clamp(max=1) * len(table)
    piece = places.detach().nan_to_num().long().clamp(max=len(table) - 1)
    return horner(table[piece].flip(-1).movedim(-1, 0), places - piece)


def _by_tile(profile: str, radius: float, x: Tensor, y: Tensor, columns: int, pairs: Tensor | None = None) -> Tilewise:
    """The sum, as a function of the table, the polynomial, both sets of points, and the values."""

    def term(pairs: Tensor, table: Tensor, polynomial: Tensor, x: Tensor, y: Tensor, v: Tensor) -> tuple[Tensor]:
        steps = torch.arange(_RUN, device=x.device)
        rows, others = (_RUN * runs[:, None] + steps for runs in pairs.unbind(1))
        is_real = (rows < len(x))[:, :, None] & (others < len(y))[:, None]
        rows = rows.clamp(max=len(x) - 1)
        others = others.clamp(max=len(y) - 1)
        corner = x[rows[:, :1]].detach()
        s = squared_distances((x[rows] - corner).to(v.dtype), (y[others] - corner).to(v.dtype))
        values = tabulated(table, safe_sqrt(s) / radius) if profile == TABLE else PROFILES[profile](s, s.new_ones(()))
        u = 1 - s / radius**2
        values = torch.where(is_real & (u > 0), values - horner(polynomial, u.relu()), 0)
        return (v.new_zeros(len(x), v.shape[1]).index_add(0, rows.flatten(), (values @ v[others]).flatten(0, 1)),)

    pairs = near_runs(x.detach(), y.detach(), radius) if pairs is None else pairs
    return Tilewise(term, pairs.split(max(1, 2 * TILE // (_RUN * max(_RUN, columns)))))


def _nearby_sum(
    profile: str,
    radius: float,
    table: Tensor,
    polynomial: Tensor,
    x: Tensor,
    y: Tensor | None,
    v: Tensor,
    pairs: Tensor | None = None,
) -> Tensor:
    """``K(x, y) v``, for ``v (m, c)``."""
    y = x if y is None else y
    out = v.new_empty(len(x), v.shape[1])
    if launch("nearby_sum", KINDS.get(profile, len(KINDS)), radius, table, polynomial, x, y, v, out):
        return out
    if profile != TABLE and device_has("nearby_runs", x.device):
        pairs = near_runs(x, y, radius) if pairs is None else pairs
        if launch("nearby_runs", KINDS[profile], radius, polynomial, _runs(x), _runs(y), pairs, v, out):
            return out
    return _by_tile(profile, radius, x, y, v.shape[1], pairs).evaluate(table, polynomial, x, y, v)[0]


def _nearby_slopes(
    profile: str,
    radius: float,
    table: Tensor,
    polynomial: Tensor,
    x: Tensor,
    y: Tensor,
    v: Tensor,
    g: Tensor,
    pairs: Tensor | None = None,
) -> Tensor:
    """The gradient in ``x`` of ``⟨g, K(x, y) v⟩``."""
    if native := host_backend(x.device):
        out = x.new_empty(x.shape)
        native("nearby_slopes", KINDS.get(profile, len(KINDS)), radius, table, polynomial, x, y, v, g, out)
        return out
    tensors = [part.detach() for part in (table, polynomial, x, y, v, g)]
    return _by_tile(profile, radius, x, y, v.shape[1], pairs).pulled_back(5, [2]).evaluate(*tensors)[0].contiguous()


def _differentiate(needs: Sequence[bool], g: Tensor, *saved: Any) -> dict[int, Tensor]:
    """As for the Gram product: ``⟨g, K(x, y) v⟩ = ⟨v, K(y, x) g⟩``, so each gradient is again a sum over near pairs."""
    profile, radius, table, polynomial, x, y, v = saved[:7]
    pairs = saved[7] if len(saved) > 7 else None
    flipped = None if pairs is None or y is None else pairs.flip(1)[pairs[:, 1].argsort(stable=True)]
    kernel, grads = (profile, radius, table, polynomial), {}
    if needs[2] or needs[3]:  # a profile's own parameters
        other = x if y is None else y
        inputs, own_needs = {2: table, 3: polynomial, 4: x, 5: other, 6: v}, [*needs[:4], False, False, False]
        grads = gradients_by_place(_by_tile(profile, radius, x, other, v.shape[1], pairs), inputs, [g], own_needs)
    if needs[4] and y is None:  # a point is a row and a column: ⟨g_i, v_j⟩ + ⟨v_i, g_j⟩ in one pass
        grads[4] = nearby_slopes(*kernel, x, x, torch.cat([v, g], 1), torch.cat([g, v], 1), pairs)
    elif needs[4]:
        grads[4] = nearby_slopes(*kernel, x, y, v, g, pairs)
    if needs[5]:
        grads[5] = nearby_slopes(*kernel, y, x, g, v, flipped)
    if needs[6]:
        grads[6] = nearby_sum(*kernel, x, None, g, pairs) if y is None else nearby_sum(*kernel, y, x, g, flipped)
    return grads


def _fake_sum(
    profile: str, radius: float, table: Tensor, polynomial: Tensor, x: Tensor, y: Any, v: Tensor, *_: Any
) -> Tensor:
    return v.new_empty(x.shape[0], v.shape[1])


def _differentiate_slopes(
    needs: Sequence[bool], incoming: Tensor, profile: str, radius: float, *tensors: Tensor
) -> dict[int, Tensor]:
    tensors = tensors[:6]
    _, _, x, y, v, _ = tensors
    slopes = _by_tile(profile, radius, x, y, v.shape[1]).pulled_back(5, [2])
    return gradients_by_place(slopes, dict(enumerate(tensors, 2)), [incoming], needs)


@trial_of("nearby_runs", variant=lambda kind, *_: (kind,))
def _try_nearby(draw: Callable[..., Tensor], kind: int = 1) -> list[Tensor]:
    points = draw(70, 3).double(), draw(45, 3).double()
    return [_nearby_sum(list(KINDS)[kind], 0.6, draw(0, 4), draw(3), *points, draw(45, 2))]


nearby_slopes = define(_nearby_slopes, shaped_like(4), _differentiate_slopes, waits=True)
nearby_sum = define(_nearby_sum, _fake_sum, _differentiate, linear=[6], columns=6, waits=True)
