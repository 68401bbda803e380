"""The shapes and types of signals, at the entry points."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchft._checks import as_floating, as_tensor, require, working_dtype


class Form(NamedTuple):
    """How a signal came, so that the result can leave the same way."""

    dtype: torch.dtype
    bare: bool  # without a channel axis


class Space(NamedTuple):
    """Signals ``(..., *shape, terms × channels)``. Inner code sees them as ``(..., size, channels)``."""

    shape: tuple[int, ...]
    terms: int = 1

    @property
    def size(self) -> int:
        return math.prod(self.shape) * self.terms

    def read(self, signal: Any, name: str, device: torch.device) -> tuple[Tensor, Form]:
        """The flat signal in its working type, and how it came."""
        is_flat = type(signal) is Tensor and self.terms == 1 and signal.shape[-2:-1] == self.shape
        if is_flat and signal.dtype in (torch.float32, torch.float64) and signal.device == device:
            return signal, Form(signal.dtype, False)
        x = as_floating(signal, name)
        axes = len(self.shape)
        if not isinstance(signal, Tensor):
            x = x.to(device)
        if x.device != device:
            raise ValueError(f"{name} is on {x.device} but the domain is on {device}; move one of them with .to()")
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
