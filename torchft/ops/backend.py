"""Chooses and calls the tuned code: a compiled module on the CPU, and Triton or CUDA C++ on a GPU.

Every loop has a reference implementation in torch. No kernel for a GPU is trusted until it has matched that on a tiny
input.
"""

import contextlib
import functools
import importlib
import os
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import Any

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from torchft._runtime import private
from torchft._runtime.deferred import strictly
from torchft._runtime.interrupts import on_the_main_thread
from torchft._runtime.modes import constants, is_plain_call, is_tracing, requires_grad

_BY_CAPABILITY = {"AVX512": "avx512", "AVX2": "avx2"}
_NAMES = ("avx512", "avx2", "portable", "emulator")
_ALLOWED = {torch.float32: 1e-4, torch.float64: 1e-10}  # between a kernel and its reference implementation
_MOST_PROGRAMS = 65_535  # along the later axes of a launch. Wider signals take the torch version.
# For kernels whose columns go along such an axis: where the result has them, and how many a program takes.
_COLUMNS = {"spline_spread": (0, 1), "spline_read": (1, 1), "nearby_runs": (1, 1), "gram": (2, 16)}
_COLUMNS |= {"sparse_product": (2, 32), "chebyshev_step": (1, 32), "sparse_step": (1, 32)}
_MOST_NEIGHBORS = 128  # that Triton's search holds in its registers. The CUDA extension takes any number.
ALIGNED_COLUMNS = 16
Trial = Callable[..., list[Tensor]]
Variant = tuple[Any, ...]
TRIALS: dict[str, Trial] = {}
_VARIANTS: dict[str, Callable[..., Variant]] = {}


def trial_of(*names: str, variant: Callable[..., Variant] = lambda *_: ()) -> Callable[[Trial], Trial]:
    """Registers a tiny use of those kernels. It gets ``draw(*shape)``, which gives it numbers from 0 to 1.

    A kernel may be compiled anew for some settings. ``variant`` reads those off a launch's arguments, and the trial
    gets them as further arguments of its own, for which it has defaults.
    """

    def register(trial: Trial) -> Trial:
        TRIALS.update(dict.fromkeys(names, trial))
        _VARIANTS.update(dict.fromkeys(names, variant))
        return trial

    return register


def run_trial(function: str, device: torch.device, dtype: torch.dtype, variant: Variant = ()) -> list[Tensor]:
    generator = torch.Generator().manual_seed(0)

    def draw(*shape: int) -> Tensor:
        return torch.rand(shape, generator=generator, dtype=dtype, device="cpu").to(device)

    with constants():
        return strictly(lambda: TRIALS[function](draw, *variant))


def like_columns(*signals: Tensor) -> int:
    """A few columns that take the same variant of a sparse kernel. Rows that are aligned to 16 have wider loads."""
    count = signals[0].shape[-1]
    if count <= 8:
        return 1 if count == 1 else 8
    is_aligned = count % 16 == 0 and not any(signal.data_ptr() % 16 for signal in signals if len(signal))
    return ALIGNED_COLUMNS if is_aligned else 9


def agree(found: list[Tensor], expected: list[Tensor], dtype: torch.dtype) -> bool:
    pairs = zip(found, expected, strict=True)
    return all((own - reference).abs().max() <= _ALLOWED[dtype] * reference.abs().max() for own, reference in pairs)


def _dense(tensor: Tensor) -> Tensor:
    if private.is_zero_tensor(tensor):  # autograd's zeros own no memory
        return torch.zeros(tensor.shape, dtype=tensor.dtype, device=tensor.device)
    return tensor if tensor.is_contiguous() and not tensor.is_neg() else tensor.resolve_neg().contiguous()


def _prepared(function: str, arguments: tuple[Any, ...], device: torch.device) -> list[Any]:
    """Contiguous tensors, all on that device: a kernel would crash on any other's pointer."""
    if is_tracing():
        raise RuntimeError(f"torch.jit.trace cannot record the native {function}; use torch.compile or torch.export")
    prepared = []
    for value in arguments:
        is_tensor = isinstance(value, Tensor)
        if is_tensor and value.device != device:
            raise ValueError(f"tensors on {device} and on {value.device} cannot be used together; move one with .to()")
        prepared.append(_dense(value) if is_tensor else value)
    return prepared


