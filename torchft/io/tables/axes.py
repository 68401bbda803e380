"""The columns that place a table's rows: a time, perhaps in several parts, or coordinates in space or on the globe."""

import calendar
import re
import warnings
from typing import NamedTuple

import numpy as np

from torchft.io.tables import dates
from torchft.io.tables.sheet import Sheet

_EARTH_RADIUS = 6371.0  # km
_LONG_SERIES = 16  # times, from which readings at fixed places are series, and not maps
_TIME = re.compile(r"(?i)(t|time|timestamp|date|datetime|year|day|seconds?|frame|sample)([^a-z].*)?")
_PLAINLY_TIME = re.compile(r"(?i)time|timestamp|date|datetime|year")
# What a later column may be called that counts the time within each subject's rows, and what names the subjects.
_TIME_WITHIN = re.compile(
    r"(?i)(elapsed[ _]?)?(t|time([ _.]?(point|step|index|stamp))?|elapsed|days?|weeks?|months?|hours?|minutes?|seconds?"
    r"|frame|sample|step|epoch|visit|session|period|wave)([ _.](m?s|sec|min|h|hr|d|days?)| ?[(\[].*)?"
)
_SUBJECT = re.compile(
    r"(?i)(.*[ _.])?id|subj(ect)?|participant|patient|animal|station|site|sensor|trial|run|group|unit"
)
_UNITS = r"( ?[(\[].*|_deg|_dd|_m|_km|_ft)?"
_SPACE = [
    re.compile(rf"(?i)/*((utm|coords?|pos|position|point)[ _.]?)?({name})([ _]?(coord(inate)?|utm))?{_UNITS}")
    for name in (
        r"x|eastings?|east|(?<=utm.)e|points[:_]0",
        r"y|northings?|north|(?<=utm.)n|points[:_]1",
        "z|points[:_]2",
    )
]
_GLOBE = [
    re.compile(rf"(?i)/*(.*[._ /]|decimal)?({name}){_UNITS}") for name in ("lat|latitude", "lon|long|lng|longitude")
]
_PARTS = {
    "year": r"year|yr|yy|yyyy",
    "month": r"month|mon|mo|mm",
    "day": r"day|dd|dy",
    "day of year": r"doy|day[ _]?of[ _]?year|julian[ _]?day|yday|jday",
    "week": r"week|wk",
    "quarter": r"quarter|qtr",
    "hour": r"hour|hr|hh",
    "minute": r"minutes?|min|mn|mm",
    "second": r"seconds?|sec|ss",
}
_RANGES = {"month": 12, "day": 366, "day of year": 366, "week": 53, "quarter": 4, "hour": 2400, "minute": 59}
_DAYS = {"day": 1, "day of year": 1, "week": 7, "hour": 1 / 24, "minute": 1 / 1440, "second": 1 / 86400}
_MONTHS = {name.lower(): number for number, name in enumerate(calendar.month_abbr)}


class Axes(NamedTuple):
    """The ``columns`` and the ``points`` that they give. The ``kind`` is "dates", "globe" or "plain"."""

    columns: list[int]
    points: np.ndarray
    kind: str = "plain"


def find(sheet: Sheet) -> Axes:
    if sheet.options.coordinates is not None:
        return _given(sheet, [sheet.find(name) for name in sheet.options.coordinates])
    used = [column for column in range(len(sheet.names)) if any(sheet.cells(column)) or not sheet.unnamed[column]]
    if len(used) < 2:
        return _given(sheet, [])
    starts_with_time = bool(_TIME.fullmatch(sheet.names[used[0]])) or sheet.kind(used[0]) == "date"
    time = used[0] if starts_with_time else _time_column(sheet, used)
    space = _space_columns(sheet, used)
    if time is not None and space and sheet.options.for_command:
        return _times_or_places(sheet, time, space, starts_with_time)
    if space and not starts_with_time:
        return _given(sheet, space)
    time = _time_after_a_subject(sheet, used) if time is None else time
    return _first_column(sheet, used) if time is None else _times(sheet, time)


def of_rows(sheet: Sheet) -> Axes:
    """The times of a table whose first column begins them, whatever the other columns are called."""
    return _times(sheet, 0)


def _matching(sheet: Sheet, pattern: re.Pattern[str], used: list[int]) -> list[int]:
    """The column with the shortest such name, or none."""
    found = [column for column in used if pattern.fullmatch(sheet.names[column]) and sheet.kind(column) == "number"]
    return sorted(found, key=lambda column: len(sheet.names[column]))[:1]


