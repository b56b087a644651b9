"""--time-format, and dates that can't be."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from support.reading import advised, read, refused, save, table

K = np.arange(30)
NOISE = np.random.default_rng(0).normal(size=30).round(3)
# 5 February 2024, at ten past midnight, so that most fields begin with a zero.
T0 = 1_707_091_800


def written(form, step=600):
    return [f"{datetime.fromtimestamp(T0, UTC) + timedelta(seconds=step * k):{form}}" for k in range(30)]


@pytest.mark.parametrize(
    ("in_file", "form"),
    [
        ("%d %m %Y %H:%M", "%d %m %Y %H:%M"),
        ("%a %b %d %T %Y", "%a %b %e %T %Y"),
        ("%d%m%y,%H%M", "%d%m%y %H%M"),
        ("%d%m%y,%H%M", "%d%m%y,%H%M"),
        ("%-d%m%Y,%-H%M", "%d%m%Y %H%M"),
        ("%y,%-j,%-H,%-M", "%y %j %H %M"),
        ("%d.%m,%Y,%H.%M", "%d.%m %Y %H.%M"),
        ("%m/%d/%Y,%I:%M %p", "%m/%d/%Y %I:%M %p"),
        ("%Y%m%d%H%M%S000", "%Y%m%d%H%M%S%f"),
        ("%F %T.000000000+0000", "%F %T.%f%z"),
        ("%F %T CET", "%F %T CET"),
    ],
)
@pytest.mark.parametrize("named", [False, True])
def test_a_format_reads_one_column_or_several(tmp_path, in_file, form, named):
    width = in_file.count(",") + 1
    path = table(tmp_path, "x," + ",".join("abcd"[:width]) + "\n", NOISE, written(in_file))
    result = read(path, time_format=form, time_column=f"2-{width + 1}" if named else None)
    assert (result.channels, result.notes) == (["x"], "")
    assert_array_equal(result.times, T0 + 600 * K)
    assert_array_equal(result.rows.ravel(), NOISE)


def test_zones_gaps_and_faults(tmp_path):
    cells = written("%d %m %Y %H:%M")
    cells[2] = ""
    options = {"time_format": "%d %m %Y %H:%M", "timezone": "Europe/Rome"}
    times = read(table(tmp_path, "at,x\n", cells, NOISE), **options).times
    assert (times[:4] - T0 + 3600).tolist() == [0, 600, 600, 1800]
    cells[5] = "05 39 2024 01:00"
    rows, message = refused(table(tmp_path, "at,x\n", cells, NOISE), **options)
    assert len(rows) == 5 and 'line 7: "05 39 2024 01:00"' in message and "--time-format" in message
    assert "fits no columns" in refused(table(tmp_path, "at,x\n", cells, NOISE), time_format="%Y/%m")[1]


def test_a_format_serves_json_and_long_tables(tmp_path):
    lines = (
        f'{{"at":"{at}","name":"{name}","value":{x}}}\n'
        for at, x in zip(written("%d_%m_%Y %R"), NOISE, strict=True)
        for name in "ab"
    )
    result = read(save(tmp_path, "".join(lines)), time_format="%d_%m_%Y %R")
    assert result.channels == ["a", "b"]
    assert_array_equal(result.times, T0 + 600 * K)


def test_the_note_on_unknown_times_gives_the_formats_that_fit(tmp_path):
    path = table(tmp_path, "Date/Time,x\n", written("%d %m %Y %H:%M"), NOISE)
    day_first, month_first = (read(path, **options).times for options in advised(read(path).notes))
    assert_array_equal(day_first, T0 + 600 * K)
    assert_array_equal(month_first, day_first + 87 * 86400)


@pytest.mark.parametrize("form", ["%a %b %d %H:%M:%S %Y", "%Y %m %d %I:%M %p", "%Y%m%d%H"])
def test_the_format_that_a_note_gives_reads_the_times(tmp_path, form):
    path = table(tmp_path, "time,x\n", written(form, 3600), NOISE)
    times = read(path, **advised(read(path).notes)[0]).times
    assert_array_equal(times // 3600, T0 // 3600 + K)


def test_no_format_is_made_up_around_words(tmp_path):
    assert "strptime's codes" in read(table(tmp_path, "time,x\n", written("0 days %T", 1), NOISE)).notes


@pytest.mark.parametrize(("fractions", "unit"), [(39 + 5000 * K, 1e-6), (20 * K, 1e-3)])
def test_a_fraction_in_a_column_of_its_own_is_a_count(tmp_path, fractions, unit):
    path = table(tmp_path, "", [8] * 30, [39] * 30, [41] * 30, fractions, NOISE)
    (options,) = advised(refused(path, time_column="1,2,3,4")[1])
    result = read(path, time_column="1,2,3,4", **options)
    assert result.channels == ["ch5"] and "no date" in result.notes and "--time-unit" in result.notes
    assert_allclose(result.times, 31181 + fractions * unit, rtol=0, atol=1e-9)
    assert_allclose(read(path, time_unit="ns", **options).times, 31181 + fractions * 1e-9, rtol=0, atol=1e-10)


def test_a_format_that_fits_twice_is_refused_with_both(tmp_path):
    path = table(tmp_path, "a,b,c,x\n", [1] * 30, [8] * 30, K, NOISE)
    choices = advised(refused(path, time_format="%H %M")[1])
    assert [read(path, time_format="%H %M", **each).times[1] for each in choices] == [4080, 28860]


@pytest.mark.parametrize("form", ["", "yyyy-mm-dd", "%Q", "%Y %m %m", "%I:%M", "%s", "%Y %"])
def test_a_bad_format_is_named(tmp_path, form):
    assert refused(table(tmp_path, "x\n", NOISE), time_format=form)[1].startswith("--time-format")


@pytest.mark.parametrize("bad", ["2024,39,5,1,0", "2024,2,30,1,0", "2024,2,5,25,0", "2024,2,5,1,75"])
@pytest.mark.parametrize(
    ("header", "given"), [("year,month,day,hour,minute,x\n", None), ("a,b,c,d,e,x\n", "1-5")]
)
def test_an_impossible_date_is_an_error(tmp_path, bad, header, given):
    cells = written("%Y,%-m,%-d,%-H,%-M")
    cells[7] = bad
    rows, message = refused(table(tmp_path, header, cells, NOISE), time_column=given)
    assert len(rows) == 7 and "line 9" in message


@pytest.mark.parametrize("options", [{}, {"time_format": "%Y %j"}])
def test_a_common_year_has_no_day_366(tmp_path, options):
    assert "line 3" in refused(save(tmp_path, "year,doy,x\n2023,365,1.5\n2023,366,2\n"), **options)[1]


def test_a_short_year_is_not_taken_for_the_first_century(tmp_path):
    path = table(tmp_path, "a,b,c,x\n", written("%y,%m,%d", 86400), NOISE)
    options = advised(refused(path, time_column="1-3")[1])[0]
    assert_array_equal(read(path, time_column="1-3", **options).times, T0 - 600 + 86400 * K)


def test_eight_digits_are_dates_only_if_they_can_be(tmp_path):
    days = written("%Y%m%d", 86400)
    result = read(table(tmp_path, "TIMESTAMP_START,TIMESTAMP_END,x\n", days, days, NOISE))
    assert result.channels == ["x"]
    assert_array_equal(result.times, T0 - 600 + 86400 * K)
    assert read(table(tmp_path, "timestamp,x\n", 20_240_205 + 20 * K, NOISE)).times[0] == 20_240_205
