"""A filter's series is right in its gradients, and is never fitted to a filter that it has not seen."""

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import torchft as ft
from tests.helpers import blob, close, dense_filter, randn, ring
from torchft import filters
from torchft.nn.spectral_filter import KINDS
from torchft.ops import factor


def number(value):
    return torch.nn.Parameter(torch.tensor(value, dtype=torch.float64))


@pytest.mark.parametrize("method", ["auto", "chebyshev", "rational"])
@pytest.mark.parametrize("start", [0.0, 1e-8])
@pytest.mark.parametrize("part", [filters.Diffusion(0.5), filters.CommuteTime()], ids=["heat", "pole"])
def test_gradient_of_a_coefficient_near_zero(device, method, start, part):
    mesh, x, a = blob(300), randn(300), number(start)
    expected = x @ dense_filter(part, mesh) @ x
    for function in (filters.Diffusion(0.001) + a * part, lambda s: torch.exp(-0.001 * s) + a * part(s)):
        close(torch.autograd.grad(x @ ft.SpectralTransform(function, mesh, method)(x), a)[0], expected, 1e-3)


def test_a_change_that_shows_in_the_gradient_alone():
    mesh, x, a, t = blob(300), randn(300), number(0.0), number(0.0001)
    T = ft.SpectralTransform(lambda s: 1 + a * torch.exp(-t * s), mesh)
    T(x)
    t.data.fill_(0.5)
    expected = x @ dense_filter(lambda s: torch.exp(-0.5 * s), mesh) @ x
    close(torch.autograd.grad(x @ T(x), a)[0], expected, 1e-3)
    close(
        torch.func.grad(lambda a: x @ ft.SpectralTransform(1 + a * filters.Diffusion(0.5), mesh)(x))(a), expected, 1e-3
    )


@pytest.mark.parametrize("kind", KINDS)
def test_layers_have_exact_gradients(kind):
    mesh, x = blob(500), randn(500, 2)
    layer, exact = ft.nn.SpectralFilter(2, kind).double(), ft.nn.SpectralFilter(2, kind, method="eigen").double()
    for _ in range(2):
        exact.load_state_dict(layer.state_dict())
        ours, theirs = (torch.autograd.grad((f(x, mesh) * x).sum(), list(f.parameters())) for f in (layer, exact))
        close(layer(x, mesh), exact(x, mesh), 1e-4)
        for got, expected, parameter in zip(ours, theirs, layer.parameters(), strict=True):
            close(got, expected, 1e-4)
            parameter.data += 0.1 * torch.randn_like(parameter)


@pytest.mark.parametrize("kind", KINDS)
def test_layers_train_on_a_large_mesh_under_checkpointing(kind):
    mesh, x = ft.shapes.torus(100, 42), torch.randn(4200, 1)
    wanted = ft.SpectralTransform(filters.BandPass(60.0, 20.0), mesh)(x)
    layer, losses = ft.nn.SpectralFilter(1, kind), []
    optimiser = torch.optim.Adam(layer.parameters(), 1e-4)
    for _ in range(3):
        optimiser.zero_grad()
        losses.append((checkpoint(layer, x, mesh, use_reentrant=False) - wanted).square().mean())
        losses[-1].backward()
        optimiser.step()
    assert losses[2] < losses[1] < losses[0]


def test_a_gradient_out_of_reach_raises_only_when_asked_for():
    mesh, x = blob(300), randn(300, 1)
    out = ft.nn.SpectralFilter(1, "chebyshev", method="chebyshev")(x, mesh)
    close(out, x)
    with pytest.raises(ft.ConvergenceError, match="gradient"):
        out.sum().backward()


def test_narrow_bands():
    mesh = blob(4200)
    values, vectors = ft.eigenpairs(mesh, 31)
    centre, vector = float(values[30]), vectors[:, 30]

    def band(s):
        return ((s - centre).abs() < 1e-6).double()

    class Declared(filters.Filter):
        forward = staticmethod(band)

        def feature_eigenvalues(self):
            return [centre]

    for function in (filters.BandPass(centre, 1e-3), 2 * filters.BandPass(centre, 1e-3) * 0.5, Declared()):
        close(ft.SpectralTransform(function, mesh)(vector), vector, 1e-5)
    with pytest.raises(ft.ConvergenceError, match="zero wherever it was probed"):
        ft.SpectralTransform(band, mesh)(vector)


def test_a_filter_of_all_eigenvalues_at_once():
    mesh, x = blob(300), randn(300)

    def relative(s):
        return torch.exp(-5 * s / s.max())

    close(ft.SpectralTransform(relative, mesh)(x), dense_filter(relative, mesh) @ x)
    with pytest.raises(ft.ConvergenceError, match="depends on the others"):
        ft.SpectralTransform(relative, mesh, "chebyshev")(x)


@pytest.mark.parametrize("weak", [1.0, 1e-7])
def test_commute_time_is_exact(weak):
    weights = torch.ones(799, dtype=torch.float64).index_fill(0, torch.tensor(400), weak)
    path, x = ft.Graph.from_edges(torch.arange(800).unfold(0, 799, 1), weights), randn(800)
    potential = torch.nn.functional.pad(-((x - x.mean()).cumsum(0)[:-1] / weights).cumsum(0), (1, 0))
    close(ft.SpectralTransform(filters.CommuteTime(), path)(x), potential - potential.mean(), 1e-9 / weak**0.7)


def test_terms_stay_in_the_algebra():
    mesh, x = blob(300), randn(300)
    T = ft.SpectralTransform(filters.Diffusion(0.002), mesh, terms=3)
    matrix = T.dense()
    close(T.power(2)(x), T(T(x)), 1e-4)
    close(T.power(2).power(0.5)(x), T(x), 1e-4)
    close(T.pinv()(T(x)), x, 1e-4)
    close(T.pinv(regularization=0.1)(x), torch.linalg.solve(matrix @ matrix + 0.1 * torch.eye(300), matrix @ x), 1e-4)
    values, vectors = T.spectrum(4)
    close(T(vectors), vectors * values, 1e-7)


def test_banks_compose():
    grid, x = ft.Grid(20), randn(20, 1)
    A, B = (ft.SpectralTransform(filters.Diffusion(t), grid) for t in ([0.1, 0.2], [0.3, 0.4, 0.5]))
    close((A @ B)(x), A(B(x)))


def test_a_pade_bank_keeps_its_factors(monkeypatch):
    T, x = ft.SpectralTransform(filters.Diffusion([0.01, 0.1, 0.2, 0.3, 1.0]), blob(), "pade"), randn(40)
    expected = T(x)
    monkeypatch.setattr(factor, "_superlu", lambda *_, **__: pytest.fail("factored again"))
    close(T(x), expected)


@pytest.mark.parametrize("offset", [0, 2, 50])
def test_fit_reaches_least_squares_where_the_filter_removes_most_of_the_signal(offset):
    graph = ft.laplacian(ring(200), normalized="sym")
    x = offset + (torch.arange(200.0).double()[:, None] * torch.pi / 20).sin() + 0.03 * randn(200, 1)
    y = dense_filter(lambda values: torch.exp(-7 * (values - 1.4) ** 2), graph) @ x
    powers = torch.cat([dense_filter(lambda values, n=n: (values - 1) ** n, graph) @ x for n in range(9)], 1)
    least = (powers @ torch.linalg.lstsq(powers, y).solution - y).square().sum()
    layer = ft.nn.SpectralFilter(1, "chebyshev", terms=9, scale=2.0).double().fit(x, y, graph)
    assert (layer(x, graph) - y).square().sum() < 1.05 * least
