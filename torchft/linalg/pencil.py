"""A stiffness matrix ``L`` and its diagonal mass ``W``, as one symmetric operator ``A = W^(−1/2) L W^(−1/2)``.

``L φ = λ W φ`` becomes ``A v = λ v`` with ``v = W^(1/2) φ``. Where the rows of ``L`` sum to zero, each connected piece
gives a null vector ``W^(1/2) 1``. It is known exactly, so the solvers never have to find it.
"""

import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import numpy as np
import scipy
import torch
from torch import Tensor

from torchft._runtime.cache import Cache
from torchft._runtime.modes import plain
from torchft.linalg.basics import reciprocal
from torchft.ops.gram import root
from torchft.ops.sparse import Csr

T = TypeVar("T")


def with_zero_row_sums(matrix: Csr) -> Csr:
    """Replaces the diagonal, which the pattern must have."""
    rows = matrix.rows()
    diagonal = rows == matrix.col
    off = matrix.having(torch.where(diagonal, 0, matrix.values))
    return matrix.having(torch.where(diagonal, -off.row_sums().index_select(0, rows), matrix.values))


class Pencil:
    """``matrix`` is ``W^(−1/2) L W^(−1/2)`` in float64, with empty rows for points without mass.

    A pencil never changes, so what it derives needs no validation. One that carries gradients keeps nothing itself,
    and has a constant twin, ``fixed``, that does.
    """

    def __init__(self, matrix: Csr, root_mass: Tensor, offsets: Sequence[int], trusted: bool = True) -> None:
        self.matrix = matrix
        self.root_mass = root_mass
        self.offsets = tuple(offsets)
        self.trusted = trusted  # whether it is positive semi-definite by construction
        self.twin: Pencil | None = None
        self.memo = Cache(128)

    @staticmethod
    def of(stiffness: Csr, mass: Tensor, offsets: Sequence[int], potential: Tensor | None, trusted: bool) -> "Pencil":
        """``potential`` holds the sums of the rows, unless they are zero."""
        # Summing the diagonal again in float64 keeps the null space exact for a float32 matrix.
        matrix = with_zero_row_sums(stiffness.having(stiffness.values.double()))
        if potential is not None:
            matrix = matrix.plus_diagonal(potential.double())
        root_mass = root(mass.double())
        return Pencil(matrix.scaled(reciprocal(root_mass)), root_mass, offsets, trusted)

    def remember(self, key: Hashable, build: Callable[[], T]) -> T:
        """A constant that is derived from this pencil, built once."""
        return self.fixed.memo.constant(key, (), build)

    def has_unit_mass(self) -> bool:
        """Whether the mass is a constant 1 everywhere, so that signals need no weighting."""
        return self.twin is None and self.remember("unit mass", lambda: bool((self.root_mass == 1).all()))

    @property
    def is_tracked(self) -> bool:
        """Whether it carries gradients."""
        return self.twin is not None

    @property
    def fixed(self) -> "Pencil":
        return self if self.twin is None else self.twin

    @property
    def size(self) -> int:
        return self.root_mass.shape[0]

    def detached(self) -> "Pencil":
        crow, col, values = (plain(part) for part in self.matrix[:3])
        return Pencil(Csr(crow, col, values, self.size), plain(self.root_mass), self.offsets, self.trusted)

    def shapes(self) -> list["Pencil"]:
        """The diagonal blocks of a batch."""
        if len(self.offsets) == 2:
            return [self]
        if self.twin is None:
            return self.memo.constant("shapes", (), self._split)
        parts = self._split()
        for part, twin in zip(parts, self.twin.shapes(), strict=True):
            part.twin = twin
        return parts

    def _split(self) -> list["Pencil"]:
        crow, col, values, _ = self.matrix
        entries = self.fixed.matrix.crow.numpy(force=True)[list(self.offsets)]
        parts = []
        for (first, last), (start, end) in zip(
            itertools.pairwise(self.offsets), itertools.pairwise(entries.tolist()), strict=True
        ):
            block = Csr(crow[first : last + 1] - start, col[start:end] - first, values[start:end], last - first)
            parts.append(Pencil(block, self.root_mass[first:last], (0, last - first), self.trusted))
        return parts

    def diagonal(self) -> Tensor:
        return self.matrix.diagonal()

    def pieces(self) -> Csr:
        """The indicator ``(n, pieces)`` of the connected pieces. Points without mass belong to none."""
        fixed = self.fixed

        def build() -> Csr:
            links = fixed.matrix.scipy()
            present = fixed.root_mass.numpy(force=True) > 0
            links.eliminate_zeros()
            labels = scipy.sparse.csgraph.connected_components(links, directed=False)[1]
            kinds, labels[present] = np.unique(labels[present], return_inverse=True)
            columns = torch.as_tensor(labels * present, device=fixed.root_mass.device)
            return Csr.from_rows(columns[:, None], fixed.root_mass.sign(), max(1, len(kinds)))

        return fixed.memo.constant("pieces", (), build)

    def _free_pieces(self) -> tuple[Csr, int]:
        """The indicator of the pieces on which a constant has no energy, and their number.

        The others have a potential, or a link to a point without mass, which holds its neighbours toward zero.
        """
        fixed = self.fixed

        def build() -> tuple[Csr, int]:
            matrix = fixed.matrix
            pieces = fixed.pieces()
            constant = fixed.root_mass[:, None]
            sizes = matrix.having(matrix.values.abs()).times(constant)
            rounding = torch.finfo(torch.float64).eps * (8 + matrix.crow.diff()[:, None]) * sizes
            leaks = (matrix.times(constant).abs() > rounding).double()
            free = (pieces.times(leaks, transpose=True) == 0) & (pieces.times(constant, transpose=True) > 0)
            count = int(free.sum())
            owner = pieces.col.long()
            columns = (free.cumsum(0) - 1).clamp(min=0)[owner]
            return Csr.from_rows(columns, pieces.values * free[owner, 0], max(1, count)), count

        return fixed.memo.constant("free pieces", (), build)

    def nullity(self) -> int:
        """The number of vectors in ``null_space``."""
        return self._free_pieces()[1]

    def null_space(self) -> Csr:
        """The normalised constants that have no energy, one column for each piece; a column of zeros if none has."""
        pieces = self._free_pieces()[0]
        norms = root(pieces.times(self.root_mass[:, None].square(), transpose=True))
        return pieces.having(self.root_mass * pieces.times(reciprocal(norms))[:, 0])

    def bound(self) -> float:
        """A number above every eigenvalue, rounded up so that a small change of the matrix seldom moves it."""
        fixed = self.fixed

        def build() -> float:
            # Collatz–Wielandt: any positive vector bounds |A|, and power steps make the bound tight.
            magnitudes = fixed.matrix.having(fixed.matrix.values.abs())
            vector = torch.ones_like(fixed.root_mass)[:, None]
            for _ in range(12):
                image = magnitudes.times(vector)
                bound = float((image / vector).max())
                if bound == 0:
                    return 1.0
                vector = (image / bound).clamp(min=1e-100)
            return 2 ** ((math.floor(16 * math.log2(bound) + 0.37) + 0.7) / 16)

        return fixed.memo.constant("bound", (), build)

    def rounding_scale(self) -> float:
        """Rounding moves the low eigenvalues by about ε times this: the greatest mean diagonal, by mass, of a piece.

        A sliver has little mass, so this can lie many decades under the largest eigenvalue.
        """
        fixed = self.fixed

        def build() -> float:
            pieces = fixed.pieces()
            mass = fixed.root_mass[:, None].square()
            totals = pieces.times(torch.cat([mass * fixed.diagonal()[:, None], mass], 1), transpose=True)
            return min(fixed.bound(), 2 * float((totals[:, 0] * reciprocal(totals[:, 1])).max())) or fixed.bound()

        return fixed.memo.constant("rounding scale", (), build)

    def is_graded(self) -> bool:
        """Whether a few points, such as a sliver's, are far stiffer than the rest."""
        return self.bound() > 1e3 * self.rounding_scale()

    def scaled(self, least: float, greatest: float, dtype: torch.dtype) -> Csr:
        """The matrix with that interval of its spectrum mapped to [−1, 1]."""

        def build() -> Csr:
            diagonal = (self.matrix.rows() == self.matrix.col).double()
            return self.matrix.having(
                ((2 * self.matrix.values - (greatest + least) * diagonal) / (greatest - least)).to(dtype)
            )

        return self.memo.get(("scaled", least, greatest, dtype), (), build) if self.twin is None else build()
