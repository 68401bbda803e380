"""FreeSurfer's surfaces and overlays. A file is written again as its own bytes, with new numbers among them."""

import struct
from typing import BinaryIO

import numpy as np

from torchft.domains.base import Domain
from torchft.domains.grid import Grid
from torchft.io.contents import Fields, Options, geometry, shape_of
from torchft.io.document import Changes, Document, on_disk, with_block, written_by
from torchft.io.formats import HEMISPHERE, OVERLAYS, SURFACES, optional

_SURFACE, _OVERLAY = b"\xff\xff\xfe", b"\xff\xff\xff"  # the first bytes of each
_OVERLAY_HEADER = 15  # bytes


class _FreeSurfer(Document):
    data: bytes
    start: int  # of the points, or of the values

    def rewrite(self, file: BinaryIO, changes: Changes, suffix: str) -> None:
        values = changes.fields.get("signal", changes.points)
        file.write(self.data if values is None else with_block(self.data, self.start, values.astype(">f4").tobytes()))


def read(data: bytes, options: Options) -> Document:
    library = optional("nibabel.freesurfer", "neuro")
    if data.startswith(_SURFACE):
        start = data.index(b"\n\n") + 10  # after a line of text and two counts
        claimed = start + 12 * sum(struct.unpack_from(">II", data, start - 8))
    elif data.startswith(_OVERLAY):
        start = _OVERLAY_HEADER
        claimed = start + 4 * struct.unpack_from(">I", data, 3)[0]
    else:
        raise ValueError("it is neither a FreeSurfer surface of triangles nor an overlay")
    if claimed > len(data):
        raise ValueError(f"the header claims {claimed} bytes, but there are {len(data)}")
    with on_disk(data) as path:
        if data.startswith(_SURFACE):
            points, faces = library.read_geometry(path)
            document = _FreeSurfer(shape_of(points.astype(np.float32), faces.astype(np.int64)), {})
        else:
            values = library.read_morph_data(path).astype(np.float32)
            document = _FreeSurfer(Grid(len(values)), {"signal": values})
    document.data = data
    document.start = start
    document.is_overlay = data.startswith(_OVERLAY)
    document.suffixes = (*(OVERLAYS if document.is_overlay else SURFACES), HEMISPHERE)
    return document


def write_surface(file: BinaryIO, domain: Domain, fields: Fields) -> None:
    points, faces = geometry(domain)
    if fields or not len(faces):
        raise ValueError("a FreeSurfer surface holds triangles alone, with no fields; use an overlay, or .gii")
    write_geometry = optional("nibabel.freesurfer", "neuro").write_geometry
    file.write(written_by(lambda path: write_geometry(path, points, faces, create_stamp="created by torchft")))


def write_overlay(file: BinaryIO, domain: Domain, fields: Fields) -> None:
    if [field.size for field in fields.values()] != [len(domain)]:
        raise ValueError("a FreeSurfer overlay holds one value for each vertex; choose one field, or use .func.gii")
    (values,) = fields.values()
    optional("nibabel.freesurfer", "neuro").write_morph_data(file, values.ravel(), len(getattr(domain, "faces", ())))


def write(file: BinaryIO, domain: Domain, fields: Fields) -> None:
    """For a name that says only which hemisphere it is."""
    (write_overlay if fields else write_surface)(file, domain, fields)
