"""The guard in front of an operator's plans. It asks about torch's modes, the device and changed inputs."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchft._runtime.cache import Cache, Inputs, compare_bytes, is_readable, presumably_same
from torchft._runtime.deferred import strictly
from torchft._runtime.modes import constants, is_plain_call

Keep = Callable[[Hashable, Callable[[], Any]], Any]  # from a key and what prepares a plan, to the plan
_MOST_PLANS = 8


def afresh(key: Hashable, prepare: Callable[[], Any]) -> Any:
    return prepare()


class _Plans:
    """Those that were made from one state of the inputs."""

    def __init__(self, inputs: Inputs) -> None:
        self.plans: dict[Hashable, Any] = {}
        self.inputs: Sequence[Any] = inputs
        self.layouts = [_layout(own) if isinstance(own, Tensor) and is_readable(own) else None for own in inputs]
        self.copies: list[Any] = []

    def keep(self, key: Hashable, prepare: Callable[[], Any]) -> Any:
        if (plan := self.plans.get(key)) is None:
            if len(self.plans) >= _MOST_PLANS:
                self.plans.clear()
            with constants():
                plan = self.plans[key] = strictly(prepare)
        return plan

    def are_untouched(self, inputs: Sequence[Any]) -> bool:
        """The usual answer, in few steps: the inputs are the very same objects, with the same bytes."""
        is_recording = torch.is_grad_enabled()
        for given, value, copy, layout in zip(inputs, self.inputs, self.copies, self.layouts, strict=False):
            if layout is None:
                is_same = type(given) is type(value) and type(copy) is not Tensor and given == value
            else:
                is_same = given is value and not (is_recording and value.requires_grad) and _layout(value) == layout
            if not is_same or (layout and compare_bytes(layout[0], copy.data_ptr(), copy.nbytes)):
                return False
        return len(inputs) == len(self.copies)

    def are_intact(self, inputs: Inputs) -> bool:
        """A plan may read the tensors that it was made from, so equal ones in their place need those unchanged too."""
        rows = zip(inputs, self.inputs, self.copies, strict=False)
        return all(given is value or presumably_same(copy, value) for given, value, copy in rows)


def _layout(tensor: Tensor) -> tuple[Any, ...]:
    return tensor.data_ptr(), tensor.shape, tensor.stride(), tensor.dtype


class Guard:
    """Keeps an operator's plans. They are closures over its tensors, so no copy and no pickle takes them along."""

    def __init__(self, settings: list[Hashable] | None = None) -> None:
        self._cache = Cache(1)
        self._last: _Plans | None = None
        self._settings = settings  # of the last call

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Guard, ()

    def __call__(self, inputs: Callable[..., Inputs | None], *arguments: Any, on_any_device: bool = False) -> Keep:
        """Compares ``inputs(*arguments)`` once, and returns ``keep(key, prepare)``, which gives a plan.

        That is prepared afresh if any of torch's tools is watching, if a gradient may flow to the inputs, or if they
        are not known. On a device, where comparing costs launches or a wait, it is kept only if that is asked for.
        """
        given = inputs(*arguments) if is_plain_call() else None
        last = self._last
        if given is None:
            return afresh
        if last is not None and last.are_untouched(given):
            return last.keep
        tensors = [value for value in given if isinstance(value, Tensor)]
        settings = [value for value in given if not isinstance(value, Tensor)]
        is_learned = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
        is_on_host = all(tensor.is_cpu for tensor in tensors)
        if is_learned or not (on_any_device or is_on_host):
            return afresh
        if tensors and (settings != self._settings or (last is not None and not last.are_intact(given))):
            Guard.__init__(self, settings)
            if is_on_host:  # one call alone is not worth the copies; but on a device, the second must not wait
                return afresh
        plans = self._cache.constant("plans", given, lambda: _Plans(given))
        copies, kept = self._cache.entries.get("plans", ([], None))
        if kept is plans:  # unless another thread has come between
            plans.copies, self._last = copies, plans
        return plans.keep
