"""Operators on periodic boxes, the Fourier mixer, derivatives in the target, and what a state dict records."""

import copy
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchft as ft
from tests.helpers import close, gradcheck, rand
from torchft.domains.reading import as_domain
from torchft.partitions.interpolating import interpolate

MIXERS = ["conv", "fourier"]


def wave(points):
    return torch.sin(math.tau * points + 0.4).prod(-1, keepdim=True)


def operator(dim=2, nodes=(4, 4), **options):
    model = ft.models.FuzzyOperator(1, 1, dim, width=4, nodes=nodes, **options).double()
    for parameter in model.parameters():
        torch.nn.init.normal_(parameter, std=0.3)
    return model


def derivatives(function, points):
    """The values, the gradients and the Laplacians."""
    points = points.clone().requires_grad_()
    values = function(points)
    (slopes,) = torch.autograd.grad(values.sum(), points, create_graph=True)
    rows = [torch.autograd.grad(along.sum(), points, retain_graph=True)[0] for along in slopes.unbind(1)]
    return values, slopes, sum(row[:, axis] for axis, row in enumerate(rows))


@given(st.integers(1, 3), st.integers(2, 4), st.sampled_from(MIXERS), st.booleans())
def test_a_shift_by_one_cell_commutes(dim, order, mixer, others_wrap):
    flags = (True,) + (others_wrap,) * (dim - 1)
    model = operator(dim, order=order, periodic=flags, mixer=mixer)
    grid, x = ft.Grid((8, 7, 5)[:dim], periodic=flags).to(torch.float64), rand(*(8, 7, 5)[:dim], 1)
    close(model(x.roll(2, 0), grid), model(x, grid).roll(2, 0))

    points, target, x, step = rand(150, dim), rand(9, dim), rand(150, 1), torch.eye(dim)[0] / 4
    moved = torch.where(step > 0, (points + step) % 1, points)
    close(model(x, moved), model(x, points), 1e-6)
    close(model(x, moved, target - 11 * step), model(x, points, target), 1e-6)


def test_the_fourier_mixer_is_a_matrix_for_each_frequency():
    layer = ft.nn.FuzzyConv(2, 3, 7, 1, periodic=True, mixer="fourier").double()
    x, grid = rand(7, 2), ft.Grid(7).to(torch.float64)  # a sample at each node, so the transform changes nothing
    spectrum = torch.einsum("ki,kio->ko", torch.fft.rfft(x, dim=0), torch.view_as_complex(layer.conv.weight))
    close(layer(x, grid), torch.fft.irfft(spectrum, 7, dim=0) + layer.conv.bias)


@pytest.mark.parametrize("periodic", [False, True])
def test_padding_keeps_the_ends_of_an_open_box_apart(periodic):
    layer = ft.nn.FuzzyConv(1, 1, 8, 1, periodic=periodic, mixer="fourier").double()
    frequencies = torch.arange(len(layer.conv.weight), dtype=torch.float64)
    shift = torch.exp(-1j * math.tau * frequencies / layer.conv.sizes[0])
    layer.conv.weight.data = torch.view_as_real(shift).view(-1, 1, 1, 2)
    x = 1 + rand(8, 1)
    out = layer(x, ft.Grid(8, 1 / 8 if periodic else 1 / 7).to(torch.float64))
    close(out, torch.cat([x[-1:] * periodic, x[:-1]]))


def test_a_random_half_of_a_periodic_grid_has_nearly_its_components(device):
    layer, grid = ft.nn.FuzzyConv(1, 1, 16, order=4, periodic=True), ft.Grid((32, 32), 1 / 32)
    expected = layer.direct(wave(2 * grid.points), grid).reshape(-1, 1)
    points = grid.points[torch.randperm(1024)[:512]]
    uncorrected = ft.PointCloud(points, mass=ft.PointCloud(points).mass)
    ours, plain = ((layer.direct(wave(2 * points), own) - expected).norm() for own in (points, uncorrected))
    assert ours < 0.02 * expected.norm() and ours < plain / 5

    given_mass = ft.PointCloud(grid.points, mass=grid.mass)
    both = layer.direct(wave(2 * torch.cat([points, grid.points])), ft.batch([points, given_mass]))
    close(both, torch.stack([layer.direct(wave(2 * points), points), expected]), 1e-4)


def test_nodes_beside_a_hole_stay_bounded():
    points = rand(2000, 2)
    points = points[(points - 0.5).norm(dim=1) > 0.3]
    layer = ft.nn.FuzzyConv(1, 1, 16, order=4, periodic=True).double()
    assert layer.direct(torch.randn(20, len(points), 1).sign().double(), points).abs().max() < 4


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("kind", ["grid", "cloud"])
def test_the_input_is_read_with_its_derivatives(kind, periodic, dim):
    side = (40, 24, 14)[dim - 1]
    grid = ft.Grid([side] * dim, 1 / (side - 1 + periodic)).to(torch.float64)
    source = grid if kind == "grid" else ft.PointCloud((grid.points + (rand(len(grid), dim) - 0.5) / side).clamp(0, 1))

    def read(points, x=None, is_smooth=True):
        x = wave(source.points) if x is None else x
        return interpolate(x, source, as_domain(points), None, (periodic,) * dim, is_smooth)

    points = 0.1 + 0.8 * rand(200, dim)
    bounds = (0.002, 0.01, 0.05) if kind == "grid" else (0.005, 0.03, 0.2)
    for found, expected, most in zip(derivatives(read, points), derivatives(wave, points), bounds, strict=True):
        assert (found - expected).norm() < most * expected.norm()
    for is_smooth in (False, True):
        x = rand(len(source), 1)
        close(read(source.points, x, is_smooth), x, 1e-6)


