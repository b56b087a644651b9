"""Which intervals a watch judges: where they lie, which are complete, and which have gained rows."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dibit_aggregator.answers.changes.partition import Partition, indivisible
from dibit_aggregator.answers.changes.results import Change
from dibit_aggregator.answers.changes.watches import Latest, Sender, SubjectProgress, WatchSettings
from dibit_aggregator.answers.selection import Listed
from dibit_aggregator.fold.retention import CLOCK_TOLERANCE
from dibit_protocol.values import MAX_TIME, Indices

USUAL_PAUSE = 2.0
"""Seconds between the requests of a sensor that announces nothing."""


def end_of(moment: float, every: int) -> float:
    """The end of the interval that holds this moment."""
    return (moment // every + 1) * every


def first_edge(settings: WatchSettings) -> float:
    """Where the first interval after the reference begins."""
    return float(math.ceil(settings.reference[1] / settings.every) * settings.every)


def watched(settings: WatchSettings, senders: Iterable[Sender], newest: Mapping[str, float]) -> list[Sender]:
    """The sensors that matter to a watch. `newest` has the time of the newest row of each in a pool."""

    def is_retired(sender: Sender) -> bool:
        return newest.get(sender.name, MAX_TIME) < settings.reference[0]

    return [each for each in senders if settings.sensor in (None, each.name) and not is_retired(each)]


def resume_at(progress: SubjectProgress, every: int, earliest_new: float | None) -> float:
    """Where judging goes on. `earliest_new` is the earliest row of the buckets that are new to a subject."""
    if earliest_new is None:
        return progress.until
    return min(progress.until, earliest_new // every * every)


def widened(since: float, touching: Listed, every: int, first: float) -> float:
    """A merged bucket may begin before `since`, and then so does its interval, but never before `first`."""
    earliest = indivisible(touching, every).periods.earliest.min(initial=since)
    return float(max(earliest // every * every, first))


def divide(touching: Listed, since: float, every: int) -> Partition:
    """The intervals from `since` to the newest row. A gap, however long, is one interval."""
    cells = np.concatenate([touching.periods.earliest, touching.periods.latest]) // every
    edges = np.unique(np.concatenate([cells * every, (cells + 1) * every, [since]]))
    return Partition.of(edges[edges >= since], touching, every)


class Arrivals(NamedTuple):
    """How a subject's rows have come so far."""

    latest: float
    """The time of its newest row."""
    slowest: float
    """That of the newest row of the sensor that is furthest behind."""
    heard: float
    """The last contact of any of its sensors, by the aggregator's clock."""
    pause: float
    """The longest that any of them is expected to hold rows back."""
    is_full: bool
    """Whether the newest interval has the usual number of rows."""


def arrivals(
    latest: float, senders: Sequence[Sender], newest: Mapping[str, float], is_full: bool
) -> Arrivals:
    return Arrivals(
        latest=latest,
        slowest=min((newest.get(each.name, MAX_TIME) for each in senders), default=latest),
        heard=max((each.heard or 0 for each in senders), default=0),
        pause=max((each.pause for each in senders), default=0) + USUAL_PAUSE,
        is_full=is_full,
    )


def complete_until(arrived: Arrivals, every: int, now: float) -> float:
    """The time before which no more rows are expected."""
    end = end_of(arrived.latest, every)
    if max(end, arrived.heard) + arrived.pause <= now:
        return end
    # Pooled rows of one sensor come before another's, and alone they might look like a change.
    overdue = max(now, arrived.latest) - arrived.pause
    complete = min(arrived.latest, max(arrived.slowest, overdue))
    all_have_begun = end - every <= complete
    is_over = end <= max(now, arrived.latest + 1)
    return end if arrived.is_full and all_have_begun and is_over else complete


class Stale(NamedTuple):
    places: Indices
    """The intervals to judge now."""
    until: float
    """All before this is judged once those are."""
    is_all: bool
    """False if more are left for the next step."""


def stale(
    partition: Partition, counted: Iterable[tuple[float, int]], complete: float, work: Indices, room: int
) -> Stale:
    """The complete intervals that have more rows than were `counted`: each score's start and rows.

    Each interval takes its `work`. It gives one at least, and no more than there is `room` for.
    """
    edges = partition.edges
    ready = int(np.count_nonzero(edges[1:] <= complete))
    starts, rows = np.array(list(counted), dtype=np.float64).reshape(-1, 2).T
    inside = (starts >= edges[0]) & (starts < edges[ready])
    known = np.bincount(np.searchsorted(edges, starts[inside], side="right") - 1, rows[inside], ready)
    places = np.flatnonzero(partition.rows[:ready] > known)
    most = max(int(np.count_nonzero(np.cumsum(work[places]) <= room)), 1)
    if len(places) > most:
        return Stale(places[:most], float(edges[places[most]]), False)
    return Stale(places, float(edges[ready]), True)


def latest_of(before: Latest | None, judged: Change, now: float) -> Latest:
    """The interval that stands for the present, once one more is judged."""
    # An interval from a clock that ran ahead must not stand for the present for ever.
    if before and judged.stop <= before.start <= now + CLOCK_TOLERANCE:
        return before
    score = None if judged.state == "unknown" else judged.score
    return Latest(judged.start, judged.stop, score, judged.causes)


def is_time_to_trim(before: Latest | None, judged: Change, every: int, kept: int) -> bool:
    """Finding the oldest scores means counting them all, so they may grow by a hundredth first."""
    stride = every * max(kept // 100, 1)
    return before is None or before.start // stride != judged.start // stride
