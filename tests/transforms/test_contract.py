"""What every transform promises. A new kind needs one line in KINDS."""

import copy
import pickle

import pytest
import torch

import torchft as ft
from tests.helpers import blob, close, gradcheck, rand, randn, ring
from torchft import filters, kernels, partitions


def kernel(normalize=None, **options):
    return ft.KernelTransform(kernels.Gaussian(0.3), blob(), normalize, **options)


def heat(method="auto", **options):
    return ft.SpectralTransform(filters.Diffusion(0.05), blob(), method, tol=1e-11, **options)


def running_sum(x):
    return x.cumsum(0)


def running_sum_adjoint(y):
    return y.flip(0).cumsum(0).flip(0)


KINDS = {
    "kernel": kernel,
    "row": lambda: kernel("row"),
    "symmetric": lambda: kernel("symmetric"),
    "rectangular": lambda: kernel("symmetric", target=blob(25)),
    "landmarks": lambda: kernel(landmarks=20),
    "indefinite": lambda: ft.KernelTransform(kernels.Multiquadric(0.5), rand(30, 2)),
    "tiled": lambda: ft.KernelTransform(kernels.Sigmoid(3.0) * kernels.Exponential(1.0), rand(30, 4)),
    "kernel on a batch": lambda: ft.KernelTransform(kernels.Gaussian(0.3), ft.batch([blob(12), blob(20)]), "row"),
    "kernel on a grid": lambda: ft.KernelTransform(kernels.Exponential(2.0), ft.Grid((4, 7)).to(torch.float64)),
    **{method: lambda method=method: heat(method) for method in ("eigen", "chebyshev", "rational", "pade")},
    "truncated": lambda: heat(k=9),
    "commute time": lambda: ft.SpectralTransform(filters.CommuteTime(), ring(20, rand(20) + 1), "rational", tol=1e-11),
    "filter on a batch": lambda: ft.SpectralTransform(filters.BandPass(3.0, 4.0), ft.batch([blob(12), blob(20)])),
    "discrete": lambda: ft.DiscreteTransform(partitions.Triangular(3), ft.Grid((8, 9)).to(torch.float64)),
    "degree 1": lambda: ft.DiscreteTransform(partitions.RaisedCosine(4), ft.Grid((8, 9)).to(torch.float64), 1),
    "scattered": lambda: ft.DiscreteTransform(partitions.BSpline(0.5), ft.PointCloud(rand(80, 2)), 1),
    "seeded": lambda: ft.DiscreteTransform(partitions.Diffusion(6), blob()),
    "adaptive": lambda: ft.DiscreteTransform(partitions.Adaptive(7), blob()),
    "adaptive on a batch": lambda: ft.DiscreteTransform(partitions.Adaptive(ratio=9), ft.batch([blob(), blob(25)]), 1),
    "given": lambda: ft.DiscreteTransform(partitions.Given(rand(40, 6)), blob()),
    "read where it is thin": lambda: ft.DiscreteTransform(partitions.Triangular(0.2), rand(30, 2), 1).at(rand(9, 2)),
    "identity": lambda: ft.identity(blob()) - kernel() / 2,
    "root of rows": lambda: kernel("row") ** 0.5,
    "resampled": lambda: ft.DiscreteTransform(partitions.Triangular(0.2), rand(50, 1)).at(rand(9, 1)),
    "user's": lambda: ft.LinearTransform(running_sum, running_sum_adjoint, rand(20, 1)),
    "sampling": lambda: ft.Sampling(blob(), [3, 1, 7, 20, 9]),
    "extension": lambda: ft.Extension(blob(15), blob()),
    "interpolated": lambda: heat().at(blob(25)),
    "sum": lambda: 2 * kernel() - heat() / 3,
    "composed": lambda: kernel("row") @ heat(),
    "adjoint": lambda: kernel("row").adjoint(),
    "inverse": lambda: kernel("row").pinv(8),
    "regularised": lambda: kernel().pinv(regularization=0.1),
    "power": lambda: kernel().power(0.5, 10),
    "mercer": lambda: heat().mercer(6),
}


