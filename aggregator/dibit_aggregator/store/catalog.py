"""Which streams and sensors exist."""

import time
from typing import Any, NamedTuple

import sqlalchemy as sql
from pydantic import TypeAdapter
from sqlalchemy import Connection

from dibit_aggregator.fold.layout import Layout
from dibit_aggregator.settings import Settings
from dibit_aggregator.store.database import Database, Lock, batches
from dibit_aggregator.store.schema import buckets, frames, runs, streams, totals
from dibit_protocol.errors import RefusedError
from dibit_protocol.header import Scheme

_NAMES = TypeAdapter(list[str])


class Stream(NamedTuple):
    id: int
    name: str
    scheme: Scheme
    created: float
    channels: list[str]
    layout: Layout | None


def _stream(row: sql.Row[Any]) -> Stream:
    layout = Layout.model_validate_json(row.layout) if row.layout else None
    return Stream(row.id, row.name, row.scheme, row.created, _NAMES.validate_json(row.channels), layout)


def find(
    connection: Connection, names: list[str] | None = None, *, pending: bool = False
) -> dict[str, Stream]:
    """The streams of these names that exist, or all, or those with `pending` frames."""
    query = sql.select(streams).order_by(streams.c.name)
    if pending:
        query = query.where(sql.exists().where(frames.c.stream_id == streams.c.id, frames.c.error.is_(None)))
    queries = [query] if names is None else [query.where(streams.c.name.in_(some)) for some in batches(names)]
    return {row.name: _stream(row) for each in queries for row in connection.execute(each)}


def require(connection: Connection, name: str) -> Stream:
    if stream := find(connection, [name]).get(name):
        return stream
    raise RefusedError(
        f'There is no stream "{name[:200]}". `dibit streams list` shows those that exist.', 404
    )


def create(
    db: Database,
    connection: Connection,
    settings: Settings,
    name: str,
    scheme: Scheme,
    channels: list[str],
    layout: Layout | None = None,
) -> Stream:
    """Add a stream. The caller holds its STREAM lock."""
    settings.check_names(channels, name, *(layout.sensors if layout else ()))
    db.lock(connection, Lock.CATALOG)
    if (
        connection.execute(sql.select(sql.func.count()).select_from(streams)).scalar_one()
        >= settings.max_streams
    ):
        raise RefusedError(
            f"The limit of {settings.max_streams} streams is reached. Delete one, or raise --max-streams.",
            409,
        )
    now = time.time()
    insert = streams.insert().values(
        name=name,
        scheme=scheme,
        created=now,
        channels=_NAMES.dump_json(channels).decode(),
        layout=layout.model_dump_json() if layout else None,
    )
    key = connection.execute(insert.returning(streams.c.id)).scalar_one()
    connection.execute(totals.insert().values(stream_id=key, revision=0))
    return Stream(key, name, scheme, now, channels, layout)


def create_array(db: Database, settings: Settings, name: str, scheme: Scheme, layout: Layout) -> None:
    """Declare an array stream. Declaring it again may change how long rows wait, and nothing else."""
    with db.write() as connection:
        db.lock(connection, Lock.STREAM, [name])
        stream = find(connection, [name]).get(name)
        if stream is None:
            create(db, connection, settings, name, scheme, layout.channels, layout)
            return
        if stream.layout is None:
            raise RefusedError(f'"{name}" exists as a pooled stream. Delete it, or choose another name.', 409)
        for what, same in {
            "other sensors or channels": _owners(stream.layout) == _owners(layout),
            f"the scheme {stream.scheme}": stream.scheme == scheme,
            f"the sample rate {stream.layout.sample_rate}": stream.layout.sample_rate == layout.sample_rate,
        }.items():
            if not same:
                raise RefusedError(
                    f'The array "{name}" exists with {what}. Delete it, or choose another name.', 409
                )
        changed = stream.layout.model_copy(update={"wait": layout.wait, "max_waiting": layout.max_waiting})
        connection.execute(
            streams.update().where(streams.c.id == stream.id).values(layout=changed.model_dump_json())
        )


def _owners(layout: Layout) -> dict[str, set[str]]:
    return {sensor: set(channels) for sensor, channels in layout.sensors.items()}


def delete(db: Database, name: str) -> None:
    with db.write() as connection:
        stream = require(connection, name)
        db.lock(connection, Lock.FOLD, [stream.id])
        db.lock(connection, Lock.STREAM, [name])
        for table in (frames, buckets, totals, runs):
            connection.execute(table.delete().where(table.c.stream_id == stream.id))
        connection.execute(streams.delete().where(streams.c.id == stream.id))


def _sum(column: sql.ColumnElement[Any]) -> sql.ColumnElement[int]:
    # PostgreSQL sums 64-bit integers as decimals.
    return sql.cast(sql.func.coalesce(sql.func.sum(column), 0), sql.BigInteger)


_TRAFFIC = (
    _sum(runs.c.row_count).label("rows"),
    _sum(runs.c.entry_count).label("entries"),
    _sum(runs.c.byte_count).label("bytes"),
    sql.func.max(runs.c.last_contact).label("last_contact"),
)
_SILENCE = {"rows": 0, "entries": 0, "bytes": 0, "last_contact": None}


def _with_rate(traffic: dict[str, Any]) -> dict[str, Any]:
    return traffic | {
        "bits_per_entry": 8 * traffic["bytes"] / traffic["entries"] if traffic["entries"] else None
    }


def describe_streams(connection: Connection, names: list[str] | None = None) -> list[dict[str, Any]]:
    """Streams with what they have received. An array's rows are those of the sensor that has sent most."""
    found = find(connection, names).values()
    query = sql.select(runs.c.stream_id, *_TRAFFIC).group_by(runs.c.stream_id, runs.c.sensor)
    if names is not None:
        query = query.where(runs.c.stream_id.in_([stream.id for stream in found]))
    by_stream: dict[int, list[Any]] = {}
    for row in connection.execute(query):
        by_stream.setdefault(row.stream_id, []).append(row)
    described = []
    for stream in found:
        sensors, layout = by_stream.get(stream.id, []), stream.layout
        rows = [sensor.rows for sensor in sensors]
        traffic = {
            "rows": max(rows, default=0) if layout else sum(rows),
            "entries": sum(sensor.entries for sensor in sensors),
            "bytes": sum(sensor.bytes for sensor in sensors),
            "last_contact": max((sensor.last_contact for sensor in sensors), default=None),
        }
        described.append(
            {
                "stream": stream.name,
                "kind": "array" if layout else "pooled",
                "scheme": stream.scheme,
                "channels": stream.channels,
                "sensors": len(layout.sensors if layout else sensors),
                "sample_rate": layout.sample_rate if layout else None,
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
    return [_with_rate(sensors[name]) | {"channels": owned.get(name)} for name in sorted(sensors)]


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
