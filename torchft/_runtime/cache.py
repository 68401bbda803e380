"""The one cache: results that are kept for as long as the contents of their inputs stay the same.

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
from torch.utils.weak import WeakIdKeyDictionary

from torchft._moved import serve
from torchft._runtime import private
from torchft._runtime.compiled_checks import ONE_BY_ONE, Checks
from torchft._runtime.deferred import (
    STALE,
    assume,
    establish,
    is_deferred,
    is_established,
    must_not_wait,
    read,
    strictly,
)
from torchft._runtime.define import has_data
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
_VERSION = 3  # of a pickled cache. Raise it when a record that caches hold is changed.
_ORDINARY = Tensor, torch.nn.Parameter
compare_bytes = ctypes.CDLL("msvcrt" if sys.platform == "win32" else None).memcmp
compare_bytes.argtypes = ctypes.c_void_p, ctypes.c_void_p, ctypes.c_size_t


def unique_key() -> str:
    """A key that no other object has, in this process or in one that wrote a pickle. Keys made by ``id`` recur."""
    return uuid.uuid4().hex


def same(copy: object, given: object) -> bool:
    """Whether an input still has the contents of its copy."""
    if not isinstance(copy, Tensor) or not isinstance(given, Tensor):
        return type(copy) is type(given) and copy == given
    if copy.dtype != given.dtype or copy.shape != given.shape:
        return False
    if is_readable(copy) and is_readable(given):  # many times faster than torch.equal
        return not compare_bytes(copy.data_ptr(), given.data_ptr(), copy.nbytes)
    return copy.device == given.device and torch.equal(copy, given)


def _same_on_the_host(copies: Sequence[Any], inputs: Inputs) -> bool:
    """A quick way to be sure. False only means that the full comparison is needed."""
    if len(copies) != len(inputs):
        return False
    for copy, given in zip(copies, inputs, strict=True):
        if (isinstance(given, Tensor) and not given.is_cpu) or not same(copy, given):
            return False
    return True


def is_readable(tensor: Tensor) -> bool:
    """Whether its bytes lie in one piece on the host."""
    is_ordinary = type(tensor) in _ORDINARY and tensor.is_cpu and not is_compiling() and private.has_storage(tensor)
    return is_ordinary and tensor.is_contiguous() and not tensor.is_neg()


def presumably_same(first: object, second: object) -> bool:
    """As ``same``; but on a GPU, the answer about the contents may come at the end of the call."""
    if isinstance(first, Tensor) and isinstance(second, Tensor) and is_deferred(first):
        if is_alike := (first.shape, first.dtype, first.device) == (second.shape, second.dtype, second.device):
            assume(first == second, STALE)
        return is_alike
    return same(first, second)


def _is_unchanged(copy: object, given: object, is_sure: bool) -> bool:
    """One call compares a GPU's tensor with its copy once."""
    if is_established("same", copy, given) and isinstance(given, Tensor) and not given.is_inference():  # no version
        return True
    is_same = same(copy, given) if is_sure else presumably_same(copy, given)
    if is_same:
        establish("same", copy, given)
    return is_same


def _stamp(inputs: Inputs) -> tuple[Hashable, ...] | None:
    """What torch knows of the contents of a GPU's tensors without looking. None if they are being learned."""
    tensors = [value for value in inputs if isinstance(value, Tensor) and not value.is_cpu]
    if any(tensor.requires_grad for tensor in tensors):
        return None
    return tuple(private.version_of(tensor) for tensor in tensors)


def _on_tensors(function: Callable[[Tensor], Tensor], inputs: Inputs) -> list[Any]:
    return [function(value) if isinstance(value, Tensor) else value for value in inputs]


def can_be_kept(inputs: Inputs) -> bool:
    """Whether what is now being made from those inputs is a plain constant, which ``Cache.put`` may take."""
    return is_plain_call() and not requires_grad(*inputs)


def eagerly(function: Callable[[], T]) -> T:
    """Leaves the compiled graph for a first use, or says why that cannot be done."""
    if can_break_the_graph():
        private.graph_break(UNUSED)
    elif is_compiling():
        raise RuntimeError(UNUSED)
    return outside_compiler(function)()


