"""Domains from PyTorch Geometric, without importing it."""

from typing import Any

from torchft.domains.base import Domain
from torchft.domains.batch import batch
from torchft.domains.cloud import PointCloud
from torchft.domains.graph import Graph
from torchft.domains.mesh import Mesh


def from_pyg(data: Any, k: int = 16) -> Domain:
    """A ``Data`` becomes a mesh if it has ``face``, a graph if it has ``edge_index``, and else a cloud of its ``pos``.

    Weights come from ``edge_weight``. A ``Batch`` becomes a batch, on which its ``x`` is a signal.
    """
    if hasattr(data, "to_data_list"):
        return batch([from_pyg(item, k) for item in data.to_data_list()])
    points, faces, edges = (getattr(data, name, None) for name in ("pos", "face", "edge_index"))
    if points is not None and faces is not None:
        return Mesh(points, faces.mT)
    if edges is not None:
        return Graph.from_edges(edges, getattr(data, "edge_weight", None), data.num_nodes, points=points)
    if points is None:
        raise ValueError("data must have pos or edge_index")
    return PointCloud(points, k)
