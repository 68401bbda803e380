"""Where a table lies among the rows of a file: titles, names and units above it, and remarks and totals below."""

import re
from collections import Counter
from collections.abc import Sequence

from torchft.io import numerals
from torchft.io.tables import dates

SAMPLE = 200  # rows that decide the separator, the layout and the kinds of the columns
# Units, and the words with which data loggers say how a column was sampled.
_UNIT = re.compile(
    r"[(\[].*[)\]]|[-=:]+|.*[%°‰²³^].*|[a-zA-Zµμ]{1,5} ?/ ?[a-zA-Z]{1,4}\d?|[a-zA-Z]{1,4}( [a-zA-Z]{1,2}-\d)+"
    r"|(?i:#?yr|mo|dy|hr|mn|utc|gmt|ts|rn|avg|smp|tot|deg(ree)?s?[ _]?\w*|percent|celsius|kelvin|volts?|meters?|metres?"
    r"|[hkm]?pa|m?bar|mb|pp[mbt]|psu|ntu|[km]?hz|db|k?wh?|secs?|min|none|unitless|counts|[dmy]{2,4}[-/.][-/.dmyhst :]+)"
    r"|[kcmnµ]?m|[kmµ]?g|m?s|m?[VA]|[CFKN]|ft|mph|kts?|nmi"
)
_TIME_NAME = re.compile(r"(?i)t|time|timestamp|date|datetime")


def is_value(cell: str) -> bool:
    return bool(numerals.marks(cell)) or dates.looks_like(cell)


