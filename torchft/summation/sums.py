"""The ways to take a radial kernel's product with a signal faster than pair by pair. They keep what they set up."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchft._runtime.cache import Cache, eagerly
from torchft._runtime.modes import broadcast_shapes, detach, is_batched, is_compiling, requires_grad
from torchft.linalg.basics import as_columns, from_columns, median
from torchft.summation import lattice, planning
from torchft.summation.profiles import Profile

LEAST_TOL = {torch.float32: 1e-6, torch.float64: 1e-13}
COMPACT = ("triangular", "raised_cosine")
_PLANNED_FROM = 0.02  # seconds of the direct sum, under which planning would not pay
_NARROW_FROM = 0.99e-5  # the tolerance down to which float32 serves
_FINGERPRINT = np.r_[0, np.geomspace(1e-6, 1e6, 400)]  # radii at which a user's profile is watched for changes


class Sums(Protocol):
    def may_serve(self, name: str | None, x: Tensor, y: Tensor) -> bool:
        """Whether to try at all, for a fused profile of that name, or any other."""

    def product(self, profile: Profile, x: Tensor, y: Tensor, v: Tensor, transpose: bool) -> Tensor | None:
        """``K(x, y) v``, or with the transpose; or None, to leave it to the direct sum."""


def _fingerprint(profile: Profile) -> list[object]:
    """What tells this profile from any other."""
    if profile.name:
        return [profile.name]
    return [profile.sampled(_FINGERPRINT).tobytes(), *profile.parameters]


class Scattered:
    """Sums over any points, to a ``tol``; or, with None, exactly, by skipping what a compact kernel cannot reach.

    The plan holds each derivative that is asked for to the tolerance too: in the points, the widths and the profile.
    """

    def __init__(self, cache: Cache, tol: float | None) -> None:
        self.cache, self.tol = cache, tol
        self._places: dict[object, int] = {}

    def may_serve(self, name: str | None, x: Tensor, y: Tensor) -> bool:
        if self.tol is None and name not in COMPACT:
            return False
        each = planning.PAIR if name else planning.PAIR_IN_TORCH
        return x.shape[-1] <= 3 and each * x.shape[-2] * y.shape[-2] >= _PLANNED_FROM

    def product(self, profile: Profile, x: Tensor, y: Tensor, v: Tensor, transpose: bool) -> Tensor | None:
        if not self.may_serve(profile.name, x, y) or not v.numel():
            return None
        if is_compiling():  # a plan depends on the values of the points
            return None if self.tol is None else eagerly(lambda: self.product(profile, x, y, v, transpose))
        if is_batched(x, y, profile.width, *profile.parameters):
            return None
        if x.ndim == y.ndim == 2:
            out = self._for_one_set(profile, x, y, as_columns(v), transpose, 0)
            return None if out is None else from_columns(out, v.shape)
        return self._for_each_set(profile, x, y, v, transpose)

    def _for_each_set(self, profile: Profile, x: Tensor, y: Tensor, v: Tensor, transpose: bool) -> Tensor | None:
        """Each set of a batch has a plan of its own. They are large, so the loop costs nothing."""
        sets = broadcast_shapes(x.shape[:-2], y.shape[:-2])
        lead = broadcast_shapes(sets, v.shape[:-2])
        sets = lead[len(lead) - len(sets) :]
        xs, ys = (points.expand(*sets, -1, -1).flatten(0, -3) for points in (x, y))
        signals = v.expand(*lead, -1, -1).reshape(-1, len(xs), *v.shape[-2:])
        results = []
        for item, (rows, signal) in enumerate(zip(xs, signals.unbind(1), strict=True)):
            out = self._for_one_set(profile, rows, rows if x is y else ys[item], as_columns(signal), transpose, item)
            if out is None:
                return None
            results.append(from_columns(out, signal.shape))
        return torch.stack(results, 1).reshape(*lead, -1, v.shape[-1])

    def _for_one_set(
        self, profile: Profile, x: Tensor, y: Tensor, v: Tensor, transpose: bool, item: int
    ) -> Tensor | None:
        geometry = [x] if x is y else [x, y]
        identity = (*map(len, geometry), item)
        inputs = [*geometry, profile.width, *_fingerprint(profile)]
        # The parts of a sum of kernels each get their own place in the cache, in the order in which they come.
        place = self._places.setdefault(
            (*detach(profile.width).flatten().tolist(), inputs[len(geometry) + 1]), len(self._places)
        )
        slopes = self.tol is not None and requires_grad(*geometry, profile.width)
        stretches = slopes and requires_grad(profile.width)
        is_learned = self.tol is not None and requires_grad(*profile.parameters)
        is_wide = v.dtype == torch.float64 or (self.tol is not None and self.tol < _NARROW_FROM) or slopes or is_learned
        self.cache.size = max(self.cache.size, 8 * (item + 1) * len(self._places))

        def in_widths(parts: list[Tensor], centre: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
            if requires_grad(*parts):
                scaled = [(points - centre) / width for points in parts]
            else:  # a large array's fresh pages cost more than its arithmetic
                scaled = [points.to(centre.dtype, copy=True).sub_(centre).div_(width) for points in parts]
            return scaled[0], scaled[-1]

        def build() -> tuple[Tensor, planning.Task, list[planning.Term] | None]:
            centre = median(detach(y)[:: 1 + len(y) // 1024].double(), 0)  # which no lost point can move
            points = in_widths([detach(part) for part in geometry], centre, detach(profile.width))
            changes = profile.changes() if is_learned else ()
            task = planning.Task(profile, *points, self.tol, slopes, is_wide, changes, stretches)
            orders = self.cache.constant(("orders", identity), geometry, dict[object, Tensor])
            return centre, task._replace(profile=None, changes=()), planning.plan(task, orders)  # type: ignore[arg-type]

        key = "plan", identity, place, self.tol, slopes, stretches, is_learned, is_wide
        centre, task, terms = self.cache.constant(key, inputs, build)
        if terms is None:
            return None
        points = in_widths(geometry, centre, profile.width.detach()) if requires_grad(*geometry) else (task.x, task.y)
        signal = v.double() if is_wide else v
        out = None
        for term in terms:
            out = term.add_to(out, profile, *points, signal, transpose)
        assert out is not None
        return out.to(v.dtype) if profile.factor is None else (profile.factor * out).to(v.dtype)


class OnGrid(NamedTuple):
    """Sums over the points of a grid, which are convolutions. They are exact to the rounding of their largest term."""

    cache: Cache
    shape: Sequence[int]
    spacing: Sequence[float]

    def may_serve(self, name: str | None, x: Tensor, y: Tensor) -> bool:
        return True

    def product(self, profile: Profile, x: Tensor, y: Tensor, v: Tensor, transpose: bool) -> Tensor:
        def steps() -> Tensor:
            return torch.tensor(self.spacing, dtype=torch.float64, device=v.device) / profile.width.to(v.device)

        if lattice.is_separable(profile.name, self.shape):
            inputs = [profile.width, (*self.shape, *self.spacing), v.device]
            factors = self.cache.get(
                ("factors", v.dtype), inputs, lambda: lattice.gaussian_factors(self.shape, steps(), v.dtype)
            )
            return lattice.by_axis(factors, v)
        periods = [lattice.fast_period(max(2, 2 * size - 2)) for size in self.shape]

        def gains() -> Tensor:
            values = profile.function(lattice.octant_radii(periods, steps(), v.device)).double()
            return lattice.unfolded(lattice.even_spectrum(values))

        inputs = [profile.width, (*self.shape, *self.spacing), v.device, profile.name]
        spectrum = self.cache.get(("gains", profile.name), inputs, gains) if profile.name else gains()
        columns = as_columns(v).mT.reshape(-1, *self.shape).double()
        out = lattice.convolved(columns, spectrum, periods).reshape(-1, math.prod(self.shape)).mT
        return from_columns((out if profile.factor is None else profile.factor * out).to(v.dtype), v.shape)
