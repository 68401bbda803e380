"""Weighted undirected graphs."""

from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchft._checks import as_count, as_indices, as_numbers, as_tensor, require, require_memory
from torchft._runtime.deferred import establish, is_established
from torchft._runtime.modes import detach
from torchft._types import Array, Matrix
from torchft.domains.base import Domain, reject
from torchft.domains.matrices import entries, is_sparse, require_symmetric, stored_values
from torchft.domains.stiffness import degree_mass, from_edges, off_diagonal
from torchft.ops.assembly import edge_pattern
from torchft.ops.sparse import Csr, require_room

_BYTES_OF_A_NODE = 20  # in a Laplacian and its mass, without any edge
_MANY_NODES = "a graph of {:,} nodes, by num_nodes or by its greatest node id (number them from 0, without gaps),"


class Graph(Domain):
    """An undirected graph with weights that are not negative.

    Loops are ignored. Gradients reach every entry of a dense adjacency that asks for them, and else the stored ones.

    Args:
        adjacency: A symmetric matrix ``(n, n)``: dense, torch sparse, SciPy or ``torch_sparse``. Integers of shape
            ``(2, e)`` are an edge index, unless ``e`` is 2; see ``from_edges``.
        mass: Weights ``(n,)`` of the nodes. The default is 1.
        points: Coordinates ``(n, d)``, which let kernels act on the nodes too.

    Examples:
        >>> Graph([[0, 2], [2, 0]]).mass
        tensor([1., 1.])
    """

    _TENSORS = ("_weights", "_edges", "_mass", "_points")
    _edges: Tensor | None
    _points: Any

    def __init__(self, adjacency: Matrix, *, mass: Array | None = None, points: Array | None = None) -> None:
        if not is_sparse(adjacency):
            adjacency = as_tensor(adjacency, "adjacency")
            if adjacency.ndim == 2 and len(adjacency) == 2 != adjacency.shape[1] and not adjacency.is_floating_point():
                vars(self).update(vars(Graph.from_edges(adjacency, mass=mass, points=points)))
                return
        edges, weights, count = entries(adjacency, "adjacency")
        self._set_up(edges, weights, count, mass, points, "adjacency")
        advice = "adjacency must be symmetric: pass (A + A.T) / 2, or list each edge once with Graph.from_edges"
        require_symmetric(edges, weights, count, advice)
        # The caller's own matrix stays the source of the weights, so that later changes to it are seen.
        if isinstance(adjacency, Tensor) and adjacency.dtype == self.dtype:
            if adjacency.layout == torch.strided:
                self._weights, self._edges = adjacency, None
            elif adjacency.requires_grad and adjacency.is_leaf:
                self._weights = adjacency

    @classmethod
    def from_edges(
        cls,
        edge_index: Array,
        weights: Array | None = None,
        num_nodes: int | None = None,
        *,
        mass: Array | None = None,
        points: Array | None = None,
    ) -> "Graph":
        """Makes a graph from a list of edges.

        Args:
            edge_index: ``(2, e)``. An edge stands once, or in both directions, whose weights are averaged.
            weights: ``(e,)``. The default is 1.
            num_nodes: By default, as many as the points or the edges show.
            mass: Weights ``(n,)`` of the nodes.
            points: Coordinates ``(n, d)``.

        Returns:
            The graph.

        Examples:
            >>> len(Graph.from_edges([[0, 1], [1, 2]]))
            3
        """
        edges = as_tensor(edge_index, "edge_index")
        if edges.ndim != 2 or len(edges) != 2:
            raise ValueError(f"edge_index must have shape (2, e), got {tuple(edges.shape)}")
        if num_nodes is None and points is not None:
            num_nodes = len(as_tensor(points, "points"))
        elif num_nodes is None:
            num_nodes = int(edges.max()) + 1 if edges.numel() else 0
        count = as_count(num_nodes, "num_nodes")
        edges = as_indices(edges, "edge_index", count)
        edges = edges.mT.to(torch.int32, memory_format=torch.contiguous_format)
        if weights is None:
            weights = torch.ones(len(edges), device=edges.device)
            establish("weights", weights)
        weights = as_tensor(weights, "weights")
        if weights.shape != edges.shape[:1]:
            raise ValueError(f"weights must have shape ({len(edges)},), got {tuple(weights.shape)}")
        weights = weights.to(edges.device) if weights.is_cpu else weights  # whichever is on a GPU decides
        graph = cls.__new__(cls)
        graph._set_up(edges, weights, count, mass, points, "weights")
        return graph

    @classmethod
    def of_checked(
        cls, edge_index: Tensor, weights: Tensor, count: int, points: Tensor | None, mass: Tensor | None = None
    ) -> "Graph":
        """For the members of a batch, which may have no nodes."""
        graph = cls.__new__(cls)
        graph._set_up(edge_index.mT.contiguous(), weights, count, mass, points if count else None, "weights")
        return graph

    @staticmethod
    def side_by_side(graphs: Sequence["Graph"], offsets: Tensor) -> "Graph":
        """One graph with all of their edges, in a few calls. The nodes of each begin at its place in ``offsets``."""
        sizes = [len(graph) for graph in graphs]
        if all(graph._edges is None and not graph._learns_all_pairs() for graph in graphs):
            flat = torch.cat([graph._weights.flatten() for graph in graphs])
            listed = flat.nonzero()[:, 0]
            widths = offsets.diff()
            ends = widths.square().cumsum(0)
            owner = torch.searchsorted(ends, listed, right=True)
            place, width = listed - (ends - widths.square())[owner], widths[owner]
            return Graph.from_edges(
                torch.stack([place // width, place % width]) + offsets[owner], flat[listed], sum(sizes)
            )
        edges, weights = zip(*(graph.listed_edges() for graph in graphs), strict=True)
        counts = offsets.new_tensor([part.shape[0] for part in weights])
        joined = torch.cat(weights)
        firsts = offsets[:-1].repeat_interleave(counts, output_size=len(joined))
        return Graph.from_edges(torch.cat(edges, 1) + firsts, joined, sum(sizes))

    def _set_up(self, edges: Tensor, weights: Tensor, count: int, mass: Any, points: Any, name: str) -> None:
        require_room(count)
        super().__init__((count,))
        is_sound = is_established("weights", weights) and weights.element_size() >= 4
        self._weights = weights if is_sound else as_numbers(weights, name)
        self._points = None
        self._edges = edges.to(self._weights.device, torch.int32)
        if not is_sound:
            require(self._weights >= 0, f"{name} must not be negative")
            establish("weights", self._weights)
        self.mass = mass
        if points is not None:
            self.points = points

    def defining_tensors(self) -> list[Tensor]:
        weights, *others = super().defining_tensors()
        return [weights if weights.layout == torch.strided else stored_values(weights), *others]

    def _learns_all_pairs(self) -> bool:
        return self._edges is None and self._weights.requires_grad

    def defining_settings(self) -> tuple[Hashable, ...]:
        return (len(self), self._learns_all_pairs())

    def listed_edges(self) -> tuple[Tensor, Tensor]:
        """The index ``(2, e)`` and the weights from which ``from_edges`` makes this graph."""
        weights = self.defining_tensors()[0]
        if self._edges is None:
            listed = (weights != 0) | self._learns_all_pairs()
            return listed.nonzero().mT, weights[listed]
        return self._edges.mT, weights

    def assemble(self, normalized: bool = False, **options: Any) -> tuple[Csr, Tensor]:
        reject(options, self)
        matrix = from_edges(*self._links())
        return matrix, degree_mass(matrix) if normalized else self.mass

    def negated_adjacency(self) -> Csr:
        return off_diagonal(*self._links())

    def _links(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """As ``from_edges`` takes them. An edge that stands in both directions has half a share, and a loop none."""
        weights = self.defining_tensors()[0]

        def pattern() -> tuple[Tensor, ...]:
            require_memory(_BYTES_OF_A_NODE * len(self), self.device, _MANY_NODES, len(self))
            edges = detach(source).nonzero() if self._edges is None else detach(self._edges)
            crow, col, slots = edge_pattern(edges, len(self))
            directions = torch.ones_like(col).index_fill_(0, slots[:, 0].long(), 2)
            return crow, col, slots, (edges[:, 0] != edges[:, 1]) / directions.index_select(0, slots[:, 1]), edges

        source = (weights != 0) | self._learns_all_pairs() if self._edges is None else self._edges
        crow, col, slots, shares, edges = self._cache.constant("pattern", [source], pattern)
        weights = weights[edges[:, 0], edges[:, 1]] if self._edges is None else weights
        if not is_established("weights", weights):
            require((weights >= 0) & (weights < torch.inf), "edge weights must be finite and not negative")
        return crow, col, slots, weights * shares
