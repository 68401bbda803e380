"""Graphs: Matrix Market, SciPy's NPZ, and lists of edges. They hold no fields."""

import io
import re
import warnings
from collections.abc import Sequence
from typing import Any, BinaryIO

import numpy as np
import scipy

from torchft.domains.base import Domain
from torchft.domains.graph import Graph
from torchft.io.contents import Fields, Options
from torchft.io.document import Document
from torchft.io.tables import delimited
from torchft.io.text import plain_lines, write_rows

_ENDS = [("source", "target"), ("src", "dst"), ("from", "to"), ("node1", "node2"), ("node_1", "node_2")]
_MOST_LONE_NODES = 10_000_000  # beyond those that the entries can name


def _document(matrix: Any, names: list[str] | None = None) -> Document:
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
    return _document(matrix)


def read_matrix_market(data: bytes, options: Options) -> Document:
    data = plain_lines(data)
    _, _, entries, layout, *_ = scipy.io.mminfo(io.BytesIO(data))
    if entries > len(data):
        raise ValueError(f"the header claims {entries} entries, more than the file can hold")
    matrix = scipy.io.mmread(io.BytesIO(data))
    return _document(scipy.sparse.coo_array(matrix) if layout == "array" else matrix)


def names_edges(header: Sequence[str]) -> bool:
    return tuple(name.strip().lower() for name in header[:2]) in _ENDS


def read_edge_list(data: bytes, options: Options) -> Document:
    """Each line has two nodes, and perhaps a weight. Lines that begin with # or % are comments."""
    text, _ = delimited.decode(data, options.encoding)
    text = re.sub(r"(?m)^[ \t]*[#%][^\r\n]*", "", text)
    first = text.lstrip()[:1000].partition("\n")[0].partition("{")[0]
    separator = options.separator or next((mark for mark in "\t;,|" if mark in first), " ")
    rows = [(line, [cell.strip() for cell in row]) for line, row in delimited.split(text, separator) if any(row)]
    column: int | None = 2
    if rows and names_edges(rows[0][1]):
        header = [name.lower() for name in rows.pop(0)[1]]
        column = next((header.index(name) for name in ("weight", "w", "value", "strength") if name in header), None)
    if short := next((line for line, row in rows if len(row) < 2 or not all(row[:2])), None if rows else 1):
        raise ValueError(f"line {short}: an edge needs two nodes")
    weights = np.array([_weight(line, row, column) for line, row in rows])
    ends, names = _numbered([name for _, row in rows for name in row[:2]])
    return _document(scipy.sparse.coo_array((weights, (ends[::2], ends[1::2])), (len(names),) * 2), names)


def _weight(line: int, row: list[str], column: int | None) -> float:
    if column is None or len(row) <= column or not row[column]:
        return 1.0
    cell = row[column]
    if cell.startswith("{"):  # NetworkX writes the edge's attributes
        found = re.search(r"'weight': ?([^,} ]+)", " ".join(row[column:]))
        cell = found[1] if found else "1"
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        raise ValueError(f"line {line}: the weight {cell[:40]!r} is not a number") from None


def _numbered(ends: list[str]) -> tuple[np.ndarray, list[str]]:
    """The index of each end, and the nodes' names. Numbers that start at 0 or 1 are places, and others are sorted."""
    if not all(end.isdecimal() and len(end) < 19 for end in ends):
        names, index = np.unique(ends, return_inverse=True)
        return index, names.tolist()
    numbers = np.array(ends, np.int64)
    names, index = np.unique(numbers, return_inverse=True)
    if names[0] <= 1 and names[-1] < 2 * len(names):
        names, index = np.arange(names[0], names[-1] + 1), numbers - names[0]
    return index, [str(name) for name in names]


def _lower_triangle(domain: Domain, fields: Fields) -> Any:
    if not isinstance(domain, Graph) or fields:
        raise ValueError("this format holds a graph alone, with no fields; use .npz")
    matrix = domain.assemble()[0]
    entries = [part.numpy(force=True) for part in (-matrix.values, matrix.rows(), matrix.col)]
    return scipy.sparse.tril(scipy.sparse.coo_array((entries[0], tuple(entries[1:])), (len(domain),) * 2), -1)


def write_matrix_market(file: BinaryIO, domain: Domain, fields: Fields) -> None:
    lower = _lower_triangle(domain, fields)
    scipy.io.mmwrite(file, lower + lower.T, symmetry="symmetric")


def write_edge_list(file: BinaryIO, domain: Domain, fields: Fields) -> None:
    """A node with no edge is listed as a loop, which keeps its place."""
    lower = _lower_triangle(domain, fields)
    lone = np.setdiff1d(np.arange(len(domain)), np.r_[lower.row, lower.col])
    write_rows(file, "", [np.r_[lower.col, lone], np.r_[lower.row, lone], np.r_[lower.data, 0 * lone]])
