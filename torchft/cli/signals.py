"""Finding the signal that a command works on, and putting its result back."""

import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchft._checks import as_floating, as_tensor
from torchft._files import atomic
from torchft.cli.jobs import Job
from torchft.domains.base import Domain
from torchft.domains.grid import Grid
from torchft.io import arrays, tables
from torchft.io.contents import COLOURS, NORMALS, remembered
from torchft.io.files import field_named, load, reading, save, suffix_of

Signals = dict[str, Tensor]
_TABLES = (".csv", ".tsv")
_LABELS = re.compile(r"(?i)id|index|station|vertex|time|date|[xyz]|lat(itude)?|lon(gitude)?")


class Loaded(NamedTuple):
    """``write`` saves results under the names of the ``signals``, with all else as it was read."""

    domain: Domain
    signals: Signals
    write: Callable[[Path, Signals], None]
    positions: bool = False


def read(job: Job, required: bool = True) -> Loaded:
    """By default the signals are the measured fields and the colours; a shape that has neither is itself the signal."""
    field, second, positions = job.selection.field, job.selection.signal, job.selection.positions
    if positions and (field or second):
        raise ValueError("--positions goes with neither --field nor --signal")
    table = suffix_of(job.input) in _TABLES
    # A table passes its other columns through as text, so only those asked for need be numbers.
    domain, fields = load(job.input, fields=([] if second else field or None) if table else None, **job.reading)
    if second is not None:
        return _from_second(job, domain, fields, second)
    if table:
        signals = fields
    elif field:
        signals = {name: fields[name] for name in (field_named(wanted, fields) for wanted in field)}
    else:
        measured = (
            name
            for name, values in fields.items()
            if values.is_floating_point() or name in COLOURS or isinstance(domain, Grid)
        )
        signals = {name: fields[name] for name in measured if name not in (*NORMALS, "alpha", "gps_time")}
    if positions or (required and not signals):
        if isinstance(domain, Grid) or domain.points.shape[1] == 1:
            raise ValueError(
                "it has no positions to work on" if positions else "it has no column of numbers besides its times"
            )
        return as_positions(job, domain, fields)
    return as_fields(job, domain, fields, signals)


def as_positions(job: Job, domain: Domain, fields: Signals) -> Loaded:
    def write(path: Path, results: Signals) -> None:
        save(path, domain.with_points(results["positions"].to(domain.points)), fields)

    return Loaded(domain.to(job.device), {"positions": domain.points.to(job.device, torch.float64)}, write, True)


def as_fields(job: Job, domain: Domain, fields: Signals, signals: Signals) -> Loaded:
    def write(path: Path, results: Signals) -> None:
        if suffix_of(path) == ".npy" and len(results) == 1:
            return save(path, Grid(domain.shape), results)
        save(
            path,
            domain,
            fields | {name: _like(values.cpu(), fields.get(name), name) for name, values in results.items()},
        )

    wide = {name: values if values.is_floating_point() else values.double() for name, values in signals.items()}
    return Loaded(domain.to(job.device), {name: values.to(job.device) for name, values in wide.items()}, write)


def _like(result: Tensor, old: Tensor | None, name: str) -> Tensor:
    """Colours stay whole numbers, or other programs would not show them."""
    if old is None or name not in COLOURS or old.dtype not in (torch.uint8, torch.uint16):
        return result
    inside = -torch.iinfo(old.dtype).max < result.min() and result.max() < 2 * torch.iinfo(old.dtype).max
    return result.round().clamp(0, torch.iinfo(old.dtype).max).to(old.dtype) if inside else result


def read_values(job: Job, path: Path) -> tuple[Domain | None, Signals]:
    """The fields of a second file, whatever its own domain."""
    if suffix_of(path) == ".npy":
        with reading(path) as data:
            return None, {"signal": as_tensor(arrays.parse(data), "the array")}
    return load(path, **{**job.reading, "coordinates": []})


def _from_second(job: Job, domain: Domain, fields: Signals, path: Path) -> Loaded:
    other, found = read_values(job, path)
    stations, readings = remembered(domain, tables.Table), other and remembered(other, tables.Table)
    if stations and readings and (places := _match(stations, readings)):
        return _from_readings(job, domain, readings, places)
    wanted = job.selection.field or [
        name for name in found if name != "alpha" and not (readings and _LABELS.fullmatch(name))
    ]
    signals = {name: found[name] for name in (field_named(name, found) for name in wanted)}
    if not signals:
        raise ValueError(f"{path} holds no field to use as the signal")
    for name, values in signals.items():
        if values.shape[: len(domain.shape)] != domain.shape:
            raise ValueError(f"{path}: {name!r} has shape {tuple(values.shape)}, but the domain has {domain.shape}")
    if isinstance(domain, Grid) and len(signals) == 1:  # a picture holds one signal
        return as_fields(job, domain if other is None or other.shape != domain.shape else other, {}, signals)
    if readings and other is not None and job.output is not None and suffix_of(job.output) in _TABLES:
        return as_fields(job, other, {}, signals)._replace(domain=domain.to(job.device))
    return as_fields(job, domain, fields, signals)


def _match(stations: tables.Table, readings: tables.Table) -> dict[str, int]:
    """The station of each column of readings, by the column of the stations that names the most of them."""
    best: dict[str, int] = {}
    for column in range(len(stations.sheet.names)):
        keys = [cell.casefold() for cell in stations.sheet.cells(column)]
        rows = {key: row for row, key in enumerate(keys)}
        found = {name: rows[name.casefold()] for name in readings.sheet.names if name.casefold() in rows}
        if len(found) > max(1, len(best)):
            if repeated := [name for name in found if keys.count(name.casefold()) > 1]:
                raise ValueError(f"station {repeated[0]!r} is listed twice")
            best = found
    return best


def _from_readings(job: Job, domain: Domain, readings: tables.Table, places: dict[str, int]) -> Loaded:
    """Each row of readings is one signal on the stations."""
    sheet = readings.sheet
    if job.selection.field:
        raise ValueError("--field does not apply to a table of readings: each of its rows is one signal")
    if strangers := [
        name
        for column, name in enumerate(sheet.names)
        if column and name not in places and sheet.kind(column) == "number"
    ]:
        warnings.warn(
            f"no station is named {', '.join(map(repr, strangers[:5]))}; such columns are left as they are",
            stacklevel=2,
        )
    values = np.full((len(domain), len(sheet.body)), np.nan)
    for name, place in places.items():
        values[place] = sheet.numbers(sheet.names.index(name))

    def write(path: Path, results: Signals) -> None:
        if suffix_of(path) not in _TABLES:
            return save(path, domain, results)
        result = results["readings"].numpy(force=True)
        with atomic(path) as file:
            tables.write_sheet(
                file, sheet, [(name, result[place]) for name, place in places.items()], suffix_of(path) == ".tsv"
            )

    return Loaded(domain.to(job.device), {"readings": as_floating(values, "readings").to(job.device)}, write)


def stacked(signals: Signals, axes: int) -> Tensor:
    """All signals as the channels of one."""
    dtype = torch.float64 if any(values.dtype == torch.float64 for values in signals.values()) else torch.float32
    return torch.cat([values.reshape(*values.shape[:axes], -1).to(dtype) for values in signals.values()], -1)


def unstacked(result: Tensor, signals: Signals, axes: int) -> Signals:
    parts = result.split([values.shape[axes:].numel() for values in signals.values()], -1)
    return {
        name: part.reshape((*part.shape[:-1], *values.shape[axes:])).to(values.dtype)
        for (name, values), part in zip(signals.items(), parts, strict=True)
    }
