"""A domain's own points, for a method that is applied with no noise model in front of it."""

from torchft.denoisers.neighbors.base import Edges, Neighborhood
from torchft.denoisers.neighbors.graph import graph_edges
from torchft.denoisers.neighbors.series import is_series
from torchft.domains.base import Domain
from torchft.domains.grid import Grid


class PlainNeighborhood(Neighborhood):
    """Its edges join the points of a series as they lie in the signal."""

    is_modelled = False

    def __init__(self, domain: Domain) -> None:
        super().__init__(domain)
        self.shape = domain.shape if isinstance(domain, Grid) else None

    @property
    def edges(self) -> Edges:
        return graph_edges(self.domain) if self.shape is None and not is_series(self.domain) else super().edges
