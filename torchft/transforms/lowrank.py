"""Functions of a transform's eigenvalues or singular values: pseudo-inverses, powers and truncations."""

import functools
import math

import torch
from torch import Tensor

from torchft._checks import is_seen_to_fail, require
from torchft._runtime.interrupts import decomposed
from torchft._runtime.modes import requires_grad
from torchft.domains.base import DomainLike
from torchft.domains.holder import Formula, Scalar, value_of
from torchft.linalg.basics import Operator, reciprocal, tolerance
from torchft.linalg.krylov import Linear, least_squares
from torchft.ops.gram import safe_sqrt
from torchft.transforms.algebra import Composed, Derived
from torchft.transforms.base import Transform
from torchft.transforms.decomposition import SOURCE, TARGET, Decomposition
from torchft.transforms.linear_operator import LinearOperator

_ITERATE_FROM = 2048  # points


class Function(Derived):
    """Applies ``_gain`` to the ``rank`` largest values, and drops the rest."""

    route = "eigen"

    def __init__(self, base: Transform, rank: int | None) -> None:
        super().__init__(base)
        self.rank = rank

    def _gain(self, values: Tensor) -> Tensor:
        raise NotImplementedError

    def _check(self, found: Decomposition) -> None:
        pass

    def bind_action(self, dtype: torch.dtype) -> LinearOperator:
        found = self.base.decompose(self.rank, dtype)
        self._check(found)
        return found.function(self._gain, *self._sides)

    def at(self, points: DomainLike) -> Transform:
        """Nyström's extension, for results in the range of ``T``: ``g(T) = T (g(T) / T)``, and ``T`` reads anywhere."""
        if self._sides[1] != SOURCE or self.base.decompose(self.rank, self._dtype).symmetric:
            return Composed(self.base.at(points), Quotient(self))
        return super().at(points)

    def extra_repr(self) -> str:
        return f"rank={self.rank}, {super().extra_repr()}"


class Quotient(Function):
    """``g(T) / T``, for a function ``g``."""

    def __init__(self, function: Function) -> None:
        super().__init__(function.base, function.rank)
        self.function, self._sides = function, (function._sides[0], SOURCE)

    def _gain(self, values: Tensor) -> Tensor:
        return self.function._gain(values) * reciprocal(values)


class Truncated(Function):
    def _gain(self, values: Tensor) -> Tensor:
        return values


class Power(Function):
    def __init__(self, base: Transform, rank: int | None, exponent: float) -> None:
        super().__init__(base, rank)
        self.exponent = as_exponent(exponent)

    def _check(self, found: Decomposition) -> None:
        found.require_symmetric("this power")
        if not self.exponent.is_integer():
            require(found.spectrum.values >= 0, INDEFINITE)

    def _gain(self, values: Tensor) -> Tensor:
        return power(values, self.exponent)


INDEFINITE = "a fractional power needs a positive semi-definite transform, and this one is indefinite"


def as_exponent(exponent: float) -> float:
    if not math.isfinite(exponent):
        raise ValueError(f"exponent must be finite, got {exponent}")
    return float(exponent)


def power(values: Tensor, exponent: float) -> Tensor:
    """``values ** exponent``, where zeros stay zero."""
    if exponent >= 1 and exponent.is_integer():
        return values**exponent
    return torch.where(values != 0, torch.where(values != 0, values, 1) ** exponent, 0)


