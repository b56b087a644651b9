"""Notes on columns that may not be what they were taken for. Those of one kind share a note."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from dibit_protocol.values import Floats, listing
from dibit_sensor.recordings.advice import argument
from dibit_sensor.recordings.columns.channels import (
    is_numeric_time,
    is_surely_time,
    is_unix,
    names_identifier,
    selection,
)
from dibit_sensor.recordings.columns.sentinels import Sentinels
from dibit_sensor.recordings.columns.survey import CONVINCING, Column, Survey
from dibit_sensor.recordings.long.series import MAX_NUMBERED
from dibit_sensor.recordings.source import Source
from dibit_sensor.recordings.spelling import names
from dibit_sensor.recordings.spelling.numbers import Notation
from dibit_sensor.recordings.table import Table, quoted
from dibit_sensor.recordings.values import Batch, brackets_advice, missing_flags

# The most suspected markers that a note lists.
MAX_MARKERS = 8


def devices_note(column: Column) -> str:
    found = sorted(label if isinstance(label, str) else f"{label:.15g}" for label in column.labels)
    flag = argument(column.name)
    return (
        f"Column {quoted(column.name)} parts the rows into groups ({listing(found, 3)}). If these are "
        "devices, pooling them gives false correlations. To send each as a sensor of its own, pass "
        f"--sensor-column {flag}; to give each its own channels, pass --name-column {flag}."
    )


def _columns(columns: Sequence[Column]) -> str:
    names = listing([column.name for column in columns])
    return f"Column {names} was" if len(columns) == 1 else f"Columns {names} were"


def note_clocks(source: Source, survey: Survey, channels: Sequence[Column], timed: bool) -> None:
    """Say which of the columns that were taken unasked behave as clocks or identifiers do."""
    clocks = []
    for column in channels:
        # A stream's first rows are too few to tell.
        unsure = not survey.whole and not column.falls and column.steps < CONVINCING
        hinted = names.hints_time(column.written) or names.hints_counter(column.written)
        unix = is_unix(column) and not column.falls and column.rises > 0
        if (
            column.clocklike
            or unix
            or (unsure and hinted)
            or is_numeric_time(column)
            or names_identifier(column)
        ):
            clocks.append(column)
    if not clocks:
        return
    channel = "a channel" if len(clocks) == 1 else "channels"
    said = f"{_columns(clocks)} taken as {channel}, but may be no measurement, such as a time or a counter."
    if rest := [column for column in channels if column not in clocks]:
        said += f" To do without, pass --columns {selection(rest)}."
    if not timed:
        said += f" For times, pass --time-column {selection(clocks[:1])}, with any other columns of the time."
    source.note(said)


def note_ramps(
    source: Source, left: Mapping[Column, str], channels: Sequence[Column], timed: Sequence[Column]
) -> None:
    """Say which columns were left out because they rise, where no name says that they count."""
    ramps = []
    for column, reason in left.items():
        is_clock = reason == "time" and is_numeric_time(column) and not is_surely_time(column)
        is_counter = reason == "a counter" and not column.written and column.index > 0
        if (is_clock and not names.hints_time(column.written)) or is_counter:
            ramps.append(column)
    if ramps:
        untimed = "--time-column none " if set(ramps) & set(timed) else ""
        taken = selection(sorted([*channels, *ramps], key=lambda column: column.index))
        source.note(
            f"{_columns(ramps)} taken to count time or rows. If not, pass {untimed}--columns {taken}."
        )


def note_unread(source: Source, left: Mapping[Column, str]) -> None:
    """Say which of the columns that were left out as text have many numbers."""
    texts = [column for column, reason in left.items() if reason.startswith(("text", "mostly text"))]
    if unread := [column for column in texts if column.decorated or 4 * column.numbers >= column.texts]:
        tokens = list(dict.fromkeys(text for column in unread for text in column.examples))
        marked = not any(column.decorated for column in unread) and missing_flags(tokens)
        way = (
            f"If they mark missing values, pass {marked}." if marked else "To take them, write only numbers."
        )
        source.note(
            f"{_columns(unread)} left out, as cells such as {listing(tokens[:3])} are no plain numbers. "
            f"{brackets_advice(tokens) or way}"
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
        # The channels in which each suspected marker recurs.
        self._markers: dict[str, list[str]] = {}

    def columns(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        for batch in batches:
            if late := [column for column in self._doubted if self._has_numbers(batch, column)]:
                self._doubted = [column for column in self._doubted if column not in late]
                self._source.note(
                    f"{_columns(late)} left out for the first rows, but numbers have come by "
                    f"{self._table.place} {batch.block.lines[-1]}. To take them, use --columns."
                )
            for column in list(self._devices):
                column.labels.update(label for (label,) in batch.keys([column]) if label)
                if len(column.labels) > 1:
                    self._devices.remove(column)
                    self._source.note(devices_note(column), topic="devices")
            yield batch

    def _has_numbers(self, batch: Batch, column: Column) -> bool:
        values, _ = self._notation.parse(batch.block.columns[column.index])
        return bool(2 * np.count_nonzero(~np.isnan(values)) > len(values))

    def values(self, batches: Iterable[Batch], channels: list[str]) -> Iterator[Batch]:
        for batch in batches:
            self.markers(batch.rows, channels)
            yield batch

    def markers(self, rows: Floats, channels: list[str]) -> None:
        self._sentinels = self._sentinels or Sentinels(len(channels))
        found = list(self._sentinels.add(rows))
        if not found:
            return
        if self._source.live:
            self._markers.clear()
        for channel, value in found:
            # The shortest spelling that a float32 file's marker matches too.
            number = f"{value:.7g}" if np.float32(f"{value:.7g}") == value else f"{value:.15g}"
            self._markers.setdefault(number, []).append(channels[channel])
        numbers = list(self._markers)[:MAX_MARKERS]
        said = "; ".join(f"{number} recurs in {listing(self._markers[number])}" for number in numbers)
        if more := len(self._markers) - len(numbers):
            said += f"; and {more} more"
        scoped = argument(f"{self._markers[numbers[0]][0]}={numbers[0]}")
        self._source.revise(
            "markers",
            f"{said}, unlike the other values there. If such a number marks a missing value, pass "
            f"{missing_flags(numbers)}, or for one column --missing {scoped}.",
        )
