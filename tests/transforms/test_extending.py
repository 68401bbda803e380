"""Users' own operators, domains and kernels."""

import pytest
import torch

import torchft as ft
from tests.helpers import blob, close, gradcheck, rand, randn, ring


def of_matrix(matrix, source, target=None, adjoint=None):
    adjoint = matrix.mT if adjoint is None else adjoint
    return ft.LinearTransform(lambda x: matrix @ x, lambda y: adjoint @ y, source, target)


def test_a_linear_transform_has_the_algebra():
    matrix, y = randn(7, 12), randn(3, 7, 2)
    T = of_matrix(matrix, rand(12, 2), rand(7, 2))
    ft.testing.check_transform(T)
    close(T.inverse(y), matrix.pinverse() @ y)
    close((T @ T.adjoint()).spectrum(2)[0], torch.linalg.svdvals(matrix)[:2] ** 2)
    assert T(torch.ones(12)).dtype == torch.float32
    gradcheck(lambda matrix: of_matrix(matrix, rand(12, 2), rand(7, 2)).pinv(3)(y), matrix)


def test_functions_see_the_domains_axes():
    T = ft.LinearTransform(lambda x: x[::2], lambda y: torch.stack([y, 0 * y], 1).flatten(0, 1), (4, 5), (2, 5))
    ft.testing.check_transform(T)
    x = randn(3, 4, 5, 2)
    close(T(x), x[:, ::2])


def test_a_transpose_is_no_adjoint_under_a_mass():
    T = of_matrix(randn(40, 40), blob())
    with pytest.raises(ValueError, match="not the adjoint"):
        T.svd(2)
    with pytest.raises(AssertionError, match="adjoint"):
        ft.testing.check_transform(T)


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (lambda x: x + 1, "linearity"),
        (lambda x: x.mul_(2), "repeatability"),
        (lambda x: x * torch.rand_like(x), "repeatability"),
        (lambda x: x - x.mean(), "channels"),
        (lambda x: x.roll(1, 0), "adjoint"),
        (lambda x: x + x.detach(), "gradient"),
    ],
)
def test_the_contract_finds_faults(function, name):
    with pytest.raises(AssertionError, match=name):
        ft.testing.check_transform(ft.LinearTransform(function, function, 9))


class Loop(ft.Domain):
    def __init__(self, points, gain=1.0):
        super().__init__(len(points), points=points)
        self.gain = gain

    def lengths(self):
        return (self.points.roll(-1, 0) - self.points).norm(dim=1)

    def weighted_edges(self):
        nodes = torch.arange(len(self))
        return torch.stack([nodes, nodes.roll(-1)]), self.gain / self.lengths()

    def measure(self):
        return (self.lengths() + self.lengths().roll(1)) / 2


def test_a_users_domain(tmp_path):
    angles = torch.arange(400, dtype=torch.float64) * 2 * torch.pi / 400
    loop = Loop(torch.stack([angles.cos(), angles.sin()], 1))
    close(ft.eigenpairs(loop, 5)[0], [0.0, 1, 1, 4, 4], 1e-3)
    ft.nn.precompute(loop, 5, tmp_path)
    loop.gain = 2.0
    ft.nn.precompute(loop, 5, tmp_path)
    assert len(list(tmp_path.iterdir())) == 2
    close(ft.eigenpairs(ft.batch([loop, ring(5)]), 3)[0][0], [0.0, 2, 2], 1e-3)
    assert ft.eigenpairs(loop.to(torch.float32), 2)[0].dtype == torch.float32
    ft.testing.check_transform(ft.SpectralTransform(ft.filters.Diffusion(0.01), loop))
    ft.testing.check_transform(ft.KernelTransform(ft.kernels.Gaussian(0.3), loop, "row"))
    ft.testing.check_transform(ft.DiscreteTransform(ft.partitions.Diffusion(5), loop))
    assert (ft.denoise(angles.sin() + 0.2 * randn(400), loop) - angles.sin()).std() < 0.06
    gradcheck(lambda points: ft.eigenpairs(Loop(points), 4)[0], rand(9, 2))


class Deep(torch.nn.Module):
    def __init__(self, middle):
        super().__init__()
        self.network = torch.nn.Sequential(torch.nn.Linear(3, 8), middle, torch.nn.Linear(8, 2))

    def forward(self, x, y):
        return (-9 * (self.network(x)[:, None] - self.network(y)).square().sum(-1)).exp()


@pytest.mark.parametrize("middle", [lambda: torch.nn.BatchNorm1d(8), torch.nn.Dropout])
def test_a_kernel_that_tiles_would_change(middle):
    kernel, points, x = Deep(middle()), torch.rand(1500, 3), torch.randn(1500, 1)
    with pytest.raises(ValueError, match=r"\.eval\(\)"):
        ft.KernelTransform(kernel, points)(x)
    for count, training in ((100, True), (1500, False)):
        with torch.random.fork_rng():
            expected = kernel.train(training)(points[:count], points[:count]) @ x[:count]
        close(ft.KernelTransform(kernel, points[:count])(x[:count]), expected, 1e-5)


def test_a_random_kernel_cannot_be_normalised():
    with pytest.raises(ValueError, match="random"):
        ft.KernelTransform(Deep(torch.nn.Dropout()), torch.rand(50, 3), "row")(torch.randn(50))


@pytest.mark.parametrize(
    "kernel", [lambda x, y: torch.exp(3j * (x @ y.mT)), ft.kernels.Separable(lambda p: 1j * p[:, 0])]
)
def test_a_complex_kernel_is_refused(kernel):
    with pytest.raises(ValueError, match="must be real"):
        ft.KernelTransform(kernel, rand(9, 2))(randn(9))


@pytest.mark.parametrize("shape", [(20, 9), (9, 20)])
def test_gradient_of_a_regularised_inverse_where_singular_values_vanish(shape):
    matrix, y = torch.zeros(shape, dtype=torch.float64), randn(shape[0], 1)
    matrix[:3] = randn(3, shape[1])
    gradcheck(lambda matrix: of_matrix(matrix, shape[1], shape[0]).pinv(regularization=0.5)(y), matrix)
