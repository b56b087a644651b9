"""What streams and sensors have sent, and what of it awaits folding."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import sqlalchemy as sql
from sqlalchemy import Connection

from dibit_aggregator.store.catalog import Stream, find
from dibit_aggregator.store.db.database import batches
from dibit_aggregator.store.db.schema import frames, runs, sensors
from dibit_protocol.errors import RefusedError
from dibit_protocol.header import Scheme


@dataclass(frozen=True)
class StreamInfo:
    stream: str
    kind: Literal["pooled", "array"]
    scheme: Scheme
    channels: list[str]
    sensors: int
    sample_rate: float | None
    resolution: int | None
    """Seconds. History is kept at least this fine."""
    keep: int | None
    """Seconds for which it is, or null for good."""
    segment: int | None
    """Rows in a segment, if it keeps spectra."""
    complex: bool
    """`channels` are then the parts of complex ones: a.re, a.im and so on."""
    wait: float | None
    created: float
    rows: int
    """Of an array, those of the sensor that has sent most. Erased rows are not among them."""
    erased_rows: int
    entries: int
    """Erased ones included, as in `bytes`."""
    bytes: int
    """Of every acknowledged request body, repeats included."""
    wire_bytes: int
    """With HTTP's headers and answers, for runs begun since release 1.1."""
    interval: float | None
    """The longest pause between requests that a sensor has announced."""
    last_contact: float | None
    bits_per_entry: float | None
    wire_bits_per_entry: float | None
    former_names: dict[str, str]
    """The names that channels have had, each with the present one. Sensors may still send them."""


@dataclass(frozen=True)
class SensorInfo:
    """What one sensor has sent. Fields that a stream has too mean the same."""

    sensor: str
    runs: int = 0
    next_row: int = 0
    skipped_rows: int = 0
    rows: int = 0
    entries: int = 0
    bytes: int = 0
    last_contact: float | None = None
    wire_bytes: int = 0
    bits_per_entry: float | None = None
    wire_bits_per_entry: float | None = None
    channels: list[str] | None = None
    """Those that it owns in an array."""
    interval: float | None = None
    retired: float | None = None
    """When it was retired. Null again once it sends new rows."""
    erased_rows: int = 0


@dataclass(frozen=True)
class RunState:
    sensor: str
    key: str
    """The dither key in hexadecimal."""
    rows: int
    next_row: int
    """Every frame of the run below this row number is on disk."""


def _sum(column: sql.ColumnElement[Any]) -> sql.ColumnElement[int]:
    # PostgreSQL sums 64-bit integers as decimals.
    return sql.cast(sql.func.coalesce(sql.func.sum(column), 0), sql.BigInteger)


_SENSORS = sql.select(sensors)
_SENSORS_OF_STREAMS = _SENSORS.where(sensors.c.stream_id.in_(sql.bindparam("streams", expanding=True)))
_SENSORS_OF_STREAM = _SENSORS.where(sensors.c.stream_id == sql.bindparam("stream"))
_SHARED_KEY = _SENSORS_OF_STREAM.with_only_columns(sensors.c.id).where(sensors.c.shares_key == 1).limit(1)


def _sensors_of(connection: Connection, streams: list[int] | None) -> Sequence[sql.Row[Any]]:
    if streams is None:
        return connection.execute(_SENSORS).all()
    if len(streams) == 1:
        return connection.execute(_SENSORS_OF_STREAM, {"stream": streams[0]}).all()
    return [
        row for some in batches(streams) for row in connection.execute(_SENSORS_OF_STREAMS, {"streams": some})
    ]


def has_shared_key(connection: Connection, stream: int) -> bool:
    """Whether two runs have the same dither. A device's boots have one key, but not one dither."""
    return connection.scalar(_SHARED_KEY, {"stream": stream}) is not None


def bits_per_value(byte_count: int, value_count: int) -> float | None:
    return 8 * byte_count / value_count if value_count else None


def intervals(connection: Connection, streams: list[int] | None) -> dict[int, dict[str, float]]:
    """By stream id and sensor, the seconds between requests that its latest run told us to expect.

    Nothing is expected of a retired sensor.
    """
    found: dict[int, dict[str, float]] = {}
    for sensor in _sensors_of(connection, streams):
        if sensor.patience is not None and sensor.retired is None:
            found.setdefault(sensor.stream_id, {})[sensor.name] = sensor.patience
    return found


def _with_sensors(connection: Connection, names: list[str] | None) -> list[tuple[Stream, list[sql.Row[Any]]]]:
    found = find(connection, names).values()
    by_stream: dict[int, list[sql.Row[Any]]] = {}
    for sensor in _sensors_of(connection, None if names is None else [stream.id for stream in found]):
        by_stream.setdefault(sensor.stream_id, []).append(sensor)
    return [(stream, by_stream.get(stream.id, [])) for stream in found]


def describe_streams(connection: Connection, names: list[str] | None = None) -> list[StreamInfo]:
    return [_stream_info(stream, rows) for stream, rows in _with_sensors(connection, names)]


