"""Gathers single values into rows: the series of a long table side by side, or any table on a grid.

A row is made of neighbouring values that have the same time and sensor. A file's values are sorted first.
Those of a live source are not, so its rows never depend on how its lines were grouped when they arrived.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dibit_protocol.time_text import show_clock
from dibit_protocol.values import Floats, Indices, listing
from dibit_sensor.recordings.columns.survey import Column
from dibit_sensor.recordings.long.sorting import by_time
from dibit_sensor.recordings.source import Source
from dibit_sensor.recordings.spelling import names
from dibit_sensor.recordings.table import MAX_COLUMNS, Chunk, quoted
from dibit_sensor.recordings.values import Batch

Key = tuple[str, ...]
ENTRY = np.dtype([("time", "f8"), ("sensor", "i4"), ("channel", "i4"), ("value", "f8")])
# The most cells in the rows that are put together at once.
MAX_CELLS = 1 << 18


def numbered(keys: Sequence[Key]) -> tuple[list[Key], Indices]:
    """The different keys, and each key's place among them."""
    places = {key: place for place, key in enumerate(dict.fromkeys(keys))}
    return list(places), np.fromiter(map(places.__getitem__, keys), np.int64, len(keys))


class ChannelMap:
    """Which channel each value goes to, by its row's labels in `columns` and its place in `values`."""

    def __init__(
        self, source: Source, columns: Sequence[Column], values: Sequence[Column], found: Iterable[list[Key]]
    ) -> None:
        self.columns = columns
        self.values = values
        self._source = source
        keys: dict[Key, None] = {}
        for some in found:
            keys.update(dict.fromkeys(some))
            if len(keys) * len(values) > MAX_COLUMNS:
                raise source.error(
                    f"{listing([column.name for column in columns])} would make over {MAX_COLUMNS:,} "
                    "channels. Give the column that names the series with --name-column."
                )
        # A channel's name has only the labels that it takes to tell it from the others.
        self._shown = list(range(len(columns)))
        for place in sorted(self._shown, key=lambda place: _aptness(columns[place])):
            rest = [other for other in self._shown if other != place]
            if rest and len({tuple(key[other] for other in rest) for key in keys}) == len(keys):
                self._shown = rest
        self._shown.sort(key=lambda place: _aptness(columns[place]))
        self.channels = names.channel_names([name for key in keys for name in self._names(key)])
        places = np.arange(len(self.channels)).reshape(len(keys), len(values))
        self._places: dict[Key, list[int]] = dict(zip(keys, places.tolist(), strict=True))
        self._awaited: dict[str, int] = {}

    def _names(self, key: Key) -> list[str]:
        label = ".".join(filter(None, (key[place] for place in self._shown)))
        if len(self.values) == 1 and self.columns:
            return [label]
        return [f"{label}.{column.name}" if label else column.name for column in self.values]

    def keep(self, channels: list[str]) -> None:
        """Have only these channels, in this order. Those that have not been seen may come later."""
        wanted = {name: place for place, name in enumerate(channels)}
        moved = [wanted.get(name, -1) for name in self.channels]
        self._places = {key: [moved[place] for place in places] for key, places in self._places.items()}
        self._awaited = {name: place for name, place in wanted.items() if name not in self.channels}
        self.channels = channels

    def places(self, batch: Batch) -> Indices:
        """The channel of each of a batch's values, `(rows, values)`, with -1 for none."""
        keys, which = numbered(batch.keys(self.columns))
        return np.array([self._places.get(key) or self._late(key) for key in keys], dtype=np.int64)[which]

    def _late(self, key: Key) -> list[int]:
        places = [self._awaited.pop(name, -1) for name in self._names(key)]
        if max(places) >= 0:
            self._places[key] = places
        else:
            self._source.note(
                f"Series that the first rows lack are left out, such as {quoted(', '.join(key))}. To take "
                "them, name all the channels with --columns.",
                topic="late series",
            )
        return places


def _aptness(column: Column) -> tuple[bool, int, int]:
    """How well a column's labels do as the names of channels."""
    said = names.words(column.written)
    if "field" in said:
        rank = 3
    elif "measurement" in said or not names.hints_label(column.written):
        rank = 0
    elif names.SERIES_WORDS & set(said):
        rank = 2
    else:
        rank = 1
    return not column.numeric, rank, -column.index


