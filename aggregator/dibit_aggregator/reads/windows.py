"""Finding the buckets of a window. Every read names its rows in this one way."""

import math
import time
from dataclasses import dataclass

from dibit_aggregator.answers import selection
from dibit_aggregator.answers.selection import Listed, Selection
from dibit_aggregator.answers.warnings import about_edges, about_future
from dibit_aggregator.answers.window import Window
from dibit_aggregator.fold.retention import CLOCK_TOLERANCE
from dibit_aggregator.reads.devices import about_devices
from dibit_aggregator.store import traffic
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.db import Connection
from dibit_aggregator.store.history import buckets, counting
from dibit_aggregator.store.history.buckets import WHOLE, SeriesInfo
from dibit_protocol.errors import InputError, RefusedError
from dibit_protocol.time_text import show_time
from dibit_protocol.values import MAX_TIME, listing


@dataclass(frozen=True)
class Kept:
    since: float
    until: float
    resolution: int
    """Seconds. Windows here are exact at its multiples."""


@dataclass(frozen=True)
class Resolution:
    stream: str
    declared: int | None
    kept: list[Kept]
    now: float


def chosen_sensors(connection: Connection, stream: Stream, sensor: str | None) -> list[traffic.SensorInfo]:
    """The stream's sensors, or the one asked for."""
    sensors = traffic.describe_sensors(connection, stream)
    if sensor is None:
        return sensors
    if stream.layout:
        raise InputError(
            f'"{stream.name}" is an array, whose sensors share their rows. Leave out the sensor.'
        )
    if chosen := [each for each in sensors if each.sensor == sensor]:
        return chosen
    names = listing([each.sensor for each in sensors])
    raise RefusedError(f'The stream "{stream.name}" has no sensor {sensor[:200]!r}; it has {names}.', 404)


def find_series(connection: Connection, stream: Stream, sensor: str | None) -> SeriesInfo | None:
    """The stream's series or its sensor's, or None while that has no rows. An unknown sensor is refused."""
    found = buckets.find_series(connection, stream.id, sensor or WHOLE)
    if sensor is not None and not (sensor and found):
        chosen_sensors(connection, stream, sensor)
    return found


def select(connection: Connection, of: SeriesInfo | None, window: Window) -> tuple[Selection, list[str]]:
    """The buckets that lie wholly inside the window, and warnings about what that leaves out."""
    chosen = choose(connection, of, window)
    return chosen, about_selection(connection, of, window, chosen)


def choose(connection: Connection, of: SeriesInfo | None, window: Window) -> Selection:
    touching = buckets.listed(connection, of, window.since, window.until)
    at_end = bool((touching.periods.earliest == window.until).any())
    return selection.select(touching, window, closed=not (at_end and leaves_its_end(connection, of, window)))


def leaves_its_end(connection: Connection, of: SeriesInfo | None, window: Window) -> bool:
    """Whether rows at the window's very end belong to the next one."""
    return selection.is_round(window) and _is_followed(connection, of, window)


def _is_followed(connection: Connection, of: SeriesInfo | None, window: Window) -> bool:
    """Whether the next window of this length has rows, and so takes the row at this one's very end."""
    if of is None or of.latest <= window.until:
        return False
    end = 2 * window.until - window.since
    if of.latest <= end or end == window.until:
        return of.latest <= end
    if counting.has_more_than(connection, of, math.nextafter(window.until, math.inf), end, 0):
        return True
    # All that is left to find is a bucket that reaches past the next window's end.
    return bool((buckets.listed(connection, of, window.until, end).periods.latest > window.until).any())


def about_selection(
    connection: Connection, of: SeriesInfo | None, window: Window, chosen: Selection
) -> list[str]:
    return about_window(connection, of, window, chosen.inside.total, chosen.cut)


def about_window(
    connection: Connection, of: SeriesInfo | None, window: Window, taken: int, cut: Listed
) -> list[str]:
    """`taken` counts the rows that were read of it."""
    warnings = about_edges(taken, cut, window.live)
    if of and not warnings and not taken:
        warnings.append(
            f"No rows lie in the window. They run from {show_time(of.earliest)} to {show_time(of.latest)}: "
            "ask for a window there."
        )
    if of and window.live and of.latest > window.until:
        rows = counting.rows_from(connection, of, window.until)
        sensors = [of.sensor] if of.sensor else buckets.sensors_after(connection, of.stream, window.until)
        warnings += about_future(rows, of.latest, sensors)
    if of:
        warnings += about_devices(connection, of.stream, window, of.sensor or None)
    return warnings


def resolutions(connection: Connection, stream: Stream, sensor: str | None) -> Resolution:
    """The width of the coarsest buckets for each stretch of time, oldest first."""
    of = find_series(connection, stream, sensor)
    now = time.time()
    steps: list[Kept] = []
    if of:
        present = now + CLOCK_TOLERANCE if of.earliest <= now else MAX_TIME
        for width, latest in sorted(buckets.newest_by_width(connection, of, present).items(), reverse=True):
            since = steps[-1].until if steps else of.earliest // width * width
            if latest >= since:
                steps.append(Kept(since, (latest // width + 1) * width, width))
    return Resolution(stream.name, stream.options.resolution, steps, now)
