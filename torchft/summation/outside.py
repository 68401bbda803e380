"""A Gaussian's sums at many targets outside the sources. Points are in widths.

The grid of ``separable.py`` must be finer the further a target is. But from afar only a thin rim of the sources counts.
So the targets are cut into boxes, and each meets only its own sources: on a grid, or pair by pair where they are few.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchft.summation.separable import PAIR, Pairs, Separable

_OUTSIDE, _FARTHEST = 4.0, 30.0  # from which a target is worth this, and up to which float64 holds a grid's terms
_LEAST_OUTSIDE = 256  # targets
_MOST_NODES = 1 << 24
_BOX, _SIFTED = 5e-4, 2e-8  # seconds, for a box and for each source that it looks at
_LOST_PAIR = 1e-8  # seconds, for a pair of a row that a convolution has lost


class _Box(NamedTuple):
    rows: Tensor
    columns: Tensor
    way: Separable | Pairs
    seconds: float


class Outside(NamedTuple):
    """Each row of its products is multiplied by a factor of its own, which a normalisation cancels."""

    boxes: list[_Box]

    @staticmethod
    def of(x: Tensor, y: Tensor, mass: Tensor, tol: float) -> "Outside | None":
        """None unless some targets lie well outside the sources, and this is cheaper than all of their pairs."""
        low, high = y.aminmax(dim=0)
        if math.prod((high - low + 1).tolist()) > len(y):  # a grid has several nodes to a width
            return None
        # Fewer sources can only overstate the distances.
        stride = 1 + len(x) // 4096
        outside = stride * int((torch.cdist(x[::stride], y[:: 1 + len(y) // 512]).amin(1) > _OUTSIDE).sum())
        if outside < _LEAST_OUTSIDE:
            return None
        targets, sources, log_mass = (part.mT.contiguous().numpy(force=True) for part in (x, y, mass.double().log()))
        planner = _Planner(targets, sources, log_mass, tol)
        boxes = planner.boxes(np.arange(len(x)), np.arange(len(y)))
        if sum(box.seconds for box in boxes) > _LOST_PAIR * outside * len(y):
            return None
        return Outside([_on_device(box, x.device) for box in boxes])

    def product(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        rows = torch.cat([box.rows for box in self.boxes])
        parts = torch.cat([box.way.product(x[box.rows], y[box.columns], v[box.columns]) for box in self.boxes])
        return torch.empty_like(parts).index_copy(0, rows, parts)

    def transposed_product(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        columns = torch.cat([box.columns for box in self.boxes])
        parts = [box.way.transposed_product(x[box.rows], y[box.columns], u[box.rows]) for box in self.boxes]
        return u.new_zeros(len(y), u.shape[1]).index_add(0, columns, torch.cat(parts))


def _on_device(box: _Box, device: torch.device) -> _Box:
    way = box.way._replace(origin=box.way.origin.to(device)) if isinstance(box.way, Separable) else box.way
    return _Box(box.rows.to(device), box.columns.to(device), way, box.seconds)


class _Planner(NamedTuple):
    """Targets ``x (d, m)``, sources ``y (d, n)``, and the logarithms ``(1, n)`` of their masses."""

    x: np.ndarray
    y: np.ndarray
    log_mass: np.ndarray
    tol: float

    def boxes(self, rows: np.ndarray, columns: np.ndarray) -> list[_Box]:
        """One box for those targets, or its halves' boxes if they are cheaper."""
        targets = self.x.take(rows, 1)
        low, high = targets.min(1), targets.max(1)
        columns, reach = self._sources_of(low, high, columns)

        grid = Separable.of(self.y.take(columns, 1), reach, self.tol)
        each_target, each_source = grid.seconds()
        way: Separable | Pairs = grid
        is_cheaper = each_target * len(rows) + each_source * len(columns) < PAIR * len(rows) * len(columns)
        if not (is_cheaper and reach < _FARTHEST and math.prod(grid.sizes) < _MOST_NODES):
            way, each_target, each_source = Pairs(), PAIR * len(columns), 0.0
        fixed = _BOX + (each_source + _SIFTED) * len(columns)
        own = _Box(torch.from_numpy(rows), torch.from_numpy(columns), way, fixed + each_target * len(rows))

        axis = int(np.argmax(high - low))
        if own.seconds < 3 * fixed or high[axis] - low[axis] < 1:  # a narrower box needs hardly fewer sources
            return [own]
        is_lower = targets[axis] < (low[axis] + high[axis]) / 2
        halves = [*self.boxes(rows[is_lower], columns), *self.boxes(rows[~is_lower], columns)]
        return halves if sum(box.seconds for box in halves) < own.seconds else [own]

    def _sources_of(self, low: np.ndarray, high: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, float]:
        """Those whose terms count anywhere in a box, and the greatest distance at which they do.

        The logarithm of a term over that of the leading source is linear in the target, so it is greatest at a corner.
        """
        offsets, halves = self.y.take(columns, 1) - ((low + high) / 2)[:, None], (high - low) / 2
        exponents = self.log_mass[0, columns] - 0.5 * np.square(offsets).sum(0)
        leader = exponents.argmax()
        greatest = exponents - exponents[leader] + (halves[:, None] * abs(offsets - offsets[:, leader, None])).sum(0)
        depth = math.log(self.y.shape[1] / (0.1 * self.tol))
        kept = columns[greatest > -depth]
        heavier = self.log_mass[0, kept].max() - self.log_mass[0, columns[leader]]
        return kept, math.sqrt(np.square(abs(offsets[:, leader]) + halves).sum() + 2 * (depth + heavier))
