"""What all kernels share, and their sums, products and multiples."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from torchft._checks import (
    COORDINATE_ROUNDING,
    as_floating,
    holds,
    is_seen_to_fail,
    placed,
    require_memory,
    working_dtype,
)
from torchft._runtime.cache import Inputs
from torchft._runtime.modes import full_precision, is_recorded
from torchft._runtime.tiles import by_tile, recomputes
from torchft._types import Array
from torchft.domains.holder import Formula, Number
from torchft.ops.gram import TILE
from torchft.summation.blocks import blocks_within
from torchft.summation.profiles import Profile
from torchft.summation.sums import Sums

PointFunction = Callable[[Tensor], Tensor]
PairFunction = Callable[[Tensor, Tensor], Tensor]
_PROBED_ROWS, _PROBED_COLUMNS = 16, 512


class Kernel(Formula):
    """The base class of kernels. A subclass defines ``forward(x, y)``, which gives ``(..., n, m)``.

    Examples:
        >>> class Linear(Kernel):
        ...     def forward(self, x, y):
        ...         return x @ y.mT
        >>> (2 * Linear())([[1.0]], [[0.0], [2.0]])
        tensor([[0., 4.]])
    """

    def __call__(self, x: Array, y: Array) -> Tensor:
        x = as_floating(x, "x", COORDINATE_ROUNDING)
        y = as_floating(y, "y", COORDINATE_ROUNDING)
        if min(x.ndim, y.ndim) < 2 or x.shape[-1] != y.shape[-1]:
            raise ValueError(
                f"x and y must have shapes (..., n, d) and (..., m, d), got {tuple(x.shape)} and {tuple(y.shape)}"
            )
        dtype = torch.promote_types(x.dtype, y.dtype)
        size = math.prod(x.shape[:-1]) * y.shape[-2] * dtype.itemsize
        require_memory(size, x.device, "the kernel's matrix for x of shape {} and y of shape {}", x.shape, y.shape)
        with full_precision(x.device):
            return require_real(super().__call__(x.to(working_dtype(dtype)), y.to(working_dtype(dtype)))).to(dtype)

    def __add__(self, other: Any) -> "Kernel":
        return _Sum(self, as_kernel(other)) if callable(other) else NotImplemented

    def __mul__(self, other: Any) -> "Kernel":
        is_kernel = callable(other) and not isinstance(other, Number)
        return _Product(self, as_kernel(other)) if is_kernel else _Scaled(self, other)

    __radd__, __rmul__ = __add__, __mul__

    def _is_built_in(self) -> bool:
        return type(self).forward.__module__.startswith("torchft.kernels.")

    def cache_inputs(self) -> Inputs | None:
        """All that determines the kernel; None if a user's code may hide some of it."""
        return None

    def log_kernel(self) -> PairFunction | None:
        """The logarithm, at its present parameters, of a kernel that is positive but may underflow; else None."""
        return None

    def radial_form(self, like: Tensor) -> Profile | None:
        """The kernel as a function of one distance between points like these, if it is one."""
        return None

    def radial_terms(self, like: Tensor) -> list[Profile]:
        """What ``gram_product`` offers to a fast sum, one after the other."""
        return [] if (form := self.radial_form(like)) is None else [form]

    def support(self, like: Tensor) -> Tensor | None:
        """The distance from which it is zero between points like these, if there is one: one number, or one an axis."""
        return None

    def may_cancel(self) -> bool:
        """Whether some part of it is subtracted, and so may be far larger than the whole."""
        factors = [part.scalar("factor") for part in self.modules() if isinstance(part, _Scaled)]
        return True in [is_seen_to_fail(factor >= 0) for factor in factors]

    def require_pointwise(self, x: Tensor, y: Tensor, transpose: bool = False, repeat_only: bool = False) -> None:
        """Raises unless a row of ``K(x, y)`` is the same whenever, and beside whichever other rows, it is evaluated.

        With ``transpose`` that is asked of the columns, and with ``repeat_only`` it may depend on the other rows.
        """
        if self.cache_inputs() is not None or is_recorded():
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

    def has_slow_product(self) -> bool:
        """Whether a direct product calls ``forward`` for all pairs, and so costs as much as making the matrix."""
        return True

    def gram_product(
        self, x: Tensor, y: Tensor, v: Tensor, transpose: bool = False, sums: Sums | None = None
    ) -> Tensor:
        """``K(x, y) v`` or ``K(x, y)ᵀ v``, in the type of ``v``: by ``sums`` if they can, or a few rows at a time."""
        form = self.radial_form(x) if sums is not None and sums.may_serve(None, x, y) else None
        if sums is not None and form is not None and (out := sums.product(form, x, y, v, transpose)) is not None:
            return out
        dtype = torch.promote_types(torch.promote_types(x.dtype, y.dtype), v.dtype)
        outer, inner = (y.to(dtype), x.to(dtype)) if transpose else (x.to(dtype), y.to(dtype))
        reached = blocks_within(outer, inner, self.support(x))
        tiles = outer.split(max(1, 2 * TILE // (inner.shape[-2] * max(x.shape[:-2].numel(), y.shape[:-2].numel()))), -2)
        tiles = tiles if reached is None else outer[reached.rows].split(reached.heights)
        if len(tiles) > 1:
            self.require_pointwise(x.to(dtype), y.to(dtype), transpose)
        # The backward may run after functional_call has put the module's own parameters back.
        state = {**dict(self.named_parameters()), **dict(self.named_buffers())} if recomputes(tiles) else {}

        def tile(rows: Tensor, others: Tensor = inner, values: Tensor = v) -> Tensor:
            pair = (others, rows) if transpose else (rows, others)
            block = torch.func.functional_call(self, state, pair) if state else self(*pair)
            with full_precision(v.device):
                return (block.mT if transpose else block).to(v.dtype) @ values

        if reached is None:
            return torch.cat(by_tile(tile, tiles), -2)
        others, values = (part.index_select(-2, reached.columns).split(reached.widths, -2) for part in (inner, v))
        return torch.cat(by_tile(tile, tiles, others, values), -2).index_select(-2, reached.rows.argsort())


KernelLike: TypeAlias = Kernel | PairFunction
"""A kernel, or any function from points ``(..., n, d)`` and ``(..., m, d)`` to values ``(..., n, m)``."""


def require_real(values: Tensor) -> Tensor:
    if values.is_complex():
        raise ValueError("kernel must be real; make one transform of its real part and one of its imaginary part")
    return values


def joined_inputs(kind: Kernel, *parts: Kernel) -> Inputs | None:
    """The cache inputs of a built-in kernel that is made of others."""
    inputs = [part.cache_inputs() for part in parts]
    if not kind._is_built_in() or any(own is None for own in inputs):
        return None
    return [type(kind).__name__, *[value for own in inputs for value in own or ()]]


def as_kernel(kernel: Any) -> Kernel:
    if not callable(kernel) or isinstance(kernel, type):
        raise ValueError(f"kernel must be a kernel or a function of two point sets, got {kernel!r}")
    return kernel if isinstance(kernel, Kernel) else _Function(kernel)


def in_own_type(function: Any, points: Tensor) -> Tensor:
    """A network takes points in the type of its weights."""
    weights = [weight for weight in function.parameters() if weight.ndim > 1] if isinstance(function, nn.Module) else []
    return points.to(weights[0].dtype) if weights else points


class _Function(Kernel):
    def __init__(self, function: Callable[[Tensor, Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        block = self.function(in_own_type(self.function, x), in_own_type(self.function, y))
        if not isinstance(block, Tensor) or block.shape[-2:] != (x.shape[-2], y.shape[-2]):
            got = tuple(block.shape) if isinstance(block, Tensor) else type(block).__name__
            raise ValueError(f"kernel must return a tensor of shape (..., {x.shape[-2]}, {y.shape[-2]}), got {got}")
        return block


class _Pair(Kernel):
    def __init__(self, first: Kernel, second: Kernel) -> None:
        super().__init__()
        self.first, self.second = first, second

    def cache_inputs(self) -> Inputs | None:
        return joined_inputs(self, self.first, self.second)

    def _log_of(self, combine: PairFunction) -> PairFunction | None:
        first = self.first.log_kernel()
        second = self.second.log_kernel()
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

    def support(self, like: Tensor) -> Tensor | None:
        known = [own for part in (self.first, self.second) if (own := part.support(like)) is not None]
        if len(known) == 2 and known[0].ndim == known[1].ndim == 0:
            return torch.minimum(*known)
        return known[0] if known else None  # either factor's support holds the product's


class _Sum(_Pair):
    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return self.first(x, y) + self.second(x, y)

    def log_kernel(self) -> PairFunction | None:
        return self._log_of(torch.logaddexp)

    def radial_form(self, like: Tensor) -> Profile | None:
        return self._form_of(torch.add, like)

    def radial_terms(self, like: Tensor) -> list[Profile]:
        return self.first.radial_terms(like) + self.second.radial_terms(like)

    def has_slow_product(self) -> bool:
        return self.first.has_slow_product() or self.second.has_slow_product()

    def gram_product(
        self, x: Tensor, y: Tensor, v: Tensor, transpose: bool = False, sums: Sums | None = None
    ) -> Tensor:
        return self.first.gram_product(x, y, v, transpose, sums) + self.second.gram_product(x, y, v, transpose, sums)


class _Scaled(Kernel):
    def __init__(self, kernel: Kernel, factor: float | Tensor) -> None:
        super().__init__()
        self.kernel = kernel
        self.register_scalar("factor", factor)

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return self.scalar("factor").to(x) * self.kernel(x, y)

    def cache_inputs(self) -> Inputs | None:
        inputs = joined_inputs(self, self.kernel)
        return None if inputs is None else [*inputs, self.scalar("factor")]

    def log_kernel(self) -> PairFunction | None:
        inner = self.kernel.log_kernel()
        factor = self.scalar("factor")
        if inner is None or is_seen_to_fail(factor > 0):
            return None
        return lambda x, y: inner(x, y) + factor.to(x).log()

    def support(self, like: Tensor) -> Tensor | None:
        return self.kernel.support(like)

    def radial_form(self, like: Tensor) -> Profile | None:
        if (form := self.kernel.radial_form(like)) is None:
            return None
        factor = self.scalar("factor").to(form.width).reshape(())
        return form._replace(factor=factor if form.factor is None else factor * form.factor)

    def radial_terms(self, like: Tensor) -> list[Profile]:
        return self.kernel.radial_terms(like)

    def has_slow_product(self) -> bool:
        return self.kernel.has_slow_product()

    def gram_product(
        self, x: Tensor, y: Tensor, v: Tensor, transpose: bool = False, sums: Sums | None = None
    ) -> Tensor:
        return placed(self.scalar("factor"), v.device, v.dtype) * self.kernel.gram_product(x, y, v, transpose, sums)
