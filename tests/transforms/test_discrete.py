import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchft as ft
from tests.helpers import blob, close, gradcheck, rand, randn
from torchft import partitions as P

KINDS = [P.Triangular, P.RaisedCosine, P.BSpline, P.Bernstein, P.Shepard]


@pytest.mark.parametrize("kind", KINDS)
@given(st.lists(st.floats(0.1, 3), min_size=2, max_size=7))
def test_memberships_form_a_partition(kind, gaps):
    nodes = torch.tensor(gaps).double().cumsum(0)
    T = ft.DiscreteTransform(kind(nodes=nodes), rand(50) * nodes[-1])
    memberships = T.inverse(torch.eye(len(nodes)).double())
    assert (memberships >= -1e-15).all()
    close(memberships.sum(1), torch.ones(50))
    if kind not in (P.BSpline, P.Bernstein):
        close(T.inverse(torch.eye(len(nodes)).double(), nodes), torch.eye(len(nodes)))


@pytest.mark.parametrize("kind", KINDS)
@given(
    st.lists(st.integers(1, 14), min_size=1, max_size=3),
    st.integers(0, 3),
    st.floats(1, 6),
    st.booleans(),
    st.booleans(),
)
def test_polynomials_come_back(kind, shape, degree, spacing, scatter, masked):
    grid = ft.Grid(shape).to(torch.float64)
    domain = grid.points + rand(len(grid), len(shape)) / 2 if scatter else grid
    f = (1 + (domain if scatter else grid.points) @ randn(len(shape)) / 9) ** degree
    f = f if scatter else f.view(shape)
    known = (torch.rand(f.shape) < 0.7) | (f == f.max()) if masked else torch.ones_like(f, dtype=torch.bool)
    T = ft.DiscreteTransform(kind(spacing), domain, degree)
    back = T.inverse(T(torch.where(known, f, math.nan), known) if masked else T(f))
    close(back.view(f.shape)[known], f[known], 1e-5)


@pytest.mark.parametrize("degree", [0, 1, 2])
def test_components_minimise_their_weighted_error(device, degree):
    cloud, f, weights = ft.PointCloud(rand(300, 2)), randn(300), rand(300)
    T = ft.DiscreteTransform(P.Triangular(count=3), cloud, degree)
    offsets = cloud.points - T.nodes[1, 2]
    x, y = offsets.mT
    design = torch.stack([x**0, x, y, x * x, x * y, y * y], 1)[:, : math.comb(degree + 2, 2)]
    scale = ((1 - offsets.abs() / (T.nodes[1, 1] - T.nodes[0, 0])).relu().prod(1) * cloud.mass * weights).sqrt()[
        :, None
    ]
    close(T(f, weights)[1, 2].view(-1), torch.linalg.lstsq(scale * design, scale * f[:, None]).solution[:, 0])


def test_components_equal_the_continuous_transform_at_the_nodes(device):
    grid, f = ft.Grid((13, 10)), randn(13, 10)
    T = ft.DiscreteTransform(P.Triangular(3), grid)
    continuous = ft.KernelTransform(
        lambda p, q: (1 - (p[:, None] - q).abs() / 3).relu().prod(-1), grid.to(torch.float64), "row"
    )
    close(T(f).flatten(), continuous.at(T.nodes.flatten(0, 1))(f))


@pytest.mark.parametrize(("degree", "order"), [(0, 1), (1, 2), (2, 3)])
def test_order_of_convergence(degree, order):
    x = torch.linspace(0, 1, 4001, dtype=torch.float64)
    transforms = [ft.DiscreteTransform(P.Triangular(h), x, degree) for h in (0.05, 0.025)]
    coarse, fine = ((T.inverse(T((3 * x).sin())).flatten() - (3 * x).sin()).abs().max() for T in transforms)
    assert math.log2(coarse / fine) > order - 0.1


