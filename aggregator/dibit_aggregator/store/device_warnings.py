"""The periods for which a device's rows are in doubt, kept apart so that a read need not visit every boot."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import sqlalchemy as sql
from sqlalchemy import Connection

from dibit_aggregator.store.db.schema import device_warnings


class DeviceWarning(NamedTuple):
    sensor: str
    kind: Literal["times", "reused"]
    earliest: float
    latest: float
    seconds: float = 0
    """How far times may be off."""


def replace(connection: Connection, stream: int, run: int, warnings: Sequence[DeviceWarning]) -> None:
    columns = device_warnings.c
    connection.execute(device_warnings.delete().where(columns.stream_id == stream, columns.run_id == run))
    if warnings:
        rows = [each._asdict() | {"stream_id": stream, "run_id": run} for each in warnings]
        connection.execute(device_warnings.insert(), rows)


def touching(
    connection: Connection, stream: int, since: float, until: float, sensor: str | None
) -> list[DeviceWarning]:
    """Those that reach into a period, joined into one for each sensor and kind."""
    columns = device_warnings.c
    joined = sql.func.min(columns.earliest), sql.func.max(columns.latest), sql.func.max(columns.seconds)
    query = sql.select(columns.sensor, columns.kind, *joined).where(
        columns.stream_id == stream, columns.latest >= since, columns.earliest <= until
    )
    if sensor is not None:
        query = query.where(columns.sensor == sensor)
    rows = connection.execute(query.group_by(columns.sensor, columns.kind).order_by(columns.sensor))
    return [DeviceWarning(*row) for row in rows]
