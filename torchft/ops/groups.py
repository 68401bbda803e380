"""Shrinks each group of like patches as a whole, and adds the results up. ``matching.py`` finds the groups.

A group is transformed within each patch and, by Haar's basis, across them. A coefficient ``c`` has the variance ``v``:
its group's, times the power of the noise in its band. Each but the mean is multiplied by ``γ = r / (1 + r)``. Without a
guide, ``r = (c² / t² v)⁸``, a rounded threshold; with a guide's coefficient ``p``, ``r = p² / t² v``, Wiener's filter.
The patches go back to their places, weighted by a taper and by ``1 / Σ γ² v``, the noise that their group has kept.
"""

import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchft._runtime.loops import define_loop
from torchft._runtime.tiles import by_tile
from torchft.ops.backend import launch, may_add_atomically, trial_of
from torchft.ops.matching import SAMPLES, block_offsets, extents_of

_ENTRIES = 1 << 19  # that the reference implementation holds at once


def haar(size: int, like: Tensor) -> Tensor:
    """The orthonormal Haar matrix of a power of two. Its first row is constant."""
    steps = torch.arange(size, device=like.device)
    rows = steps[:, None]
    # Each level starts at a power of two. Its logarithm would not do: on CUDA, that of 8 is just under 3.
    first = torch.where(rows & (rows - 1) == 0, rows, 0).cummax(0).values.clamp(min=1)
    length = size // first
    signs = torch.where(steps % length < length // 2, 1, -1) * (steps // length == rows - first)
    return torch.where(rows == 0, 1, signs).to(like.dtype) / length.to(like.dtype).sqrt()


def packed_bases(along: Tensor) -> Tensor:
    """For the same transform ``along`` each axis: it, its inverse, and their transposes, as the op takes them.

    A patch is a matrix ``X`` of ``side`` rows, and its coefficients are ``left X right``. Each row holds both.
    """
    pairs = []
    for matrix in (along, along.inverse(), along.mT, along.inverse().mT):
        left = matrix.contiguous()
        right = (left if len(left) == 8 else torch.kron(left, left)).mT
        pairs.append(torch.cat([left.flatten(), right.flatten()]))
    return torch.stack(pairs)


def _as_matrix(packed: Tensor, side: int) -> Tensor:
    """The matrix that multiplies flat patches from the right."""
    left = packed[: side**2].view(side, side)
    right = packed[side**2 :].view(SAMPLES // side, -1)
    return (left.mT[:, None, :, None] * right[:, None]).reshape(SAMPLES, SAMPLES)


def _shrink_groups(
    images: Tensor,
    guide: Tensor | None,
    variance: Tensor,
    powers: Tensor,
    groups: Tensor,
    bands: Tensor,
    bases: Tensor,
    taper: Tensor,
    side: int,
    threshold: float,
) -> Tensor:
    """The weighted sums and the weights, as ``(2, b, depth, height, width)``.

    ``variance (b, references)`` is each group's, and ``powers (b, 2, 64)`` are for the mean of the members and for
    their differences. Runs of images of equal length share each item of ``groups``. ``bands`` bound runs of references,
    of which only neighbours can reach the same sample.
    """
    groups = groups.repeat_interleave(len(images) // len(groups), 0)
    members = groups.shape[2]
    across = haar(members, images)
    within = block_offsets(extents_of(side), images.shape[1:], images.device)
    analysis, synthesis = _as_matrix(bases[0], side), _as_matrix(bases[1], side)
    is_mean = torch.arange(members * SAMPLES, device=images.device).view(-1, SAMPLES) == 0
    powers = torch.cat([powers[:, :1], powers[:, 1:].expand(-1, members - 1, -1)], 1)[:, None]
    size = images[0].numel()

    def share(references: Tensor) -> Tensor:
        corners = groups[:, references].long()
        places = (corners[..., None] + within).flatten(1)
        noise = variance[:, references, None, None] * powers

        def coefficients(source: Tensor) -> Tensor:
            return across @ (source.flatten(1).gather(1, places).view(noise.shape) @ analysis)

        values = coefficients(images)
        odds = (values if guide is None else coefficients(guide)).square() / (threshold**2 * noise)
        odds = odds.clamp(1e-2, 100).square().square().square() if guide is None else odds
        gains = torch.where(is_mean, 1, odds / (1 + odds))
        weights = 1 / (noise * gains.square()).sum((2, 3), keepdim=True)
        patches = across.mT @ (gains * values * weights) @ (synthesis * taper)
        at_corners = weights[..., 0].expand(corners.shape).flatten(1)
        sums = images.new_zeros(len(images), size).scatter_add(1, places, patches.flatten(1))
        return torch.stack([sums, torch.zeros_like(sums).scatter_add(1, corners.flatten(1), at_corners)])

    # Each tile leaves two images behind, so large images take few tiles.
    step = max(_ENTRIES // (groups[:, 0].numel() * SAMPLES), groups.shape[1] // 64 + 1)
    parts = by_tile(share, torch.arange(groups.shape[1], device=images.device).split(step))
    sums, at_corners = sum(parts[1:], parts[0])
    weights = torch.zeros_like(sums)
    for offset, height in zip(itertools.product(*map(range, extents_of(side))), taper, strict=True):
        shift = (offset[0] * images.shape[2] + offset[1]) * images.shape[3] + offset[2]
        weights = weights + height * at_corners.roll(shift, 1)
    return torch.stack([sums, weights]).view(2, *images.shape)


def _native_arguments(images: Tensor, guide: Tensor | None, *others: Any) -> tuple[Any, ...]:
    """A guide that is the images themselves asks for the threshold."""
    images = images.contiguous()
    if guide is None:
        return images, images, *others
    return images, guide.clone() if guide.data_ptr() == images.data_ptr() else guide, *others


def _forward(images: Tensor, *others: Any) -> Tensor | None:
    if not may_add_atomically(images.device):
        return None
    out = images.new_zeros(2, *images.shape)
    return out if launch("shrink_groups", *_native_arguments(images, *others), out) else None


def _backward(g: Tensor, *inputs: Any) -> list[Tensor] | None:
    if not may_add_atomically(g.device):
        return None
    arguments = _native_arguments(*inputs)
    gradients = [g.new_zeros(part.shape) for part in arguments[:3]]
    by_band = g.new_zeros(g.shape[1], len(inputs[5]), 2, SAMPLES)
    is_done = launch("shrink_groups_backward", *arguments, g, *gradients, by_band)
    return [*gradients, by_band.sum(1)] if is_done else None


def _variant(images: Tensor, guide: Tensor, *others: Any) -> tuple[bool, int, int]:
    return guide is not images, max(16, others[2].shape[2]), others[6]


def _tiny_inputs(draw: Callable[..., Tensor], is_guided: bool, members: int, side: int) -> tuple[Any, ...]:
    images = draw(1, 4, 9, 12)
    groups = (5 * draw(1, 2, members)).int()
    settings = groups, groups.new_tensor([0, 2]), packed_bases(haar(side, images)), draw(SAMPLES), side, 0.7
    return images, images / 2 if is_guided else None, draw(1, 2) / 9, draw(1, 2, SAMPLES) + 0.5, *settings


@trial_of("shrink_groups", variant=_variant)
def _try_shrinking(
    draw: Callable[..., Tensor], is_guided: bool = True, members: int = 16, side: int = 8
) -> list[Tensor]:
    return [shrink_groups(*_tiny_inputs(draw, is_guided, members, side))]


@trial_of("shrink_groups_backward", variant=_variant)
def _try_backward(
    draw: Callable[..., Tensor], is_guided: bool = True, members: int = 16, side: int = 8
) -> list[Tensor]:
    inputs = _tiny_inputs(draw, is_guided, members, side)
    gradients = torch.ops.torchft.shrink_groups_backward(draw(2, *inputs[0].shape) - 0.5, *inputs)
    return [gradient for gradient in gradients if len(gradient)]


shrink_groups = define_loop(
    _shrink_groups, lambda images, *_: images.new_empty(2, *images.shape), range(4), _forward, _backward
)
