"""An array stream's way from frames to moments: rows with the same number are one sample.

Invariants:

- Entries meet only by row number, and each is folded once. So a pair's count is exactly the rows in which
  both of its entries were folded together.
- A row is folded when every sensor has sent it or passed it, or when it has waited too long. What comes for
  it later is folded without the partners that have gone, and doesn't add to the stream's rows again.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel

from dibit_aggregator.fold.from_rows import of_rows
from dibit_aggregator.fold.layout import Layout
from dibit_aggregator.fold.moments import stack
from dibit_aggregator.fold.pooling import Batch, Stored, group_by_time, most_groups
from dibit_protocol import codec
from dibit_protocol.decoded import Rows
from dibit_protocol.frame import Part
from dibit_protocol.values import BLOCK, Indices

# Beyond this many, the oldest stretches are joined. A backfill between those then counts as late.
_MOST_STRETCHES = 1024


class Waiting(NamedTuple):
    """The unfolded rows of a frame."""

    id: int
    start: int
    stop: int
    cost: int
    received: float


class Record(BaseModel):
    """The stretches of rows that have been folded, and by sensor the rows that came after that."""

    folded: list[tuple[int, int]] = []
    late: dict[str, int] = {}

    def holds(self, rows: Indices) -> Indices:
        return np.searchsorted(np.array(self.folded, dtype=np.int64).ravel(), rows, side="right") % 2


def union(stretches: Iterable[tuple[int, int]]) -> list[tuple[int, int]]:
    joined: list[tuple[int, int]] = []
    for start, stop in sorted(stretches):
        if joined and start <= joined[-1][1]:
            joined[-1] = joined[-1][0], max(joined[-1][1], stop)
        else:
            joined.append((start, stop))
    return joined


def frontier(
    layout: Layout, reached: Mapping[str, int], waiting: Sequence[Waiting], expiry: float, most_cost: int
) -> int:
    """The row number below which waiting rows are folded. Frames received before `expiry` wait no more."""
    limit = min(reached.get(sensor, 0) for sensor in layout.sensors)
    limit = max([limit, *(frame.stop for frame in waiting if frame.received <= expiry)])
    for frame in sorted(waiting, key=lambda frame: -frame.stop):
        if (most_cost := most_cost - frame.cost) < 0:
            limit = max(limit, frame.stop)
            break
    if room := layout.max_waiting:
        for start, stop in reversed(union((frame.start, frame.stop) for frame in waiting)):
            if (room := room - (stop - start)) < 0:
                return max(limit, start - room)
    return limit


def next_limit(waiting: Sequence[Waiting], frontier: int, channels: int) -> int:
    """A limit at or below the frontier, such that the rows under it fit in memory together."""
    room = max(2**21 // channels, 8 * BLOCK)
    for start, stop in union((frame.start, frame.stop) for frame in waiting):
        if (room := room - (stop - start)) < 0:
            return min(stop + room, frontier)
    return frontier


def pair(frames: Sequence[Stored], limit: int, channels: list[str], record: Record) -> tuple[Batch, Record]:
    """Moments of the frames' rows below `limit`, and the record with these rows in it."""
    stretches = union((stored.start, min(stored.frame.end, limit)) for stored in frames)
    numbers = np.concatenate([np.arange(*stretch) for stretch in stretches])
    is_late = record.holds(numbers)
    values = np.full((len(numbers), len(channels)), np.nan)
    noise = np.zeros_like(values)
    times = np.full((len(numbers), 2), [-np.inf, np.inf])
    column = {channel: index for index, channel in enumerate(channels)}
    late, losses, kurtosis = dict(record.late), [], 0.0

    for stored in frames:
        frame, header = stored.frame, stored.header
        start, stop = stored.start - frame.row, min(frame.end, limit) - frame.row
        at = int(np.searchsorted(numbers, stored.start))
        rows, columns = slice(at, at + stop - start), [column[channel] for channel in header.channels]
        part = Part(frame, start - start % BLOCK, stop, header)
        decoded = codec.decode([part]).to_rows()
        values[rows, columns], noise[rows, columns] = (
            decoded.values[start % BLOCK :],
            decoded.noise[start % BLOCK :],
        )
        kurtosis = max(kurtosis, decoded.kurtosis)
        for first, after, earliest, latest in frame.pieces():
            if first < stop and after > start:
                # Every sensor times the same sample, so the tightest of their spans is taken.
                held = times[at + max(first - start, 0) : at + min(after, stop) - start]
                held[held[:, 1] - held[:, 0] > latest - earliest] = earliest, latest
        if (lost := frame.clipping(len(columns))) is not None:
            losses.append((rows, columns, lost))
        if count := int(is_late[rows].sum()):
            late[header.sensor] = late.get(header.sensor, 0) + count

    edges = np.flatnonzero(np.r_[True, (times[1:] != times[:-1]).any(axis=1), True])
    spans = times[edges[:-1]]
    labels, first_times, last_times = group_by_time(
        spans[:, 0], spans[:, 1], np.zeros(len(spans), dtype=np.int64), most_groups(len(channels))
    )
    labels = np.repeat(labels, np.diff(edges))
    order = np.argsort(labels, kind="stable")
    groups = np.split(order, np.cumsum(np.bincount(labels))[:-1])
    moments = stack([of_rows(Rows(values[rows], noise[rows], kurtosis)) for rows in groups])
    moments.rows[:, 0, 0] -= np.bincount(labels, is_late)
    for rows, columns, per_row in losses:
        moments.clipped[:, columns, 0] += np.bincount(labels[rows], minlength=len(groups))[:, None] * per_row

    folded = union([*record.folded, *stretches])
    if (excess := len(folded) - _MOST_STRETCHES) > 0:
        folded = [(folded[0][0], folded[excess][1]), *folded[excess + 1 :]]
    return Batch(moments, [], first_times, last_times), Record(folded=folded, late=late)
