import datetime as dt
import os
import subprocess
import sys
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from logged_plants import measured
from numpy.testing import assert_allclose, assert_array_equal

import recede as rc

NAN = np.nan
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def read(tmp_path):
    def call(text, *arguments, codec="utf-8", **options):
        (path := tmp_path / "log.csv").write_bytes(text.replace("|", "\n").encode(codec))
        return rc.read_log(path, *arguments, **options)

    return call


def write_somehow(path, rng, seconds, table):
    """One of many ways to save the table. Returns the options that its reader needs."""

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    separator, quote = pick(",", ";", "\t"), pick("", "", '"')
    comma = (separator != "," or quote) and pick(False, True)
    grouped = (separator != "," or quote) and pick(False, True)
    start = dt.datetime(2024, 1, 31, 23, 59, 30)
    stamp = pick(
        None,
        "none",
        "%Y-%m-%dT%H:%M:%S.%f",
        "%d.%m.%Y %H:%M:%S.%f",
        "%m/%d/%Y %I:%M:%S.%f %p",
        "%d/%m/%y %H:%M:%S.%f",
        "%d-%b-%y %H:%M:%S.%f",
        "%H:%M:%S.%f",
        "%Y/%m/%d %H:%M:%S.%f+0100",
    )

    def number(value):
        if np.isnan(value):
            return pick("", "Bad", "I/O Timeout", "#N/A", "NaN")
        text = format(value, pick(",.2f" if grouped else ".2f", ".8e", ".10g"))
        return text.translate(str.maketrans(".,", ",.")) if comma else text

    times = [(start + dt.timedelta(seconds=s)).strftime(stamp) if stamp else number(s) for s in seconds]
    case, style = pick(str, str.upper, str.lower), pick("{0}", "{0} ({1})", " {0}  [{1}] ", "row")
    names = [(pick("Time", "Timestamp", "Zeit"), "s"), ("Température", "°C"), ("Q1", "%"), ("State", "-")]
    rows = [[case(name) if style == "row" else style.format(case(name), unit) for name, unit in names]]
    rows += [[unit for _, unit in names]] * (style == "row")
    rows += [[time, *map(number, row), "Good"] for time, row in zip(times, table, strict=True)]
    order = [k for k in rng.permutation(4) if k or stamp != "none"]
    pad, end = pick("", "", " "), pick("", separator)
    lines = [(separator + pad).join(quote + row[k] + quote for k in order) + end for row in rows]
    lines.insert(rng.integers(3, len(lines) + 1), pick("", "  ", separator * 3))
    title = pick([], ["Rig 4, run 17", ""], [f"Exported{separator}2024-02-01", f"Rows{separator}12", ""])
    newline = pick("\n", "\r\n", "\r")
    text = newline.join(title + lines) + pick("", newline)
    path.write_bytes(text.encode(pick("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")))
    return {"dt": 7.5} if stamp == "none" else {"day_first": True} if stamp and "/%y" in stamp else {}


@pytest.mark.parametrize("seed", range(4))
def test_one_table_saved_in_many_ways(tmp_path, seed):
    rng = np.random.default_rng(seed)
    for _ in range(100):
        seconds = np.append(0, np.cumsum(rng.integers(12, 40, 11))) / 4
        table = (rng.normal(size=(12, 2)) * [3000, 20]).round(2)
        table[rng.integers(12), rng.integers(2)] = NAN
        options = write_somehow(tmp_path / "log.csv", rng, seconds.tolist(), table)
        with pytest.warns(UserWarning, match="has 1 missing"):
            log = rc.read_log(tmp_path / "log.csv", {"T": "Température", "Q": "Q1"}, **options)
        assert_array_equal(np.column_stack([log["T"], log["Q"]]), table)
        assert_allclose(log.time, 7.5 * np.arange(12) if "dt" in options else seconds, atol=1e-9)


