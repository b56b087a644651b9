"""What fires and what resolves: scores make episodes, and alerts are made to agree with them.

Alerts follow from the scores in the order of their times, whatever order the rows came in. An episode begins
with `consecutive` alarms in a row, with alarms that keep coming back, or with intervals that keep lacking
rows. It ends with `consecutive` healthy intervals in a row, or with one that was accepted.
"""

import math
from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from dibit_aggregator.answers.changes.alerts import Alert, Amendments, NewAlert
from dibit_aggregator.answers.changes.results import Change
from dibit_aggregator.answers.changes.watches import WatchSettings
from dibit_aggregator.answers.shapes import Period


class Episode(NamedTuple):
    """From the first of the intervals that began it, to the first of the healthy ones that ended it."""

    started: float
    ended: float | None
    trigger: Change
    """The interval that made it fire."""

    def overlaps(self, alert: Alert) -> bool:
        return alert.started < _or_never(self.ended) and self.started < _or_never(alert.ended)


def _or_never(ended: float | None) -> float:
    return math.inf if ended is None else ended


def _persistent(consecutive: int) -> int:
    """How many scattered alarms, or unknown intervals in a row, fire. An outage's two ends make two."""
    return 2 * consecutive + 1


def look_back(consecutive: int) -> int:
    """Whether an interval is in an episode depends on at most this many from it on."""
    return consecutive * _persistent(consecutive)


def _is_inside(interval: Change, periods: Iterable[Period]) -> bool:
    return any(since <= interval.start and interval.stop <= until for since, until in periods)


def unless_accepted(interval: Change, accepted: Iterable[Period]) -> Change:
    """Some of any reference's intervals alarm. One that is accepted is held at the limit."""
    if interval.alarm and _is_inside(interval, accepted):
        return interval._replace(score=1.0, causes=[], findings=[])
    return interval


class _Streaks:
    """What the intervals so far amount to, whether or not an alert fires."""

    def __init__(self, every: int, consecutive: int) -> None:
        self._every = every
        self._consecutive = consecutive
        self._enough = _persistent(consecutive)
        self._alike: list[Change] = []
        """The newest known intervals, all of one state."""
        self._length = 0.0
        self._unknown: list[Change] = []
        self._recent: deque[Change] = deque(maxlen=2 * self._enough - 1)

    def add(self, interval: Change, is_accepted: bool) -> tuple[bool, float] | None:
        """Whether an alert should now fire, and since when. None leaves that as it is."""
        if is_accepted:
            self._alike, self._unknown = [], []
            self._recent.clear()
            return False, interval.start
        self._recent.append(interval)
        if interval.state == "unknown":
            self._unknown.append(interval)
            if len(self._unknown) < self._enough:
                return None
            self._alike = []
            return True, self._unknown[0].start

        self._unknown = []
        if not self._alike or self._alike[0].alarm != interval.alarm:
            self._alike = []
            self._length = 0
        self._alike.append(interval)
        self._length += (interval.stop - interval.start) / self._every
        if self._length >= self._consecutive:
            if not interval.alarm:
                self._recent.clear()
            return interval.alarm, self._alike[0].start
        alarms = [each for each in self._recent if each.alarm] if interval.alarm else []
        return (True, alarms[0].start) if len(alarms) >= self._enough else None


def episodes(
    scores: Iterable[Change],
    every: int,
    consecutive: int,
    firing_at: Iterable[float] = (),
    accepted: Sequence[Period] = (),
) -> list[Episode]:
    """An alert is known to fire at the times `firing_at`. An interval longer than `every` counts as several.

    >>> scores = [2, 0, 2, 2, 0, 2, 0, 0, 2]
    >>> found = episodes([Change(at, at + 1, 30, score, [], []) for at, score in enumerate(scores)], 1, 2)
    >>> [(each.started, each.ended) for each in found]
    [(2, 6)]
    """
    found: list[Episode] = []
    streaks = _Streaks(every, consecutive)
    given = sorted(firing_at, reverse=True)
    is_firing = False
    for interval in scores:
        while given and given[-1] < interval.stop:
            if not is_firing:
                found.append(Episode(given[-1], None, interval))
                streaks = _Streaks(every, consecutive)
                is_firing = True
            given.pop()
        verdict = streaks.add(interval, _is_inside(interval, accepted))
        if verdict is None or verdict[0] == is_firing:
            continue
        is_firing, since = verdict
        if is_firing:
            found.append(Episode(since, None, interval))
        else:
            found[-1] = found[-1]._replace(ended=since)
    return found


def replaced(stored: Iterable[Change], judged: Sequence[Change]) -> list[Change]:
    """The scores that there are once those just `judged` take the place of the stored ones inside them."""
    starts = [each.start for each in judged]

    def stays(old: Change) -> bool:
        place = bisect_right(starts, old.start)
        return not place or judged[place - 1].stop <= old.start

    return sorted([*judged, *filter(stays, stored)], key=lambda each: each.start)


