"""Wavefront OBJ. Only positions identify a vertex, so texture seams split none."""

import re
from typing import BinaryIO

import numpy as np

from torchft.domains.base import Domain
from torchft.io import notes
from torchft.io.contents import COLOURS, Contents, Fields, Options, by_point, geometry, shape_of
from torchft.io.polygons import triangulate
from torchft.io.text import Rows, plain_lines, whole, without_comments, write_rows


def read(data: bytes, options: Options) -> Contents:
    original = plain_lines(data)
    text = without_comments(original).replace(b"\t", b" ").replace(b"\\\n", b"  ")
    if text.startswith(b" ") or b"\n " in text:
        text = re.sub(rb"(?m)^ +", b"", text)
    characters = np.frombuffer(text + b"\n\n", np.uint8)
    bounds = np.r_[0, np.flatnonzero(characters[:-1] == 10) + 1]
    keywords = np.where(characters[bounds[:-1] + 1] <= 32, characters[bounds[:-1]] | 32, 0)

    def lines_of(keyword: str) -> Rows:
        chosen = keywords == ord(keyword)
        lengths = np.diff(bounds)
        kept = characters[:-1][np.repeat(chosen, lengths)]
        kept[np.cumsum(lengths[chosen]) - lengths[chosen]] = 32
        body = kept.tobytes()
        rows = Rows.parse(re.sub(rb"/\S*", b"", body) if keyword == "f" else body, np.flatnonzero(chosen) + 1)
        if len(rows.lines) < chosen.sum():
            raise ValueError(f"line {np.setdiff1d(np.flatnonzero(chosen) + 1, rows.lines)[0]} has no numbers")
        return rows

    vertices, polygons = lines_of("v"), lines_of("f")
    points, fields = vertices.table(3, "a vertex"), {}
    if len(points) and vertices.counts.min() >= 6:
        fields = dict(zip(COLOURS, vertices.table(min(7, vertices.counts.min()), "a vertex").T[3:], strict=False))
    polygons.require(polygons.counts >= 3, "a face needs 3 corners")
    corners = whole(polygons.values, "a face's corner")
    if (corners < 0).any():  # counted back from the last vertex so far
        corners += (corners < 0) * (np.repeat(np.searchsorted(vertices.lines, polygons.lines), polygons.counts) + 1)
    faces = triangulate(points, corners - 1, polygons.counts)
    points, fields = notes.appended(original, points, fields)
    return shape_of(points, faces), fields


def write(file: BinaryIO, domain: Domain, fields: Fields) -> None:
    (points, faces), fields = geometry(domain), by_point(domain, fields)
    colours = [fields[name] for name in COLOURS[:3] if name in fields and fields[name].ndim == 1]
    colours = [c if c.dtype.kind == "f" else c / np.float32(255 if c.max() < 256 else 65535) for c in colours]
    write_rows(file, "v ", [*points.T, *(colours if len(colours) == 3 else [])])
    write_rows(file, "f ", list(faces.T + 1))
    notes.append(file, domain, fields)
