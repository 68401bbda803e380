"""Operator learning beside the ``neuraloperator`` package. Both sides train for the same time on one schedule.

The settings were chosen on pairs held out of the training sets. ``TORCHFT_BUDGET`` scales the times.
"""

import functools
import math
import os
import time

import numpy as np
import scipy.spatial
import torch

import torchft as ft
from bench import data
from bench.measure import Figure, figures, peak, timed
from examples import darcy, flows, periodic_flow, poisson
from examples.learn_operator import Standardised, read, relative_error, uneven_mesh

BUDGET = float(os.environ.get("TORCHFT_BUDGET", 1))


class Fno(torch.nn.Module):
    def __init__(self, outputs, dim, modes, width, padding=None):
        from neuralop.models import FNO

        super().__init__()
        self.fno = FNO((modes,) * dim, 1, outputs, width, domain_padding=padding)

    def forward(self, x, grid):
        return self.fno(x.movedim(-1, 1)).movedim(1, -1)


class Gino(torch.nn.Module):
    """It takes one shape at a time."""

    def __init__(self, latent=12, width=24, radius=0.1):
        from neuralop.models import GINO

        super().__init__()
        sizes = {"in_gno_channel_mlp_hidden_layers": [32], "out_gno_channel_mlp_hidden_layers": [64, 32]}
        options = {"gno_embed_channels": 4, "gno_embed_max_positions": 100, "gno_use_open3d": False}
        fno = {
            "fno_in_channels": 8,
            "in_gno_transform_type": "nonlinear_kernelonly",
            "fno_n_modes": (8, 8),
            "fno_hidden_channels": width,
        }
        radii = {"in_gno_radius": radius, "out_gno_radius": radius}
        self.gino = GINO(1, 1, gno_coord_dim=2, gno_use_torch_scatter=False, **sizes, **options, **fno, **radii)
        self.latent = torch.cartesian_prod(*[torch.linspace(0, 1, latent)] * 2).view(1, latent, latent, 2)

    def forward(self, x, mesh):
        return self.gino(mesh.points[None], self.latent, mesh.points[None], x[None])[0]


def trained(model, loss, seconds, rate, decay):
    """AdamW, with a warm-up and a cosine in time."""
    is_complex = any(parameter.is_complex() for parameter in model.parameters())
    optimiser = torch.optim.AdamW(model.parameters(), weight_decay=decay, fused=not is_complex)
    start = time.process_time()
    while (share := (time.process_time() - start) / (BUDGET * seconds * torch.get_num_threads())) < 1:
        optimiser.param_groups[0]["lr"] = rate * min(0.05 + share / 0.05, (1 + math.cos(math.pi * share)) / 2)
        optimiser.zero_grad()
        loss().backward()
        optimiser.step()
    return model.eval().requires_grad_(False)


def on_grids(make, x, y, seconds, rate, decay, batch=8):
    model, grid = Standardised(make(), x, y), ft.Grid(x.shape[1:-1])

    def loss():
        chosen = torch.randint(len(x), (batch,))
        return relative_error(model(x[chosen], grid), y[chosen])

    return trained(model, loss, seconds, rate, decay)


def error_of(model, x, y):
    return relative_error(model(x, ft.Grid(x.shape[1:-1])), y).item()


def over_seeds(training, scores, seconds, ours, theirs):
    """For each of the errors that ``scores(model)`` gives, our mean and the peer's."""
    errors = [[], []]
    for seed in range(3):
        for side, (make, *settings) in zip(errors, (ours, theirs), strict=True):
            torch.manual_seed(seed)
            side.append(scores(on_grids(make, *training, seconds, *settings)))
    return np.mean(errors, 1).T


def both(title, own, peer, most):
    yield Figure(f"{title}, ours: relative error", own, most=most and most * peer)
    yield Figure(f"{title}, the peer: relative error", peer)


@figures
def small_darcy():
    if path := data.public("operators/darcy.npz"):
        ours = functools.partial(ft.models.FuzzyOperator, 1, 1), 0.005, 0.1
        training, tests = read(path)
        theirs = functools.partial(Fno, 1, 2, 8, 24), 0.005, 0.1
        same, finer = over_seeds(
            training, lambda model: [error_of(model, *tests[f"test{n}"]) for n in (16, 32)], 40, ours, theirs
        )
        yield from both(f"Darcy at 16² after {40 * BUDGET:.0f} s (FNO)", *same, 1)
        yield from both("Those models at 32², which neither has seen", *finer, 0.7)


def upsampled(x, size):
    """Periodic series ``(pairs, n, 1)`` of an even length, by Fourier's series."""
    spectrum = torch.fft.rfft(x, dim=1, norm="forward")
    spectrum[:, -1] /= 2
    return torch.fft.irfft(spectrum, size, dim=1, norm="forward")


@figures
def burgers():
    if path := data.public("operators/burgers.npz"):
        training, tests = read(path)
        x, y = tests["test"]

        def scores(model):
            return error_of(model, x, y), relative_error(model(upsampled(x, 64), ft.Grid(64))[:, ::4], y).item()

        options = {"nodes": (16,) * 4, "order": 4, "periodic": True, "mixer": "fourier"}
        ours = functools.partial(ft.models.FuzzyOperator, 1, 17, 1, **options), 0.01, 0.01, 16
        same, finer = over_seeds(training, scores, 15, ours, (functools.partial(Fno, 17, 1, 16, 32), 0.01, 0.01, 8))
        yield from both(f"Burgers at 16 points after {15 * BUDGET:.0f} s (FNO)", *same, 1)
        yield from both("Those models at 64 points, which neither has seen", *finer, 1)


