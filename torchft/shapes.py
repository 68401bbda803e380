"""Generated meshes, for trying things out."""

import math

import numpy as np
import scipy
import torch
from torch import Tensor

from torchft._checks import as_count
from torchft.domains.mesh import Mesh

__all__ = ["sphere", "square", "torus"]


def sphere(count: int = 2000) -> Mesh:
    """The unit sphere, with ``count`` vertices along a golden-angle spiral."""
    steps = np.arange(as_count(count, "count", 4)) + 0.5
    height, angle = 1 - 2 * steps / count, math.pi * (3 - 5**0.5) * steps
    points = np.stack([np.sqrt(1 - height**2) * np.cos(angle), np.sqrt(1 - height**2) * np.sin(angle), height], 1)
    faces = scipy.spatial.ConvexHull(points).simplices
    return Mesh(points.astype(np.float32), np.where(np.linalg.det(points[faces])[:, None] > 0, faces, faces[:, ::-1]))


def _quads(index: Tensor) -> Tensor:
    a, b, c, d = index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]
    return torch.stack([a, b, c, a, c, d], -1).view(-1, 3)


def square(side: int = 50) -> Mesh:
    """The square ``[−1, 1]²`` in the plane, with ``side`` vertices along each edge."""
    along = torch.linspace(-1, 1, as_count(side, "side", 2))
    return Mesh(torch.cartesian_prod(along, along), _quads(torch.arange(side**2).view(side, side)))


def torus(around: int = 100, across: int = 40, thickness: float = 0.35) -> Mesh:
    """A torus in the unit ball, with ``around × across`` vertices."""
    rows, columns = torch.arange(as_count(around, "around", 3) + 1), torch.arange(as_count(across, "across", 3) + 1)
    u, v = torch.cartesian_prod(rows[:-1] * (2 * math.pi / around), columns[:-1] * (2 * math.pi / across)).unbind(1)
    radius = 1 - thickness + thickness * v.cos()
    points = torch.stack([radius * u.cos(), radius * u.sin(), thickness * v.sin()], 1)
    return Mesh(points, _quads(rows[:, None] % around * across + columns % across))
