"""Which of a file's fields are signals. The others are left alone, each for a reason that the summary gives."""

import re

import numpy as np

from torchft.domains.grid import Grid
from torchft.io.contents import COLOURS
from torchft.io.document import Document
from torchft.io.shapes import normals
from torchft.io.tables.table import TableDocument

CONSTANT = "constant"
COUNTER = "a counter"
NORMALS = "normals"
TEXTURE = "texture coordinates"
_MOST_LABELS_IN_A_TABLE, _MOST_LABELS_ON_A_SHAPE = 12, 32

# For whole numbers, a word of the name that shows what they are.
_WORDS = {
    "identifiers": r"ids?|idx|uid|key|code|serial|wmo|wban|usaf|fips|zip|postcode|phone|subject|participant",
    "flags": r"flags?|flg|qc|qa|qflag|status|mask|valid|is|has",
    "labels": r"labels?|class|classification|category|cluster|segment|region|material|type|group|instance|zone",
    COUNTER: r"record|recno|counter|seq|sequence|frame|row|step|epoch|iteration",
}
# Likewise, a whole name.
_NAMES = {
    "identifiers": r"(original )?index|station|site|sensor|device|channel|node|vertex|run|trial|.+ (no|nr|num|number)",
    "flags": r"quality|.+ quality",
    "times": r"year|month|day|hour|minute|second|week|quarter|doy|day of (year|week)|weekday|yy|mm|dd|hh",
}
_TIMES = re.compile(r"(scalar )?((gps|unix|epoch|utc|decimal) ?)?(time|timestamp|date|datetime)( stamp)?|decimal year")
_SITE = re.compile(r"(station )?(elevation|elev|altitude|alt|height)( (m|ft|masl|asl))?")
_TEXTURE = re.compile(r"(texture|tex) ?(coords?|coordinates)? ?[uvst01]?|uvs?\d?|t ?coords")


def _words(name: str) -> str:
    """The name in small letters, with spaces between its words: "QCFlag_2" is "qc flag 2"."""
    return " ".join(re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+|[^\W\d_]+", name)).lower()


def _by_name(name: str, is_whole: bool) -> str | None:
    words = _words(name)
    if _TIMES.fullmatch(words):
        return "times"
    if _TEXTURE.fullmatch(words):
        return TEXTURE
    if not is_whole:
        return None
    for reason, pattern in _NAMES.items():
        if re.fullmatch(pattern, words):
            return reason
    return next((reason for reason, pattern in _WORDS.items() if re.search(rf"\b({pattern})\b", words)), None)


def _by_values(values: np.ndarray, is_whole: bool, on_a_shape: bool) -> str | None:
    if len(values) < 4 or np.isnan(values).any():  # a gap is there to be filled
        return None
    if (values == values[:1]).all():
        return CONSTANT
    if not is_whole or values.size > len(values):
        return None
    kinds = np.unique(values)
    steps = np.diff(values.ravel().astype(float))
    if np.median(steps) != 0 and np.mean(steps == np.median(steps)) > 0.8:
        return COUNTER
    span = float(kinds[-1]) - float(kinds[0]) + 1
    if len(kinds) == len(values) == span and span > 20:
        return "identifiers"
    if len(values) < 4 * len(kinds) or len(kinds) > (
        _MOST_LABELS_ON_A_SHAPE if on_a_shape else _MOST_LABELS_IN_A_TABLE
    ):
        return None
    if len(kinds) == 2 and kinds[0] == 0 and kinds[1] == 1:
        return "flags"
    # Counts and coarse readings take neighbouring values, and change often.
    is_scattered = len(kinds) == 2 or len(set(np.diff(kinds.astype(float)))) > 2 < span / len(kinds)
    return "labels" if on_a_shape or is_scattered or np.mean(steps == 0) > 0.9 else None


def _texture_pair(document: Document) -> list[str]:
    """s and t; or u and v, unless they leave the unit square or have a w, as a velocity would."""
    fields = document.fields
    if "s" in fields and "t" in fields:
        return ["s", "t"]
    is_pair = "u" in fields and "v" in fields and "w" not in fields
    return ["u", "v"] if is_pair and all(((fields[name] >= 0) & (fields[name] <= 1)).all() for name in "uv") else []


def left_alone(document: Document) -> dict[str, str]:
    """The reason for each field, or column, that is no signal."""
    fields = document.fields
    reasons = dict(document.no_signals)
    is_table = isinstance(document, TableDocument)
    is_grid = isinstance(document.domain, Grid)
    if is_grid and len(fields.keys() - reasons.keys()) == 1:  # a picture, or a lone array
        return {name: reason for name, reason in reasons.items() if name in fields}
    on_a_shape = not is_table and not is_grid
    reasons |= dict.fromkeys(normals.names_of(fields), NORMALS)
    reasons |= dict.fromkeys(_texture_pair(document) if on_a_shape else [], TEXTURE)
    colours = [name for name in fields if name.lower().removeprefix("diffuse_") in COLOURS[:3]]
    if all((fields[name] == fields[name][:1]).all() for name in colours):
        reasons |= dict.fromkeys(colours, CONSTANT)
    for name, values in fields.items():
        if name in reasons or name in colours:
            continue
        is_whole = values.dtype.kind != "f" or not (values[np.isfinite(values)] % 1).any()
        flat = values.reshape(len(document.domain), -1)
        reason = "opacity" if name == "alpha" and not is_table else _by_name(name, is_whole)
        if on_a_shape and values.dtype.kind != "f":
            reason = reason or "whole numbers"
        if reason := reason or _by_values(flat, is_whole, on_a_shape):
            reasons[name] = reason
    if is_table and document.domain.points.shape[1] > 1:
        sites = [name for name in fields if _SITE.fullmatch(_words(name))]
        if fields.keys() - reasons.keys() - set(sites):  # else they are what was surveyed
            reasons |= dict.fromkeys(sites, "the places' heights")
    return reasons
