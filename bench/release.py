"""Times a piece of work with today's code and with release 0.3.0, which is built from git on first use.

``python -m bench.release SITE MODULE FUNCTION ARGUMENTS`` is the process that runs one side.
"""

import importlib
import json
import subprocess
import sys
import tempfile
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


def seconds(site, prepare, arguments):
    command = [sys.executable, "-m", "bench.release", site, prepare.__module__, prepare.__name__, json.dumps(arguments)]
    return float(subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout)


def beside_release(prepare, *arguments, turns=4):
    """Our seconds and the release's, for the work that ``prepare(*arguments)`` returns. The two take turns."""
    times = {ROOT: [], built(): []}
    for _ in range(turns):
        for site, own in times.items():
            if not own or own[0] < LONG:
                own.append(seconds(site, prepare, arguments))
    return tuple(min(own) for own in times.values())


def main(site, module, function, arguments):
    if Path(site) != ROOT:  # an editable install would find today's package first
        sys.meta_path[:] = [finder for finder in sys.meta_path if "ScikitBuild" not in type(finder).__name__]
        sys.path.insert(0, site)
    import torch

    import torchft
    from bench.measure import timed

    assert Path(torchft.__file__).parents[1] == Path(site) and torchft.native_available()
    torch.manual_seed(0)
    print(timed(getattr(importlib.import_module(module), function)(*json.loads(arguments)), 3)[0])


if __name__ == "__main__":
    main(*sys.argv[1:])
