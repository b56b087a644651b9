"""Which watches exist, and what they have found."""

import json
import math
import time
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import sqlalchemy as sql
from pydantic import BaseModel
from sqlalchemy import Connection

from dibit_aggregator.answers.changes.results import Change, Changes, Finding
from dibit_aggregator.answers.window import Window
from dibit_aggregator.fold.retention import DAY
from dibit_aggregator.reads import changes, windows
from dibit_aggregator.store import alerts, catalog, traffic
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.db import schema
from dibit_aggregator.store.db.database import Database, Lock
from dibit_aggregator.store.db.schema import scores, streams, subjects, watches
from dibit_aggregator.store.history.buckets import WHOLE
from dibit_protocol.errors import InputError, RefusedError
from dibit_protocol.time_text import show_duration
from dibit_protocol.values import MIN_TIME, listing

State: TypeAlias = Literal["changed", "silent", "pending", "unknown", "healthy"]
STATES: tuple[State, ...] = get_args(State)
"""The gravest first."""

_MOST_WATCHES = 16


class Terms(BaseModel):
    reference: tuple[float, float]
    every: int
    """0 in a request leaves the choice to the aggregator."""
    sensitivity: float = 1.0
    consecutive: int = 2
    sensor: str | None = None
    each_sensor: bool = False
    silence: float | None = None
    """Seconds for which a sensor may be silent. None is `consecutive` intervals, and 0 is for ever."""


class Progress(BaseModel):
    """Of one subject: the whole stream, or one of its sensors."""

    warnings: list[str] = []
    """About its baseline, or why it has none."""
    rows: float = 0
    """How many rows a usual interval has; 0 while the subject has no baseline."""
    since: float
    """Rows before this are not judged: they are the reference's, or older than the scores that are kept."""
    until: float
    """Every interval before this is judged with the rows of the buckets up to `bucket`."""
    bucket: int = 0
    latest: dict[str, Any] | None = None
    """The newest interval's start, stop, score and causes."""


class Watch(NamedTuple):
    id: int
    name: str
    created: float
    revision: int
    terms: Terms
    stream: str


def find(connection: Connection, stream: str | None = None) -> list[Watch]:
    query = sql.select(*(watches.c[name] for name in Watch._fields[:-1]), streams.c.name)
    query = query.join_from(watches, streams, streams.c.id == watches.c.stream_id)
    query = query.where(streams.c.name == stream) if stream else query
    return [
        Watch._make([*fields, Terms.model_validate_json(terms), name])
        for *fields, terms, name in connection.execute(query.order_by(streams.c.name, watches.c.name))
    ]


def require(connection: Connection, stream: Stream, name: str) -> Watch:
    found = {watch.name: watch for watch in find(connection, stream.name)}
    if name not in found:
        others = f"it has {listing(list(found))}" if found else "it has none"
        raise RefusedError(f'The stream "{stream.name}" has no watch "{name}"; {others}.', 404)
    return found[name]


def sensors_of(connection: Connection, stream: Stream, terms: Terms) -> list[str]:
    """The names of a watch's subjects."""
    if not terms.each_sensor:
        return [terms.sensor or WHOLE]
    return [each.sensor for each in traffic.describe_sensors(connection, stream)]


def freeze(
    connection: Connection, stream: Stream, sensor: str, terms: Terms
) -> tuple[Progress, bytes | None]:
    """A new subject's progress and baseline. Without a baseline, its warning says why."""
    first = float(math.ceil(terms.reference[1] / terms.every) * terms.every)
    try:
        baseline, warnings = changes.fit(
            connection, stream, sensor or None, Window(*terms.reference), terms.every
        )
    except InputError as error:
        return Progress(warnings=[str(error)], since=first, until=first), None
    return Progress(warnings=warnings, rows=baseline.rows, since=first, until=first), baseline.to_blob()


