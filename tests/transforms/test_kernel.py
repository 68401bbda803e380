import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchft as ft
from tests.helpers import blob, close, gradcheck, peak_growth, rand, randn
from torchft import kernels as K


def first(points):
    return 1 + points[..., 0] ** 2


# A kernel of one number, and its formula in the distance, the dot product and `first` of each point.
FORMULAS = {
    "gaussian": (K.Gaussian, lambda a, r, **_: torch.exp(-(r**2) / (2 * a**2))),
    "exponential": (K.Exponential, lambda a, r, **_: torch.exp(-r / a)),
    "triangular": (K.Triangular, lambda a, r, **_: (1 - r / a).relu()),
    "raised cosine": (K.RaisedCosine, lambda a, r, **_: (r < a) * (1 + torch.cos(math.pi * r / a)) / 2),
    "multiquadric": (K.Multiquadric, lambda a, r, **_: (r**2 + a**2).sqrt()),
    "inverse multiquadric": (K.InverseMultiquadric, lambda a, r, **_: (r**2 + a**2).rsqrt()),
    "polynomial": (lambda a: K.Polynomial(3, a), lambda a, dot, **_: (dot + a) ** 3),
    "sigmoid": (lambda a: K.Sigmoid(a, 0.25), lambda a, dot, **_: torch.tanh(a * dot + 0.25)),
    "sum": (lambda a: a * K.Exponential(1.0) + K.Polynomial(1), lambda a, r, dot, **_: a * torch.exp(-r) + dot + 1),
    "product": (lambda a: K.Exponential(a) * K.Polynomial(1), lambda a, r, dot, **_: torch.exp(-r / a) * (dot + 1)),
    "separable": (lambda a: K.Separable(first, lambda q: a * first(q)), lambda a, both, **_: a * both),
    "modulated": (lambda a: K.Modulated(K.Exponential(a), first), lambda a, r, both, **_: both * torch.exp(-r / a)),
    "normalized": (lambda a: K.Normalized(K.Multiquadric(a)), lambda a, r, **_: (r**2 + a**2).sqrt() / a),
    "callable": (lambda a: lambda x, y: torch.exp(a * x @ y.mT), lambda a, dot, **_: torch.exp(a * dot)),
}


@pytest.mark.parametrize("name", FORMULAS)
@given(st.integers(1, 10), st.floats(0.2, 2))
def test_formula(name, dimension, number):
    (make, formula), x, y = FORMULAS[name], rand(2, 5, dimension), rand(7, dimension)
    expected = formula(number, r=(x[:, :, None] - y).norm(dim=-1), dot=x @ y.mT, both=first(x)[..., None] * first(y))
    close(make(number)(x, y), expected)
    close(ft.KernelTransform(make(number), y, target=x)(torch.eye(7).double()), expected)


@pytest.mark.parametrize("normalize", [None, "row", "symmetric"])
@pytest.mark.parametrize("name", FORMULAS)
def test_gradcheck(device, name, normalize):
    def apply(x, points, mass, number, target):
        T = ft.KernelTransform(FORMULAS[name][0](number), points, normalize, mass=mass)
        return T(x), T.at(target)(x)

    gradcheck(apply, randn(2, 9, 2), rand(9, 2), rand(9) + 0.5, rand(()) + 0.9, rand(4, 2))


def test_normalisations_on_batched_points(device):
    points, mass = rand(3, 20, 2), rand(3, 20) + 0.5
    matrix = K.Gaussian(0.4)(points, points)
    sums = matrix @ mass[..., None]
    for normalize, expected in {
        None: matrix,
        "row": matrix / sums,
        "symmetric": matrix / (sums * sums.mT).sqrt(),
    }.items():
        T, x = ft.KernelTransform(K.Gaussian(0.4), points, normalize, mass=mass), randn(4, 1, 20, 2)
        close(T(x), expected * mass[:, None] @ x)
        close(T.svd(3)[1], torch.linalg.svdvals(expected * (mass[..., None] * mass[:, None]).sqrt())[:, :3])


