"""Taking buckets out of a stream's history, and rebuilding what was made from them.

Invariants:

- A stream's own series holds the same rows as its sensors' series together, before and after.
- Nothing is subtracted. What held an erased row is merged anew from the buckets that remain.
"""

import json
import math
import time
from dataclasses import dataclass
from typing import Generic

import numpy as np
import sqlalchemy as sql
from sqlalchemy import Connection

from dibit_aggregator.answers.selection import Listed
from dibit_aggregator.fold.retention import Periods, grouped_bounds, label_alike
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.db.database import batches
from dibit_aggregator.store.db.schema import buckets, series
from dibit_aggregator.store.erasing.edges import label_overlapping
from dibit_aggregator.store.history import filing
from dibit_aggregator.store.history.buckets import WHOLE, merged_as
from dibit_aggregator.store.history.contents import Content, Stack
from dibit_protocol.errors import StorageError
from dibit_protocol.values import Flags, Floats, Indices


@dataclass(frozen=True)
class History(Generic[Stack]):
    """All of a stream's buckets of one content, without their blobs. Arrays have a first axis of buckets."""

    stream: Stream
    content: Content[Stack]
    listed: Listed
    bounds: Floats
    """The table's `low` and `high`, or NaN."""
    is_whole: Flags
    """It is in the stream's own series."""
    owners: Indices
    """The number of the sensor whose rows it holds."""
    numbers: dict[str, int]
    """By sensor. WHOLE stands for an array, or for several sensors."""

    @classmethod
    def load(cls, connection: Connection, stream: Stream, content: Content[Stack]) -> "History[Stack]":
        columns = buckets.c["sensor", "id", "row_count", "width", "earliest", "latest", "low", "high"]
        found = connection.execute(sql.select(*columns).where(_within(buckets, stream, content))).all()
        table = np.array([row[1:] for row in found], dtype=np.float64).reshape(-1, 7).T
        ids, rows, width = table[:3].astype(np.int64)
        is_whole = np.array([row.sensor == WHOLE for row in found], dtype=bool)
        shared = sql.select(series.c.sensor).where(_within(series, stream, content), series.c.shared == 1)
        sharer = connection.scalar(shared) or WHOLE
        numbers: dict[str, int] = {}
        owners = np.array([numbers.setdefault(row.sensor or sharer, len(numbers)) for row in found], np.int64)
        listed = Listed(ids, rows, Periods(table[3], table[4], width))
        return cls(stream, content, listed, table[5:].T, is_whole, owners, numbers)

    def sources(self, sensor: str | None) -> Flags:
        """The buckets that hold each row once, of one sensor or of all: the sensors' own, if any."""
        found = self.is_whole if self.is_whole.all() else ~self.is_whole
        return found if sensor is None else found & (self.owners == self.numbers.get(sensor, -1))

    def rows_by_sensor(self, chosen: Flags) -> dict[str, int]:
        """Of those that have any of these buckets."""
        rows = np.bincount(self.owners[chosen], self.listed.rows[chosen], len(self.numbers))
        present = set(self.owners[chosen].tolist())
        return {sensor: int(rows[number]) for sensor, number in self.numbers.items() if number in present}

    def between(self, since: float, until: float) -> Flags:
        """Those that lie wholly from `since` to before `until`."""
        earliest, latest, _ = self.listed.periods
        return (earliest >= since) & (latest < until)


def _within(table: sql.Table, stream: Stream, content: Content[Stack]) -> sql.ColumnElement[bool]:
    return sql.and_(table.c.stream_id == stream.id, table.c.content == content.name)


