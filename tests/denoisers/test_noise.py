"""The noise model on its own: ``ft.estimate_noise``, and ``ft.Noise`` in the place of a level."""

import numpy as np
import pytest
import torch

import torchft as ft
from tests.denoisers.test_correlated import blurred_noise, developed, disc, photons
from tests.denoisers.test_real_noise import DOMAINS, gain, rms, smooth
from tests.helpers import blob, close

GRID = ft.Grid((96, 96))
RAMP = torch.linspace(0.01, 0.1, 96)
NOISY = {
    "white": lambda: disc() + 0.05 * torch.randn(96, 96),
    "varying": lambda: disc() + RAMP[:, None] * torch.randn(96, 96),
    "correlated": lambda: disc() + 0.03 * blurred_noise(96, 96),
}


@pytest.mark.parametrize("kind", DOMAINS)
def test_each_signal_and_channel_gets_the_level_that_denoise_finds(kind, device):
    domain = DOMAINS[kind]()
    levels = torch.tensor([[0.1, 0.3], [1.0, 0.05]], dtype=torch.float64)
    sigma = levels.view(2, *[1] * len(domain.shape), 2)
    y = smooth(domain)[..., None] + sigma * torch.randn(2, *domain.shape, 2, dtype=torch.float64)
    noise = ft.estimate_noise(y, domain)
    assert noise.kind == "white" and noise.sigma.shape == sigma.shape and noise.draw().shape == y.shape
    close(noise.sigma / sigma, torch.ones_like(sigma), 0.1)
    close(
        noise.sigma.view(2, -1) / ft.denoise(y, domain, return_choice=True)[1].noise, torch.ones(2, y.shape[-1]), 1e-6
    )


@pytest.mark.parametrize("kind", NOISY)
def test_a_noise_serves_wherever_a_level_does(kind):
    y = NOISY[kind]()
    noise = ft.estimate_noise(y, GRID)
    assert noise.kind == kind and kind in repr(noise)
    least = gain(ft.denoise(y, GRID), y, disc()) - 0.5
    for out in (
        ft.denoise(y, GRID, noise=noise),
        ft.nn.Denoiser(GRID, noise=noise)(y),
        ft.denoise_image(y, noise=noise),
    ):
        assert gain(out, y, disc()) > least
    close(ft.denoisers.Tikhonov()(y, noise, GRID), ft.denoisers.Tikhonov()(y, noise.sigma, GRID))


@pytest.mark.parametrize("kind", NOISY)
def test_sure_with_a_noise_is_near_the_true_error(kind):
    blur, y = ft.SpectralTransform(ft.filters.Diffusion(0.7), GRID), NOISY[kind]()
    noise = ft.estimate_noise(y, GRID)
    risk = torch.stack([ft.denoisers.sure(lambda y, sigma, domain: blur(y), y, noise, GRID) for _ in range(8)]).mean()
    assert abs(risk - rms(blur(y) - disc()) ** 2) < 0.15 * rms(y - disc()) ** 2


def test_a_draw_has_the_size_and_the_spectrum():
    varying = ft.estimate_noise(NOISY["varying"](), GRID)
    close(torch.stack([varying.draw() for _ in range(8)]).std((0, 2))[16:-16], RAMP[16:-16], 0.25)
    draw = ft.estimate_noise(NOISY["correlated"](), GRID).draw()
    assert abs(draw.std() / 0.03 - 1) < 0.2 and abs((draw[1:] * draw[:-1]).mean() / draw.var() - 2 / 3) < 0.1
    assert not torch.equal(varying.draw(), varying.draw())


def test_the_kinds_of_sensors():
    assert ft.estimate_noise(photons(2 * disc()), GRID).kind == "shot"
    assert ft.estimate_noise(developed(4 * blurred_noise(128, 128))[0], ft.Grid((128, 128))).kind == "camera"
    assert ft.estimate_noise(NOISY["correlated"](), GRID, correlated=False).kind in ("white", "varying")


def test_masks_outliers_and_batches():
    shapes = ft.batch([blob(900), blob(700)])
    y = torch.cat([0.1 * torch.randn(900), torch.randn(700)]).double()
    y[::97] = 50
    known = torch.rand(1600) > 0.2
    noise = ft.estimate_noise(y.where(known, torch.nan), shapes, known)
    close(noise.sigma[[0, -1]] / torch.tensor([0.1, 1.0]), [1.0, 1.0], 0.12)
    close(ft.estimate_noise(np.ma.array(y.numpy(), mask=~known.numpy()), shapes).sigma, noise.sigma)


def test_what_is_refused():
    y = torch.randn(300)
    with pytest.raises(ValueError, match="mark missing values"):
        ft.estimate_noise(y.log(), ft.Grid(300))
    with pytest.raises(ValueError, match="series or a Grid"):
        ft.estimate_noise(y, blob(300), correlated=True)
    with pytest.raises(ValueError, match="was measured on shape"):
        ft.denoisers.sure(lambda y, sigma, domain: y, y[:200], ft.estimate_noise(y, ft.Grid(300)), ft.Grid(200))


def test_levels_with_two_readings_warn():
    with pytest.warns(UserWarning, match="one for each channel"):
        ft.denoise_image(torch.randn(3, 16, 16, 3), -1, noise=torch.ones(3))
    with pytest.warns(UserWarning, match="one for each channel"):
        ft.denoise(torch.randn(3, 50, 3), ft.Grid(50), noise=torch.ones(3))
