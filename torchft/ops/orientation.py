"""Normals of a surface that is known by its points ``(n, 3)`` and the table ``near (n, k)`` of their neighbours.

A step ``e`` to a neighbour is measured in the root mean square of its point's steps. Its direction is
``ê = e / √(|e|² + s)``, where the ``softening (n,)`` keeps a step that is no longer than the noise from looking steep.
The numbers were tuned on the training shapes of FAUST and on noisy samples of other meshes. The native loops get them
as ``TUNING``.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchft.ops.backend import host_backend
from torchft.ops.eigh import small_eigh
from torchft.ops.entries import greatest, take, totals


class _Tuning(NamedTuple):
    core: float = 0.1  # added to |e|² in the weights, so that no one neighbour takes them all
    doubt: float = 1.0  # a point's votes fall as exp(−doubt × thickness)
    step: float = 0.8  # the slope between two parallel planes at which they are no longer taken for one sheet
    most_step: float = 2.0  # of the squared slope over that
    few_links: float = 4.0  # a border with so little weight has half the confidence of its mean vote
    closure: float = 0.8  # the vote of two closed patches for both facing outward
    depth: float = 0.14  # volume over area, in steps, from which a patch has an inside
    patience: float = 0.85  # by which the confidence that a merger needs falls in each round
    rounds: float = 30  # after which any will do


TUNING = _Tuning()


def _over(x: Tensor) -> Tensor:
    return x.reciprocal().masked_fill_(x <= 0, 0)


class Planes(NamedTuple):
    """Those through each point that best fit its nearest neighbours."""

    normals: Tensor  # (n, 3), of either sign
    thickness: Tensor  # (n,): the least eigenvalue of the fit over the next
    steepest: Tensor  # (n,): the greatest |ê · normal|


def _steps(points: Tensor, near: Tensor, softening: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The directions ``(n, k, 3)``, the closeness ``1 / (|e|² + s + core)``, and the units ``(n,)``."""
    steps = points[near] - points[:, None]
    squared = steps.square().sum(2)
    mean = squared.mean(1, keepdim=True)
    softened = squared + softening[:, None] * mean
    return (
        steps * _over(softened).sqrt()[..., None],
        mean * _over(softened + TUNING.core * mean),
        mean.sqrt()[:, 0],
    )


def fit_planes(points: Tensor, near: Tensor, softening: Tensor, peers: int) -> Planes:
    """Minimises ``Σ closeness⁴ (ê · normal)²``, in float64. Only the very nearest surely share its sheet.

    That many ``peers`` among them weigh alike. With more than one, no single point of a close sheet can tilt the plane.
    """
    if native := host_backend(points.device):
        planes = Planes(points.new_empty(points.shape), *points.new_empty(2, len(points)))
        native("fit_planes", points, near, softening, points.new_tensor(TUNING), min(peers, near.shape[1]), *planes)
        return planes
    directions, closeness, _ = _steps(points, near, softening)
    closeness = torch.minimum(closeness, closeness[:, :peers][:, -1:])
    values, vectors = small_eigh((closeness[..., None] ** 4 * directions).mT @ directions)
    normals = vectors[..., 0]
    thickness = values[:, 0].relu() / (values[:, 1] + 1e-7 * values[:, 2] + 1e-300)
    return Planes(normals, thickness, (directions @ normals[..., None]).abs().amax((1, 2)))


def orient(points: Tensor, near: Tensor, softening: Tensor, planes: Planes, hints: Tensor, inertia: float) -> Tensor:
    """Unit normals that agree along the surface, and point out of each connected piece.

    Links vote on whether their ends agree, and patches merge by their borders' votes. Each normal then turns to the
    mean field of its neighbours' dipoles, ``(I − 3 ê êᵀ) n_j``, plus ``inertia`` times itself. That mends single
    points. A flat piece has no outside, and follows its ``hints (n, 3)``.
    """
    if native := host_backend(points.device):
        out = points.new_empty(points.shape)
        native("orient_normals", points, near, softening, points.new_tensor(TUNING), *planes[:2], hints, inertia, out)
        return out
    directions, closeness, units = _steps(points, near, softening)
    weights = closeness * _over(closeness.mean(1, keepdim=True))
    votes = weights * _votes(planes, near, directions)
    normals = planes.normals * _signs(points, near, planes.normals, hints, units, votes, weights)[:, None]
    others = normals[near]
    field = (others - 3 * directions * (directions * others).sum(2, keepdim=True)).mean(1) + inertia * normals
    return field * _over(field.norm(dim=1, keepdim=True))


