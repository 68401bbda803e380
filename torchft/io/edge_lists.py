"""Lists of edges: each line has two nodes, and perhaps a weight. Lines that begin with # or % are comments."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import BinaryIO

import numpy as np
import scipy

from torchft.domains.base import Domain
from torchft.io.contents import Fields, Options
from torchft.io.document import Document
from torchft.io.graphs import document_of, lower_triangle
from torchft.io.tables import delimited
from torchft.io.text import write_rows

ENDS = [("source", "target"), ("src", "dst"), ("from", "to"), ("node1", "node2"), ("node_1", "node_2")]
_WEIGHTS = ("weight", "w", "value", "strength")
_MOST_TITLES = 30  # lines
Rows = list[tuple[int, list[str]]]  # each with the number of its line


def _columns_of_ends(row: Sequence[str]) -> list[int] | None:
    """In a header, they come first; or anywhere, if no other column suggests a table of something else."""
    names = [name.strip().lower() for name in row]
    for ends in ENDS:
        if tuple(names[:2]) == ends or (set(ends) <= set(names) <= {*ends, "weight", "", "id", "type", "label"}):
            return [names.index(end) for end in ends]
    return None


def header_among(rows: Sequence[Sequence[str]]) -> int | None:
    """The place of the row that names the two ends, if there is one near the top."""
    return next((place for place, row in enumerate(rows[:_MOST_TITLES]) if _columns_of_ends(row)), None)


def read(data: bytes, options: Options) -> Document:
    text, _ = delimited.decode(data, options.encoding)
    text = re.sub(r"(?m)^[ \t]*[#%][^\r\n]*", "", text)
    cells = delimited.split(text, options.separator or _separator(text))
    rows = [(line, [cell.strip() for cell in row]) for line, row in cells if "".join(row).strip()]
    if (header := header_among([row for _, row in rows[:_MOST_TITLES]])) is not None:
        names = [name.lower() for name in rows[header][1]]
        wanted = [*(_columns_of_ends(names) or ()), *[names.index(name) for name in _WEIGHTS if name in names][:1]]
        rows = [(line, [row[own] if own < len(row) else "" for own in wanted]) for line, row in rows[header + 1 :]]
    else:
        rows = _under_titles(rows)
    if short := next((line for line, row in rows if len(row) < 2 or not all(row[:2])), None if rows else 1):
        raise ValueError(f"line {short}: an edge needs two nodes")
    weights = np.array([_weight(line, row) for line, row in rows])
    ends, names = _numbered([name for _, row in rows for name in row[:2]])
    return document_of(scipy.sparse.coo_array((weights, (ends[::2], ends[1::2])), (len(names),) * 2), names)


def _separator(text: str) -> str:
    """That of the last line, since the first may be a title."""
    last = text.rstrip()[-1000:].splitlines()[-1].partition("{")[0] if text.strip() else ""
    return next((mark for mark in "\t;,|" if mark in last), " ")


def _is_numbered(row: list[str]) -> bool:
    return len(row) > 1 and row[0].isdecimal() and row[1].isdecimal()


def _may_be_an_edge(line: int, row: list[str], width: int) -> bool:
    if len(row) < 2 or not all(row[:2]):
        return False
    try:
        _weight(line, row)
    except ValueError:
        return False
    return len(row) <= max(width, 3) or row[2].startswith("{")


def _under_titles(rows: Rows) -> Rows:
    """Without the lines at the top that are unlike the edges."""
    if len(rows) < 2 or _is_numbered(rows[0][1]):
        return rows
    width = Counter(len(row) for _, row in rows[-_MOST_TITLES:][::-1]).most_common(1)[0][0]
    return rows[_titles_over_numbers(rows, width) or _titles_over_names(rows, width) :]


def _titles_over_numbers(rows: Rows, width: int) -> int:
    """How many lines of words stand over edges whose nodes are all numbers. None do, if those words are nodes too."""
    count = next((place for place, (_, row) in enumerate(rows[: _MOST_TITLES + 1]) if _is_numbered(row)), 0)
    if not count or not all(_is_numbered(row) for _, row in rows[count:]):
        return 0
    doubtful = [(line, row) for line, row in rows[:count] if _may_be_an_edge(line, row, width)]
    names = [name for _, row in doubtful for name in row[:2] if not name.isdecimal()]
    if len(set(names)) < len(names):  # a word that recurs is a node
        return 0
    for line, row in doubtful:
        if row[0].isdecimal() or row[1].isdecimal():
            _warn(line, row, "is taken for a title, since the other nodes are numbers")
    return count


def _titles_over_names(rows: Rows, width: int) -> int:
    """The same over named nodes. A title has another form or a gap under it, and its words are no nodes."""
    uses = Counter(name for _, row in rows for name in row[:2])

    def is_alone(row: list[str]) -> bool:
        return all(uses[name] == 1 for name in row[:2])

    count = 0
    for place, (line, row) in enumerate(rows[: min(_MOST_TITLES, len(rows) - 1)]):
        may_be_an_edge = _may_be_an_edge(line, row, width)
        if _is_numbered(row) or (may_be_an_edge and not is_alone(row)):
            break
        next_line, steps_below = rows[place + 1][0], len(rows) - place - 2
        is_set_apart = next_line > line + 1 and rows[-1][0] - next_line < 1.5 * steps_below  # not double spacing
        if is_set_apart or (not may_be_an_edge and (len(row) < 2 or is_alone(row))):
            count = place + 1
    line, row = rows[count]
    if len(row) > 1 and not _is_numbered(row) and [own for own, other in rows[count:] if is_alone(other)] == [line]:
        _warn(line, row, "is taken for an edge, though no other has its nodes; if it is a title, begin it with #")
    return count


def _warn(line: int, row: list[str], what: str) -> None:
    warnings.warn(f"line {line}, {' '.join(row)[:40]!r}, {what}", stacklevel=2)


def _weight(line: int, row: list[str]) -> float:
    if len(row) < 3 or not row[2]:
        return 1.0
    cell = row[2]
    if cell.startswith("{"):  # NetworkX writes the edge's attributes
        found = re.search(r"'weight': ?([^,} ]+)", " ".join(row[2:]))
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


def write(file: BinaryIO, domain: Domain, fields: Fields) -> None:
    """A node with no edge is listed as a loop, which keeps its place."""
    lower = lower_triangle(domain, fields)
    lone = np.setdiff1d(np.arange(len(domain)), np.r_[lower.row, lower.col])
    write_rows(file, "", [np.r_[lower.col, lone], np.r_[lower.row, lone], np.r_[lower.data, 0 * lone]])
