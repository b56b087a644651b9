"""Which devices are registered, and what has come from each."""

import secrets
import time
from typing import Any

import sqlalchemy as sql
from pydantic import BaseModel, Field
from sqlalchemy import Connection

from dibit_aggregator.settings import Settings
from dibit_aggregator.store import catalog, declaring, traffic
from dibit_aggregator.store.db.database import Database, Lock
from dibit_aggregator.store.db.schema import devices, holes
from dibit_aggregator.store.ingest import admission
from dibit_protocol.errors import InputError, RefusedError
from dibit_protocol.packets.device import MAX_CHANNELS, Device, DeviceSettings, Key, Kind
from dibit_protocol.parts import part_names
from dibit_protocol.values import listing


class Registration(DeviceSettings):
    kind: Kind | None = Field(default=None, description="The default suits the stream, or else is budget.")
    key: Key | None = Field(default=None, description="Hexadecimal. The default is drawn at random.")


class Counts(BaseModel):
    packets: int = 0
    repeats: int = 0
    refused: int = 0
    last_refusal: str | None = None
    next_boot: int = 0
    holes: int = 0
    horizon: tuple[int, int] = (0, 0)
    """A run's id and a row. Holes before there may have been forgotten."""


class Registered(BaseModel):
    id: int
    device: Device
    counts: Counts

    def save_counts(self, connection: Connection) -> None:
        connection.execute(_UPDATE, {"key": self.id, "tally": self.counts.model_dump_json()})


_FIELDS = sql.select(devices.c.id, devices.c.terms, devices.c.tally)
_BY_NAME = _FIELDS.where(devices.c.name == sql.bindparam("name"))
_UPDATE = devices.update().where(devices.c.id == sql.bindparam("key"))


def _registered(key: int, settings: str, counts: str) -> Registered:
    return Registered(
        id=key, device=Device.model_validate_json(settings), counts=Counts.model_validate_json(counts)
    )


def require(connection: Connection, name: str, stream: str | None = None) -> Registered:
    """Given a `stream`, the devices of others count as unknown."""
    if row := connection.execute(_BY_NAME, {"name": name}).first():
        found = _registered(*row)
        if stream in (None, found.device.stream):
            return found
    where = f' in the stream "{stream}"' if stream else ""
    raise RefusedError(
        f'There is no device "{name[:200]}"{where}. Register it with `dibit devices add`.', 404
    )


def register(db: Database, settings: Settings, name: str, wanted: Registration) -> None:
    """Makes a pooled stream if there is none. Registering the same again changes nothing."""
    settings.check_names(wanted.channels, name)
    with db.write() as connection:
        db.lock(connection, Lock.STREAM, [wanted.stream])
        db.lock(connection, Lock.CATALOG)
        stream = catalog.find(connection, [wanted.stream]).get(wanted.stream)
        row = connection.execute(_BY_NAME, {"name": name}).first()
        known = _registered(*row).device if row else None
        device = _completed(name, wanted, stream, known.key if known else secrets.randbits(64))
        if known:
            if changed := [field for field, value in known if getattr(device, field) != value]:
                raise RefusedError(
                    f'The device "{name}" exists, and differs in {listing(changed)}. Remove it first with '
                    "`dibit devices remove`, or choose another name.",
                    409,
                )
            return
        key = f"{device.key:016x}"
        if connection.scalar(sql.select(devices.c.id).where(devices.c.dither_key == key)):
            raise RefusedError("Another device has this key, and their noise would be correlated.", 409)
        if stream is None:
            first = declaring.Declaration(channels=device.channels, scheme=device.scheme)
            stream = catalog.save(db, connection, settings, declaring.new_stream(wanted.stream, first))
        admission.check_fit(stream, device.run_header(complex=stream.options.complex))
        values = {"stream_id": stream.id, "name": name, "dither_key": key, "created": time.time()}
        connection.execute(devices.insert(), values | {"terms": device.model_dump_json(), "tally": "{}"})


def _completed(name: str, wanted: Registration, stream: catalog.Stream | None, key: int) -> Device:
    channels, units = wanted.channels, wanted.units or [1.0] * len(wanted.channels)
    if stream and stream.options.complex:
        channels, units = part_names(channels), [unit for unit in units for _ in range(2)]
        if len(channels) > MAX_CHANNELS:
            raise InputError(f"A device has at most {MAX_CHANNELS // 2} complex channels.")
    filled = {
        "name": name,
        "channels": channels,
        "units": units,
        "key": key if wanted.key is None else wanted.key,
        "kind": wanted.kind or ("online" if stream and stream.scheme == "online" else "budget"),
        "shared_clock": bool(stream and stream.layout),
    }
    return Device.model_validate(dict(wanted) | filled)


def remove(db: Database, name: str) -> None:
    """What it has sent stays in its stream."""
    with db.write() as connection:
        found = require(connection, name)
        db.lock(connection, Lock.STREAM, [found.device.stream])
        connection.execute(holes.delete().where(holes.c.device_id == found.id))
        connection.execute(devices.delete().where(devices.c.id == found.id))


def describe(connection: Connection, stream: str | None) -> list[dict[str, Any]]:
    """The devices of one stream or of all, without their keys."""
    query = _FIELDS.order_by(devices.c.name)
    if stream is not None:
        query = query.where(devices.c.stream_id == catalog.require(connection, stream).id)
    found = [_registered(*row) for row in connection.execute(query)]
    heard = {
        (name, sensor.sensor): sensor
        for name, owner in catalog.find(connection, list({each.device.stream for each in found})).items()
        for sensor in traffic.describe_sensors(connection, owner)
    }
    described = []
    for each in found:
        sensor = heard.get((each.device.stream, each.device.name), traffic.SensorInfo(each.device.name))
        described.append(
            each.device.model_dump(include={"name", "stream", "kind", "channels", "units", "sample_rate"})
            | each.counts.model_dump(include={"packets", "repeats", "refused", "last_refusal"})
            | {"boots": sensor.runs, "rows": sensor.rows}
            | {"lost_rows": sensor.skipped_rows, "last_contact": sensor.last_contact}
        )
    return described
