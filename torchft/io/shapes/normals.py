"""Normals that follow the points when those move. Each keeps its length, and the side to which it points."""

import re

import numpy as np
import scipy

from torchft.io.contents import Fields

_NEIGHBOURS = 12
_COMPONENT = re.compile(r"(?i)(scalar_|vertex_)?(n|normals?|norm)[ _.:]?([xyz])|normals?[ _.:]?([012])")
_VECTOR = re.compile(r"(?i)((vertex|point|surface)[ _]?)?normals?|vn")


def names_of(fields: Fields) -> list[str]:
    """The three fields that are the normals' components, or the one that is all three; or none."""
    for name, values in fields.items():
        if _VECTOR.fullmatch(name) and values.shape[1:] == (3,):
            return [name]
    matches = {name: _COMPONENT.fullmatch(name) for name, values in fields.items() if values.ndim == 1}
    by_axis = {"xyz012".index((found[3] or found[4]).lower()) % 3: name for name, found in matches.items() if found}
    return [by_axis[axis] for axis in range(3)] if len(by_axis) == 3 else []


def of_faces(points: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """Each is twice as long as its triangle's area."""
    a, b, c = points.astype(float)[faces.T]
    return np.nan_to_num(np.cross(b - a, c - a))


def gathered(face_normals: np.ndarray, slots: np.ndarray, old: np.ndarray) -> np.ndarray:
    """For each of the ``old`` normals, the sum over the faces whose corners ``slots (faces, 3)`` refer to it."""
    at_corners = np.repeat(face_normals, 3, 0)
    slots = slots.ravel()
    # Neighbouring faces may be wound in opposite senses, so each is first turned to the side of the old normal.
    at_corners *= np.where((at_corners * old[slots]).sum(1, keepdims=True) < 0, -1, 1)
    return np.stack([np.bincount(slots, axis, len(old)) for axis in at_corners.T], 1)


def of_cloud(points: np.ndarray) -> np.ndarray:
    """The direction in which each point's neighbours spread least."""
    points = points.astype(float)
    near = scipy.spatial.cKDTree(points).query(points, list(range(1, 1 + min(_NEIGHBOURS, len(points)))), workers=-1)[1]
    normals = np.empty_like(points)
    for block in np.array_split(np.arange(len(points)), 1 + len(points) // 100_000):
        offsets = points[near[block]] - points[near[block]].mean(1, keepdims=True)
        normals[block] = np.linalg.eigh(offsets.swapaxes(1, 2) @ offsets)[1][..., 0]
    return normals


def like(directions: np.ndarray, old: np.ndarray) -> np.ndarray:
    """The ``directions`` with the lengths and the sides of ``old``, which stays where there is no direction."""
    lengths = np.linalg.norm(directions, axis=1, keepdims=True)
    sides = np.where((directions * old).sum(1, keepdims=True) < 0, -1, 1)
    scaled = sides * np.linalg.norm(old, axis=1, keepdims=True) * directions / np.where(lengths > 0, lengths, 1)
    return np.where((lengths > 0) & np.isfinite(scaled), scaled, old)


def updated(fields: Fields, before: np.ndarray, points: np.ndarray, faces: np.ndarray | None) -> Fields:
    """Those of the fields that are normals, for the new points. A normal stays where nothing around it has moved."""
    names = names_of(fields)
    if not names or points.shape[1] != 3:
        return {}
    old = np.column_stack([fields[name] for name in names]).astype(float)
    new = like(of_cloud(points) if faces is None else gathered(of_faces(points, faces), faces, old), old)
    has_moved = (points != before).any(1)
    if faces is not None:
        has_moved[faces[has_moved[faces].any(1)]] = True
    new = np.where(has_moved[:, None], new, old)
    return dict(zip(names, new.T if len(names) == 3 else [new], strict=True))
