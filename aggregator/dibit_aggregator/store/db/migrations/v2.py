"""Version 1 to 2: buckets get widths and series, streams get options, and runs say more of themselves."""

import json

import sqlalchemy as sql
from sqlalchemy import Connection

from dibit_aggregator.fold.retention import WIDTHS
from dibit_aggregator.store.db.schema import buckets, series, totals


def reshape(connection: Connection) -> None:
    # An aggregator of release 1.0 that is still running can then neither append nor fold.
    connection.exec_driver_sql("ALTER TABLE frames RENAME COLUMN checksum TO crc")
    connection.exec_driver_sql("DROP INDEX buckets_by_series")
    connection.exec_driver_sql("ALTER TABLE buckets RENAME COLUMN size TO width")


def fill(connection: Connection) -> None:
    _give_buckets_widths(connection)
    _date_late_rows(connection)


def _give_buckets_widths(connection: Connection) -> None:
    """The column that held a bucket's bytes now holds its width: the least that its period fits in."""
    owner = buckets.c.stream_id, buckets.c.sensor
    facts = {
        "earliest": sql.func.min(buckets.c.earliest),
        "latest": sql.func.max(buckets.c.latest),
        "widths": sql.literal(json.dumps(WIDTHS.tolist())),
        "bucket_count": sql.func.count(),
        "content": sql.literal("moments"),
        "crowded_at": sql.literal(0),
        "bucket_size": sql.func.max(buckets.c.width),
    }
    found = sql.select(*owner, *facts.values()).group_by(*owner)
    connection.execute(series.insert().from_select(["stream_id", "sensor", *facts], found))
    length = buckets.c.latest - buckets.c.earliest
    fitting = [(length < width, sql.literal(width, sql.BigInteger)) for width in WIDTHS.tolist()]
    connection.execute(buckets.update().values(width=sql.case(*fitting), content="moments"))


def _date_late_rows(connection: Connection) -> None:
    """Version 1 counted an array's late rows without their times, so they may lie anywhere in the stream."""
    query = sql.select(totals.c.id, totals.c.earliest, totals.c.latest, totals.c.pairing)
    for key, earliest, latest, text in connection.execute(query.where(totals.c.pairing.is_not(None))).all():
        record = json.loads(text)
        record["troubles"] = [
            {"sensor": sensor, "rows": rows, "earliest": earliest, "latest": latest}
            for sensor, rows in record.pop("late").items()
        ]
        connection.execute(totals.update().where(totals.c.id == key).values(pairing=json.dumps(record)))
