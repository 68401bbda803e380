"""Which route a transform takes, that it says so, and that a kept plan is never stale."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchft as ft
from tests.helpers import blob, close, dense_filter, gradcheck, rand, randn
from torchft import filters, kernels, partitions


def heat(domain, *arguments, **options):
    return ft.SpectralTransform(filters.Diffusion(0.01), domain, *arguments, **options)


def ramp(points):
    return 1 + points[..., 0]


ROUTES = [
    ("cosine", lambda: heat(ft.Grid((30, 40)))),
    ("cosine", lambda: heat(ft.laplacian(ft.Grid(50)))),
    ("chebyshev", lambda: heat(ft.Grid((30, 40)), "chebyshev")),
    ("chebyshev", lambda: heat(ft.laplacian(ft.Grid((30, 40)), fixed=torch.arange(1200) < 40))),
    ("chebyshev", lambda: heat(ft.shapes.sphere(500))),
    ("rational", lambda: heat(blob(500), "rational")),
    ("pade", lambda: heat(blob(500), "pade")),
    ("eigen", lambda: heat(blob(500), k=8)),
    ("eigen", lambda: heat(blob(40))),
    ("direct", lambda: ft.KernelTransform(kernels.Gaussian(0.3), rand(100, 2))),
    ("planned", lambda: ft.KernelTransform(kernels.Gaussian(0.3), rand(20_000, 2), tol=1e-4)),
    ("convolution", lambda: ft.KernelTransform(kernels.Gaussian(3.0), ft.Grid((64, 64)))),
    ("convolution", lambda: ft.KernelTransform(kernels.Modulated(kernels.Gaussian(3.0), ramp), ft.Grid((64, 64)))),
    ("planned", lambda: ft.KernelTransform(kernels.Normalized(2 * kernels.Gaussian(0.3)), rand(20_000, 2), tol=1e-4)),
    ("direct", lambda: ft.KernelTransform(kernels.Modulated(kernels.Polynomial(2), ramp), ft.Grid((64, 64)))),
    ("landmarks", lambda: ft.KernelTransform(kernels.Gaussian(0.3), rand(100, 2), landmarks=20)),
    ("separable", lambda: ft.DiscreteTransform(partitions.Triangular(4), ft.Grid((20, 20)))),
    ("sparse", lambda: ft.DiscreteTransform(partitions.Triangular(0.2), rand(100, 2))),
    ("cosine", lambda: 2 * heat(ft.Grid(30))),
    ("sum", lambda: heat(ft.Grid(30)) + heat(ft.Grid(30))),
]


@pytest.mark.parametrize(("route", "make"), ROUTES)
def test_a_transform_tells_its_route(route, make):
    T = make()
    assert T.route == route and f"route='{route}'" in repr(T)


def test_a_transform_without_a_route_can_be_printed():
    assert "no route" in repr(ft.SpectralTransform(lambda values: values * torch.nan, blob(400)))


@given(st.lists(st.integers(1, 7), min_size=1, max_size=3), st.floats(0.2, 3))
def test_the_cosine_route_is_exact_even_for_a_jump(shape, step):
    grid = ft.Grid(shape, spacing=[step * (axis + 1) for axis in range(len(shape))]).to(torch.float64)
    x = randn(2, *shape, 3)

    def band(values):
        return (values < 1.2345).double() / (1 + values)

    close(ft.SpectralTransform(band, grid)(x), (dense_filter(band, grid) @ x.flatten(1, -2)).view(x.shape), 1e-8)


@pytest.mark.parametrize("shape", [(257,), (300,), (3, 259), (258, 2)])
def test_the_cosine_route_on_long_axes(shape, device):
    grid, x = ft.Grid(shape).to(torch.float64), randn(*shape, 2)
    close(heat(grid)(x), heat(grid, "chebyshev", tol=1e-12)(x))


def test_gradients_on_the_cosine_route():
    grid = ft.Grid((3, 260)).to(torch.float64)
    gradcheck(lambda t, x: ft.SpectralTransform(filters.Diffusion(t), grid)(x), rand(()), randn(3, 260, 1))


def test_two_series_in_one_compiled_layer():
    class Two(ft.nn.DomainLayer):
        def compute(self, x, domain):
            parts = [self.filter_by_series(lambda values, t=t: (-t * values).exp(), x, domain) for t in (1e-3, 0.1)]
            return torch.cat(parts, -1)

    for domain in (blob(400), ft.Grid(400)):
        layer, x = Two(), randn(400, 1)
        expected = layer(x, domain)
        close(torch.compile(layer, fullgraph=True, backend="aot_eager")(x, domain), expected, 1e-6)


CHANGES = {
    "weights behind autograd's back": lambda layer, mesh: layer.log_time.data.add_(1),
    "weights through NumPy": lambda layer, mesh: layer.log_time.detach().numpy().__iadd__(1),
    "new weights": lambda layer, mesh: setattr(layer, "log_time", torch.nn.Parameter(layer.log_time + 1)),
    "a setting": lambda layer, mesh: setattr(layer, "k", 5),
    "points in place": lambda layer, mesh: mesh.points.data[:, 0].mul_(2),
    "new points": lambda layer, mesh: setattr(mesh, "points", 2 * mesh.points),
}


@pytest.mark.parametrize("change", CHANGES)
@torch.no_grad()
def test_a_kept_plan_is_never_stale(change):
    layer, mesh, x = ft.nn.SpectralFilter(2, k=12).double(), blob(300), randn(300, 2)
    *_, before = [layer(x, mesh) for _ in range(4)]
    CHANGES[change](layer, mesh)
    fresh = ft.nn.SpectralFilter(2, k=layer.k).double()
    fresh.load_state_dict(layer.state_dict())
    expected = fresh(x, ft.Mesh(mesh.points.clone(), mesh.faces))
    assert (expected - before).abs().max() > 1e-3
    for _ in range(3):
        close(layer(x, mesh), expected, 1e-6)


def test_a_kept_plan_costs_no_gradient():
    layer, mesh, x = ft.nn.SpectralFilter(2, k=12).double(), blob(300), randn(300, 2)
    with torch.no_grad():
        for _ in range(4):
            layer(x, mesh)
    layer(x, mesh).square().sum().backward()
    assert layer.log_time.grad.abs().min() > 0
