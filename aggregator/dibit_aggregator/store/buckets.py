"""Reading buckets: moments by span of time, in one series for a stream and one for each of its sensors.

Every folded row is in exactly one bucket of its stream's series, and a bucket's span holds the times of all
its rows. A span touches at most two cells of its width, so the index finds those of a window without looking
at others.
"""

import json
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import sqlalchemy as sql
from sqlalchemy import Connection

from dibit_aggregator.answers.selection import Listed
from dibit_aggregator.fold.moments import Moments, from_blobs, merge_groups, size_in_bytes, stack
from dibit_aggregator.fold.timeline import Spans
from dibit_aggregator.store.database import batches
from dibit_aggregator.store.schema import buckets, series
from dibit_protocol.values import Indices

WHOLE = ""
"""The series of all a stream's sensors together."""

# Moments to hold in memory at a time while merging.
_WORKING_BYTES = 32 * 2**20


class Series(NamedTuple):
    """What is known of a series without reading its buckets."""

    stream: int
    sensor: str
    earliest: float
    latest: float
    widths: list[int]


def find_series(connection: Connection, stream: int, sensor: str) -> Series | None:
    query = sql.select(series.c.earliest, series.c.latest, series.c.widths)
    found = connection.execute(query.where(series.c.stream_id == stream, series.c.sensor == sensor)).first()
    return found and Series(stream, sensor, found.earliest, found.latest, json.loads(found.widths))


def sensors_after(connection: Connection, stream: int, moment: float) -> list[str]:
    """The sensors of a pooled stream that have rows later than `moment`."""
    query = sql.select(series.c.sensor).where(series.c.stream_id == stream, series.c.latest > moment)
    return sorted(connection.scalars(query.where(series.c.sensor != WHOLE)))


def listed(connection: Connection, of: Series | None, since: float, until: float) -> Listed:
    """The buckets whose spans reach into the time from `since` to `until`."""
    query = sql.select(
        buckets.c.id, buckets.c.row_count, buckets.c.width, buckets.c.earliest, buckets.c.latest
    ).where(
        *(buckets.c[name] == sql.bindparam(name) for name in ("stream_id", "sensor", "width")),
        buckets.c.latest.between(since, sql.bindparam("last")),
        buckets.c.earliest <= until,
    )
    found = [
        tuple(row)
        for width in (of.widths if of else ())
        for row in connection.execute(
            query,
            {
                "stream_id": of and of.stream,
                "sensor": of and of.sensor,
                "width": width,
                "last": until + 2 * width,
            },
        )
    ]
    table = np.array(found, dtype=np.float64).reshape(-1, 5).T
    ids, rows, width = table[:3].astype(np.int64)
    return Listed(ids, rows, Spans(table[3], table[4], width))


def newest_by_width(connection: Connection, of: Series, until: float) -> dict[int, float]:
    """For each width in use up to `until`, the time of the newest row in a bucket of that width."""
    query = sql.select(sql.func.max(buckets.c.latest)).where(
        buckets.c.stream_id == of.stream, buckets.c.sensor == of.sensor, buckets.c.latest <= until
    )
    found = {width: connection.scalar(query.where(buckets.c.width == width)) for width in of.widths}
    return {width: latest for width, latest in found.items() if latest is not None}


def merged(
    connection: Connection, ids: Indices, labels: Indices, channels: int, new: Moments | None = None
) -> Iterator[Moments]:
    """One moments for each label in rising order, a stack at a time, holding only a few in memory.

    A negative id stands for the moments at ~id in `new`.
    """
    order = np.argsort(labels, kind="stable")
    ids, labels = ids[order], labels[order]
    step = min(max(_WORKING_BYTES // size_in_bytes(channels), 1), 5000)
    carried: list[Moments] = []
    for start in range(0, len(ids), step):
        some, owners = ids[start : start + step], labels[start : start + step]
        stacks, owned = carried, [owners[:1]] * len(carried)
        if (stored := some >= 0).any():
            stacks.append(from_blobs(_blobs(connection, some[stored].tolist()), channels))
            owned.append(owners[stored])
        if new is not None and not stored.all():
            stacks.append(new.take(~some[~stored]))
            owned.append(owners[~stored])
        moments = merge_groups(stack(stacks), np.concatenate(owned))
        carried = []
        if start + step < len(ids) and labels[start + step] == owners[-1]:
            carried, moments = [moments.take(slice(-1, None))], moments.take(slice(-1))
        if len(moments.rows):
            yield moments


def _blobs(connection: Connection, ids: Sequence[int]) -> list[bytes]:
    query, blobs = sql.select(buckets.c.id, buckets.c.moments), dict[int, bytes]()
    for some in batches(ids):
        blobs.update(connection.execute(query.where(buckets.c.id.in_(some))).all())
    return [blobs.pop(key) for key in ids]