@figures
def navier_stokes():
    """200 flows train. FNO cannot take scattered points."""
    training, unseen = periodic_flow.pairs(flows.generate(200, 11, seed=1)), flows.generate(50, 11, seed=2)
    x, y = periodic_flow.pairs(unseen)
    points, given, truth = periodic_flow.on_random_half(x, y)

    def scores(model):
        last = relative_error(periodic_flow.rolled_out(model, unseen[:, 0], 10), unseen[:, 10]).item()
        half = math.nan if isinstance(model.model, Fno) else relative_error(model(given, points), truth).item()
        return error_of(model, x, y), last, half

    theirs = functools.partial(Fno, 1, 2, 16, 16), 0.02, 0.01, 8
    step, last, half = over_seeds(training, scores, 40, (periodic_flow.operator, 0.02, 0.01, 8), theirs)
    yield from both(f"A step of generated periodic Navier–Stokes at 32² after {40 * BUDGET:.0f} s (FNO)", *step, 1)
    yield from both("Those models after ten steps", *last, 1)
    yield Figure(
        "The model of the flow on a random half of the points: error over the grid's", half[0] / step[0], most=2
    )


@figures
def poisson_residual():
    for mixer in ("conv", "fourier"):
        errors = []
        for seed in range(3):
            torch.manual_seed(seed)
            errors.append(poisson.error(poisson.train(250, mixer), torch.randn(50, 4)))
        title = f'Poisson\'s equation from its residual alone, 250 steps, `mixer="{mixer}"`: relative error'
        yield Figure(title, np.mean(errors), most=0.05)


@figures
def large_darcy():
    """One seed. Ours is then given other samplings of the test problems, of 4,096 points each."""
    training, unseen = darcy.on_grid(darcy.generate(1000, 64, 0), 64), darcy.generate(50, 128, 1)
    test, seconds = darcy.on_grid(unseen, 64), 180
    ours = on_grids(
        functools.partial(ft.models.FuzzyOperator, 1, 1, nodes=(17, 9, 5, 9, 17)), *training, seconds, 0.005, 0.01, 2
    )
    peer = on_grids(functools.partial(Fno, 1, 2, 12, 16, 0.1), *training, seconds, 0.01, 0.01, 2)
    on_grid = error_of(ours, *test)
    yield from both(f"Generated Darcy at 64² after {seconds * BUDGET:.0f} s (FNO)", on_grid, error_of(peer, *test), 1)

    cloud = torch.rand(4096, 2) * torch.tensor([0.5, 1.0])
    cloud[: len(cloud) // 5, 0] += 0.5
    for name, domain in (
        ("a mesh", uneven_mesh(4096)),
        ("a random cloud, 4 times as dense on one side", ft.PointCloud(cloud)),
    ):
        x, y = darcy.sampled(unseen, domain.points)
        yield Figure(
            f"The model from 64² on {name}: error over the grid's",
            relative_error(ours(x, domain), y).item() / on_grid,
            most=1.5,
        )


def plate():
    """A plate with an elliptic hole, the distance to that, and the solution of ``−Δu = 1`` that is zero on the rims."""
    centre, radii = 0.35 + 0.3 * torch.rand(2), 0.08 + 0.15 * torch.rand(2)
    angles = torch.arange(32) * math.tau / 32
    rim = centre + radii * torch.stack([angles.cos(), angles.sin()], 1)
    points = uneven_mesh(576).points
    points = torch.cat([rim, points[((points - centre) / (radii + 0.02)).norm(dim=1) > 1]])
    faces = scipy.spatial.Delaunay(points).simplices
    mesh = ft.Mesh(points, faces[(faces >= len(rim)).any(1)])
    solution = ft.laplacian(mesh, fixed=mesh.boundary).solve(mesh.mass, 0)
    return mesh, torch.cdist(points, rim).amin(1, keepdim=True), solution[:, None]


def on_plates(make, training, tests, seconds, rate):
    model = Standardised(make(), *(torch.cat([item[part] for item in training]) for part in (1, 2)))

    def error(mesh, x, y):
        return relative_error(model(x, mesh)[None], y[None])

    trained(model, lambda: error(*training[torch.randint(len(training), ())]), seconds, rate, 0.01)
    return np.mean([error(*item).item() for item in tests])


@figures
def plates():
    items = [plate() for _ in range(350)]
    sides = (functools.partial(ft.models.FuzzyOperator, 1, 1), 0.01), (Gino, 0.01)
    own, peer = (
        np.mean([on_plates(make, items[:300], items[300:], 30, rate) for _ in range(3)]) for make, rate in sides
    )
    yield from both(f"Generated plates with a hole after {30 * BUDGET:.0f} s (GINO)", own, peer, 1)


@figures
def fuzzy_conv_scale():
    """A new cloud at each step, so its weights are found each time."""
    layer = ft.nn.FuzzyConv(32, 32, 33)

    def stepper(count):
        points, x = torch.rand(count, 2), torch.randn(count, 32, requires_grad=True)
        return lambda: layer(x, points.clone()).square().sum().backward()

    large = stepper(1_000_000)
    title = "`FuzzyConv` of 32 channels and backward on a new cloud of 1,000,000"
    yield Figure(f"{title}, memory: GB", peak(large)[0] / 1e9, most=4)
    seconds = timed(large)[0]
    yield Figure(f"{title}, time: s", seconds)
    yield Figure(f"{title}, growth: time over that for a tenth", seconds / timed(stepper(100_000))[0], most=12)