def _settled(connection: Connection, stream: Stream, terms: Terms) -> Terms:
    """Checked, and with a length of interval."""
    if terms.each_sensor and (terms.sensor is not None or stream.layout):
        raise InputError(
            f'"{stream.name}" is an array, whose sensors share their rows. Watch it as a whole.'
            if stream.layout
            else "A watch is for one sensor or for each sensor, not both."
        )
    windows.find_series(connection, stream, terms.sensor)
    reference = Window(*terms.reference)
    every = terms.every or max(
        (
            changes.choose_every(connection, stream, sensor or None, reference)
            for sensor in sensors_of(connection, stream, terms)
        ),
        default=1,
    )
    if DAY % (every := every if terms.every else min(every, DAY)):
        raise InputError(
            f"A watch's intervals begin at midnight in UTC, so a day must hold a whole number of them, and "
            f"{show_duration(every)} doesn't fit. Choose one such as 30s, 5m, 1h or 1d."
        )
    return terms.model_copy(update={"every": every})


def create(db: Database, stream: Stream, name: str, wanted: Terms) -> None:
    """Saying the same again changes nothing. Other terms replace the watch of that name."""

    def exists(connection: Connection) -> bool:
        return any(
            each.name == name
            and each.terms == wanted.model_copy(update={"every": wanted.every or each.terms.every})
            for each in find(connection, stream.name)
        )

    with db.read() as connection:
        if wanted.reference[0] == MIN_TIME and (of := windows.find_series(connection, stream, None)):
            since = min(math.floor(of.earliest), wanted.reference[1])
            wanted = wanted.model_copy(update={"reference": (float(since), wanted.reference[1])})
        if exists(connection):
            return
        terms = _settled(connection, stream, wanted)
        frozen = {
            each: freeze(connection, stream, each, terms) for each in sensors_of(connection, stream, terms)
        }
    if not any(blob for _, blob in frozen.values()):
        reasons = (progress.warnings[0] for progress, _ in frozen.values())
        raise InputError(
            next(reasons, f'The stream "{stream.name}" has no sensors yet, and so no reference.')
        )
    with db.write() as connection:
        db.lock(connection, Lock.STREAM, [stream.name])
        if catalog.require(connection, stream.name).id != stream.id:
            raise RefusedError(f'The stream "{stream.name}" was deleted meanwhile.', 404)
        if exists(connection):
            return
        present = find(connection, stream.name)
        _remove(connection, stream, (each for each in present if each.name == name))
        if sum(each.name != name for each in present) >= _MOST_WATCHES:
            raise RefusedError(f"A stream has at most {_MOST_WATCHES} watches. Delete one first.", 409)
        own = {"stream_id": stream.id}
        values = {"name": name, "created": time.time(), "revision": 0, "terms": terms.model_dump_json()}
        own["watch_id"] = catalog.insert(connection, watches, own | values)
        for sensor, (progress, blob) in frozen.items():
            subject = {"sensor": sensor, "progress": progress.model_dump_json(), "baseline": blob}
            connection.execute(subjects.insert(), own | subject)


def _remove(connection: Connection, stream: Stream, gone: Iterable[Watch]) -> None:
    for watch in gone:
        own = subjects.c.watch_id == watch.id
        connection.execute(
            scores.delete().where(scores.c.subject_id.in_(sql.select(subjects.c.id).where(own)))
        )
        connection.execute(subjects.delete().where(own))
        raised = schema.alerts.c.stream_id == stream.id, schema.alerts.c.watch == watch.name
        connection.execute(schema.alerts.delete().where(*raised))
        connection.execute(watches.delete().where(watches.c.id == watch.id))


def delete(db: Database, stream_name: str, name: str) -> None:
    """With its scores and its alerts. Receivers hear that those which fired are resolved."""
    with db.write() as connection:
        db.lock(connection, Lock.STREAM, [stream_name])
        stream = catalog.require(connection, stream_name)
        _remove(connection, stream, [require(connection, stream, name)])


def subjects_of(connection: Connection, watch: Watch) -> dict[str, tuple[int, Progress]]:
    """Each one's id and progress, by its sensor."""
    query = sql.select(subjects.c.sensor, subjects.c.id, subjects.c.progress).where(
        subjects.c.watch_id == watch.id
    )
    found = sorted(tuple(row) for row in connection.execute(query))
    return {sensor: (key, Progress.model_validate_json(text)) for sensor, key, text in found}


def to_row(change: Change) -> dict[str, Any]:
    """A row of `scores`, but for its owners."""
    score = None if change.state == "unknown" else change.score
    causes = json.dumps([change.causes, change.findings])
    return {
        "start": change.start,
        "stop": change.stop,
        "row_count": change.n,
        "score": score,
        "causes": causes,
    }


