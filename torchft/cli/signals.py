"""Finding the signal that a command works on, and how its result goes back."""

import dataclasses
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchft._checks import as_tensor
from torchft.cli import groups, output, roles, stations
from torchft.cli.groups import Groups, Part
from torchft.cli.jobs import Job
from torchft.domains.base import Domain
from torchft.domains.graph import Graph
from torchft.domains.grid import Grid
from torchft.io import arrays, formats, missing
from torchft.io.contents import Fields, Options
from torchft.io.document import Document
from torchft.io.files import field_named, open_document, reading, with_gaps
from torchft.io.tables.table import TableDocument

Signals = dict[str, Tensor]
_PLACES = re.compile(r"(?i)id|index|station|vertex|node|time|date|[xyz]|lat(itude)?|lon(gitude)?")


@dataclasses.dataclass
class Loaded:
    """The signals of one input, with NaN wherever a value is missing or set aside.

    Attributes:
        write: Saves results under the names of the signals, with all else as it was read. Its last argument asks for
            every digit. NaN keeps what the file has.
        nodata: For some signals, the cells under the file's nodata tag.
        sentinels: For some signals, the cells that look like a mark for a missing value.
        groups: Of a table in long form.
        has_frames: Whether the channels are moments in time, which may be too many to treat at once.
        white: The stored number for which a picture's signal is 1.
        summary: What was taken for the coordinates, and what was left alone.
    """

    domain: Domain
    signals: Signals
    write: Callable[[Path, Fields, bool], None]
    positions: bool = False
    nodata: Signals = dataclasses.field(default_factory=dict)
    sentinels: Signals = dataclasses.field(default_factory=dict)
    groups: Groups | None = None
    has_frames: bool = False
    white: int | None = None
    is_table: bool = False
    summary: dict[str, Any] = dataclasses.field(default_factory=dict)

    def parts(self, jointly: bool = False) -> list[Part]:
        return [Part(self.domain)] if self.groups is None else groups.parts(self.groups, self.domain, jointly)

    def held(self, name: str, nodata: bool = True) -> Tensor:
        """The cells of a signal that stay as the file has them."""
        none = torch.zeros_like(self.signals[name], dtype=torch.bool)
        return self.sentinels.get(name, none) | (self.nodata.get(name, none) if nodata else none)


def options_of(job: Job, **more: Any) -> Options:
    return Options(**(job.reading | more), for_command=True)


def read(job: Job, restoring: bool = False, required: bool = True, over_time: bool = False) -> Loaded:
    """The chosen signals; by default the measured fields and the colours. A shape with neither is itself the signal.

    A command that is ``restoring`` values works in true distances, and leaves constant fields alone. With
    ``over_time``, readings by station are series, and otherwise a map for each time.
    """
    field, second, positions = job.selection.field, job.selection.signal, job.selection.positions
    if positions and (field or second):
        raise ValueError("--positions goes with neither --field nor --signal")
    # A table passes its other columns through as text, so only those asked for need be numbers.
    document = open_document(job.input, options_of(job, fields=[] if second else field or None))
    if job.selection.by and not isinstance(document, TableDocument):
        raise ValueError("--by names a column of a table")
    if document.is_overlay and required:
        raise ValueError("it holds values on a surface; give that surface as the input, and this file as --signal")
    if second is not None:
        return _from_second(job, document, second, restoring, over_time)
    reasons = roles.left_alone(document)
    names = [] if positions else _chosen(document, field, reasons, restoring)
    is_shape = not isinstance(document.domain, Grid | Graph) and document.domain.points.shape[1] > 1
    is_globe = isinstance(document, TableDocument) and document.table.axes.kind == "globe"
    if positions and not is_shape:
        raise ValueError("it has no positions to work on")
    if positions or (required and not names and is_shape and not (is_globe and document.fields)):
        if not positions and set(reasons.values()) - {roles.NORMALS, roles.TEXTURE, "the coordinate"}:
            _warn_of_no_signal(reasons, "so the shape itself is used, as with --positions")
        loaded = as_positions(job, document)
    else:
        if required and not names:
            _require_fields(document)
            _warn_of_no_signal(reasons, "so nothing is changed")
        loaded = as_fields(job, document, names, restoring)
    untouched = [
        name for name in {**document.fields, **reasons} if name not in (*loaded.signals, *document.coordinates)
    ]
    if loaded.positions:
        untouched = [name for name in untouched if reasons.get(name) != roles.NORMALS]  # they follow the points
    reasons |= dict.fromkeys(loaded.groups.columns if loaded.groups else [], "the groups")
    loaded.summary["left_alone"] = {name: reasons.get(name, "not asked for") for name in untouched}
    return loaded


def _chosen(document: Document, asked: list[str] | None, reasons: dict[str, str], restoring: bool) -> list[str]:
    if asked:
        return (
            list(document.fields)
            if isinstance(document, TableDocument)
            else [field_named(name, document.fields) for name in asked]
        )
    names = [name for name in document.fields if name not in reasons]
    if names or (restoring and not isinstance(document, TableDocument)):
        return names
    plain = [name for name, values in document.fields.items() if values.dtype.kind == "f"]
    return [name for name in plain if reasons[name] in (roles.CONSTANT, roles.COUNTER)]


def _require_fields(document: Document) -> None:
    if isinstance(document.domain, Graph):
        raise ValueError("it is a graph with no signal; give the values of its nodes with --signal")
    if not document.fields:
        raise ValueError("it has no column of numbers besides its times")


