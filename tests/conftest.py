import contextlib
import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

from tests.draws import HostDraws
from torchft.ops import backend as backends

settings.register_profile(
    "quick", max_examples=25, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


IS_SIMULATED = os.environ.get("TORCHFT_SIMULATE") == "1"
DEVICES = ["simulated", "simulated with kernels"] if IS_SIMULATED else ["cpu", *["cuda"] * torch.cuda.is_available()]
if IS_SIMULATED:
    from tests.gpu import simulator
else:
    collect_ignore = ["gpu"]


def pytest_collection_modifyitems(config, items):
    """The simulated device serves the tests that take a device, and those that are about it."""
    if IS_SIMULATED:
        items[:] = [item for item in items if "device" in getattr(item, "fixturenames", ()) or "gpu" in item.path.parts]


@contextlib.contextmanager
def as_default(device):
    with device, HostDraws() if device.type == "cuda" else contextlib.nullcontext():
        yield


@pytest.fixture(params=DEVICES)
def device(request, monkeypatch):
    """Tensors that the test makes are on this device."""
    name = request.param.split()[0]
    if name == "cpu":
        yield name
        return
    if name == "simulated":
        monkeypatch.setattr(simulator.settings, "has_kernels", request.param != name)
        monkeypatch.setattr(simulator.settings, "launches", int(os.environ.get("TORCHFT_LAUNCHES", 1)))
        simulator.settings.launched.clear()
        if reason := request.node.get_closest_marker("not_simulated"):
            pytest.skip(f"the simulated device has no {reason.args[0]}")
    with as_default(torch.device(name)):
        yield name


@pytest.fixture(params=["0", "portable", "avx2", "avx512", "emulator", *["cuda"] * torch.cuda.is_available()])
def backend(request, monkeypatch):
    """Runs the test on each back end, and with several threads."""
    name, threads = request.param, torch.get_num_threads()
    monkeypatch.setenv("TORCHFT_NATIVE", "1" if name == "cuda" else name)
    device = torch.device("cuda" if name == "cuda" else "cpu")
    if name != "0" and getattr(backends.backend(device), "name", None) != name:
        pytest.skip(f"the {name} back end is not built, or this processor cannot run it")
    torch.set_num_threads(2)
    with as_default(device):
        yield name
    torch.set_num_threads(threads)


@pytest.fixture
def data():
    folder = os.environ.get("TORCHFT_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set TORCHFT_DATA to the folder of real data")
    return Path(folder)
