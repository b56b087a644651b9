"""What watches have found, as users read it."""

from dibit_aggregator.answers.changes.results import Changes
from dibit_aggregator.answers.changes.watches import Standing, WatchInfo
from dibit_aggregator.answers.window import Window
from dibit_aggregator.store import alerts, scores, watches
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.db import Connection
from dibit_aggregator.store.history.buckets import WHOLE
from dibit_aggregator.watching.decisions import states
from dibit_protocol.errors import InputError
from dibit_protocol.values import listing


def describe(connection: Connection, stream: str | None = None) -> list[WatchInfo]:
    """The watches of one stream or of all, each with its state and its subjects'."""
    subjects = watches.subjects_of(connection, stream)
    firing = alerts.by_watch(alerts.listed(connection, stream, Window(), firing=True))
    return [
        states.describe(watch, subjects[watch.id], firing.get((watch.stream, watch.name), []))
        for watch in watches.find(connection, stream)
    ]


def standings(connection: Connection, stream: str | None = None) -> dict[str, Standing]:
    """For each stream that has watches, the standing of the gravest."""
    by_stream: dict[str, list[WatchInfo]] = {}
    for watch in describe(connection, stream):
        by_stream.setdefault(watch.stream, []).append(watch)
    return {name: states.gravest(own) for name, own in by_stream.items()}


def history(connection: Connection, stream: Stream, name: str, window: Window, sensor: str | None) -> Changes:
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
    subject = subjects[sensor]
    return Changes(
        stream=stream.name,
        sensor=sensor or None,
        every=watch.settings.every,
        reference=watch.settings.reference,
        sensitivity=watch.settings.sensitivity,
        intervals=scores.in_window(connection, subject.id, window),
        warnings=subject.progress.warnings,
    )
