"""What a benchmark yields, and how it is timed."""

import contextlib
import ctypes
import functools
import gc
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import cv2
import threadpoolctl
import torch

RACES, FIGURES = {}, {}


def race(function):
    """Registers ``function(device, scale)``, which returns a ``Race``. A scale of 0.1 asks for a tenth of the size."""
    RACES[function.__name__] = function
    return function


def figures(function):
    FIGURES[function.__name__] = function
    return function


@dataclass
class Race:
    title: str
    ours: Callable
    peers: dict[str, Callable]
    error: Callable | None = None  # of our result and the first peer's
    least: float | None = None  # the ratio that we hold ourselves to
    flops: float = 0  # the arithmetic and the memory traffic that the task cannot do without
    traffic: float = 0
    threaded: tuple = ()  # slow peers that are known to gain from threads, and so are not tried on one
    grows: bool = False  # whether to time it at a tenth of the size too


@dataclass
class Figure:
    title: str
    value: float
    least: float | None = None
    most: float | None = None


def yardstick(name):
    return f"{name} (a yardstick, not a peer)"


@contextlib.contextmanager
def threads(count):
    """Limits torch, OpenCV, BLAS and OpenMP."""
    before = torch.get_num_threads()
    torch.set_num_threads(count), cv2.setNumThreads(count)
    with threadpoolctl.threadpool_limits(count):
        yield
    torch.set_num_threads(before), cv2.setNumThreads(before)


def timed(function, budget=2.0, most=200):
    """The least time over as many runs as fit the budget, and the result. Anything under 4 s runs at least twice."""
    times = []
    while not times or (sum(times) < budget and len(times) < most) or (len(times) == 1 and times[0] < 4):
        result, start = None, time.perf_counter()
        result = function()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return min(times), result


def resident(key="VmRSS"):
    return 1024 * int(Path("/proc/self/status").read_text().split(f"{key}:")[1].split()[0])


def peak(function, device="cpu"):
    """The bytes that one run adds at its height, and its result. Reads Linux's counters, or CUDA's."""
    gc.collect()
    if device != "cpu":
        torch.cuda.reset_peak_memory_stats()
        before, result = torch.cuda.memory_allocated(), function()
        return torch.cuda.max_memory_allocated() - before, result
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before, result = resident(), function()
    return resident("VmHWM") - before, result


def relative(ours, theirs):
    ours, theirs = (torch.as_tensor(part).detach().cpu().double() for part in (ours, theirs))
    return float((ours - theirs).abs().max() / theirs.abs().max())


@functools.cache
def limits(device):
    """Measured float32 operations a second, in a matrix product, and bytes a second, in a copy."""
    matrix, block = torch.rand(2048, 2048, device=device), torch.rand(2**26, device=device)
    target = torch.zeros_like(block)
    flops = 2 * 2048**3 / timed(lambda: matrix @ matrix, 1)[0]
    if device == "cpu":
        flops = max(flops, 2 * 2048**3 / timed(lambda: matrix.numpy() @ matrix.numpy(), 1)[0])
    return flops, 8 * len(block) / timed(lambda: target.copy_(block), 1)[0]
