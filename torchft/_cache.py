"""Results kept for as long as the contents of their inputs stay the same.

Optimisers, ``.data`` and NumPy all change a tensor without telling autograd, so only a comparison with a copy
can show that an entry is still good.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchft._checks import require
from torchft._tracing import constants, plain, tracked

T = TypeVar("T")
UNUSED = "call this operator once on its domain before compiling or exporting it"
CHANGED = "the geometry changed after compiling; call the operator once without compiling, to rebuild it"


def same(first: Tensor, second: Tensor) -> bool:
    if (first.shape, first.dtype, first.device) != (second.shape, second.dtype, second.device):
        return False
    if first.device.type == "cpu" and first.dtype != torch.bfloat16:
        return np.array_equal(first.numpy(), second.numpy())  # several times faster than torch.equal
    return torch.equal(first, second)


class Cache:
    """Holds up to ``size`` entries, and never an autograd graph."""

    def __init__(self, size: int = 16) -> None:
        self.size = size
        self.entries: dict[Hashable, tuple[list[Tensor], Any]] = {}

    def constant(self, key: Hashable, inputs: Sequence[Tensor], build: Callable[[], T], strict: bool = True) -> T:
        """A value through which no gradient flows. Compiled code cannot rebuild it, and fails if ``strict``."""
        if torch.compiler.is_compiling():
            if key not in self.entries:
                raise RuntimeError(UNUSED)
            copies, value = self.entries[key]
            for copy, tensor in zip(copies, inputs if strict else (), strict=False):
                require(copy == tensor, CHANGED)
            return value
        inputs = [plain(tensor) for tensor in inputs]
        entry = self.entries.get(key)
        if entry is not None and not inputs:
            return entry[1]
        with constants():
            if entry is None or len(entry[0]) != len(inputs) or not all(map(same, entry[0], inputs)):
                self.entries.pop(key, None)
                entry = [tensor.clone() for tensor in inputs], build()
                self.entries[key] = entry
                for old in list(self.entries)[: -self.size]:
                    self.entries.pop(old, None)
        return entry[1]

    def get(self, key: Hashable, inputs: Sequence[Tensor], build: Callable[[], T]) -> T:
        """A differentiable value: built afresh whenever a gradient may flow to the inputs."""
        if tracked(*inputs) or (torch.compiler.is_compiling() and key not in self.entries):
            return build()
        return self.constant(key, inputs, build)
