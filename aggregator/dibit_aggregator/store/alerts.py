"""Alerts, and the notices that tell receivers of them.

Invariants:

- An alert and its notices are added in one transaction, so none is raised without being told.
- A receiver has one notice for an alert. It hears that the alert fires before it hears that it is resolved,
  and each at least once. The notice goes when it has heard both.
- One aggregator at a time holds a notice. If that one dies, the hold runs out.
"""

import json
import secrets
import time
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, Self

import sqlalchemy as sql
from sqlalchemy import Connection

from dibit_aggregator.answers.window import Window
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.db.database import Database, Lock
from dibit_aggregator.store.db.schema import alerts, notices, streams

KEPT = 1000
"""How many resolved alerts a stream keeps."""
_KEPT_NOTICES = 10_000
_HOLD = 45.0
_SAYS_FIRING = notices.c.alert.contains('"state": "firing"')


class Alert(NamedTuple):
    key: str
    watch: str
    sensor: str
    """Empty for a change in the whole stream."""
    kind: Literal["changed", "silent"]
    started: float
    ended: float | None
    raised: float
    score: float | None
    causes: list[str]

    @classmethod
    def new(cls, **fields: Any) -> Self:
        return cls(key=secrets.token_hex(8), raised=time.time(), **fields)

    def to_content(self, stream: str) -> dict[str, Any]:
        fields = self._asdict() | {"sensor": self.sensor or None}
        state = "firing" if self.ended is None else "resolved"
        return {"id": fields.pop("key"), "state": state, "stream": stream, **fields}


def find(connection: Connection, *where: sql.ColumnElement[bool]) -> list[tuple[str, Alert]]:
    """With the name of each one's stream, oldest first."""
    query = sql.select(streams.c.name, *(alerts.c[name] for name in Alert._fields))
    query = query.join_from(alerts, streams, streams.c.id == alerts.c.stream_id).where(*where)
    rows = connection.execute(query.order_by(alerts.c.started, alerts.c.id))
    return [(stream, Alert._make([*fields, json.loads(causes)])) for stream, *fields, causes in rows]


def listed(connection: Connection, stream: str | None, window: Window, firing: bool) -> list[dict[str, Any]]:
    """Those that reach into the window, of one stream or of all."""
    open_ = alerts.c.ended.is_(None)
    where = [alerts.c.started <= window.until, open_ if firing else open_ | (alerts.c.ended >= window.since)]
    where += [streams.c.name == stream] if stream else []
    return [alert.to_content(name) for name, alert in find(connection, *where)]


def _notice(stream: str, alert: Alert, receiver: str) -> dict[str, Any]:
    fresh = {"announced": 0, "attempts": 0, "due": 0.0, "held_until": 0.0}
    return fresh | {"key": alert.key, "receiver": receiver, "alert": json.dumps(alert.to_content(stream))}


def save(
    connection: Connection,
    stream: Stream,
    raised: Sequence[Alert],
    started: dict[str, float],
    ended: dict[str, float],
    receivers: Sequence[str],
) -> None:
    """`started` and `ended` have new times for stored alerts, by their keys."""
    for column, moments in (("started", started), ("ended", ended)):
        for key, moment in moments.items():
            connection.execute(alerts.update().where(alerts.c.key == key), {column: moment})
    if not raised:
        return
    raised = sorted(raised, key=lambda alert: alert.started)
    own = {"stream_id": stream.id}
    connection.execute(
        alerts.insert(), [each._asdict() | own | {"causes": json.dumps(each.causes)} for each in raised]
    )
    if receivers:
        connection.execute(
            notices.insert(), [_notice(stream.name, each, to) for each in raised for to in receivers]
        )
    over = sql.select(alerts.c.id).where(alerts.c.stream_id == stream.id, alerts.c.ended.is_not(None))
    connection.execute(alerts.delete().where(alerts.c.id.in_(over.order_by(alerts.c.id.desc()).offset(KEPT))))


