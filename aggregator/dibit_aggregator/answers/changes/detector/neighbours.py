"""Which intervals of a reference are like another interval.

An interval's position is its channels' means and deviations. Its neighbours are the nearest intervals of the
reference, as far as they are of one state with the very nearest. Otherwise a fault that lies between two
states would be held against a mixture of both, and pass.
"""

from typing import NamedTuple, Self

import numpy as np

from dibit_aggregator.answers.changes.detector.intervals import Intervals
from dibit_aggregator.answers.changes.limits import FEWEST_INTERVALS
from dibit_aggregator.answers.changes.statistics import average
from dibit_protocol.values import Flags, Floats, Indices

# With this many, Student's limits are within a sixth of those for a scatter that is known.
_NEIGHBOURS = 30
# A state reaches this many times as far as the distance to the third-nearest interval.
_REACH = 3
# An interval in which a machine switches has a mean between two states. This weight keeps it further
# from a steady interval with that mean than either state is.
_DEVIATION_WEIGHT = 2
# This share of its state on either side of an interval is held out with it.
_HELD_OUT = 0.25
_TINY, _APART = 1e-6, 1e30


def _squared_distances(some: Floats, others: Floats) -> Floats:
    """(some, others), over the coordinates that both have, and scaled up to all."""
    in_some, in_others = (np.isfinite(each).astype(np.float64) for each in (some, others))
    some, others = np.where(in_some, some, 0), np.where(in_others, others, 0)
    squares = some**2 @ in_others.T + in_some @ others.T**2 - 2 * some @ others.T
    shared = in_some @ in_others.T
    return np.where(shared > 0, squares * some.shape[1] / np.maximum(shared, 1), _APART)


def _positions(intervals: Intervals, unit: Floats) -> Floats:
    deviation = np.sqrt(np.maximum(intervals.variance - intervals.doubt, 0))
    return np.hstack([intervals.mean / unit, _DEVIATION_WEIGHT * deviation / unit])


def _unit(reference: Intervals, may_be_switch: Flags) -> Floats:
    """Without the ways into later periods, if enough is left. They would draw all states together."""
    is_steady = ~may_be_switch
    if np.count_nonzero(is_steady[1:] & is_steady[:-1]) < FEWEST_INTERVALS // 2:
        is_steady[:] = True
    steps = np.diff(reference.mean, axis=0)[is_steady[1:] & is_steady[:-1]]
    within = np.maximum(average(reference.variance[is_steady]), 0) + average(reference.noise[is_steady])
    return np.asarray(np.sqrt(within + average(steps**2) / 2 + _TINY))


def _groups(means: Floats, periods: Indices) -> Indices:
    """The number of each interval's period if that shows something new, and -1 for all the others.

    It does if its intervals are far, in some channel, from each of the other periods'. The distance over many
    channels would hide that, and a stretch that is accepted often differs in just one.
    """
    is_met = periods[:, None] != periods
    for channel in means.T if is_met.any() else ():
        is_met &= ~(np.abs(channel[:, None] - channel) > _REACH)
    # One of several may be the switch that leads there.
    is_new = np.bincount(periods, is_met.any(axis=1)) < np.minimum(np.bincount(periods), 2)
    return np.where(is_new[periods], periods, -1)


def _states(linked: Flags) -> Indices:
    """A label for each interval, which it shares with all that a chain of links leads to."""
    labels = np.full(len(linked), -1)
    for first in range(len(linked)):
        reached = np.array([first])
        while labels[reached].min(initial=0) < 0:
            labels[reached] = first
            reached = np.flatnonzero(linked[reached].any(axis=0) & (labels < 0))
    return labels


