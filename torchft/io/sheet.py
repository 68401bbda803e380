"""The cells of a delimited text file, with its dialect and its layout."""

import csv
import io
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from torchft.io import dates, numerals
from torchft.io.contents import Options, distinct
from torchft.io.text import marked_encoding

_SAMPLE = 200  # rows that decide the separator and the kinds of the columns


def _decode(data: bytes, encoding: str | None) -> tuple[str, str]:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError("it is a workbook or an archive, not text; export it as CSV")
    chosen = encoding or marked_encoding(data) or "utf-8"
    try:
        return data.decode(chosen), chosen
    except LookupError:
        raise ValueError(f"encoding {encoding!r} is not known") from None
    except UnicodeDecodeError as error:
        line, word = data.count(b"\n", 0, error.start) + 1, data[max(0, error.start - 8) : error.start + 8]
        fault = f"line {line}: {word!r} is not {chosen}"
    # Western text has few accents in a row, and uses few of the code page's symbols.
    if chosen != "utf-8" or encoding or re.search(rb"[\x80-\xff]{3}|[\x81-\x84\x86-\x90\x98-\x9f]", data):
        raise ValueError(f"{fault}; give its encoding, such as --encoding cp1252")
    warnings.warn(f"{fault}, so it is read as cp1252; give another with encoding (--encoding)", stacklevel=2)
    return data.decode("cp1252"), "cp1252"


def _rows(text: str, separator: str, strict: bool = True) -> Iterator[tuple[int, list[str]]]:
    """Each row, with the line on which it ends."""
    lines = io.StringIO(text, newline="")
    if separator == " ":
        reader = csv.reader((line.strip() + "\n" for line in lines), delimiter=" ", skipinitialspace=True)
    else:
        padded = f'{separator} "' in text  # a quote after a space opens a cell only if spaces are skipped
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=padded, strict=strict and '" ' not in text)
    try:
        for row in reader:
            yield reader.line_num, row
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: a quotation mark is misplaced or never closed ({error})") from None


def _is_value(cell: str) -> bool:
    return bool(numerals.marks(cell)) or dates.looks_like(cell)


def _separator(text: str) -> str:
    """The one that gives the most rows of equal width, with the largest share of numbers and dates."""

    def score(separator: str) -> float:
        rows = [row for _, row in itertools.islice(_rows(text[:120_000], separator, False), _SAMPLE) if any(row)]
        width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
        cells = [cell for row in rows if len(row) == width for cell in map(numerals.tidy, row[:50]) if cell]
        if width < 2 or not cells:
            return 0
        return sum(len(row) == width for row in rows) * (0.1 + sum(map(_is_value, cells)) / len(cells))

    scores = {separator: score(separator) for separator in "\t;|,"}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] else " " if score(" ") else ","


