"""Domains on their way to a device and back."""

import pytest
import torch

import torchft as ft
from tests.gpu import simulator
from tests.gpu.simulator import DEVICE
from tests.helpers import blob, close, ring_edges


def pyg_batch():
    data = pytest.importorskip("torch_geometric.data")
    return ft.from_pyg(data.Batch.from_data_list([data.Data(edge_index=ring_edges(9), num_nodes=9)] * 2))


DOMAINS = {
    "mesh": lambda: blob(40),
    "cloud": lambda: ft.PointCloud(blob(40).points),
    "graph": lambda: ft.Graph.from_edges(ring_edges(9)),
    "grid": lambda: ft.Grid((5, 6)),
    "Laplacian": lambda: ft.laplacian(blob(40)),
    "batch": lambda: ft.nn.collate([ft.nn.precompute(blob(size), 5) for size in (30, 40)]),
    "PyG batch": pyg_batch,
}


@pytest.fixture(params=DOMAINS)
def domain(request):
    """With the eigenpairs that it keeps."""
    domain = DOMAINS[request.param]()
    ft.nn.SpectralFilter(1, k=5)(torch.ones(*domain.shape, 1), domain)
    return domain


@pytest.mark.parametrize("how", ["by keyword", "by position", "not"])
def test_non_blocking_reaches_every_upload(domain, how):
    with simulator.logged() as events:
        moved = domain.to(DEVICE, None, True) if how == "by position" else domain.to(DEVICE, non_blocking=how != "not")
    blocking = [event for event in events if event.kind != "launch" and event.name != "non-blocking copy"]
    assert moved.device == DEVICE and bool(blocking) == (how == "not")


def test_the_way_back_always_waits(domain):
    moved = domain.to(DEVICE)
    with simulator.logged() as events:
        back = moved.to("cpu", non_blocking=True)
    assert {event.name for event in events if event.kind == "download"} == {"copy"}
    assert back.device == moved.cpu().device == domain.device and domain.cpu() is domain
    close(back.mass, domain.mass)


def test_cuda_goes_where_a_tensor_would(domain, monkeypatch):
    monkeypatch.setattr(torch.Tensor, "cuda", lambda tensor, device=None: tensor.to(DEVICE))
    moved = domain.cuda()
    assert type(moved) is type(domain) and moved.device == DEVICE and moved.dtype == domain.dtype
    assert any("eigenpairs" in key for key in moved.cached_keys())


def test_a_loader_pins_all_that_will_move(domain, monkeypatch):
    pinned = []
    monkeypatch.setattr(torch.Tensor, "pin_memory", lambda tensor: pinned.append(tensor.clone()) or pinned[-1])
    other = torch.utils.data._utils.pin_memory.pin_memory([domain])[0]
    kept = [part for key, (_, value) in other._cache.entries.items() if "eigenpairs" in key for part in value]
    assert kept and all(any(own is part for own in pinned) for part in (*other.named_tensors().values(), *kept))
