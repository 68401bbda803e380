"""Solves that fall back, shifts and widths that vary, and sums that skip what they can."""

import math

import pytest
import torch

import torchft as ft
from tests.helpers import close, gradcheck, rand
from torchft.linalg.preconditioners import Entries, Vecchia
from torchft.summation.outside import Outside
from torchft.transforms import shifted


class ThinPlate(ft.kernels.Radial):
    def profile(self, r):
        return r * r * r.clamp(min=1e-30).log()


@pytest.fixture(params=["factored", "iterated", "never factored"])
def route(request, monkeypatch):
    if request.param != "factored":
        monkeypatch.setattr(shifted, "_SOLVED_DENSELY", 0)
    if request.param == "never factored":
        monkeypatch.setattr(shifted, "_MOST_FACTORED", 0)


@pytest.mark.parametrize(
    ("kernel", "dim", "shift"),
    [(ft.kernels.Gaussian(0.04), 2, 1e-6), (ft.kernels.Exponential(0.01), 1, 1e-4), (ThinPlate(), 2, 1e-5)],
    ids=["narrow", "series", "thin plate"],
)
def test_hard_systems_are_solved(route, kernel, dim, shift):
    points, f = rand(700, dim), rand(700, 2)
    T = ft.KernelTransform(kernel, points)
    close(T.solve(f, shift), torch.linalg.solve(T.dense() + shift * torch.eye(700), f), 1e-5)


def test_vecchias_factor_is_exact_for_a_markov_kernel():
    points, kernel = rand(200, 1), ft.kernels.Exponential(0.3)
    found = Vecchia.of(
        Entries(points, lambda index: kernel(points[index], points[index])), torch.randperm(200), rand(1, 1) * 0
    )
    assert float(found.logdet()) == pytest.approx(float(kernel(points, points).logdet()), rel=2e-3)


def test_a_shift_for_each_point_or_item(device, route):
    points, f = rand(3, 50, 2), rand(3, 50, 1)
    T, one = (
        ft.KernelTransform(ft.kernels.Gaussian(0.2), points),
        ft.KernelTransform(ft.kernels.Gaussian(0.2), points[0]),
    )
    for shift in (rand(50) + 0.01, rand(3, 50) + 0.01, rand(3) + 0.01, rand(3, 1, 1) + 0.01):
        matrix = T.dense() + (shift.view(3, 1) if shift.numel() == 3 else shift).expand(3, 50).diag_embed()
        close(T.solve(f, shift), torch.linalg.solve(matrix, f), 1e-7)
        close(T.logdet(shift), matrix.logdet(), 1e-9)
    close(one.solve(f[0], ft.nn.Positive(0.5)), one.solve(f[0], 0.5), 1e-6)
    noise = rand(50) + 0.05
    close(one.logdet(noise, probes=400), one.logdet(noise), 0.05)
    with pytest.raises(ValueError, match="one for each point"):
        T.solve(f, rand(7))


def test_gradients_in_a_shift_for_each_point(route):
    T, f = ft.KernelTransform(ft.kernels.Gaussian(0.3), rand(8, 2)), rand(8)
    gradcheck(lambda shift: T.solve(f, shift).sum() + T.logdet(shift), rand(8) + 0.1)


@pytest.mark.parametrize("kind", [ft.kernels.Gaussian, ft.kernels.Multiquadric, ThinPlate])
@pytest.mark.parametrize("axes", [1, 2])
def test_a_width_for_each_item(device, kind, axes):
    points, f, widths = rand(3, 20, 2), rand(3, 20, 1), rand(3, 1, axes) + 0.2
    for normalize in (None, "row") if kind is not ThinPlate else (None,):
        each = [ft.KernelTransform(kind(w[0]), p, normalize)(x) for w, p, x in zip(widths, points, f, strict=True)]
        close(ft.KernelTransform(kind(widths), points, normalize)(f), torch.stack(each))
    with pytest.raises(ValueError, match="does not fit"):
        ft.KernelTransform(kind(widths[:2]), points)(f)


@pytest.mark.parametrize("tol", [1e-3, None])
def test_a_prediction_keeps_the_accuracy_of_its_weights(tol):
    places, queries = torch.rand(2, 10_000, 2)
    weights = 1e3 * torch.randn(5000)
    places[5000:] = places[:5000] + 1e-4  # so that they cancel, as solved ones do
    weights = torch.cat([weights, -weights])
    exact = ft.KernelTransform(ft.kernels.Gaussian(0.2), places).at(queries)(weights.double())
    close(ft.KernelTransform(ft.kernels.Gaussian(0.2), places, tol=tol).at(queries)(weights), exact, tol or 1e-5)


