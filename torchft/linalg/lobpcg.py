"""The lowest eigenpairs by LOBPCG under the multigrid (Knyazev, 2001; Duersch, Shao, Yang and Gu, 2018).

Each step takes the lowest Ritz vectors in the span of the block ``X``, its last change ``P``, and ``W = M R``, where
``R = A X − X Λ`` are the residuals and ``M`` is one V-cycle. The three are kept orthonormal, so the small problem is an
ordinary one. Vectors may be float32, but products with ``A`` are summed in float64, as are the small matrices.

``M`` is near the shifted inverse, so ``|W|`` is near the residual in that inverse, which ``tol`` bounds. And ``Rᵀ W``
is near the error of the eigenvalue. The plain residual would never fall beside a sliver.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchft.linalg.basics import inner, reciprocal, seeded_randn, without
from torchft.linalg.multigrid import Cycle, Multigrid
from torchft.ops.rows import new_rows
from torchft.ops.smoothing import multiply

_PATIENCE = {torch.float32: 6, torch.float64: 30}  # steps in which the residual must halve
_LOST = {torch.float32: 1e-4, torch.float64: 1e-10}  # the energy under which a direction of unit vectors is dropped
_LIFT = 0.02  # of the last wanted eigenvalue
_NOISE = 0.3  # beside the first vectors


def block_width(count: int) -> int:
    """The last pair converges by its gap to the first one past the block."""
    return 8 * math.ceil((1.2 * count + 6) / 8)


class Problem(NamedTuple):
    """The ``k`` lowest pairs of the grid's matrix, with the ``null`` vectors among them. All is in its order."""

    grid: Multigrid
    shift: float  # of that matrix
    null: Tensor
    present: Tensor  # (n, 1): which points have mass
    k: int
    tol: float
    rounding: float  # by which an eigenvalue may err in any case

    def cycle(self, dtype: torch.dtype) -> Cycle:
        """The last level is lifted a little, or it would magnify the rounding along the null vectors."""
        lift = _LIFT * self.grid.coarse_value(self.k)
        return self.grid.cycle(block_width(self.k), dtype, lift if lift < math.inf else 0.0)

    def excess(self, values: Tensor, lengths: Tensor, energies: Tensor) -> float:
        """How many times too large the worst error is, from ``|W|²`` and ``Rᵀ W``."""
        values, lengths, energies = torch.stack([values, lengths, energies]).cpu()[:, self.null.shape[1] : self.k]
        in_vectors = self.tol / 2 + (self.rounding / values[0].abs()).clamp(max=1e-6)
        in_values = (self.tol * (values - self.shift).abs() + self.rounding) / 100
        squares = torch.maximum(lengths / in_vectors**2, energies.abs() / in_values)
        return float(squares.max().sqrt().nan_to_num(math.inf))


def first_block(problem: Problem, guess: Tensor | None, dtype: torch.dtype) -> Tensor:
    """The null vectors, any guess, and the last level's eigenvectors after a step of inverse iteration.

    Noise joins that step, so that a low mode which the last level lacks is not missed.
    """
    grid, width = problem.grid, block_width(problem.k)
    size, null = grid.matrix.height, problem.null.to(dtype)
    values, vectors = grid.coarse_pairs(width, dtype)
    if missing := width - len(values):
        values, vectors = torch.cat([values, values.new_ones(missing)]), torch.nn.functional.pad(vectors, (0, missing))

    # Shifted copies of one draw serve as well as many, which a device would have to be sent.
    noise = seeded_randn(1, size + width - 1, vectors)[0].unfold(0, width, 1)
    residuals = torch.addcmul(vectors, noise, problem.present, value=_NOISE / math.sqrt(size), out=_like(vectors))
    residuals.mul_(values.to(dtype)).sub_(multiply(grid.matrix, vectors, _like(vectors)))
    vectors += problem.cycle(dtype)(without(null, residuals))
    vectors *= problem.present  # a point without mass would pass for a null vector; its row now stays zero
    return torch.cat([null, *([] if guess is None else [guess.to(dtype)]), without(null, vectors)], 1)


def _like(block: Tensor) -> Tensor:
    return new_rows(len(block), block.shape[1], block)


def _mixed(block: Tensor, mix: Tensor) -> Tensor:
    return torch.mm(block, mix.to(block), out=new_rows(len(block), mix.shape[1], block))


def whitening(gram: Tensor, dtype: torch.dtype, removed: Tensor | float = 0.0) -> Tensor:
    """``T`` with ``Tᵀ (G − removed) T = I``, less the directions that vectors of that type have lost to rounding."""
    scales = reciprocal(gram.diagonal().sqrt())
    energies, directions = torch.linalg.eigh((scales[:, None] * (gram - removed) * scales).nan_to_num(0.0, 0.0, 0.0))
    lost = int((energies.cpu() <= _LOST[dtype]).sum())
    return scales[:, None] * directions[:, lost:] * energies[lost:].rsqrt()


