"""A learned number that stays positive."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchft._checks import as_numbers, require
from torchft._types import Device
from torchft.domains.holder import Number

_FREE = 15.0  # the logarithm may move this far from its start; further on it is slowed, and then held
_HELD = 5.0


class Positive(Number):
    """A learned time or width. Give it to a filter or a kernel in place of a number, or call it for its value.

    It is ``value · exp(θ)``, with ``θ`` learned from zero. So a learning rate is a relative change, whatever the units.
    Far from zero ``θ`` saturates, which keeps the value finite and positive under any step, such as a line search's.

    Args:
        value: The first value: one positive number, or several.
        device: Where its parameters are made.
        dtype: Their type.

    Examples:
        >>> from torchft import filters
        >>> heat = filters.Diffusion(Positive(0.01))
        >>> len(list(heat.parameters()))
        1
    """

    start: Tensor

    def __init__(
        self, value: float | Sequence[float] | Tensor, *, device: Device = None, dtype: torch.dtype | None = None
    ) -> None:
        super().__init__()
        start = as_numbers(value, "value").detach().clone()
        require(start > 0, "value must be positive")
        self._first_value = start.to("cpu", copy=True)
        self.register_buffer("start", start.to(device=device, dtype=dtype))
        self.log_ratio = nn.Parameter(torch.zeros_like(self.start))

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Returns to the first value."""
        self.start.copy_(getattr(self, "_first_value", self.start))  # which a pickle of release 0.2.0 lacks
        self.log_ratio.zero_()

    def forward(self) -> Tensor:
        """The present value."""
        free = self.log_ratio.clamp(-_FREE, _FREE)
        beyond = _HELD * torch.tanh((self.log_ratio - free) / _HELD)
        return self.start * torch.exp(free + beyond)

    def extra_repr(self) -> str:
        return ", ".join(f"{value:g}" for value in self.forward().flatten().tolist())
