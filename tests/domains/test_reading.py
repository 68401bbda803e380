"""Each kind of argument is read in one way, wherever it is given."""

import copy
import warnings

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchft as ft
from tests.helpers import blob, close, rand, randn, ring_edges

EDGES = torch.cat([ring_edges(12), torch.tensor([[0, 3], [5, 9]])], 1)
DENSE = torch.zeros(12, 12).index_put((*EDGES,), torch.tensor(1.0))
DENSE = DENSE + DENSE.mT
GRAPHS = {
    "edge_index": EDGES,
    "NumPy's edge_index": EDGES.numpy().astype(np.int16),
    "dense": DENSE,
    "boolean": DENSE > 0,
    "NumPy's": DENSE.numpy(),
    "SciPy's": scipy.sparse.csr_array(DENSE.numpy()),
    "torch's sparse": DENSE.to_sparse(),
}
LINKED = {
    "laplacian": lambda x, graph: ft.laplacian(graph) @ x,
    "eigenpairs": lambda x, graph: ft.eigenpairs(graph, 4)[0],
    "eigenbasis": lambda x, graph: ft.eigenbasis(graph, 4).filter(torch.cos, x),
    "transform": lambda x, graph: ft.SpectralTransform(ft.filters.Diffusion(0.3), graph)(x),
    "seeds": lambda x, graph: ft.DiscreteTransform(ft.partitions.Diffusion(3), graph)(x),
    "layer": lambda x, graph: ft.nn.SpectralConv(2, 3, 3)(x, graph),
    "network": lambda x, graph: ft.models.GraphNetwork(2, 3, dropout=0)(x, graph),
    "denoise": lambda x, graph: ft.denoise(x, graph, noise=0.5),
    "method": lambda x, graph: ft.denoisers.Tikhonov()(x, 0.5, graph),
    "inpaint": lambda x, graph: ft.inpaint(x, graph, torch.arange(12) != 4),
    "batch": lambda x, graph: ft.laplacian(ft.batch([graph])) @ x,
}


@pytest.mark.parametrize("use", LINKED)
def test_a_graph_in_any_form(use):
    x, results = torch.randn(12, 2), []
    for graph in (ft.Graph(DENSE), *GRAPHS.values()):
        torch.manual_seed(0)
        results.append(LINKED[use](x, graph))
        close(results[-1], results[0], 1e-4)


@pytest.mark.parametrize("array", [EDGES, DENSE])
def test_lists_are_read_as_arrays_are(array):
    close(ft.eigenpairs(array.tolist(), 4)[0], ft.eigenpairs(ft.Graph(DENSE), 4)[0], 1e-6)


def test_the_signal_tells_of_nodes_without_edges():
    x = torch.randn(15)
    assert ft.denoise(x, EDGES, noise=0.5).shape == (15,)
    close(ft.nn.pool(x, EDGES), x.mean(), 1e-6)


def test_only_a_domain_can_keep_its_operators():
    with pytest.raises(ValueError, match="must be a Domain"):
        ft.nn.precompute(EDGES, 4)


def test_targets_and_the_points_of_a_kernel_are_points():
    corners, kernel = torch.tensor([[0, 1], [1, 1]]), ft.kernels.Gaussian(1.0)
    for points in (corners, DENSE):
        close(ft.KernelTransform(kernel, points).dense(), kernel(points, points), 1e-6)
    for layer in (ft.nn.FuzzyConv(1, 1, 3), ft.models.FuzzyOperator(1, 1)):
        x, grid = torch.randn(8, 8, 1), ft.Grid((8, 8))
        close(layer(x, grid, corners), layer(x, grid, corners.float()))


