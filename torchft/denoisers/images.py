"""Denoising of pictures as they come: in any order of axes, as whole numbers, and from NumPy."""

import copy
import warnings
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchft._checks import as_floating, as_tensor
from torchft._types import Array
from torchft.denoisers.api import denoise
from torchft.denoisers.layer import MethodLike
from torchft.denoisers.noise.field import MOST_COLOURS
from torchft.denoisers.noise.value import TWO_READINGS, Level, Noise, broadcasts
from torchft.domains.grid import Grid
from torchft.domains.holder import value_of
from torchft.domains.signals import unmasked

Picture: TypeAlias = Any
"""A tensor for a tensor, and a NumPy array for one of those. Type checkers accept either use."""


def denoise_image(
    image: Array,
    channel_axis: int | None = None,
    *,
    mask: Array | None = None,
    method: MethodLike | Sequence[MethodLike] = "auto",
    noise: Level | None = None,
    correlated: bool | None = None,
    keep_outliers: bool = False,
    repeat: Array | None = None,
    counts: bool = False,
) -> Picture:
    """Removes noise from a picture, or from each of a batch, as ``denoise`` does on a ``Grid``.

    Args:
        image: A tensor or a NumPy array. Its last two axes beside that of the channels are the picture, and any others
            are a batch.
        channel_axis: -1 for ``(H, W, C)``, 1 for ``(B, C, H, W)``, or None for grey pictures.
        mask: True where a pixel is known. It broadcasts to ``image``, or to its shape without the channels. A
            masked array brings its own.
        method: As for ``denoise``.
        noise: The deviation, in the image's own units: a number, or an array that broadcasts to ``image``, such as
            ``(B, 1, 1, 1)``; or an ``ft.Noise``. By default it is measured.
        correlated: Whether neighbouring pixels share their noise, as a camera's do. None decides from the data.
        keep_outliers: Whether isolated bright or dark pixels are part of the picture.
        repeat: A second picture of the same scene, shaped like ``image``. The result is an estimate from both.
        counts: Whether the pixels are whole counts. The result is then their rate, which is not rounded.

    Returns:
        An array of the same kind, shape and type. Whole numbers are rounded, and kept within their type's range.

    Examples:
        >>> batch = 0.5 + 0.1 * torch.randn(2, 3, 32, 32, generator=torch.Generator().manual_seed(0))
        >>> bool(denoise_image(batch, channel_axis=1).std() < 0.02)
        True
        >>> denoise_image(np.full((32, 32, 3), 200, np.uint8), channel_axis=-1).dtype
        dtype('uint8')
    """
    values, shown = unmasked(image)
    given = as_floating(values, "image")
    _check_axes(given.shape, channel_axis)

    def channels_last(values: Tensor) -> Tensor:
        values = values[(None,) * (given.ndim - values.ndim)]
        return values[..., None] if channel_axis is None else values.movedim(channel_axis, -1)

    pixels = channels_last(given)
    if isinstance(noise, Noise):  # which was measured with its channels last, or without any
        noise = copy.copy(noise)
        noise.sigma = noise.sigma[..., None] if noise._is_bare else noise.sigma
    elif noise is not None and not isinstance(noise, int | float):
        noise = as_floating(value_of(noise), "noise").to(given.device)
        if noise.ndim == 1 and pixels.ndim > 3 and 1 < (count := len(noise)) == pixels.shape[-4] == given.shape[-1]:
            shapes = {"each_signal": (count, *[1] * (given.ndim - 1)), "each_channel": (1, count)}
            warnings.warn(TWO_READINGS.format(count=count, **shapes), stacklevel=2)
        if not broadcasts(noise.shape, given.shape):
            raise ValueError(f"noise must broadcast to the image, {tuple(given.shape)}; got {tuple(noise.shape)}")
        noise = channels_last(noise)
        noise = noise[..., 0, 0, :] if noise.shape[-3:-1] == (1, 1) else noise.expand_as(pixels)
    if mask is not None:
        mask = as_tensor(mask, "mask").to(given.device)
        if mask.ndim < given.ndim and broadcasts(mask.shape, pixels.shape[:-1]):
            mask = mask[..., None].expand_as(pixels)
        elif broadcasts(mask.shape, given.shape):
            mask = channels_last(mask).expand_as(pixels)
        else:
            raise ValueError(f"mask must broadcast to the image, {tuple(given.shape)}; got {tuple(mask.shape)}")
    if shown is not None:
        mask = channels_last(as_tensor(shown, "mask")) & (True if mask is None else mask > 0)

    if repeat is not None:
        repeat = channels_last(_second_picture(repeat, given))

    grid = Grid(tuple(pixels.shape[-3:-1]))
    said: dict[str, Any] = {"noise": noise, "correlated": correlated, "keep_outliers": keep_outliers, "counts": counts}
    out = denoise(pixels, grid, mask, method=method, repeat=repeat, **said)
    return _of_the_same_kind(out[..., 0] if channel_axis is None else out.movedim(-1, channel_axis), image, counts)


def _second_picture(repeat: Array, image: Tensor) -> Tensor:
    """Where a masked array hides it, the image stands for both."""
    values, shown = unmasked(repeat)
    second = as_floating(values, "repeat").to(image.device)
    if second.shape != image.shape:
        raise ValueError(f"repeat must have the image's shape, {tuple(image.shape)}; got {tuple(second.shape)}")
    return second if shown is None else torch.where(as_tensor(shown, "mask").to(image.device), second, image)


def _check_axes(shape: tuple[int, ...], channel_axis: int | None) -> None:
    if len(shape) < 2 + (channel_axis is not None):
        raise ValueError(f"an image needs two axes beside that of its channels, got shape {tuple(shape)}")
    if channel_axis is not None and not -len(shape) <= channel_axis < len(shape):
        raise ValueError(f"channel_axis {channel_axis} is no axis of an image of shape {tuple(shape)}")
    if channel_axis is None and len(shape) > 2 and shape[-1] <= MOST_COLOURS:
        raise ValueError(
            f"an image of shape {tuple(shape)} would be read as a batch of grey pictures {shape[-1]} pixels wide; "
            "if its last axis holds colours, give channel_axis=-1"
        )


def _of_the_same_kind(out: Tensor, image: Array, is_rate: bool) -> Picture:
    if isinstance(image, np.ndarray):
        values = out.numpy(force=True)
        if np.issubdtype(image.dtype, np.integer):
            if is_rate:
                return values
            limits = np.iinfo(image.dtype)
            values = values.round().clip(limits.min, limits.max)
        return values if image.dtype == bool else values.astype(image.dtype)
    if is_rate or not isinstance(image, Tensor) or image.is_floating_point() or image.dtype == torch.bool:
        return out
    return out.round().clamp(torch.iinfo(image.dtype).min, torch.iinfo(image.dtype).max).to(image.dtype)
