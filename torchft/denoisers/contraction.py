"""The domain of the known samples alone."""

import numpy as np
import scipy
import torch
from torch import Tensor

from torchft._runtime.modes import constants, detach
from torchft.domains.base import Domain
from torchft.domains.graph import Graph
from torchft.ops.sparse import Csr


def contract(domain: Domain, known: Tensor) -> Graph:
    """Merges each missing point into its nearest known one, so that paths through the holes survive as edges."""
    matrix, mass = domain.assemble()
    weights = torch.relu(-matrix.values)
    rows = detach(matrix.rows())
    col = detach(matrix.col)
    with constants():
        links = Csr(detach(matrix.crow), col, detach(weights), len(known)).scipy()
        links.eliminate_zeros()
        sources = np.flatnonzero(known.numpy(force=True))
        hops, _, nearest = scipy.sparse.csgraph.dijkstra(
            links, indices=sources, unweighted=True, min_only=True, return_predecessors=True
        )
        owner = (known.cumsum(0) - 1)[torch.from_numpy(nearest.clip(min=0)).to(known.device).long()]
        hops = torch.from_numpy(hops).to(known.device)
        kept = ((hops[rows] + hops[col]).isfinite() & (owner[rows] != owner[col])).nonzero()[:, 0]
        edges = torch.stack([owner[rows[kept]], owner[col[kept]]])
        lengths = 1 + hops[rows[kept]] + hops[col[kept]]
    points = None if domain.points is None else domain.points[known]
    return Graph.from_edges(edges, weights[kept] / lengths, len(sources), mass=mass[known], points=points)
