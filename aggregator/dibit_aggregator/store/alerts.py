"""The alerts that watches have raised."""

import json
import secrets
from collections.abc import Iterable, Sequence
from typing import Any

import sqlalchemy as sql
from sqlalchemy import Connection, bindparam

from dibit_aggregator.answers.changes.alerts import Alert, Amendments
from dibit_aggregator.answers.changes.watches import Watch
from dibit_aggregator.answers.window import Window
from dibit_aggregator.store.db.schema import alerts, streams

KEPT = 1000
"""How many resolved alerts a stream keeps."""

# Naming the streams lets the index skip their resolved alerts, which far outnumber those that fire.
FIRES = alerts.c.stream_id.in_(sql.select(streams.c.id).correlate(None)) & alerts.c.ended.is_(None)
ALL = (
    sql.select(alerts, streams.c.name.label("stream"))
    .join_from(alerts, streams, streams.c.id == alerts.c.stream_id)
    .order_by(alerts.c.started, alerts.c.id)
)
_CHANGES_AFTER = ALL.where(
    alerts.c.stream_id == bindparam("stream"),
    alerts.c.watch == bindparam("watch"),
    alerts.c.sensor == bindparam("sensor"),
    alerts.c.kind == "changed",
    alerts.c.ended.is_(None) | (alerts.c.ended > bindparam("since")),
)
_UPDATE = alerts.update().where(alerts.c.key == bindparam("alert"))
_RESOLVED = (
    sql.select(alerts.c.id)
    .where(alerts.c.stream_id == bindparam("stream"), alerts.c.ended.is_not(None))
    .order_by(alerts.c.id.desc())
)


def from_rows(rows: Iterable[sql.Row[Any]]) -> list[Alert]:
    """From rows of `ALL`."""
    return [
        Alert(
            id=row.key,
            stream=row.stream,
            watch=row.watch,
            sensor=row.sensor or None,
            kind=row.kind,
            started=row.started,
            ended=row.ended,
            raised=row.raised,
            score=row.score,
            causes=json.loads(row.causes),
        )
        for row in rows
    ]


def listed(connection: Connection, stream: str | None, window: Window, firing: bool = False) -> list[Alert]:
    """Those that reach into the window, of one stream or of all, oldest first."""
    query = ALL.where(alerts.c.started <= window.until)
    if stream is not None:
        query = query.where(streams.c.name == stream)
    if not firing:
        query = query.where(alerts.c.ended.is_(None) | (alerts.c.ended >= window.since))
    elif stream is None:
        query = query.where(FIRES)
    else:
        query = query.where(alerts.c.ended.is_(None))
    return from_rows(connection.execute(query))


def firing_in(connection: Connection, stream_ids: Sequence[int]) -> list[Alert]:
    return from_rows(
        connection.execute(ALL.where(alerts.c.stream_id.in_(stream_ids), alerts.c.ended.is_(None)))
    )


def by_watch(found: Iterable[Alert]) -> dict[tuple[str, str], list[Alert]]:
    """By the names of their stream and their watch."""
    grouped: dict[tuple[str, str], list[Alert]] = {}
    for alert in found:
        grouped.setdefault((alert.stream, alert.watch), []).append(alert)
    return grouped


def changes_after(connection: Connection, watch: Watch, sensor: str, since: float) -> list[Alert]:
    """A subject's alerts for changes that fire, or that ended after `since`."""
    wanted = {"stream": watch.stream_id, "watch": watch.name, "sensor": sensor, "since": since}
    return from_rows(connection.execute(_CHANGES_AFTER, wanted))


def amend(connection: Connection, amended: Sequence[tuple[Watch, Amendments]], now: float) -> list[Alert]:
    """Returns those that are new."""
    starts = [{"alert": key, "started": at} for _, each in amended for key, at in each.started.items()]
    ends = [{"alert": key, "ended": at} for _, each in amended for key, at in each.ended.items()]
    for rows in (starts, ends):
        if rows:
            connection.execute(_UPDATE, rows)

    raised = []
    rows_raised = []
    for watch, amendments in amended:
        for new in sorted(amendments.raised, key=lambda each: each.started):
            key = secrets.token_hex(8)
            facts: dict[str, Any] = new._asdict() | {"watch": watch.name, "raised": now}
            raised.append(Alert(id=key, stream=watch.stream, **facts))
            stored = {"sensor": new.sensor or "", "causes": json.dumps(new.causes)}
            rows_raised.append(facts | stored | {"key": key, "stream_id": watch.stream_id})
    if raised:
        connection.execute(alerts.insert(), rows_raised)
        grown = sorted({watch.stream_id for watch, amendments in amended if amendments.raised})
        surplus = alerts.delete().where(alerts.c.id.in_(_RESOLVED.offset(KEPT)))
        connection.execute(surplus, [{"stream": key} for key in grown])
    return raised
