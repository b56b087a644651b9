"""Starting a watch, editing it and deleting it.

An edit keeps the watch's alerts, and each baseline whose reference it leaves alone. What it makes the watch
judge anew is history, and raises no alert.
"""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

from dibit_aggregator.answers.changes import bounds
from dibit_aggregator.answers.changes.alerts import Amendments
from dibit_aggregator.answers.changes.baselines import AnyBaseline
from dibit_aggregator.answers.changes.detector.baseline import Baseline
from dibit_aggregator.answers.changes.watches import Latest, Subject, SubjectProgress, Watch, WatchSettings
from dibit_aggregator.answers.display.table import counted
from dibit_aggregator.fold.retention import DAY
from dibit_aggregator.reads import references, windows
from dibit_aggregator.store import alerts, catalog, scores, traffic, watches
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.db import Connection
from dibit_aggregator.store.db.database import Database, Lock
from dibit_aggregator.store.erasing import log
from dibit_aggregator.store.history.buckets import WHOLE
from dibit_aggregator.store.watches import SubjectUpdate
from dibit_aggregator.watching.decisions.intervals import first_edge, revising
from dibit_protocol.errors import InputError, RefusedError
from dibit_protocol.time_text import show_duration
from dibit_protocol.values import MAX_TIME, MIN_TIME

ANY_LENGTH = 0
"""An `every` that leaves the choice to the aggregator."""

_MOST_WATCHES = 16


def unjudged(settings: WatchSettings, reason: str) -> SubjectProgress:
    """Of a subject that has no baseline."""
    return SubjectProgress(warnings=[reason], since=first_edge(settings), until=first_edge(settings))


def freeze(
    connection: Connection, stream: Stream, sensor: str, settings: WatchSettings
) -> tuple[SubjectProgress, Baseline | None]:
    """A new subject's progress and baseline. Without a baseline, its warning says why."""
    try:
        baseline, warnings = references.fit(
            connection,
            stream,
            sensor or None,
            settings.learned(sensor or None),
            settings.every,
            sensitivity=settings.sensitivity,
        )
    except InputError as error:
        return unjudged(settings, str(error)), None
    return described(unjudged(settings, ""), baseline, warnings, settings), baseline


def described(
    progress: SubjectProgress, baseline: AnyBaseline, warnings: list[str], settings: WatchSettings
) -> SubjectProgress:
    """With all that it says of its baseline."""
    rate = baseline.false_alarm_rate(settings.sensitivity)
    return replace(
        progress, warnings=warnings, rows=baseline.rows, width=baseline.width, false_alarm_rate=rate
    )


def last_score(connection: Connection, subject: int, until: float) -> Latest | None:
    """Of those that begin before `until`. Its age is that of its rows."""
    for last in scores.last_before(connection, subject, until, 1):
        return Latest(last.start, last.stop, None if last.state == "unknown" else last.score, last.causes)
    return None


def too_many_sensors(stream: Stream) -> str:
    channels = len(stream.channels)
    return (
        f"A watch judges at most {counted(bounds.most_subjects(channels), 'sensor')} of "
        f"{counted(channels, 'channel')}. Spread the sensors over several streams, or watch them as a whole."
    )


def check_work(connection: Connection, stream: Stream, sensors: list[str], settings: WatchSettings) -> None:
    """One reference has bounds of its own. This is for those of many sensors together."""
    room = bounds.MOST_STARTING_WORK
    for done, sensor in enumerate(sensors if len(sensors) > 1 else []):
        of = windows.find_series(connection, stream, sensor)
        room -= references.work_to_fit(connection, stream, of, settings.healthy, settings.every)
        if room < 0:
            raise InputError(
                f"This reference is too long for {len(sensors):,} sensors: one request can learn it for "
                f"{done:,} of them. Shorten it, or lengthen every."
            )


def _subjects_wanted(connection: Connection, stream: Stream, settings: WatchSettings) -> list[str]:
    """Their sensors."""
    if not settings.each_sensor:
        # This refuses a sensor that the stream lacks.
        windows.find_series(connection, stream, settings.sensor)
        return [settings.sensor or WHOLE]
    if stream.layout:
        raise InputError(f'"{stream.name}" is an array, whose sensors share their rows. Watch it as a whole.')
    if settings.sensor is not None:
        raise InputError("A watch is for one sensor or for each sensor, not both.")
    sensors = [each.sensor for each in traffic.describe_sensors(connection, stream)]
    if not sensors:
        raise InputError(f'The stream "{stream.name}" has no sensors yet, and so no reference.')
    if len(sensors) > bounds.most_subjects(len(stream.channels)):
        raise InputError(too_many_sensors(stream))
    return sensors


