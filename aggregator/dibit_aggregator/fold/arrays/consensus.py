"""When each of an array's rows was measured, given that every sensor has its own opinion."""

import time
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from dibit_aggregator.fold.arrays.record import Incident
from dibit_aggregator.fold.batch import Stored
from dibit_aggregator.fold.retention import CLOCK_TOLERANCE, UNSET_CLOCK, Periods
from dibit_protocol.coding import times
from dibit_protocol.coding.times import Form
from dibit_protocol.values import Flags, Floats, Indices

# Jitter puts a row here and there apart. Two clocks differ when this share of rows is, or any is by seconds.
_JITTER_SHARE = 0.1
_JITTER_SECONDS = 2.0
# An evenly timed frame gives its rows' times no closer than this many seconds.
_SAME_TIME = 2e-6


class Placed(NamedTuple):
    """A frame whose next `rows` rows are those of the batch from number `at` on."""

    stored: Stored
    at: int
    rows: int


class _Table(NamedTuple):
    """The stretches of all frames, each field shaped (stretches,). Rows count from the batch's first."""

    source: Indices
    """The index of its frame."""
    start: Indices
    stop: Indices
    first: Indices
    """Where it begins, as `start`, but with the rows that lie outside the batch. `length` has those too."""
    length: Indices
    earliest: Floats
    latest: Floats
    doubt: Floats
    given: Flags
    on_grid: Flags


class _Opinions(NamedTuple):
    """What the sensors say of each stretch of rows: (sensors, stretches), or (stretches,) for one opinion."""

    known: Flags
    earliest: Floats
    latest: Floats
    moment: Floats
    """Its best guess for the stretch's last row, give or take `doubt`."""
    doubt: Floats
    given: Flags
    on_grid: Flags
    """It numbered the rows by their times."""


def settle(frames: Sequence[Placed], numbers: Indices) -> tuple[Indices, Periods, list[Incident]]:
    """Where each stretch of the batch's rows starts, its period, and the clocks that differ."""
    frames = sorted(frames, key=lambda placed: (placed.stored.header.sensor, placed.at))
    frames = _without_echoes(frames, len(numbers))
    names = [placed.stored.header.sensor for placed in frames]
    sensors = list(dict.fromkeys(names))
    table = _table(frames)
    is_edge = np.zeros(len(numbers) + 1, dtype=bool)
    is_edge[table.start] = is_edge[table.stop] = True
    edges = np.flatnonzero(is_edge).astype(np.int64)
    firsts = np.searchsorted(table.source, [bisect_left(names, name) for name in sensors])
    said = _opinions(table, _latest_begun(table.start, firsts, is_edge), edges)

    future = said.earliest > time.time() + CLOCK_TOLERANCE
    unset = said.latest < UNSET_CLOCK
    ruler = _most_credible(said, future, unset)
    each = np.arange(len(ruler))
    ruling = _Opinions._make(field[ruler, each] for field in said)
    periods = Periods.finest(ruling.earliest, ruling.latest)

    rows = np.diff(edges)
    steps = np.abs(np.diff(ruling.moment)) / np.diff(numbers[edges[1:] - 1])
    if len(steps):
        row_seconds = float(np.median(steps))
    else:
        row_seconds = (periods.latest[0] - periods.earliest[0]) / max(rows[0] - 1, 1)
    apart = said.moment - ruling.moment
    excess = np.abs(apart) - said.doubt - ruling.doubt - row_seconds / 2
    differ = _differing(said, ruling, excess, rows)
    absurd = (future & ~future[ruler, each]) | (unset & ~unset[ruler, each])
    differ |= said.known & absurd & (excess > CLOCK_TOLERANCE)
    return edges[:-1], periods, list(_disputes(sensors, ruler, differ, apart, rows, periods))


def _without_echoes(frames: list[Placed], length: int) -> list[Placed]:
    """The first sensor's frames, if every sensor gives all `length` rows the same even times. Else all.

    That is so wherever rows are numbered by their times, and it spares comparing the clocks at each second.
    """
    sensors = [list(own) for _, own in groupby(frames, lambda placed: placed.stored.header.sensor)]
    clocks = {placed.stored.frame.clock for placed in frames}
    if len(clocks) > 1 or not any(clock and clock[0] & Form.EVEN for clock in clocks):
        return frames
    if any(sum(placed.rows for placed in own) != length for own in sensors):
        return frames
    # Times are linear between the ends of frames, so two clocks are furthest apart at one of those.
    lines = [np.array([end for placed in own for end in _ends(placed)]).T for own in sensors]
    leader = lines[0]
    for line in lines[1:]:
        for (rows, moments), other in ((line, leader), (leader, line)):
            if np.abs(np.interp(rows, *other) - moments).max() > _SAME_TIME:
                return frames
    return sensors[0]


