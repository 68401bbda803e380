"""Many channels: their noise, their shared signal, and a gap in one of them."""

import numpy as np
import pytest
import torch

import torchft as ft
from tests.denoisers.test_real_noise import DOMAINS, gain, rms
from tests.helpers import close, gradcheck, rand, randn


@pytest.mark.parametrize(("samples", "channels", "behind"), [(500, 150, 1.5), (120, 200, 3)])
def test_a_weak_shared_signal_gains_nearly_as_much_as_by_a_cut_at_the_noises_edge(samples, channels, behind):
    """The cut is told each channel's noise and mean, which are hard to measure on few samples."""
    clean = 0.25 * randn(samples, 3) @ randn(3, channels)
    noisy = clean + torch.randn_like(clean)
    left, values, right = torch.linalg.svd(noisy, full_matrices=False)
    cut = left * (values * (values > 1.02 * (samples**0.5 + channels**0.5))) @ right
    out, choice = ft.denoise(noisy, ft.Grid(samples), return_choice=True)
    assert gain(out, noisy, clean) > gain(cut, noisy, clean) - behind and abs(rms(choice.noise) - 1) < 0.1


def test_fine_detail_that_all_frames_share_is_no_noise():
    grid, anatomy = ft.Grid((16, 18, 4)), 12 * randn(16, 18, 4, 1)
    noisy = anatomy + randn(16, 18, 4, 12)
    out, choice = ft.denoise(noisy, grid, return_choice=True)
    assert gain(out, noisy, anatomy) > 7
    assert abs(rms(choice.noise) - 1) < 0.15 and abs(rms(ft.estimate_noise(noisy, grid).sigma) - 1) < 0.15


def mixed(domain, sources, channels):
    points = (domain.points - domain.points.mean(0)) / domain.points.std(0).max()
    waves = torch.sin(6 * points @ randn(points.shape[1], sources) + 6 * rand(sources))
    return (waves @ randn(sources, channels)).view(*domain.shape, channels)


def gaps_in(domain, channels, spoilt):
    """A tenth of the samples, which lie together, in each of those channels."""
    distances = (domain.points - domain.points[len(domain) // 3]).norm(dim=1)
    known = torch.ones(len(domain), channels, dtype=torch.bool)
    known[:, spoilt] = (distances > distances.quantile(0.1))[:, None]
    return known.view(*domain.shape, channels)


def apart(x, domain, known):
    return ft.inpaint(x.movedim(-1, 0)[..., None], domain, known.movedim(-1, 0)[..., None])[..., 0].movedim(0, -1)


@pytest.mark.parametrize(("kind", "spoilt"), [("mesh", [2]), ("uneven series", [1, 2, 5]), ("image", [1, 2])])
def test_gaps_are_filled_from_the_other_channels(kind, spoilt, device):
    domain = DOMAINS[kind]()
    clean, known = mixed(domain, 3, 12), gaps_in(domain, 12, spoilt)
    x = (clean + 1e-4 * torch.randn_like(clean)).where(known, torch.nan)
    filled = ft.inpaint(x, domain, known)
    assert torch.equal(filled[known], x[known])
    for out in (filled, ft.denoise(x, domain, known)):
        assert rms((out - clean)[~known]) < 0.15 * rms((apart(x, domain, known) - clean)[~known])


def test_a_rough_residual_is_not_carried_across_a_long_gap():
    grid = DOMAINS["series"]()
    x, known = torch.stack([mixed(grid, 3, 12) for _ in range(8)]) + 0.1 * randn(8, 1000, 12), gaps_in(grid, 12, [2])
    assert rms((ft.inpaint(x, grid, known[None]) - x)[:, ~known]) < 0.25


def test_channels_that_are_related_only_by_chance_do_no_harm():
    grid, walks = ft.Grid(600), randn(24, 600, 6).cumsum(1)
    known = gaps_in(grid, 6, [2]).expand_as(walks)
    alone = ft.inpaint(walks[..., 2:3], grid, known[..., 2:3])
    assert rms(ft.inpaint(walks, grid, known)[..., 2:3] - walks[..., 2:3]) < 1.15 * rms(alone - walks[..., 2:3])


def test_the_shapes_of_a_batch_are_filled_apart():
    shapes = [DOMAINS["cloud"](), DOMAINS["cloud"]()]
    parts = [(mixed(own, 2, 5), own, gaps_in(own, 5, [1])) for own in shapes]
    x, known = (torch.cat([part[place] for part in parts]) for place in (0, 2))
    close(ft.inpaint(x, ft.batch(shapes), known), torch.cat([ft.inpaint(*part) for part in parts]), 1e-6)


def test_the_trial_empties_no_component():
    pairs = ft.Graph.from_edges(torch.arange(60).view(30, 2).mT)
    x = randn(60, 1) * torch.tensor([1.0, 2.0])
    known = torch.tensor(np.arange(60)[:, None] % [2, 99] != [0, 98])
    assert ft.inpaint(x, pairs, known).isfinite().all()


def test_the_filling_is_differentiable_and_keeps_signals_apart():
    grid = DOMAINS["series"]()
    x, known = torch.stack([mixed(grid, 2, 4), randn(1000, 4)]), gaps_in(grid, 4, [1])
    x = x + 0.05 * torch.randn_like(x)
    close(ft.inpaint(x, grid, known[None])[0], ft.inpaint(x[0], grid, known))
    gradcheck(lambda x: ft.inpaint(x, grid, known), x[0], atol=1e-5)
