"""What Triton takes for CUDA's driver. Importing this module makes it the active one."""

import contextlib
import functools
import types
from pathlib import Path

import triton
from triton.backends.compiler import GPUTarget
from triton.runtime.cache import get_cache_manager

from tests.gpu.ptx.memory import Fault
from tests.gpu.ptx.syntax import parse
from tests.gpu.ptx.threads import Threads

ARCHITECTURES = 75, 80  # a T4 and an A100
_SHARED_MEMORY = {75: 65_536, 80: 166_912, 90: 232_448}  # the most bytes for a program
_LARGEST_GRID = 2**31 - 1, 65_535, 65_535


class Binary:
    """One compiled variant of a kernel. Triton makes it on its first launch, and calls it for each."""

    def __init__(self, source, metadata):
        self.source, self.metadata = source, metadata

    def file(self, suffix):
        return Path(get_cache_manager(self.metadata.hash).get_file(f"{self.metadata.name}.{suffix}"))

    @functools.cached_property
    def kernel(self):
        return parse(self.file("ptx").read_text())

    def __call__(self, *launch):
        grid, arguments = launch[:3], launch[9:]  # between them are the stream, the handles and the hooks
        if any(size > most for size, most in zip(grid, _LARGEST_GRID, strict=True)):
            raise Fault(f"no card takes a grid of {grid}")
        DRIVER.used.add(self)
        if DRIVER.executes and all(grid):
            kinds = self.source.signature.values()
            given = [value for value, kind in zip(arguments, kinds, strict=True) if kind != "constexpr"]
            DRIVER.trips = Threads(self.kernel, given, grid, self.metadata.num_warps, self.metadata.shared).run()


class Driver:
    """Each architecture is a device of its own, since Triton keeps its binaries by device."""

    launcher_cls = Binary
    utils = types.SimpleNamespace(
        get_device_properties=lambda device: {"max_shared_mem": _SHARED_MEMORY[device]},
        load_binary=lambda *_: ("module", "function", 0, 0, 1024),  # registers, spills, and the most threads
        unload_module=lambda _: None,
    )

    def __init__(self):
        self.architecture = ARCHITECTURES[-1]
        self.executes = True
        self.used = set()
        self.trips = 0  # round the longest loop, in the last launch that was executed

    def get_current_device(self):
        return self.architecture

    def get_current_stream(self, device):
        return 0

    def get_current_target(self):
        return GPUTarget("cuda", self.architecture, 32)

    @contextlib.contextmanager
    def watched(self, executes=True):
        """Gives the set of binaries that the block launches. Unless it ``executes`` them, they are only compiled."""
        before = self.executes, self.used
        self.executes, self.used = executes, set()
        try:
            yield self.used
        finally:
            self.executes, self.used = before


DRIVER = Driver()
triton.runtime.driver.set_active(DRIVER)
