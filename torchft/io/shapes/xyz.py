"""Points as lines of numbers: three coordinates, then normals, colours or other values."""

import re
from typing import BinaryIO

import numpy as np

from torchft.domains.base import Domain
from torchft.io import notes
from torchft.io.contents import COLOURS, NORMALS, Fields, Options, by_point, distinct, geometry, split_columns
from torchft.io.document import Changes
from torchft.io.editor import Editor, blanked
from torchft.io.shapes.base import Shape, has_comments
from torchft.io.text import Rows, plain_lines, without_comments, write_rows

# Titles, a header and a count of the points may stand above the first line of numbers.
_FIRST_LINE = rb'(?m)^[ \t"]*(?:[-+.\d][-+.\deE]*+|(?i:nan))[ \t,;|"]+(?:[-+.\d]|(?i:nan)\b)'


class _Xyz(Shape):
    suffixes = (".xyz",)
    start: int  # of the first line of numbers
    mark: str
    width: int

    def can_hold(self, changes: Changes) -> bool:
        """A field that is there already keeps its number of columns."""
        same = all(new.shape == self.fields.get(name, new).shape for name, new in changes.fields.items())
        return same and (self.width >= 3 or not changes.fields)

    def edited(self, changes: Changes, suffix: str) -> bytes:
        separators = b';|"' if self.mark == "," else b',;|"'
        spaces = bytes.maketrans(separators, b" " * len(separators))
        editor = Editor(self.data, lambda text: blanked(text).translate(spaces), self.mark)
        first, last = editor.lines_from(self.start)
        self.move_points(editor, first, changes)
        fields = self.all_fields | changes.fields
        old_columns = split_columns(self.all_fields)
        separator = re.split(r"[^\s,;|]+(?:,\d+)?" if self.mark == "," else r"[^\s,;|]+", self._first_line(editor))[1]
        for place, (_, column) in enumerate(split_columns(fields)):
            if place < len(old_columns):
                editor.set_numbers(first + 3 + place, old_columns[place][1], column, changes.exact)
            else:
                editor.append_numbers(last, column, separator)
        if self.reshaped(
            changes._replace(fields={name: new[: len(self.domain)] for name, new in changes.fields.items()})
        ):
            found = re.search(rb"# torchft:\{.*\n", editor.text[: self.start])
            editor.replace(*(found.span() if found else (0, 0)), f"# {notes.describe(self.domain, fields)}\n".encode())
        return editor.result()

    def _first_line(self, editor: Editor) -> str:
        return editor.text[self.start : editor.text.index(b"\n", self.start)].decode("latin-1").strip()

    def extras(self) -> list[str]:
        return ["comments"] * has_comments(plain_lines(self.data))


def read(data: bytes, options: Options) -> Shape:
    text = plain_lines(data)
    first = re.search(_FIRST_LINE, text)
    if first is None:
        raise ValueError("it has no line of coordinates")
    head = text[: first.start()]
    body = without_comments(text[first.start() :]).replace(b'"', b"")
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
    points = table[:, :3].copy()
    columns = list(table.T[3:])
    names = re.findall(r'[^\s,;|"]+', above.lstrip("/#"))
    if found := notes.find(head):
        points, fields = notes.restore(found, points, columns)
    elif len(names) == table.shape[1] and names[0].lower() == "x":
        fields = dict(zip(distinct(names[3:]), columns, strict=True))
    else:
        fields = _guess(columns)
    document = _Xyz(data, options, points, None, fields)
    document.start = first.start()
    document.width = table.shape[1]
    document.mark = "," if comma and b"," in body else "."
    return document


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
    points = geometry(domain)[0]
    fields = by_point(domain, fields)
    notes.require_exact(fields)
    columns = [column for _, column in split_columns(fields)]
    if list(_guess(columns)) != list(fields) or domain.points.shape[1] != 3:  # many readers take no comment
        file.write(f"# {notes.describe(domain, fields)}\n".encode())
    write_rows(file, "", [*points.T, *columns])
