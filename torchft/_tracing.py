"""What autograd, ``torch.func`` and the compiler are doing to a tensor, and how to step outside them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch._C import _functorch
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch.autograd import forward_ad

_MATMUL: Any = torch.backends.cuda.matmul
_are_transforms_active, _is_tracing = torch._C._are_functorch_transforms_active, torch._C._is_tracing
_count_dispatch_modes = torch._C._len_torch_dispatch_stack
Decorated = TypeVar("Decorated", bound=Callable[..., Any])


def forward_mode() -> bool:
    """Whether a forward-mode derivative is being taken."""
    return forward_ad._current_level >= 0


def transformed() -> bool:
    """Whether a ``torch.func`` transform or a forward-mode derivative is under way."""
    return torch._C._are_functorch_transforms_active() or forward_mode()


def exporting_to_onnx() -> bool:
    return (torch.compiler.is_compiling() or torch.jit.is_tracing()) and torch.onnx.is_in_onnx_export()


def is_plain_call() -> bool:
    """Whether no compiler, tracer or transform is watching."""
    if torch.compiler.is_compiling():
        return False
    return not (_are_transforms_active() or forward_ad._current_level >= 0 or _is_tracing() or _count_dispatch_modes())


def tracked(*values: object) -> bool:
    """Whether a derivative or a ``vmap`` may flow through any of the values that are tensors."""
    tensors = [value for value in values if isinstance(value, Tensor)]
    if torch.is_grad_enabled() and True in [tensor.requires_grad for tensor in tensors]:
        return True
    if torch.compiler.is_compiling():
        return False
    if forward_mode() and any(forward_ad.unpack_dual(tensor).tangent is not None for tensor in tensors):
        return True
    return any(map(_functorch.is_functorch_wrapped_tensor, tensors))


def is_batched(*values: object) -> bool:
    """Whether ``vmap`` runs over any of the values that are tensors."""
    for value in values:
        while isinstance(value, Tensor) and _functorch.is_functorch_wrapped_tensor(value):
            if _functorch.is_batchedtensor(value):
                return True
            value = _functorch.get_unwrapped(value)
    return False


@contextmanager
def with_autograd() -> Iterator[None]:
    """Lets autograd record inside an op, where the dispatcher has switched it off."""
    with ExitStack() as guards, torch.enable_grad():
        # The backward of a Fourier transform needs the last three, and would be silently wrong without them.
        for name in ("AutogradFunctionality", "ADInplaceOrView", "Conjugate", "Negative", "ZeroTensor"):
            guards.enter_context(torch._C._SetExcludeDispatchKeyGuard(getattr(torch._C.DispatchKey, name), False))
        yield


def plain(tensor: Tensor, batched: bool = False) -> Tensor:
    """The tensor's values, free of every derivative. Under ``vmap`` that is the whole batch, if ``batched`` allows."""
    if torch.compiler.is_compiling():
        return tensor.detach()
    while _functorch.is_functorch_wrapped_tensor(tensor):
        if _functorch.is_batchedtensor(tensor) and not batched:
            raise NotImplementedError("this operator cannot be vmapped over its geometry or its filter; use ft.batch")
        tensor = _functorch.get_unwrapped(tensor)
    with outside_transforms():
        return tensor.detach()


def outside_transforms() -> AbstractContextManager[object]:
    return temporarily_clear_interpreter_stack() if torch._C._are_functorch_transforms_active() else nullcontext()


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Suspends autocast and TF32: distances, solves and eigenvectors survive neither sixteen bits nor nineteen."""
    is_cast = device.type in ("cpu", "cuda") and torch.is_autocast_enabled(device.type)
    if device.type != "cpu" and not torch.compiler.is_compiling() and _MATMUL.fp32_precision == "tf32":
        return _without_tf32(torch.autocast(device.type, enabled=False) if is_cast else nullcontext())
    return torch.autocast(device.type, enabled=False) if is_cast else nullcontext()


@contextmanager
def _without_tf32(inner: AbstractContextManager[object]) -> Iterator[None]:
    """torch has two switches, and refuses a mixture, so the one that the user set is the one that is turned."""
    with ExitStack() as restoring, inner:
        try:
            restoring.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            torch.set_float32_matmul_precision("highest")
        except RuntimeError:
            restoring.callback(setattr, _MATMUL, "fp32_precision", "tf32")
            _MATMUL.fp32_precision = "ieee"
        yield


def follows_trace_input(*values: object) -> bool:
    """Whether ``torch.jit.trace`` is under way, and one of the values is computed from the traced arguments."""
    if not torch.jit.is_tracing():
        return False
    waiting = [torch._C._get_value_trace(value) for value in values if isinstance(value, Tensor)]  # type: ignore[attr-defined]
    seen = set()
    while waiting:
        value = waiting.pop()
        node = value.node()
        if node.kind() == "prim::Param" and value.type().kind() == "TensorType":
            return True
        if value.unique() not in seen and node.kind() != "aten::size":
            seen.add(value.unique())
            waiting += node.inputs()
    return False


@contextmanager
def outside_trace() -> Iterator[None]:
    """Suspends ``torch.jit.trace``."""
    state = torch._C._get_tracing_state()
    if state is None:
        yield
        return
    torch._C._set_tracing_state(None)  # type: ignore[attr-defined]
    try:
        yield
    finally:
        torch._C._set_tracing_state(state)  # type: ignore[attr-defined]


@contextmanager
def constants() -> Iterator[None]:
    """Tensors made here are ordinary ones, which any later call may use in any mode."""
    cpu = full_precision(torch.device("cpu"))
    cuda = full_precision(torch.device("cuda"))
    with outside_transforms(), outside_trace(), torch.inference_mode(False), torch.no_grad(), cpu, cuda:
        yield


def constant_result(function: Decorated) -> Decorated:
    """As ``torch.compiler.assume_constant_result``, which would import the compiler, and double the time to start."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def broadcast_shapes(*shapes: Sequence[int]) -> torch.Size:
    """torch's own imports SymPy, which takes half a second, and which only symbolic sizes need."""
    is_plain = not torch.compiler.is_compiling() and all(type(size) is int for shape in shapes for size in shape)
    return torch.Size(np.broadcast_shapes(*shapes)) if is_plain else torch.broadcast_shapes(*shapes)
