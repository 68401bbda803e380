"""Checks that wait until the end of a call, so that a GPU is waited for once and not for each.

A call runs on the assumption that its inputs are valid, and collects the flags that say so; a false one then raises. It
also assumes that a cache is fresh if its inputs are the same tensors at the same version. Only a change behind torch's
back, as through ``.data``, can make that false, and then the call runs again. Nothing is stored on an assumption:
before a cache builds anything, the flags on which that may rest are settled.
"""

import math
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import torch
from torch import Tensor

from torchft._runtime import private
from torchft._runtime.define import has_data
from torchft._runtime.modes import Ambient, in_one_piece, is_compiling, transformed
from torchft._runtime.narrow import NO_FLOAT64

Result = TypeVar("Result")
BAD_SIGNAL = "signal must be finite; give missing values to ft.inpaint or ft.denoise with a mask"
BAD_RESULT = "the result is not finite: the kernel or filter overflows, or it or the points hold a NaN"
STALE = "a domain or an operator was changed in place while its checks were deferred; call it once outside the block"


class _Assumptions:
    """For each message, the flags that must hold; in the order in which they were first made."""

    def __init__(self, is_asked_for: bool = False) -> None:
        self.flags: dict[str, list[Tensor]] = {}
        self.is_asked_for = is_asked_for
        self.is_urgent = False  # whether a build may rest on one of them
        self.first_signal: Tensor | None = None  # that of the first result among them

    def add(self, condition: Tensor, message: str) -> None:
        flags = self.flags.setdefault(message, [])
        flags.append(condition.all() if condition.ndim else condition)
        if len(flags) > _MOST_FLAGS:
            flags[:] = [torch.stack(flags).all()]

    def settle(self, numbers: Tensor | None = None) -> list[int]:
        """Raises if a flag is false. Whole ``numbers`` that are wanted on the host come in the same transfer."""
        flags, signal = self.flags, self.first_signal
        self.flags, self.first_signal, self.is_urgent = {}, None, False
        every = [flag for own in flags.values() for flag in own]
        if numbers is None:
            found, all_hold = [], bool(torch.stack(every).all()) if len(every) > 1 else all(every)
        else:
            together = torch.cat([*(flag[None] for flag in every), numbers]).tolist()
            found, all_hold = together[len(every) :], all(together[: len(every)])
        if all_hold:
            return found
        failed = [message for message, own in flags.items() if not torch.stack(own).all()]
        if STALE in failed:
            raise _Stale(STALE)
        is_explained = failed[0] == BAD_RESULT and signal is not None and not signal.isfinite().all()
        raise ValueError(BAD_SIGNAL if is_explained else failed[0])


_MOST_FLAGS, _MOST_FACTS = 256, 64
_UNSET = _Assumptions()
_OPEN = Ambient[_Assumptions | None](_UNSET)  # None within a build
_BLOCKS: list[_Assumptions] = []  # of ``deferred_checks``, in any thread
_FACTS = Ambient[dict[Hashable, object] | None](None)


def _open() -> _Assumptions | None:
    """CUDA runs a backward on a thread of its own, where a checkpointed layer runs again. It joins the latest block."""
    assumptions = _OPEN.get()
    if assumptions is not _UNSET:
        return assumptions
    if is_compiling():
        return None
    latest = _BLOCKS[-1:]
    return latest[0] if latest and private.backward_task() >= 0 else None


class _Stale(RuntimeError):
    """A cache was taken to be fresh, and was not."""


def is_deferred(tensor: Tensor) -> bool:
    """Whether a check on this tensor may wait."""
    return not tensor.is_cpu and _open() is not None


def must_not_wait() -> bool:
    """Whether the user has deferred the checks."""
    return (assumptions := _open()) is not None and assumptions.is_asked_for


def may_wait(device: torch.device) -> bool:
    """Whether an op may read a number for the sake of speed. It may not while a CUDA graph is being captured."""
    return not must_not_wait() and not (device.type == "cuda" and torch.cuda.is_current_stream_capturing())


def assume(condition: Tensor, message: str) -> None:
    assumptions = _open()
    assert assumptions is not None
    assumptions.add(condition, message)
    assumptions.is_urgent = True


def is_finite(tensor: Tensor) -> Tensor:
    """In two launches. A NaN is no less than anything."""
    return torch.linalg.vector_norm(tensor.detach(), math.inf) < math.inf


def assume_finite_result(result: Tensor, signal: Tensor | None) -> None:
    """No build rests on that. The signal only explains a failure, so within one call it is not looked at before."""
    assumptions = _open()
    assert assumptions is not None
    if signal is not None and assumptions.is_asked_for:
        assumptions.add(is_finite(signal), BAD_SIGNAL)
    elif signal is not None and BAD_RESULT not in assumptions.flags:
        assumptions.first_signal = signal
    assumptions.add(is_finite(result), BAD_RESULT)


def read(numbers: Tensor) -> list[int]:
    """A vector of whole numbers. The flags so far are settled by the same wait."""
    assumptions = None if numbers.is_cpu else _open()
    return numbers.tolist() if assumptions is None else assumptions.settle(numbers)


def _fact(name: str, values: tuple[object, ...]) -> Hashable | None:
    """What stands for it within one call, in which nothing changes an input behind torch's back."""
    places = []
    for value in values:
        if not isinstance(value, Tensor) or value.is_cpu or not has_data(value):
            return None
        layout = value.numel() if value.is_contiguous() else (value.shape, value.stride())
        places.append((value.data_ptr(), value.dtype, layout, private.version_of(value)))
    return name, *places


def establish(name: str, *values: object) -> None:
    """Notes what has been checked or assumed of a GPU's inputs, so that the rest of the call need not ask again."""
    if (facts := _FACTS.get()) is not None and (fact := _fact(name, values)) is not None:
        if len(facts) >= _MOST_FACTS:
            facts.clear()
        facts[fact] = values  # which keeps their places from being used again


def is_established(name: str, *values: object) -> bool:
    return (facts := _FACTS.get()) is not None and _fact(name, values) in facts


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
    _BLOCKS.append(assumptions)
    try:
        with _OPEN.set(assumptions):
            yield
    finally:
        _BLOCKS.remove(assumptions)
    assumptions.settle()


def strictly(build: Callable[[], Result]) -> Result:
    """Settles what was assumed, and then builds with no assumptions."""
    if (assumptions := _open()) is None:
        return build()
    if assumptions.is_urgent:
        assumptions.settle()
    with _OPEN.set(None):
        return build()


def with_one_wait(device: torch.device, call: Callable[[], Result]) -> Result:
    if device.type in ("cpu", "meta") or is_compiling() or transformed() or _open() is not None:
        return in_one_piece(call)
    assumptions = _Assumptions()
    try:
        with _OPEN.set(assumptions), _FACTS.set({}):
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


def sharing_its_wait(signal: object, call: Callable[[], Result]) -> Result:
    """For what reads a domain and then runs on it: on a GPU, the checks of both are made together."""
    is_elsewhere = isinstance(signal, Tensor) and not signal.is_cpu and not is_compiling()
    return with_one_wait(signal.device, call) if is_elsewhere else call()  # type: ignore[attr-defined]
