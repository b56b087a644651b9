"""Bringing watches up to date: new and late rows become scores, and scores and silences become alerts.

This reads what `decisions` needs, and writes what it decides.

Invariants:

- A step is worked out from one snapshot, and written only if the watch's revision is still the one that was
  read. So however many aggregators take the same step, one of them raises its alerts.
- The buckets beyond a subject's `bucket` show where to look, and an interval there is judged again if it has
  more rows than its score counted.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from dibit_aggregator.answers.changes.alerts import Alert, Amendments
from dibit_aggregator.answers.changes.partition import Partition
from dibit_aggregator.answers.changes.results import Change
from dibit_aggregator.answers.changes.watches import Sender, Subject, Watch
from dibit_aggregator.reads import changes
from dibit_aggregator.store import alerts, catalog, notifications, scores, watches
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.db import Connection
from dibit_aggregator.store.db.database import Database, Lock
from dibit_aggregator.store.history import buckets, news
from dibit_aggregator.store.scores import Judged
from dibit_aggregator.store.watches import SubjectUpdate
from dibit_aggregator.watching.decisions import episodes, intervals
from dibit_aggregator.watching.decisions.silence import silences
from dibit_aggregator.watching.managing import freeze
from dibit_protocol.values import MAX_TIME

KEPT_SCORES, FEWEST_KEPT_SCORES = 10_000, 1000
"""The scores that a watch's subjects share, and those that each subject keeps however many there are."""

_STEP_INTERVALS = 2000


class _Situation(NamedTuple):
    """All that is known of a watch without reading buckets or scores."""

    watch: Watch
    stream: Stream
    subjects: list[Subject]
    series: dict[str, buckets.Series]
    senders: list[Sender]
    firing: list[Alert]


def _situations(connection: Connection, ids: Sequence[int]) -> list[_Situation]:
    found = watches.find(connection, ids=ids)
    streams = catalog.find(connection, sorted({each.stream for each in found}))
    stream_ids = [each.id for each in streams.values()]
    subjects = watches.subjects_of(connection, ids=ids)
    series = news.series_of(connection, stream_ids)
    senders = {each.id: watches.senders_of(connection, each) for each in streams.values()}
    firing = alerts.by_watch(alerts.firing_in(connection, stream_ids))
    return [
        _Situation(
            watch,
            streams[watch.stream],
            subjects[watch.id],
            series[watch.stream_id],
            senders[watch.stream_id],
            firing.get((watch.stream, watch.name), []),
        )
        for watch in found
    ]


@dataclass
class _Plan:
    """What one step of a watch is to write."""

    watch: Watch
    updates: list[SubjectUpdate] = field(default_factory=list)
    judged: list[Judged] = field(default_factory=list)
    amendments: Amendments = field(default_factory=Amendments)
    kept_scores: int = KEPT_SCORES
    """For each subject."""
    is_finished: bool = True


