"""A stiffness matrix ``L`` and its diagonal mass ``W``, as one symmetric operator ``A = W^(−1/2) L W^(−1/2)``.

``L φ = λ W φ`` becomes ``A v = λ v`` with ``v = W^(1/2) φ``. Where the rows of ``L`` sum to zero, each connected
component gives a null vector ``W^(1/2) 1``. It is known exactly, so the solvers never have to find it. A graph's
symmetric Laplacian has the roots of the degrees, its *balance*, in the place of that ``1``.
"""

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchft._runtime.cache import Cache
from torchft._runtime.modes import detach
from torchft.linalg.basics import reciprocal
from torchft.linalg.cells import pieces_of
from torchft.ops.entries import greatest, selected, take, totals
from torchft.ops.gram import safe_sqrt
from torchft.ops.smoothing import sparse_step
from torchft.ops.sparse import Csr

T = TypeVar("T")


def with_zero_row_sums(matrix: Csr, balance: Tensor | None = None) -> Csr:
    """Replaces the diagonal, which the pattern must have, so that ``balance``, or a constant, is taken to zero."""

    def sums(off: Csr) -> Tensor:
        return off.row_sums() if balance is None else off.matmul(balance[:, None])[:, 0] / balance

    if (places := matrix.diagonal_places()) is not None:
        off = matrix.with_values(matrix.values.index_fill(0, places.long(), 0))
        return off.plus_diagonal(-sums(off))
    rows = matrix.rows()
    is_diagonal = rows == matrix.col
    off = matrix.with_values(matrix.values.masked_fill(is_diagonal, 0))
    return off.with_values(torch.addcmul(off.values, is_diagonal, sums(off).index_select(0, rows), value=-1))


def spectral_bounds(matrix: Csr, shapes: int, steps: int) -> Tensor:
    """A bound ``(shapes,)`` on the spectrum of each of that many equal blocks.

    Collatz–Wielandt: any positive vector gives one for ``|A|``, and power steps make it tight.
    """
    magnitudes = matrix.with_values(matrix.values.abs())
    image = magnitudes.row_sums().view(shapes, -1)
    units = image.amax(1, keepdim=True).clamp(min=1e-200)  # by which no step overflows
    rates = units.reciprocal().expand_as(image).flatten()
    floor = (-1e-100 * units).expand_as(image).reshape(-1, 1)  # which keeps the vector positive
    vector = (image / units).clamp(min=1e-100).view(-1, 1)
    for _ in range(steps - 2):
        vector = sparse_step(magnitudes, vector, torch.empty_like(vector), b=floor, d=rates, step=-1.0)
    return (magnitudes.matmul(vector) / vector).view(shapes, -1).amax(1)


def per_laplacian(build: Callable[["NormalizedLaplacian"], T]) -> Callable[["NormalizedLaplacian"], T]:
    """For a constant that is derived from a normalised Laplacian: it is built once, from the detached copy."""

    @functools.wraps(build)
    def kept(laplacian: "NormalizedLaplacian") -> T:
        return laplacian.cached(build.__name__, lambda: build(laplacian.detached))

    return kept


