"""Numbers as people type them: either decimal mark, grouped digits, and words for a missing value."""

import re
from collections.abc import Sequence

MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "nan", "null", "none", "nil", "-", "--", "–", "—", "?", ".", "#n/a", "<na>", "\\n"]
)
_PLAIN = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}([{group} '])(?:\d{{3}}\1|\d\d\1)*\d{{3}}"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?|[-+]?(?i:inf|infinity)")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_UNGROUP = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}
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
    risky = cell.lstrip().startswith(("=", "+", "-", "@", "＝", "＋", "－", "＠")) or cell.startswith(("\t", "\r"))
    return "'" + cell if risky and not marks(cell.strip()) and cell.strip() not in MISSING else cell
