"""Changes: the series of a window, judged against the series of a reference."""

import math
from itertools import pairwise

import numpy as np

from dibit_aggregator.answers import selection
from dibit_aggregator.answers.changes import bounds, scoring
from dibit_aggregator.answers.changes.baseline import Baseline
from dibit_aggregator.answers.changes.limits import FEWEST_INTERVALS
from dibit_aggregator.answers.changes.partition import Partition
from dibit_aggregator.answers.changes.results import Change, Changes
from dibit_aggregator.answers.covariance.readout import read_all
from dibit_aggregator.answers.covariance.series import Series
from dibit_aggregator.answers.display.table import counted
from dibit_aggregator.answers.selection import Listed
from dibit_aggregator.answers.window import Window
from dibit_aggregator.fold import moments
from dibit_aggregator.fold.retention import DAY, WIDTHS
from dibit_aggregator.reads import estimates, windows
from dibit_aggregator.reads.estimates import mean_noise
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.db import Connection
from dibit_aggregator.store.history import buckets
from dibit_protocol.errors import InputError
from dibit_protocol.time_text import parse_zone, show_duration, show_time
from dibit_protocol.values import MAX_TIME, MIN_TIME, Floats, Indices

# Entries of covariance that are judged at a time. Judging takes some twenty times their memory.
_ENTRIES = 2**18
_ROUND = np.union1d(WIDTHS, [2, 10, 30, 120, 600, 1800, 7200, DAY // 2]).tolist()
# A chosen interval has this many rows if it can, and a reference or a window no more than these intervals.
_GOOD_ROWS, _GOOD_REFERENCE, _GOOD_WINDOW = 30, 200, 2000


def parse_reference(since: str | None, until: str | None, timezone: str | None = None) -> Window:
    reference = Window.parse(None, since, until, parse_zone(timezone))
    if reference.until == MAX_TIME:
        raise InputError("The reference needs an end. Give the time up to which the stream was healthy.")
    return reference


def _length(listed: Listed) -> float:
    return listed.period[1] - listed.period[0] + 1 if listed.period else 0


def _count_buckets(
    connection: Connection, stream: Stream, of: buckets.SeriesInfo | None, window: Window
) -> int:
    """It stops as soon as they are too many to read."""
    return buckets.count(
        connection, of, window.since, window.until, bounds.most_buckets(len(stream.channels)) + 1
    )


def _check_readable(
    connection: Connection, stream: Stream, of: buckets.SeriesInfo | None, window: Window, name: str
) -> None:
    most = bounds.most_buckets(len(stream.channels))
    if _count_buckets(connection, stream, of, window) > most:
        raise InputError(
            f"The {name} holds over {most:,} pieces of history, which is the most that one request reads of "
            f"{counted(len(stream.channels), 'channel')}. Shorten it."
        )


def work_to_fit(
    connection: Connection, stream: Stream, of: buckets.SeriesInfo | None, reference: Window, every: int
) -> int:
    """With an `every` of 0, the work of reading the reference."""
    length = min(reference.until, of.latest) - max(reference.since, of.earliest) if of else 0
    intervals = math.ceil(max(length, 0) / every) if every else 0
    return bounds.to_fit(len(stream.channels), intervals, _count_buckets(connection, stream, of, reference))


def choose_every(
    connection: Connection, stream: Stream, sensor: str | None, reference: Window, after: Listed | None = None
) -> int:
    """A round length of interval that the reference is kept finely enough for, and has enough of."""
    of = windows.find_series(connection, stream, sensor)
    _check_readable(connection, stream, of, reference, "reference")
    inside = windows.choose(connection, of, reference).inside
    length = _length(inside)
    kept = math.lcm(*np.unique(inside.periods.width).tolist())
    possible = sorted({kept, *(each for each in _ROUND if not each % kept)})
    fitting = [each for each in possible if each * FEWEST_INTERVALS <= length] or possible[:1]

    most_in_reference = max(min(_GOOD_REFERENCE, _ENTRIES * 4 // len(stream.channels) ** 2), 1)
    # Half, to leave room for intervals of several buckets.
    most_in_window = max(min(_GOOD_WINDOW, bounds.most_judged(len(stream.channels)) // 2), 1)
    long_enough = max(
        _GOOD_ROWS * length / max(inside.total, 1),
        length / most_in_reference,
        _length(after) / most_in_window if after else 0,
    )
    return int(next((each for each in fitting if each >= long_enough), fitting[-1]))


def fit(
    connection: Connection,
    stream: Stream,
    sensor: str | None,
    reference: Window,
    every: int,
    timezone: str | None = None,
) -> tuple[Baseline, list[str]]:
    """The baseline of a reference, and warnings about it."""
    of = windows.find_series(connection, stream, sensor)
    _check_readable(connection, stream, of, reference, "reference")
    chosen, warnings = windows.select(connection, of, reference)
    if of and not chosen.inside.total + chosen.cut.total:
        warnings = [f"The rows run from {show_time(of.earliest)} to {show_time(of.latest)}."]
    elif of:
        # Time without rows at either end would only count against the most intervals that a series holds.
        since = max(reference.since, math.floor(of.earliest))
        until = min(reference.until, math.floor(of.latest) + 1)
        reference = Window(float(since), float(until))
    try:
        series = estimates.series(connection, stream, reference, sensor, True, every=every, timezone=timezone)
        baseline = Baseline.fit(series)
    except InputError as error:
        raise InputError(" ".join([str(error), *warnings])) from None
    return baseline, [f"Reference: {each}" for each in warnings] + baseline.warnings(stream.channels)


def _series_of(
    connection: Connection, stream: Stream, partition: Partition, places: Indices, every: int
) -> Series:
    """The centred series of these intervals, all of which have rows. It has no warnings."""
    chosen = np.isin(partition.places, places)
    width = len(stream.channels)
    merged = buckets.merged(connection, partition.buckets[chosen], partition.places[chosen], width)
    together = moments.stack(list(merged))
    start = partition.edges[places]
    stop = partition.edges[places + 1]
    return Series(
        stream=stream.name,
        scheme=stream.scheme,
        channels=stream.channels,
        centred=True,
        every=every,
        timezone=None,
        start=start,
        stop=stop,
        span=np.column_stack([start, stop]),
        noise=mean_noise(together),
        left_out=np.zeros_like(places),
        interval_warnings=[[] for _ in places],
        **read_all(together, centred=True)._asdict(),
    )


def judge(
    connection: Connection,
    stream: Stream,
    baseline: Baseline,
    partition: Partition,
    places: Indices,
    sensitivity: float,
) -> list[Change]:
    """These intervals of a partition, all of which have rows."""
    step = max(_ENTRIES // len(stream.channels) ** 2, 1)
    judged = []
    for first in range(0, len(places), step):
        series = _series_of(connection, stream, partition, places[first : first + step], baseline.every)
        judged += scoring.judge(baseline, series, sensitivity)
    return judged


def _judge_all(
    connection: Connection, stream: Stream, baseline: Baseline, partition: Partition, sensitivity: float
) -> list[Change]:
    filled = iter(judge(connection, stream, baseline, partition, np.flatnonzero(partition.rows), sensitivity))
    return [
        next(filled) if rows else scoring.unknown(baseline, start, stop, 0)
        for (start, stop), rows in zip(pairwise(partition.edges.tolist()), partition.rows, strict=True)
    ]


def _check_work(stream: Stream, partition: Partition, every: int) -> None:
    filled = np.flatnonzero(partition.rows)
    work = np.cumsum(bounds.to_judge(len(stream.channels), partition.bucket_counts[filled]))
    most = int(np.count_nonzero(work <= bounds.MOST_JUDGING_WORK))
    if most < len(filled):
        raise InputError(
            f"The window has rows in {len(filled):,} intervals of {show_duration(every)}. Of "
            f"{counted(len(stream.channels), 'channel')}, one request can judge the {most:,} before "
            f"{show_time(partition.edges[filled[most]])}. Narrow it with since and until, lengthen every, or "
            "start a watch."
        )


def _about_longer_intervals(wanted: Floats, edges: Floats, every: int) -> list[str]:
    dropped = np.setdiff1d(wanted, edges)
    if not len(dropped):
        return []
    until = edges[edges > dropped[-1]][0]
    return [
        f"Up to {show_time(until)} the history is kept less finely than {show_duration(every)}, so intervals "
        f"there are longer. Declaring the stream with resolution={show_duration(every)} keeps such intervals "
        "from then on."
    ]


def changes(
    connection: Connection,
    stream: Stream,
    window: Window,
    sensor: str | None,
    *,
    reference: Window,
    every: int | None,
    sensitivity: float = 1.0,
    timezone: str | None = None,
) -> Changes:
    """A window with no beginning of its own begins where the reference ends."""
    if window.since == MIN_TIME:
        window = window._replace(since=min(reference.until, window.until))
    of = windows.find_series(connection, stream, sensor)
    _check_readable(connection, stream, of, window, "window")
    touching = buckets.listed(connection, of, window.since, window.until)
    every = every or choose_every(connection, stream, sensor, reference, touching)
    baseline, warnings = fit(connection, stream, sensor, reference, every, timezone)
    # A live window reaches a little into the future, for the sake of clocks that run ahead.
    covered = window._replace(until=MAX_TIME) if window.live and of and of.latest <= window.until else window
    wanted = selection.interval_edges(
        covered, touching.period, every, parse_zone(timezone), bounds.MOST_INTERVALS
    )
    partition = Partition.of(wanted, touching, every)
    _check_work(stream, partition, every)
    warnings += _about_longer_intervals(wanted, partition.edges, every)
    return Changes(
        stream=stream.name,
        sensor=sensor,
        every=every,
        reference=(max(reference.since, of.earliest if of else MIN_TIME), reference.until),
        sensitivity=sensitivity,
        intervals=_judge_all(connection, stream, baseline, partition, sensitivity),
        warnings=warnings + estimates.estimate(connection, stream, window, sensor, True).warnings,
    )
