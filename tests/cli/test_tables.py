"""The command on tables: the right coordinates, the right signals, and all else as it was."""

import csv
import datetime
import gzip
import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchft as ft
from tests.cli.samples import column, days, draws, is_cleaner, numbers, rms, wave, write

CLEAN = 10 + 3 * wave(120)
NOISY = CLEAN + 0.3 * draws(120)


@pytest.mark.parametrize("layout", ["by time", "by sensor", "own times", "numbered"])
def test_long_form_is_split(command, layout):
    sensors = np.tile([1, 2] if layout == "numbered" else ["freezer", "room"], 120)
    times = np.arange(240) if layout == "own times" else np.repeat(days(120), 2)
    clean = np.repeat(CLEAN, 2) + np.tile([-30, 10], 120)
    noisy, order = (
        clean + 0.3 * draws(240),
        np.argsort(sensors, kind="stable") if layout == "by sensor" else slice(None),
    )
    write("in.csv", "time,unit,temp", times[order], sensors[order], noisy[order])
    summary = command("denoise in.csv -o out.csv --plot out.png").summary
    assert summary["groups"] == {"count": 2, "by": ["unit"]} and column("out.csv", 1) == column("in.csv", 1)
    assert is_cleaner(numbers("out.csv", 2), noisy[order], clean[order])
    command("transform in.csv --filter diffusion:1 -o warm.csv")
    assert rms(numbers("warm.csv", 2) - clean[order]) < 0.5


def test_rows_that_differ_at_one_time_are_refused(command):
    write("in.csv", "date,temp", np.repeat(days(120), 2), np.repeat(NOISY, 2) + np.tile([-30, 10], 120))
    command("denoise in.csv -o out.csv", fails="--by")
    command("denoise in.csv -o out.csv --by none")
    write("in.csv", "date,temp", np.repeat(days(120), 3), np.repeat(CLEAN, 3) + draws(360))
    command("denoise in.csv -o out.csv")
    assert rms(numbers("out.csv", 1) - np.repeat(CLEAN, 3)) < 0.3


@pytest.mark.parametrize("form", ["long", "wide"])
def test_stations_are_denoised_along_time_and_together(command, form):
    shared, places = np.cumsum(draws(200)), np.random.default_rng(0).random((20, 2))
    clean = shared[:, None] + 5 * places[:, 0]
    noisy = clean + draws(200, 20)
    if form == "long":
        write("in.csv", "lat,lon,date,v", *np.tile(places, (200, 1)).T, np.repeat(days(200), 20), noisy.ravel())
        command("denoise in.csv -o out.csv")
        out = numbers("out.csv", 3).reshape(200, 20)
    else:
        names = [f"s{place}" for place in range(20)]
        write("stations.csv", "name,lat,lon", names, *places.T)
        write("in.csv", ",".join(["date", *names]), days(200), *noisy.T)
        assert command("denoise stations.csv --signal in.csv -o out.csv").summary["coordinates"] == ["date"]
        out = np.stack([numbers("out.csv", 1 + place) for place in range(20)], 1)
    apart = ft.denoise(noisy.T[..., None], ft.Grid(200))[..., 0].mT.numpy()
    assert is_cleaner(out, apart, clean, 0.7)


