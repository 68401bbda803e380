"""What stands out and is true stays: peaks, storms and record days. A slice of the sweep for harm is here too."""

import warnings

import numpy as np
import pytest
import scipy.signal
import torch

import torchft as ft
from bench import harm
from tests.denoisers.test_real_noise import gain

TIMES = np.arange(3000.0)


def denoised(noisy, domain=None, **options):
    with warnings.catch_warnings(action="ignore"):
        out, choice = ft.denoise(noisy, domain or ft.Grid(noisy.shape), return_choice=True, **options)
    return out.numpy(), int(choice.outliers.sum())


@pytest.mark.parametrize("count", [1, 3, 20])
@pytest.mark.parametrize("width", [0.4, 0.7])
def test_narrow_peaks_stay(width, count):
    random = np.random.default_rng(count)
    places, heights = random.uniform(20, 2980, count), random.uniform(100, 200, count)
    clean = (heights * np.exp(-(((TIMES[:, None] - places) / width) ** 2) / 2)).sum(1)
    noisy = clean + random.normal(size=3000)
    out, outliers = denoised(noisy)
    assert outliers == 0 and gain(out, noisy, clean) > 2


def test_stars_stay_and_hot_pixels_go():
    random, (rows, columns) = np.random.default_rng(0), np.mgrid[:96, :96]
    clean = sum(150 * np.exp(-2 * ((rows - row) ** 2 + (columns - 48) ** 2)) for row in (20, 48, 76))
    noisy = clean + random.normal(size=clean.shape)
    hot = np.zeros_like(clean)
    hot[8:90:10, 15] = random.uniform(100, 200, 9)
    out, outliers = denoised(noisy + hot)
    assert outliers == 9 and gain(out, noisy, clean) > 10


@pytest.mark.parametrize("decay", [0.15, 0.3])
def test_storms_stay(decay):
    random = np.random.default_rng(0)
    clean = scipy.signal.lfilter([1], [1, -decay], (random.random(3000) < 0.01) * random.lognormal(3, 1, 3000))
    noisy = clean + random.normal(size=3000)
    assert gain(denoised(noisy)[0], noisy, clean) > 5


@pytest.mark.parametrize("kind", ["wind", "rain"])
def test_record_days_and_the_total_stay_but_a_sentinel_goes(kind):
    random = np.random.default_rng(0)
    rain = (random.random(3000) < 0.7) * random.gamma(0.6, 8, 3000).round(1)
    record = rain if kind == "rain" else random.lognormal(0, 1, 3000)
    out, outliers = denoised(record)
    assert outliers == 0 and out.max() > 0.8 * record.max() and abs(out.mean() / record.mean() - 1) < 0.05
    out, outliers = denoised(np.where(TIMES == 1500, 9999, record))
    assert outliers == 1 and out.max() < 1.1 * record.max()


def test_a_lone_sample_no_higher_than_the_signals_jumps_stays():
    clean = (TIMES // 100 % 3).copy()
    clean[1050] += 2.5
    noisy = clean + 0.02 * np.random.default_rng(0).normal(size=3000)
    assert denoised(noisy)[1] == 0
    assert denoised(noisy + 30 * (TIMES == 1050))[1] == 1


@pytest.mark.parametrize(
    ("seed", "domain"),
    [(2, "uneven series"), (12, "series"), (21, "short series"), (19, "graph"), (51, "small torus"), (24, "image")],
)
def test_no_signal_of_a_slice_of_the_sweep_is_harmed(seed, domain):
    """Each holds peaks, fragments of regions or slopes that can pass for outliers or for noise."""
    gains = {title: gain for title, gain in harm.sweep(seed, domain) if not title.endswith("clean")}
    assert len(gains) == 90 and min(gains.values()) > -2 and np.median(list(gains.values())) > 4


def test_a_slope_among_scattered_points_is_no_noise():
    random = np.random.default_rng(0)
    points = random.random((2000, 2))
    clean = np.sin(points @ random.normal(size=(2, 12)) * 18 + np.arange(12)).sum(1) / 6**0.5
    noise = ft.estimate_noise(clean + 0.03 * random.normal(size=2000), ft.PointCloud(points))
    assert 0.025 < noise.sigma.square().mean().sqrt() < 0.045


def test_sharp_peaks_are_no_photons():
    distances = torch.cdist(ft.Grid((72, 80)).points, 10 + 55 * torch.rand(6, 2)).view(72, 80, 6)
    clean = torch.exp(-distances / 3).sum(2)
    assert ft.estimate_noise(clean / clean.std() + 0.03 * torch.randn(72, 80), ft.Grid((72, 80))).sigma.max() < 0.1


def test_clean_peaks_of_one_height_are_not_stuck():
    assert max(change for title, change in harm.sweep(80, "uneven series") if title.endswith("clean")) < 0.02
