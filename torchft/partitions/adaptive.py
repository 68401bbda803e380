"""The sparse partition that follows a domain, and a signal on it."""

import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchft._checks import as_count, as_numbers, as_positive
from torchft._runtime.cache import Cache, Inputs
from torchft._runtime.modes import detach, requires_grad
from torchft._types import Array
from torchft.domains.base import Domain
from torchft.domains.batch import block_diagonal
from torchft.domains.signals import Space
from torchft.linalg.basics import as_columns, reciprocal
from torchft.linalg.cells import Cells, in_steps, is_loose, merge, points_as_cells, shared_by_mass
from torchft.linalg.softening import memberships_of
from torchft.ops.entries import take, totals
from torchft.ops.sparse import Csr
from torchft.partitions.covering import Sampled
from torchft.partitions.matrices import Sparse
from torchft.partitions.memberships import Memberships

_FAINT = 1e-15  # of the greatest mass: the weight of a point that has none
_PASSES = 3  # of following a signal
_SWEEPS = 8  # of the fit whose error is followed
_LEAST_DENSITY = 0.02  # of nodes, where the fit has no error, beside 1 where it has the mean one
_ROUNDING = 1e-12  # of a signal's mean square: a squared error under this says nothing


class Nodes(NamedTuple):
    """The memberships of a domain's points, and where the nodes of each shape begin."""

    matrix: Csr
    offsets: tuple[int, ...]

    def carried(self, move: Callable[[Tensor], Tensor]) -> "Nodes":
        crow, col, values, width = self.matrix
        return Nodes(Csr(move(crow), move(col), move(values), width), self.offsets)


class Adaptive(Sampled):
    """A sparse partition made from the data: nodes of about equal mass, whose memberships follow the domain's links.

    Neighbouring points merge into cells, and the cells are then softened until they overlap. It needs no coordinates,
    takes linear time on the domain's device, and gives a point at most 12 nodes. A shape gets the same partition alone
    and in any batch. The partition is a discrete choice, so gradients hold it fixed.

    Connected pieces share the count by their mass. One that is lighter than a cell gets a node on top of the count,
    and so does a point without links. No shape gets more nodes than it has points. Clouds ``(..., n, d)`` give
    components ``(..., nodes, channels)``; if their counts differ, the last nodes of some are empty.

    Args:
        count: The number of nodes on each shape.
        ratio: In its place: a shape of ``n`` linked points gets ``⌈n / ratio⌉`` nodes.
        signal: One on the domain, with any channels. The nodes are denser where a fit to it errs more, and the
            memberships stop at its fronts.

    Examples:
        >>> from torchft import DiscreteTransform, Grid
        >>> step = (torch.arange(100) >= 50).float()
        >>> DiscreteTransform(Adaptive(2), Grid(100))(step).round()
        tensor([0., 1.])
    """

    signal: Tensor | None

    def __init__(self, count: int | None = None, *, ratio: float | None = None, signal: Array | None = None) -> None:
        super().__init__()
        if (count is None) == (ratio is None):
            raise ValueError("give exactly one of count and ratio")
        self.count = None if count is None else as_count(count, "count")
        self.ratio = None if ratio is None else as_positive(ratio, "ratio")
        if self.ratio is not None and self.ratio < 1:
            raise ValueError(f"ratio is the number of points for each node, and so at least 1; got {ratio}")
        self.register_buffer("signal", None if signal is None else detach(as_numbers(signal, "signal")).clone())
        self._cache = Cache(4)

    def extra_repr(self) -> str:
        size = f"count={self.count}" if self.ratio is None else f"ratio={self.ratio:g}"
        return size if self.signal is None else f"{size}, following a signal"

    def cache_inputs(self) -> Inputs:
        return self.own_inputs(self.count, self.ratio)

    def key(self) -> Hashable | None:
        return ("adaptive", self.count, self.ratio) if self.signal is None else None

    def weights_on(self, domain: Domain) -> Tensor:
        """A point without mass counts for next to nothing, so that a node of such points still has their mean."""
        mass = domain.mass
        return torch.where(mass > 0, mass, (_FAINT * mass.detach().max()).clamp(min=1e-35))

    def matrix_on(self, domain: Domain) -> Csr:
        return self._nodes(domain).matrix

    def node_offsets_on(self, domain: Domain) -> tuple[int, ...]:
        return self._nodes(domain).offsets

    def _nodes(self, domain: Domain) -> Nodes:
        if (key := self.key()) is not None:
            return domain.cached_constant(key, lambda: self._build(domain))
        return self._cache.constant(
            "nodes", [*domain.cache_inputs(), *self.cache_inputs()], lambda: self._build(domain)
        )

    def _build(self, domain: Domain) -> Nodes:
        if domain.members_keep(self.key()):
            return _joined([self._nodes(member) for member in domain.members])
        if requires_grad(*domain.cache_inputs()):
            domain = domain.mapped(detach)
        owner = domain.owners()
        shapes = len(domain.shape_offsets()) - 1
        cells = points_as_cells(*domain.assemble(), owner, domain.shape_offsets())
        if self.ratio is None:
            counts = owner.new_full((shapes,), min(self.count or 0, len(domain)))
        else:
            counts = (totals(owner, (~is_loose(cells)).double(), shapes) / self.ratio).ceil().long()

        if self.signal is None:
            nodes = _partition(cells, owner, counts)
        else:
            signal = Space.of(domain).read(self.signal.to(domain.device), "signal", domain.device)[0]
            nodes = _following(as_columns(signal).double(), cells, owner, counts)
        return _padded(nodes) if domain.is_stack else nodes


