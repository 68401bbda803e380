import gc
import math
import pickle
import weakref
from multiprocessing.reduction import ForkingPickler

import pytest
import torch

import torchft as ft
from tests.helpers import afresh, blob, close, cube, gradcheck, rand, randn, ring, ring_edges
from torchft import nn, partitions
from torchft.partitions import adaptive

DOMAINS = {
    "mesh": lambda: blob(300),
    "tetrahedra": lambda: cube(6),
    "image": lambda: ft.Grid((15, 18)).to(torch.float64),
    "batch": lambda: ft.batch([blob(300), blob(40)]),
    "clouds": lambda: rand(2, 200, 3),
}
USES = {
    "filter": lambda x, own: ft.SpectralTransform(ft.filters.Diffusion(0.1), own)(x),
    "kernel": lambda x, own: ft.KernelTransform(ft.kernels.Gaussian(2.0), own, "row")(x),
    "solve": lambda x, own: ft.laplacian(own).solve(x, 1.0),
    "denoise": lambda x, own: ft.denoise(x, own, noise=0.1),
    "eigenpairs": lambda x, own: nn.SpectralFilter(2, k=6).double()(x, own),
    "series": lambda x, own: nn.SpectralFilter(2, k=None).double()(x, own),
    "convolution": lambda x, own: nn.SpectralConv(2, 2, 3).double()(x, own),
    "block": lambda x, own: nn.ShapeBlock(2, k=6).double()(x, own),
    "padding": lambda x, own: nn.from_dense_batch(nn.to_dense_batch(x, own)[0], own),
}


def coarse(domain, count):
    return ft.DiscreteTransform(partitions.Adaptive(count), domain).coarse


@pytest.fixture
def builds(monkeypatch):
    """The sizes of what is partitioned."""
    sizes, original = [], adaptive._partition
    monkeypatch.setattr(
        adaptive, "_partition", lambda cells, *rest: sizes.append(len(cells.mass)) or original(cells, *rest)
    )
    return sizes


@pytest.mark.parametrize("name", DOMAINS)
def test_levels_pool_and_unpool(device, name):
    domain = DOMAINS[name]()
    levels = ft.hierarchy(domain)
    fine = levels[0].held_domain()
    x = pooled = randn(*fine.shape, 2)
    sizes = [len(member) for member in fine.members or [fine]]
    for T in levels:
        assert max(sizes) > 16
        pooled, sizes = T(pooled), [math.ceil(size / 4) for size in sizes]
        assert [len(member) for member in T.coarse.members or [T.coarse]] == sizes
        close(nn.pool(pooled, T.coarse, "sum"), nn.pool(x, fine, "sum"))
    assert max(sizes) <= 16
    ones = torch.ones_like(pooled)
    for T in reversed(levels):
        ones = T.inverse(ones)
    close(ones, torch.ones_like(x))


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("name", ["mesh", "batch", "clouds"])
def test_the_nodes_are_a_domain(name, use):
    own = ft.hierarchy(DOMAINS[name]())[0].coarse
    x = randn(*own.shape, 2)
    out = USES[use](x, own)
    assert out.shape == x.shape and out.isfinite().all()
    if own.is_batch:
        first = own.members[0]
        results = [
            (torch.manual_seed(0), USES[use](*given))[1]
            for given in ((x, own), (x.flatten(0, -2)[: len(first)], first))
        ]
        close(results[0].flatten(0, -2)[: len(first)], results[1], 1e-3)


@pytest.mark.parametrize("make", [lambda: blob(3000), lambda: ft.Grid((60, 45)), lambda: ring(2000), lambda: cube(14)])
def test_low_eigenvalues_are_near_the_true_ones(make):
    domain = make()
    ratios = ft.eigenpairs(coarse(domain, 600), 10)[0][1:] / ft.eigenpairs(domain, 10)[0][1:]
    assert ratios.min() > 0.8 and ratios.max() < 1.4


def test_fixed_points_still_hold():
    square = ft.shapes.square(40)
    held = ft.laplacian(square, fixed=square.boundary)
    ratios = ft.eigenpairs(coarse(held, 400), 3)[0] / ft.eigenpairs(held, 3)[0]
    assert ratios.min() > 0.8 and ratios.max() < 1.5


def test_the_nodes_of_a_formula():
    T = ft.DiscreteTransform(partitions.Triangular(4), ft.Grid(17))
    close(ft.laplacian(T.coarse).stiffness.to_dense(), ft.laplacian(ft.Grid(5)).stiffness.to_dense() / 4, 1e-6)
    for domain in (ft.Grid((17, 13)), 12 * torch.rand(300, 2)):
        T = ft.DiscreteTransform(partitions.Triangular(4), domain)
        ones = T(torch.ones(T.held_domain().shape))
        close(ft.SpectralTransform(ft.filters.Diffusion(1.0), T.coarse)(ones), ones, 1e-5)
        close(T.coarse.points, T.nodes.flatten(0, 1))


