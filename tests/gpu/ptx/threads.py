"""All the threads of a launch, which go through the instructions together.

A register is an array that broadcasts to ``(programs, threads)``, so what they have in common is computed once. Where a
branch divides them, those at the earliest instruction run first, until the others can join them.
"""

import collections
import math

import numpy as np

from tests.gpu.ptx.instructions import EFFECTS
from tests.gpu.ptx.memory import WARP, Access, Clock, Fault, GlobalMemory, SharedMemory
from tests.gpu.ptx.syntax import Address, Instruction, Kernel

_UNSET = 0x7FF8DEAD7FC0BEEF  # a NaN in either width, and no address


class Threads:
    def __init__(self, kernel: Kernel, arguments: list, grid: tuple[int, int, int], warps: int, shared: int) -> None:
        self.kernel = kernel
        self.shape = math.prod(grid), warps * WARP
        self.ids = np.arange(math.prod(self.shape)).reshape(self.shape)
        self.lanes = self.ids[:1] % WARP
        self.clock = Clock(*self.shape)
        self.memories = {
            "global": GlobalMemory([value for value in arguments if hasattr(value, "data_ptr")], self.clock),
            "shared": SharedMemory(shared, _narrowest_in_shared_memory(kernel), self.clock),
        }
        self.registers = self._special_registers(grid) | self._parameters(arguments)
        self.active = None  # the threads that the present instruction is for, unless those are all
        self.waiting = {}  # for each place in the code, those that will go on from there
        self.turns = collections.Counter()  # for each jump back, how often each program has taken it

    def _special_registers(self, grid: tuple[int, int, int]) -> dict[str, np.ndarray]:
        places = np.unravel_index(np.arange(self.shape[0])[:, None], grid[::-1])[::-1]
        numbers = {"%tid.x": self.ids[:1], "%laneid": self.lanes}
        for axis, place, size in zip("xyz", places, grid, strict=True):
            numbers |= {f"%ctaid.{axis}": place, f"%nctaid.{axis}": np.array([[size]])}
        return {name: value.astype(np.uint32) for name, value in numbers.items()}

    def _parameters(self, arguments: list) -> dict[str, np.ndarray]:
        """Triton adds pointers to scratch memory, which none of our kernels uses."""
        found = {}
        for place, (name, dtype) in enumerate(self.kernel.parameters):
            value = arguments[place] if place < len(arguments) else 0
            if isinstance(value, float):
                found[name] = np.array([[value]], f"f{dtype.itemsize}").view(f"u{dtype.itemsize}")
            else:
                number = self.memories["global"].address_of(value) if hasattr(value, "data_ptr") else value
                found[name] = np.array([[number]]).astype(f"u{dtype.itemsize}")
        return found

    def run(self) -> int:
        """Returns the most trips that one program took round any one loop."""
        place, running = 0, None
        with np.errstate(all="ignore"):
            while place is not None:
                instruction = self.kernel.instructions[place]
                self.active = self._guarded(instruction, running)
                if instruction.name in ("bra", "ret"):
                    self._branch(instruction, place, running)
                    place, running = self._earliest()
                    continue
                if self.active is None or self.active.any():
                    self._execute(instruction)
                place += 1
                if place in self.waiting:
                    self._wait_at(place, running)
                    place, running = self._earliest()
        self.memories["global"].write_back()
        return max((int(turns.max()) + 1 for turns in self.turns.values()), default=0)

    def _execute(self, instruction: Instruction) -> None:
        if instruction.name not in EFFECTS:
            raise NotImplementedError(f"the runner does not know {instruction.text!r}")
        try:
            EFFECTS[instruction.name](self, instruction)
        except Fault as fault:
            raise type(fault)(f"{self.kernel.name}, at {instruction.text!r}: {fault}") from None
        self.clock.now += 1

    def _guarded(self, instruction: Instruction, running: np.ndarray | None) -> np.ndarray | None:
        if instruction.guard is None:
            return running
        holds = self.read(instruction.guard, np.dtype(bool)) != instruction.is_negated
        return holds if running is None else holds & running

    def _branch(self, instruction: Instruction, place: int, running: np.ndarray | None) -> None:
        jumping = np.ones((1, 1), bool) if self.active is None else self.active
        self._wait_at(place + 1, ~jumping if running is None else running & ~jumping)
        if instruction.name == "bra":
            target = self.kernel.labels[instruction.operands[0]]
            self._wait_at(target, jumping)
            if target <= place:
                self.turns[place] = self.turns[place] + jumping.any(1)

    def _wait_at(self, place: int, threads: np.ndarray | None) -> None:
        if threads is None or threads.any():
            self.waiting[place] = np.ones((1, 1), bool) if threads is None else threads | self.waiting.get(place, False)

    def _earliest(self) -> tuple[int | None, np.ndarray | None]:
        if not self.waiting:
            return None, None
        place = min(self.waiting)
        running = self.waiting.pop(place)
        return place, None if running.all() else running

    def read(self, operand: str, dtype: np.dtype) -> np.ndarray:
        """The low bits of a register or of a literal, in that type."""
        bits = self.registers.get(operand)
        if bits is None:
            if operand not in self.kernel.literals and operand not in self.kernel.widths:
                raise NotImplementedError(f"the runner does not know {operand!r}")
            bits = np.array([[self.kernel.literals.get(operand, _UNSET) % 2**64]], np.uint64)
            self.registers[operand] = bits
        if dtype.kind == "b":
            return bits if bits.dtype == dtype else bits != 0
        return (bits if bits.itemsize == dtype.itemsize else bits.astype(f"u{dtype.itemsize}")).view(dtype)

    def write(self, register: str, value: np.ndarray) -> None:
        """In the active threads. A narrower integer is extended by its sign, if it has one."""
        width = self.kernel.widths[register]
        bits = value.view(width) if value.itemsize == width.itemsize else value.astype(width)
        self.registers[register] = (
            bits if self.active is None else np.where(self.active, bits, self.read(register, width))
        )

    def address(self, operand: Address) -> np.ndarray:
        """Sums in 32 bits wrap round, as a card's do."""
        width = self.kernel.widths.get(operand.base, np.dtype("u8"))
        signed = np.dtype(f"i{width.itemsize}")
        return (self.read(operand.base, signed) + signed.type(operand.offset)).astype(np.int64)

    def of_active(self, value: np.ndarray) -> np.ndarray:
        """Each active thread's value, flat."""
        whole = np.broadcast_to(value, self.shape)
        return whole.ravel() if self.active is None else whole[np.broadcast_to(self.active, self.shape)]

    def write_active(self, register: str, values: np.ndarray) -> None:
        """The way back from ``of_active``."""
        whole = np.zeros(self.ids.size, values.dtype)
        whole[self.of_active(self.ids)] = values
        self.write(register, whole.reshape(self.shape))

    def access(self, addresses: np.ndarray, dtype: np.dtype, count: int = 1) -> Access:
        return Access(self.of_active(addresses), self.of_active(self.ids), dtype, count)

    def by_warp(self, value: np.ndarray) -> np.ndarray:
        """``(programs or 1, warps, lanes)``, for an instruction that all of a warp must take together."""
        self.together(WARP)
        return np.broadcast_to(value, (len(value), self.shape[1])).reshape(len(value), -1, WARP)

    def from_lanes(self, value: np.ndarray, lanes: np.ndarray) -> np.ndarray:
        """For each thread, the value that one of its warp has."""
        sources = np.take_along_axis(*np.broadcast_arrays(self.by_warp(value), self.by_warp(lanes)), 2)
        return sources.reshape(len(sources), -1)

    def together(self, size: int) -> np.ndarray | slice:
        """Which groups of so many threads are active. None may be so in part."""
        if self.active is None:
            return slice(None)
        groups = np.broadcast_to(self.active, self.shape).reshape(-1, size)
        if (groups != groups[:, :1]).any():
            raise Fault(f"only some of {size} threads have come to an instruction that needs them all")
        return groups[:, 0]


def _narrowest_in_shared_memory(kernel: Kernel) -> int:
    accesses = [own for own in kernel.instructions if own.name in ("ld", "st") and "shared" in own.modifiers]
    return min([4, *(own.types[0].itemsize for own in accesses)])
