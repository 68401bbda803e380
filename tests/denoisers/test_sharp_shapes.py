"""Thin parts, sharp edges and folded triangles, beside what tuned bilateral filtering leaves of their normals."""

import warnings

import pytest
import torch

import torchft as ft
from tests.denoisers.test_correlated import randn

trimesh = pytest.importorskip("trimesh")


def normals(points, faces):
    a, b, c = points[faces].unbind(1)
    return torch.nn.functional.normalize(torch.linalg.cross(b - a, c - a), dim=1)


SHAPES = {
    "tube": lambda: trimesh.creation.torus(1, 0.12, 60, 10),
    "cube": lambda: trimesh.creation.box().subdivide().subdivide().subdivide().subdivide(),
    "globe": lambda: trimesh.creation.uv_sphere(count=[24, 48]),
}


@pytest.mark.parametrize(
    ("name", "level", "degrees"), [("tube", 0.1, 4.5), ("tube", 0.3, 13.3), ("cube", 0.3, 3.6), ("globe", 0.3, 22.9)]
)
def test_normals_are_as_good_as_bilateral_filtering_leaves_them(name, level, degrees):
    shape = SHAPES[name]()
    points, faces = torch.tensor(shape.vertices), torch.tensor(shape.faces)
    noisy = points + level * shape.edges_unique_length.mean() * randn(*points.shape)
    with warnings.catch_warnings(action="error"):
        out = ft.denoise_shape(ft.Mesh(noisy, faces))
    assert (normals(out, faces) * normals(points, faces)).sum(1).clamp(-1, 1).acos().rad2deg().mean() < 1.1 * degrees


@pytest.mark.parametrize("name", SHAPES)
def test_a_clean_shape_stays(name):
    shape = SHAPES[name]()
    points = torch.tensor(shape.vertices)
    assert (ft.denoise_shape(ft.Mesh(points, torch.tensor(shape.faces))) - points).abs().max() < 2e-3
