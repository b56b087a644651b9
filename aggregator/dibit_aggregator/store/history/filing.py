"""Writing buckets: what a fold found joins the bucket of its cell, and a crowded series is merged into fewer.

A fold touches only the cells that it has rows for. Now and then it lists the buckets of a crowded series,
whose number has a bound. So its cost doesn't grow with the history.
"""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import sqlalchemy as sql
from sqlalchemy import Connection

from dibit_aggregator.fold.retention import Retention, Spans, label_alike
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.db.database import batches
from dibit_aggregator.store.db.schema import buckets, series
from dibit_aggregator.store.history.buckets import WHOLE, merged_as
from dibit_aggregator.store.history.contents import Content, Stack
from dibit_protocol.values import MAX_TIME, MIN_TIME

# Fewer would leave windows no meaning, so the widest streams exceed their budget to keep these.
_FEWEST, _FEWEST_PER_SENSOR = 16, 4
# However large the fleet, a sensor keeps this much history.
_SENSOR_BYTES = 2**18
# Listing this many buckets in vain takes about as long as another query.
_NEAR_CELLS = 256


class _Bucket(NamedTuple):
    """`id` is its row in the table or, if negative, ~id is its place in the batch."""

    id: int
    sensor: str
    earliest: float
    latest: float
    width: int


class _Shelf(NamedTuple):
    """The series of one stream that hold the same sort of thing."""

    stream_id: int
    content: str

    def within(self, table: sql.Table) -> sql.ColumnElement[bool]:
        return sql.and_(table.c.stream_id == self.stream_id, table.c.content == self.content)


@dataclass(slots=True)
class _Series:
    """A row of the table `series`."""

    id: int | None = None
    earliest: float = MAX_TIME
    latest: float = MIN_TIME
    widths: str = "[]"
    bucket_count: int = 0
    crowded_at: int = 0
    bucket_size: int = 0

    def note(self, filed: list[_Bucket], final: int) -> None:
        self.earliest = min(self.earliest, *(each.earliest for each in filed))
        self.latest = max(self.latest, *(each.latest for each in filed))
        self.widths = json.dumps(sorted({*json.loads(self.widths), *(each.width for each in filed)}))
        self.bucket_count += sum(each.width < final for each in filed)


@dataclass
class Change:
    removed: list[int] = field(default_factory=list)
    added: list[dict[str, Any]] = field(default_factory=list)
    widened: list[dict[str, Any]] = field(default_factory=list)
    new_series: list[dict[str, Any]] = field(default_factory=list)
    changed_series: list[dict[str, Any]] = field(default_factory=list)

    def apply(self, connection: Connection) -> None:
        for some in batches(self.removed):
            connection.execute(buckets.delete().where(buckets.c.id.in_(some)))
        for table, new, changed in (
            (buckets, self.added, self.widened),
            (series, self.new_series, self.changed_series),
        ):
            if new:
                connection.execute(table.insert(), new)
            if changed:
                connection.execute(table.update().where(table.c.id == sql.bindparam("key")), changed)


