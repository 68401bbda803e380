"""``(T + shift · I)⁻¹`` and ``log det(T + shift · I)``, for a self-adjoint transform.

In orthonormal coordinates the sum is the symmetric ``A = W^½ T W^−½ + shift · I``. A small one is factored, and
autograd does the rest. A large one is iterated on without derivatives, which are then attached:

    x = A⁻¹ f      has   dx = A⁻¹ (df − dA x),
    log det A      has   d = tr(A⁻¹ dA), estimated on the same probes as the value.

All of it runs in float64, since the sum is often badly conditioned.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from torchft._checks import ConvergenceError, as_numbers, holds, require, require_finite
from torchft._runtime.modes import broadcast_shapes, constants, detach, is_compiling, requires_grad
from torchft.linalg import basics
from torchft.linalg.basics import as_columns, from_columns, reciprocal
from torchft.linalg.krylov import Linear
from torchft.linalg.shifted import NOT_DEFINITE, Preconditioner, Shifted
from torchft.ops.gram import safe_sqrt
from torchft.transforms.linear_operator import LinearOperator
from torchft.transforms.operator import Operator

_SOLVED_DENSELY = 3000  # points, up to which a factor is faster than iterations
_EXACT_LOGDET = 8192  # points, up to which the matrix and its gradient fit in 2 GB
_DEFAULT_PROBES = 32
_FINEST = 1e-11  # the tolerance of the fast sums in a solve
_SINGULAR = "T + shift·I is singular, or too nearly so to be solved; change the shift"
_FINER: ContextVar[float] = ContextVar("finer", default=1.0)


def finer_by() -> float:
    """The factor for the tolerance of any fast sum that is bound now."""
    return 1.0 if is_compiling() else _FINER.get()


@contextmanager
def _finer(factor: float) -> Iterator[None]:
    token = _FINER.set(factor)
    try:
        yield
    finally:
        _FINER.reset(token)


class _FirstOrder(torch.autograd.Function):
    """Adds nothing to a value, and a derivative: ``pull(gradient)`` goes to ``differentiable``.

    A second one would be wrong.
    """

    @staticmethod
    def forward(value: Tensor, differentiable: Tensor, pull: Callable[[Tensor], Tensor]) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.pull = inputs[2]
        ctx.save_for_backward(inputs[1])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        return None, _Last.apply(ctx.pull(grads[0]), *ctx.saved_tensors), None


class _Last(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(gradient: Tensor, differentiable: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        raise NotImplementedError("an iterative solve or logdet has no second derivative in the transform or the shift")


class System:
    """``A``, for each item of a batch of geometries."""

    def __init__(self, transform: Operator, shift: Any, purpose: str) -> None:
        self.transform = transform
        self.action = transform.bind_action(torch.float64)
        self.shift = as_numbers(torch.as_tensor(shift, dtype=torch.float64), "shift").to(self.action.source_mass.device)
        if self.shift.numel() != 1:
            raise ValueError(f"shift must be one number, got shape {tuple(self.shift.shape)}")
        self.shift = self.shift.reshape(())
        self.size = self.action.width
        self.roots = safe_sqrt(self.action.source_mass)
        self.purpose = purpose
        if self.action.height != self.size:
            self._refuse()
        self.tol = max((own.summed_to() or 0 for own in transform.modules() if isinstance(own, Operator)), default=0)

    def _refuse(self) -> None:
        raise ValueError(f"{self.purpose} needs a self-adjoint transform, and this one is not; use pinv")

    def dense(self) -> Tensor:
        matrix = self.roots * self.action.dense() * reciprocal(self.roots).mT
        require_finite(matrix, "the transform's matrix is not finite")
        values = matrix.detach()
        is_symmetric = ((values - values.mT).norm() <= max(1e-6, self.tol) * values.norm()) & torch.isclose(
            self.action.source_mass, self.action.target_mass, atol=0
        ).all()
        require(is_symmetric, f"{self.purpose} needs a self-adjoint transform, and this one is not; use pinv")
        return matrix.diagonal_scatter(matrix.diagonal(0, -2, -1) + self.shift, 0, -2, -1)

    def prepare_iterations(self) -> tuple[tuple[int, ...], list[Shifted]]:
        """The shape of the batch, and its items with no derivatives. Fast sums become as fine as the shift needs."""
        shift = float(detach(self.shift))
        with constants():
            if not self.action.is_self_adjoint():
                self._refuse()
            probe = self.action.random_signs(1)
            image = self.roots * self.action.forward(probe)
            lead = tuple(image.shape[:-2])
            typical = float(image.square().mean().sqrt())
        if self.tol and abs(shift) < typical:  # the solution is up to 1 / shift times the signal, and so is the error
            with _finer(max(abs(shift) / typical, _FINEST / self.tol)):
                self.action = self.transform.bind_action(torch.float64)
        with constants():
            return lead, [self._item(self.action, lead, index, shift) for index in range(torch.Size(lead).numel())]

    def _item(self, action: LinearOperator, lead: tuple[int, ...], index: int, shift: float) -> Shifted:
        matrix = action.matrices(lead, True)[index]
        roots = detach(self.roots)

        def rows(chosen: Tensor) -> Tensor:
            blocks = [
                roots[..., own, :] * action.rows(own) * roots.mT for own in chosen.split(1 + (1 << 21) // self.size)
            ]
            return torch.cat([block.expand(*lead, -1, -1).flatten(0, -3)[index] if lead else block for block in blocks])

        preconditioner = Preconditioner.identity(self.size, roots)
        if action.kernel_rows is not None:
            order = torch.randperm(self.size, generator=torch.Generator().manual_seed(0), device="cpu").to(roots.device)
            preconditioner = Preconditioner.of(rows, order, shift)
        return Shifted(lambda x: matrix.matmul(x) + shift * x, preconditioner)

    def matmul(self, x: Tensor) -> Tensor:
        """``A x``, with derivatives."""
        return self.roots * self.action.forward(x * reciprocal(self.roots)) + self.shift * x

    def is_live(self) -> bool:
        return requires_grad(self.shift, *(self.transform.cache_inputs() or [self.action.forward(self.action.probe())]))


def _solve_densely(matrix: Tensor, rhs: Tensor) -> Tensor:
    shape, rhs = rhs.shape, as_columns(rhs) if matrix.ndim == 2 else rhs  # so that one factor serves every signal
    factor, failed = torch.linalg.cholesky_ex(matrix.detach())
    if holds(failed == 0) and not requires_grad(matrix):
        x = torch.cholesky_solve(rhs, factor)
    else:  # its backward is an outer product, where that of a factor costs as much as the factor
        x = torch.linalg.solve_ex(matrix, rhs.expand(*broadcast_shapes(matrix.shape[:-2], rhs.shape[:-2]), -1, -1))[0]
    errors = (matrix.detach() @ x.detach() - rhs.detach()).norm(dim=-2)
    sizes = rhs.detach().norm(dim=-2)
    if not holds((errors <= 1e-4 * sizes) | ~sizes.isfinite()):
        raise ConvergenceError(_SINGULAR)
    return from_columns(x, shape) if matrix.ndim == 2 else x


def _solve_by_iteration(system: System, rhs: Tensor, tol: float) -> Tensor:
    lead, items = system.prepare_iterations()

    def inverse(b: Tensor) -> Tensor:
        shape = (*broadcast_shapes(b.shape[:-2], lead), *b.shape[-2:])
        signals = b.expand(shape).reshape(-1, len(items), *b.shape[-2:]).unbind(1)
        solvers = [lambda columns, item=item: item.solve(columns, tol) for item in items]
        return torch.stack([Linear.apply(own, f, f) for own, f in zip(signals, solvers, strict=True)], 1).reshape(shape)

    if not system.is_live():
        return inverse(rhs)
    x = inverse(rhs.detach())
    return _FirstOrder.apply(x, rhs - system.matmul(x), inverse)


def solve(transform: Operator, f: Tensor, shift: Any) -> Tensor:
    """For flat signals ``(..., n, c)``."""
    system = System(transform, shift, "solve")
    wide = f.double()
    is_massless = system.roots == 0
    if system.size <= _SOLVED_DENSELY:
        x = _solve_densely(system.dense(), system.roots * wide)
    else:
        x = _solve_by_iteration(system, system.roots * wide, system.tol or basics.tolerance(f.dtype) / 10)
    x = x * reciprocal(system.roots)
    if not holds(~is_massless):  # such a point acts on no other, so its own row gives its value
        x = torch.where(is_massless, (wide - system.action.forward(x)) / system.shift, x)
    return x.to(f.dtype)


def logdet(transform: Operator, shift: Any, probes: int | None) -> Tensor:
    """In float64."""
    system = System(transform, shift, "logdet")
    if probes is None and system.size <= _EXACT_LOGDET:
        factor, failed = torch.linalg.cholesky_ex(system.dense())
        require(failed == 0, NOT_DEFINITE)
        return 2 * factor.diagonal(0, -2, -1).log().sum(-1)
    if probes is None:
        warnings.warn(
            f"the logdet of {system.size} points is estimated from {_DEFAULT_PROBES} probes; give probes to choose",
            stacklevel=3,
        )
    lead, items = system.prepare_iterations()
    with constants():
        signs = basics.probes(system.size, probes or _DEFAULT_PROBES, detach(system.roots))
        parts = zip(*(item.logdet(signs) for item in items), strict=True)
        value, left, right = (torch.stack(part).reshape((*lead, *part[0].shape)) for part in parts)
    if not system.is_live():
        return value
    return _FirstOrder.apply(value, (left * system.matmul(right)).sum((-2, -1)), lambda gradient: gradient)
