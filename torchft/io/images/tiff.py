"""TIFF, with the conventions of GeoTIFF, ImageJ and OME."""

import contextlib
import io
import logging
import math
import re
import struct
import warnings
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC

from torchft.domains.base import Domain
from torchft.domains.grid import Grid
from torchft.io.contents import Fields, Options, cached_keys
from torchft.io.document import Changes, warn_of_loss
from torchft.io.formats import MOST_BYTES
from torchft.io.images import tiff_segments
from torchft.io.images.pixels import MOST_PIXELS_PER_BYTE, Details, Picture, Upright, from_fields, open_with_pillow

logging.getLogger("tifffile").addHandler(logging.NullHandler())  # it logs the faults that we then report
_NODATA = 42113  # GDAL's tag
_PROFILE, _XMP, _IPTC, _ORIENTATION = 34675, 700, 33723, 274
_XMP_ORIENTATION = re.compile(rb"""(tiff:Orientation\s*(?:=\s*["']|>)\s*)[2-8]""")  # as an attribute or an element
_DESCRIPTIVE = {"the description": 270, "the artist": 315, "the copyright": 33432, "Photoshop's resources": 34377}
_SMOOTH_STEP = 0.06  # of the full scale: the mean step between entries, up to which a palette shades grey values
_MICRONS = {"nm": 1e-3, "µm": 1.0, "um": 1.0, "mm": 1e3, "cm": 1e4, "m": 1e6}


class _Tiff(Picture):
    """The first series, or all of them if they are the slices of one stack."""

    suffixes = (".tif", ".tiff")

    def __init__(self, data: bytes, file: Any, options: Options) -> None:
        series, page = file.series[0], file.series[0].keyframe
        alike = all((other.shape, other.dtype) == (series.shape, series.dtype) for other in file.series)
        self.count = len(file.series) if alike else 1
        pixels = series.asarray()
        axes = series.axes
        if self.count > 1:
            pixels = np.stack([other.asarray() for other in file.series])
            axes = "Q" + axes
        if pixels.dtype.kind not in "biuf":
            raise ValueError(f"its pixels must be real numbers, not {pixels.dtype}")
        self.is_bilevel, self.lost = pixels.dtype == bool, _extras(file, self.count)
        self.unused = len(file.series) - self.count
        self.black = None  # the stored value of black, if white is 0
        if page.photometric == PHOTOMETRIC.MINISWHITE and pixels.dtype.kind in "ub":
            self.black = 2**page.bitspersample - 1
            pixels = ~pixels if self.is_bilevel else self.black - pixels
        channels = [axes.index(name) for name in "CS" if name in axes]
        channels = channels if options.for_command else channels[-1:]
        self.order = [axis for axis in range(pixels.ndim) if axis not in channels] + channels
        pixels = pixels.transpose(self.order)
        self.moved_shape = pixels.shape
        count = pixels.ndim - len(channels)
        has_alpha = tuple(page.extrasamples) in ((1,), (2,)) or (page.photometric == 2 and page.samplesperpixel == 4)
        pixels = pixels.reshape(*pixels.shape[:count], -1) if channels else pixels
        self.is_packed = isinstance(page.bitspersample, tuple)  # as in RGB 5-6-5, which is widened to whole bytes
        bits = None if self.is_packed else page.bitspersample
        super().__init__(data, pixels, count, has_alpha and len(channels) == 1, page.tags.valueof(_PROFILE), bits)
        _note_tags(self, data, page, is_turned=False)
        if _NODATA in page.tags:
            with contextlib.suppress(ValueError):
                self.set_nodata(float(page.tags[_NODATA].value.replace(",", ".")))
        sizes = _voxel_sizes(file, page)
        spacing = [sizes.get(axes[axis], min(sizes.values(), default=1.0)) for axis in self.order[:count]]
        if len(set(spacing)) > 1:
            self.physical = Grid(self.domain.shape, spacing)
            self.coordinates = [f"{self.coordinates[0]} of {' × '.join(f'{step:g}' for step in spacing)}"]

    def rewrite(self, file: BinaryIO, changes: Changes, suffix: str) -> None:
        pixels = self.new_pixels(changes)
        if self.unused:
            warnings.warn(f"only its first series is used; {self.unused} more are left as they are", stacklevel=2)
        try:
            file.write(self._with_pixels(pixels))
        except (ValueError, NotImplementedError, KeyError, struct.error) as error:
            warn_of_loss([f"its coding ({error})", *self.lost])
            if self.white is not None:  # twelve bits fill sixteen
                pixels = (pixels * (np.iinfo(pixels.dtype).max / self.white)).round().astype(pixels.dtype)
            _write_pixels(
                file, pixels.reshape(*self.domain.shape, -1), "alpha" in self.fields, self.domain.file_details
            )

    def _with_pixels(self, pixels: np.ndarray) -> bytes:
        if self.is_packed:
            raise NotImplementedError("channels of unequal depths")
        pixels = pixels.reshape(self.moved_shape).transpose(np.argsort(self.order))
        if self.is_bilevel:
            pixels = (pixels > 127) ^ (self.black is not None)
        elif self.black is not None:
            pixels = self.black - pixels.clip(max=self.black)
        copy = io.BytesIO(self.data)
        with tifffile.TiffFile(copy) as file:
            if not self.is_bilevel and pixels.dtype.kind == "u":
                pixels = pixels.clip(max=2 ** file.series[0].keyframe.bitspersample - 1)
            for series, part in zip(file.series, pixels if self.count > 1 else [pixels], strict=False):
                tiff_segments.replace_series(copy, series, part)
        return copy.getvalue()

    def extras(self) -> list[str]:
        return self.lost + _names_of_tags(self)


