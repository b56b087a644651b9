"""Times, durations and time zones as people write and read them, alike in every command, call and route."""

import math
import re
import time
import unicodedata
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import TypeAlias

import numpy as np

from dibit_protocol.errors import InputError
from dibit_protocol.values import MAX_TIME, MIN_TIME

Duration: TypeAlias = str | float | timedelta

# Seconds in each unit, by the words that can mean nothing else, even in a column's name.
TIME_UNITS = {
    word: seconds
    for seconds, spellings in {
        1e-9: "ns nsec nsecs nanosec nanos nanosecond nanoseconds",
        1e-6: "us μs usec usecs microsec micros microsecond microseconds",
        1e-3: "ms msec msecs millisec millis millisecond milliseconds",
        1.0: "s sec secs second seconds",
        60.0: "min mins minute minutes",
        3600.0: "h hr hrs hour hours",
        86400.0: "d day days",
    }.items()
    for word in spellings.split()
}
_WEEK = 7 * 86400.0
_DURATION_UNITS = TIME_UNITS | {"": 1.0, "m": 60.0, "w": _WEEK, "week": _WEEK, "weeks": _WEEK}
# A century, which keeps the edges of intervals within the calendar.
_LONGEST_WIDTH = 100 * 366 * 86400
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

_DURATION = r"(?P<count>[0-9]{1,15}(?:\.[0-9]*)?|\.[0-9]+)\s*(?P<unit>[a-zμ]*)"
# A plus sign that wasn't escaped in a URL arrives as a space, so these three take a space for one.
_RELATIVE = rf"(?:(?i:now)\s*)?(?P<sign>[-+ ])\s*{_DURATION}"
_OFFSET = r"(?i:UTC|GMT)?(?P<sign>[-+ ])(?P<h>[0-9]{1,2})(?::?(?P<m>[0-5][0-9])(?::?(?P<s>[0-5][0-9]))?)?"
_SPACE_BEFORE_OFFSET = r"(:\d\d(?:\.\d+)?) (\d\d:?\d\d)$"


def _match_length(pattern: str, text: str) -> tuple[re.Match[str], float] | None:
    """The match of a pattern that holds a duration, and that duration's seconds."""
    # Normalized, as the micro sign and the Greek letter look the same.
    match = re.fullmatch(pattern, unicodedata.normalize("NFKC", text).strip())
    if not match or match["unit"] not in _DURATION_UNITS:
        return None
    return match, float(match["count"]) * _DURATION_UNITS[match["unit"]]


def parse_duration(text: str) -> float:
    """Seconds, from a number with a unit from ns to w, or with none for seconds.

    >>> parse_duration("1.5h"), parse_duration("15min"), parse_duration("2 days"), parse_duration("50ms")
    (5400.0, 900.0, 172800.0, 0.05)
    """
    if found := _match_length(_DURATION, text):
        return found[1]
    raise InputError(f"{text[:40]!r} is not a duration. Write it like 90s, 15m, 6h or 7d.")


def as_seconds(duration: Duration | np.timedelta64) -> float:
    """A duration as a Python caller gives it.

    >>> as_seconds("2min"), as_seconds(timedelta(minutes=2)), as_seconds(np.timedelta64(120 * 10**9, "ns"))
    (120.0, 120.0, 120.0)
    """
    if isinstance(duration, str):
        return parse_duration(duration)
    if isinstance(duration, timedelta):
        return duration.total_seconds()
    try:
        # `float` alone would take a count of nanoseconds for one of seconds.
        return float(duration / np.timedelta64(1, "s") if isinstance(duration, np.timedelta64) else duration)
    except (TypeError, ValueError):
        raise InputError(
            f'{duration!r:.40} is not a duration. Give seconds, a timedelta, or text such as "15m".'
        ) from None


def parse_seconds(given: object) -> object:
    """For a setting in seconds: text becomes a number, and the setting checks that or whatever else it is."""
    if not isinstance(given, str):
        return given
    try:
        return float(given)
    except ValueError:
        return parse_duration(given)


def parse_width(given: object) -> int:
    """The length of an interval or a bucket: whole seconds, given as a number or as a duration."""
    seconds = parse_duration(given) if isinstance(given, str) else given
    if (
        not isinstance(seconds, int | float)
        or not 1 <= seconds <= _LONGEST_WIDTH
        or abs(seconds - round(seconds)) > 1e-6
    ):
        raise InputError(
            f"{given!r:.40} can't be the length of an interval. Rows are placed to the second, so write "
            "whole seconds, such as 1s, 30m or 1d."
        )
    return round(seconds)


def seconds_from_now(text: str) -> float | None:
    """How far ahead a relative time lies, or None for any other text.

    It needs a unit, since a bare -5 is five seconds before 1970.

    >>> [seconds_from_now(text) for text in ("now", "-1h", "now+90s", "-5")]
    [0.0, -3600.0, 90.0, None]
    """
    if text.strip().lower() == "now":
        return 0.0
    found = _match_length(_RELATIVE, text)
    if not found or not found[0]["unit"]:
        return None
    match, seconds = found
    return -seconds if match["sign"] == "-" else seconds


