"""How intervals differ from their neighbours, statistic by statistic.

The statistics are each channel's mean and variance, the same two of its residual after a regression on the
other channels, and each pair's correlation. The regression is over the neighbours, so it follows a curve.
"""

from typing import NamedTuple

import numpy as np

from dibit_aggregator.answers.changes import statistics
from dibit_aggregator.answers.changes.detector.intervals import Intervals
from dibit_aggregator.answers.changes.detector.neighbours import Neighbours
from dibit_aggregator.answers.changes.results import Kind
from dibit_aggregator.answers.changes.statistics import along, diagonal, pairs_of
from dibit_protocol.values import Flags, Floats

# On channels of variance 1. It keeps a regression from leaning on what a few intervals show by chance.
_RIDGE = 0.1
# Standard errors of further noise that a variance is allowed.
_NOISE_ALLOWANCE = 3
# Noise of this many times the neighbours' usual variance is not their own.
_DROWNING = 10
# A longer interval may hold this many times the variance between intervals: three standard deviations.
_MOST_BETWEEN = 9


class Errors(NamedTuple):
    """Of one family of statistics. All are shaped (intervals, statistics)."""

    value: Floats
    """What is seen less what is expected. NaN where either is unknown."""
    least: Floats
    """The variance that it would have from independent Gaussian rows."""
    times: Floats
    plus: Floats
    """Its variance is that of a usual interval's `times` this, `plus` this."""
    rows: Floats

    @property
    def usual_squares(self) -> Floats:
        """The squared errors, as a usual interval would have had them."""
        return np.maximum(self.value**2 - self.plus, 0) / self.times


class Spread(NamedTuple):
    """Of channels, or of their residuals. All are shaped (intervals, channels)."""

    shift: Floats
    """The mean less the expected one."""
    variance: Floats
    expected: Floats
    """The neighbours' variance."""
    noise: Floats
    usual_noise: Floats
    doubt: Floats
    between: Floats
    """The variance between the reference's intervals, for an interval that is longer than they are, or 0."""

    def errors(self, rows: Floats, fewer: Floats) -> tuple[Errors, Errors]:
        """Of the means and of the variances. A usual interval has `rows`, which is `fewer` times as many."""
        usual = self.expected + self.usual_noise
        from_noise = np.hypot(self.doubt, 2 * np.sqrt(self.noise * self.expected * fewer / rows))
        from_usual_noise = np.sqrt(2 * self.usual_noise * (usual + self.expected) * fewer / (rows - 1))
        allowance = _NOISE_ALLOWANCE * np.maximum(from_noise - from_usual_noise, 0)
        # The variance that is nearest to the expected one, of those that further noise could have hidden.
        sure = self.expected.clip(self.variance - allowance, self.variance + allowance) + self.usual_noise
        further_noise = np.maximum(self.noise - self.usual_noise, 0)
        mixed = (sure - usual).clip(0, _MOST_BETWEEN * self.between)
        means = Errors(self.shift, usual / rows, fewer, further_noise * fewer / rows + mixed, rows)
        variances = Errors(
            statistics.of_variances((sure - mixed) / usual), 2 / (rows - 1), fewer, np.zeros_like(rows), rows
        )
        return means, variances


def _matrices(variance: Floats, cross: Floats) -> Floats:
    count, width = variance.shape
    i, j = pairs_of(width)
    found = np.zeros((count, width, width))
    found[:, i, j] = found[:, j, i] = cross
    found[:, np.arange(width), np.arange(width)] = variance
    return found


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return np.asarray((matrices @ np.where(np.isnan(vectors), 0, vectors)[:, :, None])[:, :, 0])


