"""Membership functions of two points. ``kernel(x, y)`` takes ``(..., n, d)`` and ``(..., m, d)`` to ``(..., n, m)``.

Kernels add, multiply and scale with ``+`` and ``*``. Any callable with that signature serves as a kernel too. It is
evaluated in tiles, so each value must be real, and depend on its own two points alone.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchft._cache import Inputs
from torchft._checks import COORDINATE_ROUNDING, as_count, as_floating, holds, placed, require, working_dtype
from torchft._tiles import by_tile, recomputes
from torchft._tracing import broadcast_shapes, full_precision
from torchft.domains.holder import Formula, Number
from torchft.ops.gram import PROFILES, TILE, gram, root, squared_distances
from torchft.summation.profiles import Profile
from torchft.summation.sums import Sums

__all__ = [
    "Exponential",
    "Gaussian",
    "InverseMultiquadric",
    "Kernel",
    "Modulated",
    "Multiquadric",
    "Normalized",
    "Polynomial",
    "Radial",
    "RaisedCosine",
    "Separable",
    "Sigmoid",
    "Triangular",
]
PointFunction = Callable[[Tensor], Tensor]
PairFunction = Callable[[Tensor, Tensor], Tensor]
_PROBED_ROWS, _PROBED_COLUMNS = 16, 512


class Kernel(Formula):
    """The base class. A subclass defines ``forward(x, y)``."""

    def __call__(self, x: Any, y: Any) -> Tensor:
        x, y = as_floating(x, "x", COORDINATE_ROUNDING), as_floating(y, "y", COORDINATE_ROUNDING)
        if min(x.ndim, y.ndim) < 2 or x.shape[-1] != y.shape[-1]:
            raise ValueError(
                f"x and y must have shapes (..., n, d) and (..., m, d), got {tuple(x.shape)} and {tuple(y.shape)}"
            )
        dtype = torch.promote_types(x.dtype, y.dtype)
        with full_precision(x.device):
            return _real(super().__call__(x.to(working_dtype(dtype)), y.to(working_dtype(dtype)))).to(dtype)

    def __add__(self, other: Any) -> "Kernel":
        return _Sum(self, as_kernel(other)) if callable(other) else NotImplemented

    def __mul__(self, other: Any) -> "Kernel":
        is_kernel = callable(other) and not isinstance(other, Number)
        return _Product(self, as_kernel(other)) if is_kernel else _Scaled(self, other)

    __radd__, __rmul__ = __add__, __mul__

    def _is_built_in(self) -> bool:
        return type(self).forward.__module__ == __name__

    def cache_inputs(self) -> Inputs | None:
        """All that determines the kernel; None if a user's code may hide some of it."""
        return None

    def log_kernel(self) -> PairFunction | None:
        """The logarithm, at its present parameters, of a kernel that is positive but may underflow; else None."""
        return None

    def radial_form(self, like: Tensor) -> Profile | None:
        """The kernel as a function of one distance between points like these, if it is one."""
        return None

    def require_pointwise(self, x: Tensor, y: Tensor, transpose: bool = False, repeat_only: bool = False) -> None:
        """Raises unless a row of ``K(x, y)`` is the same whenever, and beside whichever other rows, it is evaluated.

        With ``transpose`` that is asked of the columns, and with ``repeat_only`` it may depend on the other rows.
        """
        if self.cache_inputs() is not None or torch.compiler.is_compiling() or torch.jit.is_tracing():
            return
        varied, fixed = (y, x) if transpose else (x, y)
        total, fixed = varied.shape[-2], fixed[..., :_PROBED_COLUMNS, :]
        some = torch.linspace(0, total - 1, 2 * _PROBED_ROWS, device=x.device).long()
        # The same shapes on both sides give the same rounding. The first half of the rows moves to the second.
        others = some if repeat_only else torch.cat([some[:1].expand(_PROBED_ROWS), some[:_PROBED_ROWS]])
        with torch.no_grad(), torch.random.fork_rng([x.device] if x.is_cuda else []):
            first, second = (
                self(fixed, varied[..., rows, :]).mT if transpose else self(varied[..., rows, :], fixed)
                for rows in (some, others)
            )
            if not repeat_only:
                first, second = first[..., :_PROBED_ROWS, :], second[..., _PROBED_ROWS:, :]
            alike = holds(~((first - second).norm() > 1e-4 * first.norm()))
        if not alike:
            raise ValueError(
                "the kernel is random or depends on the other points, as with Dropout or BatchNorm in training, but it "
                "must be evaluated more than once. Call .eval() on it, or compute the network's features once and use "
                "them as the points of a plain kernel"
            )

    def gram_product(
        self, x: Tensor, y: Tensor, v: Tensor, transpose: bool = False, sums: Sums | None = None
    ) -> Tensor:
        """``K(x, y) v`` or ``K(x, y)ᵀ v``, in the type of ``v``: by ``sums`` if they can, or a few rows at a time."""
        form = self.radial_form(x) if sums is not None and sums.may_serve(None, x, y) else None
        if sums is not None and form is not None and (out := sums.product(form, x, y, v, transpose)) is not None:
            return out
        dtype = torch.promote_types(torch.promote_types(x.dtype, y.dtype), v.dtype)
        outer, inner = (y.to(dtype), x.to(dtype)) if transpose else (x.to(dtype), y.to(dtype))
        tiles = outer.split(max(1, 2 * TILE // (inner.shape[-2] * max(x.shape[:-2].numel(), y.shape[:-2].numel()))), -2)
        if len(tiles) > 1:
            self.require_pointwise(x.to(dtype), y.to(dtype), transpose)
        # The backward may run after functional_call has put the module's own parameters back.
        state = {**dict(self.named_parameters()), **dict(self.named_buffers())} if recomputes(tiles) else {}

        def tile(rows: Tensor) -> Tensor:
            pair = (inner, rows) if transpose else (rows, inner)
            block = torch.func.functional_call(self, state, pair) if state else self(*pair)
            with full_precision(v.device):
                return (block.mT if transpose else block).to(v.dtype) @ v

        return torch.cat(by_tile(tile, tiles), -2)


def _real(values: Tensor) -> Tensor:
    if values.is_complex():
        raise ValueError("kernel must be real; make one transform of its real part and one of its imaginary part")
    return values


def _joined(kind: Kernel, *parts: Kernel) -> Inputs | None:
    """The cache inputs of a built-in kernel that is made of others."""
    inputs = [part.cache_inputs() for part in parts]
    if not kind._is_built_in() or any(own is None for own in inputs):
        return None
    return [type(kind).__name__, *[value for own in inputs for value in own or ()]]


def as_kernel(kernel: Any) -> Kernel:
    if not callable(kernel) or isinstance(kernel, type):
        raise ValueError(f"kernel must be a kernel or a function of two point sets, got {kernel!r}")
    return kernel if isinstance(kernel, Kernel) else _Function(kernel)


class Radial(Kernel):
    """The base class of kernels that depend on the distance alone, which ``tol`` sums in near-linear time.

    A subclass defines ``profile``. It may have parameters of its own.

    Args:
        width: The unit of distance: one number, or one for each axis.

    Example:
        >>> class Matern(Radial):
        ...     def profile(self, r):
        ...         return (1 + r) * torch.exp(-r)
        >>> Matern(2.0)(torch.tensor([[0.0]]), torch.tensor([[0.0], [2.0]]))
        tensor([[1.0000, 0.7358]])
    """

    _width_name = "width"

    def __init__(self, width: float | Sequence[float] | Tensor = 1.0) -> None:
        super().__init__()
        self.register_scalar(self._width_name, width, positive=True, vector=True)

    def profile(self, r: Tensor) -> Tensor:
        """The kernel's value at each distance ``r``, in widths. ``r`` has any shape."""
        raise NotImplementedError("a Radial kernel defines profile(r)")

    def _width(self, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """One number, or one for each coordinate of points like these."""
        width = self.scalar(self._width_name)
        require(width > 0, f"{self._width_name} must be positive")
        if width.numel() > 1 and width.shape != like.shape[-1:]:
            raise ValueError(
                f"{self._width_name} must be one number, or one for each of the points' {like.shape[-1]} axes; "
                f"got shape {tuple(width.shape)}"
            )
        return placed(width, like.device, dtype or like.dtype).reshape(() if width.numel() == 1 else (-1,))

    def _in_widths(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Both sets of points, about a centre, so that the division rounds no more than they were rounded."""
        centre, width = y.detach().mean(-2, keepdim=True), self._width(x)
        return (x - centre) / width, (y - centre) / width

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        if (width := self._width(x)).ndim:
            return self.profile(root(squared_distances(*self._in_widths(x, y))))
        return self.profile(root(squared_distances(x, y)) / width)

    def radial_form(self, like: Tensor) -> Profile | None:
        if not self._is_built_in():  # a subclass with a formula of its own
            return None
        own = [tensor for name, tensor in self.named_numbers() if name.partition(".")[0] != self._width_name]
        return Profile(lambda r: self.profile(_own_type(self, r)), self._width(like, torch.float64), parameters=own)


class _Fused(Radial):
    """A built-in profile, with a fused product. With a width ``w`` it is ``w ** _power`` times that of unit width."""

    _profile: str
    _power = 0

    def _is_built_in(self) -> bool:
        return super()._is_built_in() and type(self).profile is _Fused.profile

    def cache_inputs(self) -> Inputs | None:
        return [self._profile, self.scalar(self._width_name)] if self._is_built_in() else None

    def profile(self, r: Tensor) -> Tensor:
        return PROFILES[self._profile](r * r, r.new_ones(()))

    def _factor(self, width: Tensor) -> Tensor | None:
        """With a width for each axis, their geometric mean stands for ``w``."""
        return (self._power * width.log().mean()).exp() if self._power else None

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        if type(self).profile is not _Fused.profile:
            return super().forward(x, y)
        if not (width := self._width(x)).ndim:
            return PROFILES[self._profile](squared_distances(x, y), width)
        values, factor = (
            PROFILES[self._profile](squared_distances(*self._in_widths(x, y)), x.new_ones(())),
            self._factor(width),
        )
        return values if factor is None else factor * values

    def radial_form(self, like: Tensor) -> Profile | None:
        if not self._is_built_in():
            return super().radial_form(like) if super()._is_built_in() else None
        width = self._width(like, torch.float64)
        return Profile(self.profile, width, self._factor(width), self._profile)

    def _log_of(self, exponent: Callable[[Tensor], Tensor]) -> PairFunction | None:
        """From the exponent as a function of the squared distance in widths."""
        width = self.scalar(self._width_name).flatten()

        def logarithm(x: Tensor, y: Tensor) -> Tensor:
            if len(width) > 1:
                return exponent(squared_distances(x / width.to(x), y / width.to(x)))
            return exponent(squared_distances(x, y) / width.to(x) ** 2)

        return logarithm if self._is_built_in() else None

    def gram_product(
        self, x: Tensor, y: Tensor, v: Tensor, transpose: bool = False, sums: Sums | None = None
    ) -> Tensor:
        if not self._is_built_in():
            return super().gram_product(x, y, v, transpose, sums)
        if sums is not None and sums.may_serve(self._profile, x, y):
            form = self.radial_form(x)
            if form is not None and (out := sums.product(form, x, y, v, transpose)) is not None:
                return out
        if not (width := self._width(x, v.dtype)).ndim:
            return self._fused_product(x, y, width, v, transpose)
        wide = torch.promote_types(x.dtype, v.dtype)
        rows, columns = self._in_widths(x.to(wide), y.to(wide))
        out = self._fused_product(rows, rows if x is y else columns, v.new_ones(()), v, transpose)
        return out if (factor := self._factor(width)) is None else factor * out

    def _fused_product(self, x: Tensor, y: Tensor, width: Tensor, v: Tensor, transpose: bool) -> Tensor:
        shared, (x, y) = x is y, (y, x) if transpose else (x, y)
        lead = broadcast_shapes(x.shape[:-2], y.shape[:-2], v.shape[:-2])
        origin = (
            y.detach().double().mean(-2, keepdim=True)
            if max(x.element_size(), y.element_size()) > v.element_size()
            else None
        )
        folded = x.ndim == 2 and y.ndim == 2  # then all signals share each kernel value

        def prepare(points: Tensor) -> Tensor:
            points = (points if origin is None else points - origin).to(v.dtype)
            if points.shape[-1] < 3:  # the fastest loop is for three coordinates
                points = nn.functional.pad(points, (0, 3 - points.shape[-1]))
            return points[None] if folded else points.expand(*lead, -1, -1).flatten(0, -3)

        rows = prepare(x)
        signal = v.movedim(-2, 0).flatten(1)[None] if folded else v.expand(*lead, -1, -1).flatten(0, -3)
        out = gram(self._profile, rows, rows if shared else prepare(y), width, signal)
        return out.view(x.shape[-2], *lead, v.shape[-1]).movedim(0, -2) if folded else out.unflatten(0, lead)


class Gaussian(_Fused):
    """``exp(−r² / 2σ²)``.

    >>> Gaussian(1.0)(torch.tensor([[0.0]]), torch.tensor([[0.0], [2.0]]))
    tensor([[1.0000, 0.1353]])
    """

    _profile, _width_name = "gaussian", "sigma"

    def __init__(self, sigma: float | Sequence[float] | Tensor) -> None:
        super().__init__(sigma)

    def log_kernel(self) -> PairFunction | None:
        return self._log_of(lambda squared: -0.5 * squared)


class _Dilated(_Fused):
    _width_name = "h"

    def __init__(self, h: float | Sequence[float] | Tensor) -> None:
        super().__init__(h)


class Exponential(_Dilated):
    """``exp(−r / h)``."""

    _profile = "exponential"

    def log_kernel(self) -> PairFunction | None:
        return self._log_of(lambda squared: -root(squared))


class Triangular(_Dilated):
    """``max(0, 1 − r / h)``."""

    _profile = "triangular"


class RaisedCosine(_Dilated):
    """``(1 + cos(π r / h)) / 2`` for ``r < h``, and zero beyond."""

    _profile = "raised_cosine"


class _Shifted(_Fused):
    _width_name = "c"

    def __init__(self, c: float | Sequence[float] | Tensor) -> None:
        super().__init__(c)


class Multiquadric(_Shifted):
    """``√(r² + c²)``. One eigenvalue is positive and the rest are negative."""

    _profile, _power = "multiquadric", 1


class InverseMultiquadric(_Shifted):
    """``1 / √(r² + c²)``."""

    _profile, _power = "inverse_multiquadric", -1


class Polynomial(Kernel):
    """``(⟨p, q⟩ + c)^degree``."""

    c: Tensor

    def __init__(self, degree: int = 2, c: float | Tensor = 1.0) -> None:
        super().__init__()
        self.degree = as_count(degree, "degree")
        self.register_scalar("c", c)

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return (x @ y.mT + self.scalar("c").to(x)) ** self.degree

    def cache_inputs(self) -> Inputs | None:
        return ["polynomial", self.degree, self.scalar("c")] if self._is_built_in() else None


class Sigmoid(Kernel):
    """``tanh(κ ⟨p, q⟩ + θ)``."""

    kappa: Tensor
    theta: Tensor

    def __init__(self, kappa: float | Tensor = 1.0, theta: float | Tensor = 0.0) -> None:
        super().__init__()
        self.register_scalar("kappa", kappa)
        self.register_scalar("theta", theta)

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return torch.tanh(self.scalar("kappa").to(x) * (x @ y.mT) + self.scalar("theta").to(x))

    def cache_inputs(self) -> Inputs | None:
        return ["sigmoid", self.scalar("kappa"), self.scalar("theta")] if self._is_built_in() else None


def _own_type(function: Any, points: Tensor) -> Tensor:
    """A network takes points in the type of its weights."""
    weights = [weight for weight in function.parameters() if weight.ndim > 1] if isinstance(function, nn.Module) else []
    return points.to(weights[0].dtype) if weights else points


def _column(function: PointFunction, points: Tensor) -> Tensor:
    values = _real(function(_own_type(function, points)))
    if values.shape not in (points.shape[:-1], (*points.shape[:-1], 1)):
        raise ValueError(f"a function of points must give one value for each, got shape {tuple(values.shape)}")
    return values.reshape(*points.shape[:-1], 1)


class Separable(Kernel):
    """The tensor kernel ``f(p) g(q)``, of functions from ``(..., n, d)`` to ``(..., n)``. ``g`` defaults to ``f``."""

    def __init__(self, f: PointFunction, g: PointFunction | None = None) -> None:
        super().__init__()
        self.f, self.g = f, f if g is None else g

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return _column(self.f, x) * _column(self.g, y).mT

    def gram_product(
        self, x: Tensor, y: Tensor, v: Tensor, transpose: bool = False, sums: Sums | None = None
    ) -> Tensor:
        if not self._is_built_in():
            return super().gram_product(x, y, v, transpose, sums)
        left, right = _column(self.f, x).to(v.dtype), _column(self.g, y).to(v.dtype)
        return right * (left.mT @ v) if transpose else left * (right.mT @ v)


class _Weighted(Kernel):
    """``w(p) K(p, q) w(q)``."""

    def __init__(self, kernel: Any) -> None:
        super().__init__()
        self.kernel = as_kernel(kernel)

    def _weights(self, points: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return self._weights(x) * self.kernel(x, y) * self._weights(y).mT

    def gram_product(
        self, x: Tensor, y: Tensor, v: Tensor, transpose: bool = False, sums: Sums | None = None
    ) -> Tensor:
        if not self._is_built_in():
            return super().gram_product(x, y, v, transpose, sums)
        dtype = torch.promote_types(x.dtype, v.dtype)
        outer, inner = (self._weights(points.to(dtype)).to(v.dtype) for points in ((y, x) if transpose else (x, y)))
        return outer * self.kernel.gram_product(x, y, inner * v, transpose, sums)


class Modulated(_Weighted):
    """``f(p) K(p, q) f(q)``."""

    def __init__(self, kernel: Any, f: PointFunction) -> None:
        super().__init__(kernel)
        self.f = f

    def _weights(self, points: Tensor) -> Tensor:
        return _column(self.f, points)


class Normalized(_Weighted):
    """``K(p, q) / √(K(p, p) K(q, q))``."""

    def _weights(self, points: Tensor) -> Tensor:
        diagonal = self.kernel(points[..., None, :], points[..., None, :])[..., 0]
        require(diagonal > 0, "kernel must be positive on its diagonal to be normalised")
        return diagonal.rsqrt()

    def cache_inputs(self) -> Inputs | None:
        return _joined(self, self.kernel)

    def log_kernel(self) -> PairFunction | None:
        if (inner := self.kernel.log_kernel()) is None or not self._is_built_in():
            return None

        def half_diagonal(points: Tensor) -> Tensor:
            return inner(points[..., None, :], points[..., None, :])[..., 0] / 2

        return lambda x, y: inner(x, y) - half_diagonal(x) - half_diagonal(y).mT


class _Function(Kernel):
    def __init__(self, function: Callable[[Tensor, Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        block = self.function(_own_type(self.function, x), _own_type(self.function, y))
        if not isinstance(block, Tensor) or block.shape[-2:] != (x.shape[-2], y.shape[-2]):
            got = tuple(block.shape) if isinstance(block, Tensor) else type(block).__name__
            raise ValueError(f"kernel must return a tensor of shape (..., {x.shape[-2]}, {y.shape[-2]}), got {got}")
        return block


class _Pair(Kernel):
    def __init__(self, first: Kernel, second: Kernel) -> None:
        super().__init__()
        self.first, self.second = first, second

    def cache_inputs(self) -> Inputs | None:
        return _joined(self, self.first, self.second)

    def _log_of(self, combine: PairFunction) -> PairFunction | None:
        first, second = self.first.log_kernel(), self.second.log_kernel()
        if first is None or second is None:
            return None
        return lambda x, y: combine(first(x, y), second(x, y))

    def _form_of(self, combine: PairFunction, like: Tensor) -> Profile | None:
        """Two radial kernels make one, unless they stretch the axes."""
        forms = [form for part in (self.first, self.second) if (form := part.radial_form(like)) and not form.width.ndim]
        if len(forms) < 2:
            return None
        numbers = [own for form in forms for own in (form.width, form.factor, *form.parameters) if own is not None]
        return Profile(
            lambda r: combine(forms[0].at(r), forms[1].at(r)), forms[0].width.new_ones(()), parameters=numbers
        )


class _Product(_Pair):
    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return self.first(x, y) * self.second(x, y)

    def log_kernel(self) -> PairFunction | None:
        return self._log_of(torch.add)

    def radial_form(self, like: Tensor) -> Profile | None:
        return self._form_of(torch.mul, like)


class _Sum(_Pair):
    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return self.first(x, y) + self.second(x, y)

    def log_kernel(self) -> PairFunction | None:
        return self._log_of(torch.logaddexp)

    def radial_form(self, like: Tensor) -> Profile | None:
        return self._form_of(torch.add, like)

    def gram_product(
        self, x: Tensor, y: Tensor, v: Tensor, transpose: bool = False, sums: Sums | None = None
    ) -> Tensor:
        return self.first.gram_product(x, y, v, transpose, sums) + self.second.gram_product(x, y, v, transpose, sums)


class _Scaled(Kernel):
    factor: Tensor

    def __init__(self, kernel: Kernel, factor: float | Tensor) -> None:
        super().__init__()
        self.kernel = kernel
        self.register_scalar("factor", factor)

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return self.scalar("factor").to(x) * self.kernel(x, y)

    def cache_inputs(self) -> Inputs | None:
        inputs = _joined(self, self.kernel)
        return None if inputs is None else [*inputs, self.scalar("factor")]

    def log_kernel(self) -> PairFunction | None:
        inner, factor = self.kernel.log_kernel(), self.scalar("factor")
        if inner is None or not (torch.compiler.is_compiling() or holds(factor > 0)):
            return None
        return lambda x, y: inner(x, y) + factor.to(x).log()

    def radial_form(self, like: Tensor) -> Profile | None:
        if (form := self.kernel.radial_form(like)) is None:
            return None
        factor = self.scalar("factor").to(form.width).reshape(())
        return form._replace(factor=factor if form.factor is None else factor * form.factor)

    def gram_product(
        self, x: Tensor, y: Tensor, v: Tensor, transpose: bool = False, sums: Sums | None = None
    ) -> Tensor:
        return placed(self.scalar("factor"), v.device, v.dtype) * self.kernel.gram_product(x, y, v, transpose, sums)