def parse_time(text: str, zone: tzinfo = UTC, now: float | None = None) -> float:
    """Seconds since 1970, from such a number, from ISO 8601, or from a time relative to `now`.

    ISO 8601 is in `zone` unless it has an offset. `now` is this machine's unless it is given.

    >>> parse_time("1970-01-02T01:00+01:00"), parse_time("-1h", now=86400)
    (86400.0, 82800.0)
    """
    ahead = seconds_from_now(text)
    if ahead is None:
        seconds = _absolute_time(text, zone)
    else:
        seconds = (time.time() if now is None else now) + ahead
        if not MIN_TIME <= seconds <= MAX_TIME:
            raise InputError(f"{text[:40]!r} lies beyond the calendar, which has the years 1 to 9998.")
    if not MIN_TIME <= seconds <= MAX_TIME:
        raise InputError(
            f"{text[:40]!r} is not a time. Write it like 2026-01-31T14:00Z, -1h or now, "
            "or in seconds since 1970."
        )
    return seconds


def _absolute_time(text: str, zone: tzinfo) -> float:
    """NaN for text that is none."""
    try:
        return float(text)
    except ValueError:
        written = re.sub(_SPACE_BEFORE_OFFSET, r"\1+\2", text.strip())
    try:
        moment = datetime.fromisoformat(written)
        return moment.replace(tzinfo=moment.tzinfo or zone).timestamp()
    except (ValueError, OverflowError):
        return math.nan


def parse_zone(name: str | None) -> tzinfo:
    """From a name such as Europe/Rome, or an offset east of UTC such as +05:30 or UTC+1. None is UTC."""
    if name is None or name.upper() in ("UTC", "GMT", "Z"):
        return UTC
    # Here, as a sensor that names no zone needn't load it.
    from zoneinfo import ZoneInfo

    try:
        if match := re.fullmatch(_OFFSET, name):
            hours, minutes, seconds = (int(match[part] or 0) for part in "hms")
            offset = timedelta(hours=hours, minutes=minutes, seconds=seconds)
            return timezone(-offset if match["sign"] == "-" else offset)
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(
            f"{name[:40]!r} is not a time zone. Write it like Europe/Rome, or like +05:30."
        ) from None


def show_zone(zone: tzinfo) -> str:
    """A zone as every release takes it.

    >>> [show_zone(parse_zone(name)) for name in ("gmt", "UTC+1", "Europe/Rome")]
    ['UTC', '+01:00', 'Europe/Rome']
    """
    if not isinstance(zone, timezone):
        return str(zone)
    # Without the name that it may have: an offset called CET has no summer time, and the zone CET has.
    return str(timezone(zone.utcoffset(None))).removeprefix("UTC") or "UTC"


def _moment(seconds: float) -> datetime:
    # `datetime.fromtimestamp` refuses times before 1970 on Windows, and after 2038 on 32-bit systems.
    return _EPOCH + timedelta(seconds=float(seconds))


def show_time(seconds: float, timespec: str = "seconds") -> str:
    """ISO 8601 in UTC, to the precision of `timespec` as `datetime.isoformat` takes it.

    >>> show_time(86400.25), show_time(86400.25, "milliseconds")
    ('1970-01-02T00:00:00Z', '1970-01-02T00:00:00.250Z')
    """
    return _moment(seconds).isoformat(timespec=timespec).replace("+00:00", "Z")


def show_clock(seconds: float, zone: tzinfo = UTC, *, fraction: bool = False) -> str:
    """What a calendar and a clock in `zone` show, for a table or a sentence that names the zone.

    >>> show_clock(86400.25, parse_zone("+1")), show_clock(86400.25, fraction=True)
    ('1970-01-02 01:00:00', '1970-01-02 00:00:00.25')
    """
    local = _moment(seconds).astimezone(zone).replace(tzinfo=None)
    if fraction and local.microsecond:
        return local.isoformat(" ").rstrip("0")
    return local.isoformat(" ", "seconds")


def show_duration(seconds: int) -> str:
    """Exactly, as a user would write it in a flag.

    >>> show_duration(5400)
    '90m'
    """
    unit = next(unit for unit in "dhms" if not seconds % _DURATION_UNITS[unit])
    return f"{seconds // int(_DURATION_UNITS[unit])}{unit}"


def show_rough_duration(seconds: float) -> str:
    """To four digits, in the unit that reads best.

    >>> show_rough_duration(9000), show_rough_duration(90), show_rough_duration(0.02)
    ('2.5 h', '90 s', '20 ms')
    """
    for size, unit in ((86400, "days"), (3600, "h"), (60, "min")):
        if seconds >= 2 * size:
            return f"{seconds / size:.4g} {unit}"
    for part, unit in ((1.0, "s"), (1e-3, "ms")):
        # A step that jitter has made a little short of a unit still reads best in it.
        if seconds >= 0.999 * part:
            return f"{seconds / part:.4g} {unit}"
    return f"{seconds / 1e-6:.4g} µs"


def show_age(seconds: float) -> str:
    """
    >>> show_age(7300)
    '2 h ago'
    """
    for size, unit in ((86400, "d"), (3600, "h"), (60, "min")):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit} ago"
    return f"{max(seconds, 0):.0f} s ago"


def split_period(text: str) -> tuple[str | None, str]:
    """The two times of SINCE..UNTIL, still as text. SINCE may be left out.

    >>> split_period("-2h..-1h"), split_period("..2026-01-01")
    (('-2h', '-1h'), (None, '2026-01-01'))
    """
    ends = [each.strip() for each in text.split("..")]
    if len(ends) != 2 or not ends[1] or "..." in text:
        raise InputError(f"{text[:200]!r} is not a period. Write it like 2026-01-01T08:00..2026-01-01T12:00.")
    return ends[0] or None, ends[1]
