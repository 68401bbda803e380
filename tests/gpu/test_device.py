"""What a GPU would refuse or make slow, on the simulated device."""

import collections

import numpy as np
import pytest
import torch

import torchft as ft
from tests.gpu import simulator
from tests.gpu.simulator import DEVICE
from tests.helpers import afresh, blob, close, ring_edges

SIZE = 401  # a prime, so that a tensor with an axis of points is known by its size


@pytest.fixture
def mesh(monkeypatch):
    monkeypatch.setattr(simulator.settings, "has_kernels", False)
    return blob(SIZE).to(DEVICE, torch.float32)


def noisy(mesh, count):
    return mesh.points[:, :1].sin() + 0.3 * torch.randn(1, SIZE, 1).expand(count, -1, -1).to(DEVICE)


def shape_block_step(mesh):
    block = ft.nn.ShapeBlock(1, k=8).to(DEVICE)
    return lambda x: block(x, mesh).sum().backward()


CALLS = {
    "gram": lambda mesh: ft.KernelTransform(ft.kernels.Gaussian(0.3), mesh, "row"),
    "chebyshev": lambda mesh: ft.SpectralTransform(ft.filters.Diffusion(0.002), mesh, "chebyshev", terms=4),
    "shape block": shape_block_step,
    "low rank": lambda mesh: ft.nn.Denoiser(mesh, method="lowrank"),
    "denoiser": ft.nn.Denoiser,
}


def events_of_a_ready_call(call, x, has_kernels=False):
    """The PTX is slow, so the reference implementations do the set-up.

    The first call with kernels also checks them.
    """
    simulator.settings.has_kernels = False
    call(x)
    simulator.settings.has_kernels = has_kernels
    call(x[:5] if has_kernels else x)
    with simulator.logged() as events:
        call(x)
    return events


@pytest.mark.parametrize("name", CALLS)
def test_budgets(mesh, name):
    has_kernels = name != "denoiser"  # the PTX is too slow for its many products
    call, counts = CALLS[name](mesh), []
    for signals in (2, 256 if name in ("low rank", "denoiser") else 5):
        events = events_of_a_ready_call(call, noisy(mesh, signals), has_kernels)
        counts.append(collections.Counter(event.kind for event in events))
    assert not {event.place for event in events if event.float64 >= signals * SIZE and event.float64 % SIZE == 0}
    assert counts[1]["launch"] <= counts[0]["launch"] + 2 and counts[1]["wait"] <= counts[0]["wait"]
    if name != "denoiser":
        assert len([event for event in events if event.kind in ("wait", "download")]) <= 2
        assert not [event for event in events if event.kind == "upload"]


def test_deferred_checks_still_see_changes_and_faults(mesh):
    T, x = CALLS["gram"](mesh), noisy(mesh, 1)
    for _ in range(3):
        T(x), T(x)
        mesh.points.data.mul_(1.5)
        close(T(x), CALLS["gram"](mesh.to("cpu"))(x.cpu()), 1e-5)
    with pytest.raises(ValueError, match="signal must be finite"):
        T(x / 0)


def test_a_batch_moves_in_a_few_uploads():
    uploads = []
    for count in (2, 9):
        shapes = ft.nn.collate([ft.nn.precompute(blob(40 + index), 8) for index in range(count)])
        with simulator.logged() as events:
            moved = shapes.to(DEVICE)
        uploads.append(sum(event.kind == "upload" for event in events))
    layer, x = ft.nn.ShapeBlock(2, k=8).double(), torch.randn(len(shapes), 2).double()
    expected = layer(x, shapes)
    assert uploads[0] == uploads[1] and moved.cached_keys() >= {"gradients"}
    close(layer.to(DEVICE)(x.to(DEVICE), moved), expected)


def test_tf32_changes_nothing():
    def results():
        mesh = blob(SIZE).to(DEVICE, torch.float32)
        T, x = ft.KernelTransform(ft.kernels.Gaussian(0.5), mesh), mesh.points.sin().roll(1, 0)
        return (
            T.spectrum(8)[0],
            T.pinv(8)(x),
            ft.denoise(x, mesh),
            ft.eigenpairs(mesh, 6)[0],
            ft.nn.SpectralFilter(3, k=8)(x, mesh),
        )

    expected, ones = results(), torch.full((2, 2), 1.0001, device=DEVICE)
    torch.set_float32_matmul_precision("high")
    try:
        assert (ones @ ones)[0, 0] == 2  # the device does round
        assert all(map(torch.equal, results(), expected)) and torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")


