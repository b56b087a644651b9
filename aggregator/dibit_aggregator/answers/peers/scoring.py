"""Judging each sensor of a fleet against the others: its score, and the causes of an alarm.

A statistic's distance from the fleet's middle is divided by what a healthy sensor's may come to. That is the
fleet's reach, widened for a sensor with fewer rows than most, with what its own quantization may add.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dibit_aggregator.answers.changes.results import Finding, Kind
from dibit_aggregator.answers.changes.statistics import pairs_of
from dibit_aggregator.answers.peers.fleet import FEWEST_ROWS, Fleet, Measured
from dibit_aggregator.answers.peers.results import Peer, among_peers
from dibit_aggregator.answers.peers.spread import FEWEST_SENSORS, few, median, scatter_of
from dibit_protocol.values import Flags, Floats, listing

_MOST_CAUSES = 10
_HIGHEST_SCORE = 1e6
# A missing channel has no distance to score. This alarms, and gives way to any gross difference.
_MISSING_SCORE = 2.0
# Standard errors by which quantization may move a statistic. Its noise is near Gaussian.
_NOISE_REACH = 4.5
# A variance of this share of the usual one is as good as none.
_STILL = 1e-8
# Fisher's z is infinite at ±1, where noise can put a correlation. So it is taken of this share of one.
_SHRINK = 0.98
_TINY = 1e-300


class _Scored(NamedTuple):
    """Statistics of one kind, in the channels' units."""

    scores: Floats
    """(sensors, statistics), as is `own`. NaN where there is nothing to compare."""
    own: Floats
    usual: Floats
    """(statistics,)"""


def judge(fleet: Fleet, sensors: list[str], channels: list[str]) -> list[Peer]:
    """In the order of `sensors`."""
    kinds = _score(fleet)
    scores = np.concatenate([each.scores for each in kinds.values()], axis=1)
    highest = np.fmax.reduce(scores, axis=1).tolist()
    peers = []
    for index, (sensor, rows, score) in enumerate(zip(sensors, fleet.rows.tolist(), highest, strict=True)):
        causes = []
        if rows < FEWEST_ROWS:
            causes = [f"Too few rows to judge: {rows}, where {FEWEST_ROWS} are needed"]
        elif math.isnan(score):
            causes = ["Too few values to judge in the channels that its peers have"]
        elif score > 1:
            causes = [among_peers(each) for each in _findings(kinds, index, channels)]
        peers.append(Peer(sensor, rows, score, causes))
    return peers


def about_fleet(fleet: Fleet, peers: list[Peer], channels: list[str]) -> list[str]:
    warnings = []
    having = np.count_nonzero(~np.isnan(fleet.means.value), axis=0)
    if rare := [channels[index] for index in np.flatnonzero(having < FEWEST_SENSORS)]:
        warnings.append(
            f"Fewer than {FEWEST_SENSORS} sensors have {FEWEST_ROWS} values of {listing(rare)}, so those "
            "channels are not compared."
        )
    judged = sum(each.state != "unknown" for each in peers)
    odd = sum(each.alarm for each in peers)
    if odd > few(np.array(judged)):
        warnings.append(
            f"{odd:,} of {judged:,} sensors are odd, so they may be of several kinds, or in several states. "
            "Give each kind a stream of its own, or choose a window in which all do the same work."
        )
    return warnings


def _score(fleet: Fleet) -> dict[Kind, _Scored]:
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        variances = _variances(fleet.variances)
        means = _means(fleet.means, fleet.variances)
        correlations = _correlations(fleet.correlations)
    is_still = fleet.variances.value <= _NOISE_REACH * fleet.variances.error + _STILL * variances.usual
    is_far_below = fleet.variances.value < variances.usual / 100
    is_stuck = (variances.scores > 1) & is_still & is_far_below
    return {
        "mean": means,
        "variance": variances._replace(scores=np.where(is_stuck, np.nan, variances.scores)),
        "stuck": variances._replace(scores=np.where(is_stuck, variances.scores, np.nan)),
        "missing": means._replace(scores=np.where(_is_missing(fleet), _MISSING_SCORE, np.nan)),
        "correlation": correlations,
    }


def _usual(measured: Measured, of: Floats) -> Floats:
    """The median among the sensors that have each statistic."""
    return median(np.where(np.isnan(measured.value), np.nan, of))


