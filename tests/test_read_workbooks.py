"""The less usual workbooks. Those in workbooks/ were written by xlwt, pyxlsbwriter and odfpy."""

import struct
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import recede as rc

RIG = Path(__file__).with_name("workbooks") / "rig"
each_kind = pytest.mark.parametrize("suffix", [".xls", ".xlsb", ".ods"])


def rewritten(suffix, path, change):
    with zipfile.ZipFile(RIG.with_suffix(suffix)) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)))
    return path


@each_kind
def test_dates_numbers_switches_and_marks(suffix):
    with pytest.warns(UserWarning, match=r"1 'Bad'\), first in row 5"):
        log = rc.read_log(RIG.with_suffix(suffix), sheet="Dates")
    assert_array_equal(log.time, [0, 1, 2, 86402])
    assert_array_equal([log["T1"], log["Pump"]], [[1.234, -2, np.nan, 1e-7], [1, 0, 1, 1]])
    assert log.units["T1"] == "°C"


@each_kind
def test_a_sheet_is_chosen(suffix):
    with pytest.raises(ValueError, match="'Dates', 'Numbers'"):
        rc.read_log(RIG.with_suffix(suffix))
    with pytest.warns(UserWarning, match="1 blank"):
        log = rc.read_log(RIG.with_suffix(suffix), sheet=1, time_unit=1)
    assert_array_equal([log.time, log["Flow"]], [[0, 30, 60], [12345.678, np.nan, 3]])


def test_durations_may_pass_a_day():
    assert rc.read_log(RIG.with_suffix(".ods"), sheet="Durations").time.tolist() == [0, 1, 3601.5]


def test_a_stray_cell_far_away_is_refused(tmp_path):
    empty = b'<table:table-cell table:number-columns-repeated="1024"/>'
    stray = empty + b'<table:table-cell office:value-type="float" office:value="1"/>'
    with pytest.raises(ValueError, match="row 1,048,006 and column 1,025"):
        rc.read_log(rewritten(".ods", tmp_path / "far", lambda data: data.replace(empty, stray)), sheet=0)

    def widened(data):
        start, record, end = data.partition(b"\x94\x01\x10")
        return start + record + struct.pack("<4I", 0, 999_999, 0, 999) + end[16:] if record else data

    with pytest.raises(ValueError, match="row 1,000,000 and column 1,000"):
        rc.read_log(rewritten(".xlsb", tmp_path / "far", widened), sheet=0)


@each_kind
@pytest.mark.filterwarnings("ignore")
def test_damage_is_a_value_error_that_names_the_file(suffix, tmp_path):
    content, path, refused = RIG.with_suffix(suffix).read_bytes(), tmp_path / "torn", 0
    for start in range(8, len(content), len(content) // 60):
        path.write_bytes(content[:start] + bytes(4) + content[start + 4 :])
        try:
            rc.read_log(path, sheet=0)
        except ValueError as error:
            assert str(error).startswith("torn: ")
            refused += 1
    assert refused
