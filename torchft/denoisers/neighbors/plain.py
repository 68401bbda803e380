"""A domain's own points, for a method that is applied with no noise model in front of it."""

from torchft.denoisers.neighbors.base import Edges, Neighborhood, grid_edges
from torchft.denoisers.neighbors.graph import graph_edges
from torchft.denoisers.neighbors.series import is_series
from torchft.domains.base import Domain
from torchft.domains.grid import Grid


class PlainNeighborhood(Neighborhood):
    """Its edges join the points of a series as they lie in the signal."""

    is_modelled = False

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        self.size = len(domain)
        self.device = domain.device
        self.shape = domain.shape if isinstance(domain, Grid) else None

    @property
    def edges(self) -> Edges:
        if self.shape is None and not is_series(self.domain):
            return graph_edges(self.domain)
        return self.domain.cached_constant("grid edges", lambda: grid_edges(self.domain.shape, self.device))
