"""What ``python -m bench --check`` fails on: a row that is clearly worse than its recorded figure.

A bound is not asked here, so a row that has always missed its own passes, and one far over it can still fall. Plain
times are left out, since they are the machine's; so are the peers' figures, and those of which neither way is better.
"""

import re
from typing import NamedTuple

from bench.record import Row, rows_of

_OF_A_RATIO_OF_TIMES = 1.75  # between two runs on a shared machine, all but one of 126 moved by less
_LINEAR = 10  # a growth for ten times the size. One under it shows only the fixed costs of the small size.
_OF_ANY_OTHER = 1.3  # an error after training for a fixed time moves by a fifth
_DECIBELS, _POINTS = 0.3, 1.5
_NEGLIGIBLE = {"MB": 10, "GB": 0.05, "residual": 1e-5, "error": 1e-6}  # by the title's last word
_OF_A_PEER = re.compile(r"the peer:|the usual tool|tuned BM3D's|as published|an MLP|of 0\.3\.0|^Release|eigenfunctions")


class Fall(NamedTuple):
    row: Row
    recorded: float

    def __str__(self):
        return f"{self.row.name}: {self.row.title}: {self.row.value:.4g}, where {self.recorded:.4g} is recorded"


def _better_way(row):
    """1 if more is better, −1 if less is, and 0 if it is not checked."""
    if row.is_race:
        return 1
    if row.is_a_time or _OF_A_PEER.search(row.title):
        return 0
    if row.has_bound:
        return 1 if row.most is None else -1
    if re.search(r"\bdB\b|speed over|accuracy", row.title):
        return 1
    return -1 if row.is_timed or re.search(r"error|change|GB$", row.title) else 0


def is_clearly_worse(row, recorded):
    way = _better_way(row)
    if row.title.endswith("for a tenth"):
        recorded = max(recorded, _LINEAR)
    if not way or way * (row.value - recorded) >= 0:
        return False
    loss = way * (recorded - row.value)  # NaN is worse by any measure
    if re.search(r"[:,] dB", row.title):
        return not loss <= _DECIBELS
    if re.search(r"(accuracy|score), %|points lost", row.title):
        return not loss <= _POINTS
    smaller, larger = (recorded, row.value) if way < 0 else (row.value, recorded)
    factor = _OF_A_RATIO_OF_TIMES if row.is_timed else _OF_ANY_OTHER
    return not larger <= factor * smaller + _NEGLIGIBLE.get(row.title.split()[-1], 0)


def falls(name, report, record):
    """The rows of one benchmark that are clearly worse in the report than in the record."""
    now, before = rows_of(report, name), rows_of(record, name)
    if now and now[0].is_race:  # whichever peer is the fastest today
        before = [row._replace(title=now[0].title) for row in before]
    values = {row.title: row.value for row in before}
    return [
        Fall(row, values[row.title]) for row in now if row.title in values and is_clearly_worse(row, values[row.title])
    ]
