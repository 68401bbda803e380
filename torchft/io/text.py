"""Decoding text, and reading lines of numbers without a loop over them."""

import codecs
import re
import warnings
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

import numpy as np

_BLOCK = 1 << 19  # bytes
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zero bytes of UTF-16 and UTF-32."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:256]
    zeros = tuple(head[place::4].count(0) > len(head) / 6 for place in range(4))
    wide: dict[tuple[int, ...], str] = {
        (0, 1, 0, 1): "utf-16-le",
        (1, 0, 1, 0): "utf-16-be",
        (0, 1, 1, 1): "utf-32-le",
        (1, 1, 1, 0): "utf-32-be",
    }
    return wide.get(zeros)


def plain_lines(data: bytes) -> bytes:
    """Text in one byte for each digit, with each line ended by a line feed. Names may stay in any code page."""
    if encoding := marked_encoding(data):
        data = data.decode(encoding, "replace").replace("\ufeff", "").encode()
    if b"\r" in data:
        data = re.sub(rb"\r+\n", b"\n", data) if b"\r\r\n" in data else data.replace(b"\r\n", b"\n")
        data = data.replace(b"\r", b"\n")
    if not data.isascii():
        data = data.replace("\u00a0".encode(), b" ").replace("\u2212".encode(), b"-")
    return data.rstrip(b"\x1a\0") + b"\n"


def without_comments(text: bytes) -> bytes:
    return re.sub(rb"#[^\n]*", b"", text) if b"#" in text else text


def blocks(text: bytes) -> Iterator[bytes]:
    """Whole lines, few enough at a time to stay in the cache. There is at least one block."""
    start = 0
    while end := text.find(b"\n", start + _BLOCK) + 1:
        yield text[start:end]
        start = end
    yield text[start:]


def words(characters: np.ndarray) -> np.ndarray:
    """Where each word begins."""
    filled = characters > 32
    filled[1:] &= ~filled[:-1]
    return np.flatnonzero(filled)


def spans(starts: np.ndarray, counts: np.ndarray, step: int = 1) -> np.ndarray:
    """``counts[i]`` places from each ``starts[i]``, one span after another."""
    return np.repeat(starts - step * (np.cumsum(counts) - counts), counts) + step * np.arange(counts.sum())


class Rows(NamedTuple):
    """Lines of numbers. Row ``i`` has ``counts[i]`` of the ``values`` from ``starts[i]``, and is line ``lines[i]``."""

    values: np.ndarray
    starts: np.ndarray
    counts: np.ndarray
    lines: np.ndarray

    @staticmethod
    def parse(text: bytes, lines: np.ndarray | int = 1) -> "Rows":
        """Leaves out blank lines. ``lines`` numbers the first line, or each."""
        parts, first = [], 0
        for block in blocks(text):
            own = lines + first if isinstance(lines, int) else lines[first:]
            parts.append(Rows._of_block(block, own))
            first += block.count(b"\n")
        return Rows.joined(parts)

    @staticmethod
    def joined(parts: list["Rows"]) -> "Rows":
        values, _, counts, lines = (np.concatenate(column) for column in zip(*parts, strict=True))
        return Rows(values, np.cumsum(counts) - counts, counts, lines)

    @staticmethod
    def _of_block(text: bytes, lines: np.ndarray | int) -> "Rows":
        characters = np.frombuffer(text, np.uint8)
        ends = np.searchsorted(words(characters), np.flatnonzero(characters == 10))
        counts = np.diff(ends, prepend=0)
        lines = lines + np.arange(len(ends)) if isinstance(lines, int) else lines[: len(ends)]
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                values = _numbers(text)
        except (ValueError, DeprecationWarning):
            values = None
        if values is None or len(values) != counts.sum():
            raise ValueError(_first_fault(text, lines))
        return Rows(values, (ends - counts)[counts > 0], counts[counts > 0], lines[counts > 0])

    def part(self, first: int, count: int, what: str) -> "Rows":
        if first + count > len(self.starts):
            raise ValueError(f"the header claims {count} {what}, but only {max(0, len(self.starts) - first)} follow")
        return Rows(self.values, *(column[first : first + count] for column in self[1:]))

    def require(self, good: np.ndarray, fault: str) -> None:
        if not good.all():
            raise ValueError(f"line {self.lines[good.argmin()]}: {fault}")

    def table(self, width: int, what: str) -> np.ndarray:
        """The first ``width`` numbers of each row."""
        self.require(self.counts >= width, f"{what} needs {width} numbers")
        if len(self.starts) and (self.counts == width).all():
            return self.values[self.starts[0] : self.starts[-1] + width].reshape(-1, width).copy()
        return self.values[self.starts[:, None] + np.arange(width)]


def _numbers(text: bytes) -> np.ndarray:
    """The lines after the last decimal point are mostly faces, and parse several times faster as integers."""

    def parse(part: bytes, kind: type) -> np.ndarray:
        return np.fromstring(part, kind, sep=" ") if part and not part.isspace() else np.zeros(0)

    cut = text.find(b"\n", text.rfind(b".")) + 1 if b"." in text else 0
    tail = text[cut:]
    if not tail.translate(None, b"0123456789 \t\n") and (integers := parse(tail, np.int64)).max(initial=0) < 2**53:
        return np.concatenate([parse(text[:cut], float), integers])
    return parse(text, float)


def _first_fault(text: bytes, lines: np.ndarray) -> str:
    for number, line in zip(lines, text.split(b"\n"), strict=False):
        for word in line.split():
            if not re.fullmatch(rb"(?i)[-+]?((\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?|nan|inf(inity)?)", word):
                return f"line {number}: {word[:40].decode(errors='replace')!r} is not a number"
    return "it holds something other than numbers"


def whole(values: np.ndarray, what: str) -> np.ndarray:
    if values.dtype.kind == "f" and not (good := (np.abs(values) < 2**53) & (values == np.floor(values))).all():
        raise ValueError(f"{what} must be a whole number, not {values[~good][0]}")
    return values.astype(np.int64)


def _format_of(dtype: np.dtype) -> str:
    if dtype.kind != "f":
        return "%d"
    return "%r" if dtype == np.float64 else "%.9g"


def write_rows(file: BinaryIO, prefix: str, columns: list[np.ndarray]) -> None:
    """Writes as many digits as bring each number back exactly."""
    formats = [_format_of(column.dtype) for column in columns]
    line = prefix + " ".join(formats) + "\n"
    for first in range(0, len(columns[0]), 65536):
        rows = zip(*(column[first : first + 65536].tolist() for column in columns), strict=True)
        file.write("".join([line % row for row in rows]).encode())
