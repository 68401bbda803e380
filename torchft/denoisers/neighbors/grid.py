"""Samples of an image, a volume or a video."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchft._checks import is_known_everywhere
from torchft._runtime.copies import uploaded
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

    def beside(self, samples: Tensor) -> Tensor:
        steps = [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]
        table = uploaded([steps, self.shape, [2 * (size - 1) for size in self.shape], *self._offsets()], self.device)
        strides, sizes, turns, offsets = table[0], table[1], table[2], table[3:]
        places = (samples[:, None, None] // strides % sizes + offsets).abs()
        return (torch.minimum(places, turns - places) * strides).sum(2)  # as a mirror shows them

    def _energy(self, x: Tensor, taps: tuple[int, int, int], axes: Sequence[int]) -> Tensor:
        """The same three taps along each of the axes. The first that is not zero is 1."""
        values = self._as_planes(x)
        for axis in axes:
            padded = reflected(values, axis + 2, 1)
            (_, values), *others = [
                (tap, padded.narrow(axis + 2, k, self.shape[axis])) for k, tap in enumerate(taps) if tap
            ]
            for tap, shifted in others:
                values = values.add(shifted, alpha=tap)
        return _as_signal(values.square() / sum(tap**2 for tap in taps) ** len(axes))

    def _under_three_taps(self, usable: Tensor, axes: Sequence[int]) -> Tensor:
        """Where all that such a filter reads is usable. A rim of one sample is not."""
        valid = self._as_planes(usable)
        for axis in axes:
            flags = _with_zeros(valid, axis + 2, 1)
            valid = functools.reduce(torch.bitwise_and, [flags.narrow(axis + 2, k, self.shape[axis]) for k in range(3)])
        return _as_signal(valid)

    def details(self, x: Tensor, usable: Tensor) -> Details:
        axes = [axis for axis in self._plane if self.shape[axis] >= 3]
        longest = sorted(axes, key=lambda axis: -self.shape[axis])[:1]
        in_a_line = self._under_three_taps(usable, longest)
        valid = self._under_three_taps(in_a_line, [axis for axis in axes if axis not in longest])
        found = Details(
            Detail(self._energy(x, (1, -2, 1), axes), valid),
            Detail(self._energy(x, (1, 0, -1), axes), valid),
            Detail(self._energy(x, (0, 1, -1), longest), in_a_line),
        )
        if is_known_everywhere(usable):
            return found
        scarce = valid.sum(1, keepdim=True) < 0.05 * usable.sum(1, keepdim=True)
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
        if not x.is_cpu and len(self.shape) == 2:  # one launch; on a CPU the sums along each axis are faster
            return _as_signal(avg_pool2d(self._as_planes(x).contiguous(), 5, 1, 2, count_include_pad=False))
        return self._box(x) / self._box_sizes.to(x.dtype)

    def _cell_counts(self) -> list[int]:
        side = _CELL ** (1 / len(self.shape))
        return [max(1, round(size / side)) for size in self.shape]

    def cells(self) -> Tensor:
        labels = torch.zeros((), dtype=torch.long, device=self.device)
        for size, count in zip(self.shape, self._cell_counts(), strict=True):
            along = uploaded(np.arange(size) * count // size, self.device)
            labels = along.add(labels[..., None], alpha=count)
        return labels.flatten()

    def cell_count(self) -> int:
        return math.prod(self._cell_counts())

    def fill(self, x: Tensor, known: Tensor) -> Tensor:
        return fill(x, self.domain, known)
