"""``(T + shift · I)⁻¹`` and ``log det(T + shift · I)``.

In orthonormal coordinates the sum is ``A = W^½ T W^−½ + shift · I``, which is symmetric for a self-adjoint transform.
A small one is factored, and autograd does the rest. A large one is iterated on, for as long as that is cheaper than a
factor, with derivatives attached:

    x = A⁻¹ f      has   dx = A⁻¹ (df − dA x),
    log det A      has   d = tr(A⁻¹ dA), estimated on the same probes as the value.

All of it runs in float64, since the sum is often badly conditioned.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torchft._checks import ConvergenceError, as_numbers, holds, require, require_finite, require_memory
from torchft._runtime.interrupts import decomposed
from torchft._runtime.modes import Ambient, broadcast_shapes, constants, detach, is_plain_call, requires_grad
from torchft.domains.holder import as_shift
from torchft.linalg import basics
from torchft.linalg.basics import as_columns, from_columns, reciprocal
from torchft.linalg.gmres import gmres
from torchft.linalg.krylov import FirstOrder, Linear
from torchft.linalg.preconditioners import Nystrom, Preconditioner, Vecchia, left_by_nystrom
from torchft.linalg.shifted import MOST_STEPS, NOT_DEFINITE, Shifted
from torchft.linalg.symmetric import Cholesky, from_lower_half
from torchft.ops.gram import safe_sqrt
from torchft.summation.planning import PAIR
from torchft.transforms.linear_operator import MANY_PROBES, LinearOperator
from torchft.transforms.operator import Operator

_SOLVED_DENSELY = 3000  # points, up to which a factor is always taken, and has derivatives of every order
_MOST_FACTORED = 16_000  # points, at which the matrix and its factor take 4 GB
# Seconds on two cores, of which only the ratios matter: to make an entry, to read it, and for a factor by n³.
_ENTRY, _STORED, _FACTOR = 1.2e-8, 3e-10, 6e-12
_LOW_RANK = 30.0  # times the shift: what Nyström's preconditioner may leave, and still be tried before Vecchia's
_MILD, _MILD_STEPS = 2.0, 40  # a transform of up to so many times the shift takes no more steps than these
_EXACT_LOGDET = 8192  # points, up to which the matrix and its gradient fit in 2 GB
_DEFAULT_PROBES = 32
_FINEST = 1e-11  # the tolerance of the fast sums in a solve
_SYMMETRY = 1e-10  # of a matrix, for which one half may stand
_SINGULAR = "T + shift·I is singular, or too nearly so to be solved; change the shift"
_ROUNDED_BY = 2e-3
_ROUNDED = "the solution is too large for {dtype}, whose rounding would show in a prediction; give a float64 signal"
FINER = Ambient(1.0)  # the factor for the tolerance of any fast sum that is bound now


def _as_shift(shift: Any, transform: Operator, action: LinearOperator) -> Tensor:
    """As ``(..., n or 1, 1)``."""
    given = as_numbers(as_shift(shift), "shift").to(action.source_mass.device)
    if given.numel() == 1:
        return given.reshape(1, 1)
    domain = transform.end_domains()[0]
    shape = transform.signal_spaces()[0].shape
    for own in (shape, (action.width,)):
        if given.shape[-len(own) :] == own:
            return given.flatten(-len(own))[..., None]
    if given.shape[-2:] in ((action.width, 1), (1, 1)):
        return given
    if domain.is_batch and given.numel() == len(domain.shape_offsets()) - 1:
        return given.flatten()[domain.owners(), None]
    with constants():
        items = action.forward(action.probe()).shape[:-2]
    if items and given.shape in (items, (*items, 1)):
        return given.reshape(*items, 1, 1)
    raise ValueError(
        f"shift must be one number, or one for each point, {shape}, or for each item; got shape {tuple(given.shape)}"
    )


class System:
    """``A``, for each item of a batch of geometries. A multiple of the identity in the transform joins the shift."""

    def __init__(self, transform: Operator, shift: Any, purpose: str) -> None:
        source, target = transform.signal_spaces()
        if source != target:
            raise ValueError(
                f"{purpose} needs signals of one shape, but this takes {source.shape} to {target.shape}; use pinv"
            )
        transform, factor = transform.without_identity()
        shift = as_shift(shift) if factor is None else as_shift(shift).to(factor.device) + factor
        self.scales: Tensor | None = None  # by which the signals of a row-normalised transform become its twin's
        similar = transform.symmetrised()
        if similar is not None and not (
            purpose == "solve" and holds(shift.abs() > 1)
        ):  # past its spectrum, GMRES will do
            with contextlib.suppress(ValueError):  # rows with negative sums have no twin
                transform, self.scales = similar[0], similar[1]()
        self.transform = transform
        self.action = transform.bind_action(torch.float64)
        self.shift = _as_shift(shift, transform, self.action)
        self.size = self.action.width
        self.roots = safe_sqrt(self.action.source_mass)
        self.is_plain = is_plain_call()  # torch's tools cannot follow the shortcuts that a plain call takes
        self.is_mild = False  # whether the shift seems to outweigh the transform, as in an equation of the second kind
        self.is_symmetric = True  # until it is found not to be
        self.parts = [own for own in transform.modules() if isinstance(own, Operator)]
        self.tol = max((own.summed_to() or 0 for own in self.parts), default=0)

    def take_in_massless_points(self) -> None:
        """Gives them the greatest mass, unless they are idle: as under a kernel, where they act on no point at all."""
        is_massless = self.roots == 0
        if holds(~is_massless):
            return
        is_idle = holds(self.action.forward(is_massless * self.action.probe()) == 0)
        if not is_idle:
            self.roots = torch.where(is_massless, self.roots.detach().max().clamp(min=1e-150), self.roots)
            self.is_symmetric = False

    def dense(self, asymmetry: float) -> Tensor:
        """Also finds whether it is symmetric, to that share of its norm."""
        is_one = self.shift.ndim == self.roots.ndim == 2 and self.is_plain
        if is_one and (entries := self.transform.symmetric_entries()) is not None:
            return self._from_entries(entries)
        matrix = self.roots * self.action.dense() * reciprocal(self.roots).mT
        require_finite(matrix, "the transform's matrix is not finite")
        values = matrix.detach()
        self.is_symmetric &= holds((values - values.mT).norm() <= asymmetry * values.norm())
        diagonal = matrix.diagonal(0, -2, -1) + self.shift[..., 0]
        return matrix.expand(*diagonal.shape, -1).diagonal_scatter(diagonal, 0, -2, -1)

    def _from_entries(self, entries: Callable[[slice, slice], Tensor]) -> Tensor:
        has_unit_mass = not self.roots.requires_grad and holds(self.roots == 1)

        def weighted(rows: slice, columns: slice) -> Tensor:
            return self.roots[rows] * entries(rows, columns) * self.roots[columns].mT

        matrix = from_lower_half(entries if has_unit_mass else weighted, self.shift[:, 0].expand(self.size))
        require_finite(matrix, "the transform's matrix is not finite")
        return matrix

    def prepare_iterations(self) -> tuple[tuple[int, ...], list["_Item"]]:
        """The shape of the batch, and its items with no derivatives. Fast sums become as fine as the shift needs."""
        shift = float(detach(self.shift).abs().min())
        with constants():
            is_radial = self.transform.symmetric_entries() is not None
            self.is_symmetric = self.is_symmetric and (is_radial or self.action.is_self_adjoint())
            signs = self.action.random_signs(1)
            image = self.roots * self.action.forward(torch.cat([signs, torch.ones_like(signs)], -1))
            lead = tuple(broadcast_shapes(image.shape[:-2], self.shift.shape[:-2]))
            typical = float(image[..., 0].square().mean().sqrt())
            smooth = float((image[..., 1].square().mean() / self.roots.square().mean()).sqrt())
        self.is_mild = max(typical, smooth) < _MILD * shift
        if self.tol and shift < typical:  # the solution is up to 1 / shift times the signal, and so is the error
            with FINER.set(max(shift / typical, _FINEST / self.tol)):
                self.action = self.transform.bind_action(torch.float64)
        kind = _Item if self.is_symmetric else _UnsymmetricItem
        with constants():
            return lead, [kind(self, lead, index) for index in range(torch.Size(lead).numel())]

    def matmul(self, x: Tensor) -> Tensor:
        """``A x``, with derivatives."""
        return self.roots * self.action.forward(x * reciprocal(self.roots)) + self.shift * x

    def is_live(self) -> bool:
        if inputs := self.transform.cache_inputs():
            return requires_grad(self.shift, *inputs)
        if self.action.kernel_rows is None:
            return requires_grad(self.shift, self.action.forward(self.action.probe()))
        first = torch.zeros(1, dtype=torch.long, device=self.roots.device)  # a row depends on all that a product does
        return requires_grad(self.shift, self.roots, self.action.rows(first))


class _Item:
    """One matrix of the batch, with the ways to solve it in the order in which they are tried."""

    def __init__(self, system: System, lead: tuple[int, ...], index: int) -> None:
        self.system = system
        self.action = system.action
        self.lead = lead
        self.index = index
        self.matrix = self.action.matrices(lead, True)[index]
        self.roots = detach(system.roots)
        self.shifts = self._own(detach(system.shift))
        order = torch.randperm(system.size, generator=torch.Generator().manual_seed(0), device="cpu")
        self.order = order.to(self.roots.device)
        self._stored: Tensor | None = None  # the matrix, without the shifts
        self._solver: Callable[[Tensor, float], Tensor] | None = None
        self._untried = self._solvers()

    def _own(self, values: Tensor) -> Tensor:
        return values.expand(*self.lead, -1, -1).flatten(0, -3)[self.index] if self.lead else values

    def _matmul(self, x: Tensor) -> Tensor:
        return (self.matrix.matmul(x) if self._stored is None else self._stored @ x) + self.shifts * x

    def _rows(self, chosen: Tensor) -> Tensor:
        if self._stored is not None:
            return self._stored[chosen]
        out = self.roots.new_empty(len(chosen), self.system.size)
        for own, block in zip(*(part.split(1 + (1 << 18) // self.system.size) for part in (chosen, out)), strict=True):
            block.copy_(self._own(self.roots[..., own, :] * self.action.rows(own) * self.roots.mT))
        return out

    def _preconditioners(self) -> Iterator[Preconditioner]:
        if self.action.kernel_rows is None:
            yield Nystrom.identity(self.system.size, self.roots)
            return
        makers: list[Callable[[], Preconditioner]] = [lambda: Nystrom.with_shifts(self._rows, self.order, self.shifts)]
        if (plain := self.system.transform.matrix_entries()) is not None and not self.lead:
            blocks = plain.blocks
            entries = plain._replace(blocks=lambda index: self.roots[index] * blocks(index) * self.roots[index].mT)
            is_smooth = left_by_nystrom(entries, self.order, float(self.shifts.mean())) < _LOW_RANK
            makers.insert(is_smooth, lambda: Vecchia.of(entries, self.order, self.shifts))
        yield from (make() for make in makers)

    def preconditioned(self) -> Shifted:
        return Shifted(self._matmul, next(self._preconditioners()))

    def _solvers(self) -> Iterator[Callable[[Tensor, float], Tensor]]:
        """Iterating stops when it has cost as much as a factor, so that falling back at most doubles the time."""
        size = self.system.size
        every = torch.arange(size, device=self.roots.device)
        may_be_stored = size <= _MOST_FACTORED and self.action.kernel_rows is not None
        if may_be_stored and any(own.has_slow_products() for own in self.system.parts):
            self._stored = self._rows(every)
        if self.system.is_mild:  # then a preconditioner would cost more than all the steps
            yield Shifted(self._matmul, Nystrom.identity(size, self.roots), _MILD_STEPS).solve
        if size > _MOST_FACTORED:
            yield from (Shifted(self._matmul, own).solve for own in self._preconditioners())
            return
        yield self.preconditioned()._replace(steps=self._affordable_steps()).solve
        cause = "the factor for {:,} points, where the shift is too small to iterate,"
        require_memory((2 if self._stored is None else 1) * 8 * size**2, every.device, cause, size)
        matrix, self._stored = self._rows(every) if self._stored is None else self._stored, None
        yield _by_factor(matrix, self.shifts, True)

    def _affordable_steps(self) -> int:
        size = self.system.size
        product = 1e-3 + (2e-7 * size if self.system.tol else 0) + (0.1 if self.system.tol else 1) * 3 * PAIR * size**2
        affordable = (_ENTRY * size**2 + _FACTOR * size**3) / product
        if self._stored is not None:
            affordable = _FACTOR * size / _STORED
        return min(MOST_STEPS, max(50, int(0.7 * affordable)))

    def solve(self, rhs: Tensor, tol: float) -> Tensor:
        self._solver = self._solver or next(self._untried)
        while True:
            try:
                return self._solver(rhs, tol)
            except ConvergenceError:
                if (following := next(self._untried, None)) is None:
                    raise
                self._solver = following

    def solve_transposed(self, rhs: Tensor, tol: float) -> Tensor:
        return self.solve(rhs, tol)

    def logdet(self, probes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return self.preconditioned().logdet(probes)


class _UnsymmetricItem(_Item):
    """The same with GMRES, and no preconditioner. A gradient solves with the transpose, which is such an item too."""

    is_transposed = False

    def _matmul(self, x: Tensor) -> Tensor:
        times = self.action.transposed if self.is_transposed else self.action.forward
        inner, outer = reciprocal(self.roots), self.roots
        image = inner * times(outer * x) if self.is_transposed else outer * times(inner * x)
        return self._own(image) + self.shifts * x

    def _solvers(self) -> Iterator[Callable[[Tensor, float], Tensor]]:
        size = self.system.size
        steps = MOST_STEPS if size > _MOST_FACTORED else self._affordable_steps()
        yield lambda rhs, tol: gmres(self._matmul, rhs, tol, steps)
        if size <= _MOST_FACTORED:
            matrix = self._own(self.roots * self.action.dense() * reciprocal(self.roots).mT)
            yield _by_factor(matrix.mT if self.is_transposed else matrix, self.shifts, False)

    @functools.cached_property
    def _transposed(self) -> "_UnsymmetricItem":
        other = _UnsymmetricItem(self.system, self.lead, self.index)
        other.is_transposed = True
        return other

    def solve_transposed(self, rhs: Tensor, tol: float) -> Tensor:
        return self._transposed.solve(rhs, tol)


def _by_factor(matrix: Tensor, shifts: Tensor, is_symmetric: bool) -> Callable[[Tensor, float], Tensor]:
    matrix.diagonal().add_(shifts[:, 0])
    inverse = _factored(matrix, is_symmetric)
    return lambda rhs, _: _checked(matrix, inverse(rhs), rhs)


def _factored(matrix: Tensor, is_symmetric: bool) -> Callable[[Tensor], Tensor]:
    """Cholesky's factor, or else one with pivots."""
    if is_symmetric and (factor := Cholesky(matrix)).exists:
        return factor.inverse_times
    lu, pivots, _ = decomposed(torch.linalg.lu_factor_ex, matrix)
    return lambda rhs: torch.linalg.lu_solve(lu, pivots, rhs)


