"""The rows of unfinished segments, kept between folds.

Rows that are lost, and runs that end, leave halves that nothing will finish. So each sensor has a share of
the budget, and beyond it loses the halves that have lain unchanged the longest.
"""

import logging
from collections.abc import Collection, Mapping

import sqlalchemy as sql
from sqlalchemy import Connection

from dibit_aggregator.fold.segments import Key, is_intact
from dibit_aggregator.store.db.database import batches
from dibit_aggregator.store.db.schema import halves

log = logging.getLogger("dibit.aggregator")

# A run needs three halves at a time, so this many allow a sensor several runs, even in the largest fleet.
_FEWEST = 16
# A fold lists a run's halves, which must stay quick however small they are.
_MOST = 4096


def load(connection: Connection, stream: int, wanted: Collection[Key]) -> dict[Key, bytes]:
    """Those of the wanted halves that are stored."""
    keys = _find(connection, stream, wanted)
    found = {}
    bodies = sql.select(halves.c.id, halves.c.body)
    for some in batches(list(keys)):
        for at, body in connection.execute(bodies.where(halves.c.id.in_(some))).all():
            if is_intact(body):
                found[keys[at]] = body
            else:
                log.error(
                    "Rows of sensor %r are damaged in the database, and make no spectra.", keys[at].sensor
                )
    return found


def save(connection: Connection, stream: int, changed: Mapping[Key, bytes | None], room: int) -> None:
    """Write the changes, and keep about `room` halves in all."""
    mine = halves.c.stream_id == stream
    _delete(connection, list(_find(connection, stream, changed)))
    if kept := [
        {"stream_id": stream, "run_id": run, "sensor": sensor, "number": number, "body": body}
        for (run, sensor, number), body in changed.items()
        if body
    ]:
        connection.execute(halves.insert(), kept)
    by_sensor = sql.select(halves.c.sensor, sql.func.count()).where(mine).group_by(halves.c.sensor)
    counts = connection.execute(by_sensor).all()
    share = min(max(room // max(len(counts), 1), _FEWEST), _MOST)
    for sensor, count in counts:
        if count > share:
            oldest = sql.select(halves.c.id).where(mine, halves.c.sensor == sensor).order_by(halves.c.id)
            _delete(connection, list(connection.scalars(oldest.limit(count - share))))


def _find(connection: Connection, stream: int, wanted: Collection[Key]) -> dict[int, Key]:
    query = sql.select(halves.c.id, halves.c.run_id, halves.c.sensor, halves.c.number)
    return {
        row.id: key
        for runs in batches(sorted({key.run for key in wanted}))
        for row in connection.execute(query.where(halves.c.stream_id == stream, halves.c.run_id.in_(runs)))
        if (key := Key(*row[1:])) in wanted
    }


def _delete(connection: Connection, ids: list[int]) -> None:
    for some in batches(ids):
        connection.execute(halves.delete().where(halves.c.id.in_(some)))
