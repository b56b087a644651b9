"""Which watches exist, and how far each has come with its subjects."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import sqlalchemy as sql
from pydantic import TypeAdapter
from sqlalchemy import Connection

from dibit_aggregator.answers.changes import baselines
from dibit_aggregator.answers.changes.detector.baseline import Baseline
from dibit_aggregator.answers.changes.watches import Sender, Subject, SubjectProgress, Watch, WatchSettings
from dibit_aggregator.store import catalog
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.db.schema import alerts, mutes, scores, sensors, streams, subjects, watches
from dibit_protocol.errors import RefusedError
from dibit_protocol.values import listing

_SETTINGS = TypeAdapter(WatchSettings)
_PROGRESS = TypeAdapter(SubjectProgress)
_PADDED_BYTES = 512

_WITH_STREAMS = watches.join(streams, streams.c.id == watches.c.stream_id)
_BASELINE = sql.select(subjects.c.baseline).where(subjects.c.id == sql.bindparam("key"))
_UPDATE_SUBJECT = subjects.update().where(subjects.c.id == sql.bindparam("key"))
_REVISIONS = sql.select(watches.c.id, watches.c.stream_id, watches.c.revision)
_STREAM_NAMES = (
    sql.select(streams.c.name)
    .select_from(_WITH_STREAMS)
    .where(watches.c.id.in_(sql.bindparam("ids", expanding=True)))
)
_SENDERS = sql.select(
    sensors.c.stream_id,
    sensors.c.name,
    sensors.c.last_rows,
    sensors.c.patience,
    sensors.c.row_count,
    sensors.c.reached,
    sensors.c.setbacks,
    sensors.c.retired,
)
_WATCHED_SENDERS = _SENDERS.where(sensors.c.stream_id.in_(sql.select(watches.c.stream_id)))
_CHOSEN_SENDERS = _SENDERS.where(sensors.c.stream_id.in_(sql.bindparam("streams", expanding=True)))


def _chosen(stream: str | None, ids: Sequence[int] | None) -> list[sql.ColumnElement[bool]]:
    conditions = []
    if stream is not None:
        conditions.append(streams.c.name == stream)
    if ids is not None:
        conditions.append(watches.c.id.in_(ids))
    return conditions


def find(connection: Connection, stream: str | None = None, ids: Sequence[int] | None = None) -> list[Watch]:
    """All, or those of a stream, or those with these ids, sorted by stream and name."""
    query = sql.select(
        watches.c.id,
        watches.c.stream_id,
        streams.c.name,
        watches.c.name,
        watches.c.created,
        watches.c.revision,
        watches.c.terms,
    ).select_from(_WITH_STREAMS)
    rows = connection.execute(query.where(*_chosen(stream, ids)).order_by(streams.c.name, watches.c.name))
    return [Watch._make([*fields, _SETTINGS.validate_json(settings)]) for *fields, settings in rows]


class Revision(NamedTuple):
    id: int
    stream_id: int
    revision: int


def revisions(connection: Connection) -> list[Revision]:
    """Of all watches."""
    return list(map(Revision._make, connection.execute(_REVISIONS).all()))


def stream_names(connection: Connection, ids: Sequence[int]) -> list[str]:
    return sorted(set(connection.scalars(_STREAM_NAMES, {"ids": ids})))


def require(connection: Connection, stream: Stream, name: str) -> Watch:
    found = {watch.name: watch for watch in find(connection, stream.name)}
    if name not in found:
        others = f"it has {listing(list(found))}" if found else "it has none"
        raise RefusedError(f'The stream "{stream.name}" has no watch "{name}"; {others}.', 404)
    return found[name]


def add(connection: Connection, stream: Stream, name: str, settings: WatchSettings, now: float) -> Watch:
    """The caller holds the stream's lock, as for all that writes here."""
    values = {
        "stream_id": stream.id,
        "name": name,
        "created": now,
        "revision": 0,
        "terms": _SETTINGS.dump_json(settings).decode(),
        "muted_until": connection.scalar(
            sql.select(mutes.c.muted_until).where(mutes.c.stream_id == stream.id)
        ),
    }
    return Watch(catalog.insert(connection, watches, values), stream.id, stream.name, name, now, 0, settings)


def save_settings(connection: Connection, watch: Watch) -> None:
    """Its revision rises, so that a step which is under way begins again."""
    values = {"terms": _SETTINGS.dump_json(watch.settings).decode(), "revision": watches.c.revision + 1}
    connection.execute(watches.update().where(watches.c.id == watch.id).values(values))


