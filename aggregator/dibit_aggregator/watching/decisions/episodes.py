"""What fires and what resolves: consecutive scores make episodes, and alerts are made to agree with them.

Alerts follow from the scores in the order of their times, whatever order the rows came in.
"""

import math
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from dibit_aggregator.answers.changes.alerts import Alert, Amendments, NewAlert
from dibit_aggregator.answers.changes.results import Change
from dibit_aggregator.answers.changes.watches import WatchSettings


class Episode(NamedTuple):
    """From the first of the alarms that began it, to the first of the healthy intervals that ended it."""

    started: float
    ended: float | None
    trigger: Change
    """The interval that made it fire."""

    def overlaps(self, alert: Alert) -> bool:
        return alert.started < _or_never(self.ended) and self.started < _or_never(alert.ended)


def _or_never(ended: float | None) -> float:
    return math.inf if ended is None else ended


def episodes(known: Iterable[Change], every: int, consecutive: int, firing: bool = False) -> list[Episode]:
    """`firing` is the state in the first interval. An interval longer than `every` counts as several.

    >>> scores = [2, 0, 2, 2, 0, 2, 0, 0, 2]
    >>> found = episodes([Change(at, at + 1, 30, score, [], []) for at, score in enumerate(scores)], 1, 2)
    >>> [(each.started, each.ended) for each in found]
    [(2, 6)]
    """
    found: list[Episode] = []
    # The intervals in a row that disagree with the state, and where they began.
    streak = streak_since = 0.0
    for each in known:
        if firing and not found:
            found.append(Episode(each.start, None, each))
        if each.alarm == firing:
            streak = 0
            continue
        if not streak:
            streak_since = each.start
        streak += (each.stop - each.start) / every
        if streak < consecutive:
            continue
        if firing:
            found[-1] = found[-1]._replace(ended=streak_since)
        else:
            found.append(Episode(streak_since, None, each))
        firing = not firing
        streak = 0
    return found


def replaced(stored: Iterable[Change], judged: Sequence[Change]) -> list[Change]:
    """The scores that are known once those just `judged` take the place of the stored ones inside them."""
    starts = [each.start for each in judged]

    def stays(old: Change) -> bool:
        place = bisect_right(starts, old.start)
        return not place or judged[place - 1].stop <= old.start

    together = [*judged, *filter(stays, stored)]
    return sorted((each for each in together if each.state != "unknown"), key=lambda each: each.start)


def may_amend(
    judged: Iterable[Change], is_appended: bool, firing: Iterable[Alert], sensor: str | None
) -> bool:
    """False for the usual step, in which healthy intervals follow all others while nothing fires."""
    fires = any(each.kind == "changed" and each.sensor == sensor for each in firing)
    return fires or not is_appended or any(each.alarm for each in judged)


def reconcile(
    settings: WatchSettings,
    sensor: str | None,
    known: Sequence[Change],
    alerts: Sequence[Alert],
    since: float,
) -> Amendments:
    """What makes a subject's alerts agree with its scores.

    `known` has the scores from `since` on, where the state is final, and `alerts` those that end after it.
    """
    amendments = Amendments()
    was_firing = any(each.started <= since for each in alerts)
    unclaimed = next((each for each in alerts if each.ended is None), None)
    # The newest first, as only it can go on, and it has the first claim to the alert that fires.
    for episode in reversed(episodes(known, settings.every, settings.consecutive, was_firing)):
        started, ended, trigger = episode
        same = [each for each in alerts if episode.overlaps(each)]
        if same and started < same[0].started:
            amendments.started[same[0].id] = started
        if unclaimed and unclaimed in same:
            if ended is not None:
                amendments.ended[unclaimed.id] = ended
            unclaimed = None
        elif ended is None or not same:
            amendments.raised.append(
                NewAlert(sensor, "changed", started, ended, trigger.score, trigger.causes)
            )
        elif _or_never(same[-1].ended) < ended:
            # Never sooner, as the alert may stand for a later episode too.
            amendments.ended[same[-1].id] = ended
    if unclaimed and known:
        # Late rows have shown that nothing was wrong.
        amendments.ended[unclaimed.id] = unclaimed.started
    return amendments
