"""The frames that await folding, and which of them are due."""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import sqlalchemy as sql
from sqlalchemy import Connection

from dibit_aggregator.fold.arrays import waiting
from dibit_aggregator.fold.arrays.layout import Layout
from dibit_aggregator.fold.arrays.record import length, union, without
from dibit_aggregator.fold.batch import most_groups
from dibit_aggregator.fold.retention import CLOCK_TOLERANCE
from dibit_aggregator.store import catalog, traffic
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.db.database import batches
from dibit_aggregator.store.db.prepared import Prepared
from dibit_aggregator.store.db.schema import frames, runs, sensors, streams
from dibit_aggregator.store.ingest import admission, ledger
from dibit_aggregator.store.ingest.backlogs import least_to_fold
from dibit_protocol.values import MAX_ROW

# Enough to make a fold's fixed costs small, little enough for a read to wait for.
_BATCH_FRAMES = 4096
_BATCH_BYTES = 8 * 2**20
# A wide stream's batch may rewrite its whole history, so it takes this much for each channel, up to a limit.
_CHANNEL_BYTES, _WIDE_BATCH_BYTES = 2**18, 32 * 2**20
# Seconds. A sensor that announces a longer pause than this isn't silent during it, so an array's `wait`
# counts from the end of that pause.
_SLOW = 60
# The latest runs that tell how far a sensor has come, once a wild stamp has spoiled its highest row number.
_RUNS_ASKED = 64


class Due(NamedTuple):
    ids: list[int]
    limit: int = 0
    """In an array, the row number to fold up to."""
    is_all: bool = False
    """No other frame awaits folding."""


def _pending(
    stream: sql.ColumnElement[Any], *columns: sql.ColumnElement[Any]
) -> "sql.Select[*tuple[Any, ...]]":
    return sql.select(*columns).where(frames.c.stream_id == stream, frames.c.error.is_(None))


_STREAM: sql.BindParameter[int] = sql.bindparam("stream")
_OLDEST = Prepared(
    _pending(_STREAM, frames.c.id, frames.c.run_id, frames.c.cost).order_by(frames.c.id).limit(_BATCH_FRAMES)
)
_LOWEST_AND_ERASED = sql.select(
    _pending(_STREAM, sql.func.min(frames.c.start_row)).scalar_subquery(),
    sql.select(sql.func.max(sensors.c.erased_until)).where(sensors.c.stream_id == _STREAM).scalar_subquery(),
)
_RUNS_BEYOND = sql.select(*runs.c["sensor", "first_row", "next_row", "skips", "erased"]).where(
    runs.c.stream_id == _STREAM, runs.c.next_row > sql.bindparam("row")
)
_WAITING = Prepared(
    _pending(_STREAM, frames.c.id, frames.c.start_row, frames.c.stop_row, frames.c.cost, frames.c.received)
)
_NEWEST = sql.select(streams.c.id, _pending(streams.c.id, sql.func.max(frames.c.id)).scalar_subquery()).where(
    streams.c.id.in_(sql.bindparam("streams", expanding=True))
)
_FIRST_RECEIVED = _pending(streams.c.id, frames.c.received).order_by(frames.c.id).limit(1)
_ARRAYS = sql.select(streams, _FIRST_RECEIVED.scalar_subquery()).where(streams.c.layout.is_not(None))
_NEXT_ROWS = sql.select(sensors.c.name, sensors.c.next_row, sensors.c.retired).where(
    sensors.c.stream_id == _STREAM
)
_FURTHEST_HEADER = (
    sql.select(runs.c.header)
    .join_from(sensors, runs, runs.c.id == sensors.c.run_id)
    .where(sensors.c.stream_id == _STREAM)
    .order_by(sensors.c.next_row.desc())
    .limit(1)
)
_LATEST_RUNS = (
    sql.select(runs.c.id)
    .where(runs.c.stream_id == _STREAM, runs.c.sensor == sql.bindparam("sensor"))
    .order_by(runs.c.id.desc())
    .limit(_RUNS_ASKED)
    .correlate(None)
)
_RUNS = (
    sql.select(runs.c.first_row, runs.c.next_row, runs.c.skips, runs.c.erased)
    .where(runs.c.id.in_(_LATEST_RUNS))
    .order_by(runs.c.last_contact, runs.c.id)
)


def newest_frames(connection: Connection, ids: Sequence[int]) -> dict[int, int]:
    """For each of these streams that has frames to fold, the id of the newest."""
    return {
        stream: newest
        for some in batches(ids)
        for stream, newest in connection.execute(_NEWEST, {"streams": some})
        if newest is not None
    }


def may_fold_unasked(connection: Connection, stream: Stream) -> bool:
    return traffic.backlogs(connection, stream.id).get(stream.id, 0) >= least_to_fold(stream)


def overdue_arrays(connection: Connection) -> list[Stream]:
    """Those with a frame that has outlasted their `wait`. Unfolded, it would wait anew after a restart."""
    overdue = []
    for *row, received in connection.execute(_ARRAYS).all():
        if received is not None:
            stream = catalog.from_row(row)
            if stream.layout and received + stream.layout.wait <= time.time():
                overdue.append(stream)
    return [stream for stream in overdue if may_fold_unasked(connection, stream)]


