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
from torchft.linalg.inverse import EXACT, inverse, solve
from torchft.ops.chebyshev import polynomials
from torchft.ops.sparse import Csr, sampled_product


def _resolvent_series(
    crow: Tensor,
    col: Tensor,
    values: Tensor,
    coefficients: Tensor,
    x: Tensor,
    shift: float,
    gain: float,
    offset: float,
    constant: Tensor | None = None,
    tol: float = EXACT,
) -> Tensor:
    """The series for ``x (n, c)`` and ``coefficients (terms, c)``. The last two arguments go to ``inverse``."""
    out = x.new_zeros(x.shape)
    if not x.numel():
        return out
    solver = inverse(Csr(crow, col, values, len(x)), shift, constant, tol)
    terms = polynomials(lambda y: solver(y).mul_(gain).sub_(y, alpha=offset), x.contiguous(), len(coefficients))
    for weight, term in zip(coefficients, terms, strict=True):
        out.addcmul_(term, weight)
    return out


def _differentiate(needs: Sequence[bool], g: Tensor, *inputs: Any) -> dict[int, Tensor]:
    crow, col, values, coefficients, x, shift, gain, offset, *settings = inputs
    matrix = Csr(crow, col, values, x.shape[0])

    def terms(count: int) -> Iterator[Tensor]:
        return polynomials(lambda y: gain * solve(matrix, y, shift, *settings) - offset * y, x, count)

    grads = {}
    if needs[2]:
        lower = [solve(matrix, term, shift, *settings) for term in terms(coefficients.shape[0] - 1)]
        total = torch.zeros_like(values)
        newer = older = solved = torch.zeros_like(g)
        for degree in range(len(lower), 0, -1):
            newer, older = coefficients[degree] * g + 2 * (gain * solved - offset * newer) - older, newer
            solved = solve(matrix, newer, shift, *settings)
            total = total - gain * min(degree, 2) * sampled_product(crow, col, solved[None], lower.pop()[None])
        grads[2] = total
    if needs[3]:
        grads[3] = torch.stack([(term * g).sum(0) for term in terms(coefficients.shape[0])])
    if needs[4]:
        grads[4] = resolvent_series(crow, col, values, coefficients, g, shift, gain, offset, *settings)
    return grads


resolvent_series = define(_resolvent_series, shaped_like(4), _differentiate, linear=[3, 4], waits=True)