def test_weights_too_large_for_float32_are_named():
    T = ft.KernelTransform(ft.kernels.Gaussian(0.3), torch.rand(300, 2))
    with pytest.warns(UserWarning, match="float64 signal") as caught:
        T.solve(torch.randn(300), 1e-7)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("dim", [1, 2])
def test_normalised_rows_far_outside_the_data(dim):
    points, targets = rand(10_000, dim), (3 * rand(10_000, dim) - 1).requires_grad_()
    width, f = torch.tensor(0.15, dtype=torch.float64, requires_grad=True), torch.randn(10_000, 2).double()

    def results(count, tol):
        T = ft.KernelTransform(ft.kernels.Gaussian(width), points, "row", target=targets[:count], tol=tol)
        out = T(f)[:200]
        back = T.adjoint()(torch.nn.functional.pad(f[:200], (0, 0, 0, count - 200)))
        return out, back, *torch.autograd.grad(out.square().sum(), [width, targets])

    for fast, exact in zip(results(10_000, 1e-5), results(200, None), strict=True):
        close(fast, exact, 1e-5)


@pytest.mark.parametrize(("dim", "width"), [(1, 0.02), (2, 0.03), (3, 0.1)])
def test_a_far_target_meets_only_the_sources_that_count(dim, width):
    points, targets, f = 0.15 * torch.randn(8000, dim).double(), 5 * rand(5000, dim) - 2.5, rand(8000)
    mass = rand(8000) ** 8 + 1e-12
    boxes = Outside.of(targets / width, points / width, mass[:, None], 1e-5).boxes
    assert sum(len(box.rows) * len(box.columns) for box in boxes) < 8000 * 5000 / 2
    out = ft.KernelTransform(ft.kernels.Gaussian(width), points, "row", target=targets, mass=mass, tol=1e-5)(f)
    close(out[:300], (mass.log() - 0.5 * (torch.cdist(targets[:300], points) / width) ** 2).softmax(1) @ f, 1e-5)


def test_a_solve_evaluates_a_kernel_of_your_own_only_a_few_times(monkeypatch):
    monkeypatch.setattr(shifted, "_SOLVED_DENSELY", 0)
    pairs = []

    class Counted(ThinPlate):
        def profile(self, r):
            pairs.append(r.numel())
            return super().profile(r)

    points, f = rand(800, 2), rand(800)
    kernel = ft.kernels.Gaussian(0.1) + 2 * Counted()
    x = ft.KernelTransform(kernel, points).solve(f, 1e-4)
    assert sum(pairs) < 4 * 800**2
    close(kernel(points, points) @ x + 1e-4 * x, f, 1e-6)


def test_a_compact_factor_spares_a_network_the_far_pairs():
    net, seen = torch.nn.Linear(2, 1).double(), []

    def learned(x, y):
        seen.append(x.shape[-2] * y.shape[-2])
        return net(x[..., :, None, :] - y[..., None, :, :])[..., 0].tanh()

    points, f = rand(2500, 2).requires_grad_(), rand(2500, 2)
    kernel = ft.kernels.Triangular(math.sqrt(20 / 2500 / math.pi)) * learned
    T = ft.KernelTransform(kernel, points)
    found = T(f)
    assert sum(seen) < 2500**2 / 8
    matrix = kernel(points, points)
    close(found, matrix @ f), close(T.adjoint()(f), matrix.mT @ f)
    for fast, exact in zip(
        *(torch.autograd.grad(out.sum(), [points, net.weight]) for out in (found, matrix @ f)), strict=True
    ):
        close(fast, exact)


@pytest.mark.parametrize("normalize", [None, "row"])
def test_a_ragged_batch_goes_in_groups_of_like_size(device, normalize):
    clouds = [ft.PointCloud(rand(size, 2), mass=rand(size)) for size in (30, 900, 35, 200, 31)]
    f, kernel = rand(2, 1196, 2), ft.kernels.Gaussian(0.2)
    T = ft.KernelTransform(kernel, ft.batch(clouds), normalize)
    each = [ft.KernelTransform(kernel, cloud, normalize) for cloud in clouds]
    parts = f.split([len(cloud) for cloud in clouds], 1)
    close(T(f), torch.cat([own(part) for own, part in zip(each, parts, strict=True)], 1))
    close(T.adjoint()(f), torch.cat([own.adjoint()(part) for own, part in zip(each, parts, strict=True)], 1))
