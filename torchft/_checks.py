"""Checks made at the entry points."""

import math
import operator
import re
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchft._runtime import private
from torchft._runtime.deferred import assume, establish, is_deferred, is_established, is_finite
from torchft._runtime.memory import room_under
from torchft._runtime.modes import constants, detach, in_torch_func, is_compiling, requires_grad
from torchft._runtime.narrow import require_float64_unless_excused
from torchft._types import Device

# The shares of their extent by which float32 may move the numbers of a Python list.
COORDINATE_ROUNDING = 1e-6
_SIGNAL_ROUNDING = 1e-3  # looser, because a wider type for the signal also changes the type of the result
_SINGLE, _DOUBLE = re.compile("[Ff]loat(?!64)"), re.compile("[Dd]ouble|float64")  # as torch's errors name the two


class ConvergenceError(RuntimeError):
    """An iteration or a series missed its tolerance. The message says what to change.

    Examples:
        >>> issubclass(ConvergenceError, RuntimeError)
        True
    """


def holds(condition: Tensor) -> bool:
    """Whether a condition is true everywhere, under ``vmap`` too. Tensors without data are taken on trust."""
    if condition.is_meta or isinstance(condition, private.FakeTensor):
        return True
    if not in_torch_func():
        return bool(condition.all())
    condition = detach(condition, batched=True)
    with constants():
        return bool(condition.all())


def is_seen_to_fail(condition: Tensor) -> bool:
    """For a precaution or a shortcut that compiled code, which cannot look at values, may do without."""
    return not is_compiling() and not holds(condition)


def everywhere(flags: Tensor) -> bool:
    """``flags.all()``, for flags that are never written to. One call asks a GPU about them once."""
    if is_established("all", flags):
        return True
    if is_true := bool(flags.all()):
        establish("all", flags)
    return is_true


def all_true_like(x: Tensor) -> Tensor:
    """Flags about which ``everywhere`` need not ask."""
    flags = torch.ones_like(x, dtype=torch.bool)
    establish("all", flags)
    return flags


def is_known_everywhere(flags: Tensor) -> bool:
    """Whether a GPU's flags are known to be all true, without asking it."""
    return is_established("all", flags)


def may_hold(flags: Tensor) -> bool:
    """For skipping a little work where no flag is true. On a GPU the work costs less than the question."""
    return not flags.is_cpu or bool(flags.any())


def require(condition: Tensor, message: str) -> None:
    """Raises ``ValueError`` unless the condition holds. Compiled code raises ``RuntimeError`` when it runs."""
    if is_compiling():
        if not in_torch_func():
            private.assert_async(condition.all().cpu(), message)  # on a GPU a failure would ruin its whole context
    elif is_deferred(condition):
        assume(condition, message)
    elif not holds(condition):
        raise ValueError(message)


def surely_finite(tensor: Tensor) -> bool:
    """A sum is one quick pass. It can overflow, so its failure is only a suspicion."""
    if is_compiling() or is_deferred(tensor):
        return False
    total = (tensor.detach() if tensor.requires_grad else tensor).sum()
    if type(total) is Tensor and not total.is_meta and not in_torch_func():
        return math.isfinite(total.item())
    return holds(total.isfinite())


def require_finite(tensor: Tensor, message: str) -> None:
    if is_deferred(tensor) and tensor.numel() and not tensor.is_complex():
        assume(is_finite(tensor), message)
    elif not surely_finite(tensor):
        require(tensor.isfinite(), message)


def require_finite_input(tensor: Tensor, message: str) -> None:
    """For a tensor that the package never writes to. One call checks it once."""
    if not is_established("finite", tensor):
        require_finite(tensor, message)
        establish("finite", tensor)


