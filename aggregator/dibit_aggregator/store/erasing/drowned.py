"""Rows that stay, but were coded together with wild ones.

A block of rows shares its quantization step, so good rows beside garbage reached the aggregator as noise of
the garbage's size. Nothing can restore them, but they can be named, and erased too.
"""

import numpy as np
from sqlalchemy import Connection

from dibit_aggregator.answers.selection import Listed
from dibit_aggregator.fold.moments import size_in_bytes
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.erasing.edges import Edges
from dibit_aggregator.store.history import buckets
from dibit_protocol.values import Flags, Floats

# The buckets nearest to the period are looked at, up to this size in all.
_MOST_BYTES = 32 * 2**20
# Noise is out of place at this many times the spread of the quietest tenth of the buckets. A long frame on
# a budget may drown most of them.
_FACTOR, _QUIET_SHARE = 100, 0.1
# A uniform error's square is at most this many times its variance. Rows that spread further have a signal.
_ALL_NOISE = 3
_MOST_NAMED = 3


def warnings(connection: Connection, stream: Stream, left: Listed, around: float, edges: Edges) -> list[str]:
    """`left` are the buckets that remain of one series, and `around` is a time in the erased period."""
    width = len(stream.channels)
    by_time = np.argsort(left.periods.earliest)
    place = int(np.searchsorted(left.periods.earliest[by_time], around))
    each_side = max(_MOST_BYTES // size_in_bytes(width) // 2, 4)
    near = by_time[max(place - each_side, 0) : place + each_side]
    if not len(near):
        return []
    fields = [
        [np.diagonal(field, 0, 1, 2).copy() for field in (full.pairs, full.mean, full.noise, full.comoment)]
        for stack in buckets.merged(connection, left.ids[near], np.arange(len(near), dtype=np.int64), width)
        for full in [stack.with_gaps()]
    ]
    counts, means, noise, scatter = np.concatenate(fields, axis=1)
    drowned = np.zeros(len(near), dtype=bool)
    for channel in range(width):
        if (present := counts[:, channel] > 0).any():
            drowned[present] |= _is_drowned(
                *(each[present, channel] for each in (counts, means, noise, scatter))
            )
    if not drowned.any():
        return []

    places = np.flatnonzero(drowned)
    stretches = [near[some] for some in np.split(places, np.flatnonzero(np.diff(places) > 1) + 1)]
    flags = [
        edges.holding(left.periods.earliest[some].min(), left.periods.latest[some].max())
        for some in stretches[:_MOST_NAMED]
    ]
    return [
        f"Up to {left.rows[near[drowned]].sum():,} rows that stay were coded together with far larger "
        "values, and their noise spoils any estimate that holds them. "
        f"Erase them too, with {' and with '.join(flags)} (since and until in the client)."
    ]


def _is_drowned(counts: Floats, means: Floats, noise: Floats, scatter: Floats) -> Flags:
    """For one channel. All are shaped (buckets,), and the last two are sums."""
    spread = scatter + counts * (means - np.median(means)) ** 2
    usual = np.quantile(np.maximum(spread, noise) / counts, _QUIET_SHARE)
    noisy = noise > _FACTOR * usual * counts
    drowned: Flags = noisy & (spread[noisy].sum() < _ALL_NOISE * noise[noisy].sum())
    return drowned
