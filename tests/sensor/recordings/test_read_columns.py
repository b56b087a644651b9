from datetime import UTC, datetime

import numpy as np
import pytest

from support.reading import read, refused, save

NOISE = np.random.default_rng(0).normal(size=40).round(3)
RAMP = np.arange(40)
START = datetime(2024, 1, 31, 13, 5, tzinfo=UTC).timestamp()


def beside_noise(folder, name, values):
    return save(folder, f"{name},x\n" + "".join(f"{a},{b}\n" for a, b in zip(values, NOISE, strict=False)))


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("position", RAMP),
        ("T", RAMP),
        ("T_min", RAMP / 2),
        ("Temperature", 20 + RAMP / 10),
        ("NO2", RAMP),
        ("t", 20 + NOISE),
        ("count", RAMP * 7 % 5),
        ("index", RAMP * 7 % 5),
        ("Rise time (ms)", 5 + NOISE),
        ("Frequency", 1.7e9 + NOISE),
        ("valve", RAMP % 2),
        ("level", RAMP * 0),
    ],
)
def test_real_channels_are_kept(tmp_path, name, values):
    result = read(beside_noise(tmp_path, name, values))
    assert result.channels == [name, "x"] and result.times is None
    assert result.rows[:, 0].tolist() == values.tolist()


@pytest.mark.parametrize(
    ("name", "values", "reason"),
    [
        ("RECORD", RAMP + 500, "a counter"),
        ("Sample no", RAMP * 2, "a counter"),
        ("Unnamed: 0", RAMP, "a counter"),
        ("n", RAMP, "a counter"),
        ("seq", RAMP % 32, "a counter"),
        ("sensor_id", RAMP % 3, "an identifier"),
        ("site", ["Bern"] * 40, 'text, such as "Bern"'),
        ("spare", [""] * 40, "empty"),
        ("t", RAMP / 10, "time"),
    ],
)
def test_other_columns_are_left_with_a_reason(tmp_path, name, values, reason):
    result = read(beside_noise(tmp_path, name, values))
    assert (result.channels, result.left) == (["x"], {name: reason})


def test_a_channel_may_start_late(tmp_path):
    result = read(save(tmp_path, "a;late;flat\n" + "1000000;;0\n" * 40_000 + "2;2,5;1\n"))
    assert result.channels == ["a", "late", "flat"]
    assert np.isnan(result.rows[:-1, 1]).all() and result.rows[-1].tolist() == [2, 2.5, 1]


def test_columns_by_name_number_and_range(tmp_path):
    path = save(tmp_path, 'id,"p, bar",b,c,site\n1,2,3,4,Bern\n')
    result = read(path, columns=["p, bar", "3-4,ID"])
    assert (result.channels, result.rows.tolist()) == (["p, bar", "b", "c", "id"], [[2, 3, 4, 1]])
    assert read(path, columns=["b"]).left["c"] == "not in --columns"
    assert '"Bern" in column site' in refused(path, columns=["site"])[1]


@pytest.mark.parametrize(
    ("name", "cell", "seconds"),
    [
        ("at", "2024-01-31 13:05:00", START),
        ("at", "2024-01-31T13:05:00.25Z", START + 0.25),
        ("at", "2024-01-31T15:05:00+02:00", START),
        ("at", "2024/01/31 13:05", START),
        ("at", "31.01.2024 13:05:00", START),
        ("at", "1/31/2024 1:05 PM", START),
        ("at", "31-Jan-2024 13:05:00", START),
        ("at", '"Jan 31, 2024 13:05"', START),
        ("at", "20240131T130500", START),
        ("Date,Time", "31/01/2024,13.05.00", START),
        ("Date,Time", "20240131,13:05", START),
        ("year,month,day,hour,minute", "2024,1,31,13,5", START),
        ("timestamp", "20240131130500", START),
        ("Date", "45322.5", START - 3900),
        ("timestamp", int(START), START),
        ("timestamp", int(START) * 1000 + 500, START + 0.5),
        ("time", int(START) * 10**9, START),
        ("Time (s)", 2.5, 2.5),
        ("time_ms", 2500, 2.5),
        ("millis", 2500, 2.5),
        ("t [min]", 2, 120),
        ("Time", "13:05:00", 47100),
    ],
)
def test_times(tmp_path, name, cell, seconds):
    result = read(beside_noise(tmp_path, name, [cell]))
    assert result.channels == ["x"]
    assert result.times.tolist() == pytest.approx([seconds], abs=1e-6, rel=0)


def test_the_line_of_units_scales_the_time(tmp_path):
    assert read(save(tmp_path, "Time,U\nms,V\n0,1.5\n10,2\n")).times.tolist() == [0, 0.01]


def test_day_and_month_are_settled_by_a_late_row_or_the_flag(tmp_path):
    text = "date,x\n" + "01/02/2024,1.5\n" * 30_000
    assert read(save(tmp_path, text + "01/31/2024,2\n")).times[0] == START - 47100 - 29 * 86400
    path = save(tmp_path, text)
    result = read(path)
    assert result.times is None and result.time_column is None and "--date-order" in result.notes
    assert read(path, date_order="dmy").times[0] == START - 47100 + 86400


def test_a_short_year_could_come_first(tmp_path):
    assert read(beside_noise(tmp_path, "date", ["24/01/30", "24/01/31"])).times is None


def test_local_times_through_the_repeated_hour(tmp_path):
    clocks = ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"]
    path = beside_noise(tmp_path, "at", [f"2024-10-27 {clock}:00" for clock in clocks])
    first = datetime(2024, 10, 26, 23, 30, tzinfo=UTC).timestamp()
    assert read(path, timezone="Europe/Rome").times.tolist() == [first + 1800 * n for n in range(6)]
    assert read(path, timezone="+02:00").times[0] == first


def test_a_time_of_day_runs_past_midnight(tmp_path):
    assert read(beside_noise(tmp_path, "time", ["23:59:59", "00:00:01"])).times.tolist() == [86399, 86401]


def test_gaps_and_faults_in_the_time(tmp_path):
    result = read(beside_noise(tmp_path, "time", [1, "", 3]))
    assert result.times.tolist() == [1, 1, 3] and "line 3" in result.notes
    path = beside_noise(tmp_path, "time", ["2024-02-28", "2024-02-30", "2024-03-01"])
    rows, message = refused(path)
    assert len(rows) == 1 and 'line 3: "2024-02-30" in column time' in message
    result = read(path, time_column="none")
    assert result.times is None and result.rows.shape == (3, 1)


def test_a_time_column_can_be_named(tmp_path):
    path = beside_noise(tmp_path, "clk", RAMP / 4)
    assert "--time-column clk" in read(path).notes
    result = read(path, time_column="clk")
    assert result.channels == ["x"] and result.times.tolist() == (RAMP / 4).tolist()