def may_amend(
    judged: Iterable[Change], is_appended: bool, firing: Iterable[Alert], sensor: str | None
) -> bool:
    """False for the usual step, in which healthy intervals follow all others while nothing fires."""
    fires = any(each.kind == "changed" and each.sensor == sensor for each in firing)
    return fires or not is_appended or any(each.state != "healthy" for each in judged)


class Evidence(NamedTuple):
    """What a subject's alerts are held against."""

    scores: Sequence[Change]
    since: float
    """Where those begin. Whether an alert fires there is final."""
    news: Sequence[Change]
    """Those that new rows have just made. Nothing else raises an alert for the past."""
    revised: float | None = None
    """An alert that began by this time rests on scores that are gone, so only recovery can end it."""


def reconcile(
    settings: WatchSettings, sensor: str | None, evidence: Evidence, alerts: Sequence[Alert]
) -> Amendments:
    """What makes a subject's alerts agree with its scores. `alerts` has those that end after they begin."""
    scores, since, news, revised = evidence
    amendments = Amendments()
    firing = next((each for each in alerts if each.ended is None), None)
    firing_at = [since] if any(each.started <= since for each in alerts) else []
    earliest_end = -math.inf
    if firing and revised is not None and firing.started <= revised:
        earliest_end = revised
        firing_at.append(max(firing.started, since))

    # One that is over and lies beyond all scores came from a clock that ran ahead, and stands for no episode.
    alerts = [each for each in alerts if each is firing or (scores and each.started < scores[-1].stop)]
    found = episodes(scores, settings.every, settings.consecutive, firing_at, settings.accepted_for(sensor))
    new_starts = {each.start for each in news}
    known_until = max((each.stop for each in scores if each.start not in new_starts), default=-math.inf)
    # The newest first, as only it can go on, and it has the first claim to the alert that fires.
    for episode in reversed(found):
        inside = _between(scores, episode.started, episode.ended)
        fresh = [each for each in _between(news, episode.started, episode.ended) if each.state != "healthy"]
        same = [each for each in alerts if episode.overlaps(each)]
        if firing and fresh and firing.started < known_until <= episode.started:
            # The alert never stood for this one. It came in one batch with the recovery before it.
            same = [each for each in same if each is not firing]
        if same and fresh and fresh[0].start < same[0].started:
            amendments.started[same[0].id] = episode.started

        faults = [each for each in inside if not _tells_of_absence(each.score, each.causes)]
        # An alert for rows or values that were absent doesn't stand for the fault that they then show.
        were_absent = same and all(_tells_of_absence(each.score, each.causes) for each in same)
        if fresh and were_absent and len(faults) >= settings.consecutive:
            if firing and firing in same:
                amendments.ended[firing.id] = max(faults[0].start, firing.started)
                firing = None
            episode = Episode(faults[0].start, episode.ended, faults[0])
            same = []

        claims_firing = firing and (firing in same or episode.started == firing.started)
        if firing and claims_firing:
            if episode.ended is not None:
                amendments.ended[firing.id] = max(episode.ended, earliest_end)
            firing = None
        elif episode.ended is None or fresh:
            amendments.add(_without_firing_alert(sensor, episode, inside, same))
    if firing:
        # Late rows have shown that nothing was wrong, or its intervals are judged no more.
        amendments.ended[firing.id] = max(firing.started, earliest_end)
    return amendments


def _without_firing_alert(
    sensor: str | None, episode: Episode, inside: Sequence[Change], same: Sequence[Alert]
) -> Amendments:
    """For an episode with these intervals `inside`, which overlaps only the `same` alerts."""
    told_until = _or_never(same[-1].ended) if same else -math.inf
    untold = [each for each in inside if each.state != "healthy" and each.stop > told_until]
    if not untold:
        return Amendments()
    # A gap before the recovery is no part of it, or it would stand for any fault that late rows show there.
    ended = None if episode.ended is None else inside[-1].stop
    if same and ended is not None:
        return Amendments(ended={same[-1].id: ended})
    trigger = untold[-1] if episode.trigger.state == "healthy" else episode.trigger
    score = None if trigger.state == "unknown" else trigger.score
    return Amendments([NewAlert(sensor, "changed", episode.started, ended, score, trigger.causes)])


def _between(scores: Sequence[Change], since: float, until: float | None) -> Sequence[Change]:
    first = bisect_right(scores, since, key=lambda each: each.stop)
    return scores[first : bisect_left(scores, _or_never(until), key=lambda each: each.start)]


def _tells_of_absence(score: float | None, causes: Sequence[str]) -> bool:
    """Of an interval or an alert: that it shows no change in the values that came."""
    return score is None or math.isnan(score) or all(" is missing" in cause for cause in causes)
