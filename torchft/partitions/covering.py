"""What the discrete transform asks of a partition."""

import math
from collections.abc import Hashable
from typing import NamedTuple

import torch
from torch import Tensor

from torchft._runtime.cache import Inputs
from torchft.domains.base import Domain, DomainLike, coordinates
from torchft.domains.holder import Formula
from torchft.domains.periods import circular_mean, shortest
from torchft.domains.reading import as_domain
from torchft.linalg.basics import reciprocal
from torchft.ops.sparse import Csr, require_room


class Cover(NamedTuple):
    """For each of ``n`` points, the ``s`` nodes that may cover it and their memberships: both ``(n, s)``."""

    nodes: Tensor
    weights: Tensor

    def times(self, other: "Cover", count: int) -> "Cover":
        """The tensor product with a further axis of ``count`` nodes."""
        require_room(self.nodes.numel() * other.nodes.shape[1])
        nodes = self.nodes[:, :, None] * count + other.nodes[:, None]
        return Cover(nodes.flatten(1), (self.weights[:, :, None] * other.weights[:, None]).flatten(1))


class Link(NamedTuple):
    """How samples ``(n, d)`` are covered by nodes ``(m, d)``, both in float64. A matrix may serve as the cover."""

    cover: Cover | Csr | Tensor
    samples: Tensor
    nodes: Tensor
    periods: tuple[float, ...] = ()

    def offsets(self, index: Tensor) -> Tensor:
        """``(n, s, d)``: of each sample from its nodes ``index (n, s)``."""
        return shortest(self.samples[:, None] - self.nodes[index], self.periods)

    def squared(self) -> "Link":
        """With the squares of a formula's memberships."""
        assert isinstance(self.cover, Cover)
        return Link(Cover(self.cover.nodes, self.cover.weights.square()), *self[1:])


class Covering(Formula):
    """Nodes on a domain, each with a membership function."""

    def read_domain(self, domain: DomainLike) -> Domain:
        """What the transform's argument stands for."""
        return as_domain(domain)

    def cache_inputs(self) -> Inputs:
        """All that determines the memberships, besides the domain."""
        raise NotImplementedError

    def key(self) -> Hashable | None:
        """The name under which a domain keeps what follows from it, if a few numbers determine the partition."""
        return None

    def axes_on(self, domain: Domain, degree: int) -> int:
        """The number of variables of the components' polynomials. Raises if the domain does not suit."""
        raise NotImplementedError

    def node_shape_on(self, domain: Domain) -> tuple[int, ...]:
        """How the nodes are laid out."""
        raise NotImplementedError

    def node_offsets_on(self, domain: Domain) -> tuple[int, ...]:
        """Where the nodes of each shape begin, and where the last end."""
        return 0, math.prod(self.node_shape_on(domain))

    def weights_on(self, domain: Domain) -> Tensor:
        """The weight ``(n,)`` of each sample in the components."""
        return domain.mass

    def nodes_on(self, domain: Domain) -> Tensor:
        """The nodes, as users see them."""
        raise NotImplementedError

    def links_on(self, domain: Domain, samples: Domain, degree: int) -> list[Link]:
        """How the domain's nodes cover the ``samples``: one link for each axis of a grid, and else a single one."""
        raise NotImplementedError


class Sampled(Covering):
    """Memberships that are known at a domain's own points alone. Each shape of a batch has nodes of its own."""

    def matrix_on(self, domain: Domain) -> Csr | Tensor:
        """For a subclass to define, with ``node_offsets_on``: the memberships ``(n, nodes)``, right to float64."""
        raise NotImplementedError

    def read_domain(self, domain: DomainLike) -> Domain:
        return as_domain(domain, linked=True)

    def axes_on(self, domain: Domain, degree: int) -> int:
        return coordinates(domain, "a degree above 0", wraps=True).shape[-1] if degree else 1

    def node_shape_on(self, domain: Domain) -> tuple[int, ...]:
        offsets = self.node_offsets_on(domain)
        return (*domain.shape[:-1], offsets[1]) if domain.is_stack else (offsets[-1],)

    def nodes_on(self, domain: Domain) -> Tensor:
        centres = self.centres_on(domain, self.matrix_on(domain))
        return centres.view(*self.node_shape_on(domain), -1).to(domain.dtype)

    def centres_on(self, domain: Domain, matrix: Csr | Tensor) -> Tensor:
        """The nodes' coordinates in float64: by default, their centres of mass."""
        points = coordinates(domain, "the place of a node", wraps=True).double()
        weights = self.weights_on(domain).double()[:, None]

        def summed(values: Tensor) -> Tensor:
            columns = weights * values
            return matrix.mT @ columns if isinstance(matrix, Tensor) else matrix.matmul(columns, transpose=True)

        sums = summed(torch.nn.functional.pad(points, (1, 0), value=1.0))
        means = sums[:, 1:] * reciprocal(sums[:, :1])
        if not any(domain.axis_periods()):
            return means
        by_axis = zip(points.split(1, 1), means.split(1, 1), domain.axis_periods(), strict=True)
        return torch.cat(
            [circular_mean(along, period, summed) if period else mean for along, mean, period in by_axis], 1
        )

    def links_on(self, domain: Domain, samples: Domain, degree: int) -> list[Link]:
        matrix = self.matrix_on(domain)
        if degree:
            return [Link(matrix, domain.points.double(), self.centres_on(domain, matrix), domain.axis_periods())]
        nowhere = torch.zeros(1, 1, dtype=torch.float64, device=domain.device)
        return [Link(matrix, nowhere.expand(len(domain), 1), nowhere.expand(self.node_offsets_on(domain)[-1], 1))]


def side_by_side(blocks: Tensor, owner: Tensor, shapes: int) -> Csr:
    """From memberships ``(n, m)`` in the ``m`` nodes of each point's own shape, those in the nodes of all shapes."""
    count = blocks.shape[1]
    return Csr.from_rows(count * owner[:, None] + torch.arange(count, device=owner.device), blocks, shapes * count)
