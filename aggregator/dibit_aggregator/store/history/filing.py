"""Writing buckets: what a fold found joins the bucket of its cell, and a crowded series is merged into fewer.

A fold touches only the cells that it has rows for. Now and then it lists the buckets of a crowded series,
whose number has a bound. So its cost doesn't grow with the history.
"""

import json
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise, repeat
from typing import NamedTuple

import numpy as np
import sqlalchemy as sql
from sqlalchemy import Connection

from dibit_aggregator.fold.moments import Moments
from dibit_aggregator.fold.retention import Periods, Retention, grouped_bounds, label_alike
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.db.prepared import Among, Prepared
from dibit_aggregator.store.db.schema import buckets, series
from dibit_aggregator.store.history import sensor_totals
from dibit_aggregator.store.history.buckets import WHOLE, merged_as
from dibit_aggregator.store.history.contents import Content, Stack
from dibit_protocol.values import MAX_TIME, MIN_TIME, Floats, Indices

# Fewer would leave windows no meaning, so the widest streams exceed their budget to keep these.
_FEWEST, _FEWEST_PER_SENSOR = 16, 4
# However large the fleet, a sensor keeps this much history.
_SENSOR_BYTES = 2**18
# Listing this many buckets in vain takes about as long as another query.
_NEAR_CELLS = 256
# The fractions of its multiples lie evenly, however many are taken.
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


class _Bucket(NamedTuple):
    """`id` is its row in the table or, if negative, ~id is its place in the batch."""

    id: int
    sensor: str
    earliest: float
    latest: float
    width: int


class _Counted(NamedTuple):
    """The buckets that crowd a series: those finer than `final`, and those that end before `horizon`."""

    final: int
    horizon: float = -math.inf

    def includes(self, bucket: _Bucket) -> bool:
        return bucket.width < self.final or bucket.latest < self.horizon


@dataclass(slots=True)
class _SeriesState:
    """A row of the table `series`."""

    id: int | None = None
    earliest: float = MAX_TIME
    latest: float = MIN_TIME
    widths: str = "[]"
    bucket_count: int = 0
    crowded_at: int = 0
    bucket_size: int = 0
    shared: int | None = None
    total: bytes | None = None

    def note(self, filed: list[_Bucket], counted: _Counted) -> None:
        _, _, earliest, latest, widths = zip(*filed, strict=True)
        self.earliest = min(self.earliest, *earliest)
        self.latest = max(self.latest, *latest)
        self.widths = json.dumps(sorted({*json.loads(self.widths), *widths}))
        self.bucket_count += sum(map(counted.includes, filed))


def _within(table: sql.FromClause) -> sql.ColumnElement[bool]:
    """The rows of one stream that hold the same sort of thing."""
    return sql.and_(
        table.c.stream_id == sql.bindparam("stream_id"), table.c.content == sql.bindparam("content")
    )


_SERIES = sql.select(series.c.sensor, *(series.c[name] for name in _SeriesState.__slots__)).where(
    _within(series)
)
_SERIES_COUNT = sql.select(sql.func.count()).where(_within(series.alias())).scalar_subquery()
_NAMED_SERIES = Among(_SERIES.add_columns(_SERIES_COUNT), series.c.sensor)
_OVERSIZED_SERIES = _SERIES.where(
    series.c.bucket_count > _FEWEST_PER_SENSOR,
    series.c.bucket_count * series.c.bucket_size > sql.bindparam("share"),
)
_BUCKETS = sql.select(*(buckets.c[name] for name in _Bucket._fields)).where(_within(buckets))
_FINER_BUCKETS = Prepared(
    _BUCKETS.where(buckets.c.sensor == sql.bindparam("sensor"), buckets.c.width < sql.bindparam("width"))
)
_BUCKETS_BETWEEN = Among(
    _BUCKETS.where(
        buckets.c.width == sql.bindparam("width"),
        buckets.c.latest >= sql.bindparam("since"),
        buckets.c.latest < sql.bindparam("until"),
    ),
    buckets.c.sensor,
)
_BOUNDS = Among(sql.select(buckets.c.id, buckets.c.low, buckets.c.high), buckets.c.id)
_DELETE_BUCKETS = Among(buckets.delete(), buckets.c.id)
_INSERT_BUCKET, _INSERT_SERIES = Prepared(buckets.insert()), Prepared(series.insert())
_UPDATE_BUCKET = Prepared(buckets.update().where(buckets.c.id == sql.bindparam("key")))
_UPDATE_SERIES = Prepared(series.update().where(series.c.id == sql.bindparam("key")))

_Values = dict[str, object]
"""A statement's parameters."""


@dataclass
class Change:
    removed: list[int] = field(default_factory=list)
    added: list[_Values] = field(default_factory=list)
    widened: list[_Values] = field(default_factory=list)
    new_series: list[_Values] = field(default_factory=list)
    changed_series: list[_Values] = field(default_factory=list)
    size: int = 0
    """Bytes of the added buckets."""

    def apply(self, connection: Connection) -> None:
        _DELETE_BUCKETS.run(connection, self.removed)
        _INSERT_BUCKET.run(connection, self.added)
        _UPDATE_BUCKET.run(connection, self.widened)
        _INSERT_SERIES.run(connection, self.new_series)
        _UPDATE_SERIES.run(connection, self.changed_series)


