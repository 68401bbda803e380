import io

import numpy as np
import pytest
import torch

import torchft as ft


def pixels(*arguments, **options):
    return np.asarray(ft.plot.signal(*arguments, **options).axes[0].images[0].get_array())


@pytest.mark.parametrize("cloud", [False, True])
def test_near_surfaces_hide_far_ones(cloud):
    sphere = ft.shapes.sphere(3000)
    for azimuth, channel in ((0, 0), (180, 2)):
        image = pixels(sphere.points[:, 2], sphere.points if cloud else sphere, cmap="bwr", levels=0, view=(azimuth, 0))
        middle = image[200:440, 200:440]
        assert (middle[..., channel] > 3 * middle[..., 2 - channel]).all() and image[0, 0, 3] == 0


def test_level_sets_are_counted():
    square = ft.shapes.square(12)
    row = pixels(square.points[:, 0], square, levels=7, cmap="autumn")[300, :, 0]
    assert ((row[1:] < 0.6) & (row[:-1] >= 0.6)).sum() == 7


def test_titles_stay_text():
    figure = ft.plot.panels({r"$\unknown{$": torch.tensor([1.0, torch.nan, 2.0])}, ft.Grid(3))
    figure.savefig(io.BytesIO())
    assert figure.axes[0].get_title() == r"$\unknown{$"


def test_curves():
    assert len(ft.plot.response(ft.filters.Wavelets([1.0, 0.1]), 20).axes[0].lines) == 2
    assert ft.plot.spectrum([3.0, -1.0], log=True).axes[0].lines[0].get_ydata().tolist() == [3, 1]
