"""The one step of which a V-cycle is made: ``u + step · d (b − A x)``, in a single pass over the memory.

With ``u = x`` it is a step of Jacobi's method. Without ``u`` and ``d`` it is a residual, and without ``b`` it adds a
prolongation. It takes constants only.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchft.ops.backend import launch, like_columns, trial_of
from torchft.ops.long_rows import with_short_rows
from torchft.ops.sparse import Csr, tiny_matrix


def sparse_step(
    matrix: Csr,
    x: Tensor,
    out: Tensor,
    *,
    u: Tensor | None = None,
    b: Tensor | None = None,
    d: Tensor | None = None,
    step: float = 1.0,
) -> Tensor:
    """Writes to a contiguous ``out (n, c)``, which may be ``u`` or ``b`` but not ``x``. ``d`` is ``(n,)``.

    The sums are taken in the matrix's type, which may be float64 where all else is float32.
    """
    given = [x.new_empty(0) if part is None else part for part in (u, b, d)]
    if not out.numel():
        return out
    crow, col, values, x = with_short_rows(*matrix[:3], x)
    matrix = Csr(crow, col, values, len(x))
    if x.dtype == out.dtype and launch("sparse_step", *matrix[:3], x, *given, step, out):
        return out
    product = matrix.matmul(x.to(matrix.values.dtype))
    change = product.neg_() if b is None else b - product
    change *= step if d is None else step * d[:, None]
    return out.copy_(change if u is None else change.add_(u))


def multiply(matrix: Csr, x: Tensor, out: Tensor | None = None) -> Tensor:
    """``A x``, summed in the matrix's type and returned in that of ``x``."""
    return sparse_step(matrix, x, x.new_empty(matrix.height, x.shape[1]) if out is None else out, step=-1.0)


@trial_of("sparse_step", variant=lambda *given: (like_columns(*given[3:6], given[8]), given[2].dtype))
def _try_step(draw: Callable[..., Tensor], columns: int = 1, sums: torch.dtype = torch.float64) -> list[Tensor]:
    matrix = tiny_matrix(draw)
    matrix = matrix.with_values(matrix.values.to(sums))
    x, u, b, out = draw(4, 40, columns)
    return [sparse_step(matrix, x, out, u=u, b=b, d=draw(40), step=0.6), multiply(matrix, x)]
