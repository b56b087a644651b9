"""Judging intervals against a baseline: their scores, and the causes of those that alarm."""

import math

import numpy as np

from dibit_aggregator.answers.changes import statistics
from dibit_aggregator.answers.changes.baseline import Baseline
from dibit_aggregator.answers.changes.limits import jointly
from dibit_aggregator.answers.changes.reference import FEWEST_ROWS, noise_error
from dibit_aggregator.answers.changes.results import Change, Finding, Kind
from dibit_aggregator.answers.changes.statistics import Intervals, along, diagonal, residual_variance
from dibit_aggregator.answers.covariance.series import Series
from dibit_protocol.values import Floats

_MOST_CAUSES = 10
_HIGHEST_SCORE = 1000.0
# With fewer rows, chance too often makes an interval ten times quieter than the reference's quietest.
_STUCK_ROWS = 15
# A pair is named only if its correlation itself has moved by this many standard deviations.
_MOVED = 2.0


def judge(baseline: Baseline, series: Series, sensitivity: float = 1.0) -> list[Change]:
    """Each interval of a centred series."""
    units = baseline.units
    width = len(units.origin)
    seen = units.measure(series, baseline.related)
    # Fewer rows scatter more. More rows need not scatter less, as they may be autocorrelated.
    fewer = np.maximum(units.counts / np.maximum(series.counts[:, :width, :width], 1), 1)
    scores = _scores(baseline, series, seen, fewer, units.within, sensitivity)
    longer = series.stop - series.start > 1.5 * baseline.every
    if longer.any():
        # A longer interval holds some of what varies between the reference's intervals, or all of it.
        other = _scores(baseline, series, seen, fewer, units.total, sensitivity)
        for kind, each in scores.items():
            each[longer] = np.minimum(each, other[kind])[longer]
    highest = np.concatenate(list(scores.values()), axis=1).max(axis=1).tolist()
    is_judged = ~np.isnan(seen.mean + baseline.tests.means.centre)
    intervals = zip(series.start.tolist(), series.stop.tolist(), series.n.tolist(), strict=True)
    changes = []
    for index, (start, stop, n) in enumerate(intervals):
        if n < _rows_needed(baseline) or not is_judged[index].any():
            changes.append(unknown(baseline, start, stop, n))
        else:
            score = highest[index]
            findings = _findings(baseline, series, seen, scores, index) if score > 1 else []
            changes.append(Change(start, stop, n, score, [each.words for each in findings], findings))
    return changes


def _rows_needed(baseline: Baseline) -> int:
    return math.ceil(max(baseline.rows / 2, FEWEST_ROWS))


def unknown(baseline: Baseline, start: float, stop: float, n: int) -> Change:
    """An interval of `n` rows that can't be judged."""
    needed = _rows_needed(baseline)
    if n < needed:
        reason = f"Too few rows to judge: {n:,}, where {needed:,} are needed"
    else:
        reason = "Too few values to judge in the reference's channels"
    return Change(start, stop, n, math.nan, [reason], [])


def _scores(
    baseline: Baseline, series: Series, seen: Intervals, fewer: Floats, covariance: Floats, sensitivity: float
) -> dict[Kind, Floats]:
    """Each is shaped (intervals, statistics). One fault gets one cause, and not one from each family.

    Noise beyond the reference's may lie in a few rows, as it does just before a loud fault. So half of its
    share in a variance counts as a further standard deviation of that statistic.
    """
    units, tests, width = baseline.units, baseline.tests, len(baseline.related)
    i, j = np.triu_indices(width, 1)
    observed, expected, own = seen.noisy(seen.covariance), seen.noisy(covariance), diagonal(fewer)
    excess, variance = seen.noise - units.noise, np.maximum(diagonal(seen.covariance), 0)
    more_noise = excess * own / np.maximum(diagonal(units.counts), 1)

    ratio, usual = (variance + seen.noise) / diagonal(expected), diagonal(covariance) + units.noise
    variances = tests.variances.scores(
        statistics.of_variances(ratio), own, (excess / diagonal(expected) / 2) ** 2
    )
    # Noise grows with the signal, and would hide how far a variance has surely risen.
    sure = np.fmax((variance - 3 * seen.doubt + units.noise) / usual, 1)
    risen = tests.variances.scores(statistics.of_variances(sure), own)
    variances = sensitivity * np.where(sure > 1, np.maximum(variances, risen), variances)
    rose, fell = variances > 1, variances < -1
    # A channel that has grown louder has a mean that wanders more, and stands further above its noise.
    gain = np.where(rose, (variance + units.noise) / usual, 1)
    means, variances = jointly(sensitivity * tests.means.scores(seen.mean, own * gain, more_noise), variances)
    stuck = _stuck(baseline, series, seen, np.where(fell, variances, 0))
    fell |= stuck > 0

    scaled = seen.noisy(covariance * np.sqrt(gain)[:, None] * np.sqrt(gain)[:, :, None])
    share = excess / diagonal(scaled)
    shared = share[:, i] * share[:, j]
    sharp, plain = (
        np.abs(tests.pairs.scores(each, fewer[:, i, j], shared / 2))
        for each in statistics.of_pairs(observed, scaled, baseline.whiteness)
    )
    pairs = np.where(rose[:, i] | rose[:, j], plain, np.minimum(sharp, plain * tests.pairs.reach / _MOVED))
    scores: dict[Kind, Floats] = {
        "mean": means,
        "variance": np.where(stuck > 0, 0, variances),
        "stuck": stuck,
        "missing": 2.0 * (units.reliable & (np.diagonal(series.counts, 0, 1, 2)[:, :width] == 0)),
        "correlation": np.where(fell[:, i] | fell[:, j] | (shared > 0.5), 0, sensitivity * pairs),
    }

    weights, own = baseline.weights.mean(axis=0), own[:, baseline.related]
    residuals, squares = np.nan_to_num(seen.mean) @ baseline.weights.mT, (weights * weights).T
    # Away from what the reference has seen, the regressions disagree. The jackknife says what that costs.
    doubt = (len(residuals) - 1) * residuals.var(axis=0) + more_noise @ squares
    offsets = tests.residual_means.scores(residuals.mean(axis=0), own, doubt)
    level = residual_variance(weights, expected)
    spreads = statistics.of_variances(along(weights, observed) / level)
    spreads = tests.residual_variances.scores(spreads, own, (excess @ squares / level / 2) ** 2).clip(min=0)
    # Any change of one channel shows in the residuals of all that it helps to predict.
    unexplained = seen.whole & ~np.any([(each > 1).any(axis=1) for each in scores.values()], axis=0)
    scores["offset"], scores["scatter"] = (
        sensitivity * unexplained[:, None] * each for each in jointly(offsets, spreads)
    )
    return {kind: each.clip(0, _HIGHEST_SCORE) for kind, each in scores.items()}