def due_in_pool(connection: Connection, stream: Stream) -> Due:
    found = _OLDEST.rows(connection, {"stream": stream.id})
    seen: set[int] = set()
    ids = []
    room = min(max(len(stream.channels) * _CHANNEL_BYTES, _BATCH_BYTES), _WIDE_BATCH_BYTES)
    # Few enough that each run can still have several periods.
    most_runs = max(most_groups(len(stream.channels)) // 8, 1)
    for key, run, cost in found:
        if room > 0 and (run in seen or len(seen) < most_runs):
            ids.append(key)
            seen.add(run)
            room -= cost
    return Due(ids, is_all=len(ids) == len(found) < _BATCH_FRAMES)


def due_in_array(connection: Connection, stream: Stream, layout: Layout, most_cost: int, since: float) -> Due:
    """All frames with due rows, and a limit for one batch. Time before `since` doesn't count as waiting."""
    # In this order: the frames behind these row numbers, and outside these holes, are then sure to be seen.
    rows = _reached(connection, stream, layout)
    floor, holes = _floor_and_holes(connection, stream)
    held = _waiting(connection, stream)
    # A frame that has just come below the floor may face a hole that was not read.
    if any(frame.start < floor for frame in held):
        return due_in_array(connection, stream, layout, most_cost, since)
    count = len(held)
    pause = max(traffic.intervals(connection, [stream.id]).get(stream.id, {}).values(), default=0)
    patience = layout.wait + pause if pause > _SLOW else layout.wait
    expiry = time.time() - patience
    awaited = waiting.awaited(held, [(start, stop) for start, stop, sensor in holes if sensor in rows])
    complete = min(rows.values(), default=MAX_ROW)
    frontier = min(complete, awaited[0][0]) if awaited else complete
    due = waiting.due_rows(layout, frontier, held, expiry if expiry >= since else 0, most_cost)
    if not due and awaited:
        held = waiting.between(held, awaited, complete)
        if held:
            due = range(held[0].start, max(frame.stop for frame in held))
    ids = [frame.id for frame in held if due.start <= frame.start < due.stop]
    # Buckets of a declared resolution are not rewritten, and would cut a long batch short.
    fitting = waiting.fitting(held, due, len(stream.channels), long=not stream.options.resolution)
    return Due(ids, fitting.stop, len(ids) == count)


def waiting_rows(connection: Connection, stream: Stream, layout: Layout) -> tuple[int, dict[str, int]]:
    """An array's rows that wait, and how many of them each sensor has yet to send."""
    stretches = union((frame.start, frame.stop) for frame in _waiting(connection, stream))
    unsent = {sensor: [(row, MAX_ROW)] for sensor, row in _reached(connection, stream, layout).items()}
    _, holes = _floor_and_holes(connection, stream)
    for start, stop, sensor in holes:
        if sensor in unsent:
            unsent[sensor].append((start, stop))
    owed = {sensor: length(waiting.overlap(stretches, union(unsent[sensor]))) for sensor in unsent}
    return length(stretches), {sensor: rows for sensor, rows in owed.items() if rows}


def _floor_and_holes(connection: Connection, stream: Stream) -> tuple[int, list[tuple[int, int, str]]]:
    """The lowest waiting row, and the stretches beyond it that a sensor has passed and may yet send."""
    lowest, erased_until = connection.execute(_LOWEST_AND_ERASED, {"stream": stream.id}).one()
    floor = MAX_ROW if lowest is None else int(lowest)
    holes = ledger.holes_beyond(connection, stream.id, floor)
    if floor < (erased_until or 0):
        holes += _erased_beyond(connection, stream, floor)
    return floor, holes


def _erased_beyond(connection: Connection, stream: Stream, row: int) -> list[tuple[int, int, str]]:
    """The start, stop and sensor of erased rows that have not been sent again."""
    erased: dict[str, list[tuple[int, int]]] = {}
    sent: dict[str, list[tuple[int, int]]] = {}
    for run in connection.execute(_RUNS_BEYOND, {"stream": stream.id, "row": row}):
        erased.setdefault(run.sensor, []).extend(admission.erased_stretches(run.erased))
        sent.setdefault(run.sensor, []).extend(admission.sent_stretches(*run[1:]))
    return [
        (start, stop, sensor)
        for sensor in erased
        for start, stop in without(union(erased[sensor]), union(sent[sensor]))
    ]


def _waiting(connection: Connection, stream: Stream) -> list[waiting.Waiting]:
    return [waiting.Waiting(*row) for row in _WAITING.rows(connection, {"stream": stream.id})]


def _reached(connection: Connection, stream: Stream, layout: Layout) -> dict[str, int]:
    """The number after the highest credible row of each sensor that is waited for: all but the retired."""
    reached = dict.fromkeys(layout.sensors, 0)
    for sensor, next_row, retired in connection.execute(_NEXT_ROWS, {"stream": stream.id}):
        if retired is None:
            reached[sensor] = next_row
        else:
            reached.pop(sensor, None)
    if not any(reached.values()):
        return reached
    if rate := stream.sample_rate or _rate_of_runs(connection, stream):
        present = (time.time() + CLOCK_TOLERANCE) * rate
        for sensor in [sensor for sensor, row in reached.items() if row > present]:
            found = connection.execute(_RUNS, {"stream": stream.id, "sensor": sensor})
            reached[sensor] = waiting.credible_end([admission.sent_stretches(*run) for run in found], present)
    return reached


def _rate_of_runs(connection: Connection, stream: Stream) -> float | None:
    """Sensors may number rows by their times though the array was declared without a rate."""
    header = connection.scalar(_FURTHEST_HEADER, {"stream": stream.id})
    return admission.stored_header(header).sample_rate if header else None
