"""Bringing a watch up to date: new and late rows become scores, and scores and silences become alerts.

Invariants:

- A step is worked out from one snapshot, and written only if the watch's revision is still the one that was
  read. So however many aggregators take the same step, one of them raises its alerts.
- A bucket that gains rows gets a new, higher id. So the buckets beyond a subject's `bucket` show where to
  look, and an interval there is judged again if it has more rows than its score counted.
- Alerts follow from the stored scores in the order of their times, whatever order the rows came in.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import sqlalchemy as sql
from sqlalchemy import Connection

from dibit_aggregator.answers import selection
from dibit_aggregator.answers.changes.baseline import Baseline
from dibit_aggregator.answers.changes.results import Change
from dibit_aggregator.fold.retention import CLOCK_TOLERANCE
from dibit_aggregator.reads import changes
from dibit_aggregator.store import alerts, catalog, traffic
from dibit_aggregator.store.alerts import Alert
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.db import schema
from dibit_aggregator.store.db.database import Database, Lock
from dibit_aggregator.store.db.schema import scores, subjects
from dibit_aggregator.store.history import buckets
from dibit_aggregator.store.history.contents import MOMENTS
from dibit_aggregator.watching import watches
from dibit_aggregator.watching.episodes import episodes
from dibit_aggregator.watching.watches import Progress, Watch
from dibit_protocol.time_text import show_time
from dibit_protocol.values import MAX_TIME, Floats, Indices

KEPT_SCORES, FEWEST_KEPT_SCORES = 10_000, 1000
"""The scores that a watch's subjects share, and those that each subject keeps however many there are."""

_STEP_INTERVALS = 2000
# In seconds: how often a sensor sends if it announces nothing, and the least that a default silence can be.
_USUAL_PAUSE, _SHORTEST_SILENCE = 2.0, 10.0


class _Update(NamedTuple):
    """Of a subject, whose `id` is None if it is new."""

    id: int | None
    sensor: str
    progress: Progress
    baseline: bytes | None
    judged: list[Change]


