"""NIfTI and MGH. A fourth axis counts frames. A file is written again as its own bytes, with new voxels among them."""

import io
import logging
import math
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from torchft.domains.base import Domain
from torchft.domains.grid import Grid
from torchft.io.contents import Fields, Options, cached_keys
from torchft.io.document import Changes, Document, fitted, with_block
from torchft.io.formats import optional

_LABELS = (1002, 1003)  # NIfTI's codes of intent


class _Placement(NamedTuple):
    """What ``ft.save`` keeps of the volume that a grid was loaded from."""

    affine: np.ndarray
    header: Any


def _nibabel() -> Any:
    nibabel = optional("nibabel", "neuro")
    logging.getLogger("nibabel.global").setLevel(logging.CRITICAL)  # it logs the faults that we then report
    return nibabel


class _Volume(Document):
    def __init__(self, data: bytes, image: Any, suffix: str) -> None:
        self.data, self.stored_array, self.suffixes = data, image.dataobj, (suffix,)
        shape = tuple(map(int, image.shape))
        kind = image.get_data_dtype()
        if kind.kind not in "iuf":
            raise ValueError(f"its voxels must be real numbers, not {kind}")
        if self.stored_array.offset + math.prod(shape) * kind.itemsize > len(data):
            raise ValueError(f"the header claims {shape} voxels, more than the file holds")
        values = np.asarray(self.stored_array)
        values = values.astype(values.dtype.newbyteorder("="))
        is_overlay = len(shape) >= 3 and sorted(shape[:3])[:2] == [1, 1]
        space = (math.prod(shape[:3]),) if is_overlay else shape[:3]
        frames = math.prod(shape[3:])
        name = "signal" if is_overlay else "image"
        super().__init__(Grid(space), {name: values.reshape(*space, *[frames] * (frames > 1))})
        self.is_overlay = is_overlay
        self.has_frames = frames > 1
        self.domain.file_details = _Placement(image.affine, image.header)
        sizes = [abs(float(size)) for size in image.header.get_zooms()[: len(space)]]
        if not is_overlay and all(0 < size < math.inf for size in sizes):
            self.physical = Grid(space, sizes)
            self.coordinates = [f"voxels of {' × '.join(f'{size:g}' for size in sizes)}"]
        if suffix == ".nii" and image.header["intent_code"] in _LABELS:
            self.no_signals = {name: "labels"}

    def can_hold(self, changes: Changes) -> bool:
        """A transform's values need floats."""
        fits = all(name in self.fields and new.shape == self.fields[name].shape for name, new in changes.fields.items())
        return fits and (self.stored_array.dtype.kind == "f" or not changes.exact)

    def rewrite(self, file: BinaryIO, changes: Changes, suffix: str) -> None:
        data, stored = self.data, self.stored_array
        for name, values in changes.fields.items():
            voxels = fitted((values - stored.inter) / stored.slope, stored.dtype, name).reshape(stored.shape)
            data = with_block(data, stored.offset, voxels.tobytes("F"))
        file.write(data)

    def extras(self) -> list[str]:
        return [] if self.is_overlay else ["the volume's header"]


def read_nifti(data: bytes, options: Options) -> Document:
    nibabel = _nibabel()
    for kind in (nibabel.Nifti1Image, nibabel.Nifti2Image):
        if kind.header_class.may_contain_header(data[:540]):
            image = kind.from_bytes(data)
            if 3000 <= image.header["intent_code"] < 3100:
                raise ValueError("it is CIFTI; split it into GIFTI and NIfTI files first")
            return _Volume(data, image, ".nii")
    raise ValueError("it does not begin with a NIfTI header")


def read_mgh(data: bytes, options: Options) -> Document:
    kind = _nibabel().MGHImage
    return _Volume(data, kind.from_file_map(kind.make_file_map({"image": io.BytesIO(data)})), ".mgh")


def _write(file: BinaryIO, kind: Any, domain: Domain, fields: Fields, types: tuple[str, ...]) -> None:
    """On a grid the field is a volume, and on any other domain an overlay of shape ``(n, 1, 1)``."""
    if len(fields) != 1 or len(domain.shape) > 3:
        raise ValueError("this format holds one field, on at most three axes; choose it, or use .npz")
    (values,) = fields.values()
    space = (*domain.shape, 1, 1)[:3]
    values = values.reshape(*space, -1) if values.ndim > len(domain.shape) else values.reshape(space)
    values = values if values.dtype.name in types else values.astype(types[-1])
    steps = (*getattr(domain, "spacing", ()), 1, 1, 1)[:3]
    placement = cached_keys(domain, _Placement) or _Placement(np.diag([*steps, 1]), None)
    header = placement.header if isinstance(placement.header, kind.header_class) else None
    image = kind(values, placement.affine, header)
    image.set_data_dtype(values.dtype)
    file.write(image.to_bytes())


def write_nifti(file: BinaryIO, domain: Domain, fields: Fields) -> None:
    nibabel = _nibabel()
    kind = nibabel.Nifti1Image if max(domain.shape) < 2**15 else nibabel.Nifti2Image
    _write(file, kind, domain, fields, ("uint8", "int8", "uint16", "int16", "int32", "float32", "float64"))


def write_mgh(file: BinaryIO, domain: Domain, fields: Fields) -> None:
    _write(file, _nibabel().MGHImage, domain, fields, ("uint8", "int16", "int32", "float32"))
