"""Features from the tangent gradients of a signal."""

import torch
from torch import Tensor, nn

from torchft._checks import as_count, require_weights
from torchft._types import Device
from torchft.domains.base import Domain
from torchft.domains.tangents import tangent_gradient
from torchft.nn.base import DomainLayer, promoted


class GradientFeatures(DomainLayer):
    """``layer(x, domain)`` is ``tanh⟨∇x, A ∇x⟩``, where a learned ``A`` mixes the channels' tangent gradients.

    It does not depend on the choice of tangent axes. The idea is DiffusionNet's (Sharp, Attaiki, Crane and Ovsjanikov,
    2022).

    Args:
        channels: The number of channels, in and out.
        rotation: Whether ``A`` also turns gradients about the normal. That tells left from right, and so needs
            consistent normals: a mesh's follow its faces, and a cloud's are given, or point out of it.
        device: Where its parameters are made.
        dtype: Their type.

    Examples:
        >>> from torchft import shapes
        >>> GradientFeatures(8)(torch.ones(100, 8), shapes.sphere(100)).shape
        torch.Size([100, 8])
    """

    allows_autocast = True

    def __init__(
        self, channels: int, rotation: bool = True, *, device: Device = None, dtype: torch.dtype | None = None
    ) -> None:
        super().__init__()
        self.channels = as_count(channels, "channels")
        require_weights((2 if rotation else 1) * self.channels**2, device, dtype, "channels={}", channels)
        self.stretch = nn.Linear(channels, channels, bias=False, device=device, dtype=dtype)
        self.turn = nn.Linear(channels, channels, bias=False, device=device, dtype=dtype) if rotation else None

    def compute(self, x: Tensor, domain: Domain) -> Tensor:
        along, across = tangent_gradient(x.to(torch.promote_types(x.dtype, self.stretch.weight.dtype)), domain)

        # With gradients as complex numbers, A = stretch + i turn.
        first = promoted(self.stretch, along)
        second = promoted(self.stretch, across)
        if self.turn is not None:
            first = first - promoted(self.turn, across)
            second = second + promoted(self.turn, along)
        return torch.tanh(torch.addcmul(along * first, across, second))
