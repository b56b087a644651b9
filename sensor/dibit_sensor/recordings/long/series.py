"""Whether a table's rows belong to several series, which a column of labels tells apart.

Rows of different quantities or devices that are pooled give a confident, wrong covariance. A table with one
column of values is then *long*, and is pivoted. In a wider one the labels are probably devices.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from dibit_protocol.errors import RecordingError
from dibit_protocol.values import Floats, Indices
from dibit_sensor.recordings.columns.survey import MAX_LABELS, Column, Survey
from dibit_sensor.recordings.options import interval
from dibit_sensor.recordings.spelling import names
from dibit_sensor.recordings.table import Block, labels
from dibit_sensor.recordings.values import Batch

# The most rows in a sample, and the most channels that it keeps of each.
SAMPLE_ROWS, SAMPLE_CHANNELS = 8192, 16
# A channel named "sensor" with more different whole numbers than this is a sensor's reading.
MAX_NUMBERED = 64
# A status or a quality has no more different numbers than this.
MAX_CODES = 10
GRIDS = ("1ms", "10ms", "100ms", "1s", "2s", "5s", "10s", "30s", "1m", "5m", "15m", "1h", "6h", "1d")


def label_columns(
    survey: Survey, taken: Sequence[Column], left: Sequence[tuple[Column, str]]
) -> list[Column]:
    """The columns that could tell series apart: text or identifiers with few different cells."""
    found = [
        column
        for column, reason in left
        if (not column.numeric and reason != "time" and not column.empty)
        or (column.integral and reason != "time" and not column.empty and names.hints_label(column.written))
    ]
    found += [
        column
        for column in taken
        if column.numeric and column.integral and len(column.labels) <= MAX_NUMBERED and len(taken) > 1
        if set(names.words(column.written)) <= names.SERIES_WORDS | names.DEVICE_WORDS | {"no", "number"}
        if names.hints_label(column.written)
    ]
    # A label that is new in every row, such as a message's id, names no series.
    few = [c for c in found if len(c.labels) <= min(MAX_LABELS, max(1, 0.75 * survey.rows))]
    return sorted(few, key=lambda column: column.index)


def is_unfinished(blocks: Iterable[Block], columns: Sequence[Column], long: bool) -> bool:
    """Whether the start of a live table may be a long one that has yet to show each of its names twice."""
    hinted = [c for c in columns if not c.dated and (names.hints_label(c.written) or (long and c.texts))]
    if not hinted or not any(column.numeric and names.names_values(column.written) for column in columns):
        return False
    rows = 0
    seen: set[tuple[str, ...]] = set()
    for block in blocks:
        rows += len(block.lines)
        seen.update(zip(*(labels(block.columns[column.index]) for column in hinted), strict=True))
    return rows < 2 * len(seen) and rows < MAX_LABELS


class Sample:
    """What the labels do: counts over all rows, and every row of some of the times, chosen by their hash."""

    def __init__(self, batches: Iterable[Batch], columns: Sequence[Column], values: Sequence[Column]) -> None:
        self.columns = list(columns)
        self._measured = list(values[:SAMPLE_CHANNELS])
        self._rows = 0
        # For each column, the steps in time (back, none, on) between rows whose labels differ.
        self._changes = np.zeros((len(columns), 3), dtype=np.int64)
        self._steps = np.zeros(3, dtype=np.int64)
        self._codes: list[dict[str, int]] = [{} for _ in columns]
        self._threshold = 2**32
        # A row of the sample is a time, the code of each label, and some values.
        kept: list[Floats] = []
        try:
            for batch in batches:
                kept = self._add(batch, kept)
        except RecordingError:
            # Reading meets the same fault.
            if not self._rows:
                raise
        sample = np.concatenate(kept) if kept else np.empty((0, 1 + len(columns)))
        self._times, self._values = sample[:, 0], sample[:, 1 + len(columns) :]
        self._labels = sample[:, 1 : 1 + len(columns)]

    def _add(self, batch: Batch, kept: list[Floats]) -> list[Floats]:
        count = len(batch.rows)
        times = np.arange(self._rows, self._rows + count, dtype=float) if batch.times is None else batch.times
        coded = []
        for column, codes in zip(self.columns, self._codes, strict=True):
            cells = batch.labels(column)
            known = {cell: codes.setdefault(cell, len(codes)) for cell in dict.fromkeys(cells)}
            coded.append(np.fromiter(map(known.__getitem__, cells), float, count))
        rows = np.column_stack([times, *coded, batch.rows[:, :SAMPLE_CHANNELS]])
        marks = rows[:, : 1 + len(coded)]
        steps = np.diff(np.vstack([self._last, marks]) if self._rows else marks, axis=0)
        way = np.sign(steps[:, 0]).astype(np.int64) + 1
        self._steps += np.bincount(way, minlength=3)
        for place, changed in enumerate(steps[:, 1:].T != 0):
            self._changes[place] += np.bincount(way[changed], minlength=3)
        self._last: Floats = marks[-1]
        self._rows += count
        kept = [*kept, rows[_hash(times) < self._threshold]]
        while sum(map(len, kept)) > SAMPLE_ROWS:
            self._threshold //= 2
            joined = np.concatenate(kept)
            kept = [joined[_hash(joined[:, 0]) < self._threshold]]
        return kept

    def _groups(self, columns: Sequence[Column], timed: bool = False) -> Indices:
        """A number from 0 for each row, which it shares with the rows that have its labels (and time)."""
        marks = [self._labels[:, self.columns.index(column)] for column in columns]
        groups = np.zeros(len(self._times), dtype=np.int64)
        for each in [*marks, self._times] if timed else marks:
            codes = np.unique(each, return_inverse=True)[1]
            groups = np.unique(groups * len(each) + codes, return_inverse=True)[1]
        return groups

    def _places(self, columns: Sequence[Column]) -> int:
        return int(self._groups(columns, timed=True).max(initial=-1)) + 1

    def separating(self, known: Sequence[Column] = ()) -> list[Column]:
        """The columns that, with those known, tell apart rows which have the same time."""
        found = list(known)
        while others := [column for column in self.columns if column not in found]:
            best = max(others, key=lambda column: (self._places([*found, column]), not column.numeric))
            if self._places([*found, best]) <= 1.1 * self._places(found):
                break
            found.append(best)
        # Any label parts rows that a coarse clock stamped alike, but only a series' leaves each on its own.
        return found[len(known) :] if self._places(found) >= 0.9 * len(self._times) else []

    def restarts(self, column: Column) -> bool:
        """Whether time starts over with each label."""
        changes = self._changes[self.columns.index(column)]
        against = 0 if self._steps[2] >= self._steps[0] else 2
        return bool(changes[against] >= max(1, changes.sum() / 2, self._steps[against] / 2))

    def changes(self, column: Column, share: float, least: int) -> bool:
        """Whether the label changes in this share of the rows, and at least so often."""
        return bool(self._changes[self.columns.index(column)].sum() >= max(share * (self._rows - 1), least))

    def alternates(self, column: Column) -> bool:
        return self.changes(column, 0.95, 10)

    def varies(self, column: Column, series: Sequence[Column]) -> bool:
        """Whether a column of numbers has more than one value within some series."""
        if column not in self._measured:
            return True
        pairs = np.column_stack([self._groups(series), self._values[:, self._measured.index(column)]])
        pairs = np.unique(pairs[~np.isnan(pairs[:, 1])], axis=0)
        return len(pairs) > len(np.unique(pairs[:, 0]))

    def sets_levels(self, column: Column) -> bool:
        """Whether the labels account for much of some channel's variance, and for more than chance would."""
        groups = self._groups([column])
        for values in self._values.T:
            present = ~np.isnan(values)
            if np.count_nonzero(present) >= 5 * len(column.labels) and np.ptp(values[present]):
                centred = values[present] - values[present].mean()
                centred /= np.abs(centred).max()
                sums, counts = np.bincount(groups[present], centred), np.bincount(groups[present])
                share = (sums**2 / np.maximum(counts, 1)).sum() / (centred @ centred)
                if share > 0.2 + 3 * len(counts) / len(centred):
                    return True
        return False

    def interval(self, columns: Sequence[Column]) -> str:
        """A value for --every within which most series have a value."""
        series = self._groups(columns)
        counts = np.bincount(series) * self._rows / len(series)
        periods = [np.ptp(self._times[series == each]) for each in range(len(counts))]
        step = float(np.median(periods / np.maximum(counts - 1, 1)))
        return next((text for text in GRIDS if (interval(text) or 0) >= 0.9 * step), GRIDS[-1])

    def apart(self, columns: Sequence[Column], sensor: Sequence[Column]) -> list[str]:
        """Any two series of which the one with fewer values has most of them at other times."""
        series, times = self._groups(columns), self._groups(sensor, timed=True)
        if not len(series):
            return []
        present = np.zeros((times.max() + 1, series.max() + 1), dtype=np.float32)
        present[times, series] = 1
        shared = present.T @ present
        counts = np.diag(shared)
        pairs = np.argwhere(2 * shared < np.minimum.outer(counts, counts))
        return [self._name(columns, int(np.argmax(series == each))) for each in pairs[:1].ravel()]

    def _name(self, columns: Sequence[Column], row: int) -> str:
        places = [self.columns.index(column) for column in columns]
        return ".".join(list(self._codes[place])[int(self._labels[row, place])] for place in places)


