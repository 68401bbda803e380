"""Nearest neighbours, as users see them."""

from typing import Any

import torch
from torch import Tensor

from torchft._checks import as_count, as_points, require
from torchft._tracing import tracked
from torchft.domains.base import Domain, coordinates
from torchft.ops.gram import root
from torchft.ops.neighbors import nearest


def knn(points: Any, k: int) -> tuple[Tensor, Tensor]:
    """Distances and indices ``(..., n, k)`` of each point's nearest others, exactly, in any dimension.

    ``points`` is a tensor ``(..., n, d)`` or a domain; in a batch, each shape is searched alone. The nearest comes
    first and ties go to the lower index. Missing neighbours have index −1 and distance infinity.

    >>> knn(torch.tensor([[0.0], [1.0], [3.0]]), 1)[1]
    tensor([[1],
            [0],
            [1]])
    """
    k, domain = as_count(k, "k"), points if isinstance(points, Domain) else None
    points = as_points(points if domain is None else coordinates(domain, "knn"), batched=True)
    count, flat = points.shape[-2], points.flatten(0, -2)
    require((flat.amax(0) - flat.amin(0)).square().sum().isfinite(), "points are too far apart for their dtype")
    offsets = tuple(range(0, flat.shape[0] + 1, count)) if domain is None else domain.shape_offsets()
    squared, indices = nearest(flat.detach(), offsets, k)
    indices = indices.long()
    if tracked(points):
        distances = torch.where(indices < 0, torch.inf, root((flat[indices] - flat[:, None]).square().sum(-1)))
    else:
        distances = squared.sqrt()
    if points.ndim > 2:
        indices = torch.where(indices < 0, -1, indices % count)
    return distances.view(*points.shape[:-1], k), indices.view(*points.shape[:-1], k)
