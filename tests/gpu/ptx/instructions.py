"""What each instruction does, after NVIDIA's manual of the PTX ISA. Any other raises, and is then to be added here."""

import operator

import numpy as np

from tests.gpu.ptx.memory import WARP
from tests.gpu.ptx.syntax import TYPES

U32, S32, PREDICATE = TYPES["u32"], TYPES["s32"], TYPES["pred"]
EFFECTS = {}


def effect(*names):
    def register(function):
        EFFECTS.update(dict.fromkeys(names, function))
        return function

    return register


def _sources(threads, instruction):
    return [threads.read(operand, instruction.types[-1]) for operand in instruction.operands[1:]]


def _as_list(operand):
    return operand if isinstance(operand, list) else [operand]


def _wider(dtype):
    return np.dtype(f"{dtype.kind}{2 * dtype.itemsize}")


# Arithmetic


def _fused(a, b, c):
    """``a b + c``, with a product that is not rounded to their own type."""
    exact = np.float64 if a.dtype == np.float32 else np.longdouble
    return (a.astype(exact) * b + c).astype(a.dtype)


def _quotient(a, b):
    """That of integers is rounded towards zero."""
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


_FORMULAS = {
    **{"add": np.add, "sub": np.subtract, "neg": np.negative, "abs": np.abs, "fma": _fused},
    **{"div": _quotient, "rem": np.fmod, "min": np.fmin, "max": np.fmax, "copysign": lambda a, b: np.copysign(b, a)},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert},
    **{"sqrt": np.sqrt, "rsqrt": lambda a: 1 / np.sqrt(a), "rcp": lambda a: 1 / a, "ex2": np.exp2, "lg2": np.log2},
}


def _flushed(value):
    """``.ftz`` takes subnormal numbers for zero."""
    return np.where(np.abs(value) < np.finfo(value.dtype).tiny, value * 0, value)


@effect(*_FORMULAS)
def _formula(threads, instruction):
    if unknown := {"rz", "rm", "rp", "sat", "cc", "NaN"}.intersection(instruction.modifiers):
        raise NotImplementedError(f"the runner does not know {unknown} in {instruction.text!r}")
    formula, sources = _FORMULAS[instruction.name], _sources(threads, instruction)
    result = _flushed(formula(*map(_flushed, sources))) if "ftz" in instruction.modifiers else formula(*sources)
    threads.write(instruction.operands[0], np.maximum(result, 0) if "relu" in instruction.modifiers else result)


@effect("mul", "mad")
def _multiply(threads, instruction):
    target, first, second, *addends = instruction.operands
    dtype = instruction.types[-1]
    a, b = threads.read(first, dtype), threads.read(second, dtype)
    if "wide" in instruction.modifiers:
        product = a.astype(_wider(dtype)) * b
    elif "hi" in instruction.modifiers:
        product = (a.astype(object) * b.astype(object) >> 8 * dtype.itemsize).astype(dtype)
    else:
        product = a * b
    threads.write(target, product + threads.read(addends[0], product.dtype) if addends else product)


@effect("setp")
def _compare(threads, instruction):
    """A comparison with a NaN is false, unless its name ends in ``u``."""
    a, b = _sources(threads, instruction)
    name = {"lo": "lt", "ls": "le", "hi": "gt", "hs": "ge"}.get(instruction.modifiers[0], instruction.modifiers[0])
    is_nan = (a != a) | (b != b)
    if name in ("nan", "num"):
        holds = is_nan == (name == "nan")
    else:
        holds = np.where(is_nan, name.endswith("u"), getattr(operator, name[:2])(a, b))
    threads.write(instruction.operands[0], holds)


@effect("selp")
def _select(threads, instruction):
    target, a, b, condition = instruction.operands
    choices = (threads.read(operand, instruction.types[0]) for operand in (a, b))
    threads.write(target, np.where(threads.read(condition, PREDICATE), *choices))


