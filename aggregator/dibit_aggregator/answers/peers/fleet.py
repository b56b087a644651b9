"""What is compared of each sensor, taken from its moments."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from dibit_aggregator.answers.changes.statistics import diagonal, pairs_of
from dibit_aggregator.answers.covariance.readout import read_all
from dibit_aggregator.fold.moments import Moments
from dibit_protocol.values import Floats, Indices

FEWEST_ROWS = 10
# Merging rounds a mean by less than this share of itself.
_ROUNDING = 1e-13
# A correlation means nothing unless both variances stand this many standard errors clear of zero.
_CLEAR = 3


class Measured(NamedTuple):
    """Statistics of one kind. All are shaped (sensors, statistics)."""

    value: Floats
    """NaN where there are too few rows."""
    error: Floats
    """The standard error that quantization gives it."""
    counts: Indices


class Fleet(NamedTuple):
    rows: Indices
    """(sensors,)"""
    means: Measured
    variances: Measured
    correlations: Measured
    """Of each pair, in the order of `pairs_of`, or of none."""

    @classmethod
    def of(cls, moments: Moments, with_pairs: bool) -> Self:
        """From one moments for each sensor."""
        read = read_all(moments, centred=True)
        counts = np.diagonal(read.counts, 0, 1, 2).copy()
        is_known = counts >= FEWEST_ROWS
        mean = np.where(is_known, read.mean, np.nan)
        rounding = _ROUNDING * np.abs(mean)
        mean_error = np.sqrt(diagonal(moments.with_gaps().noise)) / np.maximum(counts, 1) + rounding
        variance = np.where(is_known, np.maximum(diagonal(read.covariance), 0), np.nan)
        variance_error = diagonal(read.standard_error) + rounding**2

        i, j = pairs_of(moments.channels if with_pairs else 0)
        clear = np.where(variance > _CLEAR * variance_error, variance, np.nan)
        scale = np.sqrt(clear[:, i]) * np.sqrt(clear[:, j])
        pair_counts = read.counts[:, i, j]
        correlation = np.where(pair_counts >= FEWEST_ROWS, read.covariance[:, i, j] / scale, np.nan)
        correlation = correlation.clip(-1, 1)
        share = variance_error / clear
        from_variances = correlation * np.hypot(share[:, i], share[:, j]) / 2
        correlation_error = np.hypot(read.standard_error[:, i, j] / scale, from_variances)
        return cls(
            read.n,
            Measured(mean, mean_error, counts),
            Measured(variance, variance_error, counts),
            Measured(correlation, correlation_error, pair_counts),
        )

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        rows, *kinds = zip(*parts, strict=True)
        measured = (Measured(*map(np.concatenate, zip(*kind, strict=True))) for kind in kinds)
        return cls(np.concatenate(rows), *measured)
