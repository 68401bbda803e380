"""Copies: shallow ones that compiled code can make, and uploads that a GPU does not wait for."""

import copy
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchft._runtime.modes import is_compiling

T = TypeVar("T")
_TRACES_COPY = torch.__version__ >= "2.13"
_NAMES: dict[type, tuple[str, ...]] = {}  # of the attributes that each class has had in a plain call


def compiler_can_copy(value: object) -> bool:
    """An older torch can trace neither ``copy.copy`` nor a walk over attributes, so a plain call lists them first."""
    kind = type(value)
    if not _TRACES_COPY and not is_compiling():
        _NAMES[kind] = tuple(dict.fromkeys((*_NAMES.get(kind, ()), *vars(value))))
    return _TRACES_COPY or kind in _NAMES


def shallow_copy(value: T) -> T:
    kind = type(value)
    if _TRACES_COPY or not compiler_can_copy(value) or not is_compiling():
        return copy.copy(value)
    other = object.__new__(kind)
    for name in _NAMES[kind]:
        if hasattr(value, name):
            setattr(other, name, getattr(value, name))
    return other


def uploaded(numbers: Any, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Numbers of the host's, such as sizes, on the device. A plain upload would first wait for all earlier work.

    CUDA has read pageable memory by the time that the call returns. Apple's devices make no such promise.
    """
    return torch.as_tensor(numbers, dtype=dtype, device="cpu").to(
        device, non_blocking=device.type not in ("cpu", "mps")
    )
