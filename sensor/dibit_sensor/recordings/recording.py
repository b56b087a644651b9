"""An open recording: its channels, and its rows as checked chunks."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from dibit_protocol.errors import RecordingError
from dibit_protocol.values import MAX_VALUE, Floats
from dibit_sensor.recordings.columns import choose
from dibit_sensor.recordings.names import channel_names
from dibit_sensor.recordings.numbers import Notation, argument
from dibit_sensor.recordings.options import ReadOptions
from dibit_sensor.recordings.sentinels import Sentinels
from dibit_sensor.recordings.source import Source
from dibit_sensor.recordings.survey import Column, Survey, survey
from dibit_sensor.recordings.table import Block, Table, quoted, shown
from dibit_sensor.recordings.timing import Timing

# Rows of a stream to wait through for its first number.
MAX_WAIT = 50


class Chunk(NamedTuple):
    """`rows` is `(rows, channels)`, with NaN for missing. `times` is `(rows,)` seconds since 1970."""

    rows: Floats
    times: Floats | None


class Recording:
    """A file or stream that `open_recording` has understood.

    `left` pairs each column that is not in `channels` with the reason. `notes` says what was assumed or
    skipped, and grows while the rows are read.
    """

    def __init__(self, source: Source, table: Table, options: ReadOptions) -> None:
        self._source = source
        self._table = table
        self._notation = Notation(options.decimal, options.thousands, options.missing)
        self._timing = Timing(source, options, self._notation)
        self._started = False
        found = self._survey(options)
        if not table.plain or options.time_column:
            self._timing.find(found.columns, options.time_column)
        self._taken, left = choose(source, table, found, options.columns, self._timing.columns)
        # Columns that a stream's first rows ruled out, and later rows might not.
        doubtful = not found.whole and not options.columns
        self._watched = [c for c, why in left if doubtful and why.startswith(("empty", "text", "mostly"))]

        self.name = source.name
        self.format = table.format + (", gzip" if source.gzipped else "")
        self.channels = [column.name for column in self._taken]
        self.left = [(column.name, reason) for column, reason in left]
        self.time_column = self._timing.name
        self.notes = source.notes

    def _survey(self, options: ReadOptions) -> Survey:
        source, table, notation = self._source, self._table, self._notation
        if table.plain and not options.time_column:
            columns = [Column(index, name) for index, name in enumerate(channel_names(table.names))]
            found = Survey(columns, 0, False, None)
        else:
            table.points = notation.decimal != ","
            found = survey(source, table, notation)
            while not (source.full or found.fault or found.rows >= MAX_WAIT or _has_numbers(found)):
                source.gather()
                found = survey(source, table, notation)
            if not found.rows:
                raise self._no_rows()
        notation.settle()
        table.points = notation.decimal != ","
        return found

    def _no_rows(self) -> RecordingError:
        return self._source.error("there are no rows of data. Check that the recording was saved in full.")

    def chunks(self) -> Iterator[Chunk]:
        """The rows, once. Those before a bad one are given before RecordingError is raised."""
        if self._started:
            raise self._source.error("the rows have been read already. Open the recording again.")
        self._started = True
        markers = self._notation.markers()
        with np.errstate(over="ignore"):
            rounded = [np.array(markers).astype(dtype) for dtype in self._table.narrow]
        markers += [float(value) for values in rounded for value in values if np.isfinite(value) and value]
        sentinels = Sentinels(len(self.channels))
        empty = True
        for block in self._table.blocks(preview=False):
            rows, fault = self._rows(block, markers)
            self._table.points = self._notation.decimal != ","
            times = None
            if self._timing.columns:
                times, time_fault = self._timing.read(block, self._table.place)
                if len(times) < len(rows):
                    rows, fault = rows[: len(times)], time_fault
                times = times[: len(rows)]
            if len(rows):
                empty = False
                self._watch(block, rows, sentinels)
                yield Chunk(rows, times)
            if fault:
                raise fault
        if empty:
            raise self._no_rows()

    def _rows(self, block: Block, markers: list[float]) -> tuple[Floats, RecordingError | None]:
        """A block's rows up to the first with a bad cell, and the error for that."""
        rows = np.empty((len(block.lines), len(self._taken)))
        unread = np.zeros(rows.shape, dtype=bool)
        for channel, column in enumerate(self._taken):
            rows[:, channel], bad = self._notation.parse(block.columns[column.index])
            if bad:
                unread[bad, channel] = True
        for marker in markers:
            rows[rows == marker] = np.nan
        refused = unread | (np.abs(rows) > MAX_VALUE)
        if not refused.any():
            return rows, None
        row, channel = divmod(int(refused.argmax()), len(self._taken))
        column = self._taken[channel]
        cell = shown(block.columns[column.index], row)
        if not unread[row, channel]:
            size = "infinite" if np.isinf(rows[row, channel]) else f"beyond ±{MAX_VALUE:g}"
            marker = float(rows[row, channel])
            why = f"is {size}. If it marks a missing value, pass --missing {argument(repr(marker))}."
        elif not column.numbers and column.texts:
            why = "is not a number, and nor are the others there. Leave the column out of --columns."
        else:
            why = self._notation.complaint(cell)
            if unread[row].all() and len(self._taken) > 1 and "--missing" in why:
                why += f" If the line has the names of the columns, pass --header {block.lines[row]}."
        text = f"{quoted(cell)} in column {column.name} {why}"
        return rows[:row], self._source.error(text, block.lines[row], self._table.place)

    def _watch(self, block: Block, rows: Floats, sentinels: Sentinels) -> None:
        for channel, value in sentinels.add(rows):
            self._source.note(
                f"{value:g} recurs in column {quoted(self.channels[channel])}, far from its other values. "
                f"If it marks a missing value, pass --missing {value:g}.",
                topic=f"sentinel {value}",
            )
        for column in list(self._watched):
            values, _ = self._notation.parse(block.columns[column.index])
            if 2 * np.count_nonzero(~np.isnan(values)) > len(values):
                self._watched.remove(column)
                self._source.note(
                    f"Column {quoted(column.name)} was left out for its first rows, but has numbers by "
                    f"{self._table.place} {block.lines[-1]}. To take it, name it in --columns."
                )

    def progress(self) -> float | None:
        """The fraction of the file that has been read, or None for a pipe."""
        return self._source.progress()

    def close(self) -> None:
        self._source.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _has_numbers(found: Survey) -> bool:
    return found.rows > 0 and any(column.numeric or column.empty for column in found.columns)
