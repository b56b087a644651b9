"""What each receiver has yet to hear of alerts: one notification that an alert fires, and one of its end.

Invariants:

- An alert and its notifications are added in one transaction, so none is raised without being told.
- Notifications are added under one lock, and the ends of alerts before any new alert. So their ids are in
  the order of the events.
- The notification that an alert fires is open until that of its end is added. It stays while it is open, also
  once it is heard. Whatever ends or deletes an alert need therefore tell nobody.
- A muted watch gets no new notifications. What is then lacking is added when the mute ends.
"""

import json
import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import sqlalchemy as sql
from sqlalchemy import Connection

from dibit_aggregator.answers.changes.alerts import Alert
from dibit_aggregator.answers.serialize import members
from dibit_aggregator.store import alerts, catalog, watches
from dibit_aggregator.store.db import schema
from dibit_aggregator.store.db.database import Database, Lock
from dibit_aggregator.store.db.schema import notifications, streams
from dibit_protocol.errors import RefusedError

_KEPT = 20_000

_IS_OPEN = notifications.c.is_open == 1
_WATCH = schema.watches.c
_MUTED_WATCH = _WATCH.muted_until > sql.bindparam("now")
_MUTED_ALERT = sql.exists().where(
    _WATCH.stream_id == schema.alerts.c.stream_id, _WATCH.name == schema.alerts.c.watch, _MUTED_WATCH
)
_MUTES = (
    sql.select(streams.c.name, _WATCH.name, _WATCH.muted_until)
    .join_from(schema.watches, streams, streams.c.id == _WATCH.stream_id)
    .where(_MUTED_WATCH)
)
_IS_REPEATED = (notifications.c.heard == 1) & notifications.c.due.is_not(None)
_ENDED = (
    sql.select(notifications, schema.alerts.c.ended)
    .outerjoin_from(notifications, schema.alerts, schema.alerts.c.key == notifications.c.key)
    .where(_IS_OPEN, schema.alerts.c.id.is_(None) | schema.alerts.c.ended.is_not(None))
    # A receiver that is told again and again that an alert fires would be told what is no longer so.
    .where(_IS_REPEATED | ~_MUTED_ALERT)
    .order_by(notifications.c.id)
)
_UNTOLD = alerts.ALL.where(
    alerts.FIRES,
    ~_MUTED_ALERT,
    ~sql.exists().where(
        notifications.c.key == schema.alerts.c.key,
        notifications.c.receiver == sql.bindparam("receiver"),
        _IS_OPEN,
    ),
)


def from_text(text: str) -> Alert:
    return Alert(**{name: value for name, value in json.loads(text).items() if name != "state"})


def new_row(alert: Alert, receiver: str) -> dict[str, Any]:
    """The notification of the state that the alert is in."""
    return {
        "key": alert.id,
        "receiver": receiver,
        "is_open": int(alert.ended is None),
        "heard": 0,
        "refusals": 0,
        "passed_over": 0,
        "due": 0.0,
        "alert": json.dumps(members(alert)),
    }


def _insert(connection: Connection, rows: Sequence[dict[str, Any]]) -> None:
    if rows:
        connection.execute(notifications.insert(), rows)


def _add_ends(connection: Connection, now: float) -> None:
    found = connection.execute(_ENDED, {"now": now}).all()
    if not found:
        return
    this = notifications.c.id == sql.bindparam("this")
    ids = [{"this": row.id} for row in found]
    connection.execute(notifications.delete().where(this, notifications.c.heard == 1), ids)
    connection.execute(notifications.update().where(this).values(is_open=0), ids)
    ends = []
    for row in found:
        # An alert that was deleted with its watch or its stream ends now.
        ended = now if row.ended is None else row.ended
        ends.append(new_row(replace(from_text(row.alert), ended=ended), row.receiver))
    _insert(connection, ends)


def _untold(connection: Connection, receivers: Iterable[str], now: float) -> list[tuple[Alert, str]]:
    return [
        (alert, receiver)
        for receiver in receivers
        for alert in alerts.from_rows(connection.execute(_UNTOLD, {"receiver": receiver, "now": now}))
    ]


