"""NumPy's NPY. Nothing is ever unpickled, and memory is taken only for bytes that are there."""

import io
import math
from typing import BinaryIO

import numpy as np

from torchft.domains.base import Domain
from torchft.domains.cloud import PointCloud
from torchft.domains.grid import Grid
from torchft.io.contents import Fields, Options
from torchft.io.document import Changes, Document
from torchft.io.shapes.base import Shape


def parse(data: bytes) -> np.ndarray:
    stream = io.BytesIO(data)
    old = np.lib.format.read_magic(stream)[0] == 1
    shape, fortran, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(
        stream
    )
    if dtype.hasobject:
        raise ValueError("it holds pickled Python objects, which are never loaded")
    claimed = math.prod(shape) * dtype.itemsize
    present = len(data) - stream.tell()
    if claimed != present:
        raise ValueError(f"the header claims {claimed} bytes of data, but {present} follow")
    return np.frombuffer(data, dtype, offset=stream.tell()).reshape(shape, order="F" if fortran else "C")


def encode(array: np.ndarray) -> bytes:
    file = io.BytesIO()
    np.save(file, array, allow_pickle=False)
    return file.getvalue()


def grid_axes(array: np.ndarray, options: Options) -> int:
    """The number of grid axes; none, for a list of points."""
    if options.axes is not None:
        if not 0 <= array.ndim - options.axes <= 2:
            raise ValueError(f"axes (--axes) is {options.axes}, which does not fit shape {array.shape}")
        return options.axes
    if array.ndim == 2 and array.shape[1] in (2, 3):
        return 0
    return array.ndim - (array.ndim > 1 and array.shape[-1] <= 4)


class Array(Document):
    suffixes = (".npy",)

    def can_hold(self, changes: Changes) -> bool:
        return list(changes.fields) == ["signal"]

    def rewrite(self, file: BinaryIO, changes: Changes, suffix: str) -> None:
        file.write(encode(changes.fields["signal"]))


class _Points(Shape):
    suffixes = (".npy",)

    def edited(self, changes: Changes, suffix: str) -> bytes:
        return self.data if changes.points is None else encode(changes.points)


def read_npy(data: bytes, options: Options) -> Document:
    array = parse(data)
    if array.dtype.kind not in "biuf" or array.ndim == 0:
        raise ValueError(f"it must hold an array of real numbers, not {array.dtype} of shape {array.shape}")
    if axes := grid_axes(array, options):
        return Array(Grid(array.shape[:axes]), {"signal": array})
    return _Points(data, options, array, None, {})


def write_npy(file: BinaryIO, domain: Domain, fields: Fields) -> None:
    if isinstance(domain, Grid) and len(fields) == 1:
        array = next(iter(fields.values()))
    elif isinstance(domain, PointCloud) and not fields:
        array = domain.points.numpy(force=True)
    else:
        raise ValueError("NPY holds one array: a cloud without fields, or one field on a grid; use .npz")
    np.save(file, array, allow_pickle=False)
