"""Bases of the polynomials on ``−1 ≤ u ≤ 1``, each as the matrix that takes its weights to Chebyshev's."""

import numpy as np
import scipy
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from torchft._runtime.cache import per_shape
from torchft._runtime.modes import constant_result

POLYNOMIALS = ("chebyshev", "nodes", "bernstein", "jacobi")
# Of Jacobi's weight (1 − u)^α (1 + u)^β. It is heaviest at the eigenvalue zero, as the energy of a natural signal is.
_ALPHA, _BETA = 1.0, -0.9


@per_shape
def to_chebyshev(kind: str, terms: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """``(terms, terms)``: column ``k`` holds the Chebyshev coefficients of the ``k``-th function."""
    return torch.tensor(_entries(kind, terms), dtype=dtype, device=device)


@constant_result
def _entries(kind: str, terms: int) -> tuple[tuple[float, ...], ...]:
    """By interpolation at Chebyshev's nodes, which ascend."""
    nodes = chebyshev.chebpts1(terms)[:, None]
    degrees = np.arange(terms)
    if kind == "nodes":
        values = np.eye(terms)
    elif kind == "bernstein":
        values = scipy.special.comb(terms - 1, degrees) * (1 + nodes) ** degrees * (1 - nodes) ** degrees[::-1]
        values = values / 2 ** (terms - 1)
    else:
        points, weights = scipy.special.roots_jacobi(terms + 1, _ALPHA, _BETA)
        squares = weights @ scipy.special.eval_jacobi(degrees, _ALPHA, _BETA, points[:, None]) ** 2
        values = scipy.special.eval_jacobi(degrees, _ALPHA, _BETA, nodes) / np.sqrt(squares / weights.sum())
    return tuple(map(tuple, np.linalg.solve(chebyshev.chebvander(nodes[:, 0], terms - 1), values).tolist()))
