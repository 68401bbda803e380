"""Writing results. In its own format a file is written again; in another, what it loses is named in a warning."""

from pathlib import Path

import numpy as np
import torch

from torchft.domains.base import Domain
from torchft.domains.graph import Graph
from torchft.domains.grid import Grid
from torchft.domains.mesh import Mesh
from torchft.domains.tetrahedra import TetMesh
from torchft.io import formats
from torchft.io.contents import COLOURS, Fields
from torchft.io.document import Changes, Document, fitted, warn_of_loss
from torchft.io.files import save, writing
from torchft.io.images.pixels import Picture
from torchft.io.shapes import normals

_VALUES_ALONE = (".npy", ".nii", ".mgh", formats.HEMISPHERE, *formats.OVERLAYS, *formats.GIFTI_OVERLAYS)
_WITHOUT_FACES = (".xyz", ".las", ".laz", *formats.TABLES)


def _like(new: np.ndarray, old: np.ndarray | None, name: str, exact: bool) -> np.ndarray:
    """In the field's own type, with its old value where the new one is NaN."""
    if old is None or old.shape != new.shape:
        return new
    new = np.where(np.isnan(new), old, new)
    if old.dtype.kind == "f" or not exact:
        return fitted(new, old.dtype, name)
    # A transform's values need floats. But colours stay whole numbers, or other programs would not show them.
    is_colour = name in COLOURS and old.dtype.kind == "u"
    is_near = is_colour and -np.iinfo(old.dtype).max < new.min() <= new.max() < 2 * np.iinfo(old.dtype).max
    return fitted(new, old.dtype, name) if is_near else new


def write_fields(path: Path, document: Document, results: Fields, exact: bool, alone: bool = False) -> None:
    """Writes the document with those fields replaced or added; or, ``alone``, in place of all of its own."""
    fields = {name: _like(new, document.fields.get(name), name, exact) for name, new in results.items()}
    if alone and fields.keys() - document.fields.keys():
        return _convert(path, document, document.domain, fields, fields)
    _write(path, document, Changes(fields, exact=exact))


def write_points(path: Path, document: Document, points: np.ndarray, exact: bool) -> None:
    """Writes the document with its points moved, and with normals that follow them."""
    domain = document.domain
    faces = domain.faces.numpy() if isinstance(domain, Mesh) else None
    points = points.astype(domain.points.numpy().dtype)
    turned = normals.updated(document.fields, domain.points.numpy(), points, faces)
    fields = {name: fitted(new, document.fields[name].dtype, name) for name, new in turned.items()}
    _write(path, document, Changes(fields, points, exact))


def _write(path: Path, document: Document, changes: Changes) -> None:
    suffix = formats.suffix_of(path)
    if suffix in document.suffixes and document.can_hold(changes):
        with writing(path) as file:
            return document.rewrite(file, changes, suffix)
    domain = (
        document.domain if changes.points is None else document.domain.with_points(torch.from_numpy(changes.points))
    )
    _convert(
        path, document, domain, document.fields | changes.fields, {} if changes.points is not None else changes.fields
    )


def _convert(path: Path, document: Document, domain: Domain, fields: Fields, results: Fields) -> None:
    """Makes a new file of the ``fields``, or of the ``results`` among them if the format holds nothing else."""
    suffix = formats.suffix_of(path)
    lost = document.extras()
    if suffix in _VALUES_ALONE and results:
        lost = lost * isinstance(domain, Grid) + [f"the field {name!r}" for name in fields if name not in results]
        domain = Grid(domain.shape) if suffix == ".npy" else domain
        fields = results
    elif suffix == ".stl" and not results:
        lost = lost + [f"the field {name!r}" for name in fields]
        fields = {}
    elif isinstance(domain, Mesh) and suffix in _WITHOUT_FACES:
        lost = [*lost, "the faces"]
    elif isinstance(domain, TetMesh) and suffix in formats.TABLES:  # the formats of shapes give their own warning
        lost = [*lost, "the tetrahedra"]
    elif isinstance(domain, Graph) and suffix != ".npz":
        lost = [*lost, "the edges"]
    elif isinstance(document, Picture) and document.nodata and "image" in fields and suffix in formats.PICTURES:
        marks = document.stored("image") / np.float32(document.white or 1)
        fields = fields | {"image": np.where(document.nodata["image"], marks, fields["image"])}
        lost = [*lost, "the mark of transparent or missing pixels"]
    save(path, domain, fields)
    warn_of_loss(lost + ["the points that have no position"] * (document.kept is not None))
