"""A table as a series over its times, or as points. Its columns of numbers are the fields."""

import functools
import re
import warnings
from typing import BinaryIO, NamedTuple

import numpy as np

from torchft.domains.base import Domain
from torchft.domains.cloud import PointCloud
from torchft.io import edge_lists, numerals
from torchft.io.contents import Fields, Options, by_point, cached_keys, distinct, geometry, split_columns
from torchft.io.document import Changes, Document, warn_of_loss
from torchft.io.formats import TABLES
from torchft.io.tables import axes, dates, delimited, workbook
from torchft.io.tables.axes import Axes
from torchft.io.tables.delimited import Cells
from torchft.io.tables.sheet import Sheet

_LABEL = re.compile(r"(?i)(.*[ _])?id|station|index")


class Table(NamedTuple):
    """What a cloud keeps of the table that it was loaded from."""

    sheet: Sheet
    axes: Axes
    book: workbook.Source | None = None

    def write(self, file: BinaryIO, changes: Changes, suffix: str) -> None:
        """The table with those columns replaced or added. Unchanged values keep their spelling."""
        sheet = self.sheet
        columns = split_columns(changes.fields)
        if changes.points is not None:
            if len(self.axes.columns) != changes.points.shape[1] or changes.points.shape[1] == 1:
                raise ValueError(
                    "the points have changed, and cannot go back into the table's columns; save a new PointCloud"
                )
            columns += zip([sheet.names[column] for column in self.axes.columns], changes.points.T, strict=True)
        edits = sheet.edits(columns, changes.exact)
        if suffix != ".xlsx":
            file.write(delimited.render(sheet.source, edits, self._separator(suffix)))
        elif self.book is not None:
            workbook.rewrite(file, self.book, edits, sheet.header)
        else:
            rows = [delimited.with_cells(row, edits.get(place, {})) for place, row in enumerate(sheet.rows)]
            workbook.write(file, rows, sheet.decimal or ".")

    def _separator(self, suffix: str) -> str:
        """Its own, unless another suffix asks for commas or for tabs."""
        own = self.sheet.separator
        if suffix in (self.sheet.options.suffix, ".txt", ".dat"):
            return own
        if suffix == ".tsv":
            return "\t"
        return "," if own in "\t " else own


class TableDocument(Document):
    suffixes = TABLES

    def __init__(self, sheet: Sheet, book: workbook.Source | None = None) -> None:
        self.sheet = sheet
        self.table = Table(sheet, axes.find(sheet), book)
        placing = self.table.axes.columns
        if sheet.options.fields is not None:
            columns = [sheet.find(name) for name in sheet.options.fields]
        else:
            # The month and the hour of a joined date are numbers in their own right too.
            taken = placing[:1] if self.table.axes.points.shape[1] == 1 else placing
            columns = [column for column in range(len(sheet.names)) if column not in taken and self._is_field(column)]
        fields = {sheet.names[column]: sheet.numbers(column) for column in columns}
        super().__init__(PointCloud(self.table.axes.points.copy()), fields)
        self.domain.file_details = self.table
        self.coordinates = [sheet.names[column] for column in placing] or ["row numbers"]
        self.no_signals = self._no_signals()

    def _is_field(self, column: int) -> bool:
        sheet = self.sheet
        name = sheet.names[column]
        kind = sheet.kind(column)
        if self.table.axes.columns and (_LABEL.fullmatch(name) or (column == 0 and sheet.unnamed[0])):
            return False  # it names the stations, or numbers the rows
        with_units = r"[$€£]?[-+]?[\d.,]+ ?[^\d\s]{0,8}|"
        if kind == "text" and all(re.fullmatch(with_units, cell) for cell in sheet.cells(column)):
            warnings.warn(
                f"column {name!r} has units in its cells, and is kept as text; remove them to use it", stacklevel=2
            )
        return kind == "number"

    def _no_signals(self) -> dict[str, str]:
        sheet, reasons = self.sheet, {}
        formulas = set() if self.table.book is None else self.table.book.formulas
        for column, name in enumerate(sheet.names):
            sample = slice(None, None, 1 + len(sheet.body) // 200)
            if column in self.table.axes.columns:
                reasons[name] = "the coordinate"
            elif 2 * sum((row, column) in formulas for row in sheet.body[sample]) > len(sheet.body[sample]):
                reasons[name] = "formulas"
            elif sheet.kind(column) != "number":
                reasons[name] = {"date": "times"}.get(sheet.kind(column), sheet.kind(column))
            elif all(cell.isdecimal() for cell in sheet.cells(column)[sample]) and any(
                re.match(r"0\d\d", cell) for cell in sheet.cells(column)[sample]
            ):
                reasons[name] = "identifiers"  # only a code has leading zeros
            elif name not in self.fields:
                reasons[name] = "identifiers" if sheet.options.fields is None else "not asked for"
        return reasons

    def can_hold(self, changes: Changes) -> bool:
        return True

    def rewrite(self, file: BinaryIO, changes: Changes, suffix: str) -> None:
        if suffix != ".xlsx":
            warn_of_loss(self._of_the_workbook())
        self.table.write(file, changes, suffix)

    def _of_the_workbook(self) -> list[str]:
        if (book := self.table.book) is None:
            return []
        return [
            "the workbook's styles",
            *["its formulas"] * bool(book.formulas),
            *map("the sheet {!r}".format, book.other_sheets),
        ]

    def extras(self) -> list[str]:
        kept = {*self.fields, *self.coordinates}
        columns = [
            name for column, name in enumerate(self.sheet.names) if name not in kept and any(self.sheet.cells(column))
        ]
        return [f"the column {name!r}" for name in columns] + self._of_the_workbook()


def read(data: bytes, options: Options) -> Document:
    cells = delimited.parse(data, options)
    if options.coordinates is None and (header := edge_lists.header_among(cells.rows)) is not None:
        ends = (cell for row in cells.rows[header + 1 : header + 5] for cell in row[:2])
        if not any(map(dates.looks_like, ends)):  # else they are periods, as in "from, to, price"
            return edge_lists.read(data, options._replace(separator=cells.dialect.separator))
    return TableDocument(Sheet(cells, options))


def read_workbook(data: bytes, options: Options) -> Document:
    cells, book = workbook.parse(data, options)
    return TableDocument(Sheet(cells, options), book)


def _write(file: BinaryIO, domain: Domain, fields: Fields, suffix: str) -> None:
    fields = by_point(domain, fields)
    if (table := cached_keys(domain, Table)) is not None:
        points = domain.points.numpy(force=True)
        has_moved = not np.array_equal(points, table.axes.points.astype(points.dtype))
        return table.write(file, Changes(fields, points if has_moved else None, exact=True), suffix)
    points = geometry(domain)[0][:, : domain.points.shape[1]]
    columns = split_columns(fields)
    placing = ["time"] if points.shape[1] == 1 else list("xyz"[: points.shape[1]])
    texts = [numerals.in_full(column) for column in [*points.T, *(column for _, column in columns)]]
    rows = [placing + distinct([name for name, _ in columns], placing)]
    rows += [["" if text == "nan" else text for text in row] for row in zip(*texts, strict=True)]
    if suffix == ".xlsx":
        return workbook.write(file, rows, ".")
    file.write(delimited.render(Cells(rows, list(range(len(rows)))), {}, "," if suffix == ".csv" else "\t"))


write_csv = functools.partial(_write, suffix=".csv")
write_tsv = functools.partial(_write, suffix=".tsv")
write_text = functools.partial(_write, suffix=".txt")
write_workbook = functools.partial(_write, suffix=".xlsx")
