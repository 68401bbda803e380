"""The shapes and types of signals, at the entry points."""

import functools
import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from torchft._checks import as_floating, as_tensor, require, require_memory, working_dtype
from torchft.domains.base import Domain

_NONE_KNOWN = "mask marks no value of a signal as known"
Function = TypeVar("Function", bound=Callable[..., Any])


class Form(NamedTuple):
    """How a signal came, so that the result can leave the same way."""

    dtype: torch.dtype
    bare: bool  # without a channel axis
    in_other_shape: bool = False


@dataclass
class Space:
    """Signals ``(..., *shape, terms × channels)``. Inner code sees them as ``(..., size, channels)``.

    They may also come in the ``other_shape``: flat on a grid, or as images on a grid's Laplacian.
    """

    shape: tuple[int, ...]
    terms: int = 1
    other_shape: tuple[int, ...] | None = field(default=None, compare=False)

    @staticmethod
    def of(domain: Domain) -> "Space":
        if domain.prefers_flat:
            return Space((len(domain),), 1, domain.shape)
        return Space(domain.shape, 1, domain.other_shape())

    @property
    def size(self) -> int:
        return math.prod(self.shape) * self.terms

    def as_in(self, form: Form) -> "Space":
        """The space whose own shape is the one that a signal came in."""
        return Space(self.other_shape, self.terms) if form.in_other_shape and self.other_shape else self

    def read(self, signal: Any, name: str, device: torch.device) -> tuple[Tensor, Form]:
        """The flat signal in its working type, and how it came."""
        if isinstance(signal, Tensor) and signal.layout != torch.strided:
            signal = signal.to_dense()
        is_flat = type(signal) is Tensor and self.terms == 1 and signal.shape[-2:-1] == self.shape
        if is_flat and signal.dtype in (torch.float32, torch.float64) and signal.device == device:
            return signal, Form(signal.dtype, False)
        x = as_signal(signal, name, device)
        axes = len(self.shape)
        if x.device != device:
            raise ValueError(f"{name} is on {x.device} but the domain is on {device}; move one of them with .to()")
        if self.other_shape and not _lies_on(x, self.shape) and _lies_on(x, self.other_shape):
            flat, form = Space(self.other_shape).read(x, name, device)
            return flat, Form(form.dtype, form.bare, True)
        form = Form(x.dtype, x.ndim == axes)
        wide = x[..., None] if form.bare else x
        if tuple(wide.shape[-axes - 1 : -1]) != self.shape or wide.shape[-1] % self.terms:
            sizes = ", ".join([str(size) for size in self.shape])
            plain = f"({sizes}) or (..., {sizes}, channels)"
            expected = f"(..., {sizes}, {self.terms} × channels)" if self.terms > 1 else plain
            raise ValueError(f"{name} must have shape {expected}, got {tuple(x.shape)}")
        flat = wide.reshape(*wide.shape[: -axes - 1], self.size, wide.shape[-1] // self.terms)
        return flat.to(working_dtype(x.dtype)), form

    def require_room_for(self, x: Tensor) -> None:
        """Refuses a result in this space that cannot fit, if it has as many signals as the flat ``x``."""
        size = math.prod(x.shape[:-2]) * self.size * x.shape[-1] * x.element_size()
        require_memory(size, x.device, "a result on {} points, for a signal of shape {},", self.shape, x.shape)

    def write(self, x: Tensor, form: Form) -> Tensor:
        """Undoes ``read``."""
        if form.in_other_shape and self.other_shape:
            return self.as_in(form).write(x, form)
        if self.terms == len(self.shape) == 1 and not form.bare and x.dtype == form.dtype:
            return x
        out = x.to(form.dtype).reshape(*x.shape[:-2], *self.shape, self.terms * x.shape[-1])
        # A result that gained leading axes keeps its channel, or it would not read back as a signal.
        return out[..., 0] if form.bare and self.terms == 1 and x.ndim == 2 else out

    def read_masked(
        self, signal: Any, mask: Any, name: str, device: torch.device
    ) -> tuple[Tensor, Form, Tensor | None]:
        """``read``, and the weights from ``mask`` and from a masked array's own, if there are any."""
        values, shown = unmasked(signal)
        x, form = self.read(values, name, device)
        weights = None if mask is None else self.as_in(form).read_mask(mask, x)
        if shown is not None:
            weights = self.read(shown, name, device)[0].to(x.dtype) * (1 if weights is None else weights)
            require(weights.amax(-2) > 0, _NONE_KNOWN)
        if weights is not None:
            require(x.isfinite() | (weights == 0), f"{name} must be finite wherever the mask marks it as known")
        return x, form, weights

    def read_mask(self, mask: Any, like: Tensor) -> Tensor:
        """Weights that broadcast against the flat signal ``like``. Axes like its leading ones are not channels."""
        weights = as_floating(mask, "mask").to(like.device)
        axes = len(self.shape)
        ends_in_shape = tuple(weights.shape[-axes:]) == self.shape
        has_channels = weights.ndim >= like.ndim - 1 + axes and tuple(weights.shape[-axes - 1 : -1]) == self.shape
        if ends_in_shape and not has_channels:
            weights = weights[..., None]
        weights = self.read(weights.to(like.dtype), "mask", like.device)[0]
        fits = all(size in (1, other) for size, other in zip(weights.shape[::-1], like.shape[::-1], strict=False))
        if not fits or weights.ndim > like.ndim:
            raise ValueError(f"mask must broadcast to the signal's shape, got {tuple(as_tensor(mask, 'mask').shape)}")
        require((weights >= 0) & weights.isfinite(), "mask must be finite and not negative")
        require(weights.amax(-2) > 0, _NONE_KNOWN)
        return weights


def as_signal(signal: Any, name: str, device: torch.device) -> Tensor:
    """Real numbers. An array or a list goes to the device, and a tensor stays where it is."""
    values = as_floating(signal, name)
    return values if isinstance(signal, Tensor) else values.to(device)


def _lies_on(x: Tensor, shape: tuple[int, ...]) -> bool:
    """Whether it is ``shape`` or ``(..., *shape, channels)``."""
    return tuple(x.shape if x.ndim == len(shape) else x.shape[-len(shape) - 1 : -1]) == shape


def unmasked(signal: Any) -> tuple[Any, np.ndarray | None]:
    """A masked array's values, and True where it shows them. Any other signal, and None."""
    is_masked = isinstance(signal, np.ndarray) and np.ma.is_masked(signal)
    return (signal.data, ~signal.mask) if is_masked else (signal, None)


def is_complex(signal: Any) -> bool:
    if isinstance(signal, Tensor):
        return signal.is_complex()
    return signal is not None and as_tensor(unmasked(signal)[0], "signal").is_complex()


def by_parts(operator: Callable[[Any], Any], signal: Any) -> Any:
    """A real linear operator on a complex signal, as on two real ones."""
    values = signal if isinstance(signal, np.ndarray) else as_tensor(signal, "signal")
    real, imaginary = operator(values.real), operator(values.imag)
    return tuple(map(torch.complex, real, imaginary)) if isinstance(real, tuple) else torch.complex(real, imaginary)


def takes_complex(name: str) -> Callable[[Function], Function]:
    """For a function that is linear in the argument of that name."""

    def decorate(function: Function) -> Function:
        place = list(inspect.signature(function).parameters).index(name)

        @functools.wraps(function)
        def call(*given: Any, **keywords: Any) -> Any:
            if place < len(given) and is_complex(given[place]):
                before, after = given[:place], given[place + 1 :]
                return by_parts(lambda part: function(*before, part, *after, **keywords), given[place])
            if is_complex(keywords.get(name)):
                return by_parts(lambda part: function(*given, **{**keywords, name: part}), keywords[name])
            return function(*given, **keywords)

        return cast(Function, call)

    return decorate