@pytest.fixture(params=KINDS)
def T(request, device):
    return KINDS[request.param]()


def signal(T, *lead, side=0):
    space = T.signal_spaces()[side]
    return randn(*lead, *space.shape, 2 * space.terms)


def flat(x, *lead):
    return x.reshape(*lead, -1, 2)


def whitened(T):
    source, target = T.masses()
    return target.sqrt()[:, None] * T.dense() / source.sqrt()


def test_applies_its_matrix(T):
    x = signal(T, 3)
    close(flat(T(x), 3), T.dense() @ flat(x, 3))
    assert T(x.float()).dtype == torch.float32 and T(x.half()).dtype == torch.float16 and T(x).device == x.device
    close(T(x.numpy(force=True)), T(x))
    assert T(x[:0]).shape == (0, *T(x).shape[1:])


def test_the_public_contract(T):
    ft.testing.check_transform(T, 1e-8)


def test_adjoint(T):
    (source, target), x, y = T.masses(), signal(T), signal(T, side=1)
    close(target @ (flat(T(x)) * flat(y)), source @ (flat(x) * flat(T.adjoint()(y))))


def test_membership(T):
    close(T.membership([2, 0]).flatten(1), (T.dense() / T.masses()[0])[[2, 0]])
    assert T.membership(1).shape == (*T.signal_spaces()[0].shape, 1)


def test_norms_and_bounds(T):
    (source, target), x = T.masses(), signal(T)
    close(T.norm(), whitened(T).norm())
    close(T.inner(3 * T), 3 * T.norm() ** 2)
    close(T.distance(3 * T), 2 * T.norm())
    close(T.norm(probes=3000), T.norm(), 0.05)
    size = (source @ flat(x) ** 2).sqrt()
    assert ((target @ flat(T(x)) ** 2).sqrt() <= T.norm() * size).all()
    assert (flat(T(x)).abs() <= (T.dense() / source.sqrt()).norm(dim=1, keepdim=True) * size + 1e-12).all()


def test_singular_triplets(T):
    left, values, right = T.svd(4)
    close(values, torch.linalg.svdvals(whitened(T))[:4], 1e-8)
    close(T.dense() @ right, left * values, 1e-7)
    close(right.mT @ (T.masses()[0][:, None] * right), torch.eye(4), 1e-8)


def test_pseudo_inverses(T):
    matrix, identity = whitened(T), torch.eye(T.dense().shape[1])
    u, s, vh = torch.linalg.svd(matrix)
    rank = next(rank for rank in range(3, len(s) + 1) if rank == len(s) or s[rank] < 0.999 * s[rank - 1])
    close(whitened(T.pinv(rank)), vh[:rank].mT / s[:rank] @ u[:, :rank].mT, 1e-7)
    close(
        whitened(T.pinv(regularization=0.25)), torch.linalg.solve(matrix.mT @ matrix + 0.25 * identity, matrix.mT), 1e-7
    )


def test_derivatives_in_the_signal(T):
    x = signal(T).requires_grad_()
    gradcheck(T, x, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(lambda x: T(x) ** 2, [x], fast_mode=True)
    close(torch.vmap(T)(torch.stack([x, 2 * x]))[1], 2 * T(x))
    close(torch.func.grad(lambda x: T(x).square().sum())(x), torch.autograd.grad(T(x).square().sum(), x)[0])


def test_copies_and_casts(T):
    x = signal(T)
    expected = T(x)
    for other in (pickle.loads(pickle.dumps(T)), copy.deepcopy(T)):
        other.load_state_dict(T.state_dict())
        close(other(x), expected)
    assert other.to(torch.float32).dense().dtype == torch.float32
    close(other(x.float()), expected, 1e-3)
    with torch.autocast(x.device.type, torch.bfloat16):
        close(T(x.float()), expected, 1e-3)


def test_bad_signals(T):
    with pytest.raises(ValueError, match="signal must have shape"):
        T(randn(1001, 2))
    with pytest.raises(ValueError, match="signal must be finite"):
        T(signal(T) * torch.nan)
    with pytest.raises(ValueError, match="rank must be between"):
        T.pinv(1000)
