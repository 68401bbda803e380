"""BM3D's two loops. A program takes one reference patch: it finds its group, or shrinks that and adds it back."""

import triton
import triton.language as tl
from torch import Tensor

from torchft.ops.gpu.compiling import kernel


@triton.jit
def _offsets(samples: tl.tensor, height: int, width: int, SIDE: tl.constexpr) -> tl.tensor:
    """Of a patch's samples from its corner."""
    return (samples // (SIDE * SIDE) * height + samples // SIDE % SIDE) * width + samples % SIDE


@triton.jit
def _window_start(place: tl.tensor, span: int, last: int) -> tl.tensor:
    return tl.maximum(tl.minimum(place - span // 2, last + 1 - span), 0)


@kernel()
def matching_kernel(
    IMAGES: tl.tensor,
    CORNERS: tl.tensor,
    OUT: tl.tensor,
    references: int,
    depth: int,
    height: int,
    width: int,
    deep: int,
    tall: int,
    wide: int,
    members: int,
    SIDE: tl.constexpr,
    SLOTS: tl.constexpr,
) -> None:
    image = IMAGES + (tl.program_id(0) // references).to(tl.int64) * depth * height * width
    own = tl.load(CORNERS + tl.program_id(0) % references)
    z = _window_start(own // (height * width), deep, depth - 64 // (SIDE * SIDE))
    y = _window_start(own // width % height, tall, height - SIDE)
    x = _window_start(own % width, wide, width - SIDE)
    slots = tl.arange(0, SLOTS)
    inside = slots < deep * tall * wide
    corners = ((z + slots // (tall * wide)) * height + y + slots // wide % tall) * width + x + slots % wide

    distances = tl.zeros((SLOTS,), IMAGES.dtype.element_ty)
    for sample in range(64):
        offset = _offsets(sample, height, width, SIDE)
        step = tl.load(image + corners + offset, inside, 0) - tl.load(image + own + offset)
        distances += step * step
    distances = tl.where(inside, tl.where(corners == own, -1, tl.minimum(distances, 1e38)), float("inf"))

    for member in range(members):
        nearest = tl.min(tl.where(inside & (distances <= tl.min(distances, 0)), corners, 2**31 - 1), 0)
        # A NaN compares with nothing. Its group is spoilt anyway, but must stay within the image.
        tl.store(OUT + tl.program_id(0).to(tl.int64) * members + member, tl.where(nearest < 2**31 - 1, nearest, own))
        distances = tl.where(corners == nearest, float("inf"), distances)


@triton.jit
def _basis(PACKED: tl.tensor, p: tl.tensor, q: tl.tensor, SIDE: tl.constexpr) -> tl.tensor:
    """Rows ``p`` and columns ``q`` of the matrix that multiplies flat patches from the right."""
    left = tl.load(PACKED + q // (64 // SIDE) * SIDE + p // (64 // SIDE))
    return left * tl.load(PACKED + SIDE * SIDE + p % (64 // SIDE) * (64 // SIDE) + q % (64 // SIDE))


@triton.jit
def _haar(rows: tl.tensor, steps: tl.tensor, members: int, dtype: tl.constexpr) -> tl.tensor:
    """Entries of the orthonormal Haar matrix, with zeros beyond its size."""
    first = rows * 0 + 1
    for level in tl.static_range(1, 5):
        first = tl.where(rows >= 2**level, 2**level, first)
    length = tl.maximum(members // first, 1)
    signs = tl.where(steps // length == rows - first, tl.where(steps % length < length // 2, 1, -1), 0)
    signs = tl.where((rows < members) & (steps < members), tl.where(rows == 0, 1, signs), 0)
    return signs.to(dtype) / tl.sqrt(length.to(dtype))


@triton.jit
def _analysed(PATCHES: tl.tensor, BASES: tl.tensor, height: int, width: int, SIDE: tl.constexpr) -> tl.tensor:
    """The coefficients of the patches with those corners. A product over all 64 samples at once would spill."""
    out = tl.zeros((PATCHES.shape[0], 64), BASES.dtype.element_ty)
    for start in range(0, 64, 16):
        samples = start + tl.arange(0, 16)
        values = tl.load(PATCHES + _offsets(samples[None, :], height, width, SIDE))
        out += tl.dot(values, _basis(BASES, samples[:, None], tl.arange(0, 64)[None, :], SIDE), input_precision="ieee")
    return out


@kernel()
def shrinking_kernel(
    IMAGES: tl.tensor,
    GUIDE: tl.tensor,
    VARIANCE: tl.tensor,
    POWERS: tl.tensor,
    GROUPS: tl.tensor,
    BASES: tl.tensor,
    TAPER: tl.tensor,
    SUMS: tl.tensor,
    WEIGHTS: tl.tensor,
    references: int,
    sharing: int,
    members: int,
    size: int,
    height: int,
    width: int,
    THRESHOLD: tl.constexpr,
    IS_GUIDED: tl.constexpr,
    SIDE: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    dtype: tl.constexpr = IMAGES.dtype.element_ty
    item = (tl.program_id(0) // references).to(tl.int64)
    group = item // sharing * references + tl.program_id(0) % references
    rows = tl.arange(0, ROWS)[:, None]
    columns = tl.arange(0, ROWS)[None, :]
    samples = tl.arange(0, 64)[None, :]
    corners = item * size + tl.load(GROUPS + group * members + rows, rows < members, 0)

    across = _haar(rows, columns, members, dtype)
    values = tl.dot(across, _analysed(IMAGES + corners, BASES, height, width, SIDE), input_precision="ieee")
    noise = tl.load(VARIANCE + tl.program_id(0)) * tl.load(POWERS + item * 128 + tl.minimum(rows, 1) * 64 + samples)
    if IS_GUIDED:
        pilot = tl.dot(across, _analysed(GUIDE + corners, BASES, height, width, SIDE), input_precision="ieee")
        odds = pilot * pilot / (THRESHOLD * THRESHOLD * noise)
    else:
        odds = tl.minimum(values * values / (THRESHOLD * THRESHOLD * noise), 100)
        for _ in tl.static_range(3):
            odds *= odds
    gains = tl.where((rows == 0) & (samples == 0), 1, odds / (1 + odds))
    weight = 1 / tl.sum(noise * gains * gains)

    synthesis = BASES + SIDE * SIDE + (64 // SIDE) * (64 // SIDE)
    shrunk = tl.dot(_haar(columns, rows, members, dtype), gains * values, input_precision="ieee")
    for start in range(0, 64, 16):
        part = start + tl.arange(0, 16)[None, :]
        patches = tl.dot(shrunk, _basis(synthesis, tl.arange(0, 64)[:, None], part, SIDE), input_precision="ieee")
        places = corners + _offsets(part, height, width, SIDE)
        shares = tl.broadcast_to(weight * tl.load(TAPER + part), (ROWS, 16))
        tl.atomic_add(SUMS + places, shares * patches, rows < members, sem="relaxed")
        tl.atomic_add(WEIGHTS + places, shares, rows < members, sem="relaxed")


def match_patches(images: Tensor, corners: Tensor, deep: int, tall: int, wide: int, side: int, out: Tensor) -> None:
    items, references, members = out.shape
    slots = max(128, triton.next_power_of_2(deep * tall * wide))
    sizes = references, *images.shape[1:], deep, tall, wide, members
    matching_kernel[items * references,](images, corners, out, *sizes, SIDE=side, SLOTS=slots, num_warps=8)


def shrink_groups(
    images: Tensor,
    guide: Tensor,
    variance: Tensor,
    powers: Tensor,
    groups: Tensor,
    bands: Tensor,
    bases: Tensor,
    taper: Tensor,
    side: int,
    threshold: float,
    out: Tensor,
) -> None:
    """The sums are atomic, so the ``bands`` are not needed."""
    _, references, members = groups.shape
    sizes = references, len(images) // len(groups), members, images[0].numel(), *images.shape[2:]
    shrinking_kernel[len(images) * references,](
        *(images, guide, variance, powers, groups, bases, taper, *out, *sizes),
        THRESHOLD=threshold,
        IS_GUIDED=guide.data_ptr() != images.data_ptr(),
        SIDE=side,
        ROWS=max(16, members),
        num_warps=8,
    )
