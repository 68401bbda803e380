"""Slivers, potentials, lists and changed settings give the right operator."""

import numpy as np
import pytest
import scipy.linalg
import torch

import torchft as ft
from tests.differential import dense
from tests.helpers import blob, close, gradcheck, rand, randn


def with_sliver(count, height):
    mesh = blob(count)
    a, b, _ = mesh.faces[30]
    points = torch.cat([mesh.points, (mesh.points[a] + mesh.points[b])[None] / 2 * (1 + height)])
    return ft.Mesh(points, torch.cat([mesh.faces, torch.tensor([[a, b, count]])]))


@pytest.mark.parametrize("height", [1e-5, 1e-8])
@pytest.mark.parametrize("count", [60, 400])
def test_a_sliver_spares_the_low_eigenvalues(count, height):
    mesh, x = with_sliver(count, height), randn(count + 1)
    heat, values = dense.matrix_function(lambda s: torch.exp(-0.5 * s), *dense.mesh_operator(mesh.points, mesh.faces))
    for method in ("dense", "lanczos"):
        close(ft.eigenpairs(mesh, 10, method)[0], values[:10], 1e-6)
    for method in ("auto", "eigen", "rational", "pade"):
        close(ft.SpectralTransform(ft.filters.Diffusion(0.5), mesh, method, tol=1e-7)(x), heat @ x, 2e-5)


def test_degenerate_faces_warn_once():
    square = ft.shapes.square(6)
    mesh = ft.Mesh(square.points.requires_grad_(), torch.cat([square.faces, torch.tensor([[0, 1, 2], [3, 3, 9]])]))
    with pytest.warns(UserWarning, match="2 of the mesh's 52 faces are degenerate") as seen:
        for domain in (mesh, mesh, mesh.to(torch.float64)):
            ft.SpectralTransform(ft.filters.Diffusion(0.05), domain)(torch.ones(36))
    assert sum("degenerate" in str(warning.message) for warning in seen) == 1


@pytest.mark.parametrize("kind", ["faint", "one point", "one piece", "no mass"])
def test_a_potential_is_honoured(kind):
    plain, x = ft.laplacian(ft.batch([blob(400), blob(20)])), randn(420)
    places = torch.arange(420)
    potential = {"faint": 1e-5 * rand(420), "one point": places == 7, "one piece": places >= 400, "no mass": 0}[kind]
    stiffness = plain.stiffness.to_dense() + (potential * plain.mass).diag()
    mass = plain.mass * (places >= (5 if kind == "no mass" else 0))
    L, kept = ft.Laplacian(stiffness, mass), mass > 0
    values, vectors = map(torch.tensor, scipy.linalg.eigh(stiffness[kept][:, kept], np.diag(mass[kept])))
    close(L.stiffness.to_dense(), stiffness)
    for method in ("dense", "lanczos", "lobpcg"):
        close(ft.eigenpairs(L, 6, method)[0], values[:6], 1e-9)
    close(ft.eigenpairs(ft.batch([L, blob()]), 6)[0][0], values[:6], 1e-9)
    gains = {ft.filters.Diffusion(0.1): (-0.1 * values).exp(), ft.filters.CommuteTime(): (values > 1e-10) / values}
    for function, gain in gains.items():
        expected = vectors * gain @ vectors.mT @ (mass * x)[kept]
        close(ft.SpectralTransform(function, L, tol=1e-8)(x)[kept], expected, 1e-5)


def test_a_potential_is_learned_from_zero():
    L, potential = ft.laplacian(blob()), torch.zeros(40, dtype=torch.float64, requires_grad=True)
    values, vectors = ft.eigenpairs(ft.Laplacian(L.stiffness.to_dense() + potential.diag(), L.mass), 3)
    close(torch.autograd.grad(values.sum(), potential)[0], vectors.square().sum(1))


def test_rounded_row_sums_count_as_zero():
    stiffness = ft.laplacian(blob(100).to(torch.float32)).stiffness.to_dense()
    for matrix in (stiffness, stiffness.double()):
        assert ft.eigenpairs(ft.Laplacian(matrix), 1)[0] == 0
    with pytest.warns(UserWarning, match="count as rounding"):
        assert ft.eigenpairs(ft.Laplacian(stiffness.double().round(decimals=5)), 1)[0] == 0


