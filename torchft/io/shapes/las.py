"""LiDAR files, through laspy."""

import copy
import io
import re
import struct
import warnings
from typing import Any, BinaryIO

import numpy as np

from torchft.domains.base import Domain
from torchft.io.contents import Fields, Options, by_point, cached_keys, geometry, split_columns
from torchft.io.document import Changes, fitted, warn_of_loss
from torchft.io.formats import MOST_BYTES, optional
from torchft.io.shapes.base import Shape

_WAVEFORMS = 227  # the place in the header of the waveform record's offset
_RECORD_HEADER = 60  # bytes
# Where a point's waveform is stored, and the ray along which it was sampled.
_WAVEFORM_FIELD = re.compile("wavepacket_(index|offset|size)|return_point_wave_location|[xyz]_t")


class _Las(Shape):
    suffixes = (".las", ".laz")
    cloud: Any

    def can_hold(self, changes: Changes) -> bool:
        return all(new.shape == self.fields.get(name, new).shape for name, new in changes.fields.items())

    def edited(self, changes: Changes, suffix: str) -> bytes:
        laspy = optional("laspy", "las")
        cloud = laspy.LasData(_for_a_new_file(self.cloud.header), self.cloud.points.copy())
        if changes.points is not None:
            cloud.x, cloud.y, cloud.z = changes.points.T
        added = {name: values for name, values in changes.fields.items() if name not in self.fields}
        for name, column in split_columns(added):
            cloud.add_extra_dim(_extra_dimension(name, column))
            cloud[name] = column
        for name in changes.fields.keys() - added.keys():
            cloud[name] = _for_dimension(changes.fields[name], cloud.point_format.dimension_by_name(name))
        return _with_waveforms(_encoded(cloud, compressed=suffix == ".laz"), cloud.header.waveform_record)

    def extras(self) -> list[str]:
        encoding = self.cloud.header.global_encoding
        has_waveforms = encoding.waveform_data_packets_internal or encoding.waveform_data_packets_external
        return ["the LAS header and its reference system"] + ["the waveforms"] * has_waveforms


def _for_a_new_file(source: Any) -> Any:
    """A copy of the header, without what a new file cannot keep."""
    header = copy.deepcopy(source)
    if indexes := [record for record in header.vlrs if record.user_id == "copc"]:
        warn_of_loss(["the cloud-optimised index"])
        header.vlrs = [record for record in header.vlrs if record not in indexes]
        kept = [record for record in header.evlrs or () if record.user_id != "copc"]
        header.evlrs = optional("laspy", "las").vlrs.vlrlist.VLRList(kept)
    if header.global_encoding.waveform_data_packets_external:
        warnings.warn(
            "the waveforms are in a .wdp file, which is not copied; put one under the new file's name beside it",
            stacklevel=2,
        )
    header.start_of_waveform_data_packet_record = 0
    return header


def _waveforms_of(data: bytes) -> bytes:
    """The record that the header points at, if any."""
    start = struct.unpack_from("<Q", data, _WAVEFORMS)[0] if data[25] >= 3 and len(data) >= _WAVEFORMS + 8 else 0
    if not 0 < start <= len(data) - _RECORD_HEADER:
        return b""
    return data[start : start + _RECORD_HEADER + struct.unpack_from("<Q", data, start + 20)[0]]


def _with_waveforms(written: bytes, record: bytes) -> bytes:
    """Points the header at the waveform record. In LAS 1.3 that follows the points, and laspy has not written it."""
    if not record:
        return written
    place = written.rfind(record[2:28]) - 2 if written[25] >= 4 else -1  # by its owner, its number and its length
    if place < 0:
        place, written = len(written), written + record
    return written[:_WAVEFORMS] + struct.pack("<Q", place) + written[_WAVEFORMS + 8 :]


def _for_dimension(values: np.ndarray, dimension: Any) -> np.ndarray:
    """Within the dimension's range, which for a field of bits is less than its type's."""
    if dimension.scales is not None:
        steps = fitted((values - dimension.offsets) / dimension.scales, dimension.dtype.base, dimension.name)
        return steps * dimension.scales + dimension.offsets
    if dimension.dtype is None:
        return fitted(values, np.dtype(np.uint8), dimension.name, (dimension.min, dimension.max))
    return fitted(values, dimension.dtype.base, dimension.name)


