"""Starting a watch and deleting it."""

import math
import time
from collections.abc import Iterable
from dataclasses import replace

from dibit_aggregator.answers.changes import bounds
from dibit_aggregator.answers.changes.baseline import Baseline
from dibit_aggregator.answers.changes.watches import Subject, SubjectProgress, Watch, WatchSettings
from dibit_aggregator.answers.display.table import counted
from dibit_aggregator.fold.retention import DAY
from dibit_aggregator.reads import references, windows
from dibit_aggregator.store import catalog, traffic, watches
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.db import Connection
from dibit_aggregator.store.db.database import Database, Lock
from dibit_aggregator.store.history.buckets import WHOLE
from dibit_aggregator.store.watches import SubjectUpdate
from dibit_aggregator.watching.decisions.intervals import first_edge
from dibit_protocol.errors import InputError, RefusedError
from dibit_protocol.time_text import show_duration
from dibit_protocol.values import MIN_TIME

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
            settings.healthy,
            settings.every,
            sensitivity=settings.sensitivity,
        )
    except InputError as error:
        return unjudged(settings, str(error)), None
    first = first_edge(settings)
    rate = baseline.false_alarm_rate(settings.sensitivity)
    progress = SubjectProgress(
        warnings=warnings, rows=baseline.rows, false_alarm_rate=rate, since=first, until=first
    )
    return progress, baseline


def too_many_sensors(stream: Stream) -> str:
    channels = len(stream.channels)
    return (
        f"A watch judges at most {counted(bounds.most_subjects(channels), 'sensor')} of "
        f"{counted(channels, 'channel')}. Spread the sensors over several streams, or watch them as a whole."
    )


def _check_work(connection: Connection, stream: Stream, sensors: list[str], settings: WatchSettings) -> None:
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
        _check_work(connection, stream, sensors, wanted)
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


def _exists(present: Iterable[Watch], name: str, wanted: WatchSettings) -> bool:
    return any(
        each.name == name and wanted in (each.settings, replace(each.settings, every=ANY_LENGTH))
        for each in present
    )


def create(db: Database, stream: Stream, name: str, wanted: WatchSettings) -> None:
    """Saying the same again changes nothing. Other settings replace the watch of that name."""
    with db.read() as connection:
        wanted = _with_beginning(connection, stream, wanted)
        wanted = replace(wanted, channels=references.with_present_names(stream, wanted.healthy).channels)
        if _exists(watches.find(connection, stream.name), name, wanted):
            return
        sensors = _subjects_wanted(connection, stream, wanted)
        settings = replace(wanted, every=_every(connection, stream, sensors, wanted))
        _check_work(connection, stream, sensors, settings)
        frozen = {sensor: freeze(connection, stream, sensor, settings) for sensor in sensors}
    if not any(baseline for _, baseline in frozen.values()):
        first_progress, _ = frozen[sensors[0]]
        raise InputError(first_progress.warnings[0])

    with db.write() as connection:
        db.lock(connection, Lock.STREAM, [stream.name])
        if catalog.require(connection, stream.name).id != stream.id:
            raise RefusedError(f'The stream "{stream.name}" was deleted meanwhile.', 404)
        present = watches.find(connection, stream.name)
        if _exists(present, name, wanted):
            return
        if sum(each.name != name for each in present) >= _MOST_WATCHES:
            raise RefusedError(f"A stream has at most {_MOST_WATCHES} watches. Delete one first.", 409)
        for each in present:
            if each.name == name:
                watches.remove(connection, each)
        watch = watches.add(connection, stream, name, settings, time.time())
        updates = (
            SubjectUpdate(watch, Subject(0, sensor, progress), baseline)
            for sensor, (progress, baseline) in frozen.items()
        )
        watches.save_subjects(connection, updates)


def delete(db: Database, stream_name: str, name: str) -> None:
    """With its scores and its alerts. Receivers hear that those which fired are resolved."""
    with db.write() as connection:
        db.lock(connection, Lock.STREAM, [stream_name])
        stream = catalog.require(connection, stream_name)
        watches.remove(connection, watches.require(connection, stream, name))
