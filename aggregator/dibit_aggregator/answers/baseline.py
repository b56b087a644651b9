"""A baseline: all that is kept of a reference, and how intervals are judged against it.

docs/changes.md gives the method. A baseline holds only arrays, and refers to no bucket, so it can be frozen.
"""

import io
import math
from typing import Any, NamedTuple, Self

import numpy as np

from dibit_aggregator.answers import statistics
from dibit_aggregator.answers.changes import Change, Finding, Kind
from dibit_aggregator.answers.limits import FEWEST_INTERVALS, Limits, Scatter, average, moderated
from dibit_aggregator.answers.series import Series
from dibit_aggregator.answers.statistics import Intervals, along, diagonal
from dibit_aggregator.answers.window import show_duration
from dibit_protocol.errors import InputError
from dibit_protocol.values import Flags, Floats, listing

FEWEST_ROWS = 5
# The share of healthy intervals that each family of tests may alarm on. Pairs get twice this: 0.6% in all.
_CHANCE = 0.001
_MOST_CAUSES = 10
_HIGHEST_SCORE = 1000.0
# A stuck channel has this share, or less, of the variance of its quietest interval in the reference.
_STUCK = 0.01
# A pair is named only if its correlation itself has moved by this many standard deviations.
_MOVED = 2.0
# Offsets and variances are cut off at these many of the reference's, so that their products stay finite.
_FAR = 1e40


class ShortReferenceError(InputError):
    """More rows in the reference would mend it."""


class Units(NamedTuple):
    """What intervals are measured against. All but `origin` and `scale` are in units of `scale`."""

    origin: Floats
    """(channels,), as are `scale`, `noise`, `quietest` and `reliable`."""
    scale: Floats
    noise: Floats
    quietest: Floats
    """The least variance that any interval surely had; 0 if one may have had none."""
    reliable: Flags
    """Whether every interval had enough values of the channel."""
    counts: Floats
    """(channels, channels): the usual rows with both values in an interval. Then their covariance:"""
    within: Floats
    total: Floats
    """The covariance over the whole reference, which has that of the intervals' means too."""

    def measure(self, series: Series, related: Flags) -> Intervals:
        width = len(self.origin)
        counts = series.counts[:, :width, :width]
        enough = counts >= np.maximum(self.counts / 2, FEWEST_ROWS)
        with np.errstate(over="ignore"):
            mean = (series.mean[:, :width] - self.origin) / self.scale
            noise = series.noise[:, :width] / self.scale / self.scale
            covariance = series.covariance[:, :width, :width] / self.scale / self.scale[:, None]
        shared = counts[:, related][:, :, related].reshape(len(counts), -1)
        return Intervals(
            np.where(np.diagonal(enough, 0, 1, 2), mean.clip(-_FAR, _FAR), np.nan),
            np.fmax(noise, self.noise).clip(max=_FAR),
            np.where(enough, covariance.clip(-_FAR, _FAR), np.nan),
            (shared == shared[:, :1]).all(axis=1) & enough[:, related][:, :, related].all(axis=(1, 2)),
        )


def _usable(series: Series) -> tuple[Flags, float]:
    """Which intervals of a reference have enough rows, and the usual number. Refuses if too few have."""
    if not series.n.any():
        raise ShortReferenceError(
            f"The reference has no rows. It needs {FEWEST_INTERVALS} intervals of them, which is "
            f"{show_duration(FEWEST_INTERVALS * series.every)}."
        )
    every, usual = series.every, float(np.median(series.n[series.n > 0]))
    whole = series.n[(series.n > 0) & (series.stop - series.start >= every)]
    usual = float(np.median(whole)) if len(whole) else usual
    if len(whole) and usual < FEWEST_ROWS:
        filled = np.flatnonzero(series.n)
        longer = every * math.ceil(FEWEST_ROWS / series.n[filled[0] : filled[-1] + 1].mean())
        raise ShortReferenceError(
            f"An interval of {show_duration(every)} holds too few rows to judge by: {usual:g}, where "
            f"{FEWEST_ROWS} are needed. Make every at least {show_duration(longer)}, and the reference at "
            f"least {show_duration(FEWEST_INTERVALS * longer)} long."
        )
    usable = series.n >= max(usual / 2, FEWEST_ROWS)
    if (count := int(usable.sum())) < FEWEST_INTERVALS:
        raise ShortReferenceError(
            f"The reference is too short to judge by: it has rows for {count} interval{'s' * (count != 1)} "
            f"of {show_duration(every)}, and {FEWEST_INTERVALS} are needed. Give it at least "
            f"{show_duration(FEWEST_INTERVALS * every)} of rows, or shorten every."
        )
    return usable, usual


