"""A partition that follows a shape: heat from seeds that are spread over it."""

from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from torchft._checks import as_count, require, require_memory
from torchft._runtime.cache import Inputs
from torchft.domains.base import Domain
from torchft.domains.holder import Scalar
from torchft.linalg.basics import reciprocal
from torchft.linalg.normalized import NormalizedLaplacian
from torchft.ops.gram import safe_sqrt
from torchft.ops.sparse import Csr
from torchft.partitions.covering import Sampled, side_by_side
from torchft.spectral import evaluation, planning
from torchft.spectral.series import Features


class Seeds(NamedTuple):
    """Points that are far apart on a shape."""

    indices: Tensor  # (count,)
    nearest: Tensor  # (n,): the seed of each point
    visits: Tensor  # (n,): how often each point's size enters the longest way from a point to its seed


class Diffusion(Sampled):
    """A partition that follows a mesh, a cloud or a graph: heat from seeds, normalised to sum to one.

    Each seed is the point farthest along the shape from those before it. The cost is samples times seeds,
    where that of ``Adaptive`` is linear.

    Args:
        count: The number of seeds on each shape.
        t: The time. The default is that in which heat crosses the gaps between the seeds.

    Examples:
        >>> from torchft import DiscreteTransform, shapes
        >>> DiscreteTransform(Diffusion(3), shapes.sphere(100))(torch.ones(100)).shape
        torch.Size([3])
    """

    t: Tensor | None

    def __init__(self, count: int, t: Scalar | None = None) -> None:
        super().__init__()
        self.count = as_count(count, "count")
        if t is None:
            self.t = None
        else:
            self.register_scalar("t", t, positive=True)

    def cache_inputs(self) -> Inputs:
        return self.own_inputs(self.count)

    def node_offsets_on(self, domain: Domain) -> tuple[int, ...]:
        return tuple([self.count * shape for shape in range(len(domain.shape_offsets()))])

    def nodes_on(self, domain: Domain) -> Tensor:
        return self._seeds_of_all(domain).view(self.node_shape_on(domain))

    def centres_on(self, domain: Domain, matrix: Csr | Tensor) -> Tensor:
        return domain.points.double()[self._seeds_of_all(domain)]

    def matrix_on(self, domain: Domain) -> Csr | Tensor:
        size = 8 * 8 * domain.most_points() * self.count  # the series holds eight such arrays
        require_memory(size, domain.device, "count={} memberships on {}", self.count, domain)
        blocks = [self._memberships(shape, self._seeds(shape)) for shape in domain.normalized_laplacian().shapes()]
        return blocks[0] if len(blocks) == 1 else side_by_side(torch.cat(blocks), domain.owners(), len(blocks))

    def _seeds_of_all(self, domain: Domain) -> Tensor:
        shapes = zip(domain.normalized_laplacian().shapes(), domain.shape_offsets(), strict=False)
        return torch.cat([self._seeds(shape).indices + first for shape, first in shapes])

    def _seeds(self, laplacian: NormalizedLaplacian) -> Seeds:
        return laplacian.cached(("seeds", self.count), lambda: _farthest(laplacian.detached, self.count))

    def _time(self, laplacian: NormalizedLaplacian, seeds: Seeds) -> Tensor:
        if self.t is not None:
            t = self.scalar("t")
            require(t > 0, "t must be positive")
            return t.to(laplacian.root_mass)
        reach = (seeds.visits * _sizes(laplacian)).sum()  # summed here, so that it follows the geometry in the gradient
        return torch.where(reach > 0, reach, 1) ** 2 / 4

    def _memberships(self, laplacian: NormalizedLaplacian, seeds: Seeds) -> Tensor:
        t = self._time(laplacian, seeds)

        def heat(eigenvalues: Tensor) -> Tensor:
            return torch.exp(-t.to(eigenvalues) * eigenvalues)[..., None]

        request = planning.Request(("partition", self.count), heat, Features(complete=True), "auto", 1e-8)
        series = planning.planned(laplacian, request).series
        assert series is not None  # a rational series serves heat at any time
        scale = reciprocal(laplacian.root_mass)[:, None]
        impulses = (torch.arange(laplacian.size, device=t.device)[:, None] == seeds.indices) * scale
        spread = evaluation.series_of(laplacian, series, heat)(impulses) * scale
        # What the series cannot resolve is dropped, and a point that no heat reaches goes to its nearest seed.
        own = seeds.nearest[:, None] == torch.arange(self.count, device=t.device)
        weights = torch.relu(spread - 1e-6 * spread.amax(0)) + 1e-9 * spread.amax(0) * own
        return weights / weights.sum(1, keepdim=True)


def _sizes(laplacian: NormalizedLaplacian) -> Tensor:
    """Half the length of a step from each point. It comes from the operator, so that a graph needs no coordinates."""
    return reciprocal(safe_sqrt(laplacian.diagonal()))


def _farthest(laplacian: NormalizedLaplacian, count: int) -> Seeds:
    present = laplacian.root_mass.numpy(force=True) > 0
    components = laplacian.components().width
    if not components <= count <= present.sum():
        raise ValueError(
            f"count must be between {components}, one for each component, and {present.sum()} points; got {count}"
        )
    sizes = _sizes(laplacian).numpy(force=True)
    links = laplacian.matrix.scipy()
    links.eliminate_zeros()
    links.data = np.repeat(sizes, np.diff(links.indptr)) + sizes[links.indices]
    distances = np.where(present, np.inf, 0.0)
    nearest = np.zeros(len(sizes), np.int64)
    seeds = []
    for index in range(count):
        seeds.append(int(distances.argmax()))
        fresh = scipy.sparse.csgraph.dijkstra(links, indices=seeds[-1], limit=distances[seeds[-1]])
        nearest[fresh < distances] = index
        distances = np.minimum(fresh, distances)
    visits = np.zeros(len(sizes))
    point = int(distances.argmax())
    if distances[point] == 0:  # every point is a seed
        visits[sizes.argmin()] = 1
    previous = scipy.sparse.csgraph.dijkstra(links, indices=seeds[nearest[point]], return_predecessors=True)[1]
    while previous[point] >= 0:  # along one path only
        visits[[point, previous[point]]] += 1
        point = previous[point]
    device = laplacian.root_mass.device
    return Seeds(*(torch.as_tensor(part, device=device) for part in (seeds, nearest, visits)))
