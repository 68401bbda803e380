"""Kernel sums to a tolerance, against the dense matrix."""

import os

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchft as ft
from tests.helpers import close, gradcheck, rand, randn
from torchft import kernels
from torchft.summation import fields, planning


class Matern(kernels.Radial):
    def profile(self, r):
        return (1 + r) * torch.exp(-r)


class Wendland(kernels.Radial):
    def profile(self, r):
        return (1 - r).relu() ** 4 * (4 * r + 1)


class Rational(kernels.Radial):
    def __init__(self, width, power):
        super().__init__(width)
        self.power = torch.nn.Parameter(torch.tensor(power, dtype=torch.float64))

    def profile(self, r):
        return (1 + r) ** -self.power


KERNELS = {
    "gaussian": kernels.Gaussian,
    "exponential": kernels.Exponential,
    "triangular": kernels.Triangular,
    "raised cosine": kernels.RaisedCosine,
    "multiquadric": kernels.Multiquadric,
    "inverse multiquadric": kernels.InverseMultiquadric,
    "matern": Matern,
    "wendland": Wendland,
    "sum": lambda width: kernels.Gaussian(width) + 0.5 * kernels.Exponential(2 * width),
    "difference": lambda width: kernels.Gaussian(width) + -1 * kernels.Gaussian(1.1 * width),
    "product": lambda width: kernels.Gaussian(2 * width) * kernels.Multiquadric(width),
}
LAYOUTS = {
    "volume": rand,
    "surface": lambda n, d: torch.nn.functional.normalize(randn(n, d), dim=1) / 2,
    "clusters": lambda n, d: rand(4, d).repeat(n // 4, 1) + 0.004 * randn(n, d),
    "outlier": lambda n, d: torch.cat([rand(n - 1, d), 50 + rand(1, d)]),
    "lattice": lambda n, d: (8 * rand(n, d)).round() / 8 + 1000,
}


@pytest.fixture
def eager(monkeypatch):
    """Makes pairs seem so dear, and grids so small, that a few points get the plans of many."""
    for name in ("PAIR", "PAIR_IN_TORCH", "_NEAR_PAIR", "_TABLE_PAIR"):
        monkeypatch.setattr(planning, name, getattr(planning, name) * (1e5 if name.startswith("P") else 300))
    monkeypatch.setattr(planning, "_MOST_NODES", (1 << 16, 1 << 19, 1 << 21))


def kinds_of_terms(T):
    plans = [value[2] for key, (_, value) in T._plans.entries.items() if key[0] == "plan"]
    return [type(term) for plan in plans for term in plan or ()]


def norm_of(times, transposed, size):
    """By power iteration."""
    x = randn(size, 1)
    for _ in range(4):
        x = transposed(times(x / x.norm().clamp(min=1e-300)))
    return float(x.norm().sqrt())


@settings(max_examples=int(os.environ.get("TORCHFT_DRAWS", 40)))
@given(
    st.sampled_from(list(KERNELS)),
    st.sampled_from(list(LAYOUTS)),
    st.integers(1, 3),
    st.sampled_from([0.003, 0.03, 0.1, 0.4, 3.0]),
    st.integers(2, 10),
    st.sampled_from([None, 0.0, 1.2]),
    st.sampled_from([None, None, "row", "symmetric"]),
    st.integers(0, 9),
)
def test_the_error_is_within_the_tolerance(eager, kernel, layout, dimension, width, digits, apart, normalize, seed):
    torch.manual_seed(seed)
    points, mass, tol = LAYOUTS[layout](800, dimension), 10 ** (-2 * rand(800)), 10.0**-digits
    target = None if apart is None else points[:600] + apart + 0.01 * randn(600, dimension)
    is_positive = kernel in ("gaussian", "exponential", "multiquadric", "inverse multiquadric", "sum")
    normalize = normalize if is_positive or (apart is None and kernel != "difference") else None
    exact, fast = (
        ft.KernelTransform(KERNELS[kernel](width), points, normalize, target=target, mass=mass, tol=own)
        for own in (None, tol)
    )
    matrix, f = exact.dense(), randn(800, 2)
    roots = mass.sqrt()[:, None], exact.masses()[1].sqrt()[:, None]
    scaled, unit = roots[1] * matrix / roots[0].mT, matrix.abs().max().clamp(min=1e-280)
    assert ((fast(f) - matrix @ f) / unit).norm() <= tol * (matrix @ f / unit).norm() + 1e-20
    error = norm_of(
        lambda x: (roots[1] * fast(x / roots[0]) - scaled @ x) / unit,
        lambda y: (roots[0] * fast.adjoint()(y / roots[1]) - scaled.mT @ y) / unit,
        800,
    )
    assert error <= tol * norm_of(lambda x: scaled @ x / unit, lambda y: scaled.mT @ y / unit, 800) + 1e-20


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("kernel", ["gaussian", "exponential", "matern"])
def test_each_back_end_gives_values_and_gradients(eager, backend, kernel, dimension):
    leaves = [
        part.requires_grad_() for part in (rand(300, dimension), 0.1 + 0.1 * rand(dimension), rand(300), randn(300, 3))
    ]
    results, weights = [], randn(300, 3)
    for tol in (None, 1e-4):
        T = ft.KernelTransform(KERNELS[kernel](leaves[1]), leaves[0], mass=leaves[2], tol=tol)
        out = T(leaves[3])
        results.append([out, *torch.autograd.grad(out, leaves, weights)])
    assert kinds_of_terms(T)
    for exact, fast in zip(*results, strict=True):
        assert (fast - exact).norm() <= 2e-4 * exact.norm()


def test_clusters_get_grids_of_their_own(eager):
    T = ft.KernelTransform(kernels.Exponential(0.3), LAYOUTS["clusters"](6000, 2), tol=1e-6)
    T(randn(6000))
    assert kinds_of_terms(T).count(fields.FarField) > 2


def test_a_profiles_own_parameter_is_learned(eager):
    kernel, points, f = Rational(0.2, 1.5), rand(400, 2), randn(400)
    fast, exact = (
        torch.autograd.grad(ft.KernelTransform(kernel, points, tol=tol)(f).square().sum(), kernel.power)[0]
        for tol in (1e-6, None)
    )
    close(fast, exact, 1e-5)


@pytest.mark.parametrize("tol", [None, 1e-7])
@pytest.mark.parametrize("kernel", ["gaussian", "exponential", "raised cosine", "multiquadric"])
def test_higher_derivatives(eager, kernel, tol):
    leaves = [part.requires_grad_() for part in (rand(40, 2), rand(200, 2), 0.2 + rand(2) / 9, randn(200))]
    target, points, widths, f = leaves

    def derivatives(u):
        (first,) = torch.autograd.grad(u.square().sum(), target, create_graph=True)
        (second,) = torch.autograd.grad(first[:, 0].sum(), target, create_graph=True)
        return [second, *torch.autograd.grad(first.square().sum() + 1e-3 * second.square().sum(), leaves)]

    own = KERNELS[kernel](widths)
    ours = derivatives(ft.KernelTransform(own, points, target=target, tol=tol)(f))
    for found, expected in zip(ours, derivatives(own(target, points) @ f), strict=True):
        close(found, expected, 1e-8 if tol is None else 1e-3)


def test_second_derivative_in_one_width():
    points, f = rand(30, 3), randn(30)
    inputs = [torch.tensor(0.4, dtype=torch.float64, requires_grad=True), points.requires_grad_()]
    assert torch.autograd.gradgradcheck(
        lambda w, p: ft.KernelTransform(kernels.Gaussian(w), p)(f), inputs, fast_mode=True
    )


def test_batches_and_float32(eager):
    points, f = rand(2, 500, 3).float(), torch.randn(3, 2, 500, 2)
    fast, exact = (ft.KernelTransform(kernels.Gaussian(0.2), points, tol=tol) for tol in (1e-5, None))
    close(fast(f), exact(f), 1e-5)
    assert kinds_of_terms(fast) == [fields.FarField] * 2
    close(torch.func.vmap(fast)(f), exact(f), 1e-5)
    with pytest.raises(ValueError, match="float64"):
        ft.KernelTransform(kernels.Gaussian(0.2), points, tol=1e-9)(f)


def test_a_plan_is_kept_until_its_inputs_change(eager):
    points, width, f = rand(500, 2), torch.tensor(0.2), randn(500)
    T = ft.KernelTransform(kernels.Gaussian(width), points, tol=1e-8)
    T(f)
    plans = dict(T._plans.entries)
    T(f)
    assert all(T._plans.entries[key] is entry for key, entry in plans.items())
    points.data.mul_(2), width.data.mul_(0.5)
    close(T(f), T.dense() @ f, 1e-8)
    close(T.spectrum(4)[0], torch.linalg.eigvalsh(T.dense()).flip(0)[:4], 1e-7)


def test_a_compact_kernel_skips_what_it_cannot_reach():
    points, f = rand(10_000, 3), randn(10_000)
    T = ft.KernelTransform(kernels.Triangular(0.05), points)
    close(T(f)[:100], kernels.Triangular(0.05)(points[:100], points) @ f, 1e-13)
    assert kinds_of_terms(T) == [fields.NearField]


@pytest.mark.parametrize("kernel", list(KERNELS))
@pytest.mark.parametrize(("shape", "normalize"), [((1100,), None), ((36, 30), "row"), ((12, 1, 9, 10), None)])
def test_a_grid_is_convolved(kernel, shape, normalize):
    grid, f = ft.Grid(shape, [0.5, 1.0, 2.0, 1.0][: len(shape)]).to(torch.float64), randn(2, *shape, 3)
    ours, plain = (ft.KernelTransform(KERNELS[kernel](3.0), own, normalize) for own in (grid, grid.points))
    close(ours(f), plain(f.flatten(1, -2)).view(f.shape), 1e-11)


@pytest.mark.parametrize("kernel", [kernels.Gaussian, kernels.InverseMultiquadric])
def test_gradient_on_a_grid(kernel):
    gradcheck(lambda w, f: ft.KernelTransform(kernel(w), ft.Grid((33, 32)))(f), 2 + rand(2), randn(33, 32))


def test_a_width_for_each_axis():
    points, widths = randn(20, 3), torch.tensor([0.3, 1, 3]).double()
    close(kernels.Gaussian(widths)(points, points), (-0.5 * torch.cdist(points / widths, points / widths) ** 2).exp())
    close(kernels.Multiquadric([0.7] * 3)(points, points), kernels.Multiquadric(0.7)(points, points))
    with pytest.raises(ValueError, match="one for each of the points' 2 axes"):
        ft.KernelTransform(kernels.Gaussian(widths), points[:, :2])(randn(20))
