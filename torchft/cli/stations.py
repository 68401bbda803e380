"""A second table whose columns, or whose rows, are named after the points of the input."""

import contextlib
import warnings
from pathlib import Path

import numpy as np
import torch

from torchft.cli import output
from torchft.denoisers.inpaint import inpaint
from torchft.domains.base import Domain
from torchft.domains.cloud import PointCloud
from torchft.io import formats
from torchft.io.contents import Fields, Options
from torchft.io.document import Document
from torchft.io.files import save
from torchft.io.missing import equal_to_any, likely_sentinels
from torchft.io.tables import axes
from torchft.io.tables.sheet import Sheet
from torchft.io.tables.table import Table, TableDocument

_LONG_SERIES = 16  # rows of readings, from which they are denoised along time


def match(stations: Sheet, readings: Sheet) -> dict[str, int]:
    """The station of each column of readings, by the column of the stations that names the most of them."""
    best: dict[str, int] = {}
    for column in range(len(stations.names)):
        keys = [cell.casefold() for cell in stations.cells(column)]
        rows = {key: row for row, key in enumerate(keys)}
        found = {name: rows[name.casefold()] for name in readings.names if name.casefold() in rows}
        if len(found) > max(1, len(best)):
            if repeated := [name for name in found if keys.count(name.casefold()) > 1]:
                raise ValueError(f"station {repeated[0]!r} is listed twice")
            best = found
    return best


class Readings:
    """A table with a row for each time and a column for each station.

    ``values`` are ``(times, columns)`` on a ``domain`` of times, or else ``(stations, times)`` on the stations.
    """

    def __init__(
        self, stations: TableDocument, table: TableDocument, places: dict[str, int], options: Options, over_time: bool
    ) -> None:
        self._stations, self._table, self._places = stations.domain, table, places
        sheet = table.sheet
        self._is_series = over_time and len(sheet.body) >= _LONG_SERIES
        self.domain, self.coordinates = self._times() if self._is_series else (stations.domain, stations.coordinates)
        numbers = [name for column, name in enumerate(sheet.names) if column and sheet.kind(column) == "number"]
        if strangers := [name for name in numbers if name not in (*places, *self.coordinates)]:
            listed = ", ".join(map(repr, strangers[:5]))
            warnings.warn(f"no station is named {listed}; such columns are left as they are", stacklevel=2)
        values = np.full((len(stations.domain), len(sheet.body)), np.nan)
        for name, place in places.items():
            values[place] = sheet.numbers(sheet.names.index(name))
        values[equal_to_any(values, options.missing_numbers())] = np.nan
        self.values = self._with_silent_stations(values)[list(places.values())].T if self._is_series else values

    def _times(self) -> tuple[Domain, list[str]]:
        sheet = self._table.sheet
        with contextlib.suppress(ValueError):  # rows that are named in some other way are still in order
            found = axes.of_rows(sheet)
            if sheet.names[found.columns[0]] not in self._places:
                times = PointCloud(found.points)
                times.file_details = Table(sheet, found)  # so that a picture shows dates
                return times, [sheet.names[column] for column in found.columns]
        return self._table.domain, ["row numbers"]

    def _with_silent_stations(self, values: np.ndarray) -> np.ndarray:
        """A station with no reading at all gets those of its neighbours."""
        known = ~np.isnan(values) & ~np.isin(values, likely_sentinels(values))
        silent = np.isnan(values).all(1)
        times = known.any(0)
        if silent[list(self._places.values())].any() and times.any():
            filled = inpaint(torch.from_numpy(values[:, times]), self._stations, torch.from_numpy(known[:, times]))
            values[np.ix_(silent, times)] = filled.numpy()[silent]
        return values

    def write(self, path: Path, results: Fields, exact: bool) -> None:
        if self._is_series:
            by_station = np.full((len(self._stations), len(self.domain)), np.nan)
            by_station[list(self._places.values())] = results["readings"].T
            results = {"readings": by_station}
        if formats.suffix_of(path) not in formats.TABLES or "readings" not in results:
            return save(path, self._stations, results)
        columns = {name: results["readings"][place] for name, place in self._places.items()}
        output.write_fields(path, self._table, columns, exact)


def rows_of_nodes(document: Document, second: Document, reasons: dict[str, str]) -> np.ndarray | None:
    """The row of the second file for each point of the input, or None if they are simply in step.

    A column that names the nodes is entered in ``reasons``, as no signal.
    """
    if document.kept is not None and second.domain.shape == document.kept.shape:
        return np.flatnonzero(document.kept)
    if document.node_names is None or not isinstance(second, TableDocument):
        return None
    for column, name in enumerate(second.sheet.names):
        rows = {cell: row for row, cell in enumerate(second.sheet.cells(column))}
        if len(rows) == len(second.domain) and all(node in rows for node in document.node_names):
            reasons[name] = "identifiers"
            return np.array([rows[node] for node in document.node_names])
    if not all(node.isdecimal() for node in document.node_names):
        raise ValueError(f"the signal needs a column that names every node, such as {document.node_names[0]!r}")
    return None


def spread(values: np.ndarray, rows: np.ndarray | None, count: int) -> np.ndarray:
    """Values of the points at their ``rows``, and NaN at the others."""
    if rows is None:
        return values
    whole = np.full((count, *values.shape[1:]), np.nan, values.dtype)
    whole[rows] = values
    return whole
