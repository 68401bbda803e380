"""SURE as a loss: it tells the true error, and trains without the truth."""

import pytest
import torch
import torch.nn.functional as F

import torchft as ft
from tests.denoisers.test_correlated import blurred_noise, disc, randn
from tests.helpers import blob


def blur(y, sigma, domain):
    return F.avg_pool2d(y[..., 0], 3, 1, 1, count_include_pad=False)[..., None]


@pytest.mark.parametrize(("sigma", "share"), [(0.1, 0.07), (None, 0.2)])
@pytest.mark.parametrize(
    "method", [blur, ft.denoisers.TotalVariation(), ft.denoisers.Tikhonov()], ids=["blur", "tv", "linear"]
)
def test_it_tells_the_error(device, method, sigma, share):
    """Within a share of the variance, to which an error in a measured variance adds in full."""
    clean, grid = disc(64)[..., None], ft.Grid((64, 64))
    noisy = clean + 0.1 * randn(8, 64, 64, 1)
    error = (method(noisy, 0.1, grid) - clean).square().mean()
    assert float(ft.denoisers.sure(method, noisy, sigma, grid)) == pytest.approx(float(error), abs=share * 0.1**2)


def test_correlated_noise_is_drawn_with_its_colour():
    """A blur keeps most of such noise. With white draws, SURE would say that it is gone."""
    clean, grid = disc()[..., None], ft.Grid((96, 96))
    noisy = clean + 0.1 * torch.stack([blurred_noise(96, 96, seed=seed) for seed in range(3)])[..., None]
    error = float((blur(noisy, None, grid) - clean).square().mean())
    assert float(ft.denoisers.sure(blur, noisy, None, grid)) == pytest.approx(error, rel=0.4)
    assert float(ft.denoisers.sure(blur, noisy, 0.1, grid)) < 0.2 * error


def test_dropout_is_no_response_to_the_noise():
    noisy = randn(20, 2000, 1)
    risk = ft.denoisers.sure(lambda y, *_: F.dropout(y, 0.5) / 2, noisy, 1.0, ft.Grid(2000))
    assert float(risk) == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("is_batch", [False, True])
def test_it_trains_wieners_gain(is_batch):
    domain = ft.batch([blob(300), blob(400)]) if is_batch else blob(700)
    noisy = domain.points[:, :1] + 0.3 * randn(16, 700, 1)
    gain = torch.ones((), requires_grad=True)
    optimiser = torch.optim.SGD([gain], 0.8)
    for _ in range(6):
        optimiser.zero_grad()
        ft.denoisers.sure(lambda y, *_: gain * y, noisy, None, domain).backward()
        optimiser.step()
    power = float(domain.points[:, 0].square().mean())
    assert gain.item() == pytest.approx(power / (power + 0.09), abs=0.03)


def test_bad_input():
    y, grid = randn(50), ft.Grid(50)
    with pytest.raises(ValueError, match="its signal's shape"):
        ft.denoisers.sure(lambda y, *_: y[:3], y, 1.0, grid)
    with pytest.raises(ValueError, match="y must be finite"):
        ft.denoisers.sure(lambda y, *_: y, y / 0, 1.0, grid)
    with pytest.raises(ValueError, match="repeated times"):
        ft.denoisers.sure(lambda y, *_: y, y, None, torch.arange(50.0) // 2)


@pytest.mark.parametrize(
    ("level", "sigma", "dtype"), [(0.8, 0.01, torch.bfloat16), (50, 0.1, torch.float16), (1e5, 0.05, torch.float32)]
)
def test_the_step_outlasts_the_rounding_of_the_signal(level, sigma, dtype):
    y = (level + sigma * torch.randn(20000, 1)).to(dtype)
    assert abs(ft.denoisers.sure(lambda y, sigma, domain: y, y, sigma, ft.Grid(20000)) / sigma**2 - 1) < 0.05
