"""Buckets: moments by span of time, in one series for a stream and one for each of its sensors.

Every folded row is in exactly one bucket of its stream's series, and a bucket's span holds the times of all
its rows. A series that outgrows its share of `history_bytes` is merged into fewer buckets.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import sqlalchemy as sql
from sqlalchemy import Connection

from dibit_aggregator.fold import timeline
from dibit_aggregator.fold.moments import Moments, from_blobs, merge_groups, size_in_bytes, stack, to_blobs
from dibit_aggregator.store.database import batches
from dibit_aggregator.store.schema import buckets
from dibit_protocol.values import Floats, Indices

WHOLE = ""
"""The series of all a stream's sensors together."""

# More buckets would make windows finer than anyone asks for, and slower to read.
_MOST = 512
# Fewer would leave windows no meaning, so the widest streams exceed their budget to keep these.
_FEWEST, _FEWEST_PER_SENSOR = 16, 4
# However large the fleet, a sensor keeps this much history.
_SENSOR_BYTES = 2**18
# Moments to hold in memory at a time while merging.
_WORKING_BYTES = 32 * 2**20


class Bucket(NamedTuple):
    """`id` is its row in the table or, if negative, ~id is its place in a stack not yet stored."""

    id: int
    sensor: str
    earliest: float
    latest: float
    row_count: int = 0


class Change(NamedTuple):
    removed: list[int]
    added: list[dict[str, Any]]

    def apply(self, connection: Connection) -> None:
        for some in batches(self.removed):
            connection.execute(buckets.delete().where(buckets.c.id.in_(some)))
        if self.added:
            connection.execute(buckets.insert(), self.added)


def listed(
    connection: Connection, stream: int, sensors: Sequence[str], *where: sql.ColumnElement[bool]
) -> list[Bucket]:
    query = sql.select(*(buckets.c[field] for field in Bucket._fields)).where(
        buckets.c.stream_id == stream, *where
    )
    return [
        Bucket(*row)
        for some in batches(sensors)
        for row in connection.execute(query.where(buckets.c.sensor.in_(some))).all()
    ]


def merged(
    connection: Connection, groups: Sequence[Sequence[Bucket]], channels: int, new: Moments | None = None
) -> Iterator[Moments]:
    """The moments of each group in order, a stack at a time, holding only a few in memory."""
    members = [(label, bucket.id) for label, group in enumerate(groups) for bucket in group]
    step = min(max(_WORKING_BYTES // size_in_bytes(channels), 1), 5000)
    carried: list[Moments] = []
    for start in range(0, len(members), step):
        labels, ids = np.array(members[start : start + step]).T
        stacks, owners = carried, [labels[:1]] * len(carried)
        if (stored := ids >= 0).any():
            query = sql.select(buckets.c.id, buckets.c.moments).where(buckets.c.id.in_(ids[stored].tolist()))
            blobs: dict[int, bytes] = dict(connection.execute(query).all())
            stacks.append(from_blobs([blobs.pop(key) for key in ids[stored].tolist()]))
            owners.append(labels[stored])
        if new is not None and not stored.all():
            stacks.append(new.take(~ids[~stored]))
            owners.append(labels[~stored])
        moments = merge_groups(stack(stacks), np.concatenate(owners))
        carried = []
        if start + step < len(members) and members[start + step][0] == labels[-1]:
            carried, moments = [moments.take(slice(-1, None))], moments.take(slice(-1))
        if len(moments.rows):
            yield moments


def plan(connection: Connection, stream: int, arrivals: list[Bucket], new: Moments, budget: int) -> Change:
    """What to write so that the series hold `arrivals`, whose moments are in `new`, within the budget."""
    query = sql.select(buckets.c.sensor, sql.func.count(), sql.func.max(buckets.c.size))
    held = connection.execute(query.where(buckets.c.stream_id == stream).group_by(buckets.c.sensor)).all()
    sizes = {sensor: size for sensor, _, size in held}
    seconds: dict[str, dict[tuple[float, float], list[Bucket]]] = {sensor: {} for sensor in sizes}
    for bucket in arrivals:
        seconds.setdefault(bucket.sensor, {}).setdefault(_second(bucket), []).append(bucket)

    counts = {sensor: count for sensor, count, _ in held}
    size = size_in_bytes(new.channels, new.has_gaps)
    share = max(budget // max(len(seconds) - 1, 1), min(_SENSOR_BYTES, budget))
    crowded = {}
    for sensor, cells in seconds.items():
        room, fewest = (budget, _FEWEST) if sensor == WHOLE else (share, _FEWEST_PER_SENSOR)
        most = min(max(room // max(size, sizes.get(sensor, 0)), fewest), _MOST)
        if counts.get(sensor, 0) + len(cells) > most:
            crowded[sensor] = most

    ends = [bucket.latest for bucket in arrivals]
    near = buckets.c.latest >= min(ends) // 1, buckets.c.latest < max(ends) // 1 + 1
    calm = [sensor for sensor, cells in seconds.items() if cells and sensor not in crowded]
    for bucket in listed(connection, stream, calm, *near) + listed(connection, stream, list(crowded)):
        seconds[bucket.sensor].setdefault(_second(bucket), []).append(bucket)

    groups: list[list[Bucket]] = []
    for sensor, cells in seconds.items():
        if sensor in crowded:
            series = [bucket for cell in cells.values() for bucket in cell]
            # Down to three quarters, so that merging is needed only now and then.
            groups += grouped(series, timeline.coarsen(*spans(series), crowded[sensor] * 3 // 4))
        else:
            groups += cells.values()
    groups = [group for group in groups if len(group) > 1 or group[0].id < 0]

    results = (
        pair
        for moments in merged(connection, groups, new.channels, new)
        for pair in zip(moments.rows.ravel().tolist(), to_blobs(moments), strict=True)
    )
    added = [
        {
            "stream_id": stream,
            "sensor": group[0].sensor,
            "earliest": min(bucket.earliest for bucket in group),
            "latest": max(bucket.latest for bucket in group),
            "row_count": int(rows),
            "size": len(blob),
            "moments": blob,
        }
        for group, (rows, blob) in zip(groups, results, strict=True)
    ]
    return Change([bucket.id for group in groups for bucket in group if bucket.id >= 0], added)


def _second(bucket: Bucket) -> tuple[float, float]:
    return bucket.earliest // 1, bucket.latest // 1


def spans(series: Sequence[Bucket]) -> tuple[Floats, Floats]:
    return np.array([bucket.earliest for bucket in series]), np.array([bucket.latest for bucket in series])


def grouped(series: Sequence[Bucket], labels: Indices) -> list[list[Bucket]]:
    groups: list[list[Bucket]] = [[] for _ in range(labels.max() + 1)]
    for label, bucket in zip(labels.tolist(), series, strict=True):
        groups[label].append(bucket)
    return groups
