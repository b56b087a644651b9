"""Messages as numbers and times. Those at hand are read as one small table, by the rules for files.

A message's values depend on no other message, so they are the same however the messages were grouped.
"""

import io
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dibit._devices.subscription import Reporter, log
from dibit._send.live.messages import Message, is_number
from dibit._send.row_times import RELATIVE
from dibit_protocol.errors import RecordingError
from dibit_protocol.values import Floats, listing
from dibit_sensor.recordings import Chunk, ReadOptions, Recording
from dibit_sensor.recordings.source import Source
from dibit_sensor.recordings.table import Block, Cells, Table

# Devices repeat themselves, and a log should not.
HOUR = 3600
# Each key that is left out is reported, up to so many. A device may make up new ones without end.
_MOST_KEYS = 1000
# The channel of a table that is read for its times alone.
_FILLER = "(filler)"


class Reading(NamedTuple):
    """One message's values, with NaN for the channels that it lacks."""

    time: float
    values: Floats


class _AtHand(Source):
    """Stands for cells that are in memory, and have no lines."""

    def _open(self, path: str | Path) -> io.BufferedReader:
        return io.BufferedReader(io.BytesIO())

    def error(self, text: str, line: int | None = None, place: str = "line") -> RecordingError:
        return RecordingError(text)


class _Columns(Table):
    format = "MQTT"
    place = "message"

    def __init__(self, columns: Mapping[str, Cells]) -> None:
        super().__init__(list(columns))
        self._columns = list(columns.values())

    def blocks(self, preview: bool) -> Iterator[Block]:
        yield Block(range(1, len(self._columns[0]) + 1), self._columns)


def recording_of(columns: Mapping[str, Cells], options: ReadOptions) -> Recording:
    return Recording(_AtHand("messages"), _Columns(columns), replace(options, name_column="none"))


def _columns(messages: Sequence[Message], names: Sequence[str]) -> dict[str, Cells]:
    return {name: [message.cells.get(name, "") for message in messages] for name in names}


def averaged(readings: Sequence[Reading], every: str) -> tuple[Floats, Floats]:
    """One sensor's rows and their times, on the grid of --every."""
    values = np.array([reading.values for reading in readings])
    columns = {f"c{place}": column for place, column in enumerate(values.T)}
    options = ReadOptions(columns=list(columns), time_column="time", time_unit="s", every=every)
    times = np.array([reading.time for reading in readings], dtype=float)
    with recording_of(columns | {"time": times}, options) as recording:
        chunks = list(recording.chunks())
    return np.vstack([chunk.rows for chunk in chunks]), np.hstack([_times(chunk) for chunk in chunks])


def _times(chunk: Chunk) -> Floats:
    assert chunk.times is not None
    return chunk.times


