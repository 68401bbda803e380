"""Shapes of different sizes as one rectangular tensor."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchft._runtime.copies import uploaded


class Padding(NamedTuple):
    """Lays concatenated points ``(..., n, c)`` out as ``(..., shapes, longest, c)``. Spare places repeat a point."""

    sources: Tensor  # (shapes, longest): the point at each place
    real: Tensor  # (shapes, longest): False at the spare places
    places: Tensor  # (n,): the place of each point

    @staticmethod
    def of(offsets: Sequence[int], device: torch.device) -> "Padding":
        bounds = torch.tensor(offsets, device="cpu")
        sources = bounds[:-1, None] + torch.arange(int(bounds.diff().max()), device="cpu")
        real = sources < bounds[1:, None]
        parts = sources.minimum(bounds[1:, None] - 1).clamp(min=0), real, real.flatten().nonzero()[:, 0]
        return Padding(*(uploaded(part, device) for part in parts))

    def pad(self, x: Tensor) -> Tensor:
        return x.index_select(-2, self.sources.flatten()).unflatten(-2, self.sources.shape)

    def unpad(self, x: Tensor) -> Tensor:
        return x.flatten(-3, -2).index_select(-2, self.places)


class EvenPadding(NamedTuple):
    """The same for ``count`` shapes of one ``size``, where it moves no data."""

    shapes: int
    size: int
    device: torch.device

    @property
    def real(self) -> Tensor:
        return torch.ones(self.shapes, self.size, dtype=torch.bool, device=self.device)

    def pad(self, x: Tensor) -> Tensor:
        return x.unflatten(-2, (self.shapes, self.size))

    def unpad(self, x: Tensor) -> Tensor:
        return x.flatten(-3, -2)
