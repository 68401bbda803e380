"""The average over pixels whose patches look alike. A program takes a run of pixels through every offset."""

import triton
import triton.language as tl
from torch import Tensor

from torchft.ops.gpu.compiling import kernel

PIXELS = 128


@kernel()
def average_kernel(
    IMAGE: tl.tensor,
    RATE: tl.tensor,
    BIAS: tl.tensor,
    OUT: tl.tensor,
    c: int,
    height: int,
    width: int,
    search: int,
    PATCH: tl.constexpr,
    PIXELS: tl.constexpr,
    CHANNELS: tl.constexpr,
) -> None:
    tiles = tl.cdiv(height * width, PIXELS)
    margin = PATCH + search
    item = (tl.program_id(0) // tiles).to(tl.int64)
    pixels = tl.program_id(0) % tiles * PIXELS + tl.arange(0, PIXELS)
    stride = width + 2 * margin
    own = tl.minimum(pixels, height * width - 1)
    plane = (height + 2 * margin) * stride
    channels = tl.arange(0, CHANNELS)[:, None]
    centres = IMAGE + (item * c + channels) * plane + ((own // width + margin) * stride + own % width + margin)[None, :]
    rate = tl.load(RATE + item)
    bias = tl.load(BIAS + item)
    sums = tl.zeros((CHANNELS, PIXELS), rate.dtype)
    total = tl.zeros((PIXELS,), rate.dtype)
    for offset in range((2 * search + 1) * (2 * search + 1)):
        shift = (offset // (2 * search + 1) - search) * stride + offset % (2 * search + 1) - search
        squares = tl.zeros((CHANNELS, PIXELS), rate.dtype)
        for down in range(-PATCH, PATCH + 1):
            for across in tl.static_range(-PATCH, PATCH + 1):
                here = centres + down * stride + across
                step = tl.load(here, channels < c, 0) - tl.load(here + shift, channels < c, 0)
                squares += step * step
        weights = tl.exp(tl.minimum(bias - tl.sum(squares, 0), 0) * rate)
        sums += weights[None, :] * tl.load(centres + shift, channels < c, 0)
        total += weights
    places = (item * c + channels) * height * width + pixels[None, :]
    tl.store(OUT + places, sums / total[None, :], (channels < c) & (pixels < height * width)[None, :])


def patch_average(image: Tensor, rate: Tensor, bias: Tensor, patch: int, search: int, out: Tensor) -> None:
    items, c, height, width = out.shape
    average_kernel[items * triton.cdiv(height * width, PIXELS),](
        image, rate, bias, out, c, height, width, search, PATCH=patch, PIXELS=PIXELS, CHANNELS=triton.next_power_of_2(c)
    )
