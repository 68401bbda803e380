"""Predicts the error of a fast sum, from a sample of the distances between the points.

If the entries of the matrix at distance ``r`` are off by ``δ(r)``, then the mean of ``δ`` over the pairs bounds the
error for any signal, and its root mean square gives the error for a random one. Each is compared with the same mean of
the kernel itself. Along one axis ``δ`` is measured, by interpolating the profile as the grid will.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from torchft.ops.gram import squared_distances
from torchft.ops.splines import spline_pieces
from torchft.summation.profiles import Profile, Smoothing

_SAMPLED = 400  # points of each set
_TRUSTED = 24  # of the least distances; below them the share of pairs is extrapolated
_SAFETY = 0.15  # of the tolerance: a random signal's result may be small by chance
_ALLOWED = np.array([5.0, 1.0])  # for the mean and the root mean square; the first is a bound, and needs no safety
_DECAYS = {4: 0.268, 8: 0.536, 12: 0.662, 16: 0.734}  # of an interpolating spline's response, from node to node


def margin(order: int, tol: float) -> int:
    """The number of nodes over which a kink in the samples spoils the spline."""
    return math.ceil(math.log(0.3 * tol) / math.log(_DECAYS[order]))


@functools.lru_cache(maxsize=256)
def spline_gains(order: int, period: int, offset: float = 0.0) -> np.ndarray:
    """The spectrum of the spline's values at the nodes (``offset`` 0) or between them (½), for ``rfft``."""
    weights = np.polyval(np.array(spline_pieces(order)), offset)
    distances = np.arange(order) - (order // 2 - 1) - offset
    return np.cos(2 * np.pi / period * np.arange(period // 2 + 1)[:, None] * distances) @ weights


class Distances:
    """A sample of the distances between two sets of points, which may be one."""

    def __init__(self, x: Tensor, y: Tensor) -> None:
        generator = torch.Generator().manual_seed(len(x))
        picks = [torch.randint(len(part), (_SAMPLED,), generator=generator, device="cpu") for part in (x, y)]
        sample = squared_distances(x[picks[0].to(x.device)], y[picks[1].to(x.device)])
        self.sorted = np.sqrt(np.sort(sample.numpy(force=True), axis=None))
        self.diagonal = 1 / len(y) if x is y else 0.0  # the share of pairs that are one point
        # Fewer radii stand for them: each of the least, and then ever longer runs.
        ends = np.unique(np.geomspace(1, len(self.sorted), 1500).round().astype(int))
        counts = np.diff(ends, prepend=0)
        self.radii = np.r_[0, self.sorted[ends - 1 - counts // 2]]
        self.shares = np.r_[self.diagonal, counts / len(self.sorted)]

    def within(self, radii: np.ndarray | float) -> np.ndarray:
        """The share of the pairs that are nearer than each radius."""
        counted = np.searchsorted(self.sorted, radii) / len(self.sorted)
        guessed = _TRUSTED / len(self.sorted) * np.minimum(1, radii / max(self.sorted[_TRUSTED], 1e-300)) ** 2
        return np.maximum(counted, guessed) + self.diagonal * (np.asarray(radii) > 0)


class Budget:
    """The error that a profile may have on those distances. With ``slopes``, its derivative is held to it too."""

    def __init__(self, profile: Profile, distances: Distances, tol: float, slopes: bool) -> None:
        self.profile = profile
        self.distances = distances
        self.tol = _SAFETY * tol
        self.slopes = slopes
        self.values = np.abs(profile.sampled(distances.radii))
        self.peak = self.values[distances.shares > 0].max()
        self.means = self._means(self.values, distances.shares)
        if slopes:
            apart = distances.radii[1:] + 1e-9
            rises = np.abs(profile.sampled(apart * 1.0001) - profile.sampled(apart)) / (apart * 0.0001)
            self.slope_means = self._means(rises, distances.shares[1:])

    @staticmethod
    def _means(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
        values = values[shares > 0]
        shares = shares[shares > 0]
        largest = values.max(initial=0) or 1  # so that no square underflows
        return largest * np.array([shares @ (values / largest), np.sqrt(shares @ (values / largest) ** 2)])

    def reach(self, farthest: float) -> float:
        """The radius beyond which the profile may be dropped; infinity if there is none before the ``farthest``."""
        tol = self.tol * (0.03 if self.slopes else 1)
        shares = self.distances.shares
        with np.errstate(invalid="ignore"):
            tails = np.cumsum((shares * self.values)[::-1])[::-1] / self.means[0]
        by_mean = self.distances.radii[tails > tol].max(initial=0)
        radii = np.geomspace(1e-9 * farthest, farthest, 1500)
        for _ in range(4):  # down to the very edge of a compact support
            matters = np.flatnonzero(~(np.abs(self.profile.sampled(radii)) <= tol * self.peak) | (radii <= by_mean))
            if len(matters) and matters[-1] == len(radii) - 1:
                return math.inf
            last = matters[-1] if len(matters) else 0
            radii = np.linspace(radii[last], radii[last + 1], 200)
        edge = float(radii[-1])
        return edge if self.profile.sampled(np.array([1.1 * edge]))[0] else self._support(edge)

    def _support(self, inside: float) -> float:
        """Where a profile that is zero a little further out comes to its end."""
        radii = np.linspace(inside, 1.1 * inside, 200)
        for _ in range(5):
            last = np.flatnonzero(self.profile.sampled(radii[:-1])).max(initial=0)
            radii = np.linspace(radii[last], radii[last + 1], 200)
        return float(radii[-1])


class Trial:
    """The profile on a grid of that ``step``, less a smooth part ``above`` that a coarser grid has taken."""

    def __init__(self, budget: Budget, step: float, farthest: float, above: Smoothing | None, dimension: int) -> None:
        self.budget, self.step, self.above = budget, step, above
        self.cells = math.ceil(farthest / step) + 2
        self.radii = np.arange(2 * (self.cells + margin(16, budget.tol)) + 1) * (step / 2)  # nodes, and midpoints
        self.values = budget.profile.sampled(self.radii)
        self.taken = 0 if above is None else self._smoothed(above)
        self.shares = np.diff(budget.distances.within(np.arange(self.cells + 1) * step))
        self.factor = 1.5 * math.sqrt(dimension)  # both ends of a pair are interpolated, along every axis

    def _smoothed(self, smoothing: Smoothing | None) -> np.ndarray:
        if smoothing is None:
            return self.values
        polynomial = smoothing.coefficients(self.budget.profile)
        inside = self.radii[self.radii < smoothing.radius]
        return np.r_[np.polyval(polynomial, 1 - (inside / smoothing.radius) ** 2), self.values[len(inside) :]]

    def passes(self, order: int, smoothing: Smoothing | None) -> bool:
        values = self._smoothed(smoothing) - self.taken
        nodes = np.r_[values[::2], values[-3:0:-2]]
        shift = np.exp(1j * np.pi / len(nodes) * np.arange(len(nodes) // 2 + 1))
        gains = shift * spline_gains(order, len(nodes), 0.5) / spline_gains(order, len(nodes))
        errors = np.abs(np.fft.irfft(np.fft.rfft(nodes) * gains)[: self.cells] - values[1 : 2 * self.cells : 2])
        errors[:-1] = np.maximum(errors[:-1], errors[1:])  # it changes sign, and may be small in one cell by chance
        means = self.factor * Budget._means(errors, self.shares)
        allowed = _ALLOWED * self.budget.tol
        if not (means <= allowed * self.budget.means).all():
            return False
        # The error oscillates with the nodes, so its slope is about π / step times its size.
        slopes = means * (math.pi / self.step)
        return not self.budget.slopes or bool((slopes <= allowed * self.budget.slope_means).all())