@pytest.mark.parametrize(
    ("times", "message", "options", "expected"),
    [
        ("01/02/2024 23:59|02/02/2024 00:01", "Row 3.*day_first", {"day_first": True}, [0, 120]),
        ("01/02/2024|01/03/2024", "Row 3.*day_first", {"day_first": False}, [0, 86400]),
        ("24-03-14|24-03-15", "Row 3.*time_format", {"time_format": "%y-%m-%d"}, [0, 86400]),
        ("12:30|12:31", "Row 2.*%M:%S", {"time_format": "%M:%S"}, [0, 1]),
        ("23:59|00:01", "Row 2.*%H:%M", {"time_format": "%H:%M"}, [0, 120]),
        ("45365.5|45365.50001157", "Row 2.*spreadsheet", {"time_format": "spreadsheet"}, [0, 1]),
        ("45365.5|45365.51", "Row 2.*number", {"time_format": "number"}, [45365.5, 45365.51]),
        ("1710410400000|1710410400250", "Row 2.*unix ms", {"time_format": "unix ms"}, [0, 0.25]),
        ("0|2|1", "Row 4.*row 3.*sort=True", {"sort": True}, [0, 1, 2]),
        ("10:00:05|10:00:09|10:00:07", "Row 4.*sort=True", {"sort": True}, [0, 2, 4]),
        ("0|1|1", "Row 4.*row 3.*repeated=", {"repeated": "last"}, [0, 1]),
        ("0|soon|2", "Row 3.*'soon'.*dt=", {"dt": 3}, [0, 3, 6]),
        (
            "2024-10-27 02:40|2024-10-27 02:50|2024-10-27 02:00|2024-10-27 03:00",
            "Row 4.*timezone=",
            {"timezone": "Europe/Berlin"},
            [0, 600, 1200, 4800],
        ),
    ],
)
def test_ambiguous_times_name_the_option_that_settles_them(read, times, message, options, expected):
    text = "Time,y|" + times.replace("|", ",1|") + ",1"
    with pytest.raises(ValueError, match=message) as error:
        read(text, ["y"])
    assert "column 'Time'" in str(error.value)
    assert_allclose(read(text, ["y"], **options).time, expected)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("Time,y|01/02/2024 10:00,1|01/02/2024 10:01,2", {}, [0, 60]),
        ("Time,y|2024-03-31T01:59:00+01:00,1|2024-03-31T03:00:00+02:00,2", {}, [0, 60]),
        ("Time,y|1/31/2024 11:59:59 PM,1|2/1/2024,2", {}, [0, 1]),
        ("Time,y|11:59:59 AM,1|12:00:01 PM,2", {}, [0, 2]),
        ("Date;Time;y|31.12.2023;23:59:59,5;1|01.01.2024;00:00:01;2", {}, [0, 1.5]),
        ("when,y|2024-01-01 10:00,1|2024-01-01 10:30,2", {"time_unit": 3600}, [0, 0.5]),
        ("t (ms),y|500,1|750,2", {"time_unit": 1}, [0.5, 0.75]),
        ("Time (min),y|5,1|7,2", {}, [5, 7]),
        ("y,Ts,|1,4,|2,,", {}, [0, 4]),
        ("y|1|2", {"time": 0.5}, [0, 0.5]),
        ("# t   y|  0.5  1|  1.5  2", {}, [0.5, 1.5]),
        ("sep=;|t;y|0;1|3;2", {}, [0, 3]),
    ],
)
def test_times_that_can_be_read_in_one_way(read, text, options, expected):
    log = read(text, **options)
    assert_allclose(log.time, expected)
    assert list(log) == ["y"] and log["y"].tolist() == [1, 2]


def test_the_start_of_summer_time_is_pointed_out(read):
    text = "Time,y|" + "|".join(f"2024-03-31 {clock},1" for clock in ("01:57", "01:58", "01:59", "03:00"))
    with pytest.warns(UserWarning, match="Row 5.*timezone="):
        read(text)
    assert read(text, timezone="Europe/Berlin").time.tolist() == [0, 60, 120, 180]


@pytest.mark.parametrize(("rule", "value"), [("first", 2), ("last", 4), ("mean", 3)])
def test_repeated_times(read, rule, value):
    assert read("t,y|1,2|0,1|1,4|2,5", repeated=rule, sort=True)["y"].tolist() == [1, value, 5]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("1.234|2,5", [1234, 2.5]),
        ("1.234|0.500", [1.234, 0.5]),
        ("1,234|1,234.5", [1234, 1234.5]),
        ("1\u00a0234,5|\u22122", [1234.5, -2]),
        ("(5)|7-", [-5, -7]),
        ("40 %|12,5 %", [40, 12.5]),
        ("ON|off", [1, 0]),
    ],
)
def test_spellings_of_numbers(read, cells, expected):
    assert read("t;y|0;" + cells.replace("|", "|1;"))["y"].tolist() == expected


