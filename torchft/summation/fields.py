"""The parts that a fast sum is made of. Each covers some ``rows`` and ``columns`` of the matrix, or all if None."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchft._runtime.cache import Cache
from torchft._runtime.modes import detach, requires_grad
from torchft.ops.nearby import TABLE, near_runs, nearby_sum, spatial_order
from torchft.ops.splines import layout_of, spline_pieces, spline_read, spline_spread
from torchft.summation import accuracy, lattice
from torchft.summation.profiles import Profile, Smoothing, smooth_part, table_of

_MOST_NODES_AT_ONCE = 1 << 24  # over all columns
_SORTED_FROM = 1 << 17  # nodes, from which a grid leaves the cache, and the points should come in order


def _picked(values: Tensor, index: Tensor | None) -> Tensor:
    return values if index is None else values.index_select(0, index)


def _shrinkage(profile: Profile) -> Tensor | None:
    """A factor on distances that is 1, and carries the gradient in the width, if that is wanted."""
    return profile.width.detach() / profile.width if requires_grad(profile.width) else None


@dataclasses.dataclass
class Term:
    rows: Tensor | None
    columns: Tensor | None
    kept: Cache = dataclasses.field(default_factory=Cache, init=False)

    def wants_order(self) -> bool:
        return True

    def sort(self, x: Tensor, y: Tensor, orders: dict[Any, Tensor]) -> None:
        """Puts its points in spatial order. ``orders`` holds those that are known already."""

        def ordered(points: Tensor, index: Tensor | None, side: str) -> Tensor:
            key = side if index is None else id(index)
            if key not in orders:
                order = spatial_order(_picked(points, index))
                orders[key] = order if index is None else index[order]
            return orders[key]

        if self.wants_order():
            self.rows, self.columns = ordered(x, self.rows, "x"), ordered(y, self.columns, "x" if x is y else "y")

    def product(self, profile: Profile, x: Tensor, y: Tensor, v: Tensor, transpose: bool) -> Tensor:
        """Its part of the matrix times ``v``, on its own points. For its ``transpose`` they come swapped."""
        raise NotImplementedError

    def _once(self, key: Any, is_live: bool, build: Any) -> Any:
        """Builds a value afresh where a gradient may flow through it, and else once."""
        return build() if is_live else self.kept.constant(key, (), build)

    def add_to(self, out: Tensor | None, profile: Profile, x: Tensor, y: Tensor, v: Tensor, transpose: bool) -> Tensor:
        own_x = self._once("x", requires_grad(x), lambda: _picked(x, self.rows))
        is_square = x is y and self.rows is self.columns
        own_y = own_x if is_square else self._once("y", requires_grad(y), lambda: _picked(y, self.columns))
        rows, columns = (self.columns, self.rows) if transpose else (self.rows, self.columns)
        points = (own_y, own_x) if transpose else (own_x, own_y)
        part = self.product(profile, *points, _picked(v, columns), transpose)
        if rows is None:
            return part if out is None else out + part
        return (part.new_zeros(len(y if transpose else x), part.shape[1]) if out is None else out).index_add(
            0, rows, part
        )


@dataclasses.dataclass
class NearField(Term):
    """The pairs within the ``radius``, less the ``smoothing`` that a grid took. ``pieces`` are of a table."""

    radius: float
    smoothing: Smoothing | None
    pieces: int

    def product(self, profile: Profile, x: Tensor, y: Tensor, v: Tensor, transpose: bool) -> Tensor:
        def formula() -> tuple[Tensor, Tensor]:
            table = v.new_zeros(0, 4) if profile.name else table_of(profile, self.radius, self.pieces).to(v.dtype)
            return table, v.new_zeros(0) if self.smoothing is None else self.smoothing.polynomial(profile).to(v.dtype)

        shrinkage = _shrinkage(profile)

        def in_space(points: Tensor) -> Tensor:
            points = points if shrinkage is None else points * shrinkage
            return points if points.shape[1] == 3 else torch.nn.functional.pad(points, (0, 3 - points.shape[1]))

        table, polynomial = self._once(v.dtype, requires_grad(*profile.parameters), formula)
        own, others = in_space(x), None if x is y else in_space(y)

        def listed() -> Tensor:
            return near_runs(detach(own), detach(own if others is None else others), self.radius)

        pairs = None if x.is_cpu else self._once(("pairs", transpose and x is not y), False, listed)
        return nearby_sum(profile.name or TABLE, self.radius, table, polynomial, own, others, v, pairs)


@dataclasses.dataclass
class FarField(Term):
    """The smooth part within ``smoothing``, less that within ``above``: spread to a grid, convolved, and read back.

    The grid has ``sizes`` nodes, a ``step`` apart, and the convolution wraps around after the ``periods``.
    """

    origin: Tensor
    step: float
    order: int
    sizes: Sequence[int]
    periods: Sequence[int]
    smoothing: Smoothing | None
    above: Smoothing | None

    def wants_order(self) -> bool:
        return math.prod(self.sizes) > _SORTED_FROM

    def _gains(self, profile: Profile) -> Tensor:
        """The kernel's spectrum, over that of the splines on both sides, so that the nodes' values are exact.

        The width's gradient passes through here. Through the points, each one's error would count by its distance from
        the centre.
        """
        shrinkage = _shrinkage(profile)
        dimension = len(self.periods)
        steps = [self.step] * dimension if shrinkage is None else self.step * shrinkage.expand(dimension)
        radii = lattice.octant_radii(self.periods, steps, self.origin.device)
        exact = profile.function(radii).double()
        values = smooth_part(profile, self.smoothing, radii, exact)
        if self.above is not None:
            values = values - smooth_part(profile, self.above, radii, exact)
        spectrum = lattice.even_spectrum(values)
        for axis, period in enumerate(self.periods):
            splines = torch.from_numpy(accuracy.spline_gains(self.order, period)).to(spectrum.device)
            spectrum = spectrum / splines.square().view(-1, *[1] * (len(self.periods) - 1 - axis))
        return spectrum

    def product(self, profile: Profile, x: Tensor, y: Tensor, v: Tensor, transpose: bool) -> Tensor:
        is_learned = requires_grad(profile.width, *profile.parameters)
        gains = self._once(v.dtype, is_learned, lambda: lattice.unfolded(self._gains(profile).to(v.dtype)))
        pieces = self._once((v.dtype, "pieces"), False, lambda: v.new_tensor(spline_pieces(self.order)))
        splines = (self.origin, 1 / self.step, pieces)
        results = []
        for columns in v.split(max(1, _MOST_NODES_AT_ONCE // math.prod(self.periods)), 1):
            components = spline_spread(y, *splines, columns, layout_of(self.sizes))
            results.append(spline_read(x, *splines, lattice.convolved(components, gains, self.periods)))
        return results[0] if len(results) == 1 else torch.cat(results, 1)
