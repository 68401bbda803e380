"""A domain's own points, for a method that is applied with no noise model in front of it."""

from torchft.denoisers.neighbors.base import Edges, Neighborhood
from torchft.denoisers.neighbors.graph import graph_edges
from torchft.denoisers.neighbors.series import is_series
from torchft.domains.base import Domain
from torchft.domains.grid import Grid, is_grid


class PlainNeighborhood(Neighborhood):
    """Its edges join the points of a series as they lie in the signal."""

    is_modelled = False

    def __init__(self, domain: Domain) -> None:
        super().__init__(domain)
        self.shape = domain.shape if is_grid(domain) else None

    @property
    def edges(self) -> Edges:
        follows_axes = isinstance(self.domain, Grid) or is_series(self.domain)
        return super().edges if follows_axes else graph_edges(self.domain)
