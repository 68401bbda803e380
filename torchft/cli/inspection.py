"""``torchft info``."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchft import __version__
from torchft._checks import as_tensor
from torchft.cli import jobs, roles, signals
from torchft.domains.base import Domain
from torchft.domains.grid import Grid
from torchft.domains.mesh import Mesh
from torchft.domains.tetrahedra import TetMesh
from torchft.io.document import Document
from torchft.io.files import open_document, with_gaps
from torchft.io.tables.table import TableDocument
from torchft.ops.backend import backend


def _setup(device: torch.device) -> dict[str, Any]:
    native = backend(device)
    return {"backend": native.name if native else "torch", "threads": torch.get_num_threads()}


def of_the_library(device: str) -> dict[str, Any]:
    versions = {"torchft": __version__, "torch": torch.__version__}
    return versions | _setup(jobs.device_named(device)) | {"gpus": torch.cuda.device_count()}


def of_a_file(job: jobs.Job) -> dict[str, Any]:
    options = signals.options_of(job)
    document = open_document(job.input, options)
    axes = len(document.domain.shape)
    fields = {name: _field(as_tensor(with_gaps(document, name, options), name), axes) for name in document.fields}
    reasons = {name: reason for name, reason in roles.left_alone(document).items() if name not in document.coordinates}
    return _describe(document) | {"fields": fields, "left_alone": reasons} | _setup(job.device)


def _describe(document: Document) -> dict[str, Any]:
    domain = document.domain
    summary: dict[str, Any] = {"kind": type(domain).__name__, "points": len(domain)}
    if isinstance(domain, Mesh):
        summary["faces"] = len(domain.faces)
    if isinstance(domain, TetMesh):
        summary["cells"] = len(domain.cells)
    if isinstance(domain, Grid):
        summary["shape"] = list(domain.shape)
    elif domain.points is not None:
        summary |= {"least": domain.points.amin(0).tolist(), "greatest": domain.points.amax(0).tolist()}
        summary["defects"] = {name: int(count) for name, count in _defects(domain).items() if count}
    if isinstance(document, TableDocument):
        sheet = document.sheet
        if sheet.source.text is not None:
            summary["table"] = {
                "encoding": sheet.source.dialect.encoding,
                "separator": repr(sheet.separator),
                "decimal": repr(sheet.decimal or "."),
            }
        summary["coordinates"] = [sheet.names[column] for column in document.table.axes.columns]
    return summary


def _field(values: Tensor, axes: int) -> dict[str, Any]:
    finite = values.double()[values.double().isfinite()]
    found = {"type": str(values.dtype).removeprefix("torch."), "channels": values.shape[axes:].numel()}
    span = {"least": float(finite.min()), "greatest": float(finite.max())} if len(finite) else {}
    return found | span | {"missing": values.numel() - len(finite)}


def _defects(domain: Domain) -> dict[str, Any]:
    found = {"duplicate_points": len(domain) - len(np.unique(domain.points.numpy(), axis=0))}
    if not isinstance(domain, Mesh):
        return found
    faces = np.sort(domain.faces.numpy(), axis=1)
    edges = faces[:, [0, 1, 1, 2, 0, 2]].reshape(-1, 2)
    uses = np.unique(edges[edges[:, 0] != edges[:, 1]] @ [len(domain), 1], return_counts=True)[1]
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # the summary reports flat faces itself
        pieces = domain.normalized_laplacian().components().width
    return found | {
        "unused_vertices": len(domain) - len(np.unique(faces)),
        "degenerate_faces": (domain.triangles()[2] == 0).sum(),
        "duplicate_faces": len(faces) - len(np.unique(faces, axis=0)),
        "boundary_edges": (uses == 1).sum(),
        "non_manifold_edges": (uses > 2).sum(),
        "extra_pieces": pieces - 1,
    }
