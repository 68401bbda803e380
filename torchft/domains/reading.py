"""Every argument becomes a domain here, and nowhere else.

Where an argument has two readings, it gets the one that its field means. Where both are plausible, it is read as
points, with a warning that names the way to say which.
"""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchft._checks import as_tensor, holds, is_seen_to_fail
from torchft._runtime.cache import Cache, cache_of
from torchft._runtime.modes import is_compiling
from torchft._runtime.narrow import excused
from torchft._types import Array
from torchft.domains.base import Domain, DomainLike, Points
from torchft.domains.batch import Batch
from torchft.domains.cloud import PointCloud
from torchft.domains.dense_batch import DenseBatch
from torchft.domains.graph import Graph
from torchft.domains.graph_batch import GraphBatch
from torchft.domains.matrices import SYMMETRY, is_sparse
from torchft.domains.pyg import from_pyg, is_pyg

_MOST_GRAPHS = 1 << 24  # a larger number in a vector is a time stamp
_MATRIX_OR_POINTS = (
    "an array of shape {shape} could be an adjacency, but is read as points; say which with ft.PointCloud(points) or "
    "ft.Graph(adjacency), which must be symmetric and not negative, and join several with ft.batch"
)
_OWNERS_OR_TIMES = (
    "these whole numbers have no repeats, and are read as the times of one series; say which with "
    "ft.PointCloud(times), or with ft.from_pyg(data) for graphs of one node each"
)


def as_domain(
    value: Any,
    linked: bool = False,
    signal: Any = None,
    edge_weight: Tensor | None = None,
    *,
    in_layer: bool = False,
    is_points: bool = False,
) -> Domain:
    """A domain, PyTorch Geometric's data, a sparse adjacency, or bare points.

    If it must be ``linked`` by a Laplacian, it may also be an ``edge_index`` or a dense adjacency, and points become
    clouds. A ``signal`` on it tells the number of nodes. An array that ``is_points``, as a target is, is never a graph.
    """
    if isinstance(value, Domain) and edge_weight is None:
        return value
    is_compiled = is_compiling()
    with excused(in_layer):
        domain = _as_graph(value, linked and not is_points, signal, edge_weight)
        if domain is None:
            domain = Points(value)
            if not linked:
                return domain
            # A compiled layer takes even one cloud as a dense batch, whose operators are ops.
            is_dense = domain.points.ndim > 2 or (in_layer and is_compiled and getattr(value, "ndim", 0) > 1)
            domain = DenseBatch(domain.points) if is_dense else PointCloud(domain.points)
    if is_compiled or not type(value).__weakrefoffset__:
        return domain
    # The layers of a network are all given the same object, and so build its operators once.
    kind: Any = type(domain), domain.shape_offsets(), domain.device
    return domain.sharing(cache_of(value).constant("operators", [kind], Cache))


def domain_of(signal: Array, value: DomainLike) -> Domain:
    """The linked domain where the signal is. A copy on its device is cached, so that its operators are built once."""
    domain = as_domain(value, linked=True, signal=signal)
    if not isinstance(signal, Tensor) or signal.device == domain.device:
        return domain
    return domain.cached(("on", signal.device), lambda: domain.to(signal.device))


def _as_array(value: Any) -> Tensor | None:
    is_dense = isinstance(value, Tensor | np.ndarray | list | tuple) and not is_sparse(value)
    return as_tensor(value, "domain") if is_dense else None


def _is_whole(tensor: Tensor) -> bool:
    return not (tensor.is_floating_point() or tensor.is_complex() or tensor.dtype == torch.bool)


