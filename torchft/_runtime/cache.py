"""Results kept for as long as the contents of their inputs stay the same.

Optimisers, ``.data`` and NumPy all change a tensor without telling autograd, so only a comparison with a copy
can show that an entry is still good.
"""

import ctypes
import functools
import sys
import uuid
from collections.abc import Callable, Hashable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchft._checks import require
from torchft._runtime import private
from torchft._runtime.deferred import STALE, assume, is_deferred, must_not_wait, strictly
from torchft._runtime.modes import (
    can_break_the_graph,
    constants,
    detach,
    follows_trace_input,
    is_compiling,
    is_plain_call,
    outside_compiler,
    outside_trace,
    outside_transforms,
    requires_grad,
)

T = TypeVar("T")
Inputs = Sequence[Tensor | Hashable]  # tensors, and plain settings such as a number of neighbours
UNUSED = "call this operator once on its domain before compiling or exporting it"
CHANGED = "the geometry changed after compiling; call the operator once without compiling, to rebuild it"
TRACED = (
    "torch.jit.trace would freeze an operator that depends on the traced arguments; "
    "keep the geometry and the filter out of the arguments, or use torch.compile"
)
_ORDINARY = Tensor, torch.nn.Parameter
_COMPARE = ctypes.CDLL("msvcrt" if sys.platform == "win32" else None).memcmp
_COMPARE.argtypes = ctypes.c_void_p, ctypes.c_void_p, ctypes.c_size_t


def unique_key() -> str:
    """A key that no other object has, in this process or in one that wrote a pickle. Keys made by ``id`` recur."""
    return uuid.uuid4().hex


def same(first: object, second: object) -> bool:
    """Whether two inputs have the same contents."""
    if not isinstance(first, Tensor) or not isinstance(second, Tensor):
        return type(first) is type(second) and first == second
    if (first.shape, first.dtype, first.device) != (second.shape, second.dtype, second.device):
        return False
    if _is_readable(first) and _is_readable(second):
        return _same_bytes(first, second)  # many times faster than torch.equal
    return torch.equal(first, second)


def _same_on_the_host(copies: Sequence[Any], inputs: Inputs) -> bool:
    """A quick way to be sure, for ordinary tensors. False only means that the full comparison is needed."""
    if len(copies) != len(inputs):
        return False
    for copy, given in zip(copies, inputs, strict=True):
        if type(copy) is not Tensor:
            if type(copy) is not type(given) or isinstance(given, Tensor) or copy != given:
                return False
        elif not isinstance(given, Tensor) or not _same_bytes(copy, given):
            return False
    return True


def _same_bytes(copy: Tensor, given: Tensor) -> bool:
    is_alike = copy.dtype == given.dtype and copy.shape == given.shape
    if not (is_alike and copy.is_cpu and copy.is_contiguous() and _is_readable(given)):
        return False
    return not _COMPARE(copy.data_ptr(), given.data_ptr(), copy.nbytes)


def _is_readable(tensor: Tensor) -> bool:
    is_ordinary = type(tensor) in _ORDINARY and tensor.is_cpu and private.has_storage(tensor)
    return is_ordinary and tensor.is_contiguous() and not tensor.is_neg()


def _presumably_same(first: object, second: object) -> bool:
    """As ``same``; but on a GPU, the answer about the contents may come at the end of the call."""
    if isinstance(first, Tensor) and isinstance(second, Tensor) and is_deferred(first):
        if is_alike := (first.shape, first.dtype, first.device) == (second.shape, second.dtype, second.device):
            assume(first == second, STALE)
        return is_alike
    return same(first, second)


def _stamp(inputs: Inputs) -> tuple[Hashable, ...] | None:
    """What torch knows of the contents of a GPU's tensors without looking. None if they are being learned."""
    tensors = [value for value in inputs if isinstance(value, Tensor) and not value.is_cpu]
    if any(tensor.requires_grad for tensor in tensors):
        return None
    return tuple(private.version_of(tensor) for tensor in tensors)


def _on_tensors(function: Callable[[Tensor], Tensor], inputs: Inputs) -> list[Any]:
    return [function(value) if isinstance(value, Tensor) else value for value in inputs]


def eagerly(function: Callable[[], T]) -> T:
    """Leaves the compiled graph for a first use, or says why that cannot be done."""
    if can_break_the_graph():
        private.graph_break(UNUSED)
    elif is_compiling():
        raise RuntimeError(UNUSED)
    return outside_compiler(function)()


