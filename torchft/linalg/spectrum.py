"""Eigenpairs of a symmetric operator with their exact first derivative, whichever solver found them.

The solver's vectors ``Q`` are constants. When the operator moves by ``dA``, they turn out of their span, which a
deflated solve gives, and mix within it, which ``Qᵀ dA Q`` gives. The perturbation is kept as a matrix of zeros that
carries the derivative. Functions of the operator then use divided differences of it, and stay exact on repeated
eigenvalues.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchft._checks import holds
from torchft._runtime.define import one_by_one
from torchft._runtime.modes import constants, derivative
from torchft.linalg.basics import Operator, reciprocal
from torchft.linalg.krylov import deflated_solve

Function = Callable[[Tensor], Tensor]
_SECOND = "second derivatives of eigenpairs are supported in the signal, not in the geometry or the kernel"


def tied(first: Tensor, second: Tensor, dtype: torch.dtype) -> Tensor:
    """Whether eigenvalues found in that type are one repeated eigenvalue."""
    share = 1e-9 if dtype == torch.float64 else 1e-5
    return (first - second).abs() <= share * torch.maximum(first.abs(), second.abs())


def warn_of_ties(kept: Tensor, dropped: Tensor, rank: int, dtype: torch.dtype) -> None:
    if not holds(~tied(kept, dropped, dtype)):
        warnings.warn(
            f"a rank of {rank} cuts through a repeated eigenvalue: the result depends on an arbitrary choice "
            "of eigenvectors, and its gradient is not defined. Choose a rank that keeps every copy.",
            stacklevel=5,
        )


class Spectrum(NamedTuple):
    """``values (..., k)`` in float64, an orthonormal ``basis (..., n, k)``, and any ``perturbation (..., k, k)``."""

    values: Tensor
    basis: Tensor
    perturbation: Tensor | None = None

    def _turn(self) -> Tensor:
        """Entry ``(j, i)`` is how much of vector ``j`` enters vector ``i``. A repeated eigenvalue keeps its basis."""
        assert self.perturbation is not None
        rows = self.values.detach()[..., :, None]
        columns = self.values.detach()[..., None, :]
        gaps = torch.where(tied(rows, columns, self.basis.dtype), 0, columns - rows)
        return (self.perturbation * reciprocal(gaps)).to(self.basis.dtype)

    def pairs(self) -> tuple[Tensor, Tensor]:
        if self.perturbation is None:
            return self.values, self.basis
        return self.values + self.perturbation.diagonal(0, -2, -1), self.basis + self.basis.detach() @ self._turn()

    def select(self, keep: Tensor, warn: bool = True) -> "Spectrum":
        """The pairs at the indices ``keep``."""
        dropped = torch.ones_like(self.values).index_fill(0, keep, 0)
        if warn:
            others = torch.where(dropped > 0, self.values, torch.nan)
            warn_of_ties(self.values[keep], others[:, None], len(keep), self.basis.dtype)
        basis = self.basis.gather(1, keep.expand(len(self.basis), -1))
        if self.perturbation is None:
            return Spectrum(self.values[keep], basis)
        basis = basis + self.basis.detach() @ (self._turn()[:, keep] * dropped[:, None].to(basis))
        return Spectrum(self.values[keep], basis, self.perturbation[keep][:, keep])

    def _differences(self, function: Function) -> Tensor:
        """``(φ(λ_i) − φ(λ_j)) / (λ_i − λ_j)`` as ``(..., k, k, c)``."""
        values = self.values
        gains = function(values)
        slopes = derivative(function, values, torch.ones_like(values))
        slopes = torch.where(slopes.isfinite(), slopes, 0)
        gaps = (values[..., :, None] - values[..., None, :])[..., None]
        # The quotient's rounding falls with the gap, and the mean slope's error grows with its square.
        close = gaps.abs() <= (1e-5 if gains.dtype == torch.float64 else 3e-3) * values.abs()[..., None, None]
        quotients = (gains[..., :, None, :] - gains[..., None, :, :]) / torch.where(close, 1, gaps)
        return torch.where(close, (slopes[..., :, None, :] + slopes[..., None, :, :]) / 2, quotients)

    def mapped(self, function: Function) -> "Spectrum":
        """The spectrum of a function of the operator."""
        if self.perturbation is None:
            return Spectrum(function(self.values), self.basis)
        differences = self._differences(lambda values: function(values)[..., None])[..., 0]
        return Spectrum(function(self.values), self.basis, self.perturbation * differences)

    def core(self, function: Function) -> Tensor:
        """Zeros ``(..., k, k, c)`` with the derivative that a function of the operator has within the basis."""
        assert self.perturbation is not None
        return self.perturbation[..., None] * self._differences(function)

    def weighing(self, function: Function, dtype: torch.dtype, precision: torch.dtype = torch.float64) -> Operator:
        """A function of the operator, on coefficients ``(..., k, c)``. Its gains are ``(..., k, c or 1)``.

        It is evaluated in that ``precision``, unless a derivative takes differences of it.
        """
        if self.perturbation is None:
            return functools.partial(torch.mul, function(self.values.to(precision)).to(dtype))
        gains, core = function(self.values).to(dtype), self.core(function).to(dtype)
        return lambda coefficients: gains * coefficients + torch.einsum("...ijc,...jc->...ic", core, coefficients)


def attach(values: Tensor, vectors: Tensor, image: Tensor, outside: Operator | None) -> Spectrum:
    """Gives constant eigenpairs the derivative of ``image = A vectors``.

    ``outside`` applies ``(values[i] − A)⁻¹`` to column ``i``, orthogonally to the vectors; None if they are complete.
    """
    return Spectrum(values, *_Attach.apply(image, vectors, outside))


class _Attach(torch.autograd.Function):
    @staticmethod
    def forward(image: Tensor, vectors: Tensor, outside: Operator | None) -> tuple[Tensor, Tensor]:
        return vectors.clone(), vectors.new_zeros(vectors.shape[1], vectors.shape[1], dtype=torch.float64)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.save_for_backward(*inputs[:2])
        ctx.outside = inputs[2]
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        return _Gradient.apply(*ctx.saved_tensors, *grads, ctx.outside), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        raise NotImplementedError("forward-mode derivatives of eigenpairs are not supported")

    @staticmethod
    def vmap(info: Any, axes: Any, *inputs: Any) -> None:
        """torch asks for this rule under any ``vmap``, but calls it only if the operator itself is mapped."""
        raise NotImplementedError("eigenpairs cannot be vmapped over their operator; pass points (B, n, d) instead")


class _Gradient(torch.autograd.Function):
    """The backward of ``_Attach``. It takes the image so that differentiating it once more cannot go unnoticed.

    The perturbation is ``Qᵀ dA Q``, so its gradient ``G`` gives ``Q (G + Gᵀ) / 2`` to the image ``dA Q``. Outside the
    basis, ``dq_i = (λ_i − A)⁻¹ dA q_i``, and that inverse is symmetric, so it is applied to the vectors' gradient as it
    is.
    """

    @staticmethod
    def forward(
        image: Tensor, vectors: Tensor, by_basis: Tensor | None, by_perturbation: Tensor | None, outside: Any
    ) -> Tensor:
        with constants():
            grad = torch.zeros_like(image)
            if by_perturbation is not None:
                grad += vectors.to(image) @ ((by_perturbation + by_perturbation.mT) / 2).to(image)
            if by_basis is not None and outside is not None:
                grad += outside(by_basis)
            return grad

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> None:
        raise NotImplementedError(_SECOND)

    @staticmethod
    def vmap(info: Any, axes: Any, *inputs: Any) -> tuple[Tensor, int]:
        return one_by_one(_Gradient.apply, info, axes, inputs)


def beyond(operator: Operator, values: Tensor, vectors: Tensor, rhs: Tensor, tol: float, dtype: torch.dtype) -> Tensor:
    """The deflated solve, less the columns that tie with the last in ``dtype``: the cut leaves them no derivative."""
    return deflated_solve(operator, values, vectors, rhs * ~tied(values.abs(), values[-1].abs(), dtype), tol)
