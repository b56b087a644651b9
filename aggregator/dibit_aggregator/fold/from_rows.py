"""Moments of any rows, entry by entry in float64, as moments.py defines them."""

import numpy as np

from dibit_aggregator.fold.moments import Moments, ratio
from dibit_protocol.decoded import Rows


def of_rows(rows: Rows) -> Moments:
    """Moments of any rows, in float64 throughout."""
    values, noise = rows.values, rows.noise
    length, channels = values.shape
    absent = np.isnan(values)
    gaps = bool(absent.any())
    if gaps:
        # A median, since a spike that a pair's rows leave out must not drag the centre away from them.
        middle = np.maximum(length - absent.sum(axis=0) - 1, 0) // 2
        centre = np.nan_to_num(np.sort(values, axis=0)[middle, np.arange(channels)])
        present = (~absent).astype(np.float64)
        y = np.where(absent, 0, values - centre)
        pairs = present.T @ present
        sums = y.T @ present
    else:
        centre = values[0] + (values - values[0]).mean(axis=0)
        y = values - centre
        pairs = np.full((1, 1), float(length))
        sums = y.sum(axis=0)[:, None]
    shift = ratio(sums, pairs)
    comoment = y.T @ y
    comoment -= shift * sums.T
    mean = np.where(pairs > 0, centre[:, None] + shift, 0)

    total = noise.sum(axis=0)[None]
    if total.any():
        weight = ratio(noise, total)
        share = present.T @ weight if gaps else (total > 0).astype(np.float64)
        total = total * share
        offset = ratio(y.T @ weight, share)
        square = ratio((y * y - noise / 2).T @ weight, share)
        square[np.diag_indices(channels)] -= (3 - rows.kurtosis) / 4 * (noise * weight).sum(axis=0)
        square += shift * (shift - 2 * offset)
        offset -= shift
    else:
        total = np.zeros(pairs.shape) + total
        offset, square = np.zeros((channels, channels)), np.zeros((channels, channels))
    fields = (
        np.full((1, 1), float(length)),
        np.zeros((channels, 1)),
        pairs,
        mean,
        total,
        comoment,
        offset,
        square,
    )
    return Moments(*(field[None] for field in fields))
