"""Denoising on a grid that keeps edges: a row-normalised transform whose membership compares patches."""

import torch
from torch import Tensor

from torchft.denoising.layouts.lattice import reflected
from torchft.linalg.basics import median
from torchft.ops.patches import patch_average

_RADII = {1: (4, 24), 2: (2, 6)}  # of a patch and of the search, by the number of axes
_NORMAL_MAD = 0.6744897501960817


def noise_level(images: Tensor, known: Tensor | None = None) -> Tensor:
    """Deviations ``(b, c)`` of ``(b, c, ...)``, from the median size of the finest detail along all axes at once."""
    detail = images if known is None else torch.where(known, images, torch.nan)
    for axis in range(2, images.ndim):
        if pairs := images.shape[axis] // 2:
            first, second = detail.narrow(axis, 0, 2 * pairs).unflatten(axis, (pairs, 2)).unbind(axis + 1)
            detail = (first - second) / 2**0.5
    return median(detail.abs().flatten(2), -1).nan_to_num(0.0) / _NORMAL_MAD


def _mirrored(images: Tensor, margin: int) -> Tensor:
    for axis in range(2, images.ndim):
        images = reflected(images, axis, margin)
    return images


def average_patches(images: Tensor, deviation: Tensor) -> Tensor:
    """``images (b, c, ...)``. Up to four channels of an image are colours, and share their weights."""
    shape = images.shape
    axes = images.ndim - 2
    patch, search = _RADII.get(axes, (1, 2))
    flat = images.flatten(2)
    centre = flat.mean(2, keepdim=True)
    spread = (flat.amax(2, keepdim=True) - flat.amin(2, keepdim=True)).detach()
    unit = torch.maximum(deviation[..., None], 1e-5 * spread + torch.finfo(images.dtype).tiny ** 0.5)
    colours = shape[1] if shape[1] <= 4 and axes > 1 else 1
    patch = 1 if colours > 2 else patch  # colours give a small patch as many values
    scaled = ((flat - centre) / unit).reshape(-1, colours, *shape[2:])
    size = colours * (2 * patch + 1) ** axes
    # Two noisy copies of a patch differ by 2 for each value, give or take a share that shrinks as patches grow.
    rate, bias = (scaled.new_full(scaled.shape[:1], value) for value in (0.32 / size**0.5, 2.0 * size))
    averaged = patch_average(_mirrored(scaled, patch + search), rate, bias, patch, search)
    return torch.addcmul(centre, averaged.view(flat.shape), unit).view(shape)
