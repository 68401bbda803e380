"""Kernels of the inner product, and kernels that are made from functions of one point."""

import torch
from torch import Tensor

from torchft._checks import as_count, require
from torchft._runtime.cache import Inputs
from torchft.domains.holder import Scalar
from torchft.kernels.base import (
    Kernel,
    KernelLike,
    PairFunction,
    PointFunction,
    as_kernel,
    in_own_type,
    joined_inputs,
    require_real,
)
from torchft.summation.profiles import Profile
from torchft.summation.sums import Sums


class Polynomial(Kernel):
    """A power of the inner product: ``(⟨p, q⟩ + c)^degree``.

    Args:
        degree: A positive whole number.
        c: The offset.

    Examples:
        >>> Polynomial(2, 1.0)([[1.0]], [[0.0], [2.0]])
        tensor([[1., 9.]])
    """

    def __init__(self, degree: int = 2, c: Scalar = 1.0) -> None:
        super().__init__()
        self.degree = as_count(degree, "degree")
        self.register_scalar("c", c)

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return (x @ y.mT + self.scalar("c").to(x)) ** self.degree

    def cache_inputs(self) -> Inputs | None:
        return ["polynomial", self.degree, self.scalar("c")] if self._is_built_in() else None


class Sigmoid(Kernel):
    """A step in the inner product: ``tanh(κ ⟨p, q⟩ + θ)``.

    Args:
        kappa: The slope.
        theta: The offset.

    Examples:
        >>> Sigmoid(0.5)([[1.0]], [[0.0], [2.0]])
        tensor([[0.0000, 0.7616]])
    """

    def __init__(self, kappa: Scalar = 1.0, theta: Scalar = 0.0) -> None:
        super().__init__()
        self.register_scalar("kappa", kappa)
        self.register_scalar("theta", theta)

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return torch.tanh(self.scalar("kappa").to(x) * (x @ y.mT) + self.scalar("theta").to(x))

    def cache_inputs(self) -> Inputs | None:
        return ["sigmoid", self.scalar("kappa"), self.scalar("theta")] if self._is_built_in() else None


def _column(function: PointFunction, points: Tensor) -> Tensor:
    values = require_real(function(in_own_type(function, points)))
    if values.shape not in (points.shape[:-1], (*points.shape[:-1], 1)):
        raise ValueError(f"a function of points must give one value for each, got shape {tuple(values.shape)}")
    return values.reshape(*points.shape[:-1], 1)


class Separable(Kernel):
    """The tensor kernel ``f(p) g(q)``, whose transform takes linear time.

    Args:
        f: A function from points ``(..., n, d)`` to values ``(..., n)``.
        g: Another. The default is ``f``.

    Examples:
        >>> Separable(lambda p: 1 + p[..., 0])([[1.0]], [[0.0], [2.0]])
        tensor([[2., 6.]])
    """

    def __init__(self, f: PointFunction, g: PointFunction | None = None) -> None:
        super().__init__()
        self.f = f
        self.g = f if g is None else g

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return _column(self.f, x) * _column(self.g, y).mT

    def has_slow_product(self) -> bool:
        return not self._is_built_in()

    def gram_product(
        self, x: Tensor, y: Tensor, v: Tensor, transpose: bool = False, sums: Sums | None = None
    ) -> Tensor:
        if not self._is_built_in():
            return super().gram_product(x, y, v, transpose, sums)
        left = _column(self.f, x).to(v.dtype)
        right = _column(self.g, y).to(v.dtype)
        return right * (left.mT @ v) if transpose else left * (right.mT @ v)


class _Weighted(Kernel):
    """``w(p) K(p, q) w(q)``."""

    def __init__(self, kernel: KernelLike) -> None:
        super().__init__()
        self.kernel = as_kernel(kernel)

    def _weights(self, points: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return self._weights(x) * self.kernel(x, y) * self._weights(y).mT

    def radial_terms(self, like: Tensor) -> list[Profile]:
        return self.kernel.radial_terms(like) if self._is_built_in() else []

    def has_slow_product(self) -> bool:
        return not self._is_built_in() or self.kernel.has_slow_product()

    def gram_product(
        self, x: Tensor, y: Tensor, v: Tensor, transpose: bool = False, sums: Sums | None = None
    ) -> Tensor:
        if not self._is_built_in():
            return super().gram_product(x, y, v, transpose, sums)
        dtype = torch.promote_types(x.dtype, v.dtype)
        outer, inner = (self._weights(points.to(dtype)).to(v.dtype) for points in ((y, x) if transpose else (x, y)))
        return outer * self.kernel.gram_product(x, y, inner * v, transpose, sums)


class Modulated(_Weighted):
    """A kernel that is weighted at both ends: ``f(p) K(p, q) f(q)``.

    Args:
        kernel: ``K``.
        f: A function from points ``(..., n, d)`` to values ``(..., n)``.

    Examples:
        >>> Modulated(Polynomial(1), lambda p: 1 + p[..., 0])([[1.0]], [[0.0], [2.0]])
        tensor([[ 2., 18.]])
    """

    def __init__(self, kernel: KernelLike, f: PointFunction) -> None:
        super().__init__(kernel)
        self.f = f

    def _weights(self, points: Tensor) -> Tensor:
        return _column(self.f, points)


class Normalized(_Weighted):
    """A kernel with ones on its diagonal: ``K(p, q) / √(K(p, p) K(q, q))``.

    Args:
        kernel: ``K``, which must be positive on its diagonal.

    Examples:
        >>> Normalized(Polynomial(2))([[1.0]], [[0.0], [2.0]])
        tensor([[0.5000, 0.9000]])
    """

    def _weights(self, points: Tensor) -> Tensor:
        diagonal = self.kernel(points[..., None, :], points[..., None, :])[..., 0]
        require(diagonal > 0, "kernel must be positive on its diagonal to be normalised")
        return diagonal.rsqrt()

    def cache_inputs(self) -> Inputs | None:
        return joined_inputs(self, self.kernel)

    def log_kernel(self) -> PairFunction | None:
        if (inner := self.kernel.log_kernel()) is None or not self._is_built_in():
            return None

        def half_diagonal(points: Tensor) -> Tensor:
            return inner(points[..., None, :], points[..., None, :])[..., 0] / 2

        return lambda x, y: inner(x, y) - half_diagonal(x) - half_diagonal(y).mT
