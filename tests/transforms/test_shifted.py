"""``solve`` and ``logdet``, factored and by iteration."""

import pytest
import torch

import torchft as ft
from tests.helpers import blob, close, rand, randn
from torchft import kernels
from torchft.linalg import symmetric
from torchft.transforms import shifted


@pytest.fixture(params=["factored", "iterated"])
def way(request, monkeypatch):
    if request.param == "iterated":
        monkeypatch.setattr(shifted, "_SOLVED_DENSELY", 0)
    return request.param


def plus_shift(T, shift):
    matrix = T.dense()
    return matrix + shift * torch.eye(matrix.shape[-1], dtype=matrix.dtype)


CASES = {
    "definite": lambda: (ft.KernelTransform(kernels.Gaussian(0.2), rand(600, 2)), 1e-3),
    "indefinite": lambda: (ft.KernelTransform(kernels.Multiquadric(0.3), rand(600, 2)), 0.37),
    "no mass": lambda: (ft.KernelTransform(kernels.Exponential(0.2), rand(600, 2), mass=(rand(600) - 0.2).relu()), 0.1),
    "batch": lambda: (ft.KernelTransform(kernels.Gaussian(0.2), rand(2, 600, 2), "symmetric"), 0.1),
    "spectral": lambda: (2 * ft.SpectralTransform(ft.filters.Diffusion(0.1), blob(600)), 0.5),
}


@pytest.mark.parametrize("case", CASES)
def test_solve(way, case):
    (T, shift), f = CASES[case](), randn(3, 2, 600, 2)
    close(T.solve(f, shift), torch.linalg.solve(plus_shift(T, shift), f), 1e-6)
    assert T.solve(f.float(), shift).dtype == torch.float32


def test_gradients(way):
    leaves = [
        part.requires_grad_() for part in (rand(400, 2), 0.2 + rand(2) / 9, rand(400), 0.1 + rand(1)[0], randn(400))
    ]
    T, (shift, f) = ft.KernelTransform(kernels.Gaussian(leaves[1]), leaves[0], mass=leaves[2]), leaves[3:]
    ours = torch.autograd.grad(T.solve(f, shift).square().sum(), leaves)
    for found, expected in zip(
        ours, torch.autograd.grad(torch.linalg.solve(plus_shift(T, shift), f).square().sum(), leaves), strict=True
    ):
        close(found, expected, 1e-7)


def test_a_wrong_second_derivative_is_refused(monkeypatch):
    monkeypatch.setattr(shifted, "_SOLVED_DENSELY", 0)
    width = torch.tensor(0.2, requires_grad=True)
    loss = ft.KernelTransform(kernels.Gaussian(width), rand(100, 2)).solve(randn(100), 0.1).sum()
    with pytest.raises(NotImplementedError, match="second derivative"):
        torch.autograd.grad(loss, width, create_graph=True)[0].backward()


@pytest.mark.parametrize(("probes", "tol"), [(None, 1e-9), (200, 0.02)])
def test_logdet(probes, tol):
    leaves = [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in (0.15, 0.05)]
    T = ft.KernelTransform(kernels.Exponential(leaves[0]), rand(700, 2))
    ours, exact = T.logdet(leaves[1], probes), plus_shift(T, leaves[1]).logdet()
    close(ours, exact, tol)
    close(torch.stack(torch.autograd.grad(ours, leaves)), torch.stack(torch.autograd.grad(exact, leaves)), tol)


def test_a_fast_sum_is_made_fine_enough_for_the_true_system():
    points, f = rand(12_000, 2), randn(12_000)
    x = ft.KernelTransform(kernels.Gaussian(0.1), points, tol=1e-5).solve(f, 0.01)
    assert (ft.KernelTransform(kernels.Gaussian(0.1), points)(x) + 0.01 * x - f).norm() < 2e-5 * f.norm()


def test_refusals(way):
    points = rand(300, 2)
    with pytest.raises(ft.ConvergenceError, match="singular"):
        ft.KernelTransform(kernels.Gaussian(0.5), points).solve(randn(300), 0.0)
    with pytest.raises(ValueError, match="signals of one shape"):
        ft.KernelTransform(kernels.Gaussian(0.5), points, target=points[:9]).solve(randn(300), 0.1)
    with pytest.raises(ValueError, match="positive definite"):
        ft.KernelTransform(kernels.Multiquadric(0.5), points).logdet(0.1, 8 if way == "iterated" else None)
    with pytest.raises(ValueError, match="signal must be finite"):
        ft.KernelTransform(kernels.Gaussian(0.5), points).solve(torch.full((300,), torch.nan), 0.1)


@pytest.mark.parametrize("weighted", [False, True])
def test_a_likelihood_from_bands_and_one_factor(weighted, monkeypatch):
    monkeypatch.setattr(symmetric, "_IN_CACHE", 40)
    factors, factorise = [], torch.linalg.cholesky_ex
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda matrix: factors.append(matrix) or factorise(matrix))
    points, f = torch.rand(11, 2, dtype=torch.float64), torch.randn(11, dtype=torch.float64)
    mass = 0.5 + torch.rand(11, dtype=torch.float64) if weighted else torch.ones(11, dtype=torch.float64)
    shifts = 0.1 + torch.rand(11, dtype=torch.float64)

    def likelihood(points, f, shifts):
        T = ft.KernelTransform(ft.kernels.Gaussian(0.3), points, mass=mass)
        return f @ T.solve(f, shifts) + T.logdet(shifts)

    inputs = [part.requires_grad_() for part in (points, f, shifts)]
    matrix = ft.kernels.Gaussian(0.3)(points, points) * mass + shifts.diag()
    assert torch.isclose(likelihood(*inputs), f @ torch.linalg.solve(matrix, f) + matrix.logdet())
    assert len(factors) == 1
    assert torch.autograd.gradcheck(likelihood, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(likelihood, inputs, fast_mode=True)
