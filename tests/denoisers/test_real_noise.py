"""The automatic method on signals with jumps, and on noise that is not white, even and Gaussian."""

import math
import pickle
import warnings

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchft as ft
from tests.helpers import blob, close, gradcheck, rand, randn

DOMAINS = {
    "mesh": lambda: blob(1500),
    "cloud": lambda: ft.PointCloud(rand(1500, 2)),
    "series": lambda: ft.Grid(1000).to(torch.float64),
    "uneven series": lambda: ft.PointCloud(rand(800)),
    "image": lambda: ft.Grid((40, 44)).to(torch.float64),
    "volume": lambda: ft.Grid((12, 13, 14)).to(torch.float64),
    "thin stack": lambda: ft.Grid((20, 3, 24)).to(torch.float64),
}


@pytest.fixture(params=DOMAINS)
def domain(request, device):
    return DOMAINS[request.param]()


def along(domain):
    x = domain.points[:, 0]
    return ((x - x.min()) / (x.max() - x.min())).view(domain.shape)


def smooth(domain):
    return (4 * along(domain)).sin()


def steps(domain):
    return (along(domain) > 0.3).double() - 2 * (along(domain) > 0.7).double()


def rms(x):
    return float(torch.as_tensor(x).square().mean().sqrt())


def gain(out, noisy, clean):
    return 20 * math.log10(rms(noisy - clean) / max(rms(out - clean), 1e-30))


def test_jumps_are_kept(domain):
    clean = steps(domain)
    noisy = clean + 0.05 * torch.randn_like(clean)
    out, choice = ft.denoise(noisy, domain, return_choice=True)
    assert gain(out, noisy, clean) > 12 and abs(choice.noise / 0.05 - 1) < 0.2 and choice.outliers == 0


def test_clean_signals_stay(domain):
    for clean in (smooth(domain), steps(domain), 0 * steps(domain)):
        close(ft.denoise(clean, domain), clean, 0.01)


def test_outliers_are_replaced_and_counted(domain):
    clean = smooth(domain)
    spikes = torch.zeros(len(domain)).index_fill(0, torch.randperm(len(domain))[:6], 30).view(domain.shape)
    noisy = clean + 0.1 * torch.randn_like(clean)
    out, choice = ft.denoise(noisy + spikes, domain, return_choice=True)
    assert gain(out, noisy, clean) > 9 and choice.outliers == 6
    kept, choice = ft.denoise(noisy + spikes, domain, keep_outliers=True, return_choice=True)
    assert choice.outliers == 0 and (kept[spikes > 0] > 28).all() and gain(kept - spikes, noisy, clean) > 3


def test_signals_of_a_batch_are_apart(domain):
    clean = torch.stack([smooth(domain), steps(domain), 5 * smooth(domain).relu()])[..., None]
    noisy = clean + torch.randn_like(clean) * torch.stack(
        [0.1 + 0 * clean[0], 0.1 + 0.5 * clean[1].abs(), clean[2] / 9]
    )
    noisy[0].view(-1)[::97] += 9
    out = ft.denoise(noisy, domain)
    for item in range(3):
        close(out[item], ft.denoise(noisy[item], domain), 1e-6)


def test_gradient(domain):
    noisy = steps(domain) + smooth(domain) + 0.2 * randn(*domain.shape)
    gradcheck(lambda x: ft.denoise(x, domain), noisy, eps=1e-7, atol=1e-4)
    close(ft.denoise(noisy.clone().requires_grad_(), domain), ft.denoise(noisy, domain), 1e-7)


def test_a_level_for_each_sample(domain):
    clean = smooth(domain)
    levels = torch.where(torch.rand_like(clean) < 0.2, 2.0, 0.05).double()
    levels.view(-1)[:5] = 0
    noisy = clean + levels * torch.randn_like(clean)
    out = ft.denoise(noisy, domain, noise=levels)
    assert rms(out - clean) < 0.12 and torch.equal(out.view(-1)[:5], noisy.view(-1)[:5])


def test_shapes_of_the_noise_keep_their_meaning():
    x, levels = randn(40, 40, 1), rand(40, 1) + 0.5
    close(ft.denoise(x, ft.Grid(40), noise=levels, return_choice=True)[1].noise, levels, 1e-6)
    with pytest.raises(ValueError, match="signal's shape"):
        ft.denoise(x, ft.Grid(40), noise=torch.ones(7))


@pytest.mark.parametrize("kind", ["series", "image"])
def test_a_level_that_varies_with_place(kind):
    domain = ft.Grid(4000 if kind == "series" else (96, 96))
    clean, quiet = (40 * along(domain)).sin(), along(domain) < 0.45
    noisy = clean + torch.where(along(domain) < 0.5, 0.02, 0.5) * torch.randn_like(clean)
    out = ft.denoise(noisy, domain)
    assert gain(out[quiet], noisy[quiet], clean[quiet]) > 2 and gain(out, noisy, clean) > 8