def _fewer(measured: Measured) -> Floats:
    """How many times fewer rows each has than is usual. More need not scatter less, as units differ."""
    counts = np.maximum(measured.counts, 1).astype(np.float64)
    return np.maximum(_usual(measured, counts) / counts, 1)


def _means(means: Measured, variances: Measured) -> _Scored:
    variance = np.fmax(variances.value, median(variances.value))
    sampling = np.sqrt(variance / np.maximum(means.counts, 1))
    widening = np.sqrt(_fewer(means))
    centre, reach = scatter_of(means.value, widening, _usual(means, np.hypot(sampling, means.error)))
    # However few and autocorrelated its rows are, their mean strays no further than a single row does.
    single_row = np.hypot(reach, _NOISE_REACH * np.sqrt(variance))
    allowed = np.hypot(np.minimum(reach * widening, single_row), _NOISE_REACH * means.error)
    # A channel that is louder than its peers' has a mean that wanders more.
    allowed = np.maximum(allowed, _NOISE_REACH * sampling)
    return _Scored(_ratio(np.abs(means.value - centre), allowed), means.value, centre)


def _variances(variances: Measured) -> _Scored:
    usual = median(variances.value)
    floor = np.maximum(_STILL * usual, _TINY)
    sampling = np.sqrt(2 / np.maximum(variances.counts, 1))
    # Below its standard error a variance is unknown, and its logarithm would scatter without bound.
    visible = np.maximum(variances.value, variances.error)
    scores = _transformed(variances, visible, lambda value: np.log(np.maximum(value, floor)), sampling)
    is_hidden = (usual <= 2 * _usual(variances, variances.error)) & (variances.value <= median(visible))
    return _Scored(np.where(is_hidden, 0.0, scores), variances.value, usual)


def _correlations(correlations: Measured) -> _Scored:
    sampling = 1 / np.sqrt(np.maximum(correlations.counts - 3, 1))
    scores = _transformed(
        correlations, correlations.value, lambda value: np.arctanh(_SHRINK * value.clip(-1, 1)), sampling
    )
    return _Scored(scores, correlations.value, median(correlations.value))


def _transformed(
    measured: Measured, values: Floats, transform: Callable[[Floats], Floats], sampling: Floats
) -> Floats:
    """The scores of statistics that a rising `transform` makes near Gaussian.

    `sampling` is the standard error that independent rows would give after it.
    """
    seen = transform(values)
    error = np.maximum(transform(values + measured.error) - seen, 0)
    widening = np.sqrt(_fewer(measured))
    centre, reach = scatter_of(seen, widening, _usual(measured, np.hypot(sampling, error)))
    # The transform bends, so what noise may add is measured on the side of the centre.
    nearest = transform(measured.value + np.sign(centre - seen) * _NOISE_REACH * measured.error)
    return _ratio(np.abs(seen - centre), np.hypot(reach * widening, nearest - seen))


def _ratio(distance: Floats, allowed: Floats) -> Floats:
    return np.minimum(distance / np.maximum(allowed, _TINY), _HIGHEST_SCORE)


def _is_missing(fleet: Fleet) -> Flags:
    """Where a sensor has rows enough, but no value of a channel that all but a few others have."""
    counts = fleet.means.counts
    rows = fleet.rows[:, None]
    usual_share = _usual(fleet.means, counts / np.maximum(rows, 1))
    lacks = (counts == 0) & (usual_share * rows >= FEWEST_ROWS)
    lacking = np.count_nonzero(lacks, axis=0)
    having = np.count_nonzero(~np.isnan(fleet.means.value), axis=0)
    found: Flags = lacks & (lacking <= few(lacking + having))
    return found


def _findings(kinds: dict[Kind, _Scored], sensor: int, channels: list[str]) -> list[Finding]:
    found = []
    for kind, (scores, own, usual) in kinds.items():
        passed = np.flatnonzero(scores[sensor] > 1)
        for place in passed[np.argsort(-scores[sensor, passed], kind="stable")[:_MOST_CAUSES]]:
            involved = [each[place] for each in pairs_of(len(channels))] if kind == "correlation" else [place]
            names = [channels[index] for index in involved]
            found.append(
                Finding(kind, names, float(usual[place]), float(own[sensor, place]), scores[sensor, place])
            )
    return sorted(found, key=lambda each: each.score, reverse=True)[:_MOST_CAUSES]
