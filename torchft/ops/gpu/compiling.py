"""How a kernel is compiled, so that the binary which a trial has checked is the one that runs.

Left to itself, Triton compiles another wherever an integer is 1 or a multiple of 16, or a pointer is aligned
differently. Here only the types and the ``tl.constexpr`` arguments choose a binary, and a trial covers those.
"""

import functools
import inspect
from collections.abc import Callable, Collection
from typing import Any

import triton
import triton.language as tl


class Kernel:
    """``kernel[programs](*arguments)`` launches the function, as after ``triton.jit``.

    Args:
        function: In Triton's language.
        aligned: The pointers and the integers that are multiples of 16 in every launch, which allows wide loads.
        fuses: Whether a product and a sum may become one instruction, which rounds once.
    """

    def __init__(self, function: Callable[..., None], aligned: Collection[str] = (), fuses: bool = True) -> None:
        parameters = inspect.signature(function).parameters
        free = [name for name, own in parameters.items() if own.annotation is not tl.constexpr and name not in aligned]
        self.jitted = triton.jit(function, do_not_specialize=free)
        self.fuses = fuses

    def __getitem__(self, programs: tuple[int, ...]) -> Callable[..., Any]:
        return functools.partial(self.jitted[programs], enable_fp_fusion=self.fuses)


def kernel(aligned: Collection[str] = (), fuses: bool = True) -> Callable[[Callable[..., None]], Kernel]:
    """``Kernel`` as a decorator."""
    return functools.partial(Kernel, aligned=aligned, fuses=fuses)
