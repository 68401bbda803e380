"""What the user can give beside the signal: a second measurement, and that the values are counts."""

import copy
import warnings

import numpy as np
import pytest
import scipy.ndimage
import scipy.stats
import skimage.data
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchft as ft
from tests.denoisers.test_correlated import blurred_noise, disc
from tests.denoisers.test_real_noise import DOMAINS, gain, rms, smooth, steps
from tests.helpers import close, gradcheck, rand, randn
from torchft.denoisers.combine import tiles
from torchft.denoisers.noise import counts


@pytest.fixture(params=["mesh", "uneven series", "image"])
def domain(request, device):
    return DOMAINS[request.param]()


def poisson(rate):
    return torch.poisson(rate.cpu()).to(rate.device)


def test_a_repeat_gives_the_noise_of_the_mean_and_an_estimate_from_both(domain):
    clean = smooth(domain) + steps(domain)
    first, second = clean + 0.2 * randn(2, *domain.shape)
    out, choice = ft.denoise(first, domain, repeat=second, return_choice=True)
    assert gain(out, (first + second) / 2, clean) > 5 and abs(choice.noise / 0.2 * 2**0.5 - 1) < 0.08
    assert gain(out, ft.denoise((first + second) / 2, domain), clean) > -2


@pytest.mark.parametrize("shape", [(4000,), (96, 96)])
def test_a_repeat_tells_correlated_noise_from_a_texture_of_the_same_spectrum(shape):
    grid, grains = ft.Grid(shape), [blurred_noise(*shape, seed=seed) for seed in range(3)]
    clean = smooth(grid)
    first, second = clean + 0.2 * grains[0], clean + 0.2 * grains[1]
    assert gain(ft.denoise(first, grid, repeat=second), (first + second) / 2, clean) > 9
    textured = clean + 0.2 * grains[2]
    first, second = textured + 0.01 * torch.randn(2, *shape)
    assert gain(ft.denoise(first, grid, repeat=second), (first + second) / 2, textured) > -0.1


def test_a_change_of_exposure_is_no_noise():
    clean = 3 + (torch.arange(2000) / 50).sin()
    first, second = clean + 0.01 * randn(2000), 1.2 * clean + 0.01 * randn(2000)
    with pytest.warns(UserWarning, match="gain or an offset"):
        assert gain(ft.denoise(first, ft.Grid(2000), repeat=second), (first + second) / 2, 1.1 * clean) > 8


def test_a_spike_in_both_measurements_stays_and_one_in_either_goes():
    first, second = 0.1 * randn(2, 1000)
    first[[100, 500]] += 9
    second[[500, 900]] += 9
    with pytest.warns(UserWarning, match="2 samples as outliers, at 100, 900"):
        out = ft.denoise(first, ft.Grid(1000), repeat=second)
    assert out[500] > 8.5 and out[[100, 900]].abs().max() < 0.2


@pytest.mark.parametrize("rate", [0.2, 30])
@pytest.mark.parametrize("kind", DOMAINS)
def test_counts_on_every_domain(kind, rate):
    domain = DOMAINS[kind]()
    clean = rate * (1.2 + smooth(domain))
    noisy = poisson(clean)
    out, choice = ft.denoise(noisy, domain, counts=True, return_choice=True)
    assert gain(out, noisy, clean) > 12 and out.min() >= 0 and choice.outliers == 0
    assert abs(out.mean() / noisy.mean() - 1) < 0.03 and abs(choice.noise / clean.mean().sqrt() - 1) < 0.1


