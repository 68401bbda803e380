"""Each native loop of the denoisers equals its reference implementation, on ragged sizes."""

import pytest
import torch

import torchft as ft
from tests.helpers import blob, close, rand, randn
from torchft.denoisers.neighbors.base import grid_edges
from torchft.denoisers.shapes.surface import Surface
from torchft.ops import chebyshev, edges, groups, wavelets
from torchft.ops.wavelets import LOWPASS

DTYPES = pytest.mark.parametrize(("dtype", "tol"), [(torch.float32, 2e-4), (torch.float64, 1e-10)])


def assert_equals_reference(function, x, tol):
    """Asking for a gradient selects the reference implementation."""
    close(function(x), function(x.clone().requires_grad_()), tol)


@DTYPES
@pytest.mark.parametrize("size", [6, 77, 5000])
def test_wavelets(backend, dtype, tol, size):
    x, guide, variance, powers = (
        part.to(dtype).mT for part in (randn(2, size), randn(2, size), rand(2, size) + 0.1, rand(2, 5) + 1)
    )
    assert_equals_reference(lambda x: wavelets.shrink_wavelets(x, None, variance[:1], powers, LOWPASS[8], 1.0), x, tol)
    assert_equals_reference(lambda x: wavelets.shrink_wavelets(x, guide, variance, powers, LOWPASS[2], 1.0), x, tol)
    close(wavelets.shrink_wavelets(x, None, variance, powers, LOWPASS[4], 1e-6), x, 1e-5)


@DTYPES
@pytest.mark.parametrize(("rows", "each"), [(1, 1), (2, 35), (19, 1), (5, 35)])
def test_edges(backend, dtype, tol, rows, each):
    shares = grid_edges((5, 7), torch.get_default_device()).shares
    x, pilot, deviation = randn(35, rows).to(dtype), randn(35, rows).to(dtype), (rand(each, rows) + 0.3).to(dtype)
    coefficients = randn(6, 3)
    assert_equals_reference(lambda x: edges.total_variation(shares, x, deviation, 0.5, 9), x, tol)
    assert_equals_reference(
        lambda x: edges.guided_filters(shares, x, pilot, deviation, deviation**-2, coefficients), x, tol
    )


@pytest.mark.parametrize("shape", [(9, 8), (21, 45), (3, 10, 30), (9, 10, 13)])
def test_groups(backend, shape, monkeypatch):
    x, grid = randn(*shape, 2).cumsum(0), ft.Grid(shape).to(torch.get_default_device())
    expected = ft.denoise(x, grid, noise=0.5)
    close(ft.denoise(x.float(), grid, noise=0.5), expected, 0.03)
    monkeypatch.setattr(groups, "backend_without_gradients", lambda *_: None)
    close(ft.denoise(x, grid, noise=0.5), expected, 1e-8)


def test_normals(backend):
    mesh = blob(90)
    surface = Surface.of(mesh.faces, 90)
    assert_equals_reference(lambda points: torch.stack(list(surface.estimates(points, [0.3]))), mesh.points, 1e-9)


@pytest.mark.parametrize("columns", [1, 11])
def test_moments(backend, columns):
    laplacian, x = blob(60).normalized_laplacian(), randn(60, columns)
    matrix = laplacian.scaled(0.0, laplacian.bound(), torch.float64)
    values, vectors = torch.linalg.eigh(matrix.dense())
    expected = (torch.arange(8)[:, None] * values.clamp(-1, 1).acos()).cos() @ (vectors.mT @ x).square()
    close(chebyshev.chebyshev_moments(*matrix[:3], x, 8), expected)
