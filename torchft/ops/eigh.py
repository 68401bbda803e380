"""The eigenpairs of many small symmetric matrices."""

import torch
from torch import Tensor

from torchft.ops.backend import host_backend

LARGEST_NATIVE = 192  # rows, beyond which LAPACK's blocks are faster


def small_eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """``eigh`` of ``(n, d, d)``, in pieces: cuSOLVER fails on more than about 32,000 at once."""
    values, vectors = zip(*map(torch.linalg.eigh, matrices.split(16_384)), strict=True)
    return (values[0], vectors[0]) if len(values) == 1 else (torch.cat(values), torch.cat(vectors))


def constant_eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The same for constants in float64. On a CPU each thread takes whole matrices, where torch takes one at a time."""
    if not 0 < matrices.shape[1] <= LARGEST_NATIVE or not (native := host_backend(matrices.device)):
        return small_eigh(matrices)
    values = matrices.new_empty(matrices.shape[:2])
    rows = matrices.new_empty(matrices.shape)
    native("symmetric_eigenpairs", matrices, values, rows)
    return values, rows.mT
