"""Excel's workbooks. openpyxl reads them and makes new ones.

A workbook is written again as its own archive, with the changed cells set in one sheet's XML. Saving it through
openpyxl would lose its charts, and the values of its formulas.
"""

import datetime
import io
import re
import warnings
import zipfile
from typing import Any, BinaryIO, NamedTuple
from xml.dom import minidom

from torchft.io import numerals
from torchft.io.archives import copy_archive, require_room
from torchft.io.contents import Options
from torchft.io.formats import optional
from torchft.io.tables.delimited import Cells, Edits
from torchft.io.tables.layout import SAMPLE

_MOST_ROWS, _MOST_COLUMNS = 1_048_576, 16_384
_NUMBER = re.compile(r"-?(0|[1-9]\d*)(\.\d+)?([eE][-+]?\d+)?")
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")


class Source(NamedTuple):
    """The workbook's ``data``, the archive's ``member`` with the sheet, and the cells of it that are ``formulas``."""

    data: bytes
    member: str
    formulas: set[tuple[int, int]]
    other_sheets: list[str]


def _text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    is_error = isinstance(value, str) and re.fullmatch(r"#(DIV/0!|VALUE!|REF!|NUM!|NULL!|NAME\?)", value)
    return "#N/A" if is_error else str(value)


def _open(data: bytes, values: bool) -> Any:
    with warnings.catch_warnings(action="ignore"):  # it warns of styles and extensions, which we never touch
        return optional("openpyxl", "excel").load_workbook(io.BytesIO(data), read_only=True, data_only=values)


def _rows(sheet: Any, **limits: int) -> Any:
    sheet.reset_dimensions()  # some programs state them wrongly
    return sheet.iter_rows(values_only=True, **limits)


def _has_numbers(sheet: Any) -> bool:
    rows = _rows(sheet, max_row=SAMPLE)
    return sum(any(numerals.marks(_text(value).strip()) for value in row) for row in rows) > 1


def parse(data: bytes, options: Options) -> tuple[Cells, Source]:
    if not data.startswith(b"PK"):
        raise ValueError("it is no workbook of the kind that ends in .xlsx; save it as one, or as CSV")
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        require_room(archive, len(data))
    book = _open(data, values=True)
    if options.sheet is not None and options.sheet not in book.sheetnames:
        raise ValueError(f"it has no sheet {options.sheet!r}; it has {', '.join(map(repr, book.sheetnames))}")
    sheet = book[options.sheet] if options.sheet else next(filter(_has_numbers, book.worksheets), book.worksheets[0])
    with warnings.catch_warnings(action="ignore"):
        rows = [[_text(value) for value in row] for row in _rows(sheet)]
    width = max((place + 1 for row in rows for place, cell in enumerate(row) if cell), default=0)
    rows = [(row + [""] * width)[:width] for row in rows]
    member = sheet._worksheet_path
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        has_formulas = re.search(rb"<(\w+:)?f[ >/]", archive.read(member))
    formulas = _formulas(_open(data, values=False)[sheet.title]) if has_formulas else set()
    others = [name for name in book.sheetnames if name != sheet.title]
    return Cells(rows, list(range(1, len(rows) + 1))), Source(data, member, formulas, others)


def _formulas(sheet: Any) -> set[tuple[int, int]]:
    sheet.reset_dimensions()
    with warnings.catch_warnings(action="ignore"):
        return {(cell.row - 1, cell.column - 1) for row in sheet.iter_rows() for cell in row if cell.data_type == "f"}


def _children(node: Any, name: str) -> list[Any]:
    return [child for child in node.childNodes if child.localName == name]


def _element(parent: Any, name: str, before: Any = None) -> Any:
    tag = f"{parent.prefix}:{name}" if parent.prefix else name
    return parent.insertBefore(parent.ownerDocument.createElementNS(parent.namespaceURI, tag), before)


def _cell_at(row: Any, number: int, column: int) -> Any:
    """The cell's element, which is made if the row lacks it."""
    cells = optional("openpyxl.utils.cell", "excel")
    place = -1
    for cell in [*_children(row, "c"), None]:
        if cell is not None:
            place = cells.coordinate_to_tuple(cell.getAttribute("r"))[1] - 1 if cell.hasAttribute("r") else place + 1
            cell.setAttribute("r", f"{cells.get_column_letter(place + 1)}{number}")
            if place == column:
                return cell
        if cell is None or place > column:
            break
    made = _element(row, "c", cell)
    made.setAttribute("r", f"{cells.get_column_letter(column + 1)}{number}")
    return made


def _set(cell: Any, text: str, is_name: bool) -> None:
    for child in list(cell.childNodes):
        cell.removeChild(child)
    cell.setAttribute("t", "inlineStr" if is_name else "n")
    if text:
        holder = _element(_element(cell, "is"), "t") if is_name else _element(cell, "v")
        holder.appendChild(
            cell.ownerDocument.createTextNode(_CONTROL.sub(" ", text) if is_name else text.replace(",", "."))
        )


def _edited_sheet(xml: bytes, edits: Edits, header: int | None, formulas: set[tuple[int, int]]) -> bytes:
    tree: Any = minidom.parseString(xml)
    number = 0
    for row in _children(_children(tree.documentElement, "sheetData")[0], "row"):
        number = int(row.getAttribute("r") or number + 1)
        for column, text in edits.get(number - 1, {}).items():
            if (number - 1, column) not in formulas:
                _set(_cell_at(row, number, column), text, is_name=number - 1 == header)
    if header in edits:  # it has more columns than it states
        for stated in _children(tree.documentElement, "dimension"):
            tree.documentElement.removeChild(stated)
    return tree.toxml("UTF-8")


def rewrite(file: BinaryIO, source: Source, edits: Edits, header: int | None) -> None:
    """Formulas stay, and are worked out again when the workbook is next opened."""
    with zipfile.ZipFile(io.BytesIO(source.data)) as archive:
        members = {source.member: _edited_sheet(archive.read(source.member), edits, header, source.formulas)}
        if "xl/workbook.xml" in archive.namelist() and b"fullCalcOnLoad" not in (
            book := archive.read("xl/workbook.xml")
        ):
            members["xl/workbook.xml"] = re.sub(rb"<((\w+:)?calcPr)", rb'<\1 fullCalcOnLoad="1"', book)
    copy_archive(file, source.data, members)


def write(file: BinaryIO, rows: list[list[str]], mark: str) -> None:
    """A new workbook. Plain numbers are stored as numbers, and all else as text, never as a formula."""
    if len(rows) > _MOST_ROWS or max(map(len, rows)) > _MOST_COLUMNS:
        raise ValueError(f"a sheet holds {_MOST_ROWS} rows and {_MOST_COLUMNS} columns at most; use .csv")
    openpyxl = optional("openpyxl", "excel")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()

    def cell_of(text: str) -> Any:
        cell = openpyxl.cell.WriteOnlyCell(sheet, _CONTROL.sub(" ", text))
        cell.data_type = "s"
        number = text.strip().replace(mark, ".")
        if _NUMBER.fullmatch(number) and (mark == "." or "." not in text):
            cell.value, cell.data_type = number, "n"  # as text, so that it keeps every digit
        return cell

    for row in rows:
        sheet.append([cell_of(text) if text else None for text in row])
    book.save(file)
