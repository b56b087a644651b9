"""What an array stream remembers between folds: which rows are folded, and what went wrong when."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from itertools import groupby, pairwise

import numpy as np
from pydantic import BaseModel

from dibit_protocol.values import Indices

# Beyond this many, the oldest stretches are joined. A backfill between those then counts as late. It is as
# many as a device may have holes, since its packets come in any order.
_MOST_STRETCHES = 16384
# Incidents of one sort are joined when they lie within _SAME_INCIDENT seconds of each other. While there
# are more than _MOST_INCIDENTS of a sort, the nearest two are joined as well.
_SAME_INCIDENT = 10
_MOST_INCIDENTS = 16


class Incident(BaseModel):
    """Rows that a sensor sent too late to pair, or timed up to `seconds` later than the sensor `against`."""

    sensor: str
    against: str = ""
    seconds: float = 0
    rows: int
    earliest: float
    latest: float

    @property
    def sort(self) -> tuple[str, str]:
        return self.sensor, self.against

    def joined(self, other: "Incident") -> "Incident":
        changes = {
            "seconds": max(self.seconds, other.seconds, key=abs),
            "rows": self.rows + other.rows,
            "earliest": min(self.earliest, other.earliest),
            "latest": max(self.latest, other.latest),
        }
        return self.model_copy(update=changes)


class Record(BaseModel):
    folded: list[tuple[int, int]] = []
    troubles: list[Incident] = []
    """The incidents, under the key that databases hold."""

    def holds(self, rows: Indices) -> Indices:
        """1 for each of these row numbers that has been folded, and else 0."""
        return np.searchsorted(np.array(self.folded, dtype=np.int64).ravel(), rows, side="right") % 2

    def extended(self, stretches: list[tuple[int, int]], incidents: list[Incident]) -> "Record":
        folded = union([*self.folded, *stretches])
        if (excess := len(folded) - _MOST_STRETCHES) > 0:
            folded = [(folded[0][0], folded[excess][1]), *folded[excess + 1 :]]
        ordered = sorted([*self.troubles, *incidents], key=lambda each: (each.sort, each.earliest))
        kept = []
        for _, alike in groupby(ordered, lambda incident: incident.sort):
            kept += _thinned(list(alike))
        return Record(folded=folded, troubles=kept)

    def erased(self, stretches: list[tuple[int, int]], since: float, until: float) -> "Record":
        """Without these row numbers, and without the incidents from `since` to before `until`."""
        kept = []
        for incident in self.troubles:
            earliest = until if since <= incident.earliest < until else incident.earliest
            latest = math.nextafter(since, -math.inf) if since <= incident.latest < until else incident.latest
            if earliest <= latest:
                kept.append(incident.model_copy(update={"earliest": earliest, "latest": latest}))
        return Record(folded=without(self.folded, stretches), troubles=kept)


def _thinned(incidents: list[Incident]) -> list[Incident]:
    while gaps := [after.earliest - before.latest for before, after in pairwise(incidents)]:
        if min(gaps) > _SAME_INCIDENT and len(incidents) <= _MOST_INCIDENTS:
            break
        at = gaps.index(min(gaps))
        incidents[at : at + 2] = [incidents[at].joined(incidents[at + 1])]
    return incidents


def union(stretches: Iterable[tuple[int, int]]) -> list[tuple[int, int]]:
    joined: list[tuple[int, int]] = []
    for start, stop in sorted(stretches):
        if joined and start <= joined[-1][1]:
            joined[-1] = joined[-1][0], max(joined[-1][1], stop)
        else:
            joined.append((start, stop))
    return joined


def without(these: Sequence[tuple[int, int]], those: Sequence[tuple[int, int]]) -> list[tuple[int, int]]:
    """The rows of one union of stretches that another lacks."""
    left = []
    for start, stop in these:
        at = bisect_right(those, start, key=lambda stretch: stretch[1])
        while at < len(those) and those[at][0] < stop:
            left.append((start, those[at][0]))
            start = those[at][1]
            at += 1
        left.append((start, stop))
    return [(start, stop) for start, stop in left if start < stop]


def length(stretches: Iterable[tuple[int, int]]) -> int:
    return sum(stop - start for start, stop in stretches)
