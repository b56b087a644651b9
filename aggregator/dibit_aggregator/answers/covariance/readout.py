"""From moments to the numbers that users read."""

from typing import Any, NamedTuple

import numpy as np

from dibit_aggregator.fold.moments import Moments
from dibit_protocol.header import Scheme
from dibit_protocol.values import Floats, Indices

# Error bars are read as ±1.96 of them, for 95%.
_Z = 1.96
# That of uniform noise. No kind of frame has less.
_LEAST_KURTOSIS = 1.8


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
    error = np.maximum(error, _least_error(noise, pairs))
    n = np.maximum(rows.ravel(), pairs.max(axis=(1, 2))).astype(np.int64)
    means = np.where(np.isnan(own), np.nan, mean[diagonal])
    return Readouts(n, pairs.astype(np.int64), means, covariance, error / divisor)


def _least_error(noise: Floats, pairs: Floats) -> Floats:
    """The error of the largest sum of products that the noise could hide, shaped (k, channels, channels).

    The bars of moments.py take the signal's energy S from the noisy values. Where the noise has happened to
    cancel the signal, an entry is too small and so is its bar. With n rows of noise variance v, a variance's
    sum has the error s with s² = 4·v·S + (κ − 1)·n·v². An S of up to z·s can't be told from none, so s is
    taken to be no less than where the two meet:

        s = v·(2z + √(4z² + (κ − 1)·n))

    For a covariance s² = 2·v·S + n·v², with v = √(v_i·v_j), which gives s = v·(z + √(z² + n)). A variance
    that stands over z bars clear of zero keeps the bar that it had.
    """
    deviation = np.sqrt(noise / np.maximum(pairs, 1))
    own = np.eye(noise.shape[1], dtype=bool)
    reach = np.where(own, 2 * _Z, _Z)
    alone = np.where(own, _LEAST_KURTOSIS - 1, 1) * pairs
    least: Floats = deviation * deviation.mT * (reach + np.sqrt(reach**2 + alone))
    return least
