"""How wide the bucket of each period is: recent ones stay fine, and old ones get coarse.

Invariants:

- Each width divides the next, and cells lie at multiples of their width since 1970. So cells nest, and a
  window at round times cuts between them.
- A period touches at most two cells of its width, and its width never shrinks.
- A period that straddles an edge shares a bucket only with others that straddle the same edge. Only sensors
  of release 1.0 make such periods, as later ones give every row's second.
"""

import math
import time
from bisect import bisect_left
from typing import NamedTuple, Self

import numpy as np

from dibit_protocol.values import Flags, Floats, Indices

MINUTE, HOUR, DAY = 60, 3600, 86400
_UNDER_A_DAY = [1, 5, 15, MINUTE, 5 * MINUTE, 15 * MINUTE, HOUR, 3 * HOUR, 6 * HOUR]
WIDTHS = np.array(_UNDER_A_DAY + [DAY * 4**power for power in range(12)], dtype=np.int64)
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
# Enough periods to tell roughly how far a long log must be coarsened.
_SAMPLE = 2**14


class Periods(NamedTuple):
    """Stretches of time, each with the width of its bucket in seconds. All are shaped (periods,)."""

    earliest: Floats
    latest: Floats
    width: Indices

    @classmethod
    def finest(cls, earliest: Floats, latest: Floats) -> Self:
        return cls(earliest, latest, WIDTHS[np.searchsorted(WIDTHS, latest - earliest)])

    def take(self, index: slice | Indices | Flags) -> "Periods":
        return Periods(*(field[index] for field in self))  # type: ignore[arg-type]

    def cells(self) -> Indices:
        """Twice the number of each period's cell, plus one if it straddles the cell's beginning."""
        last = np.floor(self.latest).astype(np.int64) // self.width
        cells: Indices = 2 * last + (self.earliest < last * self.width)
        return cells

    def grouped(self, labels: Indices) -> "Periods":
        """One period for each of the labels 0, 1, …"""
        count = labels.max() + 1
        earliest = np.full(count, np.inf)
        latest = np.full(count, -np.inf)
        width = np.zeros(count, dtype=np.int64)
        np.minimum.at(earliest, labels, self.earliest)
        np.maximum.at(latest, labels, self.latest)
        width[labels] = self.width
        return Periods(earliest, latest, width)


def grouped_bounds(bounds: Floats, labels: Indices) -> Floats:
    """From lows and highs, shaped (items, 2), those of each label 0, 1, … An unknown one, NaN, spreads."""
    found = np.tile([np.inf, -np.inf], (labels.max() + 1, 1))
    with np.errstate(invalid="ignore"):
        np.minimum.at(found[:, 0], labels, bounds[:, 0])
        np.maximum.at(found[:, 1], labels, bounds[:, 1])
    return found


def label_alike(*keys: Indices) -> Indices:
    """The same label wherever all keys agree, counting 0, 1, … in order of first appearance."""
    changed = _changes(keys)
    heads = changed.nonzero()[0]
    order = np.lexsort([key[heads] for key in keys])
    fresh = _changes(tuple(key[heads[order]] for key in keys))
    head_of: Indices = changed.cumsum(dtype=np.intp) - 1
    # Mostly no label comes back once another has come.
    if fresh.all():
        return head_of
    labels = np.empty(len(heads), dtype=np.intp)
    first_seen = order[fresh]
    ranks = first_seen.argsort().argsort()
    labels[order] = ranks[fresh.cumsum() - 1]
    return labels[head_of]


def _changes(keys: tuple[Indices, ...]) -> Flags:
    changed = np.zeros(len(keys[0]), dtype=bool)
    changed[0] = True
    for key in keys:
        changed[1:] |= key[1:] != key[:-1]
    return changed


