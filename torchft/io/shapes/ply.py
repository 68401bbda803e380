"""The Polygon File Format."""

import re
from typing import BinaryIO

import numpy as np

from torchft.domains.base import Domain
from torchft.io import notes
from torchft.io.contents import Fields, Options, by_point, distinct, geometry, split_columns
from torchft.io.document import Changes
from torchft.io.editor import Editor
from torchft.io.shapes import ply_elements
from torchft.io.shapes.base import Shape
from torchft.io.shapes.ply_elements import TYPE_NAMES, Body, Property
from torchft.io.shapes.polygons import triangulate, unstrip
from torchft.io.text import spans, whole


class _Ply(Shape):
    suffixes = (".ply",)
    body: Body
    properties: dict[str, list[str]]  # of each field
    is_noted: bool

    def can_hold(self, changes: Changes) -> bool:
        """Fields can be added, or change their type, unless notes or lists already tie fields to properties."""
        if any(new.shape != self.fields.get(name, new).shape for name, new in changes.fields.items()):
            return False
        has_lists = any(part.length is not None for part in self.body.elements["vertex"].properties)
        return not self.reshaped(changes) or not (has_lists or (self.is_noted and not self.extras()))

    def edited(self, changes: Changes, suffix: str) -> bytes:
        element = self.body.elements["vertex"]
        declared = {part.name: part for part in element.properties}
        new = {} if changes.points is None else dict(zip(self.coordinates, changes.points.T, strict=True))
        for name, values in changes.fields.items():
            own = self.properties.get(name) or _safe_names(split_columns({name: values}), list(declared))
            parts = [values.ravel()] if len(own) == 1 else list(values.reshape(len(values), -1).T)
            new |= dict(zip(own, parts, strict=True))
            if name not in self.fields or values.dtype.str[1:] != self.fields[name].dtype.str[1:]:
                kind = self.body.stored_type(_storable(values).dtype)
                declared |= {key: Property(key, kind, None) for key in own}
        properties = list(declared.values())
        if self.body.encoding == "ascii":
            return self._as_text(properties, new, changes)
        columns = dict(self.body.columns["vertex"])
        for name, values in new.items():
            values = values if declared[name].kind.kind == "f" else np.rint(values)
            columns[name] = values, columns.get(name, (None, None))[1]
        start, end = self.body.spans["vertex"]
        header = self._header(self.data[: self.body.start], properties, changes)
        vertices = ply_elements.to_binary(properties, columns, element.records)
        return b"".join([header, self.data[self.body.start : start], vertices, self.data[end:]])

    def _as_text(self, properties: list[Property], new: Fields, changes: Changes) -> bytes:
        editor = Editor(self.data)
        end = re.search(rb"(?i)\n[ \t]*end_header[ \t]*\n", editor.text)
        assert end is not None
        editor.replace(0, end.end(), self._header(editor.text[: end.end()], properties, changes))
        first, last = (words[slice(*self.body.spans["vertex"])] for words in editor.lines_from(end.end()))
        columns = self.body.columns["vertex"]
        for part, width in zip(properties, ply_elements.widths(columns, len(first)), strict=False):
            if part.name in new:
                old, counts = columns[part.name]
                index = first if counts is None else spans(first + 1, counts)
                is_whole = part.kind.kind != "f" and old.dtype.kind != "f"
                values = np.rint(new[part.name]).astype(np.int64) if is_whole else new[part.name]
                editor.set_numbers(index, old, values, changes.exact)
            first = first + width
        for part in properties[len(columns) :]:
            editor.append_numbers(last, new[part.name])
        return editor.result()

    def _header(self, header: bytes, properties: list[Property], changes: Changes) -> bytes:
        """With the vertices' properties declared anew, if they have changed."""
        before = self.body.elements["vertex"].properties
        if properties == before:
            return header
        lines = [line for line in header.splitlines(keepends=True) if b"torchft:{" not in line]
        start = next(place for place, line in enumerate(lines) if re.match(rb"(?i)\s*element\s+vertex\s", line))
        own = [place for place in range(start, len(lines)) if re.match(rb"(?i)\s*property\s", lines[place])]
        line_end = lines[start][len(lines[start].rstrip(b"\r\n")) :]
        for place, part in enumerate(properties):
            line = f"property {TYPE_NAMES.get(part.kind.str[1:])} {part.name}".encode() + line_end
            if place >= len(before):
                lines[own[len(before) - 1]] += line
            elif part != before[place]:
                lines[own[place]] = line
        fields = self.all_fields | changes.fields
        names = [part.name for part in properties if part.name not in self.coordinates]
        if self.is_noted or names != list(fields):
            lines.insert(
                start, f"comment {notes.describe(self.domain, fields, properties=len(names))}".encode() + line_end
            )
        return b"".join(lines)

    def extras(self) -> list[str]:
        faces = self.body.columns.get("face", {})
        sizes = next((counts for _, counts in faces.values() if counts is not None), np.zeros(0))
        found = ["polygons (they become triangles)"] * bool((sizes > 3).any())
        found += [f"the faces' {name!r}" for name in faces if not re.fullmatch("(?i)vertex_ind(ex|ices)", name)]
        found += [f"the element {name!r}" for name in self.body.columns if name not in ("vertex", "face", "tristrips")]
        taken = {*self.coordinates, *(name for own in self.properties.values() for name in own)}
        found += [f"the vertices' {name!r}" for name in self.body.columns["vertex"] if name not in taken]
        return found + ["comments"] * bool(re.search(rb"(?im)^\s*(comment|obj_info)\s(?!torchft:)", self.body.header))


