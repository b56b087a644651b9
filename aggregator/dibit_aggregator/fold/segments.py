"""From frames to spectra: rows gather in halves of segments until the segments are whole.

With a hop of h rows, half n holds the rows numbered from n·h to (n + 1)·h − 1 of one run, or of an array.
Segment n is made of the halves n and n + 1.

Invariants:

- A pair of channels counts a segment in the fold that makes the later of the two whole in it. An entry comes
  only once, so that happens at most once, in whatever order the rows come.
- A half is held until every entry of both its segments has come. Giving one up sooner can only leave segments
  out, and never counts one twice.
- A segment's time is that of its middle row, the first of its second half.
- A segment with rows that clearly came at another rate than the stream's is left out, and counted as a stray.
"""

import struct
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dibit_aggregator.fold import rates
from dibit_aggregator.fold.allowance import within_allowance
from dibit_aggregator.fold.arrays.record import union
from dibit_aggregator.fold.batch import Batch, Stored
from dibit_aggregator.fold.retention import Periods, Retention, grouped_bounds, label_alike
from dibit_aggregator.fold.spectra import Shape, Spectra, of_segments
from dibit_protocol import codec
from dibit_protocol.coding import times
from dibit_protocol.coding.times import Stretches
from dibit_protocol.values import Flags, Floats, Indices, ceil_div

# A stored half, little-endian: the CRC-32 of all that follows it, its time, its four flags, and then its
# values and its noise, channel by channel, and its bounds. In database version 2 the last two flags are
# always false, and there are no bounds.
_CHECKSUM = struct.Struct("<I")
_HEAD = struct.Struct("<d????")
_BOUNDS = struct.Struct("<2d")
# Entries to transform at a time: few enough for the processor's cache.
_CHUNK_ENTRIES = 2**18
# What one fold may hold in halves, and again in spectra.
_WORKING_BYTES = 2**26


class Key(NamedTuple):
    """Names a half. An array's has run 0 and no sensor."""

    run: int
    sensor: str
    number: int


class Folded(NamedTuple):
    """Spectra with their times and sensors as in a Batch, and each half that changed: None if it is done."""

    spectra: Spectra
    periods: Periods
    sensors: list[str]
    halves: dict[Key, bytes | None]
    bounds: Floats | None = None
    """(spectra, 2): the earliest and the latest time of a row in each, or NaN if that is unknown."""


class TooManyError(Exception):
    """The rows would make more spectra than fit in memory. Those of this many `halves` may do."""

    def __init__(self, halves: int) -> None:
        self.halves = halves


def half_bytes(shape: Shape) -> int:
    return 16 * shape.hop * shape.channels * shape.parts


