"""Puts new pixels into a copy of a TIFF file. All of its tags and its other pages stay where they are.

Each page is coded as before. A strip or a tile goes where the old one lay if it fits, and else to the end of the file.
"""

import io
from typing import Any

import numpy as np
import tifffile

_JPEG = 7
_JPEG_QUALITY = 95


def _coded(page: Any, pixels: np.ndarray) -> list[bytes]:
    """The strips or the tiles of a page like this one."""
    settings: dict[str, Any] = {"rowsperstrip": page.rowsperstrip}
    if page.is_tiled:
        settings = {"tile": page.tile}
    if page.samplesperpixel > 1:
        settings["planarconfig"] = page.planarconfig
    if page.bitspersample != 8 * pixels.itemsize:
        settings["bitspersample"] = page.bitspersample
    photometric = "minisblack"
    if page.compression == _JPEG:
        settings["compressionargs"] = {"level": _JPEG_QUALITY}
        if page.samplesperpixel == 3 and page.planarconfig == 1:
            photometric = "rgb"
            settings["subsampling"] = page.subsampling or ((2, 2) if page.photometric == 6 else (1, 1))
            settings["compressionargs"]["outcolorspace"] = "ycbcr" if page.photometric == 6 else "rgb"
    file = io.BytesIO()
    tifffile.imwrite(
        file,
        pixels.reshape(page.shape),
        byteorder=page.parent.byteorder,
        photometric=photometric,
        compression=page.compression,
        predictor=page.predictor if page.predictor > 1 else None,
        volumetric=page.imagedepth > 1,
        metadata=None,
        **settings,
    )
    with tifffile.TiffFile(io.BytesIO(file.getvalue())) as made:
        spans = zip(made.pages.first.dataoffsets, made.pages.first.databytecounts, strict=True)
        return [bytes(file.getbuffer()[start : start + size]) for start, size in spans]


def _replace_page(file: io.BytesIO, page: Any, pixels: np.ndarray) -> None:
    segments = _coded(page, pixels)
    if len(segments) != len(page.dataoffsets):
        raise ValueError("its strips or tiles cannot be reproduced")
    is_shared = len(set(page.dataoffsets)) < len(segments)
    offsets = []
    for segment, start, room in zip(segments, page.dataoffsets, page.databytecounts, strict=True):
        if not is_shared:
            file.seek(start)
            file.write(bytes(room))  # none of the old pixels stay behind
        if is_shared or len(segment) > room:
            start = file.seek(0, io.SEEK_END)
        file.seek(start)
        file.write(segment)
        offsets.append(start)
    stem = "Tile" if page.is_tiled else "Strip"
    kind = "Q" if page.parent.is_bigtiff else "I"
    for name, values in ((f"{stem}Offsets", offsets), (f"{stem}ByteCounts", [len(part) for part in segments])):
        if tuple(page.tags[name].value) != tuple(values):
            page.tags[name].overwrite(values, dtype=kind)


def replace_series(file: io.BytesIO, series: Any, pixels: np.ndarray) -> None:
    """``series`` was opened on that ``file``. Its overviews are made anew, from the nearest pixels."""
    for level in series.levels:
        picks = [
            ((np.arange(new) + 0.5) * old / new).astype(int) for old, new in zip(pixels.shape, level.shape, strict=True)
        ]
        values = pixels if level.shape == pixels.shape else pixels[np.ix_(*picks)]
        if level.dataoffset is not None:  # one uncompressed block, which may have tags for its first page alone
            file.seek(level.dataoffset)
            file.write(values.astype(values.dtype.newbyteorder(level.parent.byteorder)).tobytes())
            continue
        for page, part in zip(level.pages, values.reshape(len(level.pages), -1), strict=True):
            if page is not None:
                _replace_page(file, page.aspage(), part)
