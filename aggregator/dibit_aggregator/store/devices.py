"""Which devices are registered, and what has come from each."""

import secrets
import time
from collections.abc import Sequence
from dataclasses import dataclass

import sqlalchemy as sql
from pydantic import BaseModel, Field
from sqlalchemy import Connection

from dibit_aggregator.settings import Settings
from dibit_aggregator.store import catalog, declaring, traffic
from dibit_aggregator.store.db.database import Database, Lock
from dibit_aggregator.store.db.schema import devices, former_devices, holes, sensors
from dibit_aggregator.store.fitting import check_fit
from dibit_protocol.errors import InputError, RefusedError
from dibit_protocol.packets.device import MAX_CHANNELS, Device, DeviceSettings, Key, Kind
from dibit_protocol.parts import part_names
from dibit_protocol.values import listing


class Registration(DeviceSettings):
    kind: Kind | None = Field(default=None, description="The default suits the stream, or else is budget.")
    key: Key | None = Field(default=None, description="Hexadecimal. The default is drawn at random.")


@dataclass(frozen=True)
class DeviceState:
    """A device without its key, and what has come from it."""

    name: str
    stream: str
    kind: Kind
    channels: list[str]
    """As the stream calls them now."""
    units: list[float]
    sample_rate: float
    boots: int
    rows: int
    lost_rows: int
    """Rows that later packets have shown to be missing. Pauses are not among them."""
    packets: int
    repeats: int
    refused: int
    last_refusal: str | None
    last_contact: float | None
    retired: float | None
    """When it was retired. Null again once it sends new rows."""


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
_REMOVALS = (
    sql.select(former_devices.c.stream_id, former_devices.c.name, former_devices.c.removed)
    .where(former_devices.c.stream_id.in_(sql.bindparam("streams", expanding=True)))
    .order_by(former_devices.c.removed)
)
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


def register(
    db: Database, settings: Settings, name: str, wanted: Registration, *, scoped: bool = False
) -> None:
    """Makes a pooled stream if there is none. Registering the same again changes nothing.

    A `scoped` caller is limited to that stream, and learns of others only whether they hold the name.
    """
    settings.check_names(wanted.channels, name)
    with db.write() as connection:
        db.lock(connection, Lock.STREAM, [wanted.stream])
        db.lock(connection, Lock.CATALOG)
        stream = catalog.find(connection, [wanted.stream]).get(wanted.stream)
        row = connection.execute(_BY_NAME, {"name": name}).first()
        known = _registered(*row).device if row else None
        if known and scoped and known.stream != wanted.stream:
            raise RefusedError(
                f'The name "{name}" is taken by a device of another stream. Choose another.', 409
            )
        device = _completed(name, wanted, stream, known.key if known else secrets.randbits(64))
        if known:
            # Its packets are checked against the names that it was registered with, so those stay.
            if stream and stream.present_names(device.channels) == stream.present_names(known.channels):
                device = device.model_copy(update={"channels": known.channels})
            if changed := [field for field, value in known if getattr(device, field) != value]:
                raise RefusedError(
                    f'The device "{name}" exists, and differs in {listing(changed)}. Remove it first with '
                    "`dibit devices remove`, or choose another name.",
                    409,
                )
            return
        if stream is None:
            first = declaring.Declaration(channels=device.channels, scheme=device.scheme)
            stream = catalog.save(db, connection, settings, declaring.new_stream(wanted.stream, first))
        _check_key(connection, device, stream.id if scoped else None)
        check_fit(stream, device.run_header(complex=stream.options.complex))
        _check_room(connection, stream, settings.max_devices)
        _insert(connection, stream, device)


def _stored_key(device: Device) -> str:
    return f"{device.key:016x}"


def _check_key(connection: Connection, device: Device, only_stream: int | None) -> None:
    query = sql.select(devices.c.id).where(devices.c.dither_key == _stored_key(device))
    if only_stream is not None:
        query = query.where(devices.c.stream_id == only_stream)
    if connection.scalar(query):
        raise RefusedError("Another device has this key, and their noise would be correlated.", 409)


