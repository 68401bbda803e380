"""Conjugate gradients, on many columns at once.

For a positive definite ``M``, each step minimises ``xᵀ M x / 2 − bᵀ x`` along a direction that is ``M``-orthogonal to
all earlier ones. Each column has its own step lengths, and stops moving once it has converged.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchft._checks import ConvergenceError
from torchft._runtime.modes import constants, detach
from torchft.linalg.basics import Operator, as_columns, from_columns, reciprocal

_ITERATIONS = 5000


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return torch.linalg.vecdot(a, b, dim=0)


def conjugate_gradients(
    operator: Operator, precondition: Operator, rhs: Tensor, tol: float, steps: int
) -> Tensor | None:
    """``A⁻¹ rhs``, or None if it fails. With the preconditioner ``M``, ``rᵀ M r`` is near the error's energy.

    That falls to ``tol²`` of its start. Each direction is made orthogonal to the last by its own formula, so ``M`` may
    be inexact (Notay, 2000). A column that is not finite gives NaN. A complex ``A`` must be symmetric, and ``M`` real:
    the same steps, with no conjugate in their products, then solve it (van der Vorst and Melissen, 1990).
    """
    sizes = rhs.abs().amax(0)
    residual = (rhs * reciprocal(sizes)).nan_to_num_(0.0, 0.0, 0.0).contiguous()  # so that no energy overflows
    solution = torch.zeros_like(residual)
    direction = precondition(residual).clone()
    energy, error = _energies(residual, direction)
    enough = tol**2 * error
    for _ in range(steps):
        is_open = error > enough
        image = operator(direction)
        curvature = _bilinear(direction, image)
        has_failed = ~energy.isfinite() | (is_open & ~(curvature != 0 if rhs.is_complex() else curvature > 0))
        any_open, any_failed = torch.stack([is_open, has_failed]).any(1).tolist()
        if any_failed or not any_open:
            return None if any_failed else solution.mul_(sizes)
        flatness = is_open * reciprocal(curvature)
        step = energy * flatness
        solution.addcmul_(direction, step)
        residual.addcmul_(image, step, value=-1)
        slope = precondition(residual)
        energy, error = _energies(residual, slope)
        torch.addcmul(slope, direction, _bilinear(slope, image) * flatness, value=-1, out=direction)
    return None


def _bilinear(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(0) if first.is_complex() else _dot(first, second)


def _energies(residual: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
    """``rᵀ M r``, and the size of ``rᴴ M r``, which cannot vanish by chance."""
    energy = _bilinear(residual, slope)
    return energy, (_bilinear(residual.conj(), slope) if residual.is_complex() else energy).abs()


def deflated_solve(operator: Operator, values: Tensor, vectors: Tensor, rhs: Tensor, tol: float) -> Tensor:
    """Solves ``(I − B / values[i]) y_i = rhs_i`` orthogonally to the dominant ``vectors`` of ``B``."""
    residual = rhs - vectors @ (vectors.mT @ rhs)
    norms = residual.double().norm(dim=0).to(rhs)
    # An overflow upstream, as a gradient scaler provokes on purpose, is passed on for the caller to see.
    out = torch.zeros_like(rhs).masked_fill_(~norms.isfinite(), torch.nan)
    for active in norms.nan_to_num(0.0, 0.0).nonzero()[:, 0].split(32):  # neighbouring eigenvalues converge together
        left = residual[:, active] / norms[active]
        solution = torch.zeros_like(left)
        direction = left.clone()
        energy = _dot(left, left)
        rates = (-1 / values[active]).to(rhs)
        for _ in range(_ITERATIONS):
            if (energy <= tol**2).all():
                break
            image = torch.addcmul(direction, operator(direction), rates)
            step = energy * reciprocal(_dot(direction, image)) * (energy > tol**2)
            solution.addcmul_(direction, step)
            left.addcmul_(image, -step).addmm_(vectors, vectors.mT @ left, alpha=-1)
            previous = energy
            energy = _dot(left, left)
            direction.mul_(energy * reciprocal(previous)).add_(left)
        else:
            raise ConvergenceError("the gradient of the eigenvectors did not converge: k cuts a cluster of eigenvalues")
        out[:, active] = solution * norms[active]
    return out


def least_squares(
    forward: Operator,
    transpose: Operator,
    rhs: Tensor,
    damping: float,
    tol: float,
    steps: int = _ITERATIONS,
    norm: float = 0.0,
) -> Tensor:
    """The least ``x`` that minimises ``|A x − rhs|² + damping |x|²``, column by column.

    The slope falls to ``tol`` of its start, or of ``norm · |rhs|`` if that is more and the norm of ``A`` is known.
    """
    sizes = rhs.abs().amax(0).clamp(min=torch.finfo(rhs.dtype).tiny)  # so that no energy overflows or vanishes
    residual = rhs / sizes
    direction = transpose(residual)
    solution = torch.zeros_like(direction)
    energy = _dot(direction, direction)
    enough = tol**2 * torch.maximum(energy, norm**2 * _dot(residual, residual))
    for _ in range(steps):
        if not (energy > enough).any():  # a column that is not finite stops too, and stays so
            return sizes * solution.masked_fill(~energy.isfinite(), torch.nan)
        image = forward(direction)
        step = energy * reciprocal(_dot(image, image) + damping * _dot(direction, direction)) * (energy > enough)
        solution = solution + step * direction
        residual = residual - step * image
        slope = transpose(residual) - damping * solution
        previous = energy
        energy = _dot(slope, slope)
        direction = slope + energy * reciprocal(previous) * direction
    raise ConvergenceError("the least-squares inverse did not converge; give a rank or a larger regularization")


class Linear(torch.autograd.Function):
    """Applies a constant linear map to ``(..., n, c)``, and differentiates by its transpose, not its iterations."""

    @staticmethod
    def forward(x: Tensor, forward: Operator, transpose: Operator) -> Tensor:
        with constants():
            return from_columns(forward(as_columns(detach(x))), x.shape).clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.maps = inputs[1:]

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        return Linear.apply(grads[0], *reversed(ctx.maps)), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return Linear.apply(tangents[0], *ctx.maps)

    @staticmethod
    def vmap(info: Any, axes: Any, *inputs: Any) -> tuple[Tensor, int]:
        return Linear.apply(inputs[0].movedim(axes[0], 0), *inputs[1:]), 0


class FirstOrder(torch.autograd.Function):
    """Adds nothing to a value, and a derivative: ``pull(gradient)`` goes to ``differentiable``.

    A second one would be wrong.
    """

    @staticmethod
    def forward(value: Tensor, differentiable: Tensor, pull: Callable[[Tensor], Tensor]) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.pull = inputs[2]
        ctx.save_for_backward(inputs[1])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        return None, _Last.apply(ctx.pull(grads[0]), *ctx.saved_tensors), None


class _Last(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(gradient: Tensor, differentiable: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        raise NotImplementedError(
            "an iterative solve, fit or logdet has no second derivative in the transform or shift"
        )
