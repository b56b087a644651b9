"""Dividing buckets into the intervals that are judged."""

from typing import NamedTuple, Self

import numpy as np

from dibit_aggregator.answers import selection
from dibit_aggregator.answers.selection import Listed
from dibit_protocol.values import Floats, Indices


def indivisible(touching: Listed, every: int) -> Listed:
    """The buckets that no edge may cut. The others are frames of release 1.0, which are left out if cut."""
    return touching.take(selection.is_too_coarse(touching.periods, every))


def uncut(edges: Floats, touching: Listed, every: int) -> Floats:
    """Without the inner edges that merged buckets lie across, so that intervals there are longer."""
    whole = indivisible(touching, every).periods
    begun = np.searchsorted(np.sort(whole.earliest), edges)
    ended = np.searchsorted(np.sort(whole.latest), edges)
    kept = begun == ended
    kept[:1] = kept[-1:] = True
    return np.compress(kept, edges)


class Partition(NamedTuple):
    edges: Floats
    """(intervals + 1,)"""
    rows: Indices
    """(intervals,)"""
    buckets: Indices
    """(buckets,): the ids of those that lie wholly inside an interval."""
    places: Indices
    """(buckets,): the interval of each."""

    @classmethod
    def of(cls, edges: Floats, touching: Listed, every: int) -> Self:
        """Its edges are those of `edges` that are `uncut`."""
        edges = uncut(edges, touching, every)
        chosen, places = selection.by_interval(touching, edges, every)
        rows = np.bincount(places, chosen.inside.rows, len(edges[1:])).astype(np.int64)
        return cls(edges, rows, chosen.inside.ids, places)

    @property
    def bucket_counts(self) -> Indices:
        """(intervals,)"""
        return np.bincount(self.places, minlength=len(self.rows))