def _units(series: Series, usable: Flags) -> Units:
    counts = np.median(series.counts[usable], axis=0)
    enough = series.counts[usable] >= np.maximum(counts / 2, FEWEST_ROWS)
    own = np.diagonal(enough, 0, 1, 2)
    means, noises = (np.where(own, each[usable], np.nan) for each in (series.mean, series.noise))
    covariances = np.where(enough, series.covariance[usable], np.nan)
    origin, within = average(means), average(covariances)
    np.fill_diagonal(within, np.maximum(diagonal(within), 0))
    # Rounding is noise too, and all that a constant channel has.
    noise = np.maximum(average(noises), np.maximum(1e-12 * np.abs(origin), 1e-100) ** 2)
    offsets = np.nan_to_num(means - origin) / math.sqrt(len(means) - 1)
    total = within + offsets.T @ offsets
    scale = np.sqrt(diagonal(total) + noise)
    sure = diagonal(covariances - 2 * series.standard_error[usable])
    quietest = np.nan_to_num(np.fmin.reduce(sure, axis=0)).clip(min=0)
    reliable = np.asarray(own.all(axis=0))
    within, total = (each / scale / scale[:, None] for each in (within, total))
    return Units(origin, scale, noise / scale**2, quietest / scale**2, reliable, counts, within, total)


class Tests(NamedTuple):
    """The limits of each family of statistics."""

    means: Limits
    variances: Limits
    pairs: Limits
    residual_means: Limits
    residual_variances: Limits