def _partition(cells: Cells, owner: Tensor, counts: Tensor) -> Nodes:
    wanted = shared_by_mass(cells, owner, counts)
    rounds, points = merge(cells, wanted)
    matrix = memberships_of(rounds, wanted, len(points))
    offsets = torch.searchsorted(take(owner, points), torch.arange(len(counts) + 1, device=owner.device))
    return Nodes(matrix, tuple(offsets.tolist()))


def _following(signal: Tensor, cells: Cells, owner: Tensor, counts: Tensor) -> Nodes:
    """The cells run along the signal's fronts, and are small where a fit errs.

    A link over which the signal changes by ``Δ`` is divided by ``1 + Δ² / mean Δ²``, as by Perona and Malik (1990).
    Each pass then multiplies the mass by the root of ``0.02 + √(e / mean e)``, for the last fit's squared error ``e``.
    """

    def mean(values: Tensor, weights: Tensor, shapes: Tensor) -> Tensor:
        """Over each one's shape."""
        sums, counted = (totals(shapes, part, len(counts)) for part in (weights * values, weights))
        return take(sums * reciprocal(counted), shapes)

    links, mass = cells.links, cells.mass.double()
    rounding = _ROUNDING * mean(signal.square().sum(1), mass, owner) + 1e-300
    rows = links.rows()
    changes = signal.new_zeros(len(rows))
    for channel in signal.mT.contiguous():  # one at a time, to save memory
        changes += (take(channel, rows) - take(channel, links.col)).square()
    typical = mean(changes, (rows != links.col).double(), take(owner, rows)) + take(rounding, rows)
    cells = cells._replace(links=links.with_values(in_steps(links.values / (1 + changes / typical))))

    nodes, need = _partition(cells, owner, counts), mass
    for _ in range(_PASSES):
        errors = _local_errors(signal, nodes.matrix, mass) + rounding
        need = need * (_LEAST_DENSITY + (errors / mean(errors, mass, owner)).sqrt()).sqrt()
        nodes = _partition(cells._replace(mass=in_steps(need)), owner, counts)
    return nodes


def _local_errors(signal: Tensor, matrix: Csr, mass: Tensor) -> Tensor:
    """The squared error of a fit, transformed and transformed back.

    The fit takes a fixed number of sweeps, where a solve would depend on the other shapes of a batch.
    """
    memberships = Memberships(
        Sparse(matrix.with_values(matrix.values.double()), is_ragged=True).both_ways(), torch.float64
    ).weighed(mass)
    residual = signal
    for _ in range(_SWEEPS):
        residual = residual - memberships.inverse(memberships.direct(residual))
    return memberships.inverse(memberships.direct(residual.square().sum(1, keepdim=True)))[:, 0]


def _joined(parts: Sequence[Nodes]) -> Nodes:
    offsets = itertools.accumulate([part.matrix.width for part in parts], initial=0)
    return Nodes(block_diagonal([part.matrix for part in parts]), tuple(offsets))


def _padded(nodes: Nodes) -> Nodes:
    """Gives each shape as many nodes as the one with the most."""
    matrix = nodes.matrix
    offsets = matrix.col.new_tensor(nodes.offsets)
    most = max(end - start for start, end in itertools.pairwise(nodes.offsets))
    shape = torch.searchsorted(offsets, matrix.col, right=True, out_int32=True) - 1
    columns = matrix.col - take(offsets, shape) + most * shape
    even = tuple([most * place for place in range(len(nodes.offsets))])
    return Nodes(Csr(matrix.crow, columns, matrix.values, even[-1]), even)
