"""Moments of any rows, in float64, as moments.py defines them.

Only the comoment takes a product over all entries. The other sums weigh each value by another channel's noise
or presence. Here a run is consecutive rows in which these stay the same, so each run is added up first.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dibit_aggregator.fold.groups import group_starts, is_narrow, lengths_of, products, sums_of
from dibit_aggregator.fold.moments import Labelled, Moments, merge_labelled, ratio
from dibit_protocol import native
from dibit_protocol.decoded import Rows, Runs
from dibit_protocol.values import Floats, Indices

if TYPE_CHECKING or native.COMPILED:
    from dibit_protocol import _native

# A group with gaps takes its centre from a sample of this many rows.
_SAMPLE = 63
# Taken at a time: little enough for the cache, and enough rows to outweigh the work per matrix.
_CACHED_ENTRIES = 2**19
_LEAST_ROWS = 4096
_FIRST = np.zeros(1, dtype=np.int64)


class _Sums(NamedTuple):
    """With y a value less its group's centre, or 0 if it is missing, and v its noise."""

    of_run: Floats
    """(runs, channels): Σ y."""
    squares: Floats
    """(runs, channels): Σ (y² − v/2)."""
    weight: Floats
    """(runs, channels): v over its group's Σ v."""
    of_group: Floats
    """(groups, channels): Σ y."""
    noise: Floats
    """(groups, channels): Σ v."""
    own: Floats
    """(groups, channels): Σ v·weight."""
    gram: Floats
    """(groups, channels, channels): Σ y·yᵀ."""


def of_rows(rows: Rows) -> Moments:
    return merge_labelled(of_runs(rows.to_runs(), _FIRST, _FIRST)).moments


def of_labelled_rows(rows: Rows, labels: Indices) -> Iterator[Labelled]:
    """Moments by label, for labels shaped (rows,)."""
    if (labels[1:] < labels[:-1]).any():
        order = np.argsort(labels, kind="stable")
        rows = Rows(rows.values[order], rows.noise[order], rows.kurtosis)
        labels = labels[order]
    return of_runs(rows.to_runs(), np.arange(len(labels), dtype=np.int64), labels)