class Cache:
    """Holds up to ``size`` entries, and never an autograd graph. ``get`` is the usual way in.

    ``constant`` and ``decision`` differ from it in what compiled code and gradients do with the same entries.
    """

    changing: frozenset[Hashable] = frozenset()  # the keys whose inputs had changed when they were last compared
    stamps: Mapping[Hashable, object] = MappingProxyType({})  # of the inputs then, where those are on a GPU

    def __init__(self, size: int = 16) -> None:
        self.size = size
        self.entries: dict[Hashable, tuple[list[Any], Any]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "version": _VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Of an earlier release's entries, those of plain tensors are still good, such as eigenpairs."""
        vars(self).update(state)
        if state.get("version") != _VERSION:
            self.entries = self.moved(lambda tensor: tensor).entries

    def get(self, key: Hashable, inputs: Inputs, build: Callable[[], T], checks: Checks = ONE_BY_ONE) -> T:
        """A differentiable value: built afresh whenever a gradient may flow to the inputs."""
        if requires_grad(*inputs) or follows_trace_input(*inputs) or (is_compiling() and key not in self.entries):
            return build()
        return self.constant(key, inputs, build, checks=checks)

    def constant(
        self, key: Hashable, inputs: Inputs, build: Callable[[], T], rounded: int = 0, checks: Checks = ONE_BY_ONE
    ) -> T:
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
                checks.require(copy == given, CHANGED)
            else:
                checks.require((copy - given).abs() <= 1e-5 * copy.abs().max(), CHANGED)
        return value

    def decision(
        self, key: Hashable, inputs: Callable[[], Inputs], decide: Callable[[Any], T], may_change: bool = False
    ) -> T:
        """What follows from the values of tensors, in the caller's mode. ``decide`` gets its last result, or None.

        Compiled code cannot look at values, so it takes that last result as it is, and never asks for the ``inputs``.
        If those ``may_change`` at every step, a device compares them at once.
        """
        last: Any = self.entries[key][1] if key in self.entries else None
        if is_compiling():
            return last if key in self.entries else eagerly(lambda: self.decision(key, inputs, decide, may_change))
        self.changing = self.changing | {key} if may_change else self.changing
        return self._fresh(key, inputs(), lambda: decide(last))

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
                is_fresh = all(map(functools.partial(_is_unchanged, is_sure=is_sure), entry[0], inputs))
            if is_fresh == (key in self.changing):
                self.changing = self.changing ^ {key}
            if is_fresh:
                return entry[1]
        return strictly(lambda: self._store(key, inputs, build))

    def _store(self, key: Hashable, inputs: Inputs, build: Callable[[], T]) -> T:
        self.entries.pop(key, None)
        with constants():
            copies = _on_tensors(torch.clone, inputs)
        for copy, given in zip(copies, inputs, strict=True):
            establish("same", copy, given)
        return self._enter(key, copies, build())

    def sizes(self, key: Hashable, inputs: Inputs, compute: Callable[[], Tensor]) -> list[int]:
        """Whole numbers. A plain call reads them along with its flags, and keeps them for one that cannot wait."""
        if must_not_wait() or not can_be_kept(inputs):
            return self.constant(key, inputs, lambda: compute().tolist())
        found = read(compute())
        with constants():
            self.put(key, inputs, found)
        return found

    def put(self, key: Hashable, inputs: Inputs, value: Any) -> None:
        """Keeps a value that is at hand, for a caller within ``constants()``, through whose inputs nothing flows."""
        self._enter(key, _on_tensors(torch.clone, inputs), value)

    def _enter(self, key: Hashable, copies: list[Any], value: T) -> T:
        self.entries[key] = copies, value
        for old in list(self.entries)[: -self.size]:
            self.entries.pop(old, None)
        return value

    def moved(self, move: Callable[[Tensor], Tensor]) -> "Cache":
        """A cache on another device, with the entries that are plain tuples of tensors, or can be ``carried``."""
        other = Cache(self.size)
        for key, (copies, value) in self.entries.items():
            if type(value) is tuple and all(isinstance(part, Tensor) for part in value):
                other.entries[key] = _on_tensors(move, copies), tuple(map(move, value))
            elif hasattr(value, "carried"):
                other.entries[key] = _on_tensors(move, copies), value.carried(move)
        return other


class Emptied(Cache):
    """What a cache in the pickle of release 0.2.0 becomes."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        Cache.__init__(self, state["size"])
        self.__class__ = Cache  # type: ignore[assignment]


_OF_OTHERS = WeakIdKeyDictionary()


def cache_of(owner: object) -> Cache:
    """The cache of an object that is not ours, such as a tensor. It lasts as long, and is in no pickle."""
    return _OF_OTHERS.get(owner) or _OF_OTHERS.setdefault(owner, Cache(8))


def _place(pattern: Tensor, name: str) -> Hashable:
    return name, pattern.data_ptr(), len(pattern), private.version_of(pattern)


def note(pattern: Tensor, name: str, value: object) -> None:
    """Keeps a fact about indices on a GPU. The package never changes those, so their place stands for them."""
    if not pattern.is_cpu and not is_compiling() and has_data(pattern):
        cache_of(pattern.untyped_storage()).put(_place(pattern, name), (), value)


def noted(pattern: Tensor, name: str) -> Any:
    """That fact, or None."""
    return cache_of(pattern.untyped_storage()).entries.get(_place(pattern, name), (None, None))[1]


def per_shape(build: Callable[..., T]) -> Callable[..., T]:
    """Keeps the last few constants that follow from sizes, types and devices alone, and so can never be stale."""
    cache = Cache(8)

    @functools.wraps(build)
    def get(*key: Hashable) -> T:
        if not is_plain_call():
            return build(*key)
        if (entry := cache.entries.get(key)) is not None:
            return entry[1]
        with constants():  # it rests on no assumption, so none is settled first
            value = build(*key)
        cache.put(key, (), value)
        return value

    return get


serve(__name__)
