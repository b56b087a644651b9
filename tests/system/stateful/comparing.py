"""Answers against pandas and scipy. Counts must be equal, and numbers within their noise.

Every number is held to the noise that the truth allows its rows, which the aggregator has no say in. Where
there are enough rows for the served error bars to be steady, it is held to those too, which are tighter.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

# A hundred seeds compare some 100,000 numbers.
_DEVIATIONS = 6
_STEADY_ROWS, _STEADY_SEGMENTS = 100, 30


def assert_close(what, found, true, deviation):
    assert_array_equal(np.isnan(found), np.isnan(true), f"where the {what} is undefined")
    if (wrong := np.abs(found - true) > _DEVIATIONS * deviation).any():
        at = tuple(np.argwhere(wrong)[0].tolist())
        raise AssertionError(
            f"The {what} at {at} is {found[at]:.6g}, not {true[at]:.6g} ± {deviation[at]:.2g}."
        )


def _product_deviation(squares, noise):
    """What noise adds to the sums of products. Both are (rows, parts), with 0 for a missing value."""
    one_way = (squares + noise / 2).T @ noise
    # On the diagonal both factors carry the same noise.
    return np.sqrt((one_way + one_way.T) * (1 + np.eye(len(one_way))))


def compare_estimate(estimate, rows, served_noise=None):
    """`served_noise` is each part's mean noise variance, which only a series gives."""
    present = rows.values.notna().to_numpy(dtype=int)
    counts = present.T @ present
    first_names = [re.sub(r"~\d+", "", name) for name in estimate.channels]
    assert (estimate.n, first_names) == (rows.n, list(rows.values))
    assert_array_equal(estimate.counts, counts, "counts")
    if not rows.n:
        return
    first, last = rows.about.time.min(), rows.about.time.max()
    assert first // 1 <= estimate.span[0] <= first + 1e-5
    assert last - 1e-5 <= estimate.span[1] <= last // 1 + 1

    values, noise, slack = (np.nan_to_num(table.to_numpy()) for table in rows[1:])
    sizes, mean = np.maximum(np.diag(counts), 1), rows.values.mean().to_numpy()
    mean_noise = noise.sum(axis=0) / sizes
    if served_noise is not None:
        assert not (served_noise > mean_noise).any(), f"The noise {served_noise} is beyond {mean_noise}."
        mean_noise = np.fmin(mean_noise, served_noise)
    assert_close("mean", estimate.mean, mean, np.sqrt(mean_noise * sizes + slack.sum(axis=0)) / sizes)

    if estimate.centred:
        true, divisor = np.where(counts > 1, rows.values.cov(ddof=int(len(values) > 1)), np.nan), counts - 1
        squares = present * (values - np.nan_to_num(mean)) ** 2
    else:
        true, divisor, squares = values.T @ values / np.where(counts, counts, np.nan), counts, values**2
    allowed, unknown = (_product_deviation(squares, each) / np.maximum(divisor, 1) for each in (noise, slack))
    # A sum of a few products has a longer tail than a Gaussian.
    allowed *= 1 + 1 / np.maximum(counts, 1)
    served = np.where(counts >= _STEADY_ROWS, estimate.standard_error, np.inf)
    assert_close("covariance", estimate.covariance, true, np.fmin(allowed, served) + unknown)


class Segments(NamedTuple):
    """`times` are of their middle rows. The others are (segments, rows, channels), with NaN for a gap."""

    times: np.ndarray
    values: np.ndarray
    noise: np.ndarray
    slack: np.ndarray


def cut_segments(rows, numbers, runs, length, is_complex):
    """Segment k of a run begins at its row number k·length/2."""
    places = pd.MultiIndex.from_arrays([runs, numbers])
    middles = np.flatnonzero(numbers % (length // 2) == 0)
    wanted = numbers[middles, None] + np.arange(length) - length // 2
    at = places.get_indexer(pd.MultiIndex.from_arrays([runs[middles].repeat(length), wanted.ravel()]))
    at = at.reshape(-1, length)
    whole = (at >= 0).all(axis=1)
    values, noise, slack = (table.to_numpy()[at[whole]] for table in rows[1:])
    if is_complex:
        values = values[..., ::2] + 1j * values[..., 1::2]
        noise, slack = (each[..., ::2] + each[..., 1::2] for each in (noise, slack))
    return Segments(rows.about.time.to_numpy()[middles[whole]], values, noise, slack)


def compare_spectrum(spectrum, segments, rate):
    whole = ~np.isnan(segments.values).any(axis=1)
    counts = whole.T.astype(int) @ whole
    assert_array_equal(spectrum.counts, counts, "counts of segments")
    if not counts.any():
        return
    values, noise, slack = (np.where(whole[:, None], each, 0) for each in segments[1:])
    options = {"nperseg": spectrum.segment, "axis": 1, "return_onesided": not spectrum.complex}
    frequencies, products = signal.csd(values[..., :, None], values[..., None, :], rate, **options)
    order = np.argsort(frequencies)
    assert_allclose(spectrum.frequencies, frequencies[order], atol=1e-9)
    products, divisor = products[:, order], np.where(counts, counts, np.nan)
    power = np.einsum("sfii->sfi", products).real

    def deviation(variances):
        # One side has the noise of both, and a segment overlaps its neighbours.
        floor = 2 * variances.max(axis=1) / rate
        one_way = np.einsum("sfi,sj->fij", power + floor[:, None] / 2, floor)
        return 1.5 * np.sqrt(one_way + one_way.swapaxes(1, 2)) / divisor

    served = np.where(counts >= _STEADY_SEGMENTS, spectrum.standard_error, np.inf)
    true = products.sum(axis=0) * (1 / divisor)
    allowed = np.fmin(deviation(noise), served) + deviation(slack)
    # Where a few noisy segments outweigh the others, the errors' tails are longer than Gaussian ones.
    assert_close("density", spectrum.density, true, 1.5 * allowed)
