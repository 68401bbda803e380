"""Each op on each back end, against dense linear algebra."""

from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchft as ft
from tests.helpers import blob, close, gradcheck, python, rand, randn
from torchft.linalg.inverse import solve
from torchft.ops import neighbors, rows
from torchft.ops.chebyshev import chebyshev, chebyshev_moments
from torchft.ops.gram import PROFILES, gram
from torchft.ops.patches import patch_average
from torchft.ops.sparse import Csr, sampled_product
from torchft.ops.terms import stacked_terms, summed_terms

TYPES = pytest.mark.parametrize(("dtype", "tol"), [(torch.float32, 1e-5), (torch.float64, 1e-12)])


def sparse(height, width):
    dense = rand(height, width) * (rand(height, width) < 0.2)
    matrix = dense.to_sparse_csr()
    return Csr(matrix.crow_indices().int(), matrix.col_indices().int(), matrix.values(), width), dense


@TYPES
@pytest.mark.parametrize("profile", PROFILES)
def test_gram_and_its_gradients(backend, profile, dtype, tol):
    for batch, n, m, d, c in [(1, 1, 1, 1, 1), (2, 70, 131, 3, 1), (1, 33, 300, 3, 11), (2, 50, 65, 5, 2)]:
        narrow = [
            part.to(dtype).requires_grad_()
            for part in (rand(batch, n, d), rand(batch, m, d), rand(()) + 0.7, rand(batch, m, c))
        ]
        x, y, width, v = wide = [part.detach().double().requires_grad_() for part in narrow]
        expected = PROFILES[profile]((x[:, :, None] - y[:, None]).square().sum(-1), width) @ v
        out, g = gram(profile, *narrow), rand(batch, n, c)
        close(out, expected, tol)
        for ours, theirs in zip(
            torch.autograd.grad(out, narrow, g.to(dtype)), torch.autograd.grad(expected, wide, g), strict=True
        ):
            close(ours, theirs, 10 * tol)


@TYPES
def test_symmetric_gram(backend, dtype, tol):
    x, v = rand(1, 1700, 3).to(dtype), rand(1, 1700, 1).to(dtype)
    expected = torch.exp(-(torch.cdist(x.double(), x.double()) ** 2) / 0.18) @ v.double()
    close(gram("gaussian", x, x, torch.tensor(0.3, dtype=dtype), v), expected, tol)


@TYPES
@pytest.mark.parametrize("channels", [1, 3, 16, 77])
def test_sparse_products(backend, channels, dtype, tol):
    (matrix, dense), x, y = sparse(40, 29), randn(2, 29, channels), randn(2, 40, channels)
    close(matrix.matmul(x.to(dtype)), dense @ x, tol)
    close(matrix.matmul(y.to(dtype), transpose=True), dense.mT @ y, tol)
    close(sampled_product(*matrix[:2], y.to(dtype), x.to(dtype)), (y @ x.mT).sum(0)[dense != 0], tol)


def test_the_torch_product_adds_up_a_repeated_column(device, monkeypatch):
    monkeypatch.setenv("TORCHFT_NATIVE", "0")
    matrix, x = Csr.from_rows(torch.randint(3, (4, 5)), rand(4, 5), 3), randn(3, 2)
    close(matrix.matmul(x), matrix.dense() @ x)


@TYPES
@pytest.mark.parametrize("channels", [1, 2, 3, 5, 70])
def test_chebyshev(backend, channels, dtype, tol):
    laplacian = blob(90).normalized_laplacian()
    matrix, x, weights = laplacian.scaled(0.0, laplacian.bound(), dtype), randn(90, channels), randn(8, channels)
    values, vectors = torch.linalg.eigh(matrix.dense().double())
    terms = torch.cos(values.clamp(-1, 1).acos()[:, None] * torch.arange(8))
    close(chebyshev(*matrix[:3], weights.to(dtype), x.to(dtype)), vectors @ (terms @ weights * (vectors.mT @ x)), tol)
    close(chebyshev_moments(*matrix[:3], x.to(dtype), 8), terms.mT @ (vectors.mT @ x) ** 2, tol)


