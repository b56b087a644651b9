"""An open recording: its channels, and its rows as checked chunks."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Self

import numpy as np

from dibit_sensor.recordings.columns.survey import Column
from dibit_sensor.recordings.long.pivot import Key, numbered
from dibit_sensor.recordings.notes import NoteTaker, note_repeats
from dibit_sensor.recordings.options import ReadOptions
from dibit_sensor.recordings.plan import Plan
from dibit_sensor.recordings.replay import Replay
from dibit_sensor.recordings.source import Source
from dibit_sensor.recordings.table import Chunk, Heading, Table
from dibit_sensor.recordings.time.summary import Period
from dibit_sensor.recordings.values import Batch


class Recording:
    """A file or stream that `open_recording` has understood.

    `columns` pairs each of the table's columns with its use, and `left` those that are not in `channels` with
    the reason. `notes` says what was assumed or skipped, and grows while the rows are read, as `period` does.
    `rate` is a WAV's rows per second, and `surveyed` counts the rows that were at hand when a table of text
    was opened.
    """

    def __init__(self, source: Source, table: Table, options: ReadOptions) -> None:
        self._source = source
        self._table = table
        self._averages = bool(options.every)
        self._plan = plan = Plan(source, table, options)
        self._parts = Replay(self._read)
        source.closing(self._parts.close)
        self._started = False

        self.name = source.name
        self.notes = source.notes
        self.live = source.live
        self.format = table.format
        if source.gzipped:
            self.format += ", gzip"
        if plan.named:
            self.format += ", a long table"
        self.heading = Heading.of(table.names, table.units)
        self.pivoted = plan.pivot is not None
        self.channels, self.left = plan.channels, plan.left
        self.time_column = plan.timing.name
        # Why times that it seems to have are not used.
        self.time_complaint = plan.timing.complaint
        self.columns = plan.roles()
        self.rate = table.rate
        self.period = Period()
        self.surveyed = plan.survey.rows

    @property
    def span(self) -> Period:
        """The name under which the released `dibit.sending.send` showed `period` to its `opened`."""
        return self.period

    @property
    def endless(self) -> bool:
        """Whether reading beyond the `surveyed` rows may have to wait."""
        return not self._source.whole

    @property
    def skipped(self) -> int:
        """How many bad lines of a live source have been left out."""
        return self._source.skipped

    @property
    def latest_heading(self) -> Heading | None:
        """That of the rows read last, if new names have come among the rows."""
        return self._table.latest_heading

    @property
    def guesses(self) -> dict[str, str]:
        """What the cells have shown of how they are written, by the option that would have said it."""
        notation = self._plan.notation
        marks = {"decimal": notation.decimal, "thousands": notation.thousands}
        shown = {name: mark for name, mark in marks.items() if mark and self._table.place == "line"}
        return shown | self._plan.timing.guesses

    @property
    def gzipped(self) -> bool:
        return self._source.gzipped

    def content(self) -> Iterator[bytes]:
        """The bytes that a file's rows are read from, unpacked. Not to be asked for amid a pass over them."""
        return self._source.blocks(preview=True)

    def listen(self, listener: Callable[[], None]) -> None:
        """Have a function called after each new note."""
        self._source.listener = listener

    def digest(self) -> "hashlib._Hash":
        """The SHA-256 of a file, as far as it is read: rows that a logger adds meanwhile are left out."""
        return self._source.digest()

    def chunks(self) -> Iterator[Chunk]:
        """The rows. Those before a bad one are given before RecordingError is raised.

        A file's can be asked for again. Those of a live source come once.
        """
        return (chunk for _, chunk in self.parts())

    def parts(self) -> Iterator[tuple[str | None, Chunk]]:
        """As `chunks`, each with its label in the column of `sensor_column`, or with None."""
        if self._started and self.live:
            raise self._source.error("the rows have been read already. Open the recording again.")
        self._started = True
        plan = self._plan
        is_costly = plan.replays or (plan.pivot and not self.live)
        parts = self._parts if is_costly else self._read()
        for key, chunk in parts:
            yield ".".join(key) if plan.sensor else None, chunk

    def _read(self) -> Iterator[tuple[Key, Chunk]]:
        plan = self._plan
        self.period = Period()
        note_taker = NoteTaker(self._source, self._table, plan.notation, plan.doubted)
        batches = note_taker.columns(plan.batches(preview=False))
        if not (plan.named or plan.sensor or plan.pooled):
            batches = note_repeats(self._source, batches, plan.taken)
        if self._averages:
            # An average would hide a marker.
            batches = note_taker.values(batches, [column.name for column in plan.taken])
        empty = True
        to_rows = plan.pivot.rows if plan.pivot else _split
        for key, chunk in to_rows(batches, plan.sensor):
            empty = False
            if not self._averages:
                note_taker.markers(chunk.rows, self.channels)
            if chunk.times is not None:
                self.period.add(chunk.times, key)
            yield key, chunk
        if empty:
            raise self._source.no_rows()
        plan.replay.close()

    def progress(self) -> float | None:
        """The fraction of the file that has been read, or None for a live source."""
        if self.live:
            return None
        return self._parts.progress or self._plan.replay.progress or self._source.progress()

    def close(self) -> None:
        self._source.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _split(batches: Iterable[Batch], sensor: Sequence[Column]) -> Iterator[tuple[Key, Chunk]]:
    for batch in batches:
        rows, times = np.ascontiguousarray(batch.rows), batch.times
        if not sensor:
            yield (), Chunk(rows, times)
            continue
        keys, which = numbered(batch.keys(sensor))
        for place, key in enumerate(keys):
            yield key, Chunk(rows[which == place], None if times is None else times[which == place])
