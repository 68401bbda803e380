"""Block matching: for each reference patch, the patches in a window around it that are nearest to it.

Images are ``(b, depth, height, width)``, and a patch is named by the flat index of its first corner. It has 64 samples:
a ``side`` of 8 means 1 × 8 × 8, and one of 4 means 4 × 4 × 4. The windows at the borders are shifted inward.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchft._runtime.define import define
from torchft.ops.backend import launch, trial_of

SAMPLES = 64
_ENTRIES = 1 << 21  # that the reference implementation holds at once
_TILE = 4  # references along each axis whose windows are read together


def extents_of(side: int) -> tuple[int, int, int]:
    return (4, 4, 4) if side == 4 else (1, 8, 8)


def block_offsets(sizes: Sequence[int], shape: Sequence[int], device: torch.device) -> Tensor:
    """The flat offsets of a block of those sizes from its corner, in images of that ``(depth, height, width)``."""
    z, y, x = torch.meshgrid(*(torch.arange(size, device=device) for size in sizes), indexing="ij")
    return ((z * shape[1] + y) * shape[2] + x).flatten()


def reference_places(size: int, extent: int, stride: int, device: torch.device) -> Tensor:
    """The corners along one axis. The last patch ends with the image."""
    step = min(stride, extent)
    return torch.arange(0, size - extent + step, step, device=device).clamp(max=size - extent)


def reference_corners(shape: Sequence[int], side: int, stride: int, device: torch.device) -> Tensor:
    """Their flat indices, ascending, in int32."""
    z, y, x = (reference_places(*pair, stride, device) for pair in zip(shape, extents_of(side), strict=True))
    return ((z[:, None, None] * shape[1] + y[:, None]) * shape[2] + x).flatten().int()


def _match_patches(
    images: Tensor, corners: Tensor, side: int, stride: int, window: Sequence[int], members: int
) -> Tensor:
    """Each reference, and then its nearest, as ``(b, references, members)``. ``corners`` are ``reference_corners``."""
    out = _fake(images, corners, side, stride, window, members)
    if launch("match_patches", images, corners, *window, side, out):
        return out
    return torch.cat([_by_products(image, side, stride, window, members) for image in images]).view(out.shape).int()


def _fake(images: Tensor, corners: Tensor, side: int, stride: int, window: Sequence[int], members: int) -> Tensor:
    return corners.new_empty(images.shape[0], corners.shape[0], members)


def _by_products(image: Tensor, side: int, stride: int, window: Sequence[int], members: int) -> Tensor:
    """With ``|a − b|² = |b|² − 2 a·b + const``, a tile of references meets the union of its windows in one product.

    Only a few tiles' patches exist at a time. Their mean is taken out first, or the product would lose their digits.
    """
    extents = extents_of(side)
    device = image.device
    axes = [_Axis(*settings, stride, device) for settings in zip(image.shape, extents, window, strict=True)]
    patches = image.unfold(0, extents[0], 1).unfold(1, extents[1], 1).unfold(2, extents[2], 1)
    count = math.prod(axis.covered.shape[1] for axis in axes)
    tiles = torch.cartesian_prod(*(torch.arange(len(axis.covered), device=device) for axis in axes))
    around = block_offsets(window, [axis.covered.shape[1] for axis in axes], device)

    parts = []
    for tile in tiles.split(max(1, _ENTRIES // (count * SAMPLES))):
        z, y, x = _outer([axis.covered[own] for axis, own in zip(axes, tile.mT, strict=True)])
        theirs = patches[z, y, x].reshape(len(tile), count, SAMPLES)
        own = _flat([axis.own[place] for axis, place in zip(axes, tile.mT, strict=True)], axes)
        first = _flat([axis.first[place] for axis, place in zip(axes, tile.mT, strict=True)], axes)
        theirs -= theirs[:, count // 2, None].mean(2, keepdim=True)
        ours = theirs.gather(1, own[..., None].expand(-1, -1, SAMPLES))
        distances = torch.baddbmm(torch.linalg.vecdot(theirs, theirs)[:, None], ours, theirs.mT, alpha=-2)
        distances.scatter_(2, own[..., None], -torch.inf)
        slots = first[..., None] + around
        best = slots.gather(2, distances.gather(2, slots).topk(members, largest=False).indices)
        corners = ((z * image.shape[1] + y) * image.shape[2] + x).flatten(1)
        parts.append(corners.gather(1, best.flatten(1)).view(best.shape))

    by_tile = torch.cat(parts).view(*(len(axis.own) for axis in axes), *(axis.own.shape[1] for axis in axes), members)
    in_order = by_tile.permute(0, 3, 1, 4, 2, 5, 6).flatten(0, 1).flatten(1, 2).flatten(2, 3)
    return in_order[: axes[0].count, : axes[1].count, : axes[2].count].reshape(-1, members)


class _Axis:
    """Along one axis, for each tile: the corners that are ``covered``, and each reference's ``own`` and ``first``."""

    def __init__(self, size: int, extent: int, span: int, stride: int, device: torch.device) -> None:
        places = reference_places(size, extent, stride, device)
        self.count = len(places)
        length = 1 if span == 1 else min(_TILE, self.count)
        places = places[torch.arange(-(-self.count // length) * length, device=device).clamp(max=self.count - 1)]
        firsts = (places - span // 2).clamp(0, size - extent + 1 - span).view(-1, length)
        width = min(span + (length - 1) * min(stride, extent), size - extent + 1)
        starts = firsts[:, :1].clamp(max=size - extent + 1 - width)
        self.covered = starts + torch.arange(width, device=device)
        self.own = places.view(-1, length) - starts
        self.first = firsts - starts


def _outer(parts: Sequence[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
    """Three tables ``(tiles, m)``, shaped to broadcast to ``(tiles, m, m, m)``."""
    return parts[0][:, :, None, None], parts[1][:, None, :, None], parts[2][:, None, None, :]


def _flat(parts: Sequence[Tensor], axes: Sequence[_Axis]) -> Tensor:
    """From places along each axis to slots among a tile's covered corners."""
    z, y, x = _outer(parts)
    return ((z * axes[1].covered.shape[1] + y) * axes[2].covered.shape[1] + x).flatten(1)


@trial_of("match_patches", variant=lambda *given: (tuple(given[2:5]), given[5]))
def _try_matching(draw: Callable[..., Tensor], window: Sequence[int] = (1, 4, 5), side: int = 8) -> list[Tensor]:
    """A few groups' distances, which a tie does not change."""
    extents = extents_of(side)
    images = draw(1, *(span + extent - 1 for span, extent in zip(window, extents, strict=True)))
    corners = reference_corners(images.shape[1:], side, side, images.device)
    groups = _match_patches(images, corners, side, side, window, min(4, math.prod(window)))
    patches = images.flatten()[groups[..., None] + block_offsets(extents, images.shape[1:], images.device)]
    return [(patches - patches[:, :, :1]).square().sum(3)]


match_patches = define(_match_patches, _fake)
