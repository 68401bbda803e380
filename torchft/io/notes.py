"""A comment that says what a shape format cannot: the fields' names, types and channels, and the points' type."""

import json
import math
import re
from collections.abc import Sequence
from typing import Any, BinaryIO

import numpy as np

from torchft.domains.base import Domain
from torchft.io.contents import Fields, split_columns
from torchft.io.text import Rows, write_rows

VERSION = 1


def describe(domain: Domain, fields: Fields, **more: Any) -> str:
    """One line of ASCII. Names are in hexadecimal, because other readers search comments too for their keywords."""
    notes = {
        "version": VERSION,
        "points": [str(domain.dtype).removeprefix("torch."), domain.points.shape[1]],
        "fields": [[name.encode().hex(), field.dtype.name, field.shape[1:]] for name, field in fields.items()],
    }
    return "torchft:" + json.dumps(notes | more, separators=(",", ":"))


def parse(text: bytes | str) -> dict[str, Any]:
    try:
        notes = json.loads(text)
        version = notes["version"]
    except (ValueError, KeyError, TypeError):
        raise ValueError("its torchft notes are damaged") from None
    if version != VERSION:
        raise ValueError(f"its torchft notes have format version {version}, and this release reads {VERSION}; upgrade")
    return notes


def find(text: bytes) -> dict[str, Any] | None:
    found = re.search(rb'torchft:(\{"version".*)', text) if b"torchft:" in text else None
    return parse(found[1]) if found else None


def restore(notes: dict[str, Any], points: np.ndarray, columns: Sequence[np.ndarray]) -> tuple[np.ndarray, Fields]:
    """The points and the fields as they were saved. Notes that another program has outdated are refused."""
    try:
        (kind, dimension), fields, first = notes["points"], {}, 0
        for name, dtype, shape in notes["fields"]:
            if np.dtype(dtype).kind not in "biuf":
                raise TypeError
            field = np.stack(columns[first : first + math.prod(shape)], 1).reshape(len(points), *shape)
            fields[bytes.fromhex(name).decode()] = field.astype(dtype)
            first = first + math.prod(shape)
        if first != len(columns) or kind not in ("float32", "float64"):
            raise TypeError
        return (points if points[:, dimension:].any() else points[:, :dimension]).astype(kind), fields
    except (ValueError, KeyError, TypeError):
        raise ValueError("its fields do not match its torchft comment; delete that line to read the rest") from None


def require_exact(fields: Fields) -> None:
    for name, field in fields.items():
        if field.dtype.kind in "iu" and np.abs(field.astype(float)).max() >= 2**53:
            raise ValueError(f"field {name!r} has integers too large for this format; use .npz")


def append(file: BinaryIO, domain: Domain, fields: Fields) -> None:
    """Ends a text file with the notes, and a comment for each point with its fields."""
    require_exact(fields)
    file.write(f"# {describe(domain, fields)}\n".encode())
    if fields:
        write_rows(file, "#= ", [column for _, column in split_columns(fields)])


def appended(text: bytes, points: np.ndarray, fields: Fields) -> tuple[np.ndarray, Fields]:
    """Reads what ``append`` wrote, if anything."""
    if (notes := find(text)) is None:
        return points, fields
    rows = Rows.parse(b"".join(re.findall(rb"#=(.*\n)", text[text.index(b"torchft:{") :])))
    columns = list(rows.table(rows.counts.max(), "a comment with fields").T) if len(rows.counts) else []
    return restore(notes, points, columns)