class NormalizedLaplacian:
    """``matrix`` is ``W^(−1/2) L W^(−1/2)`` in float64, with empty rows for points without mass.

    It never changes, so what it derives needs no validation. One that carries gradients keeps nothing itself,
    and has a constant copy, ``detached``, that does.
    """

    balance: Tensor | None = None

    def __init__(
        self,
        matrix: Csr,
        root_mass: Tensor,
        offsets: Sequence[int],
        trusted: bool = True,
        balance: Tensor | None = None,
    ) -> None:
        self.matrix = matrix
        self.root_mass = root_mass
        self.balance = balance
        self.offsets = tuple(offsets)
        self.trusted = trusted  # whether it is positive semi-definite by construction
        self.constant_copy: NormalizedLaplacian | None = None
        self._cache = Cache(128)

    @staticmethod
    def of(
        stiffness: Csr,
        mass: Tensor,
        offsets: Sequence[int],
        potential: Tensor | None,
        trusted: bool,
        balance: Tensor | None = None,
    ) -> "NormalizedLaplacian":
        """``potential`` holds the sums of the rows, unless they are zero."""
        # Summing the diagonal again in float64 keeps the null space exact for a float32 matrix.
        balance = None if balance is None else balance.double()
        matrix = with_zero_row_sums(stiffness.with_values(stiffness.values.double()), balance)
        if potential is not None:
            matrix = matrix.plus_diagonal(potential.double())
        root_mass = safe_sqrt(mass.double())
        return NormalizedLaplacian(matrix.scaled(reciprocal(root_mass)), root_mass, offsets, trusted, balance)

    def cached(self, key: Hashable, build: Callable[[], T]) -> T:
        """A constant that is derived from this normalised Laplacian, built once."""
        return self.constant_copy.cached(key, build) if self.constant_copy else self._cache.constant(key, (), build)

    def decided(self, key: Hashable, *given: Any) -> Any:
        """``Cache.decision``, kept with this normalised Laplacian."""
        return self.constant_copy.decided(key, *given) if self.constant_copy else self._cache.decision(key, *given)

    def has_unit_mass(self) -> bool:
        """Whether the mass is a constant 1 everywhere, so that signals need no weighting."""
        return self.constant_copy is None and self.cached("unit mass", lambda: bool((self.root_mass == 1).all()))

    @property
    def requires_grad(self) -> bool:
        """Whether it carries gradients."""
        return self.constant_copy is not None

    @property
    def detached(self) -> "NormalizedLaplacian":
        return self if self.constant_copy is None else self.constant_copy

    @property
    def size(self) -> int:
        return self.root_mass.shape[0]

    def detached_copy(self) -> "NormalizedLaplacian":
        crow, col, values = (detach(part) for part in self.matrix[:3])
        balance = None if self.balance is None else detach(self.balance)
        matrix = Csr(crow, col, values, self.size)
        return NormalizedLaplacian(matrix, detach(self.root_mass), self.offsets, self.trusted, balance)

    def shapes(self) -> list["NormalizedLaplacian"]:
        """The diagonal blocks of a batch."""
        if len(self.offsets) == 2:
            return [self]
        if self.constant_copy is None:
            return self.cached("shapes", self._split)
        parts = self._split()
        for part, constant_copy in zip(parts, self.constant_copy.shapes(), strict=True):
            part.constant_copy = constant_copy
        return parts

    def _split(self) -> list["NormalizedLaplacian"]:
        parts = []
        matrix = self.detached.matrix.with_values(self.matrix.values)
        for block, (first, last) in zip(matrix.blocks(self.offsets), itertools.pairwise(self.offsets), strict=True):
            balance = None if self.balance is None else self.balance[first:last]
            root_mass = self.root_mass[first:last]
            parts.append(NormalizedLaplacian(block, root_mass, (0, last - first), self.trusted, balance))
        return parts

    def constant(self) -> Tensor:
        """What a constant signal is in its coordinates."""
        return self.root_mass if self.balance is None else self.root_mass * self.balance

    def gershgorin(self) -> Tensor:
        """``(n,)``: the reach of each row's disc. The largest bounds the spectrum, and is 2 on a normalised graph."""
        constant = self.constant()
        return self.matrix.with_values(self.matrix.values.abs()).matmul(constant[:, None])[:, 0] * reciprocal(constant)

    def diagonal(self) -> Tensor:
        return self.matrix.diagonal()

    @per_laplacian
    def components(self) -> Csr:
        """The indicator ``(n, components)`` of the connected components. Points without mass belong to none."""
        is_link = self.matrix.values != 0
        piece = pieces_of(self.matrix if is_link.all() else selected(self.matrix, is_link))
        present = self.root_mass > 0
        counts = (totals(piece, present.long(), self.size) > 0).cumsum(0)  # of the pieces with mass, up to each
        columns = (take(counts, piece) - 1) * present
        return Csr.from_rows(columns[:, None], self.root_mass.sign(), max(1, int(counts[-1:].sum())))

    @per_laplacian
    def _free_components(self) -> tuple[Csr, int]:
        """The indicator of the components on which a constant has no energy, and their number.

        The others have a potential, or a link to a point without mass, which holds its neighbours toward zero.
        """
        matrix = self.matrix
        components = self.components()
        constant = self.constant()[:, None]
        sizes = matrix.with_values(matrix.values.abs()).matmul(constant)
        rounding = torch.finfo(torch.float64).eps * (8 + matrix.crow.diff()[:, None]) * sizes
        leaks = (matrix.matmul(constant).abs() > rounding)[:, 0]
        # A component scores 0 if it has no mass, 1 if it is free, and 2 if any of its points leaks.
        owner = components.col
        free = greatest(owner, components.values * (1 + leaks), components.width) == 1
        count = int(free.sum())
        columns = take((free.cumsum(0) - 1).clamp(min=0), owner)
        return Csr.from_rows(columns[:, None], components.values * take(free, owner), max(1, count)), count

    def nullity(self) -> int:
        """The number of vectors in ``null_space``. It is zero if no constant is free of energy."""
        return self._free_components()[1]

    def null_space(self) -> Csr:
        """The unit constants that have no energy, one column for each component; a column of zeros if none has."""
        components = self._free_components()[0]
        norms = safe_sqrt(components.matmul(self.constant()[:, None].square(), transpose=True))
        return components.with_values(self.constant() * components.matmul(reciprocal(norms))[:, 0])

    @per_laplacian
    def bound(self) -> float:
        """A number above every eigenvalue, rounded up so that a small change of the matrix seldom moves it."""
        bound = float(spectral_bounds(self.matrix, 1, steps=12))
        return 2 ** ((math.floor(16 * math.log2(bound) + 0.37) + 0.7) / 16) if bound else 1.0

    @per_laplacian
    def rounding_scale(self) -> float:
        """Rounding moves low eigenvalues by about ε times this: a component's greatest mean diagonal, by mass.

        A sliver has little mass, so this can lie many decades under the largest eigenvalue.
        """
        components = self.components()
        mass = self.root_mass[:, None].square()
        totals = components.matmul(torch.cat([mass * self.diagonal()[:, None], mass], 1), transpose=True)
        return min(self.bound(), 2 * float((totals[:, 0] * reciprocal(totals[:, 1])).max())) or self.bound()

    def is_graded(self) -> bool:
        """Whether a few points, such as a sliver's, are far stiffer than the rest."""
        return self.bound() > 1e3 * self.rounding_scale()

    def scaled(self, least: float, greatest: float, dtype: torch.dtype) -> Csr:
        """The matrix with that interval of its spectrum mapped to [−1, 1]."""

        def build() -> Csr:
            diagonal = (self.matrix.rows() == self.matrix.col).double()
            values = (2 * self.matrix.values - (greatest + least) * diagonal) / (greatest - least)
            return self.matrix.with_values(values.to(dtype))

        return self.cached(("scaled", least, greatest, dtype), build) if self.constant_copy is None else build()


@per_laplacian
def capacity(laplacian: NormalizedLaplacian) -> int:
    """How many eigenpairs there are."""
    return int(laplacian.root_mass.count_nonzero())
