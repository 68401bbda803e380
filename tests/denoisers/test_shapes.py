"""Denoising the points themselves."""

import numpy as np
import pytest
import scipy.spatial
import torch

import torchft as ft
from tests.helpers import close, gradcheck, rand, randn


def cube(side=14, welded=True):
    """The surface of [−1, 1]³, facing outward. Unless ``welded``, each side has its own vertices."""
    square, points, faces = ft.shapes.square(side), [], []
    for index in range(6):
        sign = 1.0 - 2 * (index % 2)
        points.append(torch.nn.functional.pad(square.points.double(), (0, 1), value=sign).roll(index // 2, 1))
        faces.append((square.faces if sign > 0 else square.faces.flip(1)) + index * side**2)
    points, faces = torch.cat(points).round(decimals=6), torch.cat(faces)
    if welded:
        points, numbers = points.unique(dim=0, return_inverse=True)
        faces = numbers[faces]
    return ft.Mesh(points, faces)


def off_cube(points):
    return float((points.abs().amax(1) - 1).square().mean().sqrt())


def volume(points, faces):
    return float(points[faces].det().sum() / 6)


def test_a_cube_keeps_its_edges_and_its_volume(device):
    clean = cube().to(device)
    noisy = clean.points + 0.015 * torch.randn_like(clean.points)
    out, choice = ft.denoise_shape(ft.Mesh(noisy, clean.faces), return_choice=True)
    on_edges = (clean.points.abs() == 1).sum(1) > 1
    assert off_cube(out) < 0.35 * off_cube(noisy) and off_cube(out[on_edges]) < 0.5 * off_cube(noisy[on_edges])
    assert abs(volume(out, clean.faces) / volume(noisy, clean.faces) - 1) < 1e-3
    assert (abs(choice.noise / 0.015 - 1) < 0.3).all()
    assert off_cube(ft.denoise_shape(noisy)) < 0.6 * off_cube(noisy)


@pytest.mark.parametrize(
    "shape", [cube, lambda: ft.shapes.sphere(120), lambda: ft.shapes.torus(24, 10), ft.shapes.square]
)
def test_clean_shapes_stay(shape):
    mesh = shape()
    close(ft.denoise_shape(mesh), mesh.points, 2e-3)


def test_what_is_no_surface_is_left_with_a_warning():
    for domain, words in ((cube(2), "cannot be told"), (ft.PointCloud(rand(2000, 3)), "fill space")):
        with pytest.warns(UserWarning, match=words):
            assert torch.equal(ft.denoise(domain.points, domain), domain.points)


def test_an_uneven_terrain_keeps_its_border():
    along = np.linspace(-1, 1, 30)
    rim = np.unique(np.r_[[(a, b) for a in along for b in (-1, 1)], [(b, a) for a in along for b in (-1, 1)]], axis=0)
    plane = torch.cat([torch.tensor(rim), 1.94 * rand(800, 2) - 0.97])

    def height(p):
        return 0.3 * (2 * p[:, 0]).sin() * (2 * p[:, 1]).cos()

    noisy = torch.cat([plane, height(plane)[:, None]], 1) + 0.003 * randn(len(plane), 3)
    out = ft.denoise_shape(ft.Mesh(noisy, scipy.spatial.Delaunay(plane).simplices))
    assert (out[:, 2] - height(out)).std() < 0.5 * (noisy[:, 2] - height(noisy)).std()
    assert (out[:, :2] - plane).std() < 0.0032 and (out[: len(rim), :2].abs().amax(1) - 1).abs().max() < 0.012


def test_coincident_vertices_move_together():
    seams = cube(welded=False)
    numbers = seams.points.unique(dim=0, return_inverse=True)[1]
    noisy = torch.cat([seams.points + 0.015 * randn(len(seams), 3)[numbers], torch.full((1, 3), 9.0)])
    out = ft.denoise_shape(ft.Mesh(noisy, seams.faces))
    assert len(out.unique(dim=0)) == len(noisy.unique(dim=0)) and (out[-1] == 9).all()
    assert off_cube(out[:-1]) < 0.35 * off_cube(noisy[:-1])


@pytest.mark.parametrize("ambient", [2, 3])
def test_a_curve(ambient):
    angles = 2 * torch.pi * rand(600)
    noisy = torch.stack([angles.cos(), angles.sin(), 0 * angles], 1)[:, :ambient] + 0.01 * randn(600, ambient)
    assert (ft.denoise_shape(noisy).norm(dim=1) - 1).std() < 0.004


def test_a_domains_own_points_are_routed():
    sphere = ft.shapes.sphere(800)
    mesh = ft.Mesh(sphere.points + 0.01 * torch.randn(800, 3), sphere.faces)
    expected, field = ft.denoise_shape(mesh), torch.randn(800, 3)
    close(ft.nn.Denoiser(mesh)(mesh.points.numpy()), expected)
    close(ft.denoise(torch.stack([mesh.points, field]), mesh), torch.stack([expected, ft.denoise(field, mesh)]), 1e-6)
    close(ft.denoise_shape(ft.batch([mesh, mesh]))[800:], expected)
    assert torch.equal(ft.denoise_shape(mesh, noise=0.0), mesh.points)
    known = torch.rand(800) > 0.1
    filled = ft.denoise(torch.where(known[:, None], mesh.points, torch.nan), mesh, known)
    assert (filled.norm(dim=1) - 1).std() < 0.006


@pytest.mark.parametrize("is_mesh", [True, False])
def test_gradient(is_mesh):
    sphere = ft.shapes.sphere(300)
    noisy = sphere.points.double() + 0.02 * randn(300, 3)
    gradcheck(lambda p: ft.denoise_shape(ft.Mesh(p, sphere.faces) if is_mesh else p), noisy, eps=1e-8, atol=1e-4)
