"""Smoothing along the edges of a graph that spares the jumps across them. Signals are ``(..., n, channels)``.

``edges`` is a symmetric matrix without a diagonal. The deviation σ is positive, and broadcasts to the signals. The ops
take each channel as a row. On a series that ``is_line``, long rows are cut into short ones.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchft._runtime.define import shaped_like
from torchft._runtime.loops import define_loop
from torchft._runtime.tiles import by_rounds
from torchft.ops.backend import device_has, host_backend, launch, trial_of
from torchft.ops.planes import as_rows, from_rows
from torchft.ops.sparse import Csr, tiny_matrix

_STRETCH = 8  # times the reach of a loop: the part of a stretch that is kept


def total_variation(edges: Csr, x: Tensor, sigma: Tensor, pace: float, steps: int, is_line: bool = False) -> Tensor:
    """Approaches the least of ``Σ (u_i − x_i)² / 2σ_i + Σ λ_ij |u_i − u_j|``, where λ are the values of the ``edges``.

    It takes ``steps`` of Chambolle and Pock's primal–dual iteration, with the primal step ``pace σ_i / degree_i`` and
    the dual one ``1 / (pace (σ_i + σ_j))``, which together are stable on any graph.
    """

    def flow(edges: Csr, *rows: Tensor) -> Tensor:
        return variation_flow(edges.crow, edges.col, edges.values.to(x.dtype), *rows, pace, steps)

    rows = [as_rows(part, x) for part in (x, sigma)]
    return from_rows(_in_stretches(flow, edges, rows, steps + 1) if is_line else flow(edges, *rows), x)


def guided_filters(
    edges: Csr, x: Tensor, pilot: Tensor, sigma: Tensor, coefficients: Tensor, is_line: bool = False
) -> Tensor:
    """Chebyshev series ``coefficients (terms, filters)`` in ``A − I``, as ``(filters, ..., n, channels)``.

    ``(A u)_i = Σ_j w_ij (u_i − u_j)`` is a Laplacian whose edges fade where the ``pilot`` p jumps. With ``s`` the mean
    deviation on an edge, ``w_ij = edges_ij · (1 + (p_i − p_j)² / 4s²)⁻⁴ · σ_i² / max(σ_i, σ_j)² · s / max σ``. The
    second factor is a Gaussian with longer tails; the others make noisy samples follow the quiet ones, and not the
    reverse. The rows of ``edges`` must sum to at most 1, which keeps the spectrum of ``A`` within [0, 2].
    """

    def series(edges: Csr, *rows: Tensor) -> Tensor:
        return guided_series(edges.crow, edges.col, edges.values.to(x.dtype), *rows, coefficients.to(x))

    factors = sigma.square() / sigma.amax(-2, keepdim=True)
    rows = [as_rows(part, x) for part in (x, pilot, sigma, factors)]
    return from_rows(_in_stretches(series, edges, rows, len(coefficients)) if is_line else series(edges, *rows), x)


def _in_stretches(run: Callable[..., Tensor], edges: Csr, rows: list[Tensor], reach: int) -> Tensor:
    """Runs a loop on stretches of long series, which overlap by its ``reach``, for the same result.

    They fill the lanes of a vector, and stay in a CPU's cache through all steps. The ``edges`` join each sample to the
    next, all with one value.
    """
    signals, size = rows[0].shape
    core = _STRETCH * reach
    length = core + 2 * reach
    if size < 4 * length or not rows[0].is_cpu:
        return run(edges, *rows)
    samples = torch.arange(size, device="cpu")
    starts = (samples[::core] - reach).clamp(0, size - length)
    entries = 2 * (length - 1)
    shorter = Csr(edges.crow[: length + 1].clamp(max=entries), edges.col[:entries], edges.values[:entries], length)

    def cut(own: Tensor) -> Tensor:
        if own.shape[1] == 1:
            return own.repeat_interleave(len(starts), 0)
        return own.index_select(1, (starts[:, None] + samples[:length]).flatten()).view(-1, length)

    side_by_side = run(shorter, *map(cut, rows)).unflatten(-2, (signals, -1)).flatten(-2)
    owners = samples // core
    return side_by_side.index_select(-1, owners * length + samples - starts[owners])


def _ends(rows: Tensor, col: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """A value ``(n or 1, r)`` at the start and at the end of each edge."""
    return (x, x) if len(x) == 1 else (x.index_select(0, rows), x.index_select(0, col))


def _rises(rows: Tensor, col: Tensor, x: Tensor) -> Tensor:
    return x.index_select(0, rows) - x.index_select(0, col)


def _variation_flow(
    crow: Tensor, col: Tensor, bounds: Tensor, x: Tensor, sigma: Tensor, pace: float, steps: int
) -> Tensor:
    data = x.mT.contiguous()
    sigma = sigma.mT
    rows = Csr(crow, col, bounds, len(data)).rows().long()
    bounds = bounds[:, None]
    rates = 1 / (pace * torch.add(*_ends(rows, col, sigma)))
    shares = pace / (pace + crow.diff().clamp(min=1).to(x.dtype)[:, None])

    def step(index: int, u: Tensor, ahead: Tensor, dual: Tensor) -> tuple[Tensor, ...]:
        dual = torch.addcmul(dual, rates, _rises(rows, col, ahead)).clamp(-bounds, bounds)
        change = shares * (data - u - sigma * torch.zeros_like(u).index_add(0, rows, dual))
        return u + change, u + 2 * change, dual

    return by_rounds(step, (data, data, data.new_zeros(len(rows), len(x))), steps)[0].mT


def _flow_forward(
    crow: Tensor, col: Tensor, bounds: Tensor, x: Tensor, sigma: Tensor, pace: float, steps: int
) -> Tensor | None:
    if native := host_backend(x.device):
        out = x.new_empty(x.shape)
        native("total_variation", crow, col, bounds, x, sigma, pace, steps, out)
        return out
    if not device_has("variation_step", x.device):
        return None
    u = x.clone(memory_format=torch.contiguous_format)
    ahead, following, dual = u.clone(), torch.empty_like(u), x.new_zeros(len(x), len(col))
    for _ in range(steps):
        if not launch("variation_step", crow, col, bounds, x, sigma, pace, ahead, dual, u, following):
            return None
        ahead, following = following, ahead
    return u


def _flow_backward(g: Tensor, *inputs: Any) -> list[Tensor] | None:
    if not (native := host_backend(g.device)):
        return None
    gradients = [g.new_empty(part.shape) for part in inputs[3:5]]
    native("total_variation_backward", *inputs, g, *gradients)
    return gradients


def _guided_series(
    crow: Tensor,
    col: Tensor,
    strengths: Tensor,
    x: Tensor,
    pilot: Tensor,
    sigma: Tensor,
    factors: Tensor,
    coefficients: Tensor,
) -> Tensor:
    data = x.mT.contiguous()
    rows = Csr(crow, col, strengths, len(data)).rows().long()
    weights = _guided_weights(rows, col, strengths, pilot, sigma, factors)

    def step(index: int, older: Tensor, newer: Tensor, sums: Tensor) -> tuple[Tensor, ...]:
        image = (-newer).index_add(0, rows, weights * _rises(rows, col, newer))
        term = 2 * image - older if index else image
        return newer, term, sums + coefficients[index + 1, :, None, None] * term

    return by_rounds(step, (data, data, coefficients[0, :, None, None] * data), len(coefficients) - 1)[2].mT


def _guided_weights(
    rows: Tensor, col: Tensor, strengths: Tensor, pilot: Tensor, sigma: Tensor, factors: Tensor
) -> Tensor:
    """``(edges, r)``."""
    own, other = _ends(rows, col, sigma.mT)
    level = (own + other) / 2
    likeness = (1 + (_rises(rows, col, pilot.mT) / level).square().clamp(max=1e4) / 4) ** -4
    return strengths[:, None] * likeness * (_ends(rows, col, factors.mT)[0] * level / torch.maximum(own, other) ** 2)


def _series_forward(*inputs: Tensor) -> Tensor | None:
    crow, col, strengths, x, *guide, coefficients = inputs
    if native := host_backend(x.device):
        out = _fake_series(*inputs)
        native("guided_filters", *inputs, out)
        return out
    if not device_has("guided_step", x.device):
        return None
    weights = _guided_weights(Csr(crow, col, strengths, x.shape[1]).rows(), col, strengths, *guide).mT.contiguous()
    newer = x.clone(memory_format=torch.contiguous_format)
    older = torch.zeros_like(newer)
    out = coefficients[0, :, None, None] * newer
    for degree in range(1, len(coefficients)):
        if not launch("guided_step", crow, col, weights, coefficients[degree], min(degree, 2), newer, older, out):
            return None
        older, newer = newer, older
    return out


def _series_backward(g: Tensor, *inputs: Tensor) -> list[Tensor] | None:
    if not (native := host_backend(g.device)):
        return None
    out = g.new_empty(4, *g.shape[1:])
    native("guided_filters_backward", *inputs, g, out)
    return [part.sum_to_size(given.shape).clone() for part, given in zip(out, inputs[3:7], strict=True)]


def _fake_series(*inputs: Tensor) -> Tensor:
    return inputs[3].new_empty(inputs[7].shape[1], *inputs[3].shape)


@trial_of("variation_step", variant=lambda *given: (given[4].shape[1] > 1, given[5]))
def _try_flow(draw: Callable[..., Tensor], varies: bool = True, pace: float = 0.5) -> list[Tensor]:
    return [variation_flow(*tiny_matrix(draw)[:3], draw(2, 40), draw(2, 40 if varies else 1) + 0.1, pace, 2)]


@trial_of("guided_step")
def _try_series(draw: Callable[..., Tensor]) -> list[Tensor]:
    return [guided_series(*tiny_matrix(draw)[:3], *draw(4, 2, 40) + 0.5, draw(3, 3))]


variation_flow = define_loop(_variation_flow, shaped_like(3), (3, 4), _flow_forward, _flow_backward)
guided_series = define_loop(_guided_series, _fake_series, range(3, 7), _series_forward, _series_backward)
