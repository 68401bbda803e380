"""Some rows and columns of a sparse matrix, in a new order; and an order that suits a CPU's caches. For constants."""

import torch
from torch import Tensor

from torchft.ops.backend import host_backend
from torchft.ops.entries import filled, rows_of, selected, take
from torchft.ops.sparse import Csr


def local_order(matrix: Csr, count: int) -> Tensor | None:
    """The first ``count`` points of an order in which linked ones lie close together. They form about a ball.

    None where there is no native loop. A GPU hides the latency that this would save.
    """
    if not (native := host_backend(matrix.col.device)):
        return None
    order = matrix.col.new_empty(count)
    native("local_order", matrix.crow, matrix.col, order)
    return order


def renumbered(matrix: Csr, order: Tensor) -> Csr:
    """``matrix[order][:, order]``, for distinct indices. The entries of a row keep their order."""
    count = len(order)
    if native := host_backend(order.device):
        crow, col = matrix.crow.new_empty(count + 1), torch.empty_like(matrix.col)
        out = Csr(crow, col, torch.empty_like(matrix.values), count)
        native("renumber", *matrix[:3], order.int(), *out[:3])
        return filled(out)
    places = matrix.col.new_full((matrix.width,), -1)
    places[order] = torch.arange(count, dtype=torch.int32, device=order.device)
    rows = rows_of(matrix, order)
    columns = take(places, rows.col)
    return selected(Csr(rows.crow, columns, rows.values, count), columns >= 0)
