"""Kernels that depend on the distance alone. The built-in ones have fused products, and all have fast sums."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchft._checks import placed, require
from torchft._runtime.cache import Inputs
from torchft._runtime.modes import broadcast_shapes
from torchft.domains.holder import Scalars
from torchft.kernels.base import (
    Kernel,
    PairFunction,
    in_own_type,
)
from torchft.linalg.basics import median
from torchft.ops.gram import PROFILES, gram, safe_sqrt, squared_distances
from torchft.summation.profiles import Profile
from torchft.summation.sums import COMPACT, OnGrid, Sums


class Radial(Kernel):
    """The base class of kernels that depend on the distance alone, which ``tol`` sums in near-linear time.

    A subclass defines ``profile``. It may have parameters of its own.

    Args:
        width: The unit of distance: one number, or one for each axis. ``(..., 1, 1)`` or ``(..., 1, d)`` gives each
            item of a batch its own, here and in the built-in kernels.

    Examples:
        >>> class Matern(Radial):
        ...     def profile(self, r):
        ...         return (1 + r) * torch.exp(-r)
        >>> Matern(2.0)(torch.tensor([[0.0]]), torch.tensor([[0.0], [2.0]]))
        tensor([[1.0000, 0.7358]])
    """

    _width_name = "width"

    def __init__(self, width: Scalars = 1.0) -> None:
        super().__init__()
        self.register_scalar(self._width_name, width, positive=True, vector=True)

    def profile(self, r: Tensor) -> Tensor:
        """The kernel's value at each distance ``r``, in widths. ``r`` has any shape."""
        raise NotImplementedError("a Radial kernel defines profile(r)")

    def _width(self, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """One number, or one for each coordinate of points like these; or, for a batch, ``(..., 1, 1 or d)``."""
        width = self.scalar(self._width_name)
        require(width > 0, f"{self._width_name} must be positive")
        if width.numel() > 1 and width.ndim > 2 and width.shape[-2:] in ((1, 1), (1, like.shape[-1])):
            if not all(
                size in (1, own) or own == 1 for size, own in zip(like.shape[-3::-1], width.shape[-3::-1], strict=False)
            ):
                raise ValueError(
                    f"{self._width_name} of shape {tuple(width.shape)} does not fit points {tuple(like.shape)}"
                )
            return placed(width, like.device, dtype or like.dtype)
        if width.numel() > 1 and width.shape != like.shape[-1:]:
            raise ValueError(
                f"{self._width_name} must be one number, or one for each of the points' {like.shape[-1]} axes, or have "
                f"shape (..., 1, 1) for the items of a batch; got shape {tuple(width.shape)}"
            )
        return placed(width, like.device, dtype or like.dtype).reshape(() if width.numel() == 1 else (-1,))

    def _in_widths(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Both sets of points, about a centre, so that the division rounds no more than they were rounded."""
        centre = median(y.detach()[..., :: 1 + y.shape[-2] // 64, :], -2, keepdim=True) if y.numel() else 0
        width = self._width(x)
        return (x - centre) / width, (y - centre) / width

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        if (width := self._width(x)).ndim:
            return self.profile(safe_sqrt(squared_distances(*self._in_widths(x, y))))
        return self.profile(safe_sqrt(squared_distances(x, y)) / width)

    def radial_form(self, like: Tensor) -> Profile | None:
        if not self._is_built_in() or self._width(like).ndim > 1:  # a formula of its own, or a width for each item
            return None
        own = [tensor for name, tensor in self.named_numbers() if name.partition(".")[0] != self._width_name]
        return Profile(lambda r: self.profile(in_own_type(self, r)), self._width(like, torch.float64), parameters=own)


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
        if not self._power:
            return None
        return (self._power * (width.log().mean(-1, keepdim=True) if width.ndim > 1 else width.log().mean())).exp()

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        if type(self).profile is not _Fused.profile:
            return super().forward(x, y)
        if not (width := self._width(x)).ndim:
            return PROFILES[self._profile](squared_distances(x, y), width)
        values = PROFILES[self._profile](squared_distances(*self._in_widths(x, y)), x.new_ones(()))
        factor = self._factor(width)
        return values if factor is None else factor * values

    def radial_form(self, like: Tensor) -> Profile | None:
        if not self._is_built_in():
            return super().radial_form(like) if super()._is_built_in() else None
        width = self._width(like, torch.float64)
        return None if width.ndim > 1 else Profile(self.profile, width, self._factor(width), self._profile)

    def support(self, like: Tensor) -> Tensor | None:
        is_compact = self._profile in COMPACT and self._is_built_in()
        return width if is_compact and (width := self._width(like, torch.float64)).ndim < 2 else None

    def _log_of(self, exponent: Callable[[Tensor], Tensor]) -> PairFunction | None:
        """From the exponent as a function of the squared distance in widths."""
        width = self.scalar(self._width_name)
        width = width if width.ndim > 2 and width.numel() > 1 else width.flatten()

        def logarithm(x: Tensor, y: Tensor) -> Tensor:
            if width.numel() > 1:
                return exponent(squared_distances(x / width.to(x), y / width.to(x)))
            return exponent(squared_distances(x, y) / width.to(x) ** 2)

        return logarithm if self._is_built_in() else None

    def has_slow_product(self) -> bool:
        return not self._is_built_in()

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
        columns = rows if x is y else columns
        out = None
        if width.ndim > 1 and sums is not None and not isinstance(sums, OnGrid):
            unit = Profile(self.profile, rows.new_ones((), dtype=torch.float64), None, self._profile)
            out = sums.product(unit, rows, columns, v, transpose)
        if out is None:
            out = self._fused_product(rows, columns, v.new_ones(()), v, transpose)
        return out if (factor := self._factor(width)) is None else factor * out

    def _fused_product(self, x: Tensor, y: Tensor, width: Tensor, v: Tensor, transpose: bool) -> Tensor:
        shared = x is y
        (x, y) = (y, x) if transpose else (x, y)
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
    """The bell ``exp(−r² / 2σ²)`` of the distance ``r``.

    Args:
        sigma: The width: one number, or one for each axis.

    Examples:
        >>> Gaussian(1.0)([[0.0]], [[0.0], [2.0]])
        tensor([[1.0000, 0.1353]])
    """

    _profile, _width_name = "gaussian", "sigma"

    def __init__(self, sigma: Scalars) -> None:
        super().__init__(sigma)

    def log_kernel(self) -> PairFunction | None:
        return self._log_of(lambda squared: -0.5 * squared)


class _Dilated(_Fused):
    _width_name = "h"

    def __init__(self, h: Scalars) -> None:
        super().__init__(h)


class Exponential(_Dilated):
    """The cusp ``exp(−r / h)`` of the distance ``r``.

    Args:
        h: The width: one number, or one for each axis.

    Examples:
        >>> Exponential(2.0)([[0.0]], [[0.0], [2.0]])
        tensor([[1.0000, 0.3679]])
    """

    _profile = "exponential"

    def log_kernel(self) -> PairFunction | None:
        return self._log_of(lambda squared: -safe_sqrt(squared))


class Triangular(_Dilated):
    """The cone ``max(0, 1 − r / h)`` of the distance ``r``.

    Args:
        h: The reach: one number, or one for each axis.

    Examples:
        >>> Triangular(4.0)([[0.0]], [[0.0], [2.0]])
        tensor([[1.0000, 0.5000]])
    """

    _profile = "triangular"


class RaisedCosine(_Dilated):
    """``(1 + cos(π r / h)) / 2`` for distances ``r < h``, and zero beyond.

    Args:
        h: The reach: one number, or one for each axis.

    Examples:
        >>> RaisedCosine(6.0)([[0.0]], [[0.0], [2.0]])
        tensor([[1.0000, 0.7500]])
    """

    _profile = "raised_cosine"


class _Shifted(_Fused):
    _width_name = "c"

    def __init__(self, c: Scalars) -> None:
        super().__init__(c)


class Multiquadric(_Shifted):
    """``√(r² + c²)`` of the distance ``r``. One eigenvalue is positive and the rest are negative.

    Args:
        c: The width: one number, or one for each axis.

    Examples:
        >>> Multiquadric(1.5)([[0.0]], [[0.0], [2.0]])
        tensor([[1.5000, 2.5000]])
    """

    _profile, _power = "multiquadric", 1


class InverseMultiquadric(_Shifted):
    """``1 / √(r² + c²)`` of the distance ``r``.

    Args:
        c: The width: one number, or one for each axis.

    Examples:
        >>> InverseMultiquadric(1.5)([[0.0]], [[0.0], [2.0]])
        tensor([[0.6667, 0.4000]])
    """

    _profile, _power = "inverse_multiquadric", -1
