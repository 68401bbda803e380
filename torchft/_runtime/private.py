"""Every private name of torch that the package uses.

A name that a later torch drops costs a feature or speed, and never the import. It is replaced by the answer that is
right in plain eager code, or by a function that raises when its feature is asked for.
"""

import functools
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NoReturn

import torch
from torch.autograd import forward_ad


def _find(path: str, fallback: Any) -> Any:
    """The attribute at a dotted path from ``torch``. Only modules that importing torch has loaded are searched."""
    try:
        return functools.reduce(getattr, path.split("."), torch)
    except AttributeError:
        return fallback


def _needed_for(feature: str) -> Callable[..., NoReturn]:
    def refuse(*_: object, **__: object) -> NoReturn:
        raise NotImplementedError(f"this version of torchft cannot {feature} under torch {torch.__version__}")

    return refuse


def _never(*_: object) -> bool:
    return False


def _has_data_pointer(tensor: torch.Tensor) -> bool:
    try:
        tensor.data_ptr()
    except RuntimeError:
        return False
    return True


# torch.func
are_transforms_active = _find("_C._are_functorch_transforms_active", _never)
is_wrapped = _find("_C._functorch.is_functorch_wrapped_tensor", _never)
is_batched = _find("_C._functorch.is_batchedtensor", _never)
unwrapped = _find("_C._functorch.get_unwrapped", _needed_for("run within torch.func"))
without_transforms = _find("_functorch.pyfunctorch.temporarily_clear_interpreter_stack", nullcontext)

# The dispatcher and autograd
count_dispatch_modes = _find("_C._len_torch_dispatch_stack", _never)
is_in_dispatch_mode = _find("utils._python_dispatch.is_in_torch_dispatch_mode", _never)
has_storage = _find("_C._has_storage", _has_data_pointer)
is_zero_tensor = _find("Tensor._is_zerotensor", _never)
are_saved_tensor_hooks_enabled = _find("_C._autograd._saved_tensors_hooks_is_enabled", _never)
backward_task = _find("_C._current_graph_task_id", lambda: -1)  # or −1, outside a backward
excluding_key = _find("_C._SetExcludeDispatchKeyGuard", _needed_for("differentiate a compiled denoiser"))
DispatchKey = _find("_C.DispatchKey", None)
no_torch_function = _find("_C._disabled_torch_function_impl", torch.Tensor.__torch_function__)
without_autocast = _find("_C._DisableAutocast", functools.partial(torch.autocast, "cpu", enabled=False))
precision_of = _find("_C._get_fp32_precision_getter", _needed_for("suspend TF32"))
set_precision = _find("_C._set_fp32_precision_setter", _needed_for("suspend TF32"))
FakeTensor = _find("_subclasses.FakeTensor", ())
assert_async = _find("_assert_async", _needed_for("check values in compiled code"))

# What torch.compile has put in front of each Python function that starts, if anything.
frame_hook = _find("_C._dynamo.eval_frame.get_eval_frame_callback", _never)

# torch.jit.trace
is_tracing = _find("_C._is_tracing", torch.jit.is_tracing)
tracing_state = _find("_C._get_tracing_state", lambda: None)
set_tracing_state = _find("_C._set_tracing_state", _needed_for("be traced"))
traced_value = _find("_C._get_value_trace", _needed_for("be traced"))


def version_of(tensor: torch.Tensor) -> int:
    """How often it has been written to in place, as far as torch knows."""
    return 0 if tensor.is_inference() else getattr(tensor, "_version", 0)


def forward_level() -> int:
    """The depth of forward-mode differentiation, or −1 outside it."""
    return getattr(forward_ad, "_current_level", -1)


def graph_break(message: str) -> None:
    """Ends the compiled graph. Under ``fullgraph=True`` the user sees the message."""
    if hasattr(torch._dynamo, "graph_break"):
        torch._dynamo.graph_break(msg=message)
