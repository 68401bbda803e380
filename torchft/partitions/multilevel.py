"""Cubic B-splines on ever finer lattices, each of which transforms what the last left (Lee, Wolberg and Shin, 1997).

A level of spacing ``h`` finds the components ``c`` that minimise ``Σ w (r − B c)² + |c|²`` for the residual ``r``.
The last term makes a node with little weight fade, so that the coarser levels stand there. A sample's weight is the
level's own variance over all that it should not follow:

    1 / w = (s / h)^2.5 / v + 0.04 ρ^0.7.

The first part is the noise, which outweighs the signal from a spacing ``s`` down; but later where the coarser levels
found a roughness ``v`` above the mean. The second is the finer levels' detail, which near samples share. So it grows
with their density ``ρ``, and a crowd does not outvote a lone sample. The numbers were tuned on a terrain, a photograph
and smooth functions, each sampled in several ways.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchft._runtime.modes import detach, requires_grad
from torchft.domains.knn import knn
from torchft.linalg.basics import median, reciprocal
from torchft.ops.sparse import Csr
from torchft.ops.splines import layout_of, spline_pieces, spline_read, spline_spread, stencils

_ORDER = 4
_MARGIN = 4  # empty nodes past each end, by which a level fades smoothly to zero outside the samples
STEP = math.sqrt(2)  # between the spacings of two levels
_FINEST = 2.0**-20  # of the box, so that 64 bits can number the nodes
_GAPS = 1.0  # the finest spacing, in typical gaps between the samples
_DENSE_NODES = 1 << 18, 32  # a lattice of up to so many nodes, and so many more for each sample, is stored whole
_DECAY = 2.5  # of a level's variance with its spacing: between a thin-plate spline's and a cubic one's
_DETAIL, _SHARED = 0.04, 0.7
_LEAST_ROUGHNESS, _MEMORY = 0.2, 0.6  # the latter is the share of the roughness that one level hands to the next
_SWEEPS, _LEAST_GAIN = 3, 0.1  # of Chebyshev's iteration, and the lowest eigenvalue at which it aims
_DROWNED = 40  # times the mass of any node: under more noise than that a level is left out
_UNFELT = 0.2  # of the detail: less noise than that changes nothing


class Left(NamedTuple):
    """What the levels so far have left, and found. Both broadcast to ``(n, c)``."""

    residual: Tensor
    roughness: Tensor | float = 1.0


class Level:
    """One lattice under ``points (n, d)``, whose box is centred on zero and has the ``sides``.

    Signals are ``(n, c)``, and components have their channels first. Where most nodes would be empty, as under a
    surface or a few clusters, only the others are kept.
    """

    def __init__(self, points: Tensor, sides: list[float], spacing: float) -> None:
        self.points = points
        self.spacing = spacing
        self.sizes = [math.ceil(side / spacing - 1e-6) + _ORDER - 1 + 2 * _MARGIN for side in sides]
        self.origin = points.new_tensor([-(size - _ORDER + 1) * spacing / 2 for size in self.sizes])
        self.pieces = points.new_tensor(spline_pieces(_ORDER))
        self.kept: Tensor | None = None
        if math.prod(self.sizes) > _DENSE_NODES[0] + _DENSE_NODES[1] * len(points):
            nodes, weights = stencils(points, *self._splines(points), self.sizes)
            self.kept, places = nodes.unique(return_inverse=True)
            self.matrix = Csr.from_rows(places, weights, len(self.kept))

        mass = self.sums(
            points.new_ones(len(points), 1, dtype=torch.float64 if requires_grad(points) else torch.float32)
        )
        self.density = self.inverse(mass)
        self.detail = _DETAIL * self.density**_SHARED
        self.most_mass, self.least_detail = float(detach(mass).max()), float(detach(self.detail).min())

    def _splines(self, like: Tensor) -> tuple[Tensor, float, Tensor]:
        return self.origin, 1 / self.spacing, self.pieces.to(like.dtype)

    def sums(self, x: Tensor) -> Tensor:
        """``Bᵀ x``."""
        if self.kept is None:
            return spline_spread(self.points, *self._splines(x), x, layout_of(self.sizes))
        return self.matrix.matmul(x, transpose=True).mT

    def inverse(self, components: Tensor, points: Tensor | None = None) -> Tensor:
        """``B c``, at the samples or at other points."""
        if points is not None:  # past the margin all is zero
            points = points.clamp(self.origin, -self.origin)
        if self.kept is None:
            return spline_read(self.points if points is None else points, *self._splines(components), components)
        if points is None:
            return self.matrix.matmul(components.mT)
        nodes, weights = stencils(points, *self._splines(points), self.sizes)
        places = torch.searchsorted(self.kept, nodes).clamp(max=len(self.kept) - 1)
        return Csr.from_rows(places, weights * (self.kept[places] == nodes), len(self.kept)).matmul(components.mT)

    def noise(self, last: Tensor) -> Tensor:
        """Over its own variance, for signals whose noise takes over at the spacings ``last (c,)``."""
        return (last / self.spacing) ** _DECAY

    def feels(self, last: Tensor) -> Tensor:
        return self.noise(last) > _UNFELT * self.least_detail

    def is_drowned(self, last: Tensor) -> Tensor:
        return self.noise(last) > _DROWNED * self.most_mass

    def balanced_at(self) -> float:
        """The ``last`` at which a typical node has as much noise as signal."""
        return self.spacing * float(detach(self.density).log().mean().exp()) ** (1 / _DECAY)

    def fit(self, left: Left, last: Tensor, known: Tensor | float = 1.0) -> tuple[Tensor, Left]:
        """The components, from the samples that are ``known``, and what they leave.

        Each sweep is a direct F-transform of the residual, in which a node has 1 more than its samples' weight.
        """
        residual = left.residual
        noise = self.noise(last).to(residual) / (_LEAST_ROUGHNESS + (1 - _LEAST_ROUGHNESS) * left.roughness)
        weights = known * ~self.is_drowned(last) / (noise + self.detail.to(residual))
        divisors = self.sums(weights).add_(1)
        components = residual.new_zeros(())
        for sweep in range(_SWEEPS):
            root = 1 - (1 - _LEAST_GAIN) * math.sin(math.pi * (sweep + 0.5) / (2 * _SWEEPS)) ** 2
            change = self.sums(weights * residual).sub_(components).div_(divisors)
            residual = torch.sub(residual, self.inverse(change), alpha=1 / root)
            components = torch.add(components, change, alpha=1 / root)

        feels = self.feels(last)
        if not feels.any():
            return components, Left(residual)
        roughness = _MEMORY * left.roughness + (1 - _MEMORY) * self._roughness(left.residual - residual)
        return components, Left(residual, torch.where(feels, roughness, 1))

    def _roughness(self, found: Tensor) -> Tensor:
        """The local mean square of what it has found, over the mean of that."""
        energy = self.inverse(self.sums((found * reciprocal(found.detach().abs().amax(0))).square())) / self.density.to(
            found
        )
        return energy * reciprocal(energy.mean(0))


class Levels:
    """Those of ``points`` in a box of side 1 around zero, down to the gaps between them. Each is made when needed."""

    def __init__(self, points: Tensor) -> None:
        self.points = points
        self.sides = (2 * detach(points).amax(0)).tolist()
        self.count = 1 + max(0, round(-math.log(max(_GAPS * _typical_gap(detach(points)), _FINEST), STEP)))
        self._made: list[Level] = []

    def __iter__(self) -> Iterator[Level]:
        for place in range(self.count):
            if place == len(self._made):
                self._made.append(Level(self.points, self.sides, STEP**-place))
            yield self._made[place]


def _typical_gap(points: Tensor) -> float:
    """The median distance from a point to the nearest other; or 1, if there is none."""
    gap = float(median(knn(points, 1)[0][:, 0], 0)) if len(points) > 1 else 1.0
    return gap or _typical_gap(points.unique(dim=0))
