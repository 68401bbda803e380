"""The matrix whose polynomials a convolution on a graph applies."""

import torch

from torchft.domains.base import Domain, per_domain
from torchft.domains.laplacian import is_graph
from torchft.linalg.basics import reciprocal
from torchft.ops.sparse import Csr
from torchft.spectral.scales import rescaled


@per_domain("shift")
def graph_shift(domain: Domain, normalized: str | None, self_loops: bool, dtype: torch.dtype) -> Csr:
    """The Laplacian with its spectrum in [−1, 1]: on a graph, minus the normalised adjacency."""
    if not normalized or not is_graph(domain):
        own = rescaled(domain, 1.0, True)
        rows = own.matrix.rows()
        values = 2 * own.matrix.values * reciprocal(own.mass).index_select(0, rows) - (rows == own.matrix.col).double()
        return own.matrix.with_values(values.to(dtype))

    negated = domain.negated_adjacency()
    negated = negated.with_values(negated.values.to(dtype))
    if self_loops:
        negated = negated.plus_diagonal(negated.values.new_full((negated.height,), -1))
    degrees = negated.matmul(negated.values.new_full((negated.width, 1), -1))[:, 0]
    degrees = degrees.masked_fill(degrees == 0, torch.inf)  # a node without edges gets zeros, and finite gradients
    if normalized == "sym":
        return negated.scaled(degrees.rsqrt())
    return negated.with_values(negated.values / degrees.index_select(0, negated.rows()))
