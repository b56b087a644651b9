"""Where stored rows can be cut apart, and the nearest round times at which they can. No SQL."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from dibit_aggregator.fold.retention import WIDTHS, Periods
from dibit_protocol.errors import RefusedError
from dibit_protocol.time_text import parse_time, show_duration, show_time
from dibit_protocol.values import MAX_TIME, MIN_TIME, Indices

# Between the buckets of a 1.0 sensor there may be no whole second.
_FRACTIONS = [10.0**-digits for digits in range(1, 7)]


def joined(periods: Sequence[Periods]) -> Periods:
    return Periods._make(np.concatenate(field) for field in zip(*periods, strict=True))


def label_overlapping(periods: Periods) -> Indices:
    """One label for periods that overlap, also through others. Labels count from 0 and rise with time."""
    order = np.argsort(periods.earliest)
    reached = np.maximum.accumulate(periods.latest[order])
    labels = np.zeros(len(order), dtype=np.int64)
    labels[order[1:]] = np.cumsum(periods.earliest[order[1:]] > reached[:-1])
    return labels


class Edges:
    """For rows that are stored in these periods. An edge lies just before the rows of its own time."""

    def __init__(self, periods: Periods) -> None:
        labels = label_overlapping(periods)
        self._earliest, self._latest, _ = periods.grouped(labels) if len(labels) else periods
        self._widths = np.zeros(len(self._earliest), dtype=np.int64)
        np.maximum.at(self._widths, labels, periods.width)

    def _cut_by(self, edge: float) -> int | None:
        """The place of the rows that lie on both sides of it."""
        at = int(np.searchsorted(self._latest, edge))
        return at if at < len(self._latest) and self._earliest[at] < edge else None

    def end_of(self, until: float, closed: bool) -> float:
        """The edge at which a window ends. Rows at `until` are outside if stored with later ones."""
        beyond = math.nextafter(until, math.inf)
        return beyond if closed and self._cut_by(beyond) is None else until

    def check(self, since: float, until: float, of_several: bool) -> None:
        """Refuse edges that cut through rows which are stored together. They may be `of_several` sensors."""
        first, last = self._cut_by(since), self._cut_by(until)
        cut = [at for at in (first, last) if at is not None]
        if not cut:
            return
        outer_since = _spelled(since) if first is None else self._before(first)
        outer_until = _spelled(until) if last is None else self._after(last)
        remedy = f"To erase more, use --since {outer_since} --until {outer_until}"
        inner_since = _spelled(since) if first is None else self._after(first)
        inner_until = _spelled(until) if last is None else self._before(last)
        start, stop = parse_time(inner_since), parse_time(inner_until)
        if ((self._earliest >= start) & (self._latest < stop)).any():
            remedy += f" or, to erase less, --since {inner_since} --until {inner_until}"
        width = show_duration(int(self._widths[cut].max()))
        hint = " One sensor at a time may allow nearer edges." if of_several else ""
        raise RefusedError(
            f"Nothing was erased: rows there are kept by {width}, together with rows on the other side of an "
            f"edge. {remedy} (since and until in the client).{hint}",
            409,
        )

    def holding(self, earliest: float, latest: float) -> str:
        """The flags for the nearest edges around the times of two stored rows."""
        first, last = np.searchsorted(self._latest, [earliest, latest]).tolist()
        return f"--since {self._before(first)} --until {self._after(last)}"

    def _steps(self, at: int) -> Iterator[float]:
        """The roundest first."""
        width = int(self._widths[at])
        yield width
        yield from WIDTHS[width > WIDTHS][::-1].tolist()
        yield from _FRACTIONS

    def _before(self, at: int) -> str:
        earliest = float(self._earliest[at])
        previous = self._latest[at - 1] if at else -math.inf
        edges = (round(earliest // step * step, 6) for step in self._steps(at))
        fitting = (edge for edge in edges if previous < edge <= earliest and edge >= MIN_TIME)
        return _spelled(next(fitting, earliest))

    def _after(self, at: int) -> str:
        latest = float(self._latest[at])
        following = float(self._earliest[at + 1]) if at + 1 < len(self._earliest) else MAX_TIME
        edges = (round((latest // step + 1) * step, 6) for step in self._steps(at))
        return _spelled(next((edge for edge in edges if latest < edge <= following), following))


def _spelled(moment: float) -> str:
    """So that it is read back as the very same time."""
    moment = min(moment, MAX_TIME)
    texts = (show_time(moment, precision) for precision in ("seconds", "milliseconds", "microseconds"))
    return next((text for text in texts if parse_time(text) == moment), repr(moment))
