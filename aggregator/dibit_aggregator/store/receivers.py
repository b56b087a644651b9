"""Whose turn it is to send to a receiver, what is sent next, and how that went.

Invariants:

- One aggregator at a time has a receiver's turn. If that one dies, the turn runs out.
- The oldest notification is sent first, and nothing follows until it is heard or is passed over for being
  refused again and again.
- Each turn still begins with the oldest, so a receiver that refused everything for a time misses nothing.
  Only when it takes a later one are those that were passed over given up, as they would now mislead. The
  one of an alert that still fires stays true, and is kept.
"""

import secrets
import time
from typing import Any, NamedTuple

import sqlalchemy as sql
from sqlalchemy import Connection

from dibit_aggregator.answers.changes.alerts import Alert
from dibit_aggregator.answers.changes.receivers import ReceiverRecord
from dibit_aggregator.store.db.database import Database, Lock
from dibit_aggregator.store.db.schema import notifications, receivers
from dibit_aggregator.store.notifications import from_text, new_row

TURN = 15.0
"""The seconds for which a turn lasts unless it is renewed."""

_OWN = sql.select(notifications).where(notifications.c.receiver == sql.bindparam("receiver")).limit(1)
_OLDEST = _OWN.where(notifications.c.heard == 0).order_by(notifications.c.id)
_OLDEST_IN_LINE = _OLDEST.where(notifications.c.passed_over == 0)
_REPEAT = _OWN.where(notifications.c.heard == 1, notifications.c.due <= sql.bindparam("now")).order_by(
    notifications.c.due
)


class Notification(NamedTuple):
    id: int
    alert: Alert
    refusals: int
    is_passed_over: bool
    is_repeat: bool


class Turn(NamedTuple):
    receiver: str
    holder: str
    failures: int
    """How many tries in a row have failed."""
    notifications: list[Notification]
    """The oldest, and if that is passed over, the one to try when it is refused once more."""


def _due(connection: Connection, receiver: str, now: float) -> list[sql.Row[Any]]:
    own = {"receiver": receiver}
    rows = list(connection.execute(_OLDEST, own))
    if rows and rows[0].passed_over:
        rows += connection.execute(_OLDEST_IN_LINE, own)
    if rows and rows[-1].due <= now:
        return rows
    return list(connection.execute(_REPEAT, own | {"now": now}))


def take_turn(db: Database, receiver: str) -> Turn | None:
    """None if nothing is due, if the receiver is to be left in peace, or if another has the turn."""
    this = receivers.c.key == receiver
    with db.connect() as connection:
        now = time.time()
        if not _due(connection, receiver, now):
            return None
        if (connection.scalar(sql.select(receivers.c.busy_until).where(this)) or 0) > now:
            return None
        with db.writing(connection):
            db.lock(connection, Lock.CATALOG)
            now = time.time()
            found = connection.execute(sql.select(receivers).where(this)).first()
            rows = _due(connection, receiver, now)
            if not rows or (found and found.busy_until > now):
                return None
            if not found:
                connection.execute(receivers.insert().values(key=receiver, failures=0, given_up=0))
            holder = secrets.token_hex(8)
            connection.execute(receivers.update().where(this).values(holder=holder, busy_until=now + TURN))
    due = [
        Notification(row.id, from_text(row.alert), row.refusals, bool(row.passed_over), bool(row.heard))
        for row in rows
    ]
    return Turn(receiver, holder, found.failures if found else 0, due)


def _set(connection: Connection, turn: Turn, **values: object) -> None:
    held = receivers.c.key == turn.receiver, receivers.c.holder == turn.holder
    connection.execute(receivers.update().where(*held).values(**values))


def renew(db: Database, turn: Turn) -> None:
    with db.write() as connection:
        _set(connection, turn, busy_until=time.time() + TURN)


def end_turn(db: Database, turn: Turn, pause: float) -> None:
    """Nobody sends to the receiver for `pause` seconds."""
    with db.write() as connection:
        _set(connection, turn, holder=None, busy_until=time.time() + pause)


def mark_heard(db: Database, turn: Turn, notification: Notification, again: float | None) -> None:
    """`again` is the seconds after which to say once more that the alert fires, if it still does."""
    table = notifications.c
    own = table.receiver == turn.receiver
    this = table.id == notification.id
    heard = {
        "heard": 1,
        "refusals": 0,
        "passed_over": 0,
        "due": None if again is None else time.time() + again,
    }
    with db.write() as connection:
        db.lock(connection, Lock.CATALOG)
        _set(connection, turn, failures=0)
        of_alert = sql.select(table.id).where(own, table.key == notification.alert.id)
        if notification.alert.state == "firing" and not connection.execute(of_alert).first():
            # A mute withdrew it on its way, and the receiver is now owed the end.
            connection.execute(notifications.insert(), new_row(notification.alert, turn.receiver) | heard)
        connection.execute(notifications.delete().where(this, table.is_open == 0))
        connection.execute(notifications.update().where(this), heard)
        if notification.is_passed_over:
            # The receiver has been put right, so the others get their places back.
            passed_over = notifications.update().where(own, table.passed_over == 1)
            connection.execute(passed_over.values(passed_over=0, refusals=0, due=0.0))
        elif len(turn.notifications) > 1:
            outdated = own, table.passed_over == 1, table.is_open == 0, table.id < notification.id
            if count := connection.execute(notifications.delete().where(*outdated)).rowcount:
                _set(connection, turn, given_up=receivers.c.given_up + count, given_up_at=time.time())


def mark_unreached(db: Database, turn: Turn, reason: str) -> None:
    with db.write() as connection:
        _set(connection, turn, failures=receivers.c.failures + 1, failure=reason)


def mark_refused(
    db: Database, turn: Turn, notification: Notification, reason: str, pause: float, pass_over: bool
) -> None:
    values = {
        "refusals": notification.refusals + 1,
        "passed_over": int(pass_over),
        "due": time.time() + pause,
    }
    with db.write() as connection:
        db.lock(connection, Lock.CATALOG)
        connection.execute(notifications.update().where(notifications.c.id == notification.id), values)
        _set(connection, turn, failures=receivers.c.failures + 1, failure=reason)
        if pass_over:
            _set(connection, turn, refusal=reason)


def record_of(connection: Connection, receiver: str) -> ReceiverRecord:
    table = notifications.c
    found = connection.execute(sql.select(receivers).where(receivers.c.key == receiver)).first()
    # Repeats wait only while the receiver fails.
    waits = table.due.is_not(None) if found and found.failures else table.heard == 0
    counts = sql.select(sql.func.count(), sql.func.max(table.passed_over))
    waiting, passed_over = connection.execute(counts.where(table.receiver == receiver, waits)).one()
    if not found:
        return ReceiverRecord(waiting=waiting)
    return ReceiverRecord(
        waiting=waiting,
        has_passed_over=bool(passed_over),
        failures=found.failures,
        failure=found.failure,
        refusal=found.refusal,
        given_up=found.given_up,
        given_up_at=found.given_up_at,
    )
