"""A lone sensor's history is its stream's, and is stored once.

Its series has a row of its own, marked `shared`, and no buckets. When a second sensor's rows are to be
folded, it first gets a copy of the stream's buckets.
"""

import sqlalchemy as sql
from sqlalchemy import Connection

from dibit_aggregator.store.db.schema import buckets, series
from dibit_aggregator.store.history.buckets import WHOLE

_SHARED = series.c.shared == 1


def sharer(stream: sql.ColumnElement[int]) -> sql.ScalarSelect[str]:
    """The name of the stream's sensor that shares a series with it, or null."""
    return sql.select(series.c.sensor).where(series.c.stream_id == stream, _SHARED).limit(1).scalar_subquery()


def end(connection: Connection, stream: int) -> None:
    shared = series.c.stream_id == stream, _SHARED
    columns = [column for column in buckets.c if column.name not in ("id", "sensor")]
    for sensor, content in connection.execute(
        sql.select(series.c.sensor, series.c.content).where(*shared)
    ).all():
        copies = sql.select(sql.literal(sensor, sql.Text), *columns).where(
            buckets.c.stream_id == stream, buckets.c.sensor == WHOLE, buckets.c.content == content
        )
        names = ["sensor", *(column.name for column in columns)]
        connection.execute(buckets.insert().from_select(names, copies.order_by(buckets.c.id)))
    connection.execute(series.update().where(*shared).values(shared=None))
