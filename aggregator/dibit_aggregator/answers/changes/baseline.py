"""A baseline: all that is kept of a reference, which is its units and the limits of each statistic.

docs/changes.md gives the method. A baseline holds only arrays, and refers to no bucket, so it can be frozen.
"""

import io
import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.lib import format as npy

from dibit_aggregator.answers.changes import statistics
from dibit_aggregator.answers.changes.limits import FEWEST_INTERVALS, Limits, Scatter, moderated
from dibit_aggregator.answers.changes.reference import FEWEST_ROWS, Units, usable_intervals
from dibit_aggregator.answers.changes.statistics import diagonal, residual_variance
from dibit_aggregator.answers.covariance.series import Series
from dibit_protocol.errors import InputError
from dibit_protocol.values import Flags, Floats, listing

# The share of healthy intervals that each family of tests may alarm on. Pairs get twice this: 0.6% in all.
_CHANCE = 0.001
# In standard deviations. A limit that lies this far out rests on some three independent intervals.
_DRIFTING_REACH = 25
# In NumPy's format, the bytes before an array's header. The last two are the header's length.
_PREAMBLE = 10


@lru_cache(maxsize=1024)
def _layout(header: bytes) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """The shape, whether it is in Fortran's order, and the type."""
    file = io.BytesIO(header)
    npy.read_magic(file)
    return npy.read_array_header_1_0(file)


def _arrays_in(blob: bytes) -> Iterator[Any]:
    """`numpy.load` parses every header anew, which takes longer than to judge an interval."""
    at = 0
    while at < len(blob):
        start = at + _PREAMBLE + int.from_bytes(blob[at + _PREAMBLE - 2 : at + _PREAMBLE], "little")
        shape, is_fortran, kind = _layout(blob[at:start])
        values = np.frombuffer(blob, kind, math.prod(shape), start).copy()
        yield values.reshape(shape, order="F" if is_fortran else "C")
        at = start + values.nbytes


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
        expected = seen.noisy(units.within)
        single = diagonal(units.within) + units.noise
        whiteness = 2 / np.maximum(diagonal(counts) * diagonal(units.total - units.within), 1)
        variances = statistics.of_variances(diagonal(seen.noisy(seen.covariance)) / diagonal(expected))
        pairs = statistics.of_pairs(seen.noisy(seen.covariance), expected, whiteness)[0]

        weights = np.zeros((1, 0, len(single)))
        offsets = np.zeros((1, 0))
        spreads = np.zeros((1, 0))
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
            Limits.of(of_pairs, 2 / (counts[statistics.pairs_of(len(counts))] - 1), 2 * _CHANCE),
            Limits.of(Scatter.of(offsets, residual), residual / diagonal(counts)[related], _CHANCE),
            Limits.of(of_spreads, 2 / (diagonal(counts)[related] - 1), _CHANCE),
        )
        if np.isnan(tests.means.centre).all():
            raise InputError(
                f"No channel has {FEWEST_ROWS} values in each of {FEWEST_INTERVALS} intervals of the "
                "reference. Lengthen every, and the reference with it."
            )
        return cls(series.every, rows, units, related, weights, whiteness, tests)

    @property
    def width(self) -> int:
        """How many channels the stream had when this was fitted. Those that came later are not judged."""
        return len(self.related)

    def false_alarm_rate(self, sensitivity: float) -> float | None:
        return None

    def to_blob(self) -> bytes:
        """Its arrays one after another, each in NumPy's format."""
        limits = (field for test in self.tests for field in test)
        file = io.BytesIO()
        for part in (self.every, self.rows, *self.units, self.related, self.weights, self.whiteness, *limits):
            np.save(file, np.asarray(part))
        return file.getvalue()

    @classmethod
    def from_blob(cls, blob: bytes) -> Self:
        arrays = _arrays_in(blob)
        every, rows = (each.item() for each in islice(arrays, 2))
        units = Units(*islice(arrays, len(Units._fields)))
        related, weights, whiteness = islice(arrays, 3)
        tests = Tests(*(Limits(*islice(arrays, len(Limits._fields))) for _ in Tests._fields))
        return cls(every, rows, units, related, weights, whiteness, tests)

    def warnings(self, channels: list[str]) -> list[str]:
        """What it can't see, or sees poorly."""
        means = self.tests.means
        is_unseen = np.isnan(means.centre)
        found = []
        # The stream may have gained channels since.
        unseen = [channels[at] for at in np.flatnonzero(is_unseen)] + channels[len(is_unseen) :]
        if unseen:
            found.append(
                f"The reference has too few values of {listing(unseen)}, so they are not judged. Choose a "
                "reference that has them, or lengthen every."
            )
        drifting = [channels[at] for at in np.flatnonzero((means.reach > _DRIFTING_REACH) & ~is_unseen)]
        if drifting:
            found.append(
                f"The mean of {listing(drifting)} drifts over the reference, so only a large change in it "
                "will show, and further drift may alarm. A longer reference will help."
            )
        return found