def _hash(times: Floats) -> Indices:
    bits = np.ascontiguousarray(times + 0.0).view(np.uint64)
    for _ in range(2):
        bits = (bits ^ (bits >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    return (bits >> np.uint64(32)).astype(np.int64)


def find_names(sample: Sample, values: Column, sensor: Sequence[Column], whole: bool) -> list[Column]:
    """The columns that name the series of a table with one column of values, or none if it has only one."""
    others = [column for column in sample.columns if column not in sensor and column is not values]
    hinted = [column for column in others if names.hints_label(column.written)]
    plain = names.names_values(values.written)
    found = [column for column in sample.separating(sensor) if column in others]

    def takes_turns(column: Column) -> bool:
        # A machine's mode may flip in every row, so only a label that is named as a series is judged by that.
        if column not in hinted or (column.numeric and not plain):
            return False
        # A source or a site changes now and then within one series, and a quantity's name never does.
        least = 1 if names.SERIES_WORDS & set(names.words(column.written)) else 10
        return sample.changes(column, 0.3, 3) or (plain and sample.changes(column, 0, least))

    found = found or [column for column in others if sample.restarts(column) or takes_turns(column)]
    if plain and not whole:
        # The other names of a live table may be yet to come, and must not be pooled with the first.
        found += [c for c in hinted if not c.numeric and names.SERIES_WORDS & set(names.words(c.written))]
    return [column for column in others if column in found or column in hinted] if found else []


def may_be_details(value: Column, others: Sequence[Column], named: Sequence[Column]) -> bool:
    """Whether columns that vary beside one named "value" could describe it, as a quality code does."""

    def is_code(column: Column) -> bool:
        return column.integral and len(column.labels) <= MAX_CODES

    said = {word for column in named for word in names.words(column.written)} & names.SERIES_WORDS
    # A bare "name" is as likely a device's.
    quantities = bool(said - {"name"} or (said and "value" in names.words(value.written)))
    return all(map(is_code, others)) or (quantities and not is_code(value))


def find_devices(sample: Sample) -> Column | None:
    """A column whose labels may be devices."""
    varied = [column for column in sample.columns if len(column.labels) > 1 and not column.decorated]
    found = sample.separating() + [
        column
        for column in varied
        if (not column.numeric and names.hints_label(column.written))
        or "id" in names.words(column.written)
        or sample.restarts(column)
        or sample.alternates(column)
        or sample.sets_levels(column)
    ]
    return found[0] if found else None
