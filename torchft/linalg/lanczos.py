"""Block Lanczos with reorthogonalisation and thick restarts.

The rows of ``Q`` are an orthonormal basis of the Krylov space of a symmetric ``A``, which grows a block at a time.
Then ``Q A = H Q + B Q₊``, where ``Q₊`` is the next block and only the last block of ``B`` is not zero. An eigenpair
``(θ, s)`` of the small matrix ``H`` gives the Ritz pair ``(θ, Qᵀ s)``, whose residual is ``|Bᵀ s|``.
A full basis is replaced by its best Ritz vectors, on which ``H`` is diagonal, and grows again from ``Q₊``.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchft._checks import ConvergenceError, require_memory
from torchft._runtime.interrupts import decomposed
from torchft.linalg.basics import Operator, negligible, seeded_randn
from torchft.ops.rows import mixtures, new_rows, overlaps

_RESTARTS = 60
# Vectors in a block. Wider blocks need more products in all, and narrower ones wait on memory, as timed on 50,000
# vertices. A GPU gains from fewer and larger steps.
_WIDTH, _WIDTH_ON_A_GPU = 8, 16
_NEGLIGIBLE = 1e-13  # overlaps that may stay: in float64 most are this small, and removing them is a third of the work
_ALIKE = 1e-4  # the share by which rounding may part copies of a value
# Overlaps in float64: those of a fresh block, times the root of its length; and the most that a block may gain.
_ROUNDING, _HARMLESS = 2e-15, 3e-8
_EVEN = 1e-3  # the least share of the greatest energy in a block that one pass makes orthonormal
_ATTEMPTS = 8  # to make a block orthonormal; two are the rule


def lanczos(
    operator: Operator, known: Tensor, k: int, tol: float, guess: Tensor | None = None, is_lazy: bool = False
) -> tuple[Tensor, Tensor]:
    """The ``k`` eigenpairs of largest magnitude of a symmetric operator, orthogonal to the columns of ``known``.

    A block finds no more copies of an eigenvalue than it is wide, so it is widened until it exceeds every cluster.
    If it ``is_lazy`` it spends digits of float64 to orthogonalise less often, so ``verify`` the result.
    """
    width = _WIDTH if known.is_cpu else _WIDTH_ON_A_GPU
    while True:
        values, vectors, residuals = _iterate(operator, known, k, tol, width, guess, is_lazy)
        if _largest_cluster(values, residuals, tol, known.dtype) < width:
            return values, vectors
        width *= 2
        guess = None


def _largest_cluster(values: Tensor, residuals: Tensor, tol: float, dtype: torch.dtype) -> int:
    """The most values that their residuals do not tell apart, which may be copies of one.

    Those of the last value, and those of zero, are cut short in any case.
    """
    reach = 2 * (residuals[:, None] + residuals) + min(10 * tol, _ALIKE) * values.abs()
    is_apart = (values[:, None] - values).abs() > reach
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
        self.norm = 0.0  # about that of H
        self.loss = 0.0  # about the overlaps of the next block with earlier ones, unless they were removed
        self._append(start)

    @property
    def is_full(self) -> bool:
        return self.used + self.width > self.room

    @property
    def next_block(self) -> Tensor:
        return self.rows[self.used : self.used + self.width]

    def _append(self, rows: Tensor) -> None:
        self.next_block.copy_(_orthonormal(rows, self.store[: self.known_count + self.used]))

    def grow(self, operator: Operator, is_lazy: bool) -> None:
        image = operator(self.next_block.mT).mT.contiguous()
        block = slice(self.used, self.used + self.width)
        coupled = slice(self.coupled_from, block.stop)
        overlap = overlaps(image, self.rows[coupled])
        self.projected[block, coupled] = overlap
        self.remainder = mixtures(-overlap, self.rows[coupled], onto=image)
        self.coupled_from, self.used = block.start, block.stop
        if is_lazy:
            self._append_lazily(float(overlap.abs().max()))
        else:
            self._append(self.remainder)

    def _append_lazily(self, largest: float) -> None:
        """Partial reorthogonalisation (Simon, 1984).

        A step multiplies the overlaps with earlier blocks by about ``|H| / |B|``. They do no harm under the root of
        the rounding, so they are removed only before they could pass that, from the last two blocks together.
        """
        self.norm = max(self.norm, largest)
        energies, directions = torch.linalg.eigh(overlaps(self.remainder, self.remainder).nan_to_num(0.0, 0.0, 0.0))
        growth = self.norm / math.sqrt(max(float(energies[0]), 1e-300))
        before, self.loss = self.loss, max(self.loss, _ROUNDING / math.sqrt(self.rows.shape[1])) * growth
        if self.loss < _HARMLESS and energies[0] > _EVEN * energies[-1]:
            mixtures((directions * energies.rsqrt()).mT, self.remainder, onto=self.next_block.zero_())
            if self.loss * growth < _HARMLESS and not self.is_full:
                return
            self._clean(blocks=2)
        else:
            if before:
                self._clean(blocks=1)
            self._append(self.remainder)
        self.loss = 0.0

    def _clean(self, blocks: int) -> None:
        """Removes small overlaps from the last block in use, and perhaps from the next."""
        first = self.known_count + self.used - self.width
        own, earlier = self.store[first : first + blocks * self.width], self.store[:first]
        if first:
            mixtures(-overlaps(own, earlier), earlier, onto=own)

    def ritz(self) -> _Ritz:
        values, mix = decomposed(torch.linalg.eigh, self.projected[: self.used, : self.used])
        order = values.abs().argsort(descending=True)
        return _Ritz(values[order], mix[:, order])

    def residuals(self, ritz: _Ritz, count: int) -> Tensor:
        coupling = overlaps(self.next_block, self.remainder)
        return (coupling @ ritz.mix[-self.width :, :count]).norm(dim=0)

    def ritz_rows(self, ritz: _Ritz, count: int) -> Tensor:
        return mixtures(ritz.mix[:, :count].mT, self.rows[: self.used])

    def ritz_vectors(self, ritz: _Ritz, count: int) -> Tensor:
        rows = self.ritz_rows(ritz, count)
        return new_rows(rows.shape[1], count, rows).copy_(rows.mT)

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
    operator: Operator, known: Tensor, k: int, tol: float, width: int, guess: Tensor | None, is_lazy: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """The values, the vectors and the norms of their residuals."""
    size, known_count = known.shape
    room = min(4 * k + 10 * width, size - known_count - width)
    if room < k + 3 * width:
        values, vectors = _whole(operator, known, k)
        return values, vectors, torch.zeros_like(values)

    cause = "the basis in which k or rank = {} pairs are found, on {:,} points,"
    require_memory((min(room, 3 * k) + k) * size * known.dtype.itemsize, known.device, cause, k, size)
    basis = _Basis(known, room, _first_block(width, known, guess))
    # Solving H costs as much as many steps, so it waits until convergence is possible.
    next_check = 2 * k if guess is None else k + width
    restarts = 0
    while restarts < _RESTARTS:
        basis.grow(operator, is_lazy)
        if basis.used < next_check and not basis.is_full:
            continue

        ritz = basis.ritz()
        allowed = tol * ritz.values[:k].abs() + torch.finfo(known.dtype).eps * ritz.values[0].abs()
        residuals = basis.residuals(ritz, k)
        if not (waiting := int((residuals > allowed).sum())):
            return ritz.values[:k], basis.ritz_vectors(ritz, k), residuals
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
    values, mix = decomposed(torch.linalg.eigh, (basis.mT @ operator(basis)).double())
    order = values.abs().argsort(descending=True)[:k]
    return values[order], basis @ mix[:, order].to(basis)