def ritz_block(problem: Problem, start: Tensor) -> tuple[Tensor, Tensor] | None:
    """The lowest Ritz pairs in a span, as many as the block holds. None if the span is too narrow."""
    width = block_width(problem.k)
    transform = whitening(inner(start, start), start.dtype)
    if transform.shape[1] < width:
        return None
    basis = _mixed(start, transform)  # orthonormal to a few digits, which a second pass makes all
    transform = whitening(inner(basis, basis), start.dtype)
    projected = transform.mT @ inner(basis, multiply(problem.grid.matrix, basis, _like(basis))) @ transform
    values, mix = torch.linalg.eigh(projected.nan_to_num(0.0, 0.0, 0.0))
    return values[:width], _mixed(basis, transform @ mix[:, :width])


def lobpcg(problem: Problem, values: Tensor, block: Tensor) -> tuple[Tensor, Tensor, bool]:
    """From orthonormal Ritz pairs: those at the end, and whether they have converged."""
    matrix, dtype, width = problem.grid.matrix, block.dtype, len(values)
    cycle = problem.cycle(dtype)
    change, residuals, images = _like(block), _like(block), _like(block)
    curvature = values.new_empty(0, 0)  # Pᵀ A P, while P has that many columns
    history: list[float] = []

    while True:
        multiply(matrix, block, residuals).addcmul_(block, values.to(dtype), value=-1)
        search = without(block, cycle(residuals))
        gram, pull = inner(search, search), inner(search, residuals)
        history.append(problem.excess(values, gram.diagonal(), pull.diagonal()))
        if history[-1] <= 1 or has_stalled(history, _PATIENCE[dtype]):
            return values, block, history[-1] <= 1

        # The lower half of A on [X P W]. Xᵀ A P is zero, and Wᵀ A X is Wᵀ (R + X Λ).
        known = change[:, : len(curvature)]
        multiply(matrix, search, images)
        overlaps = torch.cat([inner(search, block), inner(search, known)], 1)
        projected = torch.block_diag(values.diag(), curvature, inner(search, images))
        projected[-width:, :-width] = torch.cat([pull + overlaps[:, :width] * values, inner(images, known)], 1)
        values, curvature, mix = _rayleigh_ritz(projected, gram, overlaps, dtype)

        terms = list(zip((block, known, search), mix.to(dtype).split([width, known.shape[1], width]), strict=True))
        _combine(terms, slice(width), residuals)
        _combine(terms, slice(width, None), images[:, : len(curvature)])
        block, change, residuals, images = residuals, images, block, change


def _rayleigh_ritz(
    projected: Tensor, gram: Tensor, overlaps: Tensor, dtype: torch.dtype
) -> tuple[Tensor, Tensor, Tensor]:
    """The new ``Λ`` and ``Pᵀ A P``, and the mixtures of ``[X P W]`` that give the new ``[X P]``.

    ``W`` has that ``gram`` matrix, and those ``overlaps`` with the orthonormal ``[X P]``.
    """
    width, known = overlaps.shape
    whiten = whitening(gram, dtype, overlaps @ overlaps.mT)
    basis = torch.block_diag(torch.eye(known, dtype=gram.dtype, device=gram.device), whiten)
    basis[:known, known:] = -overlaps.mT @ whiten
    symmetric = projected.tril() + projected.tril(-1).mT
    values, mix = torch.linalg.eigh((basis.mT @ symmetric @ basis).nan_to_num(0.0, 0.0, 0.0))

    turn = torch.linalg.qr(mix[:width, width:].mT).Q  # the new P spans what the old X has outside the new X
    curvature = turn.mT @ (values[width:, None] * turn)
    return values[:width], curvature, basis @ torch.cat([mix[:, :width], mix[:, width:] @ turn], 1)


def has_stalled(history: list[float], patience: int) -> bool:
    if not history[-1] < math.inf:
        return True
    return len(history) > patience and min(history[-patience:]) > 0.5 * min(history[:-patience])


def _combine(terms: list[tuple[Tensor, Tensor]], columns: slice, out: Tensor) -> None:
    """``Σ vectors @ mix[:, columns]``."""
    for place, (vectors, mix) in enumerate(terms):
        out.addmm_(vectors, mix[:, columns].to(out), beta=min(place, 1))


def finished(problem: Problem, block: Tensor) -> tuple[Tensor, Tensor]:
    """The wanted pairs beside the null vectors, by one more Rayleigh–Ritz step, which undoes any drift.

    The values are Rayleigh quotients, which are right to a share of themselves where ``eigh`` is not.
    """
    matrix, null = problem.grid.matrix, problem.null.to(block)
    rest = torch.linalg.qr(inner(block, null), mode="complete").Q[:, null.shape[1] :]
    transform = rest @ whitening(rest.mT @ inner(block, block) @ rest, block.dtype)
    images = multiply(matrix, block, _like(block))
    mix = transform @ torch.linalg.eigh(transform.mT @ inner(block, images) @ transform).eigenvectors
    vectors = without(null, _mixed(block, mix[:, : problem.k - null.shape[1]]))
    images = multiply(matrix, vectors, _like(vectors))
    rough = inner(vectors, images).diagonal().to(vectors)
    residuals = images.addcmul_(vectors, rough, value=-1)
    values, order = (rough + inner(vectors, residuals).diagonal()).sort(stable=True)  # θ + vᵀ (A v − θ v)
    return values - problem.shift, vectors.index_select(1, order)
