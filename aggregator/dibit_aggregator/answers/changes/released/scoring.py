"""Judging intervals as release 1.1 did."""

import math

import numpy as np

from dibit_aggregator.answers.changes import statistics, verdicts
from dibit_aggregator.answers.changes.limits import STUCK_ROWS
from dibit_aggregator.answers.changes.released.baseline import Intervals, ReleasedBaseline
from dibit_aggregator.answers.changes.results import Change, Finding, Kind
from dibit_aggregator.answers.changes.statistics import TINY, along, diagonal, noise_error
from dibit_aggregator.answers.covariance.series import Series
from dibit_protocol.values import Flags, Floats

# A pair is named only if its correlation itself has moved by this many standard deviations.
_MOVED = 2.0
# At limits like ours, two Gaussians leave a circle of this radius as often as a square of half-width 1.
_CIRCLE = 1.06


def judge(baseline: ReleasedBaseline, series: Series, sensitivity: float) -> list[Change]:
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
    is_judged = np.asarray(~np.isnan(seen.mean + baseline.tests.means.centre).all(axis=1))

    def finding(at: int, kind: Kind, place: int, score: float) -> Finding:
        channels, before, after = _values(baseline, series, at, seen.take(slice(at, at + 1)), kind, place)
        return Finding(kind, [series.channels[each] for each in channels], float(before), float(after), score)

    return verdicts.changes_of(series, baseline.rows, is_judged, scores, finding)


def _jointly(first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """Two scores of one thing, held to a round limit and not a square. The greater takes the joint score.

    >>> [each.round(2).tolist() for each in _jointly(np.array([0.9, 1.0]), np.array([-0.8, 0.0]))]
    [[1.14, 0.94], [0.75, 0.0]]
    """
    first, second = (np.abs(each) / _CIRCLE for each in (first, second))
    both = np.hypot(first, second)
    leads = first >= second
    return np.where(leads, both, first), np.where(leads, second, both)


def _residual_variance(weights: Floats, covariance: Floats) -> Floats:
    # With missing values a covariance need not be positive.
    return np.maximum(along(weights, covariance), TINY)


def _scores(
    baseline: ReleasedBaseline,
    series: Series,
    seen: Intervals,
    fewer: Floats,
    covariance: Floats,
    sensitivity: float,
) -> dict[Kind, Floats]:
    """Each is shaped (intervals, statistics). One fault gets one cause, and not one from each family."""
    units = baseline.units
    compared = _Comparison(baseline, seen, fewer, covariance)
    variances = sensitivity * compared.variances()
    rose = variances > 1
    fell = variances < -1
    # A channel that has grown louder has a mean that wanders more, and stands further above its noise.
    gain = np.where(rose, compared.loudness(), 1)
    means, variances = _jointly(sensitivity * compared.means(gain), variances)
    stuck = _stuck(baseline, series, seen, np.where(fell, variances, 0))
    is_absent = np.diagonal(series.counts, 0, 1, 2)[:, : len(units.origin)] == 0
    scores: dict[Kind, Floats] = {
        "mean": means,
        "variance": np.where(stuck > 0, 0, variances),
        "stuck": stuck,
        "missing": np.where(units.reliable & is_absent, verdicts.MISSING_SCORE, 0.0),
        "correlation": sensitivity * compared.pairs(gain, rose, fell | (stuck > 0)),
    }
    # Any change of one channel shows in the residuals of all that it helps to predict.
    has_cause = (np.concatenate(list(scores.values()), axis=1) > 1).any(axis=1)
    weight = np.where(seen.whole & ~has_cause, sensitivity, 0.0)[:, None]
    offsets, scatters = _jointly(*compared.residuals())
    scores["offset"] = weight * offsets
    scores["scatter"] = weight * scatters
    return scores


class _Comparison:
    """Intervals held against one `covariance` of the reference. Scores are shaped (intervals, statistics).

    Noise beyond the reference's may lie in a few rows, as it does just before a loud fault. So half of its
    share in a variance counts as a further standard deviation of that statistic.
    """

    def __init__(
        self, baseline: ReleasedBaseline, seen: Intervals, fewer: Floats, covariance: Floats
    ) -> None:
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
        observed = self._observed
        sharp, plain = (
            np.abs(limits.scores(each, self._fewer[:, i, j], both_noisy / 2))
            for each in statistics.of_pairs(
                diagonal(observed),
                observed[:, i, j],
                diagonal(scaled),
                scaled[:, i, j],
                self._baseline.whiteness,
            )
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
        level = _residual_variance(weights, self._expected)
        spreads = statistics.of_variances(along(weights, self._observed) / level)
        scatters = tests.residual_variances.scores(
            spreads, fewer, (self._excess_noise @ squares / level / 2) ** 2
        )
        return offsets, scatters.clip(min=0)


def _stuck(baseline: ReleasedBaseline, series: Series, seen: Intervals, fallen: Floats) -> Floats:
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
        quieter = np.where(counts >= STUCK_ROWS, np.log10(units.quietest / hidden), 0)
    score = np.fmax(quieter, np.where(hidden < usual / 4, fallen, 0))
    return np.where((diagonal(seen.covariance) <= hidden) & (score > 1), score, 0)


def _values(
    baseline: ReleasedBaseline, series: Series, at: int, one: Intervals, kind: Kind, place: int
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
            statistics.correlation(each[pair[0], pair[1]], diagonal(each)[pair], one.noise[0, pair])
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
