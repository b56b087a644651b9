"""Judging intervals against a baseline: their scores, and the causes of those that alarm."""

import math

import numpy as np

from dibit_aggregator.answers.changes import verdicts
from dibit_aggregator.answers.changes.detector import scatter
from dibit_aggregator.answers.changes.detector.baseline import Baseline, step_for
from dibit_aggregator.answers.changes.detector.comparison import Comparison
from dibit_aggregator.answers.changes.detector.intervals import Intervals
from dibit_aggregator.answers.changes.results import Change, Finding, Kind
from dibit_aggregator.answers.changes.statistics import average, correlation, pairs_of
from dibit_aggregator.answers.covariance.series import Series
from dibit_protocol.time_text import show_time
from dibit_protocol.values import Floats

_MEANS_AND_VARIANCES: list[tuple[Kind, Kind]] = [("mean", "variance"), ("offset", "scatter")]


def judge(baseline: Baseline, series: Series, sensitivity: float = 1.0) -> list[Change]:
    """Each interval of a centred series."""
    step = step_for(baseline.intervals)
    changes = []
    for first in range(0, len(series), step):
        changes += _Judged(baseline, series[first : first + step], sensitivity).changes()
    return changes


def _rounded(value: float, spread: float) -> str:
    """With the digits that tell states apart which are so far spread.

    >>> _rounded(31.97, 16), _rounded(-0.0021, 16), _rounded(1000.2534, 0.25)
    ('32', '0', '1000.25')
    """
    return f"{round(value, 1 - math.floor(math.log10(spread))):z.15g}"


class _Judged:
    def __init__(self, baseline: Baseline, series: Series, sensitivity: float) -> None:
        self._baseline = baseline
        self._series = series
        reference = baseline.intervals
        seen = baseline.units.measure(Intervals.of(series, baseline.places))
        between = np.zeros_like(seen.mean)
        is_longer = series.stop - series.start > 1.5 * baseline.every
        if is_longer.any():
            between[is_longer] = average(reference.mean**2)
        self._compared = Comparison(
            seen, reference, baseline.atlas.neighbours(seen), baseline.related, between
        )
        errors = self._compared.errors()
        limit = baseline.limit / sensitivity
        scores = {
            kind: scatter.scores(self._compared, kind, each, baseline.errors[kind]) / limit
            for kind, each in errors.items()
        }
        for of_mean, of_variance in _MEANS_AND_VARIANCES:
            # A channel that has grown louder has a mean that wanders more, which is no second cause.
            log_gain = np.where(scores[of_variance] > 1, np.maximum(errors[of_variance].value, 0), 0)
            scores[of_mean] *= np.exp(-log_gain / 2)
        self._is_judged = np.asarray(~np.isnan(scores["mean"]).all(axis=1))
        self._scores = self._of_causes(scores)

    def _of_causes(self, scores: dict[Kind, Floats]) -> dict[Kind, Floats]:
        """One fault gets one cause, and not one from each family."""
        reference = self._baseline.intervals
        variances = scores["variance"]
        is_still, stuck = scatter.stillness(self._compared, reference, self._baseline.periods)
        stuck = np.where(is_still, np.maximum(stuck, variances), 0)
        is_stuck = stuck > 1
        has_changed = is_stuck | (variances > 1)
        i, j = pairs_of(variances.shape[1])
        is_missing = (self._compared.seen.counts == 0) & ~np.isnan(reference.mean).any(axis=0)
        found: dict[Kind, Floats] = {
            "mean": scores["mean"],
            "variance": np.where(is_stuck, 0, variances),
            "stuck": np.where(is_stuck, stuck, 0),
            "missing": np.where(is_missing, verdicts.MISSING_SCORE, 0.0),
            "correlation": np.where(has_changed[:, i] | has_changed[:, j], 0, scores["correlation"]),
        }
        # Any change of one channel shows in the residuals of all that it helps to predict.
        has_cause = (np.hstack(list(found.values())) > 1).any(axis=1, keepdims=True)
        found["offset"] = np.where(has_cause, 0, scores["offset"])
        found["scatter"] = np.where(has_cause, 0, scores["scatter"])
        return {kind: np.fmax(each, 0) for kind, each in found.items()}

    def changes(self) -> list[Change]:
        changes = verdicts.changes_of(
            self._series, self._baseline.rows, self._is_judged, self._scores, self._finding
        )
        landmark = self._baseline.atlas.landmark() if any(each.alarm for each in changes) else None
        if landmark is None:
            return changes
        for at, change in enumerate(changes):
            # Once is enough, as all causes of an interval are against the same state.
            for place, finding in enumerate(change.findings):
                if finding.kind not in ("missing", "stuck"):
                    change.causes[place] += f" (compared with the state {self._state(at, landmark)})"
                    break
        return changes

    def _state(self, at: int, landmark: int) -> str:
        """That of an interval's neighbours, by what marks it and by when the reference had it."""
        baseline = self._baseline
        compared = self._compared
        when = f"at {show_time(baseline.intervals.start[compared.neighbours.places[at, 0]])}"
        is_deviation, place = divmod(landmark, len(baseline.places))
        name = self._series.channels[baseline.places[place]]
        scale = baseline.units.scale[place]
        if np.isnan(compared.mean[at, place]):
            return when
        if is_deviation:
            deviation = math.sqrt(compared.channels.expected[at, place]) * scale
            return f"in which {name} varies by {_rounded(deviation, scale)}, as {when}"
        mean = baseline.units.origin[place] + compared.mean[at, place] * scale
        return f"in which {name} is near {_rounded(mean, scale)}, as {when}"

    def _finding(self, at: int, kind: Kind, place: int, score: float) -> Finding:
        channels, before, after = self._values(at, kind, place)
        names = [self._series.channels[each] for each in self._baseline.places[channels]]
        return Finding(kind, names, float(before), float(after), score)

    def _values(self, at: int, kind: Kind, place: int) -> tuple[list[int], float, float]:
        """The channels of a statistic, and its value before and after, in their units."""
        compared = self._compared
        channels = compared.channels
        if kind == "correlation":
            pair = [int(each[place]) for each in pairs_of(len(self._baseline.places))]
            before = correlation(
                compared.cross[at, place], channels.expected[at, pair], channels.usual_noise[at, pair]
            )
            after = correlation(
                compared.seen.cross[at, place], channels.variance[at, pair], channels.noise[at, pair]
            )
            return pair, before, after
        scale = self._baseline.units.scale[place]
        own = self._baseline.places[place]
        mean = self._series.mean[at, own]
        if kind in ("mean", "missing"):
            return [place], self._baseline.units.origin[place] + compared.mean[at, place] * scale, mean
        if kind in ("variance", "stuck"):
            return (
                [place],
                channels.expected[at, place] * scale**2,
                max(self._series.covariance[at, own, own], 0),
            )
        influence = np.abs(compared.weights[at, place]) * compared.deviation[at]
        influence[place] = -1
        pair = [place, int(influence.argmax())]
        residuals = compared.residuals
        if kind == "offset":
            return pair, mean - residuals.shift[at, place] * scale, mean
        return (
            pair,
            math.sqrt(residuals.expected[at, place]) * scale,
            math.sqrt(residuals.variance[at, place]) * scale,
        )
