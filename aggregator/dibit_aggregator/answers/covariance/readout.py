"""From moments to the numbers that users read."""

from typing import Any, NamedTuple

import numpy as np

from dibit_aggregator.fold.moments import Moments
from dibit_protocol.header import Scheme
from dibit_protocol.values import Floats, Indices


class Readout(NamedTuple):
    """`mean` is shaped (channels,), and the other arrays (channels, channels).

    NaN stands where too few rows define a value.
    """

    n: int
    counts: Indices
    mean: Floats
    covariance: Floats
    standard_error: Floats


class Readouts(NamedTuple):
    """A stack of readouts: each field has a further axis in front."""

    n: Indices
    counts: Indices
    mean: Floats
    covariance: Floats
    standard_error: Floats

    def at(self, index: int) -> Readout:
        return Readout(int(self.n[index]), self.counts[index], *(field[index] for field in self[2:]))


def is_centred(scheme: Scheme, wanted: bool | None = None) -> bool:
    """Unless asked, online gives the second moment about zero, since it assumes a mean of zero."""
    return scheme == "adaptive" if wanted is None else wanted


def undefined(count: int, channels: int) -> Readouts:
    """That many readouts of no rows."""
    shape = (count, channels, channels)
    return Readouts(
        n=np.zeros(count, dtype=np.int64),
        counts=np.zeros(shape, dtype=np.int64),
        mean=np.full(shape[:2], np.nan),
        covariance=np.full(shape, np.nan),
        standard_error=np.full(shape, np.nan),
    )


def empty(channels: int) -> Readout:
    return undefined(1, channels).at(0)


def read_out(moments: Moments, centred: bool) -> Readout:
    return read_all(moments, centred).at(0)


def read_all(moments: Moments, centred: bool) -> Readouts:
    """The covariance as `numpy.cov` gives it, or else the second moment, less the known noise."""
    rows, _, pairs, mean, noise, comoment, offset, square = moments.with_gaps()
    divisor = pairs - 1 if centred else pairs
    divisor = np.where(divisor > 0, divisor, np.nan)
    if not centred:
        comoment = comoment + pairs * mean * mean.mT
        square = square + mean * (2 * offset + mean)
    covariance = (comoment + comoment.mT) / 2 / divisor
    diagonal: Any = (slice(None), *np.diag_indices(moments.channels))
    own = np.where(pairs[diagonal] > 0, pairs[diagonal], np.nan)
    # Centring takes 1/n of the noise away, so the correction is the same with and without it.
    covariance[diagonal] -= noise[diagonal] / own

    # The root of V_j·B_ij in moments.py. Roots first, as the product of two squares could overflow.
    half = np.sqrt(noise) * np.sqrt(np.maximum(square, 0))
    error = np.hypot(half, half.mT)
    error[diagonal] = 2 * half[diagonal]
    # From a few rows B can come out at zero or below, yet the noise alone makes an error.
    if not error.all():
        alone = np.sqrt(noise) * np.sqrt(noise.mT / np.maximum(pairs, 1))
        error = np.where(error > 0, error, alone)
    n = np.maximum(rows.ravel(), pairs.max(axis=(1, 2))).astype(np.int64)
    means = np.where(np.isnan(own), np.nan, mean[diagonal])
    return Readouts(n, pairs.astype(np.int64), means, covariance, error / divisor)
