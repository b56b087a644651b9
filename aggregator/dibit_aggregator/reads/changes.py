"""Changes: the series of a window, judged against the series of a reference."""

import math
from collections.abc import Iterator

import numpy as np
from sqlalchemy import Connection

from dibit_aggregator.answers import selection
from dibit_aggregator.answers.changes import scoring
from dibit_aggregator.answers.changes.baseline import Baseline
from dibit_aggregator.answers.changes.limits import FEWEST_INTERVALS
from dibit_aggregator.answers.changes.results import Change, Changes
from dibit_aggregator.answers.selection import Listed
from dibit_aggregator.answers.window import Window
from dibit_aggregator.fold.retention import DAY, WIDTHS
from dibit_aggregator.reads import estimates, windows
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.history import buckets
from dibit_protocol.errors import InputError
from dibit_protocol.time_text import parse_zone, show_duration, show_time
from dibit_protocol.values import MAX_TIME, MIN_TIME, Floats

_MOST_INTERVALS = 50_000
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
    return listed.span[1] - listed.span[0] + 1 if listed.span else 0


def choose_every(
    connection: Connection, stream: Stream, sensor: str | None, reference: Window, after: Listed | None = None
) -> int:
    """A round length of interval that the reference is kept finely enough for, and has enough of."""
    inside = windows.select(connection, windows.find_series(connection, stream, sensor), reference)[0].inside
    kept, length = math.lcm(*np.unique(inside.spans.width).tolist()), _length(inside)
    possible = sorted({kept, *(each for each in _ROUND if not each % kept)})
    most = min(_GOOD_REFERENCE, _ENTRIES * 4 // len(stream.channels) ** 2)
    good = max(_GOOD_ROWS * length / max(inside.total, 1), length / max(most, 1))
    good = max(good, _length(after) / _GOOD_WINDOW if after else 0)
    fitting = [each for each in possible if each * FEWEST_INTERVALS <= length] or possible[:1]
    return int(next((each for each in fitting if each >= good), fitting[-1]))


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
    chosen, notes = windows.select(connection, of, reference)
    if of and not chosen.inside.total + chosen.cut.total:
        notes = [f"The rows run from {show_time(of.earliest)} to {show_time(of.latest)}."]
    elif of:
        # Time without rows at either end would only count against the most intervals that a series holds.
        since, until = (
            max(reference.since, math.floor(of.earliest)),
            min(reference.until, math.floor(of.latest) + 1),
        )
        reference = Window(float(since), float(until))
    try:
        series = estimates.series(connection, stream, reference, sensor, True, every=every, timezone=timezone)
        baseline = Baseline.fit(series)
    except InputError as error:
        raise InputError(" ".join([str(error), *notes])) from None
    return baseline, [f"Reference: {note}" for note in notes] + baseline.warnings(stream.channels)


def uncut(edges: Floats, touching: Listed, every: int) -> Floats:
    """Without the inner edges that merged buckets lie across, so that intervals there are longer."""
    spans = touching.spans.take((touching.spans.width > every) | (touching.spans.cells() % 2 == 0))
    begun, ended = (np.searchsorted(np.sort(ends), edges) for ends in spans[:2])
    return np.compress((begun == ended) | (edges == edges[:1]) | (edges == edges[-1:]), edges)


def judge(
    connection: Connection,
    stream: Stream,
    sensor: str | None,
    baseline: Baseline,
    edges: Floats,
    sensitivity: float,
) -> Iterator[Change]:
    """Each interval between the edges."""
    step = max(_ENTRIES // len(stream.channels) ** 2, 1)
    for first in range(0, len(edges) - 1, step):
        some = edges[first : first + step + 1]
        window = Window(float(some[0]), float(some[-1]))
        series = estimates.series(connection, stream, window, sensor, True, every=baseline.every, edges=some)
        yield from scoring.judge(baseline, series, sensitivity)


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
    touching = buckets.listed(connection, of, window.since, window.until)
    every = every or choose_every(connection, stream, sensor, reference, touching)
    baseline, warnings = fit(connection, stream, sensor, reference, every, timezone)
    # A live window reaches a little into the future, for the sake of clocks that run ahead.
    covered = window._replace(until=MAX_TIME) if window.live and of and of.latest <= window.until else window
    wanted = selection.interval_edges(covered, touching.span, every, parse_zone(timezone), _MOST_INTERVALS)
    edges = uncut(wanted, touching, every)
    if len(edges) < len(wanted):
        warnings.append(
            f"Up to {show_time(edges[edges > np.setdiff1d(wanted, edges)[-1]][0])} the history is kept less "
            f"finely than {show_duration(every)}, so intervals there are longer. Declaring the stream with "
            f"resolution={show_duration(every)} keeps such intervals from then on."
        )
    return Changes(
        stream=stream.name,
        sensor=sensor,
        every=every,
        reference=(max(reference.since, of.earliest if of else MIN_TIME), reference.until),
        sensitivity=sensitivity,
        intervals=list(judge(connection, stream, sensor, baseline, edges, sensitivity)),
        warnings=warnings + estimates.estimate(connection, stream, window, sensor, True).warnings,
    )
