"""What streams and sensors have sent, and what of it awaits folding."""

from typing import Any, NamedTuple

import sqlalchemy as sql
from sqlalchemy import Connection

from dibit_aggregator.store.catalog import Stream, find
from dibit_aggregator.store.db.schema import frames, runs
from dibit_protocol.errors import RefusedError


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
_SUMS = ("entries", "bytes", "wire_bytes", "wire_entries")
_SILENCE = dict.fromkeys(("rows", *_SUMS), 0) | {"last_contact": None}


def _with_rate(traffic: dict[str, Any]) -> dict[str, Any]:
    entries, on_wire = traffic["entries"], traffic.pop("wire_entries")
    return traffic | {
        "bits_per_entry": 8 * traffic["bytes"] / entries if entries else None,
        "wire_bits_per_entry": 8 * traffic["wire_bytes"] / on_wire if on_wire else None,
    }


def intervals(connection: Connection, streams: list[int] | None) -> dict[int, dict[str, float]]:
    """By stream id and sensor, the seconds between requests that its latest run told us to expect."""
    query = sql.select(runs.c.stream_id, runs.c.sensor, runs.c.patience).where(runs.c.patience.is_not(None))
    if streams is not None:
        query = query.where(runs.c.stream_id.in_(streams))
    found: dict[int, dict[str, float]] = {}
    for stream, sensor, seconds in connection.execute(query.order_by(runs.c.last_contact)):
        found.setdefault(stream, {})[sensor] = seconds
    return found


def describe_streams(connection: Connection, names: list[str] | None = None) -> list[dict[str, Any]]:
    """Streams with what they have received. An array's rows are those of the sensor that has sent most."""
    found = find(connection, names).values()
    query = sql.select(runs.c.stream_id, *_TRAFFIC).group_by(runs.c.stream_id, runs.c.sensor)
    ids = None if names is None else [stream.id for stream in found]
    if ids is not None:
        query = query.where(runs.c.stream_id.in_(ids))
    expected = intervals(connection, ids)
    by_stream: dict[int, list[Any]] = {}
    for row in connection.execute(query):
        by_stream.setdefault(row.stream_id, []).append(row)
    described = []
    for stream in found:
        sensors, layout = by_stream.get(stream.id, []), stream.layout
        rows = [sensor.rows for sensor in sensors]
        traffic = {
            "rows": max(rows, default=0) if layout else sum(rows),
            **{name: sum(getattr(sensor, name) for sensor in sensors) for name in _SUMS},
            "interval": max(expected.get(stream.id, {}).values(), default=None),
            "last_contact": max((sensor.last_contact for sensor in sensors), default=None),
        }
        described.append(
            {
                "stream": stream.name,
                "kind": "array" if layout else "pooled",
                "scheme": stream.scheme,
                "channels": stream.channels,
                "sensors": len(layout.sensors if layout else sensors),
                "sample_rate": stream.sample_rate,
                "resolution": stream.options.resolution,
                "segment": stream.options.segment,
                "complex": stream.options.complex,
                "wait": layout.wait if layout else None,
                "created": stream.created,
                **_with_rate(traffic),
            }
        )
    return described


def describe_sensors(connection: Connection, stream: Stream) -> list[dict[str, Any]]:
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
    sensors = {
        name: {"sensor": name, "runs": 0, "next_row": 0, "skipped_rows": 0, **_SILENCE} for name in owned
    }
    sensors |= {row.sensor: row._asdict() for row in heard}
    expected = intervals(connection, [stream.id]).get(stream.id, {})
    return [
        _with_rate(sensors[name]) | {"channels": owned.get(name), "interval": expected.get(name)}
        for name in sorted(sensors)
    ]


def describe_run(connection: Connection, stream: Stream, run: bytes) -> dict[str, Any]:
    row = connection.execute(sql.select(runs).where(runs.c.stream_id == stream.id, runs.c.run == run)).first()
    if row is None:
        raise RefusedError(f'The stream "{stream.name}" has no such run.', 404)
    return {"sensor": row.sensor, "key": row.dither_key, "rows": row.row_count, "next_row": row.next_row}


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
