"""NumPy's NPY and NPZ. Nothing is ever unpickled, and memory is taken only for bytes that are there."""

import io
import json
import math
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
from torchft.io import notes
from torchft.io.contents import MOST_BYTES, Contents, Fields, Options, distinct, shape_of

_NOTES = "torchft_notes"


def parse(data: bytes) -> np.ndarray:
    stream = io.BytesIO(data)
    old = np.lib.format.read_magic(stream)[0] == 1
    shape, fortran, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(
        stream
    )
    if dtype.hasobject:
        raise ValueError("it holds pickled Python objects, which are never loaded")
    claimed, present = math.prod(shape) * dtype.itemsize, len(data) - stream.tell()
    if claimed != present:
        raise ValueError(f"the header claims {claimed} bytes of data, but {present} follow")
    return np.frombuffer(data, dtype, offset=stream.tell()).reshape(shape, order="F" if fortran else "C")


def parse_archive(data: bytes) -> Fields:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        claimed = sum(entry.file_size for entry in archive.infolist())
        if claimed > min(MOST_BYTES, 1100 * len(data)):  # deflate packs at most 1032 to 1
            raise ValueError(
                f"it claims {claimed} bytes of data, more than it can hold or than the limit of {MOST_BYTES}"
            )
        return {name[:-4]: parse(archive.read(name)) for name in archive.namelist() if name.endswith(".npy")}


def _axes(array: np.ndarray, options: Options) -> int:
    """The number of grid axes; none, for a list of points."""
    if options.axes is not None:
        if not 0 <= array.ndim - options.axes <= 2:
            raise ValueError(f"axes (--axes) is {options.axes}, which does not fit shape {array.shape}")
        return options.axes
    if array.ndim == 2 and array.shape[1] in (2, 3):
        return 0
    return array.ndim - (array.ndim > 1 and array.shape[-1] <= 4)


def read_npy(data: bytes, options: Options) -> Contents:
    array = parse(data)
    if array.dtype.kind not in "biuf" or array.ndim == 0:
        raise ValueError(f"it must hold an array of real numbers, not {array.dtype} of shape {array.shape}")
    axes = _axes(array, options)
    return (Grid(array.shape[:axes]), {"signal": array}) if axes else (shape_of(array), {})


def write_npy(file: BinaryIO, domain: Domain, fields: Fields) -> None:
    if isinstance(domain, Grid) and len(fields) == 1:
        array = next(iter(fields.values()))
    elif isinstance(domain, PointCloud) and not fields:
        array = domain.points.numpy(force=True)
    else:
        raise ValueError("NPY holds one array: a cloud without fields, or one field on a grid; use .npz")
    np.save(file, array, allow_pickle=False)


def read_npz(data: bytes, options: Options) -> Contents:
    arrays = parse_archive(data)
    if _NOTES in arrays:
        found = notes.parse(str(arrays[_NOTES]))
        return _rebuild(found, arrays), {name: arrays[key] for name, key in found["fields"].items()}
    arrays = {name: array for name, array in arrays.items() if array.dtype.kind in "biuf" and array.ndim}

    def take(*names: str) -> Any:
        return next((arrays.pop(key) for key in list(arrays) if key.lower() in names), None)

    if (points := take("points", "vertices", "verts", "pos")) is not None:
        domain = shape_of(points, take("faces", "triangles"))
    elif not arrays:
        raise ValueError("it holds no array of numbers")
    else:
        first = max(arrays.values(), key=np.size)
        domain = Grid(first.shape[: _axes(first, options) or 1])
    return domain, {name: array for name, array in arrays.items() if array.shape[: len(domain.shape)] == domain.shape}


def _rebuild(found: dict[str, Any], arrays: Fields) -> Domain:
    points, mass = arrays.get("points"), arrays.get("mass")
    if found["kind"] == "grid":
        return Grid(found["shape"], found["spacing"]).to(as_tensor(np.zeros(0, found["dtype"]), "dtype").dtype)
    if found["kind"] == "graph":
        return Graph.from_edges(arrays["edges"], arrays["weights"], found["shape"][0], mass=mass, points=points)
    if found["kind"] == "mesh":
        return Mesh(points, arrays["faces"], mass=mass)
    return PointCloud(points, found["k"], found["dim"], mass=mass)


def write_npz(file: BinaryIO, domain: Domain, fields: Fields) -> None:
    found: dict[str, Any] = {"version": notes.VERSION, "shape": domain.shape}
    parts = {} if isinstance(domain, Grid) else {"points": domain.points, "mass": domain.given_mass}
    if isinstance(domain, Grid):
        found |= {"kind": "grid", "spacing": domain.spacing, "dtype": str(domain.dtype).removeprefix("torch.")}
    elif isinstance(domain, Graph):
        found["kind"] = "graph"
        parts["edges"], parts["weights"] = domain.listed_edges()
    elif isinstance(domain, Mesh):
        found["kind"], parts["faces"] = "mesh", domain.faces
    elif isinstance(domain, PointCloud):
        found |= {"kind": "cloud", "k": domain.k, "dim": domain.dim}
    else:
        raise ValueError(f"a {type(domain).__name__} cannot be saved; save a mesh, a cloud, a graph or a grid")
    taken = [_NOTES, "points", "mass", "faces", "edges", "weights", "file", "allow_pickle"]
    found["fields"] = dict(
        zip(fields, distinct([re.sub(r"[^\w -]", "_", name)[:200] for name in fields], taken), strict=True)
    )
    arrays: dict[str, Any] = {name: part.numpy(force=True) for name, part in parts.items() if part is not None}
    arrays |= {key: fields[name] for name, key in found["fields"].items()}
    arrays[_NOTES] = np.array(json.dumps(found))
    np.savez(file, **arrays)
