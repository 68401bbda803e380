"""Where BM3D's patches lie on a grid, and the bases in which it shrinks them. All of it follows from the shape."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchft._runtime.cache import per_shape
from torchft.linalg.basics import cosine_matrix
from torchft.ops.groups import haar, packed_bases
from torchft.ops.matching import SAMPLES, extents_of, reference_corners

STRIDE = 3  # between references, as in the paper
_TAPER = 2.0  # of Kaiser's window, which lowers the weight of a patch's rim, as in the paper
_WINDOWS = {"volume": (7, 7, 8), "stack": (3, 16, 16), "image": (1, 32, 32)}  # whole vectors along the last axis
_SPOTS = (9, 14, 27, 36, 49, 54)  # samples that are spread over a patch, at which its variance is read


@dataclass(frozen=True)
class Patches:
    """Cubes for a volume; squares for an image, or for a stack of few, which is searched across."""

    volume: tuple[int, ...]  # the grid's shape, with three axes
    axes: int  # that the grid has
    thinnest: int  # the axis that goes first
    side: int
    stride: int
    window: tuple[int, ...]  # the places that are searched along each axis
    corners: Tensor  # of the references
    bands: Tensor  # bounds of runs of references, of which only neighbours can reach the same sample
    spots: tuple[int, ...]  # their offsets from a corner
    along: tuple[Tensor, ...]  # the transform along an axis of a patch, in each pass
    bases: tuple[Tensor, ...]
    taper: Tensor

    @property
    def most_members(self) -> int:
        return 2 ** int(math.log2(math.prod(self.window)))

    def as_images(self, x: Tensor) -> Tensor:
        """From ``(copies, batch, n or 1, channels)``, so that the images which share groups follow each other."""
        rows = x.permute(1, 3, 0, 2).flatten(0, 2)
        return rows if rows.shape[1] == 1 else rows.view(-1, *self.volume).movedim(1 + self.thinnest, 1).contiguous()

    def from_images(self, images: Tensor, sizes: tuple[int, int, int]) -> Tensor:
        """Undoes that, for those numbers of copies, signals and channels."""
        count, batch, channels = sizes
        return images.movedim(1, 1 + self.thinnest).reshape(batch, channels, count, -1).permute(2, 0, 3, 1)

    def filters(self, step: int) -> list[Tensor]:
        """A pass's transform along each of the grid's own axes."""
        across = self.along[step] if self.side == 4 else self.taper.new_ones(1, 1)
        return [across if axis == self.thinnest else self.along[step] for axis in range(3 - self.axes, 3)]

    def in_patch_order(self, values: Tensor) -> Tensor:
        """From ``(batch, *counts of the filters, channels)`` to ``(batch × channels, 64)``."""
        return values.movedim(-1, 1).reshape(-1, SAMPLES)

    def group_variance(self, variance: Tensor, groups: Tensor) -> Tensor:
        """``(images, references)``: the mean over a few samples of each member."""
        if variance.ndim == 2:
            return variance.expand(-1, groups.shape[1])
        flat = variance.flatten(1)
        parts = [flat[:, offset : flat.shape[1] - self.spots[-1] + offset] for offset in self.spots]
        shared = (sum(parts[1:], parts[0]) / len(parts)).unflatten(0, (len(groups), -1))
        members = shared.gather(2, groups.flatten(1)[:, None].long().expand(-1, shared.shape[1], -1))
        return members.view(len(flat), *groups.shape[1:]).mean(2)


@per_shape
def patches_of(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device, stride: int = STRIDE) -> Patches:
    """The ``stride`` is for squares. Cubes are too small for any but the paper's."""
    volume = (1,) * (3 - len(shape)) + shape
    thinnest = 0 if min(volume) >= 8 else volume.index(min(volume))
    sizes = (volume[thinnest], *volume[:thinnest], *volume[thinnest + 1 :])
    kind = "volume" if sizes[0] >= 8 else "stack"
    spans = _WINDOWS["image" if sizes[0] == 1 else kind]
    side = 4 if kind == "volume" else 8
    extents = extents_of(side)
    window = tuple([min(span, size - extent + 1) for span, size, extent in zip(spans, sizes, extents, strict=True)])
    stride = STRIDE if kind == "volume" else stride
    corners = reference_corners(sizes, side, stride, device)

    # A group stays within a window and a patch of its reference. The windows at the borders are shifted inward.
    axis = 1 if sizes[0] == 1 else 0
    height = 3 * window[axis] // 2 + extents[axis]
    starts = torch.arange(0, sizes[axis] + height, height, device=device) * math.prod(sizes[axis + 1 :])
    bands = torch.searchsorted(corners.long(), starts, out_int32=True)

    like = torch.empty(0, dtype=torch.float64, device=device)
    along = haar(side, like), cosine_matrix(side, like)
    rim = torch.kaiser_window(side, False, _TAPER, dtype=torch.float64, device=device)
    taper = torch.kron(rim, rim if side == 8 else torch.kron(rim, rim)).to(dtype)
    spots = tuple([spot % side + (spot // side % side + spot // side**2 * sizes[1]) * sizes[2] for spot in _SPOTS])
    bases = tuple([packed_bases(matrix).to(dtype) for matrix in along])
    along = along[0].to(dtype), along[1].to(dtype)
    return Patches(volume, len(shape), thinnest, side, stride, window, corners, bands, spots, along, bases, taper)