def _space_columns(sheet: Sheet, used: list[int]) -> list[int]:
    latitude, longitude = (_matching(sheet, pattern, used) for pattern in _GLOBE)
    if latitude and longitude:
        return latitude + longitude
    x, y, z = (_matching(sheet, pattern, used) for pattern in _SPACE)
    return x + y + z if x and y and len(used) > 2 else []


def _time_column(sheet: Sheet, used: list[int]) -> int | None:
    named = (column for column in used if _PLAINLY_TIME.fullmatch(sheet.names[column]) or sheet.kind(column) == "date")
    return next(named, _part(sheet, "year", []))


def _time_after_a_subject(sheet: Sheet, used: list[int]) -> int | None:
    """Where the first column says whose row it is, or is in no order, a looser name for the time will do."""
    cells = sheet.cells(used[0])
    is_subject = _SUBJECT.fullmatch(sheet.names[used[0]]) and 2 * len(set(cells)) <= len(cells)
    named = [own for own in used[1:] if _TIME_WITHIN.fullmatch(sheet.names[own]) and sheet.kind(own) == "number"]
    if named and sheet.kind(used[0]) == "number" and not is_subject:
        named = [own for own in named if "time" in sheet.names[own].lower() and _is_in_no_order(sheet.numbers(used[0]))]
    return max(named, key=lambda column: len(set(sheet.cells(column))), default=None)  # a frame, not its session


def _is_in_no_order(values: np.ndarray) -> bool:
    """Whether over a quarter of the steps go up, and as many down."""
    steps = np.diff(values)
    return 4 * min((steps > 0).sum(), (steps < 0).sum()) > len(steps)


def _times_or_places(sheet: Sheet, time: int, space: list[int], starts_with_time: bool) -> Axes:
    """Readings that repeat at fixed places are a series for each place, or, if there are few, a map for each time."""
    places = len(set(zip(*map(sheet.cells, space), strict=True)))
    if 2 * places > len(sheet.body) and not starts_with_time:
        return _given(sheet, space)
    times = _times(sheet, time)
    moments = len(np.unique(times.points))
    return times if moments >= min(_LONG_SERIES, places) else _given(sheet, space)


def _first_column(sheet: Sheet, used: list[int]) -> Axes:
    """Nothing is named as a time or a place."""
    axes = _times(sheet, used[0])
    steps = np.diff(axes.points[:, 0])
    if (steps > 0).all() or (steps < 0).all():
        return axes
    is_bare = sheet.header is None and sheet.options.suffix in (".txt", ".dat") and len(used) >= 3
    if is_bare and all(sheet.kind(column) == "number" for column in used[:3]) and (sheet.numbers(used[1]) % 1).any():
        return _given(sheet, used[:3])
    if _is_in_no_order(axes.points[:, 0]) and sheet.options.for_command:
        warnings.warn(
            f"its first column, {sheet.names[used[0]]!r}, is taken for the time, though it is in no order; "
            "choose the columns with --coordinates",
            stacklevel=2,
        )
    return axes


def _column(sheet: Sheet, column: int) -> np.ndarray:
    cells = sheet.cells(column)
    kind = sheet.kind(column)
    if kind == "text" or "" in cells:
        place = cells.index("") if "" in cells else 0
        raise ValueError(
            f"{sheet.where(column, place)} is no time or coordinate; correct it, or choose the columns (--coordinates)"
        )
    if kind == "date":
        return dates.days(cells, sheet.options.dates, lambda place: sheet.where(column, place))
    values = sheet.numbers(column)
    if not np.isfinite(values).all():
        raise ValueError(f"{sheet.where(column, int(np.isfinite(values).argmin()))} is not finite")
    return values


