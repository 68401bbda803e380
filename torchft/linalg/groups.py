"""The shapes of a batch in groups of like size, so that one batched call serves each group."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchft._runtime.copies import uploaded
from torchft.linalg.normalized import NormalizedLaplacian, per_laplacian
from torchft.ops.entries import rows_of, take
from torchft.ops.sparse import Csr

_MOST_NUMBERS = 1 << 24  # in the dense matrices or the blocks of vectors of one group


class Group(NamedTuple):
    """``b`` shapes with ``m`` places each. Their points with mass come first, and the spare places have empty rows."""

    shapes: Tensor  # (b,): their numbers in the batch, on the host
    matrix: Csr  # (b m, b m)
    points: Tensor  # (b, m): the batch's point at each place
    is_real: Tensor  # (b, m): False at the spare places
    null: Tensor  # (b, m): the sum of a shape's null vectors, of which no two overlap
    piece: Tensor  # (b, m): which of those has that place, or −1

    def times(self, blocks: Tensor) -> Tensor:
        """The product with ``(b, m, c)``."""
        return self.matrix.matmul(blocks.flatten(0, 1)).view(blocks.shape)

    def part(self, on_host: Tensor) -> "Group":
        """The shapes at those places of the group."""
        chosen = uploaded(on_host, self.points.device)
        places = chosen[:, None] * self.points.shape[1] + torch.arange(self.points.shape[1], device=chosen.device)
        points, is_real, null, piece = (take(own, chosen) for own in self[2:])
        return Group(
            self.shapes[on_host],
            _blocks(self.matrix, places, is_real, places[:, 0].int()),
            points,
            is_real,
            null,
            piece,
        )

    def nullities(self) -> Tensor:
        return self.piece.amax(1) + 1


@per_laplacian
def capacities(laplacian: NormalizedLaplacian) -> list[int]:
    """How many eigenpairs each shape has."""
    before = pad((laplacian.root_mass > 0).cumsum(0), (1, 0))
    return take(before, uploaded(laplacian.offsets, before.device)).diff().tolist()


def note_full_mass(laplacian: NormalizedLaplacian) -> None:
    """Spares ``capacities`` its look at the device, for one who knows that every point has mass."""
    laplacian.cached("capacities", lambda: [end - start for start, end in itertools.pairwise(laplacian.offsets)])


def _size_class(size: int) -> int:
    """Rounds up to 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, ...: from 32 on, by under a quarter."""
    step = 1 << max(3, size.bit_length() - 3)
    return -(-size // step) * step


def groups(
    laplacian: NormalizedLaplacian, shapes: Sequence[int], width: int | None = None, are_connected: bool = False
) -> Iterator[Group]:
    """Of those shapes, which must have mass. Each will take that ``width`` of vectors, or a square matrix.

    If they ``are_connected``, the constant is taken for each one's only null vector, and the caller has to check that.
    """
    if not shapes:
        return
    sizes = capacities(laplacian)
    starts = [0, *itertools.accumulate(sizes)]
    device, ranked = laplacian.root_mass.device, laplacian.matrix
    if starts[-1] == laplacian.size:
        with_mass = torch.arange(laplacian.size, device=device)
    else:
        has_mass = laplacian.root_mass > 0
        with_mass = has_mass.nonzero()[:, 0]
        # A link to a point without mass has the weight zero, so it may point to any place.
        rank = (has_mass.cumsum(0, dtype=torch.int32) - 1).clamp_(min=0)
        ranked = ranked._replace(col=take(rank, ranked.col))
    null = None if are_connected else laplacian.null_space()

    def group_of(chosen: list[int]) -> Group:
        size = max(sizes[shape] for shape in chosen)
        first, count = uploaded([[starts[shape], sizes[shape]] for shape in chosen], device, torch.int32).split(1, 1)
        places = torch.arange(size, dtype=torch.int32, device=device)
        is_real = places < count
        points = with_mass[first + places * is_real]
        is_all = (
            chosen == sorted(chosen) and sum(sizes[shape] for shape in chosen) == len(chosen) * size == ranked.height
        )
        matrix = ranked if is_all else _blocks(ranked, points, is_real, first[:, 0])
        numbers = torch.tensor(chosen, device="cpu")
        if null is None:
            constant = normalize(laplacian.constant()[points] * is_real, eps=1e-300)
            return Group(numbers, matrix, points, is_real, constant, is_real.int() - 1)
        values = null.values[points] * is_real
        piece = torch.where(values > 0, null.col[points], laplacian.size)
        piece = torch.where(values > 0, piece - piece.amin(1, keepdim=True), -1)
        return Group(numbers, matrix, points, is_real, values, piece)

    by_size = sorted(shapes, key=lambda shape: _size_class(sizes[shape]))
    for size, alike in itertools.groupby(by_size, lambda shape: _size_class(sizes[shape])):
        members = list(alike)
        most = max(1, _MOST_NUMBERS // (size * (width or size)))
        yield from (group_of(members[start : start + most]) for start in range(0, len(members), most))


def _blocks(matrix: Csr, points: Tensor, is_real: Tensor, firsts: Tensor) -> Csr:
    """The rows of those points, with each shape's columns, which begin at ``firsts``, moved to its own block."""
    count, size = points.shape
    with_spare = matrix._replace(crow=torch.cat([matrix.crow, matrix.crow[-1:]]))
    rows = rows_of(with_spare, torch.where(is_real, points, matrix.height).flatten())
    owner = rows.rows() // size
    local = (rows.col - take(firsts, owner)).clamp_(min=0)
    return Csr(rows.crow, local.add_(owner, alpha=size), rows.values, count * size)


class Found(NamedTuple):
    """A group's ``values (b, k)`` in float64, orthonormal ``vectors (b, m, k)``, and for which shapes they hold."""

    values: Tensor
    vectors: Tensor
    is_done: Tensor


class Collected:
    """``values (shapes, k)`` and ``basis (shapes, longest, k)`` of a whole batch, and which shapes are done."""

    def __init__(self, laplacian: NormalizedLaplacian, count: int, dtype: torch.dtype) -> None:
        like = laplacian.root_mass
        self.offsets = uploaded(laplacian.offsets, like.device, torch.int32)
        self.sizes = [end - start for start, end in itertools.pairwise(laplacian.offsets)]
        self.values = like.new_zeros(len(self.sizes), count)
        self.basis = like.new_zeros(len(self.sizes), max(self.sizes), count, dtype=dtype)
        self.is_done = torch.zeros(len(self.sizes), dtype=torch.int32, device="cpu")

    def add(self, group: Group, found: Found) -> None:
        shapes = uploaded(group.shapes, self.values.device)
        count = found.values.shape[1]
        self.values[shapes, :count] = found.values
        self.is_done[group.shapes] = found.is_done.cpu().int()
        # The spare places hold zeros, and name their shape's first point again.
        rows = group.points + (shapes * self.basis.shape[1] - self.offsets[shapes])[:, None]
        self.basis.flatten(0, 1)[:, :count].index_add_(0, rows.flatten(), found.vectors.flatten(0, 1).to(self.basis))

    def put(self, shape: int, values: Tensor, vectors: Tensor) -> None:
        size, count = vectors.shape
        self.values[shape, :count] = values
        self.basis[shape, :size, :count] = vectors
