"""Products with a CSR matrix. A program takes a tile of rows and columns, and a few entries of each row at a time.

Its time is that of its longest row, so ``ops/long_rows.py`` cuts long ones beforehand.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchft.ops.backend import ALIGNED_COLUMNS, like_columns
from torchft.ops.gpu.compiling import Kernel

TILE = 512  # products that a program holds at once
# For each kind of signal, a tile's columns and entries. Threads go along the columns where there are many.
_SHAPES = {1: (1, 8), 8: (4, 4), 9: (32, 2), ALIGNED_COLUMNS: (32, 2)}


@triton.jit
def _rows_times(
    CROW: tl.tensor,
    COL: tl.tensor,
    VALUES: tl.tensor,
    X: tl.tensor,
    i: tl.tensor,
    columns: tl.tensor,
    n: int,
    c: int,
    ENTRIES: tl.constexpr,
) -> tl.tensor:
    start = tl.load(CROW + i, i < n, 0)
    end = tl.load(CROW + i + 1, i < n, 0)
    sums = tl.zeros((i.shape[0], ENTRIES, columns.shape[0]), VALUES.dtype.element_ty)
    for first in range(0, tl.max(end - start), ENTRIES):
        entries = start[:, None] + first + tl.arange(0, ENTRIES)[None, :]
        is_entry = entries < end[:, None]
        places = tl.load(COL + entries, is_entry, 0).to(tl.int64)[:, :, None] * c + columns[None, None, :]
        signal = tl.load(X + places, is_entry[:, :, None] & (columns < c)[None, None, :], 0)
        sums += tl.load(VALUES + entries, is_entry, 0)[:, :, None] * signal
    return tl.sum(sums, 1)


def _step(
    CROW: tl.tensor,
    COL: tl.tensor,
    VALUES: tl.tensor,
    X: tl.tensor,
    OUT: tl.tensor,
    U: tl.tensor,
    B: tl.tensor,
    D: tl.tensor,
    V: tl.tensor,
    W: tl.tensor,
    has_u: int,
    has_b: int,
    has_d: int,
    has_v: int,
    has_w: int,
    sign: int,
    step: tl.float64,
    n: int,
    m: int,
    c: int,
    ROWS: tl.constexpr,
    ENTRIES: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """``out = sign · u + step · d_i (b − A x) + w_j v``.

    What is absent is masked, so that one binary serves a product, Clenshaw's recurrence and a whole V-cycle.
    """
    tiles = tl.cdiv(n, ROWS)
    item = (tl.program_id(0) // tiles).to(tl.int64)
    i = tl.program_id(0) % tiles * ROWS + tl.arange(0, ROWS)
    columns = tl.program_id(1) * COLUMNS + tl.arange(0, COLUMNS)
    places = (item * n + i[:, None]) * c + columns[None, :]
    inside = (i < n)[:, None] & (columns < c)[None, :]

    sums = _rows_times(CROW, COL, VALUES, X + item * m * c, i, columns, n, c, ENTRIES)
    residual = tl.load(B + places, inside & (has_b != 0), 0) - sums
    rates = tl.full((), step, sums.dtype) * tl.load(D + i, (i < n) & (has_d != 0), 1)
    weights = tl.load(W + columns, (columns < c) & (has_w != 0), 1)
    out = sign * tl.load(U + places, inside & (has_u != 0), 0) + rates[:, None] * residual
    out += weights[None, :] * tl.load(V + places, inside & (has_v != 0), 0)
    tl.debug_barrier()  # out may be u or b, which several threads read where a tile is narrow
    tl.store(OUT + places, out.to(OUT.dtype.element_ty), inside)


def _sampled(
    ROW: tl.tensor,
    COL: tl.tensor,
    LEFT: tl.tensor,
    RIGHT: tl.tensor,
    OUT: tl.tensor,
    count: int,
    items: int,
    n: int,
    m: int,
    c: int,
    ENTRIES: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    entries = tl.program_id(0) * ENTRIES + tl.arange(0, ENTRIES)
    i = tl.load(ROW + entries, entries < count, 0).to(tl.int64)
    j = tl.load(COL + entries, entries < count, 0).to(tl.int64)
    sums = tl.zeros((ENTRIES, COLUMNS), LEFT.dtype.element_ty)
    for _ in range(items):
        for first in range(0, c, COLUMNS):
            columns = first + tl.arange(0, COLUMNS)[None, :]
            sums += tl.load(LEFT + i[:, None] * c + columns, columns < c, 0) * tl.load(
                RIGHT + j[:, None] * c + columns, columns < c, 0
            )
        i = i + n
        j = j + m
    tl.store(OUT + entries, tl.sum(sums, 1), entries < count)


step_kernel, aligned_step_kernel = Kernel(_step), Kernel(_step, aligned=("X", "OUT", "U", "B", "V", "c"))
sampled_kernel, aligned_sampled_kernel = Kernel(_sampled), Kernel(_sampled, aligned=("LEFT", "RIGHT", "c"))


def _launch_step(
    matrix: tuple[Tensor, Tensor, Tensor], x: Tensor, out: Tensor, step: float, sign: int = 1, **given: Tensor
) -> None:
    """``x`` and ``out`` may have a first axis of items. A part that is not given, or is empty, is absent."""
    (n, c), m = out.shape[-2:], x.shape[-2]
    given = {name: part for name, part in given.items() if len(part)}
    kind = like_columns(x, out, *[given[name] for name in "ubv" if name in given])
    wide, deep = _SHAPES[kind]
    rows = TILE // (wide * deep)
    programs = out.shape[:-2].numel() * triton.cdiv(n, rows), triton.cdiv(c, wide)
    parts, flags = [given.get(name, out) for name in "ubdvw"], [int(name in given) for name in "ubdvw"]
    (aligned_step_kernel if kind == ALIGNED_COLUMNS else step_kernel)[programs](
        *matrix, x, out, *parts, *flags, sign, step, n, m, c, ROWS=rows, ENTRIES=deep, COLUMNS=wide
    )


def sparse_product(crow: Tensor, col: Tensor, values: Tensor, x: Tensor, out: Tensor) -> None:
    _launch_step((crow, col, values), x, out, -1.0)


def chebyshev_step(
    crow: Tensor,
    col: Tensor,
    values: Tensor,
    coefficients: Tensor,
    x: Tensor,
    newer: Tensor,
    factor: float,
    older: Tensor,
) -> None:
    """``older = factor · A newer − older + coefficients · x``."""
    _launch_step((crow, col, values), newer, older, -factor, -1, u=older, v=x, w=coefficients)


def sparse_step(
    crow: Tensor, col: Tensor, values: Tensor, x: Tensor, u: Tensor, b: Tensor, d: Tensor, step: float, out: Tensor
) -> None:
    _launch_step((crow, col, values), x, out, step, u=u, b=b, d=d)


def sampled_product(crow: Tensor, col: Tensor, left: Tensor, right: Tensor, out: Tensor) -> None:
    (items, n, c) = left.shape
    kind = like_columns(left, right)
    wide = _SHAPES[kind][0]
    rows = torch.repeat_interleave(crow.diff(), output_size=len(col))
    (aligned_sampled_kernel if kind == ALIGNED_COLUMNS else sampled_kernel)[triton.cdiv(len(col), TILE // wide),](
        rows, col, left, right, out, len(col), items, n, right.shape[1], c, ENTRIES=TILE // wide, COLUMNS=wide
    )
