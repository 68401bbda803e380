"""Denoises a large picture tile by tile, so that the memory in use does not grow with it."""

import functools
import itertools
import math
from typing import Any

import torch
from torch import Tensor

from torchft._progress import stage
from torchft.denoisers.base import Candidate, Denoised, Method, Problem
from torchft.denoisers.frames import Frame
from torchft.denoisers.neighbors.grid import GridNeighborhood
from torchft.denoisers.neighbors.series import is_series
from torchft.domains.base import Domain
from torchft.domains.grid import Grid

_TILE = 1 << 20  # the most samples in a tile, without its margins: enough to measure white noise on
_MARGIN = 12  # on each side of a cut. Tiles fade into each other across twice that, which is three of BM3D's patches.


def is_large(domain: Domain) -> bool:
    """Whether it is a picture, or a volume, that is cut into tiles."""
    return isinstance(domain, Grid) and not is_series(domain) and len(domain) > _TILE


def _spans(shape: tuple[int, ...]) -> list[list[slice]]:
    """The tiles' extents along each axis. The longest side is cut further until a tile is small enough.

    All have one shape, and so share what is kept for it.
    """
    counts = [1] * len(shape)
    while math.prod(size / count for size, count in zip(shape, counts, strict=True)) > _TILE:
        counts[max(range(len(shape)), key=lambda axis: shape[axis] / counts[axis])] += 1
    spans = []
    for size, count in zip(shape, counts, strict=True):
        length = -(-(size + 2 * _MARGIN * (count - 1)) // count)
        starts = [place * (size - length) // max(1, count - 1) for place in range(count)]
        spans.append([slice(start, start + length) for start in starts])
    return spans


def _fades(spans: list[slice], like: Tensor) -> list[Tensor]:
    """Along one axis, weights for each tile that fall linearly across its overlaps. Those of all tiles sum to one."""
    steps = torch.arange(spans[0].stop, dtype=like.dtype, device=like.device) + 0.5
    fades = [torch.ones_like(steps) for _ in spans]
    for place, (before, after) in enumerate(itertools.pairwise(spans)):
        rising = (steps / (before.stop - after.start)).clamp(max=1)
        fades[place] = fades[place] * rising.flip(0)
        fades[place + 1] = rising
    return fades


class Tiled(Method):
    """Runs a method on each tile of a grid. The figures are the tiles', by their weights."""

    def __init__(self, method: Method) -> None:
        super().__init__()
        self.method = method

    def candidates(self, problem: Problem) -> list[Candidate]:
        y, neighbors = problem.copies[0], problem.neighbors
        assert isinstance(neighbors, GridNeighborhood)
        shape = neighbors.shape
        spans = _spans(shape)
        tiles = list(itertools.product(*spans))
        fades = itertools.product(*(_fades(own, y) for own in spans))
        changes = y.new_zeros(len(y), *shape, y.shape[2])
        dof = variance = outliers = Denoised.of(y).dof

        def part_of(values: Any, tile: tuple[slice, ...]) -> Any:
            if values is None or values.shape[1] == 1:
                return values
            return values.unflatten(1, shape)[:, *tile].flatten(1, -2).mT.contiguous().mT

        for place, (tile, along_axes) in enumerate(zip(tiles, fades, strict=True)):
            grid = Grid([span.stop - span.start for span in tile], neighbors.spacing).to(y.device)
            given, seen, sigma = (part_of(values, tile) for values in (y, problem.known, problem.sigma))
            seen = seen | ~seen.any(1, keepdim=True)  # a tile that lies wholly in a hole keeps what has been filled in
            own = Problem(given[None], seen, sigma, GridNeighborhood(grid), Frame(grid, units=problem.frame.units))
            if problem.draws is not None:
                own = own._replace(draws=part_of(problem.draws[0], tile)[None])
            with stage(place / len(tiles), (place + 1) / len(tiles)):
                found = self.method.candidates(own)[0].denoised()
            weights = functools.reduce(lambda outer, own: outer[..., None] * own, along_axes)[..., None]
            changes[:, *tile] += weights * (found.values - given).unflatten(1, grid.shape)
            dof = dof + weights.mean() * found.dof
            outliers = outliers + weights.mean() * found.outliers
            variance = variance + weights.sum() / neighbors.size * found.sigma.square()
        return [Candidate((y + changes.flatten(1, -2))[None], None, dof, variance.sqrt(), outliers.round())]
