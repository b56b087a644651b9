"""What watches have found, as users read it."""

import time
from collections.abc import Container, Iterable
from dataclasses import replace

from dibit_aggregator.answers import alike
from dibit_aggregator.answers.changes.alerts import AlertInfo
from dibit_aggregator.answers.changes.results import Changes
from dibit_aggregator.answers.changes.watches import Standing, Subject, WatchInfo
from dibit_aggregator.answers.window import Window
from dibit_aggregator.store import alerts, notifications, scores, watches
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.db import Connection
from dibit_aggregator.store.history.buckets import WHOLE
from dibit_aggregator.watching.decisions import states
from dibit_protocol.errors import InputError
from dibit_protocol.values import listing

_BEHIND = "The watch is behind: it has yet to judge some of the rows that have come."


def _warned(subject: Subject, is_behind: bool) -> Subject:
    if not is_behind:
        return subject
    return subject._replace(
        progress=replace(subject.progress, warnings=[*subject.progress.warnings, _BEHIND])
    )


def describe(
    connection: Connection, stream: str | None = None, behind: Container[int] = ()
) -> list[WatchInfo]:
    """The watches of one stream or of all. `behind` has the ids of those that are."""
    subjects = watches.subjects_of(connection, stream)
    firing = alerts.by_watch(alerts.listed(connection, stream, Window(), firing=True))
    now = time.time()
    mutes = notifications.mutes(connection, now)
    described = []
    for watch in watches.find(connection, stream):
        own = [_warned(each, watch.id in behind) for each in subjects[watch.id]]
        info = states.describe(watch, own, firing.get((watch.stream, watch.name), []), now)
        warnings = alike.merged((each.sensor, text) for each in info.subjects for text in each.warnings)
        described.append(replace(info, muted_until=mutes.get((watch.stream, watch.name)), warnings=warnings))
    return described


def list_alerts(connection: Connection, stream: str | None, window: Window, firing: bool) -> list[AlertInfo]:
    mutes = notifications.mutes(connection, time.time())
    return [
        AlertInfo(
            **vars(each), muted_until=mutes.get((each.stream, each.watch)) if each.ended is None else None
        )
        for each in alerts.listed(connection, stream, window, firing)
    ]


def standings(described: Iterable[WatchInfo]) -> dict[str, Standing]:
    """For each stream that has watches, the standing of the gravest."""
    by_stream: dict[str, list[WatchInfo]] = {}
    for watch in described:
        by_stream.setdefault(watch.stream, []).append(watch)
    return {name: states.gravest(own) for name, own in by_stream.items()}


def sensor_standings(
    connection: Connection, stream: str | None, described: Iterable[WatchInfo]
) -> dict[tuple[str, str | None], Standing]:
    """By stream and sensor, the gravest of each that is judged on its own, or has an alert that fires."""
    own: dict[tuple[str, str | None], list[Standing]] = {}
    for watch in described:
        for subject in watch.subjects:
            own.setdefault((watch.stream, subject.sensor), []).append(subject)
    for alert in alerts.listed(connection, stream, Window(), firing=True):
        standing = Standing(state=alert.kind, score=None, causes=alert.causes)
        own.setdefault((alert.stream, alert.sensor), []).append(standing)
    return {key: states.gravest(standings) for key, standings in own.items()}


def history(
    connection: Connection,
    stream: Stream,
    name: str,
    window: Window,
    sensor: str | None,
    behind: Container[int] = (),
) -> Changes:
    """The intervals that a watch has judged and still keeps. Those with no rows are not among them."""
    watch = watches.require(connection, stream, name)
    subjects = {each.sensor: each for each in watches.subjects_of(connection, ids=[watch.id])[watch.id]}
    if sensor is None and len(subjects) == 1:
        [sensor] = subjects
    if sensor is None or sensor not in subjects:
        choice = f"Name one of its sensors: {listing(list(subjects))}"
        if WHOLE in subjects:
            choice = "Leave out the sensor"
        raise InputError(f'The watch "{name}" keeps no such scores. {choice}.')
    subject = _warned(subjects[sensor], watch.id in behind)
    return Changes(
        stream=stream.name,
        sensor=sensor or None,
        every=watch.settings.every,
        reference=watch.settings.reference,
        periods=watch.settings.periods,
        channels=watch.settings.channels,
        false_alarm_rate=subject.progress.false_alarm_rate,
        sensitivity=watch.settings.sensitivity,
        intervals=scores.in_window(connection, subject.id, window),
        warnings=subject.progress.warnings + subject.progress.current_warnings,
    )
