"""Runs as an append holds them, and the summary of each sensor, which changes with them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import sqlalchemy as sql
from sqlalchemy import Connection

from dibit_aggregator.store import catalog
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.db.prepared import ForPairs, Prepared
from dibit_aggregator.store.db.schema import runs, sensors, streams
from dibit_protocol.errors import RefusedError
from dibit_protocol.header import Header
from dibit_protocol.messages import pack


class _Share(NamedTuple):
    """What a run adds to the columns of these names in `sensors`."""

    run_count: int = 0
    skipped_rows: int = 0
    row_count: int = 0
    entry_count: int = 0
    byte_count: int = 0
    wire_count: int = 0
    wire_entries: int = 0


@dataclass(slots=True)
class Run:
    """A row of `runs`, and then what its sensor's summary needs to know of it."""

    id: int
    stream_id: int
    sensor: str
    header: bytes
    first_row: int
    next_row: int
    row_count: int = 0
    entry_count: int = 0
    byte_count: int = 0
    wire_count: int | None = 0
    skips: str | None = None
    progress: str | None = None
    patience: float | None = None
    paused_rows: int | None = None

    summed: _Share = field(default_factory=_Share)
    """What the summary has of it so far."""
    periods: list[tuple[float, float]] = field(default_factory=list)
    """The earliest and latest time of each frame that has come since."""

    def share(self) -> _Share:
        return _Share(
            run_count=1,
            skipped_rows=self.next_row - self.first_row - self.row_count - (self.paused_rows or 0),
            row_count=self.row_count,
            entry_count=self.entry_count,
            byte_count=self.byte_count,
            wire_count=self.wire_count or 0,
            wire_entries=0 if self.wire_count is None else self.entry_count,
        )


_STORED = Run.__slots__[: Run.__slots__.index("summed")]
_CHANGING = _STORED[_STORED.index("first_row") :]


def _streams_and_runs(pairs: sql.Subquery) -> "sql.Select[*tuple[Any, ...]]":
    name, key = pairs.c
    return (
        sql.select(streams, key, *runs.c[_STORED])
        .join_from(pairs, streams, streams.c.name == name)
        .outerjoin(runs, sql.and_(runs.c.stream_id == streams.c.id, runs.c.run == key))
    )


_FIND = ForPairs(_streams_and_runs, blank=("", b""))
_UPDATE_RUN = runs.update().where(runs.c.id == sql.bindparam("key"))
_SAVE_RUN = Prepared(_UPDATE_RUN)
_SENSOR = sensors.c.stream_id == sql.bindparam("stream"), sensors.c.name == sql.bindparam("sensor")
_FIND_SENSOR = sql.select(sensors.c.id).where(*_SENSOR)
_COUNT_SENSORS = sql.select(sql.func.count()).where(sensors.c.stream_id == sql.bindparam("stream"))
_REACHED_ROW = sql.bindparam("reached_row", type_=sql.BigInteger)
_IS_SETBACK = sql.bindparam("next_second", type_=sql.Double) <= sensors.c.reached
_HAS_NEW_ROWS = sql.bindparam("more_row_count", type_=sql.BigInteger) > 0
_NOW = sql.bindparam("now", type_=sql.Double)
_UPDATE_SENSOR = Prepared(
    sensors.update()
    .where(*_SENSOR)
    .values(
        {name: sensors.c[name] + sql.bindparam(f"more_{name}") for name in _Share._fields}
        | {
            "next_row": sql.case((sensors.c.next_row < _REACHED_ROW, _REACHED_ROW), else_=sensors.c.next_row),
            "patience": sql.func.coalesce(sql.bindparam("announced", type_=sql.Double), sensors.c.patience),
            "reached": sql.func.coalesce(sql.bindparam("latest", type_=sql.Double), sensors.c.reached),
            "last_rows": sql.case((_HAS_NEW_ROWS, _NOW), else_=sensors.c.last_rows),
            "retired": sql.case((_HAS_NEW_ROWS, sql.null()), else_=sensors.c.retired),
            "setbacks": sensors.c.setbacks
            + sql.bindparam("more_setbacks")
            + sql.case((_IS_SETBACK, 1), else_=0),
        }
    )
)
_SAME_KEY = (
    sql.select(runs.c.id)
    .where(runs.c.stream_id == sql.bindparam("stream"), runs.c.dither_key == sql.bindparam("dither_key"))
    .where(runs.c.id != sql.bindparam("key"), runs.c.progress.is_(None))
    .limit(1)
)
_MARK_SHARED_KEY = sensors.update().where(*_SENSOR).values(shares_key=1)


