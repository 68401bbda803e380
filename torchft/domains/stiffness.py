"""The stiffness matrix ``D − A`` of weighted edges, and the mass that normalises it."""

import torch
from torch import Tensor

from torchft.linalg.normalized import with_zero_row_sums
from torchft.ops.backend import backend_for_constants
from torchft.ops.sparse import Csr


def degree_mass(matrix: Csr, self_loops: bool = False) -> Tensor:
    """With the degrees as its mass, ``D − A`` has the spectrum of the normalised Laplacian."""
    degrees = matrix.diagonal() + self_loops
    return torch.where(degrees > 0, degrees, 1)


def from_edges(crow: Tensor, col: Tensor, slots: Tensor, weights: Tensor) -> Csr:
    """``D − A`` on the pattern from ``edge_pattern``. Repeated edges add up."""
    count = crow.shape[0] - 1
    if native := backend_for_constants(weights):
        values = weights.new_empty(col.shape)
        native("laplacian_values", crow, col, slots, weights, values)
        return Csr(crow, col, values, count)
    return with_zero_row_sums(off_diagonal(crow, col, slots, weights))


def off_diagonal(crow: Tensor, col: Tensor, slots: Tensor, weights: Tensor) -> Csr:
    """``−A`` on that pattern."""
    both_ways = weights[:, None].expand(-1, 2).flatten()
    values = weights.new_zeros(col.shape).index_add(0, slots.flatten(), both_ways, alpha=-1)
    return Csr(crow, col, values, crow.shape[0] - 1)
