"""From moments to the numbers that users read."""

from typing import NamedTuple

import numpy as np

from dibit_aggregator.fold.moments import Moments
from dibit_protocol.values import Floats, Indices


class Readout(NamedTuple):
    """NaN stands where too few rows define a value."""

    n: int
    counts: Indices
    mean: Floats
    covariance: Floats
    standard_error: Floats


def empty(channels: int) -> Readout:
    undefined = np.full((channels, channels), np.nan)
    return Readout(0, np.zeros(undefined.shape, dtype=np.int64), undefined[0], undefined, undefined)


def read_out(moments: Moments, centred: bool) -> Readout:
    """The covariance as `numpy.cov` gives it, or else the second moment, less the known noise."""
    rows, _, pairs, mean, noise, comoment, offset, square = (field[0] for field in moments.with_gaps())
    divisor = pairs - 1 if centred else pairs
    divisor = np.where(divisor > 0, divisor, np.nan)
    if not centred:
        comoment = comoment + pairs * mean * mean.T
        square = square + mean * (2 * offset + mean)
    covariance = (comoment + comoment.T) / 2 / divisor
    diagonal = np.diag_indices(moments.channels)
    own = np.where(pairs[diagonal] > 0, pairs[diagonal], np.nan)
    # Centring takes 1/n of the noise away, so the correction is the same with and without it.
    covariance[diagonal] -= noise[diagonal] / own

    # Roots first, as the product of two squares could overflow.
    half = np.sqrt(noise) * np.sqrt(np.maximum(square, 0))
    error = np.hypot(half, half.T)
    error[diagonal] = 2 * half[diagonal]
    n = int(max(rows.item(), pairs.max()))
    means = np.where(np.isnan(own), np.nan, mean[diagonal])
    return Readout(n, pairs.astype(np.int64), means, covariance, error / divisor)
