"""NumPy's NPZ: our own, other people's arrays, and SciPy's sparse matrices."""

import io
import json
import re
import zipfile
from typing import Any, BinaryIO

import numpy as np

from torchft._checks import as_tensor
from torchft.domains.base import Domain
from torchft.domains.cloud import PointCloud
from torchft.domains.graph import Graph
from torchft.domains.grid import Grid
from torchft.domains.mesh import Mesh
from torchft.domains.tetrahedra import TetMesh
from torchft.io import graphs, loose_edges, notes
from torchft.io.arrays import encode, grid_axes, parse
from torchft.io.contents import Fields, Options, distinct, key_among, shape_of
from torchft.io.document import Changes, Document
from torchft.io.formats import MOST_BYTES

_NOTES = "torchft_notes"
_POINTS = ("points", "vertices", "verts", "pos")
_FACES = ("faces", "triangles")
_TETRAHEDRA = ("tets", "tet", "tetra", "tetrahedra")
_CELLS = re.compile(r"(?i)tets?|tetra(hedra)?|cells|elements|edges|edge_index")
_AXIS = re.compile(r"(?i)t|times?|timestamps?|x")


def require_room(archive: zipfile.ZipFile, size: int) -> None:
    """Refuses an archive of ``size`` bytes that would unpack to too many."""
    claimed = sum(entry.file_size for entry in archive.infolist())
    if claimed > min(MOST_BYTES, 1100 * size):  # deflate packs at most 1032 to 1
        raise ValueError(f"it claims {claimed} bytes of data, more than it can hold or than the limit of {MOST_BYTES}")


def copy_archive(file: BinaryIO, data: bytes, members: dict[str, bytes]) -> None:
    """Writes a zip archive again, with those members replaced or added."""
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(file, "w") as new:
        new.comment = old.comment
        for entry in old.infolist():
            new.writestr(entry, members[entry.filename] if entry.filename in members else old.read(entry.filename))
        for name in members:
            if name not in old.namelist():
                new.writestr(name, members[name])


def parse_archive(data: bytes) -> Fields:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        require_room(archive, len(data))
        return {name[:-4]: parse(archive.read(name)) for name in archive.namelist() if name.endswith(".npy")}


class _Archive(Document):
    suffixes = (".npz",)

    def __init__(self, data: bytes, arrays: Fields, domain: Domain, keys: dict[str, str], points_key: str) -> None:
        """``keys`` names the array of each field."""
        super().__init__(domain, {name: arrays[key] for name, key in keys.items()})
        self.data = data
        self.arrays = arrays
        self.keys = keys
        self.points_key = points_key

    def can_hold(self, changes: Changes) -> bool:
        """Our own notes list the fields, so that a new one needs a new file."""
        added = changes.fields.keys() - self.fields.keys()
        return not added or not (_NOTES in self.arrays or added & self.arrays.keys())

    def rewrite(self, file: BinaryIO, changes: Changes, suffix: str) -> None:
        arrays = {self.keys.get(name) or _safe_key(name): values for name, values in changes.fields.items()}
        if changes.points is not None:
            arrays[self.points_key] = changes.points
        copy_archive(file, self.data, {f"{key}.npy": encode(values) for key, values in arrays.items()})

    def extras(self) -> list[str]:
        used = {
            *self.keys.values(),
            self.points_key,
            *_FACES,
            *(_TETRAHEDRA * isinstance(self.domain, TetMesh)),
            _NOTES,
            *(("edges", "weights", "normals") * (_NOTES in self.arrays)),
        }
        return [f"the array {key!r}" for key in self.arrays if key not in used]


def _safe_key(name: str) -> str:
    return re.sub(r"[^\w -]", "_", name)[:200]


