"""When messages become rows: once the channels are known, and with --every once their interval is over."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dibit._devices.subscription import Reporter
from dibit._send.live.messages import Message, Naming
from dibit._send.live.reading import HOUR, Reader, Reading, averaged
from dibit_protocol.errors import InputError
from dibit_protocol.time_text import show_rough_duration
from dibit_protocol.values import Floats, listing
from dibit_sensor.recordings import ReadOptions
from dibit_sensor.recordings.advice import argument
from dibit_sensor.recordings.columns.sentinels import Sentinels
from dibit_sensor.recordings.long.pivot import on_grid
from dibit_sensor.recordings.options import interval

# The first messages are gathered for this long, or for two intervals, to find the channels.
LISTENING = 2.0
# How long a message may take from the network's thread to this one.
_SLACK = 0.25
# So many messages with no row among them are a mistake in the flags.
_MOST_HELD = 100_000
_NEEDS_EVERY = "bare numbers on a topic each need --every to line them up into rows, such as --every 10s."


class _Waiting(NamedTuple):
    place: int
    arrived: float
    reading: Reading


class Lined(NamedTuple):
    """Each sensor's new rows and their times, and the places of the messages that are done with."""

    rows: dict[str | None, tuple[Floats, Floats]]
    places: list[int]


class Liner:
    """`channels` is empty until the first row. No message is given up before that, as a flag may be wrong.

    `known` are the channels, unless they are to be found. `adapt` then has the last word on them.
    """

    def __init__(
        self,
        naming: Naming,
        options: ReadOptions,
        known: list[str],
        adapt: Callable[[list[str]], list[str]],
        reporter: Reporter,
        tell: Callable[[str], None],
    ) -> None:
        self.channels: list[str] = []
        self.skipped = 0
        self._known = known
        self._adapt = adapt
        self._every = options.every
        self._step = interval(options.every)
        self._time_keys = naming.time_keys
        self._takes_bare = bool(options.every) or not naming.names_series or len(known) == 1
        self._reader = Reader(options, naming.time_keys, reporter, tell)
        self._reporter = reporter
        self._tell = tell
        self._unread: dict[int, Message] = {}
        self._intervals: dict[tuple[str | None, float], list[_Waiting]] = defaultdict(list)
        self._started = time.time()
        self._next_try: float | None = None
        self._tried = 0
        self._sentinels: Sentinels | None = None

    @property
    def held(self) -> int:
        """The messages that are in no row yet."""
        return len(self._unread) + sum(map(len, self._intervals.values()))

    def add(self, place: int, message: Message) -> None:
        self._unread[place] = message
        if not self._is_usable(message):
            self._reporter.warn(f"{message.topic[:200]} gives no row: {_NEEDS_EVERY}", "bare", HOUR)
        elif self._next_try is None:
            self._begin_listening(message)

    def _is_usable(self, message: Message) -> bool:
        return self._takes_bare or not message.is_bare

    def _begin_listening(self, first: Message) -> None:
        length = 0 if self._known else max(LISTENING, 2 * (self._step or 0))
        left = length - min(max(time.time() - first.arrived, 0), length)
        self._next_try = time.monotonic() + left
        if left > LISTENING:
            self._tell(f"Gathering messages for {show_rough_duration(length)}, to find the channels.")

    def take(self, now: float) -> Lined:
        """All that came before `now` must have been added. At infinity, every interval is over."""
        if not self.channels and not self._settle(at_once=now == math.inf):
            return Lined({}, [])
        usable = {place: each for place, each in self._unread.items() if self._is_usable(each)}
        readings = dict(zip(usable, self._reader.read(list(usable.values()), self.channels), strict=True))
        self._note_markers([reading.values for reading in readings.values() if reading])
        places = []
        for place, message in self._unread.items():
            if reading := readings.get(place):
                start = float(on_grid(np.array(reading.time), self._step)) if self._step else 0
                self._intervals[message.sensor, start].append(_Waiting(place, message.arrived, reading))
            else:
                places.append(place)
                self.skipped += 1
        self._unread = {}
        due: dict[str | None, list[Reading]] = defaultdict(list)
        for sensor, start in [
            key for key, some in self._intervals.items() if self._is_over(key[1], some, now)
        ]:
            waiting = self._intervals.pop((sensor, start))
            due[sensor] += [each.reading for each in waiting]
            places += [each.place for each in waiting]
        return Lined({sensor: self._rows(sensor, some) for sensor, some in due.items()}, places)

    def _note_markers(self, rows: list[Floats]) -> None:
        """Of the values as they came, since an average would hide a marker."""
        if not rows:
            return
        self._sentinels = self._sentinels or Sentinels(len(self.channels))
        for place, value in self._sentinels.add(np.array(rows)):
            name = self.channels[place]
            flag = argument(f"{name}={value:.15g}")
            self._tell(
                f"Note: {value:.15g} recurs in {listing([name])}, unlike the other values there. If it marks "
                f"a missing value, pass --missing {flag}."
            )

    def _is_over(self, start: float, waiting: Sequence[_Waiting], now: float) -> bool:
        if not self._step:
            return True
        if self._time_keys:
            # Devices' clocks may be off, and after a restart the broker may still have the rest.
            return now >= max(waiting[0].arrived, self._started) + max(2 * self._step, LISTENING)
        return now >= start + self._step + _SLACK

    def _rows(self, sensor: str | None, readings: list[Reading]) -> tuple[Floats, Floats]:
        if self._every:
            values, times = averaged(readings, self._every)
        else:
            values = np.array([reading.values for reading in readings])
            times = np.array([reading.time for reading in readings])
        if lacking := [self.channels[place] for place in np.flatnonzero(np.isnan(values).any(axis=0))]:
            whose = "Some rows" if sensor is None else f'Some rows of "{sensor[:100]}"'
            remedy = "that is slower than --every" if self._every else "of its own, which --every lines up"
            self._reporter.warn(
                f"{whose} have no value for {listing(lacking)}, which counts as missing there. That is "
                f"usual for a topic {remedy}.",
                f"lacking {sensor} {lacking[0]}",
                HOUR,
            )
        return values, times

    def _settle(self, at_once: bool) -> bool:
        is_due = self._next_try is not None and (at_once or time.monotonic() >= self._next_try)
        if is_due and len(self._unread) > self._tried:
            self._try_channels([each for each in self._unread.values() if self._is_usable(each)])
        if not self.channels and len(self._unread) > _MOST_HELD:
            raise InputError(f"{_MOST_HELD:,} messages have given no row. The warnings above say why.")
        return bool(self.channels)

    def _try_channels(self, messages: list[Message]) -> None:
        began = time.monotonic()
        found, left = (self._known, []) if self._known else self._reader.find_channels(messages)
        channels = self._known or (self._adapt(found) if found else [])
        if channels and any(self._reader.read(messages, channels)):
            self.channels = channels
            noun = "channel" if len(channels) == 1 else "channels"
            self._tell(f"Took {len(channels)} {noun}: {', '.join(channels)}")
            if left := [(key, reason) for key, reason in left if key not in channels]:
                self._tell("Left out: " + ", ".join(f"{key} ({reason})" for key, reason in left))
            self._tell(f"Times from: {' + '.join(self._time_keys) or 'the arrival of each message'}")
            return
        self._tried = len(self._unread)
        # All the messages are read again each time, which must leave time to take in new ones.
        self._next_try = time.monotonic() + 10 * (time.monotonic() - began)
