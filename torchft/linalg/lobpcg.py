"""``torch.lobpcg`` on an operator that is given as a function.

Each step takes the best Ritz vectors in the span of a block, its residuals and its last change (Knyazev, 2001). The
operator is the shifted inverse, so the sparse factor preconditions every residual. torch's own argument for that,
``iK``, is used only by its basic method, which breaks down before float64's accuracy.
"""

from typing import Any, cast

import torch
from torch import Tensor

from torchft._checks import ConvergenceError
from torchft._runtime import private
from torchft.linalg.basics import Operator, seeded_randn
from torchft.linalg.lanczos import lanczos

_ITERATIONS, _PATIENCE = 300, 12


class _Implicit(Tensor):
    """Passes for a matrix, and can only multiply."""

    operator: Operator
    __torch_function__ = private.no_torch_function

    @classmethod
    def __torch_dispatch__(cls, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:  # type: ignore[override]
        if function is not torch.ops.aten.mm.default:
            return NotImplemented
        left, right = arguments
        return left.operator(right) if isinstance(left, cls) else right.operator(left.mT).mT


def _excess(norms: Tensor, values: Tensor, k: int, tol: float) -> float:
    """How many times too large the worst residual is."""
    return float((norms[:k] / (tol * values[:k].abs() + 4 * torch.finfo(norms.dtype).eps * values[0])).max())


def lobpcg(operator: Operator, known: Tensor, k: int, tol: float, guess: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The ``k`` largest eigenpairs of a positive operator that is zero on the columns of ``known``."""
    size = len(known)
    width = k + max(6, k // 4)
    if size - known.shape[1] < 3 * width:  # too small for torch.lobpcg
        return lanczos(operator, known, k, tol)
    start = seeded_randn(width, size, known)
    if guess is not None:  # a little noise stays, lest the guess hide an eigenvector
        start[: min(k, guess.shape[1])].mul_(1e-3 / size**0.5).add_(guess[:, :k].mT)
    start = torch.linalg.qr(operator(start.mT)).Q  # which also takes the known vectors out
    scale = float(torch.linalg.vecdot(start, operator(start), dim=0).sort(descending=True).values[k - 1])
    matrix = Tensor._make_wrapper_subclass(_Implicit, (size, size), dtype=known.dtype, device=known.device)
    matrix.operator = lambda x: operator(x).div_(scale)
    history: list[float] = []

    def stop_when_done(state: Any) -> None:
        if state.ivars["istep"]:
            history.append(_excess(state.R.norm(dim=0), state.E, k, tol))
            stalled = len(history) > _PATIENCE and min(history[-_PATIENCE:]) > 0.9 * min(history[:-_PATIENCE])
            state.bvars["force_stop"] = history[-1] <= 1 or stalled

    orthogonality = dict.fromkeys(
        ("ortho_tol", "ortho_tol_drop", "ortho_tol_replace"), 32 * torch.finfo(known.dtype).eps
    )
    with torch.random.fork_rng([known.device] if known.is_cuda else []):  # it draws from the global generator
        torch.default_generator.manual_seed(0)
        try:
            values, vectors = torch.lobpcg(
                matrix,
                k,
                X=start,
                niter=_ITERATIONS,
                tol=1e-30,
                tracker=cast(Any, stop_when_done),
                ortho_fparams=orthogonality,
            )
        except torch.linalg.LinAlgError as error:
            raise ConvergenceError(f"lobpcg broke down; try method 'lanczos': {error}") from None
    if not history or not history[-1] <= 4:  # a stall just short of it is rounding
        raise ConvergenceError(f"lobpcg stalled before a residual of {tol:g}; try method 'lanczos'")
    return values.double() * scale, vectors.contiguous()
