"""The Object File Format, as text or binary, with the optional normals, colours and texture coordinates."""

import re
import struct
from typing import BinaryIO

import numpy as np

from torchft.domains.base import Domain
from torchft.io import notes
from torchft.io.contents import COLOURS, NORMALS, Contents, Fields, Options, by_point, geometry, shape_of
from torchft.io.polygons import triangulate
from torchft.io.text import Rows, plain_lines, spans, whole, without_comments, write_rows

_KEYWORD = rb"(?i)\s*(?:(ST)?(C)?(N)?OFF)"


def read(data: bytes, options: Options) -> Contents:
    if header := re.match(_KEYWORD + rb"[ \t]+BINARY[^\n]*\n", data):
        return _read_binary(data[header.end() :], *map(bool, header.groups()))
    original = plain_lines(data)
    text = without_comments(original)
    header = re.match(_KEYWORD + rb"?\s*+(\d{1,18})\s+(\d{1,18})\b[^\n]*\n", text)
    if header is None:
        raise ValueError("it does not begin with OFF and the numbers of vertices and faces")
    textured, _, normals = map(bool, header.groups()[:3])
    rows = Rows.parse(text[header.end() :], header[0].count(b"\n") + 1)
    count, polygon_count = int(header[4]), int(header[5])
    vertices, polygons = rows.part(0, count, "vertices"), rows.part(count, polygon_count, "faces")
    if (rows.counts[count + polygon_count :] > 2).any():  # pairs would be edges
        raise ValueError(f"line {rows.lines[count + polygon_count]}: there is more data than the header claims")
    width = 3 + 3 * normals + 2 * textured
    table = vertices.table(max(width, vertices.counts.min(initial=width + 4)), "a vertex")
    counts = whole(rows.values[polygons.starts], "a face's size")
    polygons.require(
        (counts >= 3) & (counts < polygons.counts), "a face needs its size, then that many corners, at least 3"
    )
    faces = triangulate(table[:, :3], whole(rows.values[spans(polygons.starts + 1, counts)], "a face's corner"), counts)
    points, fields = notes.appended(original, table[:, :3].copy(), _fields(table, textured, normals))
    return shape_of(points, faces), fields


def _fields(table: np.ndarray, textured: bool, normals: bool) -> Fields:
    colours = table.shape[1] - 3 - 3 * normals - 2 * textured
    names = [*NORMALS[: 3 * normals], *(COLOURS[:colours] if colours > 2 else ["color", "alpha"][:colours]), "s", "t"]
    fields = dict(zip(names, table.T[3:], strict=False))
    shades = [fields[name] for name in COLOURS if name in fields]
    if shades and np.max(shades) > 1 and np.isin(shades, np.arange(256)).all():
        fields |= {name: fields[name].astype(np.uint8) for name in COLOURS if name in fields}
    return fields


def _read_binary(data: bytes, textured: bool, coloured: bool, normals: bool) -> Contents:
    """The standard is big-endian with a colour count after each face. Common libraries write neither."""
    width = 3 + 3 * normals + 4 * coloured + 2 * textured
    for order, extras in ((">", 1), ("<", 0), ("<", 1), (">", 0)):
        count, polygon_count = struct.unpack_from(order + "II", data.ljust(8, b"\xff"))
        end = 12 + 4 * width * count
        if end + 16 * polygon_count > len(data):
            continue
        body = np.frombuffer(data, order + "u4", (len(data) - end) // 4, end).astype(np.int64)
        listed, starts, place = body.tolist(), list[int](), 0
        while len(starts) < polygon_count and place < len(listed):
            starts.append(place)
            place += listed[place] + 1
            if extras:
                place += listed[place] + 1 if place < len(listed) else 1
        if len(starts) == polygon_count and place == len(listed):
            table = np.frombuffer(data, order + "f4", width * count, 12).reshape(count, width).astype(np.float32)
            first = np.array(starts, np.int64)
            faces = triangulate(table[:, :3], body[spans(first + 1, body[first])], body[first])
            return shape_of(table[:, :3].copy(), faces), _fields(table, textured, normals)
    raise ValueError("its size does not match the numbers of vertices and faces that the header claims")


def write(file: BinaryIO, domain: Domain, fields: Fields) -> None:
    (points, faces), fields = geometry(domain), by_point(domain, fields)
    colours = [fields[name] for name in COLOURS if name in fields and fields[name].ndim == 1]
    coloured = len(colours) > 2 and "red" in fields
    file.write(f"{'C' * coloured}OFF\n{len(points)} {len(faces)} 0\n".encode())
    write_rows(file, "", [*points.T, *(colours if coloured else [])])
    write_rows(file, "3 ", list(faces.T))
    notes.append(file, domain, fields)
