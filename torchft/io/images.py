"""PNG, JPEG and TIFF. Pixels of 8 or 16 bits load as float32 in [0, 1], which holds them exactly."""

import io
import logging
import math
import warnings
from typing import Any, BinaryIO, NamedTuple

import imagecodecs
import numpy as np
import tifffile
from PIL import Image, ImageOps

from torchft.domains.base import Domain
from torchft.domains.grid import Grid
from torchft.io.contents import MOST_BYTES, Contents, Fields, Options, remembered

_MOST_PIXELS_PER_BYTE = 8300  # deflate at its best, on one bit for each pixel
logging.getLogger("tifffile").addHandler(logging.NullHandler())  # it logs the faults that we then report


class _Picture(NamedTuple):
    dtype: np.dtype
    profile: bytes | None


def _contents(pixels: np.ndarray, axes: int, alpha: bool, profile: bytes | None = None) -> Contents:
    grid, pixels = Grid(pixels.shape[:axes]), pixels.astype(pixels.dtype.newbyteorder("="), copy=False)
    if pixels.dtype == bool:
        pixels = pixels.astype(np.uint8) * 255
    grid.file_details = _Picture(pixels.dtype, profile)
    if pixels.dtype in (np.uint8, np.uint16):
        pixels = pixels / np.float32(np.iinfo(pixels.dtype).max)
    if not alpha:
        return grid, {"image": pixels}
    return grid, {"image": pixels[..., 0] if pixels.shape[-1] == 2 else pixels[..., :-1], "alpha": pixels[..., -1]}


def read(data: bytes, options: Options) -> Contents:
    """Goes by the file's content, since pictures are often misnamed."""
    if data[:2] in (b"II", b"MM"):
        return _read_tiff(data)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)
        try:
            image: Image.Image = Image.open(io.BytesIO(data), formats=["PNG", "JPEG"])
        except Image.UnidentifiedImageError:
            raise ValueError("it is not a PNG, JPEG or TIFF image, or its header is damaged") from None
    if image.width * image.height > _MOST_PIXELS_PER_BYTE * len(data):
        raise ValueError(f"the header claims {image.width} × {image.height} pixels, more than the file can hold")
    profile = image.info.get("icc_profile")
    if image.format == "PNG" and data[24] == 16 and data[25]:  # Pillow would cut these to 8 bits
        pixels = imagecodecs.png_decode(data)
        return _contents(pixels, 2, pixels.shape[2] % 2 == 0, profile)
    return _from_pillow(image)


def _from_pillow(image: Image.Image) -> Contents:
    profile = image.info.get("icc_profile") if image.mode != "CMYK" else None
    image = ImageOps.exif_transpose(image)
    if image.mode not in ("1", "L", "LA", "RGB", "RGBA", "I", "I;16", "I;16B", "F"):
        image = image.convert("RGBA" if image.has_transparency_data else "RGB")
    return _contents(np.array(image), 2, image.mode.endswith("A"), profile)


def _read_tiff(data: bytes) -> Contents:
    with tifffile.TiffFile(io.BytesIO(data)) as file:
        series, page = file.series[0], file.pages.first
        claimed = math.prod(series.shape) * series.dtype.itemsize
        if claimed > min(MOST_BYTES, len(data) * (8 if page.compression == 1 else 4 * _MOST_PIXELS_PER_BYTE)):
            raise ValueError(f"the header claims {claimed} bytes of pixels, more than the file can hold")
        if len(file.series) > 1 and all(other.shape == series.shape for other in file.series):
            pixels, axes = np.stack([other.asarray() for other in file.series]), "Z" + series.axes
        elif page.photometric in (1, 2) and page.compression in tifffile.TIFF.DECOMPRESSORS:
            pixels, axes = series.asarray(), series.axes
        elif len(file.pages) == 1 and (page.bitspersample <= 8 or page.samplesperpixel == 1):
            return _from_pillow(Image.open(io.BytesIO(data), formats=["TIFF"]))
        else:
            raise ValueError("its compression or colour model is not supported")
    if pixels.dtype.kind not in "biuf":
        raise ValueError(f"its pixels must be real numbers, not {pixels.dtype}")
    channel = next((axes.index(name) for name in "SC" if name in axes), None)
    if channel is None:
        return _contents(pixels, pixels.ndim, False)
    alpha = tuple(page.extrasamples) in ((1,), (2,)) or (page.photometric == 2 and page.samplesperpixel == 4)
    return _contents(np.moveaxis(pixels, channel, -1), pixels.ndim - 1, alpha)


