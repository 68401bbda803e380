"""Devices without float64, such as Apple's. Set-up runs on the host, and its result goes there in float32."""

import copy
import functools
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchft._runtime.modes import Ambient, is_compiling

T = TypeVar("T")
NO_FLOAT64 = "torchft needs float64 for this, which {device} lacks; keep these tensors on the CPU"
_IS_EXCUSED = Ambient(False)


def lacks_float64(device: torch.device) -> bool:
    return device.type not in ("cpu", "cuda", "meta") and not _has_float64(device)


@functools.cache
def _has_float64(device: torch.device) -> bool:
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def require_float64(device: torch.device) -> None:
    """Geometry and solves need it, whatever the signal's type."""
    if lacks_float64(device):
        raise ValueError(NO_FLOAT64.format(device=device))


def require_float64_unless_excused(device: torch.device) -> None:
    """For the making of a domain, most of whose uses need it."""
    if lacks_float64(device) and not _IS_EXCUSED.get():
        require_float64(device)


def excused(is_excused: bool = True) -> AbstractContextManager[None]:
    """While a layer reads its domain. The layer then sets up on the host, or raises the clear error itself."""
    return _IS_EXCUSED.set(True) if is_excused and not is_compiling() else nullcontext()


def set_up_for(device: torch.device, dtype: torch.dtype, build: Callable[[torch.device], T]) -> T:
    """``build(device)``, which needs float64 on the way to a result of that type."""
    if not lacks_float64(device) or dtype != torch.float32:
        return build(device)
    with torch.device("cpu") as host:
        return narrowed(build(host), device)


def narrowed(value: Any, device: torch.device) -> Any:
    """A copy on the device of a tensor, or of a record of the package's that holds tensors."""
    if isinstance(value, Tensor):
        return (value.float() if value.is_floating_point() else value).to(device)
    if isinstance(value, tuple | list):
        parts = [narrowed(part, device) for part in value]
        return type(value)(*parts) if hasattr(value, "_fields") else type(value)(parts)
    if hasattr(value, "entries") and hasattr(value, "changing"):  # a cache starts empty there
        return type(value)(value.size)
    if type(value).__module__.startswith("torchft.") and hasattr(value, "__dict__"):
        other = copy.copy(value)
        vars(other).update({name: narrowed(part, device) for name, part in vars(value).items()})
        return other
    return value