def _given(sheet: Sheet, columns: list[int]) -> Axes:
    if not columns:
        return Axes([], np.arange(len(sheet.body), dtype=float)[:, None])
    if len(columns) == 1:
        return _one_time(sheet, columns[0])
    if len(columns) == 2 and sheet.kind(columns[0]) == "date" and _is_clock(sheet, columns[1]):
        return _with_clock(sheet, _one_time(sheet, columns[0]))
    angles = [found for pattern in _GLOBE for found in _matching(sheet, pattern, columns)]
    if len(columns) != 2 or len(angles) != 2:
        return Axes(columns, np.stack([_column(sheet, column) for column in columns], 1))
    latitude, longitude = np.radians([_column(sheet, column) for column in angles])
    if np.abs(latitude).max() > np.pi / 2:
        raise ValueError("a latitude lies beyond 90 degrees")
    unit = [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    return Axes(columns, _EARTH_RADIUS * np.stack(unit, 1), "globe")


def _is_clock(sheet: Sheet, column: int) -> bool:
    return sheet.kind(column) == "date" and dates.is_clock(sheet.cells(column)[0])


def _one_time(sheet: Sheet, column: int) -> Axes:
    values = _column(sheet, column)
    if sheet.kind(column) == "date":
        return Axes([column], (dates.past_midnight(values) if _is_clock(sheet, column) else values)[:, None], "dates")
    days = dates.compact(values)
    return Axes([column], values[:, None]) if days is None else Axes([column], days[:, None], "dates")


def _times(sheet: Sheet, column: int) -> Axes:
    """The time in that column, joined with the other parts of the date if it does not tell the rows apart."""
    year = _part(sheet, "year", [])
    others = range(len(sheet.names))
    if _is_clock(sheet, column):  # the date may stand after the time of day
        column = next(
            (other for other in others if sheet.kind(other) == "date" and not _is_clock(sheet, other)), column
        )
    if len(set(sheet.cells(column))) == len(sheet.body):
        return _one_time(sheet, column)
    if year is not None and (sheet.kind(column) != "date" or _is_clock(sheet, column)):
        calendar_days = _from_year(sheet, year)
        if calendar_days is not None and column in (*calendar_days.columns, *_with_clock(sheet, calendar_days).columns):
            return _with_clock(sheet, calendar_days)
    axes = _one_time(sheet, column)
    is_daily = axes.kind == "dates" or re.fullmatch(f"(?i){_PARTS['day']}|{_PARTS['day of year']}", sheet.names[column])
    return _with_clock(sheet, axes) if is_daily and not (axes.points % 1).any() else axes


def _part(sheet: Sheet, part: str, taken: list[int]) -> int | None:
    """The column that holds that part of a date."""
    for column, name in enumerate(sheet.names):
        if column in taken or not re.fullmatch(rf"(?i)({_PARTS[part]})( ?\(.*)?", name) or "" in sheet.cells(column):
            continue
        if part == "month" and all(cell[:3].lower() in _MONTHS for cell in sheet.cells(column)):
            return column
        if sheet.kind(column) == "number":
            values = sheet.numbers(column)
            if 0 <= values.min() <= values.max() <= _RANGES.get(part, 9999) and (
                part == "second" or not (values % 1).any()
            ):
                return column
    return None


def _from_year(sheet: Sheet, year: int) -> Axes | None:
    """Days since 1970 from a year, and a month, a quarter, a week or a day."""
    columns = [year]
    years = sheet.numbers(year)
    if years.max() < 100:
        years += np.where(years < 69, 2000, 1900)
    months = 12 * (years - 1970)
    if (month := _part(sheet, "month", columns)) is not None:
        is_named = sheet.kind(month) != "number"
        months += (
            np.array([_MONTHS[c[:3].lower()] for c in sheet.cells(month)] if is_named else sheet.numbers(month)) - 1
        )
        columns.append(month)
    elif (quarter := _part(sheet, "quarter", columns)) is not None:
        months += 3 * (sheet.numbers(quarter) - 1)
        columns.append(quarter)
    days = months.astype("datetime64[M]").astype("datetime64[D]").astype(float)
    for part in ("day",) if month is not None else ("day of year", "day", "week") * (len(columns) == 1):
        if (column := _part(sheet, part, columns)) is not None:
            return Axes([*columns, column], (days + _DAYS[part] * (sheet.numbers(column) - 1))[:, None], "dates")
    return Axes(columns, days[:, None], "dates") if len(columns) > 1 else None


def _with_clock(sheet: Sheet, axes: Axes) -> Axes:
    """Adds the time of day, from one column or from hours, minutes and seconds."""
    columns = list(axes.columns)
    days = axes.points[:, 0].copy()
    others = [column for column in range(len(sheet.names)) if column not in columns and "" not in sheet.cells(column)]
    if (clock := next((column for column in others if _is_clock(sheet, column)), None)) is not None:
        times = _column(sheet, clock)
        return axes._replace(columns=[*columns, clock], points=(days + times - np.floor(times.min()))[:, None])
    for part in ("hour", "minute", "second"):
        column = _part(sheet, part, columns)
        if part == "hour" and column is None:
            column = next((other for other in others if _is_military_time(sheet, other)), None)
        if column is None:
            break
        values = sheet.numbers(column)
        if part == "hour" and values.max() > 24:  # as in 1330
            values = values // 100 + values % 100 / 60
        columns = [*columns, column]
        days = days + _DAYS[part] * values
    return axes._replace(columns=columns, points=days[:, None])


def _is_military_time(sheet: Sheet, column: int) -> bool:
    if not re.fullmatch(r"(?i)time|hhmm|hrmn", sheet.names[column]) or sheet.kind(column) != "number":
        return False
    values = sheet.numbers(column)
    return bool(((values >= 0) & (values <= 2400) & (values % 100 < 60) & (values % 1 == 0)).all())
