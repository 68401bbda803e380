"""The checks of a compiled network, which go to the host together.

A failed assertion on a GPU would ruin its whole context, so each is made on the host. But Inductor splits a CUDA graph
at every copy. The compiler follows no ambient state, so the layers of a network pass their ``Checks`` along with the
domain.
"""

import torch
from torch import Tensor

from torchft._checks import require
from torchft._runtime import private
from torchft._runtime.modes import in_torch_func, is_compiling


class Checks:
    """While it is open, compiled code leaves its conditions here. Otherwise each is checked where it stands."""

    def __init__(self, is_open: bool = True) -> None:
        self.is_open = is_open
        self.flags: list[Tensor] = []
        self.messages: list[str] = []

    def are_worth_opening(self) -> bool:
        """Whether code that was given these should collect some of its own."""
        return is_compiling() and not self.is_open and not in_torch_func()

    def are_collected(self) -> bool:
        return self.is_open and is_compiling()

    def require(self, condition: Tensor, message: str) -> None:
        if not self.are_collected():
            return require(condition, message)
        self.flags.append(condition.all())
        self.messages.append(message)

    def close(self) -> None:
        self.is_open = False
        if not self.flags:
            return
        for flag, message in zip(torch.stack(self.flags).cpu().unbind(), self.messages, strict=True):
            private.assert_async(flag, message)


ONE_BY_ONE = Checks(is_open=False)
