"""An array stream's way from frames to moments: rows with the same number are one sample.

Invariants:

- Entries meet only by row number, and each is folded once. So a pair's count is exactly the rows in which
  both of its entries were folded together.
- What comes for a row after it was folded is folded without the partners that have gone, and doesn't add to
  the stream's rows again.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from dibit_aggregator.fold import accumulate
from dibit_aggregator.fold.allowance import within_allowance
from dibit_aggregator.fold.arrays import consensus
from dibit_aggregator.fold.arrays.consensus import Placed
from dibit_aggregator.fold.arrays.record import Incident, Record, union
from dibit_aggregator.fold.arrays.side_by_side import side_by_side
from dibit_aggregator.fold.arrays.waiting import table_rows
from dibit_aggregator.fold.batch import Batch, Stored, most_groups
from dibit_aggregator.fold.from_rows import of_runs
from dibit_aggregator.fold.moments import Labelled, merge_labelled, size_in_bytes
from dibit_aggregator.fold.retention import Periods, Retention, grouped_bounds, label_alike
from dibit_protocol.coding.scratch import keep_scratch_memory
from dibit_protocol.coding.times import Stretches
from dibit_protocol.values import Indices, ceil_div


def pair(
    frames: Sequence[Stored], limit: int, channels: list[str], retention: Retention, record: Record
) -> tuple[Batch, Record]:
    """Moments of the frames' rows below `limit`, and the record with these rows in it."""
    keep_scratch_memory()
    frames = _without_repeats(frames)
    stretches, numbers, placed = _line_up(frames, limit)
    starts, periods, incidents = _settle(placed, numbers, len(channels))
    periods = within_allowance(periods, retention, None, frames, size_in_bytes(len(channels)))
    labels = label_alike(periods.width, periods.cells())
    if beyond := int(np.argmax(labels >= most_groups(len(channels)))):
        # The rest is left for later. The periods that stay keep their widths, because coarsening fewer rows
        # anew would give them more buckets again.
        stretches, numbers, placed = _line_up(frames, int(numbers[starts[beyond]]))
        starts, labels = starts[:beyond], labels[:beyond]
        periods = periods.take(slice(beyond))
        _, _, incidents = _settle(placed, numbers, len(channels))

    found = _moments(placed, channels, starts, labels, len(numbers))
    is_late = record.holds(numbers)
    if is_late.any():
        stretch = np.searchsorted(starts, np.arange(len(numbers)), side="right") - 1
        found.moments.rows[:, 0, 0] -= np.bincount(labels[stretch], is_late)
        incidents += _late(placed, is_late, stretch, periods)
    progress = {stored.id: stored.start + rows for stored, _, rows in placed}
    timing = Stretches(numbers[starts], periods.earliest, periods.latest)
    lasts = numbers[np.append(starts[1:], len(numbers)) - 1]
    bounds = grouped_bounds(np.column_stack([numbers[starts], lasts]).astype(np.float64), labels)
    batch = Batch(found.moments, periods.grouped(labels), [], progress, timing, bounds)
    return batch, record.extended(stretches, incidents)


def _line_up(frames: Sequence[Stored], limit: int) -> tuple[list[tuple[int, int]], Indices, list[Placed]]:
    """The stretches of row numbers below `limit`, those numbers, and each frame's place among them."""
    frames = [stored for stored in frames if stored.start < limit]
    stretches = union((stored.start, min(stored.end, limit)) for stored in frames)
    numbers = np.concatenate([np.arange(*stretch, dtype=np.int64) for stretch in stretches])
    places = np.searchsorted(numbers, [stored.start for stored in frames]).tolist()
    placed = [
        Placed(stored, at, min(stored.end, limit) - stored.start)
        for stored, at in zip(frames, places, strict=True)
    ]
    return stretches, numbers, placed


def _without_repeats(frames: Sequence[Stored]) -> list[Stored]:
    """A sensor that boots without a clock repeats row numbers. Those frames are left for a later fold."""
    kept = []
    ends: dict[str, int] = {}
    for stored in sorted(frames, key=lambda stored: stored.start):
        if stored.start >= ends.get(stored.header.sensor, 0):
            kept.append(stored)
            ends[stored.header.sensor] = stored.end
    return kept


def _tables(placed: list[Placed], length: int, channels: int) -> Iterator[tuple[range, list[Placed]]]:
    """The batch's rows a table at a time, each with its frames placed from its own first row."""
    step = table_rows(channels)
    tables = [range(first, min(first + step, length)) for first in range(0, length, step)]
    within: list[list[Placed]] = [[] for _ in tables]
    for stored, at, rows in placed:
        for number in range(at // step, ceil_div(at + rows, step)):
            table = tables[number]
            start, stop = max(at, table.start), min(at + rows, table.stop)
            rest = stored._replace(start=stored.start + start - at)
            within[number].append(Placed(rest, start - table.start, stop - start))
    return zip(tables, within, strict=True)


def _settle(placed: list[Placed], numbers: Indices, channels: int) -> tuple[Indices, Periods, list[Incident]]:
    """`consensus.settle` for the whole batch."""
    starts, periods, incidents = [], [], []
    for table, frames in _tables(placed, len(numbers), channels):
        own_starts, own_periods, own_incidents = consensus.settle(frames, numbers[table.start : table.stop])
        starts.append(own_starts + table.start)
        periods.append(own_periods)
        incidents += own_incidents
    joined = Periods._make(np.concatenate(field) for field in zip(*periods, strict=True))
    return np.concatenate(starts), joined, incidents


def _moments(
    placed: list[Placed], channels: list[str], starts: Indices, labels: Indices, length: int
) -> Labelled:
    """The rows from each of `starts` on have its label."""
    column = {channel: index for index, channel in enumerate(channels)}
    found = merge_labelled(
        labelled
        for table, frames in _tables(placed, length, len(channels))
        for labelled in of_runs(
            side_by_side(frames, column, len(table)),
            *accumulate.within(starts, labels, table.start, len(table)),
        )
    )
    for stored, at, rows in placed:
        if (lost := stored.frame.clipping(len(stored.header.channels))) is not None:
            columns = [column[channel] for channel in stored.header.channels]
            lost = np.bincount(columns, lost, len(channels)).astype(np.float64)
            accumulate.add_clipping(found, lost, *accumulate.within(starts, labels, at, rows), rows)
    return found


def _late(placed: list[Placed], is_late: Indices, stretch: Indices, periods: Periods) -> Iterator[Incident]:
    for stored, at, rows in placed:
        own = slice(at, at + rows)
        late = stretch[own][is_late[own] > 0]
        if len(late):
            earliest, latest = float(periods.earliest[late].min()), float(periods.latest[late].max())
            yield Incident(sensor=stored.header.sensor, rows=len(late), earliest=earliest, latest=latest)
