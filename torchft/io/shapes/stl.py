"""STL, as text or binary. Corners at the same position become one vertex, in the order they first appear."""

import re
from typing import BinaryIO

import numpy as np

from torchft.domains.base import Domain
from torchft.io.contents import Fields, Options, geometry
from torchft.io.document import Changes, with_block
from torchft.io.editor import Editor, blanked
from torchft.io.shapes import normals
from torchft.io.shapes.base import Shape
from torchft.io.text import Rows, plain_lines

_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("spare", "<u2")])
_TEXT = "facet normal %r %r %r\nouter loop\n" + "vertex %r %r %r\n" * 3 + "endloop\nendfacet\n"


class _Stl(Shape):
    suffixes = (".stl",)
    all_faces: np.ndarray
    is_binary: bool

    def _records(self) -> np.ndarray:
        return np.frombuffer(self.data, _FACET, len(self.all_faces), 84)

    def edited(self, changes: Changes, suffix: str) -> bytes:
        if changes.points is None:
            return self.data
        corners = changes.points[self.all_faces]
        directions = normals.of_faces(changes.points, self.all_faces)
        directions[(corners == self.all_points[self.all_faces]).all((1, 2))] = 0  # so its normal stays
        if self.is_binary:
            records = self._records().copy()
            records["corners"], records["normal"] = corners, normals.like(directions, records["normal"])
            return with_block(self.data, 84, records.tobytes())
        editor = Editor(self.data, lambda text: blanked(text.lower(), rb"solid[^\n]*"))
        index = editor.after(rb"vertex(?=\s)")[:, None] + np.arange(3)
        editor.set_numbers(index, self.all_points[self.all_faces.ravel()], corners.reshape(-1, 3), changes.exact)
        index = editor.after(rb"normal(?=(\s+[-+.\de]+){3}\s)")[:, None] + np.arange(3)
        if len(index) == len(directions):
            old = np.array(editor.read(index.ravel()), float).reshape(-1, 3)
            editor.set_numbers(index, old, normals.like(directions, old).round(7), exact=True)
        return editor.result()

    def extras(self) -> list[str]:
        return ["face colours"] * bool(self.is_binary and self._records()["spare"].any())


def read(data: bytes, options: Options) -> Shape:
    count = int.from_bytes(data[80:84], "little")
    size = 84 + count * _FACET.itemsize
    # Binary files often begin with "solid" too, so the size decides.
    is_binary = 84 < size <= len(data) and len(data[size:].strip(b"\0\x1a \r\n")) < _FACET.itemsize
    if is_binary:
        corners = np.frombuffer(data, _FACET, count, 84)["corners"].reshape(-1, 3)
    else:
        text = plain_lines(data).lower()
        if not text.lstrip().startswith(b"solid") or b"\0" in text:
            raise ValueError(f"it is not a text STL, and as a binary one it should have {size} bytes, not {len(data)}")
        corners = _read_text(text)
    points, faces = _weld(corners)
    document = _Stl(data, options, points, faces.reshape(-1, 3), {})
    document.is_binary = is_binary
    return document


def _read_text(text: bytes) -> np.ndarray:
    if not re.search(rb"end ?solid[^\n]*\Z", text[-4096:].rstrip()):
        raise ValueError("it is cut short: it does not end with 'endsolid'")
    text = re.sub(rb"solid[^\n]*", b"", text)
    found = re.findall(rb"vertex\s+(\S+\s+\S+\s+\S+)", text)
    if len(found) != 3 * text.count(b"endfacet"):
        raise ValueError("a facet does not have 3 vertices")
    try:
        return Rows.parse(b" ".join(found) + b"\n").values.reshape(-1, 3)
    except ValueError as error:
        raise ValueError(f"a vertex needs 3 numbers: {str(error).partition(': ')[2]}") from None


def _weld(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    corners = corners + 0  # the two zeros become one
    bits = corners.view(f"u{corners.itemsize}").astype(np.uint64)
    key = np.zeros(len(bits), np.uint64)
    for axis in bits.T:
        key = (key ^ axis ^ (key >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15)
    order = key.argsort()  # several times faster than sorting by three keys, which a collision still needs
    fresh = np.diff(bits[order], axis=0).any(1)
    if (fresh != (np.diff(key[order]) != 0)).any():
        order = np.lexsort(bits.T)
        fresh = np.diff(bits[order], axis=0).any(1)
    starts = np.flatnonzero(np.r_[True, fresh])[: len(order)]
    first = np.empty_like(order)
    first[order] = np.repeat(np.minimum.reduceat(order, starts), np.diff(starts, append=len(order)))
    leads = first == np.arange(len(first))
    return corners[leads], (np.cumsum(leads) - 1)[first]


def write(file: BinaryIO, domain: Domain, fields: Fields) -> None:
    """Binary, unless its float32 would lose digits."""
    points, faces = geometry(domain)
    if fields or not len(faces):
        raise ValueError("STL holds triangles alone, with no fields and no bare points; use .ply")
    corners = points[faces]
    directions = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True).clip(min=np.finfo(points.dtype).tiny)
    if (points.astype(np.float32) == points).all():
        records = np.zeros(len(faces), _FACET)
        records["normal"], records["corners"] = directions, corners
        file.write(b"torchft".ljust(80) + len(faces).to_bytes(4, "little") + records.tobytes())
        return
    file.write(b"solid torchft\n")
    for block in np.array_split(np.c_[directions, corners.reshape(-1, 9)], 1 + len(faces) // 65536):
        file.write((_TEXT * len(block) % tuple(block.ravel().tolist())).encode())
    file.write(b"endsolid torchft\n")
