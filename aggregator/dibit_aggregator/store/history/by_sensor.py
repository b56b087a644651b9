"""Reading the buckets of all a pooled stream's sensors together, in few statements."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import sqlalchemy as sql
from sqlalchemy import Connection

from dibit_aggregator.answers.selection import Listed
from dibit_aggregator.fold.retention import Periods
from dibit_aggregator.store.db.prepared import Among, Prepared
from dibit_aggregator.store.db.schema import buckets, series
from dibit_aggregator.store.history.buckets import WHOLE
from dibit_aggregator.store.history.contents import MOMENTS
from dibit_protocol.values import Indices


class Extent(NamedTuple):
    """What is known of a sensor's series without reading its buckets."""

    sensor: str
    earliest: float
    latest: float
    widths: str
    """JSON, as it is stored."""
    has_total: bool


class Found(NamedTuple):
    """Buckets of several sensors, with their moments as they are stored."""

    listed: Listed
    """Its ids are places in `blobs`."""
    owners: Indices
    """For each of `blobs`, its sensor's place among those asked for."""
    blobs: Sequence[bytes]


_OF_SENSORS = series.c.stream_id == sql.bindparam("stream"), series.c.content == MOMENTS
_EXTENTS = Prepared(
    sql.select(
        series.c.sensor, series.c.earliest, series.c.latest, series.c.widths, series.c.total.is_not(None)
    ).where(*_OF_SENSORS, series.c.sensor != WHOLE)
)
_TOTALS = Among(sql.select(series.c.sensor, series.c.total).where(*_OF_SENSORS), series.c.sensor)
_ENDING_IN = (
    buckets.c.stream_id == sql.bindparam("stream"),
    buckets.c.content == MOMENTS,
    buckets.c.width == sql.bindparam("width"),
    buckets.c.latest.between(sql.bindparam("since"), sql.bindparam("last")),
)
_COUNTS = Among(
    sql.select(buckets.c.sensor, sql.func.count()).where(*_ENDING_IN).group_by(buckets.c.sensor),
    buckets.c.sensor,
)
_BUCKETS = Among(
    sql.select(
        buckets.c.sensor, buckets.c.row_count, buckets.c.earliest, buckets.c.latest, buckets.c.moments
    ).where(*_ENDING_IN, buckets.c.earliest <= sql.bindparam("until")),
    buckets.c.sensor,
)


def extents(connection: Connection, stream: int) -> list[Extent]:
    return sorted(map(Extent._make, _EXTENTS.rows(connection, {"stream": stream})))


def totals(connection: Connection, stream: int, sensors: list[str]) -> list[bytes]:
    """The stored moments of all time, of sensors that have them."""
    blobs: dict[str, bytes] = dict(_TOTALS.rows(connection, sensors, {"stream": stream}))
    return [blobs[sensor] for sensor in sensors]


def _each_width(
    stream: int, of: Sequence[Extent], since: float, until: float
) -> Iterator[tuple[int, dict[str, object]]]:
    for width in sorted({width for text in {each.widths for each in of} for width in json.loads(text)}):
        yield width, {"stream": stream, "width": width, "since": since, "last": until + 2 * width}


def counts(
    connection: Connection, stream: int, of: Sequence[Extent], since: float, until: float
) -> Counter[str]:
    """For each sensor, the most buckets that `read` can find. Only the index is looked at."""
    found = Counter[str]()
    for _, parameters in _each_width(stream, of, since, until):
        found.update(dict(_COUNTS.rows(connection, [each.sensor for each in of], parameters)))
    return found


def read(connection: Connection, stream: int, of: Sequence[Extent], since: float, until: float) -> Found:
    """The buckets whose periods reach into the time from `since` to `until`."""
    places = {each.sensor: place for place, each in enumerate(of)}
    found, widths = [], []
    for width, parameters in _each_width(stream, of, since, until):
        some = _BUCKETS.rows(connection, list(places), parameters | {"until": until})
        found += some
        widths += [width] * len(some)
    sensors, rows, earliest, latest, blobs = zip(*found, strict=True) if found else [()] * 5
    periods = Periods(np.array(earliest), np.array(latest), np.array(widths, dtype=np.int64))
    listed = Listed(np.arange(len(found)), np.array(rows, dtype=np.int64), periods)
    return Found(listed, np.array([places[sensor] for sensor in sensors], dtype=np.int64), blobs)
