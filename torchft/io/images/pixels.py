"""Pixels as fields. Those of up to 16 bits load as float32 in [0, 1], which holds them exactly."""

import io
import warnings
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from PIL import Image, ImageOps

from torchft.domains.base import Domain
from torchft.domains.grid import Grid
from torchft.io.contents import Fields, cached_keys
from torchft.io.document import Changes, Document, fitted
from torchft.io.missing import equal_to_any

MOST_PIXELS_PER_BYTE = 8300  # deflate at its best, on one bit for each pixel
_PLAIN_MODES = ("1", "L", "LA", "RGB", "RGBA", "I", "I;16", "I;16B", "F")


class Details(NamedTuple):
    """What ``ft.save`` keeps of the picture that a grid was loaded from."""

    dtype: np.dtype
    profile: bytes | None = None
    nodata: float | None = None
    tags: tuple[tuple[int, bytes], ...] = ()  # of a TIFF: its XMP and its IPTC
    orientation: int = 1  # of a TIFF whose pixels were left as they are stored


class Picture(Document):
    """``pixels (*grid, channels)``, or without the channels, are as the file stores them."""

    def __init__(
        self,
        data: bytes,
        pixels: np.ndarray,
        axes: int,
        alpha: bool,
        profile: bytes | None = None,
        bits: int | None = None,
    ) -> None:
        pixels = pixels.astype(pixels.dtype.newbyteorder("="), copy=False)
        self.data = data
        self.pixels = pixels.astype(np.uint8) * 255 if pixels.dtype == bool else pixels
        self.white = np.iinfo(self.pixels.dtype).max if self.pixels.dtype in (np.uint8, np.uint16) else None
        if self.white is not None and bits is not None and 1 < bits < 8 * self.pixels.itemsize:
            self.white = 2**bits - 1
        self._places: dict[str, Any] = {"image": ...}
        if alpha:
            self._places = {"image": (..., 0 if pixels.shape[-1] == 2 else slice(-1)), "alpha": (..., -1)}
        fields = {name: self.stored(name) for name in self._places}
        if self.white is not None:
            fields = {name: values / np.float32(self.white) for name, values in fields.items()}
        super().__init__(Grid(pixels.shape[:axes]), fields)
        self.domain.file_details = Details(self.pixels.dtype, profile)
        self.coordinates = ["pixels" if axes == 2 else "voxels"]
        self.no_signals = {"alpha": "opacity"}
        self.blank: Any = None  # the value, or the colour, that stands for no data

    def stored(self, name: str) -> np.ndarray:
        return self.pixels[self._places[name]]

    def set_nodata(self, value: float) -> None:
        self.blank = value
        self.domain.file_details = self.domain.file_details._replace(nodata=value)
        self.set_blanks(equal_to_any(self.stored("image"), [value]))

    def set_blanks(self, blanks: np.ndarray) -> None:
        if blanks.any():
            self.nodata = {"image": blanks}
            self.fields["image"] = np.where(blanks, np.nan, self.fields["image"])

    def can_hold(self, changes: Changes) -> bool:
        """A transform may leave a picture's range altogether, and clamping would then hide its result."""
        for name, new in changes.fields.items():
            if name not in self.fields or new.shape != self.fields[name].shape:
                return False
            if self.white is not None and ((new < -1) | (new > 2)).any():
                return False
        return True

    def new_pixels(self, changes: Changes) -> np.ndarray:
        """As the file stores them. NaN keeps what is there."""
        pixels = self.pixels.copy()
        for name, new in changes.fields.items():
            old = self.stored(name)
            keep = np.isnan(new)
            values = fitted(np.where(keep, 0, new) * (self.white or 1), old.dtype, name)
            if self.blank is not None and name == "image" and old.dtype.kind != "f":
                values = self._not_blank(values, old)
            pixels[self._places[name]] = np.where(keep, old, values)
        return pixels

    def _not_blank(self, values: np.ndarray, old: np.ndarray) -> np.ndarray:
        """A value that was rounded onto the mark of no data goes one step toward the old one."""
        hit = values == self.blank
        if np.ndim(self.blank):
            hit = hit.all(-1, keepdims=True)
        return values + hit * np.sign(old.astype(np.int64) - values)


def open_with_pillow(data: bytes, formats: list[str]) -> Image.Image:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)
        try:
            image = Image.open(io.BytesIO(data), formats=formats)
        except Image.UnidentifiedImageError:
            raise ValueError("it is not a PNG, JPEG or TIFF image, or its header is damaged") from None
    if image.width * image.height > MOST_PIXELS_PER_BYTE * len(data):
        raise ValueError(f"the header claims {image.width} × {image.height} pixels, more than the file can hold")
    return image