@pytest.mark.parametrize("count", [20, 450])
@pytest.mark.parametrize(
    ("make", "normalize"), [(K.Gaussian, None), (K.Multiquadric, "symmetric"), (K.Exponential, "row")]
)
def test_gradcheck_of_the_decompositions(device, make, normalize, count):
    def apply(x, points, mass, width):
        T = ft.KernelTransform(make(width), points, normalize, mass=mass)
        return ft.nn.PseudoInverse(T, 4)(x), *T.svd(3)

    gradcheck(apply, randn(count, 2), rand(count, 2) * torch.tensor([1, 0.6]), rand(count) + 0.5, rand(()) / 10 + 0.4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize("count", [60, 600])
def test_surplus_rank_counts_as_zero(device, count, scale, dtype):
    T = ft.KernelTransform(scale * K.Polynomial(1, 0.0), torch.randn(count, 5, dtype=dtype))
    assert T.spectrum(8)[0].count_nonzero() == 5
    close(T.pinv(8).dense(), torch.linalg.pinv(T.dense().double(), rtol=1e-5), 1e-4)


def test_far_from_the_origin(backend):
    near, x = torch.randint(64, (200, 3)) / 16, torch.randn(200)
    expected = ft.KernelTransform(K.Gaussian(0.5), near)(x)
    for far in (near + 1e5, near.double() + 1e9):
        close(ft.KernelTransform(K.Gaussian(0.5), far)(x), expected, 1e-5)
        close(ft.knn(far, 5)[1], ft.knn(near, 5)[1], 0)


def test_narrow_kernel(backend):
    matrix = ft.KernelTransform(K.Gaussian(1e-3), 100 + torch.rand(90, 3) / 100)(torch.eye(90))
    assert (matrix.diagonal() == 1).all() and torch.equal(matrix, matrix.mT)


@pytest.mark.parametrize("make", [K.Exponential, K.Triangular, K.RaisedCosine, K.Gaussian])
def test_coincident_points_have_finite_gradients(backend, make):
    points = torch.tensor([[0.0, 0], [0, 0], [1, 0]], requires_grad=True)
    ft.KernelTransform(make(2.0), points)(torch.arange(3.0)).square().sum().backward()
    assert points.grad.isfinite().all()


@pytest.mark.parametrize("kernel", ["ft.kernels.Gaussian(s)", "lambda x, y: (s * x @ y.mT).exp()"])
def test_linear_memory(kernel):
    setup = "p, x, s = (torch.rand(shape, requires_grad=True) for shape in [(16000, 3), (16000,), ()])"
    assert peak_growth(setup, f"ft.KernelTransform({kernel}, p)(x).sum().backward()") < 500e6  # the matrix has 1024e6


def test_changed_values_are_seen(device):
    sigma, points, x = torch.nn.Parameter(torch.tensor(0.4)), blob().points.clone(), randn(40)
    inverse = ft.KernelTransform(K.Gaussian(sigma), points, "row").pinv(5)
    optimiser = torch.optim.Adam([sigma], 0.05, fused=True)
    for change in (optimiser.step, lambda: points.data.mul_(1.1), lambda: sigma.data.add_(0.1)):
        inverse(x).sum().backward()
        change()
        with torch.no_grad():
            close(inverse(x), ft.KernelTransform(K.Gaussian(float(sigma)), points.clone(), "row").pinv(5)(x))


@pytest.mark.parametrize("width", [0, -1, math.nan, math.inf, "wide"])
def test_bad_width(width):
    with pytest.raises(ValueError, match="sigma"):
        K.Gaussian(width)


def test_unreached_point():
    with pytest.raises(ValueError, match="does not reach"):
        ft.KernelTransform(K.Triangular(0.1), rand(5, 1), "row").at([9.0])(rand(5))


@pytest.mark.parametrize("distance", [0.3, 0.55, 0.7, 5, 500])
@pytest.mark.parametrize("layout", ["single", "leading axis", "batch", "vmap"])
def test_a_normalised_gaussian_is_a_softmax_at_any_distance(device, distance, layout):
    p, x, sigma = torch.rand(200, 3), torch.randn(200, 1), torch.tensor(0.05, requires_grad=True)
    q = torch.cat([p[:5], p[p[:, 0].argmax()][None] + torch.tensor([distance, 0, 0])])
    expected = torch.softmax(-0.5 * (torch.cdist(q.double(), p.double()) / sigma) ** 2, 1) @ x.double()
    kernel = 3 * ft.kernels.Gaussian(sigma)
    if layout == "batch":
        sources, targets = (ft.batch([ft.PointCloud(a, mass=torch.ones(len(a))), ft.PointCloud(p[:3])]) for a in (p, q))
        out = ft.KernelTransform(kernel, sources, "row", target=targets)(torch.cat([x, x[:3]]))[:6]
    elif layout == "vmap":
        out = torch.vmap(lambda q: ft.KernelTransform(kernel, p, "row", target=q)(x))(torch.stack([p[:6], q]))[1]
    else:
        out = ft.KernelTransform(kernel, p, "row", target=q if layout == "single" else torch.stack([p[:6], q]))(x)
    out = out.reshape(-1, 6, 1)[-1]
    close(out, expected, 1e-5)
    close(*(torch.autograd.grad(result.sum(), sigma)[0] for result in (out, expected)), 1e-4)
