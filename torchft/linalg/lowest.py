"""The lowest eigenpairs of a normalised Laplacian.

``A v = λ v`` is the same as ``(A + σ I)⁻¹ v = v / (λ + σ)``, in which the lowest eigenvalues are the largest and lie
far apart. So the iterative methods work on that shifted inverse, with one sparse factor, unless that would fill in.
The null space is known, and is kept out of the iteration. The solvers return constants, to which ``spectrum.attach``
gives their derivative.
"""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from torchft._checks import ConvergenceError
from torchft._runtime.modes import constants, detach
from torchft.linalg import basics
from torchft.linalg.basics import Operator, fix_signs, is_small, tolerance
from torchft.linalg.dense import INDEFINITE, dense_pairs
from torchft.linalg.lanczos import lanczos, verify
from torchft.linalg.lobpcg import lobpcg
from torchft.linalg.normalized import NormalizedLaplacian, per_laplacian
from torchft.linalg.spectrum import Spectrum, attach, beyond
from torchft.linalg.unfactored import lowest_unfactored, would_fill_in
from torchft.ops.solve import factor
from torchft.ops.sparse import Csr

METHODS = ("auto", "lanczos", "lobpcg", "dense")
_QUICK_FROM = 500_000  # entries of the eigenvectors, from which float32 is worth its loss
# Points, up to which all pairs are found for a gradient: the iterations would take some 8,000 launches. Not yet timed.
_DENSE_ON_A_DEVICE = 1024
_CROWDED = 0.95  # σ / (λ + σ) for the last pair, above which the shift hides the differences between the pairs
Solver = Callable[[Operator, Tensor, int, float, Tensor | None], tuple[Tensor, Tensor]]


@per_laplacian
def capacity(laplacian: NormalizedLaplacian) -> int:
    """How many eigenpairs there are."""
    return int(laplacian.root_mass.count_nonzero())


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
    tol = tol or tolerance(dtype)
    differentiable = laplacian.requires_grad
    if method == "auto" or total == 0:
        saves_launches = differentiable and not laplacian.root_mass.is_cpu and total <= _DENSE_ON_A_DEVICE
        method = "dense" if is_small(total, k) or saves_launches else "lanczos"
    # The gradient takes differences of the vectors, and magnifies their rounding; beside a sliver, beyond all measure.
    is_delicate = differentiable and (laplacian.is_graded() or detached.size * k <= _QUICK_FROM)
    precision = torch.float64 if is_delicate else dtype
    tol = tol if precision == dtype else min(tol, 1e-8)
    # One more pair shows whether k cuts a cluster. The derivative of a dense solve uses them all.
    count = total if differentiable and method == "dense" else min(k + 1, total)
    start = None if guess is None else detach(guess)

    def solve() -> tuple[Tensor, Tensor]:
        if method == "dense":
            values, vectors = _dense(detached, count, tol)
        else:
            values, vectors = _iterative(detached, count, dtype, lobpcg if method == "lobpcg" else lanczos, tol, start)
        return _without_rounding(detached, values, vectors), fix_signs(vectors.to(precision))

    def outside(rhs: Tensor) -> Tensor:
        inverse, shift = _shifted_inverse(detached, count)
        rest = inverse(rhs - vectors @ (vectors.mT @ rhs))
        return -beyond(inverse, 1 / (values + shift), vectors, rest, tol, dtype)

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


@per_laplacian
def first_gap(laplacian: NormalizedLaplacian) -> float:
    """The least eigenvalue outside the null space."""
    if laplacian.nullity() >= capacity(laplacian):
        return laplacian.bound() / 2
    # A gap far under the shift, as a weak link makes, is lost in it. So the shift is lowered until it is not.
    for fraction in (1.0, 1e-3, 1e-6, 1e-9, 1e-12):
        inverse, shift = _shifted_inverse(laplacian, 1, fraction)
        gap = 1 / _largest_outside(inverse, laplacian.null_space()) - shift
        if gap > shift / 2:
            break
    return max(gap, 1e-15 * laplacian.rounding_scale())


