"""Nearest neighbours, as users see them."""

import math

import torch
from torch import Tensor

from torchft._checks import as_count, as_points, require, require_memory
from torchft._runtime.modes import requires_grad
from torchft.domains.base import Domain, DomainLike, coordinates
from torchft.ops.gram import safe_sqrt
from torchft.ops.neighbors import nearest, nearest_in_sets


def knn(points: DomainLike, k: int) -> tuple[Tensor, Tensor]:
    """Finds each point's nearest other points, exactly, in any dimension.

    Args:
        points: A tensor ``(..., n, d)``, or a domain. In a batch, each shape is searched alone.
        k: The number of neighbours.

    Returns:
        Distances and indices, both ``(..., n, k)``. The nearest comes first, and ties go to the lower index. Missing
        neighbours have distance infinity and index −1. The distances are differentiable.

    Examples:
        >>> knn(torch.tensor([[0.0], [1.0], [3.0]]), 1)[1]
        tensor([[1],
                [0],
                [1]])
    """
    k = as_count(k, "k")
    places = as_points(coordinates(points, "knn") if isinstance(points, Domain) else points, batched=True)
    sets = places.reshape(-1, *places.shape[-2:])
    count = math.prod(sets.shape[:2])
    require_memory(count * k * (8 + 2 * sets.dtype.itemsize), sets.device, "k={} neighbours of {:,} points", k, count)
    extents = sets.detach().amax(1) - sets.detach().amin(1)
    require(extents.square().sum(1).isfinite(), "points are too far apart for their dtype")

    if isinstance(points, Domain) and points.is_batch:
        squared, indices = (part[None] for part in nearest(places.detach(), points.shape_offsets(), k))
    else:
        squared, indices = nearest_in_sets(sets.detach(), k)
    indices = indices.long()
    distances = _measured(sets, indices) if requires_grad(places) else squared.sqrt()
    return distances.view(*places.shape[:-1], k), indices.view(*places.shape[:-1], k)


def _measured(sets: Tensor, indices: Tensor) -> Tensor:
    """The distances again, by steps that autograd can follow."""
    owners = torch.arange(sets.shape[0], device=sets.device)[:, None, None]
    steps = sets[owners, indices] - sets[:, :, None]
    return torch.where(indices < 0, torch.inf, safe_sqrt(steps.square().sum(-1)))