class _Converted(Upright):
    """One page in a colour model that has to become RGB."""

    suffixes = (".tif", ".tiff")
    lost: list[str]

    def rewrite(self, file: BinaryIO, changes: Changes, suffix: str) -> None:
        warn_of_loss(self.lost_mode + self.lost)
        pixels = self.new_pixels(changes).reshape(*self.domain.shape, -1)
        _write_pixels(file, pixels, "alpha" in self.fields, self.domain.file_details)

    def extras(self) -> list[str]:
        return self.lost_mode + self.lost + _names_of_tags(self)


def _note_tags(picture: Picture, data: bytes, page: Any, is_turned: bool) -> None:
    """Keeps XMP and IPTC as they are stored, whichever type their tags claim. Pixels that are turned stay upright."""
    found = [page.tags[code] for code in (_XMP, _IPTC) if code in page.tags]
    tags = {tag.code: data[tag.valueoffset : tag.valueoffset + tag.valuebytecount] for tag in found}
    if is_turned and _XMP in tags:
        tags[_XMP] = _XMP_ORIENTATION.sub(rb"\g<1>1", tags[_XMP])
    orientation = page.tags.valueof(_ORIENTATION, 1)
    orientation = 1 if is_turned or orientation not in range(1, 9) else int(orientation)
    picture.domain.file_details = picture.domain.file_details._replace(
        tags=tuple(tags.items()), orientation=orientation
    )


def _names_of_tags(picture: Picture) -> list[str]:
    """Of what only another TIFF can keep."""
    return [{_XMP: "XMP", _IPTC: "IPTC"}[code] for code, _ in picture.domain.file_details.tags]


def _extras(file: Any, used: int) -> list[str]:
    page = file.pages.first
    present = {
        "the GeoTIFF tags": page.is_geotiff,
        "ImageJ's metadata": file.is_imagej,
        "the OME metadata": file.is_ome,
        "the further series": len(file.series) > used,
        "the look-up table": page.photometric == PHOTOMETRIC.PALETTE,
        "the resolution": page.resolution != (1, 1),
        "the orientation": page.tags.valueof("Orientation", 1) != 1,
        "EXIF": "ExifTag" in page.tags,
    }
    present |= {name: code in page.tags for name, code in _DESCRIPTIVE.items()}
    present["the description"] &= not (file.is_shaped or file.is_imagej or file.is_ome)
    return [name for name, found in present.items() if found]


