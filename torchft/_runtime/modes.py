"""What autograd, ``torch.func`` and the compiler are doing to a tensor, and how to step outside them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.amp import is_autocast_available
from torch.autograd import forward_ad

from torchft._runtime import private, tf32

_AUTOCAST_DEVICES = [
    kind for kind in ("cpu", "cuda", "mps", "xpu", "hpu", "mtia", "xla") if is_autocast_available(kind)
]
T = TypeVar("T")
Decorated = TypeVar("Decorated", bound=Callable[..., Any])

is_compiling = torch.compiler.is_compiling  # under torch.compile or torch.export
can_break_the_graph = torch.compiler.is_dynamo_compiling
outside_compiler = torch.compiler.disable
is_tracing = torch.jit.is_tracing
in_torch_func = private.are_transforms_active


class Ambient(Generic[T]):
    """What a call tells those within it, in its own thread. Compiled code sees the default."""

    def __init__(self, default: T) -> None:
        self.default = default
        self._variable = ContextVar("torchft", default=default)

    def get(self) -> T:
        return self.default if is_compiling() else self._variable.get()

    @contextmanager
    def set(self, value: T) -> Iterator[None]:
        token = self._variable.set(value)
        try:
            yield
        finally:
            self._variable.reset(token)


def is_recorded() -> bool:
    """Whether the compiler or ``torch.jit.trace`` is writing down the ops that run."""
    return is_compiling() or is_tracing()


def in_one_piece(call: Callable[[], T]) -> T:
    """``call()``, of which ``torch.compile`` takes all; or, if it has to leave its graph within, nothing.

    It would else compile some inner functions and not others, and they would disagree on whether they are compiled.
    """
    try:
        return call() if is_compiling() or not private.frame_hook() else outside_compiler(call)()
    finally:
        pass  # the compiler cannot resume within a try, and so hands this function back to Python


def uncompiled(call: Callable[[], T]) -> T:
    """``call()``, outside any compiled graph. A plain call is spared importing the compiler."""
    return outside_compiler(call)() if is_compiling() or private.frame_hook() else call()


def forward_mode() -> bool:
    """Whether a forward-mode derivative is being taken."""
    return private.forward_level() >= 0


def transformed() -> bool:
    """Whether a ``torch.func`` transform or a forward-mode derivative is under way."""
    return in_torch_func() or forward_mode()


def exporting_to_onnx() -> bool:
    return is_recorded() and torch.onnx.is_in_onnx_export()


def is_plain_call() -> bool:
    """Whether no compiler, tracer or transform is watching."""
    if is_compiling():
        return False
    return not (
        in_torch_func() or private.forward_level() >= 0 or private.is_tracing() or private.count_dispatch_modes()
    )


def requires_grad(*values: object) -> bool:
    """Whether a derivative or a ``vmap`` may flow through any of the values that are tensors."""
    tensors = [value for value in values if isinstance(value, Tensor)]
    if torch.is_grad_enabled() and True in [tensor.requires_grad for tensor in tensors]:
        return True
    if is_compiling():
        return False
    if forward_mode() and any(forward_ad.unpack_dual(tensor).tangent is not None for tensor in tensors):
        return True
    return any(map(private.is_wrapped, tensors))


def for_numpy(tensor: Tensor) -> np.ndarray | None:
    """NumPy's view of a real tensor on the CPU. None where a derivative or a record would be lost on that way."""
    is_bare = type(tensor) is Tensor and tensor.is_cpu and is_plain_call() and not requires_grad(tensor)
    return tensor.detach().numpy() if is_bare and tensor.dtype in (torch.float32, torch.float64) else None


def is_batched(*values: object) -> bool:
    """Whether ``vmap`` runs over any of the values that are tensors."""
    for value in () if is_compiling() else values:
        while isinstance(value, Tensor) and private.is_wrapped(value):
            if private.is_batched(value):
                return True
            value = private.unwrapped(value)
    return False


