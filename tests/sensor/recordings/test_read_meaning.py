"""What columns mean: none is lost to its name, and the advice of refusals and notes works when followed."""

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

from dibit_sensor.recordings import source
from support.reading import advised, read, refused, save, table

K = np.arange(40)
A, B, C = np.random.default_rng(0).normal(size=(3, 40)).round(2)
T0 = 1_715_673_600
DATES = pd.to_datetime(T0 + 60 * K, unit="s").astype(str)
PAIRED = T0 + 60 * (K // 2)
TWO = ["P1", "P2"] * 20


@pytest.mark.parametrize("label", ["pump", "name", "device"])
@pytest.mark.parametrize("name", ["state", "result", "data", "value"])
def test_a_wide_table_keeps_its_measurements_beside_any_name(tmp_path, label, name):
    path = table(tmp_path, f"time,{label},flow,head,{name}\n", PAIRED, TWO, A, B, K % 3)
    result = read(path)
    assert_array_equal(result.rows, np.column_stack([A, B, K % 3]))
    by_device = read(path, **advised(result.notes)[1])
    assert_array_equal(by_device.rows, result.rows.reshape(20, 6))


def test_a_measurement_named_as_values_makes_no_long_table(tmp_path):
    result = read(table(tmp_path, "time,pump,flow,reading\n", PAIRED, TWO, A, B))
    assert result.channels == ["flow", "reading"] and "--sensor-column pump" in result.notes


@pytest.mark.parametrize(("label", "beside"), [("pump", 192 * (K % 7 > 0)), ("parameter", B)])
def test_two_likely_readings_are_refused_with_both(tmp_path, label, beside):
    path = table(tmp_path, f"time,{label},value,q\n", PAIRED, TWO, A, beside)
    long, wide = (read(path, **options) for options in advised(refused(path)[1]))
    assert long.channels == ["P1", "P2"] and wide.channels == ["value", "q"]
    assert_array_equal(long.rows, A.reshape(20, 2))
    assert_array_equal(wide.rows, np.column_stack([A, beside]))
    assert read(path, columns=["P2"]).rows.ravel().tolist() == A[1::2].tolist()
    named = read(path, name_column=label)
    assert named.channels == ["P1", "P2"]
    assert read(path, **advised(named.notes)[0]).channels == ["P1.value", "P1.q", "P2.value", "P2.q"]


@pytest.mark.parametrize("levels", [0, 50])
def test_a_mode_that_flips_makes_no_series(tmp_path, levels):
    values = A + levels * (K % 2)
    path = table(tmp_path, "time,mode,value\n", T0 + 60 * K, ["idle", "heat"] * 20, values)
    assert_allclose(read(path).rows.ravel(), values)
    apart, pooled = (read(path, every="2m", **each) for each in advised(refused(path, every="2m")[1]))
    assert_allclose(apart.rows, values.reshape(20, 2))
    assert_allclose(pooled.rows.ravel(), values.reshape(20, 2).mean(axis=1))


def test_a_source_that_changes_makes_no_series(tmp_path):
    path = table(
        tmp_path, "time,source,value\n", DATES, ["mains"] * 15 + ["battery"] * 15 + ["mains"] * 10, A
    )
    assert_array_equal(read(path).rows.ravel(), A)


def test_a_counter_with_no_name_is_noted(tmp_path):
    path = table(tmp_path, "", DATES, 100 + K, A)
    assert read(path, **advised(read(path).notes)[0]).channels == ["ch2", "ch3"]


def test_numbers_in_brackets_are_not_advised_away_as_missing(tmp_path):
    path = table(tmp_path, "a,b\n", ["ERR", *A[1:38], "(3.1)", "(2)"], B)
    negative, positive, without = (read(path, **each) for each in advised(refused(path)[1]))
    assert_array_equal(negative.rows[:, 0], [nan, *A[1:38], -3.1, -2])
    assert_array_equal(positive.rows[:, 0], [nan, *A[1:38], 3.1, 2])
    assert without.channels == ["b"]


def test_a_column_that_is_mostly_in_brackets_is_noted_with_the_flag_that_reads_it(tmp_path):
    values = A - 1
    path = table(tmp_path, "a,b\n", [f"({-value:.2f})" if value < 0 else value for value in values], B)
    assert_allclose(read(path, **advised(read(path).notes)[0]).rows, np.column_stack([values, B]))


@pytest.mark.parametrize("head", ["Date,Time,x\n11/27/2013,{}", "Time,x\n11/27/2013 {}"])
def test_a_clock_that_drops_its_zeros_is_read(tmp_path, head):
    names, row = head.split("\n")
    clocks = ["16:8:36", "16:9:4", "16:21:4", "17:0:0"]
    result = read(table(tmp_path, f"{names}\n", [row.format(clock) for clock in clocks], A[:4]))
    assert (result.times - 1_385_568_000).tolist() == [516, 544, 1264, 3600]


def test_dates_are_not_used_alone_in_silence_beside_a_clock_that_cannot_be_read(tmp_path):
    path = table(tmp_path, "Date,Time,x\n", ["2024-05-14"] * 40, [f"08h{k:02}" for k in K], A)
    assert_array_equal(read(path, **advised(read(path).notes)[0]).times, T0 + 60 * K)


@pytest.mark.parametrize("other", [0 * K, 250 * K])
def test_no_other_column_stands_in_silently_for_dates_of_unknown_order(tmp_path, other):
    path = table(tmp_path, "DATE/TIME,MS,x\n", [f"01/02/2024 09:{k:02}:00" for k in K], other, A)
    result = read(path)
    assert "--date-order" in result.notes
    assert other.any() or result.times is None


def test_the_time_of_each_days_high_is_not_the_rows_time(tmp_path):
    days = K[1:8]
    path = table(tmp_path, "DAY,HIGH,TIME\n", days, A[:7], [f"{13 + day % 3}:30" for day in days])
    result = read(path)
    assert result.times is None
    assert_array_equal(read(path, **advised(result.notes)[0]).times, 86400 * days)


def test_days_that_have_yet_to_come_are_no_table_below_a_row(tmp_path):
    lines = ["DAY HIGH LOW DIR", *(f"{day} 2{day}.5 1{day}.5 NE" for day in range(1, 8)), *range(8, 32)]
    assert "looks like a row" in refused(table(tmp_path, "", lines))[1]
    assert_array_equal(read(table(tmp_path, "Run 1 256 12\n", A)).rows.ravel(), A)


@pytest.mark.parametrize("form", ["%d %m %Y %H:%M", "%Y%j-%H%M%S.%f", "%a %b %d %T %Y", "%S %M %H %d/%m/%y"])
def test_a_time_format_gives_each_row_its_own_time_and_knows_an_impossible_hour(tmp_path, form):
    seconds = T0 + 60 * 997 * K
    texts = list(pd.to_datetime(seconds, unit="s").strftime(form))
    assert_array_equal(read(table(tmp_path, "time,x\n", texts, A), time_format=form).times, seconds)
    texts[-1] = pd.Timestamp(T0, unit="s").strftime(form.replace("%T", "%H:%M:%S").replace("%H", "24"))
    assert "does not fit" in refused(table(tmp_path, "time,x\n", texts, A), time_format=form)[1]


RAMPS = {
    "EC (mS)": 1 + K / 50,
    "G [uS]": 1 + K / 50,
    "Latency (ms)": 5 + K / 10,
    "Run time (h)": 100 + K / 500,
    "second": np.abs(B),
    "Motor_Id": (100 * B).astype(int),
}


@pytest.mark.parametrize("name", RAMPS)
@pytest.mark.parametrize("times", [DATES, [text[11:] for text in DATES], T0 + 60 * K])
def test_a_measurement_is_kept_beside_a_time(tmp_path, name, times):
    result = read(table(tmp_path, f"{name},time,x\n", RAMPS[name], times, A))
    assert (result.channels, result.time_column) == ([name, "x"], "time")


def test_siemens_are_no_seconds_where_there_is_no_time(tmp_path):
    assert read(table(tmp_path, "EC (mS),x\n", RAMPS["EC (mS)"], A)).channels == ["EC (mS)", "x"]


def test_a_ramp_is_a_second_clock_only_if_it_keeps_pace(tmp_path):
    path = table(tmp_path, "", DATES, K / 20, 60 * K + 0.5, A)
    result = read(path)
    assert result.channels == ["ch2", "ch4"]
    without, with_both = (read(path, **options).channels for options in advised(result.notes))
    assert (without, with_both) == (["ch4"], ["ch2", "ch3", "ch4"])
    assert read(table(tmp_path, "at,Test time (min),x\n", DATES, K, A)).channels == ["x"]


def test_a_ramp_that_is_taken_for_the_time_is_noted(tmp_path):
    path = table(tmp_path, "Delay (ms),x\n", K / 2, A)
    result = read(path, **advised(read(path).notes)[0])
    assert (result.channels, result.times) == (["Delay (ms)", "x"], None)


def test_one_refusal_lists_all_bad_cells(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "BLOCK", 256)
    a, b = A.astype(object), B.astype(object)
    a[[3, 9, 20, 38]] = "∞", "-∞", "Over Range", "1e200"
    b[[5, 30, 35]] = "it's off", "-inf", "over range"
    path = table(tmp_path, "a,b,c\n", a, b, C)
    message = refused(path)[1].replace("""'it'"'"'s off'""", "off")
    missing, without = advised(message)
    assert sorted(missing["missing"]) == ["-inf", "-∞", "1e+200", "Over Range", "off", "∞"]
    result = read(path, missing=[*missing["missing"], "it's off"])
    assert np.isnan(result.rows).sum(axis=0).tolist() == [4, 3, 0]
    assert read(path, **without).channels == ["c"]


def test_too_many_bad_cells_to_name_are_not_half_listed(tmp_path):
    path = table(tmp_path, "a,b\n", [*A, *A, *(f"E{k}" for k in K)], [*B, *B, *B])
    (options,) = advised(refused(path)[1])
    assert read(path, **options).channels == ["b"]


def test_unavailable_and_unknown_are_missing_and_keep_their_row(tmp_path):
    states = A.astype(object)
    states[[3, 4, 24]] = "unavailable", "unknown", "Unknown"
    times = T0 + K % 20 * 60 + K // 20 * 7
    path = table(
        tmp_path, "entity_id,state,last_changed\n", sorted(TWO), states, pd.to_datetime(times, unit="s")
    )
    expected = np.where(np.isin(K, [3, 4, 24]), nan, A).reshape(2, 20).T
    assert_array_equal(read(path, **advised(refused(path)[1])[0]).rows, expected)


@pytest.mark.parametrize("spell", ["{sign} {size}", "{sign}   {size}", "{size}{minus}"])
@pytest.mark.parametrize("decimal", ".,")
def test_a_sign_may_stand_apart_or_last(tmp_path, spell, decimal):
    values = A - 0.8
    cells = [
        spell.format(sign="+-"[int(x < 0)], minus="-" * int(x < 0), size=f"{abs(x):.2f}") for x in values
    ]
    text = "".join(f"{cell};{b}\n" for cell, b in zip(cells, B, strict=True))
    assert_allclose(read(save(tmp_path, "a;b\n" + text.replace(".", decimal))).rows[:, 0], values)


@pytest.mark.parametrize("spell", ["({})", "<{}", "{} V", "{}%", "${}"])
@pytest.mark.parametrize("plain", [0, 10])
def test_numbers_with_marks_are_never_left_out_in_silence(tmp_path, spell, plain):
    cells = [x if k < plain else spell.format(x) for k, x in enumerate(np.abs(A))]
    result = read(table(tmp_path, "time,a,b\n", DATES, cells, B))
    assert result.notes.startswith('Column "a" was left out') and "\n" not in result.notes


def test_a_column_with_more_faults_than_numbers_is_noted(tmp_path):
    cells = [x if k % 3 == 0 else ["ERR", "OPEN", "SHORT"][k % 9 // 3] for k, x in enumerate(A)]
    path = table(tmp_path, "a,b\n", cells, B)
    assert_array_equal(read(path, **advised(read(path).notes)[0]).rows[:, 0], np.where(K % 3, nan, A))


def test_a_list_is_no_large_number(tmp_path):
    def with_status(text):
        return table(tmp_path, "a,status\n", A, [""] * 38 + [f'"{text}"'] * 2)

    assert read(with_status("101,102,103,104,105")).channels == ["a"]
    assert read(with_status("1,000,000,000,000"), thousands=",").rows[-1, 1] == 1e12
    path = with_status("101,102,103")
    number, without = (read(path, **options) for options in advised(refused(path)[1]))
    assert (number.rows[-1, 1], without.channels) == (101_102_103, ["a"])


def test_notes_of_one_kind_are_one(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "BLOCK", 1024)
    meters = [np.cumsum(np.abs(A) + k).round(2) for k in range(23)]
    markers = [
        np.where((k == K // 10) & (K % 2 == 0), marker, A) for k, marker in enumerate([999, -9999, 99])
    ]
    path = table(tmp_path, ",".join(f"m{k}" for k in range(26)) + "\n", *meters, *markers)
    clocks, missing = read(path).notes.split("\n")
    result = read(path, **advised(clocks)[0], **advised(missing)[0])
    assert result.channels == ["m23", "m24", "m25"] and np.isnan(result.rows).sum() == 15 and not result.notes


def test_many_new_names_are_one_note(tmp_path):
    text = "".join(f"time,a,b{k}\n{2 * k},1.5,2\n{2 * k + 1},0.5,1\n" for k in range(6))
    notes = read(save(tmp_path, text)).notes
    assert notes.count("has new names") == 1 and "4 more like it" in notes


@pytest.mark.parametrize("above", ["Devices,,,\n1000,,,\n,Plate,,\n", "100,,,\n", "Rate,,,\n100,Hz,,\n"])
def test_a_lone_number_above_the_names_is_no_row(tmp_path, above):
    path = table(tmp_path, f"{above}Frame,x,y,x\n,N,N,N\n", K // 10, A, B, C)
    result = read(path, **advised(read(path).notes.split("\n")[-1])[0])
    assert result.channels == ["x", "y", "x_2"]
    assert_array_equal(result.rows, np.column_stack([A, B, C]))


@pytest.mark.parametrize("top", ["", "-" * 20 + "\n"])
@pytest.mark.parametrize(
    "below", ["  1.5  2.5\n", "TOT  1.5  2.5\n", "\n  1.5  2.5\n" + "-" * 20 + "\nDays over 30: 2\n"]
)
def test_a_summary_under_a_rule_is_no_row(tmp_path, top, below):
    rows = "".join(f"{a}  {b}  {c}\n" for a, b, c in zip(A, B, C, strict=True))
    result = read(save(tmp_path, f"a  b  c\n{top}{rows}{'-' * 20}\n{below}"))
    assert_array_equal(result.rows, np.column_stack([A, B, C]))
    assert "below the rows" in result.notes


def test_whole_rows_under_a_rule_are_never_skipped(tmp_path):
    rule = "-" * 9 + "\n"
    result = read(save(tmp_path, f"a b\n{rule}" + "1.5 2\n2.5 1\n" * 5 + f"{rule}3 4\n"))
    assert len(result.rows) == 11 and "follows the rule on line 13" in result.notes


@pytest.mark.parametrize(
    "text",
    [
        "       Air   Wind   Wind\nTime  Temp  Speed    Dir\n"
        + "-" * 24
        + "\n0.5   21.5    3.5    180\n1.0  21.0    4.5    170\n",
        "\tAir\tWind\tWind\nTime\tTemp\tSpeed\tDir\n0.5\t21.5\t3.5\t180\n1.0\t21.0\t4.5\t170\n",
        "Time,Air,Wind,Wind\n,Temp,Speed,Dir\n0.5,21.5,3.5,180\n1.0,21.0,4.5,170\n",
    ],
)
def test_names_may_run_over_two_lines(tmp_path, text):
    path = save(tmp_path, text)
    result = read(path, **advised(read(path).notes)[0])
    assert result.channels == ["Air Temp", "Wind Speed", "Wind Dir"]
    assert (result.rows.tolist(), result.times.tolist()) == ([[21.5, 3.5, 180], [21, 4.5, 170]], [0.5, 1])
