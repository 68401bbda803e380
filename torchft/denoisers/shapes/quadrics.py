"""Local quadrics through the points of a shape: they measure its noise, and they remove it.

Around a point, the nearest ``k`` have principal axes. Their heights over the first ``dim`` of these are fitted by a
polynomial of degree two, which makes this an F-transform of that degree. Noise leaves the same residual variance at any
``k``, whereas what a quadric cannot follow grows quickly with ``k``. That tells noise from coarse sampling.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchft._runtime.modes import constants, detach, requires_grad
from torchft._runtime.tiles import by_tile
from torchft.linalg.basics import median
from torchft.ops.eigh import small_eigh
from torchft.ops.neighbors import nearest_among

_SIZES = (6, 12, 24, 48, 96, 192, 384)  # of the neighbourhoods in which the noise is measured
_CENTRES = 1500  # that measure it
_ENTRIES = 1 << 19  # neighbours that are fitted at once
_OVERLAP = 8  # fits of one size that cover a point, on average
_CHANCE = 2.0  # deviations by which a fit's residual may exceed the noise before it counts as a misfit
_THIN = 0.45  # of a neighbourhood's width: a cloud that is thicker at every size fills space, and has no surface


class Fit(NamedTuple):
    """Quadrics around ``m`` centres."""

    moves: Tensor  # (m, k, d): from each point to the quadric
    variance: Tensor  # (m,): of the heights about it
    leverage: Tensor  # (m, k): the share of a point's own noise that its fitted height keeps
    thickness: Tensor  # (m,): that variance over the one along the narrowest axis of the plane


def terms(dim: int) -> int:
    return math.comb(dim + 2, 2)


def _axes(covariance: Tensor, dim: int) -> tuple[Tensor, Tensor, Tensor]:
    """Normal axes, tangent axes, and the least tangent variance. The gradient stays finite where tangents tie."""
    values, vectors = small_eigh(detach(covariance))
    split = covariance.shape[-1] - dim
    normals, tangents = vectors[..., :split], vectors[..., split:]
    if requires_grad(covariance):
        gaps = (values[:, split:, None] - values[:, None, :split]).clamp(min=1e-9)
        turn = tangents.mT @ (covariance - covariance.detach()) @ normals / gaps
        normals, tangents = normals - tangents @ turn, tangents + normals @ turn.mT
    return normals, tangents, values[:, split]


def fit(around: Tensor, dim: int) -> Fit:
    """Fits each set of points ``(m, k, d)``."""
    count, size, ambient = around.shape
    offsets = around - around.mean(1, keepdim=True)
    radius = (offsets.square().sum((1, 2), keepdim=True) / size + 1e-60).sqrt()
    offsets = offsets / radius
    normals, tangents, narrowest = _axes(offsets.mT @ offsets / size, dim)
    along = offsets @ tangents
    heights = offsets @ normals
    first, second = torch.triu_indices(dim, dim, device=around.device)
    design = torch.cat([torch.ones_like(along[..., :1]), along, along[..., first] * along[..., second]], 2)
    ridge = 1e-9 * torch.eye(terms(dim), dtype=around.dtype, device=around.device)
    solved = design @ torch.linalg.inv(design.mT @ design + ridge)
    residuals = heights - solved @ (design.mT @ heights)
    variance = residuals.square().sum((1, 2)) / ((size - terms(dim)) * (ambient - dim))
    moves = -radius * residuals @ normals.mT
    return Fit(
        moves, variance * radius.view(count) ** 2, (solved * design).sum(2), variance / narrowest.clamp(min=1e-12)
    )


class Survey(NamedTuple):
    """A shape's dimension, the ``variance`` of its noise, and the ``size`` of neighbourhood that shows it best."""

    dim: int
    variance: Tensor
    size: int
    fills_space: bool = False