def stored_scores(connection: Connection, subject: int, *where: sql.ColumnElement[bool]) -> list[Change]:
    query = sql.select(scores.c.start, scores.c.stop, scores.c.row_count, scores.c.score, scores.c.causes)
    query, found = query.where(scores.c.subject_id == subject, *where).order_by(scores.c.start), []
    for start, stop, rows, score, text in connection.execute(query):
        causes, findings = json.loads(text)
        score = math.nan if score is None else score
        found.append(Change(start, stop, rows, score, causes, [Finding(*each) for each in findings]))
    return found


def history(connection: Connection, stream: Stream, name: str, window: Window, sensor: str | None) -> Changes:
    """The intervals that a watch has judged and still keeps. Those with no rows are not among them."""
    watch = require(connection, stream, name)
    found = subjects_of(connection, watch)
    if sensor is None and len(found) == 1:
        [sensor] = found
    if sensor is None or sensor not in found:
        choice = (
            "Leave out the sensor" if WHOLE in found else f"Name one of its sensors: {listing(list(found))}"
        )
        raise InputError(f'The watch "{name}" keeps no such scores. {choice}.')
    key, progress = found[sensor]
    return Changes(
        stream=stream.name,
        sensor=sensor or None,
        **watch.terms.model_dump(include={"every", "reference", "sensitivity"}),
        intervals=stored_scores(connection, key, scores.c.stop > window.since, scores.c.start < window.until),
        warnings=progress.warnings,
    )


def _gravest(described: list[dict[str, Any]]) -> dict[str, Any]:
    """The state and causes of the gravest, and the highest score."""
    first = min(described, key=lambda each: (STATES.index(each["state"]), -(each["score"] or 0)))
    whose = (
        f"{first['sensor']}: "
        if len(described) > 1 and first.get("sensor") and first["state"] != "silent"
        else ""
    )
    score = max((each["score"] for each in described if each["score"] is not None), default=None)
    return {"state": first["state"], "score": score, "causes": [whose + each for each in first["causes"]]}


def _describe_subject(sensor: str, progress: Progress, firing: list[alerts.Alert]) -> dict[str, Any]:
    waiting = ["No interval has been judged yet"] if progress.rows else progress.warnings
    latest: dict[str, Any] = progress.latest or {
        "start": None,
        "stop": None,
        "score": None,
        "causes": waiting,
    }
    state = "unknown" if latest["score"] is None else "pending" if latest["score"] > 1 else "healthy"
    causes = latest["causes"]
    for kind in ("silent", "changed"):
        if own := [each for each in firing if each.kind == kind and sensor in (WHOLE, each.sensor)]:
            current = kind == "changed" and (latest["score"] or 0) > 1
            state, causes = (
                kind,
                latest["causes"] if current else [text for each in own for text in each.causes],
            )
    return {
        "sensor": sensor or None,
        "state": state,
        **latest,
        "causes": causes,
        "warnings": progress.warnings,
    }


def describe(connection: Connection, stream: str | None = None) -> list[dict[str, Any]]:
    """The watches of one stream or of all, each with its state and its subjects'."""
    firing: dict[tuple[str, str], list[alerts.Alert]] = {}
    where = [schema.alerts.c.ended.is_(None), *([streams.c.name == stream] if stream else [])]
    for name, alert in alerts.find(connection, *where):
        firing.setdefault((name, alert.watch), []).append(alert)
    described = []
    for watch in find(connection, stream):
        own = firing.get((watch.stream, watch.name), [])
        parts = [
            _describe_subject(name, each, own) for name, (_, each) in subjects_of(connection, watch).items()
        ]
        facts = {
            "stream": watch.stream,
            "name": watch.name,
            "created": watch.created,
            **watch.terms.model_dump(),
        }
        described.append(facts | _gravest(parts) | {"subjects": parts})
    return described


def with_states(connection: Connection, described: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Descriptions of streams, each with the state, score and causes of its gravest watch, or with None."""
    by_stream: dict[str, list[dict[str, Any]]] = {}
    for watch in describe(connection, described[0]["stream"] if len(described) == 1 else None):
        by_stream.setdefault(watch["stream"], []).append(watch)
    unwatched: dict[str, Any] = {"state": None, "score": None, "causes": []}
    return [
        each | (_gravest(by_stream[each["stream"]]) if each["stream"] in by_stream else unwatched)
        for each in described
    ]
