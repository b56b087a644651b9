"""Columns that behave as clocks, and times that are easy to get wrong."""

import random
import re
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dibit_protocol.values import listing
from dibit_sensor.recordings.spelling import dates
from support.reading import read, refused, table

K = np.arange(40)
NOISE = np.random.default_rng(0).normal(size=40).round(3)
T0 = 1_715_673_600
START = datetime.fromtimestamp(T0, UTC)


def written(form, step, hours=0):
    return [f"{START + timedelta(hours=hours, seconds=step * k):{form}}" for k in range(40)]


CLOCKS = {
    "steady": K * 0.25,
    "jittered": (K * 20 + NOISE).round(2),
    "irregular": np.cumsum(np.abs(NOISE)).round(3),
    "stalling": T0 + K // 10,
    "wrapping": (K * 20 + 100) % 256,
    "hours and minutes": 800 + K // 6 * 100 + K % 6 * 10,
    "counting down": 500 - K,
    "with a gap": K + 100 * (K > 20),
}


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize("named", [False, True])
def test_every_clock_is_left_out_or_noted_wherever_it_stands(tmp_path, clock, named):
    names = ["a", "foo", "b", "bar"] if named else ["ch1", "ch2", "ch3", "ch4"]
    result = read(table(tmp_path, "a,foo,b,bar\n" * named, NOISE, CLOCKS[clock], -NOISE, CLOCKS[clock]))
    taken = [name for name in names[1::2] if name not in result.left]
    assert not taken or re.search(f"{listing(taken)} (was|were) taken as (a )?channel", result.notes)
    assert all(name in result.channels and f'"{name}"' not in result.notes for name in names[::2])


def test_a_smooth_signal_is_no_clock(tmp_path):
    assert not read(table(tmp_path, "a,b\n", np.sin(K / 3).round(3), np.cumsum(NOISE).round(3))).notes


