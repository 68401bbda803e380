"""The elements of a PLY file, as text or binary in either byte order."""

import re
import struct
from typing import NamedTuple

import numpy as np

from torchft.io.contents import distinct
from torchft.io.text import Rows, marked_encoding, plain_lines, spans, whole, without_comments

TYPE_NAMES = {
    "i1": "char",
    "u1": "uchar",
    "i2": "short",
    "u2": "ushort",
    "i4": "int",
    "u4": "uint",
    "f4": "float",
    "f8": "double",
}
_TYPES = {name: code for code, name in TYPE_NAMES.items()} | {
    np.dtype(code).name: code for code in [*TYPE_NAMES, "i8", "u8", "f2"]
}
_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}
_UNSIGNED = {1: "B", 2: "H", 4: "I", 8: "Q"}
Columns = dict[str, tuple[np.ndarray, np.ndarray | None]]  # each property's values, and for a list its lengths


class Property(NamedTuple):
    name: str
    kind: np.dtype
    length: np.dtype | None


class Element(NamedTuple):
    name: str
    records: int
    properties: list[Property]


def _header(text: bytes) -> tuple[str, list[Element]]:
    encoding = ""
    elements = list[Element]()
    for number, line in enumerate(text.decode(errors="replace").split("\n"), 1):
        try:
            match [word.lower() for word in line.split()]:
                case ["format", encoding, *_]:
                    _ORDERS[encoding]
                case ["element", name, count] if count.isdecimal():
                    elements.append(Element(name, int(count), []))
                case ["property", "list", length, kind, _] if _TYPES[length][0] != "f":
                    types = (np.dtype(_ORDERS[encoding] + _TYPES[word]) for word in (kind, length))
                    elements[-1].properties.append(Property(line.split()[-1], *types))
                case ["property", kind, _, *_]:
                    name = line.split(None, 2)[2].strip()
                    elements[-1].properties.append(Property(name, np.dtype(_ORDERS[encoding] + _TYPES[kind]), None))
                case ["element" | "property", *_]:
                    raise KeyError
        except (KeyError, IndexError):
            raise ValueError(f"line {number} of the header is not understood: {line[:60]!r}") from None
    for element in elements:
        names = distinct([part.name for part in element.properties])
        element.properties[:] = [part._replace(name=name) for part, name in zip(element.properties, names, strict=True)]
    return encoding, [element for element in elements if element.properties]


def _from_text(rows: Rows, element: Element) -> Columns:
    place = rows.starts
    ends = rows.starts + rows.counts
    columns = {}
    for name, kind, length in element.properties:
        rows.require(place < ends, f"{element.name} lacks its {name}")
        values = rows.values[place]
        counts = None
        place = place + 1
        if length is not None:
            counts = whole(values, "a list's length")
            rows.require((counts >= 0) & (place + counts <= ends), f"the list {name} is shorter than it claims")
            values = rows.values[spans(place, counts)]
            place = place + counts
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


def _walk(data: bytes, first: int, element: Element, records: int) -> tuple[list[int], int]:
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


def _from_binary(data: bytes, first: int, element: Element) -> tuple[Columns, int]:
    size = _walk(data, first, element, min(1, element.records))[1] - first
    end = first + size * element.records
    if end <= len(data) and element.records:  # most often, every record is like the first
        place = first
        columns = Columns()
        for name, kind, length in element.properties:
            counts, width = None, 1
            if length is not None:
                counts = np.ndarray(element.records, length, data, place, (size,)).copy()
                place = place + length.itemsize
                width = int(counts[0])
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
    places = np.array(starts, np.int64)
    columns = {}
    for name, kind, length in element.properties:
        if length is None:
            columns[name] = (_gather(data, places, kind), None)
            places = places + kind.itemsize
            continue
        counts = _gather(data, places, length).astype(np.int64)
        places = places + length.itemsize
        if (counts < 0).any():
            raise ValueError(f"the list {name} has a negative length")
        columns[name] = _gather(data, spans(places, counts, kind.itemsize), kind), counts
        places = places + counts * kind.itemsize
    return columns, end


class Body(NamedTuple):
    """A parsed file. An element's span counts bytes of a binary file, or lines of numbers of a text."""

    header: bytes
    encoding: str
    start: int  # of the data in a binary file
    elements: dict[str, Element]
    columns: dict[str, Columns]
    spans: dict[str, tuple[int, int]]

    def stored_type(self, kind: np.dtype) -> np.dtype:
        return np.dtype(_ORDERS[self.encoding] + kind.str[1:])


def parse(data: bytes) -> Body:
    data = plain_lines(data) if marked_encoding(data) else data
    end = re.search(rb"(?i)[\r\n][ \t]*end_header[ \t]*(\r*\n|\r|\Z)", data)
    if not re.match(rb"(?i)\s*ply\b", data) or end is None:
        raise ValueError("it does not begin with a PLY header, from 'ply' to 'end_header'")
    header = plain_lines(data[: end.start()])
    encoding, elements = _header(header)
    body = Body(header, encoding, end.end(), {element.name: element for element in elements}, {}, {})
    if encoding == "ascii":
        rows = Rows.parse(without_comments(plain_lines(data[end.end() :])), header.count(b"\n") + 2)
        place = 0
        for element in elements:
            own = rows.part(place, element.records, f"{element.name} records")
            body.columns[element.name] = _from_text(own, element)
            body.spans[element.name] = place, place + element.records
            place += element.records
        if place < len(rows.lines):
            raise ValueError(f"line {rows.lines[place]}: there is more data than the header claims")
        return body
    place = end.end()
    least = sum(
        e.records * sum((p.kind if p.length is None else p.length).itemsize for p in e.properties) for e in elements
    )
    if least > len(data) - place:
        raise ValueError(f"the header claims at least {least} bytes of data, but only {len(data) - place} follow")
    for element in elements:
        body.columns[element.name], after = _from_binary(data, place, element)
        body.spans[element.name], place = (place, after), after
    if data[place:].strip(b"\0\x1a \r\n"):
        raise ValueError("there is more data than the header claims")
    return body


def widths(columns: Columns, records: int) -> list[np.ndarray]:
    """For each property, how many numbers it takes in each record, a list's length included."""
    return [np.ones(records, np.int64) if counts is None else 1 + counts for _, counts in columns.values()]


def to_binary(properties: list[Property], columns: Columns, records: int) -> bytes:
    """The records of one element."""
    runs = []  # of bytes, with how many of them each record has
    for name, kind, length in properties:
        values, counts = columns[name]
        if length is not None and counts is not None:
            runs.append((counts.astype(length).view(np.uint8), np.full(records, length.itemsize)))
        sizes = kind.itemsize * (np.ones(records, np.int64) if counts is None else counts)
        runs.append((np.ascontiguousarray(values, kind).view(np.uint8), sizes))
    if all(sizes.min() == sizes.max() for _, sizes in runs):
        return np.hstack([run.reshape(records, -1) for run, _ in runs]).tobytes()
    totals = sum(sizes for _, sizes in runs)
    places = np.cumsum(totals) - totals
    out = np.empty(np.sum(totals), np.uint8)
    for run, sizes in runs:
        out[spans(places, sizes)] = run
        places = places + sizes
    return out.tobytes()
