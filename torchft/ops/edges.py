"""Smoothing along the edges of a graph that spares the jumps across them. Signals are ``(..., n, channels)``.

``edges`` is a symmetric pattern without a diagonal. The deviation σ is positive, and broadcasts to them.
"""

import torch
from torch import Tensor

from torchft._runtime.tiles import by_rounds
from torchft.ops.backend import backend_without_gradients
from torchft.ops.planes import as_rows, from_rows
from torchft.ops.sparse import Csr


def _ends(edges: Csr, x: Tensor) -> tuple[Tensor, Tensor]:
    """A value ``(n or 1, r)`` at the start and at the end of each edge."""
    return (x, x) if len(x) == 1 else (x.index_select(0, edges.rows()), x.index_select(0, edges.col))


def _rises(edges: Csr, rows: Tensor, x: Tensor) -> Tensor:
    return x.index_select(0, rows) - x.index_select(0, edges.col)


def total_variation(edges: Csr, x: Tensor, sigma: Tensor, pace: float, steps: int) -> Tensor:
    """Approaches the least of ``Σ (u_i − x_i)² / 2σ_i + Σ λ_ij |u_i − u_j|``, where λ are the values of the ``edges``.

    It takes ``steps`` of Chambolle and Pock's primal–dual iteration, with the primal step ``pace σ_i / degree_i`` and
    the dual one ``1 / (pace (σ_i + σ_j))``, which together are stable on any graph.
    """
    return from_rows(_total_variation(edges, as_rows(x, x), as_rows(sigma, x), pace, steps), x)


def _total_variation(edges: Csr, x: Tensor, sigma: Tensor, pace: float, steps: int) -> Tensor:
    bounds = edges.values.to(x.dtype)
    if native := backend_without_gradients(x, sigma):
        out = x.new_empty(x.shape)
        native("total_variation", edges.crow, edges.col, bounds, x, sigma, pace, steps, out)
        return out
    data = x.mT.contiguous()
    sigma = sigma.mT
    rows = edges.rows()
    bounds = bounds[:, None]
    rates = 1 / (pace * torch.add(*_ends(edges, sigma)))
    shares = pace / (pace + edges.crow.diff().clamp(min=1).to(x.dtype)[:, None])

    def step(index: int, u: Tensor, ahead: Tensor, dual: Tensor) -> tuple[Tensor, ...]:
        dual = torch.addcmul(dual, rates, _rises(edges, rows, ahead)).clamp(-bounds, bounds)
        change = shares * (data - u - sigma * torch.zeros_like(u).index_add(0, rows, dual))
        return u + change, u + 2 * change, dual

    return by_rounds(step, (data, data, data.new_zeros(len(rows), len(x))), steps)[0].mT


def guided_filters(
    edges: Csr, x: Tensor, pilot: Tensor, sigma: Tensor, precision: Tensor, coefficients: Tensor
) -> Tensor:
    """Chebyshev series ``coefficients (terms, filters)`` in ``A − I``, as ``(filters, ..., n, channels)``.

    ``(A u)_i = Σ_j w_ij (u_i − u_j)`` is a Laplacian whose edges fade where the ``pilot`` p jumps. With ``s`` the mean
    deviation on an edge and ``m`` the ``precision``, shaped like the deviation,
    ``w_ij = edges_ij · (1 + (p_i − p_j)² / 4s²)⁻⁴ · min(m_i, m_j) / m_i · s / max σ``. The first factor that follows
    the edge's own is a Gaussian with longer tails; the others make noisy samples follow the quiet ones, and not the
    reverse. The rows of ``edges`` must sum to at most 1, which keeps the spectrum of ``A`` within [0, 2].
    """
    rows = [as_rows(part, x) for part in (x, pilot, sigma, precision)]
    return from_rows(_guided_filters(edges, coefficients, *rows), x)


def _guided_filters(
    edges: Csr, coefficients: Tensor, x: Tensor, pilot: Tensor, sigma: Tensor, precision: Tensor
) -> Tensor:
    strengths = edges.values.to(x.dtype)
    coefficients = coefficients.to(x)
    if native := backend_without_gradients(x, pilot, sigma, precision):
        out = x.new_empty(coefficients.shape[1], *x.shape)
        native("guided_filters", edges.crow, edges.col, strengths, x, pilot, sigma, precision, coefficients, out)
        return out
    data = x.mT.contiguous()
    rows = edges.rows()
    level = torch.add(*_ends(edges, sigma.mT)) / 2
    (own, other) = _ends(edges, precision.mT)
    likeness = (1 + (_rises(edges, rows, pilot.mT) / level).square().clamp(max=1e4) / 4) ** -4
    weights = strengths[:, None] * likeness * (torch.minimum(own, other) / own * level / sigma.amax(1))

    def step(index: int, older: Tensor, newer: Tensor, sums: Tensor) -> tuple[Tensor, ...]:
        image = (-newer).index_add(0, rows, weights * _rises(edges, rows, newer))
        term = 2 * image - older if index else image
        return newer, term, sums + coefficients[index + 1, :, None, None] * term

    return by_rounds(step, (data, data, coefficients[0, :, None, None] * data), len(coefficients) - 1)[2].mT
