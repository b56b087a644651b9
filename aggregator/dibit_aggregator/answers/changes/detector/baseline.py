"""A baseline: all that is kept of a reference, which is its intervals and how they erred when held out.

It refers to no bucket, so it can be frozen and extended after the history is merged. It knows channels by
their places in the stream, so they can be renamed.
"""

from collections.abc import Sequence
from itertools import islice
from typing import Any, NamedTuple, Self

import numpy as np

from dibit_aggregator.answers.changes import blobs, bounds
from dibit_aggregator.answers.changes.detector import scatter
from dibit_aggregator.answers.changes.detector.comparison import Comparison
from dibit_aggregator.answers.changes.detector.intervals import (
    Intervals,
    Units,
    inner_rows,
    usual_rows,
)
from dibit_aggregator.answers.changes.detector.neighbours import Atlas
from dibit_aggregator.answers.changes.limits import FEWEST_INTERVALS, FEWEST_ROWS, rows_needed
from dibit_aggregator.answers.changes.results import Kind
from dibit_aggregator.answers.changes.statistics import TINY, average
from dibit_aggregator.answers.covariance.series import Series
from dibit_protocol.errors import InputError
from dibit_protocol.time_text import show_time
from dibit_protocol.values import Flags, Floats, Indices, listing

MARK = b"dibit baseline 2\n"
"""What its blob begins with."""

_FAMILIES: tuple[Kind, ...] = ("mean", "variance", "offset", "scatter", "correlation")
# The limit is the score that this share of the held-out intervals stay within.
_QUANTILE = 0.98
# In Gaussian limits. A reference that needs more holds faults, and must not blind the watch.
_WIDEST_LIMIT = 3
# The false alarm rate is of each of this many stretches, under the limit that the others give.
_STRETCHES = 4
# A rare state's own correlations are known poorly. So its pairs are allowed twice the error, as the other
# statistics are by Student's limits for so few neighbours.
_RARE_PAIRS = 2**2
_HIGH_RATE = 0.05
# Entries of covariance and distances that are worked on at a time.
_ENTRIES = 2**18
_GOLDEN = (5**0.5 - 1) / 2


def _limit(scores: Floats) -> float:
    return float(np.clip(np.quantile(scores, _QUANTILE, method="lower"), 1, _WIDEST_LIMIT))


def _thinned(periods: Indices, most: int) -> Indices:
    """Which intervals to keep, given the period of each. Short periods are kept whole.

    Steps of the golden ratio spread over a period evenly, and keep time with no cycle of the machine's.
    """
    order = np.lexsort((np.arange(len(periods)) * _GOLDEN % 1, periods))
    turn = np.arange(len(periods)) - np.searchsorted(periods[order], periods[order])
    return np.sort(order[np.argsort(turn, kind="stable")[:most]])


