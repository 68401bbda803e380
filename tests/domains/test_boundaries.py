"""Boundaries, Dirichlet's condition and tetrahedra."""

import math

import igl
import meshio
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchft as ft
from tests.helpers import blob, close, cube, gradcheck, randn
from torchft.transforms.spectral import METHODS


def test_boundary(device):
    square = ft.shapes.square(6).to(device)
    rim = ((square.points == square.points.min()) | (square.points == square.points.max())).any(1)
    assert torch.equal(square.boundary, rim) and not blob().boundary.any()
    dirty = torch.cat([square.faces, square.faces[:3].flip(1), torch.tensor([[14, 14, 15]])])
    assert torch.equal(ft.Mesh(square.points, dirty).boundary, rim)
    assert torch.equal(ft.batch([square, square]).boundary, rim.repeat(2))
    solid = cube()
    assert torch.equal(solid.boundary, ((solid.points == 0) | (solid.points == 1)).any(1))


def test_a_square_drum():
    square = ft.shapes.square(70)
    side = float(square.points.max() - square.points.min())
    values, vectors = ft.eigenpairs(ft.laplacian(square, fixed=square.boundary), 10)
    exact = torch.tensor([2.0, 5, 5, 8, 10, 10, 13, 13, 17, 17]) * (math.pi / side) ** 2
    assert (values / exact - 1).abs().max() < 0.005 and not vectors[square.boundary].any()


def dirichlet_heat(mesh, fixed, t, x):
    whole = ft.laplacian(mesh)
    inner = whole.stiffness.to_dense()[~fixed][:, ~fixed] / whole.mass[~fixed, None]
    return torch.zeros_like(x).index_put((~fixed,), torch.matrix_exp(-t * inner) @ x[~fixed])


@pytest.mark.parametrize("options", [*({"method": name} for name in METHODS), {"terms": 90}])
def test_filters_are_zero_at_fixed_points(options):
    mesh, x = blob(300), randn(300, 2)
    fixed = mesh.points[:, 0] > 0.5
    held = ft.laplacian(mesh, fixed=fixed)
    T = ft.SpectralTransform(ft.filters.Diffusion(0.05), held, tol=1e-8, **options)
    close(T(x), dirichlet_heat(mesh, fixed, 0.05, x), 1e-6)
    assert not T(x)[fixed].any() and not held.solve(x, 1.0)[fixed].any() and not (held @ x)[fixed].any()
    both = ft.SpectralTransform(ft.filters.Diffusion(0.05), ft.batch([held, mesh]), tol=1e-8, **options)
    close(both(x.repeat(2, 1))[:300], T(x), 1e-6)


@given(st.integers(0, 10**6), st.floats(0.05, 0.9))
def test_any_fixed_points_give_the_eigenvalues_of_the_rest(seed, share):
    torch.manual_seed(seed)
    graph, fixed = ft.Grid((5, 6)).to(torch.float64), torch.rand(5, 6) < share
    fixed[0, :2] = False
    free = ~fixed.flatten()
    expected = torch.linalg.eigvalsh(ft.laplacian(graph).stiffness.to_dense()[free][:, free])
    close(ft.eigenpairs(ft.laplacian(graph, fixed=fixed), 2)[0], expected[:2])


@pytest.mark.parametrize("fixed", [[0, 1], torch.ones(40, dtype=torch.bool), torch.ones(40)])
def test_bad_fixed_points(fixed):
    with pytest.raises(ValueError, match="fixed"):
        ft.laplacian(blob(), fixed=fixed)


def test_gradients_with_fixed_points(device):
    solid, x = cube(4, 0.5), randn(64, 1)

    def results(points):
        held = ft.laplacian(ft.TetMesh(points, solid.cells), fixed=solid.boundary)
        return ft.eigenpairs(held, 3)[0], ft.SpectralTransform(ft.filters.Diffusion(0.01), held)(x)

    gradcheck(results, solid.points)


def test_tetrahedra_equal_libigl():
    solid = cube(6, 0.6)
    points, cells = solid.points.numpy(), solid.cells.numpy()
    close(ft.laplacian(solid).stiffness.to_dense(), -igl.cotmatrix(points, cells).toarray(), 1e-12)
    close(solid.mass, igl.massmatrix(points, cells, igl.MASSMATRIX_TYPE_BARYCENTRIC).diagonal(), 1e-12)


def test_the_surface_faces_outward():
    solid = cube(4, 0.5)
    assert abs(float(torch.linalg.det(solid.points[solid.surface_faces()]).sum()) / 6 - 1) < 1e-12


def test_flat_cells_warn_and_bad_ones_raise():
    solid = cube(3)
    dirty = ft.TetMesh(solid.points, torch.cat([solid.cells, torch.tensor([[0, 1, 3, 4], [0, 0, 1, 9]])]))
    with pytest.warns(UserWarning, match="2 of the mesh's 50 cells are degenerate"):
        close(ft.eigenpairs(dirty, 5)[0], ft.eigenpairs(solid, 5)[0])
    for points, cells in (
        (solid.points[:, :2], solid.cells),
        (solid.points, solid.cells[:, :3]),
        (solid.points, [[0, 1, 2, 27]]),
    ):
        with pytest.raises(ValueError, match=r"points|cells"):
            ft.TetMesh(points, cells)


def test_denoising_and_inpainting_a_solid(device):
    solid = cube(15, 0.5)
    clean = (3 * solid.points).sin().sum(1) + 2 * (solid.points[:, 0] > 0.5)
    assert (ft.denoise(clean + 0.3 * randn(len(solid)), solid) - clean).std() < 0.15
    known = torch.rand(len(solid)) > 0.3
    assert (
        ft.inpaint(solid.points[:, 0].where(known, torch.nan), solid, known) - solid.points[:, 0]
    ).abs().mean() < 0.005


@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".msh", ".npz"])
def test_files_keep_tetrahedra(tmp_path, suffix):
    solid, path = cube(3, 0.5), tmp_path / f"solid{suffix}"
    ft.save(path, solid, {"u": solid.points[:, 0]})
    again, fields = ft.load(path)
    assert torch.equal(again.cells, solid.cells) and torch.equal(fields["u"], solid.points[:, 0])
    assert suffix == ".npz" or np.array_equal(
        meshio.read(path, "gmsh" * (suffix == ".msh") or None).cells_dict["tetra"], solid.cells
    )


def test_other_formats_and_plots_show_the_surface(tmp_path):
    solid = cube(3)
    with pytest.warns(UserWarning, match="holds no tetrahedra"):
        ft.save(tmp_path / "solid.ply", solid)
    surface = ft.load(tmp_path / "solid.ply")[0]
    pictures = [ft.plot.signal(solid.points[:, 0], own).axes[0].images[0].get_array() for own in (solid, surface)]
    assert len(surface.faces) == 48 and np.allclose(*pictures)