@effect("cvt")
def _convert(threads, instruction):
    wanted, given = instruction.types
    value = threads.read(instruction.operands[1], given)
    for name, rounding in {"rzi": np.trunc, "rni": np.rint, "rmi": np.floor, "rpi": np.ceil}.items():
        value = rounding(value) if name in instruction.modifiers else value
    if given.kind == "f" and wanted.kind != "f":
        value = np.nan_to_num(value).astype(np.longdouble).clip(np.iinfo(wanted).min, np.iinfo(wanted).max)
    elif "sat" in instruction.modifiers:
        value = np.nan_to_num(value).clip(0, 1)
    threads.write(instruction.operands[0], value.astype(wanted))


# Bits


@effect("mov", "cvta")
def _move(threads, instruction):
    """Also splits a register into its halves, or joins two. The low half comes first."""
    target, source = instruction.operands
    dtype = instruction.types[0]
    bits = 4 * dtype.itemsize
    if isinstance(source, list):
        low, high = (threads.read(half, TYPES[f"u{bits}"]).astype(dtype) for half in source)
        threads.write(target, low | high << bits)
    elif isinstance(target, list):
        value = threads.read(source, dtype)
        for half, part in zip(target, (value, value >> bits), strict=True):
            if half != "_":
                threads.write(half, part.astype(TYPES[f"u{bits}"]))
    else:
        threads.write(target, threads.read(source, dtype))


@effect("shl", "shr")
def _shift(threads, instruction):
    """NumPy, like a card, shifts everything out where the count exceeds the width."""
    target, value, count = instruction.operands
    dtype = instruction.types[0]
    shift = np.left_shift if instruction.name == "shl" else np.right_shift
    threads.write(target, shift(threads.read(value, dtype), np.minimum(threads.read(count, U32), 64).astype(dtype)))


@effect("shf")
def _funnel_shift(threads, instruction):
    low, high, count = (source.astype(np.uint64) for source in _sources(threads, instruction))
    count = count & 31 if "wrap" in instruction.modifiers else np.minimum(count, 32)
    joined = high << 32 | low
    threads.write(
        instruction.operands[0],
        (joined << count >> 32 if "l" in instruction.modifiers else joined >> count).astype(U32),
    )


@effect("bfe")
def _extract_bits(threads, instruction):
    value, start, length = _sources(threads, instruction)
    width = 8 * value.itemsize
    threads.write(instruction.operands[0], value << (width - start - length) >> (width - length))


@effect("bfi")
def _insert_bits(threads, instruction):
    inserted, value, start, length = _sources(threads, instruction)
    field = ((1 << length) - 1) << start
    threads.write(instruction.operands[0], value & ~field | inserted << start & field)


@effect("prmt")
def _permute_bytes(threads, instruction):
    """Each half-byte of the selector names one of eight bytes. Its high bit asks for that byte's sign instead."""
    low, high, selector = (source.astype(np.uint64) for source in _sources(threads, instruction))
    result = 0
    for place in range(4):
        choice = selector >> 4 * place
        byte = (high << 32 | low) >> 8 * (choice & 7) & 255
        result = result | np.where(choice & 8, (byte >> 7) * 255, byte) << 8 * place
    threads.write(instruction.operands[0], result.astype(U32))


@effect("lop3")
def _truth_table(threads, instruction):
    a, b, c, table = _sources(threads, instruction)
    result = a & 0
    for row in range(8):
        if table.item() >> row & 1:
            result = result | (a if row & 4 else ~a) & (b if row & 2 else ~b) & (c if row & 1 else ~c)
    threads.write(instruction.operands[0], result)


# Memory


def _memory(threads, instruction):
    return threads.memories["shared" if "shared" in instruction.modifiers else "global"]


@effect("ld")
def _load(threads, instruction):
    targets, address = _as_list(instruction.operands[0]), instruction.operands[1]
    dtype = instruction.types[0]
    if "param" in instruction.modifiers:
        return threads.write(targets[0], threads.read(address.base, dtype))
    values = _memory(threads, instruction).load(threads.access(threads.address(address), dtype, len(targets)))
    for target, column in zip(targets, values.T, strict=True):
        threads.write_active(target, column)


@effect("st")
def _store(threads, instruction):
    address, sources = instruction.operands[0], _as_list(instruction.operands[1])
    dtype = instruction.types[0]
    values = np.stack([threads.of_active(threads.read(source, dtype)) for source in sources], 1)
    _memory(threads, instruction).store(threads.access(threads.address(address), dtype, len(sources)), values)


