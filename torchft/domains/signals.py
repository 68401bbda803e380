"""The shapes and types of signals, at the entry points."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchft._checks import as_floating, as_tensor, require, working_dtype
from torchft.domains.base import Domain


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
        x = as_floating(signal, name)
        axes = len(self.shape)
        if not isinstance(signal, Tensor):
            x = x.to(device)
        if x.device != device:
            raise ValueError(f"{name} is on {x.device} but the domain is on {device}; move one of them with .to()")
        if self.other_shape and not _lies_on(x, self.shape) and _lies_on(x, self.other_shape):
            flat, form = Space(self.other_shape).read(x, name, device)
            return flat, Form(form.dtype, form.bare, True)
        form = Form(x.dtype, x.ndim == axes)
        wide = x[..., None] if form.bare else x
        if tuple(wide.shape[-axes - 1 : -1]) != self.shape or wide.shape[-1] % self.terms:
            sizes = ", ".join([str(size) for size in self.shape])
            expected = (
                f"(..., {sizes}, {self.terms} × channels)"
                if self.terms > 1
                else f"({sizes}) or (..., {sizes}, channels)"
            )
            raise ValueError(f"{name} must have shape {expected}, got {tuple(x.shape)}")
        flat = wide.reshape(*wide.shape[: -axes - 1], self.size, wide.shape[-1] // self.terms)
        return flat.to(working_dtype(x.dtype)), form

    def write(self, x: Tensor, form: Form) -> Tensor:
        """Undoes ``read``."""
        if form.in_other_shape and self.other_shape:
            return self.as_in(form).write(x, form)
        if self.terms == len(self.shape) == 1 and not form.bare and x.dtype == form.dtype:
            return x
        out = x.to(form.dtype).reshape(*x.shape[:-2], *self.shape, self.terms * x.shape[-1])
        # A result that gained leading axes keeps its channel, or it would not read back as a signal.
        return out[..., 0] if form.bare and self.terms == 1 and x.ndim == 2 else out

    def read_mask(self, mask: Any, like: Tensor) -> Tensor:
        """Weights that broadcast against the flat signal ``like``. Axes like its leading ones are not channels."""
        weights = as_tensor(mask, "mask").to(like.device)
        axes = len(self.shape)
        ends_in_shape = tuple(weights.shape[-axes:]) == self.shape
        if ends_in_shape and (
            weights.ndim < like.ndim - 1 + axes or tuple(weights.shape[-axes - 1 : -1]) != self.shape
        ):
            weights = weights[..., None]
        weights = self.read(weights.to(like.dtype), "mask", like.device)[0]
        fits = all(size in (1, other) for size, other in zip(weights.shape[::-1], like.shape[::-1], strict=False))
        if not fits or weights.ndim > like.ndim:
            raise ValueError(f"mask must broadcast to the signal's shape, got {tuple(as_tensor(mask, 'mask').shape)}")
        require((weights >= 0) & weights.isfinite(), "mask must be finite and not negative")
        require(weights.amax(-2) > 0, "mask marks no value of a signal as known")
        return weights


def _lies_on(x: Tensor, shape: tuple[int, ...]) -> bool:
    """Whether it is ``shape`` or ``(..., *shape, channels)``."""
    return tuple(x.shape if x.ndim == len(shape) else x.shape[-len(shape) - 1 : -1]) == shape
