"""Smoothing a mesh through its face normals: a bilateral filter of those, and vertices that follow them."""

from torch import Tensor

from torchft._runtime.tiles import by_rounds
from torchft.ops.backend import backend_without_gradients
from torchft.ops.sparse import Csr


def filter_normals(neighbors: Csr, normals: Tensor, rate: float, steps: int) -> Tensor:
    """Averages unit ``normals (f, 3)`` over their ``neighbors``, ``steps`` times.

    A neighbour weighs its value in the matrix times ``(1 − rate |n_i − n_j|² / 8)⁸``, or nothing where the bracket is
    negative. That is nearly ``exp(−rate |n_i − n_j|²)``, but nothing at all leaks across a sharp edge.
    """
    if native := backend_without_gradients(normals, neighbors.values):
        out = normals.new_empty(normals.shape)
        native("filter_normals", *neighbors[:3], normals, rate, steps, out)
        return out
    rows = neighbors.rows()

    def step(index: int, now: Tensor) -> tuple[Tensor, ...]:
        turns = (now.index_select(0, neighbors.col) - now.index_select(0, rows)).square().sum(1)
        sums = neighbors.with_values(neighbors.values * (1 - rate / 8 * turns).relu() ** 8).matmul(now)
        return (sums * (sums.square().sum(1, keepdim=True) + 1e-30).rsqrt(),)

    return by_rounds(step, (normals,), steps)[0]


def fit_vertices(around: Csr, faces: Tensor, normals: Tensor, points: Tensor, steps: int) -> Tensor:
    """Moves each vertex toward the planes of its faces, ``steps`` times: ``x += Σ_f a_f n_f ⟨n_f, centre_f − x⟩``.

    ``around`` holds the shares ``a`` of each vertex's faces, and ``faces (f, 3)`` is int32.
    """
    if native := backend_without_gradients(points, normals, around.values):
        out = points.new_empty(points.shape)
        native("fit_vertices", *around[:3], faces, normals, points, steps, out)
        return out
    rows = around.rows()
    own = normals.index_select(0, around.col)

    def step(index: int, x: Tensor) -> tuple[Tensor, ...]:
        offsets = x[faces].mean(1).index_select(0, around.col) - x.index_select(0, rows)
        return (x.index_add(0, rows, (around.values * (own * offsets).sum(1))[:, None] * own),)

    return by_rounds(step, (points,), steps)[0]
