"""Noise that neighbouring samples share, few photons, angles, and pictures as they come."""

import io
import warnings

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import torchft as ft
from torchft._progress import listening
from torchft.denoisers.combine import tiles
from torchft.denoisers.noise import blocks


def randn(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator("cpu").manual_seed(seed), device="cpu").to(
        torch.empty(0).device
    )


def gain(out, noisy, clean):
    return float(10 * ((noisy - clean).square().mean() / (out - clean).square().mean()).log10())


def disc(size=96):
    y, x = torch.meshgrid([torch.linspace(-1, 1, size)] * 2, indexing="ij")
    return 0.3 + 0.1 * x + 0.4 * (x**2 + y**2 < 0.4)


def blurred_noise(*shape, seed=0):
    """Of unit variance, smoothed by (1, 2, 1) along each axis."""
    noise = randn(*[size + 2 for size in shape], seed=seed)
    for axis, size in enumerate(shape):
        noise = (noise.narrow(axis, 0, size) + 2 * noise.narrow(axis, 1, size) + noise.narrow(axis, 2, size)) / 6**0.5
    return noise


def test_the_default_finds_correlated_noise_on_an_image():
    clean = disc()
    noisy = clean + 0.03 * blurred_noise(96, 96)
    out, choice = ft.denoise(noisy, ft.Grid((96, 96)), return_choice=True)
    assert gain(out, noisy, clean) > 8
    assert float(choice.noise) == pytest.approx(0.03, rel=0.25)
    assert gain(ft.denoise(noisy, ft.Grid((96, 96)), correlated=False), noisy, clean) < 1


def test_each_image_of_a_batch_gets_its_own_verdict():
    clean = disc()
    noisy = clean + 0.03 * torch.stack([blurred_noise(96, 96), randn(96, 96)])
    together = ft.denoise_image(noisy)
    for out, one in zip(together, noisy, strict=True):
        assert gain(out, one, clean) > 6
        torch.testing.assert_close(out, ft.denoise_image(one), atol=2e-3, rtol=0)


def test_correlated_noise_in_a_volume_and_in_colour():
    clean = disc(24).expand(24, 24, 24)
    noisy = clean + 0.05 * blurred_noise(24, 24, 24)
    assert gain(ft.denoise(noisy, ft.Grid((24, 24, 24)), correlated=True), noisy, clean) > 4

    clean = disc(64)[..., None] * torch.tensor([1.0, 0.7, 0.4])
    noisy = clean + 0.03 * blurred_noise(64, 64, 3)
    assert gain(ft.denoise_image(noisy, -1, correlated=True), noisy, clean) > 6
    assert gain(ft.denoise_image(noisy, -1, correlated=True, noise=0.03), noisy, clean) > 6


def developed(grain):
    """A tinted scene with that grain in its luminance, slow mottle in its colours, and JPEG's losses."""
    clean = 255 * disc(128)[..., None] * torch.tensor([1.0, 0.8, 0.6])
    mottle = F.avg_pool2d(F.avg_pool2d(randn(3, 134, 134, seed=2), 4, 1), 4, 1).movedim(0, -1)
    file = io.BytesIO()
    pixels = (clean + grain[..., None] + 15 * mottle).round().clamp(0, 255).byte()
    Image.fromarray(pixels.numpy()).save(file, "JPEG", quality=95)
    return torch.tensor(np.array(Image.open(file))).float(), clean


def test_a_cameras_noise_is_found_by_its_colours():
    noisy, clean = developed(4 * blurred_noise(128, 128))
    with warnings.catch_warnings(action="error"):
        out = ft.denoise_image(noisy, -1)
    assert gain(out, noisy, clean) > 3  # the slowest mottle and JPEG's bleeding colours stay
    assert gain(ft.denoise_image(noisy, -1, correlated=False), noisy, clean) < 1


def test_a_strong_texture_in_a_jpeg_is_left_with_a_word():
    slow = F.avg_pool2d(F.avg_pool2d(randn(1, 132, 132, seed=1), 3, 1), 3, 1)[0]
    picture, _ = developed(10 * blurred_noise(128, 128) + 80 * slow)
    with pytest.warns(UserWarning, match="correlated=True"):
        assert (ft.denoise_image(picture, -1) - picture).std() < 1


def test_a_doubtful_grain_is_left_with_a_word():
    """It dies away at the finest band, as noise would, but keeps rising toward the slow ones."""
    texture = blurred_noise(96, 96) + 10 * F.avg_pool2d(F.avg_pool2d(randn(1, 102, 102, seed=1), 4, 1), 4, 1)[0]
    with pytest.warns(UserWarning, match="correlated=True"):
        out = ft.denoise_image(texture)
    assert (out - texture).std() < 0.1 * texture.std()


