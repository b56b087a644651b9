"""Reading a reference: its length of interval, and its baseline."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from dibit_aggregator.answers.changes import bounds
from dibit_aggregator.answers.changes.baselines import AnyBaseline
from dibit_aggregator.answers.changes.detector.baseline import Baseline
from dibit_aggregator.answers.changes.limits import FEWEST_INTERVALS
from dibit_aggregator.answers.changes.periods import Reference
from dibit_aggregator.answers.covariance.series import Series
from dibit_aggregator.answers.display.table import counted
from dibit_aggregator.answers.selection import Listed
from dibit_aggregator.answers.shapes import Period
from dibit_aggregator.answers.window import Window
from dibit_aggregator.fold.retention import DAY, WIDTHS
from dibit_aggregator.reads import estimates, limits, windows
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.db import Connection
from dibit_aggregator.store.history import buckets
from dibit_protocol.errors import InputError
from dibit_protocol.time_text import show_duration, show_time

_ROUND = np.union1d(WIDTHS, [2, 10, 30, 120, 600, 1800, 7200, DAY // 2]).tolist()
# A chosen interval has this many rows if it can, and a reference or a window no more than these intervals.
_GOOD_ROWS, _GOOD_REFERENCE, _GOOD_WINDOW = 30, 200, 2000
_GOOD_ENTRIES = 2**20


def _length(listed: Listed) -> float:
    return listed.period[1] - listed.period[0] + 1 if listed.period else 0


def _count_buckets(
    connection: Connection, stream: Stream, of: buckets.SeriesInfo | None, periods: Sequence[Period]
) -> int:
    """It stops as soon as they are too many to read."""
    too_many = bounds.most_buckets(len(stream.channels)) + 1
    count = 0
    for since, until in periods:
        if count < too_many:
            count += buckets.count(connection, of, since, until, too_many - count)
    return count


def check_readable(
    connection: Connection,
    stream: Stream,
    of: buckets.SeriesInfo | None,
    periods: Sequence[Period],
    name: str = "reference",
) -> None:
    most = bounds.most_buckets(len(stream.channels))
    if _count_buckets(connection, stream, of, periods) > most:
        raise InputError(
            f"The {name} holds over {most:,} pieces of history, which is the most that one request reads of "
            f"{counted(len(stream.channels), 'channel')}. Shorten it."
        )


def work_to_fit(
    connection: Connection, stream: Stream, of: buckets.SeriesInfo | None, reference: Reference, every: int
) -> int:
    """With an `every` of 0, the work of reading the reference."""
    length = 0.0
    if of:
        length = sum(
            max(min(until, of.latest) - max(since, of.earliest), 0) for since, until in reference.periods
        )
    intervals = math.ceil(length / every) if every else 0
    count = _count_buckets(connection, stream, of, reference.periods)
    return bounds.to_fit(len(stream.channels), intervals, count)


def choose_every(
    connection: Connection,
    stream: Stream,
    sensor: str | None,
    reference: Reference,
    after: Listed | None = None,
) -> int:
    """A round length of interval that the reference is kept finely enough for, and has enough of."""
    of = windows.find_series(connection, stream, sensor)
    check_readable(connection, stream, of, reference.periods)
    parts = [windows.choose(connection, of, Window(*period)).inside for period in reference.periods]
    length = sum(map(_length, parts))
    kept = math.lcm(*np.unique(np.concatenate([each.periods.width for each in parts])).tolist())
    possible = sorted({kept, *(each for each in _ROUND if not each % kept)})
    fitting = [each for each in possible if each * FEWEST_INTERVALS <= length] or possible[:1]

    most_in_reference = max(min(_GOOD_REFERENCE, _GOOD_ENTRIES // len(stream.channels) ** 2), 1)
    # Half, to leave room for intervals of several buckets.
    most_in_window = max(min(_GOOD_WINDOW, bounds.most_judged(len(stream.channels)) // 2), 1)
    long_enough = max(
        _GOOD_ROWS * length / max(sum(each.total for each in parts), 1),
        length / most_in_reference,
        _length(after) / most_in_window if after else 0,
    )
    return int(next((each for each in fitting if each >= long_enough), fitting[-1]))


def with_present_names(stream: Stream, reference: Reference) -> Reference:
    """Its channels may be given by names that they have had before."""
    if reference.channels is None:
        return reference
    return reference._replace(channels=sorted(set(stream.present_choice(reference.channels))))


def _series_of(
    connection: Connection,
    stream: Stream,
    sensor: str | None,
    periods: Sequence[Period],
    every: int,
    timezone: str | None = None,
) -> tuple[list[Series], list[str]]:
    """The centred series of each period, and warnings about the rows that they leave out."""
    of = windows.find_series(connection, stream, sensor)
    check_readable(connection, stream, of, periods)
    most = limits.series_intervals(stream)
    found: list[Series] = []
    about: list[str] = []
    for period in periods:
        window = Window(*period)
        chosen, own = windows.select(connection, of, window)
        if of and not chosen.inside.total + chosen.cut.total:
            own = [f"The rows run from {show_time(of.earliest)} to {show_time(of.latest)}."]
            if len(periods) > 1:
                own.insert(0, f"The period that ends at {show_time(window.until)} has no rows.")
            window = Window(window.until, window.until)
        elif of:
            # Time without rows at either end would only count against the most intervals that a series holds.
            since = max(window.since, math.floor(of.earliest))
            until = min(window.until, math.floor(of.latest) + 1)
            window = Window(float(since), float(until))
        about += own
        with _explained_by(about):
            found.append(
                estimates.series(connection, stream, window, sensor, True, every=every, timezone=timezone)
            )
        # A period may begin and end inside an interval.
        if sum(map(len, found)) > most + len(found):
            raise InputError(
                f"The reference has over {most:,} intervals of {show_duration(every)}, which is the most for "
                f"{counted(len(stream.channels), 'channel')}. Shorten it, or lengthen every."
            )
    return found, about


@contextmanager
def _explained_by(about: list[str]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(" ".join([str(error), *about])) from None


def warnings(stream: Stream, baseline: AnyBaseline, sensitivity: float) -> list[str]:
    """Those that follow from a baseline alone. One of release 1.1 has them stored with its watch."""
    return baseline.warnings(stream.channels, sensitivity) if isinstance(baseline, Baseline) else []


def fit(
    connection: Connection,
    stream: Stream,
    sensor: str | None,
    reference: Reference,
    every: int,
    timezone: str | None = None,
    *,
    sensitivity: float,
) -> tuple[Baseline, list[str]]:
    """The baseline of a reference, and warnings about it."""
    places = with_present_names(stream, reference).places(stream.channels)
    periods, about = _series_of(connection, stream, sensor, reference.periods, every, timezone)
    with _explained_by(about):
        baseline = Baseline.fit(periods, places)
    return baseline, [f"Reference: {each}" for each in about] + warnings(stream, baseline, sensitivity)


def extend(
    connection: Connection,
    stream: Stream,
    sensor: str | None,
    baseline: AnyBaseline,
    reference: Reference,
    period: Period,
    *,
    sensitivity: float,
) -> tuple[Baseline, list[str]]:
    """The baseline of `reference` with the intervals of one more period, and warnings about it."""
    if not isinstance(baseline, Baseline):
        try:
            baseline, _ = fit(connection, stream, sensor, reference, baseline.every, sensitivity=sensitivity)
        except InputError as error:
            raise InputError(
                "The watch is from release 1.1, which kept too little of a reference to add to it, and its "
                f"rows can't be read again. Give the watch a new reference. {error}"
            ) from None
    places = with_present_names(stream, reference).places(stream.channels)
    [series], about = _series_of(connection, stream, sensor, [period], baseline.every)
    with _explained_by(about):
        baseline = baseline.extended(series, places)
    return baseline, [f"Reference: {each}" for each in about] + warnings(stream, baseline, sensitivity)
