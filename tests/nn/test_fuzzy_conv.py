"""The convolution of an F-transform's components, and the operator that is made of it."""

import pytest
import scipy.spatial
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchft as ft
from tests.helpers import close, gradcheck, rand


def wave(points):
    return torch.stack([torch.sin(3 * points.sum(-1)), points[..., 0] ** 2], -1)


def simplices(points):
    return torch.as_tensor(scipy.spatial.Delaunay(points.numpy(force=True)).simplices)


@given(st.integers(1, 3), st.integers(2, 4), st.integers(4, 7))
def test_it_is_its_formula_and_a_grid_is_its_points(dim, order, nodes):
    layer = ft.nn.FuzzyConv(2, 3, nodes, dim, order=order).double()
    grid = ft.Grid((9, 8, 7)[:dim], 1 / 8).to(torch.float64)
    x = rand(2, *grid.shape, 2)
    out = layer(x, grid)
    close(out.flatten(1, -2), layer(x.flatten(1, -2), ft.PointCloud(grid.points, mass=grid.mass)))
    if order == 2:
        places = torch.cartesian_prod(*[torch.linspace(0, 1, nodes, dtype=torch.float64)] * dim).view(-1, dim)
        members = (1 - (grid.points[:, None] - places).abs() * (nodes - 1)).relu().prod(2)
        totals = members.sum(0)[:, None]
        means = members.T @ x.flatten(1, -2) / torch.maximum(totals, 0.02 * totals.square().sum() / totals.sum())
        mixed = layer.conv(means.mT.reshape(2, 2, *[nodes] * dim)).flatten(2).mT
        close(out.flatten(1, -2), members @ mixed)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_every_sampling_gives_the_same_function(device, dim):
    layer, target = ft.nn.FuzzyConv(2, 2, 4, dim), torch.rand(30, dim)
    side = (200, 40, 14)[dim - 1]
    grid = ft.Grid([side + 1] * dim, 1 / side)
    uneven = torch.cat([torch.rand(1500, dim), torch.rand(2500, dim) * 0.5])
    domains = [ft.PointCloud(uneven)]
    if dim > 1:
        domains.append((ft.Mesh, ft.TetMesh)[dim - 2](uneven, simplices(uneven)))
    expected = layer(wave(grid.points).view(*grid.shape, 2), grid, target)
    for domain in domains:
        close(layer(wave(uneven), domain, target), expected, 0.1 if dim == 3 else 0.04)


@pytest.mark.parametrize("kind", ["layer", "model"])
def test_batches_and_targets(device, kind):
    call = (
        ft.nn.FuzzyConv(2, 3, 4) if kind == "layer" else ft.models.FuzzyOperator(2, 3, width=4, nodes=(4, 3))
    ).double()
    points, targets, x = rand(3, 60, 2), rand(3, 7, 2), rand(3, 60, 2)
    close(call(x, points), torch.stack([call(*pair) for pair in zip(x, points, strict=True)]))
    close(call(x, points, points), call(x, points), 1e-6)
    close(call(x, points, targets)[1], call(x[1], points[1], targets[1]))
    close(call(x, points, targets[0])[2], call(x[2], points[2], targets[0]))
    close(call(x, points[0], targets)[2], call(x[2], points[0], targets[2]))

    ragged, ends = ft.batch([points[0, :40], points[1]]), ft.batch([targets[0], targets[1, :3]])
    joined = torch.cat([x[0, :40], x[1]])
    close(call(joined, ragged)[40:], call(x[1], points[1]))
    close(call(joined, ragged, ends)[7:], call(x[1], points[1], targets[1, :3]))
    assert call(x[0], points[0], ft.Grid((5, 6))).shape == (5, 6, 3)
    with pytest.raises(ValueError, match="target has 2 shapes"):
        call(x, points, ends)


def test_gradients_in_the_points():
    layer, x = ft.nn.FuzzyConv(1, 1, 4, order=3).double(), rand(20, 1)
    points = 0.1 + 0.8 * rand(20, 2)
    faces = simplices(points)
    gradcheck(lambda points: layer(x, ft.Mesh(points, faces), points[:5] / 2), points)


def test_a_hole_has_components_of_zero():
    points = torch.rand(3000, 2)
    points = points[(points - 0.5).abs().amax(1) > 0.2]
    components = ft.nn.FuzzyConv(1, 1, 9).direct(torch.ones(len(points), 1), points).view(9, 9)
    assert components[4, 4] == 0 and components[0].sub(1).abs().max() < 1e-5


def test_bounds():
    layer, x, points = ft.nn.FuzzyConv(1, 1, 4), torch.randn(50, 1), torch.rand(50, 2)
    wide = ft.nn.FuzzyConv(1, 1, 4, bounds=([-2, 0], [2, 4]))
    wide.load_state_dict(layer.state_dict())
    close(wide(x, 4 * points - torch.tensor([2, 0])), layer(x, points), 1e-4)
    close(layer(x.view(5, 10, 1), ft.Grid((5, 10))), layer(x.view(5, 10, 1), ft.Grid((5, 10), (0.2, 0.1))), 1e-6)
    for bad, words in ((3 * points, "give bounds="), (torch.rand(50, 3), "dim is 2")):
        with pytest.raises(ValueError, match=words):
            layer(x, bad)


def test_it_compiles():
    layer, grid, x = ft.nn.FuzzyConv(2, 2, 4), ft.Grid((6, 7)), torch.randn(3, 6, 7, 2)
    expected = layer(x, grid)
    close(torch.compile(layer, fullgraph=True, backend="aot_eager")(x, grid), expected, 1e-6)
