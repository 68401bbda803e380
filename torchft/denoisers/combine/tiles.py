"""Denoises a large picture tile by tile, so that the memory in use does not grow with it."""

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchft._progress import stage
from torchft.denoisers.base import Denoised
from torchft.denoisers.neighbors.grid import GridNeighborhood
from torchft.denoisers.own import Frame
from torchft.domains.grid import Grid

_LARGE = 1 << 21  # samples, from which a grid is cut
_TILE = 1 << 20  # the most samples in a tile, without its margins: enough to measure white noise on
_MARGIN = 12  # on each side of a cut. Tiles fade into each other across twice that, which is three of BM3D's patches.


def is_large(neighbors: GridNeighborhood) -> bool:
    return neighbors.size > _LARGE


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


def in_tiles(
    denoise: Callable[..., Denoised], y: Tensor, known: Tensor, sigma: Tensor | None, neighbors: GridNeighborhood
) -> Denoised:
    """``denoise(y, known, sigma, neighbors, frame)`` on each tile. The figures are the tiles', by their weights."""
    shape = neighbors.shape
    tiles = list(itertools.product(*_spans(shape)))
    changes = y.new_zeros(len(y), *shape, y.shape[2])
    dof = variance = outliers = Denoised.of(y).dof

    def part_of(values: Tensor, tile: tuple[slice, ...]) -> Tensor:
        if values.shape[1] == 1:
            return values
        return values.unflatten(1, shape)[:, *tile].flatten(1, -2).mT.contiguous().mT

    for place, tile in enumerate(tiles):
        grid = Grid([span.stop - span.start for span in tile], neighbors.spacing).to(y.device)
        given = part_of(y, tile)
        # A tile that lies wholly in a hole keeps what has been filled in.
        seen = part_of(known, tile)
        seen = seen | ~seen.any(1, keepdim=True)
        with stage(place / len(tiles), (place + 1) / len(tiles)):
            own_sigma = None if sigma is None else part_of(sigma, tile)
            found = denoise(given, seen, own_sigma, GridNeighborhood(grid), Frame(grid))
        weights = _fade(tile, shape, y)
        changes[:, *tile] += weights * (found.values - given).unflatten(1, grid.shape)
        dof = dof + weights.mean() * found.dof
        outliers = outliers + weights.mean() * found.outliers
        variance = variance + weights.sum() / neighbors.size * found.sigma.square()
    return Denoised.of(y + changes.flatten(1, -2), dof=dof, sigma=variance.sqrt(), outliers=outliers.round())
