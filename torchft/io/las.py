"""LiDAR files, through laspy."""

import copy
import io
import struct
from typing import Any, BinaryIO

import numpy as np

from torchft.domains.base import Domain
from torchft.io.contents import Contents, Fields, Options, by_point, geometry, remembered, shape_of, split_columns


def _laspy() -> Any:
    try:
        import laspy
    except ImportError:
        raise ValueError("LAS needs the extra: pip install 'torch-ftransform[las]'") from None
    return laspy


def read(data: bytes, options: Options) -> Contents:
    if not data.startswith(b"LASF") or len(data) < 227:
        raise ValueError("it does not begin with a LAS header")
    start, records = struct.unpack_from("<II", data, 96)
    extended = struct.unpack_from("<I", data, 243)[0] if data[25] >= 4 and len(data) >= 375 else 0
    if max(start, 54 * records, 60 * extended) > len(data):
        raise ValueError("the header claims more records than the file holds")
    with _laspy().open(io.BytesIO(data)) as reader:
        header = reader.header
        if header.point_count * header.point_format.size > (len(data) - start) * (
            1000 if header.are_points_compressed else 1
        ):
            raise ValueError(f"the header claims {header.point_count} points, more than the file holds")
        cloud = reader.read()
    domain = shape_of(np.array(cloud.xyz))
    domain.file_details = header
    return domain, {
        name: np.array(cloud[name]) for name in header.point_format.dimension_names if name not in ("X", "Y", "Z")
    }


def write(file: BinaryIO, domain: Domain, fields: Fields) -> None:
    """Coordinates are whole multiples of a scale: the loaded file's, or the finest that spans the points."""
    laspy, points = _laspy(), geometry(domain)[0].astype(float)
    header = copy.deepcopy(remembered(domain, laspy.LasHeader))
    if header is None:
        header = laspy.LasHeader(point_format=7 if "red" in fields else 6, version="1.4")
        header.scales = np.full(3, 10 ** np.ceil(np.log10((np.ptp(points, axis=0).max() or 1) / 2e9)))
        header.offsets = np.round(points.mean(0) / header.scales) * header.scales
    columns = split_columns(by_point(domain, fields))
    for name, column in columns:
        if name.lower() in ("x", "y", "z") or not name.isascii() or len(name) > 31:
            raise ValueError(f"LAS cannot hold a field named {name!r}; rename it, or use .ply")
        if name not in header.point_format.dimension_names:
            header.add_extra_dim(laspy.ExtraBytesParams(name, np.uint8 if column.dtype == bool else column.dtype))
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
    cloud.write(file, do_compress=False)