class Pivot:
    """`markers` has, for each channel, the numbers that stand for a missing value."""

    def __init__(
        self, source: Source, series: ChannelMap, every: float | None, markers: Sequence[Sequence[float]]
    ) -> None:
        self._source = source
        self._series = series
        self._every = every
        self._markers = markers
        self._sorts = source.whole and not source.followed

    def rows(self, batches: Iterable[Batch], sensor: Sequence[Column]) -> Iterator[tuple[Key, Chunk]]:
        """Rows with their labels in the `sensor` column, if there is one."""
        sensors: dict[Key, int] = {}
        rows: dict[int, _Rows] = {}
        entries: Iterable[NDArray[Any]] = (self._entries(batch, sensor, sensors) for batch in batches)
        width = len(self._series.channels)
        step = max(width, MAX_CELLS // width)
        try:
            for some in by_time(entries, ENTRY) if self._sorts else entries:
                for start in range(0, len(some), step):
                    piece = some[start : start + step]
                    keys = list(sensors)
                    for code in np.unique(piece["sensor"]).tolist():
                        if code not in rows:
                            rows[code] = _Rows(self._source, self._series.channels, self._every, self._sorts)
                        if chunk := rows[code].add(piece[piece["sensor"] == code] if sensor else piece):
                            yield keys[code], chunk
        except OSError as error:
            raise self._source.error(
                f"its values can't be sorted in a temporary file: {error}. Set TMPDIR to a folder with room."
            ) from None
        for key, code in sensors.items():
            if code in rows and (chunk := rows[code].rest()):
                yield key, chunk

    def _entries(self, batch: Batch, sensor: Sequence[Column], sensors: dict[Key, int]) -> NDArray[Any]:
        assert batch.times is not None
        keys, which = numbered(batch.keys(sensor))
        entries = np.empty(batch.rows.shape, ENTRY)
        entries["time"] = on_grid(batch.times, self._every)[:, None]
        entries["sensor"] = np.array([sensors.setdefault(key, len(sensors)) for key in keys])[which, None]
        entries["channel"], entries["value"] = self._series.places(batch), batch.rows
        for channel, markers in enumerate(self._markers):
            for marker in markers:
                entries["value"][(entries["channel"] == channel) & (batch.rows == marker)] = np.nan
        return entries[entries["channel"] >= 0]


def on_grid(times: Floats, every: float | None) -> Floats:
    """The start of each time's interval."""
    if every is None:
        return times
    # A time that is on an edge but for the rounding of floats belongs to the interval that starts there.
    steps: Floats = np.floor((times + 2 * np.spacing(np.abs(times))) / every)
    return steps * every


class _Rows:
    """One sensor's rows. The last stays open for more values, as a sum and a count for each channel."""

    def __init__(self, source: Source, channels: list[str], every: float | None, ordered: bool) -> None:
        self._source = source
        self._channels = channels
        self._every = every
        self._ordered = ordered
        self._time = -np.inf
        self._sums, self._counts = np.zeros((2, len(channels)))
        self._given = True

    def add(self, entries: NDArray[Any]) -> Chunk | None:
        width = len(self._channels)
        steps = np.diff(entries["time"], prepend=self._time)
        if (steps < 0).any():
            self._source.note(
                "Some values arrive out of time order, and are not paired with the others of their time. "
                "A file is sorted first, so save the table as one if that happens often."
            )
        times = np.append(self._time, entries["time"][steps != 0])
        # A time at which every value is missing is a row all the same, as it is in a wide table.
        present = ~np.isnan(entries["value"])
        cells = (np.cumsum(steps != 0) * width + entries["channel"])[present]
        entries = entries[present]
        values = entries["value"]
        counts = np.bincount(cells, minlength=len(times) * width).astype(float)
        if self._every:
            sums = np.bincount(cells, values, len(counts)).astype(float)
            sums[:width] += self._sums
            counts[:width] += self._counts
        else:
            sums = np.zeros(len(counts))
            filled, first = np.unique(cells, return_index=True)
            sums[filled] = values[first]
            sums[:width] = np.where(self._counts, self._sums, sums[:width])
            counts[:width] += self._counts
            counts = np.minimum(counts, 1)
            if (clashes := sums[cells] != values).any():
                self._clash(entries[clashes.argmax()])
        self._time = times[-1]
        self._sums = sums[-width:]
        self._counts = counts[-width:]
        # A row that has all its values need not wait for the next one.
        whole = not self._every and bool(self._counts.all())
        done = slice(1 if self._given else 0, len(times) if whole else len(times) - 1)
        self._given = whole
        return _chunk(sums.reshape(-1, width)[done], counts.reshape(-1, width)[done], times[done])

    def rest(self) -> Chunk | None:
        return None if self._given else _chunk(self._sums[None], self._counts[None], np.array([self._time]))

    def _clash(self, entry: Any) -> None:
        when = show_clock(entry["time"], fraction=True)
        text = f"{quoted(self._channels[entry['channel']])} has two values at {when} UTC."
        advice = "Pass --every to average them, or give all the columns that name a series to --name-column."
        if self._ordered and not self._source.live:
            raise self._source.error(f"{text} {advice} If the clocks went back then, pass --timezone.")
        self._source.note(f"{text} Only the first of such values is used. {advice}", topic="clash")


def _chunk(sums: Floats, counts: Floats, times: Floats) -> Chunk | None:
    return Chunk(np.where(counts, sums / np.maximum(counts, 1), np.nan), times) if len(times) else None
