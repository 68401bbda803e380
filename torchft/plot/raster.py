"""A depth buffer for triangles and points. Matplotlib's own 3D axes sort whole faces, slowly and wrongly."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.spatial

_BLOCK = 1 << 21  # candidate pixels at a time
_LIGHT = np.array([-0.35, 0.45, 0.82])


class Raster(NamedTuple):
    """Images ``(height, width)``, with the first row at the bottom."""

    values: np.ndarray
    light: np.ndarray
    covered: np.ndarray


def project(points: np.ndarray, view: tuple[float, float] | None, up: str | None, size: int) -> np.ndarray:
    """Pixel coordinates, and a third that grows toward the eye. By default the eye is near the thinnest axis."""
    points = np.pad(points.astype(float), ((0, 0), (0, 3 - points.shape[1])))
    extents = np.ptp(points, axis=0)
    thinnest = 2 if extents[2] <= 1.05 * extents.min() else int(extents.argmin())
    usually_above = 2 if thinnest == 1 and view is None else 1
    above = "xyz".index(up) if up else usually_above
    usually_in_front = 1 if above == 2 else 2
    front = thinnest if view is None and thinnest != above else usually_in_front
    toward, vertical = np.eye(3)[[front, above]]
    toward = -toward if above == 2 and front == 1 and (up or view) else toward
    azimuth, elevation = np.radians(view or ((20, 20) if extents[front] else (0, 0)))
    level = np.cos(azimuth) * toward + np.sin(azimuth) * np.cross(vertical, toward)
    eye = np.cos(elevation) * level + np.sin(elevation) * vertical
    right = np.cross(vertical, level)
    seen = (points - points.mean(0)) @ np.stack([right, np.cross(eye, right), eye], 1)
    return (seen - seen.min(0)) * (0.94 * size / (np.ptp(seen[:, :2], axis=0).max() or 1)) + 0.03 * size


def as_map(points: np.ndarray) -> np.ndarray:
    """Points on a globe as ``(east, north)``, in equal steps of longitude and latitude, true to scale in the middle."""
    latitude = np.arctan2(points[:, 2], np.hypot(points[:, 0], points[:, 1]))
    longitude = np.arctan2(points[:, 1], points[:, 0])
    beyond = longitude % (2 * np.pi)
    if np.ptp(beyond) < 0.8 * np.ptp(longitude):  # they straddle the date line
        longitude = beyond
    return np.stack([longitude * np.cos((latitude.min() + latitude.max()) / 2), latitude], 1)


def _boxes(low: np.ndarray, high: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The pixels in each box, a block at a time: whose box, x and y."""
    first = np.ceil(low).astype(np.int64)
    sizes = (np.floor(high).astype(np.int64) - first + 1).clip(min=0)
    counts = sizes[:, 0] * sizes[:, 1]
    cuts = np.flatnonzero(np.diff(np.cumsum(counts) // _BLOCK)) + 1
    for items in np.split(np.arange(len(counts)), cuts):
        owner = np.repeat(items, counts[items])
        places = np.arange(len(owner)) - np.repeat(np.cumsum(counts[items]) - counts[items], counts[items])
        y, x = np.divmod(places, sizes[owner, 0])
        yield owner, x + first[owner, 0], y + first[owner, 1]


def _canvas(screen: np.ndarray) -> tuple[int, int]:
    width, height = (screen[:, :2].max(0) + screen[:, :2].min(0)).astype(int) + 2
    return height, width


def _shade(normals: np.ndarray) -> np.ndarray:
    """Both sides of a surface are lit alike."""
    normals = (
        normals * np.where(normals[..., 2:] < 0, -1, 1) / np.linalg.norm(normals, axis=-1, keepdims=True).clip(1e-300)
    )
    return (0.42 + 0.58 * (normals @ _LIGHT).clip(0) / _LIGHT[2]).clip(max=1.05)


def triangles(screen: np.ndarray, faces: np.ndarray, values: np.ndarray) -> Raster:
    shape = _canvas(screen)
    corners = screen[faces]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    smooth = np.stack([np.bincount(faces.ravel(), np.repeat(axis, 3), len(screen)) for axis in normals.T], 1)
    smooth = smooth / np.linalg.norm(smooth, axis=1, keepdims=True).clip(1e-300)
    depth = np.full(np.prod(shape), -np.inf)
    face_at = np.zeros(np.prod(shape), np.int64)
    mix_at = np.zeros((len(depth), 3))
    for face, x, y in _boxes(corners[..., :2].min(1), corners[..., :2].max(1)):
        dx = corners[face, :, 0] - x[:, None]
        dy = corners[face, :, 1] - y[:, None]
        with np.errstate(all="ignore"):
            mix = (dx[:, [1, 2, 0]] * dy[:, [2, 0, 1]] - dx[:, [2, 0, 1]] * dy[:, [1, 2, 0]]) / normals[face, 2:]
        inside = ((mix >= -1e-9) & (mix <= 2)).all(1)
        face = face[inside]
        pixel = (y * shape[1] + x)[inside]
        mix = mix[inside]
        near = (mix * corners[face, :, 2]).sum(1)
        np.maximum.at(depth, pixel, near)
        front = near == depth[pixel]
        face_at[pixel[front]], mix_at[pixel[front]] = face[front], mix[front]
    covered = np.isfinite(depth)
    image = np.zeros(len(depth))
    light = np.ones(len(depth))
    face, mix = face_at[covered], mix_at[covered]
    image[covered] = (mix * values[faces[face]]).sum(1)
    flat = normals[face] / np.linalg.norm(normals[face], axis=1, keepdims=True)
    blended = np.einsum("pc,pcd->pd", mix, smooth[faces[face]])
    gentle = (np.einsum("pd,pcd->pc", flat, smooth[faces[face]]) > 0.75).all(1)  # creases stay sharp
    light[covered] = _shade(np.where(gentle[:, None], blended, flat))
    return Raster(image.reshape(shape), light.reshape(shape), covered.reshape(shape))


def discs(screen: np.ndarray, values: np.ndarray) -> Raster:
    """Discs wide enough to close the gaps between points. Those near the front are blended."""
    shape = _canvas(screen)
    sites = np.unique(screen, axis=0)
    gaps = scipy.spatial.cKDTree(sites).query(sites[:: 1 + len(sites) // 2000], [min(7, len(sites))])[0]
    radius = float(np.clip(1.1 * np.median(gaps), 1.5, 0.9 * screen[:, :2].min()))
    depth = np.full(np.prod(shape), -np.inf)
    sums = np.zeros((3, len(depth)))
    for blending in (False, True):
        for point, x, y in _boxes(screen[:, :2] - radius, screen[:, :2] + radius):
            room = 1 - ((screen[point, 0] - x) ** 2 + (screen[point, 1] - y) ** 2) / radius**2
            point = point[room > 0]
            pixel = (y * shape[1] + x)[room > 0]
            room = room[room > 0]
            if not blending:
                np.maximum.at(depth, pixel, screen[point, 2])
                continue
            weights = room**2 * (screen[point, 2] >= depth[pixel] - 4 * radius)
            for total, part in zip(sums, (1, values[point], screen[point, 2]), strict=True):
                total += np.bincount(pixel, weights * part, len(depth))
    covered = (sums[0] > 0).reshape(shape)
    image, surface = (sums[1:] / sums[0].clip(1e-300)).reshape(2, *shape)
    blurred, coverage = (scipy.ndimage.gaussian_filter(part, radius / 3) for part in (surface, covered * 1.0))
    dy, dx = np.gradient(blurred / coverage.clip(1e-9))
    return Raster(image, _shade(np.stack([-dx, -dy, np.ones(shape)], -1)), covered)


def level_lines(steps: np.ndarray, covered: np.ndarray) -> np.ndarray:
    """How much of each pixel lies on a line where ``steps`` is a whole number."""
    slopes = np.hypot(*np.gradient(np.where(covered, steps, np.nan)))
    with np.errstate(all="ignore"):
        ink = (1.3 - np.abs(steps - steps.round()) / slopes).clip(0, 1) * (slopes > 1e-6)
    # Where lines would crowd into a smear, as on noise, they fade.
    return np.nan_to_num(ink * (1.2 - 3 * slopes).clip(0, 1))
