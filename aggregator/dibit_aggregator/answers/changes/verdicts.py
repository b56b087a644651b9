"""From the scores of intervals' statistics to what users read of each interval."""

import math
from collections.abc import Callable, Mapping
from operator import itemgetter

import numpy as np

from dibit_aggregator.answers.changes.limits import rows_needed
from dibit_aggregator.answers.changes.results import Change, Finding, Kind
from dibit_aggregator.answers.covariance.series import Series
from dibit_protocol.values import Flags, Floats

MISSING_SCORE = 2.0
"""A missing channel has no distance to score. This alarms, and gives way to any gross change."""

_MOST_CAUSES = 10
_HIGHEST_SCORE = 1000.0


def unknown(usual_rows: float, start: float, stop: float, n: int) -> Change:
    """An interval of `n` rows that can't be judged."""
    needed = rows_needed(usual_rows)
    if n < needed:
        reason = f"Too few rows to judge: {n:,}, where {needed:,} are needed"
    else:
        reason = "Too few values to judge in the reference's channels"
    return Change(start, stop, n, math.nan, [reason], [])


def _strongest(scores: Mapping[Kind, Floats], at: int) -> list[tuple[Kind, int, float]]:
    passed = [
        (kind, int(place), float(each[at, place]))
        for kind, each in scores.items()
        for place in np.argsort(-each[at], kind="stable")[:_MOST_CAUSES]
        if each[at, place] > 1
    ]
    return sorted(passed, key=itemgetter(2), reverse=True)[:_MOST_CAUSES]


def changes_of(
    series: Series,
    usual_rows: float,
    is_judged: Flags,
    scores: Mapping[Kind, Floats],
    finding: Callable[[int, Kind, int, float], Finding],
) -> list[Change]:
    """`scores` are shaped (intervals, statistics). `finding` takes an interval, kind, statistic and score."""
    scores = {kind: each.clip(0, _HIGHEST_SCORE) for kind, each in scores.items()}
    highest = np.hstack(list(scores.values())).max(axis=1).tolist()
    intervals = zip(series.start.tolist(), series.stop.tolist(), series.n.tolist(), strict=True)
    changes = []
    for at, (start, stop, n) in enumerate(intervals):
        if n < rows_needed(usual_rows) or not is_judged[at]:
            changes.append(unknown(usual_rows, start, stop, n))
            continue
        findings = [finding(at, *each) for each in _strongest(scores, at)] if highest[at] > 1 else []
        changes.append(Change(start, stop, n, highest[at], [each.words for each in findings], findings))
    return changes
