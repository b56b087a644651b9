"""When a watch has something to do, told from what its sensors have sent and with no look at their rows.

A step leaves a `Schedule`. Until that is due, another step would find nothing. So a live stream is folded and
read once in each interval, and an idle one hardly ever.
"""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from dibit_aggregator.answers.changes.alerts import Alert
from dibit_aggregator.answers.changes.watches import Sender, Subject, Watch, WatchSettings
from dibit_aggregator.watching.decisions.intervals import USUAL_PAUSE, Arrivals, complete_until, end_of
from dibit_aggregator.watching.decisions.silence import silent_after

LONGEST_SLEEP = 600.0
"""Seconds after which a step is due regardless, as a safeguard."""

# Seconds after which a sensor that sends at the usual pace has stopped.
_STOPPED = USUAL_PAUSE + 1
# Seconds between steps while an array's rows wait, as no sensor shows when they stop waiting.
_ARRAY_PAUSE = 5.0
# The intervals of all watches end together. An urgent one goes before those that have waited up to this long.
_HEAD_START = 60.0


class Waiting(NamedTuple):
    """What a subject waits for."""

    since: float = math.inf
    """Rows from `since` up to `until` would be late: they belong to intervals that are judged."""
    until: float = -math.inf
    due: float = math.inf
    """When an interval is complete, whatever comes."""
    due_if_quiet: float = math.inf
    """When the newest is complete, unless more rows come."""


def waiting(arrived: Arrivals, every: int, since: float, until: float, now: float) -> Waiting:
    """Of a subject that is judged from `since` up to `until`."""
    if arrived.latest < until:
        return Waiting(since, until)
    end = end_of(complete_until(arrived, every, now), every)
    if end <= arrived.latest:
        # Rows have gone on to later intervals, and a slower sensor holds this one up.
        return Waiting(since, until, due=end + arrived.pause)
    if arrived.is_full and now < end:
        return Waiting(since, until, due_if_quiet=end)
    return Waiting(since, until, due_if_quiet=max(end, arrived.heard) + arrived.pause)


def array_due(
    senders: Iterable[Sender], folded_until: float, wait_ends: float, every: int, now: float
) -> float:
    """Of an array that has rows which wait for their partners, the first of them until `wait_ends`."""
    end = end_of(folded_until, every)
    may_close_interval = any(each.reached is not None and each.reached >= end for each in senders)
    return now + _ARRAY_PAUSE if may_close_interval else max(wait_ends, now + _ARRAY_PAUSE)


class Expected(NamedTuple):
    """What a watch knew of one sensor at its last step."""

    sender: Sender
    """As it was before that step's fold, so that all it had sent is accounted for."""
    waiting: Waiting
    """Of its subject."""
    may_fall_silent: bool
    is_silent: bool


class Schedule(NamedTuple):
    watch: Watch
    """With the revision that the step left."""
    due: float
    expected: dict[str, Expected]
    is_urgent: bool


def is_urgent(settings: WatchSettings, subjects: Iterable[Subject], firing: Iterable[Alert]) -> bool:
    """Whether the next interval is likely to fire an alert or to resolve one."""
    latest = (each.progress.latest for each in subjects)
    alarms = any(each and each.score is not None and each.score > 1 for each in latest)
    return settings.consecutive == 1 or alarms or any(each.kind == "changed" for each in firing)


def turn(schedule: Schedule | None, due_since: float) -> float:
    """Watches that are due take their steps in the order of this."""
    return due_since - _HEAD_START if schedule and schedule.is_urgent else due_since


def is_due(
    schedule: Schedule, revision: int, senders: Mapping[str, Sender], now: float, listening_since: float
) -> bool:
    """`revision` and `senders` are those that the database has now."""
    watch = schedule.watch
    if revision != watch.revision or now >= schedule.due:
        return True
    newcomers = senders.keys() - schedule.expected.keys()
    if any(watch.settings.sensor in (None, name) for name in newcomers):
        return True
    for name, expected in schedule.expected.items():
        sender = senders.get(name, expected.sender)
        if _has_rows_to_judge(expected, sender, watch.settings.every, now):
            return True
        may_be_back = expected.is_silent or expected.sender.retired is not None
        if may_be_back and sender.heard != expected.sender.heard:
            return True
        if expected.may_fall_silent and now > silent_after(watch, sender, listening_since):
            return True
    return False


def _has_rows_to_judge(expected: Expected, sender: Sender, every: int, now: float) -> bool:
    before = expected.sender
    waits = expected.waiting
    if now >= waits.due:
        return True
    if sender.rows == before.rows:
        return now >= waits.due_if_quiet
    if sender.setbacks != before.setbacks or sender.reached is None or before.reached is None:
        return True
    # So its new rows lie between the two times that it has reached.
    end = end_of(before.reached, every)
    has_crossed = sender.reached >= end
    is_late = before.reached < waits.until and sender.reached >= waits.since
    has_stopped = now >= (sender.heard or 0) + _STOPPED
    is_over = end <= max(now, sender.reached + 1)
    return has_crossed or is_late or (has_stopped and is_over)