def _extra_dimension(name: str, column: np.ndarray) -> Any:
    if name.lower() in ("x", "y", "z") or not name.isascii() or len(name) > 31:
        raise ValueError(f"LAS cannot hold a field named {name!r}; rename it, or use .ply")
    return optional("laspy", "las").ExtraBytesParams(name, np.uint8 if column.dtype == bool else column.dtype)


def _encoded(cloud: Any, compressed: bool) -> bytes:
    if compressed:
        optional("lazrs", "las")
    file = io.BytesIO()
    cloud.write(file, do_compress=compressed)
    return file.getvalue()


def read(data: bytes, options: Options) -> Shape:
    if not data.startswith(b"LASF") or len(data) < 227:
        raise ValueError("it does not begin with a LAS header")
    start, records = struct.unpack_from("<II", data, 96)
    extended = struct.unpack_from("<I", data, 243)[0] if data[25] >= 4 and len(data) >= 375 else 0
    if max(start, 54 * records, 60 * extended) > len(data):
        raise ValueError("the header claims more records than the file holds")
    with optional("laspy", "las").open(io.BytesIO(data)) as reader:
        header = reader.header
        if header.are_points_compressed:
            optional("lazrs", "las")
        room = (len(data) - start) * (1000 if header.are_points_compressed else 1)
        if header.point_count * header.point_format.size > min(room, MOST_BYTES):
            raise ValueError(f"the header claims {header.point_count} points, more than the file holds or may hold")
        cloud = reader.read()
    fields = {
        name: np.array(cloud[name]) for name in header.point_format.dimension_names if name not in ("X", "Y", "Z")
    }
    document = _Las(data, options, np.array(cloud.xyz), None, fields)
    document.cloud, document.domain.file_details = cloud, header
    header.waveform_record = _waveforms_of(data)  # which laspy does not read in LAS 1.3
    of_waveforms = filter(_WAVEFORM_FIELD.fullmatch, header.point_format.standard_dimension_names)
    document.no_signals |= dict.fromkeys(of_waveforms, "waveforms")
    return document


def write(file: BinaryIO, domain: Domain, fields: Fields, compressed: bool = False) -> None:
    """Coordinates are whole multiples of a scale: the loaded file's, or the finest that spans the points."""
    laspy = optional("laspy", "las")
    points = geometry(domain)[0].astype(float)
    if (header := cached_keys(domain, laspy.LasHeader)) is not None:
        header = _for_a_new_file(header)
    else:
        header = laspy.LasHeader(point_format=7 if "red" in fields else 6, version="1.4")
        header.scales = np.full(3, 10 ** np.ceil(np.log10((np.ptp(points, axis=0).max() or 1) / 2e9)))
        header.offsets = np.round(points.mean(0) / header.scales) * header.scales
    columns = []
    for name, field in by_point(domain, fields).items():
        is_declared = name in header.point_format.dimension_names
        whole = is_declared and header.point_format.dimension_by_name(name).num_elements == field[0].size > 1
        columns += [(name, field)] if whole else split_columns({name: field})
    for name, column in columns:
        if name.lower() in ("x", "y", "z") or name not in header.point_format.dimension_names:
            header.add_extra_dim(_extra_dimension(name, column))
    cloud = laspy.LasData(header, laspy.ScaleAwarePointRecord.zeros(len(points), header=header))
    cloud.x, cloud.y, cloud.z = points.T
    for name, column in columns:
        dimension = header.point_format.dimension_by_name(name)
        if dimension.is_standard and dimension.kind != laspy.DimensionKind.FloatingPoint:
            column = column.round() if column.dtype.kind == "f" else column
            if not ((column >= dimension.min) & (column <= dimension.max)).all():
                raise ValueError(
                    f"LAS keeps {name!r} between {dimension.min} and {dimension.max}; rename it, or use .ply"
                )
            column = column.astype(np.asarray(cloud[name]).dtype)
        cloud[name] = column
    file.write(_with_waveforms(_encoded(cloud, compressed), getattr(header, "waveform_record", b"")))


def write_compressed(file: BinaryIO, domain: Domain, fields: Fields) -> None:
    write(file, domain, fields, compressed=True)
