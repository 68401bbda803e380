"""Normalised Laplacians, polynomial bases, and PyTorch Geometric's arguments."""

import functools
import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchft as ft
from tests.helpers import blob, close, gradcheck, rand

pyg = pytest.importorskip("torch_geometric")
POLYNOMIALS = ["chebyshev", "nodes", "bernstein", "jacobi"]


def edges_of(count, seed=0):
    """Both ways, without loops. The last node has no edge."""
    pairs = torch.randint(count - 1, (2, 2 * count), generator=torch.Generator().manual_seed(seed), device="cpu")
    pairs = pairs[:, pairs[0] != pairs[1]]
    return torch.cat([pairs, pairs.flip(0)], 1).unique(dim=1).to(torch.empty(0).device)


def dense_laplacian(edges, count, kind, loops):
    adjacency = torch.zeros(count, count).double().index_put(tuple(edges), torch.ones(()).double())
    degrees = (adjacency.sum(1) + loops).clamp(min=1)
    plain = adjacency.sum(1).diag() - adjacency
    return plain / degrees[:, None] if kind == "rw" else plain / degrees.sqrt() / degrees.sqrt()[:, None]


@pytest.mark.parametrize("loops", [False, True])
@pytest.mark.parametrize("kind", ["sym", "rw"])
@pytest.mark.parametrize("method", ["eigen", "chebyshev", "rational", "pade"])
def test_every_route_applies_the_normalised_laplacian(device, method, kind, loops):
    edges, x = edges_of(40), rand(40, 2)
    graph = ft.Graph.from_edges(edges, num_nodes=40).to(torch.float64)
    found = ft.SpectralTransform(
        ft.filters.Diffusion(2.0), ft.laplacian(graph, normalized=kind, self_loops=loops), method
    )(x)
    close(found, torch.matrix_exp(-2 * dense_laplacian(edges, 40, kind, loops).cpu()) @ x.cpu(), 1e-4)


@pytest.mark.parametrize("method", ["dense", "lanczos", "lobpcg"])
def test_the_symmetric_null_space_is_known(method):
    edges = edges_of(400)
    L = ft.laplacian(ft.Graph.from_edges(edges, num_nodes=400), normalized="sym")
    exact = dense_laplacian(edges, 400, "sym", False)
    values, vectors = ft.eigenpairs(L, 20, method)
    close(values, torch.linalg.eigvalsh(exact)[:20], 1e-4)
    assert values[0] == 0 and (exact @ vectors.double() - vectors * values).abs().max() < 1e-4
    with pytest.raises(ValueError, match="shift must be positive"):
        L.solve(torch.ones(400), 0)


def test_fixed_nodes_and_gradients_of_the_symmetric_laplacian():
    edges, x, free = edges_of(12), rand(12, 1), torch.arange(12) > 2

    def heat(weights, fixed=None):
        L = ft.laplacian(ft.Graph.from_edges(edges, weights, 12), normalized="sym", self_loops=True, fixed=fixed)
        return ft.SpectralTransform(ft.filters.Diffusion(1.0), L)(x)

    inner = dense_laplacian(edges, 12, "sym", True)[free][:, free]
    close(heat(torch.ones(edges.shape[1]).double(), ~free)[free], torch.matrix_exp(-inner) @ x[free], 1e-8)
    gradcheck(heat, rand(edges.shape[1]) + 0.5)


@pytest.mark.parametrize("options", [{"normalized": "symmetric"}, {"self_loops": True}])
def test_unknown_normalisations_are_refused(options):
    for call in (functools.partial(ft.laplacian, ft.Grid(5)), ft.nn.Laplacian):
        with pytest.raises(ValueError, match="normalized"):
            call(**options)


@pytest.mark.parametrize("kind", [*POLYNOMIALS, "rational", "spline", "network", "diffusion"])
def test_a_first_response(kind):
    layer = ft.nn.SpectralFilter(3, kind, scale=2.0, shared=True, init=lambda values: torch.exp(-values))
    values = torch.linspace(0, 2, 9)
    for _ in range(2):
        close(layer.response(values), torch.exp(-values)[:, None], 0.03 if kind == "network" else 2e-3)
        torch.nn.init.normal_(next(layer.parameters()))
        layer.reset_parameters()


