"""Shrinkage in an undecimated wavelet basis, on periodic rows.

With taps ``2^j`` apart, ``a_(j+1) = h ⋆ a_j`` is an F-transform at twice the spacing of ``a_j``, and the detail
``d_j = g ⋆ a_j`` is what it loses. The filters are orthonormal, so ``a_j = (h ∗ a_(j+1) + g ∗ d_j) / 2``, and white
noise has the same variance ``v`` in every coefficient. With a threshold ``t``, each detail loses the share

- ``1 / (1 + (d² / t² v)⁸)`` of itself: a hard threshold with its corners rounded; or
- ``t² v / (t² v + p²)``, where ``p`` is the same detail of a guide: Wiener's filter.
"""

import torch
from torch import Tensor

from torchft.ops.backend import backend_without_gradients


def highpass(lowpass: list[float]) -> list[float]:
    return [tap * (-1) ** k for k, tap in enumerate(reversed(lowpass))]


def filtered(x: Tensor, taps: list[float], step: int) -> Tensor:
    """``Σ_k taps[k] x[i + k step]``, around the last axis."""
    out = taps[0] * x
    for k, tap in enumerate(taps[1:], 1):
        out = out.add(x.roll(-k * step, -1), alpha=tap)
    return out


def shrink_wavelets(
    x: Tensor, guide: Tensor | None, variance: Tensor, powers: Tensor, lowpass: list[float], threshold: float
) -> Tensor:
    """For rows ``x (r, n)`` with a positive ``variance (r, n or 1)``, which ``powers (r, levels)`` scale by level."""
    x = x.contiguous()
    if native := backend_without_gradients(x, x if guide is None else guide, variance, powers):
        out = torch.empty_like(x)
        native(
            "shrink_wavelets", x, x if guide is None else guide, variance, powers, x.new_tensor(lowpass), threshold, out
        )
        return out
    high = highpass(lowpass)
    coarse = x
    removed = []
    for level in range(powers.shape[1]):
        step = 2**level
        detail = filtered(coarse, high, step)
        coarse = filtered(coarse, lowpass, step)
        noise = variance
        if variance.shape[1] > 1:
            noise = filtered(variance, [tap**2 for tap in high], step)
            variance = filtered(variance, [tap**2 for tap in lowpass], step)
        noise = noise * powers[:, level, None] * threshold**2
        if guide is None:
            removed.append(detail / (1 + (detail**2 / noise).clamp(max=100) ** 8))
        else:
            removed.append(detail * (noise / (noise + filtered(guide, high, step) ** 2)))
            guide = filtered(guide, lowpass, step)
    total = torch.zeros_like(x)
    for level in reversed(range(len(removed))):
        total = (filtered(total, lowpass, -(2**level)) + filtered(removed[level], high, -(2**level))) / 2
    return x - total