def test_a_point_before_three_digits_needs_proof(read):
    with pytest.raises(ValueError, match=r"Row 2, column 'y'.*1\.234 or 1234.*decimal="):
        read("t;y|0;1.234|1;987")
    assert read("t;y|0;1.234|1;987", decimal=",")["y"][0] == 1234
    assert read("t,y|0,1.234|1,987")["y"][0] == 1.234
    assert read("y|22,5|23", dt=1)["y"].tolist() == [22.5, 23]


def test_marks_are_missing_and_counted(read):
    with pytest.warns(
        UserWarning, match=r"'y' has 5 missing \(2 'Bad', 1 blank, 1 'inf', 1 '-999'\), first in row 2"
    ):
        log = read("t,y|0,Bad|1,|2,5|3,Bad|4,inf|5,-999", missing=[-999])
    assert_array_equal(log["y"], [NAN, NAN, 5, NAN, NAN, NAN])
    with pytest.warns(UserWarning, match="2 missing"):  # with no times, a row of marks keeps its place
        assert_array_equal(read("u,y|Bad,Bad|1,2|Bad,Bad|3,4", dt=1)["y"], [NAN, 2, NAN, 4])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("t,y,u|0,1,0|1,2,0|2,3", {}, "Row 4 is cut short"),
        ("t,y|0,1|t,y|1,2|Total,3", {}, r"2 row\(s\) are not samples.*3, 5"),
        ("n,y|0,1|1,2|Mean,1.5", {"dt": 1}, r"1 row\(s\) are not samples"),
        ("n,y|0,1||1,2", {"dt": 1}, "empty, and do not count"),
    ],
)
def test_rows_that_are_left_out_are_named(read, text, options, message):
    with pytest.warns(UserWarning, match=message):
        assert read(text, **options)["y"].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "log.csv: It is empty"),
        ("t,y", "no rows of data"),
        ("0,1|1,2|2,3", "no row of column names"),
        ("t,y|0,1,5|1,2,5", "Row 2 has 3 cells"),
        ("t,y|0,1.2.3|1,2", "Row 2, column 'y'"),
        ("t,y,y|0,1,2|1,3,4", "column 2.*column 3"),
        ("t,y (K),y (°C)|0,1,2|1,3,4", "whole header"),
        ("t,yy|0,1|1,2", "Did you mean 'yy'"),
        ("t,y|0,open|1,shut", "nor is any cell"),
        ("n,y|0,1|1,2", "time=.*dt="),
        ("Time,Elapsed,y|0,0,1|1,1,2", "'Time' or 'Elapsed'"),
        ('t,y,note|0,1,"a|1,2,b|2,3,c', "Row 2.*quot"),
        ("t,y|2024-01-01 10:00Z,1|2024-01-01 10:01,2", "Row 3.*not written like"),
        ("t,y|0,\x00\x01|1,2", "not a text file"),
        ("PK\x03\x04 and no more", "workbook"),
    ],
)
def test_what_cannot_be_read_is_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text, ["y"])


def test_names_that_differ_only_in_case_stay_apart(read):
    log = read("t,T,c[0],c[1]|0,300,1,2|1,301,3,4", {"T": "T", "c": ["c[0]", "c[1]"]})
    assert (log.time.tolist(), log["T"].tolist(), log["c"].tolist()) == ([0, 1], [300, 301], [[1, 2], [3, 4]])


@pytest.mark.parametrize(
    ("codec", "header"), [("cp1251", "Температура"), ("cp1250", "Průtok"), ("cp932", "温度")]
)
def test_a_wanted_header_tells_the_code_page(read, codec, header):
    assert read(f"t;{header}|0;1,5|1;2", {"y": header}, codec=codec)["y"].tolist() == [1.5, 2]