def test_a_small_world_stays_sparse_and_whole(device, monkeypatch):
    graph = ft.Graph.from_edges(torch.cat([ring_edges(2000), torch.randint(2000, (2, 8000))], 1))
    nodes = coarse(graph, 500)
    assert nodes.listed_edges()[1].numel() < 20 * 500
    monkeypatch.setattr(partitions.coarse, "_MANY_LINKS", 500)
    full = coarse(afresh(graph), 500)
    assert full.listed_edges()[1].numel() > 100 * 500
    close(ft.eigenpairs(nodes, 6)[0], ft.eigenpairs(full, 6)[0], 0.3)


def test_levels_end_when_none_can_shrink():
    triangles = ft.Graph.from_edges(torch.cat([ring_edges(3, 3 * place) for place in range(30)], 1))
    assert [len(T.coarse) for T in ft.hierarchy(triangles)] == [30]
    assert ft.hierarchy(ring(16)) == []
    with pytest.raises(ValueError, match="above 1"):
        ft.hierarchy(ring(20), 1)


def test_gradients_pass_through_the_levels(device):
    mesh = blob(70)

    def outputs(points, x):
        first, second = ft.hierarchy(ft.Mesh(points, mesh.faces))
        return second(first(x)), second.coarse.points, ft.laplacian(second.coarse) @ second(first(x))

    gradcheck(outputs, mesh.points, randn(70, 2))


def test_torch_func_passes_through_sampled_links():
    edges, weights = torch.cat([ring_edges(400), torch.randint(400, (2, 3000))], 1), rand(3400).requires_grad_()

    def energy(weights):
        nodes = coarse(ft.Graph.from_edges(edges, weights), 100)
        return (ft.laplacian(nodes) @ torch.arange(100.0).double().sin()).square().sum()

    close(torch.func.grad(energy)(weights), torch.autograd.grad(energy(weights), weights)[0])
    gradcheck(energy, weights)


def test_the_domain_keeps_it_until_it_changes(builds):
    mesh = blob(200)
    levels = ft.hierarchy(mesh)
    assert ft.hierarchy(mesh) == levels and builds == [200, 50]
    levels[0].float()
    assert ft.hierarchy(mesh)[0].coarse.dtype == torch.float64
    mesh.points.data *= 2
    close(ft.hierarchy(mesh)[-1].coarse.mass.sum(), mesh.mass.sum())


def test_no_cycle_keeps_a_domain_alive():
    mesh = blob(100)
    gc.disable()
    try:
        watched = weakref.ref(ft.hierarchy(mesh)[0].coarse)
        del mesh
        assert watched() is None
    finally:
        gc.enable()


def test_it_travels_to_a_batch_a_pickle_and_a_device(device, builds, monkeypatch):
    with torch.device("cpu"):
        shapes = [nn.precompute(blob(size), 6, ratio=4) for size in (200, 120)]
        expected = ft.hierarchy(ft.batch([blob(200), blob(120)]))
        batch = pickle.loads(pickle.dumps(nn.collate(shapes)))
    builds.clear()
    monkeypatch.setattr(ft.spectral.pairs, "solved_pairs", None)
    levels = ft.hierarchy(batch.to(device))
    assert not builds and len(levels) == len(expected) == 2
    for T, other in zip(levels, expected, strict=True):
        x = randn(len(T.held_domain()), 2)
        close(T(x), other(x.cpu()))
        assert nn.SpectralFilter(2, k=6).double()(T(x), T.coarse).isfinite().all()


def test_pooling_compiles_whole():
    first, second = ft.hierarchy(blob(100))

    def there_and_back(x):
        return first.inverse(second.inverse(second(first(x)).tanh()))

    x = randn(100, 3)
    expected = there_and_back(x)
    close(torch.compile(there_and_back, fullgraph=True, backend="aot_eager")(x), expected)
    close(torch.vmap(there_and_back)(x[None])[0], expected)


def test_a_batch_leaves_a_worker_in_few_tensors(builds, monkeypatch):
    batch, shared = nn.collate([nn.precompute(blob(80 + place), 4, ratio=4) for place in range(12)]), []
    reducers = ForkingPickler._extra_reducers
    monkeypatch.setitem(reducers, torch.Tensor, lambda own: shared.append(own) or own.__reduce_ex__(4))
    received = pickle.loads(ForkingPickler.dumps(batch))
    builds.clear()
    assert len(shared) < 10
    close(ft.hierarchy(received)[0](received.points), ft.hierarchy(batch)[0](batch.points))
    assert not builds


def test_wide_memberships_and_hubs_leave_the_nodes_in_one_piece():
    splines = ft.DiscreteTransform(partitions.BSpline(count=6), ft.Grid((12, 12, 12)))
    hubs = torch.stack([torch.arange(1, 3000).repeat(4), (torch.arange(1, 3000) * rand(4, 2999) ** 3).long().flatten()])
    for nodes in (splines.coarse, *[T.coarse for T in ft.hierarchy(ft.Graph.from_edges(hubs))]):
        assert nodes.normalized_laplacian().nullity() == 1
    ratio = ft.eigenpairs(splines.coarse, 2)[0][1] / ft.eigenpairs(splines.held_domain(), 2)[0][1]
    assert 0.8 < ratio < 1.6