def _every(connection: Connection, stream: Stream, sensors: list[str], wanted: WatchSettings) -> int:
    every = wanted.every
    if every == ANY_LENGTH:
        check_work(connection, stream, sensors, wanted)
        every = max(
            references.choose_every(connection, stream, each or None, wanted.healthy) for each in sensors
        )
        every = min(every, DAY)
    if DAY % every:
        raise InputError(
            f"A watch's intervals begin at midnight in UTC, so a day must hold a whole number of them, and "
            f"{show_duration(every)} doesn't fit. Choose one such as 30s, 5m, 1h or 1d."
        )
    return every


def _with_beginning(connection: Connection, stream: Stream, wanted: WatchSettings) -> WatchSettings:
    """A reference with no beginning of its own begins with the stream's first row."""
    (since, until), *others = wanted.periods
    of = windows.find_series(connection, stream, None) if since == MIN_TIME else None
    if of is None:
        return wanted
    since = float(min(math.floor(of.earliest), until))
    return replace(wanted, reference=(since, wanted.reference[1]), periods=[(since, until), *others])


def _completed(
    connection: Connection, stream: Stream, wanted: WatchSettings, present: Watch | None
) -> WatchSettings:
    """While the reference stays, so do the stretches that were accepted, and a length that was left open."""
    wanted = _with_beginning(connection, stream, wanted)
    wanted = replace(wanted, channels=references.with_present_names(stream, wanted.healthy).channels)
    if present is None or present.settings.periods != wanted.periods:
        return wanted
    return replace(wanted, every=wanted.every or present.settings.every, accepted=present.settings.accepted)


class Learned(NamedTuple):
    """What a subject is to judge by."""

    progress: SubjectProgress
    """Only what it says of the baseline counts."""
    baseline: Baseline | None
    """None leaves the stored one, if there is any."""
    since: float = MAX_TIME + 1
    """The scores from here on are to be made anew."""


def _has_same_reference(before: WatchSettings, after: WatchSettings, sensor: str) -> bool:
    return before.every == after.every and before.learned(sensor or None) == after.learned(sensor or None)


def _learn_again(
    connection: Connection, stream: Stream, subject: Subject, before: WatchSettings, settings: WatchSettings
) -> Learned:
    """For a subject whose reference stays. Its rows may be merged by now, so its baseline stays too."""
    baseline = watches.baseline_of(connection, subject.id)
    if baseline.false_alarm_rate(settings.sensitivity) is None:
        # It is of release 1.1, and gives way to today's kind where the rows allow.
        progress, newer = freeze(connection, stream, subject.sensor, settings)
        if newer:
            return Learned(progress, newer, -MAX_TIME)
    if settings.sensitivity == before.sensitivity:
        return Learned(subject.progress, None)
    outdated = references.warnings(stream, baseline, before.sensitivity)
    warnings = [each for each in subject.progress.warnings if each not in outdated]
    warnings += references.warnings(stream, baseline, settings.sensitivity)
    return Learned(described(subject.progress, baseline, warnings, settings), None, -MAX_TIME)


def _learn(
    connection: Connection, stream: Stream, wanted: WatchSettings, present: Watch | None
) -> tuple[WatchSettings, dict[str, Learned]]:
    sensors = _subjects_wanted(connection, stream, wanted)
    settings = replace(wanted, every=_every(connection, stream, sensors, wanted))
    learned = {}
    if present:
        for subject in watches.subjects_of(connection, ids=[present.id])[present.id]:
            stays = subject.sensor in sensors and _has_same_reference(
                present.settings, settings, subject.sensor
            )
            if stays and subject.progress.rows:
                learned[subject.sensor] = _learn_again(
                    connection, stream, subject, present.settings, settings
                )
    new = [sensor for sensor in sensors if sensor not in learned]
    check_work(connection, stream, new, settings)
    for sensor in new:
        learned[sensor] = Learned(*freeze(connection, stream, sensor, settings), -MAX_TIME)
    if not any(each.progress.rows for each in learned.values()):
        raise InputError(learned[sensors[0]].progress.warnings[0])
    return settings, learned


def _named(connection: Connection, stream: Stream, name: str) -> Watch | None:
    return next((each for each in watches.find(connection, stream.name) if each.name == name), None)


