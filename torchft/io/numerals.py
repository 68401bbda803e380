"""Numbers as people type them: either decimal mark, grouped digits, and words for a missing value."""

import re
from collections.abc import Sequence

import numpy as np

MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "nan", "null", "none", "nil", "-", "--", "–", "—", "?", ".", "#n/a", "<na>", "\\n"]
)
_PLAIN = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}([{group} '])(?:\d{{3}}\1|\d\d\1)*\d{{3}}"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?|[-+]?(?i:inf|infinity)")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_UNGROUP = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}
# A sign before digits and a unit, or a ruled line, refers to no cell and calls no function.
_HARMLESS = re.compile(r"[-+] ?[$€£¥]?[\d.,' ]*\d ?[%‰$€£¥°µ]?[a-zA-Z]{0,4}|[-+= ]+")
_DIGITS = re.compile(r"(\d*)\.?(\d*)(?:[eE]([-+]?\d{1,3}))?")
_SIMPLE = re.compile(r"[-+.\deE\n]*")


def tidy(cell: str) -> str:
    """Without padding, typographic signs, or the wrappers that keep a spreadsheet from converting a value."""
    cell = cell.strip() if cell.isascii() else cell.translate(_PLAIN).strip("\u200b\ufeff").strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def marks(cell: str) -> set[str]:
    """The decimal marks under which the cell is a number."""
    return {mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)}


def value(cell: str, mark: str) -> float | None:
    return float(cell.translate(_UNGROUP[mark])) if _PATTERNS[mark].fullmatch(cell) else None


def simple(cells: Sequence[str]) -> list[float] | None:
    """The quick way, for a column of plain numbers with decimal points and empty cells."""
    try:
        return [float(cell or "nan") for cell in cells] if _SIMPLE.fullmatch("\n".join(cells)) else None
    except ValueError:
        return None


def evident_mark(cells: Sequence[str]) -> str | None:
    """The mark shown by the first cell that reads one way only."""
    for cell in cells:
        if ("." in cell or "," in cell) and len(found := marks(cell)) == 1:
            return found.pop()
    return None


def inert(cell: str) -> str:
    """Keeps a spreadsheet from running text as a formula."""
    if not cell.lstrip().startswith(("=", "+", "-", "@", "＝", "＋", "－", "＠")) and not cell.startswith(("\t", "\r")):
        return cell
    bare = cell.strip()
    return cell if _HARMLESS.fullmatch(bare) or marks(bare) or bare in MISSING else "'" + cell


def in_full(values: np.ndarray, mark: str = ".") -> list[str]:
    """With as many digits as bring each number back exactly."""
    values = values.astype(np.uint8) if values.dtype == bool else values
    texts = map(str, values if values.dtype == np.float32 else values.tolist())
    return [text.replace(".", mark) for text in texts]


def in_style(new: np.ndarray, old: np.ndarray, samples: Sequence[str], mark: str = ".") -> list[str]:
    """Spells ``new`` like the ``samples`` of the ``old`` values, with one more decimal, or two for a fine change."""
    parts = [_DIGITS.fullmatch(cell.translate(_UNGROUP[mark]).lstrip("+-")) for cell in samples]
    found = [part for part in parts if part and (part[1] or part[2])]
    if new.dtype.kind != "f" or not found:
        return in_full(new, mark)
    # A few long cells, such as 0.30000000000000004, say nothing about the data.
    digits = int(np.quantile([len((part[1] + part[2]).lstrip("0")) for part in found], 0.9, method="higher"))
    decimals = int(np.quantile([len(part[2]) - int(part[3] or 0) for part in found], 0.9, method="higher"))
    if digits >= (8 if new.dtype == np.float32 else 15):
        return in_full(new, mark)
    if 2 * sum(part[3] is not None for part in found) > len(found):
        style = f".{max(2, digits)}e"
    else:
        changes = np.abs(new - old)[np.isfinite(new - old)]
        is_fine = len(changes) and changes.mean() < 2 * 10.0**-decimals
        style = f".{max(0, decimals + (2 if is_fine else 1))}f"
    return [format(value, "z" + style).replace(".", mark) for value in new.tolist()]
