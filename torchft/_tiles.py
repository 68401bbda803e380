"""Going through a matrix a tile at a time, with memory for a few tiles in the backward too."""

import ctypes
import sys
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchft._tracing import transformed

_TRIM = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def recomputes(tiles: Sequence[Tensor]) -> bool:
    """Whether the backward will evaluate the tiles again."""
    return len(tiles) > 1 and torch.is_grad_enabled() and not transformed()


def by_tile(function: Callable[[Tensor], Tensor], tiles: Sequence[Tensor]) -> list[Tensor]:
    def run(tile: Tensor, place: int) -> Tensor:
        # glibc cannot reuse a freed tile for the next aligned one, and would keep the whole matrix's worth of them.
        if place % 8 == 7 and not torch.compiler.is_compiling() and _TRIM is not None and tile.is_cpu:
            _TRIM(0)
        return function(tile)

    if not recomputes(tiles):
        return [run(tile, place) for place, tile in enumerate(tiles)]
    return [
        checkpoint(run, tile, place, use_reentrant=False, preserve_rng_state=False) for place, tile in enumerate(tiles)
    ]
