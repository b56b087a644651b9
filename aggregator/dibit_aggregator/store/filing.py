"""Writing buckets: new moments join the bucket of their cell, and a crowded series is merged into fewer.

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

from dibit_aggregator.fold.batch import Batch
from dibit_aggregator.fold.moments import size_in_bytes, to_blobs
from dibit_aggregator.fold.timeline import Retention, Spans, label_alike
from dibit_aggregator.store.buckets import WHOLE, merged
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.database import batches
from dibit_aggregator.store.schema import buckets, series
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


def retention(stream: Stream, budget: int, size: int = 0, fewest: int = _FEWEST) -> Retention:
    """For a series with this `budget` in bytes, whose buckets have that `size` or the least that they can."""
    return Retention(
        max(budget // (size or size_in_bytes(len(stream.channels))), fewest), stream.options.resolution
    )


def plan(connection: Connection, stream: Stream, batch: Batch, budget: int) -> Change:
    """What to write so that the series hold the batch. The stream and its sensors each have `budget`."""
    spans = list(zip(*(each.tolist() for each in batch.spans), strict=True))
    members = {WHOLE: [_Bucket(~index, WHOLE, *span) for index, span in enumerate(spans)]}
    for index, sensor in enumerate(batch.sensors):
        members.setdefault(sensor, []).append(_Bucket(~index, sensor, *spans[index]))
    states, share = _load_series(connection, stream.id, list(members), budget)
    size = size_in_bytes(batch.moments.channels, batch.moments.has_gaps)
    final = retention(stream, budget).final

    crowded: dict[str, Retention] = {}
    stored_width: dict[int, int] = {}
    for sensor, state in states.items():
        arrivals = members.setdefault(sensor, [])
        state.bucket_size = max(state.bucket_size, size * bool(arrivals))
        room, fewest = (budget, _FEWEST) if sensor == WHOLE else (share, _FEWEST_PER_SENSOR)
        kept = retention(stream, room, state.bucket_size, fewest)
        cells = {(each.width, each.earliest // each.width, each.latest // each.width) for each in arrivals}
        if state.bucket_count + len(cells) > min(max(state.crowded_at, kept.shared), kept.room):
            old = list(_stored(connection, stream.id, [sensor], buckets.c.width < final))
            stored_width |= {each.id: each.width for each in old}
            if both := arrivals + old:
                widths = kept.coarsen(_spans(both), kept.slack).width.tolist()
                members[sensor] = [
                    each._replace(width=width) for each, width in zip(both, widths, strict=True)
                ]
            crowded[sensor], state.bucket_count = kept, 0

    everyone = [each for some in members.values() for each in some]
    neighbours = [
        each for each in _neighbours(connection, stream.id, everyone) if each.id not in stored_width
    ]
    for each in neighbours:
        stored_width[each.id] = each.width
        states[each.sensor].bucket_count -= each.width < final
    change = Change()
    for sensor, results in _regroup(
        connection, stream.id, everyone + neighbours, stored_width, batch, change
    ).items():
        state = states[sensor]
        state.earliest = min(state.earliest, *(each.earliest for each in results))
        state.latest = max(state.latest, *(each.latest for each in results))
        state.widths = json.dumps(sorted({*json.loads(state.widths), *(each.width for each in results)}))
        state.bucket_count += sum(each.width < final for each in results)
    for sensor, state in states.items():
        if sensor in crowded:
            state.crowded_at = state.bucket_count + crowded[sensor].slack
        values = {name: getattr(state, name) for name in _Series.__slots__ if name != "id"}
        if state.id is None:
            change.new_series.append(values | {"stream_id": stream.id, "sensor": sensor})
        else:
            change.changed_series.append(values | {"key": state.id})
    return change


def _load_series(
    connection: Connection, stream: int, sensors: list[str], budget: int
) -> tuple[dict[str, _Series], int]:
    """The named series and any that exceed a sensor's share of the budget, and that share."""
    query = sql.select(series.c.sensor, *(series.c[name] for name in _Series.__slots__)).where(
        series.c.stream_id == stream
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
    connection: Connection, stream: int, sensors: list[str], *where: sql.ColumnElement[bool]
) -> Iterator[_Bucket]:
    query = sql.select(*(buckets.c[name] for name in _Bucket._fields)).where(
        buckets.c.stream_id == stream, *where
    )
    for some in batches(sensors):
        yield from map(_Bucket._make, connection.execute(query.where(buckets.c.sensor.in_(some))).all())


def _neighbours(connection: Connection, stream: int, members: list[_Bucket]) -> Iterator[_Bucket]:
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
            yield from _stored(connection, stream, sensors, buckets.c.width == width, *where)


def _spans(members: Sequence[_Bucket]) -> Spans:
    _, _, earliest, latest, width = zip(*members, strict=True)
    return Spans(np.array(earliest), np.array(latest), np.array(width, dtype=np.int64))


def _regroup(
    connection: Connection,
    stream: int,
    members: list[_Bucket],
    stored_width: dict[int, int],
    batch: Batch,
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
        for moments in merged(connection, ids[taken], labels[taken], batch.moments.channels, batch.moments)
        for pair in zip(moments.rows.ravel().tolist(), to_blobs(moments), strict=True)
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
                {"stream_id": stream, "sensor": sensor, "earliest": earliest, "latest": latest}
                | {"width": width, "row_count": int(rows), "moments": blob}
            )
        elif width != stored_width[key]:
            change.widened.append({"key": key, "width": width})
    return results