def _largest_outside(inverse: Operator, null: Csr) -> float:
    nothing = null.values.new_empty(null.height, 0)
    return float(lanczos(lambda x: basics.deflated(null, inverse(basics.deflated(null, x))), nothing, 1, 1e-2)[0][0])


def _null_vectors(laplacian: NormalizedLaplacian, most: int) -> Tensor:
    null = laplacian.null_space()
    count = min(laplacian.nullity(), most)
    return null.matmul(torch.eye(null.width, count, dtype=torch.float64, device=null.col.device))


def _dense(laplacian: NormalizedLaplacian, count: int, tol: float) -> tuple[Tensor, Tensor]:
    null = _null_vectors(laplacian, laplacian.size)
    if count <= null.shape[1]:
        return _join(null[:, :count], null[0, :0], null[:, :0])
    # Float32 results are often cast up and used again, and a dense solve gives the further digits for nothing.
    return _join(null, *dense_pairs(laplacian, null, count - null.shape[1], min(max(tol, 1e-10), 1e-7)))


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


def _shifted_inverse(laplacian: NormalizedLaplacian, count: int, fraction: float = 1.0) -> tuple[Operator, float]:
    """The shift lies below the wanted eigenvalues even on a path, where they grow most slowly."""
    diagonal = laplacian.diagonal()
    present = laplacian.root_mass.sign()[:, None]
    typical = float(diagonal[diagonal > 0].median()) if diagonal.any() else 1.0
    shift = max(fraction * typical * min(count / laplacian.size, 0.1) ** 2, 1e-13 * laplacian.rounding_scale())
    solver = factor(laplacian.matrix, shift)
    return solver if present.all() else lambda x: solver(x).mul_(present.to(x)), shift


def _deflated(inverse: Operator, known: Tensor, x: Tensor) -> Tensor:
    image = inverse(x)
    return image.addmm_(known, known.mT @ image, alpha=-1)


def _start(guess: Tensor | None, known: Tensor) -> Tensor | None:
    """What a guess says beyond the ``known`` vectors, if anything."""
    if guess is None:
        return None
    start = torch.nn.functional.normalize(guess[:, known.shape[1] :].to(known.dtype), dim=0)
    return start if start.any() else None


def _iterative(
    laplacian: NormalizedLaplacian, count: int, dtype: torch.dtype, solver: Solver, tol: float, guess: Tensor | None
) -> tuple[Tensor, Tensor]:
    null = _null_vectors(laplacian, count)
    wanted = count - null.shape[1]
    if wanted == 0:
        return _join(null, null[0, :0], null[:, :0])
    if solver is lanczos and would_fill_in(laplacian):
        for precision in (torch.float32, torch.float64)[tol < 1e-6 :]:
            if (found := lowest_unfactored(laplacian, null.to(precision), wanted, tol)) is not None:
                return _join(null, *found)
    # A float32 basis is twice as fast, and is kept if its residuals pass. torch.lobpcg stalls in it.
    is_worth_trying = solver is lanczos and tol >= 1e-6 and laplacian.size * wanted > _QUICK_FROM
    tries = [(torch.float32, 1.0)] if is_worth_trying else []
    # Weak links can put the eigenvalues far under the shift, where they crowd together; the last try lowers it.
    tries += [(torch.float64, 1.0), (torch.float64, 1e-4)]
    for precision, fraction in tries:
        known = null.to(precision)
        inverse, shift = _shifted_inverse(laplacian, count, fraction)
        deflated = functools.partial(_deflated, inverse, known)
        try:
            inverses, vectors = solver(deflated, known, wanted, tol, _start(guess, known))
        except ConvergenceError:
            if fraction < 1:
                raise
            continue
        if fraction == 1 and inverses[-1] * shift > _CROWDED:
            continue
        # Rounding in the solves sets a floor under what float64 can show.
        floor = 0.0 if precision == torch.float32 else min(1e-15 * laplacian.bound() * float(inverses[0]), 1e-6)
        if verify(deflated, inverses, vectors, tol, floor):
            return _join(null, 1 / inverses - shift, vectors.mul_(laplacian.root_mass.sign()[:, None].to(vectors)))
    raise ConvergenceError(
        f"the eigenpairs did not reach a residual of {tol:g}: the Laplacian is too badly conditioned"
    )
