"""Arithmetic on intervals' moments."""

from functools import lru_cache

import numpy as np

from dibit_aggregator.answers.covariance.series import Series
from dibit_protocol.values import Floats, Indices

FAR = 1e60
"""Offsets are cut off at this many of a reference's deviations, so that products of variances stay finite."""
TINY = 1e-12


def diagonal(matrices: Floats) -> Floats:
    return np.diagonal(matrices, 0, -2, -1)


@lru_cache(maxsize=16)
def pairs_of(channels: int) -> tuple[Indices, Indices]:
    """The first and the second channel of each pair."""
    first, second = np.triu_indices(channels, 1)
    return first, second


def average(values: Floats) -> Floats:
    """Along the first axis, over what is not NaN. It is 0 where all is."""
    return np.asarray(np.nansum(values, axis=0) / np.maximum((~np.isnan(values)).sum(axis=0), 1))


def along(weights: Floats, covariance: Floats) -> Floats:
    """The variance of each row of `weights` times the channels."""
    return np.asarray(((weights @ np.where(np.isnan(covariance), 0, covariance)) * weights).sum(axis=-1))


def noise_error(noise: Floats, counts: Floats) -> Floats:
    """The standard error, at most, of the variance of a constant that is quantized."""
    return np.asarray(noise * np.sqrt(2 / np.maximum(counts - 1, 1)))


def noise_doubt(series: Series) -> Floats:
    """`noise_error`, enlarged as far as the standard error shows that a few rows have most of the noise."""
    counts = np.maximum(np.diagonal(series.counts, 0, 1, 2), 2).astype(np.float64)
    # B in moments.py, for uniform noise that is the same in every row.
    square = np.maximum(diagonal(series.covariance), 0) + series.noise / 5
    even = 2 * np.sqrt(series.noise / counts) * np.sqrt(square)
    uneven = np.maximum(diagonal(series.standard_error) / np.where(even > 0, even, np.inf), 1)
    return np.asarray(noise_error(series.noise, counts) * uneven)


def _power(ratio: Floats, exponent: Floats | float) -> Floats:
    """Box and Cox's transform, which is the logarithm for an exponent near 0."""
    return np.asarray((np.maximum(ratio, TINY) ** exponent - 1) / exponent)


def of_pairs(
    variance: Floats, cross: Floats, expected: Floats, expected_cross: Floats, whiteness: Floats
) -> tuple[Floats, Floats]:
    """Two statistics of each pair's correlation. Only the first takes its variances as unchanged.

    In units of the expected deviations, x + y and x − y are independent, with variances 2(1 ± ρ). The first
    statistic weighs the changes of those two variances as the likelihood does. It relies on their being χ²,
    so as the rows' `whiteness` falls from 1 to 0 it turns into the second, which is Fisher's z times √2.

    The variances are shaped (intervals, channels), and the covariances (intervals, pairs).
    """
    i, j = pairs_of(variance.shape[1])
    deviation = np.sqrt(expected)
    ratio = np.maximum(variance / expected, TINY)
    rho, cross = (each / deviation[:, i] / deviation[:, j] for each in (expected_cross, cross))
    rho = np.clip(rho, TINY - 1, 1 - TINY)
    own = np.clip(cross / np.sqrt(ratio[:, i] * ratio[:, j]), TINY - 1, 1 - TINY)
    level = (ratio[:, i] + ratio[:, j]) / 2
    white = np.sqrt(whiteness[..., i] * whiteness[..., j]).clip(max=1)
    of_sum, of_difference = (_power((level + sign * cross) / (1 + sign * rho), white / 3) for sign in (1, -1))
    weights = (1 - rho) ** white, (1 + rho) ** white
    sharp = (weights[0] * of_sum - weights[1] * of_difference) / np.hypot(*weights)
    return sharp, np.sqrt(2) * (np.arctanh(own) - np.arctanh(rho))


def of_variances(ratio: Floats) -> Floats:
    """A cube root makes a χ² Gaussian. Upward a logarithm is safer, as real signals have bursts."""
    return np.where(ratio > 1, np.log(np.maximum(ratio, 1)), _power(ratio, 1 / 3))


def correlation(cross: float, variances: Floats, noise: Floats) -> float:
    """Of one pair. A variance that the noise hides is taken to be the noise's."""
    return float(np.clip(cross / np.sqrt(np.where(variances > 0, variances, noise)).prod(), -1, 1))
