"""How much of the host's memory is left, so that work that cannot fit is refused before it takes any.

Linux grants more memory than it has, and kills the process that then uses it. A GPU's allocator refuses at once, with
an error that programs catch, so only the host is looked after here.
"""

import math
import os
from collections.abc import Iterator
from pathlib import Path

import torch

from torchft._runtime.modes import is_recorded
from torchft._types import Device

_UNASKED = 1 << 26  # bytes, up to which it is not worth reading the limits
_CONTROL_GROUPS = Path("/sys/fs/cgroup")


def room_under(size: int, device: Device) -> float | None:
    """The bytes that are left, if ``size`` more cannot fit. Recorded code, whose sizes may vary, never asks."""
    if is_recorded() or size <= _UNASKED:
        return None
    if torch.device(torch.get_default_device() if device is None else device).type != "cpu":
        return None
    return room if size > (room := memory_left()) else None


def memory_left() -> float:
    """The bytes that this process could gain if it had the machine to itself, since other processes may end."""
    if setting := os.environ.get("TORCHFT_MEMORY_GB"):
        try:
            return 1e9 * float(setting)
        except ValueError:
            raise ValueError(f"TORCHFT_MEMORY_GB must be a number, or inf; got {setting!r}") from None
    machine, own = _amounts("/proc/meminfo"), _amounts("/proc/self/status")
    if "MemTotal" not in machine:
        return _without_proc()
    held = own.get("RssAnon", 0) + own.get("VmSwap", 0)
    shared = min([machine["MemTotal"], *_control_group_limits()]) + machine.get("SwapTotal", 0)
    return max(0, min([shared - held, *_left_under_ulimit(own)]))


def _without_proc() -> float:
    """A Mac makes swap as it goes, so twice its memory is allowed. Windows refuses what it does not have."""
    return 2 * os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else math.inf


def _lines(path: str | Path) -> list[str]:
    try:
        return Path(path).read_text(errors="replace").splitlines()
    except OSError:
        return []


def _amounts(path: str) -> dict[str, int]:
    """The bytes in lines such as ``MemTotal: 1024 kB``."""
    rows = [line.split() for line in _lines(path)]
    return {row[0].rstrip(":"): 1024 * int(row[1]) for row in rows if row[2:] == ["kB"] and row[1].isdigit()}


def _control_group_limits() -> Iterator[int]:
    """Those of a container or of a cluster's job, and of the groups above it, in either version of the interface."""
    for line in _lines("/proc/self/cgroup"):
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            limit = Path("memory", folder, "memory.limit_in_bytes") if controllers else folder / "memory.max"
            yield from (int(text) for text in _lines(_CONTROL_GROUPS / limit) if text.isdigit())


def _left_under_ulimit(own: dict[str, int]) -> Iterator[int]:
    import resource  # Windows has none

    for kind, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit - own.get(used, 0)
