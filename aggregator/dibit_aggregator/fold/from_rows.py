"""Moments of any rows, entry by entry in float64, as moments.py defines them."""

from collections.abc import Iterator

import numpy as np

from dibit_aggregator.fold.moments import Labelled, Moments, ratio
from dibit_protocol.decoded import Rows
from dibit_protocol.values import Flags, Floats, Indices

# From this many entries on, a group outweighs the calls that it takes by itself.
_LARGE = 2**14


def of_rows(rows: Rows) -> Moments:
    return _of_groups(rows.values[None], rows.noise[None], rows.kurtosis)


def of_labelled_rows(rows: Rows, labels: Indices) -> Iterator[Labelled]:
    """One moments for each label. Short groups go many at a time, filled up to a common length."""
    values, noise, kurtosis = rows
    if (labels[1:] < labels[:-1]).any():
        order = np.argsort(labels, kind="stable")
        values, noise, labels = values[order], noise[order], labels[order]
    starts = np.flatnonzero(np.append(True, labels[1:] != labels[:-1]))
    lengths = np.diff(starts, append=len(labels))
    large = (lengths * values.shape[1] >= _LARGE) | (len(starts) == 1)
    for start, stop in zip(starts[large].tolist(), (starts + lengths)[large].tolist(), strict=True):
        yield Labelled(
            of_rows(Rows(values[start:stop], noise[start:stop], kurtosis)), labels[start : start + 1]
        )
    starts, lengths = starts[~large], lengths[~large]
    sizes = np.frexp(lengths)[1]
    for size in np.unique(sizes):
        first, length = starts[sizes == size], lengths[sizes == size, None]
        steps = np.arange(length.max())
        at = first[:, None] + np.minimum(steps, length - 1)
        yield Labelled(_of_groups(values[at], noise[at], kurtosis, steps < length), labels[first])


def _of_groups(values: Floats, noise: Floats, kurtosis: float, real: Flags | None = None) -> Moments:
    """For values shaped (groups, rows, channels). Rows that aren't `real` only fill a group up."""
    groups, length, channels = values.shape
    count, absent = np.full((groups, 1, 1), float(length)), np.isnan(values)
    gaps = bool(absent.any())
    if real is not None:
        count = real.sum(axis=1, dtype=np.float64)[:, None, None]
        absent |= ~real[:, :, None]
        noise = noise * real[:, :, None]
    if gaps:
        # A median, since a spike that a pair's rows leave out must not drag the centre away from them.
        middle = np.maximum(length - absent.sum(axis=1, keepdims=True) - 1, 0) // 2
        centre = np.nan_to_num(
            np.take_along_axis(np.sort(np.where(absent, np.nan, values), axis=1), middle, axis=1)
        )
        present = (~absent).astype(np.float64)
        y = np.where(absent, 0, values - centre)
        pairs = present.mT @ present
        sums = y.mT @ present
    else:
        # Counted from the first row, which keeps a constant channel exact.
        y, ones = (
            values - values[:, :1],
            np.ones((1, length)) if real is None else real[:, None].astype(np.float64),
        )
        centre = values[:, :1] + ones @ y / count
        np.subtract(values, centre, out=y)
        if real is not None:
            y *= ones.mT
        pairs, sums = count.copy(), (ones @ y).mT
    shift = ratio(sums, pairs)
    comoment = y.mT @ y
    comoment -= shift * sums.mT
    mean = np.where(pairs > 0, centre.mT + shift, 0)

    total = np.ones((1, length)) @ noise
    if total.any():
        weight = ratio(noise, total)
        share = present.mT @ weight if gaps else (total > 0).astype(np.float64)
        total = total * share
        offset = ratio(y.mT @ weight, share)
        y *= y
        y -= noise / 2
        square, each = ratio(y.mT @ weight, share), np.arange(channels)
        square[:, each, each] -= (3 - kurtosis) / 4 * np.einsum("gij,gij->gj", noise, weight)
        square += shift * (shift - 2 * offset)
        offset -= shift
    else:
        total = np.zeros(pairs.shape) + total
        offset, square = np.zeros(comoment.shape), np.zeros(comoment.shape)
    return Moments(count, np.zeros((groups, channels, 1)), pairs, mean, total, comoment, offset, square)
