"""Each built-in method alone and in the blend, and a user's method as their equal."""

import copy
import pickle

import pytest
import torch

import torchft as ft
from tests.denoisers.test_real_noise import DOMAINS, gain, smooth, steps
from tests.helpers import blob, close, own_classes, rand, randn
from torchft import denoisers

# A method, the signal that suits it, its least gain in decibels, and the domains that it takes.
METHODS = {
    "BM3D": (denoisers.BM3D, steps, 14, ["image", "volume", "thin stack"]),
    "NonLocalMeans": (denoisers.NonLocalMeans, steps, 9, ["series", "image", "volume"]),
    "TotalVariation": (denoisers.TotalVariation, steps, 7, list(DOMAINS)),
    "Wavelets": (denoisers.Wavelets, steps, 8, ["series", "uneven series"]),
    "Tikhonov": (denoisers.Tikhonov, smooth, 8, list(DOMAINS)),
    "LowRank": (denoisers.LowRank, smooth, 10, list(DOMAINS)),
}
PAIRS = [(method, domain) for method, (*_, domains) in METHODS.items() for domain in domains]


@pytest.mark.parametrize(("name", "kind"), PAIRS)
def test_a_method_alone_and_behind_the_noise_model(name, kind):
    make, signal, least, _ = METHODS[name]
    domain, method = DOMAINS[kind](), make()
    clean = torch.stack([signal(domain), 50 - 100 * signal(domain)])[..., None] * torch.tensor([1, 0.9])
    sigma = torch.tensor([0.1, 10]).view(2, *[1] * (clean.ndim - 1))
    noisy = clean + sigma * torch.randn_like(clean)
    out = method(noisy, sigma, domain)
    for result in (out, ft.denoise(noisy, domain, method=method)):
        assert all(gain(result[item], noisy[item], clean[item]) > least for item in range(2))
    close(method(noisy[1], 10.0, domain), out[1], 1e-6)
    close(method(1e-25 * noisy[0].float(), 1e-26, domain).double() * 1e25, out[0], 0.05)
    if name != "LowRank":  # whose basis is not complete
        close(method(noisy[0], 0.0, domain), noisy[0], 1e-3)


def test_methods_refuse_what_they_cannot_take():
    for method in (denoisers.BM3D(), denoisers.NonLocalMeans(), denoisers.Wavelets()):
        for call in (method, lambda y, sigma, domain, method=method: ft.denoise(y, domain, noise=sigma, method=method)):
            with pytest.raises(ValueError, match="needs a"):
                call(randn(40), 1.0, blob())
    for sigma in (-1.0, torch.ones(7), torch.tensor(torch.nan)):
        with pytest.raises(ValueError, match="sigma must"):
            denoisers.Tikhonov()(randn(40), sigma, blob())


def test_a_users_domain_with_grid_axes_has_patches():
    grid, y = ft.Grid((12, 14)), torch.randn(12, 14, 1).cumsum(0)

    class Lattice(ft.Domain):
        def grid_axes(self):
            return grid.grid_axes()

    own = Lattice(grid.shape, points=grid.points)
    for method in (denoisers.NonLocalMeans(), denoisers.BM3D()):
        close(method(y, 0.5, own), method(y, 0.5, grid))
    close(ft.denoise(y, own, method="patches"), ft.denoise(y, grid, method="patches"))


def test_one_method_is_applied_and_a_list_is_blended():
    class Halved(denoisers.Tikhonov):
        def forward(self, y, sigma, domain):
            return y / 2

    grid = ft.Grid(300)
    noisy = 10 + smooth(grid) + 0.1 * torch.randn(300)
    close(ft.denoise(noisy, grid, method=Halved()), noisy / 2, 1e-6)
    close(ft.denoise(noisy, grid, method=[Halved()]), noisy, 0.01)


@pytest.mark.parametrize("name", METHODS)
def test_a_subclass_that_changes_nothing_loses_nothing(name):
    make, signal, _, kinds = METHODS[name]
    calls = []

    class Watched(make):
        def forward(self, y, sigma, domain):
            calls.append(y.shape)
            return super().forward(y, sigma, domain)

    domain = DOMAINS[kinds[0]]()
    noisy = signal(domain) + 0.1 * randn(*domain.shape)
    for wrap in (lambda method: method, lambda method: ["auto", method]):
        close(ft.denoise(noisy, domain, method=wrap(Watched())), ft.denoise(noisy, domain, method=wrap(make())))
    assert calls


