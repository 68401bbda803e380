"""A second device, "simulated", whose tensors are plain ones with real data in the host's memory.

Each op refuses tensors of mixed devices, runs on the host, and is logged. Matrix products round as TF32 does when that
is switched on. It is built on torch's Python back end for PrivateUse1, which has no sparse layouts.
"""

import collections
import contextlib
import functools
import math
import sys
import types
from typing import NamedTuple

import pytest
import torch
import triton
from torch.utils.backend_registration import _DummyBackendModule, _setup_privateuseone_for_python_backend

from tests.gpu import ptx
from torchft import Laplacian
from torchft.ops import backend as backends

NAME = "simulated"
_MOST_EXECUTED = 2000  # numbers in a tensor
settings = types.SimpleNamespace(
    has_float64=True,
    has_kernels=False,
    tolerates_faults=False,
    skips_steps=False,
    log=None,
    launches=math.inf,
    launched=collections.Counter(),
)


class _Module(_DummyBackendModule):
    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        torch.set_rng_state(state)


_setup_privateuseone_for_python_backend(NAME, backend_module=_Module())
torch.autograd.set_multithreading_enabled(False)
DEVICE, HOST = torch.device(NAME, 0), torch.device("cpu")
_HOST_KEYS = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_SET = torch.ops.aten.set_.source_Storage_storage_offset.redispatch

