"""Columns of angles and of codes."""

import numpy as np
import pytest

TIMES = np.arange(600)


@pytest.fixture
def table(command):
    random = np.random.default_rng(1)
    columns = {
        "time": TIMES,
        "wind": ((2 + 25 * random.normal(size=600)) % 360).round(1),
        "pressure": (1000 + 5 * np.sin(TIMES / 50) + random.normal(size=600)).round(2),
        "sky": random.integers(1, 5, 600),
    }

    def write(*names):
        rows = zip(*(columns[name] for name in ("time", *names)), strict=True)
        with open("in.csv", "w") as file:
            file.write("\n".join([",".join(["time", *names]), *(",".join(map(str, row)) for row in rows)]) + "\n")
        return columns

    return write


def result():
    return np.genfromtxt("out.csv", delimiter=",", names=True)


def test_a_column_that_wraps_is_left_unless_its_period_is_given(command, table):
    given = table("wind", "pressure")
    summary = command("denoise in.csv -o out.csv", warns="--period 360").summary
    assert (result()["wind"] == given["wind"]).all() and summary["left_alone"] == {"wind": "wraps around"}

    command("denoise in.csv -o out.csv --period 360")
    assert np.abs((result()["wind"] - 2 + 180) % 360 - 180).mean() < 4
    assert np.std(result()["pressure"] - 1000 - 5 * np.sin(TIMES / 50)) < 0.4
    command("denoise in.csv -o other.csv --period 0", fails="--period must be positive")


def test_codes_are_left_unless_they_are_asked_for(command, table):
    given = table("sky", "pressure")
    command("denoise in.csv -o out.csv", warns="may be codes")
    assert (result()["sky"] == given["sky"]).all()
    summary = command("denoise in.csv -o out.csv --field sky --noise 1").summary
    assert list(summary["signals"]) == ["sky"]
