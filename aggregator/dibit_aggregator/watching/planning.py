"""Working out one step of a watch: this reads what `decisions` needs, and collects what it decides.

The buckets beyond a subject's `bucket` show where to look, and an interval there is judged again if it has
more rows than its score counted.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from dibit_aggregator.answers.changes import bounds
from dibit_aggregator.answers.changes.alerts import Alert, Amendments
from dibit_aggregator.answers.changes.partition import Partition
from dibit_aggregator.answers.changes.results import Change
from dibit_aggregator.answers.changes.watches import Sender, Subject, SubjectProgress, Watch
from dibit_aggregator.reads import changes, references
from dibit_aggregator.store import alerts, scores, watches
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.db import Connection
from dibit_aggregator.store.history import buckets, news
from dibit_aggregator.store.scores import Judged
from dibit_aggregator.store.watches import SubjectUpdate
from dibit_aggregator.watching import managing
from dibit_aggregator.watching.decisions import episodes, intervals, schedule
from dibit_aggregator.watching.decisions.silence import silences
from dibit_protocol.values import MAX_TIME, Indices

KEPT_SCORES, FEWEST_KEPT_SCORES = 10_000, 1000
"""The scores that a watch's subjects share, and those that each subject keeps however many there are."""

# A step lists the buckets of this many intervals, and this many buckets at least, and not all that remain.
_LISTED = 2000
# The work of judging anything at all for a subject.
_PER_SUBJECT = 4096


class Situation(NamedTuple):
    """All that is known of a watch without reading buckets or scores."""

    watch: Watch
    stream: Stream
    subjects: list[Subject]
    series: dict[str, buckets.SeriesInfo]
    senders: dict[str, Sender]
    firing: list[Alert]


@dataclass
class Plan:
    """What one step of a watch is to write, and what it then waits for."""

    watch: Watch
    updates: list[SubjectUpdate] = field(default_factory=list)
    judged: list[Judged] = field(default_factory=list)
    amendments: Amendments = field(default_factory=Amendments)
    trimmed: dict[int, int] = field(default_factory=dict)
    """The subjects whose oldest scores are to go, and how many each keeps."""
    watched: set[str] = field(default_factory=set)
    waiting: dict[str, schedule.Waiting] = field(default_factory=dict)
    """By sensor, what its subject waits for."""
    work: int = 0
    is_finished: bool = True


