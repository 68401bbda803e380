"""Checks that wait until the end of a call, so that a GPU is waited for once and not for each.

A call first runs on the assumption that its inputs are valid and its caches fresh, and collects the flags that say so.
If one turns out false, the call runs again with each check in its place. Nothing is stored on an assumption: before a
cache builds anything, the flags so far are settled.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import torch
from torch import Tensor

from torchft._runtime.modes import is_compiling, transformed

Result = TypeVar("Result")
_FLAGS: ContextVar[list[Tensor] | None] = ContextVar("flags", default=None)


class _Mistaken(Exception):
    """An assumption was false."""


def is_deferred(tensor: Tensor) -> bool:
    """Whether a check on this tensor may wait."""
    return not tensor.is_cpu and not is_compiling() and _FLAGS.get() is not None


def assume(condition: Tensor) -> None:
    flags = _FLAGS.get()
    assert flags is not None
    flags.append(condition.all())


def _settle() -> None:
    if flags := _FLAGS.get():
        if not torch.stack(flags).all():
            raise _Mistaken
        flags.clear()


@contextmanager
def _collecting(flags: list[Tensor] | None) -> Iterator[None]:
    token = _FLAGS.set(flags)
    try:
        yield
    finally:
        _FLAGS.reset(token)


def strictly(build: Callable[[], Result]) -> Result:
    """Settles what was assumed, and then builds with no assumptions."""
    if _FLAGS.get() is None:
        return build()
    _settle()
    with _collecting(None):
        return build()


def with_one_wait(device: torch.device, call: Callable[[], Result]) -> Result:
    if device.type in ("cpu", "meta") or is_compiling() or transformed() or _FLAGS.get() is not None:
        return call()
    try:
        with _collecting([]):
            result = call()
            _settle()
            return result
    except (_Mistaken, ValueError, RuntimeError):  # an error may stem from a false assumption
        pass
    return call()