def describe_with_sensors(
    connection: Connection, names: list[str] | None
) -> list[tuple[StreamInfo, list[SensorInfo]]]:
    found = _with_sensors(connection, names)
    return [(_stream_info(stream, rows), _sensor_infos(stream, rows)) for stream, rows in found]


def _stream_info(stream: Stream, sensors: list[sql.Row[Any]]) -> StreamInfo:
    layout = stream.layout
    sent = [sensor.row_count for sensor in sensors]
    kept = [sensor.row_count - (sensor.erased_rows or 0) for sensor in sensors]
    sent_rows, rows = (max(each, default=0) if layout else sum(each) for each in (sent, kept))
    entries = sum(sensor.entry_count for sensor in sensors)
    body_bytes = sum(sensor.byte_count for sensor in sensors)
    wire_bytes = sum(sensor.wire_count for sensor in sensors)
    active = [sensor for sensor in sensors if sensor.retired is None]
    announced = [sensor.patience for sensor in active if sensor.patience is not None]
    contacts = [sensor.last_contact for sensor in sensors if sensor.last_contact is not None]
    return StreamInfo(
        stream=stream.name,
        kind="array" if layout else "pooled",
        scheme=stream.scheme,
        channels=stream.channels,
        sensors=len(layout.sensors if layout else sensors),
        sample_rate=stream.sample_rate,
        resolution=stream.options.resolution,
        keep=stream.options.keep or None,
        segment=stream.options.segment,
        complex=stream.options.complex,
        wait=layout.wait if layout else None,
        created=stream.created,
        rows=rows,
        erased_rows=sent_rows - rows,
        entries=entries,
        bytes=body_bytes,
        wire_bytes=wire_bytes,
        interval=max(announced, default=None),
        last_contact=max(contacts, default=None),
        bits_per_entry=bits_per_value(body_bytes, entries),
        wire_bits_per_entry=bits_per_value(wire_bytes, sum(sensor.wire_entries for sensor in sensors)),
        former_names=stream.options.former_names,
    )


def describe_sensors(connection: Connection, stream: Stream) -> list[SensorInfo]:
    """Every sensor that has sent or is retired, and every one that an array expects."""
    return _sensor_infos(stream, _sensors_of(connection, [stream.id]))


def _sensor_infos(stream: Stream, rows: Sequence[sql.Row[Any]]) -> list[SensorInfo]:
    owned = stream.layout.sensors if stream.layout else {}
    found = {name: SensorInfo(name, channels=channels) for name, channels in owned.items()}
    for row in rows:
        found[row.name] = SensorInfo(
            sensor=row.name,
            runs=row.run_count,
            next_row=row.next_row,
            skipped_rows=row.skipped_rows,
            rows=row.row_count - (row.erased_rows or 0),
            erased_rows=row.erased_rows or 0,
            entries=row.entry_count,
            bytes=row.byte_count,
            last_contact=row.last_contact,
            wire_bytes=row.wire_count,
            bits_per_entry=bits_per_value(row.byte_count, row.entry_count),
            wire_bits_per_entry=bits_per_value(row.wire_count, row.wire_entries),
            channels=owned.get(row.name),
            interval=row.patience,
            retired=row.retired,
        )
    return [found[name] for name in sorted(found)]


def describe_run(connection: Connection, stream: Stream, run: bytes) -> RunState:
    row = connection.execute(sql.select(runs).where(runs.c.stream_id == stream.id, runs.c.run == run)).first()
    if row is None:
        raise RefusedError(f'The stream "{stream.name}" has no such run.', 404)
    return RunState(sensor=row.sensor, key=row.dither_key, rows=row.row_count, next_row=row.next_row)


class Failures(NamedTuple):
    """What is set aside, as it can't be folded."""

    frames: int = 0
    rows: int = 0


_OF_STREAM = frames.c.stream_id == sql.bindparam("stream")
_BACKLOGS = (
    sql.select(frames.c.stream_id, _sum(frames.c.cost))
    .where(frames.c.error.is_(None))
    .group_by(frames.c.stream_id)
)
_BACKLOG = _BACKLOGS.where(_OF_STREAM)
_FAILURES = (
    sql.select(frames.c.stream_id, sql.func.count(), _sum(frames.c.stop_row - frames.c.start_row))
    .where(frames.c.error.is_not(None))
    .group_by(frames.c.stream_id)
)
_FAILURES_OF_STREAM = _FAILURES.where(_OF_STREAM)


def backlogs(connection: Connection, stream: int | None = None) -> dict[int, int]:
    """By stream id, the bytes that its frames count for while they await folding."""
    return dict(connection.execute(_BACKLOGS if stream is None else _BACKLOG, {"stream": stream}).all())


def failures(connection: Connection, stream: int | None = None) -> dict[int, Failures]:
    found = connection.execute(_FAILURES if stream is None else _FAILURES_OF_STREAM, {"stream": stream})
    return {key: Failures(*counts) for key, *counts in found}
