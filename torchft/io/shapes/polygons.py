"""Cutting polygons into triangles."""

import numpy as np

from torchft.io.text import spans

MOST_CONCAVE_CORNERS = 10_000


def triangulate(points: np.ndarray, corners: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """A polygon of ``m`` corners makes ``m − 2`` triangles, which cover it even if it is concave."""
    if len(corners) and not 0 <= corners.min() <= corners.max() < len(points):
        raise ValueError(f"a face names a vertex that does not exist: there are {len(points)}")
    if counts.min(initial=3) < 3:
        raise ValueError(f"face {(counts < 3).argmax()} has fewer than 3 corners")
    if len(corners) == 3 * len(counts):
        return corners.reshape(-1, 3)
    starts = np.cumsum(counts) - counts
    first = np.cumsum(counts - 2) - (counts - 2)
    second = spans(starts + 1, counts - 2)
    faces = corners[np.stack([np.repeat(starts, counts - 2), second, second + 1], 1)]
    a, b, c = points.astype(float)[faces.T]
    normals = np.cross(b - a, c - a)
    overall = np.add.reduceat(normals, first)
    # A fan is right unless one of its triangles is turned over.
    folded = np.logical_or.reduceat((normals * np.repeat(overall, counts - 2, 0)).sum(1) < 0, first)
    quads = np.flatnonzero(folded & (counts == 4))
    faces[spans(first[quads], counts[quads] - 2)] = corners[starts[quads, None] + [1, 2, 3, 1, 3, 0]].reshape(-1, 3)
    for face in np.flatnonzero(folded & (counts > 4)):
        if counts[face] > MOST_CONCAVE_CORNERS:
            raise ValueError(f"face {face} is concave and has more than {MOST_CONCAVE_CORNERS} corners")
        ring = corners[starts[face] : starts[face] + counts[face]]
        faces[first[face] : first[face] + len(ring) - 2] = ring[_clip_ears(points[ring], overall[face])]
    return faces


def _clip_ears(points: np.ndarray, normal: np.ndarray) -> np.ndarray:
    axis = int(np.abs(normal).argmax())
    flat = points[:, (axis + 1) % 3] + 1j * np.sign(normal[axis]) * points[:, (axis + 2) % 3].astype(float)
    ring = list(range(len(flat)))
    triangles = []
    place = 0
    misses = 0
    while len(ring) > 3 and misses < len(ring):
        place %= len(ring)
        ear = [ring[place - 1], ring[place], ring[(place + 1) % len(ring)]]
        a, b, c = flat[ear]
        if ((c - a) * np.conj(b - a)).imag > 0:
            inside = (flat != a) & (flat != b) & (flat != c)
            for start, end in ((a, b), (b, c), (c, a)):
                inside &= ((flat - start) * np.conj(end - start)).imag >= 0
            if not inside.any():
                triangles.append(ear)
                del ring[place]
                place = place + 1
                misses = 0
                continue
        place = place + 1
        misses = misses + 1
    # What is left is a triangle, or is flat or crosses itself, and then has no right answer.
    return np.array(triangles + [[ring[0], ring[i], ring[i + 1]] for i in range(1, len(ring) - 1)])


def unstrip(corners: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The corners of the triangles in strips, which −1 or the end of a list restarts."""
    corners = np.insert(corners, np.cumsum(counts), -1)
    places = np.arange(len(corners))
    odd = ((places - np.maximum.accumulate(np.where(corners < 0, places, -1))) % 2 == 0)[:-2]
    a, b, c = corners[:-2], corners[1:-1], corners[2:]
    faces = np.stack([np.where(odd, b, a), np.where(odd, a, b), c], 1)
    return faces[(faces != -1).all(1) & (a != b) & (b != c) & (a != c)].ravel()
