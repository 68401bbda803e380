"""Eigenpairs that need no sparse solver of their own: of grids, and of the small shapes and clouds of a batch."""

import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchft as ft
from tests.helpers import afresh, blob, close, dense_pairs, rand, randn, ring
from torchft.linalg import batched, together
from torchft.spectral import pairs


def forbid(monkeypatch, module, name):
    monkeypatch.setattr(module, name, lambda *_, **__: pytest.fail(f"{name} was called"))


def tree(size):
    """Its leaves repeat the eigenvalue 1."""
    nodes = torch.arange(1, size)
    edges = torch.stack([nodes, (torch.rand(size - 1) ** 2 * nodes).long()])
    return ft.Graph.from_edges(edges, num_nodes=size).to(torch.float64)


def ellipsoids(sizes):
    return [torch.nn.functional.normalize(torch.randn(size, 3), dim=1) * (0.5 + torch.rand(3)) for size in sizes]


def assert_as_alone(members, k, tol):
    values, vectors = ft.eigenpairs(ft.batch(map(afresh, members)), k)
    for member, own_values, own in zip(members, values, vectors.split([len(one) for one in members]), strict=True):
        alone = ft.eigenbasis(afresh(member), k)
        count = len(alone.values)
        close(own_values[:count], alone.values, tol)
        close(own[:, :count], alone.vectors, 1000 * tol)
        assert not own_values[count:].any() and not own[:, count:].any()


@given(st.lists(st.integers(1, 7), min_size=1, max_size=3), st.integers(1, 40), st.floats(0.5, 2))
def test_a_grids_pairs_are_its_laplacians(shape, k, step):
    grid = ft.Grid(shape, [step ** (axis / 2) for axis in range(len(shape))]).to(torch.float64)
    k = min(k, len(grid))
    values, vectors = ft.eigenpairs(grid, k)
    assert (values - dense_pairs(grid)[0][:k]).abs().max() < 1e-12
    assert (ft.laplacian(grid) @ vectors - vectors * values).abs().max() < 1e-12
    close(vectors.mT @ vectors, torch.eye(k), 1e-12)


def test_a_grid_is_never_assembled(device, monkeypatch):
    grid = ft.Grid((31, 17), (1.0, 0.7)).to(torch.float64)
    heavy = ft.laplacian(grid).with_mass(torch.full((527,), 3.0, dtype=torch.float64))
    expected = [ft.eigenpairs(domain, 9, "dense") for domain in (grid, heavy)]
    forbid(monkeypatch, ft.Domain, "normalized_laplacian")
    for domain, (values, vectors) in zip((grid, heavy), expected, strict=True):
        close(ft.eigenpairs(domain, 9)[0], values)
        close(ft.eigenpairs(domain, 9)[1], vectors)
    assert ft.eigenpairs(ft.Grid((300, 200, 10)), 2)[1].shape == (600_000, 2)


def test_a_cut_through_a_repeated_eigenvalue_warns():
    for domain in (ft.Grid((6, 6)), ft.batch([ring(8), ring(9)])):
        with pytest.warns(UserWarning, match="cuts through a repeated eigenvalue"):
            pairs.lowest_pairs(domain, 2, torch.float64, warn=True)
        with warnings.catch_warnings(action="error"):
            pairs.lowest_pairs(domain, 3, torch.float64, warn=True)


def test_small_shapes_are_solved_together_and_as_alone(backend, monkeypatch):
    """Even where k cuts through a repeated eigenvalue."""
    square = ft.shapes.square(7).to(torch.float64)
    apart = ft.Graph.from_edges([[0, 1, 4, 5], [1, 2, 5, 6]], rand(4) + 1, 20, mass=rand(20) + 1)
    others = [ring(12), blob(60), blob(230), apart, ft.laplacian(square, fixed=square.boundary)]
    forbid(monkeypatch, batched, "lowest")
    assert_as_alone([*map(tree, (1, 2, 5, 17, 30, 31, 44, 70)), *others], 8, 1e-11)


def test_the_basis_of_a_repeated_eigenvalue_is_the_same_everywhere(device, monkeypatch):
    members = [tree(size) for size in (20, 23, 40)]
    vectors = ft.eigenpairs(ft.batch(members), 14)[1]
    monkeypatch.setenv("TORCHFT_NATIVE", "0")
    with torch.device("cpu"):
        close(vectors, ft.eigenpairs(ft.batch([afresh(member.to("cpu")) for member in members]), 14)[1])


