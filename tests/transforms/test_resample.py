import math

import pytest
import scipy
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchft as ft
from tests.helpers import blob, close, gradcheck, rand, randn
from torchft.partitions import multilevel


def hills(p):
    return torch.sin(6 * p[..., 0]) * torch.cos(5 * p[..., -1]) + torch.exp(-40 * (p - 0.6).square().sum(-1))


def rms(x):
    return float(x.square().mean().sqrt())


@pytest.mark.parametrize(("axes", "count"), [(1, 300), (2, 1500), (3, 3000)])
def test_it_finds_how_much_to_smooth(axes, count):
    known, wanted = rand(count, axes) ** 1.5, rand(500, axes)
    noisy = hills(known) + 0.2 * randn(count)
    out, spacing = ft.resample(torch.stack([hills(known), noisy], 1), known, wanted, return_spacing=True)
    assert rms(out[:, 0] - hills(wanted)) < 0.01 and spacing[1] > 5 * spacing[0]
    fixed = [ft.resample(noisy, known, wanted, spacing=2.0**-level) for level in range(7)]
    assert rms(out[:, 1] - hills(wanted)) < 1.15 * min(rms(own - hills(wanted)) for own in fixed)
    close(ft.resample(noisy, known, wanted, spacing=spacing[1]), out[:, 1], 1e-7)
    close(ft.resample(noisy, known, wanted), out[:, 1], 1e-7)


def test_it_is_as_good_as_a_thin_plate_spline_on_a_terrain(data):
    points = ft.load(data / "meshes/mountain.obj")[0].points.double()
    places, heights = points[:, ::2], points[:, 1]
    across = (places[:, 0] - places[:, 0].min()) / (places[:, 0].max() - places[:, 0].min())
    known, wanted = torch.multinomial(torch.exp(-3 * across), 4000), torch.randperm(len(points))[:2000]
    peer = scipy.interpolate.RBFInterpolator(places[known], heights[known], neighbors=40)(places[wanted])
    ours = ft.resample(heights[known], places[known], places[wanted])
    assert rms(ours - heights[wanted]) < 1.15 * rms(torch.tensor(peer) - heights[wanted])


@settings(max_examples=15)
@given(st.integers(1, 3), st.integers(1, 40), st.integers(0, 2**16))
def test_any_samples_keep_a_constant_and_a_line(axes, count, seed):
    torch.manual_seed(seed)
    known, slope = (8 * rand(count, axes)).round() + 4e6, randn(axes)
    close(ft.resample(torch.full((count,), 290.0).double(), known, 30 * randn(9, axes) + 4e6), torch.full((9,), 290.0))
    close(1 + ft.resample((known - 4e6) @ slope, known, known), 1 + (known - 4e6) @ slope, 1e-7)


def test_it_is_smooth_across_gaps_and_borders():
    known = torch.cat([rand(60) / 3, 1 - rand(60) / 3])
    line = torch.linspace(-3, 4, 14_001).double()
    out = ft.resample(torch.sin(5 * known) + 0.05 * randn(120), known, line)
    assert out.diff(n=2).abs().max() / 5e-4**2 < 300 and out[6000:8000].abs().max() < 1.5


def test_clusters_far_apart_are_each_resolved(device):
    near, wanted = rand(400, 2), 0.1 + 0.8 * rand(50, 2)
    out = ft.resample(torch.cat([hills(near), -hills(near)]), torch.cat([near, near + 300]), wanted + 300)
    assert rms(out + hills(wanted)) < 0.02


def test_kept_nodes_give_what_the_whole_lattice_does(monkeypatch):
    known, wanted = rand(200, 2), 2 * rand(50, 2) - 0.5
    expected = ft.resample(hills(known), known, wanted, spacing=0.05)
    monkeypatch.setattr(multilevel, "_DENSE_NODES", (0, 0))
    close(ft.resample(hills(known), known, wanted, spacing=0.05), expected, 1e-6)


@pytest.mark.parametrize("spacing", [None, 0.2])
def test_gradcheck(device, spacing):
    known = rand(40, 2)
    noisy = hills(known)[:, None] + 0.2 * randn(40, 2)
    gradcheck(lambda *given: ft.resample(*given, spacing=spacing), noisy, known, 1.4 * rand(9, 2) - 0.2)


def test_shapes_and_types():
    known, x = torch.rand(2, 80, 2), torch.randn(2, 80, 3)
    out, spacing = ft.resample(x, known, ft.Grid((5, 6), 0.2), return_spacing=True)
    assert out.shape == (2, 5, 6, 3) and out.dtype == torch.float32 and spacing.shape == (2, 3)
    close(out[1], ft.resample(x[1], known[1], ft.Grid((5, 6), 0.2)), 1e-6)
    assert ft.resample(torch.rand(6, 7).numpy(), ft.Grid((6, 7)), [[0.5, 0.5]]).shape == (1,)
    assert ft.resample(x[..., :0], known, known).shape == (2, 80, 0)
    shapes, targets = [blob(60), blob(45)], [blob(20), blob(30)]
    alone = [ft.resample(hills(own.points), own, other) for own, other in zip(shapes, targets, strict=True)]
    close(ft.resample(hills(ft.batch(shapes).points), ft.batch(shapes), ft.batch(targets)), torch.cat(alone))


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        (([1.0, math.nan], [0.0, 1.0], [0.5]), {}, "leave the missing"),
        (([1.0, 2.0], torch.rand(2, 4), torch.rand(1, 4)), {}, "one to three"),
        (([1.0, 2.0], torch.rand(2, 3), torch.rand(1, 2)), {}, "3 coordinates"),
        (([1.0, 2.0], [0.0, 1.0], [0.5]), {"spacing": -1.0}, "negative"),
        (([1.0, 2.0], [0.0, 1.0], [0.5]), {"spacing": [1.0, 2.0]}, "one number"),
    ],
)
def test_bad_input(given, options, message):
    with pytest.raises(ValueError, match=message):
        ft.resample(*given, **options)