_VIEWS = {"as_strided", "view", "_reshape_alias", "unfold", "view_as_real", "view_as_complex", "set_", "is_set_to"}
_WAITING = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "bincount", "_linalg_eigh", "_linalg_svd"}
_WAITING |= {"_unique2", "unique_dim", "unique_consecutive"}
_BUILT_ON_THE_HOST = {"aten::kaiser_window.beta"}  # these look for a kernel of the device's own
_NO_LAUNCH = {"empty", "empty_strided", "resize_", "_local_scalar_dense"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_TAKES_A_NUMBER = {"fill_", "masked_fill_", "index_fill_"}
_FIRST_FACTOR = {"mm": 0, "bmm": 0, "addmm": 1, "addmm_": 1, "baddbmm": 1}


class Event(NamedTuple):
    """A "launch", a "wait", an "upload" or a "download"; the numbers in its largest float64 tensor; and its bytes."""

    kind: str
    name: str
    float64: int
    place: str
    operands: int


def _place():
    """The innermost line of the package that is no helper; or "trial", while a kernel is being checked."""
    if KERNELS.is_trying:
        return "trial"
    frame = sys._getframe()
    while frame:
        _, is_ours, name = frame.f_code.co_filename.rpartition("/torchft/")
        if is_ours and not name.startswith(("_", "ops/backend", "ops/define")):
            return f"{name}:{frame.f_lineno}"
        frame = frame.f_back
    return "outside"


def _note(kind, name, tensors=(), results=None):
    if settings.log is not None:
        wide = [tensor.numel() for tensor in results or tensors if tensor.dtype in (torch.float64, torch.complex128)]
        operands = sum(min(own.numel() * own.element_size(), own.untyped_storage().nbytes()) for own in tensors)
        settings.log.append(Event(kind, name, max(wide, default=0), _place(), operands))


@contextlib.contextmanager
def logged():
    settings.log = events = []
    try:
        yield events
    finally:
        settings.log = None


def _point_at(tensor, on_host):
    """Makes a tensor of the device show the memory of one on the host."""
    memory = on_host.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(memory.data_ptr(), DEVICE, memory.nbytes())
    storage.on_host = memory
    layout = on_host.storage_offset(), on_host.shape, on_host.stride()
    _SET(_HOST_KEYS, tensor, storage, *layout)
    if not (on_host.is_conj() or on_host.is_neg()):
        tensor._on_host = on_host
    return tensor


def _on_device(value):
    if not isinstance(value, torch.Tensor):
        return value
    if not settings.has_float64 and value.dtype in (torch.float64, torch.complex128):
        raise TypeError("this device has no float64")
    return _point_at(torch._C._acc.create_empty_tensor((0,), value.dtype), value)


def on_host(value):
    """The same memory, as the host sees it."""
    if isinstance(value, torch.device):
        return HOST
    if not isinstance(value, torch.Tensor) or value.is_cpu:
        return value
    known = getattr(value, "_on_host", None)  # most tensors are still as the op that made them left them
    if known is not None and (known.data_ptr(), known.shape, known.stride()) == (
        value.data_ptr(),
        value.shape,
        value.stride(),
    ):
        return known
    view = torch.empty(0, dtype=value.dtype, device=HOST)
    view.set_(value.untyped_storage().on_host, value.storage_offset(), value.shape, value.stride())
    view = view.conj() if value.is_conj() else view
    return torch._neg_view(view) if value.is_neg() else view


def _require_one_device(op, name, arguments, tensors):
    """As on a GPU, the host may lend only an index, or a single number to a pointwise op."""
    for tensor in (tensor for tensor in tensors if tensor.is_cpu):
        if (
            name in _INDEXING
            and not arguments[0].is_cpu
            and (not tensor.ndim or any(tensor is i for i in arguments[1]))
        ):
            _note("upload" if tensor.ndim else "launch", name)
        elif (
            tensor.ndim
            or (name.endswith("_") and tensor is arguments[0])
            or not (torch.Tag.pointwise in op.tags or name in _TAKES_A_NUMBER)
        ):
            raise RuntimeError(f"Expected all tensors to be on the same device, in {op} at {_place()}")


def _as_tf32(x):
    """Ten bits of mantissa."""
    return ((x.contiguous().view(torch.int32) + (1 << 12)) & -(1 << 13)).view(torch.float32)


def _act_as_a_gpu(op, name, arguments, keywords):
    """Raises where CUDA would, and returns the arguments as its products round them."""
    if isinstance(keywords.get("generator"), torch.Generator):
        raise RuntimeError("a generator of the host cannot serve the device")
    if name in ("median", "nanmedian") and len(op._schema.returns) > 1 and torch.are_deterministic_algorithms_enabled():
        raise RuntimeError(f"{name} with indices has no deterministic implementation")
    if name == "_linalg_eigh" and arguments[0].shape[:-2].numel() > 32_000:
        raise RuntimeError("cusolver error: too many matrices")
    first = _FIRST_FACTOR.get(name)
    if first is not None and not (arguments[first].is_floating_point() or arguments[first].is_complex()):
        raise RuntimeError(f"{name} is not implemented for integers")
    if first is None or arguments[first].dtype != torch.float32 or torch.backends.cuda.matmul.fp32_precision != "tf32":
        return arguments
    return [*arguments[:first], *map(_as_tf32, arguments[first : first + 2]), *arguments[first + 2 :]]


def _waits(name, arguments, keywords):
    is_masked = name in _INDEXING and any(index is not None and index.dtype == torch.bool for index in arguments[1])
    return name in _WAITING or is_masked or (name == "repeat_interleave" and keywords.get("output_size") is None)


def _mapped(function, values):
    """Arguments and results are at most one list deep."""
    return [type(value)(map(function, value)) if type(value) in (list, tuple) else function(value) for value in values]


class _Op:
    """One of torch's ops on the device. This runs millions of times, so what its schema says is looked up once."""

    def __init__(self, op, name):
        self.op, self.name, self.is_mutable = op, name, op._schema.is_mutable
        self.tensor_places = [place for place, own in enumerate(op._schema.arguments) if str(own.type) == "Tensor"]
        self.is_special = name in (*_FIRST_FACTOR, "median", "nanmedian", "_linalg_eigh")

    def __call__(self, *arguments, **keywords):
        with torch._C.DisableTorchFunction():
            return self._run(arguments, keywords)

    def _run(self, arguments, keywords):
        tensors, owners = [], {}

        def to_host(value):
            view = on_host(value)
            if isinstance(value, torch.Tensor):
                tensors.append(value)
                owners[id(view)] = value, view
            return view

        given, named = (
            _mapped(to_host, arguments),
            dict(zip(keywords, _mapped(to_host, keywords.values()), strict=True)),
        )
        if any(tensor.is_cpu for tensor in tensors):
            _require_one_device(self.op, self.name, arguments, tensors)
        if self.is_special or "generator" in named:
            given = _act_as_a_gpu(self.op, self.name, given, named)
        # A Python number where the schema has a tensor needs the choice among the overloads to be made again.
        has_number = any(
            isinstance(given[place], int | float | complex) for place in self.tensor_places if place < len(given)
        )
        out = (self.op.overloadpacket if has_number else self.op)(*given, **named)
        if self.name == "_efficientzerotensor":
            out = torch.zeros(out.shape, dtype=out.dtype, device=HOST)
        if settings.log is not None:
            self._log(arguments, keywords, [*tensors, *(out if isinstance(out, tuple | list) else [out])])
        for tensor, view in owners.values() if self.is_mutable else ():  # it may have resized its output
            if not tensor.is_cpu and (tensor.shape != view.shape or tensor.data_ptr() != view.data_ptr()):
                _point_at(tensor, view)
        return _mapped(lambda value: owners[id(value)][0] if id(value) in owners else _on_device(value), [out])[0]

    def _log(self, arguments, keywords, values):
        if _waits(self.name, arguments, keywords):
            _note("wait", self.name)
        if self.name not in _NO_LAUNCH:
            _note("launch", self.name, [value for value in values if isinstance(value, torch.Tensor)])


def _implementation(op, name):
    return functools.partial(op.redispatch, _HOST_KEYS) if name in _VIEWS else _Op(op, name)


def _copy(source, target, non_blocking=False):
    with torch._C.DisableTorchFunction():
        kind = "launch" if source.device == target.device else "upload" if source.is_cpu else "download"
        if source.numel():
            _note(kind, "non-blocking copy" if non_blocking else "copy", [source, target])
        on_host(target).copy_(on_host(source))
    return target


def _convolution_backward(grad, x, weight, *settings):
    backward = _Op(torch.ops.aten.convolution_backward.default, "convolution_backward")
    return backward(grad, x, weight, [grad.shape[1]], *settings)


def _register():
    library, has = torch.library.Library("aten", "IMPL"), torch._C._dispatch_has_kernel_for_dispatch_key
    for full in torch._C._dispatch_get_all_op_names():
        name, _, overload = full.removeprefix("aten::").partition(".")
        is_basic = full.startswith("aten::") and has(full, "CPU") and not has(full, "CompositeImplicitAutograd")
        if (is_basic or full in _BUILT_ON_THE_HOST) and name not in ("copy_", "_copy_from", "is_pinned"):
            op = getattr(getattr(torch.ops.aten, name), overload or "default")
            library.impl(full.removeprefix("aten::"), _implementation(op, name), "PrivateUse1")
    library.impl("_copy_from", _copy, "PrivateUse1")
    library.impl("convolution_overrideable", _Op(torch.ops.aten.convolution.default, "convolution"), "PrivateUse1")
    library.impl("convolution_backward_overrideable", _convolution_backward, "PrivateUse1")
    for key in ("Conjugate", "Negative"):
        library.impl("_copy_from", torch.library.fallthrough_kernel, key)
    return library


class Kernels(backends.DeviceBackend):
    """Triton's PTX and the emulator of the CUDA code, on the device's memory. Each call is one launch.

    The PTX takes milliseconds for each program. So after ``settings.launches`` of a kernel in one test, and on large
    tensors, it is only compiled. The CPU's loop of the same name then stands in for it; or its reference
    implementation, if there is no such loop. With ``settings.skips_steps`` that is counted and not run, which leaves an
    iteration at its start. Either way, a binary that no trial has run is an error.
    """

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.tried = set()
        self.is_trying = False

    def _is_too_slow(self, function, arguments):
        if hasattr(self.compiled, function) or settings.launches == math.inf or self.is_trying:
            return False
        if function == "symmetric_eigenpairs" and arguments[0].shape[1] > 4:  # its rounds take seconds
            return True
        largest = max(value.numel() for value in arguments if isinstance(value, torch.Tensor))
        return settings.launched[function] >= settings.launches or largest > _MOST_EXECUTED

    def _refuse(self, function, dtype, reason):
        """A fault in a kernel is not to pass as a warning."""
        if not settings.tolerates_faults:
            pytest.fail(f"{function} is refused for {dtype}, because {reason}")
        super()._refuse(function, dtype, reason)

    def launch(self, function, *arguments):
        try:
            return super().launch(function, *arguments)
        except _NoStandIn:
            return False

    def verdict(self, function, dtype, variant=()):
        """A trial always meets the real kernel."""
        was_trying, self.is_trying = self.is_trying, True
        try:
            return super().verdict(function, dtype, variant)
        finally:
            self.is_trying = was_trying

    def run(self, function, arguments):
        given = [on_host(value) for value in arguments]
        is_slow = self._is_too_slow(function, given)
        with HOST, ptx.DRIVER.watched(executes=not is_slow) as used:
            if not (is_slow and triton.knobs.runtime.interpret):
                super().run(function, given)
        self.tried |= used if self.is_trying else set()
        if not used <= self.tried:
            pytest.fail(f"{function} ran a binary that no trial has checked")
        stand_in = _stand_in(function)
        if is_slow and not stand_in and not settings.skips_steps:
            raise _NoStandIn
        tensors = [value for value in arguments if isinstance(value, torch.Tensor)]
        _note("launch", function, tensors, tensors[-1:])
        settings.launched[function] += not is_slow and not self.is_trying
        if is_slow and stand_in:
            with HOST:
                stand_in(*given)


def _chebyshev_step(crow, col, values, coefficients, x, newer, factor, older):
    _HOST_LOOPS[0](
        "sparse_step", crow, col, values, newer, coefficients * x - older, *x.new_empty(2, 0), -factor, older
    )


def _stand_in(function):
    if function == "chebyshev_step":
        return _chebyshev_step
    return next((functools.partial(own, function) for own in _HOST_LOOPS if hasattr(own.module, function)), None)


class _NoStandIn(BaseException):
    """The back end would take an ``Exception`` for a faulty kernel."""


def _deep_copy(tensor, memo, original=torch.Tensor.__deepcopy__):
    """torch's own would ask the device for a storage, which a back end in Python cannot give."""
    if tensor.device.type != NAME:
        return original(tensor, memo)
    return memo.setdefault(id(tensor), tensor.detach().clone().requires_grad_(tensor.requires_grad))


def _reduce(tensor, protocol, original=torch.Tensor.__reduce_ex__):
    """A pickle holds the host's copy, and moves it back."""
    if tensor.device.type != NAME:
        return original(tensor, protocol)
    return torch.Tensor.to, (tensor.detach().cpu(), DEVICE)


def _stiffness(laplacian, original=Laplacian.stiffness.fget):
    """Dense on this device, for want of a sparse layout."""
    return laplacian.matrix.dense().to(laplacian.dtype) if laplacian.device.type == NAME else original(laplacian)


Laplacian.stiffness = property(_stiffness)
torch.Tensor.__deepcopy__ = _deep_copy
torch.Tensor.__reduce_ex__ = _reduce
_EMULATOR = backends.optional_module("_emulator")
_HOST_LOOPS = [backends.host_backend(HOST), backends.HostBackend("emulator", _EMULATOR)]
_LIBRARY = _register()
_NO_CASTS = torch.library.Library("_", "IMPL")  # autocast may be switched on, but changes nothing here
_NO_CASTS.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
KERNELS = Kernels(NAME, DEVICE, _EMULATOR, backends.optional_module("gpu"))
_load = backends._load


def _load_or_simulate(setting, device):
    if device.type != NAME:
        return _load(setting, device)
    return KERNELS if settings.has_kernels and setting != "0" else None


backends._load = _load_or_simulate


@contextlib.contextmanager
def as_a_wheel(architecture=ptx.ARCHITECTURES[-1]):
    """A new process on that card, with the Triton kernels and without the CUDA extension."""
    global KERNELS
    before = KERNELS, settings.has_kernels, ptx.DRIVER.architecture
    KERNELS, settings.has_kernels = Kernels(NAME, DEVICE, None, KERNELS.triton), True
    ptx.DRIVER.architecture = architecture
    try:
        yield KERNELS
    finally:
        KERNELS, settings.has_kernels, ptx.DRIVER.architecture = before
