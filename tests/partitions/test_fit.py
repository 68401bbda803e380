import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchft as ft
from tests.helpers import blob, close, gradcheck, rand, randn
from torchft import partitions as P

PARTITIONS = {
    "hats": lambda: P.Triangular(count=4),
    "too many hats": lambda: P.Triangular(count=13),
    "splines": lambda: P.BSpline(count=5, clamped=True),
    "bernstein": lambda: P.Bernstein(count=4),
    "shepard": lambda: P.Shepard(count=3),
    "heat": lambda: P.Diffusion(5),
    "adaptive": lambda: P.Adaptive(10),
    "given": lambda: P.Given(rand(168, 5)),
}


def projection(T, f, weights):
    """The weighted signal's projection on all that the inverse can give."""
    nodes = T.signal_spaces()[1]
    impulses = torch.eye(nodes.size).double().view(*nodes.shape, -1)
    roots = (T.masses()[0] * weights.flatten()).sqrt()[:, None]
    left, values, _ = torch.linalg.svd(roots * T.inverse(impulses).flatten(0, -2), full_matrices=False)
    left = left[:, values > 1e-11 * values[0]]
    return roots[:, 0], left @ (left.mT @ (roots[:, 0] * f.flatten()))


@pytest.mark.parametrize("degree", [0, 1, 2])
@pytest.mark.parametrize("on_grid", [False, True])
@pytest.mark.parametrize("name", PARTITIONS)
def test_it_is_the_least_squares_fit(name, on_grid, degree):
    domain = ft.Grid((12, 14)).to(torch.float64) if on_grid else ft.PointCloud(rand(168, 2))
    T, f = ft.DiscreteTransform(PARTITIONS[name](), domain, degree), randn(*domain.shape)
    roots, expected = projection(T, f, torch.ones_like(f))
    close(roots * T.inverse(T.fit(f)).flatten(), expected, 1e-5)


@pytest.mark.parametrize("degree", [0, 2])
def test_each_signal_has_its_own_mask_and_size(device, degree):
    T = ft.DiscreteTransform(P.Adaptive(6), ft.PointCloud(rand(120, 2)), degree)
    f, weights = randn(2, 120, 2) * torch.tensor([1e-9, 1e9]), (rand(2, 120, 2) - 0.3).relu()
    found = T.inverse(T.fit(torch.where(weights > 0, f, math.nan), weights))
    for item, channel in ((0, 0), (1, 0), (1, 1)):
        roots, expected = projection(T, f[item, :, channel], weights[item, :, channel])
        close(roots * found[item, :, channel], expected, 1e-6)


def test_where_many_fit_it_stays_near_the_transform():
    T = ft.DiscreteTransform(P.Triangular(count=12), rand(60, 2), 1)
    level = torch.full((60,), 290.0).double()
    close(T.fit(level), T(level), 1e-6)


@given(st.integers(1, 5), st.lists(st.floats(0.2, 2), min_size=5, max_size=9))
def test_clamped_splines_hold_their_polynomials(degree, gaps):
    nodes = torch.tensor([0, *gaps]).double().cumsum(0)
    x = torch.linspace(0, 1, 300).double() * nodes[-1]
    T, f = ft.DiscreteTransform(P.BSpline(nodes=nodes, degree=degree, clamped=True), x), (x - 1) ** degree
    A = T.inverse(torch.eye(len(nodes)).double())
    assert (A >= 0).all()
    close(A.sum(1), torch.ones(300))
    close(T.inverse(T.fit(f), x[1:] - 1e-3), (x[1:] - 1.001) ** degree, 1e-8)


def test_clamped_splines_need_enough_nodes():
    with pytest.raises(ValueError, match="need 4 nodes"):
        ft.DiscreteTransform(P.BSpline(count=3, clamped=True), ft.Grid(9))(torch.ones(9))


@pytest.mark.parametrize("degree", [0, 1])
def test_gradcheck(device, degree):
    def fit(x, points, nodes, weights):
        return ft.DiscreteTransform(P.Triangular(nodes=nodes), points, degree).fit(x, weights)

    gradcheck(fit, randn(60, 2), rand(60, 2), torch.tensor([-0.1, 0.45, 1.1]).double(), rand(60, 2) + 0.5)
    mesh = blob()
    gradcheck(
        lambda x, p: ft.DiscreteTransform(P.Adaptive(4), ft.Mesh(p, mesh.faces), degree).fit(x), randn(40), mesh.points
    )


def test_it_is_linear_to_torchs_tools():
    T, x = ft.DiscreteTransform(P.Adaptive(5), blob()), randn(40, 2)
    close(torch.vmap(T.fit)(x.mT).mT, T.fit(x))
    close(torch.func.jvp(T.fit, (x,), (2 * x,))[1], 2 * T.fit(x))
    close(T.fit(torch.complex(x, -x)).imag, -T.fit(x))
    assert torch.autograd.gradgradcheck(lambda x: T.fit(x).square(), x.requires_grad_(), fast_mode=True)


def test_a_second_derivative_in_the_geometry_is_refused():
    points = rand(30, 1).requires_grad_()
    loss = ft.DiscreteTransform(P.Triangular(count=3), points).fit(randn(30)).square().sum()
    with pytest.raises(NotImplementedError, match="second derivative"):
        torch.autograd.grad(loss, points, create_graph=True)[0].square().sum().backward()


def test_a_nan_is_named():
    with pytest.raises(ValueError, match="signal must be finite"):
        ft.DiscreteTransform(P.Adaptive(5), blob()).fit(torch.full((40,), math.nan))


def test_shepards_power_is_learned():
    times, f = rand(30), randn(30)
    gradcheck(lambda power: ft.DiscreteTransform(P.Shepard(count=5, power=power), times)(f), torch.tensor(2.0).double())
    learned = P.Shepard(count=5, power=torch.nn.Parameter(torch.tensor(2.0)))
    learned.load_state_dict(P.Shepard(count=5).state_dict())
    assert len(list(learned.parameters())) == 1