class Layout:
    """``body`` indexes the rows with data, and ``header`` the one with the names, if there is one."""

    def __init__(self, rows: list[list[str]], may_be_one_column: bool) -> None:
        """``may_be_one_column`` says that the commas between cells may be decimal commas."""
        self._rows = rows
        filled = [place for place, row in enumerate(rows) if "".join(row).strip() or row == [""]]
        valued = [place for place in filled[:: 1 + len(filled) // SAMPLE] if self._has_value(place)]
        if not valued:
            raise ValueError("it has no row of numbers")
        self.width = Counter(len(rows[place]) for place in valued[::-1]).most_common(1)[0][0]
        self._key = self._first_column_of_values(valued)
        if self.width > 1:
            filled = [place for place in filled if rows[place] != [""]]
        first = self._first_data(filled)
        last = self._end_of_data(filled, first)
        first = self._past_the_preamble(filled[:last], first)
        self.header = self._header(filled[:first], may_be_one_column)
        heading = None if self.header is None else rows[self.header]
        self.body = [place for place in filled[first:last] if rows[place] != heading and not self._is_comment(place)]

    def _cell(self, row: int, column: int) -> str:
        return numerals.tidy(self._rows[row][column]) if column < len(self._rows[row]) else ""

    def _filled(self, row: int) -> int:
        return sum(bool(cell.strip()) for cell in self._rows[row])

    def _has_value(self, row: int) -> bool:
        return any(is_value(numerals.tidy(cell)) for cell in self._rows[row][:50])

    def _is_comment(self, row: int) -> bool:
        return not self._key and self._rows[row][0].startswith("#")

    def _is_note(self, row: int) -> bool:
        """Whether a row under the table is a remark or a total."""
        total = re.fullmatch(r"(?i)(grand )?(totals?|sum|mean|average):?", self._cell(row, 0))
        is_prose = self._filled(row) < 2 or not (self._is_as_wide(row) or self._has_value(row))
        return bool(total) or (is_prose and not self._has_key(row))

    def _has_key(self, row: int) -> bool:
        return is_value(self._cell(row, self._key))

    def _is_as_wide(self, row: int) -> bool:
        return len(self._rows[row]) == self.width

    def _is_mostly_values(self, row: int) -> bool:
        cells = self._rows[row][:50]
        return 2 * sum(is_value(numerals.tidy(cell)) for cell in cells) > len(cells)

    def _end_of_data(self, rows: Sequence[int], first: int) -> int:
        """The place after the last row of data. Under a blank line, a legend may follow in any form."""
        if self.width == 1:
            return len(rows)
        last = len(rows)
        for place in range(len(rows) - 1, first, -1):
            row = rows[place]
            is_data = self._has_key(row) or (self._is_as_wide(row) and self._is_mostly_values(row))
            if is_data and not self._is_note(row):
                break
            last = place if row > rows[place - 1] + 1 else last
        while last > first + 1 and self._is_note(rows[last - 1]):
            last -= 1
        return last

    def _past_the_preamble(self, rows: Sequence[int], first: int) -> int:
        """Lines above the table may begin with a number too, as a station's place does. They have another width.

        Under a header, or with no word in or above them, short rows are data with gaps.
        """
        head = rows[first : first + SAMPLE]
        start = next((place for place, row in enumerate(head) if self._is_as_wide(row) and self._has_key(row)), 0)
        if not start or self._is_as_wide(head[0]):
            return first
        has_header = any(self._filled(row) >= max(2, self.width - 1) for row in rows[max(0, first - 3) : first])
        cells = (numerals.tidy(cell) for row in rows[: first + start] for cell in self._rows[row])
        has_words = any(cell and cell.lower() not in numerals.MISSING and not is_value(cell) for cell in cells)
        is_even = sum(map(self._is_as_wide, head[start:])) > 0.9 * len(head[start:])
        return first + start if has_words and is_even and not has_header else first

    def _first_column_of_values(self, sample: Sequence[int]) -> int:
        counts = (sum(is_value(self._cell(row, column)) for row in sample) for column in range(self.width))
        return next((column for column, count in enumerate(counts) if 2 * count > len(sample)), 0)

    def _first_data(self, rows: Sequence[int]) -> int:
        """The place among the rows at which the data begins."""
        is_data = [self._has_key(row) and not self._rows[row][0].lstrip().startswith("#") for row in rows[: 5 * SAMPLE]]
        starts = (
            place
            for place, data in enumerate(is_data)
            if data and (self._filled(rows[place]) > 1 or all(is_data[place : place + 2]))
        )
        first = next(starts, None)
        if first is None:
            raise ValueError("it has no row of numbers")
        while (
            first > 1
            and self._has_value(rows[first - 1])
            and self._filled(rows[first - 2]) >= max(2, self._filled(rows[first - 1]))
            and not self._rows[rows[first - 1]][0].lstrip().startswith("#")
        ):
            first -= 1  # data with a faulty first cell, under the real header
        return first

    def _is_units(self, row: int) -> bool:
        """Whether a row says more about the columns that a row above it names."""
        cells = [cell.strip() for cell in self._rows[row] if cell.strip()]
        above = self._filled(row - 1)
        if above < max(2, len(cells)) or (above > len(self._rows[row]) and self._rows[row - 1][0].startswith("#")):
            return False
        if len(cells) < min(above, self.width):
            return True
        is_unit = [bool(_UNIT.fullmatch(cell)) for cell in cells]
        if above > self.width or not any(is_unit):
            return False
        return all(is_unit) or (2 * sum(is_unit) > len(cells) and not _TIME_NAME.fullmatch(cells[0]))

    def _header(self, above: Sequence[int], may_be_one_column: bool) -> int | None:
        if not above:
            return None
        names = above[-1]
        if self._has_key(names) and not self._is_as_wide(names):  # of the preamble
            return None
        while names - 1 in above and self._is_units(names) and (names == above[-1] or not self._has_value(names - 1)):
            names -= 1
        if self._rows[names][0].strip() == "#":  # a comment that may name the columns, one cell to the right
            return names if len(self._rows[names]) == self.width + 1 else None
        if self._rows[names][0].startswith("#") and len(self._rows[names]) < self.width:
            return None
        if self._filled(names) > 1 or self.width == 1 or (self.width == 2 and self._cell(names, 1)):
            return names
        # One word over "1,5" may well head one column of decimal commas, which the check on widths then reports.
        return names if self.width == 2 and may_be_one_column and len(self._rows[names]) == 1 else None
