"""How the samples that are denoised relate to the signal that the user knows: its units, and its whole domain."""

from collections.abc import Callable
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchft.domains.base import Domain
from torchft.linalg.basics import median, quantiles

LIMIT = 1e8  # times the signal's spread: a wilder value would overflow when it is squared twice


class Units(NamedTuple):
    """Each channel's median and typical distance from it.

    The result follows any such change of units, gradients too.
    """

    centre: Tensor
    spread: Tensor

    @staticmethod
    def of(y: Tensor) -> "Units":
        some = y.detach()[:, :: 1 + 2 * (y.shape[1] // 4096)]
        centre = median(some, 1, keepdim=True)
        distances = (some - centre).abs()
        typical = quantiles(distances.masked_fill(distances == 0, torch.nan), [0.75], 1)[0]
        widest = (y.detach() - centre).abs().amax(1, keepdim=True)
        spread = torch.where(typical > 0, typical, widest)
        return Units(centre, torch.where(spread > 0, spread, 1))

    def scaled(self, y: Tensor) -> Tensor:
        return ((y - self.centre) / self.spread).clamp(-LIMIT, LIMIT)


def _unchanged(y: Tensor) -> Tensor:
    return y


class Frame(NamedTuple):
    """The user's ``domain``, the maps to it from the samples and back, and the ``units`` once those are chosen."""

    domain: Domain
    expand: Callable[[Tensor], Tensor] = _unchanged
    restrict: Callable[[Tensor], Tensor] = _unchanged
    units: Units = cast(Units, None)

    def outward(self, copies: Tensor) -> Tensor:
        """From ``(copies, batch, samples, channels)`` to ``(batch × copies, n, channels)``."""
        return self.expand(copies.transpose(0, 1).flatten(0, 1))

    def inward(self, y: Tensor, count: int) -> Tensor:
        """Undoes that, for ``count`` copies."""
        return self.restrict(y).unflatten(0, (-1, count)).transpose(0, 1)
