"""The lowest eigenpairs by Lanczos on the shifted inverse, and their derivative outside their span.

``A v = λ v`` is the same as ``(A + σ I)⁻¹ v = v / (λ + σ)``, in which the lowest eigenvalues are the largest and lie
far apart. The inverse is one sparse factor where it ``is_factored``, and else a solve by the multigrid.
"""

import functools

import torch
from torch import Tensor

from torchft._checks import ConvergenceError
from torchft.linalg import basics
from torchft.linalg.basics import Operator
from torchft.linalg.inverse import by_multigrid, inverse
from torchft.linalg.lanczos import lanczos, verify
from torchft.linalg.multigrid import multigrid
from torchft.linalg.normalized import NormalizedLaplacian, capacity, per_laplacian
from torchft.linalg.spectrum import beyond
from torchft.ops.factor import factor

QUICK_FROM = 500_000  # entries of the eigenvectors, from which float32 is worth its loss
CROWDED = 0.95  # σ / (λ + σ) for the last pair, above which the shift hides the differences between the pairs


def shift_for(laplacian: NormalizedLaplacian, count: int, fraction: float = 1.0) -> float:
    """It lies below that many eigenvalues even on a path, where they grow most slowly."""
    share = fraction * min(count / laplacian.size, 0.1) ** 2
    return max(share * _typical_diagonal(laplacian), 1e-13 * laplacian.rounding_scale())


@per_laplacian
def _typical_diagonal(laplacian: NormalizedLaplacian) -> float:
    diagonal = laplacian.diagonal()
    return float(torch.where(diagonal > 0, diagonal, torch.nan).nanmedian().nan_to_num(1.0))


def _with_mass(laplacian: NormalizedLaplacian, solver: Operator) -> Operator:
    present = laplacian.root_mass.sign()[:, None]
    return solver if capacity(laplacian) == laplacian.size else lambda x: solver(x).mul_(present.to(x))


def _deflated(solver: Operator, known: Tensor, x: Tensor) -> Tensor:
    image = solver(x)
    return image.addmm_(known, known.mT @ image, alpha=-1)


def _start(guess: Tensor | None, known: Tensor) -> Tensor | None:
    """What a guess says beyond the ``known`` vectors, if anything."""
    if guess is None:
        return None
    start = torch.nn.functional.normalize(guess[:, known.shape[1] :].to(known.dtype), dim=0)
    return start if start.any() else None


def lowest_inverted(
    laplacian: NormalizedLaplacian, null: Tensor, count: int, tol: float, guess: Tensor | None, is_factored: bool
) -> tuple[Tensor, Tensor]:
    """Those of the first ``count`` pairs that follow the ``null`` vectors."""
    wanted = count - null.shape[1]
    # A large problem first tries a faster way, which is kept if its residuals pass: float32, or a lazy float64.
    quick = (torch.float32, 1.0, False) if tol >= 1e-6 else (torch.float64, 1.0, True)
    tries = [quick] if laplacian.size * wanted > QUICK_FROM and is_factored else []
    # Weak links can put the eigenvalues far under the shift, where they crowd together; the last try lowers it.
    tries += [(torch.float64, 1.0, False), (torch.float64, 1e-4, False)]
    for precision, fraction, is_lazy in tries:
        known = null.to(precision)
        shift = shift_for(laplacian, count, fraction)
        solver: Operator
        if is_factored:
            solver = factor(laplacian.matrix, shift)
        else:
            grid = multigrid(laplacian.matrix, shift, laplacian.constant())
            solver = functools.partial(by_multigrid, grid, max(1e-4 * tol, 1e-14))
        deflated = functools.partial(_deflated, _with_mass(laplacian, solver), known)
        try:
            inverses, vectors = lanczos(deflated, known, wanted, tol, _start(guess, known), is_lazy)
        except ConvergenceError:
            if fraction < 1:
                raise
            continue
        if fraction == 1 and inverses[-1] * shift > CROWDED:
            continue
        # Rounding in the solves sets a floor under what float64 can show.
        floor = 0.0 if precision == torch.float32 else min(1e-15 * laplacian.bound() * float(inverses[0]), 1e-6)
        if verify(deflated, inverses, vectors, tol, floor):
            return 1 / inverses - shift, vectors.mul_(laplacian.root_mass.sign()[:, None].to(vectors))
    raise ConvergenceError(
        f"the eigenpairs did not reach a residual of {tol:g}: the Laplacian is too badly conditioned"
    )


def outside_by_factor(
    laplacian: NormalizedLaplacian, values: Tensor, vectors: Tensor, rhs: Tensor, tol: float, dtype: torch.dtype
) -> Tensor:
    """``(λ_i − A)⁻¹`` on column ``i``, beside the vectors. It is ``−(I − (λ_i + σ) B)⁻¹ B``, for the inverse ``B``."""
    shift = shift_for(laplacian, len(values))
    solver = _with_mass(laplacian, factor(laplacian.matrix, shift))
    rest = solver(rhs - vectors @ (vectors.mT @ rhs))
    return -beyond(solver, 1 / (values + shift), vectors, rest, tol, dtype)


@per_laplacian
def first_gap(laplacian: NormalizedLaplacian) -> float:
    """The least eigenvalue outside the null space."""
    if laplacian.nullity() >= capacity(laplacian):
        return laplacian.bound() / 2
    # A gap far under the shift, as a weak link makes, is lost in it. So the shift is lowered until it is not.
    for fraction in (1.0, 1e-3, 1e-6, 1e-9, 1e-12):
        shift = shift_for(laplacian, 1, fraction)
        gap = 1 / _largest_outside_null_space(laplacian, shift) - shift
        if gap > shift / 2:
            break
    return max(gap, 1e-15 * laplacian.rounding_scale())


def _largest_outside_null_space(laplacian: NormalizedLaplacian, shift: float) -> float:
    null = laplacian.null_space()
    solver = _with_mass(laplacian, inverse(laplacian.matrix, shift, laplacian.constant(), 1e-6))
    nothing = null.values.new_empty(null.height, 0)
    return float(lanczos(lambda x: basics.deflated(null, solver(basics.deflated(null, x))), nothing, 1, 1e-2)[0][0])