def _voxel_sizes(file: Any, page: Any) -> dict[str, float]:
    """By the letter of each axis that has one, in any common unit."""
    sizes: dict[str, float] = {}
    if file.is_ome:
        for axis in "XYZ":
            size, unit = (re.search(rf'PhysicalSize{axis}{end}="([^"]+)"', file.ome_metadata) for end in ("", "Unit"))
            if size:
                sizes[axis] = float(size[1]) * _MICRONS.get(unit[1] if unit else "µm", 1.0)
    elif scale := page.tags.valueof("ModelPixelScaleTag"):
        sizes = {"X": scale[0], "Y": scale[1]}
    elif min(page.resolution) > 0:
        sizes = {"X": 1 / page.resolution[0], "Y": 1 / page.resolution[1]}
        if file.is_imagej and "spacing" in file.imagej_metadata:
            sizes["Z"] = file.imagej_metadata["spacing"]
    return {axis: float(abs(size)) for axis, size in sizes.items() if 0 < abs(size) < math.inf}


def _holds_values(file: Any, options: Options) -> bool:
    """Whether the stored numbers can be used as they are, or stand for colours that must be looked up."""
    page = file.series[0].keyframe
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        return False
    if page.photometric == PHOTOMETRIC.PALETTE:
        is_shading = np.abs(np.diff(page.colormap / 65535)).max(0).mean() < _SMOOTH_STEP and page.colormap[:, -9:].any()
        return (
            len(file.pages) > 1 or file.series[0].ndim > 2 or (options.for_command and (file.is_imagej or is_shading))
        )
    if page.photometric == PHOTOMETRIC.YCBCR:
        return page.compression == tifffile.COMPRESSION.JPEG  # its decoder gives RGB
    is_deep = np.min(page.bitspersample) >= 8
    return page.photometric in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB) or (
        page.photometric == PHOTOMETRIC.MINISWHITE and (is_deep or page.bitspersample == 1 or len(file.pages) > 1)
    )


def read(data: bytes, options: Options) -> Picture:
    with tifffile.TiffFile(io.BytesIO(data)) as file:
        page = file.pages.first
        if page.dtype is None:
            raise NotImplementedError(f"samples of {page.bitspersample} bits in the format {page.sampleformat}")
        claimed = sum(math.prod(series.shape) * series.dtype.itemsize for series in file.series)
        if claimed > min(MOST_BYTES, len(data) * (8 if page.compression == 1 else 4 * MOST_PIXELS_PER_BYTE)):
            raise ValueError(f"the header claims {claimed} bytes of pixels, more than the file can hold")
        if _holds_values(file, options):
            return _Tiff(data, file, options)
        if len(file.pages) > 1 or (np.max(page.bitspersample) > 8 and page.samplesperpixel > 1):
            raise ValueError("its compression or colour model is not supported")
        document = _Converted(data, open_with_pillow(data, ["TIFF"]))
        document.lost = [name for name in _extras(file, 1) if name not in ("the look-up table", "the orientation")]
        if _PROFILE in page.tags and document.domain.file_details.profile is None:
            document.lost.append("the colour profile")
        _note_tags(document, data, page, is_turned=True)
        return document


def _write_pixels(file: BinaryIO, pixels: np.ndarray, alpha: bool, source: Details | None) -> None:
    channels = pixels.shape[-1]
    colours = 3 if channels - alpha == 3 else 1
    extras = [0] * (channels - colours - alpha) + [2] * alpha
    tags: list[tuple[Any, ...]] = []
    if source is not None:
        # A profile names its colour space, and would be wrong on pixels of another.
        fits = source.profile is not None and source.profile[16:20] == (b"RGB " if colours == 3 else b"GRAY")
        warn_of_loss(["the colour profile"] * (source.profile is not None and not fits))
        kept = [*source.tags, *[(_PROFILE, source.profile)] * fits]
        tags = [(code, 1 if code == _XMP else 7, len(value or b""), value, True) for code, value in kept]
        tags += [(_ORIENTATION, "H", 1, source.orientation, True)] * (source.orientation != 1)
        tags += [] if source.nodata is None else [(_NODATA, "s", 0, f"{source.nodata:.17g}", True)]
    tifffile.imwrite(
        tifffile.FileHandle(file, "wb", name="image.tif"),
        pixels[..., 0] if channels == 1 else pixels,
        photometric="rgb" if colours == 3 else "minisblack",
        planarconfig="contig" if channels > 1 else None,
        extrasamples=extras or None,
        extratags=tags,
    )


def write(file: BinaryIO, domain: Domain, fields: Fields) -> None:
    source = cached_keys(domain, Details)
    _write_pixels(file, from_fields(domain, fields, True), "alpha" in fields, source)