def _call_compiled(module: ModuleType, function: str, arguments: list[Any], index: int = 0, stream: int = 0) -> None:
    capsules = [to_dlpack(value) if isinstance(value, Tensor) else value for value in arguments]
    getattr(module, function)(torch.get_num_threads(), on_the_main_thread(), index, stream, *capsules)


class HostBackend:
    """One compiled module for the CPU."""

    device = torch.device("cpu")

    def __init__(self, name: str, module: ModuleType) -> None:
        self.name, self.module = name, module

    def __call__(self, function: str, *arguments: Any) -> None:
        """Runs an entry of ``csrc/api.h``. Outputs must be contiguous already."""
        _call_compiled(self.module, function, _prepared(function, arguments, self.device))

    def launch(self, function: str, *arguments: Any) -> bool:
        if is_here := hasattr(self.module, function):
            self(function, *arguments)
        return is_here


class DeviceBackend:
    """The kernels for one GPU. ``verdicts`` says, for a kernel and a type, why it is not used; or is empty if it is."""

    def __init__(self, name: str, device: torch.device, compiled: ModuleType | None, triton: ModuleType | None) -> None:
        self.name = name
        self.device = device
        self.compiled = compiled
        self.triton = triton
        self.verdicts: dict[tuple[str, torch.dtype], str] = {}
        self.checked: set[tuple[str, torch.dtype, Variant]] = set()

    def has(self, function: str) -> bool:
        return function in getattr(self.triton, "__all__", ()) or hasattr(self.compiled, function)

    def run(self, function: str, arguments: list[Any]) -> None:
        """Runs a kernel on the tensors' own card and on its present stream."""
        is_cuda = self.device.type == "cuda"
        with torch.cuda.device(self.device) if is_cuda else contextlib.nullcontext():
            if self.compiled is None or not hasattr(self.compiled, function):
                return getattr(self.triton, function)(*arguments)
            place = (self.device.index, torch.cuda.current_stream().cuda_stream) if is_cuda else ()
            _call_compiled(self.compiled, function, arguments, *place)

    def _is_too_wide(self, function: str, result: Tensor) -> bool:
        if function in ("knn_tiles", "knn_tree"):
            return result.shape[1] > _MOST_NEIGHBORS and not hasattr(self.compiled, function)
        axis, in_a_program = _COLUMNS.get(function, (None, 0))
        return axis is not None and result.shape[axis] > in_a_program * _MOST_PROGRAMS

    def launch(self, function: str, *arguments: Any) -> bool:
        if not self.has(function) or self._is_too_wide(function, arguments[-1]):
            return False
        dtype = next(
            value.dtype for value in reversed(arguments) if torch.is_tensor(value) and value.is_floating_point()
        )
        prepared = _prepared(function, arguments, self.device)
        if self.verdict(function, dtype, _VARIANTS[function](*prepared)):
            return False
        try:
            self.run(function, prepared)
        except (torch.OutOfMemoryError, MemoryError):
            raise
        except Exception as error:  # Triton compiles each variant when it is first launched
            self._refuse(function, dtype, f"it raised {type(error).__name__}: {str(error).strip()[:200]}")
        return not self.verdicts[function, dtype]

    def verdict(self, function: str, dtype: torch.dtype, variant: Variant = ()) -> str:
        """Checks a variant of the kernel against its reference implementation, the first time that it is asked for."""
        key = function, dtype
        if key in self.verdicts and (self.verdicts[key] or (*key, variant) in self.checked):
            return self.verdicts[key]
        self.checked.add((*key, variant))
        self.verdicts[key] = "its reference implementation is running"
        try:
            expected = run_trial(function, self.device, dtype, variant)
            self.verdicts[key] = ""
            found = run_trial(function, self.device, dtype, variant)
        except BaseException:
            self.verdicts.pop(key, None)
            self.checked.discard((*key, variant))
            raise
        if not self.verdicts[key] and not agree(found, expected, dtype):
            self._refuse(function, dtype, "it disagrees with its torch version")
        return self.verdicts[key]

    def _refuse(self, function: str, dtype: torch.dtype, reason: str) -> None:
        is_new = not any(verdict.startswith("it ") for (name, _), verdict in self.verdicts.items() if name == function)
        self.verdicts[function, dtype] = reason
        if is_new:
            warnings.warn(
                f"torchft's {function} kernel is not used on {self.device}, because {reason}. The slower torch version "
                f"runs instead. Please send us the report of: torchft info --check --device {self.device}",
                RuntimeWarning,
                stacklevel=2,
            )