HOURS = [datetime.datetime(2023, 12, 30, 12) + datetime.timedelta(hours=hour) for hour in range(120)]
MONTHS = [datetime.datetime(2010 + month // 12, 1 + month % 12, 1) for month in range(120)]


@pytest.mark.parametrize(
    ("header", "spelling", "moments"),
    [
        ("Date,Time", "%Y-%m-%d,%H:%M", HOURS),
        ("Time,Date", "%I:%M %p,%d.%m.%Y", HOURS),
        ("date,hour", "%Y%m%d,%H", HOURS),
        ("year,month,day,hour", "%Y,%m,%d,%H", HOURS),
        ("Year,DOY,Time", "%Y,%j,%H%M", HOURS),
        ("year,month", "%Y,%m", MONTHS),
        ("Month,Year", "%b,%Y", MONTHS),
        ("time", "%H:%M:%S", HOURS),
    ],
)
def test_parts_of_a_date_are_joined(command, header, spelling, moments):
    write("in.csv", header + ",temp", [moment.strftime(spelling) for moment in moments], NOISY)
    summary = command("denoise in.csv -o out.csv").summary
    assert sorted(summary["coordinates"]) == sorted(header.split(",")) and list(summary["signals"]) == ["temp"]
    assert is_cleaner(numbers("out.csv", -1), NOISY, CLEAN)
    steps = np.diff([moment.replace(tzinfo=datetime.UTC).timestamp() for moment in moments]) / 86400
    assert np.allclose(np.diff(ft.load("in.csv")[0].points[:, 0]), steps)


def test_identifiers_flags_and_counters_are_left_alone(command):
    others = {
        "qc_flag": (draws(120) > 1).astype(int) * 3,
        "unit": [f"{456 + place // 7:05d}" for place in range(120)],
        "n": np.arange(120) * 5,
        "level": [7] * 120,
        "landCover": np.repeat([2, 6, 2, 11], 30),
    }
    write("in.csv", ",".join(["date", "temp", *others]), days(120), NOISY, *others.values())
    summary = command("denoise in.csv -o out.csv").summary
    assert list(summary["signals"]) == ["temp"] and list(summary["left_alone"]) == list(others)
    assert all(column("in.csv", place) == column("out.csv", place) for place in range(2, 7))
    assert list(command("denoise in.csv -o out.csv --field temp --field n").summary["signals"]) == ["temp", "n"]


@pytest.mark.parametrize(
    ("header", "coordinates"),
    [
        ("wmo,lat,lon,elevation", ["lat", "lon"]),
        ("code,coordinates.latitude,coordinates.longitude,altitude", ["coordinates.latitude", "coordinates.longitude"]),
        ("id,northing,easting,elev", ["easting", "northing"]),
        ("id,Points:0,Points:1,Points:2", ["Points:0", "Points:1", "Points:2"]),
    ],
)
def test_places(command, header, coordinates):
    a, b, c = np.random.default_rng(1).random((3, 300)) * 10
    noisy = np.sin(a / 3) + 0.2 * draws(300)
    write("in.csv", header + ",v", np.random.default_rng(0).integers(7000, 8000, 300), a, b, c, noisy)
    summary = command("denoise in.csv -o out.csv").summary
    assert summary["coordinates"] == coordinates and list(summary["signals"]) == ["v"]
    assert is_cleaner(numbers("out.csv", 4), noisy, np.sin(a / 3))


def test_a_first_column_in_no_order_gets_a_warning(command):
    write("in.csv", "a,b", draws(120), NOISY)
    command("denoise in.csv -o out.csv", warns="--coordinates")


@pytest.mark.parametrize("mark", ["-9999", "-999.9", "9.96921e36"])
def test_a_sentinel_never_leaks(command, mark):
    write("in.csv", "date,temp", days(120), [mark if day in (20, 21) else value for day, value in enumerate(NOISY)])
    command("denoise in.csv -o out.csv", warns="--missing")
    assert column("out.csv", 1)[20:22] == [mark] * 2
    assert np.abs(np.delete(numbers("out.csv", 1) - CLEAN, [20, 21])).max() < 0.5
    command(f"denoise in.csv -o out.csv --missing {float(mark)}")
    assert np.abs(numbers("out.csv", 1) - CLEAN).max() < 0.5


@pytest.mark.parametrize(
    "header",
    [
        '"TOA5","Site","CR1000X","12345","Std.05","CPU:a"\n"TIMESTAMP","temp"\n"TS","Deg C"\n"","Avg"',
        "date,temp\nUTC,degC",
        "# a comment, with a comma\ndate,temp\n,[K]",
    ],
)
def test_rows_of_units(command, header):
    write("in.csv", header, [f'"{day} 00:00:00"' for day in days(120)], NOISY)
    command("denoise in.csv --field temp -o out.csv")
    assert Path("out.csv").read_text().startswith(header + '\n"2024-01-01 00:00:00",')


@pytest.mark.parametrize(
    ("suffix", "separator"), [("csv", "\t"), ("csv", " "), ("txt", "   "), ("dat", " ; "), ("tsv", "\t")]
)
def test_dialect_and_decimals(command, suffix, separator):
    header = "# " * (suffix == "txt") + separator.join(["time", "temp", "change"])
    write(f"in.{suffix}", header, range(120), NOISY, ["-1.1%", "+2%"] * 60, separator=separator, newline="\r\n")
    command(f"denoise in.{suffix} -o out.{suffix} --field temp")
    before, after = (Path(f"{name}.{suffix}").read_bytes() for name in ("in", "out"))
    assert before != after and re.sub(rb"\d+\.\d{2,4}", b"#", before) == re.sub(rb"\d+\.\d{2,4}", b"#", after)


@given(st.lists(st.text(" ,;\"'\n=+-@a1é", max_size=6), min_size=8, max_size=8), st.sampled_from(",;\t"))
def test_text_survives_or_is_guarded(command, notes, separator):
    with open("in.csv", "w", newline="") as file:
        rows = [[time, "" if time == 3 else 1.5 * time, f"{note}x"] for time, note in enumerate(notes)]
        csv.writer(file, delimiter=separator).writerows([["time", "v", "note"], *rows])
    command("inpaint in.csv -o out.csv --field v --separator " + separator.replace("\t", "tab"))
    with open("out.csv", newline="") as file:
        cells = [row[2] for row in csv.reader(file, delimiter=separator)][1:]
    for note, cell in zip(notes, cells, strict=True):
        assert cell.strip() in (f"{note}x".strip(), f"'{note}x".strip(), "'" + f"{note}x".strip())
        assert not cell.lstrip().startswith(("=", "@"))


def test_gzip(command):
    write("in.csv", "date,temp", days(120), NOISY)
    Path("in.csv.gz").write_bytes(gzip.compress(Path("in.csv").read_bytes()))
    command("denoise in.csv -o out.csv"), command("denoise in.csv.gz -o out.csv.gz")
    assert gzip.decompress(Path("out.csv.gz").read_bytes()) == Path("out.csv").read_bytes()


def test_the_limit_holds_after_unpacking(tmp_path, monkeypatch):
    monkeypatch.setattr("torchft.io.files.MOST_BYTES", 10_000)
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"1,2\n" * 10_000))
    with pytest.raises(ValueError, match="once it is unpacked"):
        ft.load(tmp_path / "a.csv.gz")