def _checked(matrix: Tensor, x: Tensor, rhs: Tensor) -> Tensor:
    errors = (matrix.detach() @ x.detach() - rhs.detach()).norm(dim=-2)
    sizes = rhs.detach().norm(dim=-2)
    if not holds((errors <= 1e-4 * sizes) | ~sizes.isfinite()):
        raise ConvergenceError(_SINGULAR)
    return x


def _solve_densely(system: System, rhs: Tensor) -> Tensor:
    matrix = system.dense(_SYMMETRY)
    shape, rhs = rhs.shape, as_columns(rhs) if matrix.ndim == 2 else rhs  # so that one factor serves every signal
    is_plain = matrix.ndim == 2 and system.is_plain and system.is_symmetric
    if matrix.requires_grad and is_plain and (factor := Cholesky.of(matrix)).exists:
        x = factor.solve(matrix, rhs)
    elif requires_grad(matrix):  # the backward of this is an outer product, where that of a factor costs as much as it
        x = torch.linalg.solve_ex(matrix, rhs.expand(*broadcast_shapes(matrix.shape[:-2], rhs.shape[:-2]), -1, -1))[0]
    else:
        x = _factored(matrix, system.is_symmetric)(rhs)
    x = _checked(matrix, x, rhs)
    return from_columns(x, shape) if matrix.ndim == 2 else x


