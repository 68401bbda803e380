"""The lowest eigenpairs of a pencil. Iterative methods work on its shifted inverse, where they are the largest."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchft._checks import ConvergenceError
from torchft._tracing import constants, plain
from torchft.linalg.basics import Operator, fix_signs, tolerance
from torchft.linalg.lanczos import lanczos, verify
from torchft.linalg.lobpcg import lobpcg
from torchft.linalg.pencil import Pencil
from torchft.linalg.spectrum import Spectrum, attach, beyond
from torchft.ops.solve import factor

METHODS = ("auto", "lanczos", "lobpcg", "dense")
Solver = Callable[[Operator, Tensor, int, float, Tensor | None], tuple[Tensor, Tensor]]


def capacity(pencil: Pencil) -> int:
    """How many eigenpairs there are."""
    fixed = pencil.fixed
    return fixed.memo.constant("capacity", (), lambda: int(fixed.root_mass.count_nonzero()))


def lowest(
    pencil: Pencil,
    k: int,
    dtype: torch.dtype,
    method: str = "auto",
    tol: float | None = None,
    guess: Tensor | None = None,
    warn: bool = True,
) -> Spectrum:
    """The first ``k`` pairs of one shape, or all that it has."""
    fixed, total = pencil.fixed, capacity(pencil)
    k, tol = min(k, total), tol or tolerance(dtype)
    if method == "auto" or total == 0:
        method = "dense" if total <= 300 + 6 * k else "lanczos"
    live = pencil.twin is not None
    # One more pair shows whether k cuts a cluster. The derivative of a dense solve uses them all.
    count = total if live and method == "dense" else min(k + 1, total)
    start = None if guess is None else plain(guess)

    def solve() -> tuple[Tensor, Tensor]:
        if method == "dense":
            values, vectors = _dense(fixed, count)
        else:
            values, vectors = _iterative(fixed, count, dtype, lobpcg if method == "lobpcg" else lanczos, tol, start)
        return values, fix_signs(vectors.to(dtype))

    def outside(rhs: Tensor) -> Tensor:
        inverse, shift = _shifted_inverse(fixed, count)
        return -beyond(inverse, 1 / (values + shift), vectors, inverse(rhs - vectors @ (vectors.mT @ rhs)), tol)

    with constants():
        values, vectors = solve()
    spectrum = Spectrum(values, vectors)
    if live:
        spectrum = attach(values, vectors, pencil.matrix.times(vectors.double()), outside if count < total else None)
    return spectrum if k == count else spectrum.select(torch.arange(k, device=values.device), warn)


def first_gap(pencil: Pencil) -> float:
    """The least eigenvalue outside the null space."""
    fixed = pencil.fixed

    def build() -> float:
        if fixed.pieces().width >= capacity(fixed):
            return fixed.bound() / 2
        (inverse, shift), null = _shifted_inverse(fixed, 1), fixed.null_space()

        def deflated(x: Tensor) -> Tensor:
            x = inverse(x - null.times(null.times(x, transpose=True)))
            return x - null.times(null.times(x, transpose=True))

        gap = 1 / float(lanczos(deflated, fixed.root_mass.new_empty(fixed.size, 0), 1, 1e-2)[0][0]) - shift
        return max(gap, 1e-15 * fixed.bound())

    return fixed.memo.constant("gap", (), build)


def _null_vectors(pencil: Pencil, most: int) -> Tensor:
    null = pencil.null_space()
    return null.times(torch.eye(null.width, min(null.width, most), dtype=torch.float64, device=null.col.device))


def _dense(pencil: Pencil, count: int) -> tuple[Tensor, Tensor]:
    null, matrix = _null_vectors(pencil, pencil.size), pencil.matrix.dense()
    # Moving the null space and the massless points past the top keeps them out of the small eigenvalues' vectors.
    top = 2 * float(matrix.abs().sum(1).max()) or 1.0
    matrix.addmm_(null, null.mT, alpha=top).diagonal().add_(pencil.root_mass == 0, alpha=top)
    values, vectors = torch.linalg.eigh(matrix)
    rest = max(0, count - null.shape[1])
    values, vectors = values[:rest], vectors[:, :rest] * pencil.root_mass.sign()[:, None]
    if rest and values[0] < -1e-7 * top:
        raise ValueError("the stiffness matrix is not positive semi-definite")
    return _join(null[:, :count], values, vectors)


def _join(null: Tensor, values: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
    return torch.cat([values.new_zeros(null.shape[1]), values.clamp(min=0)]), torch.cat([null.to(vectors), vectors], 1)


def _shifted_inverse(pencil: Pencil, count: int, fraction: float = 1.0) -> tuple[Operator, float]:
    """The shift lies below the wanted eigenvalues even on a path, where they grow most slowly."""
    diagonal, present = pencil.diagonal(), pencil.root_mass.sign()[:, None]
    typical = float(diagonal[diagonal > 0].median()) if diagonal.any() else 1.0
    shift = max(fraction * typical * min(count / pencil.size, 0.1) ** 2, 1e-13 * float(diagonal.max()))
    solver = factor(pencil.matrix, shift)
    return solver if present.all() else lambda x: solver(x).mul_(present.to(x)), shift


def _iterative(
    pencil: Pencil, count: int, dtype: torch.dtype, solver: Solver, tol: float, guess: Tensor | None
) -> tuple[Tensor, Tensor]:
    null = _null_vectors(pencil, count)
    wanted = count - null.shape[1]
    if wanted == 0:
        return _join(null, null[0, :0], null[:, :0])
    # A float32 basis is twice as fast, and is kept if its residuals pass.
    quick = tol >= 1e-6 and pencil.size * wanted > 500_000
    # Weak links can put the eigenvalues far under the shift, where they crowd together; the last try lowers it.
    tries = (torch.float32, 1.0), (torch.float64, 1.0), (torch.float64, 1e-4)
    for precision, fraction in tries[not quick :]:
        known, (inverse, shift) = null.to(precision), _shifted_inverse(pencil, count, fraction)

        def deflated(x: Tensor, known: Tensor = known, inverse: Operator = inverse) -> Tensor:
            image = inverse(x)
            return image.addmm_(known, known.mT @ image, alpha=-1)

        start = None if guess is None else torch.nn.functional.normalize(guess[:, null.shape[1] :].to(precision), dim=0)
        try:
            values, vectors = solver(deflated, known, wanted, tol, start if start is not None and start.any() else None)
        except ConvergenceError:
            if fraction < 1:
                raise
            continue
        if fraction == 1 and values[-1] * shift > 0.95:
            continue
        # Rounding in the solves sets a floor under what float64 can show.
        floor = 0.0 if precision == torch.float32 else min(1e-15 * pencil.bound() * float(values[0]), 1e-6)
        if verify(deflated, values, vectors, tol, floor):
            return _join(null, 1 / values - shift, vectors * pencil.root_mass.sign()[:, None].to(vectors))
    raise ConvergenceError(
        f"the eigenpairs did not reach a residual of {tol:g}: the Laplacian is too badly conditioned"
    )