class Inverse(Function, Formula):
    _sides = (TARGET, SOURCE)

    def __init__(
        self, base: Transform, rank: int | None, regularization: Scalar | None, iterative: bool = False
    ) -> None:
        super().__init__(base, rank)
        self.iterative = iterative or (regularization is not None and bool(value_of(regularization) > 0))
        if regularization is None:
            self.regularization = None
        else:
            self.register_scalar("regularization", regularization, minimum=0.0)

    @property
    def _damping(self) -> Tensor | None:
        return value_of(self.regularization)

    def _gain(self, values: Tensor) -> Tensor:
        if self._damping is None:
            return reciprocal(values)
        return values * reciprocal(values**2 + self._damping.to(values))

    def bind_action(self, dtype: torch.dtype) -> LinearOperator:
        large = max(space.size for space in self.signal_spaces()) > _ITERATE_FROM
        if self.rank is None and self.iterative and large:
            action = self.base.bind_action(torch.float64)
            image = action.forward(action.probe())
            if image.ndim == 2 and not requires_grad(image, *([] if self._damping is None else [self._damping])):
                return self._by_iteration(action, dtype)
        if self._is_damped_and_complete():
            action = self.base.bind_action(dtype)
            if requires_grad(*(self.base.cache_inputs() or [action.forward(action.probe())])):
                return self._by_dense_solve(action)
        return super().bind_action(dtype)

    def __matmul__(self, other: Transform) -> Transform:
        learned = self._damping is not None and self._damping.requires_grad
        if other is self.base and not self.iterative and not learned:
            return Projection(self)
        return super().__matmul__(other)

    def _is_damped_and_complete(self) -> bool:
        if self._damping is None or self.rank not in (None, min(space.size for space in self.signal_spaces())):
            return False
        return is_seen_to_fail(self._damping == 0)

    def _by_dense_solve(self, action: LinearOperator) -> LinearOperator:
        """``(SᵀS + α)⁻¹ Sᵀ = R⁻¹ Q₁ᵀ``, where ``[S; √α I] = [Q₁; Q₂] R`` and ``S`` is in orthonormal coordinates.

        Unlike the singular vectors, this has a derivative where singular values vanish.
        """
        assert self._damping is not None
        source = safe_sqrt(action.source_mass)
        target = safe_sqrt(action.target_mass)
        matrix = (target * action.dense() * reciprocal(source).mT).double()
        tall = matrix if action.height >= action.width else matrix.mT
        size = tall.shape[-1]
        damping = self._damping.to(tall).sqrt() * torch.eye(size, dtype=tall.dtype, device=tall.device)
        q, r = decomposed(torch.linalg.qr, torch.cat([tall, damping.expand(*tall.shape[:-2], -1, -1)], -2))
        inverse = torch.linalg.solve_triangular(r, q[..., :-size, :].mT, upper=True).to(source.dtype)
        inverse = inverse if tall is matrix else inverse.mT
        return _backward(action, lambda y: inverse @ y, lambda x: inverse.mT @ x, source.dtype)

    def _by_iteration(self, action: LinearOperator, dtype: torch.dtype) -> LinearOperator:
        """Well-posed problems need no matrix."""
        matrix = action.matrices((), False)[0]
        damping = 0.0 if self._damping is None else float(self._damping)
        assert matrix.transpose is not None
        times, transpose, tol = matrix.matmul, matrix.transpose, tolerance(dtype) / 100
        there = functools.partial(least_squares, times, transpose, damping=damping, tol=tol)
        back = functools.partial(least_squares, transpose, times, damping=damping, tol=tol)
        return _backward(action, lambda y: Linear.apply(y, there, back), lambda x: Linear.apply(x, back, there), dtype)


def _backward(action: LinearOperator, times: Operator, transpose: Operator, dtype: torch.dtype) -> LinearOperator:
    """From the action's target to its source, by a matrix between their orthonormal coordinates."""
    source, target = safe_sqrt(action.source_mass), safe_sqrt(action.target_mass)
    return LinearOperator(
        lambda y: (times(target * y) * reciprocal(source)).to(dtype),
        lambda x: (transpose(source * x) * reciprocal(target)).to(dtype),
        action.target_mass.to(dtype),
        action.source_mass.to(dtype),
    )


class Projection(Function):
    """``T† T``, without dividing by a small value only to multiply by it again."""

    _sides = (SOURCE, SOURCE)

    def __init__(self, inverse: Inverse) -> None:
        super().__init__(inverse.base, inverse.rank)

    def _gain(self, values: Tensor) -> Tensor:
        return values.sign().abs()
