"""Going through a matrix a tile at a time, with memory for a few tiles in the backward too."""

import ctypes
import sys
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchft._runtime import private
from torchft._runtime.modes import is_compiling, transformed

_TRIM = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def _can_recompute() -> bool:
    if not torch.is_grad_enabled() or transformed():
        return False
    return is_compiling() or private.are_saved_tensor_hooks_enabled()


def recomputes(tiles: Sequence[Tensor]) -> bool:
    """Whether the backward will evaluate the tiles again."""
    return len(tiles) > 1 and _can_recompute()


def by_tile(function: Callable[..., Tensor], *tiles: Sequence[Tensor]) -> list[Tensor]:
    """As ``map``."""

    def run(place: int, *tile: Tensor) -> Tensor:
        # glibc cannot reuse a freed tile for the next aligned one, and would keep the whole matrix's worth of them.
        if place % 8 == 7 and not is_compiling() and _TRIM is not None and tile[0].is_cpu:
            _TRIM(0)
        return function(*tile)

    numbered: list[tuple[Any, ...]] = [(place, *[own[place] for own in tiles]) for place in range(len(tiles[0]))]
    if not recomputes(tiles[0]):
        return [run(*tile) for tile in numbered]
    return [checkpoint(run, *tile, use_reentrant=False, preserve_rng_state=False) for tile in numbered]


def by_rounds(step: Callable[..., tuple[Tensor, ...]], state: tuple[Tensor, ...], count: int) -> tuple[Tensor, ...]:
    """``state = step(index, *state)``, ``count`` times. The backward keeps only about ``2 √count`` of the steps."""

    def run(indices: range, *state: Tensor) -> tuple[Tensor, ...]:
        for index in indices:
            state = step(index, *state)
        return state

    if not _can_recompute():
        return run(range(count), *state)
    length = max(1, round(count**0.5))
    for first in range(0, count, length):
        indices = range(first, min(count, first + length))
        state = checkpoint(run, indices, *state, use_reentrant=False, preserve_rng_state=False)
    return state
