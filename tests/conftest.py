import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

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


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    """Tensors that the test makes are on this device."""
    if request.param == "cpu":
        yield "cpu"
    else:
        with torch.device(request.param):
            yield request.param


@pytest.fixture(params=["0", "portable", "avx2", "avx512", "emulator", *["cuda"] * torch.cuda.is_available()])
def backend(request, monkeypatch):
    """Runs the test on each back end, and with several threads."""
    name, threads = request.param, torch.get_num_threads()
    monkeypatch.setenv("TORCHFT_NATIVE", "1" if name == "cuda" else name)
    device = torch.device("cuda" if name == "cuda" else "cpu")
    if name != "0" and getattr(backends.backend(device), "name", None) != name:
        pytest.skip(f"the {name} back end is not built, or this processor cannot run it")
    torch.set_num_threads(2)
    with device:
        yield name
    torch.set_num_threads(threads)


@pytest.fixture
def data():
    folder = os.environ.get("TORCHFT_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set TORCHFT_DATA to the folder of real data")
    return Path(folder)
