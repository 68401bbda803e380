"""BM3D's loops. A program takes one reference patch: it finds its group, or shrinks that and adds it back.

``ops/groups.py`` has the formulas. A group is ``(ROWS, 64)``, with zeros in the rows beyond its members.
"""

import triton
import triton.language as tl
from torch import Tensor

from torchft.ops.gpu.compiling import kernel

_ROOT_OF_A_HALF = tl.constexpr(0.5**0.5)
# The places of the four pairs of bases, as ``packed_bases`` makes them.
_ANALYSIS, _SYNTHESIS, _ANALYSIS_TRANSPOSED, _SYNTHESIS_TRANSPOSED = map(tl.constexpr, range(4))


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
def _along_last(x: tl.tensor, MATRIX: tl.tensor, down: tl.constexpr, across: tl.constexpr) -> tl.tensor:
    """``x M`` for a small square ``M`` with those strides. ``tl.dot`` takes no fewer than 16 terms."""
    terms = tl.arange(0, x.shape[1])
    if x.shape[1] >= 16:
        out = tl.dot(x, tl.load(MATRIX + terms[:, None] * down + terms[None, :] * across), input_precision="ieee")
    else:
        matrix = tl.load(MATRIX + terms[:, None, None] * down + terms[None, None, :] * across)
        out = tl.sum(tl.trans(x)[:, :, None] * matrix, 0)
    return out


@triton.jit
def _within_patches(patches: tl.tensor, BASES: tl.tensor, which: tl.constexpr, SIDE: tl.constexpr) -> tl.tensor:
    """``left X right`` for each patch ``X``: 16 or 20 products for a sample, where one matrix would take 64."""
    ROWS: tl.constexpr = patches.shape[0]
    LONG: tl.constexpr = 64 // SIDE
    LEFT = BASES + which * (SIDE * SIDE + LONG * LONG)
    x = _along_last(tl.reshape(patches, (ROWS * SIDE, LONG)), LEFT + SIDE * SIDE, LONG, 1)
    x = tl.trans(tl.reshape(x, (ROWS, SIDE, LONG)), (0, 2, 1))
    x = _along_last(tl.reshape(x, (ROWS * LONG, SIDE)), LEFT, 1, SIDE)
    return tl.reshape(tl.trans(tl.reshape(x, (ROWS, LONG, SIDE)), (0, 2, 1)), (ROWS, 64))


