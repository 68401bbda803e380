"""Which format a file's name stands for. This module imports no torch, so that a wrong name is reported at once."""

import importlib
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

PathLike = str | os.PathLike[str]
MOST_BYTES = 1 << 34


class Format(NamedTuple):
    """A module of this package, and the names of two functions in it."""

    module: str
    read: str = "read"
    write: str = "write"

    def function(self, name: str) -> Callable[..., Any]:
        return getattr(importlib.import_module(f"torchft.io.{self.module}"), name)


TABLES = (".csv", ".tsv", ".txt", ".dat", ".xlsx")
PICTURES = (".png", ".jpg", ".jpeg", ".tif", ".tiff")
EDGE_LISTS = (".edges", ".edgelist")
GIFTI_OVERLAYS = (".func.gii", ".shape.gii", ".time.gii")
SURFACES = (".white", ".pial", ".inflated", ".sphere", ".orig", ".smoothwm", ".midthickness", ".surf")
OVERLAYS = (".thickness", ".curv", ".sulc", ".area", ".volume")
HEMISPHERE = "lh.*"  # stands for any other name that begins with "lh." or "rh."

FORMATS: dict[str, Format] = {
    ".obj": Format("shapes.obj"),
    ".off": Format("shapes.off"),
    ".ply": Format("shapes.ply"),
    ".stl": Format("shapes.stl"),
    ".xyz": Format("shapes.xyz"),
    ".las": Format("shapes.las"),
    ".laz": Format("shapes.las", write="write_compressed"),
    ".vtu": Format("shapes.cells", write="write_vtu"),
    ".vtk": Format("shapes.cells", write="write_vtk"),
    ".msh": Format("shapes.cells", write="write_gmsh"),
    ".csv": Format("tables.table", write="write_csv"),
    ".tsv": Format("tables.table", write="write_tsv"),
    ".txt": Format("tables.table", write="write_text"),
    ".dat": Format("tables.table", write="write_text"),
    ".xlsx": Format("tables.table", "read_workbook", "write_workbook"),
    ".npy": Format("arrays", "read_npy", "write_npy"),
    ".npz": Format("archives"),
    ".png": Format("images.detect", write="write_png"),
    ".jpg": Format("images.detect", write="write_jpeg"),
    ".jpeg": Format("images.detect", write="write_jpeg"),
    ".tif": Format("images.detect", write="write_tiff"),
    ".tiff": Format("images.detect", write="write_tiff"),
    ".mtx": Format("graphs", "read_matrix_market", "write_matrix_market"),
    **dict.fromkeys(EDGE_LISTS, Format("edge_lists")),
    ".nii": Format("brain.volumes", "read_nifti", "write_nifti"),
    ".mgh": Format("brain.volumes", "read_mgh", "write_mgh"),
    ".gii": Format("brain.gifti"),
    **dict.fromkeys(GIFTI_OVERLAYS, Format("brain.gifti", write="write_overlay")),
    **dict.fromkeys(SURFACES, Format("brain.freesurfer", write="write_surface")),
    **dict.fromkeys(OVERLAYS, Format("brain.freesurfer", write="write_overlay")),
    HEMISPHERE: Format("brain.freesurfer"),
}


def is_gzipped(path: PathLike) -> bool:
    return Path(path).suffix.lower() in (".gz", ".mgz")


def suffix_of(path: PathLike) -> str:
    """The key of its format, whether or not it is gzipped."""
    name = re.sub(r"\.mgz$", ".mgh", Path(path).name.lower().removesuffix(".gz"))
    if found := [suffix for suffix in FORMATS if name.endswith(suffix)]:
        return max(found, key=len)
    if name.startswith(("lh.", "rh.")):
        return HEMISPHERE
    raise ValueError(f"{path}: the suffix {Path(name).suffix!r} names no known format; use one of {' '.join(FORMATS)}")


class _MissingFile(FileNotFoundError, ValueError):
    """Caught as either."""


def require_file(path: PathLike) -> None:
    if not Path(path).exists():
        raise _MissingFile(f"cannot read {path}: there is no such file")


def optional(module: str, extra: str) -> Any:
    """A library that comes with one of the package's extras."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ValueError(f"this format needs the extra [{extra}]: pip install 'torch-ftransform[{extra}]'") from None
