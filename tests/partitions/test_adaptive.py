import math

import pytest
import scipy
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchft as ft
from tests.helpers import afresh, blob, close, cube, gradcheck, peak_growth, rand, randn, ring, ring_edges
from torchft.partitions import Adaptive

DOMAINS = {
    "mesh": lambda: blob(300),
    "tetrahedra": lambda: cube(6, 0.3),
    "cloud": lambda: ft.PointCloud(rand(300, 3)),
    "series": lambda: ft.PointCloud(rand(200)),
    "graph": lambda: ring(200, rand(200) + 0.1),
    "image": lambda: ft.Grid((15, 18)).to(torch.float64),
    "laplacian": lambda: ft.laplacian(ring(150), normalized="sym"),
}


def memberships(domain, *count, **options):
    T = ft.DiscreteTransform(Adaptive(*count, **options), domain)
    return T.inverse(torch.eye(T.node_shape()[0], dtype=torch.float64)).flatten(0, -2)


def fit_error(T, f):
    mass = T.masses()[0].view(f.shape)
    return float(((mass * (T.inverse(T.fit(f)) - f) ** 2).sum() / (mass * f**2).sum()).sqrt())


@pytest.mark.parametrize("name", DOMAINS)
def test_it_is_a_sparse_and_even_partition(device, name):
    domain = DOMAINS[name]()
    A = memberships(domain, 20)
    assert A.shape == (len(domain), 20) and (A >= 0).all()
    assert torch.equal(A.sum(1), torch.ones(len(domain)).double())
    assert (A > 0).sum(1).double().mean() > 1.5 and (A > 0).sum(1).max() <= 12
    loads = domain.mass @ A
    assert loads.max() < 4 * loads.min()


@given(st.integers(1, 60), st.integers(0, 150), st.integers(1, 70), st.integers(0, 2**16))
def test_any_graph(count, links, nodes, seed):
    torch.manual_seed(seed)
    edges, mass = torch.randint(count, (2, links)), rand(count) * (rand(count) > 0.2)
    graph = ft.Graph.from_edges(edges, rand(links) ** 8, count, mass=mass)
    A = memberships(graph, nodes)
    pieces, piece = scipy.sparse.csgraph.connected_components(ft.laplacian(graph).matrix.scipy() < 0)
    assert min(nodes, count) <= A.shape[1] <= min(nodes + pieces, count)
    assert (A.sum(0) > 0).all() and (A > 0).sum(1).max() <= 12
    T, by_piece = ft.DiscreteTransform(Adaptive(nodes), graph), torch.tensor(piece + 1.0)
    close(T.inverse(T(by_piece)), by_piece)


@pytest.mark.parametrize("name", ["mesh", "image", "cloud"])
def test_back_ends_agree(backend, monkeypatch, name):
    domain = ft.batch([DOMAINS[name](), ft.Graph.from_edges(torch.randint(1500, (2, 4000)))])
    found = memberships(domain, 25)
    monkeypatch.setenv("TORCHFT_NATIVE", "0")
    close(found, memberships(afresh(domain), 25), 1e-4)


def test_threads_do_not_show():
    threads, found = torch.get_num_threads(), []
    for count in (1, 3):
        torch.set_num_threads(count)
        found.append(memberships(ft.Grid((100, 90)), 30))
    torch.set_num_threads(threads)
    assert torch.equal(*found)


@pytest.mark.parametrize("options", [{"count": 9}, {"ratio": 3.5}])
@pytest.mark.parametrize("follows", [False, True])
def test_a_shape_has_one_partition_alone_and_in_a_batch(device, options, follows):
    big = blob(150)
    shapes = [blob(60), ft.Mesh(1000 * big.points, big.faces), ring(7), ft.PointCloud(rand(90, 2))]
    signals = [10.0**place * randn(len(shape)).cumsum(0) if follows else None for place, shape in enumerate(shapes)]
    alone = [memberships(shape, signal=own, **options) for shape, own in zip(shapes, signals, strict=True)]
    for members in (shapes, map(afresh, shapes)):  # joined from theirs, and built as one
        together = memberships(ft.batch(members), signal=torch.cat(signals) if follows else None, **options)
        assert torch.equal(together, torch.block_diag(*alone))
    wanted = [options.get("count") or math.ceil(len(shape) / 3.5) for shape in shapes]
    assert [A.shape[1] for A in alone] == [min(len(shape), own) for shape, own in zip(shapes, wanted, strict=True)]


def test_units_and_types_do_not_show():
    mesh = blob(80)
    small = ft.Mesh((mesh.points * 1e-3).float(), mesh.faces)
    assert torch.equal(memberships(mesh, 9), memberships(small, 9))


def test_clouds_in_a_tensor(device):
    clouds, x = rand(2, 3, 80, 2), randn(2, 3, 80, 4)
    clouds[1, 2, :20] = 50 + clouds[1, 2, :20] / 100  # a light piece, whose node comes on top
    T = ft.DiscreteTransform(Adaptive(6), clouds)
    components = T(x)
    assert components.shape == (2, 3, 7, 4) and T.nodes.shape == (2, 3, 7, 2)
    close(components[1, 2], ft.DiscreteTransform(Adaptive(6), clouds[1, 2])(x[1, 2]))
    close(components[0, 1, :6], ft.DiscreteTransform(Adaptive(6), clouds[0, 1])(x[0, 1]))
    assert not components[0, 1, 6].any() and T.inverse(components).shape == x.shape