def test_counts_of_narrow_peaks_gain_as_much_as_after_a_root():
    random, times = np.random.default_rng(0), np.arange(4000.0)
    places, heights = random.uniform(20, 3980, 40), 10 ** random.uniform(2, 4, 40)
    clean = 50 + (heights / (1 + ((times[:, None] - places) / 2.5) ** 2) ** 2).sum(1)
    noisy, grid = random.poisson(clean), ft.Grid(4000)
    rooted = ft.denoise(2 * np.sqrt(noisy + 3 / 8), grid, noise=1.0).numpy() ** 2 / 4 - 1 / 8
    assert gain(ft.denoise(noisy, grid, counts=True).numpy(), noisy, clean) > gain(rooted, noisy, clean) - 0.5


@settings(max_examples=25)
@given(st.floats(0, 60))
def test_the_inverse_of_anscombes_transform_is_unbiased(rate):
    values = torch.arange(200.0, dtype=torch.float64)
    mean_root = counts.anscombe(values) @ torch.tensor(scipy.stats.poisson.pmf(values.numpy(), rate))
    assert abs(counts.unbiased_inverse(mean_root) - rate) < 0.005 + 0.01 * min(rate, 3)


@pytest.mark.parametrize("count", [0, 1, 3, 50])
def test_a_thinning_has_the_variance_of_a_count(count):
    probes = counts._thinnings(torch.full((1, 200_000, 1), float(count)))
    assert abs(probes.mean()) <= 0.01 * count**0.5 and abs(probes.square().mean() - count) <= 0.04 * count


def test_two_measurements_of_counts_are_half_their_sum():
    grid = ft.Grid(500)
    first, second = poisson((3 + 2 * smooth(grid)).double().expand(2, -1))
    close(ft.denoise(first, grid, repeat=second, counts=True), ft.denoise(first + second, grid, counts=True) / 2, 1e-5)


def measured(kind, clean):
    """A noisy signal, and the options that go with it."""
    if kind == "counts":
        return poisson(clean), {"counts": True}
    return clean + 2 * torch.randn_like(clean), {"repeat": clean + 2 * torch.randn_like(clean)}


@pytest.mark.parametrize("kind", ["repeat", "counts"])
class TestBoth:
    @pytest.mark.parametrize("method", ["lowrank", "laplacian", "patches", ft.denoisers.Tikhonov(), "own"])
    def test_with_any_method(self, kind, method):
        grid = ft.Grid((32, 32))
        clean = 6 + 4 * smooth(grid)
        noisy, said = measured(kind, clean)
        method = [lambda y, sigma: y.mean(-2, keepdim=True).expand_as(y)] if method == "own" else method
        assert gain(ft.denoise(noisy, grid, method=method, **said), noisy, clean) > 6

    def test_with_a_mask(self, kind, domain):
        clean, known = 6 + 4 * smooth(domain), rand(*domain.shape) > 0.2
        noisy, said = measured(kind, clean)
        said = {name: value.where(known, torch.nan) if name == "repeat" else value for name, value in said.items()}
        assert gain(ft.denoise(noisy.where(known, torch.nan), domain, known, **said), noisy, clean) > 10

    def test_on_a_batch_of_shapes_and_repeated_times(self, kind):
        times = ft.PointCloud(torch.randint(100, (400,)).double())
        shapes = ft.batch([times, ft.PointCloud(rand(300))])
        clean = torch.cat([6 + 4 * smooth(own) for own in shapes.members])
        noisy, said = measured(kind, clean)
        assert gain(ft.denoise(noisy, shapes, **said), noisy, clean) > 10

    def test_signals_of_a_batch_are_apart(self, kind):
        grid = ft.Grid(300)
        noisy, said = measured(kind, (6 + 4 * smooth(grid).double())[:, None] * (1 + 9 * rand(3, 1, 2)))
        alone = {name: value[1] if name == "repeat" else value for name, value in said.items()}
        close(ft.denoise(noisy, grid, **said)[1], ft.denoise(noisy[1], grid, **alone), 1e-6)

    def test_gradient(self, kind):
        grid = ft.Grid(150)
        noisy, said = measured(kind, 20 + 8 * smooth(grid).double())
        gradcheck(lambda x: ft.denoise(x, grid, **said), noisy, eps=1e-7, atol=1e-4)
        if kind == "repeat":
            gradcheck(lambda x: ft.denoise(noisy, grid, repeat=x), said["repeat"], eps=1e-7, atol=1e-4)

    def test_as_a_layer_that_is_copied_mapped_and_compiled(self, kind):
        grid = ft.Grid(200)
        noisy, said = measured(kind, 6 + 4 * smooth(grid)[:, None])
        layer, wanted = ft.nn.Denoiser(grid, **said), ft.denoise(noisy, grid, **said)
        close(copy.deepcopy(layer)(noisy), wanted)
        close(torch.vmap(layer)(noisy[None])[0], wanted, 1e-5)
        x = noisy.clone().requires_grad_()
        outs = torch.compile(layer, fullgraph=True, backend="aot_eager")(x), layer(x)
        close(*(torch.autograd.grad(out.square().sum(), x)[0] for out in outs), 1e-4)

    def test_on_pictures_and_their_tiles(self, kind, monkeypatch):
        clean = 8 * disc()[None] * torch.tensor([1.0, 0.7, 0.4])[:, None, None]
        noisy, said = measured(kind, clean)
        whole = gain(ft.denoise_image(noisy, 0, **said), noisy, clean)
        monkeypatch.setattr(tiles, "_TILE", 5000)
        assert whole > 14 and gain(ft.denoise_image(noisy, 0, **said), noisy, clean) > whole - 1.5


