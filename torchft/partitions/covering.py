"""What the discrete transform asks of a partition."""

from typing import NamedTuple

from torch import Tensor

from torchft._runtime.cache import Inputs
from torchft.domains.base import Domain
from torchft.domains.holder import Formula
from torchft.ops.sparse import require_room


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
    """How samples ``(n, d)`` are covered by nodes ``(m, d)``, both in float64."""

    cover: Cover
    samples: Tensor
    nodes: Tensor


class Covering(Formula):
    """Nodes on a domain, each with a membership function."""

    follows_laplacian = False  # then it needs a linked domain, and has no formula between the domain's points

    def cache_inputs(self) -> Inputs:
        """All that determines the memberships, besides the domain."""
        raise NotImplementedError

    def axes_on(self, domain: Domain, degree: int) -> int:
        """The number of variables of the components' polynomials. Raises if the domain does not suit."""
        raise NotImplementedError

    def node_shape_on(self, domain: Domain) -> tuple[int, ...]:
        """How the nodes are laid out."""
        raise NotImplementedError

    def nodes_on(self, domain: Domain) -> Tensor:
        """The nodes, as users see them."""
        raise NotImplementedError

    def links_on(self, domain: Domain, samples: Domain, degree: int) -> list[Link]:
        """How the domain's nodes cover the ``samples``: one link for each axis of a grid, and else a single one."""
        raise NotImplementedError