@triton.jit
def _butterflies(x: tl.tensor, members: int, SPAN: tl.constexpr) -> tl.tensor:
    """One level of Haar's transform, which is its own inverse: the first rows of two runs go to ``(a ± b) / √2``."""
    ROWS: tl.constexpr = x.shape[0]
    runs = tl.reshape(x, (ROWS // (2 * SPAN), 2, SPAN, 64))
    sums = tl.sum(runs, 1, keep_dims=True)
    is_second = tl.arange(0, 2)[None, :, None, None] == 1
    is_first_row = tl.arange(0, SPAN)[None, None, :, None] == 0
    mixed = tl.where(is_second, sums - 2 * runs, sums) * _ROOT_OF_A_HALF
    return tl.reshape(tl.where(is_first_row & (members > SPAN), mixed, runs), (ROWS, 64))


@triton.jit
def _analysed(patches: tl.tensor, BASES: tl.tensor, which: tl.constexpr, members: int, SIDE: tl.constexpr) -> tl.tensor:
    """The mean of the members comes first. Their differences all have the same noise, so their order is free."""
    x = _within_patches(patches, BASES, which, SIDE)
    for level in tl.static_range(5 if x.shape[0] == 32 else 4):
        x = _butterflies(x, members, 2**level)
    return x


@triton.jit
def _synthesised(x: tl.tensor, BASES: tl.tensor, which: tl.constexpr, members: int, SIDE: tl.constexpr) -> tl.tensor:
    for level in tl.static_range(4 if x.shape[0] == 32 else 3, -1, -1):
        x = _butterflies(x, members, 2**level)
    return _within_patches(x, BASES, which, SIDE)


@triton.jit
def _gains(guide: tl.tensor, limit: tl.tensor, is_mean: tl.tensor, IS_GUIDED: tl.constexpr) -> tl.tensor:
    """``γ`` and ``1 − γ``, for the coefficients that decide them and ``t² v``."""
    odds = guide * guide / limit
    if not IS_GUIDED:
        odds = tl.minimum(tl.maximum(odds, 0.01), 100)
        for _ in tl.static_range(3):
            odds *= odds
    rest = 1 / (1 + odds)
    return tl.where(is_mean, 1, odds * rest), tl.where(is_mean, 0, rest)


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
    BY_IMAGES: tl.tensor,
    BY_GUIDE: tl.tensor,
    BY_VARIANCE: tl.tensor,
    BY_POWERS: tl.tensor,
    threshold: tl.float64,
    references: int,
    sharing: int,
    members: int,
    size: int,
    height: int,
    width: int,
    bands: int,
    IS_BACKWARD: tl.constexpr,
    IS_GUIDED: tl.constexpr,
    SIDE: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    """Adds to ``SUMS`` and ``WEIGHTS``. The backward finds their gradients there, and adds to the four ``BY_``."""
    item = (tl.program_id(0) // references).to(tl.int64)
    group = item // sharing * references + tl.program_id(0) % references
    rows = tl.arange(0, ROWS)[:, None]
    samples = tl.arange(0, 64)[None, :]
    is_member = rows < members
    corners = tl.load(GROUPS + group * members + rows, is_member, 0)
    places = item * size + corners + _offsets(samples, height, width, SIDE)

    values = _analysed(tl.load(IMAGES + places, is_member, 0), BASES, _ANALYSIS, members, SIDE)
    guide = _analysed(tl.load(GUIDE + places, is_member, 0), BASES, _ANALYSIS, members, SIDE) if IS_GUIDED else values
    variance = tl.load(VARIANCE + tl.program_id(0))
    powers = tl.load(POWERS + item * 128 + tl.minimum(rows, 1) * 64 + samples)
    noise = variance * powers
    limit = tl.full((), threshold * threshold, noise.dtype) * noise
    gains, rest = _gains(guide, limit, (rows == 0) & (samples == 0), IS_GUIDED)
    weight = 1 / tl.sum(noise * gains * gains)
    taper = tl.load(TAPER + samples)

    if not IS_BACKWARD:
        patches = _synthesised(gains * values, BASES, _SYNTHESIS, members, SIDE)
        tl.atomic_add(SUMS + places, weight * taper * patches, is_member, sem="relaxed")
        tl.atomic_add(WEIGHTS + places, tl.broadcast_to(weight * taper, (ROWS, 64)), is_member, sem="relaxed")
    else:
        # The loss has the terms w ⟨G, γ c⟩ + w Σ taper · g_weights, and w is 1 / Σ γ² v.
        incoming = _analysed(taper * tl.load(SUMS + places, is_member, 0), BASES, _SYNTHESIS_TRANSPOSED, members, SIDE)
        by_weight = tl.sum(incoming * gains * values + taper * tl.load(WEIGHTS + places, is_member, 0))
        by_kept_noise = -by_weight * weight * weight
        by_gains = weight * incoming * values + 2 * by_kept_noise * noise * gains
        by_values = weight * incoming * gains

        # γ = r / (1 + r) changes by γ (1 − γ) d log r, and r is (guide² / t² v) to the power of 1 or of 8.
        if IS_GUIDED:
            by_logarithm = by_gains * gains * rest
            by_guide = by_gains * rest * rest * 2 * guide / limit
            by_guide = _synthesised(by_guide, BASES, _ANALYSIS_TRANSPOSED, members, SIDE)
            tl.atomic_add(BY_GUIDE + places, by_guide, is_member, sem="relaxed")
        else:
            is_sloped = (values * values >= 0.01 * limit) & (values * values <= 100 * limit)
            by_logarithm = tl.where(is_sloped, 8 * by_gains * gains * rest, 0)
            by_values += 2 * by_logarithm / tl.where(is_sloped, values, 1)
        by_images = _synthesised(by_values, BASES, _ANALYSIS_TRANSPOSED, members, SIDE)
        tl.atomic_add(BY_IMAGES + places, by_images, is_member, sem="relaxed")

        by_noise = by_kept_noise * gains * gains - by_logarithm / noise
        tl.store(BY_VARIANCE + tl.program_id(0), tl.sum(by_noise * powers))
        # The powers' gradient is summed over its bands afterwards. Taking them in turn spreads the atomic sums.
        band = BY_POWERS + (item * bands + tl.program_id(0) % bands) * 128 + tl.arange(0, 64)
        tl.atomic_add(band, variance * tl.sum(tl.where(rows == 0, by_noise, 0), 0), sem="relaxed")
        tl.atomic_add(band + 64, variance * tl.sum(tl.where(rows == 0, 0, by_noise), 0), sem="relaxed")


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
    *gradients: Tensor,
) -> None:
    """The sums are atomic, so the ``bands`` are not needed. With ``gradients`` to fill, ``out`` is the incoming one."""
    _, references, members = groups.shape
    sizes = references, len(images) // len(groups), members, images[0].numel(), *images.shape[2:], len(bands)
    shrinking_kernel[len(images) * references,](
        *(images, guide, variance, powers, groups, bases, taper, *out, *(gradients or [out] * 4), threshold, *sizes),
        IS_BACKWARD=bool(gradients),
        IS_GUIDED=guide.data_ptr() != images.data_ptr(),
        SIDE=side,
        ROWS=max(16, members),
        num_warps=8,
        maxnreg=255,  # or ptxas spills a few, to fit another program beside it
    )


shrink_groups_backward = shrink_groups
