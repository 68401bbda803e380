"""What a large signal is spared: methods that its mosaic does not need, and a stored basis."""

import warnings

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchft as ft
from tests.helpers import close, rand, randn
from torchft.denoisers.banks import projection
from torchft.denoisers.base import Problem
from torchft.denoisers.combine import blend, mosaic, tiles
from torchft.denoisers.frames import Frame
from torchft.denoisers.methods import bm3d, tv
from torchft.denoisers.neighbors.base import grid_edges
from torchft.denoisers.neighbors.grid import GridNeighborhood
from torchft.denoisers.noise.field import NoiseField
from torchft.linalg.basics import ascending, median, quantiles
from torchft.ops.edges import guided_filters, total_variation

SHAPE = (340, 420)


def gain(out, noisy, clean):
    return float(20 * torch.log10((noisy - clean).norm() / (out - clean).norm()))


def scene(kind, shape=SHAPE):
    down, across = torch.meshgrid(*(torch.arange(float(size)) for size in shape), indexing="ij")
    if kind == "smooth":
        return torch.sin(down / 90) * torch.cos(across / 70)
    if kind == "stripes":
        return torch.sin(down / 2 + across**2 / 900)
    if kind == "regions":
        return (torch.sin(down / 31) + torch.cos(across / 47)).round()
    return across / 2000 + 2 * torch.exp(-((down - 301) ** 2 + (across - 77) ** 2) / 60) * torch.sin(across)


@pytest.fixture
def small_mosaics(monkeypatch):
    """For pictures of 72 × 90."""
    for name, value in {"_ACROSS": 2, "_CORE": 14, "_MARGIN": 3, "_SIDE": 20, "_LEAST": 4000}.items():
        monkeypatch.setattr(mosaic, name, value)


@pytest.mark.parametrize("kind", ["smooth", "stripes", "regions", "one small texture"])
def test_a_mosaic_chooses_as_the_whole_picture_would(monkeypatch, kind):
    clean = scene(kind)
    noisy = clean + 0.15 * torch.randn(SHAPE)
    out, choice = ft.denoise(noisy, ft.Grid(SHAPE), return_choice=True)
    monkeypatch.setattr(blend, "suits_a_mosaic", lambda _: False)
    whole, exact = ft.denoise(noisy, ft.Grid(SHAPE), return_choice=True)
    assert gain(out, noisy, clean) > gain(whole, noisy, clean) - 0.3
    assert float(choice.freedom) == pytest.approx(float(exact.freedom), rel=0.35)


@pytest.mark.parametrize(("kind", "needed"), [("stripes", bm3d.BM3D), ("regions", tv.Guided)])
def test_only_what_is_needed_runs_on_the_whole_and_without_a_probe(monkeypatch, kind, needed):
    seen = set()
    for method in (bm3d.BM3D, tv.Guided):

        def spied(self, problem, run=method.candidates):
            seen.update({(type(self), len(problem.copies))} if problem.neighbors.shape == SHAPE else ())
            return run(self, problem)

        monkeypatch.setattr(method, "candidates", spied)
    ft.denoise_image(scene(kind) + 0.15 * torch.randn(SHAPE))
    assert (needed, 1) in seen and {copies for _, copies in seen} == {1}
    assert kind != "stripes" or len(seen) == 1


def test_pictures_of_a_batch_choose_apart(device, small_mosaics):
    clean = torch.stack([scene(kind, (72, 90)) for kind in ("smooth", "stripes", "regions")])
    noisy = clean + 0.1 * randn(3, 72, 90)
    close(ft.denoise_image(noisy), torch.stack([ft.denoise_image(own) for own in noisy]), 1e-7)


@pytest.mark.parametrize("said", ["colours", "a mask", "counts", "a repeat", "levels", "correlated", "one method"])
def test_a_mosaic_serves_every_option(monkeypatch, said):
    clean = 6 + 4 * scene("stripes")[..., None] * torch.tensor([1.0, 0.5, 0.8] if said == "colours" else [1.0])
    levels = torch.linspace(0.2, 2, SHAPE[1])[:, None].expand_as(clean)
    noisy = torch.poisson(clean) if said == "counts" else clean + torch.randn_like(clean) * levels ** (said == "levels")
    options = {
        "a mask": {"mask": torch.rand(SHAPE) < 0.9},
        "counts": {"counts": True},
        "a repeat": {"repeat": clean + torch.randn_like(clean)},
        "levels": {"noise": levels},
        "correlated": {"correlated": True},
        "one method": {"method": ft.denoisers.BM3D()},
    }.get(said, {})
    with warnings.catch_warnings(action="ignore"):
        out = ft.denoise_image(noisy, -1, **options)
        monkeypatch.setattr(blend, "suits_a_mosaic", lambda _: False)
        whole = ft.denoise_image(noisy, -1, **options)
    assert gain(out, noisy, clean) > gain(whole, noisy, clean) - 0.15