def _add(db: Database, connection: Connection, raised: Sequence[Alert], receivers: Sequence[str]) -> None:
    db.lock(connection, Lock.CATALOG)
    now = time.time()
    _add_ends(connection, now)
    new_ids = {alert.id for alert in raised}
    rows = [
        new_row(alert, to) for alert, to in _untold(connection, receivers, now) if alert.id not in new_ids
    ]
    muted = mutes(connection, now)
    for alert in raised:
        if (alert.stream, alert.watch) in muted:
            continue
        # Late rows can raise an alert that is over.
        if alert.ended is not None:
            rows += [new_row(replace(alert, ended=None), to) | {"is_open": 0} for to in receivers]
        rows += [new_row(alert, to) for to in receivers]
    _insert(connection, rows)


def add(db: Database, connection: Connection, raised: Sequence[Alert], receivers: Sequence[str]) -> None:
    """In the transaction that raises these alerts. `receivers` has their keys."""
    if raised and receivers:
        _add(db, connection, raised, receivers)


def _surplus(connection: Connection) -> sql.ColumnElement[bool] | None:
    """The condition that picks old ones which must make room, if there are any."""
    newest, count = connection.execute(sql.select(sql.func.max(notifications.c.id), sql.func.count())).one()
    if count <= _KEPT:
        return None
    is_old = ~_IS_OPEN & (notifications.c.id <= newest - _KEPT)
    return is_old if connection.scalar(sql.select(notifications.c.id).where(is_old).limit(1)) else None


def update(db: Database, receivers: Sequence[str]) -> None:
    """Add those of alerts that have ended, and of those that fire and that a receiver wasn't told of."""
    now = time.time()
    with db.connect() as connection:
        surplus = _surplus(connection)
        has_ends = connection.execute(_ENDED.limit(1), {"now": now}).first() is not None
        if surplus is None and not has_ends and not _untold(connection, receivers, now):
            return
        with db.writing(connection):
            _add(db, connection, [], receivers)
            if surplus is not None:
                connection.execute(notifications.delete().where(surplus))


def mutes(connection: Connection, now: float) -> dict[tuple[str, str], float]:
    """When each mute ends, by the names of its stream and its watch."""
    return {(stream, watch): until for stream, watch, until in connection.execute(_MUTES, {"now": now})}


def mute(db: Database, stream_name: str, name: str | None, until: float | None) -> None:
    """Mute the watch of this name, or all, present and future. With no `until`, end the mute."""
    with db.write() as connection:
        db.lock(connection, Lock.STREAM, [stream_name])
        db.lock(connection, Lock.CATALOG)
        stream = catalog.require(connection, stream_name)
        chosen = [_WATCH.stream_id == stream.id]
        if name is not None:
            chosen.append(_WATCH.id == watches.require(connection, stream, name).id)
        else:
            connection.execute(schema.mutes.delete().where(schema.mutes.c.stream_id == stream.id))
            connection.execute(schema.mutes.insert().values(stream_id=stream.id, muted_until=until))
        if not connection.execute(schema.watches.update().where(*chosen).values(muted_until=until)).rowcount:
            raise RefusedError(f'The stream "{stream_name}" has no watch, so it sends no notifications.', 404)
        _withdraw_muted(connection)


def _withdraw_muted(connection: Connection) -> None:
    """Take back all that waits of muted watches' alerts, where the receiver hasn't heard that they fire."""
    unheard = (
        sql.select(notifications.c.key, notifications.c.receiver, notifications.c.alert)
        .join_from(notifications, schema.alerts, schema.alerts.c.key == notifications.c.key)
        .where(notifications.c.heard == 0, _MUTED_ALERT)
    )
    unannounced = [
        {"of": key, "to": receiver}
        for key, receiver, text in connection.execute(unheard, {"now": time.time()})
        if from_text(text).state == "firing"
    ]
    if unannounced:
        these = notifications.c.key == sql.bindparam("of"), notifications.c.receiver == sql.bindparam("to")
        connection.execute(notifications.delete().where(*these), unannounced)