def _solve_by_iteration(system: System, rhs: Tensor, tol: float) -> Tensor:
    lead, items = system.prepare_iterations()

    there = [functools.partial(item.solve, tol=tol) for item in items]
    back = [functools.partial(item.solve_transposed, tol=tol) for item in items]

    def inverse(b: Tensor, transpose: bool = False) -> Tensor:
        shape = (*broadcast_shapes(b.shape[:-2], lead), *b.shape[-2:])
        signals = b.expand(shape).reshape(-1, len(items), *b.shape[-2:]).unbind(1)
        solvers = (back, there) if transpose else (there, back)
        return torch.stack(list(map(Linear.apply, signals, *solvers)), 1).reshape(shape)

    if not system.is_live():
        return inverse(rhs)
    x = inverse(rhs.detach())
    return FirstOrder.apply(x, rhs - system.matmul(x), functools.partial(inverse, transpose=True))


def solve(transform: Operator, f: Tensor, shift: Any) -> Tensor:
    """For flat signals ``(..., n, c)``."""
    system = System(transform, shift, "solve")
    system.take_in_massless_points()
    wide = f.double() if system.scales is None else f * system.scales
    is_massless = system.roots == 0
    if system.size <= _SOLVED_DENSELY:
        x = _solve_densely(system, system.roots * wide)
    else:
        x = _solve_by_iteration(system, system.roots * wide, system.tol or basics.tolerance(f.dtype) / 10)
    x = x * reciprocal(system.roots)
    if not holds(~is_massless):  # such a point acts on no other, so its own row gives its value
        x = torch.where(is_massless, (wide - system.action.forward(x)) / system.shift, x)
    if f.dtype != torch.float64 and system.is_plain and not _survives_rounding(system, x, wide):
        warnings.warn(_ROUNDED.format(dtype=f.dtype), stacklevel=6)  # the caller of Transform.solve
    return (x if system.scales is None else x / system.scales).to(f.dtype)


