"""Which of an array's rows are due: those that every sensor has sent or passed, or that waited too long."""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from dibit_aggregator.fold.layout import Layout
from dibit_aggregator.fold.record import union
from dibit_protocol.values import BLOCK


class Waiting(NamedTuple):
    """The unfolded rows of a frame."""

    id: int
    start: int
    stop: int
    cost: int
    received: float


def credible_end(runs: Sequence[Sequence[tuple[int, int]]], present: float) -> int:
    """How far a sensor has come, from the stretches that its runs sent, the one last heard from last.

    `present` is the row number of now. Rows that leap beyond it count only while the sensor keeps at them, or
    a wild stamp would make it seem to have passed all its partners' rows.
    """
    ends = [stop for run in runs for start, stop in run if start <= present]
    if not ends:
        return max(stop for run in runs for _, stop in run)
    return max(ends + [stop for start, stop in runs[-1] if stop - start > BLOCK])


def due_rows(
    layout: Layout, reached: Mapping[str, int], waiting: Sequence[Waiting], expiry: float, most_cost: int
) -> range:
    """The row numbers to fold next, which may be none. Frames received before `expiry` wait no more."""
    stretches = union((frame.start, frame.stop) for frame in waiting)
    limit = min(reached.get(sensor, 0) for sensor in layout.sensors)
    for frame in sorted(waiting, key=lambda frame: -frame.stop):
        if (most_cost := most_cost - frame.cost) < 0:
            limit = max(limit, frame.stop)
            break
    if room := layout.max_waiting:
        for start, stop in reversed(stretches):
            if (room := room - (stop - start)) < 0:
                limit = max(limit, start - room)
                break

    # A frame that has waited enough takes along the rows before it, but not across a gap: it may be a year
    # ahead.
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


def fitting(waiting: Sequence[Waiting], due: range, channels: int) -> range:
    """As many of the due rows as fit in memory together."""
    room = max(2**21 // channels, 8 * BLOCK)
    for start, stop in union((frame.start, frame.stop) for frame in waiting if frame.start >= due.start):
        if (room := room - (stop - start)) < 0:
            return range(due.start, min(stop + room, due.stop))
    return due
