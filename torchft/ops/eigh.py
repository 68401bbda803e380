"""The eigenpairs of many small symmetric matrices."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchft._runtime.cache import can_be_kept
from torchft._runtime.interrupts import decomposed
from torchft.ops.backend import device_has, host_backend, launch, trial_of

LARGEST_NATIVE = 192  # rows, beyond which LAPACK's blocks are faster
_LARGEST_ON_A_GPU = 64  # rows, which a program's registers hold


def suits_a_kernel(matrices: Tensor) -> bool:
    """Whether a GPU finds their eigenpairs in one launch, and with no wait."""
    if matrices.is_cpu or matrices.dtype != torch.float64 or not can_be_kept([matrices]):
        return False
    is_small = matrices.numel() > 0 and matrices.shape[1] <= _LARGEST_ON_A_GPU
    return is_small and device_has("symmetric_eigenpairs", matrices.device)


def small_eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """``eigh`` of ``(n, d, d)``. Torch's own gets them in pieces: cuSOLVER fails on more than about 32,000 at once."""
    if suits_a_kernel(matrices) and (found := _by_tuned_code(matrices)):
        return found
    values, vectors = zip(*[decomposed(torch.linalg.eigh, part) for part in matrices.split(16_384)], strict=True)
    return (values[0], vectors[0]) if len(values) == 1 else (torch.cat(values), torch.cat(vectors))


def constant_eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The same for constants in float64. On a CPU each thread takes whole matrices, where torch takes one at a time."""
    is_native = 0 < matrices.shape[1] <= LARGEST_NATIVE and host_backend(matrices.device)
    return (is_native and _by_tuned_code(matrices)) or small_eigh(matrices)


def _by_tuned_code(matrices: Tensor) -> tuple[Tensor, Tensor] | None:
    values, rows = matrices.new_empty(matrices.shape[:2]), matrices.new_empty(matrices.shape)
    return (values, rows.mT) if launch("symmetric_eigenpairs", matrices, values, rows) else None


@trial_of("symmetric_eigenpairs", variant=lambda matrices, *_: (max(4, 1 << (matrices.shape[1] - 1).bit_length()),))
def _try_eigenpairs(draw: Callable[..., Tensor], size: int = 4) -> list[Tensor]:
    """Large matrices are nearly diagonal, which keeps it short. The vectors' signs are free."""
    entries = draw(2, size - 1, size - 1).double()
    diagonal = torch.arange(size - 1, 0, -1, device=entries.device).diag()
    values, vectors = constant_eigh(diagonal + (entries + entries.mT) * (0.3 if size <= 8 else 1e-5))
    return [values, vectors.abs()]
