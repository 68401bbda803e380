"""A graph among the arrays of someone else's archive."""

import re
import warnings

import numpy as np

from torchft.domains.base import Domain
from torchft.domains.graph import Graph
from torchft.io import edge_lists
from torchft.io.contents import Fields, key_among

_EDGES = ("edges", "edge_index", "edge_list", "edgelist", "links")
_WEIGHTS = ("weights", "weight", "edge_weight", "edge_weights")
_LINKS = re.compile(r"(?i)edge|link|bond")
_ADJACENCY = re.compile(r"(?i)adj(acency)?(_matrix)?(_indices|\.indices)?")


def _are_links(key: str, array: np.ndarray) -> bool:
    """Whether it is named and shaped like a list of edges, an adjacency, or a part of a sparse one."""
    is_list = array.dtype.kind in "iu" and array.ndim == 2 and 2 in array.shape
    is_matrix = array.shape == (len(array),) * 2 or key.endswith("indices")
    return bool((is_matrix and _ADJACENCY.fullmatch(key)) or (is_list and _LINKS.search(key)))


def _edges_among(arrays: Fields) -> tuple[list[str], np.ndarray] | None:
    """The keys, and the ends ``(2, e)``."""
    if (key := key_among(_EDGES, arrays)) and _are_links(key, arrays[key]):
        is_by_rows = arrays[key].shape[1] == 2 and (len(arrays[key]) != 2 or key.lower() != "edge_index")
        return [key], arrays[key].T if is_by_rows else arrays[key]
    for names in (*edge_lists.ENDS[1:], ("senders", "receivers")):  # a source and a target may be two signals
        keys = [key_among((name,), arrays) for name in names]
        if all(key and arrays[key].dtype.kind in "iu" and arrays[key].shape == (len(arrays[keys[0]]),) for key in keys):
            return keys, np.stack([arrays[key] for key in keys])
    return None


def graph_among(arrays: Fields, stated: np.ndarray | None) -> Graph | None:
    """Takes its edges and their weights out of the arrays. None, if they are not plainly those of one graph."""
    if (found := _edges_among(arrays)) is None or not found[1].size or found[1].min() < 0:
        return None
    keys, ends = found[0], found[1].astype(np.int64)
    named, edges = int(ends.max()) + 1, ends.shape[1]
    weights = key_among(_WEIGHTS, {key: own for key, own in arrays.items() if own.shape == (edges,)})
    of_edges = [*keys, weights, *(key for key in arrays if key.lower().startswith("edge"))]
    sizes = {len(own) for key, own in arrays.items() if key not in of_edges}
    if stated is not None and stated.size == 1 and stated.dtype.kind in "iu":
        sizes = {int(stated.item())}
    if named not in sizes and named - 1 in sizes and ends.min() == 1:  # as MATLAB and R count
        ends, named = ends - 1, named - 1
    count = min((size for size in sizes if size >= named and (size != edges or size == named)), default=named)
    if count > 2 * named or named > 4 * edges + max(sizes, default=0):  # several graphs, or names and not places
        return None
    graph = Graph.from_edges(ends, arrays[weights] if weights else None, count)
    for key in arrays.keys() & of_edges:
        del arrays[key]
    return graph


def warn_if_unused(arrays: Fields, domain: Domain) -> None:
    if links := [key for key, array in arrays.items() if _are_links(key, array)]:
        warnings.warn(
            f"it is read as a {type(domain).__name__}, and its edges in {links[0]!r} are not used; "
            "for the graph, give them to ft.Graph.from_edges or ft.Graph",
            stacklevel=2,
        )
