import pytest
import torch

import torchft as ft
from tests.helpers import blob, close, dense_filter, gradcheck, rand, randn, ring, ring_edges
from torchft import filters

METHODS = pytest.mark.parametrize("method", ["auto", "eigen", "chebyshev", "rational", "pade"])
FILTERS = {
    "diffusion": (filters.Diffusion(0.1), lambda s: torch.exp(-0.1 * s)),
    "commute time": (filters.CommuteTime(), lambda s: torch.where(s > 0, 1 / s, 0)),
    "biharmonic": (filters.Biharmonic(), lambda s: torch.where(s > 0, s**-2, 0)),
    "tikhonov": (filters.Tikhonov(0.3, 2), lambda s: 1 / (1 + 0.09 * s**2)),
    "band": (filters.BandPass(4.0, 2.0), lambda s: torch.exp(-((s - 4) ** 2) / 8)),
    "algebra": (
        1 - 2 * filters.Diffusion(0.1) * filters.Tikhonov(1.0),
        lambda s: 1 - 2 * torch.exp(-0.1 * s) / (1 + s),
    ),
    "callable": (lambda s: (1 + s) ** -0.5,) * 2,
}
DOMAINS = {
    "mesh": lambda: blob(300),
    "cloud": lambda: ft.PointCloud(blob(300).points),
    "pieces": lambda: ft.Graph(torch.cat([ring_edges(20), ring_edges(280, 20)], 1)),
    "batch": lambda: ft.batch([blob(280), blob(20)]),
}


@pytest.mark.parametrize("method", ["auto", "eigen", "chebyshev", "rational"])
@pytest.mark.parametrize("kind", DOMAINS)
@pytest.mark.parametrize("name", FILTERS)
def test_meets_its_tolerance(device, name, kind, method):
    domain, x = DOMAINS[kind]().to(torch.float64), randn(300, 2)
    matrix, weights = dense_filter(FILTERS[name][1], domain), domain.mass.sqrt()[:, None]
    gain = max(1, torch.linalg.matrix_norm(weights * matrix / weights.mT, 2))
    T = ft.SpectralTransform(FILTERS[name][0], domain, method)
    for dtype in (torch.float64, torch.float32):
        assert (weights * (T(x.to(dtype)) - matrix @ x)).norm() <= 1e-5 * gain * (weights * x).norm()


@METHODS
@pytest.mark.parametrize("weight", [0.01, 100])
def test_star(device, method, weight):
    star = ft.Graph.from_edges(
        torch.stack([torch.zeros(29).long(), torch.arange(1, 30)]), torch.full((29,), weight).double()
    )
    expected = torch.matrix_exp(-ft.laplacian(star).stiffness.to_dense())
    close(ft.SpectralTransform(filters.Diffusion(1.0), star, method, tol=1e-7).dense(), expected, 1e-5)


@METHODS
@pytest.mark.parametrize("edges", [ring_edges(3), torch.zeros(2, 0).long()])
def test_isolated_nodes(method, edges):
    x = randn(5)
    close(
        ft.SpectralTransform(filters.Diffusion(2.0), ft.Graph.from_edges(edges, num_nodes=5), method)(x)[3:],
        x[3:],
        2e-5,
    )


@METHODS
def test_gradient_on_repeated_eigenvalues(device, method):
    weights, t = torch.ones(8, dtype=torch.float64, requires_grad=True), (rand(()) + 0.5).requires_grad_()
    x, y = randn(8), randn(8)
    ours = y @ ft.SpectralTransform(filters.Diffusion(t), ring(8, weights), method, tol=1e-8)(x)
    theirs = y @ torch.matrix_exp(-t * ft.laplacian(ring(8, weights)).stiffness.to_dense()) @ x
    for pair in zip(*(torch.autograd.grad(loss, [weights, t]) for loss in (ours, theirs)), strict=True):
        close(*pair, 1e-7)


@pytest.mark.parametrize(
    "options", [{"method": m} for m in ("eigen", "chebyshev", "rational", "pade")] + [{"k": 6}], ids=str
)
def test_gradcheck(device, options):
    mesh = blob(400 if "k" in options else 30)

    def apply(x, points, t):
        domain = ft.Mesh(points, mesh.faces)
        out = ft.SpectralTransform(filters.Diffusion(t), domain, tol=1e-11, **options)(x)
        return (
            out
            if options.get("method") == "pade"
            else ft.SpectralTransform(filters.CommuteTime(), domain, tol=1e-11, **options)(out)
        )

    gradcheck(apply, randn(len(mesh), 2), mesh.points, rand(()) / 5 + 0.1)


@METHODS
def test_a_bank_adds_a_leading_axis(method):
    mesh, x = blob(300), randn(4, 300, 2)
    out = ft.SpectralTransform(filters.Diffusion([0.1, 0.3]), mesh, method)(x)
    assert out.shape == (2, 4, 300, 2)
    close(out[1], dense_filter(lambda s: torch.exp(-0.3 * s), mesh) @ x, 1e-3)


def test_heat_on_a_sphere_converges():
    errors = []
    for count in (500, 2000, 8000):
        mesh = ft.shapes.sphere(count)
        f = mesh.points[:, 0] * mesh.points[:, 1]
        errors.append(
            (ft.SpectralTransform(filters.Diffusion(0.1), mesh)(f) - f * torch.e**-0.6).square().mean().sqrt()
        )
    assert errors[2] < errors[1] / 3 < errors[0] / 9 and errors[2] < 2e-4


@METHODS
def test_changed_values_are_seen(method):
    array, t, x = blob(300).points.numpy().copy(), torch.nn.Parameter(torch.tensor(0.1)), randn(300)
    T = ft.SpectralTransform(filters.Diffusion(t), ft.Mesh(array, blob(300).faces), method)
    T(x)
    array *= 0.5
    t.data *= 0.1
    close(T(x), dense_filter(lambda s: torch.exp(-0.01 * s), ft.Mesh(array, blob(300).faces)) @ x, 1e-4)


def test_a_sharp_filter_is_exact_or_raises():
    mesh, x = blob(300), randn(300)
    close(ft.SpectralTransform(lambda s: (s < 20).double(), mesh)(x), dense_filter(lambda s: s < 20, mesh) @ x)
    with pytest.raises(ft.ConvergenceError, match="too sharp"):
        ft.SpectralTransform(lambda s: (s < 20).double(), mesh, "chebyshev")(x)
    with pytest.raises(ValueError, match="finite"):
        ft.SpectralTransform(lambda s: 1 / s, mesh)(x)
