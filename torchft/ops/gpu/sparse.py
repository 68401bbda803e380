"""Products with a CSR matrix. A program takes a tile of rows and columns, and a few entries of each row at a time."""

import torch
import triton
import triton.language as tl
from torch import Tensor

TILE = 512  # products that a program holds at once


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


@triton.jit
def product_kernel(
    CROW: tl.tensor,
    COL: tl.tensor,
    VALUES: tl.tensor,
    X: tl.tensor,
    OUT: tl.tensor,
    n: int,
    m: int,
    c: int,
    ROWS: tl.constexpr,
    ENTRIES: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    tiles = tl.cdiv(n, ROWS)
    item = (tl.program_id(0) // tiles).to(tl.int64)
    i = tl.program_id(0) % tiles * ROWS + tl.arange(0, ROWS)
    columns = tl.program_id(1) * COLUMNS + tl.arange(0, COLUMNS)
    sums = _rows_times(CROW, COL, VALUES, X + item * m * c, i, columns, n, c, ENTRIES)
    tl.store(OUT + (item * n + i[:, None]) * c + columns[None, :], sums, (i < n)[:, None] & (columns < c)[None, :])


@triton.jit
def clenshaw_kernel(
    CROW: tl.tensor,
    COL: tl.tensor,
    VALUES: tl.tensor,
    COEFFICIENTS: tl.tensor,
    X: tl.tensor,
    NEWER: tl.tensor,
    OLDER: tl.tensor,
    factor: float,
    n: int,
    c: int,
    ROWS: tl.constexpr,
    ENTRIES: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """``older = factor · A newer − older + coefficients · x``."""
    i = tl.program_id(0) * ROWS + tl.arange(0, ROWS)
    columns = tl.program_id(1) * COLUMNS + tl.arange(0, COLUMNS)
    places = i.to(tl.int64)[:, None] * c + columns[None, :]
    inside = (i < n)[:, None] & (columns < c)[None, :]
    own = tl.load(COEFFICIENTS + columns, columns < c, 0)[None, :] * tl.load(X + places, inside, 0)
    sums = _rows_times(CROW, COL, VALUES, NEWER, i, columns, n, c, ENTRIES)
    tl.store(OLDER + places, factor * sums - tl.load(OLDER + places, inside, 0) + own, inside)


@triton.jit(do_not_specialize=["has_u", "has_b", "has_d"])
def step_kernel(
    CROW: tl.tensor,
    COL: tl.tensor,
    VALUES: tl.tensor,
    X: tl.tensor,
    U: tl.tensor,
    B: tl.tensor,
    D: tl.tensor,
    OUT: tl.tensor,
    step: float,
    has_u: int,
    has_b: int,
    has_d: int,
    n: int,
    c: int,
    ROWS: tl.constexpr,
    ENTRIES: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """``out = u + step · d (b − A x)``. What is absent is masked, so that one compilation serves a whole V-cycle."""
    i = tl.program_id(0) * ROWS + tl.arange(0, ROWS)
    columns = tl.program_id(1) * COLUMNS + tl.arange(0, COLUMNS)
    places = i.to(tl.int64)[:, None] * c + columns[None, :]
    inside = (i < n)[:, None] & (columns < c)[None, :]
    sums = _rows_times(CROW, COL, VALUES, X, i, columns, n, c, ENTRIES)
    residual = tl.load(B + places, inside & (has_b != 0), 0) - sums
    rates = step * tl.load(D + i, (i < n) & (has_d != 0), 1)
    out = tl.load(U + places, inside & (has_u != 0), 0) + rates[:, None] * residual
    tl.store(OUT + places, out.to(OUT.dtype.element_ty), inside)


@triton.jit
def sampled_kernel(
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


def _tile(columns: int) -> dict[str, int]:
    """Threads go along the columns where there are many, and else along a row's entries."""
    if columns == 1:
        wide, deep = 1, 8
    elif columns <= 8:
        wide, deep = 4, 4
    else:
        wide, deep = 32, 2
    return {"ROWS": TILE // (wide * deep), "ENTRIES": deep, "COLUMNS": wide}


def sparse_product(crow: Tensor, col: Tensor, values: Tensor, x: Tensor, out: Tensor) -> None:
    (items, n, c) = out.shape
    tile = _tile(out.shape[2])
    programs = items * triton.cdiv(n, tile["ROWS"]), triton.cdiv(c, tile["COLUMNS"])
    product_kernel[programs](crow, col, values, x, out, n, x.shape[1], c, **tile)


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
    (n, c) = x.shape
    tile = _tile(x.shape[1])
    programs = triton.cdiv(n, tile["ROWS"]), triton.cdiv(c, tile["COLUMNS"])
    clenshaw_kernel[programs](crow, col, values, coefficients, x, newer, older, factor, n, c, **tile)


def sparse_step(
    crow: Tensor, col: Tensor, values: Tensor, x: Tensor, u: Tensor, b: Tensor, d: Tensor, step: float, out: Tensor
) -> None:
    (n, c) = out.shape
    tile = _tile(c)
    programs = triton.cdiv(n, tile["ROWS"]), triton.cdiv(c, tile["COLUMNS"])
    parts = [part if len(part) else out for part in (u, b, d)]
    given = [min(len(part), 1) for part in (u, b, d)]
    step_kernel[programs](crow, col, values, x, *parts, out, step, *given, n, c, **tile)


def sampled_product(crow: Tensor, col: Tensor, left: Tensor, right: Tensor, out: Tensor) -> None:
    (items, n, c) = left.shape
    columns = _tile(left.shape[2])["COLUMNS"]
    rows = torch.repeat_interleave(crow.diff(), output_size=len(col))
    sampled_kernel[triton.cdiv(len(col), TILE // columns),](
        rows, col, left, right, out, len(col), items, n, right.shape[1], c, ENTRIES=TILE // columns, COLUMNS=columns
    )
