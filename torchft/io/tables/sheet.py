"""A table's columns, by name, as text or as numbers."""

import re
import warnings

import numpy as np

from torchft.io import numerals
from torchft.io.contents import Options, distinct
from torchft.io.document import differ
from torchft.io.tables import dates
from torchft.io.tables.delimited import Cells, Edits
from torchft.io.tables.layout import SAMPLE, Layout

_FORMULA_GUARD = re.compile(r"^'(?=\s*[-=+@])")  # the quote that keeps a spreadsheet from running a name
_FRACTION_OF_A_SECOND = re.compile(r"\d:\d\d:\d\d([.,])\d")
_CELLS_FOR_THE_MARK = 5000  # of each column, in which the table's decimal mark is sought


def _kind_of(cell: str) -> str:
    if numerals.marks(cell):
        return "number"
    return "date" if dates.looks_like(cell) else "text"


class Sheet:
    """``body`` indexes the rows with data, and ``header`` the one with the ``names``."""

    def __init__(self, source: Cells, options: Options) -> None:
        self.source, self.options = source, options
        self.rows, self.lines, self.separator = source.rows, source.lines, source.dialect.separator
        self.missing = numerals.MISSING | {word.lower() for word in options.missing}
        commas_are_guessed = source.text is not None and self.separator == "," and not options.separator
        layout = Layout(self.rows, commas_are_guessed)
        self.header, self.body = layout.header, layout.body
        self._name_columns([""] * layout.width if self.header is None else self.rows[self.header])
        self._tidied: dict[int, list[str]] = {}
        self._kinds: dict[int, str] = {}
        self._numbers: dict[int, np.ndarray] = {}
        self.decimal = options.decimal or self._first_evident_mark()

    def _first_evident_mark(self) -> str | None:
        for column in range(len(self.names)):
            if mark := numerals.evident_mark(self.cells(column)[:_CELLS_FOR_THE_MARK]):
                return mark
        return None

    def _name_columns(self, heading: list[str]) -> None:
        self._shift = int(heading[0].strip() == "#" and self.separator == " ")  # as in "# time value"
        heading = heading[self._shift :]
        if self._has_row_names(len(heading)):
            self._shift = -1
            heading = ["", *heading]
        for row in self.body:
            if len(self.rows[row]) > len(heading) and "".join(self.rows[row][len(heading) :]).strip():
                raise ValueError(
                    f"line {self.lines[row]} has {len(self.rows[row])} cells, but the table has {len(heading)} "
                    "columns; correct it, or give the separator and the decimal mark (--separator, --decimal)"
                )
        names = [_FORMULA_GUARD.sub("", numerals.tidy(cell)) for cell in heading]
        names[0] = names[0].lstrip("#").strip()
        self.unnamed = [not name for name in names]
        self.names = distinct([name or f"column_{place + 1}" for place, name in enumerate(names)])

    def _has_row_names(self, count: int) -> bool:
        """As R writes them: each row has one cell more than the header, and begins with a name of its own.

        Names that are numbers must be quoted, or a decimal comma would look the same.
        """
        if (
            self.header is None
            or self.source.text is None
            or any(len(self.rows[row]) != count + 1 for row in self.body)
        ):
            return False
        names = [self.rows[row][0] for row in self.body]
        line = self.source.text.splitlines()[self.lines[self.body[0]] - 1]
        are_names = line.lstrip().startswith('"') or all(_kind_of(name) == "text" for name in names)
        return are_names and len(set(names)) == len(names) and any(self.rows[row][-1].strip() for row in self.body)

    def _cell(self, row: int, column: int) -> str:
        return numerals.tidy(self.rows[row][column]) if column < len(self.rows[row]) else ""

    def cells(self, column: int) -> list[str]:
        """A column's tidied text, empty where a value is missing."""
        if column not in self._tidied:
            cells = [self._cell(row, column) for row in self.body]
            self._tidied[column] = ["" if cell.lower() in self.missing else cell for cell in cells]
        return self._tidied[column]

    def where(self, column: int, place: int) -> str:
        """A cell's place and text, for a message."""
        row = self.body[place]
        return f"line {self.lines[row]}, column {self.names[column]!r}: {self._cell(row, column)[:40]!r}"

    def find(self, name: str) -> int:
        """The column of that name, in any letter case unless that is ambiguous."""
        alike = [place for place, own in enumerate(self.names) if own.casefold() == name.strip().casefold()]
        if name not in self.names and len(alike) != 1:
            raise ValueError(f"it has no column {name!r}; it has {', '.join(map(repr, self.names[:20]))}")
        return self.names.index(name) if name in self.names else alike[0]

    def _sample(self, column: int) -> list[str]:
        """Some of a column's cells that are not empty, from all along it."""
        cells = [cell for cell in self.cells(column) if cell]
        return cells[:: 1 + len(cells) // SAMPLE]

    def kind(self, column: int) -> str:
        """What most of a column is: "number", "date", "text" or "empty"."""
        if column not in self._kinds:
            kinds = [_kind_of(cell) for cell in self._sample(column)]
            self._kinds[column] = max(("number", "date", "text"), key=kinds.count) if kinds else "empty"
        return self._kinds[column]

    def mark(self, column: int) -> str:
        """A column's decimal mark: the user's, its own, or the table's. Raises if nothing settles it."""
        cells = self.cells(column)
        if mark := self.options.decimal or numerals.evident_mark(cells) or self.decimal:
            return mark
        for place, cell in enumerate(cells):
            may_group_digits = "," in cell or ("." in cell and self.separator == ";")
            if may_group_digits and numerals.marks(cell):
                return self._mark_of_the_seconds(f"{self.where(column, place)} can be read in two ways")
        return "."

    def _mark_of_the_seconds(self, doubt: str) -> str:
        """The last evidence is a time such as 09:30:00.5."""
        found = (_FRACTION_OF_A_SECOND.search(cell) for cell in self.rows[self.body[0]])
        self.decimal = next((own[1] for own in found if own), None)
        if self.decimal is None:
            raise ValueError(f"{doubt}; give the decimal mark (--decimal . or ,)")
        warnings.warn(f"{doubt}, so the decimal mark is that of its times; give another with --decimal", stacklevel=2)
        return self.decimal

    def numbers(self, column: int) -> np.ndarray:
        """Float64, with NaN where a value is missing."""
        if column not in self._numbers:
            self._numbers[column] = self._parsed(column)
        return self._numbers[column].copy()

    def _parsed(self, column: int) -> np.ndarray:
        cells = self.cells(column)
        mark = self.mark(column)
        if mark == "." and (quick := numerals.simple(cells)) is not None:
            return np.array(quick)
        values = [numerals.value(cell, mark) if cell else np.nan for cell in cells]
        if None in values:
            raise ValueError(
                f"{self.where(column, values.index(None))} is not a number with the decimal mark {mark!r}; correct it, "
                "name it as missing (--missing), or choose other columns (--field)"
            )
        return np.array(values)

    def edits(self, columns: list[tuple[str, np.ndarray]], exact: bool) -> Edits:
        """The cells that give those columns their values. A new name adds a column."""
        edits: Edits = {}
        width = len(self.names)
        body = np.array(self.body)
        for name, values in columns:
            if name in self.names:
                column = self.names.index(name)
            else:
                column = width
                width = width + 1
                if self.header is not None:
                    edits.setdefault(self.header, {})[column + self._shift] = name
            changed, texts = self._spelt(column, values, exact)
            for row, text in zip(body[changed].tolist(), texts, strict=True):
                edits.setdefault(row, {})[column] = "" if text == "nan" else text
        return edits

    def _spelt(self, column: int, values: np.ndarray, exact: bool) -> tuple[np.ndarray, list[str]]:
        """Which values differ from the column's, and their text."""
        if column >= len(self.names) or self.kind(column) != "number":
            return np.ones(len(values), bool), numerals.in_full(values, self.decimal or ".")
        old = self.numbers(column)
        mark = self.mark(column)
        changed = differ(old, values)
        if exact:
            return changed, numerals.in_full(values[changed], mark)
        return changed, numerals.in_style(values[changed], old[changed], self._sample(column), mark)