def _survives_rounding(system: System, x: Tensor, f: Tensor) -> bool:
    """Whether float32 holds a solution so well that the transform takes it back to the signal."""
    with torch.no_grad():
        if not (x.norm(dim=-2) > 10 * f.norm(dim=-2)).any():
            return True
        return not (system.action.forward(x - x.float()).norm(dim=-2) > _ROUNDED_BY * f.norm(dim=-2)).any()


def logdet(transform: Operator, shift: Any, probes: int | None) -> Tensor:
    """In float64."""
    system = System(transform, shift, "logdet")
    if probes is None and system.size <= _EXACT_LOGDET:
        matrix = system.dense(max(1e-6, system.tol))
        _require_symmetric(system)
        if system.is_plain and (factor := Cholesky.of(matrix)).exists:
            return factor.logdet(matrix)
        lower, failed = decomposed(torch.linalg.cholesky_ex, matrix)
        require(failed == 0, NOT_DEFINITE)
        return 2 * lower.diagonal(0, -2, -1).log().sum(-1)
    if probes is None:
        warnings.warn(
            f"the logdet of {system.size} points is estimated from {_DEFAULT_PROBES} probes; give probes to choose",
            stacklevel=3,
        )
    require_memory(5 * 8 * system.size * (probes or 0), system.roots.device, MANY_PROBES, probes, system.size)
    lead, items = system.prepare_iterations()
    _require_symmetric(system)
    with constants():
        signs = basics.probes(system.size, probes or _DEFAULT_PROBES, detach(system.roots))
        parts = zip(*(item.logdet(signs) for item in items), strict=True)
        value, left, right = (torch.stack(part).reshape((*lead, *part[0].shape)) for part in parts)
    if not system.is_live():
        return value
    return FirstOrder.apply(value, (left * system.matmul(right)).sum((-2, -1)), lambda gradient: gradient)


def _require_symmetric(system: System) -> None:
    if not system.is_symmetric:
        raise ValueError("logdet needs a self-adjoint or a row-normalised transform, and this one is neither")