def test_workbook(command):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    data = book.create_sheet("data")
    data.append(["when", "temp", "double", "note"])
    for row, (moment, value) in enumerate(zip(HOURS, NOISY, strict=True), 2):
        data.append([moment, None if row == 9 else round(value, 2), f"=2*B{row}", "ok"])
    data["B5"].font = openpyxl.styles.Font(bold=True)
    chart = openpyxl.chart.LineChart()
    chart.add_data(openpyxl.chart.Reference(data, 2, 2, 2, 100))
    data.add_chart(chart)
    book.save("in.xlsx")
    assert list(command("denoise in.xlsx -o out.xlsx").summary["signals"]) == ["temp"]
    before, after = (
        list(zip(*openpyxl.load_workbook(name)["data"].values, strict=True)) for name in ("in.xlsx", "out.xlsx")
    )
    assert is_cleaner(after.pop(1)[1:], NOISY, CLEAN) and after == before[:1] + before[2:]
    assert openpyxl.load_workbook("out.xlsx")["data"]["B5"].font.bold
    assert zipfile.ZipFile("out.xlsx").namelist() == zipfile.ZipFile("in.xlsx").namelist()
    command("denoise in.xlsx -o out.csv", warns="the sheet 'Sheet'")
    command("denoise in.xlsx --sheet absent -o out.csv", fails="no sheet 'absent'")


def test_a_new_workbook_holds_no_formula(command):
    write("in.csv", "date,temp,note", days(120), NOISY, ["=1+1"] * 120)
    command("denoise in.csv -o out.xlsx")
    row = openpyxl.load_workbook("out.xlsx").active[2]
    assert [cell.data_type for cell in row] == ["s", "n", "s"] and row[2].value == "=1+1"
    ft.save("exact.xlsx", ft.Grid(120), {"v": NOISY})
    assert ft.load("exact.xlsx")[1]["v"].tolist() == NOISY.tolist()


@pytest.mark.parametrize(
    "header, row",
    [
        ('"time","level"', '"{h}","2024-03-01 {h:02}:00:00",{value:.2f}'),
        ("time,level", "20240301:{h:02}10,{value:.2f}"),
        ("period;level", "2024-03-01T{h:02}:00:00/2024-03-01T{h:02}:59:59;{value:.2f}"),
    ],
    ids=["row names", "packed times", "intervals"],
)
def test_all_but_the_signal_stays_in_other_ordinary_tables(command, header, row):
    rows = [row.format(h=h, value=h / 7 + (-1) ** (h // 2) * 0.2) for h in range(23)]
    Path("in.csv").write_text("\n".join([header, *rows]) + "\n")
    command("denoise in.csv -o out.csv --noise 0.2")
    first, *written = Path("out.csv").read_text().splitlines()
    assert first == header and written != rows
    assert [re.split("[,;]", line)[:-1] for line in written] == [re.split("[,;]", line)[:-1] for line in rows]
