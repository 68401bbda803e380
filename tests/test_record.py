"""The recorded benchmarks: the pages show all that misses, and a new run is held to them."""

import copy
import math
import re

import pytest

from bench import headlines, regressions, tables
from bench.record import Row, all_rows, recorded

RECORD = recorded()


def test_the_tables_are_those_of_the_recorded_run():
    assert all(page.read_text() == tables.filled(page) for page in tables.PAGES), "run make docs"


def test_the_page_lists_every_miss_and_shows_every_race():
    page = tables.PAGES[1].read_text()
    listed = page.partition("## Bounds that are missed")[2].partition("## Method")[0]
    assert all((f"| {row.title} |" in listed) == row.is_missed for row in all_rows(RECORD))
    assert all(race["title"] in page for race in RECORD["speed"].values())
    assert all(
        sum(bool(re.match(start, name)) for start, _ in headlines.AREAS.values()) == 1 for name in RECORD["speed"]
    )


def test_a_miss_is_marked_in_every_kind_of_table():
    report = copy.deepcopy(RECORD)
    report["speed"]["gram"] |= {"ratio": 1.9996, "target": 2}
    report["figures"]["drum"] = [{"title": "a, b: error", "value": 0.51, "least": None, "most": 0.5}]
    assert "1.9996× ✗ (≥ 2×)" in tables.speed(report, ["gram"])
    assert "0.51 ✗ (≤ 0.5)" in tables.figures(report, ["drum"])
    assert "0.51 ✗ (≤ 0.5)" in tables.crossed(report, [".1f", "drum"])
    report["figures"]["drum"][0]["value"] = 0.5
    assert "✗" not in tables.figures(report, ["drum"])


def test_the_record_is_no_worse_than_itself():
    assert not [
        fall for name in (*RECORD["speed"], *RECORD["figures"]) for fall in regressions.falls(name, RECORD, RECORD)
    ]


def test_a_race_falls_whatever_its_bound_and_its_peer():
    report = copy.deepcopy(RECORD)
    report["speed"]["gram"] |= {"ratio": RECORD["speed"]["gram"]["ratio"] / 2, "peer": "another", "target": 1}
    assert "gram: Gram product" in str(*regressions.falls("gram", report, RECORD))


@pytest.mark.parametrize(
    ("title", "bound", "recorded", "passes", "fails"),
    [
        ("a: speed over a loop", {"least": 1}, 6.0, 4.5, 3.3),
        ("a, growth: time over that for a tenth", {"most": 12}, 18.0, 25.0, 33.0),
        ("a, growth: time over that for a tenth", {}, 4.8, 10.0, 18.0),
        ("a, our gain: dB", {"least": -9}, -0.1, -0.3, -0.5),
        ("their median gain, dB", {}, 8.0, 7.8, 7.5),
        ("a, worst loss: dB", {"most": 1}, 0.0, 0.2, 0.5),
        ("signals that lose more than 2 dB", {"most": 0}, 0, 0, 1),
        ("a, ours: test score, %", {"least": 70}, 83.9, 83.0, 82.0),
        ("a, ours: relative error", {"most": 1}, 0.01, 0.012, 0.015),
        ("a, ours: relative error", {"most": 1}, 0.01, 0.001, math.nan),
        ("a, memory: GB", {}, 1.0, 1.3, 1.5),
    ],
)
def test_what_is_clearly_worse(title, bound, recorded, passes, fails):
    assert not regressions.is_clearly_worse(Row("a", title, passes, **bound), recorded)
    assert regressions.is_clearly_worse(Row("a", title, fails, **bound), recorded)


@pytest.mark.parametrize("title", ["a, time: s", "a, the peer: relative error", "a, pictures: count"])
def test_what_is_not_ours_to_keep(title):
    assert not any(regressions.is_clearly_worse(Row("a", title, value), 1.0) for value in (0.1, 10.0))