def remove_subjects(connection: Connection, watch: Watch, kept: Sequence[str] = ()) -> None:
    """With their scores, but for those of the `kept` sensors."""
    gone = subjects.c.watch_id == watch.id, subjects.c.sensor.not_in(kept)
    connection.execute(scores.delete().where(scores.c.subject_id.in_(sql.select(subjects.c.id).where(*gone))))
    connection.execute(subjects.delete().where(*gone))


def remove(connection: Connection, watch: Watch) -> None:
    """With its subjects, its scores and its alerts."""
    remove_subjects(connection, watch)
    connection.execute(
        alerts.delete().where(alerts.c.stream_id == watch.stream_id, alerts.c.watch == watch.name)
    )
    connection.execute(watches.delete().where(watches.c.id == watch.id))


def revise(connection: Connection, read: Sequence[Watch]) -> set[int]:
    """Raise by one the revisions that are still as they were read. Returns the ids of those watches."""
    query = sql.select(watches.c.id, watches.c.revision).where(watches.c.id.in_([each.id for each in read]))
    present = dict(connection.execute(query).all())
    unchanged = [each.id for each in read if present.get(each.id) == each.revision]
    connection.execute(
        watches.update().where(watches.c.id.in_(unchanged)).values(revision=watches.c.revision + 1)
    )
    return set(unchanged)


def subjects_of(
    connection: Connection, stream: str | None = None, ids: Sequence[int] | None = None
) -> dict[int, list[Subject]]:
    """By watch id, in the order of their sensors. The watches are chosen as in `find`."""
    query = sql.select(subjects.c.watch_id, subjects.c.id, subjects.c.sensor, subjects.c.progress)
    query = query.select_from(_WITH_STREAMS.join(subjects, subjects.c.watch_id == watches.c.id))
    rows = connection.execute(query.where(*_chosen(stream, ids)))
    found: dict[int, list[Subject]] = {}
    for watch, key, sensor, progress in sorted(rows, key=lambda row: row.sensor):
        found.setdefault(watch, []).append(Subject(key, sensor, _PROGRESS.validate_json(progress)))
    return found


def baseline_of(connection: Connection, subject: int) -> baselines.AnyBaseline:
    return baselines.from_blob(connection.execute(_BASELINE, {"key": subject}).scalar_one())


class SubjectUpdate(NamedTuple):
    watch: Watch
    subject: Subject
    baseline: Baseline | None = None
    """None leaves the stored one as it is."""


def save_subjects(connection: Connection, updates: Iterable[SubjectUpdate]) -> None:
    added: list[dict[str, object]] = []
    fitted: list[dict[str, object]] = []
    advanced: list[dict[str, object]] = []
    for watch, subject, baseline in updates:
        progress = _to_text(subject.progress)
        blob = baseline.to_blob() if baseline else None
        if not subject.id:
            owners = {"stream_id": watch.stream_id, "watch_id": watch.id, "sensor": subject.sensor}
            added.append(owners | {"progress": progress, "baseline": blob})
        elif blob:
            fitted.append({"key": subject.id, "progress": progress, "baseline": blob})
        else:
            advanced.append({"key": subject.id, "progress": progress})
    for statement, rows in (
        (subjects.insert(), added),
        (_UPDATE_SUBJECT, fitted),
        (_UPDATE_SUBJECT, advanced),
    ):
        if rows:
            connection.execute(statement, rows)


def _to_text(progress: SubjectProgress) -> str:
    """Padded, as SQLite rewrites a whole row whose length changes, and this one holds the baseline."""
    text = _PROGRESS.dump_json(progress)
    return (text + b" " * (-len(text) % _PADDED_BYTES)).decode()


def senders_of(
    connection: Connection, stream_ids: Sequence[int] | None = None
) -> dict[int, dict[str, Sender]]:
    """By stream id and name, the sensors that have sent: to these streams, or to all that have watches."""
    if stream_ids is None:
        rows = connection.execute(_WATCHED_SENDERS)
    else:
        rows = connection.execute(_CHOSEN_SENDERS, {"streams": stream_ids})
    found: dict[int, dict[str, Sender]] = {}
    for stream, name, heard, pause, *rest in rows.all():
        found.setdefault(stream, {})[name] = Sender(name, heard, pause or 0, *rest)
    return found