class Neighbours:
    """Of some intervals, as places in the reference."""

    def __init__(self, places: Indices, is_like: Flags) -> None:
        """Both are shaped (intervals, candidates), with the nearest first."""
        self.places = places
        self.is_like = is_like
        self._used, columns = np.unique(places, return_inverse=True)
        self._weights = np.zeros((len(places), len(self._used)))
        np.put_along_axis(self._weights, columns.reshape(places.shape), is_like, axis=1)

    def average(self, values: Floats) -> tuple[Floats, Floats]:
        """Of values shaped (reference, columns), and how many are not NaN. Both are (intervals, columns)."""
        used = values[self._used]
        is_known = ~np.isnan(used)
        count = self._weights @ is_known
        return self._weights @ np.where(is_known, used, 0) / np.where(count > 0, count, np.nan), count

    def gather(self, values: Floats) -> Floats:
        """(intervals, candidates, columns), with NaN for a candidate that is no neighbour."""
        return np.where(self.is_like[:, :, None], values[self.places], np.nan)


class Atlas(NamedTuple):
    """Where the intervals of a reference lie."""

    unit: Floats
    """(channels,): how far each usually moves within an interval, and on to the next."""
    positions: Floats
    """(intervals, 2 × channels)"""
    reach: Floats
    """(intervals,): the square of the distance within which others are of one state with it."""
    groups: Indices
    """(intervals,): those of different groups are never of one state."""
    is_rare: Flags
    """(intervals,): whether its period leaves it with too few others like it to show its state."""

    @classmethod
    def of(cls, reference: Intervals, periods: Indices) -> Self:
        """`periods` has a number for the period of each interval."""
        # A stretch that is accepted begins with its alert, and so with a switch.
        may_be_switch = np.diff(periods, prepend=periods[0]) != 0
        unit = _unit(reference, may_be_switch)
        positions = _positions(reference, unit)
        distances = _squared_distances(positions, positions)
        third = np.partition(distances, 3, axis=1)[:, 3]
        usual = max(np.median(third), _TINY)
        groups = _groups(reference.mean / unit, periods)
        is_like = (distances <= _REACH**2 * usual) & (groups[:, None] == groups)
        is_short = np.bincount(periods)[periods] < FEWEST_INTERVALS
        is_rare = (is_short | may_be_switch) & (is_like.sum(axis=1) <= 3)
        # Rare intervals lean on the others, so there must be some of those.
        is_rare &= np.count_nonzero(~is_rare) >= FEWEST_INTERVALS // 2
        # A state reaches further where intervals are sparse, as they are while a machine starts. A rare one
        # would so reach into the next state.
        spacing = np.where(is_rare, usual, np.maximum(third, usual))
        return cls(unit, positions, _REACH**2 * spacing, groups, is_rare)

    def landmark(self) -> int | None:
        """The coordinate that best tells the states apart, if any differs more than it usually moves."""
        spread = average(np.square(self.positions - average(self.positions)))
        return int(spread.argmax()) if spread.max() > 1 else None

    def _choose(self, distances: Floats) -> Neighbours:
        count = min(_NEIGHBOURS, len(self.positions))
        places = np.argsort(distances, axis=1, kind="stable")[:, :count]
        nearest = places[:, 0]
        from_nearest = _squared_distances(self.positions[nearest], self.positions)
        is_like = np.take_along_axis(from_nearest, places, axis=1) <= self.reach[nearest, None]
        is_like &= self.groups[places] == self.groups[nearest, None]
        return Neighbours(places, is_like & np.isfinite(np.take_along_axis(distances, places, axis=1)))

    def neighbours(self, intervals: Intervals) -> Neighbours:
        # A channel that is far out of its range would drown what the others say of the state.
        lowest, highest = np.fmin.reduce(self.positions), np.fmax.reduce(self.positions)
        positions = _positions(intervals, self.unit).clip(lowest, highest)
        return self._choose(_squared_distances(positions, self.positions))

    def held_out(self, step: int) -> list[Neighbours]:
        """Those of the reference's own intervals, `step` at a time, from outside a stretch around each.

        The stretch is a share of the interval's state, so a state that the reference shows once is not lost.
        """
        distances = _squared_distances(self.positions, self.positions)
        states = _states((distances <= self.reach.min()) & (self.groups[:, None] == self.groups))
        is_same = states[:, None] == states
        turn = np.tril(is_same).sum(axis=1)
        is_near = np.abs(turn[:, None] - turn) <= _HELD_OUT * is_same.sum(axis=1)
        distances[is_same & is_near] = np.inf
        return [self._choose(distances[first : first + step]) for first in range(0, len(distances), step)]
