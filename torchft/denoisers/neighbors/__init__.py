"""Which samples lie beside which: in a series, on a grid, or on any graph. This package imports no method."""

from collections.abc import Callable

from torch import Tensor

from torchft.denoisers.neighbors.base import Edges, grid_edges
from torchft.denoisers.neighbors.graph import graph_edges
from torchft.denoisers.neighbors.series import is_series
from torchft.domains.base import Domain
from torchft.domains.grid import Grid


def neighborhood_edges(domain: Domain) -> Edges:
    """The edges between a domain's own points. Those of a series join them in the order of time."""
    if isinstance(domain, Grid) or is_series(domain):
        return domain.cached_constant("grid edges", lambda: grid_edges(domain.shape, domain.device))
    return graph_edges(domain)


def in_order_of_time(method: Callable[[Tensor, Tensor], Tensor], y: Tensor, sigma: Tensor, domain: Domain) -> Tensor:
    """``method(y, sigma)``, with the points of a series sorted for it."""
    if isinstance(domain, Grid) or not is_series(domain):
        return method(y, sigma)
    order = domain.points[:, 0].argsort(stable=True)
    return method(y[:, order], sigma if sigma.shape[1] == 1 else sigma[:, order])[:, order.argsort()]