def step_for(reference: Intervals) -> int:
    """How many intervals to compare with a reference at a time."""
    count, width = reference.mean.shape
    return max(_ENTRIES // (width**2 + count), 1)


class Baseline(NamedTuple):
    every: int
    rows: float
    """How many rows a usual interval has."""
    width: int
    """How many channels the stream had. Those that came later are not judged."""
    limit: float
    """In units of the limit for Gaussian errors."""
    places: Indices
    """(channels,): where in the stream each is."""
    related: Flags
    """(channels,): whether each is among those that are regressed on each other."""
    periods: Indices
    """(intervals,): a number for the period that each is from."""
    held_out_scores: Floats
    """Of the intervals that aren't rare."""
    units: Units
    intervals: Intervals
    """In those units."""
    atlas: Atlas
    errors: dict[Kind, Floats]
    """(intervals, statistics): their squares, when each interval was held out."""

    @classmethod
    def fit(cls, periods: Sequence[Series], places: Indices | None = None) -> Self:
        """From the centred series of each period of a reference, for the channels at `places`, or all."""
        every, width = periods[0].every, len(periods[0].channels)
        places = np.arange(width) if places is None else places
        parts = [Intervals.of(each, places) for each in periods]
        rows = usual_rows(parts, every)
        numbers = np.repeat(np.arange(len(parts)), [len(each.rows) for each in parts])
        raw = Intervals.joined(parts)
        usable = raw.rows >= rows_needed(rows)
        return cls._learn(every, rows, width, places, raw.take(usable), numbers[usable])

    def extended(self, series: Series, places: Indices) -> "Baseline":
        """With the intervals of another period. `places` are its own, and any that the stream has gained."""
        added = Intervals.of(series, places)
        rows = self.rows
        inner = inner_rows([added])
        if len(inner) and FEWEST_ROWS <= np.median(inner) < rows_needed(rows):
            # The lower rate is what is accepted.
            rows = float(np.median(inner))
        added = added.take(added.rows >= rows_needed(rows))
        if not len(added.rows):
            raise InputError(f"None of its intervals has the {rows_needed(rows):,} rows that are needed.")
        known = self.units.restore(self.intervals).widened(len(places))
        stays = ~np.isin(known.start, added.start)
        raw = Intervals.joined([known.take(stays), added])
        periods = np.append(self.periods[stays], np.full(len(added.rows), self.periods.max() + 1))
        order = np.argsort(raw.start)
        return self._learn(self.every, rows, len(series.channels), places, raw.take(order), periods[order])

    @classmethod
    def _learn(
        cls, every: int, rows: float, width: int, places: Indices, raw: Intervals, periods: Indices
    ) -> Self:
        kept = _thinned(periods, bounds.most_kept(len(places)))
        raw = raw.take(kept)
        is_judged = np.count_nonzero(~np.isnan(raw.mean), axis=0) >= FEWEST_INTERVALS
        if not is_judged.any():
            raise InputError(
                f"No channel has {FEWEST_ROWS} values in each of {FEWEST_INTERVALS} intervals of the "
                "reference. Lengthen every, and the reference with it."
            )
        units = Units.of(raw)
        intervals = units.measure(raw).compact()
        atlas = Atlas.of(intervals, periods[kept])
        related = is_judged & (np.mean(raw.counts == raw.rows[:, None], axis=0) > 0.5)
        related &= np.count_nonzero(related) > 1
        errors, scores = _hold_out(intervals, atlas, related, is_judged)
        stretches = np.arange(len(scores)) * _STRETCHES // len(scores)
        limits = np.array([_limit(scores[stretches != each]) for each in range(_STRETCHES)])
        held_out = scores / limits[stretches]
        return cls(
            every,
            rows,
            width,
            _limit(scores),
            places,
            related,
            periods[kept],
            held_out,
            units,
            intervals,
            atlas,
            errors,
        )

    def to_blob(self) -> bytes:
        *single, units, intervals, atlas, errors = self
        return MARK + blobs.pack([*single, *units, *intervals, *atlas, *(errors[kind] for kind in _FAMILIES)])

    @classmethod
    def from_blob(cls, blob: bytes) -> Self:
        arrays = blobs.unpack(blob, len(MARK))
        every, rows, width, limit = (each.item() for each in islice(arrays, 4))
        places, related, periods, held_out = islice(arrays, 4)
        units = Units(*islice(arrays, len(Units._fields)))
        intervals = Intervals(*islice(arrays, len(Intervals._fields)))
        atlas = Atlas(*islice(arrays, len(Atlas._fields)))
        errors = dict(zip(_FAMILIES, arrays, strict=True))
        return cls(
            every, rows, width, limit, places, related, periods, held_out, units, intervals, atlas, errors
        )

    def false_alarm_rate(self, sensitivity: float) -> float:
        return float(np.mean(self.held_out_scores * sensitivity > 1))

    def warnings(self, channels: list[str], sensitivity: float) -> list[str]:
        """What it can't see, or sees poorly. `channels` are the stream's."""
        found = []
        errors = self.errors["mean"]
        is_unseen = np.isnan(errors).all(axis=0)
        unseen = [channels[at] for at in self.places[is_unseen]]
        if unseen:
            found.append(
                f"The reference has too few values of {listing(unseen)}, so they are not judged. Choose a "
                "reference that has them, or lengthen every."
            )
        within = self.intervals.variance.clip(min=0) + self.intervals.noise
        shown = average(scatter.independent_values(within, errors, len(errors)))
        drifting = [channels[at] for at in self.places[(shown < scatter.FEWEST_FREEDOM) & ~is_unseen]]
        if drifting:
            found.append(
                f"The mean of {listing(drifting)} drifts over the reference, so only a large change in it "
                "will show, and further drift may alarm. A longer reference will help."
            )
        # A period may begin with a switch, which is rare and is no state.
        is_last = np.append(np.diff(self.periods) != 0, True)
        if rare := self.intervals.start[self.atlas.is_rare & is_last].tolist():
            found.append(
                f"The reference has little of the state at {show_time(rare[-1])}, so only a large change "
                f"will show in that state. Accept more of it: {FEWEST_INTERVALS} intervals at least."
            )
        rate = self.false_alarm_rate(sensitivity)
        # In a short reference, one interval would be a high rate.
        if rate > max(_HIGH_RATE, 1.5 / len(errors)):
            found.append(
                f"{rate:.0%} of the reference's own intervals alarm when they are held out of it, so expect "
                "that many false alarms, or more. Lengthen the reference, cut any faults out of it, leave "
                "out restless channels, or lower the sensitivity."
            )
        return found


def _hold_out(
    intervals: Intervals, atlas: Atlas, related: Flags, is_judged: Flags
) -> tuple[dict[Kind, Floats], Floats]:
    """The squared errors of a reference's own intervals, and their scores under Gaussian limits."""
    step = step_for(intervals)
    seen = Intervals(*(field.astype(np.float64) for field in intervals))
    seen = seen._replace(
        mean=np.where(is_judged, seen.mean, np.nan), variance=np.where(is_judged, seen.variance, np.nan)
    )
    compared = []
    for number, neighbours in enumerate(atlas.held_out(step)):
        some = seen.take(slice(number * step, (number + 1) * step))
        comparison = Comparison(some, intervals, neighbours, related, np.zeros_like(some.mean))
        compared.append((comparison, comparison.errors()))
    squares: dict[Kind, Any] = {
        kind: np.concatenate([errors[kind].usual_squares for _, errors in compared]).astype(np.float32)
        for kind in _FAMILIES
    }
    if atlas.is_rare.any():
        squares = {kind: _with_lent(kind, each, intervals, atlas.is_rare) for kind, each in squares.items()}
    scores = [
        np.hstack([scatter.scores(comparison, kind, errors[kind], squares[kind]) for kind in _FAMILIES])
        for comparison, errors in compared
    ]
    return squares, np.fmax.reduce(np.concatenate(scores), axis=1, initial=0)[~atlas.is_rare]


def _with_lent(kind: Kind, squares: Floats, intervals: Intervals, is_rare: Flags) -> Floats:
    """A rare interval is taken to err as the others do, and its means in proportion to its rows' variance.

    Held out, it meets only other states. Their distance, taken for its scatter, would blind the watch there.
    """
    lent = average(squares[~is_rare])
    if kind in ("mean", "offset"):
        within = intervals.variance.clip(min=0) + intervals.noise
        lent = lent * within / np.maximum(average(within[~is_rare]), TINY)
    elif kind == "correlation":
        lent = lent * _RARE_PAIRS
    return np.where(is_rare[:, None] & ~np.isnan(squares), lent, squares).astype(squares.dtype)
