"""Parquet and workbooks, and the formats that are refused by name."""

import gzip
import sys
from datetime import UTC, datetime, time, timedelta
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from support.reading import read, refused, save

START = datetime(2024, 5, 14, 8)
T0 = START.replace(tzinfo=UTC).timestamp()


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_parquet_from_pandas(tmp_path, zone):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(70_000, 2)), columns=["a", "b"])
    frame.index = pd.date_range(START, periods=70_000, freq="250ms", tz=zone)
    frame.assign(site=pd.Categorical(["Bern"] * 70_000)).to_parquet(
        path := tmp_path / "log", row_group_size=9000
    )
    result = read(path)
    assert (result.format, result.channels, result.notes) == ("Parquet", ["a", "b"], "")
    assert_array_equal(result.rows, frame)
    assert_array_equal(result.times, T0 - 9 * 3600 * bool(zone) + np.arange(70_000) / 4)


def test_a_data_frames_index_is_no_channel(tmp_path):
    pd.DataFrame({"a": [1.5, 0.5, 2]}, index=[7, 2, 4]).to_parquet(path := tmp_path / "log")
    assert read(path).channels == ["a"]


def test_parquet_types(tmp_path):
    columns = {
        "time": [timedelta(seconds=1.5), timedelta(seconds=3)],
        "n": [7, None],
        "price": [Decimal("1.25"), Decimal("-2.5")],
        "acc": [{"x": 1.5}, None],
        "f": pa.array([-99.9, 2], pa.float32()),
        "on": [True, False],
        "list": [[1], [2, 3]],
    }
    pq.write_table(pa.table(columns), path := tmp_path / "log")
    result = read(save(tmp_path, gzip.compress(path.read_bytes())), missing=["-99.9"])
    assert (result.channels, result.times.tolist()) == (["n", "price", "acc.x", "f"], [1.5, 3])
    assert_array_equal(result.rows, [[7, 1.25, 1.5, nan], [nan, -2.5, nan, 2]])
    assert "Parquet file can't be read" in refused(save(tmp_path, path.read_bytes()[:-9]))[1]


def test_parquet_tensors_are_left_out_and_a_wrong_count_of_rows_is_no_harm(tmp_path):
    tensors = pa.FixedShapeTensorArray.from_numpy_ndarray(np.ones((3, 2, 2)))
    nested = pa.StructArray.from_arrays([tensors, pa.array([1, 5, 2])], names=["t", "b"])
    pq.write_table(pa.table({"a": [1.5, 2, 0.5], "t": tensors, "s": nested}), path := tmp_path / "log")
    data = path.read_bytes()
    # In the footer, the count of 3 rows comes just before the list of one row group.
    uncounted = save(tmp_path, data.replace(b"\x16\x06\x19\x1c", b"\x16\x00\x19\x1c"))
    assert pq.read_metadata(uncounted).num_rows == 0
    for result in map(read, (path, uncounted)):
        assert (result.channels, list(result.left)) == (["a", "s.b"], ["t", "s.t"])
        assert result.rows.tolist() == [[1.5, 1], [2, 5], [0.5, 2]]


def workbook(folder, **sheets):
    book = openpyxl.Workbook(write_only=True)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path := folder / "log")
    return path


ROWS = [[START + timedelta(hours=8 * k, milliseconds=250), 1.234 + k % 2, k % 3] for k in range(6)]


def test_a_workbook_is_judged_like_text(tmp_path):
    log = [["Pump test"], [], ["time", 'flow\n"in"', "n"], [None, "l/s", "-"], *ROWS, [], [None, 1.7, 1]]
    path = workbook(tmp_path, Cover=[["Made on", 5]], Log=log, Empty=[], Later=[["x"], [1.5], [2]])
    result = read(path)
    assert (result.format, result.channels) == ('workbook, sheet "Log"', ['flow "in"', "n"])
    assert result.rows.tolist() == [row[1:] for row in ROWS]
    assert result.times.tolist() == [T0 + 0.25 + 8 * 3600 * k for k in range(6)]
    assert '"Cover", "Later", pass --sheet' in result.notes
    assert read(path, sheet="later").rows.tolist() == read(path, sheet="4").rows.tolist() == [[1.5], [2]]
    assert '"Cover", "Log"' in refused(path, sheet="Data")[1]
    assert "no rows of numbers" in refused(path, sheet="Empty")[1]


def test_a_workbook_with_dates_beside_times_and_a_bad_cell(tmp_path):
    rows = [[None, START.date(), time(8, k), k % 2 + 0.5] for k in range(4)]
    above = [[], [], [None, "Date", "Time", "x"]]
    assert read(workbook(tmp_path, Log=above + rows)).times.tolist() == [T0 + 60 * k for k in range(4)]
    rows[2][-1] = "oops"
    assert 'line 6: "oops" in column x' in refused(workbook(tmp_path, Log=above + rows))[1]


def test_a_chart_sheet_is_passed_over_and_durations_may_be_negative(tmp_path):
    book = openpyxl.Workbook()
    for row in [["time", "x"], *([timedelta(seconds=1.5 * k), k % 3] for k in range(-3, 4))]:
        book.active.append(row)
    book.create_chartsheet("Plot", 0).add_chart(openpyxl.chart.LineChart())
    book.save(path := tmp_path / "log")
    assert read(path).times.tolist() == [1.5 * k for k in range(-3, 4)]
    assert '"Plot" is a chart. Give --sheet one of "Sheet"' in refused(path, sheet="1")[1]


def test_a_password_is_named(tmp_path):
    locked = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1".ljust(1024, b"\0") + "EncryptedPackage".encode("utf-16-le")
    assert "locked with a password" in refused(save(tmp_path, locked))[1]


def test_without_the_extra_the_error_names_it(tmp_path, monkeypatch):
    pq.write_table(pa.table({"a": [1.5]}), parquet := tmp_path / "table")
    for module, path in (("pyarrow", parquet), ("python_calamine", workbook(tmp_path, Log=ROWS))):
        monkeypatch.setitem(sys.modules, module, None)
        assert 'pip install ".[files]"' in refused(path)[1]


@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("EDF", b"0".ljust(8) + b"X".ljust(160) + b"14.05.2408.00.00768     "),
        ("BDF", b"\xffBIOSEMI"),
        ("TDMS", b"TDSm\x0e\0\0\0"),
        ("HDF5", b"\x89HDF\r\n\x1a\n"),
        ("HDF5", b"A user block".ljust(512) + b"\x89HDF\r\n\x1a\n"),
        ("MAT", b"MATLAB 5.0 MAT-file"),
        ("MAT", b"MATLAB 7.3 MAT-file"),
        ("MAT", np.array([0, 20, 2, 0, 2], "<i4").tobytes() + b"x\0"),
        ("Feather", b"ARROW1\0\0"),
        ("miniSEED", b"000001D ANMO 00BHZIU\x07\xe8\0\x87"),
        ("miniSEED", b"000001Q HGN    BHZNL\xe8\x07\x87\0"),
    ],
)
def test_other_formats_are_never_taken_for_text(tmp_path, name, start):
    message = refused(save(tmp_path, start + b"\n1.5 2\n3 4\n" * 200))[1]
    assert name in message and "python -c" in message
