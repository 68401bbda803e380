"""Many graphs that are stored as one, as PyTorch Geometric batches them."""

import itertools
from collections.abc import Hashable, Sequence
from typing import Any, Self

from torch import Tensor

from torchft._runtime.copies import uploaded
from torchft.domains.base import Domain, Move
from torchft.domains.batch import Batch
from torchft.domains.graph import Graph
from torchft.ops.long_rows import note_bound
from torchft.ops.sparse import Csr


class GraphBatch(Batch):
    """The ``graph`` whose nodes begin a new member at each of the ``starts``. No edge may join two of those.

    Members are made only when asked for.
    """

    def __init__(self, graph: Graph, starts: Sequence[int]) -> None:
        Domain.__init__(self, graph.shape)
        self._graph = graph
        self._starts = tuple(starts)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)

    @property
    def offsets(self) -> Tensor:  # type: ignore[override]
        return uploaded(self._starts, self.device)

    @property
    def owner(self) -> Tensor:  # type: ignore[override]
        return self.owners()

    @property
    def members(self) -> tuple[Domain, ...]:
        edges, weights = self._graph.listed_edges()
        owners, order = self.owner[edges[0]].sort(stable=True)
        counts = owners.bincount(minlength=len(self._starts) - 1).tolist()
        local = (edges[:, order] - self.offsets[owners]).split(counts, 1)
        sizes = [end - start for start, end in itertools.pairwise(self._starts)]
        masses, points = (
            [None] * len(sizes) if values is None else values.split(sizes)
            for values in (self._graph.given_mass, self._points)
        )
        graphs = map(Graph.of_checked, local, weights[order].split(counts), sizes, points, masses)
        return tuple([graph.with_periods(self.axis_periods()) for graph in graphs])

    def lasting_members(self) -> tuple[Domain, ...]:
        return ()

    def members_keep(self, key: Hashable) -> bool:
        return False

    @property
    def _points(self) -> Tensor | None:  # type: ignore[override]
        return self._graph.points

    def _parts(self) -> Sequence[Domain]:
        return [self._graph]

    def defining_tensors(self) -> list[Tensor]:
        return self._graph.defining_tensors()

    def defining_settings(self) -> tuple[Hashable, ...]:
        return self._starts

    def named_tensors(self) -> dict[str, Tensor]:
        return self._graph.named_tensors()

    def replaced(self, tensors: dict[str, Tensor]) -> Self:
        return type(self)(self._graph.replaced(tensors), self._starts)

    def mapped(self, function: Move, move: Move | None = None, non_blocking: bool = False) -> Self:
        graph = self._graph.mapped(function, move, non_blocking)
        if graph is self._graph:
            return self
        other = type(self)(graph, self._starts)
        return other.sharing(self._cache_for(other, move, non_blocking))

    def negated_adjacency(self) -> Csr:
        matrix = self._graph.negated_adjacency()
        note_bound(matrix.crow, self.most_points())
        return matrix

    def assemble(self, **options: Any) -> tuple[Csr, Tensor]:
        return self._graph.assemble(**options)


class GraphStack(Graph):
    """Graphs of one size, with no link between them. Its ``shape`` is ``(..., n)``, as that of clouds in a tensor."""

    is_batch = is_stack = True

    def __repr__(self) -> str:
        return f"{len(self) // self.shape[-1]} graphs of {self.shape[-1]} nodes"

    @property
    def members(self) -> tuple[Domain, ...]:
        return self.cached("members", lambda: GraphBatch(self, self.shape_offsets()).members)

    def shape_offsets(self) -> tuple[int, ...]:
        return tuple(range(0, len(self) + 1, self.shape[-1]))
