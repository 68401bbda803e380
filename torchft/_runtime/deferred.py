"""Checks that wait until the end of a call, so that a GPU is waited for once and not for each.

A call runs on the assumption that its inputs are valid, and collects the flags that say so; a false one then raises. It
also assumes that a cache is fresh if its inputs are the same tensors at the same version. Only a change behind torch's
back, as through ``.data``, can make that false, and then the call runs again. Nothing is stored on an assumption:
before a cache builds anything, the flags so far are settled.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import torch
from torch import Tensor

from torchft._runtime.modes import Ambient, in_one_piece, is_compiling, transformed
from torchft._runtime.narrow import NO_FLOAT64

Result = TypeVar("Result")
STALE = "a domain or an operator was changed in place while its checks were deferred; call it once outside the block"


class _Assumptions:
    """For each message, the flags that must hold; in the order in which they were first made."""

    def __init__(self, is_asked_for: bool = False) -> None:
        self.flags: dict[str, list[Tensor]] = {}
        self.is_asked_for = is_asked_for

    def add(self, condition: Tensor, message: str) -> None:
        flags = self.flags.setdefault(message, [])
        flags.append(condition.all())
        if len(flags) > _MOST_FLAGS:
            flags[:] = [torch.stack(flags).all()]

    def settle(self) -> None:
        flags, self.flags = self.flags, {}
        if not flags or torch.stack([flag for own in flags.values() for flag in own]).all():
            return
        failed = [message for message, own in flags.items() if not torch.stack(own).all()]
        raise _Stale(STALE) if STALE in failed else ValueError(failed[0])


_MOST_FLAGS = 256
_OPEN = Ambient[_Assumptions | None](None)


class _Stale(RuntimeError):
    """A cache was taken to be fresh, and was not."""


def is_deferred(tensor: Tensor) -> bool:
    """Whether a check on this tensor may wait."""
    return not tensor.is_cpu and _OPEN.get() is not None


def must_not_wait() -> bool:
    """Whether the user has deferred the checks."""
    return (assumptions := _OPEN.get()) is not None and assumptions.is_asked_for


def may_wait(device: torch.device) -> bool:
    """Whether an op may read a number for the sake of speed. It may not while a CUDA graph is being captured."""
    return not must_not_wait() and not (device.type == "cuda" and torch.cuda.is_current_stream_capturing())


def assume(condition: Tensor, message: str) -> None:
    assumptions = _OPEN.get()
    assert assumptions is not None
    assumptions.add(condition, message)


@contextmanager
def deferred_checks() -> Iterator[None]:
    """A block in which a GPU is not waited for: inputs and results are checked once, when it ends.

    After one plain call, these then make no wait and no transfer, so that a CUDA graph can capture a training step: a
    layer with ``k``, a polynomial filter, ``SpectralConv``, a kernel transform without ``tol``, and a denoising method
    with a given ``sigma``. Capture and replay within the block. On the CPU it changes nothing.

    Raises:
        ValueError: At the end, if a check has failed.
        RuntimeError: At the end, if a domain was changed in place behind torch's back.

    Examples:
        >>> from torchft import Grid, nn
        >>> with deferred_checks():
        ...     nn.SpectralFilter(1, k=3)(torch.ones(5, 1), Grid(5)).sum().backward()
    """
    assumptions = _Assumptions(is_asked_for=True)
    with _OPEN.set(assumptions):
        yield
    assumptions.settle()


def strictly(build: Callable[[], Result]) -> Result:
    """Settles what was assumed, and then builds with no assumptions."""
    if (assumptions := _OPEN.get()) is None:
        return build()
    assumptions.settle()
    with _OPEN.set(None):
        return build()


def with_one_wait(device: torch.device, call: Callable[[], Result]) -> Result:
    if device.type in ("cpu", "meta") or is_compiling() or transformed() or _OPEN.get() is not None:
        return in_one_piece(call)
    assumptions = _Assumptions()
    try:
        with _OPEN.set(assumptions):
            try:
                return in_one_piece(call)
            except TypeError as error:
                if "float64" not in str(error):
                    raise
                raise ValueError(NO_FLOAT64.format(device=device)) from error
            finally:  # an error may stem from a false assumption, which is then the better thing to report
                assumptions.settle()
    except _Stale:
        return in_one_piece(call)