def _votes(planes: Planes, near: Tensor, directions: Tensor) -> Tensor:
    """``(n, k)``: positive where the two normals agree as they stand.

    Along an arc, one normal is the mirror image of the other in the plane between their points (Xie, Wang, Hua, Qin and
    Kaufman, 2003). Parallel planes with a step between them are two sheets, which face opposite ways.
    """
    own, others = planes.normals[:, None], planes.normals[near]
    rise, other_rise = (directions * own).sum(2), (directions * others).sum(2)
    across = (own * others).sum(2) - rise * other_rise
    slope = (rise + across.sign() * other_rise) / (2 * TUNING.step)
    trust = torch.exp(-TUNING.doubt * planes.thickness)
    return (
        (across * (1 - slope.square().clamp(max=TUNING.most_step)) - rise * other_rise) * trust[:, None] * trust[near]
    )


def _signs(
    points: Tensor, near: Tensor, normals: Tensor, hints: Tensor, units: Tensor, votes: Tensor, weights: Tensor
) -> Tensor:
    """Borůvka's rounds: each patch joins the neighbour about which it is surest, if it is sure enough by now."""
    count, areas = len(points), units.square()[:, None]
    fixed = areas * torch.cat([torch.ones_like(areas), units[:, None], points], 1)
    fluxes = [(normals * field).sum(1, keepdim=True) for field in (points, hints)]
    signed = areas * torch.cat([normals, *fluxes], 1)
    patch, signs = torch.arange(count, device=points.device), torch.ones_like(units)
    ends = torch.stack([patch.repeat_interleave(near.shape[1]), near.flatten().long()])
    votes, weights, turn = votes.flatten(), weights.flatten(), 0

    while ends.shape[1]:
        keys, border = (ends.amin(0) * count + ends.amax(0)).unique(return_inverse=True)
        ends = torch.stack([keys // count, keys % count])
        votes, weights = totals(border, votes, len(keys)), totals(border, weights, len(keys))
        verdicts = votes / (weights + TUNING.few_links) + TUNING.closure * _closure(fixed, signed)[ends].prod(0)
        turn, needed = _next_round(turn, float(verdicts.abs().max()))
        parent, flips = _joined(ends, verdicts, needed, count)

        count = int(parent.max()) + 1
        fixed, signed = (own.new_zeros(count, 5).index_add(0, parent, own) for own in (fixed, flips[:, None] * signed))
        patch, signs = take(parent, patch), signs * take(flips, patch)
        ends, votes = parent[ends], votes * flips[ends].prod(0)
        left = (ends[0] != ends[1]).nonzero()[:, 0]
        ends, votes, weights = ends[:, left], take(votes, left), take(weights, left)
    return signs * take(torch.where(_volumes(fixed, signed) + signed[:, 4] < 0, -1, 1), patch)


def _volumes(fixed: Tensor, signed: Tensor) -> Tensor:
    """``Σ a n · (p − centre)``, from each patch's sums of ``a (1, unit, p)`` and of ``a (n, n · p, n · hint)``."""
    return signed[:, 3] - (signed[:, :3] * fixed[:, 2:]).sum(1) * _over(fixed[:, 0])


def _closure(fixed: Tensor, signed: Tensor) -> Tensor:
    """1 for a closed patch whose normals point out of it, −1 if they point in, and 0 for an open one.

    Where two parts pass through each other, the votes along the crossing cannot tell the inside from a cavity.
    """
    openness = signed[:, :3].norm(dim=1) * _over(fixed[:, 0])
    return torch.tanh(_volumes(fixed, signed) * _over(TUNING.depth * fixed[:, 1])) * (1 - openness).relu() ** 3


def _next_round(turn: int, surest: float) -> tuple[int, float]:
    """The next in which anything merges, and the confidence that it asks for."""
    turn += 1
    while turn < TUNING.rounds and TUNING.patience**turn > surest:
        turn += 1
    return turn, TUNING.patience**turn if turn < TUNING.rounds else 0.0


def _joined(ends: Tensor, verdicts: Tensor, needed: float, count: int) -> tuple[Tensor, Tensor]:
    """The new number of each of the ``count`` patches, and the sign that it takes there."""
    patches, confidence = ends.flatten(), verdicts.abs().repeat(2)
    is_best = (confidence == take(greatest(patches, confidence, count), patches)) & (confidence >= needed)
    numbers = torch.arange(1, len(verdicts) + 1, device=ends.device).repeat(2)
    chosen = greatest(patches, numbers * is_best, count) - 1  # of equal borders the last, so that no cycle forms

    own = torch.arange(count, device=ends.device)
    parent = torch.where(chosen < 0, own, ends.sum(0)[chosen] - own)
    is_root = (take(parent, parent) == own) & (own <= parent)
    parent = torch.where(is_root, own, parent)
    flips = torch.where(is_root | (verdicts[chosen] >= 0), 1, -1).to(verdicts.dtype)
    while not take(is_root, parent).all():
        parent, flips = take(parent, parent), flips * take(flips, parent)
    return take(is_root.cumsum(0) - 1, parent), flips