@pytest.mark.parametrize("array", [DENSE.triu(), DENSE - 0.5, DENSE.expand(2, -1, -1), 1 - torch.eye(3)])
def test_what_could_be_either_is_points_with_a_warning(array):
    with pytest.warns(UserWarning, match="could be an adjacency"):
        assert ft.eigenbasis(array, 2).vectors.shape[:-1] == array.shape[:-1]
    with warnings.catch_warnings(action="error"):
        ft.laplacian(randn(6, 6)), ft.laplacian(torch.eye(3))


@given(st.lists(st.integers(0, 5), min_size=7, max_size=20), st.sampled_from(["mean", "sum", "max"]))
def test_pooling_by_a_batch_vector(owners, reduce):
    owners, x = torch.tensor(owners), randn(len(owners), 2)
    expected = x.new_zeros(int(owners.max()) + 1, 2).scatter_reduce(
        0, owners[:, None].expand_as(x), x, {"max": "amax"}.get(reduce, reduce), include_self=False
    )
    close(ft.nn.pool(x, owners, reduce), expected)
    close(ft.nn.from_dense_batch(ft.nn.to_dense_batch(x, owners)[0], owners), x)


def test_whole_numbers_without_repeats_are_times():
    with pytest.warns(UserWarning, match="no repeats"):
        assert ft.nn.pool(randn(3, 2), torch.arange(3)).shape == (2,)
    with warnings.catch_warnings(action="error"):
        assert ft.nn.pool(randn(3, 2), torch.tensor([3, 10, 11])).shape == (2,)


GRID = ft.Grid((20, 22))
MASKED = {
    "denoise": lambda x, mask=None: ft.denoise(x, GRID, mask),
    "image": lambda x, mask=None: ft.denoise_image(x, mask=mask),
    "inpaint": lambda x, mask=None: ft.inpaint(x, GRID, mask),
    "components": ft.DiscreteTransform(ft.partitions.Triangular(4), GRID),
}


@pytest.mark.parametrize("use", MASKED)
def test_a_masked_array_brings_its_mask(use):
    values, hidden, known = randn(20, 22).numpy(), (rand(20, 22) < 0.1).numpy(), (rand(20, 22) < 0.9).numpy()
    array = np.ma.array(np.where(hidden, -9999, values), mask=hidden)
    close(MASKED[use](array), MASKED[use](values, ~hidden))
    close(MASKED[use](array, known), MASKED[use](values, ~hidden & known))


def test_elsewhere_a_mask_that_hides_anything_is_refused():
    T, array = ft.SpectralTransform(ft.filters.Diffusion(1.0), ft.Grid(3)), np.ma.masked_less([1.0, -2.0, 3.0], 0)
    for call in (T, ft.PointCloud, lambda x: T([x, x]), lambda x: ft.nn.SpectralFilter(1)(x, ft.Grid(3))):
        with pytest.raises(ValueError, match="masked array"):
            call(array)
    close(T(np.ma.array(array.data)), T(array.data))


def linear_operators(mesh):
    blur, basis = ft.KernelTransform(ft.kernels.Gaussian(0.5), mesh), ft.eigenbasis(mesh, 40)
    discrete = ft.DiscreteTransform(ft.partitions.Diffusion(40), mesh)
    yield from (
        blur,
        blur.pinv(4),
        discrete,
        discrete.inverse,
        basis.analyze,
        basis.synthesize,
        ft.laplacian(mesh).__matmul__,
    )
    yield ft.SpectralTransform(ft.filters.Wavelets([0.1, 0.2]), mesh)
    yield ft.nn.FTransform1d(2)
    yield lambda x: blur.solve(signal=x, shift=0.1)
    yield lambda x: basis.filter(torch.cos, x)
    yield lambda x: ft.nn.tangent_gradient(x, mesh)[1]
    yield lambda x: ft.nn.SpectralFilter(2, k=9)(x, mesh)


def test_a_linear_operator_takes_a_complex_signal_as_two_real_ones():
    z = torch.complex(randn(40, 2), randn(40, 2))
    for operator in linear_operators(blob()):
        for signal in (z, z.numpy()):
            close(torch.view_as_real(operator(signal)), torch.stack([operator(z.real), operator(z.imag)], -1))


