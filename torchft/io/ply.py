"""The Polygon File Format, as text or binary in either byte order."""

import re
import struct
from typing import BinaryIO, NamedTuple

import numpy as np

from torchft.domains.base import Domain
from torchft.io import notes
from torchft.io.contents import Contents, Fields, Options, by_point, distinct, geometry, shape_of, split_columns
from torchft.io.polygons import triangulate, unstrip
from torchft.io.text import Rows, marked_encoding, plain_lines, spans, whole, without_comments

_NAMES = {
    "i1": "char",
    "u1": "uchar",
    "i2": "short",
    "u2": "ushort",
    "i4": "int",
    "u4": "uint",
    "f4": "float",
    "f8": "double",
}
_TYPES = {name: code for code, name in _NAMES.items()} | {
    np.dtype(code).name: code for code in [*_NAMES, "i8", "u8", "f2"]
}
_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}
_UNSIGNED = {1: "B", 2: "H", 4: "I", 8: "Q"}
Columns = dict[str, tuple[np.ndarray, np.ndarray | None]]  # each property's values, and for a list its lengths


class _Property(NamedTuple):
    name: str
    kind: np.dtype
    length: np.dtype | None


class _Element(NamedTuple):
    name: str
    records: int
    properties: list[_Property]


def _header(text: bytes) -> tuple[str, list[_Element]]:
    encoding, elements = "", list[_Element]()
    for number, line in enumerate(text.decode(errors="replace").split("\n"), 1):
        try:
            match [word.lower() for word in line.split()]:
                case ["format", encoding, *_]:
                    _ORDERS[encoding]
                case ["element", name, count] if count.isdecimal():
                    elements.append(_Element(name, int(count), []))
                case ["property", "list", length, kind, _] if _TYPES[length][0] != "f":
                    types = (np.dtype(_ORDERS[encoding] + _TYPES[word]) for word in (kind, length))
                    elements[-1].properties.append(_Property(line.split()[-1], *types))
                case ["property", kind, _, *_]:
                    name = line.split(None, 2)[2].strip()
                    elements[-1].properties.append(_Property(name, np.dtype(_ORDERS[encoding] + _TYPES[kind]), None))
                case ["element" | "property", *_]:
                    raise KeyError
        except (KeyError, IndexError):
            raise ValueError(f"line {number} of the header is not understood: {line[:60]!r}") from None
    for element in elements:
        names = distinct([part.name for part in element.properties])
        element.properties[:] = [part._replace(name=name) for part, name in zip(element.properties, names, strict=True)]
    return encoding, [element for element in elements if element.properties]


def _from_text(rows: Rows, element: _Element) -> Columns:
    place, ends, columns = rows.starts, rows.starts + rows.counts, {}
    for name, kind, length in element.properties:
        rows.require(place < ends, f"{element.name} lacks its {name}")
        values, counts, place = rows.values[place], None, place + 1
        if length is not None:
            counts = whole(values, "a list's length")
            rows.require((counts >= 0) & (place + counts <= ends), f"the list {name} is shorter than it claims")
            values, place = rows.values[spans(place, counts)], place + counts
        columns[name] = _as_declared(values, kind), counts
    rows.require(place == ends, f"{element.name} has more numbers than the header declares")
    return columns


def _as_declared(values: np.ndarray, kind: np.dtype) -> np.ndarray:
    """Writers often print more than their declared type can hold, as with survey coordinates in "float"."""
    cast = values.astype(kind)
    if kind.kind != "f":
        return cast if (cast == values).all() else values
    finite = values[np.isfinite(values)]
    allowed = 1e-6 * (np.ptp(finite) or np.abs(finite).max()) if len(finite) else 0
    return values if (np.abs(cast - values) > allowed).any() else cast


def _walk(data: bytes, first: int, element: _Element, records: int) -> tuple[list[int], int]:
    """Where each record begins, and where the last ends. Lists of mixed lengths leave no way but to step through."""
    steps = [
        (
            kind.itemsize,
            None if length is None else struct.Struct(length.str[0].replace("|", "<") + _UNSIGNED[length.itemsize]),
        )
        for _, kind, length in element.properties
    ]
    starts, place = [], first
    try:
        for _ in range(records):
            starts.append(place)
            for size, length in steps:
                place += length.size + size * length.unpack_from(data, place)[0] if length else size
    except (struct.error, OverflowError):
        place = len(data) + 1
    if place > len(data):
        raise ValueError(f"it ends before the {element.records} {element.name} records that the header claims")
    return starts, place


def _gather(data: bytes, places: np.ndarray, kind: np.dtype) -> np.ndarray:
    return np.ndarray(max(0, len(data) - kind.itemsize + 1), kind, data, strides=(1,))[places]


def _strided(data: bytes, place: int, size: int, records: int, width: int, kind: np.dtype) -> np.ndarray:
    """``width`` numbers from each record. Copying each run as one item is several times faster."""
    if not width:
        return np.zeros(0, kind)
    return np.ndarray(records, f"V{width * kind.itemsize}", data, place, (size,)).copy().view(kind)