def as_tensor(value: Any, name: str) -> Tensor:
    """Shares a NumPy array's memory where torch can. One that hides values under a mask is refused."""
    if isinstance(value, Tensor):
        return value
    parts = value if isinstance(value, list | tuple) else [value]
    if any(isinstance(part, np.ndarray) and np.ma.is_masked(part) for part in parts):
        raise ValueError(f"{name} is a masked array, and there is no mask here for what it hides; fill it in first")
    try:
        if not isinstance(value, np.ndarray):
            return torch.as_tensor(value)
        if not value.flags.writeable or not value.dtype.isnative or any(stride < 0 for stride in value.strides):
            value = value.astype(value.dtype.newbyteorder("="), order="C")
        return torch.from_numpy(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{name} must be a tensor or an array of numbers: {error}") from None


def as_floating(value: Any, name: str, rounding: float = _SIGNAL_ROUNDING) -> Tensor:
    """Real numbers in a floating type. Tensors and arrays that have one keep it.

    Integers and Python's floats take the default type, unless that would change them: then they take float64. For
    floats, a change is one of more than ``rounding`` times their extent.
    """
    tensor = as_tensor(value, name)
    if tensor.is_complex():
        raise ValueError(f"{name} must be real, not {tensor.dtype}")
    if not tensor.is_floating_point():
        large = tensor.element_size() >= 4 and is_seen_to_fail(tensor.double().abs() <= 2**24)
        return tensor.to(torch.float64 if large else torch.get_default_dtype())
    if isinstance(value, Tensor | np.ndarray) or not tensor.numel():
        return tensor
    exact = torch.as_tensor(value, dtype=torch.float64)
    return exact if _is_changed(exact, tensor, rounding) else tensor


def _is_changed(exact: Tensor, rounded: Tensor, rounding: float) -> bool:
    """Whether rounding has moved numbers by more than that share of their extent. A lone point has an extent of 1."""
    errors = (rounded.double() - exact).nan_to_num(0.0).abs()
    rows = exact.reshape(-1, exact.shape[-1] if exact.ndim > 1 else 1)
    known = rows.isfinite()
    extents = torch.where(known, rows, -math.inf).amax(0) - torch.where(known, rows, math.inf).amin(0)
    return float(errors.max()) > rounding * (float(extents.max().clamp(min=0)) or 1.0)


def placed(number: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """A kernel's or a filter's number on the device. One constant travels as an argument, and needs no upload."""
    is_constant = number.is_cpu and device.type != "cpu" and number.numel() == 1 and not requires_grad(number)
    if is_constant and not is_compiling():
        return torch.full(number.shape, number.item(), dtype=dtype, device=device)
    return number.to(device, dtype)


def as_numbers(value: Any, name: str, rounding: float = math.inf) -> Tensor:
    """Finite numbers in float32 or float64."""
    tensor = as_floating(value, name, rounding)
    require_float64_unless_excused(tensor.device)
    require_finite_input(tensor, f"{name} must be finite, but there is a NaN or an infinity")
    return tensor.to(working_dtype(tensor.dtype))


def as_points(value: Any, name: str = "points", batched: bool = False) -> Tensor:
    """Coordinates ``(n, d)``, or ``(..., n, d)`` if ``batched``. A vector is a series."""
    points = as_numbers(value, name, COORDINATE_ROUNDING)
    if points.ndim == 1:
        points = points[:, None]
    if points.ndim < 2 or (points.ndim > 2 and not batched) or 0 in points.shape:
        expected = "(..., n, d)" if batched else "(n, d)"
        raise ValueError(f"{name} must have shape {expected} and not be empty, got {tuple(points.shape)}")
    return points


def as_indices(value: Any, name: str, count: int) -> Tensor:
    """Whole numbers in ``[0, count)``, as int64."""
    tensor = as_tensor(value, name)
    if tensor.numel() and (tensor.is_floating_point() or tensor.is_complex() or tensor.dtype == torch.bool):
        raise ValueError(f"{name} must hold integer indices, not {tensor.dtype}")
    tensor = tensor.long()
    message = f"{name} has an index out of range: there are {count} points"
    if tensor.numel() and count and is_deferred(tensor):  # until it is checked, a wild index must not be used
        within = tensor.clamp(0, count - 1)
        assume(within == tensor, message)
        return within
    if tensor.numel():
        least, greatest = tensor.aminmax()
        require((least >= 0) & (greatest < count), message)
    return tensor


def as_count(value: Any, name: str, least: int = 1, most: int | None = None) -> int:
    try:
        count = operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be an integer, got {value!r}") from None
    if isinstance(value, bool) or count < least or (most is not None and count > most):
        bounds = f"at least {least}" if most is None else f"between {least} and {most}"
        raise ValueError(f"{name} must be {bounds}, got {value}")
    return count


def as_positive(value: Any, name: str) -> float:
    if not 0 < float(value) < float("inf"):
        raise ValueError(f"{name} must be positive and finite, got {value}")
    return float(value)


def as_flags(value: Any, name: str, axes: int) -> tuple[bool, ...]:
    """One flag for all axes, or one for each. Numbers are refused, since they could be axes or lengths."""
    given = value.tolist() if isinstance(value, Tensor | np.ndarray | np.bool_) else value
    flags = tuple(given) if isinstance(given, list | tuple) else (given,) * axes
    if len(flags) != axes or not all(isinstance(flag, bool | np.bool_) for flag in flags):
        raise ValueError(f"{name} must be True or False, or one of those for each of the {axes} axes; got {value!r}")
    return tuple([bool(flag) for flag in flags])


def require_memory(size: int, device: Device, cause: str, *values: object) -> None:
    """Raises unless ``size`` more bytes can fit. It must be a lower bound, so that what would fit is never refused.

    The ``values`` fill the braces of the ``cause``, which names the argument.
    """
    if (room := room_under(size, device)) is not None:
        shown = [tuple(value) if isinstance(value, tuple | list) else value for value in values]  # not as a torch.Size
        raise ValueError(
            f"{cause.format(*shown)} would take at least {_gigabytes(size)} of memory, "
            f"and this process can get no more than {_gigabytes(room)}"
        )


def require_weights(count: int, device: Device, dtype: torch.dtype | None, cause: str, *values: object) -> None:
    """The same for that many parameters of a layer."""
    require_memory(count * (dtype or torch.get_default_dtype()).itemsize, device, "the weights for " + cause, *values)


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.0f} GB" if 1e11 <= size < 1e15 else f"{min(size, 1e300) / 1e9:.3g} GB"


def require_choice(value: Any, name: str, choices: Collection[Any]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def in_either_precision(function: Callable[[Tensor], Any], x: Tensor, name: str) -> Tensor:
    """A user's real ``function(x)``. One that multiplies by weights of the other floating type gets ``x`` in that."""
    try:
        result = function(x)
    except RuntimeError as error:
        if not (_SINGLE.search(str(error)) and _DOUBLE.search(str(error))):
            raise
        result = function(x.float() if x.dtype == torch.float64 else x.double())
    return as_floating(result, name).to(x)


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    return torch.float64 if dtype == torch.float64 else torch.float32
