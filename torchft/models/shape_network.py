"""A network for meshes and clouds."""

from typing import Literal

import torch
from torch import Tensor, nn

from torchft._checks import as_count, require_weights
from torchft._types import Array, Device
from torchft.domains.base import Domain, DomainLike
from torchft.domains.holder import reset_modules
from torchft.domains.signals import as_signal
from torchft.nn.base import promoted
from torchft.nn.pooling import pool
from torchft.nn.shape_block import ShapeBlock


class ShapeNetwork(nn.Module):
    """A stack of ``ShapeBlock`` between two linear maps, after DiffusionNet (Sharp et al., 2022).

    It is called as ``model(x, shapes)``, with features such as the logarithm of the heat kernel signature. Bring the
    shapes to one size, and train with ``AdamW(lr=0.003)``.

    Args:
        in_channels: The number of features of a point.
        out_channels: The number of scores.
        per_point: Whether each point gets scores, as for segmentation. If not, each shape does.
        width: The number of hidden channels.
        depth: The number of blocks.
        k: The number of eigenpairs of each.
        scale: That of their filters. 20 suits a surface of area 3.
        device: Where its parameters are made.
        dtype: Their type.

    Examples:
        >>> from torchft import shapes
        >>> ShapeNetwork(3, 10, k=16)(torch.ones(100, 3), shapes.sphere(100)).shape
        torch.Size([10])
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        *,
        per_point: bool = False,
        width: int = 64,
        depth: int = 4,
        k: int = 128,
        scale: float | Literal["auto"] = 20.0,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.per_point = per_point
        require_weights(6 * width**2 * as_count(depth, "depth"), device, dtype, "width={} and depth={}", width, depth)
        self.first = nn.Linear(in_channels, width, device=device, dtype=dtype)
        self.last = nn.Linear(width, out_channels, device=device, dtype=dtype)
        blocks = [ShapeBlock(width, k, scale=scale, device=device, dtype=dtype) for _ in range(depth)]
        self.blocks = nn.ModuleList(blocks)

    def reset_parameters(self) -> None:
        """Gives the parameters their first values again."""
        reset_modules(self)

    def forward(self, x: Array, shapes: DomainLike) -> Tensor:
        """Takes ``x (..., n, in_channels)`` to scores for each point, or for each shape."""
        # A wrapper, such as a checkpoint, may allow compiled code no side effects within it.
        if isinstance(shapes, Domain) and all(type(block) is ShapeBlock for block in self.blocks):
            return shapes.checking_once(lambda domain: self._scores(x, domain))
        return self._scores(x, shapes)

    def _scores(self, x: Array, shapes: DomainLike) -> Tensor:
        x = promoted(self.first, as_signal(x, "x", self.first.weight.device))
        for block in self.blocks:
            x = block(x, shapes)
        return promoted(self.last, x if self.per_point else pool(x, shapes))
