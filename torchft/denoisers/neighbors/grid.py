"""Samples of an image, a volume or a video."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchft.denoisers.inpaint import fill
from torchft.denoisers.neighbors.base import Detail, Details, Neighborhood, reflected
from torchft.domains.grid import Grid

_CELL = 256  # samples


def _as_signal(planes: Tensor) -> Tensor:
    return planes.flatten(2).mT


def _across(offset: tuple[int, ...]) -> tuple[int, ...]:
    return offset[1:]


def _with_zeros(x: Tensor, axis: int, margin: int) -> Tensor:
    return torch.nn.functional.pad(x, [0, 0] * (x.ndim - 1 - axis) + [margin, margin])


class GridNeighborhood(Neighborhood):
    """A grid with at least two axes that are longer than one sample."""

    has_textures = shares_patches = True
    domain: Grid
    shape: tuple[int, ...]

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid)
        self.shape = tuple(size for size in grid.shape if size > 1)
        self.spacing = [step for size, step in zip(grid.shape, grid.spacing, strict=True) if size > 1]
        # Filters run along the two longest axes, which in a video are those of a frame.
        self._plane = sorted(sorted(range(len(self.shape)), key=lambda axis: (self.shape[axis], axis))[-2:])

    def _offsets(self) -> list[tuple[int, ...]]:
        """The eight neighbours in the plane, and the two along each other axis."""
        every = itertools.product((-1, 0, 1), repeat=len(self.shape))
        across = [axis for axis in range(len(self.shape)) if axis not in self._plane]
        moved = [offset for offset in every if any(offset)]
        return [offset for offset in moved if sum(map(abs, offset)) == 1 or not any(offset[axis] for axis in across)]

    def _as_planes(self, x: Tensor) -> Tensor:
        """``(batch, channels, *shape)``. Each channel stays contiguous, as it is in the signal."""
        return x.mT.unflatten(2, self.shape)

    def around(self, x: Tensor) -> Iterator[Tensor]:
        """A step along the first axis only moves a window, so the three of those share a copy."""
        padded = self._as_planes(x)
        for axis in range(2, padded.ndim):
            padded = reflected(padded, axis, 1)
        row = self.size // self.shape[0]
        for across, offsets in itertools.groupby(sorted(self._offsets(), key=_across), _across):
            window = [slice(1 + step, 1 + step + size) for step, size in zip(across, self.shape[1:], strict=True)]
            shifted = _as_signal(padded[:, :, :, *window])
            for down, *_ in offsets:
                yield shifted.narrow(1, (1 + down) * row, self.size)

    def _filtered(self, x: Tensor, usable: Tensor, taps: Sequence[float], axes: Sequence[int]) -> Detail:
        """The same three taps along each of the axes that is long enough. A rim of one sample is not valid."""
        values, valid = self._as_planes(x), self._as_planes(usable)
        for axis in axes:
            size = self.shape[axis]
            if size < 3:
                continue
            padded = reflected(values, axis + 2, 1)
            parts = [tap / math.hypot(*taps) * padded.narrow(axis + 2, k, size) for k, tap in enumerate(taps) if tap]
            values = sum(parts[1:], parts[0])
            flags = _with_zeros(valid, axis + 2, 1)
            valid = functools.reduce(torch.bitwise_and, [flags.narrow(axis + 2, k, size) for k in range(3)])
        return Detail(_as_signal(values.square()), _as_signal(valid))

    def details(self, x: Tensor, usable: Tensor) -> Details:
        longest = max(self._plane, key=self.shape.__getitem__)
        found = Details(
            self._filtered(x, usable, (1, -2, 1), self._plane),
            self._filtered(x, usable, (1, 0, -1), self._plane),
            self._filtered(x, usable, (0, 1, -1), [longest]),
        )
        scarce = found.fine.valid.sum(1, keepdim=True) < 0.05 * usable.sum(1, keepdim=True)
        if not scarce.any():
            return found
        loose = self._against_neighbors(x, usable)
        mixed = [Detail(loose.energy.where(scarce, own.energy), loose.valid.where(scarce, own.valid)) for own in found]
        return Details(*mixed)

    def _against_neighbors(self, x: Tensor, usable: Tensor) -> Detail:
        """Under a mask that leaves no whole block: a sample less the mean of the usable ones within two steps."""
        weights = usable.to(x.dtype)
        sums, counts = (self._box(part) - part for part in (x * weights, weights))
        divisors = counts.clamp(min=1)
        return Detail((x - sums / divisors).square() / (1 + 1 / divisors), usable & (counts > 0.5))

    def _box(self, x: Tensor) -> Tensor:
        """Sums over 5 × 5 samples of the plane."""
        values = self._as_planes(x)
        for axis in self._plane:
            size = self.shape[axis]
            padded = _with_zeros(values, axis + 2, 2)
            pairs = padded.narrow(axis + 2, 0, size + 2) + padded.narrow(axis + 2, 1, size + 2)
            values = (
                pairs.narrow(axis + 2, 0, size) + pairs.narrow(axis + 2, 2, size) + padded.narrow(axis + 2, 4, size)
            )
        return _as_signal(values)

    @functools.cached_property
    def _box_sizes(self) -> Tensor:
        return self._box(torch.ones(1, self.size, 1, dtype=torch.float32, device=self.device))

    def average(self, x: Tensor) -> Tensor:
        return self._box(x) / self._box_sizes.to(x.dtype)

    def cells(self) -> Tensor:
        labels = torch.zeros((), dtype=torch.long, device=self.device)
        side = _CELL ** (1 / len(self.shape))
        for size in self.shape:
            count = max(1, round(size / side))
            labels = labels[..., None] * count + torch.arange(size, device=self.device) * count // size
        return labels.flatten()

    def fill(self, x: Tensor, known: Tensor) -> Tensor:
        return fill(x, self.domain, known)
