"""Domains from PyTorch Geometric, without importing it."""

from typing import Any, TypeAlias

from torchft.domains.base import Domain
from torchft.domains.batch import batch
from torchft.domains.cloud import PointCloud
from torchft.domains.graph import Graph
from torchft.domains.mesh import Mesh

PyGData: TypeAlias = Any
"""A ``Data`` or a ``Batch`` of PyTorch Geometric, which this package does not import."""


def from_pyg(data: PyGData, k: int = 16) -> Domain:
    """Makes a domain from PyTorch Geometric's ``Data`` or ``Batch``.

    Args:
        data: It becomes a mesh if it has ``face``, a graph if it has ``edge_index``, and else a cloud of its ``pos``.
            Weights come from ``edge_weight``.
        k: The number of neighbours in a cloud.

    Returns:
        A domain, on which the data's ``x`` is a signal. A ``Batch`` gives a batch.

    Examples:
        >>> from types import SimpleNamespace as Data  # or: from torch_geometric.data import Data
        >>> from_pyg(Data(pos=[[0.0, 0.0], [1.0, 0.0]]))
        PointCloud(2 points)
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
