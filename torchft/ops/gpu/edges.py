"""One step of total variation, or of a guided filter. A program takes a run of one signal's samples."""

import triton
import triton.language as tl
from torch import Tensor

from torchft.ops.gpu.compiling import kernel

SAMPLES = 128


@kernel()
def variation_kernel(
    CROW: tl.tensor,
    COL: tl.tensor,
    BOUNDS: tl.tensor,
    X: tl.tensor,
    SIGMA: tl.tensor,
    AHEAD: tl.tensor,
    DUAL: tl.tensor,
    U: tl.tensor,
    FOLLOWING: tl.tensor,
    n: int,
    edges: int,
    PACE: tl.constexpr,
    VARIES: tl.constexpr,
    SAMPLES: tl.constexpr,
) -> None:
    """Each sample owns the duals of its own edges, so one launch updates both those and it."""
    tiles = tl.cdiv(n, SAMPLES)
    item = (tl.program_id(0) // tiles).to(tl.int64)
    i = tl.program_id(0) % tiles * SAMPLES + tl.arange(0, SAMPLES)
    start = tl.load(CROW + i, i < n, 0)
    degree = tl.load(CROW + i + 1, i < n, 0) - start
    ahead = tl.load(AHEAD + item * n + i, i < n, 0)
    sigma = tl.load(SIGMA + (item * n + i if VARIES else item + 0 * i), i < n, 1)

    flow = tl.zeros((SAMPLES,), X.dtype.element_ty)
    for k in range(tl.max(degree)):
        j = tl.load(COL + start + k, k < degree, 0)
        other = tl.load(SIGMA + item * n + j) if VARIES else sigma
        bound = tl.load(BOUNDS + start + k, k < degree, 0)
        dual = tl.load(DUAL + item * edges + start + k, k < degree, 0)
        dual += (ahead - tl.load(AHEAD + item * n + j)) / (PACE * (sigma + other))
        dual = tl.minimum(tl.maximum(dual, -bound), bound)
        tl.store(DUAL + item * edges + start + k, dual, k < degree)
        flow += dual

    u = tl.load(U + item * n + i, i < n, 0)
    change = (
        (tl.load(X + item * n + i, i < n, 0) - u - sigma * flow) * PACE / (tl.maximum(degree, 1).to(u.dtype) + PACE)
    )
    tl.store(U + item * n + i, u + change, i < n)
    tl.store(FOLLOWING + item * n + i, u + 2 * change, i < n)


@kernel()
def guided_kernel(
    CROW: tl.tensor,
    COL: tl.tensor,
    WEIGHTS: tl.tensor,
    COEFFICIENTS: tl.tensor,
    NEWER: tl.tensor,
    OLDER: tl.tensor,
    OUT: tl.tensor,
    factor: int,
    filters: int,
    items: int,
    n: int,
    edges: int,
    SAMPLES: tl.constexpr,
) -> None:
    """``older = factor · (A − I) newer − older``, which is the next Chebyshev term; each filter adds its share."""
    tiles = tl.cdiv(n, SAMPLES)
    item = (tl.program_id(0) // tiles).to(tl.int64)
    i = tl.program_id(0) % tiles * SAMPLES + tl.arange(0, SAMPLES)
    start = tl.load(CROW + i, i < n, 0)
    degree = tl.load(CROW + i + 1, i < n, 0) - start
    own = tl.load(NEWER + item * n + i, i < n, 0)

    image = -own
    for k in range(tl.max(degree)):
        other = tl.load(NEWER + item * n + tl.load(COL + start + k, k < degree, 0))
        image += tl.load(WEIGHTS + item * edges + start + k, k < degree, 0) * (own - other)
    term = factor * image - tl.load(OLDER + item * n + i, i < n, 0)
    tl.store(OLDER + item * n + i, term, i < n)
    for place in range(filters):
        sums = OUT + (place * items + item) * n + i
        tl.store(sums, tl.load(sums, i < n, 0) + tl.load(COEFFICIENTS + place) * term, i < n)


def variation_step(
    crow: Tensor,
    col: Tensor,
    bounds: Tensor,
    x: Tensor,
    sigma: Tensor,
    pace: float,
    ahead: Tensor,
    dual: Tensor,
    u: Tensor,
    following: Tensor,
) -> None:
    items, n = x.shape
    tensors = crow, col, bounds, x, sigma, ahead, dual, u, following
    variation_kernel[items * triton.cdiv(n, SAMPLES),](
        *tensors, n, len(col), PACE=pace, VARIES=sigma.shape[1] > 1, SAMPLES=SAMPLES
    )


def guided_step(
    crow: Tensor,
    col: Tensor,
    weights: Tensor,
    coefficients: Tensor,
    factor: int,
    newer: Tensor,
    older: Tensor,
    out: Tensor,
) -> None:
    filters, items, n = out.shape
    guided_kernel[items * triton.cdiv(n, SAMPLES),](
        crow, col, weights, coefficients, newer, older, out, factor, filters, items, n, len(col), SAMPLES=SAMPLES
    )
