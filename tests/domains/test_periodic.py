"""Periodic grids: what wraps commutes with shifts, and what cannot wrap says so."""

import math
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchft as ft
from tests.helpers import close, dense_filter, dense_pairs, gradcheck, rand

AXES = st.lists(st.tuples(st.integers(1, 6), st.booleans()), min_size=1, max_size=3)
PARTITIONS = {
    "triangles": lambda **where: ft.partitions.Triangular(**where),
    "cosines": lambda **where: ft.partitions.RaisedCosine(**where),
    "quadratic": lambda **where: ft.partitions.BSpline(**where, degree=2),
    "cubic": lambda **where: ft.partitions.BSpline(**where),
    "clamped": lambda **where: ft.partitions.BSpline(**where, clamped=True),
}


def torus(shape, spacing=1.0, periodic=True):
    return ft.Grid(shape, spacing, periodic=periodic).to(torch.float64)


@given(AXES)
def test_the_laplacian_is_the_second_difference(axes):
    shape, periodic = zip(*axes, strict=True)
    spacing = (0.5, 1.0, 2.0)[: len(shape)]
    x = rand(*shape, 2)
    expected = 0
    for axis, (size, wraps) in enumerate(axes):
        for step in (-1, 1):
            index = torch.arange(size) + step
            neighbours = x.index_select(axis, index % size if wraps else index.clamp(0, size - 1))
            expected = expected + (x - neighbours) / spacing[axis] ** 2
    close(1 + ft.laplacian(torus(shape, spacing, periodic)) @ x, 1 + expected)


@pytest.mark.filterwarnings("ignore:.*eigenvalue")
@pytest.mark.parametrize(
    ("shape", "periodic"),
    [((8,), True), ((7, 2), True), ((6, 5), (False, True)), ((258, 2), (True, False)), ((1, 259), True)],
)
def test_filters_and_eigenpairs_are_exact(device, shape, periodic):
    grid, x = torus(shape, 0.7, periodic), rand(*shape, 2)
    expected = dense_filter(lambda values: torch.exp(-0.3 * values), grid) @ x.view(-1, 2)
    for domain in (grid, ft.laplacian(grid)):
        heat = ft.SpectralTransform(ft.filters.Diffusion(0.3), domain)
        assert heat.route == "fourier"
        close(heat(x).reshape(-1, 2), expected)
    values, vectors = ft.eigenpairs(grid, 8)
    vectors = vectors.reshape(-1, 8)
    close(values, dense_pairs(grid)[0][:8])
    close(vectors.mT @ vectors, torch.eye(8))
    close(ft.laplacian(grid) @ vectors, vectors * values)


@pytest.mark.parametrize("size", [6, 300])
def test_gradients_of_the_fourier_route(size):
    grid = torus(size)
    gradcheck(lambda x, time: ft.SpectralTransform(ft.filters.Diffusion(time), grid)(x), rand(size), rand(1)[0])


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("name", PARTITIONS)
def test_partitions_commute_with_a_shift_by_one_node(device, name, degree):
    grid, x = torus((24, 9), 0.5, (True, False)), rand(24, 9, 2)
    T = ft.DiscreteTransform(PARTITIONS[name](count=(6, 4)), grid, degree)
    close(T.nodes[:, 0, 0], 2 * torch.arange(6))
    close(T(x.roll(4, 0)), T(x).roll(1, 0))
    close(T.inverse(T(x).roll(1, 0)), T.inverse(T(x)).roll(4, 0))
    close(T.inverse(T(torch.ones_like(x))), torch.ones_like(x))
    close(T.inverse(T(x), grid.points + torch.tensor([-36, 0])), T.inverse(T(x)).flatten(0, 1))
    close(T.inverse(T.fit(x.roll(4, 0))), T.inverse(T.fit(x)).roll(4, 0), 1e-5)


@given(st.sampled_from(sorted(PARTITIONS)), st.integers(2, 20), st.floats(0.7, 25))
def test_any_spacing_gives_a_partition_of_unity_without_a_seam(name, size, spacing):
    T = ft.DiscreteTransform(PARTITIONS[name](spacing=spacing), torus(size))
    close(T.inverse(T(torch.ones(size).double())), torch.ones(size))
    before, after = T.inverse(T(1 + rand(size)), torch.tensor([-1e-9, 1e-9], dtype=torch.float64))
    close(before, after, 1e-5)


def test_given_nodes_wrap_and_are_learned():
    nodes, x = torch.tensor([1.5, 4.2, 8.6], dtype=torch.float64), rand(10)
    T = ft.DiscreteTransform(ft.partitions.Triangular(nodes=nodes), torus(10))
    close(T.inverse(torch.tensor([1.0, 0, 0]).double())[0], 1.4 / 2.9)
    gradcheck(lambda nodes: ft.DiscreteTransform(ft.partitions.Triangular(nodes=nodes), torus(10))(x), nodes)
    with pytest.raises(ValueError, match="less than the period"):
        ft.DiscreteTransform(ft.partitions.Triangular(nodes=[0.0, 5.0, 10.0]), torus(10))(x)


