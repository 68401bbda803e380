"""The heat kernel signature."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchft._checks import as_count, as_numbers, require
from torchft._types import Device
from torchft.domains.base import Domain, DomainLike
from torchft.nn.base import DomainLayer
from torchft.spectral.eigenbasis import eigenbasis


class HeatKernelSignature(DomainLayer):
    """``layer(domain)`` is the heat ``(n, times)`` that is left at each point: features that ignore a shape's pose.

    It is ``Σ exp(−t λ_i) φ_i(p)²``, after Sun, Ovsjanikov and Guibas (2009).

    Args:
        times: The times; or their number, spread over 0.01 to 1 on a logarithmic scale, which suits the unit ball.
        k: The number of eigenpairs.
        device: Where its parameters are made.
        dtype: Their type.

    Examples:
        >>> from torchft import shapes
        >>> HeatKernelSignature(4, k=9)(shapes.sphere(100)).shape
        torch.Size([100, 4])
    """

    times: Tensor

    def __init__(
        self,
        times: int | Sequence[float] | Tensor = 16,
        k: int = 128,
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        if isinstance(times, int):
            times = torch.logspace(-2, 0, as_count(times, "times"), device="cpu" if device else None)
        times = as_numbers(times, "times")
        require(times > 0, "times must be positive")
        self.k = as_count(k, "k")
        self._first_times = times.detach().to("cpu", copy=True)
        if isinstance(times, nn.Parameter):
            self.times = times
        else:
            self.register_buffer("times", times)
        self.to(device=device, dtype=dtype)

    def reset_parameters(self) -> None:
        with torch.no_grad():
            self.times.copy_(self._first_times)

    def forward(self, domain: DomainLike) -> Tensor:  # type: ignore[override]
        """The signature ``(*domain_shape, times)``."""
        return super().forward(None, domain)

    def compute(self, x: Tensor, domain: Domain) -> Tensor:
        return eigenbasis(domain, self.k).diagonal(self._heat)

    def _heat(self, eigenvalues: Tensor) -> Tensor:
        return torch.exp(-eigenvalues[..., None] * self.times.to(eigenvalues).flatten())
