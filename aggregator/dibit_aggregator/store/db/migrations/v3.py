"""Version 2 to 3: sensors get a summary of their runs, and a lone sensor's history is stored once."""

import json

import sqlalchemy as sql
from sqlalchemy import Connection

from dibit_aggregator.store.db.schema import buckets, frames, notifications, runs, sensors, series


def reshape(connection: Connection) -> None:
    # An aggregator of an earlier release that is still running can then neither append nor fold.
    connection.exec_driver_sql("ALTER TABLE frames RENAME COLUMN crc TO body_crc")
    connection.exec_driver_sql("DROP INDEX frames_by_stream")
    connection.exec_driver_sql("DROP INDEX IF EXISTS devices_by_key")
    if connection.dialect.name == "sqlite":
        # SQLite drops AUTOINCREMENT only with the table.
        columns = "id, stream_id, run_id, start_row, stop_row, cost, received, error, body_crc, body"
        connection.exec_driver_sql("ALTER TABLE frames RENAME TO old_frames")
        frames.create(connection)
        connection.exec_driver_sql(f"INSERT INTO frames ({columns}) SELECT {columns} FROM old_frames")
        connection.exec_driver_sql("DROP TABLE old_frames")


def fill(connection: Connection) -> None:
    _sum_up_runs(connection)
    _share_lone_histories(connection)
    _split_notices(connection)


def _split_notices(connection: Connection) -> None:
    """Version 2 had one row for all that a receiver was to hear of an alert."""
    if not sql.inspect(connection).has_table("notices"):
        return
    rows = []
    notices = connection.exec_driver_sql(
        'SELECT "key", receiver, announced, due, alert FROM notices ORDER BY id'
    )
    for key, receiver, announced, due, text in notices.all():
        alert = json.loads(text)
        waiting = {"key": key, "receiver": receiver, "is_open": 0, "heard": 0, "due": 0.0, "alert": text}
        waiting |= {"refusals": 0, "passed_over": 0}
        if alert["ended"] is None:
            rows.append(waiting | {"is_open": 1, "heard": announced, "due": due})
            continue
        if not announced:
            rows.append(waiting | {"alert": json.dumps(alert | {"ended": None, "state": "firing"})})
        rows.append(waiting)
    if rows:
        connection.execute(notifications.insert(), rows)
    connection.exec_driver_sql("DROP TABLE notices")


def _sum_up_runs(connection: Connection) -> None:
    def total(column: sql.ColumnElement[int]) -> sql.ColumnElement[int]:
        return sql.func.coalesce(sql.func.sum(column), 0)

    sums = {
        "stream_id": runs.c.stream_id,
        "name": runs.c.sensor,
        "run_count": sql.func.count(),
        "next_row": sql.func.max(runs.c.next_row),
        "skipped_rows": total(runs.c.next_row - runs.c.first_row - runs.c.row_count),
        "row_count": total(runs.c.row_count),
        "entry_count": total(runs.c.entry_count),
        "byte_count": total(runs.c.byte_count),
        "wire_count": total(runs.c.wire_count),
        "wire_entries": total(sql.case((runs.c.wire_count.is_not(None), runs.c.entry_count))),
        "last_contact": sql.func.max(runs.c.last_contact),
        "last_rows": sql.func.max(runs.c.last_contact),
        "setbacks": sql.literal(0),
    }
    summed = sql.select(*sums.values()).group_by(runs.c.stream_id, runs.c.sensor)
    connection.execute(sensors.insert().from_select(list(sums), summed))

    latest: dict[tuple[int, str], dict[str, object]] = {}
    keys: set[tuple[int, str]] = set()
    columns = runs.c.id, runs.c.stream_id, runs.c.sensor, runs.c.patience, runs.c.dither_key
    in_order = sql.select(*columns, runs.c.progress.is_not(None)).order_by(runs.c.last_contact, runs.c.id)
    for run, stream, sensor, patience, key, is_boot in connection.execute(in_order).all():
        blank = {"stream": stream, "sensor": sensor, "patience": None, "shares_key": None}
        values = latest.setdefault((stream, sensor), blank)
        values["run_id"] = run
        if patience is not None:
            values["patience"] = patience
        if not is_boot:
            if (stream, key) in keys:
                values["shares_key"] = 1
            keys.add((stream, key))
    if latest:
        named = sensors.c.stream_id == sql.bindparam("stream"), sensors.c.name == sql.bindparam("sensor")
        connection.execute(sensors.update().where(*named), list(latest.values()))


def _share_lone_histories(connection: Connection) -> None:
    lone = sql.select(sensors.c.stream_id).group_by(sensors.c.stream_id).having(sql.func.count() == 1)
    of_sensors = series.c.stream_id.in_(lone), series.c.sensor != ""
    whole = series.alias()
    partner = (
        whole.c.stream_id == series.c.stream_id,
        whole.c.content == series.c.content,
        whole.c.sensor == "",
    )
    facts = ("earliest", "latest", "widths", "bucket_count", "crowded_at", "bucket_size")
    copied = {name: sql.select(whole.c[name]).where(*partner).scalar_subquery() for name in facts}
    connection.execute(series.update().where(*of_sensors).values(shared=1, **copied))
    connection.execute(buckets.delete().where(buckets.c.stream_id.in_(lone), buckets.c.sensor != ""))