class Cache:
    """Holds up to ``size`` entries, and never an autograd graph."""

    changing: frozenset[Hashable] = frozenset()  # the keys whose inputs had changed when they were last compared
    stamps: Mapping[Hashable, object] = MappingProxyType({})  # of the inputs then, where those are on a GPU

    def __init__(self, size: int = 16) -> None:
        self.size = size
        self.entries: dict[Hashable, tuple[list[Any], Any]] = {}

    def constant(self, key: Hashable, inputs: Inputs, build: Callable[[], T], rounded: int = 0) -> T:
        """A value through which no gradient flows. Compiled code cannot rebuild it, and fails if it is stale.

        The last ``rounded`` inputs are computed ones, which compiled code may round differently.
        """
        if is_plain_call() and (entry := self.entries.get(key)) and _same_on_the_host(entry[0], inputs):
            return entry[1]
        if not is_compiling():
            return self._fresh(key, inputs, lambda: constants()(build)())
        if key not in self.entries:
            return eagerly(lambda: self.constant(key, inputs, build))
        copies, value = self.entries[key]
        for place, (copy, given) in enumerate(zip(copies, inputs, strict=True)):
            if not isinstance(given, Tensor):
                if copy != given:
                    return eagerly(lambda: self.constant(key, inputs, build))
            elif place < len(inputs) - rounded:
                require(copy == given, CHANGED)
            else:
                require((copy - given).abs() <= 1e-5 * copy.abs().max(), CHANGED)
        return value

    def last(self, key: Hashable) -> Any:
        """The latest value under a key, whether or not it is still good; None if there is none."""
        return self.entries[key][1] if key in self.entries else None

    def decision(self, key: Hashable, inputs: Inputs, build: Callable[[], T], is_learned: bool = False) -> T:
        """Python numbers, worked out in the caller's mode. Compiled code takes the last ones as they are."""
        if not is_compiling():
            self.changing = self.changing | {key} if is_learned else self.changing
            return self._fresh(key, inputs, build)
        return self.entries[key][1] if key in self.entries else eagerly(lambda: self._fresh(key, inputs, build))

    def _fresh(self, key: Hashable, inputs: Inputs, build: Callable[[], T]) -> T:
        if follows_trace_input(*inputs):
            raise RuntimeError(TRACED)
        stamp = _stamp(inputs)
        if stamp is None or stamp != self.stamps.get(key, stamp):
            self.changing = self.changing | {key}
        if stamp:
            self.stamps = {own: self.stamps[own] for own in self.entries if own in self.stamps} | {key: stamp}
        with outside_trace():
            return self._validated(key, _on_tensors(detach, inputs), build)

    def _validated(self, key: Hashable, inputs: Inputs, build: Callable[[], T]) -> T:
        entry = self.entries.get(key)
        if entry is not None and len(entry[0]) == len(inputs):
            with outside_transforms():
                is_sure = key in self.changing and not must_not_wait()
                is_fresh = all(map(same if is_sure else _presumably_same, entry[0], inputs))
            if is_fresh == (key in self.changing):
                self.changing = self.changing ^ {key}
            if is_fresh:
                return entry[1]
        return strictly(lambda: self._store(key, inputs, build))

    def _store(self, key: Hashable, inputs: Inputs, build: Callable[[], T]) -> T:
        self.entries.pop(key, None)
        with constants():
            copies = _on_tensors(torch.clone, inputs)
        self.entries[key] = entry = copies, build()
        for old in list(self.entries)[: -self.size]:
            self.entries.pop(old, None)
        return entry[1]

    def get(self, key: Hashable, inputs: Inputs, build: Callable[[], T]) -> T:
        """A differentiable value: built afresh whenever a gradient may flow to the inputs."""
        if requires_grad(*inputs) or follows_trace_input(*inputs) or (is_compiling() and key not in self.entries):
            return build()
        return self.constant(key, inputs, build)

    def moved(self, move: Callable[[Tensor], Tensor]) -> "Cache":
        """A cache on another device, with the entries that are plain tuples of tensors."""
        other = Cache(self.size)
        for key, (copies, value) in self.entries.items():
            if type(value) is tuple and all(isinstance(part, Tensor) for part in value):
                other.entries[key] = _on_tensors(move, copies), tuple(map(move, value))
        return other


class Ready:
    """What an operator has bound for its last call on the CPU, such as closures over its tensors.

    Those would follow the old tensors, so they last only while the inputs are the very same objects, with the same
    contents. No copy and no pickle takes them along.
    """

    def __init__(self) -> None:
        self._state: tuple[Inputs, list[Any] | None, dict[Hashable, Any]] = (), None, {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Ready, ()

    def kept_for(self, inputs: Inputs | None) -> dict[Hashable, Any] | None:
        """Where to keep things for these inputs; None if nothing may be kept, or if it would not be used again."""
        if inputs is None or requires_grad(*inputs):
            return None
        earlier, copies, kept = self._state
        if len(earlier) != len(inputs) or any(
            isinstance(a, Tensor) and a is not b for a, b in zip(inputs, earlier, strict=True)
        ):
            self._state = inputs, None, {}
            return None
        if copies is not None and _same_on_the_host(copies, inputs):
            return kept
        if not all(_is_readable(value) for value in inputs if isinstance(value, Tensor)):
            return None
        with constants():
            kept = {}
            self._state = inputs, _on_tensors(torch.clone, inputs), kept
        return kept


class Emptied(Cache):
    """What a cache in the pickle of an earlier release becomes."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.size = state["size"]
        self.entries = {}
        self.__class__ = Cache  # type: ignore[assignment]


def per_shape(build: Callable[..., T]) -> Callable[..., T]:
    """Keeps the last few constants that follow from sizes, types and devices alone, and so can never be stale."""

    @functools.lru_cache(6)
    def kept(*key: Hashable) -> T:
        with constants():
            return strictly(lambda: build(*key))

    @functools.wraps(build)
    def get(*key: Hashable) -> T:
        return kept(*key) if is_plain_call() else build(*key)

    return get
