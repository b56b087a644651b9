"""Windows of time, as people write them."""

import math
import re
import time
from datetime import UTC, datetime, tzinfo
from typing import NamedTuple, Self
from zoneinfo import ZoneInfo

from dibit_aggregator.fold.retention import CLOCK_TOLERANCE
from dibit_protocol.errors import InputError
from dibit_protocol.values import MAX_TIME, MIN_TIME

_UNITS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800}
_LONGEST_WIDTH = 100 * 366 * 86400


def parse_duration(text: str) -> float:
    """Seconds, from a number with one of the units s, m, h, d and w.

    >>> parse_duration("1.5h")
    5400.0
    """
    if match := re.fullmatch(r"([0-9]{1,15}(?:\.[0-9]*)?)\s*([smhdw]?)", text.strip()):
        return float(match[1]) * _UNITS[match[2]]
    raise InputError(f"{text[:40]!r} is not a duration. Write it like 90s, 15m, 6h or 7d.")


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


def show_duration(seconds: int) -> str:
    """
    >>> show_duration(5400)
    '90m'
    """
    unit = next(unit for unit in "dhms" if not seconds % _UNITS[unit])
    return f"{seconds // _UNITS[unit]}{unit}"


def parse_time(text: str, zone: tzinfo = UTC) -> float:
    """Seconds since 1970, from such a number or from ISO 8601, which is in `zone` unless it has an offset.

    >>> parse_time("1970-01-02T01:00+01:00")
    86400.0
    """
    try:
        seconds = float(text)
    except ValueError:
        try:
            # A plus sign that wasn't escaped in a URL arrives as a space.
            moment = datetime.fromisoformat(
                re.sub(r"(:\d\d(?:\.\d+)?) (\d\d:?\d\d)$", r"\1+\2", text.strip())
            )
            seconds = moment.replace(tzinfo=moment.tzinfo or zone).timestamp()
        except (ValueError, OverflowError):
            seconds = math.nan
    if not MIN_TIME <= seconds <= MAX_TIME:
        raise InputError(
            f"{text[:40]!r} is not a time. Write it like 2026-01-31T14:00Z, or in seconds since 1970."
        )
    return seconds


def parse_zone(name: str | None) -> tzinfo:
    """From a name such as Europe/Rome, or an offset such as +05:30. None is UTC."""
    # A plus sign that wasn't escaped in a URL arrives as a space.
    text = "+00:00" if name in (None, "UTC") else f"+{name[1:]}" if name.startswith(" ") else name
    try:
        zone = datetime.strptime(text, "%z").tzinfo if text[:1] in ("+", "-") else ZoneInfo(text)
    except (KeyError, ValueError, OSError):
        zone = None
    if zone is None:
        raise InputError(f"{text[:40]!r} is not a time zone. Write it like Europe/Rome, or like +05:30.")
    return zone


def show_time(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="seconds").replace("+00:00", "Z")


class Window(NamedTuple):
    """From `since` to `until`. A `live` one ends now, as far as clocks can be trusted to agree."""

    since: float = MIN_TIME
    until: float = MAX_TIME
    live: bool = False

    @classmethod
    def parse(
        cls, last: str | None = None, since: str | None = None, until: str | None = None, zone: tzinfo = UTC
    ) -> Self:
        """`last` counts back from `until`, or else from now."""
        if last is not None and since is not None:
            raise InputError("A window has either last or since, not both.")
        end = MAX_TIME if until is None else parse_time(until, zone)
        start = MIN_TIME if since is None else parse_time(since, zone)
        if last is not None:
            start = max((time.time() if until is None else end) - parse_duration(last), MIN_TIME)
            if until is None:
                return cls(start, time.time() + CLOCK_TOLERANCE, live=True)
        if start > end:
            raise InputError(f"The window begins at {show_time(start)}, after its end at {show_time(end)}.")
        return cls(start, end)