def test_the_rate_of_a_picture_of_whole_numbers_is_not_rounded():
    picture = poisson(disc()).numpy().astype(np.uint8)
    assert gain(ft.denoise_image(picture, counts=True), np.float32(picture), disc().numpy()) > 15


def test_few_photons_gain_over_the_best_blur():
    clean = skimage.data.camera()[100:356, 128:384] / 85
    noisy = np.float32(np.random.default_rng(0).poisson(clean))
    out, blurs = ft.denoise_image(noisy), [scipy.ndimage.gaussian_filter(noisy, width) for width in (1.5, 2, 2.5, 3)]
    assert min(gain(out, blur, clean) for blur in blurs) > 1.8


def test_a_repeat_of_angles():
    clean = (torch.linspace(300, 420, 500) % 360).double()
    first, second = (clean + 5 * randn(2, 500)) % 360
    out = ft.denoise(first, ft.Grid(500), repeat=second, period=360)
    assert rms((out - clean + 180) % 360 - 180) < 1 and out.min() >= 0


def test_what_one_masked_array_hides_the_other_gives():
    first, second = (smooth(ft.Grid(300)) + 0.1 * randn(2, 300)).numpy()
    hidden = np.ma.masked_invalid(np.where(np.arange(300) // 20 == 5, np.nan, first))
    for pair in ((hidden, second), (second, hidden)):
        assert rms(ft.denoise(pair[0], ft.Grid(300), repeat=pair[1]) - smooth(ft.Grid(300))) < 0.04


def test_bad_input():
    y, grid = randn(100), ft.Grid(100)
    cases = [
        ("signal's shape", y.expand(2, 100)[..., None], {"repeat": y}),
        ("repeat must be finite", y, {"repeat": y.log()}),
        ("only one of repeat and noise", y, {"repeat": -y, "noise": 1.0}),
        ("whole numbers", y.abs(), {"counts": True}),
        ("not negative", y.round() - 1, {"counts": True}),
        ("none of noise", y.abs().round(), {"counts": True, "noise": 1.0}),
    ]
    for message, signal, said in cases:
        with pytest.raises(ValueError, match=message):
            ft.denoise(signal, grid, **said)
    with pytest.warns(UserWarning, match="equals the signal"):
        close(ft.denoise(y, grid, repeat=y), y)
    with warnings.catch_warnings(action="error"):
        assert not ft.denoise(0 * y, grid, counts=True).any()
