"""Solves with ``A = S + shift · I``, and its log-determinant, for a large symmetric ``S`` that is known by products.

Both work on ``B = G A Gᵀ``, for a preconditioner ``G``. ``B`` may be indefinite, so the solver is MINRES (Paige and
Saunders, 1975). The log-determinant is ``tr log B − log det Gᵀ G``, with the trace by Lanczos quadrature on random
probes (Ubaru, Chen and Saad, 2017).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchft._checks import ConvergenceError
from torchft.linalg.basics import Operator, reciprocal
from torchft.linalg.preconditioners import Preconditioner

MOST_STEPS, _RESTARTS = 3000, 5
_ROUNDING = 1e-15  # of a product, beside the operator's norm
_OVERSHOOT = 2.0  # by which a run aims under the residual that is wanted
_QUADRATURE = 1e-5  # the residual at which a probe's quadrature is done; its error is about the square of this
_MOST_NODES = 1000  # of a quadrature
NOT_DEFINITE = "logdet needs T + shift·I to be positive definite, and it is not; raise the shift"


class Run(NamedTuple):
    """The ``solution`` of MINRES, and the ``diagonal`` and ``beside`` entries ``(steps, c)`` of its Lanczos steps."""

    solution: Tensor
    diagonal: Tensor
    beside: Tensor
    converged: bool


def minres(
    operator: Operator, rhs: Tensor, tol: float, steps: int, excess: Callable[[Tensor], float] | None = None
) -> Run:
    """Minimises the residual over a growing Krylov space, column by column, until it is ``tol`` of the start.

    ``excess(solution)`` may then say by what factor another measure is still too large. For as long as that falls, the
    run goes on, which takes fewer steps than a new one.
    """
    last_excess = math.inf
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
    for _ in range(steps):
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
        if (residual > enough).any():
            continue
        if excess is None or not 1 < (factor := excess(solution)) < 0.5 * last_excess:
            break
        last_excess = factor
        enough = residual / (_OVERSHOOT * factor)
    return Run(solution, torch.stack(diagonal), torch.stack(beside), not (residual > enough).any())


class Shifted(NamedTuple):
    """``A``, by its products."""

    matmul: Operator
    preconditioner: Preconditioner
    steps: int = MOST_STEPS  # after which another way is cheaper

    def _split(self, x: Tensor) -> Tensor:
        return self.preconditioner.left(self.matmul(self.preconditioner.right(x)))

    def solve(self, rhs: Tensor, tol: float) -> Tensor:
        """``A⁻¹ rhs``, to a true residual of ``tol``; or, if rounding does not allow that, as near as it does."""
        sizes = rhs.abs().amax(0)
        rhs = (rhs * reciprocal(sizes)).nan_to_num()  # so that no energy overflows; a NaN comes back with the sizes
        norms = rhs.norm(dim=0)
        solution = torch.zeros_like(rhs)
        residual = rhs
        share = 1.0
        steps = self.steps

        def share_of(residual: Tensor) -> float:
            return float((residual.norm(dim=0) * reciprocal(norms)).max())

        def excess(update: Tensor) -> float:
            return share_of(residual - self.matmul(self.preconditioner.right(update))) / tol

        for _ in range(_RESTARTS):
            run = minres(self._split, self.preconditioner.left(residual), min(0.1, 0.3 * tol / share), steps, excess)
            steps -= len(run.diagonal)
            solution = solution + self.preconditioner.right(run.solution)
            residual = rhs - self.matmul(solution)
            before = share
            share = share_of(residual)
            is_stuck = not share < 0.5 * before
            if share <= tol or (is_stuck and run.converged and share <= 1e-7):
                return solution * sizes
            if is_stuck or steps < 1:
                break
        raise ConvergenceError(
            f"solve did not converge: its residual is {share:.1g} of the signal, not {tol:g}. T + shift·I is singular "
            "or nearly so; change the shift"
        )

    def logdet(self, probes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The estimate from random signs ``(n, p)``, and ``u, w`` such that its differential is ``Σ uᵀ dA w``."""
        run = minres(self._split, probes, _QUADRATURE, min(self.steps, _MOST_NODES))
        matrices = torch.diag_embed(run.diagonal.mT) + torch.diag_embed(run.beside[:-1].mT, -1)
        nodes, vectors = torch.linalg.eigh(matrices)
        weights = vectors[:, 0].square()
        if not (nodes > 0).all():
            raise ValueError(NOT_DEFINITE)
        if not run.converged:
            raise ConvergenceError("logdet did not converge: T + shift·I is nearly singular; raise the shift")
        trace = (probes.square().sum(0) * (weights * nodes.log()).sum(1)).mean()
        left = self.preconditioner.right(run.solution)
        right = self.preconditioner.right(probes)
        return self.preconditioner.logdet() + trace, left / probes.shape[1], right
