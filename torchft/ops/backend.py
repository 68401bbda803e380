"""Chooses and calls the compiled code."""

import functools
import importlib
import os
import warnings
from types import ModuleType
from typing import Any

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from torchft._tracing import tracked

_BY_CAPABILITY = {"AVX512": "avx512", "AVX2": "avx2"}
_NAMES = ("avx512", "avx2", "portable", "emulator")


class Backend:
    """One compiled module. ``per_thread`` marks the CUDA kernels, and their build for the CPU."""

    def __init__(self, name: str, module: ModuleType) -> None:
        self.name, self.module = name, module
        self.per_thread = name in ("cuda", "emulator")

    def __call__(self, function: str, *arguments: Any) -> None:
        """Runs an entry of ``csrc/api.h``. Outputs must be contiguous already."""
        if torch.jit.is_tracing():
            raise RuntimeError(
                f"torch.jit.trace cannot record the native {function}; use torch.compile or torch.export"
            )
        index = stream = 0
        if self.name == "cuda":
            device = next(argument.device for argument in arguments if isinstance(argument, Tensor))
            index, stream = device.index, torch.cuda.current_stream(device).cuda_stream
        capsules = [to_dlpack(_dense(value)) if isinstance(value, Tensor) else value for value in arguments]
        getattr(self.module, function)(torch.get_num_threads(), index, stream, *capsules)


def _dense(tensor: Tensor) -> Tensor:
    if tensor._is_zerotensor():  # autograd's zeros own no memory
        return torch.zeros(tensor.shape, dtype=tensor.dtype, device=tensor.device)
    return tensor.resolve_neg().contiguous()


@functools.cache
def _load(setting: str, device: str) -> Backend | None:
    if setting == "0" or device not in ("cpu", "cuda"):
        return None
    if setting not in ("", "1", *_NAMES):
        raise ValueError(f"TORCHFT_NATIVE must be 0, 1 or one of {', '.join(_NAMES)}; got {setting!r}")
    best = _BY_CAPABILITY.get(torch.backends.cpu.get_cpu_capability(), "portable")
    name = "cuda" if device == "cuda" else setting if setting in _NAMES[_NAMES.index(best) :] else best
    try:
        return Backend(name, importlib.import_module(f"torchft.ops._{name}"))
    except (ImportError, OSError) as error:
        warnings.warn(
            f"torchft's native {device} extension did not load ({error}), so the slower torch versions are used. "
            "Reinstall with a compiler at hand, or set TORCHFT_NATIVE=0 to silence this.",
            RuntimeWarning,
            stacklevel=2,
        )
        return None


def backend(device: torch.device) -> Backend | None:
    return _load(os.environ.get("TORCHFT_NATIVE", ""), device.type)


def host_backend(device: torch.device) -> Backend | None:
    """The back end, if it has the entries that exist for the CPU alone."""
    found = backend(device)
    return None if found is None or found.per_thread else found


def backend_without_gradients(*tensors: Tensor) -> Backend | None:
    """The back end for a loop that has no backward of its own. Where a derivative is wanted, its torch twin runs."""
    return None if tracked(*tensors) else host_backend(tensors[0].device)


def native_available(device: str | torch.device = "cpu") -> bool:
    """Whether compiled code serves ``device``. ``TORCHFT_NATIVE=0`` forces the torch versions."""
    return backend(torch.device(device)) is not None