@pytest.mark.parametrize("order", [2, 3, 4])
@pytest.mark.parametrize("source", [lambda: ft.Grid((9, 7)), lambda: rand(60, 2), lambda: rand(200, 2) / 8])
def test_the_output_is_continuous_in_the_target(source, order):
    model, domain = operator(order=order).requires_grad_(False), as_domain(source(), linked=True)
    x = rand(len(domain), 1)

    def jump(count):
        along = torch.linspace(0, 1, count, dtype=torch.float64)
        return model(x, domain, torch.stack([along, 0.9 - 0.8 * along], 1)).diff(dim=0).abs().max()

    assert jump(20_000) < 0.3 * jump(2000)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("source", [lambda: ft.Grid((9, 7)), lambda: rand(80, 2)])
def test_the_second_derivative_integrates_to_the_first(source, periodic):
    model, domain = operator(order=4, periodic=periodic), as_domain(source(), linked=True)
    x = rand(len(domain), 1)
    along = torch.linspace(0, 1, 8001, dtype=torch.float64)[:, None]
    _, first, second = derivatives(lambda t: model(x, domain, torch.cat([t, 0.2 + 0.5 * t], 1)), along)
    close(torch.cumulative_trapezoid(second, along[:, 0]), first[1:, 0] - first[0, 0], 0.01)


def test_second_derivatives_at_the_samples_and_by_torch_func():
    model, points = operator(order=4), rand(40, 2)
    points[1] = points[0]
    for domain, x in ((points, wave(points)), (ft.Grid((6, 6)), rand(6, 6, 1))):
        _, _, laplacians = derivatives(lambda target: model(x, domain, target), points[:4])  # noqa: B023
        close(derivatives(lambda target: model(x, domain, target), points[:4] + 1e-8)[2], laplacians, 1e-3)  # noqa: B023
        hessian = torch.func.hessian(lambda point: model(x, domain, point[None]).sum())  # noqa: B023
        close(torch.vmap(hessian)(points[:4]).diagonal(0, 1, 2).sum(1), laplacians, 1e-6)


def test_gradients_in_the_samples_of_a_periodic_cloud():
    model, x = operator(order=4, periodic=True, mixer="fourier"), rand(60, 1)
    gradcheck(lambda points, target: model(x, points, target), rand(60, 2), rand(5, 2))


@pytest.mark.parametrize("options", [{}, {"order": 4, "periodic": (True, False), "mixer": "fourier"}])
def test_axes_in_other_units_change_nothing(options):
    model, scales = operator(**options), torch.tensor([600.0, 0.02], dtype=torch.float64)
    long = operator(bounds=(0, scales), **options)
    long.load_state_dict(model.state_dict())
    points, target, x = rand(2, 90, 2), rand(7, 2), rand(2, 90, 1)
    close(long(x, points * scales, target * scales), model(x, points, target), 1e-7)
    close(long(x.flatten(0, 1), ft.batch(list(points * scales))), model(x, points).flatten(0, 1), 1e-7)


def test_periods_that_disagree_are_reported():
    layer, x = ft.nn.FuzzyConv(1, 1, 4, 1, periodic=True), torch.ones(8, 1)
    with pytest.raises(ValueError, match=r"period of 0\.8.*give bounds="):
        layer(x, ft.Grid(8, 0.1, periodic=True))
    with pytest.raises(ValueError, match="span several periods"):
        layer(x, torch.linspace(0, 6, 8)[:, None])
    with pytest.warns(UserWarning, match="does not wrap"):
        ft.nn.FuzzyConv(1, 1, 4, 1)(x, ft.Grid(8, periodic=True))


@pytest.mark.parametrize("other", [{"nodes": (4, 5)}, {"order": 3}, {"periodic": (True, False)}])
def test_a_state_dict_is_refused_by_another_lattice(other):
    def make(nodes=4, **options):
        return torch.nn.ModuleDict({"layer": ft.nn.FuzzyConv(1, 1, nodes, **options)})

    state = make().state_dict()
    with pytest.raises(RuntimeError, match=r"for a lattice with nodes=\(4, 4\), order=2 and periodic=\(False, False\)"):
        make(**other).load_state_dict(dict(state))
    make(bounds=(0, 2)).load_state_dict({name: ((tensor + tensor) / 2).half() for name, tensor in state.items()})
    make(**other).load_state_dict({name: tensor for name, tensor in state.items() if "extra" not in name})


def test_the_fourier_operator_is_cast_copied_compiled_and_reset(device):
    model = ft.models.FuzzyOperator(1, 1, width=4, nodes=(4,), order=4, periodic=(True, False), mixer="fourier")
    grid, x = ft.Grid((8, 6), periodic=(True, False)), torch.randn(2, 8, 6, 1)
    expected = model(x, grid)
    close(copy.deepcopy(model).double()(x, grid), expected, 1e-5)
    close(copy.deepcopy(model).bfloat16()(x.bfloat16(), grid).float(), expected, 0.05)
    flat = torch.nn.functional.pad(torch.nn.utils.parameters_to_vector(model.parameters()), (1, 0))
    torch.nn.utils.vector_to_parameters(flat[1:], model.parameters())
    close(model(x, grid), expected, 1e-6)
    assert model(x[:0], grid).shape == (0, 8, 6, 1)
    if device == "cpu":
        close(torch.compile(model, fullgraph=True, backend="aot_eager")(x, grid), expected, 1e-5)
    model.blocks[0].conv.conv.weight.data.fill_(math.nan)
    model.reset_parameters()
    assert model(x, grid).isfinite().all()
