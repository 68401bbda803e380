"""Equations that are not self-adjoint, the row-normalised transform, and the inverse of a filter."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchft as ft
from tests.helpers import blob, close, gradcheck, rand, randn
from torchft import filters, kernels
from torchft.linalg.gmres import gmres
from torchft.transforms import shifted
from torchft.transforms.gram import Gram


@pytest.fixture(params=["factored", "iterated"])
def route(request, monkeypatch):
    if request.param == "iterated":
        monkeypatch.setattr(shifted, "_SOLVED_DENSELY", 0)
        monkeypatch.setattr(shifted, "_MOST_FACTORED", 0)


def rows(domain, width=0.4):
    return ft.KernelTransform(kernels.Gaussian(width), domain, "row")


def drifting(domain, drift=0.2):
    return ft.KernelTransform(
        lambda p, q: torch.exp(-4 * (p[..., None, :] - q[..., None, :, :] - drift).square().sum(-1)), domain
    )


def with_loose_points():
    mesh = blob()
    return ft.Mesh(torch.cat([mesh.points, 0.9 * mesh.points[:3]]), mesh.faces)


EQUATIONS = {
    "rows": lambda: (rows(blob()), 0.01),
    "rows past their spectrum": lambda: (rows(blob()), -2.0),
    "rows with negative sums": lambda: (ft.KernelTransform(-1 * kernels.Gaussian(0.4), blob(), "row"), 0.5),
    "rows of a batch": lambda: (rows(ft.batch([blob(20), blob(30)])), rand(50) + 0.1),
    "unsymmetric": lambda: (drifting(blob()), 1.0),
    "several geometries": lambda: (drifting(rand(2, 30, 2)), 3.0),
    "second kind": lambda: (ft.identity(blob()) - 0.5 * rows(blob()), 0.0),
    "nested": lambda: (ft.identity(40) * 2 + drifting(blob()) + rows(blob()), 0.0),
    "idle points": lambda: (ft.identity(43) - 0.5 * rows(with_loose_points()), 0.0),
    "points that pass": lambda: (ft.SpectralTransform(filters.Diffusion(0.1), with_loose_points()), 0.5),
}


@pytest.mark.parametrize("name", EQUATIONS)
def test_solve_and_its_transpose(device, route, name):
    T, shift = EQUATIONS[name]()
    size = T.signal_spaces()[0].size
    matrix = T(torch.eye(size).double()) + torch.diag_embed(shift * torch.ones(size).double())
    f, g = randn(*matrix.shape[:-1], 2).requires_grad_(), randn(*matrix.shape[:-1], 2)
    found = T.solve(f, shift)
    close(found, torch.linalg.solve(matrix, f), 1e-7)
    close(torch.autograd.grad(found, f, g)[0], torch.linalg.solve(matrix.mT, g), 1e-7)


def test_gradcheck(route):
    def solutions(points, width, factor, f):
        T = rows(points, width)
        return (ft.identity(points) - factor * (T @ drifting(points) / 9)).solve(f), T.solve(f, factor)

    gradcheck(solutions, rand(25, 2), *torch.tensor([0.3, 0.5]).double(), randn(25, 2))


@given(st.integers(1, 150), st.floats(0.05, 0.9))
def test_gmres(size, radius):
    matrix = torch.eye(size) + radius * torch.linalg.qr(randn(size, size)).Q
    rhs = randn(size, 3) * torch.tensor([1e-200, 0, 1e200], dtype=torch.float64)
    found = gmres(lambda x: matrix @ x, rhs, 1e-11, 3000)
    assert not found[:, 1].any()
    for column in (0, 2):
        close(matrix @ found[:, column], rhs[:, column])


def test_a_singular_equation_raises(route):
    with pytest.raises(ft.ConvergenceError, match="singular"):
        (ft.identity(40) - rows(blob()) @ rows(blob())).solve(torch.ones(40).double())


def test_a_large_equation_of_the_second_kind_takes_few_products(monkeypatch):
    points = rand(20_000, 2)
    u, counts = torch.sin(4 * points[:, 0]), []
    monkeypatch.setattr(shifted.Nystrom, "with_shifts", None)
    product = Gram._times
    monkeypatch.setattr(Gram, "_times", lambda *given: counts.append(1) or product(*given))
    for normalize in ("row", "symmetric"):
        T = ft.KernelTransform(kernels.Gaussian(0.1), points, normalize, tol=1e-6)
        f = u - T(u) / 2
        counts.clear()
        close((ft.identity(points) - T / 2).solve(f), u, 1e-5)
        assert 3 < len(counts) < 20


@pytest.mark.parametrize(
    "make", [blob, with_loose_points, lambda: rand(2, 30, 2), lambda: ft.Grid((5, 6), 0.2).to(torch.float64)]
)
def test_diffusion_maps(device, make):
    T = rows(make())
    values, vectors = T.spectrum(5)
    matrix, mass = T.dense(), T.masses()[0]
    close(values, torch.linalg.eigvals(matrix.cpu()).real.topk(5).values)
    close((matrix @ vectors) * mass[..., None], vectors * values[..., None, :] * mass[..., None])
    stationary = mass * (ft.KernelTransform(T.kernel, T.held_domain()).dense()).sum(-1)
    close(vectors.mT @ (stationary[..., None] * vectors), torch.eye(5).expand(*values.shape, 5))


def test_powers_and_the_determinant_of_rows():
    mesh, x = blob(), randn(40, 2)
    T = rows(mesh)
    close((T**0.5 @ T**0.5)(x), T(x))
    close((T**-1)(T(x)), x, 1e-7)
    close((T**1.5).at(mesh.points)(x), (T**1.5)(x))
    close(T.nystrom(4, mesh.points), T.spectrum(4)[1])
    close(T.logdet(0.1), torch.logdet(T.dense() + 0.1 * torch.eye(40).double()))
    gradcheck(
        lambda width: (rows(mesh, width).spectrum(3)[1], rows(mesh, width).power(0.5, 6)(x)), torch.tensor(0.4).double()
    )
    with pytest.raises(ValueError, match="self-adjoint"):
        drifting(mesh).logdet(1.0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("method", ["auto", "rational", "pade"])
@pytest.mark.parametrize("t", [0.01, 0.1])
def test_an_inverse_filter_ends_with_the_tolerance(t, method, dtype):
    mesh = ft.shapes.torus(40, 20).to(dtype)
    T, f = ft.SpectralTransform(filters.Diffusion(t), mesh, method), torch.sin(3 * mesh.points[:, 0])
    assert (T.inverse(T(f)) - f).norm() < 0.03 * f.norm()


def test_an_exact_filter_is_inverted_whole():
    grid, mesh = ft.Grid(30).to(torch.float64), blob(400)
    T, f = ft.SpectralTransform(filters.Diffusion(4.0), grid), randn(30)
    close(T.inverse(T(f)), f, 1e-7)
    T, f = ft.SpectralTransform(lambda values: values, mesh), randn(400)
    close(T.inverse(T(f)), f - mesh.mass @ f / mesh.mass.sum(), 1e-4)
