"""Revising what a watch has judged: a stretch is accepted as healthy, or its rows are gone."""

import math
from collections.abc import Collection
from dataclasses import replace

from dibit_aggregator.answers.changes.periods import MOST_PERIODS, joined
from dibit_aggregator.answers.changes.watches import Accepted, Subject, Watch, WatchSettings
from dibit_aggregator.answers.shapes import Period
from dibit_aggregator.answers.window import Window
from dibit_aggregator.reads import references, windows
from dibit_aggregator.store import alerts, catalog, scores, watches
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.db import Connection
from dibit_aggregator.store.db.database import Database
from dibit_aggregator.store.erasing import log
from dibit_aggregator.store.history import buckets
from dibit_aggregator.store.history.buckets import WHOLE
from dibit_aggregator.store.watches import SubjectUpdate
from dibit_aggregator.watching import managing
from dibit_aggregator.watching.decisions.intervals import revising
from dibit_aggregator.watching.managing import Learned
from dibit_protocol.errors import InputError
from dibit_protocol.time_text import show_duration, show_time
from dibit_protocol.values import MAX_TIME, MIN_TIME, listing

_HELD_ERASED = "Its reference held rows that were erased"


def accept(db: Database, stream: Stream, name: str, window: Window, sensor: str | None) -> None:
    """A window with no beginning begins with the alert that fires. Saying the same again changes nothing."""
    while True:
        with db.read() as connection:
            watch = watches.require(connection, stream, name)
            subjects = watches.subjects_of(connection, ids=[watch.id])[watch.id]
            chosen = _chosen(watch, subjects, sensor)
            period = _stretch(connection, watch, chosen, window)
            settings = _with_accepted(watch.settings, period, sensor)
            if settings == watch.settings:
                return
            learned = {each.sensor: Learned(each.progress, None) for each in subjects}
            learned |= _extend(connection, stream, watch.settings, chosen, period)
            erasures = log.count(connection, stream.id)
        if managing.save(db, stream, name, watch, erasures, settings, learned):
            return


def _chosen(watch: Watch, subjects: list[Subject], sensor: str | None) -> list[Subject]:
    judged = [each for each in subjects if each.progress.rows]
    chosen = [each for each in judged if sensor in (None, each.sensor)]
    if not chosen:
        names = [each.sensor for each in judged]
        choice = "Leave out the sensor" if WHOLE in names else f"Name one of {listing(names)}"
        raise InputError(f'The watch "{watch.name}" doesn\'t judge "{sensor}" by itself. {choice}.')
    return chosen


def _stretch(connection: Connection, watch: Watch, subjects: list[Subject], window: Window) -> Period:
    """Whole intervals, and only such as are judged, or it would accept whatever is yet to come."""
    since = window.since
    if since == MIN_TIME:
        sensors = {each.sensor or None for each in subjects}
        firing = alerts.firing_in(connection, [watch.stream_id])
        own = [each for each in firing if each.watch == watch.name and each.kind == "changed"]
        starts = [each.started for each in own if each.sensor in sensors]
        if not starts:
            raise InputError(f'The watch "{watch.name}" has no alert for a change. Say since when to accept.')
        since = min(starts)
    every = watch.settings.every
    judged_until = max(each.progress.until for each in subjects)
    start, stop = (
        (moment + every / 2) // every * every for moment in (since, min(window.until, judged_until))
    )
    if start >= stop:
        raise InputError(
            f"The stretch from {show_time(since)} holds no whole interval of {show_duration(every)} that the "
            f"watch has judged. It has come as far as {show_time(min(judged_until, MAX_TIME))}."
        )
    return float(start), float(stop)