class Retention(NamedTuple):
    """What one series keeps: `room` buckets, and beyond those any number that are `resolution` wide.

    Those last for `keep` seconds, or for good. After that they merge like any others, and take their room.
    """

    room: int
    resolution: int | None = None
    keep: int | None = None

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
        """Buckets of this width or more are not merged while they last, and so take none of the room."""
        return self.resolution or 2 * int(WIDTHS[-1])

    def coarsen(self, periods: Periods, spare: int = 0) -> Periods:
        """The periods with widths that make them fit, as finely as can be, with `spare` buckets left over."""
        if len(periods.width) <= self.shared - spare and not self.resolution:
            return periods
        now = time.time() + CLOCK_TOLERANCE
        # Ages count from the newest row, so that an old recording is kept as finely as a live stream.
        anchor = float(periods.latest.max(where=periods.latest <= now, initial=-np.inf))
        search = _Coarsening(self, spare, now, anchor, self._ladder())
        if len(periods.width) > 2 * _SAMPLE:
            # What a sample can't keep, the whole can't either.
            sample = periods.take(slice(None, None, len(periods.width) // _SAMPLE))
            periods, _ = search.widened(periods, search.finest_reach(sample))
        labels = label_alike(periods.width, periods.cells())
        distinct = periods.grouped(labels)
        distinct, _ = search.widened(distinct, search.finest_reach(distinct))
        return periods._replace(width=distinct.width[labels])

    def _ladder(self) -> Indices:
        """The widths that a bucket may pass through with age."""
        widths = self.widths()
        return widths if self.keep else widths[widths <= self.final]

    def widths(self) -> Indices:
        """The widths that nest with the resolution, finer and coarser, in rising order."""
        if not self.resolution:
            return WIDTHS
        ladder = np.union1d(WIDTHS[self.resolution % WIDTHS == 0], self.resolution)
        wider = WIDTHS[WIDTHS % self.resolution == 0]
        if not len(wider):
            steps = math.ceil(math.log(WIDTHS[-1] / self.resolution, 4)) + 1
            wider = self.resolution * 4 ** np.arange(steps, dtype=np.int64)
        return np.union1d(ladder, wider)


class _Coarsening(NamedTuple):
    """The search for the longest reach at which periods fit. Ages count back from `anchor`."""

    retention: Retention
    spare: int
    now: float
    anchor: float
    ladder: Indices

    def widened(self, periods: Periods, reach: float) -> tuple[Periods, Flags]:
        """Also which of them are kept by promise."""
        ladder = self.ladder
        past = periods.latest <= self.now
        age = np.where(past, self.anchor - periods.latest, periods.latest - self.now) + 1
        level = np.searchsorted(ladder * reach, age)
        room_for_promises = max(self.retention.room - _SHARED_BUCKETS, 0)
        share = min(room_for_promises / _PROMISED_BUCKETS, reach, 1)
        promised = np.zeros(len(age), dtype=bool)
        for width, longest in _PROMISED.items():
            if share and width in ladder:
                promised_level = ladder.searchsorted(width)
                kept = past & (age <= share * (longest + width)) & (level >= promised_level)
                level[kept] = promised_level
                promised |= kept
        level = np.maximum(level, np.searchsorted(ladder, periods.width))
        widths = ladder[np.minimum(level, len(ladder) - 1)]
        if self.retention.keep:
            widths = np.where(self.has_expired(periods), widths, np.minimum(widths, self.retention.final))
        return periods._replace(width=np.maximum(widths, periods.width)), promised

    def has_expired(self, periods: Periods) -> Flags:
        """Whether they are older than the time for which the resolution is kept."""
        return periods.latest < self.anchor - (self.retention.keep or np.inf)

    def fits(self, periods: Periods, reach: float) -> bool:
        periods, promised = self.widened(periods, reach)
        labels = label_alike(periods.width, periods.cells())
        counted = (periods.width < self.retention.final) | self.has_expired(periods)
        total = np.count_nonzero(np.bincount(labels[counted]))
        shared = np.count_nonzero(np.bincount(labels[counted & ~promised]))
        return bool(
            total + self.spare <= self.retention.room and shared + self.spare <= self.retention.shared
        )

    def finest_reach(self, periods: Periods) -> float:
        if self.fits(periods, _REACHES[0]):
            return _REACHES[0]
        at = bisect_left(_REACHES, True, hi=len(_REACHES) - 1, key=lambda reach: self.fits(periods, reach))
        return _REACHES[at]


def even_cells(periods: Periods, most: int) -> Indices:
    """Labels that rise with time, for cells of one width: the finest that makes at most `most`."""
    middle = (periods.earliest + periods.latest) / 2
    for width in np.sort(np.concatenate([WIDTHS, 2 * WIDTHS])):
        cells, labels = np.unique(middle // width, return_inverse=True)
        if len(cells) <= most:
            return labels.astype(np.int64)
    return np.zeros(len(middle), dtype=np.int64)
