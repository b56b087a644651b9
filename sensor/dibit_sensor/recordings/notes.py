"""Notes on what shows only while the rows are read."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from dibit_protocol.values import Floats, listing
from dibit_sensor.recordings.columns.sentinels import Sentinels
from dibit_sensor.recordings.columns.survey import Column
from dibit_sensor.recordings.long.series import MAX_NUMBERED
from dibit_sensor.recordings.source import Source
from dibit_sensor.recordings.spelling import names
from dibit_sensor.recordings.spelling.numbers import Notation, argument
from dibit_sensor.recordings.table import Table, quoted
from dibit_sensor.recordings.values import Batch


def devices_note(column: Column) -> str:
    found = sorted(label if isinstance(label, str) else f"{label:.15g}" for label in column.labels)
    flag = argument(column.name)
    return (
        f"Column {quoted(column.name)} parts the rows into groups ({listing(found, 3)}). If these are "
        "devices, pooling them gives false correlations. To send each as a sensor of its own, pass "
        f"--sensor-column {flag}; to give each its own channels, pass --name-column {flag}."
    )


def note_repeats(source: Source, batches: Iterable[Batch], columns: Sequence[Column]) -> Iterator[Batch]:
    """Notes times that repeat or start over as if the rows were of several series with no label in words."""
    numbered = [place for place, c in enumerate(columns) if c.integral and 1 < len(c.labels) <= MAX_NUMBERED]
    rows = stalls = 0
    # For each of those columns, how often it changes, and how often time stalls or goes back as it does.
    changes, both = np.zeros((2, len(numbered)))
    last = np.empty((0, 1 + len(numbered)))
    for batch in batches:
        yield batch
        if batch.times is not None:
            marks = np.vstack([last, np.column_stack([batch.times, batch.rows[:, numbered]])])
            steps = np.diff(marks, axis=0)
            last = marks[-1:]
            stalled = steps[:, 0] <= 0
            changed = steps[:, 1:] != 0
            rows += len(steps)
            stalls += int(stalled.sum())
            changes += changed.sum(axis=0)
            both += changed[stalled].sum(axis=0)
    # Time goes back in every step of a file that has its newest row first.
    if 0 < stalls < rows:
        in_step = (both >= 0.99 * stalls) & (changes <= 2.5 * stalls)
        if in_step.any():
            source.note(devices_note(columns[numbered[in_step.argmax()]]), topic="devices")
        if len(columns) == 1 and names.names_values(columns[0].written) and 2 * stalls >= rows:
            source.note(
                "Most times repeat, as in a long table, but no column was found that names its series. If "
                "there is one, pass --name-column.",
                topic="devices",
            )


class NoteTaker:
    """`doubted` are the columns that a stream's first rows ruled out, and later rows might not."""

    def __init__(self, source: Source, table: Table, notation: Notation, doubted: Sequence[Column]) -> None:
        self._source = source
        self._table = table
        self._notation = notation
        self._doubted = list(doubted)
        self._devices = [c for c in doubted if len(c.labels) == 1 and names.hints_label(c.written)]
        self._sentinels: Sentinels | None = None

    def columns(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        for batch in batches:
            for column in list(self._doubted):
                values, _ = self._notation.parse(batch.block.columns[column.index])
                if 2 * np.count_nonzero(~np.isnan(values)) > len(values):
                    self._doubted.remove(column)
                    self._source.note(
                        f"Column {quoted(column.name)} was left out for its first rows, but has numbers by "
                        f"{self._table.place} {batch.block.lines[-1]}. To take it, name it in --columns."
                    )
            for column in list(self._devices):
                column.labels.update(label for (label,) in batch.keys([column]) if label)
                if len(column.labels) > 1:
                    self._devices.remove(column)
                    self._source.note(devices_note(column), topic="devices")
            yield batch

    def values(self, batches: Iterable[Batch], channels: list[str]) -> Iterator[Batch]:
        for batch in batches:
            self.markers(batch.rows, channels)
            yield batch

    def markers(self, rows: Floats, channels: list[str]) -> None:
        self._sentinels = self._sentinels or Sentinels(len(channels))
        found: dict[float, list[str]] = {}
        for channel, value in self._sentinels.add(rows):
            found.setdefault(value, []).append(channels[channel])
        for value, where in found.items():
            # The shortest spelling that a float32 file's marker matches too.
            number = f"{value:.7g}" if np.float32(f"{value:.7g}") == value else f"{value:.15g}"
            scoped = argument(f"{where[0]}={number}")
            self._source.note(
                f"{number} recurs in {listing(where)}, unlike the other values there. If it marks a missing "
                f"value, pass --missing {number}, or for one column --missing {scoped}."
            )