def update_notices(db: Database, receivers: Sequence[str]) -> None:
    """Make notices say what has become of their alerts, and give a new receiver those that fire."""
    outdated = sql.select(notices.c.id, notices.c.alert, alerts.c.ended).where(
        _SAYS_FIRING, alerts.c.id.is_(None) | alerts.c.ended.is_not(None)
    )
    outdated = outdated.outerjoin_from(notices, alerts, alerts.c.key == notices.c.key)

    def lacking(connection: Connection) -> list[dict[str, Any]]:
        told = sql.exists().where(notices.c.key == alerts.c.key)
        return [
            _notice(stream, alert, to)
            for to in receivers
            for stream, alert in find(
                connection, alerts.c.ended.is_(None), ~told.where(notices.c.receiver == to)
            )
        ]

    with db.connect() as connection:
        newest, count = connection.execute(sql.select(sql.func.max(notices.c.id), sql.func.count())).one()
        over = ~_SAYS_FIRING, notices.c.id <= (newest or 0) - _KEPT_NOTICES
        crowded = count > _KEPT_NOTICES and connection.scalar(sql.select(notices.c.id).where(*over).limit(1))
        if not (crowded or connection.execute(outdated.limit(1)).first() or lacking(connection)):
            return
        with db.writing(connection):
            db.lock(connection, Lock.CATALOG)
            for key, text, ended in connection.execute(outdated).all():
                # An alert that was deleted with its watch or its stream ends now.
                end = {"state": "resolved", "ended": time.time() if ended is None else ended}
                news = {"alert": json.dumps(json.loads(text) | end), "due": 0.0}
                connection.execute(notices.update().where(notices.c.id == key), news)
            if new := lacking(connection):
                connection.execute(notices.insert(), new)
            if crowded:
                connection.execute(notices.delete().where(*over))


class Notice(NamedTuple):
    id: int
    announced: int
    attempts: int
    alert: str

    @property
    def content(self) -> dict[str, Any]:
        """What to say next."""
        found: dict[str, Any] = json.loads(self.alert)
        return found if self.announced else found | {"state": "firing", "ended": None}


def take_notice(db: Database, receiver: str) -> Notice | None:
    """The receiver's oldest notice that is due, which is then held until `settle`."""
    now = time.time()
    free = notices.c.receiver == receiver, notices.c.due <= now, notices.c.held_until <= now
    with db.connect() as connection:
        query = sql.select(notices.c.id).where(*free).order_by(notices.c.due, notices.c.id).limit(1)
        if (key := connection.scalar(query)) is None:
            return None
        with db.writing(connection):
            this = notices.c.id == key
            if not connection.execute(
                notices.update().where(this, *free).values(held_until=now + _HOLD)
            ).rowcount:
                return None
            fields = sql.select(*(notices.c[name] for name in Notice._fields))
            return Notice._make(connection.execute(fields.where(this)).one())


def settle(db: Database, notice: Notice, heard: bool, again: float | None) -> None:
    """`again` is the seconds after which to say the same once more, if nothing new is to be said by then."""
    this, due = notices.c.id == notice.id, None if again is None else time.time() + again
    with db.write() as connection:
        if heard and notice.content["state"] == "resolved":
            connection.execute(notices.delete().where(this))
        elif heard:
            after = sql.case((_SAYS_FIRING, sql.cast(sql.literal(due), sql.Double)), else_=0.0)
            connection.execute(
                notices.update().where(this).values(announced=1, attempts=0, held_until=0, due=after)
            )
        else:
            connection.execute(
                notices.update().where(this).values(attempts=notice.attempts + 1, held_until=0, due=due)
            )


def count_unheard(connection: Connection) -> dict[str, int]:
    """By receiver, the notices that it has yet to hear, or that it failed to take."""
    waiting = (notices.c.announced == 0) | (notices.c.attempts > 0) | ~_SAYS_FIRING
    query = sql.select(notices.c.receiver, sql.func.count()).where(waiting).group_by(notices.c.receiver)
    return dict(connection.execute(query).all())
