"""VTU, VTK and Gmsh, through meshio. Surface cells make a mesh, tetrahedra a solid, and other cells a cloud."""

import contextlib
import copy
import io
import re
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from torchft.domains.base import Domain
from torchft.domains.tetrahedra import TetMesh
from torchft.io.contents import Fields, Options, by_point, distinct, geometry
from torchft.io.document import Changes, on_disk, warn_of_loss, written_by
from torchft.io.formats import optional
from torchft.io.shapes.base import Shape
from torchft.io.shapes.polygons import triangulate

# The rings of nodes that cover a cell of second order.
_RINGS = {
    "triangle6": [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]],
    "quad8": [[0, 4, 7], [4, 1, 5], [5, 2, 6], [6, 3, 7], [4, 5, 6, 7]],
    "quad9": [[0, 4, 8, 7], [4, 1, 5, 8], [8, 5, 2, 6], [7, 8, 6, 3]],
    "pixel": [[0, 1, 3, 2]],
}
_MODULES = {".vtu": "vtu", ".vtk": "vtk", ".msh": "gmsh"}


@contextlib.contextmanager
def _library(suffix: str) -> Iterator[Any]:
    """meshio's module for the format. What it prints is dropped, and its errors become ours."""
    meshio = optional("meshio", "mesh")
    try:
        with contextlib.redirect_stderr(io.StringIO()), contextlib.redirect_stdout(io.StringIO()):
            yield getattr(meshio, _MODULES[suffix])
    except (meshio.ReadError, meshio.WriteError) as error:
        raise ValueError(f"meshio refuses it: {str(error) or 'it is damaged, or of another format'}") from None


def _decode(data: bytes, suffix: str) -> Any:
    with _library(suffix) as module, on_disk(data, suffix) as path:
        return module.read(str(path))


def _encode(mesh: Any, suffix: str, **settings: Any) -> bytes:
    # meshio prints numbers with repr, which from NumPy 2 on would add their type.
    with _library(suffix) as module, np.printoptions(legacy="1.25"):
        return written_by(lambda path: module.write(str(path), copy.deepcopy(mesh), **settings), suffix)


def _parts(mesh: Any) -> set[str]:
    """The names of all that a mesh holds besides its points."""
    groups = {
        "point data": mesh.point_data,
        "cell data": mesh.cell_data,
        "field data": mesh.field_data,
        "point set": mesh.point_sets,
        "cell set": mesh.cell_sets,
        "cells": {block.type for block in mesh.cells},
    }
    return {f"{group} {name!r}" for group, names in groups.items() for name in names or ()}


def _safe_name(name: str) -> str:
    return re.sub(r"[^\w.:-]", "_", name) or "field"


class _Cells(Shape):
    mesh: Any

    def can_hold(self, changes: Changes) -> bool:
        return True

    def edited(self, changes: Changes, suffix: str) -> bytes:
        mesh = copy.copy(self.mesh)
        mesh.point_data = dict(mesh.point_data)
        for name, values in changes.fields.items():
            old = mesh.point_data.get(name)
            fits = old is not None and old.size == values.size
            mesh.point_data[_safe_name(name) if old is None else name] = values.reshape(old.shape) if fits else values
        if changes.points is not None:
            mesh.points = changes.points
        data = _encode(mesh, suffix, **self._settings(suffix))
        lost = sorted(_parts(self.mesh) - _parts(_decode(data, suffix)))
        warn_of_loss(lost + self._unread(data))
        return data

    def _settings(self, suffix: str) -> dict[str, Any]:
        """The version and the encoding of the input."""
        head = self.data[:4096]
        if suffix == ".vtu":
            return {"binary": b'format="ascii"' not in head}
        if suffix == ".vtk":
            return {"fmt_version": "5.1" if b"Version 5" in head else "4.2", "binary": b"\nASCII" not in head.upper()}
        found = re.search(rb"\$MeshFormat\s+(\d)\S*\s+(\d)", head)
        assert found is not None
        return {"fmt_version": "2.2" if found[1] == b"2" else "4.1", "binary": found[2] == b"1"}

    def _unread(self, output: bytes) -> list[str]:
        """What meshio passes over when it reads."""
        signs = {b"<FieldData": "field data", b"$Comments": "comments", b"<InformationKey": "the arrays' notes"}
        found = [name for sign, name in signs.items() if sign in self.data and sign not in output]
        if (steps := self.data.count(b"$NodeData") - output.count(b"$NodeData")) > 0:
            found.append(f"{steps} earlier steps of node data")
        return found

    def extras(self) -> list[str]:
        kept = ("point data", "cells 'triangle'", "cells 'vertex'")
        return sorted(part for part in _parts(self.mesh) if not part.startswith(kept))


