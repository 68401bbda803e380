"""Draws a domain, a transform and its numbers, and compares the result and every gradient with a dense formula.

``TORCHFT_DRAWS=2000 pytest tests/differential`` makes a long run, which also takes in the largest sizes.
"""

import os
import random
from typing import NamedTuple

import pytest
import torch

import torchft as ft
from tests.differential import dense
from tests.helpers import blob, rand, randn
from torchft import filters, kernels, partitions

DRAWS = int(os.environ.get("TORCHFT_DRAWS", "60"))
LONG = DRAWS > 200
# On both sides of the sizes at which algorithms switch: 256 and 300 + 6 k (dense spectra), 1448 (tiles), 4096.
SPECTRAL_SIZES = [12, 60, 256, 257, 330, 420] * 30 + [1100, 1100, 1100, 4097] * LONG
KERNEL_SIZES = [1, 2, 9, 65, 300] * 4 + [1448, 1460]

pytestmark = pytest.mark.filterwarnings("ignore:.*degenerate", "ignore:a rank of")


class Shape(NamedTuple):
    """A ``geometry`` tensor, and how the package and the dense formulas make their operators of it."""

    geometry: torch.Tensor
    domain: object
    operator: object


def draw_mesh(draw, size):
    flaw = draw.choice(["none", "symmetric", "sliver", "degenerate", "unused", "pieces", "far", "tiny"])
    mesh = ft.shapes.torus(max(4, size // 10), 10) if flaw == "symmetric" else blob(size)
    points, faces, extra = mesh.points.double(), mesh.faces, mesh.faces[:0]
    if flaw == "sliver":
        a, b, _ = faces[3]
        points = torch.cat([points, (points[a] + points[b])[None] / 2 * (1 + draw.choice([1e-3, 1e-4]))])
        faces = torch.cat([faces, torch.tensor([[a, b, size]])])
    elif flaw == "degenerate":
        extra = torch.tensor([[1, 1, 5], [2, 2, 2]])
    elif flaw == "unused":
        points = torch.cat([points, rand(2, 3)])
    elif flaw == "pieces":
        points, faces = torch.cat([points, blob(9).points + 3]), torch.cat([faces, blob(9).faces + size])
    points = {"far": points + 300, "tiny": points * 1e-5}.get(flaw, points)
    return Shape(points, lambda p: ft.Mesh(p, torch.cat([faces, extra])), lambda p: dense.mesh_operator(p, faces))


def draw_graph(draw, size):
    flaw = draw.choice(["none", "weak link", "zero edge", "isolated", "star", "uneven mass", "potential", "normalized"])
    nodes = torch.arange(size - 1)
    parents = 0 * nodes if flaw == "star" else (nodes - torch.randint(4, nodes.shape)).clamp(min=0)
    edges, weights = torch.stack([parents, nodes + 1]), (rand(size - 1) + 0.5) * draw.choice([1e-3, 1, 1e4])
    if flaw == "weak link":
        weights[size // 2 - 2 : size // 2 + 3] *= 1e-5
    if flaw in ("zero edge", "normalized"):
        edges, weights = torch.cat([edges, torch.tensor([[0], [size - 1]])], 1), torch.cat([weights, 0 * weights[:1]])
    count = size + (flaw == "isolated")
    mass = (10 ** (-3 * rand(count) * (flaw == "uneven mass"))).float().double()
    potential = (rand(count) * weights.mean() * 0.05).diag() * (flaw == "potential")

    def domain(w):
        if flaw == "potential":
            return ft.Laplacian(operator(w)[0].to(w.dtype))
        graph = ft.Graph.from_edges(edges, w, count, mass=mass.to(w.dtype))
        return ft.laplacian(graph, normalized=True) if flaw == "normalized" else graph

    def operator(w):
        stiffness = dense.graph_stiffness(edges, w.double(), count)
        return stiffness + potential, stiffness.diagonal() if flaw == "normalized" else mass

    return Shape(weights, domain, operator)


def draw_series(draw, size):
    return Shape((rand(size) + 0.1).cumsum(0)[torch.randperm(size)], ft.PointCloud, dense.series_operator)


def draw_batch(draw, size):
    first, second = blob(size), blob(20)

    def domain(p):
        return ft.batch([ft.Mesh(p[:size], first.faces), ft.Mesh(p[size:], second.faces)])

    faces = torch.cat([first.faces, second.faces + size])
    return Shape(torch.cat([first.points, second.points]), domain, lambda p: dense.mesh_operator(p, faces))


def draw_filter(draw, values):
    """Its name, and its numbers for a spectrum with those positive eigenvalues."""
    name = draw.choice(list(dense.FILTERS))
    typical = float(values[min(len(values) - 1, draw.choice([0, 5, len(values) // 2]))])
    time = draw.choice([0.0, 1e-6, 0.3, 3, 1e3]) / typical
    if name == "band":
        return name, [typical, typical * draw.choice([0.02, 0.5, 5])]
    if name in ("mixture", "closure"):
        return name, [draw.choice([0.0, 1e-9, -0.7]), time]
    return name, [time] if name in ("diffusion", "tikhonov") else []


FILTERS = {
    "diffusion": filters.Diffusion,
    "tikhonov": lambda t: filters.Tikhonov(t, 2),
    "band": filters.BandPass,
    "commute": filters.CommuteTime,
    "biharmonic": filters.Biharmonic,
    "mixture": lambda a, t: 1 + filters.Diffusion(t) * a,
    "closure": lambda a, t: lambda s: dense.FILTERS["closure"](s, a, t),
}


def leaves(tensors, dtype):
    """The same numbers twice: for the package in ``dtype``, and for the formulas in float64."""
    rounded = [torch.as_tensor(tensor, dtype=torch.float64).to(dtype) for tensor in tensors]
    return [[tensor.to(kind, copy=True).requires_grad_() for tensor in rounded] for kind in (dtype, torch.float64)]


def gradients(out, cotangent, inputs):
    wanted = [tensor for tensor in inputs if tensor.requires_grad]
    found = iter(torch.autograd.grad(out, wanted, cotangent.to(out.dtype), materialize_grads=True))
    return [next(found) if tensor.requires_grad else None for tensor in inputs]


def assert_near(name, actual, expected, allowed):
    if actual is not None:
        error = float((actual.detach().double() - expected.detach()).norm())
        assert error <= float(allowed), f"{name}: error {error:.3g}, allowed {allowed:.3g}, size {expected.norm():.3g}"


def check_spectral(draw, dtype):
    make = draw.choice([draw_mesh, draw_mesh, draw_graph, draw_graph, draw_series, draw_batch])
    shape = make(draw, draw.choice(SPECTRAL_SIZES))
    (geometry,), (wide_geometry,) = leaves([shape.geometry], dtype)
    stiffness, mass = shape.operator(wide_geometry)
    values = dense.matrix_function(torch.ones_like, stiffness, mass)[1]
    name, numbers = draw_filter(draw, values[values > 0])
    method = draw.choice(["auto", "auto", "eigen", "chebyshev", "rational", *["pade"] * (name == "diffusion")])
    k = draw.choice([3, 10]) if method == "eigen" and make is not draw_batch and draw.random() < 0.7 else None
    while k and k < len(values) and values[k] <= 1.02 * values[k - 1]:  # a cut through a cluster has no one answer
        k += 1
    tol = 1e-5 if dtype == torch.float32 else draw.choice([1e-3, 1e-5, 1e-7])
    root = mass.detach().sqrt()[:, None]
    signal, cotangent = randn(len(mass), 2) * dense.inverse_or_zero(root), randn(len(mass), 2) * root
    (x, *ours), (wide_x, *theirs) = leaves([signal, *numbers], dtype)
    geometry.requires_grad_(draw.random() < 0.5)
    print(make.__name__, len(mass), name, numbers, method, k, tol, dtype, geometry.requires_grad)

    matrix = dense.matrix_function(lambda s: dense.FILTERS[name](s, *theirs), stiffness, mass, k)[0]
    expected = gradients(matrix @ wide_x, cotangent, [wide_x, wide_geometry, *theirs])
    try:
        out = ft.SpectralTransform(FILTERS[name](*ours), shape.domain(geometry), method, k, tol=tol)(x)
        actual = gradients(out, cotangent, [x, geometry, *ours])
    except ft.ConvergenceError:
        assert method in ("chebyshev", "rational") or len(mass) > 4096, "only a series may refuse"
        return

    # The tolerance is a share of the largest gain, or derivative, anywhere up to the top of the spectrum.
    least = float(values[values > 0][0]) if not numbers else 0.0
    along = torch.cat([values, least + (2 * values[-1] - least) * torch.logspace(-12, 0, 3000, dtype=torch.float64)])
    gain = dense.FILTERS[name](along, *theirs).detach().abs().max()
    size, tol = (root * signal).norm(), tol if dtype == torch.float64 else 3 * tol
    assert_near("value", root * out, root * (matrix @ wide_x), tol * gain * size)
    scale = dense.inverse_or_zero(root)
    assert_near("signal", scale * actual[0], scale * expected[0], tol * gain * size)
    slopes = (
        torch.func.jacfwd(lambda p: dense.FILTERS[name](along, *p))([p.detach() for p in theirs]) if numbers else []
    )
    for got, wanted, slope in zip(actual[2:], expected[2:], slopes, strict=True):
        assert_near(
            "parameter", got, wanted, tol * slope.abs().max() * size**2 / len(mass) ** 0.5 * 3 + 1e-12 * gain * size
        )
    spread = (wide_geometry - wide_geometry.mean(0)).detach().abs().max()
    assert_near("geometry", actual[1], expected[1], 30 * tol * (expected[1].norm() + gain * size / spread))


def derive(draw, T, matrix, source_mass, target_mass):
    """An operation of the algebra, on both sides."""
    adjoint = matrix.mT * target_mass / source_mass[:, None]
    operation = draw.choice(["none", "none", "none", "adjoint", "normal", "sum", "inverse"])
    print(operation)
    if operation == "adjoint":
        return T.adjoint(), adjoint
    if operation == "normal" and matrix.abs().max() < 1e6:  # or its fourth power would overflow
        return (T.adjoint() @ T) ** 2, adjoint @ matrix @ adjoint @ matrix
    if operation == "sum":
        return 3 * T - T / 2, 2.5 * matrix
    if operation == "inverse" and max(matrix.shape) < 1000:
        damping = 0.1 * float((adjoint @ matrix).detach().trace()) or 1.0
        identity = torch.eye(matrix.shape[1], dtype=torch.float64)
        return T.pinv(regularization=damping), torch.linalg.solve(adjoint @ matrix + damping * identity, adjoint)
    return T, matrix


def compare(T, matrix, ours, theirs, tol):
    """``ours`` and ``theirs`` are the leaves on which the two depend."""
    (x,), (wide_x,) = leaves([randn(3, matrix.shape[1], 2)], ours[0].dtype)
    cotangent = randn(3, len(matrix), 2)
    space = T.signal_spaces()[0]
    out, wanted = T(x.view(3, *space.shape, -1)).reshape(cotangent.shape), matrix @ wide_x
    size = (matrix.abs() @ wide_x.abs()).norm().detach()
    floor = 1e3 * torch.finfo(x.dtype).tiny ** 0.5  # a product of two results may underflow
    assert_near("value", out, wanted, tol * size + floor)
    found = zip(gradients(out, cotangent, [x, *ours]), gradients(wanted, cotangent, [wide_x, *theirs]), strict=True)
    for place, ((got, expected), leaf) in enumerate(zip(found, [wide_x, *theirs], strict=True)):
        # A gradient may cancel to nothing, so errors also count against the result's size over the leaf's.
        unit = (leaf - leaf.mean(0) if leaf.ndim == 2 and len(leaf) > 1 else leaf).detach().abs().max()
        assert_near(f"gradient {place}", got, expected, 20 * tol * (expected.norm() + (size + floor / tol) / unit))


def check_kernel(draw, dtype):
    size, dimension = draw.choice(KERNEL_SIZES), draw.choice([1, 2, 3, 3, 5, 9])
    name, normalize = draw.choice(list(dense.KERNELS)), draw.choice([None, "row", "symmetric"])
    unit, width = draw.choice([1e-3, 1, 1, 1e3]), draw.choice([0.02, 0.3, 3])
    sources = rand(size, dimension)
    if draw.random() < 0.3:
        sources[: size // 3] = sources[size - size // 3 :]  # duplicates
    reach = draw.choice([0, 0.3, 12, 300]) if name in dense.LOG_KERNELS else draw.choice([0, 0.3])
    targets = sources[torch.randint(size, (draw.choice([1, 40]),))]
    targets = targets + torch.nn.functional.normalize(randn(*targets.shape), dim=1) * reach * width * rand(
        len(targets), 1
    )
    mass, offset = (rand(size) + 0.1) * draw.choice([1e-6, 1, 1e5]), draw.choice([0, 0, 50])
    ours, theirs = leaves([(sources + offset) * unit, (targets + offset) * unit, mass, width * unit], dtype)
    print(name, size, dimension, normalize, unit, width, reach, offset, dtype)
    q, p, w, own_width = ours

    def closure(a, b):
        return 1 / (1 + (a[..., :, None, :] - b[..., None, :, :]).square().sum(-1) / own_width**2)

    kernel = closure if name == "closure" else getattr(kernels, name)(own_width)
    T = ft.KernelTransform(kernel, q, normalize, target=p if reach else None, mass=w)
    q, p, w, h = theirs
    matrix = dense.kernel_matrix(name, h, p if reach else q, q, w, normalize)
    T, matrix = derive(draw, T, matrix, w, torch.ones_like(p[:, 0]) if reach else w)
    compare(T, matrix, ours, theirs, 2e-5 if dtype == torch.float32 else 1e-10)


def check_discrete(draw, dtype):
    size, count, degree = draw.choice([60, 500]), draw.choice([2, 3, 7]), draw.choice([0, 1, 2])
    unit, offset = draw.choice([1e-3, 1, 1e3]), draw.choice([0, 100])
    times = (torch.randperm(size) + 0.8 * rand(size)) / size
    nodes = torch.linspace(0.05, 0.95, count) + 0.03 * rand(count)
    ours, theirs = leaves([(times + offset) * unit, rand(size) + 0.1, (nodes + offset) * unit], dtype)
    print(size, count, degree, unit, offset, dtype)
    T = ft.DiscreteTransform(partitions.Triangular(nodes=ours[2]), ft.PointCloud(ours[0], mass=ours[1]), degree)
    compare(T, dense.discrete_matrix(*theirs, degree), ours, theirs, 2e-5 if dtype == torch.float32 else 1e-9)


@pytest.mark.parametrize("seed", range(DRAWS))
def test_against_dense_formulas(seed):
    torch.manual_seed(seed)
    draw = random.Random(seed)
    check = draw.choices([check_spectral, check_kernel, check_discrete], [6, 3, 1])[0]
    check(draw, draw.choice([torch.float32, torch.float64]))