def find(
    connection: Connection, wanted: Sequence[tuple[str, bytes]]
) -> tuple[dict[str, Stream], dict[tuple[int, bytes], Run]]:
    """For names of streams, each with a run's id: the streams and the runs that exist."""
    found_streams, found_runs = {}, {}
    for row in _FIND.rows(connection, wanted):
        stream = catalog.from_row(row)
        found_streams[stream.name] = stream
        key, *stored = row[len(streams.c) :]
        if stored[0] is not None:
            run = found_runs[stream.id, key] = Run(*stored)
            run.summed = run.share()
    return found_streams, found_runs


def add_sensor(connection: Connection, stream: int, name: str) -> None:
    """The summary of one that has sent nothing yet."""
    zeros = dict.fromkeys([*_Share._fields, "next_row", "setbacks"], 0)
    connection.execute(sensors.insert(), zeros | {"stream_id": stream, "name": name})


def begin(
    connection: Connection, stream: int, key: bytes, header: Header, row: int, most_sensors: int
) -> Run:
    """A new run, which has to be saved. If it is refused, nothing has been written."""
    named = {"stream": stream, "sensor": header.sensor}
    if connection.scalar(_FIND_SENSOR, named) is None:
        if connection.execute(_COUNT_SENSORS, {"stream": stream}).scalar_one() >= most_sensors:
            raise RefusedError(
                f'Sensor "{header.sensor}" is new to a stream that has reached the limit of {most_sensors:,} '
                "sensors. Give a sensor the same name at every start, or raise --max-sensors.",
                409,
            )
        add_sensor(connection, stream, header.sensor)
    packed = pack(header)
    values = {
        "stream_id": stream,
        "run": key,
        "sensor": header.sensor,
        "dither_key": f"{header.key:016x}",
        "header": packed,
    }
    return Run(
        catalog.insert(connection, runs, values),
        stream,
        header.sensor,
        packed,
        row,
        row,
        patience=header.interval,
    )


def note_shared_key(connection: Connection, run: Run, header: Header) -> None:
    """For a new run that is no device's boot, as each of those has a dither of its own under one key."""
    others = {"stream": run.stream_id, "dither_key": f"{header.key:016x}", "key": run.id}
    if connection.scalar(_SAME_KEY, others) is not None:
        connection.execute(_MARK_SHARED_KEY, {"stream": run.stream_id, "sensor": run.sensor})


def replace_header(connection: Connection, run: Run, header: Header) -> None:
    packed = pack(header)
    if packed != run.header:
        connection.execute(_UPDATE_RUN, {"key": run.id, "header": packed})
    run.header = packed
    run.patience = header.interval


def save(connection: Connection, changed: Sequence[Run], now: float) -> None:
    """Write runs that were heard from just now, and bring their sensors' summaries up to date."""
    _SAVE_RUN.run(
        connection,
        [
            {"key": run.id, "last_contact": now} | {name: getattr(run, name) for name in _CHANGING}
            for run in changed
        ],
    )
    _UPDATE_SENSOR.run(connection, [_news_of(run) | {"last_contact": now, "now": now} for run in changed])
    for run in changed:
        run.summed = run.share()
        run.periods = []


def _news_of(run: Run) -> dict[str, object]:
    growth = zip(_Share._fields, run.share(), run.summed, strict=True)
    periods = run.periods
    return {f"more_{name}": now - before for name, now, before in growth} | {
        "stream": run.stream_id,
        "sensor": run.sensor,
        "run_id": run.id,
        "reached_row": run.next_row,
        "announced": run.patience,
        "next_second": math.floor(periods[0][0]) + 1.0 if periods else None,
        "latest": periods[-1][1] if periods else None,
        "more_setbacks": sum(after[0] < math.floor(before[1]) for before, after in pairwise(periods)),
    }
