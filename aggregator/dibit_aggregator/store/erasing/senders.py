"""What an erasure changes in the summaries of sensors, and the warnings about them that go with the rows."""

import json
import math
from typing import NamedTuple

import sqlalchemy as sql
from sqlalchemy import Connection

from dibit_aggregator.answers.selection import Listed
from dibit_aggregator.fold.arrays.record import length, union
from dibit_aggregator.fold.arrays.waiting import overlap
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.db.schema import device_warnings, runs, sensors
from dibit_aggregator.store.ingest.admission import erased_stretches, sent_stretches, stored_header
from dibit_protocol.values import MAX_TIME, MIN_TIME


class Gap(NamedTuple):
    """An erased period, which ends before `until`, and the times of the nearest rows that stay."""

    previous: float
    since: float
    until: float
    following: float

    @classmethod
    def among(cls, left: Listed, since: float, until: float) -> "Gap":
        earliest, latest, _ = left.periods
        previous = latest.max(where=latest < since, initial=MIN_TIME - 1)
        following = earliest.min(where=earliest >= until, initial=MAX_TIME + 1)
        return cls(float(previous), since, until, float(following))


def update(connection: Connection, stream: Stream, sensor: str, rows: int, gap: Gap) -> None:
    """For a sensor that has lost that many `rows`."""
    named = sensors.c.stream_id == stream.id, sensors.c.name == sensor
    summary = connection.execute(sql.select(sensors).where(*named)).one()
    erased_rows = min((summary.erased_rows or 0) + rows, summary.row_count)
    values: dict[str, object] = {"erased_rows": erased_rows}
    if summary.reached is not None and gap.since <= summary.reached < gap.until:
        values["reached"] = None
    if erased_rows == summary.row_count:
        values["shares_key"] = None
    if summary.skipped_rows > 0 and not stream.layout:
        skipped = _erase_numbers(connection, stream, sensor, gap) - rows
        values["skipped_rows"] = summary.skipped_rows - min(max(skipped, 0), summary.skipped_rows)
    connection.execute(sensors.update().where(*named).values(values))

    warned = device_warnings.c
    connection.execute(
        device_warnings.delete().where(
            warned.stream_id == stream.id,
            warned.sensor == sensor,
            warned.latest >= gap.since,
            warned.earliest < gap.until,
            warned.earliest > gap.previous,
            warned.latest < gap.following,
        )
    )


def _erase_numbers(connection: Connection, stream: Stream, sensor: str, gap: Gap) -> int:
    """How many numbers go from a pool's runs that number rows by time, those that they skipped included.

    A clock that is set from 1970 skips billions, which are no lost rows once the rows of 1970 are gone.
    """
    own = runs.c.stream_id == stream.id, runs.c.sensor == sensor, runs.c.progress.is_(None)
    query = sql.select(*runs.c["id", "header", "first_row", "next_row", "erased"]).where(*own)
    count = 0
    for key, header, first_row, next_row, erased in connection.execute(query).all():
        rate = stored_header(header).sample_rate
        if not rate:
            continue
        start, stop = math.ceil(gap.since * rate), math.ceil(gap.until * rate)
        if start <= first_row < stop:
            stop = round(gap.following * rate)
        if start < next_row <= stop:
            start = round(gap.previous * rate) + 1
        if fresh := overlap(sent_stretches(first_row, next_row, None, erased), [(start, stop)]):
            count += length(fresh)
            stretches = json.dumps(union([*erased_stretches(erased), *fresh]))
            connection.execute(runs.update().where(runs.c.id == key).values(erased=stretches))
    return count