@given(st.sampled_from(POLYNOMIALS), st.integers(1, 9), st.booleans())
def test_polynomial_kinds_apply_their_response(kind, terms, shared):
    layer = ft.nn.SpectralFilter(2, kind, terms=terms, scale=2.0, shared=shared, dtype=torch.float64)
    x, L = (
        rand(30, 2),
        ft.laplacian(ft.Graph.from_edges(edges_of(30), num_nodes=30).to(torch.float64), normalized="sym"),
    )
    close(layer(x, L), x)
    torch.nn.init.normal_(layer.weight)
    close(layer(x, L), ft.eigenbasis(L, 30).filter(layer.response, x), 1e-8)


@pytest.mark.parametrize("kind", [*POLYNOMIALS, "rational", "spline"])
@pytest.mark.parametrize("shared", [False, True])
def test_fit_recovers_a_filter(device, kind, shared):
    L = ft.laplacian(ft.Grid((9, 8)), normalized="sym")
    truth, layer = (ft.nn.SpectralFilter(2, kind, terms=5, scale=2.0, shared=shared) for _ in range(2))
    torch.nn.init.normal_(truth.weight)
    x, mask = torch.randn(3, 9, 8, 2), torch.rand(9, 8) > 0.3
    y = truth(x, L).detach()
    close(layer.fit(x, y.masked_fill(~mask[..., None], torch.nan), L, mask)(x, L), y, 1e-4)
    with pytest.raises(ValueError, match="not linear"):
        ft.nn.SpectralFilter(2).fit(x, y, L)


@pytest.mark.parametrize(("inputs", "outputs", "terms"), [(3, 5, 4), (6, 2, 4), (6, 2, 1), (4, 4, 2)])
@pytest.mark.parametrize("normalized", ["sym", "rw"])
def test_spectral_conv_is_cheb_conv(inputs, outputs, terms, normalized):
    edges, x = edges_of(20), torch.randn(20, inputs).relu()
    strengths = torch.rand(20, requires_grad=True)
    ours = ft.nn.SpectralConv(inputs, outputs, terms, normalized=normalized)
    theirs = pyg.nn.ChebConv(inputs, outputs, terms, normalized)
    ours.weight.data = torch.stack([part.weight.data.mT for part in theirs.lins], 1)
    if normalized == "rw":  # the peer applies the transpose, which is the same only on a regular graph
        ring = torch.stack([torch.arange(20), torch.arange(20).roll(1)])
        edges, strengths = torch.cat([ring, ring.flip(0)], 1), torch.ones(20)
    expected = theirs(x, edges, strengths[edges].sum(0), lambda_max=2.0)
    for features in (x, x.to_sparse(), x.to_sparse_csr()):
        close(found := ours(features, edges, strengths[edges].sum(0)), expected, 1e-5)
    if normalized == "sym" and terms > 1:
        close(*(torch.autograd.grad(out.square().sum(), strengths)[0] for out in (found, expected)), 1e-4)


def test_spectral_conv_on_other_domains(device):
    layer, mesh = ft.nn.SpectralConv(2, 1, 3).double(), blob(50)
    x = rand(50, 2)
    close(layer(torch.cat([x, x]), ft.batch([mesh, mesh])), layer(x, mesh).repeat(2, 1))
    assert layer(rand(4, 5, 6, 2), ft.Grid((5, 6))).shape == (4, 5, 6, 1)
    gradcheck(lambda x: layer(x, mesh), x)


def batch_of(*sizes):
    items = [
        pyg.data.Data(torch.randn(size, 3), edges_of(size, size) if size else torch.zeros(2, 0).long())
        for size in sizes
    ]
    return pyg.data.Batch.from_data_list(items), items


@pytest.mark.parametrize("options", [{"kind": "nodes", "terms": 4}, {"kind": "diffusion"}, {"k": 4}])
@pytest.mark.parametrize("sizes", [(7, 0, 12), range(8, 28)], ids=["with an empty graph", "many"])
def test_a_batch_is_its_graphs(sizes, options):
    layer = ft.nn.SpectralFilter(3, scale="auto", **options)
    torch.nn.init.normal_(next(layer.parameters()))
    graphs, items = batch_of(*sizes)
    expected = torch.cat([layer(item.x, item.edge_index) for item in items if len(item.x)])
    close(layer(graphs.x, graphs), expected, 1e-4)
    for reduce in ("sum", "mean", "max"):
        close(ft.nn.pool(graphs.x, graphs, reduce), pyg.utils.scatter(graphs.x, graphs.batch, reduce=reduce), 1e-6)


