"""Block Lanczos with full reorthogonalisation and thick restarts.

The rows of ``Q`` are an orthonormal basis of the Krylov space of a symmetric ``A``, which grows a block at a time.
Then ``Q A = H Q + B Q₊``, where ``Q₊`` is the next block and only the last block of ``B`` is not zero. An eigenpair
``(θ, s)`` of the small matrix ``H`` gives the Ritz pair ``(θ, Qᵀ s)``, whose residual is ``|Bᵀ s|``.
A full basis is replaced by its best Ritz vectors, on which ``H`` is diagonal, and grows again from ``Q₊``.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchft._checks import ConvergenceError
from torchft.linalg.basics import Operator, negligible, seeded_randn
from torchft.ops.rows import mixtures, new_rows, overlaps

_RESTARTS = 60
# Vectors in a block. Wider blocks need more products in all, and narrower ones wait on memory, as timed on 50,000
# vertices. A GPU gains from fewer and larger steps.
_WIDTH, _WIDTH_ON_A_GPU = 8, 16
_NEGLIGIBLE = 1e-13  # overlaps that may stay: in float64 most are this small, and removing them is a third of the work
_ATTEMPTS = 8  # to make a block orthonormal; two are the rule


def lanczos(
    operator: Operator, known: Tensor, k: int, tol: float, guess: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The ``k`` eigenpairs of largest magnitude of a symmetric operator, orthogonal to the columns of ``known``.

    A block finds no more copies of an eigenvalue than it is wide, so it is widened until it exceeds every cluster.
    """
    width = _WIDTH if known.is_cpu else _WIDTH_ON_A_GPU
    while True:
        values, vectors = _iterate(operator, known, k, tol, width, guess)
        if _largest_cluster(values, tol, known.dtype) < width:
            return values, vectors
        width *= 2
        guess = None


def _largest_cluster(values: Tensor, tol: float, dtype: torch.dtype) -> int:
    """The most copies of one value. Those of the last value, and those of zero, are cut short in any case."""
    is_apart = (values[:, None] - values).abs() > 10 * tol * values.abs()
    matters = is_apart[:, -1] & (values.abs() > negligible(dtype) * values[0].abs())
    return int(((~is_apart).sum(1) * matters).max())


def verify(operator: Operator, values: Tensor, vectors: Tensor, tol: float, floor: float) -> bool:
    """Whether the true residuals are small, judged on a few random mixtures of the vectors."""
    allowed = tol * values.abs() + floor * values.abs().max() + torch.finfo(vectors.dtype).tiny
    # Each vector enters in inverse proportion to its allowance, so that all residuals count alike.
    mixture = seeded_randn(len(values), 4, values) * (allowed.min() / allowed)[:, None]
    image = operator(vectors @ mixture.to(vectors))
    residual = image - vectors @ (values[:, None] * mixture).to(vectors)
    return bool(residual.double().norm(dim=0).mean() <= 4 * len(values) ** 0.5 * allowed.min())


class _Ritz(NamedTuple):
    """The eigenpairs of ``H``, of largest magnitude first."""

    values: Tensor
    mix: Tensor


class _Basis:
    """``used`` rows of ``Q``, followed by the next block. Vectors are rows, so that any run of them is contiguous."""

    def __init__(self, known: Tensor, room: int, start: Tensor) -> None:
        size, self.known_count = known.shape
        self.room = room
        self.width = len(start)
        self.store = new_rows(self.known_count + room + self.width, size, known)
        self.store[: self.known_count] = known.mT
        self.rows = self.store[self.known_count :]
        self.projected = known.new_zeros(room + self.width, room + self.width, dtype=torch.float64)  # H, lower half
        self.used = 0
        self.coupled_from = 0  # the first row on which the next block's image can lie, but for rounding
        self.remainder = start
        self._append(start)

    @property
    def is_full(self) -> bool:
        return self.used + self.width > self.room

    @property
    def next_block(self) -> Tensor:
        return self.rows[self.used : self.used + self.width]

    def _append(self, rows: Tensor) -> None:
        self.next_block.copy_(_orthonormal(rows, self.store[: self.known_count + self.used]))

    def grow(self, operator: Operator) -> None:
        image = operator(self.next_block.mT).mT.contiguous()
        block = slice(self.used, self.used + self.width)
        coupled = slice(self.coupled_from, block.stop)
        overlap = overlaps(image, self.rows[coupled])
        self.projected[block, coupled] = overlap
        self.remainder = mixtures(-overlap, self.rows[coupled], onto=image)
        self.coupled_from, self.used = block.start, block.stop
        self._append(self.remainder)

    def ritz(self) -> _Ritz:
        values, mix = torch.linalg.eigh(self.projected[: self.used, : self.used])
        order = values.abs().argsort(descending=True)
        return _Ritz(values[order], mix[:, order])

    def residuals(self, ritz: _Ritz, count: int) -> Tensor:
        coupling = overlaps(self.next_block, self.remainder)
        return (coupling @ ritz.mix[-self.width :, :count]).norm(dim=0)

    def ritz_rows(self, ritz: _Ritz, count: int) -> Tensor:
        return mixtures(ritz.mix[:, :count].mT, self.rows[: self.used])

    def restart(self, ritz: _Ritz, count: int) -> None:
        following = self.next_block.clone()
        self.rows[:count] = self.ritz_rows(ritz, count)
        self.projected.zero_().diagonal()[:count] = ritz.values[:count]
        self.coupled_from, self.used = 0, count
        self.next_block.copy_(following)


