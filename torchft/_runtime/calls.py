"""How a layer's or a transform's arithmetic is run: in full precision, with one wait, and with its result checked."""

import math
from collections.abc import Callable
from contextlib import nullcontext

import torch
from torch import Tensor

from torchft._checks import require_finite, surely_finite
from torchft._runtime.compiled_checks import ONE_BY_ONE, Checks
from torchft._runtime.deferred import BAD_RESULT, BAD_SIGNAL, assume_finite_result, is_deferred, with_one_wait
from torchft._runtime.modes import Ambient, full_precision, in_one_piece, is_autocast, is_compiling

_HOST = torch.device("cpu")
_WITHIN_AUTOCAST = Ambient(False)  # which full precision hides from the inner calls


def checked(result: Tensor, signal: Tensor | None = None, checks: Checks = ONE_BY_ONE) -> Tensor:
    """Passes a finite result, and otherwise says what spoilt it."""
    if is_deferred(result) and result.numel() and result.is_floating_point():
        assume_finite_result(result, signal if signal is not None and signal.numel() else None)
    elif not surely_finite(result):
        for tensor, message in ((signal, BAD_SIGNAL), (result, BAD_RESULT)):
            if tensor is not None and checks.are_collected():
                checks.require(tensor.isfinite(), message)
            elif tensor is not None:
                require_finite(tensor, message)
    return result


def overflow_is_expected(device: torch.device) -> bool:
    """Under autocast an activation may overflow. It must pass through, so that ``GradScaler`` can skip the step."""
    return is_autocast(device) or _WITHIN_AUTOCAST.get()


def checked_call(
    compute: Callable[[], Tensor],
    signal: Tensor | None,
    device: torch.device,
    allows_autocast: bool = False,
    checks: Checks = ONE_BY_ONE,
) -> Tensor:
    """``compute()``, which raises if its result is not finite, unless that is expected."""
    passes_overflow = overflow_is_expected(device)
    if device == _HOST and not passes_overflow:  # where there is nothing to suspend, and nothing to wait for
        return checked(in_one_piece(compute), signal, checks)
    with nullcontext() if allows_autocast else full_precision(device):
        if not passes_overflow:
            return with_one_wait(device, lambda: checked(compute(), signal, checks))
        with nullcontext() if is_compiling() else _WITHIN_AUTOCAST.set(True):
            return with_one_wait(device, compute)


def quick_result(plan: Callable[[Tensor], Tensor], x: Tensor) -> Tensor | None:
    """For a plan that the guard has passed, on the host. None if there is anything for ``checked_call`` to do."""
    if type(x) is not Tensor or torch.is_autocast_enabled("cpu"):
        return None
    out = plan(x)
    return out if math.isfinite(out.sum().item()) else None
