"""Which intervals a watch judges: where they lie, which are complete, and which have gained rows."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dibit_aggregator.answers.changes.partition import Partition, indivisible
from dibit_aggregator.answers.changes.results import Change
from dibit_aggregator.answers.changes.watches import Latest, Sender, SubjectProgress, WatchSettings
from dibit_aggregator.answers.selection import Listed, is_too_coarse
from dibit_aggregator.answers.shapes import Period
from dibit_aggregator.fold.arrays.record import Incident
from dibit_aggregator.watching.decisions.silence import SHORTEST_PATIENCE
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
        # An array keeps no history by sensor, and release 1.1 kept no `reached`.
        times = newest.get(sender.name), sender.reached, sender.heard
        last_row = next((each for each in times if each is not None), MAX_TIME)
        return sender.retired is not None or last_row < settings.reference[0]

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


class Straddle(NamedTuple):
    """Merged buckets that hold rows from both sides of the first edge."""

    earliest: float
    latest: float

    def rows_to_discount(self, progress: SubjectProgress, every: int) -> int:
        """Those from before the edge, at a generous guess, so that merging alone has nothing judged again."""
        is_unjudged = self.latest >= progress.until
        return 0 if is_unjudged else math.ceil(1.1 * progress.rows * (progress.since - self.earliest) / every)


def drawn_in(touching: Listed, every: int, first: float) -> tuple[Listed, Straddle | None]:
    """With the merged buckets that lie across the `first` edge taken to begin there, to be judged whole."""
    earliest, latest, _ = touching.periods
    across = (earliest < first) & (first <= latest)
    if across.any():
        across &= is_too_coarse(touching.periods, every)
    if not across.any():
        return touching, None
    periods = touching.periods._replace(earliest=np.where(across, first, earliest))
    return touching._replace(periods=periods), Straddle(earliest[across].min(), latest[across].max())


def gained_values(late: Iterable[Incident], earliest_new: float) -> Period | None:
    """Where an array's rows may have gained values, which adds nothing to their number."""
    periods = [(max(each.earliest, earliest_new), each.latest) for each in late]
    periods = [(since, until) for since, until in periods if since <= until]
    if not periods:
        return None
    return min(since for since, _ in periods), math.floor(max(until for _, until in periods)) + 1.0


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
    """When any of its sensors last brought rows, by the aggregator's clock."""
    pause: float
    """The longest that any of them is expected to hold rows back."""
    is_full: bool
    """Whether the newest interval has the usual number of rows."""


def arrivals(
    latest: float, senders: Sequence[Sender], newest: Mapping[str, float], is_full: bool
) -> Arrivals:
    def newest_of(sender: Sender) -> float:
        """Rows after `latest` are dated ahead, and don't show how far their sensor is."""
        own = newest.get(sender.name, MAX_TIME)
        is_ahead = sender.name in newest and own > latest
        return sender.reached if is_ahead and sender.reached is not None else own

    return Arrivals(
        latest=latest,
        slowest=min(map(newest_of, senders), default=latest),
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


def expiry(stop: float, latest: float, heard: float, pause: float, every: int) -> float:
    """When an interval that ends at `stop` has grown old, if the row of the time `latest` was `heard` of.

    That is when its successor is as overdue as a silent sensor.
    """
    ended = heard - max(latest - stop, 0)
    return ended + every + max(2 * every, SHORTEST_PATIENCE, 2 * pause)


def expiry_of(latest: Latest, every: int) -> float:
    """Where none is stored, its rows are taken to have come on time."""
    return (
        expiry(latest.stop, latest.stop, latest.stop, 0, every) if latest.expires is None else latest.expires
    )


def latest_of(before: Latest | None, judged: Change, expires: float) -> Latest:
    """The interval that stands for the present, once one more is judged."""
    if before and judged.stop <= before.start:
        return before
    score = None if judged.state == "unknown" else judged.score
    latest = Latest(judged.start, judged.stop, score, judged.causes, expires)
    # Or a clock that stands still would keep its interval new.
    return replace(latest, expires=before.expires) if before and judged.stop <= before.stop else latest


def revising(progress: SubjectProgress, since: float, latest: Latest | None) -> SubjectProgress:
    """Of a subject that is to judge anew what has no score from `since` on, and to raise no alert for it."""
    unfinished = progress.revised if progress.is_revising else None
    revised = max(progress.until, unfinished or progress.until)
    until = max(min(progress.until, since), progress.since)
    return replace(progress, until=until, latest=latest, revised=revised, is_revising=True)


def after_revising(progress: SubjectProgress) -> SubjectProgress:
    revised = None if progress.has_lost_rows else progress.revised
    return replace(progress, revised=revised, is_revising=False, has_lost_rows=False)


def is_time_to_trim(before: Latest | None, judged: Change, every: int, kept: int) -> bool:
    """Finding the oldest scores means counting them all, so they may grow by a hundredth first."""
    stride = every * max(kept // 100, 1)
    return before is None or before.start // stride != judged.start // stride
