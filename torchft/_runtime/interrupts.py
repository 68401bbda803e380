"""Answering Ctrl-C during a long call into LAPACK or SciPy, which cannot be stopped as our own loops can.

The call runs on a thread of its own while the main one waits. After an interrupt it goes on to its end unheeded, so it
must change nothing that it is given.
"""

import atexit
import contextlib
import ctypes
import sys
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchft._runtime.modes import is_plain_call

T = TypeVar("T")
_LONG = 1500**3  # of rows × columns × the fewer of those: an eigh of that size takes about half a second
_PATIENCE = 0.1  # seconds. Windows answers no signal within a wait.


def on_the_main_thread() -> bool:
    """Python runs signal handlers on no other."""
    return threading.current_thread() is threading.main_thread()


def _on_a_thread(work: Callable[[], T], afterwards: Callable[[], object] = lambda: None) -> T:
    outcome: Future[T] = Future()

    def serve() -> None:
        # At a fork and at the exit, Python empties the states of other threads, but leaves their frames. SciPy keeps
        # its account of SuperLU's memory there, and would raise in the main thread if that were freed.
        _kept = _own_state()
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)
        afterwards()

    thread = threading.Thread(target=serve, name="torchft", daemon=True)
    try:
        thread.start()
        while not outcome.done():
            wait([outcome], _PATIENCE)
    except BaseException:
        atexit.register(_let_it_sleep, thread)
        raise
    return outcome.result()


def _own_state() -> object:
    """The dictionary in which extensions keep what belongs to this thread."""
    get_address = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyThreadState_GetDict", ctypes.pythonapi))
    return ctypes.cast(get_address(), ctypes.py_object).value


def _let_it_sleep(thread: threading.Thread) -> None:
    """Keeps an abandoned thread from aborting the process, if its work should end while Python shuts down.

    Before version 3.14, Python then ends the thread. On Linux that unwinds its stack, which a destructor of torch's
    answers with ``std::terminate``. So from here on that sleeps instead, as later Pythons make such a thread do.
    """
    if sys.platform == "linux" and thread.is_alive():
        with contextlib.suppress(OSError):
            set_terminate = ctypes.CDLL("libstdc++.so.6")["_ZSt13set_terminatePFvvE"]
            set_terminate(ctypes.CDLL(None).pause)


def interruptibly(call: Callable[[], T], is_long: bool = True) -> T:
    """``call()``, for work on NumPy's arrays that lets go of Python's lock."""
    return _on_a_thread(call) if is_long and on_the_main_thread() else call()


def decomposed(function: Callable[..., T], matrix: Tensor, **options: Any) -> T:
    """``function(matrix, **options)``, for a decomposition such as ``torch.linalg.eigh``."""
    if not is_plain_call() or not matrix.is_cpu or type(matrix) is not Tensor:
        return function(matrix, **options)
    if matrix.numel() * min(matrix.shape[-2:]) < _LONG:
        return function(matrix, **options)
    has_gradients, is_inference = torch.is_grad_enabled(), torch.is_inference_mode_enabled()

    def call() -> T:
        torch.get_num_threads()  # which gives a new thread the user's setting
        with torch.inference_mode(is_inference), torch.set_grad_enabled(has_gradients):
            return function(matrix, **options)

    return interruptibly(call)


class Made:
    """The ``value`` of ``make()``, where only the thread that made it may free it. SciPy's SuperLU leaks otherwise.

    That thread sleeps for as long as this object lives.
    """

    def __init__(self, make: Callable[[], Any], is_long: bool) -> None:
        values: list[Any] = []
        self._values = values
        if not is_long or not on_the_main_thread():
            values.append(make())
            return
        is_dropped = threading.Lock()
        is_dropped.acquire()
        weakref.finalize(self, is_dropped.release).atexit = False

        def free() -> None:
            with is_dropped:
                values.clear()

        _on_a_thread(lambda: values.append(make()), free)

    @property
    def value(self) -> Any:
        return self._values[0]