def _with_accepted(settings: WatchSettings, period: Period, sensor: str | None) -> WatchSettings:
    own = joined([period, *((each.since, each.until) for each in settings.accepted if each.sensor == sensor)])
    if len(own) > MOST_PERIODS:
        raise InputError(f"A watch accepts at most {MOST_PERIODS} stretches. Give it a new reference.")
    accepted = [each for each in settings.accepted if each.sensor != sensor]
    accepted += [Accepted(since, until, sensor) for since, until in own]
    return replace(settings, accepted=sorted(accepted, key=lambda each: (each.since, each.sensor or "")))


def _extend(
    connection: Connection, stream: Stream, settings: WatchSettings, subjects: list[Subject], period: Period
) -> dict[str, Learned]:
    """Of those that have rows in the period. If one of them can't learn from it, none does."""
    names = [each.sensor for each in subjects]
    managing.check_work(connection, stream, names, replace(settings, periods=[period]))
    learned = {}
    for key, sensor, progress in subjects:
        of = buckets.find_series(connection, stream.id, sensor)
        if len(subjects) > 1 and not windows.choose(connection, of, Window(*period)).inside.total:
            continue
        baseline = watches.baseline_of(connection, key)
        reference = settings.learned(sensor or None)
        try:
            baseline, warnings = references.extend(
                connection,
                stream,
                sensor or None,
                baseline,
                reference,
                period,
                sensitivity=settings.sensitivity,
            )
        except InputError as error:
            whose = f' for "{sensor}"' if sensor else ""
            raise InputError(f"The stretch can't be accepted{whose}. {error}") from None
        warnings += [each for each in progress.warnings if each.startswith(_HELD_ERASED)]
        extended = managing.described(progress, baseline, warnings, settings)
        learned[sensor] = Learned(extended, baseline, period[0])
    if not learned:
        raise InputError(f"No sensor has rows from {show_time(period[0])} to {show_time(period[1])}.")
    return learned


def after_erasing(
    connection: Connection, stream: Stream, period: Period, sensor: str | None, losers: Collection[str]
) -> None:
    """`period` has the times of the first and last erased row, and `losers` the sensors that lost any."""
    first, last = period
    warning = (
        f"{_HELD_ERASED}, from {show_time(first)} to {show_time(last)}, and it still judges by what it "
        "learned from them. Delete the watch and start it again, or give it another reference."
    )
    for watch in watches.find(connection, stream.name):
        updates = []
        for key, own, progress in watches.subjects_of(connection, ids=[watch.id])[watch.id]:
            periods = watch.settings.learned(own or None).periods
            held = any(first < until and last >= since for since, until in periods)
            is_concerned = bool(progress.rows) and (own == WHOLE or own in losers)
            if held and is_concerned and warning not in progress.warnings:
                warned = replace(progress, warnings=[*progress.warnings, warning])
                updates.append(SubjectUpdate(watch, Subject(key, own, warned)))
        watches.save_subjects(connection, updates)
    judge_again(connection, stream, first, math.nextafter(last, math.inf), sensor)


def judge_again(
    connection: Connection, stream: Stream, since: float, until: float, sensor: str | None
) -> None:
    """For rows that are gone: a sensor's, or those of all. The caller holds the stream's lock."""
    for watch in watches.find(connection, stream.name):
        updates = []
        for key, own, progress in watches.subjects_of(connection, ids=[watch.id])[watch.id]:
            is_concerned = sensor is None or own in (WHOLE, sensor)
            void = scores.in_window(connection, key, Window(since, until)) if is_concerned else []
            # The scores of rows from the future may be gone already, while their alert still fires.
            if void or (is_concerned and progress.revised is not None and until > progress.until):
                start = void[0].start if void else since
                scores.drop(connection, [(key, (start, until))])
                latest = progress.latest
                if latest and latest.start < until:
                    latest = managing.last_score(connection, key, until)
                progress = replace(revising(progress, start, latest), has_lost_rows=True)
                updates.append(SubjectUpdate(watch, Subject(key, own, progress)))
        watches.save_subjects(connection, updates)
    catalog.wake_watches(connection, stream.id)