@pytest.mark.parametrize(("floor", "peak"), [(2, 100), (0.1, 20), (0.1, 0.5)])
def test_photon_counts(floor, peak):
    random, spots = np.random.default_rng(0), np.zeros((96, 96))
    spots[tuple(random.integers(10, 86, (2, 8)))] = 1
    spots = scipy.ndimage.gaussian_filter(spots, 4)
    clean = floor + peak * spots / spots.max()
    counts = random.poisson(clean)
    best = min(rms(scipy.ndimage.gaussian_filter(counts * 1.0, width) - clean) for width in (1, 1.5, 2, 3, 4, 6))
    out = ft.denoise(counts, ft.Grid((96, 96))).numpy()
    assert rms(out - clean) < 10**0.05 * best and out.min() >= 0


@pytest.mark.parametrize("share", [0.002, 0.1])
def test_dead_and_hot_pixels(share):
    grid = ft.Grid((80, 80))
    clean = 0.5 + 0.3 * (grid.points[:, 0] / 4).sin().view(80, 80) * steps(grid).clamp(min=-1)
    noisy = torch.where(torch.rand(80, 80) < share, torch.randint(2, (80, 80)), clean + 0.03 * torch.randn(80, 80))
    assert rms(ft.denoise(noisy, grid) - clean) < rms(scipy.ndimage.median_filter(noisy, 3) - clean.numpy())


@pytest.mark.parametrize("missing", ["nothing", "alternate rows", "a third"])
def test_a_frame_stays_and_its_subject_is_denoised(missing):
    grid = ft.Grid((64, 64))
    inside = ((grid.points - 32).norm(dim=1) < 22).view(64, 64)
    known = {
        "nothing": None,
        "alternate rows": (torch.arange(64) % 2 == 0)[:, None].expand(64, 64),
        "a third": torch.rand(64, 64) > 0.33,
    }[missing]
    clean, seen = (2 + smooth(grid)) * inside, torch.ones_like(inside) if known is None else known
    noisy = clean + 0.1 * torch.randn(64, 64) * inside
    out = ft.denoise(noisy, grid, known)
    assert gain(out[inside & seen], noisy[inside & seen], clean[inside & seen]) > 7
    assert out[~inside & seen].abs().mean() < 1e-3


@pytest.mark.parametrize("correlation", [0.0, 0.6, 0.9])
def test_correlated_noise(correlation):
    noise = scipy.signal.lfilter([1], [1, -correlation], np.random.default_rng(0).normal(size=3000))
    clean = np.sin(np.arange(3000) / 200)
    noisy = clean + 0.3 * noise / noise.std()
    best = min(rms(scipy.ndimage.uniform_filter1d(noisy, width) - clean) for width in (31, 91, 181))
    out, choice = ft.denoise(noisy, ft.Grid(3000), correlated=True, return_choice=True)
    assert rms(out.numpy() - clean) < 1.2 * best and abs(choice.noise / 0.3 - 1) < 0.2
    with pytest.raises(ValueError, match="on a series"):
        ft.denoise(randn(40), blob(), correlated=True)


def test_a_cloud_of_times_equals_a_grid():
    grid, order = ft.Grid(500), torch.randperm(500)
    noisy = steps(grid) + 0.2 * randn(500)
    close(ft.denoise(noisy[order], ft.PointCloud(1.7e9 + 60 * order.double())), ft.denoise(noisy, grid)[order])


def test_readings_at_one_time_get_one_value():
    times = torch.randint(12, (300,)).double()
    out = ft.denoise((times / 2).sin() + 0.3 * randn(300), times)
    assert len(out.unique()) == 12 and rms(out - (times / 2).sin()) < 0.08


def test_a_quick_tone_is_no_noise():
    clean = (2.1 * torch.arange(1000)).sin()
    noisy = clean + 0.05 * torch.randn(1000)
    assert gain(ft.denoise(noisy, ft.Grid(1000)), noisy, clean) > 5


def test_a_long_smooth_series_is_smoothed_in_full():
    clean = torch.linspace(0, 3, 100_000).sin()
    noisy = clean + torch.randn(100_000)
    assert gain(ft.denoise(noisy, ft.Grid(100_000)), noisy, clean) > 34


def test_channels_that_share_structure_gain():
    grid, common = ft.Grid(600), randn(600, 2).cumsum(0)
    clean = common @ randn(2, 12)
    noisy = clean + 2 * torch.randn_like(clean)
    apart = ft.denoise(noisy.mT[..., None], grid)[..., 0].mT
    assert gain(ft.denoise(noisy, grid), noisy, clean) > gain(apart, noisy, clean) + 3
    gradcheck(lambda x: ft.denoise(x, ft.Grid(150)), noisy[:150, :3], eps=1e-7, atol=1e-4)


def test_grey_stored_as_colour():
    grid = ft.Grid((48, 48))
    noisy = steps(grid) + 0.1 * randn(48, 48)
    out = ft.denoise(noisy[..., None].expand(-1, -1, 3), grid)
    assert gain(out[..., 1], noisy, steps(grid)) > 12