class Baseline(NamedTuple):
    every: int
    intervals: int
    rows: float
    """Those of a usual interval."""
    units: Units
    related: Flags
    """(channels,): those that are regressed on each other."""
    weights: Floats
    """(related, channels): each row gives a channel's residual."""
    whiteness: Floats
    """(channels,): 1 or more where rows are as good as independent, and near 0 where they move slowly."""
    tests: Tests

    @classmethod
    def fit(cls, series: Series) -> Self:
        """From the centred series of a reference."""
        usable, rows = _usable(series)
        units = _units(series, usable)
        related = units.reliable & (diagonal(units.total) > 1e-6)
        seen = units.measure(series, related).take(usable)
        counts = np.maximum(units.counts, FEWEST_ROWS)
        expected, single = seen.noisy(units.within), diagonal(units.within) + units.noise
        whiteness = 2 / np.maximum(diagonal(counts) * diagonal(units.total - units.within), 1)
        variances = statistics.of_variances(diagonal(seen.noisy(seen.covariance)) / diagonal(expected))
        pairs = statistics.of_pairs(seen.noisy(seen.covariance), expected, whiteness)[0]

        weights, offsets, spreads = np.zeros((0, len(single))), np.zeros((1, 0)), np.zeros((1, 0))
        if np.count_nonzero(related) > 1 and np.count_nonzero(seen.whole) >= FEWEST_INTERVALS:
            weights, offsets, spreads = statistics.regress(seen.take(seen.whole), related)
            spreads = statistics.of_variances(spreads / _residual(weights, expected[seen.whole]))
        else:
            related = np.zeros_like(related)
        residual = _residual(weights, units.within + np.diag(units.noise))

        of_variances, of_pairs, of_spreads = moderated(
            [Scatter.of(each) for each in (variances, pairs, spreads)], len(seen.mean)
        )
        tests = Tests(
            Limits.of(Scatter.of(seen.mean, single), single / diagonal(counts), _CHANCE),
            Limits.of(of_variances, 2 / (diagonal(counts) - 1), _CHANCE),
            Limits.of(of_pairs, 2 / (counts[np.triu_indices(len(counts), 1)] - 1), 2 * _CHANCE),
            Limits.of(Scatter.of(offsets, residual), residual / diagonal(counts)[related], _CHANCE),
            Limits.of(of_spreads, 2 / (diagonal(counts)[related] - 1), _CHANCE),
        )
        if np.isnan(tests.means.centre).all():
            raise ShortReferenceError(
                f"No channel has {FEWEST_ROWS} values in each of {FEWEST_INTERVALS} intervals of the "
                "reference. Lengthen every, and the reference with it."
            )
        return cls(series.every, len(seen.mean), rows, units, related, weights, whiteness, tests)

    def to_blob(self) -> bytes:
        file = io.BytesIO()
        for part in (*self[:3], *self.units, *self[4:7], *(field for test in self.tests for field in test)):
            np.save(file, np.asarray(part))
        return file.getvalue()

    @classmethod
    def from_blob(cls, blob: bytes) -> Self:
        file = io.BytesIO(blob)

        def read(count: int) -> list[Any]:
            return [np.load(file) for _ in range(count)]

        numbers, units, rest = [each.item() for each in read(3)], Units(*read(len(Units._fields))), read(3)
        return cls._make([*numbers, units, *rest, Tests(*(Limits(*read(3)) for _ in Tests._fields))])

    def warnings(self, channels: list[str]) -> list[str]:
        """What it can't see, or sees poorly."""
        means, found = self.tests.means, []
        unseen = [name for name, centre in zip(channels, means.centre, strict=False) if np.isnan(centre)]
        if unseen := unseen + channels[len(means.centre) :]:
            found.append(f"The reference has too few values of {listing(unseen)}, so they are not judged.")
        # A limit that lies this far out rests on some three independent intervals.
        if drifting := [name for name, reach in zip(channels, means.reach, strict=False) if reach > 25]:
            unsure = [name for name in drifting if name not in unseen]
            found += [
                f"The mean of {listing(unsure)} drifts over the reference, so only a large change in it "
                "will show. A longer reference, with the drift's ups and downs, will help."
            ] * bool(unsure)
        return found

    def judge(self, series: Series, sensitivity: float = 1.0) -> list[Change]:
        """Each interval of a centred series."""
        units, needed = self.units, math.ceil(max(self.rows / 2, FEWEST_ROWS))
        seen, width = units.measure(series, self.related), len(units.origin)
        # Fewer rows scatter more. More rows need not scatter less, as they may be autocorrelated.
        fewer = np.maximum(units.counts / np.maximum(series.counts[:, :width, :width], 1), 1)
        scores = self._scores(series, seen, fewer, units.within, sensitivity)
        if (longer := series.stop - series.start > 1.5 * self.every).any():
            # A longer interval holds some of what varies between the reference's intervals, or all of it.
            other = self._scores(series, seen, fewer, units.total, sensitivity)
            for kind, each in scores.items():
                each[longer] = np.minimum(each, other[kind])[longer]
        highest = np.max([each.max(axis=1, initial=0) for each in scores.values()], axis=0)
        known = (series.n >= needed) & (~np.isnan(seen.mean + self.tests.means.centre)).any(axis=1)
        changes = []
        for index, (start, stop, n, score) in enumerate(
            zip(*(each.tolist() for each in (series.start, series.stop, series.n, highest)), strict=True)
        ):
            if not known[index]:
                reason = f"Too few rows to judge: {n:,}, where {needed:,} are needed"
                reason = reason if n < needed else "Too few values to judge in the reference's channels"
                changes.append(Change(start, stop, n, math.nan, [reason], []))
            else:
                findings = self._findings(series, seen, scores, index) if score > 1 else []
                changes.append(Change(start, stop, n, score, [each.words for each in findings], findings))
        return changes

    def _scores(
        self, series: Series, seen: Intervals, fewer: Floats, covariance: Floats, sensitivity: float
    ) -> dict[Kind, Floats]:
        """Each is shaped (intervals, statistics). One fault gets one cause, and not one from each family."""
        units, tests, width = self.units, self.tests, len(self.related)
        i, j = np.triu_indices(width, 1)
        observed, expected, own = seen.noisy(seen.covariance), seen.noisy(covariance), diagonal(fewer)
        more_noise = (seen.noise - units.noise) * own / np.maximum(diagonal(units.counts), 1)

        ratio = diagonal(observed) / diagonal(expected)
        variances = sensitivity * tests.variances.scores(statistics.of_variances(ratio), own)
        rose, fell = variances > 1, variances < -1
        # A channel that has grown louder has a mean that wanders more.
        means = sensitivity * tests.means.scores(seen.mean, own * np.where(rose, ratio, 1), more_noise)
        with np.errstate(all="ignore"):
            decoded = (diagonal(series.covariance) + series.noise)[:, :width] / units.scale / units.scale
            stuck = np.log(np.maximum(decoded / units.quietest, _STUCK**5)) / math.log(_STUCK)
        stuck = np.where((units.quietest > 0) & ~np.isnan(seen.mean) & (stuck > 1), stuck, 0)
        fell |= stuck > 0

        sharp, plain = statistics.of_pairs(observed, expected, self.whiteness)
        sharp, plain = (np.abs(tests.pairs.scores(each, fewer[:, i, j])) for each in (sharp, plain))
        pairs = np.where(
            rose[:, i] | rose[:, j], plain, np.minimum(sharp, plain * tests.pairs.reach / _MOVED)
        )
        scores: dict[Kind, Floats] = {
            "mean": np.abs(means),
            "variance": np.where(stuck > 0, 0, np.abs(variances)),
            "stuck": np.where(stuck > 0, np.maximum(stuck, np.abs(variances)), 0),
            "missing": 2.0 * (units.reliable & (np.diagonal(series.counts, 0, 1, 2)[:, :width] == 0)),
            "correlation": np.where(fell[:, i] | fell[:, j], 0, sensitivity * pairs),
        }
        # Any change of one channel shows in the residuals of all that it helps to predict.
        unexplained = seen.whole & ~np.any([(each > 1).any(axis=1) for each in scores.values()], axis=0)
        weights, own = self.weights, own[:, self.related]
        offsets = tests.residual_means.scores(
            np.nan_to_num(seen.mean) @ weights.T, own, more_noise @ (weights * weights).T
        )
        spreads = statistics.of_variances(along(weights, observed) / _residual(weights, expected))
        scores["offset"] = sensitivity * unexplained[:, None] * np.abs(offsets)
        scores["scatter"] = sensitivity * unexplained[:, None] * tests.residual_variances.scores(spreads, own)
        return {kind: each.clip(0, _HIGHEST_SCORE) for kind, each in scores.items()}

    def _findings(
        self, series: Series, seen: Intervals, scores: dict[Kind, Floats], at: int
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
            channels, before, after = self._values(series, at, one, kind, place)
            names = [series.channels[channel] for channel in channels]
            found.append(Finding(kind, names, float(before), float(after), score))
        return found

    def _values(
        self, series: Series, at: int, one: Intervals, kind: Kind, place: int
    ) -> tuple[list[int], float, float]:
        """The channels of a statistic, and its value in the reference and in the interval, in their units."""
        units = self.units
        if kind in ("mean", "missing"):
            return [place], units.origin[place], series.mean[at, place]
        if kind in ("variance", "stuck"):
            before = units.within[place, place] * units.scale[place] ** 2
            return [place], before, max(series.covariance[at, place, place], 0)
        if kind == "correlation":
            pair = [int(each[place]) for each in np.triu_indices(len(self.related), 1)]
            before, after = (
                _correlation(each[np.ix_(pair, pair)], one.noise[0, pair])
                for each in (units.within, one.covariance[0])
            )
            return pair, before, after
        channel, weights = int(np.flatnonzero(self.related)[place]), self.weights[place]
        channels = [channel, int(np.where(np.arange(len(weights)) == channel, -1, np.abs(weights)).argmax())]
        if kind == "offset":
            mean = series.mean[at, channel]
            return channels, mean - np.nan_to_num(one.mean[0]) @ weights * units.scale[channel], mean
        before, after = (
            math.sqrt(max(along(weights, each).item(), 0)) * units.scale[channel]
            for each in (units.within, one.covariance[0])
        )
        return channels, before, after


def _residual(weights: Floats, covariance: Floats) -> Floats:
    # With missing values a covariance need not be positive.
    return np.maximum(along(weights, covariance), 1e-12)


def _correlation(pair: Floats, noise: Floats) -> float:
    variances = np.where(diagonal(pair) > 0, diagonal(pair), noise)
    return float(np.clip(pair[0, 1] / np.sqrt(variances).prod(), -1, 1))
