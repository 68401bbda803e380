"""GMRES (Saad and Schultz, 1986), for a matrix that need not be symmetric and is known by its products."""

import torch
from torch import Tensor

from torchft._checks import ConvergenceError
from torchft.linalg.basics import Operator, reciprocal

_LONGEST = 100  # steps, after which it starts again from its residual
_MOST_NUMBERS = 1 << 27  # in the bases of the columns that go together
_OVERSHOOT = 2.0  # by which a run aims under the residual that is wanted
_ROUNDING = 1e-14  # of a product: a new direction that is shorter completes the space


def gmres(operator: Operator, rhs: Tensor, tol: float, steps: int) -> Tensor:
    """``A⁻¹ rhs``, column by column, to a true residual of ``tol``; or as near as rounding allows."""
    width = max(1, _MOST_NUMBERS // (_LONGEST * len(rhs)))
    return torch.cat([_restarted(operator, columns, tol, steps) for columns in rhs.split(width, 1)], 1)


def _restarted(operator: Operator, rhs: Tensor, tol: float, steps: int) -> Tensor:
    if not rhs.numel():
        return rhs
    sizes = rhs.abs().amax(0)
    rhs = (rhs * reciprocal(sizes)).nan_to_num()  # so that no energy overflows; a NaN comes back with the sizes
    norms = rhs.norm(dim=0)
    solution, residual, share = torch.zeros_like(rhs), rhs, 1.0
    while True:
        update, taken = _run(operator, residual, tol / _OVERSHOOT * norms, min(steps, _LONGEST))
        steps -= taken
        solution = solution + update
        residual = rhs - operator(solution)
        before, share = share, float((residual.norm(dim=0) * reciprocal(norms)).max())
        is_stuck = not share < 0.9 * before
        if share <= tol or (is_stuck and share <= 1e-7):
            return solution * sizes
        if is_stuck or steps < 1:
            raise ConvergenceError(
                f"solve did not converge: its residual is {share:.1g} of the signal, not {tol:g}. T + shift·I is "
                "singular or nearly so; change the shift"
            )


def _run(operator: Operator, rhs: Tensor, enough: Tensor, steps: int) -> tuple[Tensor, int]:
    """Minimises the residual over a growing Krylov space. Returns the solution, and the number of steps.

    Arnoldi's steps give ``A V = V' H``. Rotations ``Q`` keep ``Q H = R`` triangular, so that the solution is
    ``V R⁻¹ Q e₁ |rhs|``, and its residual is the last entry of ``Q e₁ |rhs|``.
    """
    size, columns = rhs.shape
    start = rhs.norm(dim=0)
    basis = rhs.new_empty(columns, steps + 1, size)
    basis[:, 0] = (rhs * reciprocal(start)).mT
    triangle = torch.eye(steps, dtype=rhs.dtype, device=rhs.device).repeat(columns, 1, 1)
    rotations = torch.eye(steps + 1, dtype=rhs.dtype, device=rhs.device).repeat(columns, 1, 1)
    for step in range(steps):
        known = basis[:, : step + 1]
        image = operator(basis[:, step].mT.contiguous()).mT[:, None]
        length = image.norm(dim=2)[:, 0]
        overlaps = image.new_zeros(columns, 1, step + 1)
        for _ in range(2):  # Gram–Schmidt twice is enough
            found = image @ known.mT
            image, overlaps = image - found @ known, overlaps + found
        below = image.norm(dim=2)[:, 0]
        below = below * (below > _ROUNDING * length)
        basis[:, step + 1] = image[:, 0] * reciprocal(below)[:, None]

        column = (rotations[:, : step + 1, : step + 1] @ overlaps.mT)[..., 0]
        pivot = torch.hypot(column[:, step], below)
        cosine, sine = torch.where(pivot > 0, column[:, step] / pivot, 1), below * reciprocal(pivot)
        turn = torch.stack([cosine, sine, -sine, cosine], 1).view(-1, 2, 2)
        rotations[:, step : step + 2] = turn @ rotations[:, step : step + 2]
        triangle[:, :step, step] = column[:, :step]
        triangle[:, step, step] = torch.where(pivot > 0, pivot, 1)
        if not (start * rotations[:, step + 1, 0].abs() > enough).any():
            break
    taken = step + 1
    wanted = start[:, None, None] * rotations[:, :taken, :1]
    weights = torch.linalg.solve_triangular(triangle[:, :taken, :taken], wanted, upper=True)
    return (weights.mT @ basis[:, :taken])[:, 0].mT, taken
