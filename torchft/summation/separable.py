"""Sums of a Gaussian whose error is a share of each target's own sum, however far from the sources it lies.

A convolution's error is a share of the largest sum, which says nothing of a row that is 10⁻⁵⁰ of that. Here each source
is interpolated onto a grid by Lagrange's polynomials, whose error is relative to that source's own term. The Gaussian
is a product over the axes, so a target then meets the whole grid in a few matrix products. Points are in widths.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchft._runtime.modes import requires_grad
from torchft._runtime.tiles import by_tile
from torchft.ops.splines import layout_of, spline_read, spline_spread

_ORDER = 12
# Seconds on two cores, of which only the ratios matter: for a pair, a node of a grid, and a tap of a source.
PAIR, _NODE, _TAP = 2e-9, 4e-11, 6e-10
_ENTRIES = 1 << 18  # that a tile of targets holds


@functools.cache
def _lagrange_pieces() -> list[list[float]]:
    """As ``spline_pieces``, for the polynomials through the nodes on both sides of a cell."""
    nodes = np.arange(_ORDER) - (_ORDER // 2 - 1)
    others = [np.delete(nodes, place) for place in range(_ORDER)]
    return np.stack(
        [np.poly(rest) / np.prod(node - rest) for node, rest in zip(nodes, others, strict=True)], 1
    ).tolist()


def _by_tile(work: Callable[[Tensor], Tensor], x: Tensor, width: int, *others: Tensor) -> list[Tensor]:
    """For targets that each hold ``width`` numbers."""
    tiles = torch.arange(len(x), device=x.device).split(max(64, _ENTRIES // width))
    return by_tile(work, tiles) if requires_grad(x, *others) else list(map(work, tiles))


class Separable(NamedTuple):
    """The grid. Each row of its products is multiplied by a factor of its own, which a normalisation cancels."""

    origin: Tensor
    step: float
    sizes: tuple[int, ...]

    @staticmethod
    def of(y: np.ndarray, reach: float, tol: float) -> "Separable":
        """A term at the distance r is ``e^(r t)`` in a shift t of its source. It misses 0.23 (r step / 2)¹² of that."""
        step = 2 * (0.3 * tol) ** (1 / _ORDER) / reach
        low, high = y.min(1), y.max(1)
        return Separable(torch.from_numpy(low), step, tuple(int(extent / step) + _ORDER for extent in high - low))

    def seconds(self) -> tuple[float, float]:
        """For each target, and for each source."""
        nodes = math.prod(self.sizes)
        return _NODE * nodes + PAIR * (2 * sum(self.sizes) + nodes / self.sizes[-1]), _TAP * _ORDER ** len(self.sizes)

    def _factors(self, x: Tensor) -> list[Tensor]:
        factors = []
        for along, start, size in zip(x.unbind(1), self.origin, self.sizes, strict=True):
            steps = torch.arange(size, dtype=x.dtype, device=x.device) - (_ORDER // 2 - 1)
            exponents = -0.5 * (along[:, None] - start - self.step * steps).square()
            factors.append((exponents - exponents.detach().amax(1, keepdim=True)).clamp(min=-600).exp())
        return factors

    def _by_tile(self, work: Callable[[Tensor], Tensor], x: Tensor, columns: int, other: Tensor) -> list[Tensor]:
        return _by_tile(work, x, max(columns * math.prod(self.sizes[:-1]), max(self.sizes)), other)

    def _splines(self, y: Tensor) -> tuple[Tensor, Tensor, float, Tensor]:
        return y, self.origin, 1 / self.step, y.new_tensor(_lagrange_pieces())

    def product(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        grid = spline_spread(*self._splines(y), v, layout_of(self.sizes))

        def at(rows: Tensor) -> Tensor:
            *earlier, last = self._factors(x[rows])
            out = grid @ last.mT
            for factor in reversed(earlier):
                out = (out * factor.mT).sum(-2)
            return out.mT

        return torch.cat(self._by_tile(at, x, len(grid), grid))

    def transposed_product(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        def onto_grid(rows: Tensor) -> Tensor:
            *earlier, last = self._factors(x[rows])
            out = u[rows].mT
            for factor in earlier:
                out = out[..., None, :] * factor.mT
            return out @ last

        first, *others = self._by_tile(onto_grid, x, u.shape[1], u)
        return spline_read(*self._splines(y), sum(others, first))


class Pairs:
    """The same two products, pair by pair."""

    @staticmethod
    def _rows(x: Tensor, y: Tensor) -> Tensor:
        """``−|x − y|² / 2`` is ``x·y − |y|² / 2`` and a number for each row. Both are taken from a source."""
        x, y = x - y[0].detach(), y - y[0].detach()
        return torch.addmm(-0.5 * y.square().sum(1), x, y.mT).softmax(1)

    def product(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return torch.cat(_by_tile(lambda rows: self._rows(x[rows], y) @ v, x, len(y), y, v))

    def transposed_product(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        first, *others = _by_tile(lambda rows: self._rows(x[rows], y).mT @ u[rows], x, len(y), y, u)
        return sum(others, first)
