"""The radial profiles of unit width, numbered as ``PROFILES`` in ``ops/gram.py``.

Each is a function of ``t``, the squared distance times the profile's ``scale``.
"""

import math

import triton
import triton.language as tl

LOG2E = tl.constexpr(math.log2(math.e))
_QUARTER_TURN = tl.constexpr(math.pi**2 / 4)  # squared


def scale(kind: int) -> float:
    """For the Gaussian it is the whole factor in the exponent, which saves a product for each pair."""
    return -0.5 * LOG2E.value if kind == 0 else 1.0


@triton.jit
def _series(squared_angle: tl.tensor, ODD: tl.constexpr) -> tl.tensor:
    """cos(a), or sin(a) / a if ``ODD``, up to a quarter turn. The library's cosine would need a stack."""
    TERMS: tl.constexpr = 11 if squared_angle.dtype == tl.float64 else 6
    total = 1 + 0 * squared_angle
    for term in tl.static_range(TERMS, 0, -1):
        total = 1 - squared_angle * total * (1.0 / ((2 * term - 1 + ODD) * (2 * term + ODD)))
    return total


@triton.jit
def value(t: tl.tensor, KIND: tl.constexpr) -> tl.tensor:
    if KIND == 0:
        out = tl.exp2(t)
    elif KIND == 1:
        out = tl.exp2(tl.sqrt(t) * -LOG2E)
    elif KIND == 2:
        out = tl.where(t >= 1, 0, 1 - tl.sqrt(t))
    elif KIND == 3:
        cosine = _series(tl.where(t >= 1, 1, t) * _QUARTER_TURN, 0)
        out = tl.where(t >= 1, 0, cosine * cosine)
    elif KIND == 4:
        out = tl.sqrt(1 + t)
    else:
        out = tl.rsqrt(1 + t)
    return out


@triton.jit
def slope(t: tl.tensor, KIND: tl.constexpr) -> tl.tensor:
    """The derivative in ``t``; zero at a cusp."""
    if KIND == 0:
        out = tl.exp2(t) * (1 / LOG2E)
    elif KIND == 1:
        out = tl.where(t > 0, -0.5 * value(t, KIND) * tl.rsqrt(tl.where(t > 0, t, 1)), 0)
    elif KIND == 2:
        out = tl.where((t > 0) & (t < 1), -0.5 * tl.rsqrt(tl.where(t > 0, t, 1)), 0)
    elif KIND == 3:
        squared_angle = tl.where(t >= 1, 1, t) * _QUARTER_TURN
        out = tl.where(t >= 1, 0, _series(squared_angle, 0) * _series(squared_angle, 1) * -_QUARTER_TURN)
    elif KIND == 4:
        out = 0.5 * tl.rsqrt(1 + t)
    else:
        inverse = tl.rsqrt(1 + t)
        out = -0.5 * inverse * inverse * inverse
    return out