def retention(stream: Stream, budget: int, size: int, fewest: int = _FEWEST) -> Retention:
    """For a series with this `budget` in bytes, whose buckets have that `size`."""
    return Retention(max(budget // size, fewest), stream.options.resolution)


def plan(
    connection: Connection,
    stream: Stream,
    content: Content[Stack],
    batch: tuple[Stack, Spans, list[str]],
    budget: int,
) -> Change:
    """What to write so that the series hold a batch: a stack, its spans and, in a pool, its sensors.

    The stream and its sensors each have `budget`.
    """
    new, shelf = batch[0], _Shelf(stream.id, content.name)
    spans = list(zip(*(each.tolist() for each in batch[1]), strict=True))
    members = {WHOLE: [_Bucket(~index, WHOLE, *span) for index, span in enumerate(spans)]}
    for index, sensor in enumerate(batch[2]):
        members.setdefault(sensor, []).append(_Bucket(~index, sensor, *spans[index]))
    states, share = _load_series(connection, shelf, list(members), budget)
    final = retention(stream, budget, content.size).final

    crowded: dict[str, Retention] = {}
    stored_width: dict[int, int] = {}
    for sensor, state in states.items():
        arrivals = members.setdefault(sensor, [])
        state.bucket_size = max(state.bucket_size, content.size * bool(arrivals))
        room, fewest = (budget, _FEWEST) if sensor == WHOLE else (share, _FEWEST_PER_SENSOR)
        kept = retention(stream, room, state.bucket_size, fewest)
        cells = {(each.width, each.earliest // each.width, each.latest // each.width) for each in arrivals}
        if state.bucket_count + len(cells) > min(max(state.crowded_at, kept.shared), kept.room):
            old = list(_stored(connection, shelf, [sensor], buckets.c.width < final))
            stored_width |= {each.id: each.width for each in old}
            if both := arrivals + old:
                widths = kept.coarsen(_spans(both), kept.slack).width.tolist()
                members[sensor] = [
                    each._replace(width=width) for each, width in zip(both, widths, strict=True)
                ]
            crowded[sensor], state.bucket_count = kept, 0

    everyone = [each for some in members.values() for each in some]
    neighbours = [each for each in _neighbours(connection, shelf, everyone) if each.id not in stored_width]
    for each in neighbours:
        stored_width[each.id] = each.width
        states[each.sensor].bucket_count -= each.width < final
    change = Change()
    regrouped = _regroup(connection, shelf, everyone + neighbours, stored_width, content, new, change)
    for sensor, results in regrouped.items():
        states[sensor].note(results, final)
    for sensor, state in states.items():
        if sensor in crowded:
            state.crowded_at = state.bucket_count + crowded[sensor].slack
        values = {name: getattr(state, name) for name in _Series.__slots__ if name != "id"}
        if state.id is None:
            change.new_series.append(values | shelf._asdict() | {"sensor": sensor})
        else:
            change.changed_series.append(values | {"key": state.id})
    return change


def _load_series(
    connection: Connection, shelf: _Shelf, sensors: list[str], budget: int
) -> tuple[dict[str, _Series], int]:
    """The named series and any that exceed a sensor's share of the budget, and that share."""
    query = sql.select(series.c.sensor, *(series.c[name] for name in _Series.__slots__)).where(
        shelf.within(series)
    )
    states = {
        sensor: _Series(*fields)
        for some in batches(sensors)
        for sensor, *fields in connection.execute(query.where(series.c.sensor.in_(some)))
    }
    fresh = {sensor: _Series() for sensor in sensors if sensor not in states}
    count = connection.execute(query.with_only_columns(sql.func.count())).scalar_one() + len(fresh)
    share = max(budget // max(count - 1, 1), min(_SENSOR_BYTES, budget))
    if fresh:
        over = (
            series.c.bucket_count > _FEWEST_PER_SENSOR,
            series.c.bucket_count * series.c.bucket_size > share,
        )
        states = {
            sensor: _Series(*fields) for sensor, *fields in connection.execute(query.where(*over))
        } | states
    return states | fresh, share


def _stored(
    connection: Connection, shelf: _Shelf, sensors: list[str], *where: sql.ColumnElement[bool]
) -> Iterator[_Bucket]:
    query = sql.select(*(buckets.c[name] for name in _Bucket._fields)).where(shelf.within(buckets), *where)
    for some in batches(sensors):
        yield from map(_Bucket._make, connection.execute(query.where(buckets.c.sensor.in_(some))).all())


def _neighbours(connection: Connection, shelf: _Shelf, members: list[_Bucket]) -> Iterator[_Bucket]:
    """The stored buckets that may share a cell with one of these."""
    by_width: dict[int, list[_Bucket]] = {}
    for each in members:
        by_width.setdefault(each.width, []).append(each)
    for width, alike in by_width.items():
        sensors, cells = (
            sorted({each.sensor for each in alike}),
            sorted({each.latest // width for each in alike}),
        )
        # Cells far apart are looked up apart, or a wild stamp would have everything between them listed.
        for near in np.split(cells, np.flatnonzero(np.diff(cells) > _NEAR_CELLS) + 1):
            where = (
                buckets.c.latest >= float(near[0] * width),
                buckets.c.latest < float((near[-1] + 1) * width),
            )
            yield from _stored(connection, shelf, sensors, buckets.c.width == width, *where)


def _spans(members: Sequence[_Bucket]) -> Spans:
    _, _, earliest, latest, width = zip(*members, strict=True)
    return Spans(np.array(earliest), np.array(latest), np.array(width, dtype=np.int64))


def _regroup(
    connection: Connection,
    shelf: _Shelf,
    members: list[_Bucket],
    stored_width: dict[int, int],
    content: Content[Stack],
    new: Stack,
    change: Change,
) -> dict[str, list[_Bucket]]:
    """Fill in the change that merges those of one cell. Returns the buckets that they then are, by sensor."""
    spans, ids = _spans(members), np.array([each.id for each in members], dtype=np.int64)
    numbers: dict[str, int] = {}
    owners = np.array([numbers.setdefault(each.sensor, len(numbers)) for each in members], dtype=np.int64)
    labels = label_alike(owners, spans.width, spans.cells())
    rewritten = (np.bincount(labels) > 1) | (np.bincount(labels, ids < 0) > 0)
    taken = rewritten[labels]
    change.removed = ids[taken & (ids >= 0)].tolist()
    blobs = (
        pair
        for stack in merged_as(connection, content, ids[taken], labels[taken], new)
        for pair in zip(content.counts(stack).tolist(), content.dump(stack), strict=True)
    )
    results: dict[str, list[_Bucket]] = {}
    firsts = np.unique(labels, return_index=True)[1].tolist()
    joined = (each.tolist() for each in spans.grouped(labels))
    for first, is_new, earliest, latest, width in zip(firsts, rewritten.tolist(), *joined, strict=True):
        key, sensor = members[first][:2]
        results.setdefault(sensor, []).append(_Bucket(key, sensor, earliest, latest, width))
        if is_new:
            rows, blob = next(blobs)
            change.added.append(
                shelf._asdict()
                | {"sensor": sensor, "earliest": earliest, "latest": latest}
                | {"width": width, "row_count": int(rows), "moments": blob}
            )
        elif width != stored_width[key]:
            change.widened.append({"key": key, "width": width})
    return results
