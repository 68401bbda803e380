"""Shrinkage in an undecimated wavelet basis, on periodic series ``(..., n, channels)``.

With taps ``2^j`` apart, ``a_(j+1) = h ⋆ a_j`` is an F-transform at twice the spacing of ``a_j``, and the detail
``d_j = g ⋆ a_j`` is what it loses. The filters are orthonormal, so ``a_j = (h ∗ a_(j+1) + g ∗ d_j) / 2``, and white
noise has the same variance ``v`` in every coefficient. With a threshold ``t``, each detail loses the share

- ``1 / (1 + (d² / t² v)⁸)`` of itself: a hard threshold with its corners rounded; or
- ``t² v / (t² v + p²)``, where ``p`` is the same detail of a guide: Wiener's filter.
"""

from typing import Any

import torch
from torch import Tensor

from torchft._runtime.define import shaped_like
from torchft._runtime.loops import define_loop
from torchft.ops.backend import host_backend
from torchft.ops.planes import as_rows, from_rows

# Low-pass filters of Haar's wavelet, and of Daubechies' least asymmetric ones with 2, 4 and 8 vanishing moments.
# fmt: off
LOWPASS = {
    1: [0.7071067811865476, 0.7071067811865476],
    2: [0.48296291314453416, 0.8365163037378079, 0.2241438680420134, -0.12940952255126037],
    4: [0.0322231006040427, -0.012603967262037833, -0.09921954357684722, 0.29785779560527736, 0.8037387518059161,
        0.49761866763201545, -0.02963552764599851, -0.07576571478927333],
    8: [0.0018899503327594609, -0.0003029205147213668, -0.01495225833704823, 0.003808752013890615,
        0.049137179673607506, -0.027219029917056003, -0.05194583810770904, 0.3644418948353314, 0.7771857517005235,
        0.4813596512583722, -0.061273359067658524, -0.1432942383508097, 0.007607487324917605, 0.03169508781149298,
        -0.0005421323317911481, -0.0033824159510061256],
}
# fmt: on


def highpass(lowpass: list[float]) -> list[float]:
    return [tap * (-1) ** k for k, tap in enumerate(reversed(lowpass))]


def filtered(x: Tensor, taps: list[float], step: int) -> Tensor:
    """``Σ_k taps[k] x[i + k step]``, around the second axis."""
    out = taps[0] * x
    for k, tap in enumerate(taps[1:], 1):
        out = out.add(x.roll(-k * step, 1), alpha=tap)
    return out


def shrink_wavelets(
    x: Tensor, guide: Tensor | None, variance: Tensor, powers: Tensor, moments: int, threshold: float
) -> Tensor:
    """The positive ``variance (..., n or 1, channels)`` is scaled by ``powers (..., levels, channels)``."""
    pilot = None if guide is None else as_rows(guide, x)
    rows = wavelet_shrinkage(as_rows(x, x), pilot, as_rows(variance, x), as_rows(powers, x), moments, threshold)
    return from_rows(rows, x)


def _wavelet_shrinkage(
    x: Tensor, guide: Tensor | None, variance: Tensor, powers: Tensor, moments: int, threshold: float
) -> Tensor:
    """On rows ``(r, n)``."""
    lowpass = LOWPASS[moments]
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


def _native_arguments(
    x: Tensor, guide: Tensor | None, variance: Tensor, powers: Tensor, moments: int, threshold: float
) -> tuple[Any, ...]:
    x = x.contiguous()
    return x, x if guide is None else guide.clone(), variance, powers, x.new_tensor(LOWPASS[moments]), threshold


def _forward(x: Tensor, *others: Any) -> Tensor | None:
    if not (native := host_backend(x.device)):
        return None
    out = x.new_empty(x.shape)
    native("shrink_wavelets", *_native_arguments(x, *others), out)
    return out


def _backward(g: Tensor, *inputs: Any) -> list[Tensor] | None:
    if not (native := host_backend(g.device)):
        return None
    arguments = _native_arguments(*inputs)
    gradients = [g.new_empty(part.shape) for part in arguments[:4]]
    native("shrink_wavelets_backward", *arguments, g, *gradients)
    return gradients


wavelet_shrinkage = define_loop(_wavelet_shrinkage, shaped_like(0), range(4), _forward, _backward)
