"""A stream's record of what was erased."""

from dataclasses import dataclass

import sqlalchemy as sql
from sqlalchemy import Connection

from dibit_aggregator.store.db.schema import erasures


@dataclass(frozen=True)
class Erasure:
    erased_at: float
    since: float
    until: float
    """Not included. It is a hair later than was asked if a row at the very end was taken."""
    sensor: str | None
    """Null for all."""
    rows: int


def add(connection: Connection, stream: int, erasure: Erasure) -> None:
    values = dict(vars(erasure))
    values["row_count"] = values.pop("rows")
    connection.execute(erasures.insert(), values | {"stream_id": stream})


def count(connection: Connection, stream: int) -> int:
    return connection.execute(sql.select(sql.func.count()).where(erasures.c.stream_id == stream)).scalar_one()


def of_stream(connection: Connection, stream: int) -> list[Erasure]:
    """Oldest first."""
    query = sql.select(*erasures.c["erased_at", "since", "until", "sensor", "row_count"])
    found = connection.execute(query.where(erasures.c.stream_id == stream).order_by(erasures.c.id))
    return [Erasure(*row) for row in found]
