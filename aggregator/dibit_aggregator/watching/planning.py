"""Working out one step of a watch: this reads what `decisions` needs, and collects what it decides.

The buckets beyond a subject's `bucket` show where to look, and an interval there is judged again if it has
more rows than its score counted, or if an array's sensor has filled in its rows late.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dibit_aggregator.answers.changes import bounds
from dibit_aggregator.answers.changes.alerts import Alert, Amendments
from dibit_aggregator.answers.changes.partition import Partition
from dibit_aggregator.answers.changes.results import Change
from dibit_aggregator.answers.changes.watches import Sender, Stray, Subject, SubjectProgress, Watch
from dibit_aggregator.answers.shapes import Period
from dibit_aggregator.reads import changes, references
from dibit_aggregator.store import alerts, scores, watches
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.db import Connection
from dibit_aggregator.store.history import buckets, news, totals
from dibit_aggregator.store.scores import Judged
from dibit_aggregator.store.watches import SubjectUpdate
from dibit_aggregator.watching import managing
from dibit_aggregator.watching.decisions import clocks, episodes, intervals, schedule, states
from dibit_aggregator.watching.decisions.silence import silences
from dibit_protocol.time_text import show_time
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
    dropped: list[tuple[int, Period]] = field(default_factory=list)
    """Subjects, each with a period whose scores no longer hold."""
    trimmed: dict[int, int] = field(default_factory=dict)
    """The subjects whose oldest scores are to go, and how many each keeps."""
    watched: set[str] = field(default_factory=set)
    waiting: dict[str, schedule.Waiting] = field(default_factory=dict)
    """By sensor, what its subject waits for."""
    due: float = math.inf
    """When a score grows old, or a stray sensor needs another look."""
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
        self._strays: set[str | None] = set()
        """The sensors whose clock has an alert, which stands in the place of one for silence."""
        self._plan = Plan(situation.watch, watched={each.name for each in self._senders})

    def plan(self, listening_since: float) -> Plan:
        situation = self._situation
        plan = self._plan
        stored = {each.sensor: each for each in situation.subjects}
        sensors = stored.keys() | plan.watched if self._settings.each_sensor else stored.keys()

        def judged_until(sensor: str) -> float:
            return stored[sensor].progress.until if sensor in stored else -math.inf

        for subject in situation.subjects:
            self._strays |= {name for name, stray in subject.progress.strays.items() if stray.has_alert}
        # The furthest behind first, so that where the room runs out each subject still gets its turn.
        for sensor in sorted(sensors, key=judged_until):
            if plan.work >= self._room:
                plan.is_finished = False
                break
            self._advance(sensor, stored.get(sensor))
        senders = [each for each in self._senders if each.name not in self._strays]
        firing = [each for each in situation.firing if each.sensor not in self._strays]
        plan.amendments.add(silences(self._watch, senders, firing, self._now, listening_since))
        return plan

    def _senders_of(self, sensor: str) -> list[Sender]:
        """All that have a part in a subject, retired or not."""
        senders = self._situation.senders
        if not sensor:
            return list(senders.values())
        return [senders[sensor]] if sensor in senders else []

    def _is_retired(self, sensor: str) -> bool:
        return all(each.retired is not None for each in self._senders_of(sensor))

    def _advance(self, sensor: str, subject: Subject | None) -> None:
        of = self._situation.series.get(sensor)
        progress = subject.progress if subject else None
        judged_before = len(self._plan.judged)
        if of:
            new = news.after(self._connection, of, progress.bucket if progress else 0)
            has_more_reference = new.earliest is not None and new.earliest < self._settings.reference[1]
            if subject and subject.progress.rows:
                progress = self._follow(of, subject, new)
            elif subject is None or has_more_reference:
                self._freeze(of, subject, new)
                return
        elif subject and subject.progress.is_revising:
            # All its rows are erased.
            self._reconcile(subject, [], [], is_appended=False)
            progress = intervals.after_revising(subject.progress)
        if subject and progress:
            progress = self._with_circumstances(subject._replace(progress=progress))
            if progress != subject.progress or len(self._plan.judged) > judged_before:
                self._plan.updates.append(SubjectUpdate(self._watch, subject._replace(progress=progress)))

    def _with_circumstances(self, subject: Subject) -> SubjectProgress:
        """With what a report needs to know of the subject's stream and sensors."""
        key, sensor, progress = subject
        stream = self._situation.stream
        senders = self._senders_of(sensor)
        active = [each for each in senders if each.name in self._plan.watched]
        width = progress.width
        if progress.rows and not width:
            width = watches.baseline_of(self._connection, key).width
        added = stream.channels[width:] if width else []
        pause = max((each.pause for each in active), default=0)
        if self._is_retired(sensor):
            # No recovery will ever end it.
            for alert in self._situation.firing:
                if alert.kind == "changed" and alert.sensor == (sensor or None):
                    self._plan.amendments.ended[alert.id] = max(progress.until, alert.started)
        return replace(
            progress,
            width=width,
            current_warnings=states.current_warnings(self._settings, active, added),
            held=pause + intervals.USUAL_PAUSE + (stream.layout.wait if stream.layout else 0),
            is_retired=self._is_retired(sensor),
        )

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

    def _follow(self, of: buckets.SeriesInfo, subject: Subject, new: news.News) -> SubjectProgress:
        """Of a subject that has a baseline."""
        every = self._settings.every
        active = [each for each in self._senders_of(subject.sensor) if each.name in self._plan.watched]
        limit = clocks.present_limit(self._settings, of.latest, active, self._now)
        if limit < of.latest:
            newest = buckets.newest_by_width(self._connection, of, limit).values()
            first = intervals.first_edge(self._settings)
            of = of._replace(latest=max(newest, default=first))
            if subject.progress.until > max(intervals.end_of(limit, every), first):
                return self._step_back(subject, max(of.latest // every * every, first))
            self._plan.due = min(self._plan.due, self._now + max(every, intervals.USUAL_PAUSE))

        progress = self._judge(of, subject, active, new)
        expires = intervals.expiry_of(progress.latest, every) if progress.latest else math.inf
        if self._now < expires:
            self._plan.due = min(self._plan.due, expires)
        present = clocks.Present(of.latest, limit, expires)
        return replace(progress, strays=self._follow_strays(of, subject, present))

    def _step_back(self, subject: Subject, edge: float) -> SubjectProgress:
        """What was judged from `edge` on had come from a clock that ran ahead."""
        key, sensor, progress = subject
        plan = self._plan
        plan.dropped.append((key, (edge, MAX_TIME + 1)))
        stored = alerts.changes_after(self._connection, self._watch, sensor, edge)
        plan.amendments.add(clocks.stepped_back(stored, edge))
        plan.is_finished = False
        latest = managing.last_score(self._connection, key, edge)
        return replace(progress, since=min(progress.since, edge), until=edge, latest=latest, revised=edge)

    def _judge(
        self, of: buckets.SeriesInfo, subject: Subject, senders: list[Sender], new: news.News
    ) -> SubjectProgress:
        key, sensor, progress = subject
        plan = self._plan
        every = self._settings.every
        since = intervals.resume_at(progress, every, new.earliest)
        partition, horizon, straddle = self._partition(of, max(since, progress.since), progress.since)
        is_whole = of.latest < horizon
        is_full = is_whole and bool(partition.rows[-1:].sum() >= progress.rows)
        arrived = intervals.arrivals(of.latest, senders, self._newest, is_full)
        complete = intervals.complete_until(arrived, every, self._now)

        first = float(partition.edges[0])
        is_beyond_scores = progress.latest is not None and progress.latest.stop <= first
        stored = [] if is_beyond_scores else scores.counted_from(self._connection, key, first)
        late_rows, void = self._late_values(progress, new, partition)
        counted = [(start, rows) for start, rows in stored if not (void and void[0] <= start < void[1])]
        if straddle:
            counted.append((first, straddle.rows_to_discount(progress, every)))
        work = bounds.to_judge(self._channels, partition.bucket_counts)
        stale = intervals.stale(partition, counted, min(complete, horizon), work, self._room - plan.work)
        goes_on = not stale.is_all or (not is_whole and horizon < complete)
        plan.is_finished &= not goes_on

        progress = replace(progress, late_rows=late_rows)
        if len(stale.places) or since < progress.until or goes_on or progress.is_revising:
            progress = replace(progress, until=stale.until, bucket=new.bucket)
        if void:
            plan.dropped.append((key, void))
        judged = self._score(subject, partition, stale.places)
        is_appended = not judged or all(start < judged[0].start for start, _ in stored)
        if judged:
            plan.work += _PER_SUBJECT + int(work[stale.places].sum())
            progress = self._noted(subject._replace(progress=progress), judged, arrived, is_appended)
            if straddle and judged[0].start == first:
                progress = _with_straddle(progress, straddle)

        revised = progress.revised if progress.is_revising else None
        if revised is None:
            if judged and episodes.may_amend(judged, is_appended, self._situation.firing, sensor or None):
                self._reconcile(subject, judged, judged, is_appended)
        elif not goes_on or stale.until > revised:
            self._reconcile(subject, judged, [each for each in judged if each.stop > revised], False)
            progress = intervals.after_revising(progress)
        # Intervals with no rows are passed over without a write, and wait for nothing.
        waiting = schedule.waiting(
            arrived, every, progress.since, max(stale.until, progress.until), self._now
        )
        plan.waiting |= {each.name: waiting for each in senders}
        return progress

    def _partition(
        self, of: buckets.SeriesInfo, since: float, first: float
    ) -> tuple[Partition, float, intervals.Straddle | None]:
        """The intervals from `since` on, and a horizon: those that end after it may lack buckets."""
        every = self._settings.every
        length = _LISTED * every
        while True:
            horizon = since + length if since + length <= of.latest else math.inf
            touching = buckets.listed(self._connection, of, since, min(horizon, of.latest))
            earlier = intervals.widened(since, touching, every, first)
            if earlier < since:
                since = earlier
                continue
            straddle = None
            if since == intervals.first_edge(self._settings):
                touching, straddle = intervals.drawn_in(touching, every, since)
            partition = intervals.divide(touching, since, every)
            is_enough = len(touching.ids) >= _LISTED and partition.edges[1:].min(initial=math.inf) <= horizon
            if is_enough or horizon == math.inf:
                return partition, horizon, straddle
            length *= 4

    def _late_values(
        self, progress: SubjectProgress, new: news.News, partition: Partition
    ) -> tuple[int, Period | None]:
        """How many rows have come late to an array, and the intervals whose scores they have made void."""
        stream = self._situation.stream
        if not stream.layout or new.earliest is None:
            return progress.late_rows, None
        late = [each for each in totals.incidents(self._connection, stream) if not each.against]
        rows = sum(each.rows for each in late)
        period = intervals.gained_values(late, new.earliest) if rows != progress.late_rows else None
        if period is None:
            return rows, None
        edges = partition.edges
        return rows, (float(edges[edges <= period[0]].max(initial=edges[0])), period[1])

    def _score(self, subject: Subject, partition: Partition, places: Indices) -> list[Change]:
        if not len(places):
            return []
        stream = self._situation.stream
        settings = self._settings
        baseline = watches.baseline_of(self._connection, subject.id)
        judged = changes.judge(self._connection, stream, baseline, partition, places, settings.sensitivity)
        accepted = settings.accepted_for(subject.sensor or None)
        return [episodes.unless_accepted(each, accepted) for each in judged]

    def _noted(
        self, subject: Subject, judged: list[Change], arrived: intervals.Arrivals, is_appended: bool
    ) -> SubjectProgress:
        """`is_appended` says that these intervals come after all that the subject has scores for."""
        key, _, progress = subject
        settings = self._settings
        self._plan.judged += [Judged(self._situation.stream.id, key, each) for each in judged]
        subjects = max(len(self._senders), 1) if settings.each_sensor else 1
        kept = max(KEPT_SCORES // subjects, FEWEST_KEPT_SCORES)
        if not is_appended or intervals.is_time_to_trim(progress.latest, judged[-1], settings.every, kept):
            self._plan.trimmed[key] = kept
        expires = intervals.expiry(
            judged[-1].stop, arrived.latest, arrived.heard, arrived.pause, settings.every
        )
        return replace(progress, latest=intervals.latest_of(progress.latest, judged[-1], expires))

    def _reconcile(
        self, subject: Subject, judged: list[Change], news: list[Change], is_appended: bool
    ) -> None:
        key, sensor, progress = subject
        if self._is_retired(sensor):
            return
        connection = self._connection
        first = judged[0].start if judged else MAX_TIME + 1
        needed = episodes.look_back(self._settings.consecutive)
        stored = scores.last_before(connection, key, first, needed)
        since = stored[0].start if len(stored) == needed else -MAX_TIME
        if not is_appended:
            stored += scores.all_from(connection, key, first)
        revised = None if progress.has_lost_rows else progress.revised
        evidence = episodes.Evidence(episodes.replaced(stored, judged), since, news, revised)
        raised = alerts.changes_after(connection, self._watch, sensor, since)
        self._plan.amendments.add(episodes.reconcile(self._settings, sensor or None, evidence, raised))

    def _follow_strays(
        self, of: buckets.SeriesInfo, subject: Subject, present: clocks.Present
    ) -> dict[str, Stray]:
        """Raises the alerts of those whose time is up."""
        settings = self._settings
        plan = self._plan
        strays = {}
        for sender in self._senders_of(subject.sensor):
            fault = clocks.fault_of(settings, sender, present, self._now)
            if fault is None:
                self._strays.discard(sender.name)
                continue
            stray = clocks.followed(
                settings, sender, fault, subject.progress.strays.get(sender.name), present
            )
            if sender.name not in self._strays:
                may_hide_fault = clocks.may_hide_fault(
                    sender, stray, present, subject.progress.since, self._now
                )
                shown = self._glance(of, subject, sender) if may_hide_fault else []
                if shown or stray.has_alert:
                    stray = replace(stray, has_alert=True)
                    plan.amendments.add(clocks.alert_for(sender, fault, stray, shown, self._situation.firing))
                    self._strays.add(sender.name)
            strays[sender.name] = stray
            plan.due = min(plan.due, clocks.next_look(settings, sender, stray, self._now))
        return strays

    def _glance(self, of: buckets.SeriesInfo, subject: Subject, sender: Sender) -> list[str]:
        """The causes, if the last intervals that a sensor has sent would fire an alert. Nothing is kept."""
        if sender.name not in self._plan.watched:
            return []
        every = self._settings.every
        until = ((sender.reached or 0) + 1) // every * every
        edges = until + every * np.arange(-self._settings.consecutive, 1.0)
        partition = Partition.of(edges, buckets.listed(self._connection, of, edges[0], until), every)
        self._plan.work += int(bounds.to_judge(self._channels, partition.bucket_counts).sum())
        judged = self._score(subject, partition, np.flatnonzero(partition.rows))
        is_fault = len(judged) == self._settings.consecutive and all(each.alarm for each in judged)
        return judged[-1].causes if is_fault else []


def _with_straddle(progress: SubjectProgress, straddle: intervals.Straddle) -> SubjectProgress:
    beginning = "The history is merged across the reference's end"
    warning = (
        f"{beginning}, so the rows up to {show_time(straddle.latest)} are judged together with those from "
        f"{show_time(straddle.earliest)} on. A small change there may not show."
    )
    others = [each for each in progress.warnings if not each.startswith(beginning)]
    return replace(progress, warnings=[*others, warning])
