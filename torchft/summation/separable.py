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
_OUTSIDE, _FARTHEST = 4.0, 30.0  # from which a target is worth this, and up to which float64 holds its terms
_ENTRIES = 1 << 18  # that a tile of targets holds


@functools.cache
def _lagrange_pieces() -> list[list[float]]:
    """As ``spline_pieces``, for the polynomials through the nodes on both sides of a cell."""
    nodes = np.arange(_ORDER) - (_ORDER // 2 - 1)
    others = [np.delete(nodes, place) for place in range(_ORDER)]
    return np.stack(
        [np.poly(rest) / np.prod(node - rest) for node, rest in zip(nodes, others, strict=True)], 1
    ).tolist()


class Separable(NamedTuple):
    """The grid. Each row of its products is multiplied by a factor of its own, which a normalisation cancels."""

    origin: Tensor
    step: float
    sizes: tuple[int, ...]

    @staticmethod
    def of(x: Tensor, y: Tensor, tol: float) -> "Separable | None":
        """None unless some targets lie well outside the sources, and the grid is cheaper than the pairs."""
        low, high = y.aminmax(dim=0)
        if math.prod((high - low + 1).tolist()) > len(y):  # the grid has several nodes to a width
            return None
        # Fewer sources can only overstate the distances.
        some = y[:: 1 + len(y) // 512]
        distances = torch.cat([torch.cdist(part, some).amin(1) for part in x.split(1024)])
        if int((distances > _OUTSIDE).sum()) < 256 or not float(distances.max()) < _FARTHEST:
            return None
        # A term at the distance r is e^(r t) in a shift t of its source. Interpolation misses 0.23 (r step / 2)¹² of
        # it.
        reach = math.hypot(float(distances.max()), math.sqrt(2 * math.log(len(y) / tol)))
        step = 2 * (0.3 * tol) ** (1 / _ORDER) / reach
        sizes = tuple(int(extent / step) + _ORDER for extent in (high - low).tolist())
        return Separable(low, step, sizes) if math.prod(sizes) < min(30 * len(y), 1 << 24) else None

    def _factors(self, x: Tensor) -> list[Tensor]:
        factors = []
        for along, start, size in zip(x.unbind(1), self.origin, self.sizes, strict=True):
            steps = torch.arange(size, dtype=x.dtype, device=x.device) - (_ORDER // 2 - 1)
            exponents = -0.5 * (along[:, None] - start - self.step * steps).square()
            factors.append((exponents - exponents.detach().amax(1, keepdim=True)).clamp(min=-600).exp())
        return factors

    def _by_tile(self, work: Callable[[Tensor], Tensor], x: Tensor, columns: int, other: Tensor) -> list[Tensor]:
        length = max(64, _ENTRIES // max(columns * math.prod(self.sizes[:-1]), max(self.sizes)))
        tiles = torch.arange(len(x), device=x.device).split(length)
        return by_tile(work, tiles) if requires_grad(x, other) else list(map(work, tiles))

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
