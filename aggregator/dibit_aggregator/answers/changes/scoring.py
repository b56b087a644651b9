"""Judging intervals against a baseline: their scores, and the causes of those that alarm."""

import math
from operator import itemgetter

import numpy as np

from dibit_aggregator.answers.changes import statistics
from dibit_aggregator.answers.changes.baseline import Baseline
from dibit_aggregator.answers.changes.limits import jointly
from dibit_aggregator.answers.changes.reference import FEWEST_ROWS, noise_error
from dibit_aggregator.answers.changes.results import Change, Finding, Kind
from dibit_aggregator.answers.changes.statistics import Intervals, along, diagonal, residual_variance
from dibit_aggregator.answers.covariance.series import Series
from dibit_protocol.values import Flags, Floats

_MOST_CAUSES = 10
_HIGHEST_SCORE = 1000.0
# A missing channel has no distance to score. This alarms, and gives way to any gross change.
_MISSING_SCORE = 2.0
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
    """Each is shaped (intervals, statistics). One fault gets one cause, and not one from each family."""
    units = baseline.units
    compared = _Comparison(baseline, seen, fewer, covariance)
    variances = sensitivity * compared.variances()
    rose = variances > 1
    fell = variances < -1
    # A channel that has grown louder has a mean that wanders more, and stands further above its noise.
    gain = np.where(rose, compared.loudness(), 1)
    means, variances = jointly(sensitivity * compared.means(gain), variances)
    stuck = _stuck(baseline, series, seen, np.where(fell, variances, 0))
    is_absent = np.diagonal(series.counts, 0, 1, 2)[:, : len(units.origin)] == 0
    scores: dict[Kind, Floats] = {
        "mean": means,
        "variance": np.where(stuck > 0, 0, variances),
        "stuck": stuck,
        "missing": np.where(units.reliable & is_absent, _MISSING_SCORE, 0.0),
        "correlation": sensitivity * compared.pairs(gain, rose, fell | (stuck > 0)),
    }
    # Any change of one channel shows in the residuals of all that it helps to predict.
    has_cause = (np.concatenate(list(scores.values()), axis=1) > 1).any(axis=1)
    weight = np.where(seen.whole & ~has_cause, sensitivity, 0.0)[:, None]
    offsets, scatters = jointly(*compared.residuals())
    scores["offset"] = weight * offsets
    scores["scatter"] = weight * scatters
    return {kind: each.clip(0, _HIGHEST_SCORE) for kind, each in scores.items()}


class _Comparison:
    """Intervals held against one `covariance` of the reference. Scores are shaped (intervals, statistics).

    Noise beyond the reference's may lie in a few rows, as it does just before a loud fault. So half of its
    share in a variance counts as a further standard deviation of that statistic.
    """

    def __init__(self, baseline: Baseline, seen: Intervals, fewer: Floats, covariance: Floats) -> None:
        self._baseline = baseline
        self._seen = seen
        self._fewer = fewer
        self._covariance = covariance
        units = baseline.units
        self._observed = seen.noisy(seen.covariance)
        self._expected = seen.noisy(covariance)
        self._variance = np.maximum(diagonal(seen.covariance), 0)
        self._usual_variance = diagonal(covariance) + units.noise
        self._excess_noise = seen.noise - units.noise
        self._excess_in_mean = self._excess_noise * diagonal(fewer) / np.maximum(diagonal(units.counts), 1)

    def loudness(self) -> Floats:
        """Each variance over the reference's, both with the reference's noise."""
        return (self._variance + self._baseline.units.noise) / self._usual_variance

    def variances(self) -> Floats:
        seen = self._seen
        limits = self._baseline.tests.variances
        fewer = diagonal(self._fewer)
        expected = diagonal(self._expected)
        ratio = (self._variance + seen.noise) / expected
        scores = limits.scores(
            statistics.of_variances(ratio), fewer, (self._excess_noise / expected / 2) ** 2
        )
        # Noise grows with the signal, and would hide how far a variance has surely risen.
        least = self._variance - 3 * seen.doubt + self._baseline.units.noise
        sure = np.fmax(least / self._usual_variance, 1)
        risen = limits.scores(statistics.of_variances(sure), fewer)
        return np.where(sure > 1, np.maximum(scores, risen), scores)

    def means(self, gain: Floats) -> Floats:
        limits = self._baseline.tests.means
        return limits.scores(self._seen.mean, diagonal(self._fewer) * gain, self._excess_in_mean)

    def pairs(self, gain: Floats, rose: Flags, fell: Flags) -> Floats:
        """`rose` and `fell` mark the channels whose variance did so."""
        limits = self._baseline.tests.pairs
        i, j = statistics.pairs_of(gain.shape[1])
        scaled = self._seen.noisy(self._covariance * np.sqrt(gain)[:, None] * np.sqrt(gain)[:, :, None])
        noise_share = self._excess_noise / diagonal(scaled)
        both_noisy = noise_share[:, i] * noise_share[:, j]
        sharp, plain = (
            np.abs(limits.scores(each, self._fewer[:, i, j], both_noisy / 2))
            for each in statistics.of_pairs(self._observed, scaled, self._baseline.whiteness)
        )
        scores = np.where(rose[:, i] | rose[:, j], plain, np.minimum(sharp, plain * limits.reach / _MOVED))
        return np.where(fell[:, i] | fell[:, j] | (both_noisy > 0.5), 0, scores)

    def residuals(self) -> tuple[Floats, Floats]:
        """Of their means and of their variances."""
        baseline = self._baseline
        tests = self._baseline.tests
        weights = baseline.weights.mean(axis=0)
        squares = (weights * weights).T
        fewer = diagonal(self._fewer)[:, baseline.related]
        residuals = np.nan_to_num(self._seen.mean) @ baseline.weights.mT
        # Away from what the reference has seen, the regressions disagree. The jackknife says what that costs.
        doubt = (len(residuals) - 1) * residuals.var(axis=0) + self._excess_in_mean @ squares
        offsets = tests.residual_means.scores(residuals.mean(axis=0), fewer, doubt)
        level = residual_variance(weights, self._expected)
        spreads = statistics.of_variances(along(weights, self._observed) / level)
        scatters = tests.residual_variances.scores(
            spreads, fewer, (self._excess_noise @ squares / level / 2) ** 2
        )
        return offsets, scatters.clip(min=0)


def _stuck(baseline: Baseline, series: Series, seen: Intervals, fallen: Floats) -> Floats:
    """The scores of channels that show no variance beyond the noise, where that noise would not hide theirs.

    `fallen`, shaped (intervals, channels), has the scores of the variances that fell. Those alone would miss
    a slow channel that is stuck, because its variances scatter too much.
    """
    units = baseline.units
    width = len(baseline.related)
    counts = np.diagonal(series.counts, 0, 1, 2)[:, :width]
    usual = diagonal(units.within)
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
    passed.sort(key=itemgetter(0), reverse=True)
    found = []
    one = seen.take(slice(at, at + 1))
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
        pair = [int(each[place]) for each in statistics.pairs_of(len(baseline.related))]
        before, after = (
            _correlation(each[np.ix_(pair, pair)], one.noise[0, pair])
            for each in (units.within, one.covariance[0])
        )
        return pair, before, after
    channel = int(np.flatnonzero(baseline.related)[place])
    weights = baseline.weights[:, place].mean(axis=0)
    influence = np.abs(weights)
    influence[channel] = -1
    channels = [channel, int(influence.argmax())]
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