def test_pieces_share_the_count_by_mass(device):
    edges = torch.cat([ring_edges(100), ring_edges(100, 100), ring_edges(3, 200)], 1)
    mass = torch.cat([torch.full((100,), 4.0), torch.ones(103), torch.zeros(50)])
    A = memberships(ft.Graph.from_edges(edges, num_nodes=253, mass=mass), 20)
    assert [int((part.sum(0) > 0).sum()) for part in A.split([100, 100, 3, 50])] == [16, 4, 1, 50]


def test_loose_vertices_keep_their_values_and_take_no_nodes(data):
    bunny = ft.load(data / "meshes/bunny.obj")[0]
    T, loose = ft.DiscreteTransform(Adaptive(500), bunny), bunny.mass == 0
    assert T.node_shape() == (500 + int(loose.sum()),)
    close(T.inverse(T(bunny.points))[loose], bunny.points[loose], 1e-6)


def test_dangling_paths_do_not_draw_the_nodes():
    group = torch.arange(600) // 100
    links = (rand(600, 600) < torch.where(group[:, None] == group, 0.15, 0.002)).triu(1).nonzero().mT
    paths = torch.cat([5 * torch.arange(20)[:, None], torch.arange(600, 700).view(20, 5)], 1)
    graph = ft.Graph.from_edges(torch.cat([links, torch.stack([paths[:, :-1], paths[:, 1:]]).flatten(1)], 1))
    group = torch.cat([group, torch.zeros(100).long()])
    T = ft.DiscreteTransform(Adaptive(18), graph)
    assert (T.inverse(T(torch.eye(6)[group])).argmax(1) == group).double().mean() > 0.9


def test_nodes_follow_a_front(device):
    grid = ft.Grid((70, 70))
    distances = (grid.points / 70 - 0.5).norm(dim=1) - 0.3
    front = torch.tanh(distances / 0.02).view(70, 70)
    even, following = (ft.DiscreteTransform(Adaptive(300, signal=own), grid) for own in (None, front))
    assert fit_error(following, front) < 0.25 * fit_error(even, front)
    near = [(((T.nodes / 70 - 0.5).norm(dim=1) - 0.3).abs() < 0.05).sum() for T in (even, following)]
    assert near[1] > 3 * near[0]


@pytest.mark.parametrize("level", [0.0, 290.0])
def test_a_constant_leaves_the_nodes_even(level):
    assert torch.equal(memberships(blob(200), 12, signal=torch.full((200,), level)), memberships(blob(200), 12))


def test_the_cortex(data):
    cortex, fields = ft.load(data / "signals/cortex.ply")
    for name, even, following in (("sulc", 0.17, 0.13), ("thickness", 0.20, 0.166)):
        f = fields[name] - (cortex.mass @ fields[name]) / cortex.mass.sum()
        assert fit_error(ft.DiscreteTransform(Adaptive(1000), cortex), f) < even
        assert fit_error(ft.DiscreteTransform(Adaptive(1000, signal=f), cortex), f) < following


@pytest.mark.parametrize("degree", [0, 1])
def test_gradients_reach_the_signal_the_mass_and_the_points(device, degree):
    mesh = blob()

    def smoothed(x, points, mass):
        partition = Adaptive(5, signal=mesh.points[:, 0] ** 3 if degree else None)
        T = ft.DiscreteTransform(partition, ft.Mesh(points, mesh.faces, mass=mass), degree)
        return T.inverse(T(x))

    gradcheck(smoothed, randn(40, 2), mesh.points, mesh.mass)


def test_torch_func_reaches_the_points():
    mesh = blob()

    def energy(points):
        return ft.DiscreteTransform(Adaptive(5), ft.Mesh(points, mesh.faces))(mesh.points).square().sum()

    points = mesh.points.clone().requires_grad_()
    close(torch.func.grad(energy)(mesh.points), torch.autograd.grad(energy(points), points)[0])


def test_it_follows_a_change_in_place():
    mesh = blob(100)
    T = ft.DiscreteTransform(Adaptive(8), mesh)
    T(mesh.points)
    mesh.points.data[:, 0] *= 5
    close(T(mesh.points), ft.DiscreteTransform(Adaptive(8), ft.Mesh(mesh.points.clone(), mesh.faces))(mesh.points))


def test_memory_is_linear():
    start = (
        "f = torch.rand(200, 200); run = lambda m: ft.DiscreteTransform(ft.partitions.Adaptive(m), ft.Grid(f.shape))(f)"
    )
    assert peak_growth(f"{start}; run(4)", "run(10_000)") < 60e6


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (Adaptive, "exactly one"),
        (lambda: Adaptive(3, ratio=2), "exactly one"),
        (lambda: Adaptive(0), "at least 1"),
        (lambda: Adaptive(ratio=0.25), "points for each node"),
        (lambda: Adaptive(3, signal=[1.0, math.nan]), "finite"),
        (lambda: ft.DiscreteTransform(Adaptive(3, signal=torch.ones(7)), ring(9)), "signal must have shape"),
        (lambda: ft.DiscreteTransform(Adaptive(3), ring(9), 1), "needs coordinates"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()