@TYPES
@pytest.mark.parametrize("channels", [1, 20])
def test_terms_under_the_rounding_change_no_column(backend, channels, dtype, tol):
    laplacian = blob(90).normalized_laplacian()
    matrix, x = laplacian.scaled(0.0, laplacian.bound(), dtype), randn(90, channels)
    weights = torch.logspace(-1, -30, channels).double() ** (torch.arange(60.0)[:, None] / 8)
    weights[:, 1:2] *= 1e-20  # a faint column has a rounding of its own
    values, vectors = torch.linalg.eigh(matrix.dense().double())
    terms = torch.cos(values.clamp(-1, 1).acos()[:, None] * torch.arange(60))
    found = chebyshev(*matrix[:3], weights.to(dtype), x.to(dtype))
    close(found / weights[0], vectors @ (terms @ weights * (vectors.mT @ x)) / weights[0], tol)


@TYPES
@pytest.mark.parametrize(("channels", "count"), [(1, 1), (5, 2), (37, 3), (64, 6)])
def test_chebyshev_terms_side_by_side(backend, channels, count, dtype, tol):
    laplacian = blob(90).normalized_laplacian()
    matrix = laplacian.scaled(0.0, laplacian.bound(), dtype)
    values, vectors = torch.linalg.eigh(matrix.dense().double())
    terms = vectors * torch.cos(torch.arange(count)[:, None, None] * values.clamp(-1, 1).acos()) @ vectors.mT
    x, z = randn(2, 90, channels), randn(2, 90, count, channels)
    close(stacked_terms(matrix, x.to(dtype), count, True), torch.einsum("kij,bjc->bikc", terms, x).flatten(2), tol)
    close(summed_terms(matrix, z.flatten(2).to(dtype), count, True), torch.einsum("kij,bjkc->bic", terms, z), tol)


@pytest.mark.parametrize("channels", [1, 3, 16, 150])
def test_solve(backend, channels):
    matrix, x = blob(300).normalized_laplacian().matrix, randn(300, channels)
    expected = torch.linalg.solve(matrix.dense() + 2 * torch.eye(300), x)
    close(solve(matrix, x, 2.0), expected, 1e-12)
    close(solve(matrix, x.float(), 2.0), expected, 1e-6)


def brute_force(points, k):
    points = points.numpy(force=True)
    squared = sum(np.square(axis[:, None] - axis) for axis in points.T)
    np.fill_diagonal(squared, np.inf)
    return np.argsort(squared, 1, kind="stable")[:, :k]


@given(st.integers(2, 400), st.integers(1, 6), st.integers(1, 40), st.sampled_from([3, 20, 2**20]), st.booleans())
def test_neighbours_are_exact_with_ties(backend, count, dimension, k, levels, wide):
    points = torch.randint(levels, (count, dimension)).to(torch.float64 if wide else torch.float32)
    with mock.patch.object(neighbors, "_WITHOUT_A_TREE", count - k % 2):  # a GPU has two ways
        distances, indices = ft.knn(points, k)
    close(indices[:, : count - 1], brute_force(points, min(k, count - 1)), 0)
    assert (indices[:, count - 1 :] == -1).all() and distances[:, count - 1 :].isinf().all()


@given(st.integers(2, 300), st.integers(12, 70), st.integers(1, 20), st.sampled_from([2, 2**20]), st.floats(-17, 9))
def test_neighbours_in_many_dimensions_are_exact(backend, count, dimension, k, levels, exponent):
    """Half of the points lie in a tight cluster far out, where inner products cannot tell them apart."""
    points = (torch.randint(levels, (count, dimension)) + 3e3 * levels * (torch.rand(count, 1) < 0.5)) / levels
    points = (points * 10**exponent).float()
    close(ft.knn(points, k)[1][:, : count - 1], brute_force(points, min(k, count - 1)), 0)


@TYPES
def test_adaptive_weights_equal_their_twin(backend, dtype, tol):
    points = blob(300).points.to(dtype)[torch.randint(300, (400,))]
    ours, reference = ft.laplacian(points), ft.laplacian(points.clone().requires_grad_())
    close(ours.matrix.values, reference.matrix.values, tol), close(ours.mass, reference.mass, tol)


