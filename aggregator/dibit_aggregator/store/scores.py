"""The intervals that watches have judged. A subject's never overlap."""

import json
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import sqlalchemy as sql
from sqlalchemy import Connection, bindparam

from dibit_aggregator.answers.changes.results import Change, Finding
from dibit_aggregator.answers.shapes import Period
from dibit_aggregator.answers.window import Window
from dibit_aggregator.store.db.schema import scores

_OWN = scores.c.subject_id == bindparam("subject")
_FROM, _BEFORE = scores.c.start >= bindparam("since"), scores.c.start < bindparam("until")
_NEWEST_FIRST = scores.c.start.desc()

_CHANGES = (
    sql.select(scores.c.start, scores.c.stop, scores.c.row_count, scores.c.score, scores.c.causes)
    .where(_OWN)
    .order_by(scores.c.start)
)
_IN_WINDOW = _CHANGES.where(scores.c.stop > bindparam("since"), _BEFORE)
_ALL_FROM = _CHANGES.where(_FROM)
_LAST_BEFORE = _CHANGES.where(_BEFORE).order_by(None).order_by(_NEWEST_FIRST).limit(bindparam("most"))
_COUNTED = sql.select(scores.c.start, scores.c.row_count).where(_OWN, _FROM)
_NEWEST_SURPLUS = (
    sql.select(scores.c.stop).where(_OWN).order_by(_NEWEST_FIRST).offset(bindparam("kept")).limit(1)
)
_DELETE_BEFORE = scores.delete().where(_OWN, _BEFORE)
_DELETE_BETWEEN = _DELETE_BEFORE.where(_FROM)


def _change(row: "sql.Row[*tuple[Any, ...]]") -> Change:
    causes, findings = json.loads(row.causes)
    score = math.nan if row.score is None else row.score
    return Change(row.start, row.stop, row.row_count, score, causes, [Finding(*each) for each in findings])


def in_window(connection: Connection, subject: int, window: Window) -> list[Change]:
    wanted = {"subject": subject, "since": window.since, "until": window.until}
    return [_change(row) for row in connection.execute(_IN_WINDOW, wanted)]


def all_from(connection: Connection, subject: int, since: float) -> list[Change]:
    return [_change(row) for row in connection.execute(_ALL_FROM, {"subject": subject, "since": since})]


def last_before(connection: Connection, subject: int, until: float, most: int) -> list[Change]:
    """The newest of those that begin before `until`, oldest first."""
    rows = connection.execute(_LAST_BEFORE, {"subject": subject, "until": until, "most": most}).all()
    return [_change(row) for row in reversed(rows)]


def counted_from(connection: Connection, subject: int, since: float) -> list[tuple[float, int]]:
    """The start of each, and the rows that it was judged by."""
    rows = connection.execute(_COUNTED, {"subject": subject, "since": since})
    return [(start, count) for start, count in rows]


def drop(connection: Connection, periods: Iterable[tuple[int, Period]]) -> None:
    """Of each subject, those that begin in its period."""
    rows = [{"subject": subject, "since": since, "until": until} for subject, (since, until) in periods]
    if rows:
        connection.execute(_DELETE_BETWEEN, rows)


class Judged(NamedTuple):
    stream: int
    subject: int
    change: Change


def save(connection: Connection, judged: Sequence[Judged]) -> None:
    """Each takes the place of the stored ones that begin inside it."""
    drop(connection, ((subject, (change.start, change.stop)) for _, subject, change in judged))
    rows = [
        {
            "stream_id": stream,
            "subject_id": subject,
            "start": change.start,
            "stop": change.stop,
            "row_count": change.n,
            "score": None if change.state == "unknown" else change.score,
            "causes": json.dumps([change.causes, change.findings]),
        }
        for stream, subject, change in judged
    ]
    if rows:
        connection.execute(scores.insert(), rows)


def trim(connection: Connection, subject: int, kept: int) -> float | None:
    """Delete all but the newest. Returns the time up to which they are gone, or None if none had to go."""
    until: float | None = connection.scalar(_NEWEST_SURPLUS, {"subject": subject, "kept": kept})
    if until is not None:
        connection.execute(_DELETE_BEFORE, {"subject": subject, "until": until})
    return until