def _stuck(baseline: Baseline, series: Series, seen: Intervals, fallen: Floats) -> Floats:
    """The scores of channels that show no variance beyond the noise, where that noise would not hide theirs.

    `fallen`, shaped (intervals, channels), has the scores of the variances that fell. Those alone would miss
    a slow channel that is stuck, because its variances scatter too much.
    """
    units, width = baseline.units, len(baseline.related)
    counts, usual = np.diagonal(series.counts, 0, 1, 2)[:, :width], diagonal(units.within)
    with np.errstate(all="ignore"):
        noise = series.noise[:, :width] / units.scale / units.scale
        hidden = 3 * noise_error(noise, counts.astype(np.float64)) + 1e-6 * usual
        quieter = np.where(counts >= _STUCK_ROWS, np.log10(units.quietest / hidden), 0)
    score = np.fmax(quieter, np.where(hidden < usual / 4, fallen, 0))
    return np.where((diagonal(seen.covariance) <= hidden) & (score > 1), score, 0)


def _findings(
    baseline: Baseline, series: Series, seen: Intervals, scores: dict[Kind, Floats], at: int
) -> list[Finding]:
    passed = [
        (float(each[at, place]), kind, int(place))
        for kind, each in scores.items()
        for place in np.argsort(-each[at], kind="stable")[:_MOST_CAUSES]
        if each[at, place] > 1
    ]
    passed.sort(key=lambda each: -each[0])
    found, one = [], seen.take(slice(at, at + 1))
    for score, kind, place in passed[:_MOST_CAUSES]:
        channels, before, after = _values(baseline, series, at, one, kind, place)
        names = [series.channels[channel] for channel in channels]
        found.append(Finding(kind, names, float(before), float(after), score))
    return found


def _values(
    baseline: Baseline, series: Series, at: int, one: Intervals, kind: Kind, place: int
) -> tuple[list[int], float, float]:
    """The channels of a statistic, and its value in the reference and in the interval, in their units."""
    units = baseline.units
    if kind in ("mean", "missing"):
        return [place], units.origin[place], series.mean[at, place]
    if kind in ("variance", "stuck"):
        before = units.within[place, place] * units.scale[place] ** 2
        return [place], before, max(series.covariance[at, place, place], 0)
    if kind == "correlation":
        pair = [int(each[place]) for each in np.triu_indices(len(baseline.related), 1)]
        before, after = (
            _correlation(each[np.ix_(pair, pair)], one.noise[0, pair])
            for each in (units.within, one.covariance[0])
        )
        return pair, before, after
    channel, weights = int(np.flatnonzero(baseline.related)[place]), baseline.weights[:, place].mean(axis=0)
    channels = [channel, int(np.where(np.arange(len(weights)) == channel, -1, np.abs(weights)).argmax())]
    if kind == "offset":
        mean = series.mean[at, channel]
        return channels, mean - np.nan_to_num(one.mean[0]) @ weights * units.scale[channel], mean
    before, after = (
        math.sqrt(max(along(weights, each).item(), 0)) * units.scale[channel]
        for each in (units.within, one.covariance[0])
    )
    return channels, before, after


def _correlation(pair: Floats, noise: Floats) -> float:
    variances = np.where(diagonal(pair) > 0, diagonal(pair), noise)
    return float(np.clip(pair[0, 1] / np.sqrt(variances).prod(), -1, 1))
