"""Runs the PTX that Triton compiles for a card, on the CPU, and checks each access to memory.

``driver`` stands where CUDA's would, so a kernel goes through Triton's own specialisation and compiler. ``syntax``
reads the PTX, ``threads`` steps all threads through it together, ``instructions`` says what each one does, and
``memory`` watches bounds, alignment and races.

It does not test ptxas, streams or time. Approximate instructions are exact here, and asynchronous copies end at once.
"""

from tests.gpu.ptx.driver import ARCHITECTURES, DRIVER
from tests.gpu.ptx.memory import Fault, Misaligned, OutOfBounds, Race

__all__ = ["ARCHITECTURES", "DRIVER", "Fault", "Misaligned", "OutOfBounds", "Race"]