def test_a_few_rough_stations_are_left_with_a_warning():
    stations, readings = ft.PointCloud(rand(37, 2)), randn(37)
    with pytest.warns(UserWarning, match="cannot be told from noise"):
        close(ft.denoise(readings, stations), readings)
    assert rms(ft.denoise(readings, stations, noise=1.0)) < 0.6


def test_a_users_method(domain):
    clean = 100 + smooth(domain)
    noisy = clean + 0.5 * torch.randn_like(clean)

    def oracle(signal, deviation):
        assert signal.shape == deviation.shape and signal.shape[1:] == (*domain.shape, 1)
        return clean[..., None].expand_as(signal)

    assert gain(ft.denoise(noisy, domain, method=oracle), noisy, clean) > 22
    assert gain(ft.denoise(noisy, domain, method=["auto", lambda signal, _: -signal]), noisy, clean) > 10
    with pytest.raises(ValueError, match="signal's shape"):
        ft.denoise(noisy, domain, method=lambda signal, _: signal[0])


def test_a_users_method_gets_the_share_that_it_earns(domain):
    clean = randn(*domain.shape)  # which no built-in method can tell from noise
    noisy = clean + 0.5 * torch.randn_like(clean)
    methods = ["auto", lambda signal, _: clean[..., None].expand_as(signal)]
    assert gain(ft.denoise(noisy, domain, noise=0.5), noisy, clean) < 2
    assert gain(ft.denoise(noisy, domain, noise=0.5, method=methods), noisy, clean) > 15


def test_a_choice_is_three_long():
    choice = ft.denoise(randn(100), ft.Grid(100), return_choice=True)[1]
    assert len(choice) == 3 and choice._fields == ("rank", "freedom", "noise")
    assert pickle.loads(pickle.dumps(choice)).outliers == 0


def test_a_large_domain_is_fitted_on_cells():
    mesh = ft.shapes.torus(400, 160)
    clean = (2 * mesh.points[:, 0]).sin() + mesh.points[:, 2]
    noisy = clean + 0.3 * torch.randn(len(mesh))
    assert gain(ft.denoise(noisy, mesh), noisy, clean) > 28


@settings(max_examples=20)
@given(
    st.sampled_from(list(DOMAINS)),
    st.sampled_from([smooth, steps]),
    st.sampled_from([1e-3, 0.03, 0.3, 3.0]),
    st.sampled_from([1e-20, 1.0, 1e20]),
    st.sampled_from(["normal", "heavy", "rounded", "clipped"]),
)
def test_never_harms(kind, make, level, unit, sort):
    torch.manual_seed(0)
    domain = DOMAINS[kind]()
    clean = make(domain)
    noisy = clean + level * torch.randn_like(clean) * (torch.randn_like(clean).exp() if sort == "heavy" else 1)
    noisy = {"rounded": (noisy / level).round() * level, "clipped": noisy.clamp(-1, 1)}.get(sort, noisy)
    with warnings.catch_warnings(action="error", category=UserWarning):
        if sort == "heavy":
            warnings.filterwarnings("ignore", "most of the change")
        out = ft.denoise((noisy * unit).float(), domain)
    assert gain(out.double() / unit, noisy, clean) > 0


@pytest.mark.parametrize("seed", [0, 1, 42])
def test_noise_from_a_common_seed_is_no_harder(seed):
    clean = (torch.arange(96)[:, None] // 12 + torch.arange(96) // 16) % 3 + torch.sin(torch.arange(96) / 2.0)
    draws = [torch.randn(96, 96, generator=torch.Generator().manual_seed(own)) for own in (seed, 98765)]
    gains = [gain(ft.denoise(clean + 0.3 * draw, ft.Grid((96, 96))), clean + 0.3 * draw, clean) for draw in draws]
    assert gains[0] > gains[1] - 1


def test_showers_are_no_outliers():
    rain = 8 * torch.rand(400) * (torch.rand(400) < 0.15)
    out, choice = ft.denoise(rain, ft.Grid(400), return_choice=True)
    assert choice.outliers == 0 and rms(out - rain) < 0.1 * rms(rain)


def test_the_tops_of_like_peaks_are_not_stuck():
    centres = torch.tensor([90, 263, 421, 552, 800, 1163])
    clean = 9 * torch.exp(-(torch.arange(1500)[:, None] - centres).abs().amin(1) / 3)
    noisy = ((clean + 0.03 * randn(1500).float()) / 0.03).round() * 0.03
    noisy[centres] = 9.0
    out, choice = ft.denoise(noisy, ft.Grid(1500), return_choice=True)
    assert choice.outliers == 0 and (out - clean).std() < 0.7 * (noisy - clean).std()


def test_noise_that_is_rounded_to_its_own_size_is_measured():
    cloud = ft.PointCloud(rand(2000, 2))
    clean = 30.0 * (cloud.points[:, 0] > 0.5).double()
    noisy = (clean + 0.8 * randn(2000)).round()
    assert (ft.denoise(noisy, cloud) - clean).std() < 0.5 * (noisy - clean).std()