def test_a_batch_is_read_as_it_is_now():
    graphs, _ = batch_of(6, 9)
    layer = ft.nn.SpectralConv(3, 2, 3)
    plain = layer(graphs.x, graphs)
    graphs.edge_weight = torch.rand(graphs.num_edges, requires_grad=True)
    weighted = layer(graphs.x, graphs)
    close(weighted, layer(graphs.x, graphs.edge_index, graphs.edge_weight))
    assert not torch.allclose(plain, weighted) and torch.autograd.grad(weighted.sum(), graphs.edge_weight)[0].any()
    assert isinstance(ft.from_pyg(graphs), ft.Batch) and [len(own) for own in ft.from_pyg(graphs).members] == [6, 9]

    adjacency = torch.sparse_coo_tensor(graphs.edge_index, graphs.edge_weight.detach(), (15, 15), check_invariants=True)
    close(layer(graphs.x, pyg.data.Data(graphs.x, adj_t=adjacency.to_sparse_csr())), weighted, 1e-6)
    graphs.edge_index[0, 0] = 14
    with pytest.raises(ValueError, match="different graphs"):
        ft.from_pyg(graphs)
    with pytest.warns(UserWarning, match="edge_attr"):
        ft.from_pyg(pyg.data.Data(graphs.x, graphs.edge_index, graphs.edge_weight))


def test_the_zeros_of_a_learned_adjacency_get_gradients():
    chosen = (rand(8, 8) < 0.3).double().triu(1).requires_grad_()
    adjacency, x = chosen + chosen.T, rand(8)
    exact = torch.matrix_exp(adjacency - adjacency.sum(1).diag()) @ x
    found = ft.SpectralTransform(ft.filters.Diffusion(1.0), ft.Graph(adjacency))(x)
    close(
        *(torch.autograd.grad(out.square().sum(), chosen, retain_graph=True)[0].triu(1) for out in (found, exact)), 1e-6
    )


def test_collate_is_told_or_warns():
    items = [(ft.Grid(12), torch.zeros(12))] * 2
    with pytest.warns(UserWarning, match="per_shape"):
        assert ft.nn.collate(items)[1].shape == (24,)
    with warnings.catch_warnings(action="error"):
        assert ft.nn.collate(items, per_shape=[1])[1].shape == (2, 12)
        assert ft.nn.collate(items, per_point=[1])[1].shape == (24,)
        pairs = [(ft.Grid(n), torch.zeros(n, 2), ft.Grid(m), torch.ones(m, 2)) for n, m in ((4, 5), (6, 7))]
        assert [len(part) for part in ft.nn.collate(pairs)] == [10, 10, 12, 12]


@pytest.mark.parametrize("depth", [0, 2])
def test_a_graph_network_learns_from_its_neighbours(device, depth):
    """The features alone allow about 70%."""
    labels = torch.arange(200) // 100
    ring = torch.arange(200).repeat(4)
    edges = torch.stack([ring, (ring + torch.arange(1, 5).repeat_interleave(200)) % 200])
    x = labels[:, None] * 0.75 + torch.randn(200, 2)
    model = ft.models.GraphNetwork(2, 2, width=8, depth=depth, dropout=0.1)
    optimiser = torch.optim.Adam(model.parameters(), 0.03)
    for _ in range(30):
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(model(x, edges)[::2], labels[::2]).backward()
        optimiser.step()
    assert (model.eval()(x, edges).argmax(1) == labels)[1::2].float().mean() > 0.85


def test_a_fitted_filter_stays_bounded_between_the_eigenvalues():
    coarse = ft.shapes.torus(40, 16)
    x = torch.randn(8, len(coarse), 1)
    y = ft.SpectralTransform(ft.filters.BandPass(12.0, 5.0), coarse)(x)
    layer = ft.nn.SpectralFilter(1, "spline", k=48, terms=12, scale=15.0).fit(x, y, coarse)
    assert layer.response(torch.linspace(0, 30, 200)).abs().max() < 2


def test_the_random_walk_takes_the_mean_of_the_neighbours():
    layer = ft.nn.SpectralConv(1, 1, 2, normalized="rw", bias=False)
    layer.weight.data = torch.tensor([0.0, -1.0]).view_as(layer.weight)
    star = torch.tensor([[0, 0, 1, 2], [1, 2, 0, 0]])
    close(layer(torch.tensor([[1.0], [2.0], [6.0]]), star), [[4], [1], [1]], 1e-6)


def test_a_network_from_the_meta_device_gets_its_page_rank_back():
    with torch.device("meta"):
        model = ft.models.GraphNetwork(4, 3, restart=0.3)
    model.to_empty(device="cpu").filter.start.fill_(torch.nan)
    model.reset_parameters()
    close(model.filter.start, ft.models.GraphNetwork(4, 3, restart=0.3).filter.start)
