"""Replaces words in a text file, and leaves the rest of it as it is."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from torchft.io import numerals
from torchft.io.document import differ
from torchft.io.text import marked_encoding, plain_lines, words

_SAMPLES = 300  # words that show the style of a column


def blanked(text: bytes, pattern: bytes = rb"#[^\n]*") -> bytes:
    """With spaces in place of each match, so that nothing moves. By default those are the comments."""
    return re.sub(pattern, lambda found: b" " * len(found[0]), text)


class Editor:
    """Words are counted from the start of the file, in the text that ``hide`` leaves of it, which is as long."""

    def __init__(self, data: bytes, hide: Callable[[bytes], bytes] = blanked, mark: str = ".") -> None:
        self._data, self._mark = data, mark
        self.text = plain_lines(data)
        self.visible = hide(self.text)
        self._characters = np.frombuffer(self.visible, np.uint8)
        self._starts = words(self._characters)
        self._ends = len(self.visible) - words(self._characters[::-1])[::-1]
        self._edits: list[tuple[np.ndarray, np.ndarray, Sequence[bytes]]] = []

    def lines_from(self, place: int) -> tuple[np.ndarray, np.ndarray]:
        """The first and the last word of each line that has any, from that byte on."""
        bounds = np.searchsorted(self._starts, place + np.r_[0, np.flatnonzero(self._characters[place:] == 10)])
        filled = np.diff(bounds) > 0
        return bounds[:-1][filled], bounds[1:][filled] - 1

    def after(self, pattern: bytes) -> np.ndarray:
        """The word that follows each match."""
        ends = np.fromiter((found.end() for found in re.finditer(pattern, self.visible)), np.int64)
        return np.searchsorted(self._starts, ends)

    def read(self, index: np.ndarray) -> list[str]:
        spans = zip(self._starts[index].tolist(), self._ends[index].tolist(), strict=True)
        return [self.text[start:end].decode("latin-1") for start, end in spans]

    def set_numbers(self, index: np.ndarray, old: np.ndarray, new: np.ndarray, exact: bool) -> None:
        """The words at ``index`` hold ``old``. Those that differ from ``new`` are replaced."""
        changed = differ(old, new)
        if exact:
            texts = numerals.in_full(new[changed], self._mark)
        else:
            samples = self.read(index[:: 1 + len(index) // _SAMPLES].ravel())
            texts = numerals.in_style(new[changed], old[changed], samples, self._mark)
        self._edits.append((self._starts[index[changed]], self._ends[index[changed]], [t.encode() for t in texts]))

    def append_numbers(self, index: np.ndarray, column: np.ndarray, separator: str = " ") -> None:
        """Adds a number after each of those words."""
        texts = [(separator + text).encode() for text in numerals.in_full(column, self._mark)]
        places = self._ends[index]
        places = places + (np.frombuffer(self.text, np.uint8)[places] == ord('"'))
        self._edits.append((places, places, texts))

    def replace(self, start: int, end: int, text: bytes) -> None:
        """Replaces a span of bytes."""
        self._edits.append((np.array([start]), np.array([end]), [text]))

    def result(self) -> bytes:
        """The edited text, with the line ends and the encoding of the original."""
        last = len(self.text) - 1  # plain_lines added a line feed
        self.replace(last, last, b"")
        starts, ends = (np.concatenate([edit[side] for edit in self._edits]).tolist() for side in (0, 1))
        texts = [text for edit in self._edits for text in edit[2]]
        pieces, place = [], 0
        for edit in np.argsort(starts, kind="stable").tolist():
            pieces += [self.text[place : starts[edit]], texts[edit]]
            place = ends[edit]
        return self._as_original(b"".join(pieces))

    def _as_original(self, text: bytes) -> bytes:
        encoding = marked_encoding(self._data)
        head = self._data[:65536].decode(encoding, "ignore").encode() if encoding else self._data[:65536]
        if line_end := re.search(rb"\r\n|\r|\n", head):
            text = text.replace(b"\n", line_end[0])
        return text.decode(errors="replace").encode(encoding) if encoding else text