class _Planner:
    def __init__(self, connection: Connection, situation: _Situation, now: float) -> None:
        self._connection, self._situation, self._now = connection, situation, now
        self._watch = situation.watch
        self._settings = situation.watch.settings
        self._newest = {sensor: each.latest for sensor, each in situation.series.items()}
        self._plan = _Plan(situation.watch)

    def plan(self, listening_since: float) -> _Plan:
        situation = self._situation
        senders = intervals.watched(self._settings, situation.senders, self._newest)
        stored = {each.sensor: each for each in situation.subjects}
        if self._settings.each_sensor:
            senders_of = {each.name: [each] for each in senders}
        else:
            senders_of = dict.fromkeys(stored, senders)
        for sensor, own in senders_of.items():
            if of := situation.series.get(sensor):
                self._advance(of, stored.get(sensor), own)
        self._plan.kept_scores = max(KEPT_SCORES // max(len(senders_of), 1), FEWEST_KEPT_SCORES)
        self._plan.amendments.add(
            silences(self._watch, senders, situation.firing, self._now, listening_since)
        )
        return self._plan

    def _advance(self, of: buckets.Series, subject: Subject | None, senders: list[Sender]) -> None:
        new = news.after(self._connection, of, subject.progress.bucket if subject else 0)
        has_more_reference = new.earliest is not None and new.earliest < self._settings.reference[1]
        if subject and subject.progress.rows:
            self._judge(of, subject, senders, new)
        elif subject is None or has_more_reference:
            self._freeze(of, subject, new)

    def _freeze(self, of: buckets.Series, subject: Subject | None, new: news.News) -> None:
        progress, baseline = freeze(self._connection, self._situation.stream, of.sensor, self._settings)
        if baseline:
            self._plan.is_finished = False
        else:
            progress = replace(progress, bucket=new.bucket)
        frozen = Subject(subject.id if subject else 0, of.sensor, progress)
        self._plan.updates.append(SubjectUpdate(self._watch, frozen, baseline))

    def _judge(self, of: buckets.Series, subject: Subject, senders: list[Sender], new: news.News) -> None:
        key, sensor, progress = subject
        connection, every = self._connection, self._settings.every
        since = intervals.resume_at(progress, every, new.earliest)
        partition = self._partition(of, max(since, progress.since), progress.since)
        is_full = bool(partition.rows[-1:].sum() >= progress.rows)
        arrived = intervals.arrivals(of.latest, senders, self._newest, is_full)
        complete = intervals.complete_until(arrived, every, self._now)
        counted = scores.counted_from(connection, key, float(partition.edges[0]))
        stale = intervals.stale(partition, counted, complete, _STEP_INTERVALS)
        self._plan.is_finished &= stale.is_all
        if not len(stale.places) and since >= progress.until:
            return
        progress = replace(progress, until=stale.until, bucket=new.bucket)
        if len(stale.places):
            baseline = watches.baseline_of(connection, key)
            stream, sensitivity = self._situation.stream, self._settings.sensitivity
            judged = changes.judge(connection, stream, baseline, partition, stale.places, sensitivity)
            self._plan.judged += [Judged(stream.id, key, each) for each in judged]
            self._reconcile(key, sensor, judged)
            progress = replace(progress, latest=intervals.latest_of(progress.latest, judged[-1], self._now))
        self._plan.updates.append(SubjectUpdate(self._watch, Subject(key, sensor, progress)))

    def _partition(self, of: buckets.Series, since: float, first: float) -> Partition:
        every = self._settings.every
        while True:
            touching = buckets.listed(self._connection, of, since, MAX_TIME)
            earlier = intervals.widened(since, touching, every, first)
            if earlier >= since:
                return intervals.divide(touching, since, every)
            since = earlier

    def _reconcile(self, key: int, sensor: str, judged: list[Change]) -> None:
        connection, settings = self._connection, self._settings
        # An interval's state depends on at most `consecutive` intervals from it on, so this one's is final.
        settled = scores.start_of_nth_before(connection, key, judged[0].start, settings.consecutive)
        since = -MAX_TIME if settled is None else settled
        known = episodes.replaced(scores.known_from(connection, key, since), judged)
        stored = alerts.changes_after(connection, self._watch, sensor, since)
        self._plan.amendments.add(episodes.reconcile(settings, sensor or None, known, stored, since))


def _trimmed(connection: Connection, plan: _Plan) -> list[SubjectUpdate]:
    """Delete the scores that are too many. Returns the plan's updates, which say where the rest begin."""
    grown = {each.subject for each in plan.judged}
    updates = []
    for update in plan.updates:
        key, sensor, progress = update.subject
        since = scores.trim(connection, key, plan.kept_scores) if key in grown else None
        if since is not None:
            update = update._replace(subject=Subject(key, sensor, replace(progress, since=since)))
        updates.append(update)
    return updates


def _write(db: Database, plans: Sequence[_Plan], receivers: Sequence[str]) -> set[int]:
    """In one transaction. Returns the ids of the watches whose plans still held."""
    with db.write() as connection:
        db.lock(connection, Lock.STREAM, [plan.watch.stream for plan in plans])
        written = watches.revise(connection, [plan.watch for plan in plans])
        plans = [plan for plan in plans if plan.watch.id in written]
        scores.save(connection, (each for plan in plans for each in plan.judged))
        watches.save_subjects(connection, [each for plan in plans for each in _trimmed(connection, plan)])
        raised = alerts.amend(connection, [(plan.watch, plan.amendments) for plan in plans], time.time())
        notifications.add(connection, ((alert, receiver) for alert in raised for receiver in receivers))
    return written


def step(db: Database, ids: Sequence[int], receivers: Sequence[str], listening_since: float) -> list[int]:
    """Take these watches one step on. Returns the ids of those that are not up to date then."""
    now = time.time()
    with db.read() as connection:
        plans = [
            _Planner(connection, each, now).plan(listening_since) for each in _situations(connection, ids)
        ]
    writing = [plan for plan in plans if plan.updates or plan.amendments]
    written = _write(db, writing, receivers) if writing else set()
    overtaken = {plan.watch.id for plan in writing} - written
    return [plan.watch.id for plan in plans if not plan.is_finished or plan.watch.id in overtaken]