def _ends(placed: Placed) -> list[tuple[int, float]]:
    """The place in the batch and the time of an evenly timed frame's first and last placed row."""
    frame = placed.stored.frame
    first, last = times.extremes(frame)
    step = (last - first) / max(frame.rows - 1, 1)
    folded = placed.stored.start - frame.row
    return [(placed.at + row, first + (folded + row) * step) for row in (0, placed.rows - 1)]


def _most_credible(said: _Opinions, future: Flags, unset: Flags) -> Indices:
    """For each stretch, the sensor whose clock rules."""
    best = said.known
    # The weightiest first. Each narrows the choice, unless that would leave none.
    for merit in (~future, said.given, ~unset):
        better = best & merit
        best = np.where(better.any(axis=0), better, best)
    looseness = np.where(best, np.floor(said.latest) - np.floor(said.earliest), np.inf)
    best = looseness == looseness.min(axis=0)
    # Of equally credible clocks the middle one rules; of two, the later, as wrong clocks mostly lag.
    order = np.argsort(np.where(best, said.moment, np.inf), axis=0)
    ruler: Indices = order[best.sum(axis=0) // 2, np.arange(best.shape[1])]
    return ruler


def _differing(said: _Opinions, ruling: _Opinions, excess: Floats, rows: Indices) -> Flags:
    """Where a clock is off by more than jitter. `excess` is the seconds apart that no doubt explains."""
    # Rows that came with no times are stamped when taken, which in a replay is any time at all.
    compared = said.known & said.given & ruling.given & ~(said.on_grid & ruling.on_grid)
    differ: Flags = compared & (excess > 1e-5)
    # Within a second the guesses may be off, so it takes rows that can't be at one time to raise an alarm.
    gap = np.maximum(said.earliest - ruling.latest, ruling.earliest - said.latest)
    proven = (gap > 0) | (said.doubt + ruling.doubt == 0)
    differ &= (differ & proven).any(axis=1, keepdims=True)
    jitter = differ @ rows <= _JITTER_SHARE * (compared @ rows)
    differ[jitter] &= excess[jitter] > _JITTER_SECONDS
    return differ


def _table(frames: Sequence[Placed]) -> _Table:
    source, length, (starts, earliest, latest) = times.stretches_of([each.stored.frame for each in frames])
    facts = [
        (at, rows, start - frame.row, frame.clock[0] if frame.clock else 0, header.sample_rate is not None)
        for (_, _, header, frame, start, _), at, rows in frames
    ]
    at, rows, folded, form, on_grid = np.array(facts, dtype=np.int64).T
    first = starts + (at - folded)[source]
    start = np.maximum(first, at[source])
    stop = np.minimum(first + length, (at + rows)[source])
    doubt = (latest - earliest) / length
    doubt[(form & Form.WHOLE > 0)[source]] = 1
    doubt[(form & Form.EVEN > 0)[source]] = 0
    given = (form & Form.GIVEN > 0)[source]
    whole = source, start, stop, first, length, earliest, latest, doubt, given, (on_grid > 0)[source]
    placed = start < stop
    return _Table._make(field[placed] for field in whole)


def _latest_begun(starts: Indices, firsts: Indices, is_edge: Flags) -> Indices:
    """(sensors, stretches): the last of a sensor's `starts` up to each edge, or else its one of `firsts`."""
    stretch_at = np.cumsum(is_edge) - 1
    found = np.empty((len(firsts), stretch_at[-1]), dtype=np.int64)
    for own, (first, stop) in zip(found, pairwise([*firsts.tolist(), len(starts)]), strict=True):
        own[:] = first
        own[stretch_at[starts[first:stop]]] = np.arange(first, stop)
    return np.maximum.accumulate(found, axis=1, out=found)


def _opinions(table: _Table, at: Indices, edges: Indices) -> _Opinions:
    earliest, latest = table.earliest[at], table.latest[at]
    steps = np.maximum(table.length - 1, 1)[at]
    moment = earliest + (latest - earliest) * (edges[1:] - 1 - table.first[at]) / steps
    known = (table.start[at] <= edges[:-1]) & (edges[:-1] < table.stop[at])
    return _Opinions(known, earliest, latest, moment, table.doubt[at], table.given[at], table.on_grid[at])


def _disputes(
    sensors: list[str], ruler: Indices, differ: Flags, apart: Floats, rows: Indices, periods: Periods
) -> Iterator[Incident]:
    for index in np.flatnonzero(differ.any(axis=1)).tolist():
        for other in np.unique(ruler[differ[index]]).tolist():
            which = differ[index] & (ruler == other)
            yield Incident(
                sensor=sensors[index],
                against=sensors[other],
                seconds=max(apart[index, which].tolist(), key=abs),
                rows=int(rows[which].sum()),
                earliest=float(periods.earliest[which].min()),
                latest=float(periods.latest[which].max()),
            )