@dataclass
class _Step:
    connection: Connection
    stream: Stream
    watch: Watch
    now: float = field(default_factory=time.time)
    updates: list[_Update] = field(default_factory=list)
    raised: list[Alert] = field(default_factory=list)
    started: dict[str, float] = field(default_factory=dict)
    ended: dict[str, float] = field(default_factory=dict)
    finished: bool = True

    def plan(self, listening_since: float) -> int:
        """Returns the number of subjects."""
        terms, known = self.watch.terms, watches.subjects_of(self.connection, self.watch)
        sensors = {each.sensor: vars(each) for each in traffic.describe_sensors(self.connection, self.stream)}
        query = sql.select(schema.series.c.sensor, schema.series.c.latest).where(
            schema.series.c.stream_id == self.stream.id, schema.series.c.content == MOMENTS
        )
        newest = dict(self.connection.execute(query).all())
        # A sensor whose rows all lie before the reference had been retired by then.
        sensors = {
            name: each | {"latest": newest.get(name, MAX_TIME)}
            for name, each in sensors.items()
            if terms.sensor in (None, name) and newest.get(name, MAX_TIME) >= terms.reference[0]
        }
        names = list(sensors) if terms.each_sensor else list(known)
        for name in names:
            self._advance(
                name, known.get(name), [sensors[name]] if name in sensors else list(sensors.values())
            )
        if terms.silence != 0:
            self._listen(list(sensors.values()), listening_since)
        return len(names)

    def _advance(
        self, sensor: str, known: tuple[int, Progress] | None, senders: list[dict[str, Any]]
    ) -> None:
        connection, terms = self.connection, self.watch.terms
        if not (of := buckets.find_series(connection, self.stream.id, sensor)):
            return
        table = schema.buckets.c
        fresh = sql.select(sql.func.max(table.id), sql.func.min(table.earliest)).where(
            table.stream_id == of.stream, table.sensor == sensor, table.content == MOMENTS
        )
        bucket, earliest = connection.execute(fresh.where(table.id > (known[1].bucket if known else 0))).one()
        if known is None or not known[1].rows:
            if known is None or (bucket and earliest < terms.reference[1]):
                progress, blob = watches.freeze(connection, self.stream, sensor, terms)
                progress.bucket = 0 if blob else bucket
                self.updates.append(_Update(known and known[0], sensor, progress, blob, []))
                self.finished &= not blob
            return
        key, progress = known
        since = min(progress.until, earliest // terms.every * terms.every) if bucket else progress.until
        edges, rows = self._intervals(of, max(since, progress.since), progress.since)
        complete = self._complete_until(of, senders, rows[-1:].sum() / progress.rows)
        ready = int(np.count_nonzero(edges[1:] <= complete))
        query = sql.select(scores.c.start, scores.c.row_count).where(scores.c.subject_id == key)
        counted = np.zeros(len(rows))
        for start, count in connection.execute(
            query.where(scores.c.start.between(edges[0], edges[ready] - 1))
        ):
            counted[np.searchsorted(edges, start, side="right") - 1] += count
        stale = np.flatnonzero((rows > counted)[:ready])
        if len(stale) > _STEP_INTERVALS:
            ready, stale, self.finished = int(stale[_STEP_INTERVALS]), stale[:_STEP_INTERVALS], False
        if not len(stale) and since >= progress.until:
            return
        progress.until, progress.bucket = float(edges[ready]), bucket or progress.bucket
        self.updates.append(_Update(key, sensor, progress, None, self._judge(key, sensor, edges, stale)))
        if judged := self.updates[-1].judged:
            self._reconcile(key, sensor, judged)
            last, before = judged[-1], progress.latest["start"] if progress.latest else -math.inf
            # An interval from a clock that ran ahead must not stand for the present for ever.
            if last.stop > before or before > self.now + CLOCK_TOLERANCE:
                row = watches.to_row(last)
                progress.latest = {name: row[name] for name in ("start", "stop", "score")} | {
                    "causes": last.causes
                }

    def _intervals(self, of: buckets.Series, since: float, first: float) -> tuple[Floats, Indices]:
        """Edges from `since` on, and the rows between them. A gap, however long, is one interval."""
        every = self.watch.terms.every
        while True:
            touching = buckets.listed(self.connection, of, since, MAX_TIME)
            # A merged bucket may begin earlier, and then so does its interval.
            wide = touching.spans.take((touching.spans.width > every) | (touching.spans.cells() % 2 == 0))
            if (earlier := max(wide.earliest.min(initial=since) // every * every, first)) >= since:
                break
            since = float(earlier)
        cells = np.concatenate(touching.spans[:2]) // every
        edges = np.union1d(np.union1d(cells, cells + 1) * every, [since])
        edges = changes.uncut(edges[edges >= since], touching, every)
        chosen, places = selection.by_interval(touching, edges, every)
        return edges, np.bincount(places, chosen.inside.rows, len(edges) - 1).astype(np.int64)

    def _complete_until(self, of: buckets.Series, senders: list[dict[str, Any]], filled: float) -> float:
        """The time before which no more rows are expected. `filled` is how full the newest interval is."""
        every = self.watch.terms.every
        pause = max((each["interval"] or 0 for each in senders), default=0) + _USUAL_PAUSE
        heard = max((each["last_contact"] or 0 for each in senders), default=0)
        end = (of.latest // every + 1) * every
        if end + pause <= self.now and heard + pause <= self.now:
            return end
        # Pooled rows of one sensor come before another's, and alone they might look like a change.
        slowest = min((each["latest"] for each in senders), default=of.latest)
        complete = float(min(of.latest, max(slowest, max(self.now, of.latest) - pause)))
        return (
            end
            if filled >= 1 and end - every <= complete and end <= max(self.now, of.latest + 1)
            else complete
        )

    def _judge(self, key: int, sensor: str, edges: Floats, stale: Indices) -> list[Change]:
        if not len(stale):
            return []
        blob = self.connection.execute(
            sql.select(subjects.c.baseline).where(subjects.c.id == key)
        ).scalar_one()
        baseline, sensitivity = Baseline.from_blob(blob), self.watch.terms.sensitivity
        return [
            change
            for run in np.split(stale, np.flatnonzero(np.diff(stale) > 1) + 1)
            for change in changes.judge(
                self.connection,
                self.stream,
                sensor or None,
                baseline,
                edges[run[0] : run[-1] + 2],
                sensitivity,
            )
        ]

    def _stored_alerts(self, kind: str, *where: sql.ColumnElement[bool]) -> list[Alert]:
        table = schema.alerts.c
        own = table.stream_id == self.stream.id, table.watch == self.watch.name, table.kind == kind
        return [alert for _, alert in alerts.find(self.connection, *own, *where)]

    def _reconcile(self, key: int, sensor: str, judged: list[Change]) -> None:
        """Make the alerts agree with the scores, once these have replaced those that they overlap."""
        terms, table, scored = self.watch.terms, schema.alerts.c, scores.c.score.is_not(None)
        # An interval's state depends on at most `consecutive` intervals from it on, so `settled`'s is final.
        before = sql.select(scores.c.start).where(
            scores.c.subject_id == key, scored, scores.c.start < judged[0].start
        )
        settled = self.connection.scalar(
            before.order_by(scores.c.start.desc()).offset(terms.consecutive - 1).limit(1)
        )
        since = -MAX_TIME if settled is None else settled
        starts = [each.start for each in judged]
        known = [each for each in judged if each.state != "unknown"] + [
            each
            for each in watches.stored_scores(self.connection, key, scored, scores.c.start >= since)
            if not (at := int(np.searchsorted(starts, each.start, side="right")))
            or judged[at - 1].stop <= each.start
        ]
        known.sort(key=lambda each: each.start)
        stored = self._stored_alerts(
            "changed", table.sensor == sensor, table.ended.is_(None) | (table.ended > since)
        )
        firing = next((each for each in stored if each.ended is None), None)
        found = episodes(known, terms.every, terms.consecutive, any(each.started <= since for each in stored))
        # The newest first, as only it can go on, and it has the first claim to the alert that fires.
        for started, ended, trigger in reversed(found):
            until = math.inf if ended is None else ended
            same = [
                each
                for each in stored
                if each.started < until and (each.ended is None or each.ended > started)
            ]
            if same and started < same[0].started:
                self.started[same[0].key] = started
            if firing and firing in same:
                self.ended |= {} if ended is None else {firing.key: ended}
                firing = None
            elif ended is None or not same:
                facts = {"started": started, "ended": ended, "score": trigger.score, "causes": trigger.causes}
                self.raised.append(Alert.new(watch=self.watch.name, sensor=sensor, kind="changed", **facts))
            elif same[-1].ended is not None and same[-1].ended < ended:
                # Never sooner, as the alert may stand for a later episode too.
                self.ended[same[-1].key] = ended
        if firing and known:
            # Late rows have shown that nothing was wrong.
            self.ended[firing.key] = firing.started

    def _listen(self, sensors: list[dict[str, Any]], listening_since: float) -> None:
        """Silence goes by the aggregator's clock, whatever times the rows have."""
        terms = self.watch.terms
        firing = {
            each.sensor: each for each in self._stored_alerts("silent", schema.alerts.c.ended.is_(None))
        }
        allowed = terms.silence or max(terms.consecutive * terms.every, _SHORTEST_SILENCE)
        for each in sensors:
            name, heard = each["sensor"], each["last_contact"]
            if alert := firing.get(name):
                self.ended |= {alert.key: heard} if heard and heard > alert.started else {}
            elif self.now - max(heard or self.watch.created, listening_since) > max(
                allowed, 2 * (each["interval"] or 0)
            ):
                cause = (
                    f"{name} has been silent since {show_time(heard)}" if heard else f"{name} has never sent"
                )
                facts = {
                    "started": heard or self.watch.created,
                    "ended": None,
                    "score": None,
                    "causes": [cause],
                }
                self.raised.append(Alert.new(watch=self.watch.name, sensor=name, kind="silent", **facts))


def _save(connection: Connection, stream: Stream, watch: Watch, update: _Update, kept: int) -> None:
    key, sensor, progress, baseline, judged = update
    if judged:
        own = scores.c.subject_id == key
        within = scores.c.start >= sql.bindparam("since"), scores.c.start < sql.bindparam("until")
        connection.execute(
            scores.delete().where(own, *within),
            [{"since": each.start, "until": each.stop} for each in judged],
        )
        owners = {"stream_id": stream.id, "subject_id": key}
        connection.execute(scores.insert(), [watches.to_row(each) | owners for each in judged])
        too_old = sql.select(scores.c.stop).where(own).order_by(scores.c.start.desc()).offset(kept).limit(1)
        if (since := connection.scalar(too_old)) is not None:
            connection.execute(scores.delete().where(own, scores.c.start < since))
            progress.since = since
    values = {"progress": progress.model_dump_json(), **({"baseline": baseline} if baseline else {})}
    if key is None:
        connection.execute(
            subjects.insert(), values | {"stream_id": stream.id, "watch_id": watch.id, "sensor": sensor}
        )
    else:
        connection.execute(subjects.update().where(subjects.c.id == key), values)


def step(db: Database, stream_name: str, name: str, receivers: Sequence[str], listening_since: float) -> bool:
    """Take a watch one step on. Returns whether it is then up to date, or gone."""
    with db.read() as connection:
        watch = next((each for each in watches.find(connection, stream_name) if each.name == name), None)
        if watch is None:
            return True
        plan = _Step(connection, catalog.require(connection, stream_name), watch)
        kept = max(KEPT_SCORES // max(plan.plan(listening_since), 1), FEWEST_KEPT_SCORES)
    if plan.updates or plan.raised or plan.ended:
        table = schema.watches
        unchanged = table.update().where(table.c.id == watch.id, table.c.revision == watch.revision)
        with db.write() as connection:
            db.lock(connection, Lock.STREAM, [stream_name])
            if not connection.execute(unchanged.values(revision=watch.revision + 1)).rowcount:
                return False
            for update in plan.updates:
                _save(connection, plan.stream, watch, update, kept)
            alerts.save(connection, plan.stream, plan.raised, plan.started, plan.ended, receivers)
    return plan.finished