@given(st.lists(st.tuples(st.integers(1, 25), st.floats(0, 0.5)), min_size=2, max_size=6), st.integers(1, 12))
def test_any_small_graphs(kinds, k):
    halves = [(rand(size, size) * (rand(size, size) < density)).triu(1) for size, density in kinds]
    graphs = [ft.Graph(half + half.mT, mass=0.5 + rand(len(half))) for half in halves]
    values = ft.eigenpairs(ft.batch(graphs), k)[0]
    for graph, own in zip(graphs, values, strict=True):
        assert (own[: len(graph)] - dense_pairs(graph)[0][:k]).abs().max() < 1e-11


def test_a_member_that_fails_its_check_is_solved_alone():
    graded = ring(40, 10 ** (14 * rand(40) - 7))
    assert_as_alone([tree(20), graded, blob(900), ft.Grid((4, 5)).to(torch.float64), tree(9)], 6, 1e-9)
    with pytest.raises(ValueError, match="not positive semi-definite"):
        ft.eigenpairs(ft.batch([tree(5), ft.Laplacian([[1.0, -2.0], [-2.0, 1.0]])]), 2)


def test_members_keep_what_their_batch_found(monkeypatch):
    members = [*map(ft.PointCloud, ellipsoids([5, 300, 310])), ft.PointCloud(ellipsoids([320])[0])]
    expected = ft.eigenpairs(ft.batch(members), 8)
    ft.nn.tangent_gradient(torch.ones(930), ft.batch(members[1:]))
    with monkeypatch.context() as patch:
        forbid(patch, ft.Domain, "normalized_laplacian")
        assert all(map(torch.equal, ft.eigenpairs(ft.batch(members), 8), expected))
        assert ft.eigenbasis(members[0], 8).values.shape == (5,)
        ft.nn.tangent_gradient(torch.ones(300), members[1])
    members[1].points.mul_(2)
    close(ft.eigenpairs(ft.batch(members), 8)[0][1], expected[0][1] / 4, 1e-5)


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float32, 1e-6), (torch.float64, 1e-11)])
def test_clouds_of_any_sizes_are_solved_together(device, monkeypatch, dtype, tol):
    clouds = [*ellipsoids([500, 480, 512, 700]), torch.rand(505, 3), torch.rand(490, 2) @ torch.randn(2, 3)]
    forbid(monkeypatch, batched, "lowest")
    assert_as_alone([ft.PointCloud(cloud.to(dtype)) for cloud in clouds], 12, tol)


def test_most_new_clouds_take_one_rayleigh_ritz_step(monkeypatch):
    shapes, ritz = [], together._ritz
    monkeypatch.setattr(together, "_ritz", lambda *given: shapes.append(len(given[1])) or ritz(*given))
    ft.eigenpairs(torch.stack(ellipsoids([1024] * 8)), 32)
    assert shapes[0] == 8 and sum(shapes[1:]) <= 2


@pytest.mark.parametrize("factor", [0.2, 4.0])
def test_a_wrong_count_of_the_eigenvalues_costs_only_time(monkeypatch, factor):
    clouds, estimated = torch.stack(ellipsoids([600] * 3)), together._estimated
    expected = ft.eigenpairs(clouds.clone(), 16)[0]
    monkeypatch.setattr(together, "_estimated", lambda *given: factor * estimated(*given))
    close(ft.eigenpairs(clouds, 16)[0], expected, 1e-6)


def test_clouds_in_pieces_or_with_a_dense_spot_are_solved_alone():
    plain, apart, spotted = ellipsoids([600] * 3)
    apart[:250] += 10
    spotted[:100] = spotted[100] + 1e-3 * spotted[:100]
    assert_as_alone([ft.PointCloud(cloud.double()) for cloud in (plain, apart, spotted)], 8, 1e-9)


def test_a_batch_of_clouds_has_its_members_operators():
    clouds = [cloud.double() for cloud in ellipsoids([90, 40, 65])]
    clouds[1][:5] = clouds[1][5:10]
    leaves = [cloud.clone().requires_grad_() for cloud in clouds]
    x = randn(195, 2)

    def energy(x, domain):
        return torch.stack(ft.nn.tangent_gradient(x, domain)).square().sum() + (x * (ft.laplacian(domain) @ x)).sum()

    joined = energy(x, ft.batch(leaves))
    apart = sum(map(energy, x.split([90, 40, 65]), map(ft.PointCloud, leaves)))
    close(joined, apart)
    close(torch.cat(torch.autograd.grad(joined, leaves)), torch.cat(torch.autograd.grad(apart, leaves)), 1e-7)
