"""What whole calls cost a card that has the Triton kernels alone: compilations, launches, waits and serial work."""

import collections
import threading

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import torchft as ft
from tests.gpu import ptx, simulator
from tests.gpu.simulator import DEVICE
from tests.helpers import close, ring_edges


@pytest.fixture(scope="module")
def wheel():
    with simulator.as_a_wheel() as kernels:
        yield kernels


@pytest.fixture
def events_of(wheel, monkeypatch):
    """Those of the second of two calls, so that no trial is among them. The CPU's loops stand in for the PTX."""
    monkeypatch.setattr(simulator.settings, "launches", 0)
    monkeypatch.setattr(simulator.settings, "skips_steps", True)

    def events_of(call):
        call()
        with simulator.logged() as events:
            call()
        return events

    return events_of


def launches_and_waits(events):
    """A download waits, and so does an upload unless it is non-blocking."""
    kinds = collections.Counter(event.kind for event in events if event.name != "non-blocking copy")
    return kinds["launch"], kinds["wait"] + kinds["download"] + kinds["upload"]


def test_the_readmes_snippet_takes_few_compilations(monkeypatch):
    monkeypatch.setattr(simulator.settings, "launches", 0)
    monkeypatch.setattr(simulator.settings, "skips_steps", True)
    with simulator.as_a_wheel() as kernels:
        mesh = ft.shapes.torus(40, 16).to(DEVICE)
        layer, x = ft.nn.SpectralFilter(1, k=48).to(DEVICE), mesh.points[:, :1].sin()
        for _ in range(2):
            (layer(x + torch.randn(32, len(mesh), 1).to(DEVICE), mesh) - x).square().mean().backward()
        ft.denoise_image(torch.rand(2, 3, 64, 64).to(DEVICE), channel_axis=1)
    assert 0 < len(kernels.tried) <= 12  # and the simulator refuses any binary that no trial has run


CLOUDS = {
    "spheres": lambda: torch.nn.functional.normalize(torch.randn(8, 1024, 3), dim=2),
    "solids": lambda: torch.rand(8, 1024, 3),
}


