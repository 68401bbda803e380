"""The convex combination of candidates that has the least SURE. Each channel of each signal gets its own.

With changes ``d_k = f_k(y) − y`` and divergences ``o_k``, the blend ``y + Σ a_k d_k`` has, up to a constant, the risk

    R(a) = |Σ a_k d_k|² + 2 Σ a_k o_k.

It is minimised over weights that are not negative and sum to one. Leaving the signal alone is a candidate too, so the
estimated risk never exceeds that of the input.

The difference of two risks is itself uncertain, by about ``2σ |d_j − d_k|``. So each candidate is charged in proportion
to its distance from the best single one, and joins that only for a clear gain.

The numbers here were tuned on `python -m bench harm specialist`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchft._runtime.copies import uploaded
from torchft.ops.gram import safe_sqrt

_CAUTION = 1.5  # the charge, in deviations of the difference
_LOOSEST = 0.7  # the share of the degrees of freedom above which a fit's residual says nothing of the noise


class Risks(NamedTuple):
    """``R`` for each signal: the ``gram (signals, k, k)`` of the changes, and their ``divergences (signals, k)``."""

    gram: Tensor
    divergences: Tensor
    variance: Tensor  # (signals,)

    @staticmethod
    def of(
        changes: Tensor, divergences: Tensor, total: Tensor, count: Tensor, is_measured: bool, inert: float = 0.0
    ) -> "Risks":
        """For ``changes (signals, k, n)``, under noise of a ``total (signals, 1)`` variance on ``count`` samples.

        ``inert`` is the share of the noise that no candidate can touch, such as that along a shape.
        """
        gram = changes @ changes.mT
        if is_measured:
            sizes = gram.diagonal(dim1=1, dim2=2)
            divergences = divergences * _correction(sizes, divergences - inert * total, (1 - inert) * total)
        return Risks(gram, divergences, total[:, 0] / count.clamp(min=1))

    def at(self, weights: Tensor) -> Tensor:
        return (weights * ((self.gram @ weights[..., None])[..., 0] + 2 * self.divergences)).sum(1)

    def least(self, is_barred: Tensor | None = None) -> Tensor:
        """The weights ``(signals, k)``. A candidate that ``is_barred`` gets none."""
        gram, gradients = self.gram.double(), self.divergences.double()
        is_barred = torch.zeros_like(gradients, dtype=torch.bool) if is_barred is None else is_barred
        sizes = gram.diagonal(dim1=1, dim2=2)
        best = (sizes + 2 * gradients).masked_fill(is_barred, torch.inf).argmin(1, keepdim=True)
        overlaps = gram.gather(2, best[:, None].expand(-1, gram.shape[1], 1))[..., 0]
        distances = safe_sqrt((sizes - 2 * overlaps + sizes.gather(1, best)).relu() * self.variance[:, None])
        gradients = gradients + _CAUTION * distances
        unit = gradients.abs().amax(1, keepdim=True).detach().clamp(min=1e-100)
        # The small ridge covers rounding in the products, and shares the weight between candidates that are the same.
        gram = (gram + torch.diag_embed(1e-5 * sizes + 1e-9 * unit)) / unit[..., None]
        gradients = gradients / unit
        with torch.no_grad():
            active = _active_set_on_the_host(gram, gradients, best, is_barred)
        return _on_face(gram, gradients, active).to(self.gram.dtype)


def _on_face(gram: Tensor, gradients: Tensor, active: Tensor) -> Tensor:
    """The least risk with weight on the ``active`` candidates alone: ``G a + o = μ 1`` and ``Σ a = 1``."""
    identity = torch.eye(gram.shape[1], dtype=gram.dtype, device=gram.device)
    system = torch.where(active[:, :, None] & active[:, None], gram, identity)
    rhs = torch.stack([active.to(gram.dtype), gradients * active], 2)
    along, against = torch.linalg.solve_ex(system, rhs).result.unbind(2)  # the ridge keeps it regular
    multiplier = (1 + against.sum(1, keepdim=True)) / along.sum(1, keepdim=True)
    return multiplier * along - against


def _active_set_on_the_host(gram: Tensor, gradients: Tensor, first: Tensor, is_barred: Tensor) -> Tensor:
    """The problems are tiny, and each step of the search would wait for a GPU. So one wait fetches them all."""
    if gram.is_cpu:
        return _active_set(gram, gradients, first, is_barred)
    table = torch.cat([gram, torch.stack([gradients, first.expand_as(gradients), is_barred], 1)], 1).cpu()
    return uploaded(_active_set(table[:, :-3], table[:, -3], table[:, -2, :1], table[:, -1].bool()), gram.device)


def _active_set(gram: Tensor, gradients: Tensor, first: Tensor, is_barred: Tensor) -> Tensor:
    """Lawson and Hanson's search: add what lowers the risk fastest, and drop any whose weight runs out."""
    count = gram.shape[1]
    places = torch.arange(count, device=gram.device)
    active = first == places
    weights = active.to(gram.dtype)
    for _ in range(2 * count):
        gradient = (gram @ weights[..., None])[..., 0] + gradients
        gains = (gradient - (weights * gradient).sum(1, keepdim=True)).masked_fill(active | is_barred, 0)
        settled = (gradient * active - (weights * gradient).sum(1, keepdim=True) * active).abs().amax(1) < 1e-9
        joins = (gains.argmin(1, keepdim=True) == places) & (gains < -1e-9) & settled[:, None]
        if not joins.any() and settled.all():
            break
        active = active | joins
        step = _on_face(gram, gradients, active) - weights
        room = torch.where(step < 0, weights / -step, torch.inf).amin(1, keepdim=True).clamp(max=1)
        weights = weights + room * step
        active = weights > 1e-12
    return active


def _correction(sizes: Tensor, divergences: Tensor, total: Tensor) -> Tensor:
    """A factor for the ``total`` variance, from what a close fit with few degrees of freedom leaves over.

    A variance that is too low by a share δ keeps that share of the noise, which would undo a large gain. The residual
    of such a fit measures the noise far better than a high-pass filter does. The fit is picked by cross-validation.
    """
    shares = (divergences / total).clamp(0, _LOOSEST)
    residuals = sizes / total
    scores = (residuals / (1 - shares) ** 2).masked_fill(shares >= _LOOSEST, torch.inf)
    best = scores.argmin(1, keepdim=True)
    share = shares.gather(1, best)
    factor = (residuals / (1 - 1.2 * shares)).gather(1, best)
    confidence = ((0.4 - share) / 0.2).clamp(0, 1) * ((1.7 - factor) / 0.2).clamp(0, 1)
    return 1 + confidence * (factor - 1)


def as_table(parts: Sequence[Tensor]) -> Tensor:
    """``k`` tensors ``(batch, m, channels)`` as ``(batch × channels, k, m)``: one small problem for each channel."""
    return torch.stack([part.mT for part in parts], 2).flatten(0, 1)