def test_adaptive_nodes_lie_among_their_members_across_the_seam():
    grid = torus((40, 40), 1 / 40)
    wave = torch.cos(math.tau * grid.points).sum(1).view(40, 40)
    T = ft.DiscreteTransform(ft.partitions.Adaptive(100), grid, 1)
    close(T.inverse(T(wave))[..., 0], wave, 0.1)
    for level in ft.hierarchy(grid)[:2]:
        wave = level(wave)
        close(wave, torch.cos(math.tau * level.coarse.points).sum(1), 0.25)


@pytest.mark.parametrize("degree", [0, 1])
def test_grid_layers_are_the_transform(device, degree):
    x, flags = rand(2, 3, 12, 9), (True, False)
    components = ft.nn.FTransform2d(4, degree, periodic=flags)(x)
    T = ft.DiscreteTransform(ft.partitions.Triangular(4), torus((12, 9), periodic=flags), degree)
    close(components.movedim(1, -1), T(x.movedim(1, -1)))
    back = ft.nn.InverseFTransform2d(4, degree, periodic=flags)(components)
    close(back.movedim(1, -1), T.inverse(T(x.movedim(1, -1))))


def test_gradients_inpainting_and_local_extensions_wrap():
    grid = torus((32, 8), (1 / 32, 1 / 8))
    angles = math.tau * grid.points[:, 0].view(32, 8)
    close(ft.nn.tangent_gradient(angles.sin(), grid)[0], math.tau * angles.cos(), 0.01)
    x, known = rand(32, 8), rand(32, 8) > 0.3
    close(ft.inpaint(x.roll(5, 0), grid, known.roll(5, 0)), ft.inpaint(x, grid, known).roll(5, 0), 1e-6)
    close(ft.Extension(grid, [[0.985, 0.0]], neighbors=8)(angles.sin()), [math.sin(0.985 * math.tau)], 0.03)


@pytest.mark.parametrize(
    "call",
    [
        lambda grid, x: ft.KernelTransform(ft.kernels.Gaussian(1.0), grid)(x),
        lambda grid, x: ft.nn.KernelLayer(rand(3, 2), 1.0)(x, grid),
        lambda grid, x: ft.DiscreteTransform(ft.partitions.Bernstein(count=3), grid)(x),
        lambda grid, x: ft.DiscreteTransform(ft.partitions.Shepard(count=3), grid)(x),
        lambda grid, x: ft.DiscreteTransform(ft.partitions.Shepard(nodes=rand(3, 2)), grid)(x),
        lambda grid, x: ft.nn.FTransform2d(ft.partitions.Bernstein(count=3), periodic=True),
        lambda grid, x: ft.knn(grid, 3),
        lambda grid, x: ft.resample(x, grid, rand(3, 2)),
        lambda grid, x: ft.Extension(grid, rand(3, 2)),
        lambda grid, x: ft.denoise(x, grid),
        lambda grid, x: ft.denoise(x.repeat(2, 1, 1).flatten(0, 1), ft.batch([grid, grid])),
        lambda grid, x: ft.estimate_noise(x, grid),
        lambda grid, x: ft.denoisers.TotalVariation()(x, 0.1, grid),
    ],
)
def test_what_cannot_wrap_says_so(call):
    with pytest.raises(ValueError, match="cannot wrap round a periodic"):
        call(torus((9, 8), periodic=(False, True)), rand(9, 8, 1))


@pytest.mark.parametrize("flags", [1, (0, 1), (True,), "x", 6.28])
def test_flags_are_checked(flags):
    with pytest.raises(ValueError, match="periodic must be True or False"):
        ft.Grid((4, 4), periodic=flags)


def test_it_is_stored_and_not_taken_for_the_open_grid(tmp_path):
    grid = torus((6, 5), periodic=(True, False))
    ft.save(tmp_path / "grid.npz", grid, {"x": rand(6, 5)})
    for copy in (ft.load(tmp_path / "grid.npz")[0], pickle.loads(pickle.dumps(grid)), grid.to(torch.float32)):
        assert copy.periodic == (True, False) and "periodic=(True, False)" in repr(copy)
    for periodic in (False, True):
        ring = ft.nn.precompute(torus(12, periodic=periodic), 5, tmp_path)
        close(ft.eigenbasis(ring, 5).values, dense_pairs(ring)[0][:5])
    ring.periodic = False
    close(ft.eigenbasis(ring, 5).values, dense_pairs(torus(12, periodic=False))[0][:5])
