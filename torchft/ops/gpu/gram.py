"""The Gram product and its backward.

A program takes a tile of rows, and one share of the other points. The shares' partial sums are added afterwards, so
that a few rows still fill a card and the result does not depend on timing. Points lie axis by axis, and are padded to
whole tiles, which leaves no mask in the inner loops.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.nn.functional import pad

from torchft.ops.gpu import profiles
from torchft.ops.gpu.compiling import kernel

# Tuned on an H100, where many short shares are faster than a few long ones. Wide signals have larger partial sums.
PROGRAMS, WIDE_PROGRAMS = 16_896, 2112
ROWS, RUN = 64, 32  # of a tile: its rows, and the other points that meet them at once
_POWERS = {4: 1, 5: -1}  # of the width, in the multiquadrics


@triton.jit
def _squared_distances(
    X: tl.tensor,
    Y: tl.tensor,
    own: tl.tensor,
    i: tl.tensor,
    j: tl.tensor,
    n: int,
    m: int,
    d: int,
    MORE_AXES: tl.constexpr,
) -> tl.tensor:
    """``own`` holds the first three coordinates of the rows ``i``. Any further ones are read as they are needed."""
    step = own[0][:, None] - tl.load(Y + j)[None, :]
    total = step * step
    for axis in tl.static_range(1, 3):
        step = own[axis][:, None] - tl.load(Y + axis * m + j)[None, :]
        total += step * step
    if MORE_AXES:
        for further in range(3, d):
            step = tl.load(X + further * n + i)[:, None] - tl.load(Y + further * m + j)[None, :]
            total += step * step
    return total


@kernel(aligned=("X", "Y", "V", "OUT", "n", "m", "share"))
def product_kernel(
    X: tl.tensor,
    Y: tl.tensor,
    V: tl.tensor,
    SCALE: tl.tensor,
    OUT: tl.tensor,
    n: int,
    m: int,
    d: int,
    share: int,
    KIND: tl.constexpr,
    MORE_AXES: tl.constexpr,
    ROWS: tl.constexpr,
    RUN: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """``X (b, d, n)``, ``Y (b, d, m)``, ``V (b, blocks, m, COLUMNS)`` to ``OUT (shares, b, blocks, n, COLUMNS)``."""
    item = (tl.program_id(0) // (n // ROWS)).to(tl.int64)
    part = tl.program_id(1)
    block = tl.program_id(2)
    items = tl.num_programs(0) // (n // ROWS)
    blocks = tl.num_programs(2)
    X = X + item * d * n
    Y = Y + item * d * m
    V = V + (item * blocks + block) * m * COLUMNS
    i = tl.program_id(0) % (n // ROWS) * ROWS + tl.arange(0, ROWS)
    columns = tl.arange(0, COLUMNS)
    own = (tl.load(X + i), tl.load(X + n + i), tl.load(X + 2 * n + i))
    scale = tl.load(SCALE)
    sums = tl.zeros((ROWS, RUN if COLUMNS == 1 else COLUMNS), scale.dtype)
    for first in range(part * share, tl.minimum(m, (part + 1) * share), RUN):
        j = first + tl.arange(0, RUN)
        values = profiles.value(_squared_distances(X, Y, own, i, j, n, m, d, MORE_AXES) * scale, KIND)
        if COLUMNS == 1:
            sums += values * tl.load(V + j)[None, :]
        else:
            signal = tl.load(V + j[:, None] * COLUMNS + columns[None, :])
            sums = tl.dot(values, signal, sums, input_precision="ieee", out_dtype=scale.dtype)
    OUT += ((part * items + item) * blocks + block) * n * COLUMNS
    if COLUMNS == 1:
        tl.store(OUT + i, tl.sum(sums, 1))
    else:
        tl.store(OUT + i[:, None] * COLUMNS + columns[None, :], sums)


@kernel(aligned=("X", "Y", "V", "G", "OUT", "n", "m", "share"))
def backward_kernel(
    X: tl.tensor,
    Y: tl.tensor,
    V: tl.tensor,
    G: tl.tensor,
    SCALE: tl.tensor,
    OUT: tl.tensor,
    n: int,
    m: int,
    d: int,
    c: int,
    share: int,
    KIND: tl.constexpr,
    MORE_AXES: tl.constexpr,
    ROWS: tl.constexpr,
    RUN: tl.constexpr,
) -> None:
    """With ``w = ⟨g_i, v_j⟩ φ′(t)``, sums ``w (x − y)`` along three axes, and ``w t`` or ``w`` for the width.

    ``V (b, c, m)`` and ``G (b, c, n)`` give ``OUT (shares, b, triples of axes, 4, n)``.
    """
    item = (tl.program_id(0) // (n // ROWS)).to(tl.int64)
    part = tl.program_id(1)
    triple = tl.program_id(2)
    items = tl.num_programs(0) // (n // ROWS)
    X = X + item * d * n
    Y = Y + item * d * m
    V = V + item * c * m
    G = G + item * c * n
    i = tl.program_id(0) % (n // ROWS) * ROWS + tl.arange(0, ROWS)
    own = (tl.load(X + i), tl.load(X + n + i), tl.load(X + 2 * n + i))
    scale = tl.load(SCALE)
    mine = X + 3 * triple * n + i
    theirs = Y + 3 * triple * m
    first_axis = tl.zeros((ROWS, RUN), scale.dtype)
    second_axis, third_axis, by_width = first_axis, first_axis, first_axis
    for first in range(part * share, tl.minimum(m, (part + 1) * share), RUN):
        j = first + tl.arange(0, RUN)
        weights = tl.zeros((ROWS, RUN), scale.dtype)
        for column in range(c):
            weights += tl.load(G + column * n + i)[:, None] * tl.load(V + column * m + j)[None, :]
        t = _squared_distances(X, Y, own, i, j, n, m, d, MORE_AXES) * scale
        weights *= profiles.slope(t, KIND)
        first_axis += weights * (tl.load(mine)[:, None] - tl.load(theirs + j)[None, :])
        second_axis += weights * (tl.load(mine + n)[:, None] - tl.load(theirs + m + j)[None, :])
        third_axis += weights * (tl.load(mine + 2 * n)[:, None] - tl.load(theirs + 2 * m + j)[None, :])
        by_width += weights if KIND >= 4 else weights * t
    OUT += ((part * items + item) * tl.num_programs(2) + triple) * 4 * n + i
    tl.store(OUT, tl.sum(first_axis, 1))
    tl.store(OUT + n, tl.sum(second_axis, 1))
    tl.store(OUT + 2 * n, tl.sum(third_axis, 1))
    tl.store(OUT + 3 * n, tl.sum(by_width, 1))


def _by_axis(points: Tensor, multiple: int) -> Tensor:
    """``(b, axes, count)``, with a multiple of three axes. Copies of the last point fill the last tile."""
    filling = points[:, -1:].expand(-1, -points.shape[1] % multiple, -1)
    return pad(torch.cat([points, filling], 1).mT, (0, 0, 0, -points.shape[2] % 3)).contiguous()


def _shares(programs: int, count: int, wanted: int = PROGRAMS) -> tuple[int, int]:
    """The number of shares of ``count`` points that fills the card, and their size."""
    runs = triton.cdiv(count // RUN, triton.cdiv(wanted, programs))
    return triton.cdiv(count, runs * RUN), runs * RUN


def gram(kind: int, x: Tensor, y: Tensor, width: Tensor, v: Tensor, out: Tensor) -> None:
    (items, count, c) = out.shape
    rows = _by_axis(x, ROWS)
    others = _by_axis(y, RUN)
    (_, d, n) = rows.shape
    m = others.shape[2]
    is_wide = v.dtype == torch.float64
    in_a_product = 16 if c <= 16 or is_wide else 64  # a matrix product takes no fewer than 16
    columns = 1 if c <= 2 else in_a_product
    signal = pad(v, (0, -c % columns, 0, m - v.shape[1])).unflatten(2, (-1, columns)).transpose(1, 2).contiguous()
    blocks = signal.shape[1]
    shares, share = _shares(items * n // ROWS * blocks, m, PROGRAMS if columns == 1 else WIDE_PROGRAMS)
    parts = v.new_empty(shares, items, blocks, n, columns)
    product_kernel[items * n // ROWS, shares, blocks](
        rows,
        others,
        signal,
        profiles.scale(kind) / width**2,
        parts,
        n,
        m,
        d,
        share,
        KIND=kind,
        MORE_AXES=d > 3,
        ROWS=ROWS,
        RUN=RUN // 2 if is_wide else RUN,
        COLUMNS=columns,
        num_warps=2 if columns == 1 and not is_wide else 4,
        num_stages=1,
    )
    total = parts.sum(0).transpose(1, 2).flatten(2)[:, :count, :c]
    out.copy_(total * width ** _POWERS[kind] if kind in _POWERS else total)


def gram_backward(
    kind: int, x: Tensor, y: Tensor, width: Tensor, v: Tensor, g: Tensor, by_point: Tensor, by_width: Tensor
) -> None:
    (items, count, axes) = x.shape
    rows = _by_axis(x, ROWS)
    others = _by_axis(y, RUN)
    (_, d, n) = rows.shape
    m = others.shape[2]
    scale = profiles.scale(kind) / width**2
    signal, incoming = (pad(part.mT, (0, size - part.shape[1])).contiguous() for part, size in ((v, m), (g, n)))
    shares, share = _shares(items * n // ROWS * d // 3, m)
    parts = v.new_empty(shares, items, d // 3, 4, n)
    backward_kernel[items * n // ROWS, shares, d // 3](
        rows,
        others,
        signal,
        incoming,
        scale,
        parts,
        n,
        m,
        d,
        v.shape[2],
        share,
        KIND=kind,
        MORE_AXES=d > 3,
        ROWS=ROWS,
        RUN=RUN // (4 if v.dtype == torch.float64 else 2),
        num_stages=1,
    )
    sums = parts.sum(0)[..., :count]
    factor = scale * width ** _POWERS.get(kind, 0)
    by_point.copy_(2 * factor * sums[:, :, :3].flatten(1, 2)[:, :axes].mT)
    # K is a function of s + w² for the multiquadrics, and of s / w² for the others.
    by_width.copy_(sums[:, 0, 3] * (2 * width * factor if kind in _POWERS else -2 / width))