def test_all_else_refuses_complex_values():
    mesh, x = blob(), randn(40, 2)
    calls = [
        lambda: ft.denoise(1j * x, mesh),
        lambda: ft.nn.ShapeBlock(2, k=4)(1j * x, mesh),
        lambda: ft.models.GraphNetwork(2, 2)(1j * x, mesh),
        lambda: ft.models.ShapeNetwork(2, 2, k=4)(1j * x, mesh),
        lambda: ft.eigenbasis(mesh, 4).filter(lambda values: 1j * values, x),
        lambda: ft.eigenbasis(mesh, 4).diagonal(lambda values: 1j * values),
        lambda: ft.nn.DomainLayer().filter_by_series(lambda values: 1j * values, x, mesh),
        lambda: ft.laplacian(mesh).solve(x, torch.tensor(1 + 1j)),
        lambda: ft.KernelTransform(ft.kernels.Gaussian(0.5), mesh).solve(x, torch.tensor(1 + 1j)),
        lambda: ft.denoise(x, mesh, method=lambda y, sigma: 1j * y),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="must be real"):
            call()


LAYERS = {
    "block": lambda: ft.nn.ShapeBlock(2, k=9),
    "features": lambda: ft.nn.GradientFeatures(2),
    "filter": lambda: ft.nn.SpectralFilter(2, "network", k=9),
    "convolution": lambda: ft.nn.SpectralConv(2, 2, 3),
    "nodes": lambda: ft.nn.KernelLayer(torch.eye(3), 0.5),
    "fuzzy": lambda: ft.nn.FuzzyConv(2, 2, 3, 3, hidden=2, bounds=(-2, 2)),
    "operator": lambda: ft.models.FuzzyOperator(2, 1, 3, width=4, nodes=(3,), bounds=(-2, 2)),
    "shapes": lambda: ft.models.ShapeNetwork(2, 3, width=4, depth=1, k=9),
    "graphs": lambda: ft.models.GraphNetwork(2, 3, width=4, depth=1, dropout=0),
}


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_answers_in_the_type_of_its_signal(name):
    layer, mesh, x = LAYERS[name](), blob(), randn(40, 2)
    wide = copy.deepcopy(layer).double()
    out = layer(x.numpy(), mesh)
    assert out.dtype == torch.float64 and wide(x.float(), mesh).dtype == torch.float32
    close(out, wide(x, mesh), 1e-6)
    assert all(gradient.any() for gradient in torch.autograd.grad(out.square().sum(), next(layer.parameters())))


def test_a_positive_serves_as_any_number():
    mesh, x = blob(), randn(40, 1)
    uses = [
        lambda number: ft.laplacian(mesh).solve(x, number),
        lambda number: ft.laplacian(mesh.points, weights="heat", t=number) @ x,
        lambda number: ft.KernelTransform(ft.kernels.Gaussian(0.5), mesh).pinv(regularization=number)(x),
        lambda number: ft.SpectralTransform(ft.filters.Diffusion(0.5), mesh).pinv(regularization=number)(x),
        lambda number: ft.nn.Denoiser(ft.Grid(40), noise=number, method="patches")(x),
        lambda number: ft.denoisers.TotalVariation()(x, number, mesh),
    ]
    for use in uses:
        number = ft.nn.Positive(0.25)
        close(use(number), use(0.25), 1e-6)
        assert torch.autograd.grad(use(number).square().sum(), number.log_ratio)[0] != 0


def test_a_users_own_error_is_not_taken_for_one_of_precision():
    calls = []

    def faulty(values):
        calls.append(1)
        raise RuntimeError("the wrong type of wave")

    with pytest.raises(RuntimeError, match="type of wave"):
        ft.SpectralTransform(faulty, blob())(randn(40))
    assert len(calls) == 1
