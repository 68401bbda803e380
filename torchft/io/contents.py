"""What readers return and writers take."""

import contextlib
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchft.domains.base import Domain, coordinates
from torchft.domains.cloud import PointCloud
from torchft.domains.mesh import Mesh
from torchft.domains.tetrahedra import TetMesh

Fields = dict[str, np.ndarray]
COLOURS, NORMALS = ("red", "green", "blue", "alpha"), ("nx", "ny", "nz")


class Options(NamedTuple):
    """What settles a file's ambiguities. ``ft.load`` describes them."""

    fields: Sequence[str] | None = None
    coordinates: Sequence[str] | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    dates: str | None = None
    missing: Sequence[str] = ()
    axes: int | None = None
    sheet: str | None = None
    suffix: str = ""  # of the file
    for_command: bool = False  # whether the file may be written again, which lets a reader set awkward parts aside

    def missing_numbers(self) -> list[float]:
        """Those of the words for a missing value that are numbers."""
        numbers = []
        for word in self.missing:
            with contextlib.suppress(ValueError):
                numbers.append(float(word.replace(",", ".")))
        return numbers


def shape_of(points: np.ndarray, faces: np.ndarray | None = None, is_solid: bool = False) -> Domain:
    """A cloud or a mesh. The ``faces`` of a solid are its tetrahedra."""
    if not len(points):
        raise ValueError("it holds no points")
    finite = np.isfinite(points).reshape(len(points), -1)
    if not finite.all():
        raise ValueError(f"point {finite.all(1).argmin()} has a coordinate that is not finite")
    if faces is None or not len(faces):
        return PointCloud(points)
    return TetMesh(points, faces) if is_solid else Mesh(points, faces)


def geometry(domain: Domain) -> tuple[np.ndarray, np.ndarray]:
    """Points ``(n, 3)`` and faces, which may be none."""
    points = coordinates(domain, "this format").numpy(force=True)
    faces = getattr(domain, "faces", None)
    if isinstance(domain, TetMesh):
        message = "this format holds no tetrahedra, so they are not kept; .vtu, .vtk, .msh and .npz hold them"
        warnings.warn(message, stacklevel=2)
        faces = domain.surface_faces()
    if points.ndim != 2 or points.shape[1] > 3:
        raise ValueError(f"this format holds up to 3 coordinates, not shape {points.shape}; use .npz")
    faces = np.zeros((0, 3), np.int64) if faces is None else faces.numpy(force=True)
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), faces


def by_point(domain: Domain, fields: Fields) -> Fields:
    """The fields with a grid's axes flattened."""
    return {name: field.reshape(len(domain), *field.shape[len(domain.shape) :]) for name, field in fields.items()}


def split_columns(fields: Fields) -> list[tuple[str, np.ndarray]]:
    """One column for each channel, named ``name_0``, ``name_1``, … if there is a channel axis."""
    columns = []
    for name, field in fields.items():
        wide = field.reshape(len(field), -1)
        columns += [(name if field.ndim == 1 else f"{name}_{i}", wide[:, i]) for i in range(wide.shape[1])]
    return columns


def distinct(names: Sequence[str], taken: Sequence[str] = ()) -> list[str]:
    """The names, with a number added to any that repeats."""
    seen = dict.fromkeys(taken, 1)
    result = []
    for name in names:
        unique = name
        while unique in seen:
            seen[name] += 1
            unique = f"{name}_{seen[name]}"
        seen[unique] = 1
        result.append(unique)
    return result


def cached_keys(domain: Domain, kind: type) -> Any:
    """What a reader left on the domain for its writer, if it is of that kind."""
    return domain.file_details if isinstance(domain.file_details, kind) else None


def key_among(names: tuple[str, ...], arrays: Fields) -> str:
    """The first key that is one of those names in any letter case, or an empty one."""
    return next((key for key in arrays if key.lower() in names), "")
