"""CSV and TSV: a series over its first column, or points given by x, y and z or by latitude and longitude."""

import csv
import io
import re
import warnings
from typing import BinaryIO, NamedTuple

import numpy as np

from torchft.domains.base import Domain
from torchft.domains.cloud import PointCloud
from torchft.io import dates, numerals
from torchft.io.contents import Contents, Fields, Options, by_point, distinct, geometry, remembered, split_columns
from torchft.io.sheet import Sheet

_EARTH_RADIUS = 6371.0  # km
_TIME = re.compile(r"(?i)(t|time|timestamp|date|datetime|year|day|seconds?|frame|sample)([^a-z].*)?")
_PLAINLY_TIME = re.compile(r"(?i)time|timestamp|date|datetime|year")
_LABEL = re.compile(r"(?i)(.*[ _])?id|station|index")
_AXES = [
    re.compile(rf"(?i)/*({name})( ?[(\[].*|_deg|_m)?")
    for name in ("x", "y", "z", "lat|latitude", "lon|long|lng|longitude")
]


class Table(NamedTuple):
    """A loaded table, with the points that its ``axes`` columns gave."""

    sheet: Sheet
    axes: list[int]
    points: np.ndarray

    def is_dated(self) -> bool:
        if len(self.axes) != 1:
            return False
        return self.sheet.kind(self.axes[0]) == "date" or dates.compact(self.sheet.numbers(self.axes[0])) is not None


def _axes(sheet: Sheet, options: Options) -> list[int]:
    if options.coordinates is not None:
        return [sheet.find(name) for name in options.coordinates]
    used = [column for column in range(len(sheet.names)) if any(sheet.cells(column)) or not sheet.unnamed[column]]
    if len(used) < 2:
        return []
    if _is_time(sheet, used[0]):
        return used[:1]
    x, y, z, latitude, longitude = ([c for c in used if pattern.fullmatch(sheet.names[c])][:1] for pattern in _AXES)
    if latitude and longitude:
        return latitude + longitude
    if x and y and len(used) > 2:
        return x + y + z
    return next(
        ([column] for column in used if _PLAINLY_TIME.fullmatch(sheet.names[column]) or sheet.kind(column) == "date"),
        used[:1],
    )


def _is_time(sheet: Sheet, column: int) -> bool:
    return bool(_TIME.fullmatch(sheet.names[column])) or sheet.kind(column) == "date"


def _coordinate(sheet: Sheet, column: int, alone: bool) -> np.ndarray:
    cells, kind = sheet.cells(column), sheet.kind(column)
    if kind == "text" or "" in cells:
        place = cells.index("") if "" in cells else 0
        raise ValueError(
            f"{sheet.where(column, place)} is no time or coordinate; correct it, or choose the columns (--coordinates)"
        )
    if kind == "date":
        return dates.days(cells, sheet.options.dates, lambda place: sheet.where(column, place))
    values = sheet.numbers(column)
    if not np.isfinite(values).all():
        raise ValueError(f"{sheet.where(column, int(np.isfinite(values).argmin()))} is not finite")
    days = dates.compact(values) if alone else None
    return values if days is None else days


def _points(sheet: Sheet, axes: list[int]) -> np.ndarray:
    if not axes:
        return np.arange(len(sheet.body), dtype=float)[:, None]
    columns = [_coordinate(sheet, column, len(axes) == 1) for column in axes]
    angles = [
        c
        for pattern in _AXES[3:]
        for axis, c in zip(axes, columns, strict=True)
        if pattern.fullmatch(sheet.names[axis])
    ]
    if len(axes) != 2 or len(angles) != 2:
        return np.stack(columns, 1)
    if np.abs(angles[0]).max() > 90:
        raise ValueError("a latitude lies beyond 90 degrees")
    latitude, longitude = np.radians(angles)
    return _EARTH_RADIUS * np.stack(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)], 1
    )


def _is_signal(sheet: Sheet, column: int, axes: list[int]) -> bool:
    name, kind = sheet.names[column], sheet.kind(column)
    if axes and (_LABEL.fullmatch(name) or (column == 0 and sheet.unnamed[0])):
        return False  # it names the stations, or numbers the rows
    if kind == "text" and all(re.fullmatch(r"[$€£]?[-+]?[\d.,]+ ?[^\d\s]{0,8}|", cell) for cell in sheet.cells(column)):
        warnings.warn(
            f"column {name!r} has units in its cells, and is kept as text; remove them to use it", stacklevel=2
        )
    return kind == "number"