def _from_binary(data: bytes, first: int, element: _Element) -> tuple[Columns, int]:
    size = _walk(data, first, element, min(1, element.records))[1] - first
    end = first + size * element.records
    if end <= len(data) and element.records:  # most often, every record is like the first
        place, columns = first, Columns()
        for name, kind, length in element.properties:
            counts, width = None, 1
            if length is not None:
                counts = np.ndarray(element.records, length, data, place, (size,)).copy()
                place, width = place + length.itemsize, int(counts[0])
                if (counts != width).any() or width < 0:
                    break
                counts = np.broadcast_to(np.int64(width), counts.shape)
            columns[name] = (
                _strided(data, place, size, element.records, width, kind),
                counts,
            )
            place += width * kind.itemsize
        else:
            return columns, end
    starts, end = _walk(data, first, element, element.records)
    places, columns = np.array(starts, np.int64), {}
    for name, kind, length in element.properties:
        if length is None:
            columns[name], places = (_gather(data, places, kind), None), places + kind.itemsize
            continue
        counts, places = _gather(data, places, length).astype(np.int64), places + length.itemsize
        if (counts < 0).any():
            raise ValueError(f"the list {name} has a negative length")
        columns[name] = _gather(data, spans(places, counts, kind.itemsize), kind), counts
        places = places + counts * kind.itemsize
    return columns, end


def _elements(data: bytes) -> tuple[bytes, dict[str, Columns]]:
    data = plain_lines(data) if marked_encoding(data) else data
    end = re.search(rb"(?i)[\r\n][ \t]*end_header[ \t]*(\r*\n|\r|\Z)", data)
    if not re.match(rb"(?i)\s*ply\b", data) or end is None:
        raise ValueError("it does not begin with a PLY header, from 'ply' to 'end_header'")
    header, found = plain_lines(data[: end.start()]), {}
    encoding, elements = _header(header)
    if encoding == "ascii":
        rows, place = Rows.parse(without_comments(plain_lines(data[end.end() :])), header.count(b"\n") + 2), 0
        for element in elements:
            found[element.name] = _from_text(rows.part(place, element.records, f"{element.name} records"), element)
            place += element.records
        if place < len(rows.lines):
            raise ValueError(f"line {rows.lines[place]}: there is more data than the header claims")
        return header, found
    place = end.end()
    least = sum(
        e.records * sum((p.kind if p.length is None else p.length).itemsize for p in e.properties) for e in elements
    )
    if least > len(data) - place:
        raise ValueError(f"the header claims at least {least} bytes of data, but only {len(data) - place} follow")
    for element in elements:
        found[element.name], place = _from_binary(data, place, element)
    if data[place:].strip(b"\0\x1a \r\n"):
        raise ValueError("there is more data than the header claims")
    return header, found


def read(data: bytes, options: Options) -> Contents:
    header, elements = _elements(data)
    fields = {}
    for name, (values, counts) in elements.get("vertex", {}).items():
        key = name.lower() if name.lower() in ("x", "y", "z") and name.lower() not in fields else name
        if counts is None:
            fields[key] = values
        elif len(counts) and counts.min() == counts.max() > 0:
            fields[key] = values.reshape(len(counts), -1)
    if any(axis not in fields or fields[axis].ndim > 1 for axis in "xy"):
        raise ValueError("it has no vertex element with x and y")
    points = np.stack([fields.pop(axis) for axis in "xyz" if axis in fields], 1)
    points, faces = points.astype(np.result_type(points.dtype, np.float32)), []
    for kind in ("face", "tristrips"):
        lists = {name.lower(): column for name, column in elements.get(kind, {}).items() if column[1] is not None}
        if lists:
            values, counts = lists.get("vertex_indices") or lists.get("vertex_index") or next(iter(lists.values()))
            corners = whole(values, "a face's corner")
            assert counts is not None
            if kind == "tristrips":
                corners = unstrip(corners, counts)
                counts = np.full(len(corners) // 3, 3)
            faces.append(triangulate(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), corners, counts))
    # Other programs keep the comment as they add or drop properties, and then it no longer applies.
    if (found := notes.find(header)) and found.get("properties") == len(fields):
        points, fields = notes.restore(found, points, list(fields.values()))
    return shape_of(points, np.concatenate(faces) if len(faces) > 1 else next(iter(faces), None)), fields


def _storable(column: np.ndarray) -> np.ndarray:
    if column.dtype.str[1:] in _NAMES:
        return column
    if column.dtype.kind in "bf":
        return column.astype(np.uint8 if column.dtype.kind == "b" else np.float32)
    return column.astype(np.int32 if (column.astype(np.int32) == column).all() else np.float64)


def write(file: BinaryIO, domain: Domain, fields: Fields) -> None:
    (points, faces), fields = geometry(domain), by_point(domain, fields)
    notes.require_exact(fields)
    split = split_columns(fields)
    safe = [re.sub(r"[^!-~]|(?<=end)_(?=header)", "-", name) or "field" for name, _ in split]
    names, columns = [*"xyz", *distinct(safe, "xyz")], [*points.T, *(_storable(column) for _, column in split)]
    lines = ["ply", "format binary_little_endian 1.0"]
    same = names[3:] == list(fields) and all(
        a.dtype == b.dtype for a, b in zip(columns[3:], fields.values(), strict=True)
    )
    if not same or domain.points.shape[1] != 3:
        lines.append(f"comment {notes.describe(domain, fields, properties=len(split))}")
    lines.append(f"element vertex {len(points)}")
    lines += [f"property {_NAMES[column.dtype.str[1:]]} {name}" for name, column in zip(names, columns, strict=True)]
    if len(faces):
        lines += [f"element face {len(faces)}", "property list uchar int vertex_indices"]
    file.write("\n".join([*lines, "end_header\n"]).encode())
    file.write(np.rec.fromarrays(columns, formats=["<" + column.dtype.str[1:] for column in columns]).tobytes())
    records = np.empty(len(faces), [("count", "u1"), ("corners", "<i4", 3)])
    records["count"], records["corners"] = 3, faces
    file.write(records.tobytes())
