"""What is new in the history of moments, for those that follow it.

A bucket that gains rows gets a new id, higher than any that its series has had. So whoever remembers the
highest id that it has seen can find all that has come since, however late.
"""

import json
from collections.abc import Sequence
from typing import NamedTuple

import sqlalchemy as sql
from sqlalchemy import Connection, bindparam

from dibit_aggregator.store.db.schema import buckets, frames, series
from dibit_aggregator.store.history.buckets import WHOLE, SeriesInfo
from dibit_aggregator.store.history.contents import MOMENTS

_NEWER = sql.select(sql.func.max(buckets.c.id), sql.func.min(buckets.c.earliest)).where(
    buckets.c.stream_id == bindparam("stream"),
    buckets.c.sensor == bindparam("sensor"),
    buckets.c.content == MOMENTS,
    buckets.c.id > bindparam("seen"),
)
_SERIES = sql.select(
    series.c.stream_id, series.c.sensor, series.c.earliest, series.c.latest, series.c.widths, series.c.shared
).where(series.c.stream_id.in_(bindparam("streams", expanding=True)), series.c.content == MOMENTS)
_OLDEST_FRAMES = (
    sql.select(frames.c.stream_id, sql.func.min(frames.c.received))
    .where(frames.c.stream_id.in_(bindparam("streams", expanding=True)), frames.c.error.is_(None))
    .group_by(frames.c.stream_id)
)


class News(NamedTuple):
    bucket: int
    """The highest id."""
    earliest: float | None
    """The time of the earliest row in a new bucket, or None if there is none."""


def after(connection: Connection, of: SeriesInfo, seen: int) -> News:
    """Of the buckets whose ids are higher than `seen`."""
    wanted = {"stream": of.stream, "sensor": of.filed_under, "seen": seen}
    highest, earliest = connection.execute(_NEWER, wanted).one()
    return News(highest or seen, earliest)


def series_of(connection: Connection, streams: Sequence[int]) -> dict[int, dict[str, SeriesInfo]]:
    """By stream id and sensor."""
    found: dict[int, dict[str, SeriesInfo]] = {key: {} for key in streams}
    for row in connection.execute(_SERIES, {"streams": streams}).all():
        key, sensor, earliest, latest, widths, is_shared = row
        filed_under = WHOLE if is_shared else sensor
        found[key][sensor] = SeriesInfo(
            key, sensor, MOMENTS, earliest, latest, json.loads(widths), filed_under
        )
    return found


def waiting_since(connection: Connection, streams: Sequence[int]) -> dict[int, float]:
    """For each of these streams that has frames yet to be folded, when the first of them came."""
    return dict(connection.execute(_OLDEST_FRAMES, {"streams": streams}).all()) if streams else {}
