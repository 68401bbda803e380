"""Denoises a large picture tile by tile, so that the memory in use does not grow with it."""

import itertools
import math
from typing import Any

import torch
from torch import Tensor

from torchft._progress import stage
from torchft.denoisers.base import Candidate, Denoised, Method, Problem
from torchft.denoisers.frames import Frame
from torchft.denoisers.neighbors.base import Neighborhood
from torchft.denoisers.neighbors.grid import GridNeighborhood
from torchft.domains.grid import Grid

_TILE = 1 << 20  # the most samples in a tile, without its margins: enough to measure white noise on
_MARGIN = 12  # on each side of a cut. Tiles fade into each other across twice that, which is three of BM3D's patches.


def is_large(neighbors: Neighborhood) -> bool:
    return isinstance(neighbors, GridNeighborhood) and neighbors.size > _TILE


def _spans(shape: tuple[int, ...]) -> list[list[slice]]:
    """The tiles' extents along each axis. The longest side is cut further until a tile is small enough."""
    counts = [1] * len(shape)
    while math.prod(size / count for size, count in zip(shape, counts, strict=True)) > _TILE:
        counts[max(range(len(shape)), key=lambda axis: shape[axis] / counts[axis])] += 1
    return [
        [slice(max(0, k * size // count - _MARGIN), min(size, (k + 1) * size // count + _MARGIN)) for k in range(count)]
        for size, count in zip(shape, counts, strict=True)
    ]


def _fade(tile: tuple[slice, ...], shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Weights ``(*sizes, 1)`` that fall linearly toward each cut. Those of all tiles sum to one."""
    weights = like.new_ones(())
    for span, size in zip(tile, shape, strict=True):
        ramp = (torch.arange(span.stop - span.start, dtype=like.dtype, device=like.device) + 0.5) / (2 * _MARGIN)
        rising = ramp.clamp(max=1) if span.start > 0 else torch.ones_like(ramp)
        falling = ramp.clamp(max=1).flip(0) if span.stop < size else torch.ones_like(ramp)
        weights = weights[..., None] * (rising * falling)
    return weights[..., None]


class Tiled(Method):
    """Runs a method on each tile of a grid. The figures are the tiles', by their weights."""

    def __init__(self, method: Method) -> None:
        super().__init__()
        self.method = method

    def candidates(self, problem: Problem) -> list[Candidate]:
        y, neighbors = problem.copies[0], problem.neighbors
        assert isinstance(neighbors, GridNeighborhood)
        shape = neighbors.shape
        tiles = list(itertools.product(*_spans(shape)))
        changes = y.new_zeros(len(y), *shape, y.shape[2])
        dof = variance = outliers = Denoised.of(y).dof

        def part_of(values: Any, tile: tuple[slice, ...]) -> Any:
            if values is None or values.shape[1] == 1:
                return values
            return values.unflatten(1, shape)[:, *tile].flatten(1, -2).mT.contiguous().mT

        for place, tile in enumerate(tiles):
            grid = Grid([span.stop - span.start for span in tile], neighbors.spacing).to(y.device)
            given, seen, sigma = (part_of(values, tile) for values in (y, problem.known, problem.sigma))
            seen = seen | ~seen.any(1, keepdim=True)  # a tile that lies wholly in a hole keeps what has been filled in
            own = Problem(given[None], seen, sigma, GridNeighborhood(grid), Frame(grid, units=problem.frame.units))
            if problem.draws is not None:
                own = own._replace(draws=part_of(problem.draws[0], tile)[None])
            with stage(place / len(tiles), (place + 1) / len(tiles)):
                found = self.method.candidates(own)[0].denoised()
            weights = _fade(tile, shape, y)
            changes[:, *tile] += weights * (found.values - given).unflatten(1, grid.shape)
            dof = dof + weights.mean() * found.dof
            outliers = outliers + weights.mean() * found.outliers
            variance = variance + weights.sum() / neighbors.size * found.sigma.square()
        return [Candidate((y + changes.flatten(1, -2))[None], None, dof, variance.sqrt(), outliers.round())]