def optional_module(name: str) -> ModuleType | None:
    """A part of ``torchft.ops`` that may not have been built, or may need Triton."""
    try:
        return importlib.import_module(f"torchft.ops.{name}")
    except (ImportError, OSError):
        return None


def _warn_of_slowness(what: str, advice: str) -> None:
    message = f"{what}, so the slower torch versions are used. {advice}, or set TORCHFT_NATIVE=0 to silence this."
    warnings.warn(message, RuntimeWarning, stacklevel=3)


def _for_gpu(device: torch.device) -> DeviceBackend | None:
    if device.type != "cuda" or not torch.cuda.is_available():
        return None
    device = torch.device("cuda", torch.cuda.current_device() if device.index is None else device.index)
    compiled = optional_module("_cuda")
    triton = optional_module("gpu")
    if triton is None:
        _warn_of_slowness("Triton did not load", "Install the triton that goes with your torch")
    return DeviceBackend("cuda", device, compiled, triton) if compiled or triton else None


@functools.cache
def _load(setting: str, device: torch.device) -> HostBackend | DeviceBackend | None:
    if setting not in ("", "0", "1", *_NAMES):
        raise ValueError(f"TORCHFT_NATIVE must be 0, 1 or one of {', '.join(_NAMES)}; got {setting!r}")
    if setting == "0" or device.type != "cpu":
        return None if setting == "0" else _for_gpu(device)
    best = _BY_CAPABILITY.get(torch.backends.cpu.get_cpu_capability(), "portable")
    name = setting if setting in _NAMES[_NAMES.index(best) :] else best
    try:
        module = importlib.import_module(f"torchft.ops._{name}")
    except (ImportError, OSError) as error:
        _warn_of_slowness(
            f"torchft's native cpu extension did not load ({error})", "Reinstall with GCC or Clang at hand"
        )
        return None
    return DeviceBackend(name, device, module, None) if name == "emulator" else HostBackend(name, module)


def backend(device: torch.device) -> HostBackend | DeviceBackend | None:
    return _load(os.environ.get("TORCHFT_NATIVE", ""), device)


def launch(function: str, *arguments: Any) -> bool:
    """Runs a tuned loop if the tensors' device has it, and says whether it did.

    If not, the caller runs the reference implementation.
    """
    found = backend(next(value.device for value in arguments if isinstance(value, Tensor)))
    return found is not None and found.launch(function, *arguments)


def host_backend(device: torch.device) -> HostBackend | None:
    """The back end, if it has the entries that exist for the CPU alone."""
    found = backend(device)
    return found if isinstance(found, HostBackend) else None


def device_has(function: str, device: torch.device) -> bool:
    """Whether it is worth preparing the arguments of a kernel that exists for GPUs alone."""
    found = backend(device)
    return isinstance(found, DeviceBackend) and found.has(function)


def may_add_atomically(device: torch.device) -> bool:
    """A GPU adds in any order, so in torch's deterministic mode the torch version of such a kernel must run."""
    return device.type == "cpu" or not torch.are_deterministic_algorithms_enabled()


def backend_without_gradients(*tensors: Tensor) -> HostBackend | None:
    """The back end for a loop that has no backward of its own.

    Where a derivative is wanted, its reference implementation runs.
    """
    return None if requires_grad(*tensors) else host_backend(tensors[0].device)


def backend_for_constants(*tensors: Tensor) -> HostBackend | None:
    """The same, for code that may be compiled, traced or transformed, all of which need torch's own ops."""
    return backend_without_gradients(*tensors) if is_plain_call() else None


def native_available(device: str | torch.device = "cpu") -> bool:
    """Whether tuned code serves a device. If not, everything still runs, on slower torch versions.

    Args:
        device: A GPU must be usable, and have Triton or the CUDA module. ``TORCHFT_NATIVE=0`` makes this False.

    Returns:
        True if it does.

    Examples:
        >>> native_available("meta")
        False
    """
    return backend(torch.device(device)) is not None
