"""The matrix whose polynomials a convolution on a graph applies."""

import torch

from torchft.domains.base import Domain, per_domain
from torchft.domains.laplacian import is_graph
from torchft.linalg.basics import reciprocal
from torchft.ops.gram import safe_sqrt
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

    matrix = domain.assemble()[0]
    rows = matrix.rows()
    inverse = reciprocal(matrix.diagonal().to(dtype) + self_loops)
    negated = matrix.with_values(torch.where(rows == matrix.col, -float(self_loops), matrix.values.to(dtype)))
    if normalized == "sym":
        return negated.scaled(safe_sqrt(inverse))
    return negated.with_values(negated.values * inverse.index_select(0, rows))