def most_halves(shape: Shape) -> int:
    """How many halves one fold may add rows to."""
    return min(max(_WORKING_BYTES // half_bytes(shape), 2), 2**15)


def most_spectra(shape: Shape) -> int:
    """How many spectra one fold may make."""
    return min(max(_WORKING_BYTES // shape.size, 4), 4096)


def remembering(frames: Sequence[Stored]) -> list[Stored]:
    """The frames, such that the slow part of decoding them for moments is not done again for spectra."""
    return [each._replace(frame=each.frame.remembering()) for each in frames]


def affordable(frames: Sequence[Stored], limit: int, hop: int, most: int) -> tuple[list[Stored], int]:
    """The frames, or for an array the `limit` on row numbers, cut down to the rows of about `most` halves."""
    seen: set[tuple[int, int]] = set()

    def reach(run: int, start: int, stop: int) -> int:
        first = start // hop
        room = most - len(seen)
        if (run, first) in seen:
            room += 1
        stop = min(stop, (first + room) * hop)
        seen.update((run, number) for number in range(first, ceil_div(stop, hop)))
        return max(stop, start)

    if limit:
        for start, stop in union((each.start, min(each.end, limit)) for each in frames):
            if (reached := reach(0, start, stop)) < stop:
                return list(frames), reached
        return list(frames), limit
    for index, each in enumerate(frames):
        frame = each.frame
        if (reached := reach(each.run, each.start, each.end)) == each.start:
            return list(frames[:index]), 0
        if reached < each.end:
            rows = ceil_div(reached - frame.row, frame.grain) * frame.grain
            last = each._replace(frame=frame.cut(0, rows, each.header)) if rows < frame.rows else each
            return [*frames[:index], last], 0
    return list(frames), 0


def _arrivals(frames: Sequence[Stored], batch: Batch, hop: int) -> Iterator[tuple[Stored, Key, int]]:
    """Each frame that gave the batch rows, the half of the first, and the number after the last."""
    for each in frames:
        if (stop := batch.progress.get(each.id, 0)) > each.start:
            owner = (each.run, each.header.sensor) if batch.sensors else (0, "")
            yield each, Key(*owner, each.start // hop), stop


def touched(frames: Sequence[Stored], batch: Batch, hop: int, margin: int = 0) -> set[Key]:
    """The halves that hold the batch's rows, and `margin` more on either side."""
    return {
        Key(run, sensor, number)
        for _, (run, sensor, first), stop in _arrivals(frames, batch, hop)
        for number in range(first - margin, ceil_div(stop, hop) + margin)
    }


def is_intact(half: bytes) -> bool:
    return half[: _CHECKSUM.size] == _CHECKSUM.pack(zlib.crc32(memoryview(half)[_CHECKSUM.size :]))


def time_of(half: bytes) -> float:
    """That of its first row, or NaN while that row has not come."""
    return float(_HEAD.unpack_from(half, _CHECKSUM.size)[0])


def bounds_of(half: bytes, hop: int) -> tuple[float, float]:
    """The earliest and the latest time of its rows, or NaN if they are unknown."""
    # Each row of a channel has a value and a noise, and a half has several rows.
    has_bounds = (len(half) - _CHECKSUM.size - _HEAD.size) % (16 * hop) == _BOUNDS.size
    return _BOUNDS.unpack(half[-_BOUNDS.size :]) if has_bounds else (np.nan, np.nan)


class _Rows:
    """Halves side by side, in the order of their keys. The noise is NaN where no entry has come yet."""

    def __init__(self, keys: list[Key], shape: Shape) -> None:
        self.shape = shape
        self.places = {key: place for place, key in enumerate(keys)}
        self._both = np.full((2, shape.channels * shape.parts, len(keys), shape.hop), np.nan)
        self.values, self.noise = self._both
        self.times = np.full(len(keys), np.nan)
        """Of each half's first row."""
        self.timed = np.zeros(len(keys), dtype=bool)
        """Whether that time came with the row."""
        self.bounds = np.tile([np.inf, -np.inf], (len(keys), 1))
        """The earliest and the latest time of each half's rows."""
        self.stray = np.zeros(len(keys), dtype=bool)
        self.stated = np.full(len(keys), np.nan)
        """The sample rate of the run that adds to the half in this fold, if it states one."""
        self.done = np.array([(key.number == 0, False) for key in keys])
        """For each half, whether every entry has come of the segment that it ends, and that it begins."""
        self.firsts = np.flatnonzero([key._replace(number=key.number + 1) in self.places for key in keys])
        """The places at which a segment begins."""

    def load(self, key: Key, half: bytes) -> None:
        at = self.places[key]
        self.times[at], *self.done[at], self.timed[at], self.stray[at] = _HEAD.unpack_from(
            half, _CHECKSUM.size
        )
        both = np.frombuffer(half, dtype="<f8", offset=_CHECKSUM.size + _HEAD.size)
        hop = self.shape.hop
        self.bounds[at] = bounds_of(half, hop)
        both = both[: len(both) - len(both) % (2 * hop)].reshape(2, -1, hop)
        self._both[:, : both.shape[1], at] = both

    def dump(self, at: int) -> bytes | None:
        if self.done[at].all():
            return None
        head = _HEAD.pack(self.times[at], *self.done[at], self.timed[at], self.stray[at])
        body = head + self._both[:, :, at].astype("<f8").tobytes() + _BOUNDS.pack(*self.bounds[at])
        return _CHECKSUM.pack(zlib.crc32(body)) + body

    def take(self, stored: Stored, key: Key, stop: int, columns: list[int], timing: Stretches | None) -> bool:
        """Put a frame's rows in place. False if other entries were there, which are then given up."""
        hop = self.shape.hop
        count = stop - stored.start
        shift = (self.places[key] - key.number) * hop
        place = slice(stored.start + shift, stop + shift)
        values, noise = self._both.reshape(2, len(self.values), -1)
        # Only a sensor of an array that booted without a clock repeats row numbers.
        fresh = bool(np.isnan(noise[columns[0], place]).all())
        if not fresh:
            values[columns] = noise[columns] = np.nan
        if timing is None:
            # A run has no more channels to come.
            noise[:, place] = 0
        decoded = codec.decode([stored.part(stop)]).to_rows()
        values[columns, place], noise[columns, place] = decoded.values[-count:].T, decoded.noise[-count:].T
        rows = np.arange(ceil_div(stored.start, hop) * hop, stop, hop)
        if timing is None and (len(rows) or count < stored.frame.rows):
            timing = times.stretches(stored.frame)
            timing = timing._replace(starts=timing.starts + stored.frame.row)
        if timing is None:
            self._widen(self.places[key], *times.extremes(stored.frame))
            return fresh
        earliest, latest = _bounds_of_parts(np.append(stored.start, rows[rows > stored.start]), stop, timing)
        self._widen(slice(self.places[key], self.places[key] + len(earliest)), earliest, latest)
        if len(rows):
            at = (rows + shift) // hop
            unknown = np.isnan(self.times[at]) | (not fresh)
            self.times[at[unknown]] = _times_of(rows[unknown], timing, stored.frame.end)
            self.timed[at[unknown]] = rates.has_own_times(stored.frame)
        return fresh

    def _widen(self, places: int | slice, earliest: Floats | float, latest: Floats | float) -> None:
        self.bounds[places, 0] = np.minimum(self.bounds[places, 0], earliest)
        self.bounds[places, 1] = np.maximum(self.bounds[places, 1], latest)

    def note_rate(self, stored: Stored, key: Key, stop: int, rate: float | None) -> None:
        """Mark the halves of a frame's rows with what it shows of their rate."""
        first = self.places[key]
        halves = slice(first, first + ceil_div(stop, self.shape.hop) - key.number)
        if stored.header.sample_rate:
            self.stated[halves] = stored.header.sample_rate
        if rate and rates.is_stray(stored, rate):
            self.stray[halves] = True

    def has_strays(self, firsts: Indices) -> Flags:
        found: Flags = self.stray[firsts] | self.stray[firsts + 1]
        return found

    def timing(self, firsts: Indices, rate: float | None) -> rates.Timing:
        """Of the segments that begin at these places."""
        seconds, hop = firsts + 1, self.shape.hop
        periods = (self.times[seconds] - self.times[firsts]) / hop
        periods[~(self.timed[firsts] & self.timed[seconds])] = np.nan
        stated = np.fmax(self.stated[firsts], self.stated[seconds])
        return rates.timing_of(self.has_strays(firsts), stated, periods, hop, rate)

    def whole(self) -> Flags:
        """(segments, channels): which have no gap."""
        absent = np.isnan(self.values)
        second = absent[:, :, : self.shape.segment // 2].any(axis=2)
        gaps = (absent.any(axis=2)[:, self.firsts] | second[:, self.firsts + 1]).T
        return np.asarray(~gaps.reshape(len(gaps), self.shape.channels, self.shape.parts).any(axis=2))

    def settle(self) -> Indices:
        """Mark the segments of which every entry has come. Returns the places whose flags changed."""
        come = ~np.isnan(self.noise).any(axis=(0, 2))
        before = self.done.copy()
        firsts = self.firsts[come[self.firsts] & come[self.firsts + 1]]
        self.done[firsts, 1] = self.done[firsts + 1, 0] = True
        return np.flatnonzero((before != self.done).any(axis=1))

    def segments(self, firsts: Indices) -> Iterator[Floats]:
        """Copies of the values and of the noise, shaped (segments, parts, rows)."""
        for field in self._both.reshape(2, len(self.values), -1):
            from_each_row = sliding_window_view(field, self.shape.segment, axis=1).swapaxes(0, 1)
            yield from_each_row[firsts * self.shape.hop]


def _times_of(rows: Indices, timing: Stretches, end: int) -> Floats:
    at = np.searchsorted(timing.starts, rows, side="right") - 1
    last = np.minimum(np.append(timing.starts[1:], end)[at], end) - 1
    share = (rows - timing.starts[at]) / np.maximum(last - timing.starts[at], 1)
    earliest, latest = timing.earliest[at], timing.latest[at]
    found: Floats = np.minimum(earliest + share * (latest - earliest), latest)
    return found


def _bounds_of_parts(starts: Indices, stop: int, timing: Stretches) -> tuple[Floats, Floats]:
    """The earliest and the latest time of the rows from each of `starts` to the next, or to `stop`."""
    firsts = timing.starts.searchsorted(starts, side="right") - 1
    lasts = timing.starts.searchsorted(np.append(starts[1:], stop)) - 1
    earliest, latest = timing.earliest[: lasts[-1] + 1], timing.latest[: lasts[-1] + 1]
    # Two parts may share a stretch, which `reduceat` gives only to the second.
    return (
        np.minimum(np.minimum.reduceat(earliest, firsts), earliest[lasts]),
        np.maximum(np.maximum.reduceat(latest, firsts), latest[lasts]),
    )


def fold(
    frames: Sequence[Stored],
    batch: Batch,
    held: Mapping[Key, bytes],
    channels: list[str],
    shape: Shape,
    retention: Retention,
    rate: float | None = None,
) -> Folded:
    """The segments that the batch's rows make whole. `held` has the stored halves at and beside those."""
    changed = touched(frames, batch, shape.hop)
    keys = sorted(changed | held.keys())
    rows = _Rows(keys, shape)
    column = {channel: index for index, channel in enumerate(channels)}
    for key, half in held.items():
        rows.load(key, half)
    counted = rows.whole()
    arrived = len(changed)
    for stored, key, stop in _arrivals(frames, batch, shape.hop):
        columns = [column[channel] for channel in stored.header.channels]
        if not rows.take(stored, key, stop, columns, batch.timing):
            counted[:, np.array(columns) // shape.parts] = False
            changed.update(keys)
        rows.note_rate(stored, key, stop, rate)
    whole = rows.whole()
    changed.update(keys[at] for at in rows.settle().tolist())
    halves = {key: rows.dump(rows.places[key]) for key in sorted(changed)}
    due = (whole & ~counted).any(axis=1)
    firsts, whole, counted = rows.firsts[due], whole[due], counted[due]
    middles = rows.times[firsts + 1]
    periods = Periods.finest(middles, middles)
    if not len(firsts):
        return Folded(Spectra.zeros(0, shape), periods, [], halves)

    runs = np.array([keys[at].run for at in firsts.tolist()], dtype=np.int64) if batch.sensors else None
    periods = within_allowance(periods, retention, runs, frames, shape.size, shape.hop)
    sensors = [keys[at].sensor for at in firsts.tolist()]
    labels = label_alike(np.unique(sensors, return_inverse=True)[1], periods.width, periods.cells())
    order = np.argsort(labels, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    most = most_spectra(shape)
    fewer = min(arrived * most // len(groups), arrived // 2)
    if len(groups) > most and fewer > 1:
        raise TooManyError(fewer)
    spectra = Spectra.zeros(len(groups), shape)
    # The more channels, the more segments it takes to outweigh the work on their matrix.
    step = max(_CHUNK_ENTRIES // (len(channels) * shape.segment), 2 * shape.channels)
    for label, group in enumerate(groups):
        # In an array, a segment that has only gained channels was timed in an earlier fold.
        new = group[~counted[group].any(axis=1)]
        spectra.timing[label] = rows.timing(firsts[new], rate).pack()
        kept = group[~rows.has_strays(firsts[group])]
        for start in range(0, len(kept), step):
            some = kept[start : start + step]
            values, noise = rows.segments(firsts[some])
            spectra.add(label, of_segments(values, noise, whole[some], counted[some], shape))
    owners = [sensors[group[0]] for group in groups] if batch.sensors else []
    bounds = grouped_bounds(rows.bounds[np.append(firsts, firsts + 1)], np.tile(labels, 2))
    return Folded(spectra, periods.grouped(labels), owners, halves, bounds)
