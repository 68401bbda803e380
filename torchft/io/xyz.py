"""Points as lines of numbers: three coordinates, then normals, colours or other values."""

import re
from typing import BinaryIO

import numpy as np

from torchft.domains.base import Domain
from torchft.io import notes
from torchft.io.contents import (
    COLOURS,
    NORMALS,
    Contents,
    Fields,
    Options,
    by_point,
    distinct,
    geometry,
    shape_of,
    split_columns,
)
from torchft.io.text import Rows, plain_lines, without_comments, write_rows


def read(data: bytes, options: Options) -> Contents:
    text = plain_lines(data)
    # Titles, a header and a count of the points may stand above the first line of numbers.
    first = re.search(rb'(?m)^[ \t"]*[-+.\d][-+.\deE]*+[ \t,;|"]+[-+.\d]', text)
    if first is None:
        raise ValueError("it has no line of coordinates")
    head, body = text[: first.start()], without_comments(text[first.start() :]).replace(b'"', b"")
    line = body[: body.index(b"\n")].strip()
    spaced = len(re.sub(rb"\s*,\s+|\s+,", b",", line).split()) > 1
    comma = options.decimal == "," or (options.decimal is None and (spaced or b";" in line))
    if empty := re.search(rb"[;|][ \t]*[;|][ \t]*[-+.\d]" if comma else rb"[,;|][ \t]*[,;|][ \t]*[-+.\d]", body):
        raise ValueError(f"line {(head + body[: empty.start()]).count(10) + 1} has an empty cell")
    rows = Rows.parse(body.translate(bytes.maketrans(b",;|", b".  " if comma else b"   ")), head.count(b"\n") + 1)
    rows.require(rows.counts == rows.counts[0], f"the first point has {rows.counts[0]} numbers, and this one has not")
    table = rows.table(max(2, rows.counts[0]), "a point")
    above = head.decode(errors="replace").strip().rpartition("\n")[2].strip()
    if above.isdecimal() and int(above) != len(table):
        raise ValueError(f"the header claims {above} points, but {len(table)} follow")
    points, columns = table[:, :3].copy(), list(table.T[3:])
    if found := notes.find(head):
        points, fields = notes.restore(found, points, columns)
        return shape_of(points), fields
    names = re.findall(r'[^\s,;|"]+', above.lstrip("/#"))
    named = len(names) == table.shape[1] and names[0].lower() == "x"
    return shape_of(points), dict(zip(distinct(names[3:]), columns, strict=True)) if named else _guess(columns)


def _guess(columns: list[np.ndarray]) -> Fields:
    """Three unit-length columns are normals, and three of whole numbers up to 255 are colours."""
    fields: Fields = {}
    while len(fields) < len(columns):
        three = columns[len(fields) : len(fields) + 3]
        if len(three) == 3 and "nx" not in fields and np.allclose(np.linalg.norm(three, axis=0), 1, atol=0.02):
            fields |= dict(zip(NORMALS, three, strict=True))
        elif len(three) == 3 and "red" not in fields and np.isin(three, np.arange(256)).all():
            fields |= dict(zip(COLOURS, np.array(three, np.uint8), strict=False))
        else:
            fields[f"column_{len(fields) + 4}"] = three[0]
    return fields


def write(file: BinaryIO, domain: Domain, fields: Fields) -> None:
    points, fields = geometry(domain)[0], by_point(domain, fields)
    notes.require_exact(fields)
    columns = [column for _, column in split_columns(fields)]
    if list(_guess(columns)) != list(fields) or domain.points.shape[1] != 3:  # many readers take no comment
        file.write(f"# {notes.describe(domain, fields)}\n".encode())
    write_rows(file, "", [*points.T, *columns])