def _pixels(domain: Domain, fields: Fields, floats: bool) -> np.ndarray:
    """``(..., channels)`` in the type to store."""
    pictures = [field for name, field in fields.items() if name != "alpha"]
    if not isinstance(domain, Grid) or len(domain.shape) < 2 or len(pictures) != 1:
        raise ValueError("an image holds one field on a Grid of two axes, and an 'alpha' field at most; use .npz")
    parts = [part.reshape(*domain.shape, -1) for part in (pictures[0], fields.get("alpha")) if part is not None]
    source, kind = remembered(domain, _Picture), parts[0].dtype
    wanted = kind if kind.kind != "f" or source is None else source.dtype
    if floats and wanted not in (np.uint8, np.uint16, bool):
        pixels = np.concatenate(parts, -1)
        if wanted.kind == "f" or kind.kind != "f" or not np.isfinite(pixels).all():
            return pixels
        return pixels.round().clip(np.iinfo(wanted).min, np.iinfo(wanted).max).astype(wanted)
    unit = np.concatenate([_unit(part) for part in parts], -1)
    if not ((unit >= -1) & (unit <= 2)).all():
        raise ValueError("pixels must be finite and in [0, 1], or integers of 8 or 16 bits; scale them, or use .npy")
    unit = unit.clip(0, 1)
    narrow = wanted == np.uint8 or (wanted != np.uint16 and np.allclose(unit * 255, (unit * 255).round(), 0, 1e-4))
    return (unit * 255).round().astype(np.uint8) if narrow else (unit * 65535).round().astype(np.uint16)


def _unit(pixels: np.ndarray) -> np.ndarray:
    if pixels.dtype.kind in "bf":
        return pixels.astype(float)
    if pixels.min() < 0 or pixels.max() > 65535:
        raise ValueError("integer pixels must lie between 0 and 65535; use .tif")
    return pixels / (65535 if pixels.dtype == np.uint16 or pixels.max() > 255 else 255)


def _save(file: BinaryIO, domain: Domain, pixels: np.ndarray, kind: str, **settings: Any) -> None:
    source = remembered(domain, _Picture)
    image = Image.fromarray(pixels[..., 0] if pixels.shape[-1] == 1 else pixels)
    image.save(file, kind, icc_profile=source and source.profile, **settings)


def write_png(file: BinaryIO, domain: Domain, fields: Fields) -> None:
    pixels = _pixels(domain, fields, False)
    if pixels.ndim != 3 or pixels.shape[2] > 4:
        raise ValueError(f"PNG holds two axes and up to 4 channels, not shape {pixels.shape}; use .tif")
    if pixels.dtype == np.uint8 or pixels.shape[2] == 1:
        return _save(file, domain, pixels, "PNG")
    file.write(imagecodecs.png_encode(np.ascontiguousarray(pixels)))


def write_jpeg(file: BinaryIO, domain: Domain, fields: Fields) -> None:
    pixels = _pixels(domain, fields, False)
    if pixels.ndim != 3 or pixels.shape[2] not in (1, 3):
        raise ValueError(f"JPEG holds two axes and 1 or 3 channels, with no alpha, not shape {pixels.shape}; use .png")
    _save(file, domain, (_unit(pixels) * 255).round().astype(np.uint8), "JPEG", quality=95, subsampling=0)


def write_tiff(file: BinaryIO, domain: Domain, fields: Fields) -> None:
    pixels = _pixels(domain, fields, True)
    channels, alpha = pixels.shape[-1], "alpha" in fields
    colours = 3 if channels - alpha == 3 else 1
    extras = [0] * (channels - colours - alpha) + [2] * alpha
    tifffile.imwrite(
        tifffile.FileHandle(file, "wb", name="image.tif"),
        pixels[..., 0] if channels == 1 else pixels,
        photometric="rgb" if colours == 3 else "minisblack",
        planarconfig="contig" if channels > 1 else None,
        extrasamples=extras or None,
    )
