"""The Padé–Chebyshev form of ``exp(−x)`` on the half line."""

import functools
import math

import numpy as np
import scipy

MOST_POLES = 14


def poles_for(tol: float) -> int:
    """Each pole divides the error by 9.29."""
    return min(MOST_POLES, max(2, 2 * math.ceil(math.log(4 / tol, 9.29) / 2)))


@functools.cache
def partial_fractions(count: int) -> tuple[float, tuple[tuple[complex, complex], ...]]:
    """``a₀`` and pairs ``(a_j, θ_j)`` with ``exp(−x) ≈ a₀ + Σ Re a_j / (x − θ_j)``, one for each conjugate pair.

    The poles are those of the Carathéodory–Fejér method: roots of a singular vector of the Hankel matrix of the
    Chebyshev coefficients, after the half line is mapped to [−1, 1]. The weights are then fitted by least squares.
    """
    stretch = 9.0
    t = np.cos(np.pi * (np.arange(600) + 0.5) / 600)
    x = stretch * (1 - t) / (1 + t)
    series = np.polynomial.chebyshev.chebfit(t, np.exp(-x), 75)
    roots = np.roots(np.linalg.svd(scipy.linalg.hankel(series[1:]))[2][count])
    roots = roots[np.argsort(-np.abs(roots))[:count]]
    poles = -stretch * ((roots - 1) / (roots + 1)) ** 2
    poles = poles[poles.imag > 0]
    fractions = 1 / (x[:, None] - poles)
    weights = np.linalg.lstsq(np.c_[np.ones_like(x), fractions.real, -fractions.imag], np.exp(-x), rcond=None)[0]
    real, imaginary = np.split(weights[1:], 2)
    return float(weights[0]), tuple(zip((real + 1j * imaginary).tolist(), poles.tolist(), strict=True))
