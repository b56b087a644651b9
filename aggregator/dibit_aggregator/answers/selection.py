"""Which buckets make up a window, and which make up each interval of a series."""

from collections.abc import Sequence
from datetime import date, datetime, timedelta, tzinfo
from typing import NamedTuple

import numpy as np

from dibit_aggregator.answers.window import Window
from dibit_aggregator.fold.retention import DAY, Periods
from dibit_protocol.errors import InputError
from dibit_protocol.time_text import show_duration, show_time
from dibit_protocol.values import MAX_TIME, MIN_TIME, Flags, Floats, Indices


class Listed(NamedTuple):
    """Buckets without their moments. All are shaped (buckets,)."""

    ids: Indices
    rows: Indices
    periods: Periods

    def take(self, which: Flags) -> "Listed":
        return Listed(self.ids[which], self.rows[which], self.periods.take(which))

    @property
    def total(self) -> int:
        return int(self.rows.sum())

    @property
    def period(self) -> tuple[float, float] | None:
        """From the first row of them all to the last."""
        return (
            (float(self.periods.earliest.min()), float(self.periods.latest.max())) if len(self.ids) else None
        )


def joined(parts: Sequence[Listed]) -> Listed:
    none = np.empty(0, dtype=np.int64)
    ids, rows, periods = zip(Listed(none, none, Periods(np.empty(0), np.empty(0), none)), *parts, strict=True)
    joined_periods = Periods(*map(np.concatenate, zip(*periods, strict=True)))
    return Listed(np.concatenate(ids), np.concatenate(rows), joined_periods)


class Selection(NamedTuple):
    inside: Listed
    cut: Listed
    """Buckets with rows on both sides of an edge. They are left out, so that no row from outside gets in."""


def select(touching: Listed, window: Window, closed: bool) -> Selection:
    """`closed` says whether rows at the very end belong to the window."""
    earliest, latest, _ = touching.periods
    inside = (earliest >= window.since) & (latest <= window.until)
    meant = (earliest < window.until) | closed
    return Selection(touching.take(inside & meant), touching.take(~inside & meant))


def is_round(window: Window) -> bool:
    """Whether it may be one of consecutive windows, like 14:00 to 14:30, and not like 14:00 to 14:29:59."""
    return not (window.since % 5 or window.until % 5)


def interval_edges(
    window: Window, period: tuple[float, float] | None, every: int, zone: tzinfo, most: int
) -> Floats:
    """Edges as pandas' `resample` puts them: from the first local midnight on, and days by the calendar.

    They cover the window, and end where it does. Where it is open, they cover the rows' `period`.
    """
    open_start, open_end = window.since == MIN_TIME, window.until == MAX_TIME
    if period is None and (open_start or open_end):
        return np.empty(0)
    first = period[0] if period and open_start else window.since
    last = period[1] if period and open_end else window.until
    if (last - first) / every > most:
        raise InputError(
            f"From {show_time(first)} to {show_time(last)} there are {(last - first) // every + 1:,.0f} "
            f"intervals of {show_duration(every)}, and a series of this stream holds at most {most:,}. "
            "Narrow it with since and until, or lengthen every."
        )
    # Local dates end a day short of the ends of the calendar.
    day = datetime.fromtimestamp(min(max(first, MIN_TIME + 2 * DAY), MAX_TIME - 2 * DAY), zone).date()
    if every % DAY:
        origin = _midnight(day, zone)
        edges = origin + every * np.arange((first - origin) // every, (last - origin) // every + 2)
    else:
        days = range(0, min(int(last - first + every) // DAY + 3, (date.max - day).days), every // DAY)
        edges = np.array([_midnight(day + timedelta(count), zone) for count in days])
    before_end = edges <= last if open_end else edges < last
    inner = edges[(edges > first) & before_end]
    start = np.max(edges[edges <= first], initial=MIN_TIME) if open_start else first
    stop = np.min(edges[edges > last], initial=MAX_TIME + 1) if open_end else last
    return np.concatenate([[start], inner, [stop]]) if start < stop else np.empty(0)


def _midnight(day: date, zone: tzinfo) -> float:
    return datetime(day.year, day.month, day.day, tzinfo=zone).timestamp()


def is_rough(periods: Periods) -> Flags:
    """Whether each bucket straddles an edge of its own width. Only a sensor of release 1.0 makes such."""
    straddles: Flags = periods.cells() % 2 == 1
    return straddles


def is_too_coarse(periods: Periods, every: int) -> Flags:
    """Whether each bucket, if an edge of the intervals cuts it, is the fault of their length.

    A rough one that is narrow enough isn't: no choice of `every` would place its rows.
    """
    return (periods.width > every) | ~is_rough(periods)


def by_interval(touching: Listed, edges: Floats, every: int) -> tuple[Selection, Indices]:
    """Also the interval of each bucket inside. Raises where buckets are too wide for the intervals."""
    touching = touching.take(touching.periods.earliest < edges.max(initial=MIN_TIME))
    first, last = (np.searchsorted(edges, ends, side="right") - 1 for ends in touching.periods[:2])
    across = np.maximum(first, 0) < np.minimum(last, len(edges) - 2)
    coarse = across & is_too_coarse(touching.periods, every)
    if coarse.any():
        periods = touching.periods.take(coarse)
        width = show_duration(int(periods.width.max()))
        until = ((periods.latest // periods.width + 1) * periods.width).max()
        raise InputError(
            f"Intervals of {show_duration(every)} cut across what is kept: rows up to "
            f"{show_time(min(until, MAX_TIME))} are kept by {width} in UTC. Ask for intervals that are made "
            f"of those, or begin later. Declaring the stream with resolution={show_duration(every)} keeps "
            "such intervals from then on."
        )
    whole = first == last
    return Selection(touching.take(whole), touching.take(~whole)), first[whole].astype(np.int64)


def left_out(cut: Listed, edges: Floats) -> Indices:
    """For each interval, the rows of the cut buckets that reach into it."""
    first, last = (
        np.clip(np.searchsorted(edges, ends, side="right"), 1, len(edges) - 1) for ends in cut.periods[:2]
    )
    steps = np.bincount(first - 1, cut.rows, len(edges)) - np.bincount(last, cut.rows, len(edges))
    return np.cumsum(steps[:-1]).astype(np.int64)
