"""Regular grids: series, images and volumes."""

from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchft._checks import as_count, as_flags, as_positive, require_memory
from torchft.domains.base import Domain, GridWeights, Points, reject
from torchft.domains.stiffness import degree_mass, from_edges
from torchft.ops.assembly import edge_pattern
from torchft.ops.sparse import Csr


class Grid(Domain):
    """A series, an image or a volume: samples of mass 1 at ``index × spacing``, each linked to the next on every axis.

    Args:
        shape: The number of samples along each axis.
        spacing: The step: one number, or one for each axis.
        periodic: Whether the last sample is followed by the first: one flag, or one for each axis. The period is then
            ``size × spacing``, so leave out a last sample that repeats the first. The Laplacian, filters, partitions
            and ``FuzzyConv`` wrap; what cannot do so raises or warns.

    Examples:
        >>> Grid((2, 2)).points
        tensor([[0., 0.],
                [0., 1.],
                [1., 0.],
                [1., 1.]])
    """

    _TENSORS = ("_kind",)

    def __init__(
        self,
        shape: int | Sequence[int],
        spacing: float | Sequence[float] = 1.0,
        *,
        periodic: bool | Sequence[bool] = False,
    ) -> None:
        sizes = tuple(shape) if isinstance(shape, Sequence) or getattr(shape, "ndim", 0) else (shape,)  # type: ignore[arg-type]
        steps = tuple(spacing) if isinstance(spacing, Sequence) else (spacing,) * len(sizes)
        if not sizes or len(steps) != len(sizes):
            raise ValueError(
                f"shape needs at least one axis, and spacing one number for each; got {shape} and {spacing}"
            )
        super().__init__(tuple(as_count(size, "shape") for size in sizes))
        self.spacing = tuple(as_positive(step, "spacing") for step in steps)
        self.periodic = as_flags(periodic, "periodic", len(sizes))
        self._kind = torch.empty(0)  # carries the type and the device

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"periodic": (False,) * len(state["shape"])} | state)  # which release 0.3.0 did not pickle

    def __repr__(self) -> str:
        return (
            f"{super().__repr__()[:-1]}, periodic={self.periodic})" if any(self.axis_periods()) else super().__repr__()
        )

    def axis_periods(self) -> tuple[float, ...]:
        flags = as_flags(self.periodic, "periodic", len(self.shape))  # a user may have set it since
        return tuple([size * step * wraps for size, step, wraps in zip(self.shape, self.spacing, flags, strict=True)])

    def defining_settings(self) -> tuple[Hashable, ...]:
        settings = tuple(self.shape), tuple(self.spacing)
        return (*settings, self.axis_periods()) if any(self.axis_periods()) else settings  # as stored spectra are named

    def grid_weights(self) -> GridWeights | None:
        is_plain = type(self).assemble is Grid.assemble and type(self).mass is Grid.mass
        periodic = tuple([period > 0 for period in self.axis_periods()]) if any(self.axis_periods()) else ()
        weights = tuple([step**-2 for step in self.spacing])
        return GridWeights(tuple(self.shape), weights, periodic) if is_plain else None

    def extents(self) -> list[float]:
        return [(size - 1) * step for size, step in zip(self.shape, self.spacing, strict=True)]

    def grid_axes(self) -> list[Tensor]:
        return [
            torch.arange(size, dtype=torch.float64, device=self.device) * step
            for size, step in zip(self.shape, self.spacing, strict=True)
        ]

    def _require_memory(self, for_each_sample: int, what: str) -> None:
        require_memory(for_each_sample * len(self), self.device, "the {} of a Grid of shape {}", what, self.shape)

    @property
    def _points(self) -> Tensor:  # type: ignore[override]
        self._require_memory(8 * len(self.shape), "points")
        return torch.stack(torch.meshgrid(self.grid_axes(), indexing="ij"), -1).view(len(self), -1).to(self.dtype)

    @property  # type: ignore[misc]
    def mass(self) -> Tensor:
        self._require_memory(self.dtype.itemsize, "mass")
        return self._kind.new_ones(len(self))

    def assemble(self, normalized: bool = False, **options: Any) -> tuple[Csr, Tensor]:
        reject(options, self)
        self._require_memory(20 + 36 * sum(size > 1 for size in self.shape), "Laplacian")
        index = torch.arange(len(self), dtype=torch.int32, device=self.device).view(self.shape)
        edges = [_edges_along(index, axis, bool(period)) for axis, period in enumerate(self.axis_periods())]
        weights = [
            self._kind.new_full((len(along),), step**-2) for along, step in zip(edges, self.spacing, strict=True)
        ]
        matrix = from_edges(*edge_pattern(torch.cat(edges), len(self)), torch.cat(weights))
        return matrix, degree_mass(matrix) if normalized else self.mass


def _edges_along(index: Tensor, axis: int, wraps: bool) -> Tensor:
    """The pairs ``(e, 2)`` of each sample and the next. A ring of two has its edge twice, and one of one has none."""
    size = index.shape[axis]
    count = size if wraps and size > 1 else size - 1
    return torch.stack([own.narrow(axis, 0, count).flatten() for own in (index, index.roll(-1, axis))], 1)


def is_grid(domain: Domain) -> bool:
    """Whether its points are a product of axes, as a user's domain may say too. A ``Grid`` is spared computing them."""
    return isinstance(domain, Grid) or domain.grid_axes() is not None


def as_scattered(domain: Domain) -> Domain:
    """A grid's points in float64, as if they were any. Another domain stays as it is."""
    return Points(domain.to(torch.float64).points) if is_grid(domain) else domain