class Removal(Generic[Stack]):
    """Of the `erased` among a history's sources.

    The stream's own buckets that overlap those are `replaced` by what its sensors have left there, in the
    periods `rebuilt`. Sensors mostly keep wider buckets than their stream, and these are as wide.
    """

    def __init__(self, history: History[Stack], erased: Flags) -> None:
        self.history: History[Stack] = history
        self.erased = erased
        labels = label_overlapping(history.listed.periods)
        overlapping = np.isin(labels, labels[erased])
        is_source = history.sources(None)
        self.replaced = overlapping & ~is_source
        self._left = overlapping & is_source & ~erased & self.replaced.any()
        self.rebuilt = self._widened(history.listed.periods.take(self._left))

    def check_rows(self) -> None:
        """For moments, whose counts add up. Those of spectra are the largest of any channel's."""
        rows = self.history.listed.rows
        if self.replaced.any() and rows[self.replaced].sum() != rows[self.erased | self._left].sum():
            raise StorageError(
                f'Nothing was erased: the history of "{self.history.stream.name}" and that of its sensors '
                "differ in the database. Restore a backup, or delete the stream."
            )

    def _widened(self, periods: Periods) -> Periods:
        """As wide as the stream's buckets were there, so that they take no more room than those."""
        old = self.history.listed.periods.take(self.replaced)
        order = np.argsort(old.earliest)
        holders = order[
            np.maximum(np.searchsorted(old.earliest[order], periods.earliest, side="right") - 1, 0)
        ]
        return periods._replace(width=np.maximum(periods.width, old.width[holders]))

    def write(self, connection: Connection) -> tuple[bytes, tuple[float, float]] | None:
        """Returns all that remains as one blob, with its period, or None if nothing does."""
        history = self.history
        if self._left.any():
            self._rebuild(connection)
        for some in batches(history.listed.ids[self.erased | self.replaced].tolist()):
            connection.execute(buckets.delete().where(buckets.c.id.in_(some)))

        after = History.load(connection, history.stream, history.content)
        whole = after.listed.take(after.is_whole)
        _describe(connection, after, WHOLE, whole)
        for sensor in sorted(history.rows_by_sensor(self.erased).keys() - {WHOLE}):
            _describe(connection, after, sensor, after.listed.take(after.sources(sensor)))
        if whole.period is None:
            return None
        total = next(merged_as(connection, history.content, whole.ids, np.zeros_like(whole.ids)))
        return history.content.dump(total)[0], whole.period

    def _rebuild(self, connection: Connection) -> None:
        history, content = self.history, self.history.content
        labels = label_alike(self.rebuilt.width, self.rebuilt.cells())
        periods = zip(*(field.tolist() for field in self.rebuilt.grouped(labels)), strict=True)
        bounds = iter(grouped_bounds(history.bounds[self._left], labels).tolist())
        place = {"stream_id": history.stream.id, "content": content.name, "sensor": WHOLE}
        for stack in merged_as(connection, content, history.listed.ids[self._left], labels):
            added = []
            for rows, blob in zip(content.counts(stack).tolist(), content.dump(stack), strict=True):
                earliest, latest, width = next(periods)
                low, high = (None if math.isnan(each) else each for each in next(bounds))
                facts = {"earliest": earliest, "latest": latest, "width": width, "low": low, "high": high}
                added.append(place | facts | {"row_count": int(rows), "moments": blob})
            connection.execute(buckets.insert(), added)


def _describe(connection: Connection, history: History[Stack], sensor: str, listed: Listed) -> None:
    """Bring a series' row in line with its buckets. One that has none goes."""
    named = _within(series, history.stream, history.content), series.c.sensor == sensor
    if listed.period is None:
        connection.execute(series.delete().where(*named))
        return
    earliest, latest = listed.period
    kept = filing.retention(history.stream, 0, history.content.size)
    has_expired = listed.periods.latest < min(latest, time.time()) - (kept.keep or math.inf)
    widths: Indices = np.unique(listed.periods.width)
    connection.execute(
        series.update()
        .where(*named)
        .values(
            earliest=earliest,
            latest=latest,
            widths=json.dumps(widths.tolist()),
            total=None,
            bucket_count=int(np.count_nonzero((listed.periods.width < kept.final) | has_expired)),
        )
    )
