"""Groups of like patches in images and volumes: finding them, and shrinking each as a whole.

Images are ``(b, depth, height, width)``, and a patch is named by the flat index of its first corner. It has 64 samples:
a ``side`` of 8 means 1 × 8 × 8, and one of 4 means 4 × 4 × 4.

A group is transformed within each patch and, by Haar's basis, across them. Each coefficient ``c`` but the mean is
multiplied by ``r / (1 + r)``. Without a guide, ``r = (c² / t² v)⁸``, a rounded threshold; with a guide's coefficient
``p``, ``r = p² / t² v``, Wiener's filter. The patches go back to their places, and are averaged with the inverse of the
noise that their group has kept.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchft._runtime.tiles import by_tile
from torchft.ops.backend import backend_without_gradients

SAMPLES = 64
_ENTRIES = 1 << 22  # that the torch versions hold at once


class Patches(NamedTuple):
    """Where the groups of an image are sought."""

    side: int
    corners: Tensor  # (references,), int32, ascending
    window: tuple[int, ...]  # the places that are searched along each axis
    bands: Tensor  # bounds of runs of references, of which only neighbours can reach the same sample

    def shape(self) -> tuple[int, int, int]:
        return (4, 4, 4) if self.side == 4 else (1, 8, 8)


class Basis(NamedTuple):
    """A patch is a matrix ``X`` of ``side`` rows, and its coefficients are ``left X right``."""

    left: Tensor
    right: Tensor


def block_offsets(sizes: tuple[int, ...], images: Tensor) -> Tensor:
    """The flat offsets of a block of those sizes from its corner."""
    z, y, x = torch.meshgrid(*(torch.arange(size, device=images.device) for size in sizes), indexing="ij")
    return ((z * images.shape[2] + y) * images.shape[3] + x).flatten()


def match_patches(images: Tensor, patches: Patches, members: int) -> Tensor:
    """Each reference, and then the patches of its window that are nearest to it: ``(b, references, members)``."""
    images = images.detach()
    corners = patches.corners
    out = corners.new_empty(len(images), len(corners), members)
    if native := backend_without_gradients(images):
        native("match_patches", images, corners, corners.new_tensor(patches.window), patches.side, out)
        return out
    first = torch.zeros_like(corners)
    places = torch.unravel_index(corners, images.shape[1:])
    for place, size, extent, span in zip(places, images.shape[1:], patches.shape(), patches.window, strict=True):
        first = first * size + (place - span // 2).clamp(0, size - extent + 1 - span)
    within = block_offsets(patches.shape(), images)
    around = block_offsets(patches.window, images)
    flat = images.flatten(1)
    step = max(1, _ENTRIES // (len(images) * len(around)))
    parts = []
    for own, start in zip(corners.split(step), first.split(step), strict=True):
        candidates = start[:, None] + around
        distances = flat.new_zeros(len(flat), *candidates.shape)
        for offset in within:
            distances = distances + (flat[:, candidates + offset] - flat[:, own + offset, None]).square()
        best = distances.masked_fill(candidates == own[:, None], -1).topk(members, largest=False).indices
        parts.append(candidates.expand(len(flat), -1, -1).gather(2, best))
    return torch.cat(parts, 1).int()


def haar(size: int, like: Tensor) -> Tensor:
    """The orthonormal Haar matrix of a power of two. Its first row is constant."""
    matrix = like.new_ones(1, 1)
    while len(matrix) < size:
        identity = torch.eye(len(matrix), dtype=like.dtype, device=like.device)
        pairs = torch.kron(matrix, like.new_tensor([1, 1])), torch.kron(identity, like.new_tensor([1, -1]))
        matrix = torch.cat(pairs) / 2**0.5
    return matrix


def shrink_groups(
    images: Tensor,
    guide: Tensor | None,
    variance: Tensor,
    groups: Tensor,
    patches: Patches,
    basis: Basis,
    taper: Tensor,
    threshold: float,
) -> Tensor:
    """``variance (b, references)`` is each group's. Runs of images of equal length share each item of ``groups``."""
    images, taper = images.contiguous(), taper.to(images)
    forward = Basis(*(part.to(images) for part in basis))
    inverse = Basis(*(part.inverse().to(images) for part in basis))
    pilot = images if guide is None else guide
    if native := backend_without_gradients(images, pilot, variance):
        out = torch.empty_like(images)
        packed = torch.stack([torch.cat([part.flatten() for part in pair]) for pair in (forward, inverse)])
        native(
            "shrink_groups", images, pilot, variance, groups, patches.bands, packed, taper, patches.side, threshold, out
        )
        return out
    groups = groups.repeat_interleave(len(images) // len(groups), 0)
    across = haar(groups.shape[2], images)
    within = block_offsets(patches.shape(), images)
    analysis, synthesis = (
        torch.kron(pair.left.mT.contiguous(), pair.right.contiguous()) for pair in (forward, inverse)
    )
    is_mean = torch.arange(len(across) * SAMPLES, device=images.device).view(-1, SAMPLES) == 0

    def share(references: Tensor) -> Tensor:
        places = groups[:, references, :, None] + within
        noise = variance[:, references, None, None]

        def coefficients(source: Tensor) -> Tensor:
            return across @ source.flatten(1).gather(1, places.flatten(1)).view(places.shape) @ analysis

        values = coefficients(images)
        odds = (values if guide is None else coefficients(guide)).square() / (threshold**2 * noise)
        odds = odds.clamp(max=100) ** 8 if guide is None else odds
        gains = torch.where(is_mean, 1, odds / (1 + odds))
        weights = (taper / (noise * gains.square().sum((2, 3), keepdim=True))).expand(places.shape)
        both = torch.stack([weights * (across.mT @ (gains * values) @ synthesis), weights]).flatten(2)
        return both.new_zeros(2, *images.flatten(1).shape).scatter_add(2, places.flatten(1).expand_as(both), both)

    # Each tile leaves two images behind, so large images take few tiles.
    step = max(_ENTRIES // (groups[:, 0].numel() * SAMPLES), groups.shape[1] // 32 + 1)
    parts = by_tile(share, torch.arange(groups.shape[1], device=images.device).split(step))
    sums, weights = sum(parts[1:], parts[0])
    return (sums / weights).view(images.shape)
