"""Gradients of signals in the tangent planes of a surface."""

import torch
from torch import Tensor

from torchft._tracing import plain
from torchft.domains.base import Domain, coordinates
from torchft.domains.batch import block_diagonal
from torchft.linalg.basics import reciprocal, small_eigh
from torchft.linalg.pencil import with_zero_row_sums
from torchft.ops.gram import root
from torchft.ops.sparse import Csr


def gradient_operators(domain: Domain) -> tuple[Csr, Csr]:
    """Derivatives along two axes of each tangent plane, fitted over the neighbours by least squares."""

    def build() -> tuple[Tensor, ...]:
        if domain.members:
            first, second = map(block_diagonal, zip(*map(gradient_operators, domain.members), strict=True))
        else:
            first, second = _fit(domain)
        return first.crow, first.col, first.values, second.values

    crow, col, along, across = domain.remember("gradients", build)
    return Csr(crow, col, along, crow.shape[0] - 1), Csr(crow, col, across, crow.shape[0] - 1)


def _unit(vectors: Tensor) -> Tensor:
    return vectors * reciprocal(root(vectors.square().sum(-1, keepdim=True)))


def _fit(domain: Domain) -> tuple[Csr, Csr]:
    points = coordinates(domain, "a tangent gradient").double()
    if points.shape[1] > 3:
        raise ValueError(f"tangent gradients need points with at most 3 coordinates, got {points.shape[1]}")
    pattern = domain.pencil().fixed.matrix
    rows = pattern.rows().long()
    edges = points[pattern.col] - points[rows]

    def summed(values: Tensor) -> Tensor:
        return values.new_zeros(len(points), *values.shape[1:]).index_add(0, rows, values)

    if points.shape[1] == 3:
        if (own := domain.vertex_normals()) is not None:
            normals = _unit(own)
        else:
            normals = _flattest(summed(_unit(edges)[:, :, None] * _unit(edges)[:, None]), points - points.mean(0))
        helper = torch.nn.functional.one_hot(normals.abs().argmin(1), 3).double()
        along = _unit(torch.linalg.cross(normals, helper))
        edges = torch.stack([(edges * axis[rows]).sum(1) for axis in (along, torch.linalg.cross(normals, along))], 1)
    x, y = torch.nn.functional.pad(edges, (0, 2 - edges.shape[1])).unbind(1)
    # Each edge counts alike, but for those far shorter than the rest, whose slopes are mostly noise.
    squared = x**2 + y**2
    weights = reciprocal(squared + 0.1 * (summed(squared) / summed(torch.ones_like(x)))[rows])
    xx, xy, yy = summed(weights * x * x) + 1e-6, summed(weights * x * y), summed(weights * y * y) + 1e-6
    scale = weights / (xx * yy - xy**2)[rows]
    first, second = scale * (yy[rows] * x - xy[rows] * y), scale * (xx[rows] * y - xy[rows] * x)
    first, second = (with_zero_row_sums(pattern.having(part)).values.to(domain.dtype) for part in (first, second))
    return pattern.having(first), pattern.having(second)


def _flattest(covariance: Tensor, outward: Tensor) -> Tensor:
    """Outward normals. A step of perturbation gives them a gradient that stays finite when the tangents tie."""
    values, vectors = small_eigh(plain(covariance))
    normal, tangents = vectors[..., :1], vectors[..., 1:]
    gaps = (values[:, 1:, None] - values[:, :1, None]).clamp(min=1e-6)
    normals = (normal - tangents @ (tangents.mT @ covariance @ normal / gaps))[..., 0]
    return torch.where((normals * outward).sum(1, keepdim=True) < 0, -normals, normals)
