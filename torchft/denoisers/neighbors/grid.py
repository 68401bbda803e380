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

    def around(self, x: Tensor) -> Iterator[Tensor]:
        padded = x.unflatten(1, self.shape)
        for axis in range(1, padded.ndim - 1):
            padded = reflected(padded, axis, 1)
        for offset in self._offsets():
            window = [slice(1 + step, 1 + step + size) for step, size in zip(offset, self.shape, strict=True)]
            yield padded[:, *window].reshape(x.shape)

    def _filtered(self, x: Tensor, usable: Tensor, taps: Sequence[float], axes: Sequence[int]) -> Detail:
        """The same three taps along each of the axes that is long enough."""
        values = x.unflatten(1, self.shape)
        valid = usable.unflatten(1, self.shape)
        for axis in axes:
            size = self.shape[axis]
            length = math.hypot(*taps)
            if size < 3:
                continue
            padded = reflected(values, axis + 1, 1)
            flags = reflected(valid, axis + 1, 1).clone()
            flags.narrow(axis + 1, 0, 1).fill_(False)
            flags.narrow(axis + 1, size + 1, 1).fill_(False)
            parts = [tap / length * padded.narrow(axis + 1, k, size) for k, tap in enumerate(taps) if tap]
            values = sum(parts[1:], parts[0])
            valid = functools.reduce(torch.logical_and, [flags.narrow(axis + 1, k, size) for k in range(3)])
        return Detail(values.square().reshape(x.shape), valid.reshape(x.shape))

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
        values = x.unflatten(1, self.shape)
        for axis in self._plane:
            padded = torch.nn.functional.pad(values.movedim(axis + 1, -1), (2, 2))
            values = padded.unfold(-1, 5, 1).sum(-1).movedim(-1, axis + 1)
        return values.reshape(x.shape)

    def average(self, x: Tensor) -> Tensor:
        return self._box(x) / self._box(torch.ones_like(x[:1, :, :1]))

    def cells(self) -> Tensor:
        labels = torch.zeros((), dtype=torch.long, device=self.device)
        side = _CELL ** (1 / len(self.shape))
        for size in self.shape:
            count = max(1, round(size / side))
            labels = labels[..., None] * count + torch.arange(size, device=self.device) * count // size
        return labels.flatten()

    def fill(self, x: Tensor, known: Tensor) -> Tensor:
        return fill(x, self.domain, known)