class Sheet:
    """``rows`` as in the file. ``body`` indexes those with data, and ``header`` the one with the ``names``."""

    def __init__(self, data: bytes, options: Options) -> None:
        text, self.encoding = _decode(data, options.encoding)
        text = text.lstrip("\ufeff").rstrip("\x1a\0")
        if "\0" in text:
            raise ValueError("it is not text: it holds zero bytes")
        hint = re.match(r'"?sep=(.)"?[,;\t ]*(\r\n|\r|\n)', text)
        text = "\n" + text[hint.end() :] if hint else text
        self.newline = "\r\n" if "\r\n" in text else "\n"
        self.separator = options.separator or (hint[1] if hint else _separator(text))
        numbered = list(_rows(text, self.separator))
        self.lines, self.rows = [line for line, _ in numbered], [row for _, row in numbered]
        self.options, self.missing = options, numerals.MISSING | {word.lower() for word in options.missing}
        self._lay_out()
        self._tidied: dict[int, list[str]] = {}
        shown = (numerals.evident_mark(self.cells(column)[:5000]) for column in range(len(self.names)))
        self.decimal = options.decimal or next(filter(None, shown), None)

    def _cell(self, row: int, column: int) -> str:
        return numerals.tidy(self.rows[row][column]) if column < len(self.rows[row]) else ""

    def _filled(self, row: int) -> int:
        return sum(bool(cell.strip()) for cell in self.rows[row])

    def _has_value(self, row: int) -> bool:
        return any(_is_value(numerals.tidy(cell)) for cell in self.rows[row][:50])

    def _is_note(self, row: int, key: int) -> bool:
        """Whether a row under the table is a remark or a total."""
        total = re.fullmatch(r"(?i)(grand )?(totals?|sum|mean|average):?", self._cell(row, 0))
        return bool(total) or (self._filled(row) < 2 and not _is_value(self._cell(row, key)))

    def _lay_out(self) -> None:
        rows = [i for i, row in enumerate(self.rows) if "".join(row).strip() or row == [""]]
        sample = rows[:: 1 + len(rows) // _SAMPLE]
        valued = [i for i in sample if self._has_value(i)]
        if not valued:
            raise ValueError("it has no row of numbers")
        width = Counter(len(self.rows[i]) for i in valued[::-1]).most_common(1)[0][0]
        key = next(
            (
                column
                for column in range(width)
                if 2 * sum(_is_value(self._cell(i, column)) for i in valued) > len(valued)
            ),
            0,
        )
        if width > 1:
            rows = [i for i in rows if self.rows[i] != [""]]
        is_data = [
            _is_value(self._cell(i, key)) and not self.rows[i][0].lstrip().startswith("#") for i in rows[: 5 * _SAMPLE]
        ]
        starts = (
            place
            for place, data in enumerate(is_data)
            if data and (self._filled(rows[place]) > 1 or all(is_data[place : place + 2]))
        )
        first, last = next(starts, None), len(rows)
        if first is None:
            raise ValueError("it has no row of numbers")
        while (
            first > 1
            and self._has_value(rows[first - 1])
            and self._filled(rows[first - 2]) >= max(2, self._filled(rows[first - 1]))
        ):
            first -= 1  # data with a faulty first cell, under the real header
        while width > 1 and last > first + 1 and self._is_note(rows[last - 1], key):
            last -= 1
        self.header = self._header(rows[:first], width)
        heading = None if self.header is None else self.rows[self.header]
        self.body = [
            i for i in rows[first:last] if self.rows[i] != heading and (key or not self.rows[i][0].startswith("#"))
        ]
        width = width if heading is None else len(heading)
        for i in self.body:
            if len(self.rows[i]) > width and "".join(self.rows[i][width:]).strip():
                raise ValueError(
                    f"line {self.lines[i]} has {len(self.rows[i])} cells, but the table has {width} columns; "
                    "correct it, or give the separator and the decimal mark (--separator, --decimal)"
                )
        names = [re.sub(r"^'(?=\s*[-=+@])", "", numerals.tidy(cell)) for cell in heading or [""] * width]
        names[0] = names[0].lstrip("#").strip()
        self.unnamed = [not name for name in names]
        self.names = distinct([name or f"column_{place + 1}" for place, name in enumerate(names)])

    def _header(self, above: Sequence[int], width: int) -> int | None:
        if not above:
            return None
        last = above[-1]
        cells = [cell.strip() for cell in self.rows[last] if cell.strip()]
        if len(above) > 1 and self._filled(above[-2]) >= max(2, len(cells)) and above[-2] == last - 1:
            units = len(cells) < self._filled(above[-2]) or all(
                re.fullmatch(r"[(\[].*[)\]]|[-=:]+", cell) for cell in cells
            )
            if units:
                return above[-2]
        if len(cells) > 1 or width == 1 or (width == 2 and self._cell(last, 1)):
            return last
        # One word over "1,5" may well head one column of decimal commas, which the check on widths then reports.
        return (
            last
            if width == 2 and self.separator == "," and len(self.rows[last]) == 1 and not self.options.separator
            else None
        )

    def cells(self, column: int) -> list[str]:
        """A column's tidied text, empty where a value is missing."""
        if column not in self._tidied:
            cells = [self._cell(row, column) for row in self.body]
            self._tidied[column] = ["" if cell.lower() in self.missing else cell for cell in cells]
        return self._tidied[column]

    def where(self, column: int, place: int) -> str:
        row = self.body[place]
        return f"line {self.lines[row]}, column {self.names[column]!r}: {self._cell(row, column)[:40]!r}"

    def find(self, name: str) -> int:
        """The column of that name, in any letter case unless that is ambiguous."""
        alike = [place for place, own in enumerate(self.names) if own.casefold() == name.strip().casefold()]
        if name not in self.names and len(alike) != 1:
            raise ValueError(f"it has no column {name!r}; it has {', '.join(map(repr, self.names[:20]))}")
        return self.names.index(name) if name in self.names else alike[0]

    def kind(self, column: int) -> str:
        """What most of a column is: "number", "date", "text" or "empty"."""
        cells = [cell for cell in self.cells(column) if cell]
        kinds = [
            "number" if numerals.marks(c) else "date" if dates.looks_like(c) else "text"
            for c in cells[:: 1 + len(cells) // _SAMPLE]
        ]
        return max(("number", "date", "text"), key=kinds.count) if kinds else "empty"

    def mark(self, column: int) -> str:
        cells = self.cells(column)
        if mark := self.options.decimal or numerals.evident_mark(cells) or self.decimal:
            return mark
        for place, cell in enumerate(cells):
            if ("," in cell or ("." in cell and self.separator == ";")) and numerals.marks(cell):
                raise ValueError(
                    f"{self.where(column, place)} can be read in two ways; give the decimal mark (--decimal . or ,)"
                )
        return "."

    def numbers(self, column: int) -> np.ndarray:
        """Float64, with NaN where a value is missing."""
        cells, mark = self.cells(column), self.mark(column)
        if mark == "." and (quick := numerals.simple(cells)) is not None:
            return np.array(quick)
        values = [numerals.value(cell, mark) if cell else np.nan for cell in cells]
        if None in values:
            raise ValueError(
                f"{self.where(column, values.index(None))} is not a number with the decimal mark {mark!r}; correct it, "
                "name it as missing (--missing), or choose other columns (--field)"
            )
        return np.array(values)
