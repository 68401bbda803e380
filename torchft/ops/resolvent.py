"""Chebyshev series in the shifted inverse of a sparse matrix.

With ``B = gain (A + shift I)⁻¹ − offset I``, the result is ``Σ_k c_k T_k(B) x``. It is linear in ``x`` and ``B`` is
symmetric, so the gradient in ``x`` is the same series of the incoming gradient ``g``. The gradient in ``c_k`` is
``⟨g, T_k(B) x⟩``, for which the backward runs the recurrence again. Neither keeps more than a few terms.

The gradient in ``B`` is ``Σ_k min(k, 2) b_k (T_(k−1)(B) x)ᵀ``, where ``b_k = c_k g + 2 B b_(k+1) − b_(k+2)``.
With ``R = (A + shift I)⁻¹``, ``dB = −gain R dA R``, so in ``A`` both factors take one ``R``.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchft._runtime.define import define, shaped_like
from torchft.ops.chebyshev import polynomials
from torchft.ops.solve import factor, solve
from torchft.ops.sparse import Csr, sampled_product


def _resolvent_series(
    crow: Tensor, col: Tensor, values: Tensor, coefficients: Tensor, x: Tensor, shift: float, gain: float, offset: float
) -> Tensor:
    """The series for ``x (n, c)`` and ``coefficients (terms, c)``."""
    out = x.new_zeros(x.shape)
    if not x.numel():
        return out
    inverse = factor(Csr(crow, col, values, len(x)), shift)
    terms = polynomials(lambda y: inverse(y).mul_(gain).sub_(y, alpha=offset), x.contiguous(), len(coefficients))
    for weight, term in zip(coefficients, terms, strict=True):
        out.addcmul_(term, weight)
    return out


def _terms(matrix: Csr, x: Tensor, count: int, shift: float, gain: float, offset: float) -> Iterator[Tensor]:
    return polynomials(lambda y: gain * solve(matrix, y, shift) - offset * y, x, count)


def _matrix_gradient(
    matrix: Csr, coefficients: Tensor, x: Tensor, g: Tensor, shift: float, gain: float, offset: float
) -> Tensor:
    lower = [solve(matrix, term, shift) for term in _terms(matrix, x, coefficients.shape[0] - 1, shift, gain, offset)]
    total = torch.zeros_like(matrix.values)
    newer = older = solved = torch.zeros_like(g)
    for degree in range(len(lower), 0, -1):
        newer, older = coefficients[degree] * g + 2 * (gain * solved - offset * newer) - older, newer
        solved = solve(matrix, newer, shift)
        total = total - gain * min(degree, 2) * sampled_product(
            matrix.crow, matrix.col, solved[None], lower.pop()[None]
        )
    return total


def _differentiate(
    needs: Sequence[bool],
    g: Tensor,
    crow: Tensor,
    col: Tensor,
    values: Tensor,
    coefficients: Tensor,
    x: Tensor,
    *rest: Any,
) -> dict[int, Tensor]:
    grads = {}
    if needs[2]:
        grads[2] = _matrix_gradient(Csr(crow, col, values, x.shape[0]), coefficients, x, g, *rest)
    if needs[3]:
        terms = _terms(Csr(crow, col, values, x.shape[0]), x, coefficients.shape[0], *rest)
        grads[3] = torch.stack([(term * g).sum(0) for term in terms])
    if needs[4]:
        grads[4] = resolvent_series(crow, col, values, coefficients, g, *rest)
    return grads


resolvent_series = define(_resolvent_series, shaped_like(4), _differentiate, linear=[3, 4], waits=True)
