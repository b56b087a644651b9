"""What streams and sensors have sent, and what of it awaits folding."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import sqlalchemy as sql
from sqlalchemy import Connection

from dibit_aggregator.store.catalog import Stream, find
from dibit_aggregator.store.db.schema import frames, runs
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
    segment: int | None
    """Rows in a segment, if it keeps spectra."""
    complex: bool
    """`channels` are then the parts of complex ones: a.re, a.im and so on."""
    wait: float | None
    created: float
    rows: int
    """Of an array, those of the sensor that has sent most."""
    entries: int
    bytes: int
    """Of every acknowledged request body, repeats included."""
    wire_bytes: int
    """With HTTP's headers and answers, for runs begun since release 1.1."""
    interval: float | None
    """The longest pause between requests that a sensor has announced."""
    last_contact: float | None
    bits_per_entry: float | None
    wire_bits_per_entry: float | None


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


_TRAFFIC = (
    _sum(runs.c.row_count).label("rows"),
    _sum(runs.c.entry_count).label("entries"),
    _sum(runs.c.byte_count).label("bytes"),
    sql.func.max(runs.c.last_contact).label("last_contact"),
    _sum(runs.c.wire_count).label("wire_bytes"),
    _sum(sql.case((runs.c.wire_count.is_not(None), runs.c.entry_count))).label("wire_entries"),
)


def bits_per_value(byte_count: int, value_count: int) -> float | None:
    return 8 * byte_count / value_count if value_count else None


def intervals(connection: Connection, streams: list[int] | None) -> dict[int, dict[str, float]]:
    """By stream id and sensor, the seconds between requests that its latest run told us to expect."""
    query = sql.select(runs.c.stream_id, runs.c.sensor, runs.c.patience).where(runs.c.patience.is_not(None))
    if streams is not None:
        query = query.where(runs.c.stream_id.in_(streams))
    found: dict[int, dict[str, float]] = {}
    for stream, sensor, seconds in connection.execute(query.order_by(runs.c.last_contact)):
        found.setdefault(stream, {})[sensor] = seconds
    return found


def describe_streams(connection: Connection, names: list[str] | None = None) -> list[StreamInfo]:
    found = find(connection, names).values()
    query = sql.select(runs.c.stream_id, *_TRAFFIC).group_by(runs.c.stream_id, runs.c.sensor)
    ids = None if names is None else [stream.id for stream in found]
    if ids is not None:
        query = query.where(runs.c.stream_id.in_(ids))
    expected = intervals(connection, ids)
    by_stream: dict[int, list[Any]] = {}
    for row in connection.execute(query):
        by_stream.setdefault(row.stream_id, []).append(row)
    return [
        _stream_info(stream, by_stream.get(stream.id, []), expected.get(stream.id, {})) for stream in found
    ]


def _stream_info(stream: Stream, sensors: list[sql.Row[Any]], expected: dict[str, float]) -> StreamInfo:
    layout = stream.layout
    rows = [sensor.rows for sensor in sensors]
    entries = sum(sensor.entries for sensor in sensors)
    body_bytes = sum(sensor.bytes for sensor in sensors)
    wire_bytes = sum(sensor.wire_bytes for sensor in sensors)
    return StreamInfo(
        stream=stream.name,
        kind="array" if layout else "pooled",
        scheme=stream.scheme,
        channels=stream.channels,
        sensors=len(layout.sensors if layout else sensors),
        sample_rate=stream.sample_rate,
        resolution=stream.options.resolution,
        segment=stream.options.segment,
        complex=stream.options.complex,
        wait=layout.wait if layout else None,
        created=stream.created,
        rows=max(rows, default=0) if layout else sum(rows),
        entries=entries,
        bytes=body_bytes,
        wire_bytes=wire_bytes,
        interval=max(expected.values(), default=None),
        last_contact=max((sensor.last_contact for sensor in sensors), default=None),
        bits_per_entry=bits_per_value(body_bytes, entries),
        wire_bits_per_entry=bits_per_value(wire_bytes, sum(sensor.wire_entries for sensor in sensors)),
    )


def describe_sensors(connection: Connection, stream: Stream) -> list[SensorInfo]:
    """Every sensor that has sent, and every one that an array expects."""
    query = sql.select(
        runs.c.sensor,
        sql.func.count().label("runs"),
        sql.func.max(runs.c.next_row).label("next_row"),
        _sum(runs.c.next_row - runs.c.first_row - runs.c.row_count).label("skipped_rows"),
        *_TRAFFIC,
    )
    heard = connection.execute(query.where(runs.c.stream_id == stream.id).group_by(runs.c.sensor))
    owned = stream.layout.sensors if stream.layout else {}
    expected = intervals(connection, [stream.id]).get(stream.id, {})
    sensors = {name: SensorInfo(name, channels=channels) for name, channels in owned.items()}
    for row in heard:
        sensors[row.sensor] = SensorInfo(
            sensor=row.sensor,
            runs=row.runs,
            next_row=row.next_row,
            skipped_rows=row.skipped_rows,
            rows=row.rows,
            entries=row.entries,
            bytes=row.bytes,
            last_contact=row.last_contact,
            wire_bytes=row.wire_bytes,
            bits_per_entry=bits_per_value(row.bytes, row.entries),
            wire_bits_per_entry=bits_per_value(row.wire_bytes, row.wire_entries),
            channels=owned.get(row.sensor),
            interval=expected.get(row.sensor),
        )
    return [sensors[name] for name in sorted(sensors)]


def describe_run(connection: Connection, stream: Stream, run: bytes) -> RunState:
    row = connection.execute(sql.select(runs).where(runs.c.stream_id == stream.id, runs.c.run == run)).first()
    if row is None:
        raise RefusedError(f'The stream "{stream.name}" has no such run.', 404)
    return RunState(sensor=row.sensor, key=row.dither_key, rows=row.row_count, next_row=row.next_row)


class Backlog(NamedTuple):
    frames: int = 0
    cost: int = 0
    rows: int = 0


def backlogs(
    connection: Connection, *, failed: bool = False, stream: int | None = None
) -> dict[int, Backlog]:
    """By stream id, the frames that await folding, or those that `failed` it."""
    sums = sql.func.count(), _sum(frames.c.cost), _sum(frames.c.stop_row - frames.c.start_row)
    query = sql.select(frames.c.stream_id, *sums).where(
        frames.c.error.is_not(None) if failed else frames.c.error.is_(None)
    )
    if stream is not None:
        query = query.where(frames.c.stream_id == stream)
    return {key: Backlog(*rest) for key, *rest in connection.execute(query.group_by(frames.c.stream_id))}
