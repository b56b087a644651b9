"""A baseline: all that is kept of a reference, which is its units and the limits of each statistic.

docs/changes.md gives the method. A baseline holds only arrays, and refers to no bucket, so it can be frozen.
"""

import io
from typing import Any, NamedTuple, Self

import numpy as np

from dibit_aggregator.answers.changes import statistics
from dibit_aggregator.answers.changes.limits import FEWEST_INTERVALS, Limits, Scatter, moderated
from dibit_aggregator.answers.changes.reference import FEWEST_ROWS, Units, usable_intervals
from dibit_aggregator.answers.changes.statistics import diagonal, residual_variance
from dibit_aggregator.answers.covariance.series import Series
from dibit_protocol.errors import InputError
from dibit_protocol.values import Flags, Floats, listing

# The share of healthy intervals that each family of tests may alarm on. Pairs get twice this: 0.6% in all.
_CHANCE = 0.001


class Tests(NamedTuple):
    """The limits of each family of statistics."""

    means: Limits
    variances: Limits
    pairs: Limits
    residual_means: Limits
    residual_variances: Limits


class Baseline(NamedTuple):
    every: int
    rows: float
    """How many rows a usual interval has."""
    units: Units
    related: Flags
    """(channels,): whether each is among the channels that are regressed on each other."""
    weights: Floats
    """(regressions, related, channels): each row gives a channel's residual."""
    whiteness: Floats
    """(channels,): 1 or more where rows are as good as independent, and near 0 where they move slowly."""
    tests: Tests

    @classmethod
    def fit(cls, series: Series) -> Self:
        """From the centred series of a reference."""
        usable, rows = usable_intervals(series)
        units = Units.of(series, usable)
        related = units.reliable & (diagonal(units.total) > 1e-6)
        seen = units.measure(series, related).take(usable)
        counts = np.maximum(units.counts, FEWEST_ROWS)
        expected, single = seen.noisy(units.within), diagonal(units.within) + units.noise
        whiteness = 2 / np.maximum(diagonal(counts) * diagonal(units.total - units.within), 1)
        variances = statistics.of_variances(diagonal(seen.noisy(seen.covariance)) / diagonal(expected))
        pairs = statistics.of_pairs(seen.noisy(seen.covariance), expected, whiteness)[0]

        weights, offsets, spreads = np.zeros((1, 0, len(single))), np.zeros((1, 0)), np.zeros((1, 0))
        if np.count_nonzero(related) > 1 and np.count_nonzero(seen.whole) >= FEWEST_INTERVALS:
            weights, offsets, spreads = statistics.regress(seen.take(seen.whole), related)
            spreads = statistics.of_variances(
                spreads / residual_variance(weights.mean(axis=0), expected[seen.whole])
            )
        else:
            related = np.zeros_like(related)
        residual = residual_variance(weights.mean(axis=0), units.within + np.diag(units.noise))

        of_variances, of_pairs, of_spreads = moderated(
            [Scatter.of(each) for each in (variances, pairs, spreads)], len(seen.mean)
        )
        tests = Tests(
            Limits.of(Scatter.of(seen.mean, single), single / diagonal(counts), _CHANCE),
            Limits.of(of_variances, 2 / (diagonal(counts) - 1), _CHANCE),
            Limits.of(of_pairs, 2 / (counts[np.triu_indices(len(counts), 1)] - 1), 2 * _CHANCE),
            Limits.of(Scatter.of(offsets, residual), residual / diagonal(counts)[related], _CHANCE),
            Limits.of(of_spreads, 2 / (diagonal(counts)[related] - 1), _CHANCE),
        )
        if np.isnan(tests.means.centre).all():
            raise InputError(
                f"No channel has {FEWEST_ROWS} values in each of {FEWEST_INTERVALS} intervals of the "
                "reference. Lengthen every, and the reference with it."
            )
        return cls(series.every, rows, units, related, weights, whiteness, tests)

    def to_blob(self) -> bytes:
        file = io.BytesIO()
        for part in (*self[:2], *self.units, *self[3:6], *(field for test in self.tests for field in test)):
            np.save(file, np.asarray(part))
        return file.getvalue()

    @classmethod
    def from_blob(cls, blob: bytes) -> Self:
        file = io.BytesIO(blob)

        def read(count: int) -> list[Any]:
            return [np.load(file) for _ in range(count)]

        numbers, units, rest = [each.item() for each in read(2)], Units(*read(len(Units._fields))), read(3)
        return cls._make([*numbers, units, *rest, Tests(*(Limits(*read(3)) for _ in Tests._fields))])

    def warnings(self, channels: list[str]) -> list[str]:
        """What it can't see, or sees poorly."""
        means, found = self.tests.means, []
        unseen = [name for name, centre in zip(channels, means.centre, strict=False) if np.isnan(centre)]
        if unseen := unseen + channels[len(means.centre) :]:
            found.append(
                f"The reference has too few values of {listing(unseen)}, so they are not judged. Choose a "
                "reference that has them, or lengthen every."
            )
        # A limit that lies this far out rests on some three independent intervals.
        if drifting := [channels[at] for at in np.flatnonzero((means.reach > 25) & ~np.isnan(means.centre))]:
            found.append(
                f"The mean of {listing(drifting)} drifts over the reference, so only a large change in it "
                "will show, and further drift may alarm. A longer reference will help."
            )
        return found
