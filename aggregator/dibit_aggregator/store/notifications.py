"""What each receiver has yet to hear of alerts.

Invariants:

- An alert and its notifications are added in one transaction, so none is raised without being told.
- A receiver has one notification for an alert. It hears that the alert fires before it hears that it is
  resolved, and each at least once. The notification goes when it has heard both.
- One aggregator at a time holds a notification. If that one dies, the hold runs out.
"""

import json
import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import sqlalchemy as sql
from sqlalchemy import Connection

from dibit_aggregator.answers.changes.alerts import Alert
from dibit_aggregator.answers.serialize import members
from dibit_aggregator.store import alerts
from dibit_aggregator.store.db import schema
from dibit_aggregator.store.db.database import Database, Lock
from dibit_aggregator.store.db.schema import notices as notifications

_KEPT = 10_000
# In seconds: longer than a request to a receiver can take.
_HOLD = 45.0

_SAYS_FIRING = notifications.c.alert.contains('"state": "firing"')
_OUTDATED = (
    sql.select(notifications.c.id, notifications.c.alert, schema.alerts.c.ended)
    .outerjoin_from(notifications, schema.alerts, schema.alerts.c.key == notifications.c.key)
    .where(_SAYS_FIRING, schema.alerts.c.id.is_(None) | schema.alerts.c.ended.is_not(None))
)
_UNTOLD = alerts.ALL.where(
    alerts.FIRES,
    ~sql.exists().where(
        notifications.c.key == schema.alerts.c.key, notifications.c.receiver == sql.bindparam("receiver")
    ),
)


def _to_text(alert: Alert) -> str:
    return json.dumps(members(alert))


def _from_text(text: str) -> Alert:
    return Alert(**{name: value for name, value in json.loads(text).items() if name != "state"})


def add(connection: Connection, wanted: Iterable[tuple[Alert, str]]) -> None:
    """One for each pair of an alert and a receiver's key."""
    unsent = {"announced": 0, "attempts": 0, "due": 0.0, "held_until": 0.0}
    rows = [unsent | {"key": alert.id, "receiver": to, "alert": _to_text(alert)} for alert, to in wanted]
    if rows:
        connection.execute(notifications.insert(), rows)


def _untold(connection: Connection, receivers: Sequence[str]) -> list[tuple[Alert, str]]:
    return [
        (alert, receiver)
        for receiver in receivers
        for alert in alerts.from_rows(connection.execute(_UNTOLD, {"receiver": receiver}))
    ]


def _surplus(connection: Connection) -> sql.ColumnElement[bool] | None:
    """The condition that picks old ones which must make room, if there are any."""
    newest, count = connection.execute(sql.select(sql.func.max(notifications.c.id), sql.func.count())).one()
    if count <= _KEPT:
        return None
    is_old = ~_SAYS_FIRING & (notifications.c.id <= newest - _KEPT)
    return is_old if connection.scalar(sql.select(notifications.c.id).where(is_old).limit(1)) else None


def update(db: Database, receivers: Sequence[str]) -> None:
    """Make them say what has become of their alerts, and give a new receiver those that fire."""
    with db.connect() as connection:
        surplus = _surplus(connection)
        is_outdated = connection.execute(_OUTDATED.limit(1)).first() is not None
        if surplus is None and not is_outdated and not _untold(connection, receivers):
            return
        with db.writing(connection):
            db.lock(connection, Lock.CATALOG)
            for key, text, ended in connection.execute(_OUTDATED).all():
                # An alert that was deleted with its watch or its stream ends now.
                resolved = replace(_from_text(text), ended=time.time() if ended is None else ended)
                this = notifications.update().where(notifications.c.id == key)
                connection.execute(this, {"alert": _to_text(resolved), "due": 0.0})
            add(connection, _untold(connection, receivers))
            if surplus is not None:
                connection.execute(notifications.delete().where(surplus))


class Notification(NamedTuple):
    id: int
    attempts: int
    """How often in a row it has failed."""
    alert: Alert
    """As the receiver is to hear of it next."""


def take(db: Database, receiver: str) -> Notification | None:
    """The receiver's oldest one that is due, which is then held until it is marked as heard or as failed."""
    now = time.time()
    table = notifications.c
    is_free = sql.and_(table.receiver == receiver, table.due <= now, table.held_until <= now)
    with db.connect() as connection:
        key = connection.scalar(sql.select(table.id).where(is_free).order_by(table.due, table.id).limit(1))
        if key is None:
            return None
        with db.writing(connection):
            hold = notifications.update().where(table.id == key, is_free).values(held_until=now + _HOLD)
            if not connection.execute(hold).rowcount:
                return None
            row = connection.execute(sql.select(notifications).where(table.id == key)).one()
    alert = _from_text(row.alert)
    return Notification(key, row.attempts, alert if row.announced else replace(alert, ended=None))


def mark_heard(db: Database, notification: Notification, again: float | None) -> None:
    """`again` is the seconds after which to say once more that it fires, if it still does."""
    this = notifications.c.id == notification.id
    with db.write() as connection:
        if notification.alert.state == "resolved":
            connection.execute(notifications.delete().where(this))
            return
        repeat_at = sql.cast(sql.literal(None if again is None else time.time() + again), sql.Double)
        due = sql.case((_SAYS_FIRING, repeat_at), else_=0.0)
        connection.execute(
            notifications.update().where(this).values(announced=1, attempts=0, held_until=0, due=due)
        )


def mark_failed(db: Database, notification: Notification, pause: float) -> None:
    values = {"attempts": notification.attempts + 1, "held_until": 0, "due": time.time() + pause}
    with db.write() as connection:
        connection.execute(notifications.update().where(notifications.c.id == notification.id), values)


def count_unheard(connection: Connection) -> dict[str, int]:
    """By receiver, those that it has yet to hear, or that it failed to take."""
    table = notifications.c
    waiting = (table.announced == 0) | (table.attempts > 0) | ~_SAYS_FIRING
    query = sql.select(table.receiver, sql.func.count()).where(waiting).group_by(table.receiver)
    return dict(connection.execute(query).all())
