"""Windows of time, as people write them."""

import time
from datetime import UTC, tzinfo
from typing import NamedTuple, Self

from dibit_aggregator.fold.retention import CLOCK_TOLERANCE
from dibit_protocol.errors import InputError
from dibit_protocol.time_text import parse_duration, parse_time, seconds_from_now, show_time
from dibit_protocol.values import MAX_TIME, MIN_TIME


class Window(NamedTuple):
    """From `since` to `until`. A `live` one ends now, as far as clocks can be trusted to agree."""

    since: float = MIN_TIME
    until: float = MAX_TIME
    live: bool = False

    @classmethod
    def parse(
        cls, last: str | None = None, since: str | None = None, until: str | None = None, zone: tzinfo = UTC
    ) -> Self:
        """`last` counts back from `until`, or else from now. Alone, a `since` of -1h is a `last` of 1h."""
        if last is not None and since is not None:
            raise InputError("A window has either last or since, not both.")
        now = time.time()
        end = MAX_TIME if until is None else parse_time(until, zone, now)
        start = MIN_TIME if since is None else parse_time(since, zone, now)
        if last is not None:
            start = max((now if until is None else end) - parse_duration(last), MIN_TIME)
        relative_since = since is not None and seconds_from_now(since) is not None
        if until is None and start <= now and (last is not None or relative_since):
            return cls(start, now + CLOCK_TOLERANCE, live=True)
        if start > end:
            raise InputError(f"The window begins at {show_time(start)}, after its end at {show_time(end)}.")
        return cls(start, end)
