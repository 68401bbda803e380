"""Clouds of one size, given as one tensor. Their operators are built together."""

import math

import torch
from torch import Tensor

from torchft._runtime.modes import is_compiling
from torchft.domains.base import Domain
from torchft.domains.batch import block_diagonal
from torchft.domains.cloud import PointCloud
from torchft.ops.sparse import Csr


class DenseBatch(PointCloud):
    """What a tensor ``(..., n, d)`` stands for where a Laplacian is needed. Its signals are ``(..., n, channels)``.

    Inside it is one cloud of all the points, in which no link joins two of the clouds.
    """

    is_batch = is_stack = True

    def __init__(self, points: Tensor) -> None:
        super().__init__(points.flatten(0, -2))
        self.shape = tuple(points.shape[:-1])
        self.is_batch = points.ndim > 2  # compiled code takes a single cloud this way too

    def __repr__(self) -> str:
        return f"{math.prod(self.shape[:-1])} clouds of {self.shape[-1]} points"

    @property
    def clouds(self) -> Tensor:
        """The points ``(clouds, n, d)``."""
        return self._points.unflatten(0, (-1, self.shape[-1]))

    @property
    def members(self) -> tuple[Domain, ...]:
        return self.cached("members", lambda: tuple(PointCloud(cloud, self.k) for cloud in self.clouds.clone()))

    def flattened(self) -> "DenseBatch":
        """Made anew, since compiled code takes in points that no plain call has seen, and may be unable to copy."""
        if not is_compiling():
            return super().flattened()
        other = DenseBatch(self._points.unflatten(0, self.shape)).sharing(self._cache)
        other._points = self._points
        other.prefers_flat = True
        return other

    def shape_offsets(self) -> tuple[int, ...]:
        return tuple(range(0, len(self) + 1, self.shape[-1]))

    def _adaptive(self, dim: int | None) -> tuple[Csr, Tensor]:
        if self._neighborhoods(dim) is not None:
            return super()._adaptive(dim)
        matrices, masses = zip(*(member.assemble(dim=dim) for member in self.members), strict=True)
        return block_diagonal(matrices), torch.cat(masses)