def test_a_blend_is_a_method(device):
    grid, parts = ft.Grid(1000).to(torch.float64), [denoisers.Tikhonov(), denoisers.TotalVariation()]
    clean = torch.stack([smooth(grid), steps(grid)])[..., None]
    noisy = clean + 0.1 * torch.randn_like(clean)
    blend = denoisers.Blend(parts)
    for method in (blend, denoisers.Blend([blend, lambda y, sigma: y + 1])):
        out = method(noisy, 0.1, grid)
        for item in range(2):
            best = max(gain(part(noisy, 0.1, grid)[item], noisy[item], clean[item]) for part in parts)
            assert gain(out[item], noisy[item], clean[item]) > best - 1
    close(ft.denoise(noisy, grid, method=blend), ft.denoise(noisy, grid, method=parts))
    assert gain(ft.denoise(noisy, grid, method=["auto", blend]), noisy, clean) > 12


def test_a_blend_holds_its_methods_parameters():
    method = own_classes().SpectralShrinkage(20)
    blend = denoisers.Blend([method, soft])
    assert list(blend.parameters()) == [method.strength]
    blend(3 * blob(200).points + randn(200, 3), 1.0, blob(200)).square().sum().backward()
    assert method.strength.grad != 0
    for methods in ([], ["auto"], method):
        with pytest.raises(ValueError, match="must be a list"):
            denoisers.Blend(methods)


def soft(y, sigma):
    return y.sign() * (y.abs() - sigma).relu()


@pytest.mark.parametrize("make", [lambda: soft, lambda: own_classes().SpectralShrinkage(20), denoisers.TotalVariation])
def test_a_users_method_on_batches_and_under_vmap(device, make):
    method, shapes = ["auto", make()], [blob(200), blob(150)]
    x = 0.3 * randn(2, 350, 1)
    expected = [ft.denoise(part, own, method=method) for part, own in zip(x.split([200, 150], 1), shapes, strict=True)]
    layer = ft.nn.Denoiser(ft.batch(shapes), method=method)
    for call in (layer, torch.vmap(layer), torch.vmap(copy.deepcopy(layer)), pickle.loads(pickle.dumps(layer))):
        close(call(x), torch.cat(expected, 1), 1e-6)
    points = rand(2, 120, 3)
    close(ft.denoise(x[:, :120], points, method=method)[1], ft.denoise(x[1, :120], points[1], method=method))


def test_gradients_reach_a_method_under_vmap_or_are_refused():
    mesh, x, method = blob(200), randn(2, 200, 1), own_classes().SpectralShrinkage(20)
    gradients = []
    for wrap in (lambda call: call, torch.vmap):
        loss = wrap(lambda y: ft.denoise(y, mesh, method=method))(x).square().sum()
        gradients += torch.autograd.grad(loss, method.strength)
    close(*gradients, 1e-5)
    assert gradients[0] != 0
    with pytest.raises(RuntimeError, match="not its parameters"):
        torch.vmap(ft.nn.Denoiser(mesh, method=lambda y, sigma: y * method.strength))(x)


@pytest.mark.parametrize("method", ["auto", "patches"])
def test_a_noise_that_is_a_parameter_is_learned(method):
    level = torch.nn.Parameter(torch.tensor(0.1))
    layer = ft.nn.Denoiser(ft.Grid(200), noise=level, method=method)
    assert list(layer.parameters()) == [level]
    layer(steps(ft.Grid(200)).float() + 0.1 * torch.randn(200)).square().sum().backward()
    torch.optim.SGD(layer.parameters(), 1.0).step()
    assert level != 0.1
    layer.reset_parameters()
    assert level == 0.1


def test_points_without_mass_keep_their_values_and_pull_at_no_others():
    points, noise = torch.rand(600, 2), 0.2 * torch.randn(600)
    has_mass, clean = torch.arange(600) % 9 > 0, 100 + 5 * points[:, 0]
    y, cloud = torch.where(has_mass, clean + noise, -7), ft.PointCloud(points, mass=has_mass)
    for out in (ft.denoisers.Tikhonov()(y, 0.2, cloud), ft.denoise(y, cloud, method="laplacian", noise=0.2)):
        close(out[~has_mass], y[~has_mass], 1e-6)
        assert (out - clean)[has_mass].norm() < 0.6 * noise[has_mass].norm()


def test_the_gradient_of_bm3d_in_the_deviation_of_each_colour():
    clean = steps(DOMAINS["image"]())[:24, :24, None] * torch.tensor([0.7, 0.4, 0.1])
    noisy, sigma = clean + 0.1 * torch.randn_like(clean), torch.tensor([0.05, 0.1, 0.15]).double().requires_grad_()

    def loss(sigma):
        return (denoisers.BM3D()(noisy, sigma, ft.Grid((24, 24))) - clean).square().sum()

    with torch.no_grad():
        wanted = torch.stack([loss(sigma + step) - loss(sigma - step) for step in 1e-9 * torch.eye(3).double()]) / 2e-9
    close(torch.autograd.grad(loss(sigma), sigma)[0], wanted, 1e-3)
