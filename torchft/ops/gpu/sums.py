"""The loops of the fast sums: splines to a grid and back, and sums over near runs of points."""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.nn.functional import pad

from torchft.ops.gpu import profiles
from torchft.ops.gpu.compiling import kernel

POINTS = 32


@triton.jit
def _memberships(PIECES: tl.tensor, offsets: tl.tensor, nodes: tl.tensor, ORDER: tl.constexpr) -> tl.tensor:
    """Horner's rule, for ``offsets`` and ``nodes`` that broadcast."""
    total = 0 * offsets + tl.load(PIECES + nodes, nodes < ORDER, 0)
    for power in tl.static_range(1, ORDER):
        total = total * offsets + tl.load(PIECES + power * ORDER + nodes, nodes < ORDER, 0)
    return total


@kernel()
def spline_kernel(
    CORNERS: tl.tensor,
    OFFSETS: tl.tensor,
    PIECES: tl.tensor,
    VALUES: tl.tensor,
    GRID: tl.tensor,
    n: int,
    c: int,
    nodes: int,
    plane: int,
    row: int,
    SPREAD: tl.constexpr,
    D: tl.constexpr,
    ORDER: tl.constexpr,
    LANES: tl.constexpr,
    POINTS: tl.constexpr,
) -> None:
    """Goes through each point's nodes a line at a time. ``OFFSETS (D, n)`` count from the first, at ``CORNERS``."""
    i = (tl.program_id(0) * POINTS + tl.arange(0, POINTS)).to(tl.int64)
    column = tl.program_id(1).to(tl.int64)
    lanes = tl.arange(0, LANES)[None, :]
    is_point = i < n
    inside = is_point[:, None] & (lanes < ORDER)
    line = GRID + column * nodes + tl.load(CORNERS + i, is_point, 0)[:, None] + lanes
    along = _memberships(PIECES, tl.load(OFFSETS + (D - 1) * n + i, is_point, 0)[:, None], lanes, ORDER)
    outer = tl.load(OFFSETS + i, is_point, 0)
    inner = tl.load(OFFSETS + (D > 2) * n + i, is_point, 0)
    if SPREAD:
        along *= tl.load(VALUES + i * c + column, is_point, 0)[:, None]
    sums = 0 * along
    for a in range(ORDER if D > 2 else 1):
        share = _memberships(PIECES, outer, a, ORDER) if D > 2 else 1 + 0 * outer
        for b in range(ORDER if D > 1 else 1):
            weights = (share * _memberships(PIECES, inner, b, ORDER) if D > 1 else share)[:, None] * along
            if SPREAD:
                tl.atomic_add(line + a * plane + b * row, weights, inside, sem="relaxed")
            else:
                sums += weights * tl.load(line + a * plane + b * row, inside, 0)
    if not SPREAD:
        tl.store(VALUES + i * c + column, tl.sum(sums, 1), is_point)


def _splines(
    points: Tensor, origin: Tensor, rate: float, pieces: Tensor, values: Tensor, grid: Tensor, spread: bool
) -> None:
    (n, d) = points.shape
    sizes = grid.shape[1:]
    order = len(pieces)
    corners = points.new_zeros(n, dtype=torch.long)
    offsets = []
    for place, size in zip(((points - origin) * rate).unbind(1), sizes, strict=True):
        first = place.nan_to_num().clamp(0, size - order).long()
        corners = corners * size + first
        offsets.append((place - first).to(grid.dtype))
    spline_kernel[triton.cdiv(n, POINTS), len(grid)](
        corners,
        torch.stack(offsets),
        pieces,
        values,
        grid,
        n,
        len(grid),
        math.prod(sizes),
        math.prod(sizes[1:]),
        sizes[-1],
        SPREAD=spread,
        D=d,
        ORDER=order,
        LANES=triton.next_power_of_2(order),
        POINTS=POINTS,
    )


def spline_spread(points: Tensor, origin: Tensor, rate: float, pieces: Tensor, values: Tensor, grid: Tensor) -> None:
    _splines(points, origin, rate, pieces, values, grid.zero_(), spread=True)


def spline_read(points: Tensor, origin: Tensor, rate: float, pieces: Tensor, grid: Tensor, out: Tensor) -> None:
    _splines(points, origin, rate, pieces, out, grid, spread=False)


@kernel(aligned=("X", "Y", "V", "OUT"))
def nearby_kernel(
    X: tl.tensor,
    Y: tl.tensor,
    CORNERS: tl.tensor,
    OTHER_CORNERS: tl.tensor,
    STARTS: tl.tensor,
    RUNS: tl.tensor,
    V: tl.tensor,
    NUMBERS: tl.tensor,
    OUT: tl.tensor,
    c: int,
    terms: int,
    KIND: tl.constexpr,
    RUN: tl.constexpr,
) -> None:
    """Points ``(runs, 3, RUN)`` count from their corner. ``NUMBERS`` are 1 / radius², the scale, the polynomial."""
    own = tl.program_id(0).to(tl.int64)
    column = tl.program_id(1)
    lanes = tl.arange(0, RUN)
    rate = tl.load(NUMBERS)
    scale = tl.load(NUMBERS + 1)
    sums = tl.zeros((RUN, RUN), rate.dtype)
    for place in range(tl.load(STARTS + own), tl.load(STARTS + own + 1)):
        other = tl.load(RUNS + place)
        s = tl.zeros((RUN, RUN), rate.dtype)
        for axis in tl.static_range(3):
            apart = (tl.load(CORNERS + 3 * own + axis) - tl.load(OTHER_CORNERS + 3 * other + axis)).to(rate.dtype)
            mine = tl.load(X + (3 * own + axis) * RUN + lanes) + apart
            step = mine[:, None] - tl.load(Y + (3 * other + axis) * RUN + lanes)[None, :]
            s += step * step
        u = tl.maximum(1 - s * rate, 0)
        smooth = tl.zeros((RUN, RUN), rate.dtype)
        for term in range(terms):
            smooth = smooth * u + tl.load(NUMBERS + 2 + term)
        values = tl.where(u > 0, profiles.value(s * scale, KIND) - smooth, 0)
        sums += values * tl.load(V + (other * RUN + lanes) * c + column)[None, :]
    tl.store(OUT + (own * RUN + lanes) * c + column, tl.sum(sums, 1))


def nearby_runs(
    kind: int, radius: float, polynomial: Tensor, x: Tensor, y: Tensor, pairs: Tensor, v: Tensor, out: Tensor
) -> None:
    """``x`` and ``y`` come as runs ``(runs, length, 3)``, and ``pairs (count, 2)`` of them, sorted by the first."""
    (runs, length, _), c = x.shape, v.shape[1]
    starts = torch.searchsorted(pairs[:, 0].contiguous(), torch.arange(runs + 1, device=x.device))
    relative = [(points - points[:, :1]).mT.to(v.dtype).contiguous() for points in (x, y)]
    numbers = torch.cat([v.new_full((1,), radius**-2), v.new_full((1,), profiles.scale(kind)), polynomial])
    whole = v.new_empty(runs * length, c)
    nearby_kernel[runs, c](
        *relative,
        x[:, 0].contiguous(),
        y[:, 0].contiguous(),
        starts,
        pairs[:, 1].contiguous(),
        pad(v, (0, 0, 0, -len(v) % length)),
        numbers,
        whole,
        c,
        len(polynomial),
        KIND=kind,
        RUN=length,
    )
    out.copy_(whole[: len(out)])
