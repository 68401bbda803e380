"""Reads the text of a kernel's PTX."""

import re
from typing import NamedTuple

import numpy as np

_KINDS = {"b": "u", "u": "u", "s": "i", "f": "f"}
TYPES = {f"{kind}{8 * size}": np.dtype(f"{_KINDS[kind]}{size}") for kind in "bus" for size in (1, 2, 4, 8)}
TYPES |= {"f32": np.dtype("f4"), "f64": np.dtype("f8"), "pred": np.dtype(bool)}

_OPERAND = re.compile(r"\{(?P<vector>[^}]*)\}|\[(?P<address>[^]]*)\]|(?P<single>[^,\s]+)")
_STATEMENT = re.compile(r"(?:@(?P<negated>!?)(?P<guard>\S+)\s+)?(?P<opcode>[\w.:]+)\s*(?P<operands>.*)", re.S)
_OPENING = re.compile(r"\s*(?:[{}]|(?P<label>[$\w]+):(?!:))")  # a scope's brace, or a label


class Address(NamedTuple):
    base: str
    offset: int


class Instruction(NamedTuple):
    """``@guard name.modifiers operands``. An operand is a name, an ``Address``, or a list of names."""

    text: str
    name: str
    modifiers: list[str]
    types: list[np.dtype]  # those among the modifiers
    operands: list
    guard: str | None
    is_negated: bool


class Kernel(NamedTuple):
    name: str
    parameters: list[tuple[str, np.dtype]]
    instructions: list[Instruction]
    labels: dict[str, int]
    widths: dict[str, np.dtype]  # of each register
    literals: dict[str, int]  # the bits of each number that stands in the text


def parse(ptx: str) -> Kernel:
    ptx = re.sub(r"//.*|^\s*\.(loc|file|pragma)\b.*", "", ptx, flags=re.M)
    head, _, body = ptx[ptx.index(".entry") :].split(".section")[0].partition("{")
    parameters = [(name, TYPES[kind]) for kind, name in re.findall(r"\.param\s+\.(\w+).*?(\w+_param_\d+)", head)]
    kernel = Kernel(re.search(r"\.entry\s+(\w+)", head)[1], parameters, [], {}, {}, {"global_smem": 0})
    for statement in body.split(";"):
        while opening := _OPENING.match(statement):
            if opening["label"]:
                kernel.labels[opening["label"]] = len(kernel.instructions)
            statement = statement[opening.end() :]
        statement = statement.strip()
        if statement.startswith(".reg"):
            kernel.widths.update(_declared(statement))
        elif statement:
            kernel.instructions.append(_instruction(statement))
            kernel.literals.update(_literals(statement))
    return kernel


def _declared(statement: str) -> dict[str, np.dtype]:
    """``.reg .b32 %r<3>`` declares ``%r0``, ``%r1`` and ``%r2``."""
    kind, names = re.match(r"\.reg\s*\.(\w+)\s+(.*)", statement, re.S).groups()
    width = TYPES[kind] if kind == "pred" else TYPES["b" + kind[1:]]
    if series := re.fullmatch(r"(\S+)<(\d+)>", names):
        return {f"{series[1]}{number}": width for number in range(int(series[2]))}
    return {name.strip(): width for name in names.split(",")}


def _instruction(statement: str) -> Instruction:
    parts = _STATEMENT.fullmatch(statement)
    if parts is None or statement.startswith("."):
        raise NotImplementedError(f"the runner cannot read {statement!r}")
    name, *modifiers = (word.split("::")[0] for word in parts["opcode"].split("."))
    types = [TYPES[word] for word in modifiers if word in TYPES]
    operands = [_operand(found) for found in _OPERAND.finditer(parts["operands"])]
    text = " ".join(statement.split())
    return Instruction(text, name, modifiers, types, operands, parts["guard"], bool(parts["negated"]))


def _operand(found: re.Match) -> str | Address | list[str]:
    if found["address"] is not None:
        base, _, offset = found["address"].partition("+")
        return Address(base.strip(), int(offset.strip() or "0", 0))
    return found["single"] or [name.strip() for name in found["vector"].split(",")]


def _literals(statement: str) -> dict[str, int]:
    """A float is written as its bits, after ``0f`` or ``0d``."""
    words = re.findall(r"(?<![\w%.$])-?\d\w*", statement)
    return {word: int(word[2:], 16) if word[:2] in ("0f", "0d") else int(word.rstrip("U"), 0) for word in words}
