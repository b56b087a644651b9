"""Retiring a sensor: nothing is expected of it until it sends new rows, whose append brings it back."""

import time

import sqlalchemy as sql

from dibit_aggregator.store import catalog, traffic
from dibit_aggregator.store.db.database import Database, Lock
from dibit_aggregator.store.db.schema import devices, sensors
from dibit_aggregator.store.ingest import runs
from dibit_protocol.errors import RefusedError
from dibit_protocol.values import listing


def retire(db: Database, stream_name: str, sensor: str) -> traffic.SensorInfo:
    """It may be a device, or an array's sensor, that has never sent. Retiring it again changes nothing."""
    with db.write() as connection:
        db.lock(connection, Lock.STREAM, [stream_name])
        stream = catalog.require(connection, stream_name)
        known = {each.sensor for each in traffic.describe_sensors(connection, stream)}
        known.update(connection.scalars(sql.select(devices.c.name).where(devices.c.stream_id == stream.id)))
        if sensor not in known:
            others = listing(sorted(known)) or "none"
            raise RefusedError(
                f'The stream "{stream.name}" has no sensor "{sensor[:200]}"; it has {others}.', 404
            )
        named = sensors.c.stream_id == stream.id, sensors.c.name == sensor
        if connection.scalar(sql.select(sensors.c.id).where(*named)) is None:
            runs.add_sensor(connection, stream.id, sensor)
        active = sensors.update().where(*named, sensors.c.retired.is_(None))
        connection.execute(active.values(retired=time.time()))
        catalog.wake_watches(connection, stream.id)
        return next(each for each in traffic.describe_sensors(connection, stream) if each.sensor == sensor)
