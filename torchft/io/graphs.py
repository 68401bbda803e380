"""Graphs: Matrix Market and SciPy's NPZ. They hold no fields."""

import io
import warnings
from typing import Any, BinaryIO

import numpy as np
import scipy

from torchft.domains.base import Domain
from torchft.domains.graph import Graph
from torchft.io.contents import Fields, Options
from torchft.io.document import Document
from torchft.io.text import plain_lines

_MOST_LONE_NODES = 10_000_000  # beyond those that the entries can name


def document_of(matrix: Any, names: list[str] | None = None) -> Document:
    """From an adjacency, or from a Laplacian, whose entries off the diagonal are the negated weights."""
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1] or matrix.dtype.kind == "c":
        raise ValueError(f"a graph's matrix must be square and real, not {matrix.dtype} of shape {matrix.shape}")
    if matrix.shape[0] > 2 * matrix.nnz + _MOST_LONE_NODES:
        raise ValueError(f"it claims {matrix.shape[0]} nodes, with only {matrix.nnz} entries")
    matrix = scipy.sparse.coo_array(matrix, dtype=float)
    above = scipy.sparse.triu(matrix, 1, "csr")
    below = scipy.sparse.triu(matrix.T, 1, "csr")
    if above.nnz and above.data.max() <= 0 and below.data.max(initial=0) <= 0:
        above, below = -above, -below
    if not all(np.isfinite(half.data).all() and (half.data >= 0).all() for half in (above, below)):
        raise ValueError("its weights must be finite, and must not be negative")
    if (abs(above - below).multiply(above).multiply(below) > 0).nnz:
        warnings.warn("some edges have two weights, one for each direction; the larger is used", stacklevel=2)
    edges = above.maximum(below).tocoo()
    document = Document(Graph.from_edges(np.stack([edges.row, edges.col]), edges.data, matrix.shape[0]), {})
    document.coordinates, document.node_names = ["edges"], names
    return document


def read_scipy(data: bytes) -> Document:
    matrix = scipy.sparse.load_npz(io.BytesIO(data))  # it never unpickles
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return document_of(matrix)


def read_matrix_market(data: bytes, options: Options) -> Document:
    data = plain_lines(data)
    _, _, entries, layout, *_ = scipy.io.mminfo(io.BytesIO(data))
    if entries > len(data):
        raise ValueError(f"the header claims {entries} entries, more than the file can hold")
    matrix = scipy.io.mmread(io.BytesIO(data))
    return document_of(scipy.sparse.coo_array(matrix) if layout == "array" else matrix)


def lower_triangle(domain: Domain, fields: Fields) -> Any:
    if not isinstance(domain, Graph) or fields:
        raise ValueError("this format holds a graph alone, with no fields; use .npz")
    matrix = domain.assemble()[0]
    entries = [part.numpy(force=True) for part in (-matrix.values, matrix.rows(), matrix.col)]
    return scipy.sparse.tril(scipy.sparse.coo_array((entries[0], tuple(entries[1:])), (len(domain),) * 2), -1)


def write_matrix_market(file: BinaryIO, domain: Domain, fields: Fields) -> None:
    lower = lower_triangle(domain, fields)
    scipy.io.mmwrite(file, lower + lower.T, symmetry="symmetric")
