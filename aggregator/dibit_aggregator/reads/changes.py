"""Changes: the series of a window, judged against the series of a reference."""

from itertools import pairwise

import numpy as np

from dibit_aggregator.answers import selection
from dibit_aggregator.answers.changes import baselines, bounds, verdicts
from dibit_aggregator.answers.changes.baselines import AnyBaseline
from dibit_aggregator.answers.changes.partition import Partition
from dibit_aggregator.answers.changes.periods import Reference
from dibit_aggregator.answers.changes.results import Change, Changes
from dibit_aggregator.answers.covariance.readout import read_all
from dibit_aggregator.answers.covariance.series import Series
from dibit_aggregator.answers.display.table import counted
from dibit_aggregator.answers.window import Window
from dibit_aggregator.fold import moments
from dibit_aggregator.reads import estimates, references, windows
from dibit_aggregator.reads.estimates import mean_noise
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.db import Connection
from dibit_aggregator.store.history import buckets
from dibit_protocol.errors import InputError
from dibit_protocol.time_text import parse_zone, show_duration, show_time
from dibit_protocol.values import MAX_TIME, MIN_TIME, Floats, Indices

# Entries of covariance that are judged at a time. Judging takes some twenty times their memory.
_ENTRIES = 2**18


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
    baseline: AnyBaseline,
    partition: Partition,
    places: Indices,
    sensitivity: float,
) -> list[Change]:
    """These intervals of a partition, all of which have rows."""
    step = max(_ENTRIES // len(stream.channels) ** 2, 1)
    judged = []
    for first in range(0, len(places), step):
        series = _series_of(connection, stream, partition, places[first : first + step], baseline.every)
        judged += baselines.judge(baseline, series, sensitivity)
    return judged


def _judge_all(
    connection: Connection, stream: Stream, baseline: AnyBaseline, partition: Partition, sensitivity: float
) -> list[Change]:
    filled = iter(judge(connection, stream, baseline, partition, np.flatnonzero(partition.rows), sensitivity))
    return [
        next(filled) if rows else verdicts.unknown(baseline.rows, start, stop, 0)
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
    reference: Reference,
    every: int | None,
    sensitivity: float = 1.0,
    timezone: str | None = None,
) -> Changes:
    """A window with no beginning of its own begins where the reference ends."""
    if window.since == MIN_TIME:
        window = window._replace(since=min(reference.extent[1], window.until))
    of = windows.find_series(connection, stream, sensor)
    references.check_readable(connection, stream, of, [(window.since, window.until)], "window")
    touching = buckets.listed(connection, of, window.since, window.until)
    every = every or references.choose_every(connection, stream, sensor, reference, touching)
    baseline, warnings = references.fit(
        connection, stream, sensor, reference, every, timezone, sensitivity=sensitivity
    )
    # A live window reaches a little into the future, for the sake of clocks that run ahead.
    covered = window._replace(until=MAX_TIME) if window.live and of and of.latest <= window.until else window
    wanted = selection.interval_edges(
        covered, touching.period, every, parse_zone(timezone), bounds.MOST_INTERVALS
    )
    partition = Partition.of(wanted, touching, every)
    _check_work(stream, partition, every)
    warnings += _about_longer_intervals(wanted, partition.edges, every)
    (since, until), *others = reference.periods
    periods = [(min(max(since, of.earliest if of else MIN_TIME), until), until), *others]
    return Changes(
        stream=stream.name,
        sensor=sensor,
        every=every,
        reference=Reference(periods).extent,
        periods=periods,
        channels=reference.channels,
        false_alarm_rate=baseline.false_alarm_rate(sensitivity),
        sensitivity=sensitivity,
        intervals=_judge_all(connection, stream, baseline, partition, sensitivity),
        warnings=warnings + estimates.estimate(connection, stream, window, sensor, True).warnings,
    )