def _warn_of_no_signal(reasons: dict[str, str], consequence: str) -> None:
    listed = [f"{name}: {reason}" for name, reason in reasons.items() if reason != "the coordinate"]
    shown = "; ".join(listed[:4] + ["…"] * (len(listed) > 4))
    warnings.warn(f"none of its fields is a signal ({shown}), {consequence}; choose one with --field", stacklevel=2)


def as_positions(job: Job, document: Document) -> Loaded:
    def write(path: Path, results: Fields, exact: bool) -> None:
        output.write_points(path, document, results["positions"], exact)

    domain = document.domain.to(job.device)
    summary = {"coordinates": document.coordinates}
    return Loaded(domain, {"positions": domain.points.double()}, write, positions=True, summary=summary)


def as_fields(job: Job, document: Document, names: list[str], restoring: bool = False, alone: bool = False) -> Loaded:
    """With ``alone``, results of other names take the place of the document's fields."""

    def write(path: Path, results: Fields, exact: bool) -> None:
        output.write_fields(path, document, results, exact, alone)

    domain = (document.physical if restoring else document.domain).to(job.device)
    loaded = Loaded(domain, {}, write, has_frames=document.has_frames, summary={"coordinates": document.coordinates})
    loaded.white = getattr(document, "white", None)
    values = {name: with_gaps(document, name, options_of(job)) for name in names}
    if isinstance(document, TableDocument):
        loaded.is_table = True
        plain = {name: np.where(_sentinels(own), np.nan, own) for name, own in values.items()}
        loaded.groups = groups.find(document, plain, job.selection.by)
    if loaded.groups is not None:
        loaded.summary["groups"] = {"count": loaded.groups.number(), "by": loaded.groups.columns}
        values = {name: own for name, own in values.items() if name not in loaded.groups.columns}
    for name, own in values.items():
        _add_signal(loaded, name, own, job.device)
        if name in document.nodata:
            loaded.nodata[name] = torch.from_numpy(document.nodata[name]).to(job.device)
    return loaded


def _sentinels(values: np.ndarray) -> np.ndarray:
    return np.isin(values, missing.likely_sentinels(values))


def _add_signal(loaded: Loaded, name: str, values: np.ndarray, device: torch.device) -> None:
    values = values if values.dtype.kind == "f" and values.itemsize > 2 else values.astype(float)
    if (marked := _sentinels(values)).any():
        mark = f"{values[marked][0]:.9g}"
        warnings.warn(
            f"{name!r} has {marked.sum()} cells such as {mark}, which looks like a mark for a missing value; they are "
            f"left out, and stay as they are. To fill them in, give --missing {mark}",
            stacklevel=2,
        )
        loaded.sentinels[name] = torch.from_numpy(marked).to(device)
        values = np.where(marked, np.nan, values)
    loaded.signals[name] = as_tensor(values, name).to(device)


def read_values(job: Job, path: Path) -> Document:
    """A second file, whatever its own domain."""
    if formats.suffix_of(path) == ".npy":
        with reading(path) as data:
            array = arrays.parse(data)
            return arrays.Array(Grid(array.shape[:1]), {"signal": array})
    return open_document(path, options_of(job, coordinates=[]))


def _from_second(job: Job, document: Document, path: Path, restoring: bool, over_time: bool) -> Loaded:
    second = read_values(job, path)
    is_table = isinstance(second, TableDocument)
    if isinstance(document, TableDocument) and isinstance(second, TableDocument):
        places = stations.match(document.sheet, second.sheet)
        if places:
            return _from_readings(job, stations.Readings(document, second, places, options_of(job), over_time))
    reasons = roles.left_alone(second) if len(second.fields) > 1 else {}
    reasons |= {name: "identifiers" for name in second.fields if is_table and _PLACES.fullmatch(name)}
    rows = stations.rows_of_nodes(document, second, reasons)
    names = _chosen(second, None, reasons, False)
    names = [field_named(name, second.fields) for name in job.selection.field] if job.selection.field else names
    if not names:
        raise ValueError(f"{path} holds no field to use as the signal; choose one with --field")
    shape = document.domain.shape

    def write(target: Path, results: Fields, exact: bool) -> None:
        suffix = formats.suffix_of(target)
        is_picture = isinstance(document.domain, Grid) and second.domain.shape == shape
        holds_values_alone = is_table or isinstance(second.domain, Grid)
        if is_picture or (holds_values_alone and suffix in second.suffixes and suffix != ".npz"):
            spread = {name: stations.spread(new, rows, len(second.domain)) for name, new in results.items()}
            output.write_fields(target, second, spread, exact, alone=is_picture)
        else:
            output.write_fields(target, document, results, exact, alone=isinstance(document.domain, Grid))

    domain = (document.physical if restoring else document.domain).to(job.device)
    loaded = Loaded(domain, {}, write, has_frames=second.has_frames, summary={"coordinates": document.coordinates})
    loaded.white = getattr(second, "white", None)
    for name in names:
        values = with_gaps(second, name, options_of(job))[... if rows is None else rows]
        if values.shape[: len(shape)] != shape:
            raise ValueError(f"{path}: {name!r} has shape {values.shape}, but the domain has {shape}")
        _add_signal(loaded, name, values, job.device)
        if name in second.nodata:
            loaded.nodata[name] = torch.from_numpy(second.nodata[name]).to(job.device)
    loaded.summary["left_alone"] = {
        name: reasons.get(name, "not asked for") for name in second.fields if name not in names
    }
    return loaded


def _from_readings(job: Job, readings: stations.Readings) -> Loaded:
    if job.selection.field:
        raise ValueError("--field does not apply to a table of readings: each of its columns is a station")
    loaded = Loaded(readings.domain.to(job.device), {}, readings.write, summary={"coordinates": readings.coordinates})
    _add_signal(loaded, "readings", readings.values, job.device)
    return loaded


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
