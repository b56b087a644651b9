"""How far each statistic may stray: as far as it did for the neighbours, when they were held out."""

import numpy as np

from dibit_aggregator.answers.changes.detector.comparison import Comparison, Errors
from dibit_aggregator.answers.changes.detector.intervals import Intervals
from dibit_aggregator.answers.changes.limits import STUCK_ROWS, student
from dibit_aggregator.answers.changes.results import Kind
from dibit_aggregator.answers.changes.statistics import average, noise_error, pairs_of
from dibit_protocol.values import Flags, Floats, Indices

FEWEST_FREEDOM = 4
"""At this many degrees of freedom a limit lies over ten standard deviations out. With fewer it is blind."""

# The share of steady Gaussian intervals that each family of statistics may alarm on: 0.7% in all. A
# correlation is the hardest to see. A residual rests on a regression, which has errors of its own.
_CHANCES: dict[Kind, float] = {
    "mean": 0.001,
    "variance": 0.001,
    "offset": 0.0005,
    "scatter": 0.0005,
    "correlation": 0.004,
}
_MOST_CHANCE = 0.002
# The pairs' errors are of one scale, so their median counts as further intervals: some for each other pair.
_LENT_BY_PAIR, _MOST_LENT = 3, 20
# Where rows are independent, theory gives a pair's scatter as surely as this many intervals would.
_WHITE_FREEDOM = 60
# The nearest interval was healthy, so its own error counts as no more than this many standard deviations.
# That lets a state pass which the reference has just once.
_NEAREST_REACH = 2


def independent_values(row_variance: Floats, error_variance: Floats, intervals: int) -> Floats:
    """Of a mean, in a reference. One that moves more between intervals than within them has shown few.

    This is k(1 − r)/(1 + r), taking the share of the variance that lies between intervals for their
    autocorrelation r. A few intervals would give that itself too poorly.
    """
    return intervals * row_variance / (row_variance + 2 * error_variance)


def scores(comparison: Comparison, kind: Kind, errors: Errors, held_out: Floats) -> Floats:
    """(intervals, statistics), with 1 as the limit for Gaussian errors, and NaN where undefined.

    `held_out` has the squared errors of the reference's intervals, shaped (reference, statistics).
    """
    intervals, tests = held_out.shape
    if not tests:
        return errors.value
    variance, freedom = comparison.neighbours.average(held_out)
    if kind in ("mean", "offset"):
        freedom = np.fmin(freedom, independent_values(errors.least * errors.rows, variance, intervals))
    elif kind == "correlation":
        usual = np.sort(np.fmax(variance, 0))[:, tests // 2, None]
        lent = min(_LENT_BY_PAIR * (tests - 1), _MOST_LENT)
        freedom = freedom + lent
        variance = variance + np.maximum(usual - variance, 0) * lent / np.maximum(freedom, 1)
        i, j = pairs_of(comparison.whiteness.shape[1])
        white = np.fmin(comparison.whiteness[:, i] * comparison.whiteness[:, j], 1)
        freedom = np.maximum(freedom, _WHITE_FREEDOM * white**2)
    variance = np.fmax(variance, held_out[comparison.neighbours.places[:, 0]] / _NEAREST_REACH**2)
    variance = np.maximum(variance, errors.least) * errors.times + errors.plus
    # A lone pair has no others to check its scatter by, and must not take the whole of its family's chance.
    reach = student(min(_CHANCES[kind] / tests, _MOST_CHANCE), np.maximum(freedom, FEWEST_FREEDOM))
    # A channel that follows the others more closely than usual is no fault.
    size = np.maximum(errors.value, 0) if kind == "scatter" else np.abs(errors.value)
    return np.asarray(size / np.sqrt(variance) / reach)


def stillness(comparison: Comparison, reference: Intervals, periods: Indices) -> tuple[Flags, Floats]:
    """Where a channel shows no variance beyond a noise that would not hide its usual one, and a score.

    The score is 1 where it is ten times quieter than the reference ever was. The test of its variance would
    miss a slow channel that is stuck, as those variances scatter too much. Both are (intervals, channels).
    """
    seen = comparison.seen
    usual = comparison.channels.expected
    hidden = 3 * noise_error(seen.noise, seen.counts) + 1e-6 * usual
    is_still = (seen.variance <= hidden) & (hidden < usual / 4)
    if not is_still.any():
        return is_still, np.zeros_like(usual)
    has_moved = np.where(np.isnan(reference.mean), np.nan, reference.variance > 2 * reference.doubt)
    seldom_rests = average(has_moved) >= 0.8
    # Or it would go on alarming once it is accepted, as the noise of those intervals may be high.
    nearest_periods = periods[comparison.neighbours.places[:, 0]]
    moves_there = np.array([average(has_moved[periods == each]) > 0.5 for each in nearest_periods])
    quietest = np.fmin.reduce(reference.variance.clip(min=0) + reference.noise)
    is_tested = is_still & seldom_rests & moves_there & (seen.counts >= STUCK_ROWS)
    return is_still, np.log10(np.where(is_tested, quietest / hidden, 1))