def cost_from_scratch(call, monkeypatch):
    """The launches, the waits and the bytes that cross, with each kernel checked beforehand."""
    monkeypatch.setattr(simulator.settings, "has_kernels", True)
    monkeypatch.setattr(simulator.settings, "launches", 0)
    call()
    with simulator.logged() as events:
        call()
    kinds = collections.Counter(event.kind for event in events)
    traffic = sum(event.operands // 2 for event in events if event.kind in ("upload", "download"))
    return kinds["launch"], kinds["wait"] + kinds["download"], traffic


def test_a_solve_stays_on_the_device(monkeypatch):
    L, x = ft.laplacian(blob(5000)), torch.randn(5000, 3).double()
    there, y = L.to(DEVICE), x.to(DEVICE)
    assert cost_from_scratch(lambda: afresh(there).solve(y, 0.5), monkeypatch)[2] < 5000
    close(there.solve(y, 0.5), L.solve(x, 0.5))


def test_the_budget_of_a_new_meshs_eigenpairs(data, monkeypatch):
    host = ft.load(data / "meshes/koala.obj")[0].to(torch.float32)
    points, faces, found = host.points.to(DEVICE), host.faces.to(DEVICE), []
    launches, waits, traffic = cost_from_scratch(
        lambda: found.append(ft.eigenpairs(ft.Mesh(points.clone(), faces.clone()), 32)[0]), monkeypatch
    )
    assert launches <= 4000 and waits <= 160 and traffic < 2e6, (launches, waits, traffic)
    close(found[-1], ft.eigenpairs(host, 32)[0], 1e-6)


def test_more_small_shapes_take_no_more_launches(monkeypatch):
    def cost(count):
        sizes = [17 + shape % 15 for shape in range(count)]
        graphs = [ft.Graph.from_edges(ring_edges(size).to(DEVICE)) for size in sizes]
        laplacian = ft.laplacian(ft.batch(graphs))
        return cost_from_scratch(lambda: ft.eigenpairs(afresh(laplacian), 8), monkeypatch)[:2]

    assert cost(30) == cost(90)


def test_parts_on_the_host_follow_the_geometry():
    host = blob(60)
    mesh = ft.Mesh(host.points.to(DEVICE), host.faces.numpy(), mass=np.ones(60))
    graph = ft.Graph.from_edges(host.faces[:, :2].mT.to(DEVICE), np.ones(len(host.faces)), points=host.points.numpy())
    assert mesh.mass.device == graph.points.device == graph.device == DEVICE
    T, x = ft.KernelTransform(ft.kernels.Gaussian(0.5), host), host.points.sin()
    close(ft.denoise(x.to(DEVICE), host, transform=T, rank=5), ft.denoise(x, host, transform=T, rank=5))


def test_a_domain_on_the_host_is_moved_once():
    host, x = blob(SIZE), torch.randn(SIZE, device=DEVICE).double()
    events = events_of_a_ready_call(lambda x: ft.denoise(x, host, method="lowrank"), x)
    assert not [event for event in events if event.kind == "upload"]


@pytest.fixture
def narrow(monkeypatch):
    """The device has no float64, as Apple's has not."""
    monkeypatch.setattr(simulator.settings, "has_float64", False)
    monkeypatch.setattr(simulator.settings, "has_kernels", False)
    monkeypatch.setattr("torchft._runtime.narrow._has_float64", ft._runtime.narrow._has_float64.__wrapped__)


def test_a_device_without_float64_gets_one_message(narrow):
    points, mesh = torch.rand(300, 3, device=DEVICE), blob(300).to(torch.float32).to(DEVICE)
    calls = [
        lambda: ft.PointCloud(points),
        lambda: ft.denoise(points, ft.Grid(300)),
        lambda: ft.knn(points, 3),
    ]
    for call in (*calls, lambda: ft.denoise(points, mesh), lambda: ft.nn.SpectralFilter(3).to(DEVICE)(points, mesh)):
        with pytest.raises(ValueError, match="needs float64"):
            call()


def test_bare_edges_and_points_need_no_float64(narrow):
    x, edges, points = torch.randn(30, 2), ring_edges(30), torch.rand(30, 2)
    layers = ft.nn.SpectralConv(2, 3, 3), ft.models.GraphNetwork(2, 2, width=4, dropout=0), ft.nn.FuzzyConv(2, 2, 3, 2)
    for layer, domain in zip(layers, (edges, edges, points), strict=True):
        expected = layer(x, domain)
        close(layer.to(DEVICE)(x.to(DEVICE), domain.to(DEVICE)).cpu(), expected, 1e-5)
    with pytest.raises(ValueError, match="needs float64"):
        ft.models.FuzzyOperator(2, 1).to(DEVICE)(x.to(DEVICE), points.to(DEVICE), points.to(DEVICE) / 2)


def test_a_small_shape_is_filtered_without_float64_by_all_its_pairs(narrow):
    x, mesh, layer = torch.rand(50, 3), blob(50).to(torch.float32), ft.nn.SpectralFilter(3)
    expected = layer(x, mesh)
    close(layer.to(DEVICE)(x.to(DEVICE), mesh.to(DEVICE)), expected, 1e-5)


READY = {
    "eigenpairs": lambda: ft.nn.SpectralFilter(2, k=8, scale="auto"),
    "shape block": lambda: ft.nn.ShapeBlock(2, k=8),
    "polynomial": lambda: ft.nn.SpectralFilter(2, "jacobi", terms=4, scale="auto"),
    "convolution": lambda: ft.nn.SpectralConv(2, 3, 3),
    "fuzzy convolution": lambda: ft.nn.FuzzyConv(2, 2, 3, 3, bounds=(-2, 2)),
    "graph network": lambda: ft.models.GraphNetwork(2, 2, width=4, depth=1, dropout=0),
}


@pytest.mark.parametrize("name", [*READY, "grid", "kernel"])
def test_ready_layers_train_without_float64(narrow, name):
    mesh, x = blob(60).to(torch.float32), torch.randn(60, 2)
    if name == "grid":
        layer, x = torch.nn.Sequential(ft.nn.FTransform2d(2), ft.nn.InverseFTransform2d(2)), torch.randn(1, 2, 9, 9)
    elif name == "kernel":
        layer = ft.KernelTransform(ft.kernels.Gaussian(torch.nn.Parameter(torch.tensor(0.5))), mesh)
    else:
        layer = READY[name]()
    results = []
    for device in ("cpu", DEVICE):
        signal = x.to(device).requires_grad_()
        out = layer.to(device)(signal, *[mesh.to(device)] * (name in READY))
        results.append([out, *torch.autograd.grad(out.square().sum(), [signal, *layer.parameters()])])
    for there, here in zip(results[1], results[0], strict=True):
        close(there.cpu(), here, 1e-3)


@pytest.mark.parametrize("name", [*READY, "kernel", "BM3D", "TotalVariation"])
def test_a_step_with_deferred_checks_never_waits(mesh, name):
    x = torch.randn(SIZE, 2).to(DEVICE)
    if name == "kernel":
        layer, rest = ft.KernelTransform(ft.kernels.Gaussian(ft.nn.Positive(0.5)), mesh), ()
    elif name == "BM3D":
        layer, x, rest = ft.denoisers.BM3D(), x[:400].view(20, 20, 2), (0.5, ft.Grid((20, 20)).to(DEVICE))
    else:
        layer, rest = (READY[name](), (mesh,)) if name in READY else (ft.denoisers.TotalVariation(), (0.5, mesh))
    layer.to(DEVICE)

    def step():
        layer(x.requires_grad_(), *rest).square().mean().backward()
        with torch.no_grad():
            for parameter in layer.parameters():
                parameter -= 0.01 * parameter.grad

    step()
    with ft.deferred_checks(), simulator.logged() as events:
        step(), step()
    assert not [event for event in events if event.kind != "launch"]


@pytest.mark.parametrize("route", ["chebyshev", "cosine"])
def test_one_plain_call_makes_a_spectral_transform_ready(mesh, route):
    domain = mesh if route == "chebyshev" else ft.Grid((20, 30)).to(DEVICE)
    transform, x = ft.SpectralTransform(ft.filters.Diffusion(0.002), domain), torch.randn(domain.shape).to(DEVICE)
    transform(x)
    with ft.deferred_checks(), simulator.logged() as events:
        transform(x)
    assert transform.route == route and not [event for event in events if event.kind != "launch"]


def test_deferred_checks_raise_when_they_end(mesh):
    layer, x = READY["eigenpairs"]().to(DEVICE), torch.randn(SIZE, 2).to(DEVICE)
    layer(x, mesh)
    with pytest.raises(ValueError, match="signal must be finite"), ft.deferred_checks():
        assert layer(x / 0, mesh).shape == x.shape
    with pytest.raises(RuntimeError, match="changed in place"), ft.deferred_checks():
        mesh.points.data.mul_(2)
        layer(x, mesh)


@pytest.mark.parametrize("change", ["step", "points"])
def test_no_forward_runs_twice(mesh, change):
    layer, x, calls = ft.nn.SpectralFilter(2).to(DEVICE), torch.randn(SIZE, 2).to(DEVICE), []
    compute = layer.compute
    layer.compute = lambda *given: calls.append(1) or compute(*given)
    for _ in range(2):
        layer(x, mesh), layer(x, mesh)
        layer.log_time.data += 0.1 * (change == "step")
        mesh.points.mul_(1.1) if change == "points" else None
    with pytest.raises(ValueError, match="must be finite"):
        layer(x / 0, mesh)
    assert len(calls) == 5


def test_ops_that_wait_are_tagged():
    for name in ("sparse_solve", "resolvent_series", "nearest_in_sets", "modes_of_clouds", "denoise_op"):
        assert torch.Tag.cudagraph_unsafe in getattr(torch.ops.torchft, name).default.tags
    assert torch.Tag.cudagraph_unsafe not in torch.ops.torchft.gram.default.tags


def test_the_cost_of_the_default_filter(monkeypatch):
    mesh, layer = ft.shapes.torus(30, 15).to(DEVICE), ft.nn.SpectralFilter(3).to(DEVICE)
    x = torch.randn(len(mesh), 3).to(DEVICE)

    def step():
        layer(x, mesh).square().mean().backward()
        layer.log_time.data += 0.001

    launches, waits, _ = cost_of(step, monkeypatch)
    assert launches <= 200 and waits <= 3


def test_the_cost_of_gradients_in_small_clouds(monkeypatch):
    clouds, x = torch.nn.functional.normalize(torch.randn(4, 512, 3), dim=2), torch.randn(4, 512, 8)
    layer, gradients = ft.nn.ShapeBlock(8, 32), []

    def step(device=DEVICE):
        points = clouds.clone().to(device).requires_grad_()
        layer.to(device)(x.to(device), points).square().sum().backward()
        gradients.append(points.grad)

    step("cpu")
    assert cost_of(step, monkeypatch)[0] <= 3000
    close(gradients[-1], gradients[0], 1e-3)


def test_deterministic_mode_and_many_tangent_planes():
    torch.use_deterministic_algorithms(True)
    try:
        image = torch.rand(20, 20)
        for method in ("auto", "patches"):
            close(
                ft.denoise(image.to(DEVICE), ft.Grid((20, 20)), method=method),
                ft.denoise(image, ft.Grid((20, 20)), method=method),
                1e-2,
            )
    finally:
        torch.use_deterministic_algorithms(False)
    cloud = ft.PointCloud(ft.shapes.sphere(33_000).points.to(DEVICE), k=5)
    assert ft.nn.GradientFeatures(3).to(DEVICE)(cloud.points, cloud).isfinite().all()


def cost_of(call, monkeypatch):
    """Launches, waits and gigabytes of operands, of a ready call with the kernels."""
    for name, value in {"has_kernels": True, "launches": 0, "skips_steps": True}.items():
        monkeypatch.setattr(simulator.settings, name, value)
    call()
    with simulator.logged() as events:
        call()
    kinds = collections.Counter(event.kind for event in events)
    return kinds["launch"], kinds["wait"] + kinds["download"], sum(event.operands for event in events) / 1e9


def images():
    stripes = torch.sin(torch.arange(256.0) / 5)[:, None, None]
    return (stripes + 0.1 * torch.randn(4, 256, 256, 1)).to(DEVICE), ft.Grid((256, 256)).to(DEVICE)


def test_the_cost_of_denoising_images(monkeypatch):
    x, grid = images()
    launches, waits, _ = cost_of(lambda: ft.denoisers.BM3D()(x, 0.1, grid), monkeypatch)
    assert launches <= 60 and waits == 1
    launches, waits, operands = cost_of(lambda: ft.denoise(x, grid), monkeypatch)
    assert launches <= 1400 and waits <= 20 and operands <= 12


@pytest.mark.parametrize("name", ["BM3D", "LowRank", "NonLocalMeans", "Tikhonov", "TotalVariation", "Wavelets"])
def test_a_method_that_is_given_its_sigma_waits_once(name, monkeypatch):
    method = getattr(ft.denoisers, name)()
    domains = {"BM3D": [(24, 24)], "NonLocalMeans": [(24, 24)], "Wavelets": [(200,)], "LowRank": [None]}
    for shape in domains.get(name, [(24, 24), (200,), None]):
        domain = (blob(SIZE) if shape is None else ft.Grid(shape)).to(DEVICE, torch.float32)
        x = torch.randn(2, *domain.shape, 1).to(DEVICE)
        assert cost_of(lambda x=x, domain=domain: method(x, 1.0, domain), monkeypatch)[1] == 1, shape


def test_a_hierarchy_is_built_on_the_device_and_then_pools_without_a_wait(mesh):
    mesh.assemble()
    with simulator.logged() as events:
        first = ft.hierarchy(mesh)[0]
    assert max(event.operands for event in events if event.kind in ("upload", "download")) < SIZE
    x = noisy(mesh, 2)
    first.inverse(first(x))
    with ft.deferred_checks(), simulator.logged() as events:
        first.inverse(first(x))
    assert "wait" not in {event.kind for event in events}