def _first_block(width: int, like: Tensor, guess: Tensor | None) -> Tensor:
    random = seeded_randn(width, len(like), like)
    if guess is None:
        return random
    mixed = seeded_randn(width, guess.shape[1], like) @ guess.mT
    return mixed + random * (1e-3 * mixed.norm() / random.numel() ** 0.5)  # lest the guess hide an eigenvector


def _iterate(
    operator: Operator, known: Tensor, k: int, tol: float, width: int, guess: Tensor | None
) -> tuple[Tensor, Tensor]:
    size, known_count = known.shape
    room = min(4 * k + 10 * width, size - known_count - width)
    if room < k + 3 * width:
        return _whole(operator, known, k)

    basis = _Basis(known, room, _first_block(width, known, guess))
    # Solving H costs as much as many steps, so it waits until convergence is possible.
    next_check = 2 * k if guess is None else k + width
    restarts = 0
    while restarts < _RESTARTS:
        basis.grow(operator)
        if basis.used < next_check and not basis.is_full:
            continue

        ritz = basis.ritz()
        allowed = tol * ritz.values[:k].abs() + torch.finfo(known.dtype).eps * ritz.values[0].abs()
        waiting = int((basis.residuals(ritz, k) > allowed).sum())
        if not waiting:
            return ritz.values[:k], basis.ritz_rows(ritz, k).mT.contiguous()
        if basis.is_full:
            basis.restart(ritz, k + (basis.used - k) // 3)
            restarts += 1
        next_check = basis.used + int(1.5 * waiting) + width  # each further pair takes about two vectors
    raise ConvergenceError(f"Lanczos did not converge to a residual of {tol:g} in {_RESTARTS} restarts")


def _orthonormal(rows: Tensor, others: Tensor) -> Tensor:
    """Orthonormal rows that span what ``rows`` add to ``others``. Noise takes the place of any that add nothing."""
    limits = torch.finfo(rows.dtype)
    least, greatest = rows.aminmax()
    rows = rows / torch.maximum(-least, greatest).clamp(min=limits.tiny)
    for attempt in range(_ATTEMPTS):
        energies, directions = torch.linalg.eigh(overlaps(rows, rows))
        floor = energies[-1] * 16 * limits.eps + limits.tiny
        rows = mixtures((directions * energies.clamp(min=floor).rsqrt()).mT, rows)
        # If the last projection took little away, its rounding is small beside what is left.
        if attempt and energies[0] > 0.25 and energies[-1] < 4:
            return rows
        if attempt >= 3:
            is_lost = (energies < 0.25).to(rows)[:, None]
            rows += (
                is_lost
                * seeded_randn(len(rows), rows.shape[1], rows, seed=len(others) + attempt)
                / rows.shape[1] ** 0.5
            )
        overlap = overlaps(rows, others)
        mixtures(torch.where(overlap.abs() < _NEGLIGIBLE, 0, -overlap), others, onto=rows)
    raise ConvergenceError("Lanczos lost orthogonality: the operator gave values that are not finite")


def _whole(operator: Operator, known: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Where the Krylov space would fill the whole space, takes all of it in one block."""
    basis = torch.linalg.qr(known, mode="complete").Q[:, known.shape[1] :]
    values, mix = torch.linalg.eigh((basis.mT @ operator(basis)).double())
    order = values.abs().argsort(descending=True)[:k]
    return values[order], basis @ mix[:, order].to(basis)
