"""The residual block of a network on shapes."""

from typing import Literal

import torch
from torch import Tensor, nn

from torchft._checks import require_weights
from torchft._types import Device
from torchft.domains.base import Domain
from torchft.nn.base import DomainLayer, promoted
from torchft.nn.gradient_features import GradientFeatures
from torchft.nn.spectral_filter import SpectralFilter


class ShapeBlock(DomainLayer):
    """``layer(x, domain)`` adds to ``x`` a pointwise network of ``x``, its diffusion, and that one's gradient features.

    Args:
        channels: The number of channels, in and out.
        k: The number of eigenpairs of its ``SpectralFilter``.
        scale: That filter's scale, or ``"auto"``.
        dropout: The share of hidden values that training drops.
        rotation: As for ``GradientFeatures``.
        device: Where its parameters are made.
        dtype: Their type.

    Examples:
        >>> clouds = torch.randn(2, 100, 3)
        >>> ShapeBlock(8, k=16)(torch.ones(2, 100, 8), clouds).shape
        torch.Size([2, 100, 8])
    """

    allows_autocast = True

    def __init__(
        self,
        channels: int,
        k: int | None = 128,
        *,
        scale: float | Literal["auto"] = 100.0,
        dropout: float = 0.0,
        rotation: bool = True,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.filter = SpectralFilter(channels, k=k, scale=scale, device=device, dtype=dtype)
        require_weights(6 * channels**2, device, dtype, "channels={}", channels)
        self.features = GradientFeatures(channels, rotation, device=device, dtype=dtype)
        self.network = nn.Sequential(
            nn.Linear(3 * channels, channels, device=device, dtype=dtype),
            nn.ReLU(),
            nn.Dropout(dropout),
            nn.Linear(channels, channels, device=device, dtype=dtype),
            nn.ReLU(),
            nn.Linear(channels, channels, device=device, dtype=dtype),
        )

    def compute(self, x: Tensor, domain: Domain) -> Tensor:
        diffused = self.filter(x, domain)
        features = self.features(diffused, domain)
        return x + promoted(self.network, torch.cat([x, diffused, features], -1))
