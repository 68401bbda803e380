"""The eigenpairs of largest magnitude of an operator that is known only by its products.

An operator ``S`` that is not symmetric is handled as ``[[0, S], [Sᵀ, 0]]``, whose eigenvalues are ``±σ``. Its pairs
come in that order: ``+σ₀, −σ₀, +σ₁, …``, with the left singular vector above the right one.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchft._checks import ConvergenceError, holds, require_finite, require_memory
from torchft._runtime.interrupts import decomposed
from torchft.linalg.basics import Operator, fix_signs, is_small, negligible, reciprocal, tolerance
from torchft.linalg.lanczos import lanczos, verify
from torchft.linalg.spectrum import Spectrum, attach, beyond

_MOST_DENSE = 2**30


class Matrix(NamedTuple):
    """``height × width``. It has no ``transpose`` if it is symmetric. ``like`` gives the type and the device."""

    matmul: Operator
    transpose: Operator | None
    dense: Callable[[], Tensor]
    height: int
    width: int
    like: Tensor

    def symmetric(self, x: Tensor) -> Tensor:
        if self.transpose is None:
            return self.matmul(x)
        return torch.cat([self.matmul(x[self.height :]), self.transpose(x[: self.height])])

    def is_small(self, k: int) -> bool:
        return is_small(min(self.height, self.width), k)


def require_dense(height: int, width: int, for_each_entry: int, device: torch.device) -> None:
    """``for_each_entry`` is the bytes that the matrix and the work on it take."""
    if height * width > _MOST_DENSE:
        raise ValueError(f"this needs a dense {height} × {width} matrix, which is too large; give a rank")
    cause = "a dense {} × {} matrix, which a small rank would avoid,"
    require_memory(for_each_entry * height * width, device, cause, height, width)


def dominant(matrix: Matrix, k: int) -> tuple[Tensor, Tensor]:
    """At least ``k + 1`` pairs, or singular triplets, if there are so many. Negligible values are exactly zero."""
    dtype = matrix.like.dtype
    if matrix.is_small(k):
        require_dense(matrix.height, matrix.width, 5 * 8, matrix.like.device)
        dense = matrix.dense().double()
        require_finite(dense, "the transform's matrix is not finite")
        if matrix.transpose is None:
            values, vectors = decomposed(torch.linalg.eigh, (dense + dense.mT) / 2)
            order = values.abs().argsort(descending=True, stable=True)
            values, vectors = values[order], vectors[:, order]
            residuals = (dense + dense.mT) / 2 @ vectors[:, : k + 1] - vectors[:, : k + 1] * values[: k + 1]
        else:
            left, values, right = decomposed(torch.linalg.svd, dense, full_matrices=False)
            vectors = torch.cat([left, right.mT])
            residuals = dense @ right[: k + 1].mT - left[:, : k + 1] * values[: k + 1]
        if not holds(residuals.abs() <= tolerance(dtype) * values[0].abs()):
            raise ConvergenceError("the dense decomposition of the transform failed its check; rescale the transform")
    else:
        values, vectors = _iterate(matrix, k + 1)
    values = values * (values.abs() > negligible(dtype) * values[0].abs())
    vectors = fix_signs(vectors.to(dtype))
    if matrix.transpose is None:
        return values, vectors
    mirrored = torch.cat([vectors[: matrix.height], -vectors[matrix.height :]])
    return torch.stack([values, -values], 1).flatten(), torch.stack([vectors, mirrored], 2).flatten(1) / 2**0.5


def _iterate(matrix: Matrix, count: int) -> tuple[Tensor, Tensor]:
    paired = matrix.transpose is not None
    tol = tolerance(matrix.like.dtype)
    nothing = matrix.like.new_empty(matrix.height + paired * matrix.width, 0)
    values, vectors = lanczos(matrix.symmetric, nothing, count * (1 + paired), tol)
    if not verify(matrix.symmetric, values, vectors, tol, 4 * negligible(vectors.dtype)):
        raise ConvergenceError(f"the transform's eigenpairs did not reach a residual of {tol:g}; try float64")
    if not paired:
        return values, vectors
    # Rayleigh–Ritz on the two halves, since a repeated value may have come with only one of its signs.
    left, right = (
        decomposed(torch.linalg.svd, half, full_matrices=False).U
        for half in vectors.split([matrix.height, matrix.width])
    )
    u, values, vh = torch.linalg.svd((left.mT @ matrix.matmul(right)).double())
    return values[:count], torch.cat([left @ u[:, :count].to(left), right @ vh[:count].mT.to(right)])


def leading(matrix: Matrix, values: Tensor, vectors: Tensor, k: int, differentiable: bool, warn: bool) -> Spectrum:
    """The first ``k`` of what ``dominant`` found; if ``differentiable``, with the matrix's derivative."""

    def outside(rhs: Tensor) -> Tensor:
        rhs = rhs * reciprocal(values).to(rhs)
        if matrix.is_small(k):  # all that lies outside is in the null space
            return rhs - vectors @ (vectors.mT @ rhs)
        return beyond(matrix.symmetric, values, vectors, rhs, tolerance(rhs.dtype), rhs.dtype)

    spectrum = (
        attach(values, vectors, matrix.symmetric(vectors), outside) if differentiable else Spectrum(values, vectors)
    )
    count = k if matrix.transpose is None else 2 * k
    if count == len(values):
        return spectrum
    return spectrum.select(torch.arange(count, device=values.device), warn and holds(values[count - 1] != 0))