def test_lattice_has_the_same_edges_everywhere(backend):
    points = ft.Grid((8, 8)).points
    links = np.eye(64, dtype=bool)
    links[np.arange(64)[:, None], brute_force(points, 6)] = True
    close(ft.laplacian(ft.PointCloud(points, 6), weights="heat", t=1.0).stiffness.to_dense() != 0, links | links.T, 0)


def test_heat_weights(backend):
    points, t = rand(200, 3), torch.tensor(0.02, dtype=torch.float64)
    links = torch.zeros(200, 200, dtype=torch.bool).scatter_(1, torch.as_tensor(brute_force(points, 5)), True)
    weights = (
        (links | links.mT)
        * torch.exp(-(torch.cdist(points, points) ** 2) / (4 * t))
        / (200 * t * (4 * np.pi * t) ** 1.5)
    )

    def stiffness(points, t):
        return ft.laplacian(ft.PointCloud(points, 5), weights="heat", t=t).stiffness.to_dense()

    close(stiffness(points, t), torch.diag(weights.sum(1)) - weights, 1e-11)
    gradcheck(stiffness, points, t)


@TYPES
@pytest.mark.parametrize("colours", [1, 3])
def test_patch_average(backend, colours, dtype, tol):
    image, rate, bias = rand(2, colours, 43, 29), rand(2) + 0.5, rand(2)
    patches = image.unfold(2, 3, 1).unfold(3, 3, 1)
    around = patches.unfold(2, 5, 1).unfold(3, 5, 1)
    distances = (around - patches[:, :, 2:-2, 2:-2, ..., None, None]).square().sum((1, 4, 5))[:, None]
    weights = torch.exp(-(distances - bias.view(2, 1, 1, 1, 1, 1)).relu() * rate.view(2, 1, 1, 1, 1, 1))
    expected = (weights * around[:, :, :, :, 1, 1]).sum((-2, -1)) / weights.sum((-2, -1))
    close(patch_average(image.to(dtype), rate.to(dtype), bias.to(dtype), 1, 2), expected, tol)


@pytest.mark.parametrize("colours", [1, 3])
def test_patch_average_backward(backend, colours):
    gradcheck(lambda *given: patch_average(*given, 1, 2), rand(2, colours, 43, 29), rand(2) + 0.5, rand(2) / 3)


@TYPES
def test_products_with_long_rows(backend, dtype, tol):
    few, many, mix = randn(7, 5003), randn(50, 5003), randn(7, 50)
    mix[:, 10:40] = 0
    close(rows.overlaps(few.to(dtype), many.to(dtype)), few @ many.mT, tol)
    close(rows.mixtures(mix, many.to(dtype), few.to(dtype, copy=True)), few + mix @ many, tol)


@pytest.mark.parametrize("method", ["lanczos", "lobpcg"])
def test_eigenpairs_of_a_large_grid(backend, method):
    along = [2 - 2 * torch.cos(torch.arange(size).double() * torch.pi / size) for size in (70, 61)]
    close(
        ft.eigenpairs(ft.Grid((70, 61)).to(torch.float64), 10, method)[0],
        (along[0][:, None] + along[1]).flatten().sort().values[:10],
    )


def test_running_out_of_memory_in_a_thread_raises():
    script = """
import resource, torch, torchft as ft
from torchft.ops.patches import patch_average
torch.set_num_threads(2)
image, one = torch.zeros(2, 1, 5, 4_000_000), torch.ones(2)
patch_average(image[..., :9], one, one, 1, 1)
used = int(open('/proc/self/statm').read().split()[0]) * 4096
resource.setrlimit(resource.RLIMIT_AS, (used + 60_000_000, resource.RLIM_INFINITY))
try:
    patch_average(image, one, one, 1, 1)
except MemoryError:
    print('raised')
"""
    if not ft.native_available():
        pytest.skip("the extension is not built")
    assert python("-c", script).stdout.split() == ["raised"]
