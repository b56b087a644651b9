"""Which of an array's rows are due: those that every sensor has sent or passed, or that waited too long."""

from bisect import bisect_right
from collections.abc import Sequence
from typing import NamedTuple

from dibit_aggregator.fold.arrays.layout import Layout
from dibit_aggregator.fold.arrays.record import union
from dibit_protocol.values import BLOCK

# Folding between more holes than this could split the stream's record of folded rows beyond what it keeps.
_MOST_AWAITED = 4096
# The limits of a long batch, which holds all its frames and a few numbers for each row.
_LONG_TABLES, _LONG_ROWS, _LONG_FRAMES = 16, 2**19, 8192


class Waiting(NamedTuple):
    """The unfolded rows of a frame."""

    id: int
    start: int
    stop: int
    cost: int
    received: float


def credible_end(runs: Sequence[Sequence[tuple[int, int]]], present: float) -> int:
    """How far a sensor has come, from the stretches that its `runs` sent. The run heard from last is last.

    `present` is the row number of now. Rows that leap beyond it count only while the sensor keeps at them, or
    a wild stamp would make it seem to have passed all its partners' rows.
    """
    ends = [stop for run in runs for start, stop in run if start <= present]
    if not ends:
        return max((stop for run in runs for _, stop in run), default=0)
    return max(ends + [stop for start, stop in runs[-1] if stop - start > BLOCK])


def overlap(these: Sequence[tuple[int, int]], those: Sequence[tuple[int, int]]) -> list[tuple[int, int]]:
    """The rows that two unions of stretches share."""
    shared = []
    for start, stop in these:
        at = bisect_right(those, start, key=lambda stretch: stretch[1])
        while at < len(those) and those[at][0] < stop:
            shared.append((max(start, those[at][0]), min(stop, those[at][1])))
            at += 1
    return shared


def awaited(waiting: Sequence[Waiting], holes: Sequence[tuple[int, int]]) -> list[tuple[int, int]]:
    """The waiting rows that lie in a device's holes. Its packets come in any order, so these may yet come."""
    return overlap(union(holes), union((frame.start, frame.stop) for frame in waiting))


def between(waiting: Sequence[Waiting], awaited: Sequence[tuple[int, int]], complete: int) -> list[Waiting]:
    """The frames below `complete` that no chain of shared rows ties to an awaited one, by rising row."""
    if len(awaited) > _MOST_AWAITED:
        return []
    chains: list[tuple[int, list[Waiting]]] = []
    for frame in sorted(waiting, key=lambda frame: frame.start):
        if chains and frame.start < chains[-1][0]:
            stop, chain = chains[-1]
            chain.append(frame)
            chains[-1] = max(stop, frame.stop), chain
        else:
            chains.append((frame.stop, [frame]))
    return [
        frame
        for stop, chain in chains
        if stop <= complete and not overlap([(chain[0].start, stop)], awaited)
        for frame in chain
    ]


def due_rows(
    layout: Layout, frontier: int, waiting: Sequence[Waiting], expiry: float, most_cost: int
) -> range:
    """The row numbers to fold next, which may be none.

    No more is expected below the row `frontier`. Frames received before `expiry` wait no more.
    """
    stretches = union((frame.start, frame.stop) for frame in waiting)
    limit = frontier
    cost = 0
    for frame in sorted(waiting, key=lambda frame: frame.stop, reverse=True):
        cost += frame.cost
        if cost > most_cost:
            limit = max(limit, frame.stop)
            break
    if room := layout.max_waiting:
        for start, stop in reversed(stretches):
            room -= stop - start
            if room < 0:
                limit = max(limit, start - room)
                break

    # A frame that has waited enough takes along the rows before it. It doesn't do so across a gap,
    # because the frame may be a year ahead.
    limits = [limit] * len(stretches)
    for frame in waiting:
        if frame.received <= expiry:
            at = bisect_right(stretches, frame.start, key=lambda stretch: stretch[0]) - 1
            limits[at] = max(limits[at], frame.stop)
    due = range(0)
    for (start, stop), limit in zip(stretches, limits, strict=True):
        if limit > start:
            due = range(due.start if due else start, min(limit, stop))
        if due and limit < stop:
            break
    return due


def table_rows(channels: int) -> int:
    """How many rows fit in memory together, once they are decoded."""
    return max(2**21 // channels, 8 * BLOCK)


def fitting(waiting: Sequence[Waiting], due: range, channels: int, *, long: bool) -> range:
    """As many of the due rows as make one table or, for a `long` batch, several.

    Each batch of a backlog merges much of what the one before it wrote, so few long ones are quickest.
    """
    waiting = [frame for frame in waiting if frame.start >= due.start]
    rows = table_rows(channels)
    stop = _end_of_first(rows, waiting, due)
    if long:
        further = _end_of_first(min(_LONG_TABLES * rows, _LONG_ROWS), waiting, due)
        if len(waiting) > _LONG_FRAMES:
            further = min(further, sorted(frame.start for frame in waiting)[_LONG_FRAMES])
        stop = max(stop, further)
    return range(due.start, stop)


def _end_of_first(rows: int, waiting: Sequence[Waiting], due: range) -> int:
    """The row number after that many of the due rows."""
    for start, stop in union((frame.start, frame.stop) for frame in waiting):
        rows -= stop - start
        if rows < 0:
            return min(stop + rows, due.stop)
    return due.stop
