"""A Laplacian with heat weights, and its backward, as in ``ops/assembly.py``. A program takes a run of rows."""

import triton
import triton.language as tl
from torch import Tensor

from torchft.ops.gpu.compiling import kernel

ROWS = 128


@triton.jit
def _own_rows(CROW: tl.tensor, n: int, ROWS: tl.constexpr) -> tl.tensor:
    """The program's rows, which of them exist, and their first entries and lengths. The others repeat the last."""
    rows = tl.program_id(0) * ROWS + tl.arange(0, ROWS)
    i = tl.minimum(rows, n - 1).to(tl.int64)
    start = tl.load(CROW + i)
    return i, rows < n, start, tl.where(rows < n, tl.load(CROW + i + 1) - start, 0)


@triton.jit
def _squared_distances(POINTS: tl.tensor, i: tl.tensor, j: tl.tensor, d: int) -> tl.tensor:
    total = tl.zeros(i.shape, POINTS.dtype.element_ty)
    for axis in range(d):
        step = tl.load(POINTS + i * d + axis) - tl.load(POINTS + j * d + axis)
        total += step * step
    return total


@triton.jit
def _place(CROW: tl.tensor, COL: tl.tensor, i: tl.tensor, j: tl.tensor) -> tl.tensor:
    """Of the entries ``(i, j)``, by bisection."""
    first = tl.load(CROW + i)
    count = tl.load(CROW + i + 1) - first
    while tl.max(count) > 1:
        half = count // 2
        first += tl.where(tl.load(COL + first + half) <= j, half, 0)
        count -= half
    return first


@kernel()
def weights_kernel(
    POINTS: tl.tensor,
    CROW: tl.tensor,
    COL: tl.tensor,
    RATE: tl.tensor,
    SCALE: tl.tensor,
    VALUES: tl.tensor,
    n: int,
    d: int,
    ROWS: tl.constexpr,
) -> None:
    i, is_row, start, count = _own_rows(CROW, n, ROWS)
    rate, scale = tl.load(RATE + i), tl.load(SCALE + i)
    total = tl.zeros_like(rate)
    diagonal = start
    for turn in range(tl.max(count)):
        j = tl.load(COL + start + turn, turn < count, 0).to(tl.int64)
        is_link = (turn < count) & (j != i)
        weight = tl.where(is_link, scale * tl.exp(-rate * _squared_distances(POINTS, i, j, d)), 0)
        tl.store(VALUES + start + turn, -weight, is_link)
        total += weight
        diagonal = tl.where((turn < count) & (j == i), start + turn, diagonal)
    tl.store(VALUES + diagonal, total, is_row)


@kernel()
def backward_kernel(
    POINTS: tl.tensor,
    CROW: tl.tensor,
    COL: tl.tensor,
    RATE: tl.tensor,
    VALUES: tl.tensor,
    G: tl.tensor,
    BY_POINT: tl.tensor,
    BY_RATE: tl.tensor,
    BY_LOG_SCALE: tl.tensor,
    n: int,
    d: int,
    ROWS: tl.constexpr,
) -> None:
    """Each row also reads its mirrored entries, so no two write to one place. A program takes four axes."""
    i, is_row, start, count = _own_rows(CROW, n, ROWS)
    axes = 4 * tl.program_id(1) + tl.arange(0, 4)[:, None]
    own = tl.load(POINTS + i[None, :] * d + axes, axes < d, 0)
    on_diagonal = tl.load(G + _place(CROW, COL, i, i))
    by_point = tl.zeros_like(own)
    by_rate = tl.zeros_like(on_diagonal)
    by_log_scale = tl.zeros_like(on_diagonal)
    for turn in range(tl.max(count)):
        j = tl.where(turn < count, tl.load(COL + start + turn, turn < count, 0), i)
        value = tl.load(VALUES + start + turn, j != i, 0)
        direct = (tl.load(G + start + turn, j != i, 0) - on_diagonal) * value
        mirrored = (tl.load(G + _place(CROW, COL, j, i)) - tl.load(G + _place(CROW, COL, j, j))) * value
        by_log_scale += direct
        by_rate -= direct * _squared_distances(POINTS, i, j, d)
        by_point += (direct + mirrored)[None, :] * (tl.load(POINTS + j[None, :] * d + axes, axes < d, 0) - own)
    by_point *= 2 * tl.load(RATE + i)[None, :]
    tl.store(BY_POINT + i[None, :] * d + axes, by_point, (axes < d) & is_row[None, :])
    tl.store(BY_RATE + i, by_rate, is_row & (tl.program_id(1) == 0))
    tl.store(BY_LOG_SCALE + i, by_log_scale, is_row & (tl.program_id(1) == 0))


def heat_weights(points: Tensor, crow: Tensor, col: Tensor, rate: Tensor, scale: Tensor, values: Tensor) -> None:
    n, d = points.shape
    weights_kernel[triton.cdiv(n, ROWS),](points, crow, col, rate, scale, values, n, d, ROWS=ROWS)


def heat_weights_backward(
    points: Tensor, crow: Tensor, col: Tensor, rate: Tensor, values: Tensor, g: Tensor, *gradients: Tensor
) -> None:
    n, d = points.shape
    programs = triton.cdiv(n, ROWS), triton.cdiv(d, 4)
    backward_kernel[programs](points, crow, col, rate, values, g, *gradients, n, d, ROWS=ROWS, maxnreg=255)