def read(data: bytes, options: Options) -> Contents:
    sheet = Sheet(data, options)
    axes = _axes(sheet, options)
    points = _points(sheet, axes)
    if options.fields is not None:
        columns = [sheet.find(name) for name in options.fields]
    else:
        columns = [
            column for column in range(len(sheet.names)) if column not in axes and _is_signal(sheet, column, axes)
        ]
    domain = PointCloud(points.copy())
    domain.file_details = Table(sheet, axes, points)
    return domain, {sheet.names[column]: sheet.numbers(column) for column in columns}


def _spell(values: np.ndarray, mark: str) -> list[str]:
    values = values.astype(np.uint8) if values.dtype == bool else values
    texts = map(str, values.tolist() if values.dtype != np.float32 else values)
    return ["" if text == "nan" else text.replace(".", mark) for text in texts]


def write_sheet(file: BinaryIO, sheet: Sheet, columns: list[tuple[str, np.ndarray]], tabs: bool) -> None:
    """The sheet in its own dialect, with those columns replaced or added. Unchanged values keep their spelling."""
    rows, width = [list(row) for row in sheet.rows], len(sheet.names)
    for name, values in columns:
        known = name in sheet.names
        column, width = (sheet.names.index(name), width) if known else (width, width + 1)
        numeric = known and sheet.kind(column) == "number"
        old = sheet.numbers(column) if numeric else np.full(len(values), np.nan)
        mark = sheet.mark(column) if numeric else sheet.decimal or "."
        changed = (old != values) & ~(np.isnan(old) & np.isnan(values)) if numeric else np.ones(len(values), bool)
        cells = list(zip(np.array(sheet.body)[changed].tolist(), _spell(values[changed], mark), strict=True))
        for row, cell in cells + ([] if known or sheet.header is None else [(sheet.header, name)]):
            rows[row] += [""] * (column + 1 - len(rows[row]))
            rows[row][column] = cell
    separator = "\t" if tabs else "," if sheet.separator in "\t " else sheet.separator
    _write(file, rows, separator, sheet.newline, sheet.encoding)


def _write(file: BinaryIO, rows: list[list[str]], separator: str, newline: str, encoding: str) -> None:
    text = io.StringIO()
    writers = [
        csv.writer(text, delimiter=separator, lineterminator=newline, quoting=q)
        for q in (csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
    ]
    # A spreadsheet may split at another separator, or at a lone return, and so find a formula inside a cell.
    hidden = re.compile(r"\r|[,;\t\n]\s*[-=+@]")
    for row in rows:
        writers[bool(hidden.search("\0".join(row)))].writerow([numerals.inert(cell) for cell in row])
    try:
        file.write(text.getvalue().encode(encoding))
    except UnicodeEncodeError:  # a new name that the old code page lacks
        file.write(text.getvalue().encode("utf-8-sig"))


def write(file: BinaryIO, domain: Domain, fields: Fields, tabs: bool = False) -> None:
    columns, table = split_columns(by_point(domain, fields)), remembered(domain, Table)
    points = geometry(domain)[0][:, : domain.points.shape[1]] if table is None else domain.points.numpy(force=True)
    if table is not None:
        if not np.array_equal(points, table.points.astype(points.dtype)):
            if len(table.axes) != points.shape[1] or points.shape[1] == 1:
                raise ValueError(
                    "the points have changed, and cannot go back into the table's columns; save a new PointCloud"
                )
            columns += [(table.sheet.names[axis], column) for axis, column in zip(table.axes, points.T, strict=True)]
        return write_sheet(file, table.sheet, columns, tabs)
    axes = ["time"] if points.shape[1] == 1 else list("xyz"[: points.shape[1]])
    cells = [_spell(column, ".") for column in [*points.T, *(column for _, column in columns)]]
    header = axes + distinct([name for name, _ in columns], axes)
    _write(file, [header, *map(list, zip(*cells, strict=True))], "\t" if tabs else ",", "\n", "utf-8")