def _check_room(connection: Connection, stream: catalog.Stream, most: int) -> None:
    count = sql.select(sql.func.count()).where(devices.c.stream_id == stream.id)
    if connection.execute(count).scalar_one() >= most:
        raise RefusedError(
            f'The stream "{stream.name}" has reached the limit of {most:,} devices. Remove one, or raise '
            "--max-devices.",
            409,
        )


def _insert(connection: Connection, stream: catalog.Stream, device: Device) -> None:
    """A device that is back with its key takes up its boots and holes, so that its packets count once."""
    identity = {"stream_id": stream.id, "name": device.name, "dither_key": _stored_key(device)}
    same = [former_devices.c[column] == value for column, value in identity.items()]
    former = connection.execute(sql.select(former_devices).where(*same)).first()
    stored = {
        "created": time.time(),
        "terms": device.model_dump_json(),
        "tally": former.counts if former else "{}",
    }
    key = catalog.insert(connection, devices, identity | stored)
    if former:
        connection.execute(holes.update().where(holes.c.device_id == former.device_id).values(device_id=key))
        connection.execute(former_devices.delete().where(*same))


def _completed(name: str, wanted: Registration, stream: catalog.Stream | None, key: int) -> Device:
    channels = wanted.channels
    units = wanted.units or [1.0] * len(channels)
    if stream and stream.options.complex:
        channels = part_names(channels)
        units = [unit for unit in units for _ in range(2)]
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
    """What it has sent stays in its stream, and so does the record of what it hasn't."""
    with db.write() as connection:
        stream = require(connection, name).device.stream
        db.lock(connection, Lock.STREAM, [stream])
        # Packets may have come before the lock was ours.
        found = require(connection, name, stream)
        stream_id = catalog.require(connection, stream).id
        former = {
            "stream_id": stream_id,
            "removed": time.time(),
            "name": name,
            "dither_key": _stored_key(found.device),
            "device_id": found.id,
            "counts": found.counts.model_dump_json(include={"next_boot", "holes", "horizon"}),
        }
        connection.execute(former_devices.insert(), former)
        connection.execute(devices.delete().where(devices.c.id == found.id))
        # With the pace that it announced, it would be overdue for good.
        named = sensors.c.stream_id == stream_id, sensors.c.name == name
        connection.execute(sensors.update().where(*named).values(patience=None))
        catalog.wake_watches(connection, stream_id)


def removals(connection: Connection, stream_ids: Sequence[int]) -> dict[tuple[int, str], float]:
    """By stream id and name, when each device was last removed."""
    return {(stream, name): at for stream, name, at in connection.execute(_REMOVALS, {"streams": stream_ids})}


def describe(connection: Connection, stream: str | None) -> list[DeviceState]:
    """The devices of one stream or of all."""
    query = _FIELDS.order_by(devices.c.name)
    if stream is not None:
        query = query.where(devices.c.stream_id == catalog.require(connection, stream).id)
    found = [_registered(*row) for row in connection.execute(query)]
    owners = catalog.find(connection, list({each.device.stream for each in found}))
    heard = {
        (name, sensor.sensor): sensor
        for name, owner in owners.items()
        for sensor in traffic.describe_sensors(connection, owner)
    }
    return [
        _state(each, owners[each.device.stream], heard.get((each.device.stream, each.device.name)))
        for each in found
    ]


def _state(registered: Registered, stream: catalog.Stream, sensor: traffic.SensorInfo | None) -> DeviceState:
    device, counts = registered.device, registered.counts
    sensor = sensor or traffic.SensorInfo(device.name)
    return DeviceState(
        name=device.name,
        stream=device.stream,
        kind=device.kind,
        channels=stream.present_names(device.channels),
        units=device.units or [],
        sample_rate=device.sample_rate,
        boots=sensor.runs,
        rows=sensor.rows,
        lost_rows=sensor.skipped_rows,
        packets=counts.packets,
        repeats=counts.repeats,
        refused=counts.refused,
        last_refusal=counts.last_refusal,
        last_contact=sensor.last_contact,
        retired=sensor.retired,
    )
