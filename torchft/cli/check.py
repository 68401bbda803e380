"""``torchft info --check``: each tuned kernel against its torch version, and a short timing."""

import contextlib
import os
import platform
import time
from collections.abc import Callable, Iterator
from typing import Any

import torch

from torchft import filters, kernels, shapes
from torchft.denoisers.api import denoise
from torchft.domains.grid import Grid
from torchft.domains.knn import knn
from torchft.ops.backend import TRIALS, DeviceBackend, agree, backend, run_trial
from torchft.transforms.kernel import KernelTransform
from torchft.transforms.spectral import SpectralTransform

PASSED = "ok"


@contextlib.contextmanager
def _on_torch_alone() -> Iterator[None]:
    before = os.environ.get("TORCHFT_NATIVE")
    os.environ["TORCHFT_NATIVE"] = "0"
    try:
        yield
    finally:
        os.environ.pop("TORCHFT_NATIVE")
        os.environ |= {} if before is None else {"TORCHFT_NATIVE": before}


def _verdict(name: str, device: torch.device, dtype: torch.dtype) -> str:
    found = backend(device)
    if isinstance(found, DeviceBackend):
        return (found.verdict(name, dtype) or PASSED) if found.has(name) else "not installed"
    if found is None:
        return "not installed"
    with _on_torch_alone():
        expected = run_trial(name, device, dtype)
    return PASSED if agree(run_trial(name, device, dtype), expected, dtype) else "it disagrees with its torch version"


def _milliseconds(call: Callable[[], torch.Tensor]) -> float:
    """The better of two runs, after one that sets up and compiles."""
    times = []
    for _ in range(3):
        start = time.perf_counter()
        call().sum().item()
        times.append(time.perf_counter() - start)
    return round(1e3 * min(times[1:]), 2)


def _timings(device: torch.device) -> dict[str, float]:
    mesh = shapes.torus(140, 70).to(device)
    x = mesh.points.sin()
    image = mesh.points[:, 0].view(140, 70).sin()
    blur = KernelTransform(kernels.Gaussian(0.1), mesh)
    heat = SpectralTransform(filters.Diffusion(0.001), mesh)
    return {
        "kernel transform": _milliseconds(lambda: blur(x)),
        "spectral transform": _milliseconds(lambda: heat(x)),
        "neighbours": _milliseconds(lambda: knn(mesh, 16)[0]),
        "patches": _milliseconds(lambda: denoise(image, Grid(image.shape), method="patches")),
    }


def report(device: torch.device) -> tuple[dict[str, Any], bool]:
    """The report, and whether every kernel that is installed is right."""
    verdicts = {
        name: {
            str(dtype).removeprefix("torch."): _verdict(name, device, dtype) for dtype in (torch.float32, torch.float64)
        }
        for name in sorted(TRIALS)
    }
    processor = torch.cuda.get_device_name(device) if device.type == "cuda" else torch.backends.cpu.get_cpu_capability()
    machine = {"system": platform.system(), "python": platform.python_version(), "processor": processor}
    is_right = not any(verdict.startswith("it ") for own in verdicts.values() for verdict in own.values())
    return machine | {"kernels": verdicts, "milliseconds_on_9800_points": _timings(device)}, is_right
