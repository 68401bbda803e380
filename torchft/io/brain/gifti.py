"""GIFTI: a surface, values on its vertices, or both."""

import math
import re
from typing import Any, BinaryIO

import numpy as np

from torchft.domains.base import Domain
from torchft.domains.grid import Grid
from torchft.io.contents import Fields, Options, by_point, distinct, geometry, shape_of, split_columns
from torchft.io.document import Changes, Document
from torchft.io.formats import GIFTI_OVERLAYS, MOST_BYTES, optional

_LABEL, _POINTS, _TRIANGLES, _INDEX, _TIME = 1002, 1008, 1009, 2002, 2001  # NIfTI's codes of intent
_MOST_NAMED = 16  # more arrays than this are the frames of one signal


def _data_array(values: np.ndarray, name: str | None = None, intent: int = 0) -> Any:
    """GIFTI has bytes, and integers and floats of 32 bits."""
    integers = np.uint8 if values.dtype in (np.uint8, bool) else np.int32
    kind = np.float32 if values.dtype.kind == "f" else integers
    if kind == np.int32 and (values.astype(kind) != values).any():
        raise ValueError(f"field {name!r} has integers too large for this format; use .npz")
    meta = None if name is None else {"Name": re.sub(r"[\x00-\x1f]", " ", name)}
    return optional("nibabel", "neuro").gifti.GiftiDataArray(values.astype(kind), intent, meta=meta)


class _Gifti(Document):
    def __init__(self, image: Any) -> None:
        self.image = image
        self.points, triangles = (
            next(iter(image.get_arrays_from_intent(code)), None) for code in (_POINTS, _TRIANGLES)
        )
        others = [array for array in image.darrays if array.intent not in (_POINTS, _TRIANGLES)]
        if any(array.intent == _INDEX for array in others):
            raise ValueError("it has values for only some of the vertices, which is not supported")
        if self.points is None and not others:
            raise ValueError("it holds neither points nor values")
        if self.points is None:
            domain: Domain = Grid(len(others[0].data))
        else:
            domain = shape_of(self.points.data, None if triangles is None else triangles.data)
        self.arrays = _by_field([array for array in others if len(array.data) == len(domain)])
        super().__init__(domain, {name: _joined(arrays) for name, arrays in self.arrays.items()})
        self.is_overlay = self.points is None
        self.has_frames = any(len(arrays) > 1 for arrays in self.arrays.values())
        self.no_signals = {name: "labels" for name, arrays in self.arrays.items() if arrays[0].intent == _LABEL}
        self.suffixes = (".gii", *GIFTI_OVERLAYS) if self.is_overlay else (".gii",)

    def can_hold(self, changes: Changes) -> bool:
        return not self.fields.keys() & set(self.reshaped(changes))

    def rewrite(self, file: BinaryIO, changes: Changes, suffix: str) -> None:
        if changes.points is not None and self.points is not None:
            self.points.data = changes.points
        for name, values in changes.fields.items():
            if name not in self.arrays:
                self.image.add_gifti_data_array(_data_array(values.reshape(len(values), -1).squeeze(), name))
                continue
            for array, part in zip(self.arrays[name], np.split(values, len(self.arrays[name]), -1), strict=True):
                array.data = part.reshape(array.data.shape)
        file.write(self.image.to_bytes(mode="force"))

    def extras(self) -> list[str]:
        return ["GIFTI's metadata"] * bool(self.image.meta) + ["the table of labels"] * bool(
            self.image.labeltable.labels
        )


def _by_field(arrays: list[Any]) -> dict[str, list[Any]]:
    names = [array.meta.get("Name") or "signal" for array in arrays]
    alike = len({(array.intent, array.data.dtype, array.data.size == len(array.data)) for array in arrays}) == 1
    are_scalars = len(arrays) > 1 and alike and arrays[0].data.size == len(arrays[0].data)
    if are_scalars and (arrays[0].intent == _TIME or len(set(names)) == 1 or len(arrays) > _MOST_NAMED):
        return {"signal": arrays}
    return {name: [array] for name, array in zip(distinct(names), arrays, strict=True)}


def _joined(arrays: list[Any]) -> np.ndarray:
    values = np.column_stack([array.data for array in arrays])
    return values[:, 0] if values.shape[1] == 1 else values


def read(data: bytes, options: Options) -> Document:
    if b"ExternalFileBinary" in data or b"<!ENTITY" in data:
        raise ValueError("it refers to data outside itself, which is never followed")
    arrays = re.findall(rb"<DataArray[^>]*>", data)
    claimed = sum(math.prod(map(int, re.findall(rb'Dim\d="(\d+)"', array))) for array in arrays)
    if claimed > min(MOST_BYTES // 4, 1100 * len(data)):
        raise ValueError(f"it claims {claimed} values, more than it can hold or may hold")
    return _Gifti(optional("nibabel", "neuro").GiftiImage.from_bytes(data))


def _write(file: BinaryIO, arrays: list[Any], domain: Domain, fields: Fields) -> None:
    for name, field in by_point(domain, fields).items():
        if field.ndim == 1 or len(fields) > 1:
            arrays.append(_data_array(field if field.ndim == 1 else field.reshape(len(field), -1), name))
        else:  # an array for each frame is what other programs expect
            arrays += [_data_array(frame, name, _TIME) for _, frame in split_columns({name: field})]
    file.write(optional("nibabel", "neuro").GiftiImage(darrays=arrays).to_bytes())


def write_overlay(file: BinaryIO, domain: Domain, fields: Fields) -> None:
    if not fields:
        raise ValueError("an overlay holds fields, and there are none; name a surface .surf.gii")
    _write(file, [], domain, fields)


def write(file: BinaryIO, domain: Domain, fields: Fields) -> None:
    if isinstance(domain, Grid) and len(domain.shape) == 1:
        return write_overlay(file, domain, fields)
    points, faces = geometry(domain)
    triangles = [_data_array(faces, intent=_TRIANGLES)] if len(faces) else []
    _write(file, [_data_array(points, intent=_POINTS), *triangles], domain, fields)
