"""The eigenpairs of small symmetric matrices, by Jacobi's method. A program keeps whole matrices in its registers.

Round ``r`` turns each plane ``(i, i xor r)`` so that its entry vanishes. Those planes are disjoint, and the rounds of a
sweep meet every one. cuSOLVER waits for its status, and takes a batch of matrices over 32 × 32 one at a time.
"""

import triton
import triton.language as tl
from torch import Tensor

from torchft.ops.gpu.compiling import kernel

_SMALL = tl.constexpr(2.0**-53)  # of the greatest entry: what may be left off the diagonal
_MOST_SWEEPS = tl.constexpr(40)  # ten are usual


@triton.jit
def _of_partners(x: tl.tensor, partners: tl.tensor, axis: tl.constexpr) -> tl.tensor:
    return tl.gather(x, tl.broadcast_to(partners, x.shape), axis)


@triton.jit
def _rotations(diagonal: tl.tensor, across: tl.tensor, own: tl.tensor, partners: tl.tensor) -> tl.tensor:
    """Cosines and sines of the lesser angle with ``tan 2θ = 2 a_pq / (a_qq − a_pp)``. A pair's sines are opposed."""
    is_first = own < partners
    across = tl.where(is_first, across, _of_partners(across, partners, 1))
    gap = _of_partners(diagonal, partners, 1) - diagonal
    length = tl.abs(gap) + tl.sqrt(gap * gap + 4 * across * across)
    sign = tl.where((gap > 0) | ((gap == 0) & is_first), 2, -2)
    tangent = tl.where(length > _SMALL * _SMALL, sign * across / length, 0)
    cosine = 1 / tl.sqrt(1 + tangent * tangent)
    return cosine, tangent * cosine


@kernel()
def jacobi_kernel(
    MATRICES: tl.tensor,
    VALUES: tl.tensor,
    VECTORS: tl.tensor,
    count: int,
    n: int,
    ITEMS: tl.constexpr,
    SIZE: tl.constexpr,
) -> None:
    """Zeros fill a matrix up to ``SIZE``, and take part in no rotation."""
    items = (tl.program_id(0) * ITEMS + tl.arange(0, ITEMS)).to(tl.int64)[:, None]
    own = tl.arange(0, SIZE)[None, :]
    i, j = own[:, :, None], own[:, None, :]
    inside = (items < count)[:, :, None] & (i < n) & (j < n)
    a = tl.load(MATRICES + (items[:, :, None] * n + tl.maximum(i, j)) * n + tl.minimum(i, j), inside, 0)
    is_finite = tl.sum(tl.sum(a * 0, 2), 1)[:, None] == 0
    unit = tl.max(tl.max(tl.abs(a), 2), 1)[:, None]
    a = tl.where((is_finite & (unit > 0))[:, :, None], a / unit[:, :, None], 0)
    rows = tl.where(i == j, 1, tl.zeros_like(a))

    sweeps = 0
    while (tl.max(tl.where(i == j, 0, tl.abs(a))) > _SMALL) & (sweeps < _MOST_SWEEPS):
        sweeps += 1
        for turn in range(1, SIZE):
            diagonal = tl.sum(tl.where(i == j, a, 0), 2)
            across = tl.sum(tl.where(i ^ turn == j, a, 0), 2)
            cosine, sine = _rotations(diagonal, across, own, own ^ turn)
            rows = cosine[:, :, None] * rows - sine[:, :, None] * _of_partners(rows, i ^ turn, 1)
            a = cosine[:, :, None] * a - sine[:, :, None] * _of_partners(a, i ^ turn, 1)
            a = cosine[:, None, :] * a - sine[:, None, :] * _of_partners(a, j ^ turn, 2)
            a = tl.where(i ^ turn == j, 0, a)

    values = tl.sum(tl.where(i == j, a, 0), 2)
    is_under = (values[:, None, :] < values[:, :, None]) | ((values[:, None, :] == values[:, :, None]) & (j < i))
    places = items * n + tl.sum((is_under & (j < n)).to(tl.int32), 2)
    values = tl.where(is_finite & (sweeps < _MOST_SWEEPS), values * unit, float("nan"))
    tl.store(VALUES + places, values, (items < count) & (own < n))
    tl.store(VECTORS + places[:, :, None] * n + j, rows, inside)


def symmetric_eigenpairs(matrices: Tensor, values: Tensor, vectors: Tensor) -> None:
    count, n, _ = matrices.shape
    size = max(4, triton.next_power_of_2(n))
    items = max(1, 512 // size**2)
    jacobi_kernel[triton.cdiv(count, items),](
        matrices, values, vectors, count, n, ITEMS=items, SIZE=size, num_warps=8 if size > 32 else 4, maxnreg=255
    )
