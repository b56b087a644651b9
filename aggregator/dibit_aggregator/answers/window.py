"""Windows of time, as people write them."""

import math
import re
import time
from datetime import UTC, datetime
from typing import NamedTuple, Self

from dibit_protocol.errors import InputError
from dibit_protocol.values import MAX_TIME, MIN_TIME

_UNITS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800}


def parse_duration(text: str) -> float:
    """Seconds, from a number with one of the units s, m, h, d and w.

    >>> parse_duration("1.5h")
    5400.0
    """
    if match := re.fullmatch(r"([0-9]{1,15}(?:\.[0-9]*)?)\s*([smhdw]?)", text.strip()):
        return float(match[1]) * _UNITS[match[2]]
    raise InputError(f"{text[:40]!r} is not a duration. Write it like 90s, 15m, 6h or 7d.")


def parse_time(text: str) -> float:
    """Seconds since 1970, from such a number or from ISO 8601, which is UTC unless it has an offset.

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
            seconds = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        except ValueError:
            seconds = math.nan
    if not MIN_TIME <= seconds <= MAX_TIME:
        raise InputError(
            f"{text[:40]!r} is not a time. Write it like 2026-01-31T14:00Z, or in seconds since 1970."
        )
    return seconds


def show_time(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="seconds").replace("+00:00", "Z")


class Window(NamedTuple):
    """From `since` to `until`, both included."""

    since: float = MIN_TIME
    until: float = MAX_TIME

    @classmethod
    def parse(cls, last: str | None = None, since: str | None = None, until: str | None = None) -> Self:
        """`last` counts back from `until`, or else from now."""
        if last is not None and since is not None:
            raise InputError("A window has either last or since, not both.")
        end = MAX_TIME if until is None else parse_time(until)
        start = MIN_TIME if since is None else parse_time(since)
        if last is not None:
            start = max((time.time() if until is None else end) - parse_duration(last), MIN_TIME)
        if start > end:
            raise InputError(f"The window begins at {show_time(start)}, after its end at {show_time(end)}.")
        return cls(start, end)