def test_pulses_are_not_taken_for_correlated_noise():
    phase = torch.arange(4096.0) % 270
    bumps = ((0.25, 40, 14), (1, 90, 6), (-0.6, 104, 7), (0.5, 190, 28))
    clean = sum(height * torch.exp(-(((phase - at) / width) ** 2)) for height, at, width in bumps)
    bursts = 1 + 2 * (torch.arange(4096) // 700 % 2)
    for level in (0.05, 0.03 * bursts):
        noisy = clean + level * 2 * F.avg_pool1d(randn(1, 4099), 4, 1)[0]
        assert gain(ft.denoise(noisy, ft.Grid(4096), correlated=True), noisy, clean) > 3


def test_correlated_noise_has_a_gradient():
    noisy = (disc(40) + 0.03 * blurred_noise(40, 40)).double().requires_grad_()
    direction, weights = randn(40, 40, seed=1).double(), randn(40, 40, seed=2).double()

    def loss(y):
        return (ft.denoise_image(y, correlated=True) * weights).sum()

    slope = (torch.autograd.grad(loss(noisy), noisy)[0] * direction).sum()
    with torch.no_grad():
        torch.testing.assert_close(
            slope, (loss(noisy + 1e-9 * direction) - loss(noisy - 1e-9 * direction)) / 2e-9, atol=0, rtol=1e-3
        )


def photons(rate, seed=0):
    """With a photomultiplier's uneven gain, a dark level and read-out noise."""
    random = np.random.default_rng(seed)
    sizes = random.gamma(2 * random.poisson(rate.numpy(force=True)) + 1e-6, 0.5)
    return torch.tensor(5 + 8 * sizes + 0.3 * random.normal(size=sizes.shape), dtype=torch.float32)


@pytest.mark.parametrize("contrast", [0.0, 0.5])
def test_few_photons_keep_their_brightness(contrast):
    rate = 0.04 + contrast * (disc(128) > 0.5)
    noisy = photons(rate)
    out = ft.denoise_image(noisy)
    assert float(out.mean()) == pytest.approx(float(noisy.mean()), abs=0.05 * 8 * float(rate.mean()))
    assert gain(out, noisy, 5 + 8 * rate) > (12 if contrast else -0.1)


def test_hot_pixels_on_a_picture_are_no_photons():
    clean = disc()
    hot = (randn(96, 96, seed=1) > 2.1) * (0.3 + randn(96, 96, seed=2).abs())
    assert (ft.denoise_image(clean + 0.01 * randn(96, 96) + hot) - clean).abs().median() < 0.003


def test_specks_go_or_stay_in_all_colours_alike():
    specks = randn(64, 64, seed=1) > 1.04
    image = torch.where(specks[..., None], 0.95, 0.2) + randn(64, 64, 3) * torch.tensor([0.06, 0.05, 0.01])
    out = ft.denoise_image(image, -1)[specks]
    assert int((out.amax(1) - out.amin(1) > 0.4).sum()) <= 3


def test_dry_days_stay_dry():
    rain = (torch.sin(torch.arange(600.0) / 9) + 0.3 * randn(600)).relu()
    out = ft.denoise(rain, ft.Grid(600))
    assert (out[rain == 0] == 0).all() and not torch.equal(out, rain)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.floats(-400, 400), st.sampled_from([360.0, 24.0]), st.booleans())
def test_angles_are_denoised_across_the_seam(start, period, is_centred):
    clean = start + period * torch.linspace(0, 2, 500).sin() * 1.3
    lowest = -period / 2 if is_centred else 0
    noisy = (clean + 0.04 * period * randn(500) - lowest) % period + lowest
    out, choice = ft.denoise(noisy, ft.Grid(500), period=period, return_choice=True)
    assert lowest <= out.min() and out.max() < lowest + period
    assert (((out - clean) / period + 0.5) % 1 - 0.5).std() < 0.015
    assert float(choice.noise) == pytest.approx(0.04 * period, rel=0.3)


def test_noise_that_can_be_read_in_two_ways_is_named():
    noisy, levels = randn(3, 50, 3), torch.tensor([0.02, 0.1, 0.3])
    with pytest.warns(UserWarning, match="one for each channel"):
        out = ft.denoise(noisy, ft.Grid(50), noise=levels, keep_outliers=True)
    with warnings.catch_warnings(action="error"):
        assert torch.equal(out, ft.denoise(noisy, ft.Grid(50), noise=levels[None], keep_outliers=True))


def test_pictures_in_any_layout():
    batch = disc(24)[None, None] + 0.05 * randn(2, 3, 24, 24)
    levels = torch.tensor([0.05, 0.1])
    expected = ft.denoise(batch.movedim(1, -1), ft.Grid((24, 24)), noise=levels[:, None]).movedim(-1, 1)
    torch.testing.assert_close(ft.denoise_image(batch, 1, noise=levels.view(2, 1, 1, 1)), expected)

    whole = (255 * batch[0].movedim(0, -1)).clamp(0, 255).byte()
    out = ft.denoise_image(whole.numpy(force=True), -1)
    assert out.dtype == np.uint8 and out.shape == whole.shape
    assert ft.denoise_image(whole, -1).dtype == torch.uint8

    known = randn(24, 24) < 1
    assert ft.denoise_image(batch.masked_fill(~known, torch.nan), 1, mask=known).isfinite().all()
    with pytest.raises(ValueError, match="channel_axis=-1"):
        ft.denoise_image(whole)
    with pytest.raises(ValueError, match="noise must broadcast"):
        ft.denoise_image(batch, 1, noise=levels)


@pytest.mark.parametrize("is_correlated", [False, True])
def test_a_large_picture_goes_tile_by_tile(monkeypatch, is_correlated):
    clean = disc(128)
    noisy = clean + 0.03 * (blurred_noise(128, 128) if is_correlated else randn(128, 128))
    whole = gain(ft.denoise_image(noisy), noisy, clean)
    monkeypatch.setattr(tiles, "_TILE", 5000)
    shares = []
    with listening(shares.append):
        out, choice = ft.denoise(noisy, ft.Grid((128, 128)), return_choice=True)
    assert gain(out, noisy, clean) > whole - 1.5
    assert float(choice.noise) == pytest.approx(0.03, rel=0.25)
    assert max(np.diff(shares)) < 0.1


def test_the_level_stays_positive_where_bins_share_a_brightness():
    knots, levels = torch.tensor([[0.0, 0.0, 1.0]]), torch.tensor([[1e-3, 5.0, 1e-3]])
    found = blocks._interpolated(torch.tensor([[-1.0, 0.5, 2.0]]), knots, levels)
    assert torch.allclose(found, torch.tensor([[1e-3, 2.5005, 1e-3]]))
