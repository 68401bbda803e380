"""All eigenpairs of a small normalised Laplacian, each to a small fraction of its own eigenvalue.

``eigh`` errs by ``ε λ_max`` on every eigenvalue, so one sliver, with ``λ_max`` near 1e16, wipes out the low ones. The
Cholesky factor of ``A + σ I`` is blind to such scaling. The eigenvalues ``μ = 1 / (λ + σ)`` of its inverse err by
``ε μ_max``, which is good for the lowest few decades of ``λ``. Those pairs are kept, and the same is done with a larger
``σ`` on the space that is left, until none is.
"""

import torch
from torch import Tensor

from torchft._checks import ConvergenceError
from torchft.linalg.normalized import NormalizedLaplacian

INDEFINITE = "the stiffness matrix is not positive semi-definite"
_EPSILON = torch.finfo(torch.float64).eps
_BAND = 1e-4  # pairs are kept down to this share of μ_max, where they have twelve digits
_GRADED_RESIDUAL = 1e-9  # what those digits leave room for, in a solve with an ill-conditioned factor


def dense_pairs(laplacian: NormalizedLaplacian, null: Tensor, count: int, tol: float) -> tuple[Tensor, Tensor]:
    """The ``count`` lowest pairs orthogonal to the columns of ``null``, with a relative residual that is checked."""
    present = (laplacian.root_mass > 0).nonzero()[:, 0]
    matrix = laplacian.matrix.dense()[present][:, present]
    null = null[present]
    values, vectors = _direct(matrix, null, count)
    residuals = (matrix @ vectors - vectors * values).norm(dim=0)
    if not (residuals <= tol * values).all():
        values, vectors = _graded(matrix, null, count, max(tol, _GRADED_RESIDUAL))
    return values, vectors.new_zeros(laplacian.size, count).index_copy_(0, present, vectors)


def _direct(matrix: Tensor, null: Tensor, count: int) -> tuple[Tensor, Tensor]:
    # Moving the null space past the top keeps it out of the small eigenvalues' vectors.
    top = 2 * float(matrix.abs().sum(1).max()) or 1.0
    values, vectors = torch.linalg.eigh(torch.addmm(matrix, null, null.mT, alpha=top))
    if values[0] < -1e-7 * top:
        raise ValueError(INDEFINITE)
    return values[:count], vectors[:, :count]


def _graded(matrix: Tensor, null: Tensor, count: int, tol: float) -> tuple[Tensor, Tensor]:
    rest = torch.linalg.qr(null, mode="complete").Q[:, null.shape[1] :]
    known = null
    values = matrix.new_empty(0)
    diagonal = matrix.diagonal()
    shift = 1e-3 * float(diagonal[diagonal > 0].min()) if (diagonal > 0).any() else 1.0
    while len(values) < count:
        factor, shift = _factor(matrix, shift)
        inverses, mix = torch.linalg.eigh(rest.mT @ torch.cholesky_solve(rest, factor))
        inverses = inverses.flip(0)
        rest = rest @ mix.flip(1)
        kept = int((inverses * shift >= _BAND).sum())
        image = torch.cholesky_solve(rest[:, :kept], factor)
        residuals = image - known @ (known.mT @ image) - rest[:, :kept] * inverses[:kept]
        if not (residuals.norm(dim=0) <= tol * inverses[:kept]).all() or shift > 1e300:
            raise ConvergenceError(
                f"the eigenpairs did not reach a residual of {tol:g}: the Laplacian is too badly conditioned"
            )
        values = torch.cat([values, 1 / inverses[:kept] - shift])
        known = torch.cat([known, rest[:, :kept]], 1)
        rest = rest[:, kept:]
        shift /= _BAND
    return values[:count], known[:, null.shape[1] : null.shape[1] + count]


def _factor(matrix: Tensor, shift: float) -> tuple[Tensor, float]:
    """The Cholesky factor of ``A + σ I``, for the least ``σ`` from ``shift`` on that outweighs rounding."""
    rounding = 100 * _EPSILON * float(matrix.abs().sum(1).max())
    identity = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
    while True:
        factor, failed = torch.linalg.cholesky_ex(matrix + shift * identity)
        if not failed:
            return factor, shift
        if shift > rounding:
            raise ValueError(INDEFINITE)
        shift *= 10
