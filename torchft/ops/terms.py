"""All the terms ``T_k(A) x`` of a Chebyshev series side by side, and the transpose of that map, ``Σ_k T_k(A) z_k``.

A convolution on small graphs spends its time between torch's calls. So where the matrix is symmetric and constant,
each of the two is one op, whose backward is the other.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchft._runtime.define import define
from torchft._runtime.modes import requires_grad
from torchft.ops.backend import host_backend
from torchft.ops.chebyshev import polynomials
from torchft.ops.sparse import Csr


def stacked_terms(matrix: Csr, x: Tensor, terms: int, is_symmetric: bool) -> Tensor:
    """From ``x (..., n, c)`` to ``(..., n, terms · c)``."""
    return _either_way(matrix, x, terms, is_symmetric, False)


def summed_terms(matrix: Csr, z: Tensor, terms: int, is_symmetric: bool) -> Tensor:
    """From ``z (..., n, terms · c)`` to ``(..., n, c)``."""
    return _either_way(matrix, z, terms, is_symmetric, True)


def _either_way(matrix: Csr, x: Tensor, terms: int, is_symmetric: bool, is_sum: bool) -> Tensor:
    if not is_symmetric or requires_grad(matrix.values):
        return _by_products(matrix, x, terms, is_sum)
    signals = x.reshape(math.prod(x.shape[:-2]), *x.shape[-2:])
    out = chebyshev_terms(matrix.crow, matrix.col, matrix.values.to(x.dtype), signals, terms, is_sum)
    return out.view(*x.shape[:-1], out.shape[2])


def _by_products(matrix: Csr, x: Tensor, terms: int, is_sum: bool) -> Tensor:
    if not is_sum:
        return torch.cat(list(polynomials(matrix.matmul, x, terms)), -1)
    *lower, newer = x.chunk(terms, -1)
    older = None
    for degree in reversed(range(len(lower))):  # Clenshaw's b_k = z_k + 2 A b_(k+1) − b_(k+2), and no 2 at the end
        step = torch.add(lower[degree], matrix.matmul(newer), alpha=2 if degree else 1)
        newer, older = step if older is None else step - older, newer
    return newer


def _chebyshev_terms(crow: Tensor, col: Tensor, values: Tensor, x: Tensor, terms: int, is_sum: bool) -> Tensor:
    out = _fake(crow, col, values, x, terms, is_sum)
    if not x.numel():
        return out
    if not (native := host_backend(x.device)):
        return (
            _by_products(Csr(crow, col, values, x.shape[1]), x, terms, is_sum).contiguous()
            if terms > 1
            else out.copy_(x)
        )
    narrow, wide = (out, x) if is_sum else (x, out)
    native("chebyshev_terms", crow, col, values, narrow, wide, int(is_sum))
    return out


def _fake(crow: Tensor, col: Tensor, values: Tensor, x: Tensor, terms: int, is_sum: bool) -> Tensor:
    return x.new_empty(x.shape[0], x.shape[1], x.shape[2] // terms if is_sum else x.shape[2] * terms)


def _differentiate(
    needs: Sequence[bool], g: Tensor, crow: Tensor, col: Tensor, values: Tensor, x: Tensor, terms: int, is_sum: bool
) -> dict[int, Tensor]:
    if needs[2]:
        raise NotImplementedError("chebyshev_terms takes a constant matrix")
    return {3: chebyshev_terms(crow, col, values, g, terms, not is_sum)}


chebyshev_terms = define(_chebyshev_terms, _fake, _differentiate, linear=[3], items=3)
