"""What share of a log's faults alarm, and what share of its healthy intervals."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from benchmarks.alerts.logs import Log
from dibit_protocol.values import Flags, Floats


class Outcomes(NamedTuple):
    """Whether each alarmed."""

    faults: Flags
    """A fault is caught if an interval that overlaps it alarms."""
    faulty: Flags
    """The intervals that lie wholly inside a fault."""
    healthy: Flags
    """Those that neither overlap a fault nor lie next to one that does."""


def outcomes_of(log: Log, edges: Floats, scores: Floats) -> Outcomes:
    """`scores` are of the intervals between `edges`. One that is NaN, for too few rows, catches nothing."""
    alarms = scores > 1
    judged = (log.times >= edges[0]) & (log.times < edges[-1])
    place = np.searchsorted(edges, log.times[judged], side="right") - 1
    faulty = log.faulty[judged]
    rows = np.bincount(place, minlength=len(scores))
    faulty_rows = np.bincount(place[faulty], minlength=len(scores))
    is_near_fault = np.convolve(faulty_rows, [1, 1, 1], "same") > 0
    fault_of_row = np.cumsum(np.diff(faulty.astype(int), prepend=0) == 1) - 1
    is_known = ~np.isnan(scores)
    return Outcomes(
        faults=np.bincount(fault_of_row[faulty], alarms[place[faulty]]) > 0,
        faulty=alarms[is_known & (faulty_rows == rows)],
        healthy=alarms[is_known & ~is_near_fault],
    )


def pooled(outcomes: Iterable[Outcomes]) -> Outcomes:
    return Outcomes(*(np.concatenate(each) for each in zip(*outcomes, strict=True)))
