"""The noise that is reported is the true one, a change that is unlike noise is taken back, and warnings are true."""

import re
import warnings

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import skimage.data
import torch
from PIL import Image

import torchft as ft
from tests.denoisers.test_correlated import blurred_noise, developed, disc
from tests.denoisers.test_real_noise import gain, rms

ROWS, COLUMNS = np.mgrid[:96, :96]


def grain(*shape, width):
    smooth = scipy.ndimage.gaussian_filter(np.random.default_rng(len(shape)).normal(size=shape), width)
    return smooth / smooth.std()


def test_a_cameras_noise_is_reported_as_it_is_and_filtered_as_it_needs():
    noisy, clean = developed(4 * blurred_noise(128, 128))
    grid = ft.Grid((128, 128))
    out, choice = ft.denoise(noisy, grid, return_choice=True)
    found = ft.estimate_noise(noisy, grid)
    risk = ft.denoisers.sure(lambda y, sigma, domain: y, noisy, None, grid)
    assert found.kind == "camera"
    assert all(1 / 1.5 < level / rms(noisy - clean) < 1.5 for level in (rms(choice.noise), rms(found.sigma), risk**0.5))
    assert gain(ft.denoise(noisy, grid, noise=found), out, clean) > -0.5


def stepped_depths():
    return np.round((0.8 - 0.0013 * ROWS + 0.001 * grain(96, 96, width=1.5)) / 0.002) * 0.002, 0.001


def rumble_under_bursts():
    times = np.arange(8000)
    noise = scipy.signal.lfilter([1], [1, -1.6, 0.68], np.random.default_rng(0).normal(size=8000))
    return np.sin(times / 9) * (times % 1000 < 200) + 0.3 * noise / noise.std(), 0.3


@pytest.mark.parametrize("make", [stepped_depths, rumble_under_bursts])
def test_readings_that_differ_widely_are_both_given(make):
    noisy, deviation = make()
    for call in (ft.denoise, ft.estimate_noise):
        with pytest.warns(UserWarning, match=r"repeat=.*correlated=True") as said:
            call(noisy, ft.Grid(noisy.shape))
        white, shared = map(
            float, re.search(r"deviation (\S+), but would be up to (\S+)", str(said[0].message)).groups()
        )
        assert white < 0.8 * deviation < shared < 2 * deviation
    with warnings.catch_warnings(action="error"):
        ft.denoise(noisy, ft.Grid(noisy.shape), correlated=False)


@pytest.mark.parametrize("clean", [disc(), torch.linspace(0, 30, 3000).sin()], ids=["picture", "series"])
def test_white_noise_gets_no_warning(clean):
    with warnings.catch_warnings(action="error"):
        ft.denoise(clean + 0.05 * torch.randn_like(clean), ft.Grid(clean.shape))


def test_outliers_that_make_most_of_the_change_are_named():
    noisy = torch.linspace(0, 1, 96) + 0.01 * torch.randn(96, 96)
    noisy[20, 30] += 5
    with pytest.warns(UserWarning, match=r"1 sample as an outlier, at \(20, 30\);.*keep_outliers"):
        ft.denoise_image(noisy)
    noisy[20, 30] -= 4.7
    with warnings.catch_warnings(action="error"):
        assert ft.denoise(noisy, ft.Grid((96, 96)), return_choice=True)[1].outliers == 1


@pytest.mark.parametrize("scene", ["astronaut", "coffee", "chelsea"])
def test_a_colour_mosaic_stays(scene):
    colours = getattr(skimage.data, scene)()[60:252:2, 150:342:2] / 255 * [0.5, 1, 0.35]
    clean = colours[ROWS, COLUMNS, ROWS % 2 + COLUMNS % 2]
    noisy = clean + 0.005 * np.random.default_rng(0).normal(size=clean.shape)
    with pytest.warns(UserWarning, match="taken back"):
        assert gain(ft.denoise_image(noisy), noisy, clean) > -0.4


def test_a_print_of_one_bit_stays_and_specks_on_a_drawing_go():
    dots = np.float32(Image.fromarray(np.uint8(255 * disc().numpy())).convert("1"))
    with pytest.warns(UserWarning, match="taken back"):
        assert np.array_equal(ft.denoise_image(dots), dots)
    drawing = np.float32(disc() > 0.55)
    specked = np.where(np.random.default_rng(0).random(drawing.shape) < 0.05, 1 - drawing, drawing)
    with warnings.catch_warnings(action="ignore"):
        assert np.mean(ft.denoise_image(specked).round() != drawing) < 0.01


def limbs(count, sides):
    """Closed tubes with a knee, of few polygons, and about 3 in radius."""
    course = np.array([(10, 0, 3), (20, 12, 4), (35, 30, 3), (40, 32, 4), (45, 28, 2.5), (70, 0, 2), (90, -35, 1)])
    turn, around = np.arange(count)[:, None, None] * 2 * np.pi / count, np.arange(sides) * 2 * np.pi / sides
    reach, height, radius = course.T[..., None]
    level = (reach + 1j * radius * np.cos(around)) * np.exp(1j * turn)
    points = np.stack([level.real, level.imag, np.broadcast_to(height + radius * np.sin(around), level.shape)], -1)
    own = np.arange(level.size).reshape(level.shape)
    beside = np.roll(own, -1, 2)
    faces = [(own[:, :-1], beside[:, :-1], beside[:, 1:]), (own[:, :-1], beside[:, 1:], own[:, 1:])]
    for end, order in ((0, -1), (-1, 1)):
        faces.append(np.broadcast_arrays(own[:, end, :1], own[:, end, 1:-1], own[:, end, 2:])[::order])
    return ft.Mesh(points.reshape(-1, 3), np.concatenate([np.stack(part, -1).reshape(-1, 3) for part in faces]))


@pytest.mark.parametrize(("count", "sides"), [(6, 5), (4, 4)])
def test_a_model_of_few_polygons_keeps_its_limbs(count, sides):
    model = limbs(count, sides)
    with pytest.warns(UserWarning, match="far larger"):
        assert (ft.denoise_shape(model) - model.points).norm(dim=1).max() < 0.5
