"""Delimited text: finding its dialect, cutting it into cells, and writing it again."""

import csv
import io
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

from torchft.io import numerals
from torchft.io.contents import Options
from torchft.io.tables.layout import SAMPLE, is_value
from torchft.io.text import marked_encoding

Edits = dict[int, dict[int, str]]  # new cells, by row and then by column
# A spreadsheet may split at another separator, or at a lone return, and so find a formula inside a cell.
_HIDDEN_FORMULA = re.compile(r"\r|[,;\t\n]\s*[-=+@]")
_CELL_OF_DIGITS = re.compile(r'(^|[\t;|,])[ "]*[-+]?[.,]?\d')


class Dialect(NamedTuple):
    separator: str = ","
    newline: str = "\n"
    encoding: str = "utf-8"


class Cells(NamedTuple):
    """The ``rows``, and the line of the ``text`` on which each ends. A workbook has no text."""

    rows: list[list[str]]
    lines: list[int]
    dialect: Dialect = Dialect()
    text: str | None = None


def decode(data: bytes, encoding: str | None) -> tuple[str, str]:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError("it is a workbook or an archive, not text; end its name in .xlsx or .gz, or export it as CSV")
    chosen = encoding or marked_encoding(data) or "utf-8"
    try:
        return data.decode(chosen), chosen
    except LookupError:
        raise ValueError(f"encoding {encoding!r} is not known") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        word = data[max(0, error.start - 8) : error.start + 8]
        fault = f"line {line}: {word!r} is not {chosen}"
    # Western text has few accents in a row, and uses few of the code page's symbols.
    if chosen != "utf-8" or encoding or re.search(rb"[\x80-\xff]{3}|[\x81-\x84\x86-\x90\x98-\x9f]", data):
        raise ValueError(f"{fault}; give its encoding, such as --encoding cp1252")
    warnings.warn(f"{fault}, so it is read as cp1252; give another with encoding (--encoding)", stacklevel=2)
    return data.decode("cp1252"), "cp1252"


def split(text: str, separator: str, strict: bool = True) -> Iterator[tuple[int, list[str]]]:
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


def _without_remarks(text: str) -> str:
    """Leaves out comments; and prose, as in a long preamble or a legend, if rows of values remain."""
    lines = re.split(r"[\r\n]+", text, maxsplit=10 * SAMPLE)[: 10 * SAMPLE]
    lines = [line for line in lines if line and not line.lstrip().startswith("#")] or lines
    plain = [line for line in lines if not _is_prose(line)]
    return "\n".join(plain if sum(bool(_CELL_OF_DIGITS.search(line)) for line in plain) > 2 else lines)


def _is_prose(line: str) -> bool:
    """Whether it is mostly words, out of which no separator cuts a value. A lone quote belongs to a longer cell."""
    words = line.split()
    is_wordy = len(words) > 3 and 4 * sum(bool(_CELL_OF_DIGITS.match(word)) for word in words) < len(words)
    return is_wordy and not _CELL_OF_DIGITS.search(line) and not line.count('"') % 2


def _regular_rows(text: str, separator: str) -> list[list[str]]:
    """The first cells of those rows that have the commonest width, if that is two or more."""
    rows = [row for _, row in itertools.islice(split(text, separator, False), SAMPLE) if any(row)]
    width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
    return [[numerals.tidy(cell) for cell in row[:50]] for row in rows if len(row) == width > 1]


def _score(rows: list[list[str]]) -> float:
    cells = [cell for row in rows for cell in row if cell]
    return len(rows) * (0.1 + sum(map(is_value, cells)) / len(cells)) if cells else 0


def _has_decimal_commas(rows: list[list[str]]) -> bool:
    with_commas = [cell for row in rows for cell in row if "," in cell]
    return 2 * sum(map(is_value, with_commas)) > len(with_commas)


def _find_separator(text: str) -> str:
    """The one that gives the most rows of equal width, with the largest share of numbers and dates."""
    text = _without_remarks(text[:120_000])
    tables = {separator: _regular_rows(text, separator) for separator in "\t;|"}
    by_commas = _regular_rows(text, ",")
    # Cut at its decimal comma, the row "ann;bo;1,5" would have a larger share of numbers than it has in truth.
    if not any(len(rows) >= len(by_commas) and _has_decimal_commas(rows) for rows in tables.values()):
        tables[","] = by_commas
    scores = {separator: _score(rows) for separator, rows in tables.items()}
    best = max(scores, key=scores.__getitem__)
    if scores[best]:
        return best
    return " " if _score(_regular_rows(text, " ")) else ","


