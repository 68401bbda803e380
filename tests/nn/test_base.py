"""The eigenbasis and the base class, as a user's layer meets them; and layers as torch's own behave."""

import copy

import pytest
import torch

import torchft as ft
from tests.helpers import blob, close, dense_filter, dense_pairs, gradcheck, own_classes, rand, randn
from torchft.spectral import pairs


def heat(values):
    return torch.exp(-0.1 * values)


class ByHand(ft.nn.DomainLayer):
    def compute(self, x, domain):
        basis = ft.eigenbasis(domain, 9)
        return x + basis.synthesize(heat(basis.values)[..., None] * basis.analyze(x))


class ByFilter(ft.nn.DomainLayer):
    def compute(self, x, domain):
        return x + ft.eigenbasis(domain, 9).filter(heat, x)


class BySeries(ft.nn.DomainLayer):
    def compute(self, x, domain):
        return self.filter_by_series(heat, x, domain, tol=1e-9) - ft.laplacian(domain) @ x


DOMAINS = {
    "mesh": lambda: (blob(), (40,)),
    "image": lambda: (ft.Grid((5, 7)).to(torch.float64), (5, 7)),
    "packed batch": lambda: (ft.batch([blob(30), blob(6)]), (36,)),
    "points": lambda: (rand(40, 3), (40,)),
    "dense batch": lambda: (rand(2, 3, 40, 3), (2, 3, 40)),
}


def test_the_basis_equals_dense_algebra(device):
    mesh, x = blob(), randn(3, 40, 2)
    basis, (values, vectors) = ft.eigenbasis(mesh, 40), dense_pairs(mesh)
    close(basis.values, values)
    close(basis.analyze(x).abs(), (vectors.mT * mesh.mass @ x).abs(), 1e-7)
    close(basis.filter(heat, x), dense_filter(heat, mesh) @ x)
    close(basis.diagonal(heat)[:, 0], vectors**2 @ heat(values))
    close(BySeries()(x, mesh), dense_filter(heat, mesh) @ x - ft.laplacian(mesh) @ x, 1e-8)
    with pytest.raises(ValueError, match="coefficients must have shape"):
        basis.synthesize(randn(7, 2))
    with pytest.raises(ValueError, match="response must return"):
        basis.filter(lambda values: values[:3], x)


@pytest.mark.parametrize("name", DOMAINS)
def test_a_layer_gets_every_domain_flat(device, name):
    domain, shape = DOMAINS[name]()
    x = randn(2, *shape, 3)
    basis = ft.eigenbasis(domain, 9)
    close(ByHand()(x, domain), ByFilter()(x, domain))
    close(ByHand()(x, domain), x + basis.synthesize(heat(basis.values)[..., None] * basis.analyze(x)))
    close(ByHand()(x[0, ..., 0], domain), ByHand()(x, domain)[0, ..., 0])
    assert BySeries()(x, domain).shape == x.shape and ByHand()(x.half(), domain).dtype == torch.float16


@pytest.mark.parametrize("layer", [ByHand, ByFilter])
def test_gradients_reach_the_geometry(layer):
    x = randn(40, 2)
    gradcheck(lambda points: layer()(x, ft.Mesh(points, blob().faces)), blob().points)


def test_a_filter_is_differentiable_where_eigenvalues_repeat():
    square, x = ft.shapes.square(4).to(torch.float64), randn(16, 2)
    network = torch.nn.Sequential(torch.nn.Linear(1, 4), torch.nn.Tanh(), torch.nn.Linear(4, 2))

    def filtered(points, response):
        return ft.eigenbasis(ft.Mesh(points, square.faces), 16).filter(response, x.to(points.dtype))

    gradcheck(lambda points: filtered(points, heat), square.points)
    gradients = []
    for dtype in (torch.float32, torch.float64):  # a network of float32 cannot take the eigenvalues in float64
        points, own = square.points.to(dtype, copy=True).requires_grad_(), network.to(dtype)
        filtered(points, lambda values, own=own: own(values[..., None] / 10)).square().sum().backward()
        gradients.append(points.grad)
    close(*gradients, 1e-3)


def test_eigenpairs_share_the_cache_and_cannot_spoil_it(monkeypatch):
    mesh = ft.nn.precompute(blob(), 8)
    monkeypatch.setattr(pairs, "lowest", None)
    values, vectors = ft.eigenpairs(mesh, 8)
    expected = values.clone(), vectors.clone()
    values.zero_(), vectors.zero_()
    assert torch.equal(ft.eigenbasis(mesh, 8).values, expected[0])
    assert torch.equal(ft.eigenbasis(mesh, 8).vectors, expected[1])


@pytest.mark.parametrize("shape", [(60, 3), (2, 60, 3)])
def test_a_users_layer_compiles_for_any_points(shape):
    torch.compiler.reset()
    layer = own_classes().Wave(2, k=6)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    for _ in range(2):
        points, x = torch.rand(shape), torch.randn(*shape[:-1], 2)
        close(compiled(x, points), layer(x, points), 1e-4)


