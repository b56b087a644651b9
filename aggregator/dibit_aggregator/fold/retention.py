"""How wide the bucket of each span of time is: recent ones stay fine, and old ones get coarse.

Invariants:

- Each width divides the next, and cells lie at multiples of their width since 1970. So cells nest, and a
  window at round times cuts between them.
- A span touches at most two cells of its width, and its width never shrinks.
- A span that straddles an edge shares a bucket only with others that straddle the same edge. Only sensors of
  release 1.0 make such spans, as later ones give every row's second.
"""

import time
from bisect import bisect_left
from typing import NamedTuple, Self

import numpy as np

from dibit_protocol.values import Flags, Floats, Indices

MINUTE, HOUR, DAY = 60, 3600, 86400
WIDTHS = np.array(
    [
        1,
        5,
        15,
        MINUTE,
        5 * MINUTE,
        15 * MINUTE,
        HOUR,
        3 * HOUR,
        6 * HOUR,
        *(DAY * 4**power for power in range(12)),
    ],
    dtype=np.int64,
)
# Seconds by which a clock may run ahead before its rows count as being from the future.
CLOCK_TOLERANCE = 30
# The start of the year 2000. A device that boots without a clock counts from 1970, so a time before this
# is suspect beside one after it.
UNSET_CLOCK = 946_684_800

# How long these widths are kept, room allowing. Quarter hours make a local day exact in any zone.
_PROMISED = {MINUTE: DAY, 15 * MINUTE: 60 * DAY}
_PROMISED_BUCKETS = sum(age // width for width, age in _PROMISED.items())
# Buckets for all other widths together. More would be finer than anyone asks for, and slower to read.
_SHARED_BUCKETS = 1024
# How many of its own widths old a bucket gets before it joins a coarser one; generous first.
_REACHES: list[float] = [2.0 ** (step / 3) for step in range(120, -120, -1)]
# Enough spans to tell roughly how far a long log must be coarsened.
_SAMPLE = 2**14


class Spans(NamedTuple):
    """Stretches of time, each with the width of its bucket in seconds. All are shaped (spans,)."""

    earliest: Floats
    latest: Floats
    width: Indices

    @classmethod
    def finest(cls, earliest: Floats, latest: Floats) -> Self:
        return cls(earliest, latest, WIDTHS[np.searchsorted(WIDTHS, latest - earliest)])

    def take(self, index: slice | Indices | Flags) -> "Spans":
        return Spans(*(field[index] for field in self))  # type: ignore[arg-type]

    def cells(self) -> Indices:
        """Twice the number of each span's cell, plus one if it straddles the cell's beginning."""
        last = np.floor(self.latest).astype(np.int64) // self.width
        cells: Indices = 2 * last + (self.earliest < last * self.width)
        return cells

    def grouped(self, labels: Indices) -> "Spans":
        """One span for each of the labels 0, 1, …"""
        count = labels.max() + 1
        earliest, latest, width = (
            np.full(count, np.inf),
            np.full(count, -np.inf),
            np.zeros(count, dtype=np.int64),
        )
        np.minimum.at(earliest, labels, self.earliest)
        np.maximum.at(latest, labels, self.latest)
        width[labels] = self.width
        return Spans(earliest, latest, width)


def label_alike(*keys: Indices) -> Indices:
    """The same label wherever all keys agree, counting 0, 1, … in order of first appearance."""
    heads = np.flatnonzero(_changes(keys))
    order = np.lexsort([key[heads] for key in keys])
    fresh = _changes(tuple(key[heads[order]] for key in keys))
    labels = np.empty(len(heads), dtype=np.intp)
    labels[order] = np.argsort(np.argsort(order[fresh]))[np.cumsum(fresh) - 1]
    return np.repeat(labels, np.diff(heads, append=len(keys[0])))


def _changes(keys: tuple[Indices, ...]) -> Flags:
    changed = np.zeros(len(keys[0]), dtype=bool)
    changed[0] = True
    for key in keys:
        changed[1:] |= key[1:] != key[:-1]
    return changed


class Retention(NamedTuple):
    """What one series keeps: `room` buckets, and beyond those any number that are `resolution` wide."""

    room: int
    resolution: int | None = None

    @property
    def shared(self) -> int:
        """Up to this many buckets, nothing is merged."""
        return min(self.room, _SHARED_BUCKETS)

    @property
    def slack(self) -> int:
        """Coarsening leaves room for this many buckets, so that it is needed only now and then."""
        return self.shared // 4

    @property
    def final(self) -> int:
        """Buckets of this width or more are never merged, and so take none of the room."""
        return self.resolution or 2 * int(WIDTHS[-1])

    def coarsen(self, spans: Spans, spare: int = 0) -> Spans:
        """The spans with widths that make them fit, as finely as can be, with `spare` buckets left over."""
        if len(spans.width) <= self.shared - spare and not self.resolution:
            return spans
        now = time.time() + CLOCK_TOLERANCE
        # Ages count from the newest row, so that an old recording is kept as finely as a live stream.
        anchor = float(spans.latest.max(where=spans.latest <= now, initial=-np.inf))

        def widened(some: Spans, reach: float) -> tuple[Spans, Flags]:
            """Also which of them are kept by promise."""
            past = some.latest <= now
            age = np.where(past, anchor - some.latest, some.latest - now) + 1
            level = np.searchsorted(ladder * reach, age)
            share = min(max(self.room - _SHARED_BUCKETS, 0) / _PROMISED_BUCKETS, reach, 1)
            promised = np.zeros(len(age), dtype=bool)
            for width, longest in _PROMISED.items():
                if share and width in ladder:
                    kept = past & (age <= share * (longest + width)) & (level >= ladder.searchsorted(width))
                    level[kept] = ladder.searchsorted(width)
                    promised |= kept
            level = np.maximum(level, np.searchsorted(ladder, some.width))
            return some._replace(
                width=np.maximum(ladder[np.minimum(level, len(ladder) - 1)], some.width)
            ), promised

        def fits(some: Spans, reach: float) -> bool:
            some, promised = widened(some, reach)
            labels, counted = label_alike(some.width, some.cells()), some.width < self.final
            total, shared = (
                np.count_nonzero(np.bincount(labels[which])) for which in (counted, counted & ~promised)
            )
            return bool(total <= self.room - spare and shared <= self.shared - spare)

        def finest_reach(some: Spans) -> float:
            if fits(some, _REACHES[0]):
                return _REACHES[0]
            return _REACHES[
                bisect_left(_REACHES, True, hi=len(_REACHES) - 1, key=lambda reach: fits(some, reach))
            ]

        ladder = WIDTHS
        if self.resolution:
            ladder = np.union1d(WIDTHS[self.resolution % WIDTHS == 0], self.resolution)
        if len(spans.width) > 2 * _SAMPLE:
            # What a sample can't keep, the whole can't either.
            spans = widened(spans, finest_reach(spans.take(slice(None, None, len(spans.width) // _SAMPLE))))[
                0
            ]
        labels = label_alike(spans.width, spans.cells())
        distinct = spans.grouped(labels)
        return spans._replace(width=widened(distinct, finest_reach(distinct))[0].width[labels])


def even_cells(spans: Spans, most: int) -> Indices:
    """Labels that rise with time, for cells of one width: the finest that makes at most `most`."""
    middle = (spans.earliest + spans.latest) / 2
    for width in np.sort(np.concatenate([WIDTHS, 2 * WIDTHS])):
        cells, labels = np.unique(middle // width, return_inverse=True)
        if len(cells) <= most:
            return labels.astype(np.int64)
    return np.zeros(len(middle), dtype=np.int64)
