"""Shallow copies in compiled code. An older torch can trace neither ``copy.copy`` nor a walk over attributes."""

import copy
from typing import TypeVar

import torch

from torchft._runtime.modes import is_compiling

T = TypeVar("T")
_TRACES_COPY = torch.__version__ >= "2.13"
_NAMES: dict[type, tuple[str, ...]] = {}  # of the attributes that each class has had in a plain call


def shallow_copy(value: T) -> T:
    kind = type(value)
    if _TRACES_COPY:
        return copy.copy(value)
    if not is_compiling():
        _NAMES[kind] = tuple(dict.fromkeys((*_NAMES.get(kind, ()), *vars(value))))
    if not is_compiling() or kind not in _NAMES:
        return copy.copy(value)
    other = object.__new__(kind)
    for name in _NAMES[kind]:
        if hasattr(value, name):
            setattr(other, name, getattr(value, name))
    return other
