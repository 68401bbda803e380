import math

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchft as ft
from tests.helpers import blob, close, gradcheck, peak_growth, rand, randn, ring, ring_edges


def stiffness(domain, **options):
    return ft.laplacian(domain, **options).stiffness.to_dense()


def assert_laplacian(domain):
    matrix = stiffness(domain).double()
    assert matrix.isfinite().all() and domain.mass.isfinite().all()
    close(matrix, matrix.mT, 1e-6)
    assert matrix.sum(1).abs().max() <= 1e-5 * matrix.abs().max()
    assert torch.linalg.eigvalsh(matrix)[0] >= -1e-5 * matrix.abs().max()


def test_cotangents_and_mass(device):
    mesh, expected, mass = blob(), torch.zeros(40, 40, dtype=torch.float64), torch.zeros(40, dtype=torch.float64)
    for face in mesh.faces.tolist():
        for i, j, k in (face, face[1:] + face[:1], face[2:] + face[:2]):
            u, v = mesh.points[j] - mesh.points[i], mesh.points[k] - mesh.points[i]
            expected[[j, k], [k, j]] -= 0.5 / torch.tan(torch.acos(u @ v / u.norm() / v.norm()))
            mass[i] += torch.linalg.cross(u, v).norm() / 6
    close(stiffness(mesh), expected - torch.diag(expected.sum(1)))
    close(mesh.mass, mass)


def test_planar_mesh_has_the_dirichlet_energy_of_a_linear_function():
    mesh = ft.shapes.square(9).to(torch.float64)
    f = mesh.points @ torch.tensor([3.0, 4.0]).double()
    close(f @ (ft.laplacian(mesh) @ f), 100.0)


