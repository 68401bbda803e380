"""Chooses the cheapest terms that sum a profile to a tolerance. Points are in widths, and costs in seconds.

The costs were measured on two cores with AVX2. Only their ratios matter.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from torchft.summation import accuracy, lattice
from torchft.summation.accuracy import Budget, Distances, Trial
from torchft.summation.fields import FarField, NearField, Term
from torchft.summation.profiles import Profile, Smoothing, table_size

PAIR = 2.5e-10  # of the direct sum, with a fused profile in float32
PAIR_IN_TORCH = 4e-9
_NEAR_PAIR, _TABLE_PAIR = 7e-10, 2.5e-9  # within the radius; this covers those just outside it
_NEAR_POINT = 2e-7  # sorting it, and finding its tile's neighbours
_SPLINE_POINT, _SPLINE_NODE = 1.5e-8, 5e-11  # for each point, and for each node that it covers
_PERIOD_NODE = 1.2e-8  # its share of the kernel's spectrum and of the convolution
_TERM = 1e-3
_MOST_NODES = (1 << 21, 1 << 24, 5 << 23)  # of a period, by dimension; in float64, half as many
_FINER = 1.15  # from one step that is tried to the next
_RADII = ((2.5, 3), (3.5, 4), (4.5, 5), (5.5, 6), (7, 7), (9, 8), (12, 10), (16, 12), (22, 13))  # in steps, and terms
_SPLIT_FROM = 0.05  # seconds that a set of points must cost, and as much again for each 30,000 points, to be split
_CLUSTER_CELLS = (4096, 64, 16)  # across a set, by dimension, when clusters are looked for
_DEEPEST = 6
_FOLD = 256  # points that are taken as one row
_TRIAL, _TRIAL_NODE = 1e-3, 4e-6  # of trying a step: for each profile, and for each of its radii
_PLANNING = 0.5  # of the direct sum's cost, that the trials may take


class Plan(NamedTuple):
    cost: float
    terms: list[Term]

    def then(self, other: "Plan") -> "Plan":
        return Plan(self.cost + other.cost, self.terms + other.terms)


NO_PLAN = Plan(math.inf, [])


class Task(NamedTuple):
    """The sum of a ``profile`` from points ``y`` to points ``x``. ``tol=None`` asks to be exact."""

    profile: Profile
    x: Tensor
    y: Tensor
    tol: float | None
    slopes: bool
    is_wide: bool  # whether it runs in float64
    changes: Sequence[Profile] = ()  # of the profile with its parameters, which must meet the tolerance too
    stretches: bool = False  # whether the width is being learned

    def direct_cost(self, pairs: int) -> float:
        return pairs * ((1 + self.is_wide) * PAIR if self.profile.name else PAIR_IN_TORCH)


class Allowance:
    """The seconds that are left for planning.

    They are counted and not timed, so that a plan is the same on every run.
    """

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds

    def pays(self, cost: float) -> bool:
        if is_affordable := cost <= self.seconds:
            self.seconds -= cost
        return is_affordable


class Trials(NamedTuple):
    """One for the profile, and one for each of its changes."""

    each: list[Trial]

    def passes(self, order: int, smoothing: Smoothing | None) -> bool:
        return all(trial.passes(order, smoothing) for trial in self.each)


def _bounds(points: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the greatest of each coordinate. torch reduces long rows far faster than rows of three."""
    whole = len(points) // _FOLD * _FOLD
    if whole:
        folded = points[:whole].reshape(whole // _FOLD, -1)
        points = torch.cat([folded.amin(0).view(_FOLD, -1), folded.amax(0).view(_FOLD, -1), points[whole:]])
    return points.amin(0), points.amax(0)


class Block:
    """The pairs of some ``rows`` with some ``columns``."""

    def __init__(
        self, task: Task, allowance: Allowance, rows: Tensor | None = None, columns: Tensor | None = None
    ) -> None:
        self.task, self.allowance, self.rows, self.columns = task, allowance, rows, columns
        self.x = task.x if rows is None else task.x[rows]
        if task.x is task.y and rows is columns:
            self.y = self.x
        else:
            self.y = task.y if columns is None else task.y[columns]
        bounds = [_bounds(points) for points in ([self.x] if self.x is self.y else [self.x, self.y])]
        self.low = torch.stack([low for low, _ in bounds]).amin(0)
        self.extents = (torch.stack([high for _, high in bounds]).amax(0) - self.low).tolist()
        self.diameter, self.points = math.hypot(*self.extents), len(self.x) + len(self.y)
        self.distances = Distances(self.x, self.y)
        self.precision = 2 if task.is_wide else 1

    def near_cost(self, radius: float) -> float:
        pairs = float(self.distances.within(radius)) * len(self.x) * len(self.y)
        each = _NEAR_PAIR if self.task.profile.name else _TABLE_PAIR
        return _TERM + self.precision * each * pairs + _NEAR_POINT * self.points

    def nearby(self, radius: float, smoothing: Smoothing | None) -> Plan:
        profile = self.task.profile
        tol = (self.task.tol or 0) * (1e-3 if self.task.slopes or self.task.changes else 0.05)
        radius = min(radius, 1.01 * self.diameter + 1e-6) if smoothing is None else radius
        nearest = 0 if self.x is self.y else self.distances.sorted[0]
        sizes = (
            [0] if profile.name else [table_size(own, nearest, radius, tol) for own in (profile, *self.task.changes)]
        )
        if None in sizes:
            return NO_PLAN
        pieces = max(size or 0 for size in sizes)
        return Plan(self.near_cost(radius), [NearField(self.rows, self.columns, radius, smoothing, pieces)])

    def trials(self, budgets: list[Budget], step: float, span: float, above: Smoothing | None) -> Trials | None:
        """None if the planning has cost enough."""
        if not self.allowance.pays(len(budgets) * (_TRIAL + _TRIAL_NODE * span / step)):
            return None
        return Trials([Trial(budget, step, span, above, len(self.extents)) for budget in budgets])

    def gridded(self, step: float, order: int, reach: float, above: Smoothing | None) -> Plan:
        """The term with that step, still without its smoothing. The profile may be dropped beyond the ``reach``."""
        cells = [int(extent / step) + 1 for extent in self.extents]
        reached = min(reach / step, 1e9) + order
        margin = accuracy.margin(order, self.task.tol or 1)
        # The periodic kernel must be true out to the extent: by having died away, or by a margin before its kink.
        least = [max(min(max(own, reached) + reached, 2 * (own + margin)), own + order) for own in cells]
        periods = [lattice.fast_period(math.ceil(length)) for length in least]
        if math.prod(periods) * self.precision > _MOST_NODES[len(cells) - 1]:
            return NO_PLAN
        splines = self.points * (_SPLINE_POINT + self.precision * _SPLINE_NODE * order ** len(cells))
        cost = _TERM + splines + self.precision * _PERIOD_NODE * math.prod(periods)
        sizes = [own + order - 1 for own in cells]
        return Plan(cost, [FarField(self.rows, self.columns, self.low, step, order, sizes, periods, None, above)])


def _orders(tol: float) -> tuple[int, ...]:
    """The orders of spline that can be cheapest at a tolerance."""
    by_tolerance = {3e-4: (4, 8), 3e-6: (8,), 3e-9: (8, 12)}
    return next((orders for least, orders in by_tolerance.items() if tol > least), (12, 16))


def _least_smoothing(trial: Trials, order: int, affordable: list[Smoothing]) -> Smoothing | None:
    """The first that passes, by bisection; or None."""
    if not affordable or not trial.passes(order, affordable[-1]):
        return None
    low = -1
    high = len(affordable) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if trial.passes(order, affordable[middle]) else (middle, high)
    return affordable[high]


def _with_smoothing(grid: Plan, smoothing: Smoothing) -> Plan:
    (term,) = grid.terms
    assert isinstance(term, FarField)
    term.smoothing = smoothing
    return grid


def _one_grid(block: Block, budgets: list[Budget], reach: float, above: Smoothing | None, to_beat: float) -> Plan:
    """The best plan of one grid, with the near pairs if it needs them."""
    best = Plan(to_beat, [])
    rest = None
    span = min(reach, block.diameter)
    step = span / 3 if span else 1.0
    while span / step < _MOST_NODES[0]:
        grids = {order: block.gridded(step, order, reach, above) for order in _orders(budgets[0].tol)}
        grids = {order: grid for order, grid in grids.items() if grid.cost < best.cost}
        if not grids or (trial := block.trials(budgets, step, span, above)) is None:
            break
        for order, grid in grids.items():
            if grid.cost < best.cost and trial.passes(order, None):
                best, rest = grid, None
                continue
            smoothings = [Smoothing(steps * step, terms) for steps, terms in _RADII if steps * step < reach]
            affordable = [own for own in smoothings if grid.cost + block.near_cost(own.radius) < best.cost]
            if smoothing := _least_smoothing(trial, order, affordable):
                best = Plan(grid.cost + block.near_cost(smoothing.radius), _with_smoothing(grid, smoothing).terms)
                rest = smoothing
        step /= _FINER ** (3 / len(block.extents))
    if not best.terms:
        return NO_PLAN
    return (
        best
        if rest is None
        else Plan(best.cost - block.near_cost(rest.radius), best.terms).then(block.nearby(rest.radius, rest))
    )


def _clusters(block: Block, radius: float) -> list[np.ndarray]:
    """For the rows and for the columns, the cluster of each, or −1. Different clusters are beyond the radius."""
    side = max(radius, max(block.extents) / _CLUSTER_CELLS[len(block.extents) - 1] / 8)
    shape = [int(extent / side) + 1 for extent in block.extents]
    strides = block.low.new_tensor([math.prod(shape[axis + 1 :]) for axis in range(len(shape))])
    cells = [
        (((points - block.low) / side).floor() @ strides).long().numpy(force=True) for points in (block.x, block.y)
    ]
    cells = [own.clip(max=math.prod(shape) - 1) for own in cells]
    counts = np.bincount(np.concatenate(cells), minlength=math.prod(shape)).reshape(shape)
    labels = scipy.ndimage.label(counts >= max(32, 0.002 * counts.max()), np.ones([3] * len(shape)))[0].ravel()
    sizes = [np.bincount(labels[own], minlength=labels.max() + 1) for own in cells]
    is_worthwhile = _NEAR_PAIR * sizes[0] * sizes[1] > _SPLIT_FROM / 2
    is_worthwhile[0] = False
    numbers = np.where(is_worthwhile, np.cumsum(is_worthwhile) - 1, -1)
    return [numbers[labels[own]] for own in cells]


def _by_cluster(block: Block, radius: float, smoothing: Smoothing | None, depth: int) -> Plan:
    """The pairs within the radius: a plan of its own inside each cluster, and near pairs for the points outside."""
    task = block.task
    (of_rows, of_columns) = _clusters(block, radius)
    is_square = block.x is block.y

    def chosen(flags: np.ndarray, among: Tensor | None) -> Tensor:
        index = torch.from_numpy(np.flatnonzero(flags)).to(task.x.device)
        return index if among is None else among[index]

    clusters = []
    for number in range(of_rows.max() + 1):
        rows = chosen(of_rows == number, block.rows)
        clusters.append(
            Block(task, block.allowance, rows, rows if is_square else chosen(of_columns == number, block.columns))
        )
    if not clusters or (len(clusters) == 1 and clusters[0].diameter > 0.6 * block.diameter):
        return NO_PLAN
    plan = Plan(0.0, [])
    for cluster in clusters:
        plan = plan.then(_plan_block(cluster, radius, smoothing, depth + 1))
    for rows_in, columns_in in ((of_rows < 0, np.ones_like(of_columns, bool)), (of_rows >= 0, of_columns < 0)):
        if rows_in.any() and columns_in.any():
            plan = plan.then(
                Block(task, block.allowance, chosen(rows_in, block.rows), chosen(columns_in, block.columns)).nearby(
                    radius, smoothing
                )
            )
    return plan


def _over_clusters(block: Block, budgets: list[Budget], reach: float, above: Smoothing | None, depth: int) -> Plan:
    """A grid that takes all but a short range, if the reach is not short already; and then the clusters."""
    radius = max(block.extents) / _CLUSTER_CELLS[len(block.extents) - 1]
    if reach <= 2 * radius:
        return _by_cluster(block, reach, above, depth)
    order = _orders(budgets[0].tol)[-1]
    for steps, terms in _RADII:
        step = radius / steps
        while (grid := block.gridded(step, order, reach, above)) is NO_PLAN and steps * step < block.diameter:
            step *= _FINER
        smoothing = Smoothing(steps * step, terms)
        if grid is NO_PLAN or smoothing.radius >= reach:
            continue
        trial = block.trials(budgets, step, min(reach, block.diameter), above)
        if trial is not None and trial.passes(order, smoothing):
            return _with_smoothing(grid, smoothing).then(_by_cluster(block, smoothing.radius, smoothing, depth))
    return NO_PLAN


def _plan_block(block: Block, reach: float | None, above: Smoothing | None, depth: int) -> Plan:
    """The profile less its smooth part ``above``, which matters out to the ``reach``; that is found if it is None."""
    task = block.task
    assert task.tol is not None
    every = [Budget(task.profile, block.distances, task.tol, task.slopes)]
    changes = [*task.changes, task.profile.stretch()] if task.stretches else task.changes
    every += [Budget(change, block.distances, task.tol, False) for change in changes]
    reach = max(budget.reach(block.diameter or 1) for budget in every) if reach is None else reach
    best = block.nearby(reach, above) if reach < math.inf else NO_PLAN
    if not (budgets := [budget for budget in every if budget.peak > 0]):
        return best
    to_beat = min(best.cost, PAIR_IN_TORCH * len(block.x) * len(block.y))
    best = min(best, _one_grid(block, budgets, reach, above, to_beat), key=lambda plan: plan.cost)
    if depth < _DEEPEST and best.cost > _SPLIT_FROM * (1 + block.points / 30_000) and block.diameter:
        best = min(best, _over_clusters(block, budgets, reach, above, depth), key=lambda plan: plan.cost)
    return best


def plan(task: Task, orders: dict[object, Tensor]) -> list[Term] | None:
    """The terms, or None where the direct sum is about as fast. ``orders`` keeps the spatial orders of the points."""
    direct = task.direct_cost(len(task.x) * len(task.y))
    block = Block(task, Allowance(max(_PLANNING * direct, 100 * _TRIAL)))
    if not math.isfinite(block.diameter):
        return None
    best = block.nearby(1.0, None) if task.tol is None else _plan_block(block, None, None, 0)
    # A grid's cost grows faster with the signal's columns than the direct sum's, so it must win clearly.
    if best.cost * (3 if any(isinstance(term, FarField) for term in best.terms) else 1.2) > direct:
        return None
    subsets = [(term.rows, term.columns) for term in best.terms]  # alive, so that their identities stay apart
    known = dict(orders)
    for term in best.terms:
        term.sort(task.x, task.y, known)
    orders |= {side: known[side] for side in ("x", "y") if side in known}
    del subsets
    return best.terms
