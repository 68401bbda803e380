"""Shrinkage of groups of like patches, on images, volumes and video.

The scheme is that of Dabov, Foi, Katkovnik and Egiazarian (2007): a thresholded pilot, and then a Wiener filter of new
groups that the pilot finds. All channels and copies of a signal share the groups of its first.
"""

import math

import torch
from torch import Tensor

from torchft.denoising.problem import Estimate, Problem
from torchft.ops.groups import Basis, Patches, block_offsets, haar, match_patches, shrink_groups

_STRIDE = 3  # between references
_THRESHOLD = 2.9
_WIENER = 0.8  # the share of the deviation that the second pass assumes: the pilot has lost some of the signal too
_MEMBERS = (16, 32)  # in the two passes
_TAPER = 2.0  # of Kaiser's window, which lowers the weight of a patch's rim


def suits(shape: tuple[int, ...]) -> bool:
    return len(shape) in (2, 3) and sorted(shape)[-2] >= 8


def _patches(shape: tuple[int, ...], device: torch.device) -> Patches:
    """Cubes for a volume; squares for an image, or for a stack of few, which is searched across."""
    if shape[0] >= 8:
        extents, spans = (4, 4, 4), (7, 7, 8)
    elif shape[0] > 1:
        extents, spans = (1, 8, 8), (3, 16, 16)
    else:
        extents, spans = (1, 8, 8), (1, 32, 32)
    side = extents[-1]
    window = tuple(min(span, size - extent + 1) for span, size, extent in zip(spans, shape, extents, strict=True))
    along = [
        torch.arange(0, size - extent + _STRIDE, min(_STRIDE, extent), device=device).clamp(max=size - extent).unique()
        for size, extent in zip(shape, extents, strict=True)
    ]
    z, y, x = (part.flatten() for part in torch.meshgrid(along, indexing="ij"))
    # A group stays within a window and a patch of its reference. The windows at the borders are shifted inward.
    axis = 1 if shape[0] == 1 else 0
    height = 3 * window[axis] // 2 + extents[axis]
    starts = torch.arange(0, shape[axis] + height, height, device=device)
    bands = torch.searchsorted((z, y)[axis].contiguous(), starts, out_int32=True)
    return Patches(side, ((z * shape[1] + y) * shape[2] + x).int(), window, bands)


def _cosines(size: int, like: Tensor) -> Tensor:
    steps = torch.arange(size, dtype=like.dtype, device=like.device)
    return torch.nn.functional.normalize(torch.cos(math.pi / size * steps[:, None] * (steps + 0.5)), dim=1)


def _separable(matrix: Tensor) -> Basis:
    """The same transform along each axis of a patch."""
    return Basis(matrix, (matrix if len(matrix) == 8 else torch.kron(matrix, matrix)).mT)


def _group_variance(variance: Tensor, groups: Tensor, patches: Patches, images: Tensor) -> Tensor:
    """``(images, references)``: the mean over a few samples of each member."""
    if variance.shape[1] == 1:
        return variance.expand(-1, groups.shape[1])
    corners = groups.repeat_interleave(len(images) // len(groups), 0).long()
    offsets = block_offsets(patches.shape(), images)[[9, 14, 27, 36, 49, 54]]
    parts = [variance.gather(1, (corners + offset).flatten(1)).view(corners.shape).mean(2) for offset in offsets]
    return torch.stack(parts).mean(0)


def shrink_like_patches(shape: tuple[int, ...], problem: Problem) -> list[Estimate]:
    channels, copies = problem.channels, problem.copies.shape[1]
    shape = (1,) * (3 - len(shape)) + shape
    thinnest = 0 if min(shape) >= 8 else shape.index(min(shape))  # goes first

    def as_images(rows: Tensor) -> Tensor:
        """``(signals × channels, copies, ...)`` to images, in which the channels of a copy follow each other."""
        rows = rows.unflatten(0, (-1, channels)).transpose(1, 2).flatten(0, 2)
        return rows if rows.shape[1] == 1 else rows.view(-1, *shape).movedim(1 + thinnest, 1).contiguous()

    def as_estimate(images: Tensor) -> Estimate:
        rows = images.movedim(1, 1 + thinnest).reshape(-1, copies, channels, math.prod(shape))
        return Estimate(rows.transpose(1, 2).flatten(0, 1))

    images = as_images(problem.copies)
    variance = as_images(problem.noise.variance[:, None].expand(-1, copies, -1)).flatten(1)
    patches = _patches(tuple(images.shape[1:]), images.device)
    like = images.new_empty(0, dtype=torch.float64)
    along = torch.kaiser_window(patches.side, False, _TAPER, dtype=torch.float64, device=images.device)
    taper = torch.kron(along, along if patches.side == 8 else torch.kron(along, along))
    most = 2 ** int(math.log2(math.prod(patches.window)))

    def shrink(guide: Tensor | None, members: int, basis: Tensor, threshold: float) -> Tensor:
        searched = (images if guide is None else guide)[:: channels * copies]
        groups = match_patches(searched, patches, min(members, most))
        levels = _group_variance(variance, groups, patches, images)
        return shrink_groups(images, guide, levels, groups, patches, _separable(basis), taper, threshold)

    pilot = shrink(None, _MEMBERS[0], haar(patches.side, like), _THRESHOLD)
    return [as_estimate(shrink(pilot, _MEMBERS[1], _cosines(patches.side, like), _WIENER))]