def parse(data: bytes, options: Options) -> Cells:
    original, encoding = decode(data, options.encoding)
    text = original.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError("it is not text: it holds zero bytes")
    hint = re.match(r'"?sep=(.)"?[,;\t ]*(?=[\r\n])', text)
    table = text[hint.end() :] if hint else text
    separator = options.separator or (hint[1] if hint else _find_separator(table))
    numbered = list(split(table, separator))
    dialect = Dialect(separator, "\r\n" if "\r\n" in text else "\n", encoding)
    return Cells([row for _, row in numbered], [line for line, _ in numbered], dialect, text)


def _spelt(row: list[str], separator: str, newline: str) -> str:
    """A row from its cells alone, with none that would run as a formula."""
    line = io.StringIO()
    quoting: Any = csv.QUOTE_ALL if _HIDDEN_FORMULA.search("\0".join(row)) else csv.QUOTE_MINIMAL
    csv.writer(line, delimiter=separator, lineterminator="\r\n", quoting=quoting).writerow(map(numerals.inert, row))
    return line.getvalue()[:-2] + newline


def _pieces(line: str, separator: str) -> list[str]:
    """The cells of a line as they are written, with their quotes and their padding."""
    if separator == " ":
        return re.findall(r'\s*(?:"(?:[^"]|"")*"\S*|\S+)(?:\s+$)?', line)
    if '"' not in line:
        return line.split(separator)
    mark = re.escape(separator)
    return re.findall(rf'( *"(?:[^"]|"")*"[^{mark}]*|[^{mark}]*){mark}', line + separator)


def _in_place_of(piece: str, cell: str, separator: str) -> str:
    """A cell, padded and quoted like the piece that it replaces."""
    old = piece.strip()
    if old.startswith('"') or re.search(rf'["\r\n{re.escape(separator)}]', cell):
        cell = '"' + cell.replace('"', '""') + '"'
        if separator != " " and not old.startswith('"'):
            return cell  # after a space, a quote would open no cell
    return piece.replace(old, cell, 1) if old else piece + cell


def _edited(line: str, row: list[str], cells: dict[int, str], separator: str) -> str | None:
    """The line with those cells replaced, or None if its pieces cannot be told apart."""
    body = line.rstrip("\r\n")
    pieces = _pieces(body, separator)
    if len(pieces) != max(1, len(row)):
        return None
    pieces += [" " * (separator == " ")] * (max(cells) + 1 - len(pieces))
    for column, cell in cells.items():
        pieces[column] = _in_place_of(pieces[column], cell, separator)
    return ("" if separator == " " else separator).join(pieces) + line[len(body) :]


def with_cells(row: list[str], cells: dict[int, str]) -> list[str]:
    padded = row + [""] * (max(cells, default=-1) + 1 - len(row))
    return [cells.get(column, cell) for column, cell in enumerate(padded)]


def render(cells: Cells, edits: Edits, separator: str) -> bytes:
    """The table with those edits. Under its own separator, all else keeps its spelling, but for guards on formulas."""
    is_same = cells.text is not None and separator == cells.dialect.separator
    source = io.StringIO(cells.text, newline="").readlines() if is_same else []
    lines = []
    for place, (row, start, end) in enumerate(zip(cells.rows, [0, *cells.lines], cells.lines, strict=False)):
        new = row
        if changed := edits.get(place):
            changed = {column: cell or "NaN" * (separator == " ") for column, cell in changed.items()}
            new = with_cells(row, changed)
        line = None
        if is_same and all(numerals.inert(cell) is cell for cell in new) and not _HIDDEN_FORMULA.search("\0".join(new)):
            line = "".join(source[start:end])
            line = _edited(line, row, changed, separator) if changed else line
        lines.append(_spelt(new, separator, cells.dialect.newline) if line is None else line)
    try:
        return "".join(lines).encode(cells.dialect.encoding)
    except UnicodeEncodeError:  # a new name that the old code page lacks
        return "".join(lines).encode("utf-8-sig")
