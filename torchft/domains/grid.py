"""Regular grids: series, images and volumes."""

from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchft._checks import as_count, as_positive
from torchft.domains.base import Domain, Points, degree_mass, from_edges, reject
from torchft.ops.assembly import edge_pattern
from torchft.ops.sparse import Csr


class Grid(Domain):
    """A series, an image or a volume: samples of mass 1 at ``index × spacing``, each linked to the next on every axis.

    Args:
        shape: The number of samples along each axis.
        spacing: The step: one number, or one for each axis.

    Examples:
        >>> Grid((2, 2)).points
        tensor([[0., 0.],
                [0., 1.],
                [1., 0.],
                [1., 1.]])
    """

    _TENSORS = ("_kind",)

    def __init__(self, shape: int | Sequence[int], spacing: float | Sequence[float] = 1.0) -> None:
        sizes = tuple(shape) if isinstance(shape, Sequence) or getattr(shape, "ndim", 0) else (shape,)  # type: ignore[arg-type]
        steps = tuple(spacing) if isinstance(spacing, Sequence) else (spacing,) * len(sizes)
        if not sizes or len(steps) != len(sizes):
            raise ValueError(
                f"shape needs at least one axis, and spacing one number for each; got {shape} and {spacing}"
            )
        super().__init__(tuple(as_count(size, "shape") for size in sizes))
        self.spacing = tuple(as_positive(step, "spacing") for step in steps)
        self._kind = torch.empty(0)  # carries the type and the device

    def defining_settings(self) -> tuple[Hashable, ...]:
        return tuple(self.shape), tuple(self.spacing)

    def grid_weights(self) -> tuple[tuple[int, ...], tuple[float, ...]] | None:
        is_plain = type(self).assemble is Grid.assemble and type(self).mass is Grid.mass
        return (tuple(self.shape), tuple([step**-2 for step in self.spacing])) if is_plain else None

    def extents(self) -> list[float]:
        return [(size - 1) * step for size, step in zip(self.shape, self.spacing, strict=True)]

    def grid_axes(self) -> list[Tensor]:
        return [
            torch.arange(size, dtype=torch.float64, device=self.device) * step
            for size, step in zip(self.shape, self.spacing, strict=True)
        ]

    @property
    def _points(self) -> Tensor:  # type: ignore[override]
        return torch.stack(torch.meshgrid(self.grid_axes(), indexing="ij"), -1).view(len(self), -1).to(self.dtype)

    @property  # type: ignore[misc]
    def mass(self) -> Tensor:
        return self._kind.new_ones(len(self))

    def assemble(self, normalized: bool = False, **options: Any) -> tuple[Csr, Tensor]:
        reject(options, self)
        index = torch.arange(len(self), dtype=torch.int32, device=self.device).view(self.shape)
        edges = [
            torch.stack([index.narrow(axis, 0, size - 1).flatten(), index.narrow(axis, 1, size - 1).flatten()], 1)
            for axis, size in enumerate(self.shape)
        ]
        weights = [
            self._kind.new_full((len(along),), step**-2) for along, step in zip(edges, self.spacing, strict=True)
        ]
        matrix = from_edges(*edge_pattern(torch.cat(edges), len(self)), torch.cat(weights))
        return matrix, degree_mass(matrix) if normalized else self.mass


def is_grid(domain: Domain) -> bool:
    """Whether its points are a product of axes, as a user's domain may say too. A ``Grid`` is spared computing them."""
    return isinstance(domain, Grid) or domain.grid_axes() is not None


def as_scattered(domain: Domain) -> Domain:
    """A grid's points in float64, as if they were any. Another domain stays as it is."""
    return Points(domain.to(torch.float64).points) if is_grid(domain) else domain