class Reader:
    """Warns of whatever it leaves out. `time_keys` are those of --time-column."""

    def __init__(
        self, options: ReadOptions, time_keys: list[str], reporter: Reporter, tell: Callable[[str], None]
    ) -> None:
        # JSON has points, and a vote among a few cells would come out differently each time.
        self._options = replace(options, decimal=options.decimal or ".", sensor_column=None, every=None)
        self._untimed = replace(self._options, time_column="none", time_format=None)
        self._time_keys = time_keys
        self._reporter = reporter
        self._tell = tell
        self._notes: set[str] = set()
        self._keys_told = set(time_keys)

    def find_channels(self, messages: Sequence[Message]) -> tuple[list[str], list[tuple[str, str]]]:
        """The keys that would be a file's channels, and the others with the reason for each."""
        keys = dict.fromkeys(key for each in messages for key in each.cells if key not in self._time_keys)
        if not keys:
            return [], []
        options = replace(self._untimed, missing=self._plain_markers())
        try:
            with recording_of(_columns(messages, list(keys)), options) as recording:
                self._keys_told.update(key for key, _ in recording.left if self._has_number(messages, key))
                self._tell_notes(recording)
                return recording.channels, recording.left
        except RecordingError as error:
            self._reporter.warn(f"The messages so far give no row: {error}", "no channels")
            return [], []

    def _plain_markers(self) -> list[str]:
        """A marker for one column would be an error where that column has yet to come."""
        return [marker for marker in self._options.missing if "=" not in marker[1:]]

    @staticmethod
    def _has_number(messages: Sequence[Message], key: str) -> bool:
        return any(is_number(message.cells.get(key, "")) for message in messages)

    def read(self, messages: Sequence[Message], channels: list[str]) -> list[Reading | None]:
        """A reading for each message, or None where it is skipped."""
        wanted = set(channels)
        for message in messages:
            self._warn_of_others(message, wanted)
        places = [place for place, message in enumerate(messages) if not wanted.isdisjoint(message.cells)]
        taken = [messages[place] for place in places]
        values = _despite_faults(taken, lambda some: self._values(some, channels), self._warn_of_skipping)
        readings: list[Reading | None] = [None] * len(messages)
        for place, row, time in zip(places, values, self._times(taken), strict=True):
            if row is not None and np.isnan(row).all():
                self._warn_of_skipping(messages[place], "it has no value for any channel.")
            elif row is not None:
                readings[place] = Reading(time, row)
        return readings

    def _values(self, messages: Sequence[Message], channels: list[str]) -> Floats:
        options = replace(self._untimed, columns=channels)
        # Below a row of numbers, a word is taken for a bad cell and not for a column of text.
        zeros = messages[0]._replace(cells=dict.fromkeys(channels, "0"))
        with recording_of(_columns([zeros, *messages], channels), options) as recording:
            return np.vstack([chunk.rows for chunk in recording.chunks()])[1:]

    def _times(self, messages: Sequence[Message]) -> list[float]:
        """A row is worth having even without its own time."""
        times = [message.arrived for message in messages]
        if not self._time_keys:
            return times
        places = []
        for place, message in enumerate(messages):
            if all(message.cells.get(key) for key in self._time_keys):
                places.append(place)
            else:
                self._warn_of_time(message, f"it has no {listing(self._time_keys)}.")
        own = _despite_faults([messages[place] for place in places], self._own_times, self._warn_of_time)
        for place, time in zip(places, own, strict=True):
            if time is not None and time < RELATIVE:
                self._warn_of_time(messages[place], "its own is before 1980, as if its clock were not set.")
            elif time is not None:
                times[place] = float(time)
        return times

    def _own_times(self, messages: Sequence[Message]) -> Floats:
        columns = _columns(messages, self._time_keys) | {_FILLER: np.zeros(len(messages))}
        with recording_of(columns, replace(self._options, columns=[_FILLER], missing=())) as recording:
            times = np.hstack([_times(chunk) for chunk in recording.chunks()])
            self._tell_notes(recording)
        return times

    def _tell_notes(self, recording: Recording) -> None:
        for note in recording.notes:
            if note not in self._notes and len(self._notes) < 100:
                self._notes.add(note)
                self._tell(f"Note: {note}")

    def _warn_of_others(self, message: Message, channels: set[str]) -> None:
        others = message.cells.keys() - channels - self._keys_told
        new = sorted(key for key in others if is_number(message.cells[key]))
        if not new:
            return
        text = (
            f"Left out of {message.topic[:200]}, as not among the channels: {listing(new)}. To take more, "
            "name all the channels with --columns, for a new --stream."
        )
        if len(self._keys_told) > _MOST_KEYS:
            self._reporter.warn(text, "keys", HOUR)
        else:
            log.warning("%s", text)
            self._keys_told.update(new)

    def _warn_of_skipping(self, message: Message, cause: str) -> None:
        warn_of_skipping(self._reporter, message.topic, cause, "bad")

    def _warn_of_time(self, message: Message, cause: str) -> None:
        topic = message.topic[:200]
        self._reporter.warn(
            f"A message on {topic} gets the time of its arrival: {cause}", f"time {topic}", HOUR
        )


def warn_of_skipping(reporter: Reporter, topic: str, cause: str, kind: str) -> None:
    reporter.warn(f"A message on {topic[:200]} is skipped: {cause}", f"{kind} {topic[:200]}", HOUR)


def _despite_faults(
    messages: Sequence[Message],
    read: Callable[[Sequence[Message]], Floats],
    warn: Callable[[Message, str], None],
) -> list[Floats | None]:
    """What `read` gives for each message, or None for those that it refuses, which halving finds."""
    if not messages:
        return []
    try:
        return list(read(messages))
    except RecordingError as error:
        if len(messages) == 1:
            warn(messages[0], str(error))
            return [None]
    half = len(messages) // 2
    return _despite_faults(messages[:half], read, warn) + _despite_faults(messages[half:], read, warn)
