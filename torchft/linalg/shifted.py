"""Solves with ``A = S + shift · I``, and its log-determinant, for a large symmetric ``S`` that is known by products.

Both work on ``B = P^−½ A P^−½``. The preconditioner ``P`` is Nyström's: from a few rows of ``S`` it finds the large
eigenvalues, and brings them down to the rest. ``B`` may be indefinite, so the solver is MINRES (Paige and Saunders,
1975). The log-determinant is ``log det P + tr log B``, with the trace by Lanczos quadrature on random probes (Ubaru,
Chen and Saad, 2017).
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchft._checks import ConvergenceError
from torchft.linalg.basics import Operator, reciprocal

_FIRST_RANK = 64
_MOST_ENTRIES = 1 << 26  # of the preconditioner's vectors
_ENOUGH = 3.0  # times the shift: an eigenvalue that is no longer worth finding
_STEPS, _RESTARTS = 1000, 5
_ROUNDING = 1e-15  # of a product, beside the operator's norm
_QUADRATURE = 1e-5  # the residual at which a probe's quadrature is done; its error is about the square of this
NOT_DEFINITE = "logdet needs T + shift·I to be positive definite, and it is not; raise the shift"


class Preconditioner(NamedTuple):
    """``P = floor · I + U (diag(values) − floor) Uᵀ``, for orthonormal ``vectors``."""

    vectors: Tensor
    values: Tensor
    floor: float

    @staticmethod
    def identity(size: int, like: Tensor) -> "Preconditioner":
        return Preconditioner(like.new_zeros(size, 0), like.new_zeros(0), 1.0)

    @staticmethod
    def of(rows: Callable[[Tensor], Tensor], order: Tensor, shift: float) -> "Preconditioner":
        """From the ``rows`` of ``S`` at the first indices of a random ``order``: as many as it takes."""
        most = max(_FIRST_RANK, min(2048, _MOST_ENTRIES // len(order), len(order) // 8))
        known = rows(order[:_FIRST_RANK])
        while True:
            # S ≈ Cᵀ W⁺ C = F diag(signs) Fᵀ, where C holds the rows, and W their own columns.
            core = known[:, order[: len(known)]]
            values, basis = torch.linalg.eigh((core + core.mT) / 2)
            kept = values.abs() > 1e-11 * values.abs().max()
            # Sampled rows see a share of each eigenvalue that is their share of all rows.
            is_enough = values.abs().min() * len(order) / len(known) < _ENOUGH * abs(shift) or not kept.all()
            if is_enough or len(known) >= most:
                break
            known = torch.cat([known, rows(order[len(known) : min(most, 2 * len(known))])])
        if not kept.any():
            return Preconditioner.identity(len(order), known)
        factor = known.mT @ (basis[:, kept] * values[kept].abs().rsqrt())
        del known
        squares, turn = torch.linalg.eigh(factor.mT @ factor)
        strong = squares > 1e-9 * squares[-1]
        lengths = squares[strong].sqrt()
        turn = turn[:, strong]
        values, second = torch.linalg.eigh((turn * lengths).mT * values[kept].sign() @ (turn * lengths))
        floor = float(values.abs().min()) + abs(shift)
        return Preconditioner(factor @ (turn / lengths @ second), (values + shift).abs().clamp(min=floor), floor)

    def half_inverse(self, x: Tensor) -> Tensor:
        gains = (self.values.rsqrt() - self.floor**-0.5)[:, None]
        return torch.addmm(x, self.vectors, gains * (self.vectors.mT @ x), beta=self.floor**-0.5)

    def logdet(self) -> Tensor:
        return (self.values / self.floor).log().sum() + len(self.vectors) * self.values.new_tensor(self.floor).log()


class Run(NamedTuple):
    """The ``solution`` of MINRES, and the ``diagonal`` and ``beside`` entries ``(steps, c)`` of its Lanczos steps."""

    solution: Tensor
    diagonal: Tensor
    beside: Tensor
    converged: bool


def minres(operator: Operator, rhs: Tensor, tol: float) -> Run:
    """Minimises the residual over a growing Krylov space, column by column, until it is ``tol`` of the start."""
    residual = rhs.norm(dim=0)
    enough = tol * residual
    zero = torch.zeros_like(residual)
    vector = rhs * reciprocal(residual)
    previous = torch.zeros_like(rhs)
    beta = zero
    solution = torch.zeros_like(rhs)
    direction = torch.zeros_like(rhs)
    older = torch.zeros_like(rhs)
    cosine = zero - 1
    sine = zero
    pending = zero
    further = zero
    diagonal, beside = [], []
    for _ in range(_STEPS):
        # Lanczos: B v = β v_previous + α v + β' v_next.
        image = operator(vector) - beta * previous
        alpha = torch.linalg.vecdot(vector, image, dim=0)
        image = image - alpha * vector
        beta = image.norm(dim=0)
        beta = beta * (beta > _ROUNDING * 100 * alpha.abs())  # the space is complete
        diagonal.append(torch.where(vector.any(0), alpha, 1)), beside.append(beta)  # type: ignore[func-returns-value]
        # Rotations keep the tridiagonal matrix triangular; its new column is (above, middle, pivot).
        above = further
        middle = cosine * pending + sine * alpha
        corner = sine * pending - cosine * alpha
        further = sine * beta
        pending = -cosine * beta
        pivot = torch.hypot(corner, beta)
        cosine = corner * reciprocal(pivot)
        sine = beta * reciprocal(pivot)
        older, direction = direction, (vector - above * older - middle * direction) * reciprocal(pivot)
        solution = solution + cosine * residual * direction
        residual = sine * residual
        previous = vector
        vector = image * reciprocal(beta)
        if not (residual > enough).any():
            break
    return Run(solution, torch.stack(diagonal), torch.stack(beside), not (residual > enough).any())


class Shifted(NamedTuple):
    """``A``, by its products."""

    matmul: Operator
    preconditioner: Preconditioner

    def _split(self, x: Tensor) -> Tensor:
        return self.preconditioner.half_inverse(self.matmul(self.preconditioner.half_inverse(x)))

    def solve(self, rhs: Tensor, tol: float) -> Tensor:
        """``A⁻¹ rhs``, to a true residual of ``tol``; or, if rounding does not allow that, as near as it does."""
        sizes = rhs.abs().amax(0)
        rhs = (rhs * reciprocal(sizes)).nan_to_num()  # so that no energy overflows; a NaN comes back with the sizes
        norms = rhs.norm(dim=0)
        solution = torch.zeros_like(rhs)
        residual = rhs
        share = 1.0
        for _ in range(_RESTARTS):
            run = minres(self._split, self.preconditioner.half_inverse(residual), min(0.1, 0.3 * tol / share))
            solution = solution + self.preconditioner.half_inverse(run.solution)
            residual = rhs - self.matmul(solution)
            before = share
            share = float((residual.norm(dim=0) * reciprocal(norms)).max())
            is_stuck = not share < 0.5 * before
            if share <= tol or (is_stuck and run.converged and share <= 1e-7):
                return solution * sizes
            if is_stuck:
                break
        raise ConvergenceError(
            f"solve did not converge: its residual is {share:.1g} of the signal, not {tol:g}. T + shift·I is singular "
            "or nearly so; change the shift"
        )

    def logdet(self, probes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The estimate from random signs ``(n, p)``, and ``u, w`` such that its differential is ``Σ uᵀ dA w``."""
        run = minres(self._split, probes, _QUADRATURE)
        matrices = torch.diag_embed(run.diagonal.mT) + torch.diag_embed(run.beside[:-1].mT, -1)
        nodes, vectors = torch.linalg.eigh(matrices)
        weights = vectors[:, 0].square()
        if not (nodes > 0).all():
            raise ValueError(NOT_DEFINITE)
        if not run.converged:
            raise ConvergenceError("logdet did not converge: T + shift·I is nearly singular; raise the shift")
        trace = (probes.square().sum(0) * (weights * nodes.log()).sum(1)).mean()
        left = self.preconditioner.half_inverse(run.solution)
        right = self.preconditioner.half_inverse(probes)
        return self.preconditioner.logdet() + trace, left / probes.shape[1], right
