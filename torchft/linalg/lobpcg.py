"""``torch.lobpcg`` on an operator that is given as a function."""

from typing import Any

import torch
from torch import Tensor

from torchft._checks import ConvergenceError
from torchft.linalg.basics import Operator, noise
from torchft.linalg.lanczos import lanczos

_ITERATIONS = 300


class _Implicit(Tensor):
    """Passes for a matrix, and can only multiply."""

    operator: Operator
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    @classmethod
    def __torch_dispatch__(cls, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:  # type: ignore[override]
        if function is not torch.ops.aten.mm.default:
            return NotImplemented
        left, right = arguments
        return left.operator(right) if isinstance(left, cls) else right.operator(left.mT).mT


def lobpcg(operator: Operator, known: Tensor, k: int, tol: float, guess: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The ``k`` largest eigenpairs of a positive operator, orthogonal to the columns of ``known``."""
    size, width = len(known), k + max(4, k // 4)
    if size - known.shape[1] < 3 * width:  # too small for torch.lobpcg
        return lanczos(operator, known, k, tol)

    def deflated(x: Tensor) -> Tensor:
        image = operator(x)
        return image.addmm_(known, known.mT @ image, alpha=-1)

    start = noise(size, width, known)
    for _ in range(3):  # inverse iteration is cheaper than its first steps
        start = torch.linalg.qr(deflated(start)).Q
    if guess is not None:
        start[:, : min(k, guess.shape[1])] *= 1e-3
        start[:, : min(k, guess.shape[1])] += guess[:, :k]
    scale = float(deflated(start[:, -1:]).norm())
    matrix = Tensor._make_wrapper_subclass(_Implicit, (size, size), dtype=known.dtype, device=known.device)
    matrix.operator = lambda x: deflated(x).div_(scale)
    done = []

    def stop_when_converged(state: Any) -> None:
        if state.ivars["istep"] and (state.R[:, :k].norm(dim=0) <= tol * state.E[:k]).all():
            state.bvars["force_stop"] = True
            done.append(True)

    with torch.random.fork_rng([known.device] if known.is_cuda else []):  # it draws from the global generator
        torch.default_generator.manual_seed(0)
        values, vectors = torch.lobpcg(
            matrix, k, X=start, niter=_ITERATIONS, tol=1e-30, tracker=stop_when_converged,
            ortho_fparams=dict.fromkeys(("ortho_tol", "ortho_tol_drop", "ortho_tol_replace"), 8 * torch.finfo(known.dtype).eps),
        )
    if not done:
        raise ConvergenceError(f"lobpcg did not converge to a residual of {tol:g} in {_ITERATIONS} iterations")
    return values.double() * scale, vectors.contiguous()
