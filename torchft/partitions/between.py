"""The inverse transform between the samples, where a node may have few of them or none.

A node without samples has zeros for components, which are no estimate. So the covered nodes alone are blended, and a
point that none of them reaches takes the nearest.

A node with barely enough samples has slopes that are mostly noise. Its polynomial at ``p`` is a weighted sum of its
samples' values; the norm of those weights, times the membership, is the *gain* of their noise at ``p``. That is at most
1 at a sample of ordinary mass. Where it is much more, the node gives way to its best polynomial of a lower degree.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchft._runtime.cache import Cache
from torchft._runtime.modes import detach
from torchft.ops.neighbors import nearest_among
from torchft.partitions.covering import Cover, Link
from torchft.partitions.matrices import Sparse
from torchft.partitions.memberships import Memberships
from torchft.partitions.polynomials import Normals, graded_inverse, in_blocks, monomials, times_monomial

_MOST_GAIN = 2.0  # up to which a polynomial is read as it is


class Evidence(NamedTuple):
    """What the nodes have seen, as ``(terms, terms, nodes)``, for their samples' weights ``w`` and monomials ``φ``."""

    normal: Tensor  # Σ w φ φᵀ
    noise: Tensor  # Σ w² φ φᵀ

    @staticmethod
    def of(links: Sequence[Link], normals: Normals, weights: Tensor, degree: int) -> "Evidence":
        """From the samples' links, and their weights ``(n, 1)`` before the memberships."""
        normal = normals(weights)[..., 0]
        if not degree:  # a mean has no slopes to damp
            return Evidence(normal, normal)
        return Evidence(normal, Normals([link.squared() for link in links], degree)(weights.square())[..., 0])


def with_damped_slopes(link: Link, evidence: Evidence, degree: int, dtype: torch.dtype) -> Memberships:
    """For the inverse at the link's points."""
    assert isinstance(link.cover, Cover)
    index, weights = link.cover
    values = weights[..., None]
    if degree:
        offsets = link.offsets(index)
        ones = torch.ones_like(weights)
        terms = torch.stack([times_monomial(ones, offsets, powers) for powers in monomials(offsets.shape[2], degree)])
        values = values * _damped(terms, index, weights, evidence, offsets.shape[2], degree).movedim(0, -1)
    return Memberships(Sparse(in_blocks(index, values.to(dtype), link.nodes.shape[0])), dtype)


def among_covered(link: Link, is_covered: Tensor, cache: Cache) -> Link:
    """The link with those nodes alone. The ``cache`` keeps the nearest one of each point that they do not reach."""
    assert isinstance(link.cover, Cover)
    index, weights = link.cover
    weights = weights * is_covered[index]
    sums = weights.sum(1, keepdim=True)
    is_lost = sums == 0

    def search() -> Tensor:
        lost, covered = (detach(flags).nonzero()[:, 0] for flags in (is_lost, is_covered))
        found = nearest_among(detach(link.nodes)[covered], detach(link.samples)[lost], 1, link.periods)
        return torch.zeros_like(detach(is_lost), dtype=torch.long).index_copy(0, lost, covered[found])

    nearest = cache.constant("nearest", [is_covered, link.samples, link.nodes], search, rounded=2)
    is_first = torch.arange(index.shape[1], device=index.device) == 0
    shares = (weights + is_lost * is_first) / (sums + is_lost)
    return Link(Cover(torch.where(is_lost, nearest, index), shares), *link[1:])


def _damped(terms: Tensor, index: Tensor, weights: Tensor, evidence: Evidence, axes: int, degree: int) -> Tensor:
    """What to take for the monomials ``terms (terms, n, s)`` at the points, in the nodes ``index (n, s)``.

    With the normal matrix ``N``, coefficients ``c`` have the moments ``N c``, and their best polynomial of the first
    ``k`` monomials has the value ``cᵀ N[:, :k] a``, where ``a = N[:k, :k]⁻¹ φ[:k]``.
    """
    normal, noise = evidence

    def times(matrices: Tensor, vectors: Tensor) -> Tensor:
        """Column by column, so that no point holds a matrix."""
        total = matrices[:, 0, index] * vectors[0]
        for column in range(1, len(vectors)):
            total = total + matrices[:, column, index] * vectors[column]
        return total

    damped = terms
    for own in range(degree + 1):
        count = math.comb(axes + own, own)
        dual = times(graded_inverse(normal[:count, :count]), terms[:count])
        projected = terms if own == degree else times(normal[:, :count], dual)
        squared_gain = weights.square() * (dual * times(noise[:count, :count], dual)).sum(0)
        trust = _MOST_GAIN**2 / squared_gain.clamp(min=_MOST_GAIN**2)
        damped = trust * projected + (1 - trust) * damped if own else projected
    return damped
