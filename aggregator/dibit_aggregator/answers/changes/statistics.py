"""The statistics of intervals that are held against a reference. Each is near Gaussian while nothing changes.

Quantization adds a known variance to each value, and it differs between intervals. So an interval's
covariance and the reference's are compared with the same noise on both diagonals: the larger of their two.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dibit_protocol.values import Flags, Floats, Indices

# The ridges from which a regression's is chosen, on channels of variance 1.
_RIDGES = (0.001, 0.01, 0.1, 1.0, 10.0)
_FOLDS = 8
_TINY = 1e-12


def diagonal(matrices: Floats) -> Floats:
    return np.diagonal(matrices, 0, -2, -1)


@lru_cache(maxsize=16)
def pairs_of(channels: int) -> tuple[Indices, Indices]:
    """The first and the second channel of each pair."""
    first, second = np.triu_indices(channels, 1)
    return first, second


class Intervals(NamedTuple):
    """In the reference's units and about its mean. NaN stands where an interval has too few values."""

    mean: Floats
    """(intervals, channels), as are `noise` and `doubt`."""
    noise: Floats
    doubt: Floats
    """The standard error that a variance would have from the noise alone."""
    covariance: Floats
    """(intervals, channels, channels), without the noise."""
    whole: Flags
    """(intervals,): whether each row has all the channels that are regressed on each other."""

    def take(self, which: Flags | slice) -> "Intervals":
        return Intervals(*(field[which] for field in self))  # type: ignore[arg-type]

    def noisy(self, covariance: Floats) -> Floats:
        """A covariance, or one for each interval, with each interval's noise."""
        return covariance + np.nan_to_num(self.noise)[:, None] * np.eye(self.noise.shape[1])


def _power(ratio: Floats, exponent: Floats | float) -> Floats:
    """Box and Cox's transform, which is the logarithm for an exponent near 0."""
    return np.asarray((np.maximum(ratio, _TINY) ** exponent - 1) / exponent)


def of_variances(ratio: Floats) -> Floats:
    """A cube root makes a χ² Gaussian. Upward a logarithm is safer, as real signals have bursts."""
    return np.where(ratio > 1, np.log(np.maximum(ratio, 1)), _power(ratio, 1 / 3))


def of_pairs(seen: Floats, expected: Floats, whiteness: Floats) -> tuple[Floats, Floats]:
    """Two statistics of each pair's correlation. Only the first takes its variances as unchanged.

    In units of the expected deviations, x + y and x − y are independent, with variances 2(1 ± ρ). The first
    statistic weighs the changes of those two variances as the likelihood does. It relies on their being χ²,
    so as the rows' `whiteness` falls from 1 to 0 it turns into the second, which is Fisher's z times √2.
    """
    i, j = pairs_of(seen.shape[1])
    deviation = np.sqrt(diagonal(expected))
    ratio = np.maximum(diagonal(seen) / diagonal(expected), _TINY)
    rho, cross = (each[:, i, j] / deviation[:, i] / deviation[:, j] for each in (expected, seen))
    rho = np.clip(rho, _TINY - 1, 1 - _TINY)
    own = np.clip(cross / np.sqrt(ratio[:, i] * ratio[:, j]), _TINY - 1, 1 - _TINY)
    level = (ratio[:, i] + ratio[:, j]) / 2
    white = np.sqrt(whiteness[i] * whiteness[j]).clip(max=1)
    of_sum, of_difference = (_power((level + sign * cross) / (1 + sign * rho), white / 3) for sign in (1, -1))
    weights = (1 - rho) ** white, (1 + rho) ** white
    sharp = (weights[0] * of_sum - weights[1] * of_difference) / np.hypot(*weights)
    return sharp, np.sqrt(2) * (np.arctanh(own) - np.arctanh(rho))


def along(weights: Floats, covariance: Floats) -> Floats:
    """The variance of each row of `weights` times the channels."""
    return np.asarray(((weights @ np.nan_to_num(covariance)) * weights).sum(axis=-1))


def residual_variance(weights: Floats, covariance: Floats) -> Floats:
    # With missing values a covariance need not be positive.
    return np.maximum(along(weights, covariance), _TINY)


def _regressions(some: Intervals, related: Flags) -> list[Floats]:
    """For each ridge, weights whose row i gives what the other channels leave unexplained of channel i.

    They come from the covariance without the noise, which would pull them towards zero.
    """
    total = some.covariance[:, related][:, :, related].mean(axis=0) + np.cov(some.mean[:, related].T)
    values, vectors = np.linalg.eigh(total)
    found = []
    for ridge in _RIDGES:
        precision = (vectors / (np.maximum(values, 0) + ridge)) @ vectors.T
        found.append(np.zeros((len(precision), len(related))))
        found[-1][:, related] = precision / diagonal(precision)[:, None]
    return found


def regress(reference: Intervals, related: Flags) -> tuple[Floats, Floats, Floats]:
    """Weights for the `related` channels' residuals, and those residuals' means and variances by interval.

    A regression fits its own rows too well. So the reference is cut into folds, as in cross-validation, and
    each fold's residuals come from a regression fitted without it.

    The weights are shaped (folds, related, channels), and the means and variances (intervals, related).
    """
    folds = np.arange(len(reference.mean)) * _FOLDS // len(reference.mean)
    parts = []
    errors = np.zeros((len(_RIDGES), np.count_nonzero(related)))
    for fold in range(_FOLDS):
        held = reference.take(folds == fold)
        rest = reference.take(folds != fold)
        offsets = np.nan_to_num(held.mean - rest.mean.mean(axis=0))
        fits = _regressions(rest, related)
        errors += [np.square(offsets @ weights.T).sum(axis=0) for weights in fits]
        parts.append((held, fits))
    best = int(np.log(np.maximum(errors, _TINY)).sum(axis=1).argmin())
    means = [np.nan_to_num(held.mean) @ fits[best].T for held, fits in parts]
    variances = [along(fits[best], held.noisy(held.covariance)) for held, fits in parts]
    return np.array([fits[best] for _, fits in parts]), np.concatenate(means), np.concatenate(variances)