LAYERS = {
    **{
        kind: lambda kind=kind, **where: ft.nn.SpectralFilter(3, kind, k=6, **where)
        for kind in ("diffusion", "chebyshev", "spline", "network")
    },
    "gradients": lambda **where: ft.nn.GradientFeatures(3, **where),
    "block": lambda **where: ft.nn.ShapeBlock(3, k=6, **where),
    "nodes": lambda **where: ft.nn.KernelLayer(torch.eye(3), 0.5, **where),
    "signature": lambda **where: ft.nn.HeatKernelSignature(3, k=6, **where),
    "number": lambda **where: ft.nn.Positive([0.5, 2.0], **where),
}


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_made_on_meta_can_be_reset(name):
    torch.manual_seed(1)
    expected = LAYERS[name](dtype=torch.float64).state_dict()
    layer = LAYERS[name](device="meta", dtype=torch.float64)
    assert all(tensor.is_meta and tensor.dtype == torch.float64 for tensor in layer.state_dict().values())
    torch.manual_seed(1)
    layer.to_empty(device="cpu").reset_parameters()
    for key, tensor in layer.state_dict().items():
        close(tensor, expected[key], 1e-7)


def test_copies_plan_their_own_series():
    torch.compiler.reset()
    mesh, x, first = blob(300), randn(300, 2), ft.nn.SpectralFilter(2)
    second = copy.deepcopy(first)
    second.log_time.data -= 3

    def network(x):
        return second(first(x, mesh), mesh)

    expected = network(x)
    close(torch.compile(network, fullgraph=True, backend="aot_eager")(x), expected, 1e-6)


@pytest.mark.parametrize("name", ["filter", "series", "block", "nodes", "kernel", "heat", "denoiser", "method"])
def test_an_overflow_lets_the_scaler_skip_the_step(name):
    mesh = ft.shapes.sphere(300)
    layer = {
        "filter": lambda x: ft.nn.SpectralFilter(4, k=9)(x, mesh),
        "series": lambda x: ft.nn.SpectralFilter(4)(x, mesh),
        "block": lambda x: ft.nn.ShapeBlock(4, k=9)(x, mesh),
        "nodes": lambda x: ft.nn.KernelLayer(torch.eye(3), 0.5)(x, mesh),
        "kernel": ft.KernelTransform(ft.kernels.Gaussian(0.3), mesh),
        "heat": ft.SpectralTransform(ft.filters.Diffusion(0.01), mesh),
        "denoiser": ft.nn.Denoiser(mesh),
        "method": lambda x: ft.denoisers.TotalVariation()(x, 0.1, mesh),
    }[name]
    first, x = torch.nn.Linear(4, 4), torch.randn(300, 4).index_fill(0, torch.tensor(7), 30_000)
    torch.nn.init.ones_(first.weight)
    optimiser, scaler = torch.optim.SGD(first.parameters(), 0.1), torch.amp.GradScaler("cpu")
    with torch.autocast("cpu", torch.float16):
        hidden = first(x)
        loss = layer(hidden).float().square().mean()
    scaler.scale(loss).backward()
    scaler.step(optimiser)
    assert (first.weight == 1).all()
    with pytest.raises(ValueError, match="must be finite"):
        layer(hidden.detach())


@pytest.mark.parametrize("roughness", [0, 1e-4])
def test_a_flat_cloud_keeps_its_side_when_it_turns(roughness):
    points, x = torch.rand(500, 3) * torch.tensor([1, 0.7, roughness]), 0.03 * torch.randn(500, 8)
    layer, skew = ft.nn.GradientFeatures(8), torch.randn(3, 3)
    expected = layer(x, points)
    assert (layer(x, points @ torch.matrix_exp(skew - skew.mT)) - expected).norm() < 0.01 * expected.norm()
    along, across = ft.nn.tangent_gradient(points[:, :2], points)
    handedness = along[:, 0] * across[:, 1] - along[:, 1] * across[:, 0]
    assert (handedness * handedness[0] > 0.9).all()


def test_the_laplacian_of_a_grid_takes_images_and_flat_signals():
    border = torch.ones(12, 10, dtype=torch.bool)
    border[1:-1, 1:-1] = False
    L, image = ft.laplacian(ft.Grid((12, 10)), fixed=border), torch.rand(2, 12, 10, 3)
    calls = [ft.SpectralTransform(ft.filters.Diffusion(1.0), L), L.__matmul__, lambda x: L.solve(x, 0.5)]
    for call in [*calls, lambda x: ft.nn.SpectralFilter(3, k=5)(x, L)]:
        assert torch.equal(call(image).flatten(1, 2), call(image.flatten(1, 2))) and not call(image)[:, border].any()
    assert ft.denoise(image, L, (image > 0.1) | border[..., None], noise=0.1).shape == image.shape and (
        L @ image[0, ..., 0]
    ).shape == (12, 10)


def test_poissons_equation_needs_a_fixed_point_in_each_component():
    square = ft.shapes.square(12).to(torch.float64)
    L = ft.laplacian(square, fixed=square.boundary)
    close(L @ L.solve(L.mass, 0.0), L.mass)
    for singular in (ft.laplacian(square), ft.laplacian(ft.batch([L, square]))):
        with pytest.raises(ValueError, match="fixed="):
            singular.solve(singular.mass, 0.0)
