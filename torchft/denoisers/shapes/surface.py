"""Estimates of a mesh from its filtered face normals, after Zheng, Fu, Au and Tai (2011).

The numbers here were tuned on `python -m bench specialist sharp_shapes`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from torchft.denoisers.noise.field import NORMAL_MAD
from torchft.ops.normals import filter_normals, fit_vertices
from torchft.ops.sparse import Csr

# A width of the normal filter, and its further steps before each estimate. Narrow ones keep edges under light noise.
_PLAIN = {0.22: (1, 2, 5, 12), 0.4: (1, 2, 5, 12), 0.7: (1, 2, 3)}
_GUIDED = 0.3, (1, 4, 12, 20)
_CHOOSY = 4  # the power of its spread by which a patch loses weight
_THIN = 0.4  # of its neighbours' area: a face with less, seen along the normal, counts as folded
_UNFOLDING_STEPS = 8
_FITTING_STEPS = 16
_PILOT_WIDTH = 0.5
_STIFF = 400.0  # a direction is fixed once a twentieth of the normals around a vertex point along it
_RELAXATION = 0.75  # of the way to the mean, which is about the best for a regular mesh
_HUB = 32  # faces at a vertex, beyond which they are not all neighbours of each other


def unit(vectors: Tensor) -> Tensor:
    return vectors * (vectors.square().sum(-1, keepdim=True) + 1e-60).rsqrt()


class Surface(NamedTuple):
    """What depends on the faces alone."""

    faces: Tensor  # (f, 3), int32
    around: Csr  # vertices by faces
    neighbors: Csr  # faces that share a vertex, each with itself
    edges: Tensor  # (2, e)
    components: Tensor  # (n,)
    means: Csr  # averages the neighbours of each inner vertex, and has a one for any other

    @staticmethod
    def of(faces: Tensor, count: int) -> "Surface":
        corners = faces.numpy(force=True)
        owners = np.repeat(np.arange(len(corners)), 3)
        around = scipy.sparse.csr_array(
            (np.ones(corners.size, np.float32), (corners.ravel(), owners)), shape=(count, len(corners))
        )
        ordinary = scipy.sparse.diags_array((np.diff(around.indptr) <= _HUB).astype(np.float32)) @ around
        neighbors = around.T @ ordinary + scipy.sparse.eye_array(len(corners), dtype=np.float32)
        links = around @ around.T
        components = scipy.sparse.csgraph.connected_components(links, directed=False)[1]
        links.setdiag(0)
        links.eliminate_zeros()
        inner = (abs(links - 2 * links.sign()).sum(1) == 0) & (links.sum(1) > 0)  # each of its edges has two faces
        shares = scipy.sparse.diags_array(inner / np.maximum(np.diff(links.indptr), 1))
        means = shares @ links.sign() + scipy.sparse.diags_array(1.0 - inner)
        device = faces.device
        return Surface(
            faces.int(),
            Csr.from_scipy(around, device),
            Csr.from_scipy(neighbors, device),
            torch.as_tensor(np.stack(scipy.sparse.triu(links, 1).coords), device=device).long(),
            torch.as_tensor(components, device=device).long(),
            Csr.from_scipy(means, device),
        )

    def area_vectors(self, points: Tensor) -> Tensor:
        a, b, c = points[self.faces].unbind(1)
        return torch.linalg.cross(b - a, c - a) / 2

    def vertex_areas(self, points: Tensor) -> Tensor:
        """The gradient ``(n, 3)`` of the volume."""
        return self.around.matmul(self.area_vectors(points)) / 3

    def _weighted_neighbors(self, points: Tensor) -> Csr:
        """By their area, and a Gaussian of their distance."""
        areas = (self.area_vectors(points).square().sum(1) + 1e-60).sqrt()
        centres = points[self.faces].mean(1)
        rows = self.neighbors.rows()
        col = self.neighbors.col
        squared = (centres.index_select(0, rows) - centres.index_select(0, col)).square().sum(1)
        reach = self.neighbors.with_values(squared).row_sums() / self.neighbors.crow.diff() + 1e-60
        return self.neighbors.with_values(
            areas.index_select(0, col) * torch.exp(-squared / reach.index_select(0, rows))
        )

    def _face_means(self, like: Tensor) -> Csr:
        return self.around.with_values(1 / self.around.crow.diff().to(like.dtype).index_select(0, self.around.rows()))

    def _free_directions(self, normals: Tensor) -> Tensor:
        """``(n, 3, 3)``: nearly a projection on the directions in which no normal around the vertex points."""
        spread = self._face_means(normals).matmul((normals[:, :, None] * normals[:, None]).flatten(1)).view(-1, 3, 3)
        return torch.linalg.inv(torch.eye(3, dtype=normals.dtype, device=normals.device) + _STIFF * spread @ spread)

    def _guidance(self, neighbors: Csr, normals: Tensor) -> Tensor:
        """The mean normal of the most even patches that hold each face (Zhang, Deng, Zhang, Bouaziz and Liu, 2015).

        Beside a sharp edge that is a patch on the face's own side, however noisy the face is.
        """
        means = neighbors.matmul(normals) / (neighbors.row_sums()[:, None] + 1e-60)
        spreads = (1 - means.square().sum(1, keepdim=True)).relu() + 1e-4
        return unit(neighbors.with_values(torch.ones_like(neighbors.values)).matmul(unit(means) / spreads**_CHOOSY))

    def roughness(self, points: Tensor, signs: Tensor) -> tuple[Tensor, Tensor]:
        """The variance of noise that would explain how the curvature changes, and the square of a typical bulge.

        It follows the edges, and so holds on a thin part, whose other side is nearer than its own neighbours are.
        """
        is_inner = self.means.crow.diff() > 1
        if not is_inner.any():
            return points.new_zeros(()), points.new_zeros(())
        normals = unit(self.means.matmul(self.vertex_areas(points)))
        bulges = ((points - self.means.matmul(points)) * normals).sum(1, keepdim=True)
        both = torch.cat([bulges, signs - self.means.matmul(signs)], 1)
        smooth = self.means.matmul(both)
        changes = (both - smooth)[is_inner].square()
        variance = changes[:, 0].median() / (NORMAL_MAD**2 * changes[:, 1].mean() + 1e-30)
        return variance, smooth[is_inner, 0].square().median()

    def relaxed(self, points: Tensor, variance: Tensor) -> Tensor:
        """Takes noise out along the surface, where it would skew and fold triangles. Borders stay.

        A vertex's offset from the mean of its neighbours is noise and the mesh's own unevenness. It loses the share
        that the noise explains, as in Wiener's filter; so an uneven mesh is left alone. On a sharp edge it may only
        slide along that, and at a corner not at all.
        """
        normals = filter_normals(
            self._weighted_neighbors(points), unit(self.area_vectors(points)), 0.5 / _PILOT_WIDTH**2, 4
        )
        free = self._free_directions(normals)
        offsets = (free @ (points - self.means.matmul(points))[..., None])[..., 0]
        counts = self.means.crow.diff().to(points.dtype)
        expected = variance * free.square().sum((1, 2)) * (1 + 1 / counts) * (counts > 1)
        sums = torch.stack([expected, offsets.square().sum(1)], 1)
        for _ in range(3):
            sums = self.means.matmul(sums)
        shares = (sums[:, :1] / (sums[:, 1:] + 1e-60)).clamp(max=1)
        return points - _RELAXATION * shares * offsets

    def estimates(self, points: Tensor) -> Iterator[Tensor]:
        """For each width, ever smoother points. Normals that differ by much more than the width do not mix."""
        neighbors = self._weighted_neighbors(points)
        around = self._face_means(points)
        given = unit(self.area_vectors(points))
        guidance = self._guidance(neighbors, filter_normals(neighbors, given, 0.5 / _PILOT_WIDTH**2, 1))
        for normals, width, rounds in [(guidance, *_GUIDED), *((given, *plain) for plain in _PLAIN.items())]:
            for steps in rounds:
                normals = filter_normals(neighbors, normals, 0.5 / width**2, steps)
                yield fit_vertices(around, self.faces, normals, points, _FITTING_STEPS)

    def unfolded(self, points: Tensor, variance: Tensor) -> Tensor:
        """Opens the triangles that noise has folded over, by sliding their vertices toward their neighbours' mean."""
        neighbors = self._weighted_neighbors(points)
        alike = neighbors.with_values(1 / neighbors.crow.diff().to(points.dtype).index_select(0, neighbors.rows()))
        around = self._face_means(points)
        own = unit(self.area_vectors(points))
        guidance = self._guidance(neighbors, filter_normals(neighbors, own, 0.5 / _PILOT_WIDTH**2, 1))

        def folding(x: Tensor, normals: Tensor) -> Tensor:
            """From 0 to 1. A sliver that the noise is too weak to explain is the mesh's own."""
            areas = self.area_vectors(x)
            usual = alike.matmul((areas.square().sum(1, keepdim=True) + 1e-60).sqrt())
            thinness = (1 - (areas * normals).sum(1, keepdim=True) / (_THIN * usual)).clamp(0, 1)
            return thinness * (30 * variance / usual).clamp(max=1).square()

        normals = unit(torch.lerp(own, guidance, (3 * folding(points, guidance)).clamp(max=1)))
        normals = filter_normals(neighbors, normals, 0.5 / _GUIDED[0] ** 2, 2)
        free = self._free_directions(normals)
        touched = torch.zeros_like(points[:, :1])
        for _ in range(_UNFOLDING_STEPS):
            shares = (3 * around.matmul(folding(points, normals))).clamp(max=_RELAXATION)
            points = points + shares * (free @ (self.means.matmul(points) - points)[..., None])[..., 0]
            touched = (touched + 2 * shares).clamp(max=1)
            points = torch.lerp(points, fit_vertices(around, self.faces, normals, points, 2), touched)
        return points

    def with_volume_of(self, points: Tensor, given: Tensor) -> Tensor:
        """Moves each piece along its normals, by the one distance that gives back the volume that it has lost."""
        areas = self.vertex_areas((points + given) / 2)
        normals = unit(areas)
        by_vertex = torch.stack([(areas * (given - points)).sum(1), (areas * normals).sum(1)], 1)
        lost, total = by_vertex.new_zeros(len(points), 2).index_add(0, self.components, by_vertex).unbind(1)
        return points + (lost / (total + 1e-60))[self.components, None] * normals