@pytest.mark.parametrize(("kind", "k"), [("spheres", 32), ("spheres", 128), ("solids", 32)])
def test_a_shape_block_on_new_clouds(events_of, kind, k):
    layer, x = ft.nn.ShapeBlock(32, k).to(DEVICE), torch.randn(8, 1024, 32).to(DEVICE)
    clouds = [CLOUDS[kind]().to(DEVICE) for _ in range(2)]
    events = events_of(lambda: layer(x, clouds.pop()).square().mean().backward())
    launches, waits = launches_and_waits(events)
    assert launches <= 900 and waits <= 12, (launches, waits)
    downloads = [event for event in events if event.kind == "download"]
    assert all(event.operands // 2 <= 8 * 5 * 4 and not event.float64 for event in downloads)  # five sizes a shape


def test_the_backward_of_bm3d(events_of):
    x = torch.rand(128, 128, 3).to(DEVICE).requires_grad_()
    loss = ft.denoisers.BM3D()(x, 0.1, ft.Grid((128, 128)).to(DEVICE)).square().mean()
    launches, waits = launches_and_waits(events_of(lambda: loss.backward(retain_graph=True)))
    assert launches <= 200 and not waits


@pytest.mark.parametrize(("channels", "most_launches"), [(1, 1400), (3, 1700)])
def test_the_default_denoiser(events_of, channels, most_launches):
    stripes = torch.sin(torch.arange(128.0) / 5)[:, None]
    x = (stripes + 0.1 * torch.randn(2, channels, 128, 128)).to(DEVICE)
    launches, waits = launches_and_waits(events_of(lambda: ft.denoise_image(x, channel_axis=1)))
    assert launches <= most_launches and waits <= 20, (launches, waits)


@pytest.fixture
def longest_walk(wheel, monkeypatch):
    """The most trips that a program of a sparse product takes through its rows, from each launch's own arguments."""
    trips, run = [0], wheel.run

    def watched(function, arguments):
        if function in ("sparse_product", "sparse_step", "chebyshev_step") and not wheel.is_trying:
            trips.append(-(-int(arguments[0].diff().max()) // 2))  # the widest tile takes two entries a trip
        run(function, arguments)

    monkeypatch.setattr(simulator.settings, "launches", 0)
    monkeypatch.setattr(wheel, "run", watched)
    return lambda: max(trips)


def test_a_fuzzy_operator_on_many_points_walks_no_long_row(longest_walk):
    points = torch.rand(50_000, 2) ** 2
    ft.models.FuzzyOperator(1, 1).to(DEVICE)(points[:, :1].to(DEVICE), points.to(DEVICE)).sum().backward()
    assert 0 < longest_walk() <= 128


def test_nor_does_the_hub_of_a_graph(longest_walk):
    leaves = torch.arange(1, 70_000)
    edges, layer, x = torch.stack([0 * leaves, leaves]), ft.nn.SpectralConv(2, 2, 3).double(), torch.randn(70_000, 2)
    expected = layer(x.double(), edges)
    close(layer.to(DEVICE)(x.double().to(DEVICE), edges.to(DEVICE)), expected)
    assert 0 < longest_walk() <= 128


def test_the_ptx_takes_that_many_trips(wheel):
    matrix = ft.ops.sparse.Csr.from_rows(torch.arange(256)[None].to(DEVICE), torch.ones(1, 256).to(DEVICE), 256)
    assert (matrix.matmul(torch.ones(256, 32).to(DEVICE)) == 256).all()
    assert ptx.DRIVER.trips <= 128


def pyg_batch():
    data = pytest.importorskip("torch_geometric.data")
    rings = [torch.cat([ring_edges(size), ring_edges(size).flip(0)], 1) for size in range(10, 42)]
    graphs = [data.Data(x=torch.randn(edges.shape[1] // 2, 16), edge_index=edges) for edges in rings]
    return data.Batch.from_data_list(graphs).to(DEVICE)


def test_a_spectral_convolution_on_a_new_pyg_batch(events_of):
    layer, batches = ft.nn.SpectralConv(16, 16, 3).to(DEVICE), [pyg_batch(), pyg_batch()]

    def step():
        data = batches.pop()
        layer(data.x, data).square().mean().backward()

    launches, waits = launches_and_waits(events_of(step))
    assert launches <= 70 and waits <= 3, (launches, waits)


def test_a_known_pyg_batch_needs_no_wait_and_is_still_checked(wheel):
    layer, data = ft.nn.SpectralConv(16, 4, 3).to(DEVICE), pyg_batch()
    expected = layer(data.x, data)
    with ft.deferred_checks(), simulator.logged() as events:
        found = layer(data.x, data)
    assert {event.kind for event in events} == {"launch"} and torch.equal(found, expected)
    data.edge_index[0, 0] = 10**6
    with pytest.raises(ValueError, match="out of range"):
        layer(data.x, data)
    data.edge_index[0, 0] = 500
    with pytest.raises(ValueError, match="different graphs"):
        layer(data.x, data)


def test_a_checkpointed_backward_on_another_thread_does_not_wait(wheel):
    mesh, layer = ft.shapes.torus(10, 8).to(DEVICE), ft.nn.ShapeBlock(2, k=5).to(DEVICE)
    x = torch.randn(80, 2).to(DEVICE).requires_grad_()
    layer(x, mesh).sum().backward()
    refused = []

    def elsewhere():
        torch.autograd.set_multithreading_enabled(False)
        loss.backward()
        events.append(None)
        with pytest.raises(ValueError, match="signal must be finite") as error:  # outside a backward it has no block
            layer(x / 0, mesh)
        refused.append(error)

    with ft.deferred_checks(), simulator.logged() as events:
        loss = checkpoint(layer, x, mesh, use_reentrant=False).sum()
        worker = threading.Thread(target=elsewhere)
        worker.start(), worker.join()
    assert refused and {event.kind for event in events[: events.index(None)]} == {"launch"}


def test_a_sum_with_a_cusp_keeps_its_near_pairs(events_of, monkeypatch):
    monkeypatch.setattr(simulator.settings, "skips_steps", False)
    points = torch.rand(20_000, 2)
    T = ft.KernelTransform(ft.kernels.Triangular(0.01), points.to(DEVICE), target=points[:17_000].flip(1).to(DEVICE))
    x = torch.randn(20_000, 1).to(DEVICE).requires_grad_()
    events = events_of(lambda: T(x).sum().backward())
    assert {event.kind for event in events if "nearby" in event.place} == {"launch"}


def test_in_deterministic_mode_no_kernel_adds_atomically(events_of):
    x, grid = torch.rand(16, 16).to(DEVICE).requires_grad_(), ft.Grid((16, 16)).to(DEVICE)
    torch.use_deterministic_algorithms(True)
    try:
        events = events_of(lambda: ft.denoisers.BM3D()(x, 0.1, grid).sum().backward())
    finally:
        torch.use_deterministic_algorithms(False)
    names = {event.name for event in events}
    assert "match_patches" in names and not {"shrink_groups", "shrink_groups_backward"} & names