def read(data: bytes, options: Options) -> Document:
    arrays = parse_archive(data)
    if _NOTES in arrays:
        found = notes.parse(str(arrays[_NOTES]))
        return _Archive(data, arrays, _rebuild(found, arrays), found["fields"], "points")
    if {"format", "shape", "data"} <= arrays.keys():
        return graphs.read_scipy(data)
    numeric = {key: array for key, array in arrays.items() if array.dtype.kind in "biuf" and array.ndim}
    points, faces, cells = (key_among(names, numeric) for names in (_POINTS, _FACES, _TETRAHEDRA))
    domain: Domain
    may_be_a_graph = not points and options.axes is None
    if may_be_a_graph and (graph := loose_edges.graph_among(numeric, arrays.get("num_nodes"))) is not None:
        domain = graph
    elif points and cells and not faces and numeric[cells].shape[1:] == (4,):
        domain = shape_of(numeric.pop(points), numeric.pop(cells), is_solid=True)
    elif points:
        domain = shape_of(numeric.pop(points), numeric.pop(faces, None))
    elif not numeric:
        raise ValueError("it holds no array of numbers")
    else:
        first = max(numeric.values(), key=np.size)
        domain = Grid(first.shape[: grid_axes(first, options) or 1])
    keys = {key: key for key, array in numeric.items() if array.shape[: len(domain.shape)] == domain.shape}
    document = _Archive(data, arrays, domain, keys, points)
    document.no_signals = {key: "cells" for key in keys if _CELLS.fullmatch(key) and arrays[key].dtype.kind in "iu"}
    if isinstance(domain, Graph):
        document.coordinates = ["edges"]
    elif not faces and not cells and options.axes is None:
        loose_edges.warn_if_unused(numeric, domain)
    if isinstance(domain, Grid) and len(keys) > 1:
        _find_times(document)
    return document


def _find_times(document: Document) -> None:
    """An array such as ``t``, which rises all along a series, places its samples."""
    for name, values in document.fields.items():
        if values.ndim == 1 and _AXIS.fullmatch(name) and (np.diff(values.astype(float)) > 0).all():
            document.physical = PointCloud(values[:, None].astype(float))
            document.coordinates = [name]
            document.no_signals[name] = "the coordinate"
            return


def _rebuild(found: dict[str, Any], arrays: Fields) -> Domain:
    points = arrays.get("points")
    mass = arrays.get("mass")
    if found["kind"] == "grid":
        grid = Grid(found["shape"], found["spacing"], periodic=found.get("periodic", False))
        return grid.to(as_tensor(np.zeros(0, found["dtype"]), "dtype").dtype)
    if found["kind"] == "graph":
        return Graph.from_edges(arrays["edges"], arrays["weights"], found["shape"][0], mass=mass, points=points)
    points = arrays["points"]
    if found["kind"] == "mesh":
        return Mesh(points, arrays["faces"], mass=mass)
    if found["kind"] == "solid":
        return TetMesh(points, arrays["tetrahedra"], mass=mass)
    return PointCloud(
        points, found["k"], found["dim"], mass=mass, normals=arrays["normals"] if found.get("normals") else None
    )


def write(file: BinaryIO, domain: Domain, fields: Fields) -> None:
    found: dict[str, Any] = {"version": notes.VERSION, "shape": domain.shape}
    parts = {} if isinstance(domain, Grid) else {"points": domain.points, "mass": domain.given_mass}
    if isinstance(domain, Grid):
        found |= {"kind": "grid", "spacing": domain.spacing, "dtype": str(domain.dtype).removeprefix("torch.")}
        if any(domain.axis_periods()):
            found["periodic"] = [period > 0 for period in domain.axis_periods()]
    elif isinstance(domain, Graph):
        found["kind"] = "graph"
        parts["edges"], parts["weights"] = domain.listed_edges()
    elif isinstance(domain, Mesh):
        found["kind"], parts["faces"] = "mesh", domain.faces
    elif isinstance(domain, TetMesh):
        found["kind"], parts["tetrahedra"] = "solid", domain.cells
    elif isinstance(domain, PointCloud):
        found |= {"kind": "cloud", "k": domain.k, "dim": domain.dim}
        if domain.normals is not None:
            found["normals"], parts["normals"] = True, domain.normals
    else:
        raise ValueError(f"a {type(domain).__name__} cannot be saved; save a mesh, a cloud, a graph or a grid")
    taken = [_NOTES, "points", "mass", "faces", "edges", "weights", "file", "allow_pickle", *parts]
    found["fields"] = dict(zip(fields, distinct([_safe_key(name) for name in fields], taken), strict=True))
    arrays: dict[str, Any] = {name: part.numpy(force=True) for name, part in parts.items() if part is not None}
    arrays |= {key: fields[name] for name, key in found["fields"].items()}
    arrays[_NOTES] = np.array(json.dumps(found))
    np.savez(file, **arrays)