def read(data: bytes, options: Options) -> Shape:
    body = ply_elements.parse(data)
    elements, fields, source = body.columns, {}, {}
    for name, (values, counts) in elements.get("vertex", {}).items():
        key = name.lower() if name.lower() in ("x", "y", "z") and name.lower() not in fields else name
        source[key] = name
        if counts is None:
            fields[key] = values
        elif len(counts) and counts.min() == counts.max() > 0:
            fields[key] = values.reshape(len(counts), -1)
    if any(axis not in fields or fields[axis].ndim > 1 for axis in "xy"):
        raise ValueError("it has no vertex element with x and y")
    axes = [axis for axis in "xyz" if axis in fields]
    points = np.stack([fields.pop(axis) for axis in axes], 1)
    points = points.astype(np.result_type(points.dtype, np.float32))
    faces = []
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
    found = notes.find(body.header) or {}
    is_noted = found.get("properties") == len(fields)
    stored = (source[name] for name in list(fields))
    if is_noted:
        points, fields = notes.restore(found, points, list(fields.values()))
    document = _Ply(data, options, points, np.concatenate(faces) if len(faces) > 1 else next(iter(faces), None), fields)
    document.body, document.is_noted = body, is_noted
    document.coordinates = [source[axis] for axis in axes[: points.shape[1]]]
    document.properties = {
        name: [next(stored) for _ in range(field[0].size if is_noted else 1)] for name, field in fields.items()
    }
    return document


def _safe_names(columns: list[tuple[str, np.ndarray]], taken: list[str]) -> list[str]:
    """Names that cannot break a header."""
    return distinct([re.sub(r"[^!-~]|(?<=end)_(?=header)", "-", name) or "field" for name, _ in columns], taken)


def _storable(column: np.ndarray) -> np.ndarray:
    if column.dtype.str[1:] in TYPE_NAMES:
        return column
    if column.dtype.kind in "bf":
        return column.astype(np.uint8 if column.dtype.kind == "b" else np.float32)
    return column.astype(np.int32 if (column.astype(np.int32) == column).all() else np.float64)


def write(file: BinaryIO, domain: Domain, fields: Fields) -> None:
    (points, faces) = geometry(domain)
    fields = by_point(domain, fields)
    notes.require_exact(fields)
    split = split_columns(fields)
    names = [*"xyz", *_safe_names(split, list("xyz"))]
    columns = [*points.T, *(_storable(column) for _, column in split)]
    lines = ["ply", "format binary_little_endian 1.0"]
    same = names[3:] == list(fields) and all(
        a.dtype == b.dtype for a, b in zip(columns[3:], fields.values(), strict=True)
    )
    if not same or domain.points.shape[1] != 3:
        lines.append(f"comment {notes.describe(domain, fields, properties=len(split))}")
    lines.append(f"element vertex {len(points)}")
    lines += [
        f"property {TYPE_NAMES[column.dtype.str[1:]]} {name}" for name, column in zip(names, columns, strict=True)
    ]
    if len(faces):
        lines += [f"element face {len(faces)}", "property list uchar int vertex_indices"]
    file.write("\n".join([*lines, "end_header\n"]).encode())
    file.write(np.rec.fromarrays(columns, formats=["<" + column.dtype.str[1:] for column in columns]).tobytes())
    records = np.empty(len(faces), [("count", "u1"), ("corners", "<i4", 3)])
    records["count"], records["corners"] = 3, faces
    file.write(records.tobytes())
