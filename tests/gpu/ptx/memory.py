"""Global and shared memory, which refuse any access that is out of bounds, misaligned, or in a race.

Races are found by what orders two accesses, and not by a lucky schedule. Each cell remembers its last writer and its
readers since. An earlier access is in order with a later one if one thread made both, or if a barrier of their warp or
of their program lies between them. Nothing orders two programs.
"""

import ctypes
from typing import NamedTuple

import numpy as np

WARP = 32
_NOBODY = -1
_SPAN_BITS = 40  # of an address within a tensor; the higher bits say which tensor, so that no overrun reaches another
_ALIGNMENT = 256  # up to which a tensor's address here is aligned as its real one


class Fault(AssertionError):
    """What a card would answer with a crash or with a wrong result."""


class OutOfBounds(Fault):
    pass


class Misaligned(Fault):
    pass


class Race(Fault):
    pass


class Clock:
    """The number of instructions so far, and its value at the last barrier of each program and of each warp."""

    def __init__(self, programs: int, size: int) -> None:
        self.now = 1
        self.size = size  # threads in a program
        self.of_program = np.zeros(programs, np.int64)
        self.of_warp = np.zeros(programs * size // WARP, np.int64)

    def orders(self, earlier: np.ndarray, then: np.ndarray, later: np.ndarray) -> np.ndarray:
        """Whether what the ``earlier`` threads did ``then`` comes before what the ``later`` ones do now."""
        program, warp = later // self.size, later // WARP
        by_program = (earlier // self.size == program) & (then < self.of_program[program])
        by_warp = (earlier // WARP == warp) & (then < self.of_warp[warp])
        return (earlier == _NOBODY) | (earlier == later) | by_program | by_warp


class Access(NamedTuple):
    """One instruction's, in each active thread: ``count`` numbers from an address on."""

    addresses: np.ndarray
    threads: np.ndarray
    dtype: np.dtype
    count: int = 1

    @property
    def size(self) -> int:
        return self.dtype.itemsize * self.count


class _Memory:
    """Bytes, and a history for each cell of ``grain`` of them."""

    def __init__(self, size: int, grain: int, clock: Clock) -> None:
        self.bytes = np.full(-(-size // 16) * 16, 0xFF, np.uint8)  # a NaN, wherever nothing was written
        self.grain = grain
        self.clock = clock
        cells = len(self.bytes) // grain
        # The readers of a cell are known by the first and the last: a warp or a program that has both has all.
        self.writer, self.first_reader, self.last_reader = np.full((3, cells), _NOBODY)
        self.written, self.read = np.zeros((2, cells), np.int64)
        self.is_atomic = np.zeros(cells, bool)

    def offsets(self, access: Access) -> np.ndarray:
        """Where in ``bytes`` those addresses are."""
        raise NotImplementedError

    def load(self, access: Access) -> np.ndarray:
        places, cells, threads = self._locate(access)
        self._require_order(self.writer[cells], self.written[cells], threads, "reads what thread {} wrote")
        first, last, then = self.first_reader[cells], self.last_reader[cells], self.read[cells]
        is_past = self.clock.orders(first, then, threads) & self.clock.orders(last, then, threads)
        # The cell forgets its earlier readers only if they come before all the new ones.
        self.first_reader[cells], self.last_reader[cells] = threads, threads
        np.minimum.at(self.first_reader, cells, np.where(is_past, threads, np.minimum(first, threads)))
        np.maximum.at(self.last_reader, cells, np.where(is_past, threads, np.maximum(last, threads)))
        self.read[cells] = self.clock.now
        return self.bytes.view(access.dtype)[places]

    def store(self, access: Access, values: np.ndarray) -> None:
        """Threads that hold copies of a value may all store it, as Triton has them do."""
        places, cells, threads = self._locate(access)
        numbers, values = self.bytes.view(f"u{values.itemsize}"), values.view(f"u{values.itemsize}")
        is_repeat = np.repeat((numbers[places] == values).all(1), len(cells) // len(places))
        is_copy = is_repeat & (self.writer[cells] // self.clock.size == threads // self.clock.size)
        self._write(cells, threads, is_copy, is_atomic=False)
        numbers[places] = values
        differs = (numbers[places] != values).any(1)
        is_foreign = self.writer[cells] // self.clock.size != threads // self.clock.size
        if differs.any() or is_foreign.any():
            raise Race("two threads write to one place at once")

    def add(self, access: Access, values: np.ndarray) -> None:
        places, cells, threads = self._locate(access)
        self._write(cells, threads, self.is_atomic[cells], is_atomic=True)
        np.add.at(self.bytes.view(access.dtype), places, values)

    def _write(self, cells: np.ndarray, threads: np.ndarray, is_harmless: np.ndarray, is_atomic: bool) -> None:
        writers = np.where(is_harmless, _NOBODY, self.writer[cells])
        self._require_order(writers, self.written[cells], threads, "overwrites what thread {} wrote")
        for readers in (self.first_reader, self.last_reader):
            self._require_order(readers[cells], self.read[cells], threads, "overwrites what thread {} read")
            readers[cells] = _NOBODY
        self.writer[cells] = threads
        self.written[cells] = self.clock.now
        self.is_atomic[cells] = is_atomic

    def _require_order(self, earlier: np.ndarray, then: np.ndarray, later: np.ndarray, what: str) -> None:
        is_in_order = self.clock.orders(earlier, then, later)
        if not is_in_order.all():
            culprit = is_in_order.argmin()
            raise Race(f"thread {later[culprit]} {what.format(earlier[culprit])}, with no barrier between")

    def _locate(self, access: Access) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The places ``(threads, count)`` of its numbers; and, flat, the cells that it touches and who touches each."""
        if (access.addresses % access.size).any():
            raise Misaligned(f"an address is no multiple of {access.size}")
        offsets = self.offsets(access)[:, None]
        cells = offsets // self.grain + np.arange(max(1, access.size // self.grain))
        places = offsets // access.dtype.itemsize + np.arange(access.count)
        return places, cells.ravel(), np.repeat(access.threads, cells.shape[1])


class SharedMemory(_Memory):
    """That of every program, side by side."""

    def __init__(self, size: int, grain: int, clock: Clock) -> None:
        self.size = size
        self.stride = -(-size // 16) * 16
        super().__init__(self.stride * len(clock.of_program), grain, clock)

    def offsets(self, access: Access) -> np.ndarray:
        if ((access.addresses < 0) | (access.addresses + access.size > self.size)).any():
            raise OutOfBounds(f"an address lies outside the {self.size} bytes of shared memory")
        return access.threads // self.clock.size * self.stride + access.addresses


class GlobalMemory(_Memory):
    """A copy of a launch's tensors. Those that overlap share a span, as they share their memory."""

    def __init__(self, tensors: list, clock: Clock) -> None:
        self.spans = _merged((tensor.data_ptr(), tensor.data_ptr() + tensor.nbytes) for tensor in tensors)
        starts, ends = np.array([(0, 0), *self.spans]).T  # the null pointer has a span of no bytes
        self.firsts = starts % _ALIGNMENT
        self.ends = self.firsts + ends - starts
        self.bases = np.cumsum([0, *(self.ends // _ALIGNMENT + 1) * _ALIGNMENT])
        super().__init__(self.bases[-1], min(4, *(tensor.element_size() for tensor in tensors)), clock)
        for real, copy in self._pairs():
            copy[:] = real

    def address_of(self, tensor) -> int:
        for number, (start, end) in enumerate(self.spans, 1):
            if tensor.nbytes and start <= tensor.data_ptr() < end:
                return (number << _SPAN_BITS) + start % _ALIGNMENT + tensor.data_ptr() - start
        return 0

    def offsets(self, access: Access) -> np.ndarray:
        spans = (access.addresses >> _SPAN_BITS).clip(0, len(self.spans))
        within = access.addresses - (spans << _SPAN_BITS)
        if ((within < self.firsts[spans]) | (within + access.size > self.ends[spans])).any():
            raise OutOfBounds("an address lies outside every tensor")
        return self.bases[spans] + within

    def write_back(self) -> None:
        for real, copy in self._pairs():
            if not np.array_equal(real, copy):
                real[:] = copy

    def _pairs(self):
        for number, (start, end) in enumerate(self.spans, 1):
            real = np.ctypeslib.as_array(ctypes.cast(start, ctypes.POINTER(ctypes.c_uint8)), (end - start,))
            yield real, self.bytes[self.bases[number] + self.firsts[number] :][: len(real)]


def _merged(spans) -> list[tuple[int, int]]:
    merged = []
    for start, end in sorted(spans):
        if merged and start < merged[-1][1]:
            merged[-1] = merged[-1][0], max(end, merged[-1][1])
        elif start < end:
            merged.append((start, end))
    return merged
