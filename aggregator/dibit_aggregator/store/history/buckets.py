"""Reading buckets: moments or spectra by period, in one series for a stream and one for each sensor.

Every folded row or segment is in exactly one bucket of its stream's series, and a bucket's period holds the
times of them all. A period touches at most two cells of its width, so the index finds those of a window
without looking at others.
"""

import json
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import sqlalchemy as sql
from sqlalchemy import Connection

from dibit_aggregator.answers.selection import Listed
from dibit_aggregator.fold.moments import Moments
from dibit_aggregator.fold.retention import Periods
from dibit_aggregator.store.db.prepared import Among
from dibit_aggregator.store.db.schema import buckets, series
from dibit_aggregator.store.history import contents
from dibit_aggregator.store.history.contents import MOMENTS, Content, Stack
from dibit_protocol.values import Indices

WHOLE = ""
"""The series of all a stream's sensors together."""

# Buckets to hold in memory at a time while merging.
_WORKING_BYTES = 32 * 2**20


class SeriesInfo(NamedTuple):
    """What is known of a series without reading its buckets."""

    stream: int
    sensor: str
    content: str
    earliest: float
    latest: float
    widths: list[int]
    filed_under: str
    """The sensor that its buckets name: itself, or WHOLE if it shares them (see sharing.py)."""


_SERIES = sql.select(series.c.earliest, series.c.latest, series.c.widths, series.c.shared).where(
    *(series.c[name] == sql.bindparam(name) for name in ("stream_id", "sensor", "content"))
)
_REACHING_IN = sql.select(
    buckets.c.id, buckets.c.row_count, buckets.c.width, buckets.c.earliest, buckets.c.latest
).where(
    *(buckets.c[name] == sql.bindparam(name) for name in ("stream_id", "sensor", "content", "width")),
    buckets.c.latest.between(sql.bindparam("since"), sql.bindparam("last")),
    buckets.c.earliest <= sql.bindparam("until"),
)
_COUNT = sql.select(sql.func.count()).select_from(
    _REACHING_IN.with_only_columns(buckets.c.id).limit(sql.bindparam("most")).subquery()
)
_BLOBS = Among(sql.select(buckets.c.id, buckets.c.moments), buckets.c.id)


def find_series(
    connection: Connection, stream: int, sensor: str, content: str = MOMENTS
) -> SeriesInfo | None:
    found = connection.execute(_SERIES, {"stream_id": stream, "sensor": sensor, "content": content}).first()
    if found is None:
        return None
    filed_under = WHOLE if found.shared else sensor
    return SeriesInfo(
        stream, sensor, content, found.earliest, found.latest, json.loads(found.widths), filed_under
    )


def sensors_after(connection: Connection, stream: int, moment: float) -> list[str]:
    """The sensors of a pooled stream that have rows later than `moment`."""
    query = sql.select(series.c.sensor).where(series.c.stream_id == stream, series.c.latest > moment)
    return sorted(connection.scalars(query.where(series.c.sensor != WHOLE, series.c.content == MOMENTS)))


def _each_width(of: SeriesInfo | None, since: float, until: float) -> Iterator[dict[str, object]]:
    """The parameters of `_REACHING_IN`."""
    if of:
        named = {"stream_id": of.stream, "sensor": of.filed_under, "content": of.content}
        for width in of.widths:
            yield {**named, "width": width, "since": since, "until": until, "last": until + 2 * width}


def count(connection: Connection, of: SeriesInfo | None, since: float, until: float, most: int) -> int:
    """How many would be `listed`. It stops counting at `most`."""
    found = 0
    for parameters in _each_width(of, since, until):
        found += connection.execute(_COUNT, parameters | {"most": most - found}).scalar_one()
    return found


def listed(connection: Connection, of: SeriesInfo | None, since: float, until: float) -> Listed:
    """The buckets whose periods reach into the time from `since` to `until`."""
    found: list[tuple[float, ...]] = []
    for parameters in _each_width(of, since, until):
        found += map(tuple, connection.execute(_REACHING_IN, parameters).all())
    table = np.array(found, dtype=np.float64).reshape(-1, 5).T
    ids, rows, width = table[:3].astype(np.int64)
    return Listed(ids, rows, Periods(table[3], table[4], width))


def newest_by_width(connection: Connection, of: SeriesInfo, until: float) -> dict[int, float]:
    """For each width in use up to `until`, the time of the newest row in a bucket of that width."""
    query = sql.select(sql.func.max(buckets.c.latest)).where(
        buckets.c.stream_id == of.stream,
        buckets.c.sensor == of.filed_under,
        buckets.c.content == of.content,
        buckets.c.latest <= until,
    )
    found = {width: connection.scalar(query.where(buckets.c.width == width)) for width in of.widths}
    return {width: latest for width, latest in found.items() if latest is not None}


def merged(connection: Connection, ids: Indices, labels: Indices, channels: int) -> Iterator[Moments]:
    """`merged_as`, for buckets of moments."""
    return merged_as(connection, contents.of_moments(channels), ids, labels)


def merged_as(
    connection: Connection, content: Content[Stack], ids: Indices, labels: Indices, new: Stack | None = None
) -> Iterator[Stack]:
    """One merged bucket for each label in rising order, a stack at a time, holding only a few in memory.

    A negative id stands for what lies at ~id in `new`.
    """
    order = np.argsort(labels, kind="stable")
    ids, labels = ids[order], labels[order]
    step = min(max(_WORKING_BYTES // content.size, 1), 5000)
    carried: list[Stack] = []
    for start in range(0, len(ids), step):
        some, owners = ids[start : start + step], labels[start : start + step]
        stacks, owned = carried, [owners[:1]] * len(carried)
        if (stored := some >= 0).any():
            stacks += content.load(_blobs(connection, some[stored].tolist()))
            owned.append(owners[stored])
        if new is not None and not stored.all():
            places = ~some[~stored]
            is_all = np.array_equal(places, np.arange(len(new.pairs)))
            stacks.append(new if is_all else new.take(places))
            owned.append(owners[~stored])
        found = content.merge(stacks, np.concatenate(owned))
        carried = []
        if start + step < len(ids) and labels[start + step] == owners[-1]:
            carried, found = [found.take(slice(-1, None))], found.take(slice(-1))
        if len(found.pairs):
            yield found


def _blobs(connection: Connection, ids: Sequence[int]) -> list[bytes]:
    blobs: dict[int, bytes] = dict(_BLOBS.rows(connection, ids, {}))
    return [blobs.pop(key) for key in ids]
