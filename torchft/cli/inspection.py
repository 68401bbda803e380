"""``torchft info``."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchft import __version__
from torchft.cli import console, jobs
from torchft.cli.settings import Files, Reading, Selection
from torchft.domains.base import Domain
from torchft.domains.grid import Grid
from torchft.domains.mesh import Mesh
from torchft.io.contents import remembered
from torchft.io.files import load
from torchft.io.tables import Table
from torchft.ops.backend import backend


def run(files: Files, reading: Reading) -> int:
    native = backend(jobs.device_named(files.device))
    setup = {"backend": native.name if native else "torch", "threads": torch.get_num_threads()}
    if files.inputs:
        return jobs.run(
            files, reading, Selection(), lambda job: _describe(*load(job.input, **job.reading)) | setup, writes=False
        )
    versions = {"torchft": __version__, "torch": torch.__version__}
    console.summarise(versions | setup | {"gpus": torch.cuda.device_count()}, files.json)
    return 0


def _describe(domain: Domain, fields: dict[str, Tensor]) -> dict[str, Any]:
    summary: dict[str, Any] = {"kind": type(domain).__name__, "points": len(domain)}
    if isinstance(domain, Mesh):
        summary["faces"] = len(domain.faces)
    if isinstance(domain, Grid):
        summary["shape"] = list(domain.shape)
    elif domain.points is not None:
        summary |= {"least": domain.points.amin(0).tolist(), "greatest": domain.points.amax(0).tolist()}
        summary["defects"] = {name: int(count) for name, count in _defects(domain).items() if count}
    if table := remembered(domain, Table):
        sheet = table.sheet
        summary["table"] = {
            "encoding": sheet.encoding,
            "separator": repr(sheet.separator),
            "decimal": repr(sheet.decimal or "."),
        }
        summary["coordinates"] = [sheet.names[axis] for axis in table.axes]
    summary["fields"] = {name: _field(values, len(domain.shape)) for name, values in fields.items()}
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
        pieces = domain.pencil().pieces().width
    return found | {
        "unused_vertices": len(domain) - len(np.unique(faces)),
        "degenerate_faces": (domain.triangles()[2] == 0).sum(),
        "duplicate_faces": len(faces) - len(np.unique(faces, axis=0)),
        "boundary_edges": (uses == 1).sum(),
        "non_manifold_edges": (uses > 2).sum(),
        "extra_pieces": pieces - 1,
    }