def retention(stream: Stream, budget: int, size: int, fewest: int = _FEWEST) -> Retention:
    """For a series with this `budget` in bytes, whose buckets have that `size`."""
    return Retention(max(budget // size, fewest), stream.options.resolution, stream.options.keep or None)


def plan(
    connection: Connection,
    stream: Stream,
    content: Content[Stack],
    batch: tuple[Stack, Periods, list[str]],
    budget: int,
    bounds: Floats | None,
) -> Change:
    """What to write so that the series hold a batch: a stack, its periods and, in a pool, its sensors.

    The stream and its sensors each have `budget`. `bounds` are those of the stack's rows, if they are kept.
    """
    new, periods, sensors = batch
    place: _Values = {"stream_id": stream.id, "content": content.name}
    distinct: list[str] = sorted(set(sensors))
    states, share = _load_series(connection, place, [WHOLE, *distinct], budget)
    lone = None
    if len(distinct) == 1 and (states[WHOLE].id is None or states[distinct[0]].shared):
        lone = states.pop(distinct[0])
    elif isinstance(new, Moments):
        before = {sensor: states[sensor].total for sensor in distinct if states[sensor].id is not None}
        totals = sensor_totals.with_batch(connection, stream.id, before, new, sensors)
        for sensor in distinct:
            states[sensor].total = totals.get(sensor)

    extents = list(zip(*(each.tolist() for each in periods), strict=True))
    members: dict[str, list[_Bucket]] = {sensor: [] for sensor in states}
    members[WHOLE] = [_Bucket(~index, WHOLE, *period) for index, period in enumerate(extents)]
    for index, sensor in enumerate([] if lone else sensors):
        members[sensor].append(_Bucket(~index, sensor, *extents[index]))
    whole = retention(stream, budget, content.size)
    # Where buckets expire, every new one brings the next merging nearer.
    counted = dict.fromkeys(states, _Counted(whole.final, math.inf if whole.keep else -math.inf))

    crowded: dict[str, Retention] = {}
    stored_width: dict[int, int] = {}
    for sensor, state in states.items():
        arrivals: list[_Bucket] = members[sensor]
        if arrivals:
            state.bucket_size = max(state.bucket_size, content.size)
        room, fewest = (budget, _FEWEST) if sensor == WHOLE else (share, _FEWEST_PER_SENSOR)
        kept = retention(stream, room, state.bucket_size, fewest)
        cells = {(each.width, each.earliest // each.width, each.latest // each.width) for each in arrivals}
        most = min(max(state.crowded_at, kept.shared) + _stagger(stream, kept), kept.room)
        if state.bucket_count + len(cells) > most:
            if kept.keep:
                newest = max([state.latest, *(each.latest for each in arrivals)])
                counted[sensor] = _Counted(kept.final, min(newest, time.time()) - kept.keep)
            old = _stored(connection, place, sensor, state, counted[sensor])
            stored_width |= {each.id: each.width for each in old}
            members[sensor] = _coarsened(arrivals + old, kept)
            crowded[sensor], state.bucket_count = kept, 0

    everyone = [each for some in members.values() for each in some]
    # Of a crowded series, all the finer buckets are here already.
    unlisted = [each for each in everyone if each.sensor not in crowded or each.width >= whole.final]
    neighbours = [each for each in _neighbours(connection, place, unlisted) if each.id not in stored_width]
    for each in neighbours:
        stored_width[each.id] = each.width
        states[each.sensor].bucket_count -= counted[each.sensor].includes(each)
    change = Change()
    regrouped = _regroup(connection, place, everyone + neighbours, stored_width, content, new, bounds, change)
    for sensor, results in regrouped.items():
        states[sensor].note(results, counted[sensor])
    for sensor, kept in crowded.items():
        states[sensor].crowded_at = states[sensor].bucket_count + kept.slack
    if lone:
        states[distinct[0]] = replace(states[WHOLE], id=lone.id, shared=1)
    for sensor, state in states.items():
        values: _Values = {name: getattr(state, name) for name in _SeriesState.__slots__ if name != "id"}
        if state.id is None:
            change.new_series.append(values | place | {"sensor": sensor})
        else:
            change.changed_series.append(values | {"key": state.id})
    return change


def _stagger(stream: Stream, kept: Retention) -> int:
    """A few buckets more, or streams that began together would all be coarsened in the same moment."""
    return int((stream.id - 1) * _GOLDEN_RATIO % 1 * kept.slack)


def _load_series(
    connection: Connection, place: _Values, sensors: list[str], budget: int
) -> tuple[dict[str, _SeriesState], int]:
    """The named series and any that exceed a sensor's share of the budget, and that share."""
    states, count = {}, 0
    for sensor, *fields, stored_count in _NAMED_SERIES.rows(connection, sensors, place):
        states[sensor] = _SeriesState(*fields)
        count = stored_count
    fresh = {sensor: _SeriesState() for sensor in sensors if sensor not in states}
    sensor_count = count + len(fresh) - 1
    share = max(budget // max(sensor_count, 1), min(_SENSOR_BYTES, budget))
    if fresh:
        for sensor, *fields in connection.execute(_OVERSIZED_SERIES, place | {"share": share}):
            states.setdefault(sensor, _SeriesState(*fields))
    return states | fresh, share


def _stored(
    connection: Connection, place: _Values, sensor: str, state: _SeriesState, counted: _Counted
) -> list[_Bucket]:
    """The series' buckets that may be merged."""
    found = _FINER_BUCKETS.rows(connection, place | {"sensor": sensor, "width": counted.final})
    if counted.horizon > state.earliest:
        expired = {"since": state.earliest, "until": counted.horizon}
        for width in json.loads(state.widths):
            if width >= counted.final:
                found += _BUCKETS_BETWEEN.rows(connection, [sensor], place | expired | {"width": width})
    return list(map(_Bucket._make, found))


def _coarsened(members: list[_Bucket], kept: Retention) -> list[_Bucket]:
    widths = kept.coarsen(_periods(members), kept.slack).width.tolist() if members else []
    return [
        each if each.width == width else _Bucket(*each[:-1], width)
        for each, width in zip(members, widths, strict=True)
    ]


def _neighbours(connection: Connection, place: _Values, members: list[_Bucket]) -> Iterator[_Bucket]:
    """The stored buckets that may share a cell with one of these."""
    by_width: dict[int, list[_Bucket]] = {}
    for each in members:
        by_width.setdefault(each.width, []).append(each)
    for width, alike in by_width.items():
        sensors = sorted({each.sensor for each in alike})
        cells = sorted({each.latest // width for each in alike})
        # Cells far apart are looked up apart, or a wild stamp would have everything between them listed.
        breaks = [at for at in range(1, len(cells)) if cells[at] - cells[at - 1] > _NEAR_CELLS]
        for first, stop in pairwise([0, *breaks, len(cells)]):
            near = {"width": width, "since": cells[first] * width, "until": (cells[stop - 1] + 1) * width}
            yield from map(_Bucket._make, _BUCKETS_BETWEEN.rows(connection, sensors, place | near))


def _periods(members: Sequence[_Bucket]) -> Periods:
    _, _, earliest, latest, width = zip(*members, strict=True)
    return Periods(np.array(earliest), np.array(latest), np.array(width, dtype=np.int64))


def _merged_bounds(
    connection: Connection, ids: Indices, labels: Indices, new: Floats
) -> Iterator[tuple[float | None, float | None]]:
    """For each label in rising order. A negative id stands for what lies at ~id in `new`."""
    stored = {key: bounds for key, *bounds in _BOUNDS.rows(connection, ids[ids >= 0].tolist(), {})}
    each = np.array([stored[key] if key >= 0 else new[~key] for key in ids.tolist()], dtype=np.float64)
    for low, high in grouped_bounds(each, np.unique(labels, return_inverse=True)[1]).tolist():
        yield (None, None) if math.isnan(low) else (low, high)


def _regroup(
    connection: Connection,
    place: _Values,
    members: list[_Bucket],
    stored_width: dict[int, int],
    content: Content[Stack],
    new: Stack,
    bounds: Floats | None,
    change: Change,
) -> dict[str, list[_Bucket]]:
    """Fill in the change that merges those of one cell. Returns the buckets that they then are, by sensor."""
    periods, ids = _periods(members), np.array([each.id for each in members], dtype=np.int64)
    numbers: dict[str, int] = {}
    owners = np.array([numbers.setdefault(each.sensor, len(numbers)) for each in members], dtype=np.int64)
    labels = label_alike(owners, periods.width, periods.cells())
    rewritten = (np.bincount(labels) > 1) | (np.bincount(labels, ids < 0) > 0)
    taken = rewritten[labels]
    change.removed = ids[taken & (ids >= 0)].tolist()
    blobs = (
        pair
        for stack in merged_as(connection, content, ids[taken], labels[taken], new)
        for pair in zip(content.counts(stack).tolist(), content.dump(stack), strict=True)
    )
    lows_and_highs = (
        repeat((None, None))
        if bounds is None
        else _merged_bounds(connection, ids[taken], labels[taken], bounds)
    )
    results: dict[str, list[_Bucket]] = {}
    firsts = np.unique(labels, return_index=True)[1].tolist()
    joined = (each.tolist() for each in periods.grouped(labels))
    for first, is_new, earliest, latest, width in zip(firsts, rewritten.tolist(), *joined, strict=True):
        key, sensor = members[first][:2]
        results.setdefault(sensor, []).append(_Bucket(key, sensor, earliest, latest, width))
        if is_new:
            rows, blob = next(blobs)
            low, high = next(lows_and_highs)
            change.size += len(blob)
            change.added.append(
                place
                | {"sensor": sensor, "earliest": earliest, "latest": latest, "low": low, "high": high}
                | {"width": width, "row_count": int(rows), "moments": blob}
            )
        elif width != stored_width[key]:
            change.widened.append({"key": key, "width": width})
    return results
