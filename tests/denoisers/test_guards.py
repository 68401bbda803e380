"""Each guard of the automatic method, on a signal that is harmed when that guard alone is taken out."""

import math

import pytest
import torch

import torchft as ft
from tests.denoisers.test_correlated import disc
from tests.denoisers.test_real_noise import gain, rms
from torchft.denoisers import guards
from torchft.denoisers.methods import bm3d
from torchft.denoisers.noise.levels import Groups

PICTURE = ft.Grid((64, 64))


def error_over_noise(clean, sigma, domain):
    """Of each signal."""
    errors = ft.denoise(clean + sigma * torch.randn_like(clean), domain) - clean
    return errors.flatten(1).square().mean(1).sqrt() / sigma


def short_walks():
    """Their steps look like noise, and are ten times as large."""
    return error_over_noise(0.3 * torch.randn(64, 64, 1).cumsum(1), 0.03, ft.Grid(64)).mean()


def chequered():
    """The pattern's samples look like outliers."""
    pattern = (torch.arange(64) % 2)[:, None] * (torch.arange(64) % 2)
    clean = disc(64) * (1 - 0.7 * pattern)
    return rms(ft.denoise(clean + 0.005 * torch.randn(64, 64), PICTURE) - clean)


def framed():
    picture = disc(64) + 0.05 * torch.randn(64, 64)
    picture[:, :16] = 0.5
    return picture


def change_of_a_frame():
    return (ft.denoise(framed(), PICTURE) - 0.5)[:, :14].abs().max()


def hole_in_a_frame():
    known = torch.ones(64, 64, dtype=torch.bool)
    known[20:26, 9:13] = False
    return (ft.denoise(framed(), PICTURE, known) - 0.5)[~known].abs().max()


def gap_in_one_channel():
    clean = torch.sin(torch.arange(600.0)[:, None] / torch.tensor([7.0, 11.0])) @ torch.randn(2, 8)
    known = torch.ones(600, 8, dtype=torch.bool)
    known[200:260, 3] = False
    return rms(
        (ft.denoise(clean + 0.02 * torch.randn(600, 8), ft.Grid(600), known) - clean)[~known] / clean[:, 3].std()
    )


def overshoot_of_a_clipped_picture():
    clipped = (4 * disc(64) - 1.2 + 0.1 * torch.randn(64, 64)).clamp(0, 1.6)
    out = ft.denoise(clipped, PICTURE)
    return (out - out.clamp(0, 1.6)).abs().max()


def rain_on_dry_days():
    rain = (torch.sin(torch.arange(1000) / 30) + 0.3 * torch.randn(1000)).relu()
    return ft.denoise(rain, ft.Grid(1000))[rain == 0].abs().max()


# For each guard: what measures the harm, and a bound that holds with it and fails without.
HARMS = {
    guards.little_left_over: (short_walks, 2.75),
    guards.unlike_noise: (chequered, 0.006),
    guards.noiseless: (change_of_a_frame, 1e-6),
    guards.flat_holes: (hole_in_a_frame, 1e-3),
    guards.gaps: (gap_in_one_channel, 0.1),
    guards.limits: (overshoot_of_a_clipped_picture, 1e-6),
    guards.dry_days: (rain_on_dry_days, 1e-6),
}


def seeded(measure):
    torch.manual_seed(0)
    return float(measure())


@pytest.mark.parametrize("guard", guards.GUARDS, ids=lambda guard: guard.__name__)
def test_a_signal_is_harmed_without_the_guard(guard, monkeypatch):
    measure, bound = HARMS[guard]
    guarded = seeded(measure)
    monkeypatch.setattr(guards, "GUARDS", [other for other in guards.GUARDS if other is not guard])
    assert guarded < bound < seeded(measure)


def test_texture_passes_for_noise_unless_the_quietest_area_measures_that(monkeypatch):
    texture = 0.3 * torch.nn.functional.avg_pool2d(torch.randn(1, 130, 130), 3, 1)[0] + 0.02 * torch.randn(128, 128)
    texture[:, :40] = 0
    y = texture + torch.linspace(0, 1, 128) + 0.01 * torch.randn(128, 128)
    assert rms(ft.estimate_noise(y, ft.Grid((128, 128))).sigma) < 0.012
    monkeypatch.setattr(Groups, "quiet_level", lambda groups: math.inf)
    assert rms(ft.estimate_noise(y, ft.Grid((128, 128))).sigma) > 0.02


def test_bm3d_keeps_coloured_blotches_unless_it_distrusts_its_pilots_chrominance(monkeypatch):
    clean = disc()[..., None] * torch.tensor([1, 0.9, 0.8])
    y = clean + 0.1 * torch.randn_like(clean)
    wary = gain(ft.denoisers.BM3D()(y, 0.1, ft.Grid((96, 96))), y, clean)
    monkeypatch.setattr(bm3d, "_LED", 1.0)
    assert wary > gain(ft.denoisers.BM3D()(y, 0.1, ft.Grid((96, 96))), y, clean) + 0.3
