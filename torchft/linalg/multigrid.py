"""A V-cycle on a hierarchy of F-transforms: an approximate inverse of ``A + σ I`` that is made of sparse products.

A few steps of Jacobi's method remove the rough part of an error. The smooth part is restricted to the nodes of a
partition, where Galerkin's matrix ``Pᵀ A P`` poses the same problem, and so on down to a size that is solved densely.
The same steps in reverse, on the way up, make the cycle symmetric and positive definite.

The steps are ℓ1-Jacobi's (Baker, Falgout, Kolev and Yang, 2011): with ``d = r / (|A| r)`` for a positive ``r``, the
eigenvalues of ``d A`` are at most 1, so that no bound has to be estimated. A sliver ties its corners together, and no
step that moves one at a time can move them. So the stiffest points of each level are also solved together.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchft._runtime.interrupts import decomposed
from torchft.linalg.basics import reciprocal
from torchft.linalg.coarsening import prolongation
from torchft.ops.cholesky import NOT_DEFINITE
from torchft.ops.entries import galerkin, rows_of, take
from torchft.ops.renumbering import local_order, renumbered
from torchft.ops.rows import new_rows
from torchft.ops.smoothing import multiply, sparse_step
from torchft.ops.sparse import Csr, for_pattern

DENSE = 1024  # points, up to which a level is solved densely
_NODES = 300  # at which coarsening aims to end on a CPU. A device saves launches by ending near DENSE.
_MOST_LEVELS = 16
_ROUGH = 0.07  # the eigenvalue of d A from which the steps damp an error
# The inverse roots of Chebyshev's cubic on that interval.
_STEPS = tuple(2 / (1 + _ROUGH + (1 - _ROUGH) * math.cos(math.pi * (root + 0.5) / 3)) for root in range(3))
_STIFF = 4.0  # times the median diagonal entry
# The most stiff points: so many times the root of the entries, which bounds their share of a cycle; and in all.
_STIFF_SHARE, _MOST_STIFF = 2.0, 4096
_RIDGES = (1e-15, 1e-12, 1e-9)  # of the diagonal, for a dense matrix that rounding has made singular


class _Dense(NamedTuple):
    """``A = L Lᵀ``. The factor is made in float64, and stays positive definite when it is rounded."""

    lower: Tensor

    @staticmethod
    def of(dense: Tensor) -> "_Dense":
        for ridge in _RIDGES:
            dense.diagonal().mul_(1 + ridge)
            lower, failed = torch.linalg.cholesky_ex(dense)
            if not failed:
                return _Dense(lower)
        raise ValueError(NOT_DEFINITE)

    def solve(self, b: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self.lower, b, upper=False)
        return torch.linalg.solve_triangular(self.lower.mT, half, upper=True)


class _Stiff(NamedTuple):
    """The stiffest ``points`` of a level, their ``rows`` of its matrix, and the ``block`` among them."""

    points: Tensor
    rows: Csr
    block: _Dense

    @staticmethod
    def of(matrix: Csr, stiffness: Csr) -> "_Stiff | None":
        diagonal = stiffness.diagonal()
        is_linked = stiffness.crow.diff() > 1
        typical = torch.where(is_linked, diagonal, torch.nan).nanmedian()
        count = int((is_linked & (diagonal > _STIFF * typical)).sum())
        if not count:
            return None
        count = min(count, max(DENSE, int(_STIFF_SHARE * math.sqrt(len(matrix.col)))), _MOST_STIFF)
        points = (diagonal * is_linked).topk(count).indices.sort().values
        return _Stiff(points, rows_of(matrix, points), _Dense.of(renumbered(matrix, points).dense()))

    def to(self, dtype: torch.dtype) -> "_Stiff":
        return _Stiff(self.points, _cast(self.rows, dtype), _Dense(self.block.lower.to(dtype)))

    def relax(self, x: Tensor, b: Tensor) -> None:
        own = take(b, self.points)
        x.index_add_(0, self.points, self.block.solve(sparse_step(self.rows, x, own, b=own)))


class _Level(NamedTuple):
    matrix: Csr
    damping: Tensor  # d
    stiff: _Stiff | None
    prolongation: Csr
    restriction: Csr

    def to(self, dtype: torch.dtype) -> "_Level":
        matrix, prolongation, restriction = (_cast(own, dtype) for own in (self.matrix, *self[3:]))
        return _Level(matrix, self.damping.to(dtype), self.stiff and self.stiff.to(dtype), prolongation, restriction)


def _cast(matrix: Csr, dtype: torch.dtype) -> Csr:
    return matrix.with_values(matrix.values.to(dtype))


class Multigrid:
    """The levels of ``matrix = (A + σ I) / unit``, whose points are renumbered. It never changes.

    Args:
        matrix: ``A``, symmetric and with a diagonal in its pattern.
        shift: ``σ``, which makes it positive definite.
        constant: A vector to which ``A`` gives little or no energy, as a normalised Laplacian does to ``√mass``.
        nodes: How many the last level needs at least, if it is to give eigenvectors.
    """

    def __init__(self, matrix: Csr, shift: float, constant: Tensor, nodes: int = 0) -> None:
        largest = max(DENSE, 2 * nodes)
        nodes = max(nodes, _NODES if constant.is_cpu else DENSE * 9 // 10)
        self.order = local_order(matrix, matrix.height)
        matrix = _cast(matrix if self.order is None else renumbered(matrix, self.order), torch.float64)
        matrix = matrix.plus_diagonal(matrix.values.new_full((matrix.height,), shift))
        self.unit = float(matrix.diagonal().median())  # so that float32 holds the numbers
        if not self.unit > 0:
            raise ValueError(NOT_DEFINITE)
        self.matrix = matrix.with_values(matrix.values.div_(self.unit))
        constant = self.inside(constant.double())
        self._has_mass = constant > 0
        self._constant = torch.where(self._has_mass, constant / constant.max(), 1)

        self._memberships: list[tuple[Csr, Csr]] = []  # with their transposes first
        self._levels: list[_Level] = []
        matrix = self.matrix
        while matrix.height > largest:
            matrix = self._add_level(matrix, None if self._levels else self._constant, nodes)
        self._last = _Dense.of(matrix.dense())
        self._in_float32 = [level.to(torch.float32) for level in self._levels]

    def _add_level(self, matrix: Csr, constant: Tensor | None, nodes: int) -> Csr:
        """Returns the next matrix. Below the first level, the ``constant`` is one."""
        stiffness = matrix if constant is None else matrix.scaled(constant)
        damping = reciprocal(stiffness.with_values(stiffness.values.abs()).row_sums())
        if len(self._levels) < _MOST_LEVELS:
            memberships = prolongation(stiffness, nodes)
        else:
            memberships = Csr(torch.zeros_like(matrix.crow), matrix.col[:0], matrix.values[:0].float(), 0)
        transposed = memberships.transposed()
        up, down = _cast(memberships, torch.float64), _cast(transposed, torch.float64)
        if constant is not None:
            damping *= constant.square()
            up.values.mul_(take(constant, up.rows()))
            down.values.mul_(take(constant, down.col))
        self._memberships += [(transposed, memberships)]
        self._levels.append(_Level(matrix, damping, _Stiff.of(matrix, stiffness), up, down))
        return galerkin(transposed, stiffness, memberships)

    def inside(self, x: Tensor) -> Tensor:
        """``x (n, ...)`` in its own order of the points."""
        return x if self.order is None else take(x, self.order)

    def outside(self, x: Tensor) -> Tensor:
        """Undoes ``inside``."""
        return x if self.order is None else torch.empty_like(x).index_copy_(0, self.order.long(), x)

    def cycle(self, columns: int, dtype: torch.dtype, lift: float = 0.0) -> "Cycle":
        """``lift`` is a further shift, on the last level alone."""
        last = (
            _Dense.of(torch.addmm(self._mass, self._last.lower, self._last.lower.mT, beta=lift)) if lift else self._last
        )
        return Cycle(self._levels_in(dtype), _Dense(last.lower.to(dtype)), columns)

    def _levels_in(self, dtype: torch.dtype) -> list[_Level]:
        return self._levels if dtype == torch.float64 else self._in_float32

    @functools.cached_property
    def _mass(self) -> Tensor:
        """Galerkin's, on the last level."""
        size = self.matrix.height
        weights = self._constant.square() if self._levels else self._has_mass.double()
        mass = Csr.from_rows(torch.arange(size, device=weights.device)[:, None], weights, size)
        for transposed, memberships in self._memberships:
            mass = galerkin(transposed, mass, memberships)
        return mass.dense()

    @functools.cached_property
    def _spectrum(self) -> tuple[Tensor, Tensor]:
        """Of the last level. With its matrix ``L Lᵀ`` and mass ``M``, the lowest pairs are the top of ``L⁻¹ M L⁻ᵀ``."""
        lower = self._last.lower
        half = torch.linalg.solve_triangular(lower, self._mass, upper=False)
        inverses, mix = decomposed(torch.linalg.eigh, torch.linalg.solve_triangular(lower, half.mT, upper=False))
        values = 1 / inverses.flip(0).clamp(min=1e-15 * inverses[-1:])
        return values.cpu(), torch.linalg.solve_triangular(lower.mT, mix.flip(1) * values.sqrt(), upper=True)

    def coarse_value(self, count: int) -> float:
        """The last level's ``count``-th eigenvalue, or infinity if it has fewer."""
        values = self._spectrum[0]
        return float(values[count - 1]) if count <= len(values) else math.inf

    def coarse_pairs(self, count: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """The lowest eigenpairs of the last level, prolonged to unit vectors. It may have fewer than ``count``."""
        values, vectors = self._spectrum[0][:count], self._spectrum[1][:, :count].to(dtype, copy=True).contiguous()
        for level in reversed(self._levels_in(dtype)):
            vectors = multiply(level.prolongation, vectors, new_rows(level.matrix.height, len(values), vectors))
        return values.to(vectors.device), vectors


def multigrid(matrix: Csr, shift: float, constant: Tensor | None, nodes: int = 0) -> Multigrid:
    """It is kept with the matrix. The default ``constant`` is one."""
    given = matrix.values.new_ones(matrix.height) if constant is None else constant

    def build() -> Multigrid:
        return Multigrid(matrix, shift, given, nodes)

    return for_pattern(("multigrid", shift, nodes), matrix.crow, matrix.col, build, matrix.values, given)


class Cycle:
    """Applies one V-cycle to ``(n, columns)``. It has memory of its own, and each call overwrites the last result."""

    def __init__(self, levels: list[_Level], last: _Dense, columns: int) -> None:
        self._levels = levels
        self._last = last
        sizes = [(level.matrix.height, level.matrix.height, level.restriction.height) for level in levels]
        self._memory = [[new_rows(size, columns, last.lower) for size in own] for own in sizes]

    def __call__(self, b: Tensor, depth: int = 0) -> Tensor:
        if depth == len(self._levels):
            return self._last.solve(b).contiguous()
        matrix, damping, stiff, up, down = self._levels[depth]
        x, spare, below = self._memory[depth]

        torch.mul(b, _STEPS[0] * damping[:, None], out=x)
        for step in _STEPS[1:]:
            x, spare = sparse_step(matrix, x, spare, u=x, b=b, d=damping, step=step), x
        if stiff:
            stiff.relax(x, b)
        if down.height:
            multiply(down, sparse_step(matrix, x, spare, b=b), below)
            sparse_step(up, self(below, depth + 1), x, u=x, step=-1.0)
        if stiff:
            stiff.relax(x, b)
        for step in reversed(_STEPS):
            x, spare = sparse_step(matrix, x, spare, u=x, b=b, d=damping, step=step), x
        return x
