"""JPEG. A file is written again as its own metadata segments, before newly coded pixels."""

import io
from typing import Any, BinaryIO

import numpy as np
from PIL import Image

from torchft.domains.base import Domain
from torchft.io.contents import Fields
from torchft.io.document import Changes, warn_of_loss
from torchft.io.images.pixels import Upright, as_unit, from_fields, save_with_pillow

_QUALITY: dict[str, Any] = {"quality": 95, "subsampling": 0}
_START = b"\xff\xd8"


class Jpeg(Upright):
    suffixes = (".jpg", ".jpeg")

    def rewrite(self, file: BinaryIO, changes: Changes, suffix: str) -> None:
        coded = io.BytesIO()
        Image.fromarray(self.turned_back(self.new_pixels(changes))).save(coded, "JPEG", **_QUALITY)
        body = coded.getvalue()[len(_START) :]
        body = body[2 + int.from_bytes(body[2:4]) :]  # without the coder's own JFIF segment
        file.write(_START + b"".join(self._segments()) + body)
        lost = self.lost_mode + ["the further pictures in the file"] * (self.image.format == "MPO")
        warn_of_loss(lost + ["the CMYK profile"] * bool(self.lost_mode and "icc_profile" in self.image.info))

    def _segments(self) -> list[bytes]:
        """All but those that describe the old coding: Adobe's colour transform, and the places of further pictures."""
        outdated = (b"Adobe", b"MPF\0", *([b"ICC_PROFILE"] if self.lost_mode else []))
        segments = []
        for name, content in getattr(self.image, "applist", ()):
            if name == "COM" or not content.startswith(outdated):
                marker = 0xFE if name == "COM" else 0xE0 + int(name.removeprefix("APP"))
                segments.append(bytes([0xFF, marker]) + (len(content) + 2).to_bytes(2) + content)
        return segments


def write(file: BinaryIO, domain: Domain, fields: Fields) -> None:
    pixels = from_fields(domain, fields, False)
    if pixels.ndim != 3 or pixels.shape[2] not in (1, 3):
        raise ValueError(f"JPEG holds two axes and 1 or 3 channels, with no alpha, not shape {pixels.shape}; use .png")
    save_with_pillow(file, domain, (as_unit(pixels) * 255).round().astype(np.uint8), "JPEG", **_QUALITY)