@pytest.mark.parametrize("radius", [2, 3, 5])
def test_agrees_with_opencv(radius):
    cv2 = pytest.importorskip("cv2")
    image = np.random.default_rng(0).random((8 * radius + 1, 7 * radius + 1, 3), np.float32)
    kernel, mask = cv2.ft.createKernel(cv2.ft.LINEAR, radius, chn=3), np.ones(image.shape[:2], np.uint8)
    for degree, process, inner in (
        (0, cv2.ft.FT02D_process, slice(None)),
        (1, cv2.ft.FT12D_process, slice(2 * radius, -2 * radius)),
    ):
        T = ft.DiscreteTransform(P.Triangular(radius), ft.Grid(image.shape[:2]), degree)
        close(T.inverse(T(image))[inner, inner], process(image, kernel, mask=mask)[inner, inner], 1e-5)


@pytest.mark.parametrize("degree", [0, 1])
def test_a_constant_reaches_the_border(backend, degree):
    T = ft.DiscreteTransform(P.Triangular(4), ft.Grid((15, 15)), degree)
    close(T.inverse(T(torch.ones(15, 15, 1))), torch.ones(15, 15, 1), 1e-5)
    with pytest.raises(ValueError, match="no value"):
        T(torch.ones(15, 15), torch.zeros(15, 15, dtype=torch.bool))


def test_degree_one_finds_the_gradient_and_resamples():
    grid, finer = ft.Grid((9, 9), spacing=0.5), ft.Grid((17, 17), spacing=0.25)
    T, slope = ft.DiscreteTransform(P.RaisedCosine(1.0), grid, 1), torch.tensor([[2.0], [-3.0]])
    components = T((grid.points @ slope).view(9, 9, 1))
    close(components[..., 1:], slope[:, 0].expand(5, 5, 2), 1e-5)
    close(T.inverse(components, finer), (finer.points @ slope).view(17, 17, 1), 1e-5)


@pytest.mark.parametrize("side", [12, 60])
def test_least_squares_inverse_has_the_components(side):
    T = ft.DiscreteTransform(P.Triangular(3), ft.Grid((side, side)))
    components = T(randn(side, side))
    close(T(T.pinv()(components)), components, 1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_gradcheck(device, kind):
    def apply(x, points, nodes, weights):
        T = ft.DiscreteTransform(kind(nodes=nodes), points, 1)
        return T.inverse(T(x, weights) + T(x))

    gradcheck(apply, randn(60, 2), rand(60, 2), torch.tensor([-0.1, 0.45, 1.1]).double(), rand(60) + 0.5)


def test_diffusion_partition(device):
    mesh = blob(200)
    T = ft.DiscreteTransform(P.Diffusion(30), mesh)
    close(T.inverse(T(torch.ones(200))), torch.ones(200), 1e-6)
    close(T.inverse(T(mesh.points)), mesh.points, 0.25)
    gradcheck(
        lambda p: ft.DiscreteTransform(P.Diffusion(3, 0.3), ft.Mesh(p, blob().faces))(blob().points), blob().points
    )


def test_nodes_without_samples():
    T = ft.DiscreteTransform(P.Triangular(1.0), [0.0, 0.25, 4.0], 1)
    assert T.covered().tolist() == [True, True, False, False, True]
    close(T(torch.tensor([1.0, 2.0, 3.0])), [[1, 4], [2, 0], [0, 0], [0, 0], [3, 0]], 1e-6)


@pytest.mark.parametrize("nodes", [[0, 2, 1], [0, 1, 1]])
def test_bad_nodes(nodes):
    with pytest.raises(ValueError, match="strictly increasing"):
        P.Triangular(nodes=nodes)


@pytest.mark.parametrize("degree", [0, 1])
def test_each_shape_of_a_batch_has_its_own_seeds(device, degree):
    shapes = [blob(60), blob(45)]
    alone = [ft.DiscreteTransform(P.Diffusion(5), shape, degree)(shape.points.sin()) for shape in shapes]
    batch = ft.batch(shapes)
    close(ft.DiscreteTransform(P.Diffusion(5), batch, degree)(batch.points.sin()), torch.cat(alone))
