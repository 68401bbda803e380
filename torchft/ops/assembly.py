"""Assembly of Laplacians: symmetric patterns with a diagonal, and heat weights on them."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchft._checks import require_memory
from torchft._runtime.define import define
from torchft.ops.backend import host_backend, launch, trial_of
from torchft.ops.long_rows import note_symmetric
from torchft.ops.neighbors import nearest
from torchft.ops.sparse import Csr, require_room


def edge_pattern(edges: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """``crow`` and ``col`` for ``edges (e, 2)``, and the places ``(e, 2)`` of each ``(i, j)`` and ``(j, i)``."""
    require_room(count + edges.numel())
    if len(edges) and (native := host_backend(edges.device)):
        edges = edges.int()
        crow = edges.new_empty(count + 1)
        col = edges.new_empty(count + edges.numel())
        slots = edges.new_empty(edges.shape)
        native("edge_pattern", edges, crow, col, slots)
        return crow, col[: int(crow[-1])].clone(), slots
    edges = edges.long()  # the entry (i, j) has the key i n + j
    diagonal = torch.arange(0, count * (count + 1), count + 1, device=edges.device)
    keys, slots = torch.cat([edges.flip(1).add(edges, alpha=count).flatten(), diagonal]).unique(return_inverse=True)
    crow = torch.searchsorted(keys, torch.arange(0, count**2 + 1, max(1, count), device=keys.device), out_int32=True)
    col = (keys % count).int()
    note_symmetric(crow, col)
    return crow, col, slots[: edges.numel()].view(-1, 2).int()


def table_edges(near: Tensor) -> Tensor:
    """The edges ``(n · k, 2)`` from each point to its neighbours ``near (n, k)``."""
    own = torch.arange(len(near), dtype=near.dtype, device=near.device)
    return torch.stack([own[:, None].expand_as(near), near], -1).flatten(0, 1)


def table_pattern(near: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """``edge_pattern`` of those edges, where each point's neighbours are distinct and it is none of them."""
    count = len(near)
    room = len(near) + 2 * near.numel()
    if not (native := host_backend(near.device)):
        return edge_pattern(table_edges(near), count)
    require_room(room)
    crow = near.new_empty(count + 1)
    col = near.new_empty(room)
    slots = near.new_empty(near.numel(), 2)
    native("table_pattern", near, crow, col, slots)
    return crow, col[: int(crow[-1])].clone(), slots


def neighbor_pattern(points: Tensor, offsets: Sequence[int], k: int) -> tuple[Tensor, Tensor]:
    """Joins two points of a cloud wherever either is among the other's ``k`` nearest."""
    count = len(points)
    require_room(count * (2 * k + 1))
    require_memory(3 * 4 * count * k, points.device, "a cloud of {:,} points with k={}", count, k)
    if native := host_backend(points.device):
        crow, col = (points.new_empty(size, dtype=torch.int32) for size in (count + 1, count * (2 * k + 1)))
        native("knn_pattern", points, crow.new_tensor(offsets), k, crow, col)
        return crow, col[: int(crow[-1])]  # the pages beyond were never touched, so they cost nothing
    found = nearest(points, offsets, k)[1]
    return edge_pattern(table_edges(found)[found.flatten() >= 0], count)[:2]


def squared_lengths(points: Tensor, rows: Tensor, col: Tensor) -> Tensor:
    """``|p_i − p_j|²`` for each entry of a pattern, one axis at a time to save memory."""
    total = points.new_zeros(col.shape)
    for axis in points.mT.contiguous():
        step = axis.index_select(0, rows) - axis.index_select(0, col)
        total = torch.addcmul(total, step, step)
    return total


def _heat_weights(points: Tensor, crow: Tensor, col: Tensor, rate: Tensor, scale: Tensor) -> Tensor:
    """The values of the Laplacian whose weights are ``scale_i exp(−rate_i |p_i − p_j|²)``."""
    values = points.new_empty(col.shape)
    if launch("heat_weights", points, crow, col, rate, scale, values):
        return values
    rows = Csr(crow, col, values, len(points)).rows()
    weights = torch.where(rows == col, 0, scale[rows] * torch.exp(-rate[rows] * squared_lengths(points, rows, col)))
    return torch.where(rows == col, torch.zeros_like(rate).index_add_(0, rows, weights)[rows], -weights)


def _heat_weights_backward(
    points: Tensor, crow: Tensor, col: Tensor, rate: Tensor, values: Tensor, g: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Gradients in the points, the rate and the logarithm of the scale. The values must be symmetric.

    A weight ``w`` stands as ``−w`` at ``(i, j)`` and as ``+w`` on the diagonal, so the gradient in ``log w`` is
    ``(g_ii − g_ij) w``. The rest follows from ``log w = log scale_i − rate_i |p_i − p_j|²``.
    """
    by_point, by_rate, by_scale = _fake_backward(points, crow, col, rate, values, g)
    if launch("heat_weights_backward", points, crow, col, rate, values, g, by_point, by_rate, by_scale):
        return by_point, by_rate, by_scale
    rows = Csr(crow, col, values, len(points)).rows()
    direct = (g - g[rows == col][rows]) * values
    pull = (2 * rate[rows] * direct)[:, None] * (points[rows] - points[col])
    by_point.zero_().index_add_(0, col, pull).index_add_(0, rows, -pull)
    by_rate.zero_().index_add_(0, rows, -direct * squared_lengths(points, rows, col))
    return by_point, by_rate, by_scale.zero_().index_add_(0, rows, direct)


def _fake_backward(
    points: Tensor, crow: Tensor, col: Tensor, rate: Tensor, *_: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    return points.new_empty(points.shape), rate.new_empty(rate.shape), rate.new_empty(rate.shape)


def _differentiate(needs: Sequence[bool], g: Tensor, *saved: Tensor) -> dict[int, Tensor]:
    points, crow, col, rate, scale, values = saved
    by_point, by_rate, by_log_scale = heat_weights_backward(points, crow, col, rate, values, g)
    return {0: by_point, 3: by_rate, 4: by_log_scale / scale}


@trial_of("heat_weights", "heat_weights_backward")
def _try_heat(draw: Callable[..., Tensor]) -> list[Tensor]:
    points = draw(30, 3)
    rate = draw(1).repeat(30)
    crow, col, _ = edge_pattern((30 * draw(90, 2)).long(), 30)
    values = _heat_weights(points, crow, col, rate, rate)
    return [values, *_heat_weights_backward(points, crow, col, rate, values, draw(len(col)))]


heat_weights_backward = define(_heat_weights_backward, _fake_backward)
heat_weights = define(
    _heat_weights, lambda points, crow, col, *_: points.new_empty(col.shape), _differentiate, keep_output=True
)