def _clear(reference: Intervals, neighbours: Neighbours) -> Flags:
    """(intervals, candidates, channels): where a neighbour has values that aren't drowned in noise.

    Rows share their noise with a fault or a switch that is near, and one such interval would blur them all.
    """
    variance, noise, doubt = (
        neighbours.gather(each) for each in (reference.variance, reference.noise, reference.doubt)
    )
    is_known = ~np.isnan(noise)
    in_order = np.sort(np.maximum(variance, 0) + noise, axis=1)
    median = np.take_along_axis(in_order, is_known.sum(axis=1, keepdims=True) // 2, axis=1)
    return np.asarray(is_known & ~((noise > _DROWNING * median) & (variance < _NOISE_ALLOWANCE * doubt)))


def _average(values: Floats) -> Floats:
    """Along the second axis, over what is not NaN."""
    is_known = ~np.isnan(values)
    count = is_known.sum(axis=1)
    return np.asarray(
        values.sum(axis=1, dtype=np.float64, where=is_known) / np.where(count > 0, count, np.nan)
    )


class Comparison:
    """`related` marks the channels that are regressed on each other. `between` is as in `Spread`."""

    def __init__(
        self, seen: Intervals, reference: Intervals, neighbours: Neighbours, related: Flags, between: Floats
    ) -> None:
        self.seen = seen
        self.neighbours = neighbours
        is_clear = _clear(reference, neighbours)
        means, variances, noises = (
            np.where(is_clear, each[neighbours.places], np.nan)
            for each in (reference.mean, reference.variance, reference.noise)
        )
        i, j = pairs_of(len(related))
        self.mean, variance, noise = _average(means), _average(variances), _average(noises)
        self.cross = _average(
            np.where(is_clear[:, :, i] & is_clear[:, :, j], reference.cross[neighbours.places], np.nan)
        )
        self._rows, _ = neighbours.average(np.where(np.isnan(reference.mean), np.nan, reference.counts))
        # Fewer rows scatter more. More rows need not scatter less, as they may be autocorrelated.
        self._fewer = np.maximum(self._rows / np.maximum(seen.counts, 1), 1)
        offsets = np.where(is_clear, means - self.mean[:, None], 0)
        offsets /= np.sqrt(np.maximum(is_clear.sum(axis=1), 1))[:, None]
        self._of_means = offsets.mT @ offsets
        self.channels = Spread(
            shift=seen.mean - self.mean,
            variance=np.maximum(seen.variance, 0),
            expected=np.maximum(variance, 0),
            noise=seen.noise,
            usual_noise=noise,
            doubt=seen.doubt,
            between=between,
        )
        white_scatter = (self.channels.expected + noise) / self._rows
        self.whiteness = 2 * white_scatter / np.maximum(diagonal(self._of_means), white_scatter)
        """(intervals, channels): 1 or more where rows are as good as independent, and near 0 where slow."""
        total = _matrices(self.channels.expected + noise, self.cross) + self._of_means
        self.deviation = np.sqrt(np.where(np.isnan(self.mean), 1, diagonal(total)))
        """(intervals, channels): of all the neighbours' rows together."""
        self.weights = self._regression(total, related)
        """(intervals, channels, channels): each row gives a channel's residual."""
        self.residuals = self._residuals(related)

    def _regression(self, total: Floats, related: Flags) -> Floats:
        deviation = self.deviation
        identity = np.eye(len(related))
        correlation = np.nan_to_num(total / deviation[:, None] / deviation[:, :, None]).clip(-1, 1)
        correlation = np.where(np.outer(related, related) & (identity == 0), correlation, identity)
        precision = np.linalg.inv(correlation + _RIDGE * identity)
        return np.asarray(precision * (deviation / diagonal(precision))[:, :, None] / deviation[:, None])

    def _residuals(self, related: Flags) -> Spread:
        seen, channels, weights = self.seen, self.channels, self.weights
        # Moments of different rows don't give a residual's.
        is_whole = (seen.counts == seen.rows[:, None])[:, related].all(axis=1)
        defined = np.where(is_whole[:, None] & related, 1, np.nan)
        squares = weights**2
        return Spread(
            shift=defined * _times(weights, channels.shift),
            variance=defined * along(weights, _matrices(seen.variance, seen.cross)).clip(min=0),
            expected=along(weights, _matrices(channels.expected, self.cross)).clip(min=0),
            noise=_times(squares, channels.noise),
            usual_noise=defined * _times(squares, channels.usual_noise),
            doubt=_times(squares, channels.doubt),
            between=_times(squares, channels.between),
        )

    def _pairs(self) -> Errors:
        channels = self.channels
        i, j = pairs_of(self.mean.shape[1])
        # Both sides get the same noise: the larger of their two.
        noise = np.maximum(channels.noise, channels.usual_noise)
        expected = channels.expected + noise
        sharp, plain = statistics.of_pairs(
            channels.variance + noise, self.seen.cross, expected, self.cross, self.whiteness
        )
        # The sharp statistic also moves with the variances, so the correlation itself must have moved too.
        value = np.minimum(np.abs(sharp), 2 * np.abs(plain))
        noisy = (noise - channels.usual_noise) / expected
        mixed = channels.between / (channels.between + expected)
        plus = noisy[:, i] * noisy[:, j] / 2 + (mixed[:, i] + mixed[:, j]) ** 2
        rows = np.minimum(self._rows[:, i], self._rows[:, j])
        return Errors(value, 2 / (rows - 3), np.maximum(self._fewer[:, i], self._fewer[:, j]), plus, rows)

    def errors(self) -> dict[Kind, Errors]:
        means, variances = self.channels.errors(self._rows, self._fewer)
        offsets, scatters = self.residuals.errors(self._rows, self._fewer)
        return {
            "mean": means,
            "variance": variances,
            "offset": offsets,
            "scatter": scatters,
            "correlation": self._pairs(),
        }