def _as_graph(value: Any, linked: bool, signal: Any, edge_weight: Tensor | None) -> Domain | None:
    """None for points."""
    array = _as_array(value)
    if array is not None and array.ndim == 2 and len(array) == 2 and _is_whole(array):
        sizes = () if signal is None else np.shape(signal)
        count = sizes[-min(2, len(sizes))] if sizes else None
        if edge_weight is not None or _is_edge_index(array, count, linked):
            return Graph.from_edges(array, edge_weight, count)
    if edge_weight is not None:
        raise ValueError("edge_weight goes with an edge_index of integers, of shape (2, e)")
    if is_pyg(value):
        return from_pyg(value)
    return Graph(value) if is_sparse(value) or (linked and array is not None and _is_adjacency(array)) else None


def _is_edge_index(array: Tensor, count: int | None, linked: bool) -> bool:
    """Whole numbers ``(2, d)`` are two points only if the signal allows that, and they name no nodes that it has."""
    if count not in (None, 2):
        return True
    return linked and not is_seen_to_fail(array >= 0 if count is None else (array == 0) | (array == 1))


def _is_adjacency(array: Tensor) -> bool:
    """A square matrix of over three rows that is boolean, or symmetric and not negative."""
    if array.ndim < 2 or array.shape[-1] != array.shape[-2] or array.is_complex() or array.numel() < 2:
        return False
    values = array.detach().float()
    is_boolean = array.dtype == torch.bool
    is_positive = holds(values >= 0)
    is_symmetric = holds((values - values.mT).abs() <= SYMMETRY * values.abs().max())
    if array.shape[-1] <= 3:
        is_plausible = is_boolean or (is_positive and is_symmetric and holds(values.diagonal(0, -2, -1) == 0))
    elif array.ndim == 2 and (is_boolean or (is_positive and is_symmetric)):
        return True
    else:
        is_plausible = is_positive or is_symmetric
    if is_plausible:
        warnings.warn(_MATRIX_OR_POINTS.format(shape=tuple(array.shape)), stacklevel=5)
    return False


def as_shapes(value: DomainLike, signal: Any = None) -> tuple[Domain, Tensor | None]:
    """For pooling, where whole numbers with repeats are PyTorch Geometric's ``batch``. Also the order that sorts it."""
    owners = _as_array(value)
    if owners is None or owners.ndim != 1 or not _is_whole(owners) or not len(owners):
        return as_domain(value, signal=signal), None
    owners = owners.long()
    sizes = owners.bincount().tolist() if holds((owners >= 0) & (owners < _MOST_GRAPHS)) else [0]
    if max(sizes) < 2:
        if min(sizes) == 1:
            warnings.warn(_OWNERS_OR_TIMES, stacklevel=4)
        return as_domain(value), None
    nodes = Graph.from_edges(owners.new_empty(2, 0), num_nodes=len(owners))
    order = None if holds(owners.diff() >= 0) else owners.argsort(stable=True)
    return GraphBatch(nodes, [0, *np.cumsum(sizes).tolist()]), order


def batch(domains: Iterable[DomainLike]) -> Batch:
    """Joins domains of any sizes. Signals on the batch are theirs, concatenated along the points.

    Args:
        domains: Meshes, clouds, graphs, grids or batches, on one device. Points ``(n, d)``, an ``edge_index``
            or an adjacency stand for theirs.

    Returns:
        One domain, in float64 if any of them is.

    Examples:
        >>> batch([PointCloud([0.0, 1.0]), PointCloud([0.0, 1.0, 2.0])]).offsets
        tensor([0, 2, 5])
    """
    members: list[Domain] = []
    for given in domains:
        domain = as_domain(given, linked=True) if getattr(given, "ndim", 0) == 2 or is_pyg(given) else given
        if not isinstance(domain, Domain) or isinstance(domain, Points):
            raise ValueError(f"domains must be meshes, clouds, graphs or grids, got {type(domain).__name__}")
        members += domain.members or [domain]
    if not members:
        raise ValueError("domains must not be empty")
    if len({member.device for member in members}) > 1:
        raise ValueError("domains must all be on one device")
    if any(member.dtype == torch.float64 for member in members):
        members = [member if member.dtype == torch.float64 else member.to(torch.float64) for member in members]
    return Batch(members)