def of_runs(runs: Runs, starts: Indices, labels: Indices) -> Iterator[Labelled]:
    """Moments by label, where the rows from each of `starts` on have its label. A label may recur."""
    length, channels = runs.values.shape
    changes = np.append(True, labels[1:] != labels[:-1])
    starts, labels = starts[changes], labels[changes]
    if (labels[1:] < labels[:-1]).any():
        rows = Rows(runs.values, runs.noise[runs.numbers()], runs.kurtosis)
        yield from of_labelled_rows(rows, np.repeat(labels, lengths_of(starts, length).astype(np.intp)))
        return
    step = max(_CACHED_ENTRIES // channels, _LEAST_ROWS)
    # Few enough groups, too, as each one's moments are the size of three rows for every channel.
    cuts = np.union1d(np.arange(0, length, step), starts[:: max(step // channels, 1)])
    begins = np.zeros(length, dtype=bool)
    begins[runs.firsts] = begins[starts] = begins[cuts] = True
    firsts = np.flatnonzero(begins).astype(np.int64)
    noise = np.searchsorted(runs.firsts, firsts, side="right") - 1
    group = np.searchsorted(starts, firsts, side="right").astype(np.int64) - 1
    for start, stop in pairwise([*cuts.tolist(), length]):
        some = slice(*np.searchsorted(firsts, [start, stop]))
        values = np.require(runs.values[start:stop], np.float64, ["C", "A"])
        source = noise[some]
        if source[-1] - source[0] == len(source) - 1:
            # No run is split here, which spares a copy.
            own = runs.noise[source[0] : source[-1] + 1]
        else:
            own = runs.noise.take(source, axis=0)
        part = Runs(values, firsts[some] - start, own, runs.kurtosis)
        low, high = group[some][[0, -1]]
        yield Labelled(_of_groups(part, group[some] - low), labels[low : high + 1])


def _of_groups(runs: Runs, owner: Indices) -> Moments:
    """One moments for each group. `owner` gives each run's, counting 0, 1, …"""
    values, firsts, _, kurtosis = runs
    channels = values.shape[1]
    starts = group_starts(owner)
    lengths = lengths_of(firsts[starts], len(values))
    absent = np.isnan(values[firsts])
    gaps = bool(absent.any())
    find_centres = _medians_with_gaps if gaps else _medians_of_three
    centre = find_centres(values, firsts[starts], lengths)
    found = _sum_runs(runs, owner, centre)
    comoment, weight = found.gram, found.weight

    count = lengths.astype(np.float64)[:, None, None]
    if gaps:
        present = (~absent).astype(np.float64)
        counted = lengths_of(firsts, len(values))[:, None] * present
        pairs = products(counted, present, starts)
        sums = products(found.of_run, present, starts)
    else:
        pairs = count.copy()
        sums = found.of_group[:, :, None]
    shift = ratio(sums, pairs)
    comoment -= shift * sums.mT
    mean = np.where(pairs > 0, centre[:, :, None] + shift, 0)

    total = found.noise[:, None]
    if total.any():
        offset = products(found.of_run, weight, starts)
        square = products(found.squares, weight, starts)
        if gaps:
            share = products(counted, weight, starts)
            total = total * share
            offset = ratio(offset, share)
            square = ratio(square, share)
        each = np.arange(channels)
        square[:, each, each] -= (3 - kurtosis) / 4 * found.own
        square -= shift * offset
        offset -= shift
        square -= shift * offset
    else:
        total = np.zeros(pairs.shape) + total
        offset, square = np.zeros(comoment.shape), np.zeros(comoment.shape)
    return Moments(count, np.zeros((len(count), channels, 1)), pairs, mean, total, comoment, offset, square)


def _medians_of_three(values: Floats, starts: Indices, lengths: Indices) -> Floats:
    """Centres shaped (groups, channels), which keep a constant channel exact and are no spikes."""
    a, b, c = values[starts], values[starts + lengths // 2], values[starts + lengths - 1]
    centre: Floats = np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c))
    return centre


def _medians_with_gaps(values: Floats, starts: Indices, lengths: Indices) -> Floats:
    """From more rows, since a spike that a pair's rows leave out must not drag the centre from them."""
    size = min(_SAMPLE, int(lengths.max()))
    sample = values[starts[:, None] + (2 * np.arange(size) + 1) * lengths[:, None] // (2 * size)]
    centre, found = _medians(sample)
    # Where most of a sample is missing, the few values that there are may lie anywhere between its rows.
    thin = (2 * found < size) & (lengths[:, None] > size)
    for group in np.flatnonzero(thin.any(axis=1)).tolist():
        columns = np.flatnonzero(thin[group])
        rows = values[starts[group] : starts[group] + lengths[group]].take(columns, axis=1)
        if not np.isnan(rows).all():
            medians, _ = _medians(rows[None])
            centre[group, columns] = medians[0]
    return centre


def _medians(values: Floats) -> tuple[Floats, Indices]:
    """Along the middle of three axes, or 0 where all are missing. Also how many values are present."""
    found = np.count_nonzero(~np.isnan(values), axis=1)
    middle = np.take_along_axis(np.sort(values, axis=1), np.maximum(found - 1, 0)[:, None] // 2, axis=1)
    return np.where(found > 0, middle[:, 0], 0), found


def _sum_runs(runs: Runs, owner: Indices, centre: Floats) -> _Sums:
    return _sum_in_c(runs, owner, centre) if native.COMPILED else _sum_in_numpy(runs, owner, centre)


def _sum_in_c(runs: Runs, owner: Indices, centre: Floats) -> _Sums:
    """C takes the products of narrow rows as it goes. Of wide ones it leaves y, for BLAS to multiply."""
    values, firsts, noise, _ = runs
    groups, channels = centre.shape
    narrow = is_narrow(channels)
    gram = np.zeros((groups if narrow else 0, channels, channels))
    y = np.empty((0 if narrow else len(values), channels))
    by_run = np.empty((3, *noise.shape))
    by_group = np.zeros((3, groups, channels))
    found = _Sums._make([*by_run, *by_group, gram])
    _native.sum_runs(values, noise, lengths_of(firsts, len(values)), owner, centre, *found, y)
    return found if narrow else found._replace(gram=products(y, y, firsts[group_starts(owner)]))


def _sum_in_numpy(runs: Runs, owner: Indices, centre: Floats) -> _Sums:
    starts = group_starts(owner)
    firsts = runs.firsts.astype(np.intp)
    y = runs.values - (centre[owner[runs.numbers()]] if len(centre) > 1 else centre)
    y[np.isnan(y)] = 0
    sums = np.add.reduceat(y, firsts)
    weighed = lengths_of(runs.firsts, len(y))[:, None] * runs.noise
    total = sums_of(weighed, starts)
    weight = ratio(runs.noise, total[owner])
    return _Sums(
        of_run=sums,
        squares=np.add.reduceat(y * y, firsts) - weighed / 2,
        weight=weight,
        of_group=sums_of(sums, starts),
        noise=total,
        own=sums_of(weighed * weight, starts),
        gram=products(y, y, firsts[starts]),
    )
