"""When a frame is due, and how often the aggregator should expect one."""

import math
from contextlib import suppress
from typing import TypeAlias

from dibit_protocol.errors import InputError
from dibit_protocol.time_text import Duration, as_seconds

# Text is a duration or "auto".
MaxDelay: TypeAlias = Duration | None


class _Default(float):
    """A default that can be told from the same number given on purpose."""


DEFAULT_DELAY: float = _Default(2)
_LONGEST_AUTO = 900.0
# What a frame may cost beyond its bits, as a share of them.
_SURCHARGE = 0.25
# Headers and reply, until a request has shown them to be more, as they are behind a proxy.
_REQUEST_BYTES = 260
# A message around one frame, and a frame's fields for each channel.
_MESSAGE_BYTES = 170
_CHANNEL_BYTES = 12
# The fixed codes, and beside them the adaptive scheme's ranges and the rows' times.
_CODE_BITS = 2.0
_SIDE_BITS = 0.19


def _longest_delay(max_delay: MaxDelay) -> float:
    if max_delay is None:
        return math.inf
    with suppress(InputError):
        if (seconds := as_seconds(max_delay)) > 0:
            return seconds
    raise InputError(f'max_delay must be above 0, such as 2 or "500ms", or "auto", not {max_delay!r}.')


class Pace:
    """`interval` is the most seconds to expect between frames, or None while that is unknown."""

    def __init__(self, max_delay: MaxDelay, channels: int, bits: float | None, rate: float | None) -> None:
        if bits and max_delay is DEFAULT_DELAY:
            max_delay = "auto"
        self.auto = max_delay == "auto"
        self.longest = _LONGEST_AUTO if self.auto else _longest_delay(max_delay)
        self.bits = bits
        self._channels = channels
        row_seconds = 1 / rate if rate else 0
        self._least = max(self.longest, row_seconds) if math.isfinite(self.longest) else None
        self.interval = self._least
        self._last: float | None = None
        self._shown = 0.0

    def wait(self, rows: int, age: float, overhead: int) -> float:
        """Seconds until a frame of this many rows and this age may be due. It is due at 0 or less."""
        if not self.auto:
            return self.longest - age
        if rows >= self.paying_rows(overhead):
            # Never more often than by default: longer frames are cheaper for both ends.
            return DEFAULT_DELAY - age
        return min(self.longest - age, 1.0)

    def paying_rows(self, overhead: int) -> int:
        """The rows from which a frame pays for a request with `overhead` bytes of headers and reply."""
        request = 8 * max(overhead, _REQUEST_BYTES)
        fields = 8 * (_MESSAGE_BYTES + _CHANNEL_BYTES * self._channels)
        if self.bits:
            # A budget covers the fields, which must leave most of it to the values.
            entries = max(request, fields) / (_SURCHARGE * self.bits)
        else:
            entries = (request + fields) / (_SURCHARGE * _CODE_BITS - _SIDE_BITS)
        return math.ceil(entries / self._channels)

    def note_frame(self, now: float) -> None:
        """Rows may come more rarely than `max_delay`, which only their frames can show.

        Each change costs a header, so `interval` moves in large steps. One long pause is forgotten in time.
        """
        gap = 0 if self._last is None else now - self._last
        self._last = now
        expected = self.interval or DEFAULT_DELAY
        if gap > 1.5 * expected:
            self.interval = float(math.ceil(gap))
        elif self.interval and now - self._shown > 4 * expected and gap < expected / 2:
            self.interval = max(self._least or DEFAULT_DELAY, math.ceil(gap))
        if gap >= expected / 2:
            self._shown = now
