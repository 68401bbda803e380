import pytest
import torch

import torchft as ft
from tests.helpers import blob, close, dense_pairs, gradcheck, rand, randn, ring, ring_edges

METHODS = pytest.mark.parametrize("method", ["auto", "dense", "lanczos", "lobpcg", "multigrid"])


def assert_pairs(domain, k, method, tol=1e-8, **options):
    values, vectors = ft.eigenpairs(ft.laplacian(domain), k, method, **options)
    close(values, dense_pairs(domain)[0][:k], tol)
    close(vectors.mT @ (domain.mass[:, None] * vectors), torch.eye(k), 10 * tol)
    close(vectors.mT.double() @ (ft.laplacian(domain) @ vectors.double()), torch.diag(values), 10 * tol)
    return values, vectors


@METHODS
def test_path_with_uneven_mass(device, method):
    assert_pairs(ft.Graph.from_edges(ring_edges(30)[:, :-1], rand(29) + 0.5, mass=rand(30) + 0.1), 5, method)


@METHODS
@pytest.mark.parametrize(("dtype", "tol"), [(torch.float32, 2e-5), (torch.float64, 1e-8)])
def test_mesh_repeats_with_the_same_signs(device, method, dtype, tol):
    state = torch.random.get_rng_state()
    _, vectors = assert_pairs(blob(700).to(dtype), 20, method, tol)
    assert torch.equal(state, torch.random.get_rng_state())
    close(vectors, ft.eigenpairs(blob(700), 20, "dense")[1], 300 * tol)
    assert_pairs(blob(700).to(dtype), 20, method, tol, guess=vectors)


@METHODS
def test_six_nodes(method):
    assert_pairs(ring(6), 3, method)
    assert_pairs(ring(6), 6, method)
    with pytest.raises(ValueError, match="k must be at most 6"):
        ft.eigenpairs(ring(6), 7, method)


@METHODS
@pytest.mark.parametrize("k", [2, 9, 30])
def test_repeated_eigenvalues(method, k):
    rings = ft.Graph(torch.cat([ring_edges(150, 150 * piece) for piece in range(3)], 1)).to(torch.float64)
    star = ft.Graph.from_edges(torch.stack([torch.zeros(400).long(), torch.arange(1, 401)])).to(torch.float64)
    for domain in (rings, ring(500), star, ft.Grid((8, 8, 8)).to(torch.float64)):
        values = ft.eigenpairs(domain, k, method)[0]
        assert (values - dense_pairs(domain)[0][:k]).abs().max() < 1e-8


@METHODS
def test_badly_conditioned_float32(method):
    graph = ft.Graph.from_edges(ring_edges(600), 10 ** (8 * torch.rand(600) - 4))
    expected = ft.eigenpairs(graph.to(torch.float64), 8, "lanczos")[0]
    close(ft.eigenpairs(graph, 8, method)[0], expected, 1e-4)


@pytest.mark.parametrize("method", ["lanczos", "lobpcg", "multigrid"])
def test_truck_has_one_zero_for_each_piece(data, method):
    truck = ft.load(data / "meshes/truck.obj")[0]
    values, vectors = ft.eigenpairs(truck, 60, method)
    assert (values[:50] == 0).all() and values[50] > 1e-3 and (values.diff() >= 0).all()
    piece = (vectors[:, 0] != 0).double()
    close(ft.SpectralTransform(ft.filters.Diffusion(0.1), truck)(piece), piece, 1e-4)


@METHODS
def test_gradcheck(device, method):
    mesh = blob(150)
    gradcheck(lambda points: ft.eigenpairs(ft.laplacian(ft.Mesh(points, mesh.faces)), 5, method), mesh.points)
    gradcheck(
        lambda w, mass: ft.eigenpairs(ft.Graph.from_edges(ring_edges(90), w, mass=mass), 4, method),
        rand(90) + 0.2,
        rand(90) + 1,
    )


def test_a_cut_through_a_repeated_eigenvalue_warns():
    with pytest.warns(UserWarning, match="cuts through a repeated eigenvalue"):
        ft.eigenpairs(ring(8, torch.ones(8, requires_grad=True)), 2)


def test_batch_is_padded(device):
    shapes = [blob(30), ring(4, rand(4) + 1), ft.PointCloud(randn(50, 3))]
    values, vectors = ft.nn.EigenSolver(6)(ft.nn.Laplacian()(ft.batch(shapes)))
    assert values.shape == (3, 6) and vectors.shape == (84, 6)
    assert not values[1, 4:].any() and not vectors[30:34, 4:].any()
    close(values[2], dense_pairs(shapes[2])[0][:6])
    close(vectors[:30], ft.eigenpairs(shapes[0], 6)[1])
