"""A stiffness matrix with zero row sums and its diagonal mass, as one symmetric operator."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse.csgraph
import torch
from torch import Tensor

from torchft._cache import Cache
from torchft._tracing import plain
from torchft.linalg.basics import reciprocal
from torchft.ops.gram import root
from torchft.ops.sparse import Csr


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

    def __init__(self, matrix: Csr, root_mass: Tensor, offsets: Sequence[int]) -> None:
        self.matrix, self.root_mass, self.offsets = matrix, root_mass, tuple(offsets)
        self.twin: Pencil | None = None
        self.memo = Cache(128)

    @staticmethod
    def of(stiffness: Csr, mass: Tensor, offsets: Sequence[int]) -> "Pencil":
        # Summing the diagonal again in float64 keeps the null space exact for a float32 matrix.
        root_mass = root(mass.double())
        matrix = with_zero_row_sums(stiffness.having(stiffness.values.double())).scaled(reciprocal(root_mass))
        return Pencil(matrix, root_mass, offsets)

    @property
    def fixed(self) -> "Pencil":
        return self if self.twin is None else self.twin

    @property
    def size(self) -> int:
        return self.root_mass.shape[0]

    def detached(self) -> "Pencil":
        crow, col, values = (plain(part) for part in self.matrix[:3])
        return Pencil(Csr(crow, col, values, self.size), plain(self.root_mass), self.offsets)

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
            parts.append(Pencil(block, self.root_mass[first:last], (0, last - first)))
        return parts

    def diagonal(self) -> Tensor:
        return self.matrix.having(self.matrix.values * (self.matrix.rows() == self.matrix.col)).row_sums()

    def pieces(self) -> Csr:
        """The indicator ``(n, pieces)`` of the connected pieces. Points without mass belong to none."""
        fixed = self.fixed

        def build() -> Csr:
            links, present = fixed.matrix.scipy(), fixed.root_mass.numpy(force=True) > 0
            links.eliminate_zeros()
            labels = scipy.sparse.csgraph.connected_components(links, directed=False)[1]
            kinds, labels[present] = np.unique(labels[present], return_inverse=True)
            columns = torch.as_tensor(labels * present, device=fixed.root_mass.device)
            return Csr.from_rows(columns[:, None], fixed.root_mass.sign(), max(1, len(kinds)))

        return fixed.memo.constant("pieces", (), build)

    def null_space(self) -> Csr:
        """Its orthonormal basis, one column for each piece."""
        pieces = self.pieces()
        norms = root(pieces.times(self.root_mass[:, None].square(), transpose=True))
        return pieces.having(self.root_mass * pieces.times(reciprocal(norms))[:, 0])

    def bound(self) -> float:
        """A number above every eigenvalue, rounded up so that a small change of the matrix seldom moves it."""
        fixed = self.fixed

        def build() -> float:
            # Collatz–Wielandt: any positive vector bounds |A|, and power steps make the bound tight.
            magnitudes, vector = (
                fixed.matrix.having(fixed.matrix.values.abs()),
                torch.ones_like(fixed.root_mass)[:, None],
            )
            for _ in range(12):
                image = magnitudes.times(vector)
                bound = float((image / vector).max())
                if bound == 0:
                    return 1.0
                vector = (image / bound).clamp(min=1e-100)
            return 2 ** ((math.floor(16 * math.log2(bound) + 0.37) + 0.7) / 16)

        return fixed.memo.constant("bound", (), build)

    def scaled(self, least: float, greatest: float, dtype: torch.dtype) -> Csr:
        """The matrix with that interval of its spectrum mapped to [−1, 1]."""

        def build() -> Csr:
            diagonal = (self.matrix.rows() == self.matrix.col).double()
            return self.matrix.having(
                ((2 * self.matrix.values - (greatest + least) * diagonal) / (greatest - least)).to(dtype)
            )

        return self.memo.get(("scaled", least, greatest, dtype), (), build) if self.twin is None else build()