def test_null_vectors_that_are_not_constant():
    signless = ft.laplacian(ft.Grid(300).to(torch.float64)).stiffness.to_dense().abs()
    x = randn(300)
    expected = torch.linalg.pinv(signless, rtol=1e-10) @ x
    close(ft.SpectralTransform(ft.filters.CommuteTime(), ft.Laplacian(signless))(x), expected, 1e-8)


@pytest.mark.parametrize("method", ["eigen", "chebyshev", "rational"])
def test_an_indefinite_matrix_is_refused(method):
    stiffness = ft.laplacian(ft.Grid(300)).stiffness.to_dense() - 0.5 * torch.eye(300)
    with pytest.raises(ValueError, match="positive"):
        ft.SpectralTransform(ft.filters.Diffusion(10.0), ft.Laplacian(stiffness), method)(randn(300))


def test_lists_keep_their_digits():
    times = (1.7e9 + np.arange(30.0)).tolist()
    assert ft.PointCloud(times).points[:, 0].tolist() == times
    assert ft.PointCloud([[0.1, 0.7], [0.3, 0.7]]).dtype == torch.float32
    assert ft.kernels.Triangular(2.0)([[times[0]]], [[times[1]]]) == 0.5
    close(ft.Extension(times, [times[3] + 0.5], neighbors=2)(torch.arange(30.0)), [3.5], 1e-6)
    for signal in (times, np.array(times, np.int64)):
        assert ft.Sampling(ft.Grid(30), [1])(signal).item() == times[1]


def test_changed_members_and_settings_are_seen():
    mesh, cloud, grid = blob(50), ft.PointCloud(rand(60, 3), 4), ft.Grid(9).to(torch.float64)
    both = ft.batch([mesh, cloud, grid])
    T = ft.KernelTransform(ft.kernels.Gaussian(0.5), both.members[1], "symmetric")
    ft.eigenpairs(both, 3), ft.eigenpairs(cloud, 3), T(randn(60))
    mesh.points, cloud.k, grid.spacing = 2 * mesh.points, 20, (3.0,)
    fresh = [ft.Mesh(mesh.points, mesh.faces), ft.PointCloud(cloud.points, 20), ft.Grid(9, 3.0).to(torch.float64)]
    close(ft.eigenpairs(both, 3)[0], torch.stack([ft.eigenpairs(domain, 3)[0] for domain in fresh]))
    close(ft.eigenpairs(cloud, 3)[0], ft.eigenpairs(fresh[1], 3)[0])
    T.kernel = ft.kernels.Exponential(0.5)
    close(T.dense(), ft.KernelTransform(T.kernel, fresh[1], "symmetric").dense())


def test_a_weight_of_zero_has_its_gradient():
    edges, weights = torch.tensor([[0, 1, 2, 0], [1, 2, 3, 2]]), torch.tensor([1.0, 1, 1, 0], requires_grad=True)
    mass = ft.laplacian(ft.Graph.from_edges(edges, weights), normalized=True).mass
    assert (torch.autograd.grad(mass.sum(), weights)[0] == 2).all()


def test_default_widths_follow_the_points():
    points, x = blob().points, randn(40)
    gradcheck(lambda p: ft.Extension(p, points[:9] * 0.9)(x), points)
    gradcheck(lambda p: ft.DiscreteTransform(ft.partitions.Diffusion(4), ft.Mesh(p, blob().faces))(x), points)
    trained, fresh = (ft.Extension(torch.nn.Parameter(points.clone()), points[:9] * 0.9) for _ in range(2))
    trained.domain_points.data *= 1.3
    fresh.load_state_dict(trained.state_dict())
    close(fresh(x), trained(x))
    close(fresh(x), ft.Extension(points * 1.3, points[:9] * 0.9)(x))


def test_an_overflowed_gradient_is_passed_on():
    mesh = blob(600)
    points = mesh.points.requires_grad_()
    (ft.nn.SpectralFilter(3, k=8)(points, mesh) * torch.inf).sum().backward()
    assert not points.grad.isfinite().all()
    T = ft.DiscreteTransform(ft.partitions.Triangular(4), ft.Grid(2100))
    components = T(torch.randn(2100)).requires_grad_()
    (T.pinv()(components) * torch.inf).sum().backward()
    assert not components.grad.isfinite().any()