@pytest.mark.parametrize(
    ("header", "columns", "times"),
    [
        ("X_Value", [K / 100], K / 100),
        ("Ticks [ms]", [K * 5], K / 200),
        ("FineTime", [1_500_000_000 + np.round(K * 1e6 / 120).astype(int)], 1500 + K / 120),
        ("FineTime", [1_900_000_000 + K * 10_000], 1900 + K / 100),
        ("timestamp", [T0 + K * 3600], T0 + K * 3600),
        ("timestamp", [T0 + K * 3602], T0 + K * 3602),
        ("unix time", [T0 + K * 10_000], T0 + K * 10_000),
        ("Unit_9D3F_Timestamp_Unix", [(T0 + K) * 1000], T0 + K),
        ("Rig_H_Timestamp", [T0 + K], T0 + K),
        ("US_timestamp", [T0 + K], T0 + K),
        ("created_at", [T0 + K], T0 + K),
        ("stamp.sec,stamp.nanosec", [T0 + K // 10, K % 10 * 10**8], T0 + K / 10),
        ("local,epoch", [written("%F %T", 1, -5), T0 + K], T0 + K),
        ("epoch,Date,Time", [T0 + K // 4, written("%F", 0.25, 9), written("%T.%f", 0.25, 9)], T0 + K / 4),
        ("local,logged", [written("%F %T", 1, -5), T0 + K], T0 + K),
        ("local,UTC", [written("%F %T", 1, -5), written("%F %T", 1)], T0 + K),
        ("Time +0200", [written("%F %T", 1, 2)], T0 + K),
        ("timestamp_node_d", [T0 + K], T0 + K),
        ("timestamp", [1_500_000_000 + K * 10_000 + K % 3 * 9], 1500 + K / 100 + K % 3 * 9e-6),
        ("boot time,at", [[T0 - 500] * 40, written("%F %T", 1)], T0 + K),
        ("exported,at", [["2024-06-01 10:00:00"] * 40, written("%F %T", 1)], T0 + K),
        ("at,ms", [written("%F %T", 0.1), K % 10 * 100], T0 + K / 10),
        ('"Date Time, GMT-07:00"', [written("%m/%d/%y %I:%M:%S %p", 900, -7)], T0 + K * 900),
        ("Time (UTC+5:30)", [written("%F %T", 1, 5.5)], T0 + K),
        ("time [Europe/Rome]", [written("%F %T", 1, 2)], T0 + K),
        ("Date,Time UTC+1", [written("%F", 1, 1), written("%T", 1, 1)], T0 + K),
        ("Year,DOY,HHMM", [[2024] * 40, written("%j", 1800), written("%-H%M", 1800)], T0 + K * 1800),
        ("year,Day of year,hour", [[2024] * 40, written("%j", 3600), written("%H", 3600)], T0 + K * 3600),
        ("year,doy", [[2024] * 40, 135.25 + K / 4], T0 - 7200 + K * 21600),
        ("Date,Time", [written("%F", 7), written("%H%M%S", 7)], T0 + K * 7),
        ("Date,Hour", [written("%F", 3600), written("%H", 3600)], T0 + K * 3600),
    ],
)
def test_times_are_found_and_are_no_channels(tmp_path, header, columns, times):
    result = read(table(tmp_path, f"{header},v\n", *columns, NOISE))
    assert result.channels == ["v"]
    assert_allclose(result.times, times, rtol=0, atol=2e-6)


def test_a_unit_that_was_guessed_is_noted_and_can_be_given(tmp_path):
    path = table(tmp_path, "time,v\n", K * 20, NOISE)
    assert "read as seconds" in read(path).notes and "--time-unit" in read(path).notes
    result = read(path, time_unit="µs")
    assert not result.notes and result.times[1] == 20e-6
    path = table(tmp_path, "timestamp,v\n", 45426 + (8 + K) / 24, NOISE)
    assert_array_equal(read(path).times, T0 + K * 3600)
    path = table(tmp_path, "timestamp,v\n", 45426 + K / 4, NOISE)
    assert "--time-unit serial" in read(path).notes and read(path).times[1] == 45426.25
    assert_array_equal(read(path, time_unit="serial").times, T0 - 8 * 3600 + K * 21600)


def test_the_year_may_come_first(tmp_path):
    path = table(tmp_path, "at,v\n", written("%y.%m.%d %T", 21600), NOISE)
    assert read(path).times is None and "dmy, mdy or ymd" in read(path).notes
    assert_array_equal(read(path, date_order="ymd").times, T0 + K * 21600)


def test_a_zone_that_is_not_used_is_noted(tmp_path):
    assert (
        "says CET. Pass --timezone" in read(table(tmp_path, "Time CET,v\n", written("%F %T", 1), NOISE)).notes
    )
    result = read(table(tmp_path, "Time GMT+2,v\n", written("%F %T", 1, 1), NOISE), timezone="+01:00")
    assert result.times[0] == T0 and "gives the zone +2" in result.notes


def test_sample_numbers_with_a_start_and_a_step_in_the_header(tmp_path):
    result = read(table(tmp_path, "X,CH1,CH2,t0,dt\nSample,V,V,-0.5,0.25\n", K, NOISE, NOISE + 50))
    assert result.channels == ["CH1", "CH2"]
    assert_array_equal(result.times, K / 4 - 0.5)


def test_settings_and_scratch_cells_beside_the_table(tmp_path):
    labels, settings = ["Points", "Step", "", "Gain"] + [""] * 36, [40, 0.25, "", 10] + [""] * 36
    result = read(table(tmp_path, "", labels, settings, K / 4, NOISE))
    assert result.channels == ["ch4"] and result.left["ch2"] == "cells beside the table"
    assert_array_equal(result.times, K / 4)
    assert read(table(tmp_path, "a,,\n", NOISE, [""] * 40, settings)).channels == ["a"]


def test_a_time_column_that_makes_no_time_is_refused(tmp_path):
    assert (
        "--time-column can't" in refused(table(tmp_path, "a,b,v\n", K + T0, K, NOISE), time_column="a,b")[1]
    )


@pytest.mark.parametrize(
    "form",
    ["%F %T", "%FT%T.%f%z", "%-m/%-d/%Y %-I:%M:%S %p", "%m.%d.%y %H.%M", " %d %b %Y %T,%f", "%Y%m%dT%H%M%SZ"],
)
def test_a_whole_column_is_parsed_as_its_cells_are(form):
    pick = random.Random(form)
    texts = [f"{START + timedelta(seconds=pick.uniform(0, 3e7)):{form}}" for _ in range(300)]
    for row in range(100, 300):
        texts[row] = "".join(pick.choice([c, c, c, c, "9", "6"]) if c.isdigit() else c for c in texts[row])

    def parse(text):
        return dates.parse_stamp(text, "mdy")

    found = np.column_stack(dates.parse_alike(texts, dates.STAMP, parse))
    expected = np.array([parse(text.strip()) or (None, None) for text in texts], dtype=float)
    parsed = ~np.isnan(found[:, 0])
    assert parsed[:100].all()
    assert_allclose(found[parsed], expected[parsed], rtol=0, atol=1e-4)