def test_the_gradient_follows_the_weights_of_a_mosaic(small_mosaics):
    noisy = (scene("regions", (72, 90)) + 0.3 * scene("stripes", (72, 90)) + 0.3 * randn(72, 90)).requires_grad_()
    direction, incoming = randn(72, 90), randn(72, 90)
    (gradient,) = torch.autograd.grad(ft.denoise_image(noisy), noisy, incoming)
    ahead, behind = (ft.denoise_image(noisy.detach() + step * direction) for step in (1e-8, -1e-8))
    close((gradient * direction).sum(), ((ahead - behind) * incoming).sum() / 2e-8, 1e-4)


@settings(max_examples=10)
@given(st.integers(48, 700), st.integers(0, 300))
def test_a_mosaic_stands_for_every_sample_once(height, more):
    grid = ft.Grid((height, 50 + more + 170_000 // (height - 12) * 2))
    y = torch.randn(2, len(grid), 1)
    problem = Problem(y[None], None, None, GridNeighborhood(grid), Frame(grid), noise=NoiseField.white(y, y[:, :1]))
    assert mosaic.suits_a_mosaic(problem.neighbors)
    places, importance = mosaic.Mosaic.of(problem)
    counted = places[:, importance.flatten() > 0]
    assert places.max() < len(grid) and all(len(own.unique()) == len(own) for own in counted)
    assert float(importance.sum()) == pytest.approx(len(grid), rel=1e-4)


@settings(max_examples=30)
@given(st.lists(st.integers(2, 9000), min_size=2, max_size=3))
def test_the_parts_of_a_picture_are_alike_and_fade_without_a_seam(shape):
    for size, spans in zip(shape, tiles._spans(tuple(shape)), strict=True):
        total = torch.zeros(size).double()
        for span, fade in zip(spans, tiles._fades(spans, total), strict=True):
            total[span] += fade
        close(total, torch.ones(size))


@pytest.mark.parametrize(("channels", "levels"), [(1, 1), (3, 1501)])
def test_a_series_cut_into_stretches_gets_the_same_result(channels, levels):
    line, x, sigma = grid_edges((1501,), torch.device("cpu")).shares, randn(1, 1501, channels), rand(levels, 1) + 0.5
    x.requires_grad_(), sigma.requires_grad_()
    coefficients, pilot = randn(9, 2), randn(1, 1501, channels)

    def results(is_line):
        out = total_variation(line, x, sigma, 0.2, 8, is_line)
        out = out + guided_filters(line, x, pilot, sigma, coefficients, is_line)
        return out, *torch.autograd.grad(out.square().sum(), [x, sigma])

    for cut, whole in zip(results(True), results(False), strict=True):
        close(cut, whole, 1e-12)


def test_faint_noise_on_a_fine_mesh_gains_as_with_the_stored_basis(monkeypatch):
    mesh = ft.shapes.torus(200, 90)
    clean = torch.sin(mesh.points.double() @ torch.tensor([1.0, 0.7, -1.2]).double())
    noisy = clean + 3e-4 * randn(len(mesh))
    by_cells = gain(ft.denoise(noisy, mesh), noisy, clean)
    monkeypatch.setattr(projection, "_MOST_STORED", (20_000, 20_000))
    assert by_cells > max(12, gain(ft.denoise(noisy, mesh), noisy, clean) - 0.15)


@pytest.mark.parametrize("stray", [0, 15])
def test_a_cloud_with_tails_or_strays_keeps_the_detail_of_the_stored_basis(monkeypatch, stray):
    points = torch.cat([randn(20_000, 2) * torch.tensor([3, 1]), torch.full((1, 2), stray)])
    clean = torch.sin(points[:, 0]) * torch.cos(1.5 * points[:, 1])
    noisy = clean + 0.1 * randn(len(points))
    by_cells = gain(ft.denoise(noisy, ft.PointCloud(points)), noisy, clean)
    monkeypatch.setattr(projection, "_MOST_STORED", (30_000, 30_000))
    assert by_cells > gain(ft.denoise(noisy, ft.PointCloud(points)), noisy, clean) - 0.5


@given(st.integers(1, 40), st.floats(0, 1), st.booleans())
def test_numpy_sorts_as_torch_does(count, missing, needs_gradient):
    x = torch.randn(3, count, 2).masked_fill(torch.rand(3, count, 2) < missing, torch.nan)
    given = x.clone().requires_grad_(needs_gradient)
    found = [ascending(given, 1), median(given, 1), *quantiles(given, [0.75], 1)]
    expected = [x.sort(1).values, x.nanmedian(1).values, x.nanquantile(0.75, 1, True, interpolation="lower")]
    torch.testing.assert_close(found, expected, equal_nan=True)
    assert all(part.requires_grad == needs_gradient for part in found)