class Planner:
    """`room` is the work that it may do, beyond one interval or one reference."""

    def __init__(self, connection: Connection, situation: Situation, now: float, room: int) -> None:
        self._connection = connection
        self._situation = situation
        self._now = now
        self._room = room
        self._watch = situation.watch
        self._settings = situation.watch.settings
        self._channels = len(situation.stream.channels)
        self._newest = {sensor: each.latest for sensor, each in situation.series.items()}
        self._senders = intervals.watched(self._settings, situation.senders.values(), self._newest)
        self._baselines = sum(each.progress.rows > 0 for each in situation.subjects)
        self._plan = Plan(situation.watch, watched={each.name for each in self._senders})

    def plan(self, listening_since: float) -> Plan:
        situation = self._situation
        plan = self._plan
        stored = {each.sensor: each for each in situation.subjects}
        if self._settings.each_sensor:
            senders_of = {each.name: [each] for each in self._senders}
        else:
            senders_of = dict.fromkeys(stored, self._senders)

        def judged_until(sensor: str) -> float:
            return stored[sensor].progress.until if sensor in stored else -math.inf

        # The furthest behind first, so that where the room runs out each subject still gets its turn.
        for sensor in sorted(senders_of.keys() & situation.series.keys(), key=judged_until):
            if plan.work >= self._room:
                plan.is_finished = False
                break
            self._advance(situation.series[sensor], stored.get(sensor), senders_of[sensor])
        plan.amendments.add(
            silences(self._watch, self._senders, situation.firing, self._now, listening_since)
        )
        return plan

    def _advance(self, of: buckets.SeriesInfo, subject: Subject | None, senders: list[Sender]) -> None:
        new = news.after(self._connection, of, subject.progress.bucket if subject else 0)
        has_more_reference = new.earliest is not None and new.earliest < self._settings.reference[1]
        if subject and subject.progress.rows:
            self._judge(of, subject, senders, new)
        elif subject is None or has_more_reference:
            self._freeze(of, subject, new)

    def _freeze(self, of: buckets.SeriesInfo, subject: Subject | None, new: news.News) -> None:
        connection = self._connection
        stream = self._situation.stream
        settings = self._settings
        if self._baselines >= bounds.most_subjects(self._channels):
            baseline = None
            progress = managing.unjudged(settings, managing.too_many_sensors(stream))
        else:
            progress, baseline = managing.freeze(connection, stream, of.sensor, settings)
            self._plan.work += references.work_to_fit(
                connection, stream, of, settings.healthy, settings.every
            )
        if baseline:
            self._baselines += 1
            self._plan.is_finished = False
        else:
            progress = replace(progress, bucket=new.bucket)
        frozen = Subject(subject.id if subject else 0, of.sensor, progress)
        self._plan.updates.append(SubjectUpdate(self._watch, frozen, baseline))

    def _judge(self, of: buckets.SeriesInfo, subject: Subject, senders: list[Sender], new: news.News) -> None:
        key, sensor, progress = subject
        plan = self._plan
        every = self._settings.every
        since = intervals.resume_at(progress, every, new.earliest)
        partition, horizon = self._partition(of, max(since, progress.since), progress.since)
        is_whole = of.latest < horizon
        is_full = is_whole and bool(partition.rows[-1:].sum() >= progress.rows)
        arrived = intervals.arrivals(of.latest, senders, self._newest, is_full)
        complete = intervals.complete_until(arrived, every, self._now)
        counted = scores.counted_from(self._connection, key, float(partition.edges[0]))
        work = bounds.to_judge(self._channels, partition.bucket_counts)
        stale = intervals.stale(partition, counted, min(complete, horizon), work, self._room - plan.work)
        goes_on = not stale.is_all or (not is_whole and horizon < complete)
        plan.is_finished &= not goes_on

        if len(stale.places) or since < progress.until or goes_on:
            progress = replace(progress, until=stale.until, bucket=new.bucket)
            if len(stale.places):
                plan.work += _PER_SUBJECT + int(work[stale.places].sum())
                is_appended = all(start < partition.edges[stale.places[0]] for start, _ in counted)
                progress = self._score(Subject(key, sensor, progress), partition, stale.places, is_appended)
            plan.updates.append(SubjectUpdate(self._watch, Subject(key, sensor, progress)))
        # Intervals with no rows are passed over without a write, and wait for nothing.
        waiting = schedule.waiting(
            arrived, every, progress.since, max(stale.until, progress.until), self._now
        )
        plan.waiting |= {each.name: waiting for each in senders}

    def _partition(self, of: buckets.SeriesInfo, since: float, first: float) -> tuple[Partition, float]:
        """The intervals from `since` on, and a horizon: those that end after it may lack buckets."""
        every = self._settings.every
        length = _LISTED * every
        while True:
            horizon = since + length if since + length <= of.latest else math.inf
            touching = buckets.listed(self._connection, of, since, min(horizon, MAX_TIME))
            earlier = intervals.widened(since, touching, every, first)
            if earlier < since:
                since = earlier
                continue
            partition = intervals.divide(touching, since, every)
            is_enough = len(touching.ids) >= _LISTED and partition.edges[1:].min(initial=math.inf) <= horizon
            if is_enough or horizon == math.inf:
                return partition, horizon
            length *= 4

    def _score(
        self, subject: Subject, partition: Partition, places: Indices, is_appended: bool
    ) -> SubjectProgress:
        """`is_appended` says that these intervals come after all that the subject has scores for."""
        key, sensor, progress = subject
        stream = self._situation.stream
        settings = self._settings
        baseline = watches.baseline_of(self._connection, key)
        judged = changes.judge(self._connection, stream, baseline, partition, places, settings.sensitivity)
        self._plan.judged += [Judged(stream.id, key, each) for each in judged]
        if episodes.may_amend(judged, is_appended, self._situation.firing, sensor or None):
            self._reconcile(key, sensor, judged)
        subjects = len(self._senders) if settings.each_sensor else 1
        kept = max(KEPT_SCORES // subjects, FEWEST_KEPT_SCORES)
        if not is_appended or intervals.is_time_to_trim(progress.latest, judged[-1], settings.every, kept):
            self._plan.trimmed[key] = kept
        return replace(progress, latest=intervals.latest_of(progress.latest, judged[-1], self._now))

    def _reconcile(self, key: int, sensor: str, judged: list[Change]) -> None:
        connection = self._connection
        settings = self._settings
        # An interval's state depends on at most `consecutive` intervals from it on, so this one's is final.
        settled = scores.start_of_nth_before(connection, key, judged[0].start, settings.consecutive)
        since = -MAX_TIME if settled is None else settled
        known = episodes.replaced(scores.known_from(connection, key, since), judged)
        stored = alerts.changes_after(connection, self._watch, sensor, since)
        self._plan.amendments.add(episodes.reconcile(settings, sensor or None, known, stored, since))
