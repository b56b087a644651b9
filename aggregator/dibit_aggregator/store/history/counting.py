"""How much a window holds, found without listing its buckets."""

import sqlalchemy as sql
from sqlalchemy import Connection

from dibit_aggregator.store.db.schema import buckets
from dibit_aggregator.store.history.buckets import SeriesInfo


def _ending_in(of: SeriesInfo, since: float, until: float) -> sql.ColumnElement[bool]:
    return sql.and_(
        buckets.c.stream_id == of.stream,
        buckets.c.sensor == of.filed_under,
        buckets.c.content == of.content,
        # The index finds a range of times only within a width.
        buckets.c.width.in_(of.widths),
        buckets.c.latest.between(since, until),
    )


def has_more_than(connection: Connection, of: SeriesInfo, since: float, until: float, count: int) -> bool:
    """Whether more than that many buckets end from `since` to `until`. It looks at no more than that."""
    query = sql.select(buckets.c.width).where(_ending_in(of, since, until)).offset(count).limit(1)
    return connection.scalar(query) is not None


def rows_from(connection: Connection, of: SeriesInfo, since: float) -> int:
    """The rows of the buckets that end at `since` or later."""
    query = sql.select(sql.func.sum(buckets.c.row_count)).where(_ending_in(of, since, of.latest))
    return int(connection.scalar(query) or 0)
