"""BM3D: shrinkage of groups of like patches, on images, volumes and video."""

import math

import torch
from torch import Tensor

from torchft.denoisers.base import Candidate, Method, Problem
from torchft.denoisers.direct import on_flat_signals
from torchft.denoisers.noise.record import Noise
from torchft.domains.base import Domain
from torchft.ops.groups import Basis, Patches, block_offsets, haar, match_patches, shrink_groups

# As in the paper's normal profile.
_STRIDE = 3  # between references
_MEMBERS = (16, 32)  # of a group, in the two passes
_TAPER = 2.0  # of Kaiser's window, which lowers the weight of a patch's rim
# Tuned on the images of `python -m bench specialist`.
_THRESHOLD = 2.9  # deviations; the paper has 2.7, for a threshold with sharp corners
_WIENER = 0.8  # the share of the deviation that the second pass assumes: the pilot has lost some of the signal too
_MOST_COLOURS = 4


class BM3D(Method):
    """Block matching and 3D filtering (Dabov, Foi, Katkovnik and Egiazarian, 2007). It suits edges and texture.

    Like patches are stacked into groups, transformed, shrunk, and averaged back into place. A first pass thresholds.
    Its result is the pilot of a second, which finds new groups and applies Wiener's filter. An image has patches of
    8 × 8 and a volume of 4 × 4 × 4. Up to four channels are colours, and share the groups of their mean.

    Examples:
        >>> from torchft import Grid
        >>> stripes = torch.sin(torch.arange(48.0) / 2).expand(48, 48)
        >>> y = stripes + 0.2 * torch.randn(48, 48, generator=torch.Generator().manual_seed(0))
        >>> bool((BM3D()(y, 0.2, Grid((48, 48))) - stripes).std() < 0.05)
        True
    """

    @on_flat_signals
    def forward(self, y: Tensor, sigma: Tensor, domain: Domain) -> Tensor:
        shape = tuple([size for size in domain.shape if size > 1]) if domain.grid_axes() is not None else None
        channels = y.shape[2]
        if not 1 < channels <= _MOST_COLOURS:
            return _two_passes(y[None], Noise.white(y, sigma), shape, False)[0]

        opponent = _cosines(channels, y)  # orthonormal, and its first row is constant
        noise = Noise.white(y, (sigma.square() @ opponent.mT.square()).sqrt())
        return _two_passes((y @ opponent.mT)[None], noise, shape, True)[0] @ opponent

    def candidates(self, problem: Problem) -> list[Candidate]:
        values = _two_passes(problem.copies, problem.noise, problem.neighbors.shape, problem.first_channel_leads)
        return [Candidate(values)]


def suits(shape: tuple[int, ...] | None) -> bool:
    return shape is not None and len(shape) in (2, 3) and sorted(shape)[-2] >= 8


def _two_passes(copies: Tensor, noise: Noise, shape: tuple[int, ...] | None, first_channel_leads: bool) -> Tensor:
    """For ``copies (copies, batch, n, channels)``, which all take the groups of the first."""
    if shape is None or not suits(shape):
        raise ValueError("BM3D needs a Grid of two or three axes, of which two have at least 8 samples")
    volume = (1,) * (3 - len(shape)) + shape
    thinnest = 0 if min(volume) >= 8 else volume.index(min(volume))  # goes first
    count, batch, _, channels = copies.shape

    def as_images(x: Tensor) -> Tensor:
        """``(batch × channels × copies, depth, height, width)``, so that those which share groups follow each other."""
        rows = x.expand(count, -1, -1, -1).permute(1, 3, 0, 2).flatten(0, 2)
        return rows if rows.shape[1] == 1 else rows.view(-1, *volume).movedim(1 + thinnest, 1).contiguous()

    images = as_images(copies)
    variance = as_images(noise.variance[None]).flatten(1)
    sharing = count * (channels if first_channel_leads else 1)
    patches = _patches(tuple(images.shape[1:]), images.device)
    like = images.new_empty(0, dtype=torch.float64)
    along = torch.kaiser_window(patches.side, False, _TAPER, dtype=torch.float64, device=images.device)
    taper = torch.kron(along, along if patches.side == 8 else torch.kron(along, along))
    most = 2 ** int(math.log2(math.prod(patches.window)))

    def shrink(guide: Tensor | None, members: int, basis: Tensor, threshold: float) -> Tensor:
        groups = match_patches((images if guide is None else guide)[::sharing], patches, min(members, most))
        levels = _group_variance(variance, groups, patches, images)
        return shrink_groups(images, guide, levels, groups, patches, _separable(basis), taper, threshold)

    pilot = shrink(None, _MEMBERS[0], haar(patches.side, like), _THRESHOLD)
    result = shrink(pilot, _MEMBERS[1], _cosines(patches.side, like), _WIENER)
    return result.movedim(1, 1 + thinnest).reshape(batch, channels, count, -1).permute(2, 0, 3, 1)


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
