"""Domains from PyTorch Geometric, without importing it."""

import itertools
import warnings
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchft._checks import require
from torchft._runtime.cache import cache_of
from torchft.domains.base import Domain
from torchft.domains.batch import Batch
from torchft.domains.cloud import PointCloud
from torchft.domains.graph import Graph
from torchft.domains.graph_batch import GraphBatch
from torchft.domains.matrices import entries
from torchft.domains.mesh import Mesh

_UNUSED = "edge_attr has one number for each edge, and is not used; if those are weights, put them in edge_weight"

PyGData: TypeAlias = Any
"""A ``Data`` or a ``Batch`` of PyTorch Geometric, which this package does not import."""


def from_pyg(data: PyGData, k: int = 16) -> Domain:
    """Makes a domain from PyTorch Geometric's ``Data`` or ``Batch``.

    Args:
        data: It becomes a mesh if it has ``face``, a graph if it has ``edge_index``, and else a cloud of its ``pos``.
            ``adj_t`` stands for ``edge_index``. Weights come from ``edge_weight``, as it is now, and get gradients.
        k: The number of neighbours in a cloud.

    Returns:
        A domain, on which the data's ``x`` is a signal. A ``Batch`` gives a batch.

    Examples:
        >>> from types import SimpleNamespace as Data  # or: from torch_geometric.data import Data
        >>> from_pyg(Data(pos=[[0.0, 0.0], [1.0, 0.0]]))
        PointCloud(2 points)
    """
    points, faces = (getattr(data, name, None) for name in ("pos", "face"))
    is_batch = hasattr(data, "to_data_list")
    if (points is None or faces is None) and (graph := _graph(data, points)) is not None:
        if not is_batch:
            return graph
        ends = data.batch[graph.listed_edges()[0]]
        require(ends[0] == ends[1], "edge_index joins nodes of different graphs of the batch")
        return GraphBatch(graph, _starts(data))
    starts = _starts(data) if is_batch else None
    if points is None:
        raise ValueError("data must have pos, edge_index or adj_t")
    if starts is None:
        return PointCloud(points, k) if faces is None else Mesh(points, faces.mT)

    clouds = points.split([end - start for start, end in itertools.pairwise(starts)])
    if faces is None:
        return Batch([PointCloud(cloud, k) for cloud in clouds])
    owners, order = data.batch[faces[0]].sort(stable=True)
    by_mesh = faces.mT[order].split(owners.bincount(minlength=len(clouds)).tolist())
    return Batch([Mesh(cloud, own - start) for cloud, own, start in zip(clouds, by_mesh, starts, strict=False)])


def is_pyg(value: object) -> bool:
    return not isinstance(value, Tensor) and hasattr(type(value), "edge_attrs")


def _starts(data: PyGData) -> list[int]:
    """From ``batch``, which pooling layers keep up to date where they do not ``ptr``."""
    owners, count = data.batch, data.num_graphs
    require(owners[1:] >= owners[:-1], "the nodes of a Batch must be in the order of their graphs")

    def find() -> Tensor:
        return torch.searchsorted(owners.contiguous(), torch.arange(count + 1, device=owners.device))

    starts = cache_of(owners).sizes("starts", [owners, count], find)
    is_whole = starts[0] == 0 and starts[-1] == len(owners)  # unless it names more graphs than it counts
    return starts if is_whole else [0, *owners.bincount().cumsum(0).tolist()]


def _graph(data: PyGData, points: Tensor | None) -> Graph | None:
    edges, adjacency, weights = (getattr(data, name, None) for name in ("edge_index", "adj_t", "edge_weight"))
    if edges is None and adjacency is None:
        return None
    if edges is None:
        pairs, values, count = entries(adjacency, "adj_t")
        return Graph.from_edges(pairs.mT, values, count, points=points)

    features = getattr(data, "edge_attr", None)
    could_be_weights = features is not None and features.is_floating_point() and features.numel() == edges.shape[1] > 0
    if weights is None and could_be_weights:
        warnings.warn(_UNUSED, stacklevel=3)
    weights = weights[:, 0] if weights is not None and weights.shape == (edges.shape[1], 1) else weights
    count = len(data.batch) if hasattr(data, "to_data_list") else data.num_nodes
    return Graph.from_edges(edges, weights, count, points=points)