@contextmanager
def with_autograd() -> Iterator[None]:
    """Lets autograd record inside an op, where the dispatcher has switched it off."""
    with ExitStack() as guards, torch.enable_grad():
        # The backward of a Fourier transform needs the last three, and would be silently wrong without them.
        for name in ("AutogradFunctionality", "ADInplaceOrView", "Conjugate", "Negative", "ZeroTensor"):
            guards.enter_context(private.excluding_key(getattr(private.DispatchKey, name), False))
        yield


def detach(tensor: Tensor, batched: bool = False) -> Tensor:
    """The tensor's values, free of every derivative. Under ``vmap`` that is the whole batch, if ``batched`` allows."""
    if is_compiling():
        return tensor.detach()
    while private.is_wrapped(tensor):
        if private.is_batched(tensor) and not batched:
            raise NotImplementedError("this operator cannot be vmapped over its geometry or its filter; use ft.batch")
        tensor = private.unwrapped(tensor)
    with outside_transforms():
        return tensor.detach()


def outside_transforms() -> AbstractContextManager[object]:
    return private.without_transforms() if in_torch_func() else nullcontext()


def is_autocast(device: torch.device) -> bool:
    return device.type in _AUTOCAST_DEVICES and torch.is_autocast_enabled(device.type)


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Suspends autocast and TF32: distances, solves and eigenvectors survive neither sixteen bits nor nineteen."""
    uncast = torch.autocast(device.type, enabled=False) if is_autocast(device) else nullcontext()
    return uncast if device.type == "cpu" or is_compiling() or not tf32.is_asked_for() else _without_tf32(uncast)


@contextmanager
def _without_tf32(inner: AbstractContextManager[object]) -> Iterator[None]:
    with tf32.suspended(), inner:
        yield


def follows_trace_input(*values: object) -> bool:
    """Whether ``torch.jit.trace`` is under way, and one of the values is computed from the traced arguments."""
    if not is_tracing():
        return False
    waiting = [private.traced_value(value) for value in values if isinstance(value, Tensor)]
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
    state = private.tracing_state()
    if state is None:
        yield
        return
    private.set_tracing_state(None)
    try:
        yield
    finally:
        private.set_tracing_state(state)


@contextmanager
def constants() -> Iterator[None]:
    """Tensors made here are ordinary ones, which any later call may use in any mode."""
    exact = tf32.suspended() if tf32.is_asked_for() else nullcontext()
    uncast = private.without_autocast
    with outside_transforms(), outside_trace(), torch.inference_mode(False), torch.no_grad(), uncast(), exact:
        yield


def derivative(function: Callable[[Tensor], Tensor], point: Tensor, direction: Tensor) -> Tensor:
    """A function's derivative along a direction, as a constant: the transpose of its backward.

    Forward mode would open a level that belongs to the process, and so break every other thread that opens one.
    """
    if in_torch_func():
        value, pull = torch.func.vjp(function, point)[:2]
        return torch.func.vjp(pull, torch.zeros_like(value))[1]((direction,))[0].detach()
    with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(Tensor.detach, Tensor.detach):  # not the user's
        leaf = point.detach().requires_grad_()
        value = function(leaf)
        weights = torch.zeros_like(value, requires_grad=True)
        pulled = torch.autograd.grad(value, leaf, weights, True, True, allow_unused=True)[0] if value.grad_fn else None
        if pulled is None or not pulled.requires_grad:
            return weights.detach()
        return torch.autograd.grad(pulled, weights, direction, materialize_grads=True)[0]


def constant_result(function: Decorated) -> Decorated:
    """As ``torch.compiler.assume_constant_result``, which would import the compiler, and double the time to start."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def broadcast_shapes(*shapes: Sequence[int]) -> torch.Size:
    """torch's own imports SymPy, which takes half a second, and which only symbolic sizes need."""
    is_plain = not is_compiling() and all(type(size) is int for shape in shapes for size in shape)
    return torch.Size(np.broadcast_shapes(*shapes)) if is_plain else torch.broadcast_shapes(*shapes)