@effect("atom", "red")
def _add_atomically(threads, instruction):
    """What ``atom`` returns depends on the schedule, so it is left unset."""
    if "add" not in instruction.modifiers:
        raise NotImplementedError(f"the runner does not know {instruction.text!r}")
    address, source = instruction.operands[-2:]
    dtype = instruction.types[0]
    values = threads.of_active(threads.read(source, dtype))[:, None]
    _memory(threads, instruction).add(threads.access(threads.address(address), dtype), values)


@effect("cp")
def _copy_to_shared_memory(threads, instruction):
    """A thread whose last operand is zero reads nothing, and writes zeros."""
    if "global" not in instruction.modifiers:  # it only waits for such copies
        return
    target, source, size, *read = instruction.operands
    count = threads.read(size, U32).item() // 4
    is_read = threads.of_active(threads.read(read[0] if read else size, U32)) > 0
    access = threads.access(threads.address(source), U32, count)
    values = np.zeros((len(is_read), count), U32)
    access = access._replace(addresses=access.addresses[is_read], threads=access.threads[is_read])
    values[is_read] = threads.memories["global"].load(access)
    threads.memories["shared"].store(threads.access(threads.address(target), U32, count), values)


@effect("ldmatrix")
def _load_matrices(threads, instruction):
    """Eight lanes give the rows' addresses for each matrix, and four lanes share each row."""
    if "trans" in instruction.modifiers:
        raise NotImplementedError(f"the runner does not know {instruction.text!r}")
    targets, address = instruction.operands
    for matrix, target in enumerate(_as_list(targets)):
        rows = threads.from_lanes(threads.address(address), 8 * matrix + threads.lanes // 4)
        words = threads.memories["shared"].load(threads.access(rows + 4 * (threads.lanes % 4), U32))
        threads.write_active(target, words[:, 0])


# Threads together


@effect("bar", "barrier")
def _barrier(threads, instruction):
    clock = threads.clock
    if "warp" in instruction.modifiers:
        clock.of_warp[threads.together(WARP)] = clock.now
    else:
        clock.of_program[threads.together(clock.size)] = clock.now


@effect("shfl")
def _shuffle(threads, instruction):
    target, source, operand, bounds, _ = instruction.operands
    step, bounds = threads.read(operand, S32) & 31, threads.read(bounds, S32)
    lane, segment = threads.lanes, bounds >> 8 & 31
    limit = lane & segment | bounds & 31 & ~segment
    mode = instruction.modifiers[1]
    other = {"bfly": lane ^ step, "idx": lane & segment | step & ~segment, "up": lane - step, "down": lane + step}[mode]
    is_within = other >= limit if mode == "up" else other <= limit
    threads.write(target, threads.from_lanes(threads.read(source, U32), np.where(is_within, other, lane)))


@effect("redux")
def _reduce_in_warp(threads, instruction):
    target, source, members = instruction.operands
    if threads.read(members, S32).min() != -1:
        raise NotImplementedError(f"the runner knows {instruction.text!r} for whole warps only")
    values = threads.by_warp(threads.read(source, instruction.types[0]))
    reduced = _FORMULAS[instruction.modifiers[1]].reduce(values, 2, values.dtype)
    threads.write(target, np.repeat(reduced, WARP, 1))


@effect("mma")
def _multiply_matrices(threads, instruction):
    """``D = A B + C`` in float64, for ``m8n8k4`` and ``m16n8k16``. Each lane holds a few entries of each matrix."""
    if instruction.types[1] != TYPES["f64"]:
        raise NotImplementedError(f"{instruction.text!r} would round its factors")
    targets, *fragments = instruction.operands
    a, b, c = ([threads.read(name, TYPES["f64"]) for name in names] for names in fragments)
    group, member = threads.lanes // 4, threads.lanes % 4
    bands = len(c) // 2  # of eight rows
    for place, (target, total) in enumerate(zip(targets, c, strict=True)):
        column = 2 * member + place % 2
        for k in range(4 * len(b)):
            left = threads.from_lanes(a[k // 4 * bands + place // 2], 4 * group + k % 4)
            total = total + left * threads.from_lanes(b[k // 4], 4 * column + k % 4)
        threads.write(target, total)
