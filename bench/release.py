"""Times a piece of work with today's code and with release 0.3.0, which is built from git on first use.

``python -m bench.release SITE MODULE FUNCTION ARGUMENTS`` is the process that runs one side.
"""

import importlib
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]
COMMIT = "aefde92"
LONG = 5.0  # seconds, from which a side runs only once


def built():
    """The folder that holds the release's package, with its own native loops."""
    site = ROOT / "out" / f"release-{COMMIT}"
    if not site.exists():
        with tempfile.TemporaryDirectory() as source:
            archive = subprocess.run(["git", "archive", COMMIT], cwd=ROOT, check=True, capture_output=True).stdout
            subprocess.run(["tar", "x", "-C", source], input=archive, check=True)
            defines = [f"--config-settings=cmake.define.TORCHFT_{own}" for own in ("THIS_CPU=ON", "CUDA=OFF")]
            options = ["--quiet", "--no-deps", "--no-build-isolation", "--target", site, *defines]
            subprocess.run([sys.executable, "-m", "pip", "install", *options, source], check=True)
    return site


def on_side(site, function, *arguments):
    """``function(*arguments)`` in a new process, with the package that lies in that folder."""
    command = [
        sys.executable,
        "-m",
        "bench.release",
        site,
        function.__module__,
        function.__name__,
        json.dumps(arguments),
    ]
    return json.loads(subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout)


def cost_of(module, prepare, arguments):
    """Seconds, and the gigabytes that the work adds at its peak."""
    import torch

    from bench.measure import peak, timed

    torch.manual_seed(0)
    work = getattr(importlib.import_module(module), prepare)(*arguments)
    memory, (seconds, _) = peak(lambda: timed(work, 3))
    return seconds, memory / 1e9


def first_use():
    """Seconds, beyond torch's own, to import the package and to take a step of a layer on a small mesh."""
    import torch

    start = time.perf_counter()
    import torchft as ft

    mesh = ft.shapes.torus(25, 20)
    ft.nn.SpectralFilter(4, k=16)(torch.randn(len(mesh), 4), mesh).sum().backward()
    return [time.perf_counter() - start]


def in_turns(function, *arguments, turns=4):
    """The least of each figure that the function returns, for us and for the release. The first is its time."""
    figures = {ROOT: [], built(): []}
    for _ in range(turns):
        for site, own in figures.items():
            if not own or own[0][0] < LONG:
                own.append(on_side(site, function, *arguments))
    return tuple([min(column) for column in zip(*own, strict=True)] for own in figures.values())


def beside_release(prepare, *arguments):
    """Our seconds and gigabytes, and the release's, for the work that ``prepare(*arguments)`` returns."""
    return in_turns(cost_of, prepare.__module__, prepare.__name__, arguments)


def main(site, module, function, arguments):
    if Path(site) != ROOT:  # an editable install would find today's package first
        sys.meta_path[:] = [finder for finder in sys.meta_path if "ScikitBuild" not in type(finder).__name__]
        sys.path.insert(0, site)
    result = getattr(importlib.import_module(module), function)(*json.loads(arguments))
    import torchft

    assert Path(torchft.__file__).parents[1] == Path(site) and torchft.native_available()
    print(json.dumps(result))


if __name__ == "__main__":
    main(*sys.argv[1:])
