"""Columns of dates and times, as days since 1970."""

import functools
import re
import warnings
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta

import numpy as np
from dateutil import parser

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NUMERIC = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?(?:[ T,_]+(.+))?")
_MONTHLY = re.compile(r"(?P<y>\d{4})[-/M](?P<m>\d\d?)|(?P<n>\d\d?)[-/](?P<z>\d{4})|(?P<x>\d{4})[- ]?Q(?P<q>[1-4])")
_NAMED = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-zA-Z]{0,6}"
_LIKE = re.compile(
    rf"{_NUMERIC.pattern}|{_MONTHLY.pattern}|\d{{8}}T\d.*|\d{{4}}-?W\d\d(-?\d)?|\d{{4}}年.*"
    r"|\d+:\d\d(:\d\d([.,]\d+)?)? ?(?i:[ap]m)?"
    rf"|([a-zA-Z]{{3,9}},? )?(\d\d?(st|nd|rd|th|\.)?[- /]?)?{_NAMED}"
    rf"\.?[- /,]*\d[-+\d ,:/.TZ]*(st|nd|rd|th)?[-+\d ,:.]*[a-zA-Z ]{{0,6}}"
)
_CLOCK = re.compile(r"\d+:\d\d(:\d\d([.,]\d+)?)? ?(?i:[ap]m)?")
_PACKED = re.compile(r"^(\d{8}):(?=\d{4}(\d\d)?$)")
_INTERVAL = re.compile(r"(\d{4}-\d\d-\d\d[^/]*)/(\d{4}-\d\d-\d\d[^/]*|P[\dT][\dYMWDTHS.]+)")
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def _in_iso_form(cell: str) -> str:
    """20240301:0010 gets a T, and an interval stands for its start."""
    if ":" not in cell and "/" not in cell:
        return cell
    return found[1] if (found := _INTERVAL.fullmatch(cell)) else _PACKED.sub(r"\1T", cell)


def looks_like(cell: str) -> bool:
    return len(cell) < 80 and _LIKE.fullmatch(_in_iso_form(cell)) is not None


def is_clock(cell: str) -> bool:
    """Whether it is a time of day, or a duration, with no date."""
    return _CLOCK.fullmatch(cell) is not None


def past_midnight(times: np.ndarray) -> np.ndarray:
    """Times of day that run one way, with a day added wherever they start again."""
    steps = np.diff(times)
    if np.ptp(times) >= 1 or not steps.any():
        return times
    direction = np.sign(np.median(steps[steps != 0]))
    if np.mean(np.sign(steps[steps != 0]) == direction) < 0.6:  # in no order
        return times
    restarts = direction * steps < -np.ptp(times) / 2
    return times + direction * np.r_[0, np.cumsum(restarts)]


def _days(moments: Sequence[datetime]) -> np.ndarray:
    return np.array([((m if m.tzinfo else m.replace(tzinfo=UTC)) - _EPOCH) / timedelta(days=1) for m in moments])


def compact(numbers: np.ndarray) -> np.ndarray | None:
    """Numbers such as 19580329, if every one is such a date between the years 1600 and 2200."""
    size = len(f"{numbers[0]:.0f}")
    if (
        size not in _COMPACT
        or (numbers % 1).any()
        or not 16 <= numbers.min() / 10 ** (size - 2) <= numbers.max() / 10 ** (size - 2) < 22
    ):
        return None
    cells = [f"{number:.0f}" for number in numbers]
    try:
        return _days([datetime.strptime(cell, _COMPACT[size]) for cell in cells])
    except ValueError:
        return None


@functools.lru_cache(maxsize=4096)
def _spelt(cell: str) -> datetime:
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # a time zone that it does not know
        return parser.parse(cell, default=datetime(2000, 1, 1))


def _moment(cell: str, order: str) -> datetime:
    cell = re.sub("[年月]", "-", cell).replace("日", " ").strip()
    if found := _NUMERIC.fullmatch(cell):
        parts = dict(zip("ymd" if len(found[1]) > 2 else order, found.group(1, 3, 4), strict=True))
        if len(parts["y"]) not in (2, 4):
            raise ValueError
        year = int(parts["y"]) + 2000 * (len(parts["y"]) == 2)
        return _spelt(found[5] or "0:00").replace(year, int(parts["m"]), int(parts["d"]))
    if found := _MONTHLY.fullmatch(cell):
        month = int(found["m"] or found["n"] or 3 * int(found["q"]) - 2)
        return datetime(int(found["y"] or found["z"] or found["x"]), month, 1)
    if found := re.fullmatch(r"(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?", cell):  # a duration may pass 24 hours
        return _EPOCH + timedelta(
            hours=int(found[1]), minutes=int(found[2]), seconds=float((found[3] or "0").replace(",", "."))
        )
    if not looks_like(cell):
        raise ValueError
    return _spelt(re.sub(rf"^({_NAMED})-(\d\d)$", r"1 \1 20\2", cell))


def _one_century(moments: list[datetime]) -> list[datetime]:
    """Two-digit years run on from the end of their widest gap, so that 58 to 01 is 1958 to 2001."""
    years = np.unique([moment.year % 100 for moment in moments])
    start = int(years[np.diff(years, prepend=years[-1] - 100).argmax()])
    first = start + (1900 if start > years[0] or start > 68 else 2000)
    return [moment.replace(year=first + (moment.year - first) % 100) for moment in moments]


def days(cells: Sequence[str], order: str | None, where: Callable[[int], str]) -> np.ndarray:
    """``order`` settles dates such as 01/02/2024. ``where`` names a cell in a message."""
    try:
        return _days([datetime.fromisoformat(cell) for cell in cells])
    except ValueError:
        if (plain := list(map(_in_iso_form, cells))) != list(cells):
            return days(plain, order, where)
    found = next(filter(None, (re.match(r"\d\d?([-/.]) ?\d\d?\1 ?(\d+)", cell) for cell in cells)), None)
    may_be_american = found and found[1] != "." and not order
    orders = ["dmy", "mdy"] if may_be_american else [order or "dmy"]
    if found and not order and len(found[2]) == 2 and found[1] == "-":
        orders.append("ymd")
    readings, furthest = [], 0
    for candidate in orders:
        moments = []
        try:
            for cell in cells:
                moments.append(_moment(cell, candidate))
        except (ValueError, OverflowError, Warning):
            furthest = max(furthest, len(moments))
            continue
        short = not any(re.search(r"\d{4}", cell.partition(":")[0]) for cell in cells)
        readings.append(_days(_one_century(moments) if short and moments[0].tzinfo is not _EPOCH.tzinfo else moments))
    if not readings:
        raise ValueError(
            f"{where(furthest)} is not a date like the others; correct it, or give dates (--dates dmy, mdy or ymd)"
        )
    for other in readings[1:]:
        if (differs := other != readings[0]).any():
            raise ValueError(
                f"{where(int(differs.argmax()))} can be read in two ways; give dates (--dates dmy, mdy or ymd)"
            )
    return readings[0]
