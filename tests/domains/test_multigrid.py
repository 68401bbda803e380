"""Eigenpairs, solves and filters by the multigrid, against the factor and dense algebra."""

import pytest
import scipy.spatial
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchft as ft
from tests.helpers import afresh, blob, close, cube, rand, randn, ring_edges
from torchft.linalg import inverse, lanczos, lobpcg, multigrid, torch_lobpcg
from torchft.ops import factor

UNFACTORED = pytest.mark.parametrize("method", ["multigrid", "lobpcg"])


def lattice_edges(*shape):
    index = torch.arange(torch.Size(shape).numel()).view(shape)
    ends = [[index.narrow(axis, first, size - 1).flatten() for first in (0, 1)] for axis, size in enumerate(shape)]
    return torch.cat([torch.stack(pair) for pair in ends], 1)


def slivers():
    points = rand(2500, 3)
    return ft.TetMesh(points, torch.as_tensor(scipy.spatial.Delaunay(points.cpu()).simplices).long())


def weak_links():
    edges = lattice_edges(60, 40)
    crosses = edges[0] // 800 != edges[1] // 800
    return ft.Graph.from_edges(edges, torch.where(crosses, 1e-8, 1.0) * (1 + rand(edges.shape[1])))


def pieces():
    """A large one, five small ones and a lone point."""
    edges = torch.cat([lattice_edges(50, 40), *[ring_edges(30, 2000 + 30 * piece) for piece in range(5)]], 1)
    return ft.Graph.from_edges(edges, 1 + rand(edges.shape[1]), 2151)


def repeated():
    return ft.Graph.from_edges(lattice_edges(13, 13, 13)).to(torch.float64)


def contrast():
    edges = lattice_edges(45, 45)
    return ft.Graph.from_edges(edges, 10 ** (6 * rand(edges.shape[1]) - 3), mass=10 ** (2 * rand(2025)))


def fixed():
    square = ft.shapes.square(45).to(torch.float64)
    return ft.laplacian(square, fixed=square.boundary)


HARD = [slivers, weak_links, pieces, repeated, contrast, fixed]


def forbid_factors(monkeypatch):
    """A CPU then takes the multigrid whatever a factor would cost."""
    monkeypatch.setattr(inverse, "predicted_flops", lambda *_: float("inf"))
    monkeypatch.setattr(factor, "for_pattern", lambda *_: pytest.fail("it was factored"))


def test_the_guard_sees_a_factor(monkeypatch):
    monkeypatch.setattr(factor, "for_pattern", lambda *_: pytest.fail("it was factored"))
    with pytest.raises(pytest.fail.Exception):
        ft.eigenpairs(blob(1500), 8)


@UNFACTORED
@pytest.mark.parametrize("make", HARD)
def test_hard_eigenpairs_keep_their_digits(monkeypatch, make, method):
    domain = make()
    expected = ft.eigenpairs(domain, 12, "lanczos")[0]
    forbid_factors(monkeypatch)
    for tol, allowed in ((1e-5, 1e-6), (1e-10, 1e-9)):
        values, vectors = ft.eigenpairs(afresh(domain), 12, method, tol=tol)
        assert ((values - expected).abs() <= allowed * expected + 1e-14 * (expected > 0)).all()
        close(vectors.mT @ (domain.mass[:, None] * vectors), torch.eye(12), 10 * tol)


@pytest.mark.parametrize("make", HARD)
def test_hard_solves(monkeypatch, make):
    L = ft.laplacian(make())
    rhs = randn(len(L), 2)
    expected = L.solve(rhs, 0.01)
    forbid_factors(monkeypatch)
    close(afresh(L).solve(rhs, 0.01), expected, 1e-9)


def test_a_solid_is_not_factored_and_a_surface_is(monkeypatch):
    assert inverse.is_worth_factoring(blob(20_000).normalized_laplacian().matrix)
    monkeypatch.setattr(factor, "for_pattern", lambda *_: pytest.fail("it was factored"))
    solid = ft.PointCloud(torch.rand(35_000, 3))
    values, vectors = ft.eigenpairs(solid, 4)
    close(ft.laplacian(solid) @ vectors, solid.mass[:, None] * vectors * values, 1e-3)
    rhs = torch.randn(35_000)
    solution = ft.laplacian(solid).solve(rhs.double(), 1.0)
    close(ft.laplacian(solid).to(torch.float64) @ solution + solid.mass * solution, rhs, 1e-4)


def results_and_gradients(shape, work):
    points = shape.points.clone().requires_grad_()
    signal = torch.sin(4 * points.detach()).requires_grad_()
    out = work(afresh(shape.with_points(points)), signal)
    return out, *torch.autograd.grad((out * out.detach().flip(0)).sum(), (points, signal))


