"""The lowest eigenpairs of a normalised Laplacian: which solver finds them, and which gives their derivative.

The null space is known, and no solver has to find it. The solvers return constants, to which ``spectrum.attach`` gives
their derivative.
"""

import torch
from torch import Tensor

from torchft._checks import ConvergenceError
from torchft._runtime.modes import constants, detach
from torchft.linalg.basics import fix_signs, is_small, tolerance
from torchft.linalg.dense import INDEFINITE, dense_pairs
from torchft.linalg.inverse import is_worth_factoring
from torchft.linalg.inverted import QUICK_FROM, lowest_inverted, outside_by_factor
from torchft.linalg.lobpcg import block_width
from torchft.linalg.multigrid import DENSE
from torchft.linalg.normalized import NormalizedLaplacian, capacity
from torchft.linalg.preconditioned import dense_flops, lowest_preconditioned, outside_by_multigrid
from torchft.linalg.spectrum import Spectrum, attach
from torchft.linalg.unfactored import lowest_unfactored, would_fill_in

METHODS = ("auto", "lanczos", "multigrid", "lobpcg", "dense")
_UNFACTORED = ("multigrid", "lobpcg")


def lowest(
    laplacian: NormalizedLaplacian,
    k: int,
    dtype: torch.dtype,
    method: str = "auto",
    tol: float | None = None,
    guess: Tensor | None = None,
    warn: bool = True,
) -> Spectrum:
    """The first ``k`` pairs of one shape, or all that it has."""
    detached = laplacian.detached
    total = capacity(laplacian)
    k = min(k, total)
    asked = tol or tolerance(dtype)
    differentiable = laplacian.requires_grad
    method = "dense" if _is_dense(detached, k, method) else method
    # The gradient takes differences of the vectors, and magnifies their rounding; beside a sliver, beyond all measure.
    is_delicate = differentiable and (detached.size * k <= QUICK_FROM or laplacian.is_graded())
    precision = torch.float64 if is_delicate else dtype
    tol = asked if precision == dtype else min(asked, 1e-8)
    # One more pair shows whether k cuts a cluster. The derivative of a dense solve uses them all.
    count = total if differentiable and method == "dense" else min(k + 1, total)
    start = None if guess is None else detach(guess)

    def solve() -> tuple[Tensor, Tensor]:
        if method == "dense":
            values, vectors = _dense(detached, count, tol)
        else:
            values, vectors = _iterative(detached, count, method, tol, start)
        return _without_rounding(detached, values, vectors), fix_signs(vectors.to(precision))

    def outside(rhs: Tensor) -> Tensor:
        if not _is_factored(detached, count, method):
            try:
                return outside_by_multigrid(detached, values, vectors, rhs, min(asked, 1e-6), dtype)
            except ConvergenceError:
                if not _may_factor(detached, method):
                    raise
        return outside_by_factor(detached, values, vectors, rhs, tol, dtype)

    with constants():
        # The layers of a network each attach their own gradient to the same pairs.
        is_shared = differentiable and start is None
        values, vectors = detached.cached(("pairs", count, method, tol, precision), solve) if is_shared else solve()
    spectrum = Spectrum(values, vectors)
    if differentiable:
        images = laplacian.matrix.matmul(vectors.double())
        spectrum = attach(values, vectors, images, outside if count < total else None)
        spectrum = spectrum._replace(basis=spectrum.basis.to(dtype))
    return spectrum if k == count else spectrum.select(torch.arange(k, device=values.device), warn)


def _is_dense(laplacian: NormalizedLaplacian, k: int, method: str) -> bool:
    """On a device, the multigrid would solve a small matrix densely in any case. LOBPCG needs room for three blocks."""
    total = capacity(laplacian)
    if method == "auto":
        return is_small(total, k) or (total <= DENSE and not laplacian.root_mass.is_cpu)
    return method == "dense" or total == 0 or (method in _UNFACTORED and total < 3 * block_width(k + 1))


def _may_factor(laplacian: NormalizedLaplacian, method: str) -> bool:
    return laplacian.root_mass.is_cpu and method not in _UNFACTORED


def _is_factored(laplacian: NormalizedLaplacian, count: int, method: str) -> bool:
    return _may_factor(laplacian, method) and is_worth_factoring(laplacian.matrix, dense_flops(laplacian.size, count))


def _iterative(
    laplacian: NormalizedLaplacian, count: int, method: str, tol: float, guess: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Each way checks its residuals, and leaves a miss to the next, which is slower and surer."""
    null = _null_vectors(laplacian, count)
    wanted = count - null.shape[1]
    if wanted == 0:
        return _join(null, null[0, :0], null[:, :0])
    if method in _UNFACTORED and tol < torch.finfo(torch.float64).eps:
        raise ConvergenceError(f"{method} cannot reach a residual of {tol:g}, which is under float64's rounding")
    if method not in _UNFACTORED and would_fill_in(laplacian):
        for precision in (torch.float32, torch.float64)[tol < 1e-6 :]:
            if found := lowest_unfactored(laplacian, null.to(precision), wanted, tol):
                return _join(null, *found)
    if _is_factored(laplacian, count, method):
        return _join(null, *lowest_inverted(laplacian, null, count, tol, guess, is_factored=True))
    if method != "lanczos" and (found := lowest_preconditioned(laplacian, null, count, tol, guess, method == "lobpcg")):
        return _join(null, *found)
    return _join(null, *lowest_inverted(laplacian, null, count, tol, guess, _may_factor(laplacian, method)))


def _null_vectors(laplacian: NormalizedLaplacian, most: int) -> Tensor:
    null = laplacian.null_space()
    count = min(laplacian.nullity(), most)
    return null.matmul(torch.eye(null.width, count, dtype=torch.float64, device=null.col.device))


def _dense(laplacian: NormalizedLaplacian, count: int, tol: float) -> tuple[Tensor, Tensor]:
    if count > laplacian.nullity():
        return dense_pairs(laplacian, count, tol)
    return laplacian.root_mass.new_zeros(count), _null_vectors(laplacian, count)


def _join(null: Tensor, values: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
    return torch.cat([values.new_zeros(null.shape[1]), values]), torch.cat([null.to(vectors), vectors], 1)


def _without_rounding(laplacian: NormalizedLaplacian, values: Tensor, vectors: Tensor) -> Tensor:
    """A user's matrix may have null vectors that are not constants. Their eigenvalues become exactly zero."""
    if not laplacian.trusted:
        sizes = vectors.double().abs()
        scales = (sizes * laplacian.matrix.with_values(laplacian.matrix.values.abs()).matmul(sizes)).sum(0)
        if (values < -1e-6 * scales).any():
            raise ValueError(INDEFINITE)
        values = torch.where(values > 1e-15 * scales, values, 0)
    return values.clamp(min=0)
