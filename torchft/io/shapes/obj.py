"""Wavefront OBJ. Only positions identify a vertex, so texture seams split none."""

import re
from typing import BinaryIO

import numpy as np

from torchft.domains.base import Domain
from torchft.io import notes
from torchft.io.contents import COLOURS, Fields, Options, by_point, geometry
from torchft.io.document import Changes
from torchft.io.editor import Editor, blanked
from torchft.io.shapes import normals
from torchft.io.shapes.base import Shape, has_comments
from torchft.io.shapes.polygons import triangulate
from torchft.io.text import Rows, blocks, plain_lines, spans, whole, without_comments, write_rows

_EXTRAS = {
    rb"vt": "texture coordinates",
    rb"vn": "normals",
    rb"usemtl|mtllib": "materials",
    rb"[ogs]": "objects and groups",
    rb"[lp]": "lines and points",
    rb"f([ \t]+[^\s#]+){4}": "polygons (they become triangles)",
}


class _Obj(Shape):
    suffixes = (".obj",)
    inline: Fields  # the colours on the vertices' own lines
    polygons: Rows
    corners: np.ndarray

    def can_hold(self, changes: Changes) -> bool:
        return True

    def edited(self, changes: Changes, suffix: str) -> bytes:
        editor = Editor(self.data, lambda text: blanked(text).replace(b"\\\n", b"  "))
        vertices = editor.after(rb"(?im)^[ \t]*v(?=\s)")
        self.move_points(editor, vertices, changes)
        for place, (name, old) in enumerate(self.inline.items(), 3):
            if name in changes.fields:
                editor.set_numbers(vertices + place, old, _shade(changes.fields[name]), changes.exact)
        if changes.points is not None:
            self._turn_normals(editor, changes.points)
        self.renew_notes(editor, changes)
        return editor.result()

    def _turn_normals(self, editor: Editor, points: np.ndarray) -> None:
        """Each normal follows the faces that refer to it, which keeps creases sharp and the rest smooth."""
        index = editor.after(rb"(?im)^[ \t]*vn(?=\s)")[:, None] + np.arange(3)
        if not len(index) or points.shape[1] != 3:
            return
        old = np.array(editor.read(index.ravel()), float).reshape(-1, 3)
        slots = self._slots(editor, index[:, 0])
        has_moved = (points != self.all_points).any(1)
        if (slots >= 0).any():
            places = triangulate(points[self.corners], np.arange(len(self.corners)), self.polygons.counts)
            places = places[(slots[places] >= 0).all(1)]
            directions = normals.gathered(normals.of_faces(points, self.corners[places]), slots[places], old)
            has_moved = np.isin(np.arange(len(old)), slots[places[has_moved[self.corners[places]].any(1)]])
        elif len(old) != len(points):
            return
        elif len(self.corners) and self.all_faces is not None:
            directions = normals.gathered(normals.of_faces(points, self.all_faces), self.all_faces, old)
            has_moved[self.all_faces[has_moved[self.all_faces].any(1)]] = True
        else:
            directions = normals.of_cloud(np.nan_to_num(points))
        editor.set_numbers(index, old, np.where(has_moved[:, None], normals.like(directions, old), old), exact=False)

    def _slots(self, editor: Editor, normal_words: np.ndarray) -> np.ndarray:
        """The normal that each corner names, as in 7/2/5, or −1."""
        corner_words = spans(editor.after(rb"(?im)^[ \t]*f(?=\s)"), self.polygons.counts)
        named = np.array([int((word + "//").split("/")[2] or 0) for word in editor.read(corner_words)], np.int64)
        slots = np.where(named < 0, named + np.searchsorted(normal_words, corner_words), named - 1)
        return np.where(slots < len(normal_words), slots, -1)

    def extras(self) -> list[str]:
        text = plain_lines(self.data)
        found = [name for word, name in _EXTRAS.items() if re.search(rb"(?m)^[ \t]*(%s)\s" % word, text)]
        return found + ["comments"] * has_comments(text)


def _shade(colour: np.ndarray) -> np.ndarray:
    """OBJ's colours run from 0 to 1."""
    if colour.dtype.kind == "f":
        return colour
    return colour / np.float32(255 if colour.max() < 256 else 65535)


def _vertices_and_faces(text: bytes, first_line: int) -> tuple[Rows, Rows]:
    """The numbers on the lines that begin with v, and with f."""
    if text.startswith(b" ") or b"\n " in text:
        text = re.sub(rb"(?m)^ +", b"", text)
    characters = np.frombuffer(text + b"\n\n", np.uint8)
    bounds = np.r_[0, np.flatnonzero(characters[:-1] == 10) + 1]
    keywords = np.where(characters[bounds[:-1] + 1] <= 32, characters[bounds[:-1]] | 32, 0)

    def lines_of(keyword: str) -> Rows:
        chosen = keywords == ord(keyword)
        lengths = np.diff(bounds)
        lines = np.flatnonzero(chosen) + first_line
        kept = characters[:-1][np.repeat(chosen, lengths)]
        kept[np.cumsum(lengths[chosen]) - lengths[chosen]] = 32
        body = kept.tobytes()
        rows = Rows.parse(re.sub(rb"/\S*", b"", body) if keyword == "f" else body, lines)
        if len(rows.lines) < len(lines):
            raise ValueError(f"line {np.setdiff1d(lines, rows.lines)[0]} has no numbers")
        return rows

    return lines_of("v"), lines_of("f")


def read(data: bytes, options: Options) -> Shape:
    original = plain_lines(data)
    text = without_comments(original).replace(b"\t", b" ").replace(b"\\\n", b"  ")
    parts, line = [], 1
    for block in blocks(text):
        parts.append(_vertices_and_faces(block, line))
        line += block.count(b"\n")
    vertices, polygons = (Rows.joined(list(rows)) for rows in zip(*parts, strict=True))
    points = vertices.table(3, "a vertex")
    fields = {}
    if len(points) and vertices.counts.min() >= 6:
        fields = dict(zip(COLOURS, vertices.table(min(7, vertices.counts.min()), "a vertex").T[3:], strict=False))
    polygons.require(polygons.counts >= 3, "a face needs 3 corners")
    corners = whole(polygons.values, "a face's corner")
    if (corners < 0).any():  # counted back from the last vertex so far
        corners += (corners < 0) * (np.repeat(np.searchsorted(vertices.lines, polygons.lines), polygons.counts) + 1)
    faces = triangulate(points, corners - 1, polygons.counts)
    points, noted = notes.appended(original, points, fields)
    document = _Obj(data, options, points, faces, noted)
    document.inline = fields
    document.polygons = polygons
    document.corners = corners - 1
    return document


def write(file: BinaryIO, domain: Domain, fields: Fields) -> None:
    (points, faces) = geometry(domain)
    fields = by_point(domain, fields)
    colours = [fields[name] for name in COLOURS[:3] if name in fields and fields[name].ndim == 1]
    colours = [_shade(colour) for colour in colours]
    write_rows(file, "v ", [*points.T, *(colours if len(colours) == 3 else [])])
    write_rows(file, "f ", list(faces.T + 1))
    notes.append(file, domain, fields)
