"""The Object File Format, as text or binary, with the optional normals, colours and texture coordinates."""

import re
import struct
from typing import BinaryIO

import numpy as np

from torchft.domains.base import Domain
from torchft.io import notes
from torchft.io.contents import COLOURS, NORMALS, Fields, Options, by_point, geometry
from torchft.io.document import Changes, with_block
from torchft.io.editor import Editor
from torchft.io.shapes.base import Shape, has_comments
from torchft.io.shapes.polygons import triangulate
from torchft.io.text import Rows, plain_lines, spans, whole, without_comments, write_rows

_KEYWORD = rb"(?i)\s*(?:(ST)?(C)?(N)?OFF)"
_HEADER = _KEYWORD + rb"?\s*+(\d{1,18})\s+(\d{1,18})\b[^\n]*\n"


class _Text(Shape):
    suffixes = (".off",)
    inline: Fields  # those on the vertices' own lines
    has_polygons: bool
    has_face_colours: bool

    def can_hold(self, changes: Changes) -> bool:
        return True

    def edited(self, changes: Changes, suffix: str) -> bytes:
        editor = Editor(self.data)
        header = re.match(_HEADER, editor.visible)
        assert header is not None
        vertices = editor.lines_from(header.end())[0][: len(self.all_points)]
        self.move_points(editor, vertices, changes)
        for place, (name, old) in enumerate(self.inline.items(), 3):
            if name in changes.fields:
                editor.set_numbers(vertices + place, old, changes.fields[name], changes.exact)
        self.renew_notes(editor, changes)
        return editor.result()

    def extras(self) -> list[str]:
        present = {
            "polygons (they become triangles)": self.has_polygons,
            "face colours": self.has_face_colours,
            "comments": has_comments(plain_lines(self.data)),
        }
        return [name for name, found in present.items() if found]


class _Binary(Shape):
    suffixes = (".off",)
    start: int  # of the vertices
    order: str
    lost: list[str]

    def edited(self, changes: Changes, suffix: str) -> bytes:
        points = self.all_points if changes.points is None else changes.points
        table = np.column_stack([points, *(self.all_fields | changes.fields).values()])
        return with_block(self.data, self.start, table.astype(self.order + "f4").tobytes())

    def extras(self) -> list[str]:
        return self.lost


def read(data: bytes, options: Options) -> Shape:
    if header := re.match(_KEYWORD + rb"[ \t]+BINARY[^\n]*\n", data):
        return _read_binary(data, options, header.end(), *map(bool, header.groups()))
    original = plain_lines(data)
    text = without_comments(original)
    header = re.match(_HEADER, text)
    if header is None:
        raise ValueError("it does not begin with OFF and the numbers of vertices and faces")
    textured, _, normals = map(bool, header.groups()[:3])
    rows = Rows.parse(text[header.end() :], header[0].count(b"\n") + 1)
    count = int(header[4])
    polygon_count = int(header[5])
    vertices = rows.part(0, count, "vertices")
    polygons = rows.part(count, polygon_count, "faces")
    if (rows.counts[count + polygon_count :] > 2).any():  # pairs would be edges
        raise ValueError(f"line {rows.lines[count + polygon_count]}: there is more data than the header claims")
    width = 3 + 3 * normals + 2 * textured
    table = vertices.table(max(width, vertices.counts.min(initial=width + 4)), "a vertex")
    counts = whole(rows.values[polygons.starts], "a face's size")
    polygons.require(
        (counts >= 3) & (counts < polygons.counts), "a face needs its size, then that many corners, at least 3"
    )
    faces = triangulate(table[:, :3], whole(rows.values[spans(polygons.starts + 1, counts)], "a face's corner"), counts)
    inline = _vertex_fields(table, textured, normals)
    points, fields = notes.appended(original, table[:, :3].copy(), inline)
    document = _Text(data, options, points, faces, fields)
    document.inline = inline
    document.has_polygons = len(faces) > len(counts)
    document.has_face_colours = bool((polygons.counts > counts + 1).any())
    return document


def _vertex_fields(table: np.ndarray, textured: bool, normals: bool) -> Fields:
    colours = table.shape[1] - 3 - 3 * normals - 2 * textured
    names = [*NORMALS[: 3 * normals], *(COLOURS[:colours] if colours > 2 else ["color", "alpha"][:colours]), "s", "t"]
    fields = dict(zip(names, table.T[3:], strict=False))
    shades = [fields[name] for name in COLOURS if name in fields]
    if shades and np.max(shades) > 1 and np.isin(shades, np.arange(256)).all():
        fields |= {name: fields[name].astype(np.uint8) for name in COLOURS if name in fields}
    return fields


def _read_binary(
    whole_file: bytes, options: Options, start: int, textured: bool, coloured: bool, normals: bool
) -> Shape:
    """The standard is big-endian with a colour count after each face. Common libraries write neither."""
    data = whole_file[start:]
    width = 3 + 3 * normals + 4 * coloured + 2 * textured
    for order, extras in ((">", 1), ("<", 0), ("<", 1), (">", 0)):
        count, polygon_count = struct.unpack_from(order + "II", data.ljust(8, b"\xff"))
        end = 12 + 4 * width * count
        if end + 16 * polygon_count > len(data):
            continue
        body = np.frombuffer(data, order + "u4", (len(data) - end) // 4, end).astype(np.int64)
        listed = body.tolist()
        starts = list[int]()
        place = 0
        while len(starts) < polygon_count and place < len(listed):
            starts.append(place)
            place += listed[place] + 1
            if extras:
                place += listed[place] + 1 if place < len(listed) else 1
        if len(starts) == polygon_count and place == len(listed):
            table = np.frombuffer(data, order + "f4", width * count, 12).reshape(count, width).astype(np.float32)
            first = np.array(starts, np.int64)
            faces = triangulate(table[:, :3], body[spans(first + 1, body[first])], body[first])
            document = _Binary(
                whole_file, options, table[:, :3].copy(), faces, _vertex_fields(table, textured, normals)
            )
            document.start = start + 12
            document.order = order
            document.lost = ["polygons (they become triangles)"] * (len(faces) > len(first))
            document.lost += ["face colours"] * bool(extras and body[first + body[first] + 1].any())
            return document
    raise ValueError("its size does not match the numbers of vertices and faces that the header claims")


def write(file: BinaryIO, domain: Domain, fields: Fields) -> None:
    (points, faces) = geometry(domain)
    fields = by_point(domain, fields)
    colours = [fields[name] for name in COLOURS if name in fields and fields[name].ndim == 1]
    coloured = len(colours) > 2 and "red" in fields
    file.write(f"{'C' * coloured}OFF\n{len(points)} {len(faces)} 0\n".encode())
    write_rows(file, "", [*points.T, *(colours if coloured else [])])
    write_rows(file, "3 ", list(faces.T))
    notes.append(file, domain, fields)
