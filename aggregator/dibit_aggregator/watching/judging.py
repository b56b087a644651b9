"""Bringing watches up to date: new and late rows become scores, and scores and silences become alerts.

Invariants:

- A step is worked out from one snapshot, and written only if the watch's revision is still the one that was
  read. So however many aggregators take the same step, one of them raises its alerts.
- The watches of one step share the fold, the reads of all but buckets and scores, and one transaction.
- A schedule knows of no row that its step didn't fold.
"""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from dibit_aggregator.answers.changes.watches import Sender, Subject
from dibit_aggregator.store import alerts, catalog, devices, notifications, scores, watches
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.db import Connection
from dibit_aggregator.store.db.database import Database, Lock
from dibit_aggregator.store.history import news
from dibit_aggregator.store.history.buckets import WHOLE
from dibit_aggregator.store.history.folding import Folder
from dibit_aggregator.store.watches import SubjectUpdate
from dibit_aggregator.watching.decisions.schedule import (
    LONGEST_SLEEP,
    Expected,
    Schedule,
    Waiting,
    array_due,
    is_urgent,
)
from dibit_aggregator.watching.decisions.silence import silent_sensors, with_removal
from dibit_aggregator.watching.planning import Plan, Planner, Situation


class Outcome(NamedTuple):
    watch_id: int
    work: int
    is_behind: bool
    """It has more to judge than the step had room for."""
    schedule: Schedule | None
    """None if it needs another step: it is behind, or somebody else wrote first."""


def step(
    db: Database, folder: Folder, ids: Sequence[int], receivers: Sequence[str], room: int
) -> list[Outcome]:
    """Take each of these watches that still exists one step on, with `room` for so much work."""
    with db.connect() as connection:
        streams = catalog.find(connection, watches.stream_names(connection, ids))
        before_fold = watches.senders_of(connection, [each.id for each in streams.values()])
    for error in folder.catch_up_all(list(streams.values())).values():
        raise error

    now = time.time()
    with db.read() as connection:
        situations = _situations(connection, ids)
        plans = [Planner(connection, each, now, room).plan(folder.listening_since) for each in situations]
        oldest_frames = news.waiting_since(
            connection, [each.stream.id for each in situations if each.stream.layout]
        )
    writing = [plan for plan in plans if plan.updates or plan.amendments]
    written = _write(db, writing, receivers) if writing else set()
    overtaken = {plan.watch.id for plan in writing} - written

    outcomes = []
    for situation, plan in zip(situations, plans, strict=True):
        key, stream = plan.watch.id, plan.watch.stream_id
        schedule = None
        if plan.is_finished and key not in overtaken:
            schedule = Schedule(
                watch=plan.watch._replace(revision=plan.watch.revision + 1) if key in written else plan.watch,
                due=min(plan.due, _next_step(situation, oldest_frames.get(stream), now)),
                expected=_expected(situation, plan, before_fold.get(stream, {})),
                is_urgent=is_urgent(plan.watch.settings, _subjects_after(situation, plan), situation.firing),
            )
        outcomes.append(Outcome(key, plan.work, not plan.is_finished, schedule))
    return outcomes


def _situations(connection: Connection, ids: Sequence[int]) -> list[Situation]:
    found = watches.find(connection, ids=ids)
    streams = catalog.find(connection, sorted({each.stream for each in found}))
    stream_ids = [each.id for each in streams.values()]
    subjects = watches.subjects_of(connection, ids=ids)
    series = news.series_of(connection, stream_ids)
    senders = watches.senders_of(connection, stream_ids)
    firing = alerts.by_watch(alerts.firing_in(connection, stream_ids))
    removals = devices.removals(connection, stream_ids)
    situations = []
    for watch in found:
        stream = streams[watch.stream]
        own_senders = _senders(stream, senders.get(stream.id, {}), removals)
        own_alerts = firing.get((watch.stream, watch.name), [])
        situations.append(
            Situation(watch, stream, subjects[watch.id], series[stream.id], own_senders, own_alerts)
        )
    return situations


def _senders(
    stream: Stream, stored: Mapping[str, Sender], removals: Mapping[tuple[int, str], float]
) -> dict[str, Sender]:
    """With those of an array that have yet to send."""
    found = {}
    for name in sorted({*stored, *(stream.layout.sensors if stream.layout else ())}):
        sender = stored.get(name) or Sender(name, declared=stream.options.declared.get(name, 0))
        found[name] = with_removal(sender, removals.get((stream.id, name)))
    return found


def _subjects_after(situation: Situation, plan: Plan) -> list[Subject]:
    updated = {each.subject.sensor: each.subject for each in plan.updates}
    return [updated.get(each.sensor, each) for each in situation.subjects]


def _expected(situation: Situation, plan: Plan, before_fold: Mapping[str, Sender]) -> dict[str, Expected]:
    settings = situation.watch.settings
    silent = silent_sensors(situation.firing, plan.amendments)
    return {
        name: Expected(
            sender=before_fold.get(name) or Sender(name, declared=sender.declared),
            waiting=plan.waiting.get(name, Waiting()),
            may_fall_silent=settings.silence != 0 and name in plan.watched and name not in silent,
            is_silent=name in silent,
        )
        for name, sender in situation.senders.items()
        if settings.sensor in (None, name)
    }


def _next_step(situation: Situation, oldest_frame: float | None, now: float) -> float:
    """When a step is due whatever the sensors do."""
    layout = situation.stream.layout
    whole = situation.series.get(WHOLE)
    if not layout or not whole or oldest_frame is None:
        return now + LONGEST_SLEEP
    every = situation.watch.settings.every
    due = array_due(situation.senders.values(), whole.latest, oldest_frame + layout.wait, every, now)
    return min(due, now + LONGEST_SLEEP)


def _write(db: Database, plans: Sequence[Plan], receivers: Sequence[str]) -> set[int]:
    """In one transaction. Returns the ids of the watches whose plans still held."""
    with db.write() as connection:
        db.lock(connection, Lock.STREAM, [plan.watch.stream for plan in plans])
        written = watches.revise(connection, [plan.watch for plan in plans])
        plans = [plan for plan in plans if plan.watch.id in written]
        scores.drop(connection, (each for plan in plans for each in plan.dropped))
        scores.save(connection, [each for plan in plans for each in plan.judged])
        watches.save_subjects(connection, [each for plan in plans for each in _trim(connection, plan)])
        raised = alerts.amend(connection, [(plan.watch, plan.amendments) for plan in plans], time.time())
        notifications.add(db, connection, raised, receivers)
    return written


def _trim(connection: Connection, plan: Plan) -> list[SubjectUpdate]:
    """Delete the scores that are too many. Returns the plan's updates, which say where the rest begin."""
    updates = []
    for update in plan.updates:
        key, sensor, progress = update.subject
        since = scores.trim(connection, key, plan.trimmed[key]) if key in plan.trimmed else None
        if since is not None:
            update = update._replace(subject=Subject(key, sensor, replace(progress, since=since)))
        updates.append(update)
    return updates