def create(db: Database, stream: Stream, name: str, wanted: WatchSettings) -> None:
    """Saying the same again changes nothing. Other settings edit the watch of that name."""
    while True:
        with db.read() as connection:
            present = _named(connection, stream, name)
            settings = _completed(connection, stream, wanted, present)
            if present and present.settings == settings:
                return
            settings, learned = _learn(connection, stream, settings, present)
            erasures = log.count(connection, stream.id)
        if save(db, stream, name, present, erasures, settings, learned):
            return


def edit(
    db: Database,
    stream: Stream,
    name: str,
    change: Callable[[WatchSettings], WatchSettings],
    forget_accepted: bool = False,
) -> None:
    """`change` makes the new settings from the present ones."""
    while True:
        with db.read() as connection:
            present = watches.require(connection, stream, name)
            settings = _completed(connection, stream, change(present.settings), present)
            if forget_accepted or settings.periods != present.settings.periods:
                settings = replace(settings, accepted=[])
            if present.settings == settings:
                return
            settings, learned = _learn(connection, stream, settings, present)
            erasures = log.count(connection, stream.id)
        if save(db, stream, name, present, erasures, settings, learned):
            return


def save(
    db: Database,
    stream: Stream,
    name: str,
    read: Watch | None,
    erasures: int,
    settings: WatchSettings,
    learned: Mapping[str, Learned],
) -> bool:
    """`learned` has all its subjects. It comes from a snapshot with the watch `read` and so many `erasures`.

    False if either has changed since, and then it must be learned again.
    """
    with db.write() as connection:
        db.lock(connection, Lock.STREAM, [stream.name])
        if catalog.require(connection, stream.name).id != stream.id:
            raise RefusedError(f'The stream "{stream.name}" was deleted meanwhile.', 404)
        present = _named(connection, stream, name)
        if (present and (present.id, present.settings)) != (read and (read.id, read.settings)):
            return False
        if log.count(connection, stream.id) != erasures:
            return False
        if present:
            _revise(connection, present, settings, learned)
            return True
        if len(watches.find(connection, stream.name)) >= _MOST_WATCHES:
            raise RefusedError(f"A stream has at most {_MOST_WATCHES} watches. Delete one first.", 409)
        watch = watches.add(connection, stream, name, settings, time.time())
        updates = (
            SubjectUpdate(watch, Subject(0, sensor, each.progress), each.baseline)
            for sensor, each in learned.items()
        )
        watches.save_subjects(connection, updates)
        return True


def _revise(
    connection: Connection, present: Watch, settings: WatchSettings, learned: Mapping[str, Learned]
) -> None:
    watch = present._replace(settings=settings)
    stored = {each.sensor: each for each in watches.subjects_of(connection, ids=[watch.id])[watch.id]}
    furthest = max(each.progress.until for each in stored.values())
    has_same_intervals = (present.settings.periods, present.settings.every) == (
        settings.periods,
        settings.every,
    )
    updates = []
    for sensor, (new, baseline, since) in learned.items():
        key, _, progress = stored.get(sensor, Subject(0, sensor, new))
        scores.drop(connection, [(key, (since, MAX_TIME + 1))])
        progress = replace(
            progress,
            warnings=new.warnings,
            rows=new.rows,
            width=new.width,
            false_alarm_rate=new.false_alarm_rate,
            until=progress.until if key and progress.rows else furthest,
            since=progress.since if has_same_intervals else first_edge(settings),
        )
        latest = progress.latest if since > MAX_TIME else last_score(connection, key, since)
        updates.append(
            SubjectUpdate(watch, Subject(key, sensor, revising(progress, since, latest)), baseline)
        )
    watches.save_settings(connection, watch)
    watches.remove_subjects(connection, watch, kept=list(learned))
    watches.save_subjects(connection, updates)

    judged = {sensor or None for sensor, each in learned.items() if each.progress.rows}
    firing = alerts.by_watch(alerts.firing_in(connection, [watch.stream_id])).get(
        (watch.stream, watch.name), []
    )
    orphans = [each for each in firing if each.kind == "changed" and each.sensor not in judged]
    ended = Amendments(ended={each.id: max(furthest, each.started) for each in orphans})
    alerts.amend(connection, [(watch, ended)], time.time())


def delete(db: Database, stream_name: str, name: str) -> None:
    """With its scores and its alerts. Receivers hear that those which fired are resolved."""
    with db.write() as connection:
        db.lock(connection, Lock.STREAM, [stream_name])
        stream = catalog.require(connection, stream_name)
        watches.remove(connection, watches.require(connection, stream, name))