WORK = {
    "solve": lambda shape, x: ft.laplacian(shape).solve(x, 0.5),
    "rational": lambda shape, x: ft.SpectralTransform(ft.filters.Diffusion(0.05), shape, "rational", tol=1e-8)(x),
    "pade": lambda shape, x: ft.SpectralTransform(ft.filters.Diffusion(0.05), shape, "pade", tol=1e-8)(x),
    "inpaint": lambda shape, x: ft.inpaint(x, shape, torch.arange(len(shape), device=x.device) % 7 == 0),
    "eigenbasis": lambda shape, x: ft.eigenbasis(shape, 7).filter(lambda values: torch.exp(-0.1 * values), x),
}


@pytest.mark.parametrize("name", WORK)
def test_results_and_gradients_match_the_factors(device, monkeypatch, name):
    solid = cube(12, shake=0.3)
    with torch.device("cpu"):
        expected = results_and_gradients(solid.to("cpu"), WORK[name])
    forbid_factors(monkeypatch)
    for own, reference in zip(results_and_gradients(solid, WORK[name]), expected, strict=True):
        close(own, reference, 1e-6)


@settings(max_examples=8)
@given(st.integers(1100, 4000), st.integers(0, 3), st.integers(0, 2**16))
def test_a_cycle_is_symmetric_and_shrinks_every_error(count, extra, seed):
    torch.manual_seed(seed)
    edges = torch.cat([ring_edges(count), torch.randint(count, (2, extra * count // 2))], 1)
    laplacian = ft.Graph.from_edges(edges, 0.1 + rand(edges.shape[1]), mass=0.1 + rand(count)).normalized_laplacian()
    grid = multigrid.Multigrid(laplacian.matrix, 1e-3, laplacian.constant())
    cycle, errors = grid.cycle(4, torch.float64), randn(count, 4)
    products = errors.mT @ cycle(errors)
    close(products, products.mT, 1e-10)
    for _ in range(3):
        images = grid.matrix.matmul(errors)
        before, errors = (errors * images).sum(0), errors - cycle(images)
        assert ((errors * grid.matrix.matmul(errors)).sum(0) < 0.8 * before).all()


def test_lobpcg_is_torchs_and_leaves_the_global_generator_alone(monkeypatch):
    calls, original = [], torch.lobpcg
    monkeypatch.setattr(torch, "lobpcg", lambda *given, **options: calls.append(1) or original(*given, **options))
    mesh, state = blob(1500), torch.get_rng_state()
    for name in ("manual_seed", "set_rng_state"):
        monkeypatch.setattr(torch, name, None)
    close(ft.eigenpairs(mesh, 8, "lobpcg")[0], ft.eigenpairs(mesh, 8)[0])
    assert calls and torch.equal(state, torch.get_rng_state())


@UNFACTORED
def test_a_stall_is_finished_by_lanczos_and_a_miss_raises(monkeypatch, method):
    expected = ft.eigenpairs(blob(1500), 8)[0]
    forbid_factors(monkeypatch)
    with pytest.raises(ft.ConvergenceError, match="under float64's rounding"):
        ft.eigenpairs(blob(1500), 8, method, tol=1e-20)
    for module in (lobpcg, torch_lobpcg):
        monkeypatch.setattr(module, "has_stalled", lambda *_: True)
    close(ft.eigenpairs(blob(1500), 8, method)[0], expected)
    monkeypatch.setattr(inverse, "_STEPS", {torch.float64: 2})
    with pytest.raises(ft.ConvergenceError, match="did not reach"):
        ft.eigenpairs(blob(1500), 8, method)


def test_inpainting_round_a_hub_forms_no_dense_block(monkeypatch):
    monkeypatch.setattr(factor, "for_pattern", lambda *_: pytest.fail("it was factored"))
    star = ft.Graph.from_edges(torch.stack([torch.zeros(2999).long(), torch.arange(1, 3000)]))
    close(ft.inpaint(torch.full((3000,), 2.0), star, torch.arange(3000) % 2 == 0), torch.full((3000,), 2.0), 1e-6)


def test_a_large_float64_basis_is_seldom_orthogonalised(monkeypatch):
    cleanings, clean = [], lanczos._Basis._clean
    monkeypatch.setattr(lanczos._Basis, "_clean", lambda *given, **own: cleanings.append(1) or clean(*given, **own))
    mesh = blob(9000)
    values, vectors = ft.eigenpairs(mesh, 64)
    assert cleanings
    close(vectors.mT @ (mesh.mass[:, None] * vectors), torch.eye(64), 1e-10)
    close(values[:20], ft.eigenpairs(mesh, 20)[0], 1e-11)