def test_a_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "log.xlsx"
    start = dt.datetime(2024, 2, 1, 23, 59, 59)
    for row in (["Rig 4"], [], ["Timestamp", "T1"], [None, "°C"]):
        book.active.append(row)
    for k, value in enumerate([1.234, "2,5", "Bad"]):
        book.active.append([start + dt.timedelta(seconds=k), value])
    notes = book.create_sheet("Notes")
    notes["A1"], notes["A2"] = "Exported by the rig", "Level in m"
    book.create_sheet("Empty")
    book.save(path)
    with pytest.warns(UserWarning, match="first in row 7"):
        log = rc.read_log(path)
    assert_array_equal([log.time, log["T1"]], [[0, 1, 2], [1.234, 2.5, NAN]])
    assert log.units["T1"] == "°C"
    other = book.create_sheet("Second")
    for row in (["Time", "T1"], [dt.time(10, 0, 0), 1], [dt.time(10, 0, 30), 2]):
        other.append(row)
    book.save(path)
    with pytest.raises(ValueError, match="sheet="):
        rc.read_log(path)
    assert rc.read_log(path, sheet="Second").time.tolist() == [0, 30]
    other["XFD1000000"] = 1
    book.save(path)
    with pytest.raises(ValueError, match="row 1,000,000 and column 16,384"):
        rc.read_log(path, sheet="Second")


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-03-31 01:59:59", periods=3, freq="s", tz="Europe/Berlin"),
        pd.to_timedelta([86399, 86400, 86401], unit="s"),
        pd.Index([0, 1, 2], name="time"),
        pd.Index([0.0, 1.0, 2.0]),
    ],
)
def test_a_frame(index):
    frame = pd.DataFrame({"y (m)": pd.array([0.1 + 0.2, None, 3]), "on": [True, False, True]}, index)
    with pytest.warns(UserWarning, match="1 blank"):
        log = rc.read_log(frame)
    assert_array_equal([log.time, log["y"], log["on"]], [[0, 1, 2], [0.1 + 0.2, NAN, 3], [1, 0, 1]])
    with warnings.catch_warnings(action="ignore"):
        assert rc.read_log(log.to_pandas()).to_pandas().equals(log.to_pandas())


def test_a_huge_file_is_refused_by_its_size(tmp_path):
    (path := tmp_path / "huge.csv").touch()
    os.truncate(path, 501_000_000)
    with pytest.raises(ValueError, match="501 MB, and the limit is 500 MB"):
        rc.read_log(path)


def test_the_measured_logs_load_unedited():
    sine = rc.read_log(measured("tclab_sine_test_5min_period.csv"))
    assert (len(sine), sine.time[-1], list(sine)) == (901, 900.01, ["T1", "T2", "Q1", "Q2"])
    steps = rc.read_log(measured("tclab_two_heater_steps.csv"))
    assert (len(steps), steps["Temperature 1"][0], steps.units["Heater 2"]) == (599, 20.83, "%")
    tanks = rc.read_log(measured("cascaded_tanks.csv"))
    assert (len(tanks), tanks.time[1], tanks["yVal"][-1]) == (1024, 4, 3.7179)


def test_a_log_is_a_snapshot_with_missing_values():
    values = np.array([1.0, 2.0, 3.0])
    log = rc.Log(np.array([0, 1, 3], "datetime64[m]"), {"a": values, "b": [None, 1, 2]})
    values[0] = 9
    assert_array_equal([log.time, log["a"], log["b"]], [[0, 60, 180], [1, 2, 3], [NAN, 1, 2]])
    assert log[1:].time.tolist() == [60, 180]


@pytest.mark.parametrize(
    ("time", "column", "message"),
    [
        ([0, 0], [1, 2], r"time\[1\]"),
        ([0, NAN], [1, 2], r"time\[1\]"),
        ([0, 1], [1], "'y' needs a row"),
        ([0, 1], [1, np.inf], "'y' is infinite"),
        ([0, 1], ["1", "2"], "'y' must hold numbers"),
    ],
)
def test_a_bad_log_is_refused(time, column, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rc.Log(time, {"y": column})


def test_the_readers_are_loaded_only_when_used():
    code = "import recede, sys; assert not {'pandas', 'python_calamine'} & {*sys.modules}"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("first", "second", "spelling", "seconds"),
    [
        ("20240131", "20240201", "%Y%m%d", 86400),
        ("202401312359", "202402010000", "%Y%m%d%H%M", 60),
        ("20240131235959", "20240201000000", "%Y%m%d%H%M%S", 1),
    ],
)
def test_a_date_with_its_digits_run_together_is_not_taken_for_a_count(read, first, second, spelling, seconds):
    text = f"time,y|{first},1|{second},2"
    with pytest.raises(ValueError, match=f'time_format="{spelling}"'):
        read(text)
    assert read(text, time_format=spelling).time.tolist() == [0, seconds]


def test_time_unit_is_never_ignored(read):
    assert read("y,Ts (s)|1,30|2,|3,", time_unit=60).time.tolist() == [0, 0.5, 1]
    with pytest.raises(ValueError, match="time_unit= cannot apply"):
        read("y|1|2", dt=30, time_unit=60)
