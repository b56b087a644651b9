"""When each of an array's rows was measured, given that every sensor has its own opinion."""

import time
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dibit_aggregator.fold.arrays.record import Trouble
from dibit_aggregator.fold.batch import Stored
from dibit_aggregator.fold.retention import CLOCK_TOLERANCE, UNSET_CLOCK, Spans
from dibit_protocol.coding import times
from dibit_protocol.coding.times import Form
from dibit_protocol.values import Flags, Floats, Indices

# Jitter puts a row here and there apart. Two clocks differ when this share of rows is, or any is by seconds.
_JITTER_SHARE, _JITTER_SECONDS = 0.1, 2.0


class Placed(NamedTuple):
    """A frame whose next `rows` rows are those of the batch from number `at` on."""

    stored: Stored
    at: int
    rows: int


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


def settle(frames: Sequence[Placed], numbers: Indices) -> tuple[Indices, Spans, list[Trouble]]:
    """Where each stretch of the batch's rows starts, its span, and the clocks that differ."""
    frames = sorted(frames, key=lambda placed: (placed.stored.header.sensor, placed.at))
    names = [placed.stored.header.sensor for placed in frames]
    sensors = list(dict.fromkeys(names))
    source, table = _table(frames)
    edges = np.unique(table[:2]).astype(np.int64)
    said = _opinions(table, np.searchsorted(source, [bisect_left(names, name) for name in sensors]), edges)

    future, unset = said.earliest > time.time() + CLOCK_TOLERANCE, said.latest < UNSET_CLOCK
    loose = np.floor(said.latest) - np.floor(said.earliest)
    rank = np.where(said.known, 8.0 * ~future + 4 * said.given + 2 * ~unset + 1 / (1 + loose), -1)
    best = rank == rank.max(axis=0)
    # Of equally credible clocks the middle one rules; of two, the later, as wrong clocks mostly lag.
    each, order = np.arange(len(edges) - 1), np.argsort(np.where(best, said.moment, np.inf), axis=0)
    ruler = order[best.sum(axis=0) // 2, each]
    ruling = _Opinions(*(field[ruler, each] for field in said))
    spans = Spans.finest(ruling.earliest, ruling.latest)

    rows, apart = np.diff(edges), said.moment - ruling.moment
    steps = np.abs(np.diff(ruling.moment)) / np.diff(numbers[edges[1:] - 1])
    period = (
        float(np.median(steps)) if len(steps) else (spans.latest[0] - spans.earliest[0]) / max(rows[0] - 1, 1)
    )
    excess = np.abs(apart) - said.doubt - ruling.doubt - period / 2
    # Rows that came with no times are stamped when taken, which in a replay is any time at all.
    compared = said.known & said.given & ruling.given & ~(said.on_grid & ruling.on_grid)
    differ = compared & (excess > 1e-5)
    # Within a second the guesses may be off, so it takes rows that can't be at one time to raise an alarm.
    gap = np.maximum(said.earliest - ruling.latest, ruling.earliest - said.latest)
    proven = (gap > 0) | (said.doubt + ruling.doubt == 0)
    differ &= (differ & proven).any(axis=1, keepdims=True)
    jitter = differ @ rows <= _JITTER_SHARE * (compared @ rows)
    differ[jitter] &= excess[jitter] > _JITTER_SECONDS
    absurd = (future & ~future[ruler, each]) | (unset & ~unset[ruler, each])
    differ |= said.known & absurd & (excess > CLOCK_TOLERANCE)
    return edges[:-1], spans, list(_disputes(sensors, ruler, differ, apart, rows, spans))


def _table(frames: Sequence[Placed]) -> tuple[Indices, Floats]:
    """For each stretch of placed rows, its frame's index and a column of what `_opinions` unpacks."""
    source, length, (starts, earliest, latest) = times.stretches_of([each.stored.frame for each in frames])
    facts = [
        (at, rows, start - frame.row, frame.clock[0] if frame.clock else 0, header.sample_rate is not None)
        for (_, _, header, frame, start), at, rows in frames
    ]
    at, rows, folded, form, on_grid = np.array(facts, dtype=np.int64)[source].T
    first = starts + at - folded
    start, stop = np.maximum(first, at), np.minimum(first + length, at + rows)
    doubt = np.where(form & Form.EVEN, 0, np.where(form & Form.WHOLE, 1, (latest - earliest) / length))
    table = np.array([start, stop, first, length, earliest, latest, doubt, form & Form.GIVEN, on_grid])
    return source[start < stop], table[:, start < stop]


def _opinions(table: Floats, firsts: Indices, edges: Indices) -> _Opinions:
    """Each sensor's columns begin at one of `firsts`."""
    at = [
        first + np.maximum(np.searchsorted(table[0, first:stop], edges[:-1], side="right") - 1, 0)
        for first, stop in pairwise([*firsts.tolist(), table.shape[1]])
    ]
    found = table.take(at, axis=1)
    start, stop, first, length, earliest, latest, doubt, given, on_grid = found
    moment = earliest + (latest - earliest) * (edges[1:] - 1 - first) / np.maximum(length - 1, 1)
    return _Opinions(
        (start <= edges[:-1]) & (edges[:-1] < stop), earliest, latest, moment, doubt, given > 0, on_grid > 0
    )


def _disputes(
    sensors: list[str], ruler: Indices, differ: Flags, apart: Floats, rows: Indices, spans: Spans
) -> Iterator[Trouble]:
    for index in np.flatnonzero(differ.any(axis=1)).tolist():
        for other in np.unique(ruler[differ[index]]).tolist():
            which = differ[index] & (ruler == other)
            yield Trouble(
                sensor=sensors[index],
                against=sensors[other],
                seconds=max(apart[index, which].tolist(), key=abs),
                rows=int(rows[which].sum()),
                earliest=float(spans.earliest[which].min()),
                latest=float(spans.latest[which].max()),
            )