def _typical(variances: Tensor, freedom: int) -> Tensor:
    """From the lower third, where the shape is smoothest, through Wilson and Hilferty's quantile of χ²."""
    spread = 2 / (9 * freedom)
    return variances.quantile(1 / 3) / (1 - spread - 0.4307 * spread**0.5) ** 3


def survey(points: Tensor, dim: int | None) -> Survey:
    """Measures the noise across the shape. The variance is zero if the residuals never level off."""
    count, ambient = points.shape
    sizes = [size for size in _SIZES if size <= count // 2]
    with constants():
        fixed = detach(points)
        centres = torch.randperm(count, generator=torch.Generator().manual_seed(0), device="cpu")[:_CENTRES]
        near = nearest_among(fixed, fixed[centres.to(points.device)], max(sizes, default=1))
        dim = dim or _dimension(fixed[near[:, :96]])
    sizes = [size for size in sizes if size >= 2 * terms(dim)]
    if dim >= ambient or len(sizes) < 2:
        return Survey(dim, points.new_zeros(()), 0, fills_space=dim >= ambient)
    levels, growths = [], []
    for size in sizes:
        found = fit(points[near[:, :size]], dim)
        levels.append(_typical(found.variance, (size - terms(dim)) * (ambient - dim)))
        if len(levels) > 1:
            thin = bool(found.thickness.median() < _THIN**2)
            growths.append(float((levels[-1] / (levels[-2] + 1e-300)).detach()) if thin else math.inf)
            if growths[-1] < 1.1 or 1.5 * min(growths) < growths[-1]:
                break
    best = growths.index(min(growths))
    if growths[best] == math.inf:
        return Survey(dim, points.new_zeros(()), 0, fills_space=True)
    # At a sharp edge the misfit doubles with the size, and on a smooth shape it grows faster. This takes it out.
    growth = levels[best + 1] / (levels[best] + 1e-300)
    variance = levels[best] * ((2.2 - growth) / 0.8).clamp(0, 1)
    return Survey(dim, variance, sizes[best])


def _dimension(around: Tensor) -> int:
    """The usual number of directions in which a large neighbourhood is wide; a surface, in doubt."""
    widths = torch.linalg.svdvals(around - around.mean(1, keepdim=True))
    shares = median(widths / widths[:, :1].clamp(min=1e-300), 0)
    wide = int((shares > 0.3).sum())
    return max(1, min(wide, around.shape[2] - 1) if shares[-1] < 0.7 or around.shape[2] == 1 else wide)


def project(points: Tensor, variance: Tensor, dim: int, size: int) -> Tensor:
    """Moves each point to a mean of the quadrics of ``size`` points that cover it, each weighted by its precision.

    A quadric that straddles an edge has a residual beyond the noise, and so loses to those on one side. The point's
    own place counts as one more estimate. ``points`` is ``(copies, n, d)``, and all copies use the first's neighbours.
    """
    count = points.shape[1]
    with constants():
        fixed = detach(points[0])
        order = torch.randperm(count, generator=torch.Generator().manual_seed(size), device="cpu").to(points.device)
        near = nearest_among(fixed, fixed[order[: count * _OVERLAP // size + 1]], size)
    freedom = (size - terms(dim)) * (points.shape[2] - dim)

    def share(rows: Tensor) -> Tensor:
        found = fit(points[:, rows].flatten(0, 1), dim)
        excess = (found.variance / variance - 1 - _CHANCE * (2 / freedom) ** 0.5).relu()[:, None]
        weights = (1 / (found.leverage + 2 * excess).square())[..., None]
        both = torch.cat([weights * found.moves, weights], 2).view(len(points), -1, points.shape[2] + 1)
        return both.new_zeros(len(points), count, both.shape[2]).index_add(1, rows.flatten(), both)

    total = torch.zeros_like(points[..., :1])
    for tiles in near.split(16 * (_ENTRIES // size)):
        parts = by_tile(share, tiles.split(_ENTRIES // size))
        total = sum(parts, total)
    return points + total[..., :-1] / (total[..., -1:] + 1)
