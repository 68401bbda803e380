"""Each native loop of the denoisers equals its reference implementation, on ragged sizes."""

import pytest
import torch

import torchft as ft
from tests.helpers import blob, close, rand, randn
from torchft.denoisers.neighbors.base import grid_edges
from torchft.denoisers.patches import patches_of
from torchft.denoisers.shapes.surface import Surface
from torchft.ops import chebyshev, edges, groups, matching, wavelets

DTYPES = pytest.mark.parametrize(("dtype", "tol"), [(torch.float32, 2e-4), (torch.float64, 1e-10)])


def assert_equals_reference(function, inputs, tol, monkeypatch):
    """In its value and in every gradient."""
    leaves = [x.clone().requires_grad_() for x in inputs]
    out = function(*leaves)
    pull = torch.randn_like(out)
    found = [out, *torch.autograd.grad(out, leaves, pull)]
    with monkeypatch.context() as patch:
        patch.setenv("TORCHFT_NATIVE", "0")
        out = function(*leaves)
        reference = [out, *torch.autograd.grad(out, leaves, pull)]
    for own, expected in zip(found, reference, strict=True):
        close(own, expected, tol)


@DTYPES
@pytest.mark.parametrize(("size", "each"), [(6, 6), (77, 1), (77, 77), (5000, 1)])
def test_wavelets(backend, dtype, tol, size, each, monkeypatch):
    parts = randn(size, 2), randn(size, 2), rand(each, 2) + 0.1, rand(5, 2) + 1
    x, guide, *noise = (part.to(dtype) for part in parts)
    assert_equals_reference(
        lambda x, *noise: wavelets.shrink_wavelets(x, None, *noise, 8, 1.0), [x, *noise], tol, monkeypatch
    )
    assert_equals_reference(lambda *all: wavelets.shrink_wavelets(*all, 2, 1.0), [x, guide, *noise], tol, monkeypatch)
    close(wavelets.shrink_wavelets(x, None, *noise, 4, 1e-6), x, 1e-5)


@DTYPES
@pytest.mark.parametrize(("rows", "each", "steps"), [(1, 1, 9), (2, 35, 70), (19, 1, 70), (5, 35, 1)])
def test_edges(backend, dtype, tol, rows, each, steps, monkeypatch):
    shares = grid_edges((5, 7), torch.get_default_device()).shares
    x, pilot, sigma = randn(35, rows).to(dtype), randn(35, rows).to(dtype), (rand(each, rows) + 0.3).to(dtype)
    coefficients = randn(steps + 1, 3)
    assert_equals_reference(lambda *all: edges.total_variation(shares, *all, 0.5, steps), [x, sigma], tol, monkeypatch)
    assert_equals_reference(
        lambda *all: edges.guided_filters(shares, *all, coefficients), [x, pilot, sigma], 5 * tol, monkeypatch
    )


@DTYPES
@pytest.mark.parametrize("size", [1, 2, 8, 16, 32])
def test_haars_matrix_is_orthonormal(device, dtype, tol, size):
    matrix = groups.haar(size, torch.empty(0, dtype=dtype))
    close(matrix @ matrix.mT, torch.eye(size), tol)


@pytest.mark.parametrize("shape", [(9, 8), (21, 45), (50, 81), (3, 10, 30), (9, 10, 13)])
def test_bm3d(backend, shape, monkeypatch):
    x, sigma, grid = randn(*shape, 2).cumsum(0), rand(*shape, 2) + 0.5, ft.Grid(shape)
    method = ft.denoisers.BM3D()
    close(ft.denoise(x.float(), grid, noise=0.5), ft.denoise(x, grid, noise=0.5), 0.03)
    # Float32 orders patches at nearly equal distances in another way, which moves single pixels.
    assert (method(x.float(), sigma, grid) - method(x, sigma, grid)).abs().mean() < 0.02 * sigma.mean()
    assert_equals_reference(lambda *all: method(*all, grid), [x, sigma], 1e-8, monkeypatch)


def test_groups_under_a_spectrum(backend, monkeypatch):
    patches, images = patches_of((12, 15), torch.float64, torch.get_default_device()), randn(2, 1, 12, 15)
    found = matching.match_patches(images[:1], patches.corners, 8, 3, patches.window, 8)
    settings = found, patches.bands, patches.bases[0], patches.taper, 8, 1.0
    inputs = [images, images.roll(1, 2), rand(2, found.shape[1]) + 0.5, rand(2, 2, 64) + 0.5]
    assert_equals_reference(lambda *all: groups.shrink_groups(*all, *settings), inputs, 1e-10, monkeypatch)


def test_normals(backend, monkeypatch):
    surface = Surface.of(blob(90).faces, 90)
    found = torch.stack(list(surface.estimates(blob(90).points)))
    monkeypatch.setenv("TORCHFT_NATIVE", "0")
    close(found, torch.stack(list(surface.estimates(blob(90).points))))


@pytest.mark.parametrize("columns", [1, 11])
def test_moments(backend, columns):
    laplacian, x = blob(60).normalized_laplacian(), randn(60, columns)
    matrix = laplacian.scaled(0.0, laplacian.bound(), torch.float64)
    values, vectors = torch.linalg.eigh(matrix.dense())
    expected = (torch.arange(8)[:, None] * values.clamp(-1, 1).acos()).cos() @ (vectors.mT @ x).square()
    close(chebyshev.chebyshev_moments(*matrix[:3], x, 8), expected)