class Upright(Picture):
    """A picture that Pillow decodes. It is turned as its camera says, and a palette or CMYK becomes RGB."""

    def __init__(self, data: bytes, image: Image.Image) -> None:
        self.image = image
        self.orientation = image.getexif().get(0x0112)
        profile = image.info.get("icc_profile") if image.mode != "CMYK" else None
        shown = ImageOps.exif_transpose(image)
        self.lost_mode = [] if image.mode in _PLAIN_MODES else [_mode_in_words(image.mode)]
        if self.lost_mode:
            shown = shown.convert("RGBA" if shown.has_transparency_data else "RGB")
        super().__init__(data, np.array(shown), 2, shown.mode.endswith("A"), profile)

    def turned_back(self, pixels: np.ndarray) -> np.ndarray:
        """As the file stores them, by the eight orientations of EXIF."""
        orientation = int(self.orientation or 1) if self.orientation in range(1, 9) else 1
        pixels = pixels[::-1] if orientation in (3, 4, 7, 8) else pixels
        pixels = pixels[:, ::-1] if orientation in (2, 3, 6, 7) else pixels
        return np.ascontiguousarray(pixels.swapaxes(0, 1) if orientation > 4 else pixels)

    def extras(self) -> list[str]:
        signs = {"exif": "EXIF", "xmp": "XMP", "dpi": "the resolution", "gamma": "the gamma", "comment": "comments"}
        return self.lost_mode + [name for key, name in signs.items() if key in self.image.info]


def _mode_in_words(mode: str) -> str:
    return "the palette (it becomes RGB)" if mode.startswith("P") else f"the colour model {mode} (it becomes RGB)"


def from_fields(domain: Domain, fields: Fields, floats: bool) -> np.ndarray:
    """``(..., channels)`` in the type to store."""
    pictures = [field for name, field in fields.items() if name != "alpha"]
    if not isinstance(domain, Grid) or len(domain.shape) < 2 or len(pictures) != 1:
        raise ValueError("an image holds one field on a Grid of two axes, and an 'alpha' field at most; use .npz")
    parts = [part.reshape(*domain.shape, -1) for part in (pictures[0], fields.get("alpha")) if part is not None]
    source = cached_keys(domain, Details)
    kind = parts[0].dtype
    wanted = kind if kind.kind != "f" or source is None else source.dtype
    if floats and source is not None and source.nodata is not None and kind.kind == "f":
        white = np.iinfo(wanted).max if wanted in (np.uint8, np.uint16) else 1
        parts[0] = np.where(np.isnan(parts[0]), source.nodata / white, parts[0]).astype(kind)
    if floats and wanted not in (np.uint8, np.uint16, bool):
        pixels = np.concatenate(parts, -1)
        if wanted.kind == "f" or kind.kind != "f" or not np.isfinite(pixels).all():
            return pixels
        return pixels.round().clip(np.iinfo(wanted).min, np.iinfo(wanted).max).astype(wanted)
    unit = np.concatenate([as_unit(part) for part in parts], -1)
    if not ((unit >= -1) & (unit <= 2)).all():
        raise ValueError("pixels must be finite and in [0, 1], or integers of 8 or 16 bits; scale them, or use .npy")
    unit = unit.clip(0, 1)
    narrow = wanted == np.uint8 or (wanted != np.uint16 and np.allclose(unit * 255, (unit * 255).round(), 0, 1e-4))
    return (unit * 255).round().astype(np.uint8) if narrow else (unit * 65535).round().astype(np.uint16)


def as_unit(pixels: np.ndarray) -> np.ndarray:
    if pixels.dtype.kind in "bf":
        return pixels.astype(float)
    if pixels.min() < 0 or pixels.max() > 65535:
        raise ValueError("integer pixels must lie between 0 and 65535; use .tif")
    return pixels / (65535 if pixels.dtype == np.uint16 or pixels.max() > 255 else 255)


def save_with_pillow(file: BinaryIO, domain: Domain, pixels: np.ndarray, kind: str, **settings: Any) -> None:
    source = cached_keys(domain, Details)
    image = Image.fromarray(pixels[..., 0] if pixels.shape[-1] == 1 else pixels)
    image.save(file, kind, icc_profile=source and source.profile, **settings)