@pytest.mark.parametrize("extra", [[0, 1, 5], [0, 0, 2], [0, 1, 4]], ids=["collinear", "repeated", "three on an edge"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.filterwarnings("ignore:.*degenerate")
def test_bad_faces(device, extra, dtype):
    points = torch.tensor(
        [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, -1, 0.3], [0.4, 0, 1], [2, 0, 0]], dtype=dtype, requires_grad=True
    )
    mesh = ft.Mesh(points, [[0, 1, 2], [1, 0, 3], extra])
    assert_laplacian(mesh)
    (ft.eigenpairs(mesh, 2)[0].sum() + stiffness(mesh).square().sum()).backward()
    assert points.grad.isfinite().all()


def test_unused_vertices_keep_their_value(device):
    mesh, x = blob(300), randn(302)
    padded = ft.Mesh(torch.cat([rand(2, 3), mesh.points]), mesh.faces + 2)
    assert not ft.eigenpairs(padded, 5)[1][:2].any()
    for run in [
        ft.denoise,
        *(lambda x, d, m=m: ft.SpectralTransform(ft.filters.Diffusion(0.1), d, m)(x) for m in ("eigen", "rational")),
    ]:
        close(run(x, padded), torch.cat([x[:2], run(x[2:], mesh)]), 1e-5)


@given(st.integers(1, 60), st.integers(1, 4), st.integers(1, 4), st.integers(1, 20), st.sampled_from([2, 1000]))
def test_any_cloud_has_a_laplacian(count, flat, dimension, k, levels):
    """Lines, planes, copies of points, and fewer points than neighbours."""
    cloud = ft.PointCloud(torch.randint(levels, (count, flat)).float() @ torch.randn(flat, dimension), k)
    assert_laplacian(cloud)
    assert (cloud.mass > 0).all()


def test_coincident_points(device):
    points = torch.cat([torch.zeros(10, 3), torch.rand(10, 3)]).requires_grad_()
    distances, indices = ft.knn(points, 3)
    assert (indices != torch.arange(20)[:, None]).all() and (indices >= 0).all()
    cloud = ft.PointCloud(points, 3)
    (
        distances.sum() + stiffness(cloud).square().sum() + stiffness(cloud, weights="heat", t=0.1).square().sum()
    ).backward()
    assert points.grad.isfinite().all()


@pytest.mark.parametrize("uneven", [False, True])
def test_cloud_approaches_the_sphere(uneven):
    points = torch.nn.functional.normalize(torch.randn(20000, 3) + torch.tensor([0, 0, 0.7 * uneven]), dim=1)
    cloud = ft.PointCloud(points, 32)
    exact = torch.tensor([2.0] * 3 + [6.0] * 5 + [12.0] * 7)
    assert (ft.eigenpairs(cloud, 16)[0][1:] / exact - 1).abs().max() < 0.025
    close(cloud.mass.sum(), 4 * math.pi, 0.05)


def test_real_clouds(data):
    room = ft.load(data / "clouds/room.ply")[0]
    laplacian = ft.laplacian(room)
    assert laplacian.stiffness.values().isfinite().all() and (laplacian.mass > 0).all()
    survey = ft.load(data / "clouds/lidar.ply")[0].points
    close(ft.knn(survey, 8)[1], ft.knn(survey - survey[0], 8)[1], 0)


def test_gradients_reach_the_geometry(device):
    mesh = blob(20)
    gradcheck(lambda p: (stiffness(ft.Mesh(p, mesh.faces)), ft.Mesh(p, mesh.faces).mass), mesh.points)
    gradcheck(lambda p: (stiffness(ft.PointCloud(p, 6)), ft.PointCloud(p, 6).mass), mesh.points)
    gradcheck(lambda w: stiffness(ring(8, w), normalized=True), rand(8) + 1)
    gradcheck(lambda w, x, s: ft.laplacian(ring(8, w)).solve(x, s), rand(8) + 1, rand(8, 2), rand(()) + 1)
    gradcheck(lambda p: ft.knn(p, 3)[0], mesh.points)


@pytest.mark.parametrize("convert", [np.array, torch.tensor, scipy.sparse.csr_array, scipy.sparse.coo_matrix])
def test_graph_forms(convert):
    adjacency = np.array([[0, 2.0, 0], [2, 5, 1], [0, 1, 0]])
    forms = [convert(adjacency), torch.tensor(adjacency).to_sparse_csr(), torch.tensor(adjacency).to_sparse()]
    for graph in [*map(ft.Graph, forms), ft.Graph.from_edges([[0, 1], [1, 2]], [2.0, 1.0])]:
        close(stiffness(graph), [[2, -2, 0], [-2, 3, -1], [0, -1, 1]])
    close(stiffness(ft.Graph(ring_edges(5))), stiffness(ring(5)))


def test_normalized_spectrum():
    adjacency = rand(7, 7).triu(1)
    adjacency = adjacency + adjacency.mT
    scale = adjacency.sum(1) ** -0.5
    expected = torch.linalg.eigvalsh(torch.eye(7) - scale[:, None] * adjacency * scale)
    close(ft.eigenpairs(ft.laplacian(ft.Graph(adjacency), normalized=True), 7)[0], expected)


def test_batch_has_no_edge_between_clouds(backend):
    clouds = [ft.PointCloud(rand(count, 3), 8) for count in (3, 30, 1)]
    both = ft.batch(clouds)
    for options in ({}, {"weights": "heat", "t": 0.1}):
        close(stiffness(both, **options), torch.block_diag(*(stiffness(cloud, **options) for cloud in clouds)))
    assert ft.knn(both, 8)[1][0].sort().values.tolist() == [-1] * 6 + [1, 2]


def test_a_large_ring_takes_memory_in_proportion_to_its_edges():
    setup = "n = 100_000; i = torch.arange(n); w = torch.nn.Parameter(torch.ones(n)); x = torch.randn(n)"
    work = (
        "graph = ft.Graph.from_edges(torch.stack([i, (i + 1) % n]), w)\n"
        "for step in range(25):\n"
        "    smooth = ft.SpectralTransform(ft.filters.Diffusion(1.0), graph)(x)\n"
        "    (smooth.square().sum() + (ft.laplacian(graph).stiffness.values() ** 2).sum()).backward(); w.data *= 1.001"
    )
    assert peak_growth(setup, work) < 400e6


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: ft.PointCloud([[0.0, math.nan]]), "points must be finite"),
        (lambda: ft.PointCloud(torch.zeros(0, 3)), "points"),
        (lambda: ft.PointCloud(rand(4, 3), k=0), "k must"),
        (lambda: ft.Mesh(rand(3, 3), [[0, 1, 3]]), "faces has an index"),
        (lambda: ft.Mesh(rand(4, 3), [[0, 1, 2, 3]]), "faces must have shape"),
        (lambda: ft.Graph([[0.0, 1.0], [0.0, 0.0]]), "symmetric"),
        (lambda: ft.Graph([[0.0, -1.0], [-1.0, 0.0]]), "negative"),
        (lambda: ft.Grid((3, 0)), "shape"),
        (lambda: ft.laplacian(ft.PointCloud(rand(4, 3)), weights="heat", t=0), "t must be positive"),
        (lambda: ft.laplacian(blob(), t=1), "no option t"),
        (lambda: ft.batch([]), "empty"),
    ],
)
def test_bad_input(make, words):
    with pytest.raises(ValueError, match=words):
        make()
