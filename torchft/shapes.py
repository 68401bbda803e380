"""Generated meshes, for trying things out."""

import math

import numpy as np
import scipy
import torch
from torch import Tensor

from torchft._checks import as_count, require_memory
from torchft._runtime.interrupts import interruptibly
from torchft.domains.mesh import Mesh

__all__ = ["sphere", "square", "torus"]

_BYTES_OF_A_VERTEX = 64  # with its two faces


def sphere(count: int = 2000) -> Mesh:
    """Makes the unit sphere, with its vertices along a golden-angle spiral.

    Args:
        count: The number of vertices.

    Returns:
        A closed mesh in float32.

    Examples:
        >>> sphere(100)
        Mesh(100 points, 196 faces)
    """
    require_memory(700 * as_count(count, "count", 4), "cpu", "a sphere of count={}", count)  # most is the hull's
    steps = np.arange(count) + 0.5
    height = 1 - 2 * steps / count
    angle = math.pi * (3 - 5**0.5) * steps
    points = np.stack([np.sqrt(1 - height**2) * np.cos(angle), np.sqrt(1 - height**2) * np.sin(angle), height], 1)
    faces = interruptibly(lambda: scipy.spatial.ConvexHull(points).simplices, is_long=count > 50_000)
    return Mesh(points.astype(np.float32), np.where(np.linalg.det(points[faces])[:, None] > 0, faces, faces[:, ::-1]))


def _quads(index: Tensor) -> Tensor:
    a = index[:-1, :-1]
    b = index[1:, :-1]
    c = index[1:, 1:]
    d = index[:-1, 1:]
    return torch.stack([a, b, c, a, c, d], -1).view(-1, 3)


def square(side: int = 50) -> Mesh:
    """Makes the square ``[−1, 1]²`` in the plane.

    Args:
        side: The number of vertices along each edge.

    Returns:
        A mesh in float32, with two coordinates.

    Examples:
        >>> square(3)
        Mesh(9 points, 8 faces)
    """
    require_memory(_BYTES_OF_A_VERTEX * as_count(side, "side", 2) ** 2, None, "a square of side={}", side)
    along = torch.linspace(-1, 1, side)
    return Mesh(torch.cartesian_prod(along, along), _quads(torch.arange(side**2).view(side, side)))


def torus(around: int = 100, across: int = 40, thickness: float = 0.35) -> Mesh:
    """Makes a torus in the unit ball.

    Args:
        around: The number of vertices along the ring.
        across: The number around the tube.
        thickness: The tube's radius.

    Returns:
        A closed mesh in float32.

    Examples:
        >>> torus(10, 5)
        Mesh(50 points, 100 faces)
    """
    count = as_count(around, "around", 3) * as_count(across, "across", 3)
    require_memory(_BYTES_OF_A_VERTEX * count, None, "a torus of around={} and across={}", around, across)
    rows = torch.arange(around + 1)
    columns = torch.arange(across + 1)
    u, v = torch.cartesian_prod(rows[:-1] * (2 * math.pi / around), columns[:-1] * (2 * math.pi / across)).unbind(1)
    radius = 1 - thickness + thickness * v.cos()
    points = torch.stack([radius * u.cos(), radius * u.sin(), thickness * v.sin()], 1)
    return Mesh(points, _quads(rows[:, None] % around * across + columns % across))
