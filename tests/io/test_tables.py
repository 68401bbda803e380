import csv
import datetime

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchft as ft
from tests.helpers import close
from tests.io.test_shapes import loads

DAYS = [datetime.datetime(1999, 12, 20) + datetime.timedelta(7 * week) for week in range(5)]
VALUES = [1234.5, -0.25, None, 17.0, 3.5]
SPELLINGS = [
    "%Y-%m-%d",
    "%Y%m%d",
    "%d/%m/%Y",
    "%m/%d/%y",
    "%d.%m.%Y",
    "%d %b %Y",
    "%B %d, %Y",
    "%Y/%m/%d %H:%M",
    "%d-%b-%y",
    "%Y-%m-%dT%H:%M:%SZ",
]


@settings(max_examples=300)
@given(
    st.sampled_from(",;\t|"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(SPELLINGS),
    st.sampled_from(["", "NA", "nan", " "]),
    st.sets(
        st.sampled_from(["comma", "grouped", "quoted", "title", "blank", "headless", "trailing", "footer", "padded"])
    ),
)
def test_any_dialect_reads_alike(tmp_path, separator, encoding, newline, spelling, missing, habits):
    def spell(value):
        text = missing if value is None else f"{value:,}" if "grouped" in habits else str(value)
        return text.translate(str.maketrans(".,", ",.")) if "comma" in habits else text

    rows = [[day.strftime(spelling), spell(value), "é, ok"] for day, value in zip(DAYS, VALUES, strict=True)]
    rows = (
        [["Date", "°C", "note"]] * ("headless" not in habits)
        + rows[:2]
        + [[], ["", "", ""]] * ("blank" in habits)
        + rows[2:]
    )
    rows = [["Readings of 2024"], []] * ("title" in habits) + rows + [["Source: us"]] * ("footer" in habits)
    rows = [
        [f" {cell} " if "padded" in habits else cell for cell in row] + [""] * ("trailing" in habits) for row in rows
    ]
    with open(tmp_path / "in.csv", "w", encoding=encoding, newline="") as file:
        csv.writer(file, delimiter=separator, lineterminator=newline, quoting=int("quoted" in habits)).writerows(rows)
    series, fields = ft.load(tmp_path / "in.csv")
    ((name, values),) = fields.items()
    assert series.points[:, 0].tolist() == [10945, 10952, 10959, 10966, 10973]
    assert name == ("column_2" if "headless" in habits else "°C") and values.nan_to_num(9).tolist() == [
        1234.5,
        -0.25,
        9,
        17,
        3.5,
    ]
    ft.save(tmp_path / "out.csv", series, {name: values.nan_to_num(0.5)})
    assert ft.load(tmp_path / "out.csv")[1][name].tolist() == [1234.5, -0.25, 0.5, 17, 3.5]


@pytest.mark.parametrize(
    ("content", "words", "options", "expected"),
    [
        ("t,v\n01/02/2024,1\n01/03/2024,2\n", "line 2.*01/02/2024.*--dates", {"dates": "dmy"}, [1, 2]),
        ("t;v\n1;1,234\n2;2,345\n", "line 2.*1,234.*--decimal", {"decimal": ","}, [1.234, 2.345]),
        ("t;v\n1;1.234\n2;12\n", "line 2.*1.234.*--decimal", {"decimal": ","}, [1234, 12]),
        ("v\n1,5\n2,25\n", "line 2.*--separator", {"separator": ";"}, [1.5, 2.25]),
        ("t,v,город\n1,2,а\n".encode("cp1251"), "line 1.*--encoding", {"encoding": "cp1251"}, [2]),
        ("t,v\n1,2\n2,err\n3,4\n", "line 3.*err.*--missing", {"missing": "err"}, [2, 0, 4]),
        ("name,u,v\na,1,2\nb,2,3\n", "line 2.*--coordinates", {"coordinates": "U"}, [2, 3]),
    ],
)
def test_ambiguity_names_the_flag_that_settles_it(tmp_path, content, words, options, expected):
    with pytest.raises(ValueError, match=words):
        loads(tmp_path, "a.csv", content)
    assert loads(tmp_path, "a.csv", content, **options)[1]["v"].nan_to_num().tolist() == expected


@pytest.mark.parametrize("cell", ["", "NaN", "about 1"])
def test_a_faulty_first_row_is_not_taken_for_the_header(tmp_path, cell):
    with pytest.raises(ValueError, match="line 2, column 't'"):
        loads(tmp_path, "a.csv", f"t,v\n{cell},5\n2,6\n3,7\n")


def test_layouts(tmp_path):
    for content in (
        "v,year\n5,1\n6,2\n",
        ",time,v\n0,1,5\n1,2,6\n",
        "Site,Paris\n\nt,v\n(s),(m)\n1,5\n2,6\nTotal,11\n",
        "sep=|\nt|v\n1|5\n2|6",
    ):
        series, fields = loads(tmp_path, "a.csv", content)
        assert series.points.tolist() == [[1], [2]] and {name: v.tolist() for name, v in fields.items()} == {
            "v": [5, 6]
        }


def test_western_code_page(tmp_path):
    with pytest.warns(UserWarning, match="--encoding"):
        series, fields = loads(tmp_path, "a.csv", "t;°C;lieu\r\n1;2,5;Orléans\r\n".encode("cp1252"))
    ft.save(tmp_path / "b.csv", series, {"°C": fields["°C"] + 1})
    assert (tmp_path / "b.csv").read_bytes() == "t;°C;lieu\r\n1;3,5;Orléans\r\n".encode("cp1252")


def test_other_columns_come_out_as_they_went_in(tmp_path):
    series, fields = loads(tmp_path, "a.csv", 'time,code,v,note\n1.0,007,1,"a, b"\n2.50,1e3,2,\n', fields="v")
    ft.save(tmp_path / "b.csv", series, {"v": 2 * fields["v"], "new": torch.tensor([5, 6])})
    assert (tmp_path / "b.csv").read_text() == 'time,code,v,note,new\n1.0,007,2.0,"a, b",5\n2.50,1e3,4.0,,6\n'


def test_text_never_becomes_a_formula(tmp_path):
    series, _ = loads(tmp_path, "a.csv", "t,v,note\n1,-2,=1+1\n2,+3,@cmd\n3,4,a;=2\n")
    ft.save(tmp_path / "b.tsv", series, {"=new": -torch.ones(3)})
    assert (tmp_path / "b.tsv").read_text().splitlines() == [
        "t\tv\tnote\t'=new",
        "1\t-2\t'=1+1\t-1.0",
        "2\t+3\t'@cmd\t-1.0",
        '"3"\t"4"\t"a;=2"\t"-1.0"',
    ]
    assert list(ft.load(tmp_path / "b.tsv")[1]) == ["v", "=new"]


def test_points_and_stations(tmp_path):
    cloud, field = ft.PointCloud(torch.rand(6, 3).double() + 1e6), torch.randn(6).double()
    ft.save(tmp_path / "a.csv", cloud, {"f": field})
    loaded, fields = ft.load(tmp_path / "a.csv")
    assert torch.equal(loaded.points, cloud.points) and torch.equal(fields["f"], field)
    stations, fields = loads(tmp_path, "b.csv", "id,name,Lon,Lat,height\n1,a,179.5,0,3\n2,b,-179.5,0,4\n")
    close(torch.pdist(stations.points), [111.19], 1e-4)
    assert list(fields) == ["height"]


@pytest.mark.parametrize(
    ("cells", "steps"),
    [
        (["29/03/58", "29/03/80", "29/03/01"], [8036, 7670]),
        (["2020-01", "2020-02", "2020-03"], [31, 29]),
        (["Dec-99", "Jan-00"], [31]),
        (["2020Q1", "2020Q2"], [91]),
        (["23:00:00", "29:00:00"], [0.25]),
        (["2020-01-01T00:00+06:00", "2020-01-01T00:00Z"], [0.25]),
        (["1/13/2020 6:00 AM", "1/13/2020 6:00 PM"], [0.5]),
    ],
)
def test_times(tmp_path, cells, steps):
    close(loads(tmp_path, "a.csv", "when,v\n" + "".join(f"{cell},1\n" for cell in cells))[0].points[:, 0].diff(), steps)


LEVELS = [f"{hour},{5 + hour / 8},{2 - hour / 4}" for hour in range(6)]


@pytest.mark.parametrize(
    "above",
    [
        [],
        ["Somewhere", "41.2,99.1,850,m,version,2"],
        ["2021,a dry year", ""],
        [f"# {line}. A column; its unit, and its source" for line in range(300)],
        [f"Remark {line} says what; where; and why" for line in range(300)],
    ],
)
@pytest.mark.parametrize(
    "below",
    [[], ["", "air: its heat (C)", "", "Made-up data, 2020-2021"], ["", "Source,an office,2021"], ["See,the,site,too"]],
)
@pytest.mark.parametrize("header", [["time,air,breeze"], []])
def test_a_preamble_and_a_legend_are_no_data(tmp_path, above, below, header):
    if len(above) == 300 and not header:
        above = [*above, ""]
    series, fields = loads(tmp_path, "table.csv", "\n".join([*above, *header, *LEVELS, *below]))
    assert series.points[:, 0].tolist() == list(range(6))
    assert [values[-1].item() for values in fields.values()] == [5.625, 0.75]
    assert not header or list(fields) == ["air", "breeze"]


def test_a_place_over_columns_of_numbers_is_no_row(tmp_path):
    text = " Somewhere\n 41.20 99.10 850\n" + "".join(f" {hour} 1.5 2.5 3.5 4.5\n" for hour in range(9))
    assert loads(tmp_path, "station.dat", text)[0].points[:, 0].tolist() == list(range(9))


def test_short_and_faulty_rows_are_still_data(tmp_path):
    for header in (["time,air,breeze"], []):
        series, fields = loads(tmp_path, "table.csv", "\n".join([*header, "-1,4.5", *LEVELS, "", "7"]))
        assert len(series) == 8 and list(fields.values())[1].isnan().tolist() == [True, *[False] * 6, True]
    with pytest.raises(ValueError, match="line 9"):
        loads(tmp_path, "table.csv", "\n".join(["time,air,breeze", *LEVELS, "", "6o,5.5,0.5"]))


def test_the_seconds_settle_the_decimal_mark(tmp_path):
    text = "time;flux\n" + "".join(f"2021-05-01T09:0{minute}:00.0;9.40{minute}\n" for minute in range(4))
    with pytest.warns(UserWarning, match="the decimal mark is that of its times"):
        assert loads(tmp_path, "sun.csv", text)[1]["flux"][1] == 9.401
    with pytest.raises(ValueError, match="two ways"):
        loads(tmp_path, "sun.csv", text.replace(":00.0", ":00"))


@pytest.mark.parametrize("subject", ["p{}", "{}"])
@pytest.mark.parametrize("time", ["timepoint", "time_point", "Time (s)", "t", "day", "frame", "elapsed_ms"])
def test_the_time_may_follow_a_subject(tmp_path, subject, time):
    rows = [f"{subject.format(who)},{1 + step // 4},{step},0.5\n" for who in range(3) for step in range(8)]
    series = loads(tmp_path, "trials.csv", f"subject,session,{time},signal\n" + "".join(rows))[0]
    assert series.points[:, 0].tolist() == list(range(8)) * 3


def test_a_first_column_in_no_order_gives_way_to_a_time(tmp_path):
    series, fields = loads(tmp_path, "trial.csv", "signal,timepoint\n1.5,0\n0.5,1\n2.5,2\n0.25,3\n")
    assert series.points[:, 0].tolist() == [0, 1, 2, 3] and list(fields) == ["signal"]
    assert list(loads(tmp_path, "run.csv", "distance,time (s)\n1.5,0\n2.5,1\n4,2\n")[1]) == ["time (s)"]


def test_rows_of_names_and_numbers_are_no_prose(tmp_path):
    rows = "".join(f"north upper left side {hour} 1.5\n" for hour in range(5))
    assert list(loads(tmp_path, "a.txt", "Stations, 2020\na b c d time level\n" + rows)[1]) == ["level"]
