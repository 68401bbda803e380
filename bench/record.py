"""The recorded run, from which the manual's tables and its chart are made, and with which a new run is compared."""

import json
import re
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parent.parent
# A figure's title ends in its unit, or says what it is a ratio of.
_OF_THE_CLOCK = re.compile(r": m?s$")
_OF_TWO_TIMES = re.compile(r"speed over|time over|time at|times that|growth|over forward|time: in plain|in products")


class Row(NamedTuple):
    """A figure, or a race's speed over its fastest peer, with the bound that we hold it to."""

    name: str  # of its benchmark
    title: str
    value: float
    least: float | None = None
    most: float | None = None
    is_race: bool = False

    @property
    def has_bound(self):
        return self.least is not None or self.most is not None

    @property
    def is_missed(self):
        """NaN misses any bound."""
        return (self.least is not None and not self.value >= self.least) or (
            self.most is not None and not self.value <= self.most
        )

    @property
    def is_a_time(self):
        return bool(_OF_THE_CLOCK.search(self.title))

    @property
    def is_timed(self):
        return self.is_race or self.is_a_time or bool(_OF_TWO_TIMES.search(self.title))

    @property
    def verdict(self):
        """What a run prints after the value."""
        if not self.has_bound:
            return ""
        bound = f"≥ {self.least:.4g}" if self.most is None else f"≤ {self.most:.4g}"
        return f"{bound} MISSED" if self.is_missed else bound

    def beside_its_bound(self):
        """The value and the bound, with as many digits as show the gap."""
        bound, sign = (self.least, "≥") if self.most is None else (self.most, "≤")
        digits = next((count for count in range(3, 9) if abs(self.value - bound) >= abs(bound) * 10 ** (1 - count)), 3)
        unit = "×" * self.is_race
        return f"{self.value:.{digits}g}{unit}", f"{sign} {bound:.{digits}g}{unit}"


def recorded():
    return json.loads((ROOT / "bench/results.json").read_text())


def rows_of(report, name):
    """Those of one benchmark. A title that begins with "the same" is spelt out."""
    if race := report["speed"].get(name):
        return [Row(name, f"{race['title']}: speed over {race['peer']}", race["ratio"], race["target"], is_race=True)]
    rows, subject = [], ""
    for figure in report["figures"].get(name, ()):
        title = re.sub("^the same", lambda _, subject=subject: subject, figure["title"])
        subject = title.rpartition(":")[0]
        rows.append(Row(name, title, figure["value"], figure["least"], figure["most"]))
    return rows


def all_rows(report):
    return [row for name in (*report["speed"], *report["figures"]) for row in rows_of(report, name)]


def ratio(value):
    return f"{value:.0f}×" if value >= 10 else f"{value:.2g}×" if value < 1 else f"{value:.1f}×"
