"""Products with a basis whose vectors are long rows: the work of an eigen-solver. They take constants only."""

import numpy as np
import torch
from torch import Tensor

from torchft.ops.backend import host_backend

_LONG = 4096
_LINE = 64  # bytes


def new_rows(count: int, size: int, like: Tensor) -> Tensor:
    """Uninitialised, and starting on a cache line. NumPy asks for huge pages, which torch does not."""
    if not like.is_cpu:
        return like.new_empty(count, size)
    memory = np.empty(count * size + _LINE, np.float64 if like.dtype == torch.float64 else np.float32)
    first = -memory.ctypes.data % _LINE // memory.itemsize
    return torch.from_numpy(memory[first : first + count * size].reshape(count, size))


def overlaps(few: Tensor, many: Tensor) -> Tensor:
    """``few @ many.mT``, in float64."""
    if few.shape[1] < _LONG or not (native := host_backend(few.device)):
        return (few @ many.mT).double()
    parts = few.new_zeros(torch.get_num_threads(), len(few), len(many), dtype=torch.float64)
    native("row_overlaps", few, many, parts)
    return parts.sum(0)


def mixtures(mix: Tensor, many: Tensor, onto: Tensor | None = None) -> Tensor:
    """``mix @ many``, added in place ``onto`` a contiguous tensor if one is given."""
    out = new_rows(len(mix), many.shape[1], many).zero_() if onto is None else onto
    if many.shape[1] < _LONG or not (native := host_backend(many.device)):
        return out.addmm_(mix.to(many), many)
    native("row_mixtures", mix.to(many), many, out)
    return out
