import math
import time
from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dibit import InputError
from dibit_protocol import time_text
from dibit_protocol.time_text import parse_duration, parse_time, parse_zone
from dibit_protocol.values import MAX_TIME, MIN_TIME

NOON = datetime(2025, 6, 1, 12, tzinfo=UTC).timestamp()


@pytest.mark.parametrize(
    ("seconds", "spellings"),
    [
        (900, ["900", "900s", "15m", "15min", " 15 minutes ", ".25h", "0.25 hr", "900000ms"]),
        (1209600, ["2w", "2 weeks", "14d", "14 days"]),
        (5e-5, ["50us", "50\N{MICRO SIGN}s", "50\N{GREEK SMALL LETTER MU}s", "50000ns"]),
    ],
)
def test_durations(seconds, spellings):
    assert [parse_duration(text) for text in spellings] == pytest.approx([seconds] * len(spellings))


@pytest.mark.parametrize(
    "text", ["", "soon", "-5m", "1M", "1 month", "1y", "1h30m", "nan", "inf", "1,5h", "m"]
)
def test_what_is_no_duration_is_refused(text):
    with pytest.raises(InputError, match="is not a duration"):
        parse_duration(text)


@pytest.mark.parametrize(
    ("hours", "spellings"),
    [
        (0, [None, "UTC", "utc", "GMT", "Z", "+00:00", "UTC-0"]),
        (
            1,
            [
                "+1",
                "+01",
                "+0100",
                "+01:00",
                "+01:00:00",
                "UTC+1",
                "gmt+01:00",
                " 01:00",
                "UTC 1",
                "Etc/GMT-1",
            ],
        ),
        (2, ["Europe/Rome"]),
        (-3.5, ["-3:30", "-0330", "UTC-03:30"]),
    ],
)
def test_zones(hours, spellings):
    for name in spellings:
        zone = parse_zone(name)
        assert parse_time("2025-06-01 12:00", zone) == NOON - 3600 * hours, name
        assert parse_time("2025-06-01 12:00", parse_zone(time_text.show_zone(zone))) == NOON - 3600 * hours


@pytest.mark.parametrize("name", ["", "Mars/Olympus", "+24", "+01:60", "1", "Europe", "../x", "\0"])
def test_what_is_no_zone_is_refused(name):
    with pytest.raises(InputError, match="is not a time zone"):
        parse_zone(name)


def test_a_named_offset_is_not_taken_for_the_zone_of_that_name():
    assert time_text.show_zone(timezone(timedelta(hours=1), "CET")) == "+01:00"
    assert time_text.show_zone(ZoneInfo("Europe/Rome")) == "Europe/Rome"


@pytest.mark.parametrize(
    ("expected", "spellings"),
    [
        (NOON, ["now", " NOW ", "-0s", "2025-06-01T14:00+02:00", "2025-06-01T14:00 02:00", f"{NOON}"]),
        (NOON - 5400, ["-90m", "-90min", "-1.5h", "now-90m", "now - 1.5 hours"]),
        (NOON + 60, ["+1m", "now+60s", "now 1m"]),
        (-5, ["-5", "-5.0", "-.5e1"]),
    ],
)
def test_times(expected, spellings):
    assert [parse_time(text, now=NOON) for text in spellings] == [expected] * len(spellings)


def test_now_is_this_machines_unless_it_is_given():
    before = time.time()
    assert before - 60 <= parse_time("-1m") <= time.time() - 60


@pytest.mark.parametrize(
    "text", ["", "1h", " 1h", "now-5", "now1h", "--1h", "-1y", "nan", "1e18", "2025-13-01"]
)
def test_what_is_no_time_is_refused(text):
    with pytest.raises(InputError, match="is not a time"):
        parse_time(text)


def test_a_relative_time_stays_within_the_calendar():
    with pytest.raises(InputError, match="beyond the calendar"):
        parse_time("-999999w")


@given(st.integers(int(MIN_TIME), int(MAX_TIME)), st.integers(1, 9999 * 86400))
def test_what_is_shown_can_be_typed_again(moment, length):
    assert parse_time(time_text.show_time(moment)) == parse_time(time_text.show_clock(moment)) == moment
    assert parse_duration(time_text.show_duration(length)) == length
    assert math.isclose(parse_duration(time_text.show_rough_duration(length)), length, rel_tol=1e-3)