class _Solid(_Cells):
    is_solid = True

    def extras(self) -> list[str]:
        return [part for part in super().extras() if part != "cells 'tetra'"]


def _tetrahedra(mesh: Any) -> np.ndarray | None:
    """The volume cells, if they are all tetrahedra of first order."""
    blocks = [block for block in mesh.cells if block.dim == 3]
    if not blocks or any(block.type != "tetra" for block in blocks):
        return None
    return np.concatenate([block.data for block in blocks]).astype(np.int64)


def _faces(mesh: Any) -> np.ndarray | None:
    if any(block.dim == 3 for block in mesh.cells):
        return None
    faces = []
    for block in mesh.cells:
        if block.dim != 2:
            continue
        if block.type not in (*_RINGS, "triangle", "quad") and not block.type.startswith("polygon"):
            return None
        for ring in _RINGS.get(block.type, [slice(None)]):
            corners = block.data[:, ring].astype(np.int64)
            padded = np.pad(mesh.points, ((0, 0), (0, 3 - mesh.points.shape[1])))
            faces.append(triangulate(padded, corners.ravel(), np.full(len(corners), corners.shape[1])))
    return np.concatenate(faces) if faces else None


def read(data: bytes, options: Options) -> Shape:
    mesh = _decode(data, options.suffix)
    fields = {
        name: values[:, 0] if values.shape[1:] == (1,) else values
        for name, values in mesh.point_data.items()
        if values.dtype.kind in "biuf" and not name.startswith("gmsh:")
    }
    points = np.asarray(mesh.points)
    cells = _tetrahedra(mesh)
    if cells is None:
        document = _Cells(data, options, points, _faces(mesh), fields)
    else:
        document = _Solid(data, options, points, cells, fields)
    document.mesh, document.suffixes = mesh, (options.suffix,)
    return document


def _plain(domain: Domain, fields: Fields) -> Any:
    if isinstance(domain, TetMesh):
        points = domain.points.numpy(force=True)
        cells = [("tetra", domain.cells.numpy(force=True))]
    else:
        points, faces = geometry(domain)
        cells = [("triangle", faces)] if len(faces) else [("vertex", np.arange(len(points))[:, None])]
    columns = [
        (field if field.ndim == 1 else field.reshape(len(points), -1)).astype(
            np.uint8 if field.dtype == bool else field.dtype
        )
        for field in by_point(domain, fields).values()
    ]
    names = distinct([_safe_name(name) for name in fields])
    return optional("meshio", "mesh").Mesh(points, cells, dict(zip(names, columns, strict=True)))


def write_vtu(file: BinaryIO, domain: Domain, fields: Fields) -> None:
    file.write(_encode(_plain(domain, fields), ".vtu"))


def write_vtk(file: BinaryIO, domain: Domain, fields: Fields) -> None:
    file.write(_encode(_plain(domain, fields), ".vtk", fmt_version="4.2"))


def write_gmsh(file: BinaryIO, domain: Domain, fields: Fields) -> None:
    wide = {name: field.astype(float) for name, field in fields.items()}
    file.write(_encode(_plain(domain, wide), ".msh", fmt_version="2.2"))
