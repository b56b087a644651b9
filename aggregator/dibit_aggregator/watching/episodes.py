"""When consecutive scores make an alert."""

from collections.abc import Iterable
from typing import NamedTuple

from dibit_aggregator.answers.changes.results import Change


class Episode(NamedTuple):
    """From the first of the alarms that began it, to the first of the healthy intervals that ended it."""

    started: float
    ended: float | None
    trigger: Change
    """The interval that made it fire."""


def episodes(known: Iterable[Change], every: int, consecutive: int, firing: bool = False) -> list[Episode]:
    """`firing` is the state in the first interval. An interval longer than `every` counts as several.

    >>> scores = [2, 0, 2, 2, 0, 2, 0, 0, 2]
    >>> found = episodes([Change(at, at + 1, 30, score, [], []) for at, score in enumerate(scores)], 1, 2)
    >>> [(each.started, each.ended) for each in found]
    [(2, 6)]
    """
    found: list[Episode] = []
    streak, since = 0.0, 0.0
    for each in known:
        if firing and not found:
            found.append(Episode(each.start, None, each))
        if each.alarm == firing:
            streak = 0
            continue
        since = since if streak else each.start
        streak += (each.stop - each.start) / every
        if streak >= consecutive:
            found.append(found.pop()._replace(ended=since) if firing else Episode(since, None, each))
            firing, streak = not firing, 0
    return found
