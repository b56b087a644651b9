"""An array gives the numbers of its erased rows back, so that corrected rows can be sent and paired.

Invariant: a number is given back only if its row is gone, or else that row could be counted twice.
"""

import json
from collections import Counter
from collections.abc import Sequence

import numpy as np
import sqlalchemy as sql
from sqlalchemy import Connection

from dibit_aggregator.fold.arrays.layout import Layout
from dibit_aggregator.fold.arrays.record import Record, length, union, without
from dibit_aggregator.fold.arrays.waiting import overlap
from dibit_aggregator.fold.moments import Moments
from dibit_aggregator.store.db.schema import holes, runs, sensors
from dibit_aggregator.store.erasing.history import Removal
from dibit_aggregator.store.erasing.unfolded import Cut
from dibit_aggregator.store.history import buckets
from dibit_aggregator.store.ingest.admission import erased_stretches, sent_stretches
from dibit_protocol.values import Floats

Stretches = list[tuple[int, int]]


def erased_numbers(removal: Removal[Moments], record: Record) -> Stretches:
    """Those of the folded rows that are erased, as far as they can be told from the numbers of other rows."""
    history, erased = removal.history, removal.erased
    rows = history.listed.take(erased).total
    numbers = _bounded(history.bounds[erased])
    if np.isnan(history.bounds[erased]).any():
        # Earlier releases kept no numbers with a bucket, but numbers rise with time.
        later = history.listed.periods.earliest > history.listed.periods.latest[erased].max()
        numbers = _counted_back(record.folded, history.listed.take(later).total, rows)
    numbers = overlap(numbers, record.folded)
    is_sure = length(numbers) == rows and not np.isnan(history.bounds[erased]).any()
    return numbers if is_sure else without(numbers, _bounded(history.bounds[~erased]))


def _bounded(bounds: Floats) -> Stretches:
    known = bounds[~np.isnan(bounds[:, 0])].astype(np.int64).tolist()
    return union((low, high + 1) for low, high in known)


def _counted_back(folded: Stretches, passed: int, rows: int) -> Stretches:
    """So many `rows` before the last `passed`. From the end, as a record joins its oldest stretches."""
    found = []
    for start, stop in reversed(folded):
        end = stop - passed
        passed = max(start - end, 0)
        if end > start and rows:
            found.append((max(end - rows, start), end))
            rows -= length(found[-1:])
    return found[::-1]


class Release:
    """What each run of an array gives back, and the `rows` that each sensor loses."""

    def __init__(
        self,
        connection: Connection,
        removal: Removal[Moments],
        layout: Layout,
        numbers: Stretches,
        cuts: Sequence[Cut],
    ) -> None:
        self._stream = removal.history.stream.id
        self._erased: dict[int, Stretches] = {}
        self._until: dict[str, int] = {}
        unfolded: dict[int, Stretches] = {}
        by_values = _rows_with_values(connection, removal, layout)
        for cut in cuts:
            unfolded.setdefault(cut.frame.run, []).extend(cut.erased)
            by_values[cut.frame.sensor] += length(cut.erased)
        lost = _holes_by_run(connection, self._stream)

        by_numbers = Counter[str]()
        columns = runs.c["id", "sensor", "row_count", "first_row", "next_row", "skips", "erased"]
        for run in connection.execute(sql.select(*columns).where(runs.c.stream_id == self._stream)).all():
            sent = sent_stretches(run.first_row, run.next_row, run.skips, run.erased)
            fresh = union([*overlap(sent, numbers), *unfolded.get(run.id, [])])
            if not fresh:
                continue
            self._erased[run.id] = union([*erased_stretches(run.erased), *fresh])
            self._until[run.sensor] = max(self._until.get(run.sensor, 0), fresh[-1][1])
            missing = union(lost.get(run.id, []))
            delivered = without(sent_stretches(run.first_row, run.next_row, run.skips, None), missing)
            # A run remembers only its longest skips.
            if length(delivered) == run.row_count:
                by_numbers[run.sensor] += length(without(fresh, missing))
        self.rows = by_numbers | by_values

    def write(self, connection: Connection) -> None:
        for run, erased in self._erased.items():
            connection.execute(runs.update().where(runs.c.id == run).values(erased=json.dumps(erased)))
        for sensor, until in self._until.items():
            named = sensors.c.stream_id == self._stream, sensors.c.name == sensor
            is_higher = sql.func.coalesce(sensors.c.erased_until, 0) < until
            connection.execute(sensors.update().where(*named, is_higher).values(erased_until=until))


def _holes_by_run(connection: Connection, stream: int) -> dict[int, Stretches]:
    found: dict[int, Stretches] = {}
    query = sql.select(holes.c.run_id, holes.c.start_row, holes.c.stop_row).where(holes.c.stream_id == stream)
    for run, start, stop in connection.execute(query):
        found.setdefault(run, []).append((start, stop))
    return found


def _rows_with_values(connection: Connection, removal: Removal[Moments], layout: Layout) -> Counter[str]:
    """By sensor, the erased values of its fullest channel."""
    channels = removal.history.stream.channels
    ids = removal.history.listed.ids[removal.erased]
    for moments in buckets.merged(connection, ids, np.zeros_like(ids), len(channels)):
        counts = dict(zip(channels, np.diagonal(moments.with_gaps().pairs[0]).tolist(), strict=True))
        return Counter(
            {name: int(max(map(counts.__getitem__, owned))) for name, owned in layout.sensors.items()}
        )
    return Counter()
