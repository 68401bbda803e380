"""PNG. A file is written again as its own chunks, with new ones for the pixels."""

import io
import warnings
from typing import BinaryIO

import imagecodecs
import numpy as np
from PIL import Image, PngImagePlugin

from torchft.domains.base import Domain
from torchft.io.contents import Fields, Options
from torchft.io.document import Changes, warn_of_loss
from torchft.io.images.pixels import Picture, Upright, from_fields, save_with_pillow

_SIGNATURE = 8  # bytes
_OF_THE_COLOUR_TYPE = (b"PLTE", b"tRNS", b"bKGD", b"sBIT", b"hIST")
_OF_THE_ANIMATION = (b"acTL", b"fcTL", b"fdAT")
_EXTRAS = {
    b"acTL": "the later frames",
    b"eXIf": "EXIF",
    b"pHYs": "the resolution",
    b"gAMA": "the gamma",
    b"tEXt": "text",
    b"iTXt": "text",
    b"zTXt": "text",
}


def _chunks(data: bytes) -> list[tuple[bytes, bytes]]:
    """The kind and the bytes of each chunk."""
    file = io.BytesIO(data)
    chunks = list[tuple[bytes, bytes]]()
    file.seek(_SIGNATURE)
    stream = PngImagePlugin.ChunkStream(file)
    while file.tell() + 12 <= len(data) and (not chunks or chunks[-1][0] != b"IEND"):
        kind, start, length = stream.read()
        chunks.append((kind, data[start - 8 : start + length + 4]))
        file.seek(start + length + 4)
    return chunks


def _with_pixels(data: bytes, pixels: np.ndarray) -> bytes:
    old = _chunks(data)
    new = _chunks(bytes(imagecodecs.png_encode(np.ascontiguousarray(pixels))))
    old_header, new_header = old[0][1][8:21], new[0][1][8:21]
    dropped: tuple[bytes, ...] = ()
    if old_header[8:10] != new_header[8:10]:  # the depth and the colour type
        dropped += _OF_THE_COLOUR_TYPE
    if old_header != new_header:
        dropped += _OF_THE_ANIMATION
    kinds = [kind for kind, _ in old]
    if b"acTL" in kinds:
        fate = "are dropped" if b"acTL" in dropped else "are left as they are"
        warnings.warn(f"only the first frame of the animation is used; the later frames {fate}", stacklevel=2)
    first = kinds.index(b"IDAT")
    before = [chunk for kind, chunk in old[1:first] if kind not in dropped]
    after = [chunk for kind, chunk in old[first:] if kind not in (*dropped, b"IDAT", b"IEND")]
    image = [chunk for kind, chunk in new if kind == b"IDAT"]
    return b"".join([data[:_SIGNATURE], new[0][1], *before, *image, *after, new[-1][1]])


def _extras(data: bytes) -> list[str]:
    return list(dict.fromkeys(_EXTRAS[kind] for kind, _ in _chunks(data) if kind in _EXTRAS))


class _Png(Upright):
    suffixes = (".png",)

    def rewrite(self, file: BinaryIO, changes: Changes, suffix: str) -> None:
        depth = self.data[24]
        warn_of_loss(self.lost_mode or [f"the depth of {depth} bits (it becomes 8)"] * (depth < 8))
        pixels = self.turned_back(self.new_pixels(changes))
        file.write(_with_pixels(self.data, pixels.astype(np.uint16) if depth == 16 else pixels))

    def extras(self) -> list[str]:
        return self.lost_mode + _extras(self.data)


class _Deep(Picture):
    """Colours of 16 bits, which Pillow would cut to 8."""

    suffixes = (".png",)

    def rewrite(self, file: BinaryIO, changes: Changes, suffix: str) -> None:
        file.write(_with_pixels(self.data, self.new_pixels(changes)))

    def extras(self) -> list[str]:
        return _extras(self.data)


def read(data: bytes, image: Image.Image, options: Options) -> Picture:
    if data[24] == 16 and data[25]:
        pixels = imagecodecs.png_decode(data)
        return _Deep(data, pixels, 2, pixels.shape[2] % 2 == 0, image.info.get("icc_profile"))
    document = _Png(data, image)
    if options.for_command and image.mode in ("L", "RGB", "I;16") and "transparency" in image.info:
        document.blank = image.info["transparency"]  # one colour stands for transparent pixels
        blanks = document.pixels == document.blank
        document.set_blanks(blanks if blanks.ndim == 2 else blanks & blanks.all(-1, keepdims=True))
    return document


def write(file: BinaryIO, domain: Domain, fields: Fields) -> None:
    pixels = from_fields(domain, fields, False)
    if pixels.ndim != 3 or pixels.shape[2] > 4:
        raise ValueError(f"PNG holds two axes and up to 4 channels, not shape {pixels.shape}; use .tif")
    if pixels.dtype == np.uint8 or pixels.shape[2] == 1:
        return save_with_pillow(file, domain, pixels, "PNG")
    file.write(imagecodecs.png_encode(np.ascontiguousarray(pixels)))
