"""How far a healthy sensor may lie from the middle of its fleet, judged from a fleet with faults in it.

The middle is the median. The spread comes from the sensors nearest to it, so that a few faulty ones can't
widen it. It holds both the differences between units and the sampling noise, however autocorrelated the rows
are. The limit is a multiple of the spread, and the greater of two:

- Student's, which allows for a spread that comes from few sensors;
- one that extends the tail that this fleet shows, since real units have heavier tails than a Gaussian.
"""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from dibit_aggregator.answers.changes.limits import student
from dibit_protocol.values import Floats, Indices

FEWEST_SENSORS = 5
"""With fewer, a limit would be hundreds of times the spread."""

# That a healthy sensor passes a limit of one kind: of the means, the variances or the correlations.
_CHANCE = 0.002
# The tails that a fleet may have, as the degrees of freedom of Student's t, from the lightest.
_TAILS = np.array([12, 8, 6, 5, 4, 3.5, 3])
# The quantile of all distances that stands for the body of the fleet.
_MIDDLING = 0.6
# Few sensors show a tail only roughly, so it is taken to be this much heavier than it looks.
_CAUTION = 1.1
# Beyond this many times the limit of the heaviest tail, a sensor is odd however many others are.
_SLACK = 1.5
_TINY = 1e-300


class Scatter(NamedTuple):
    """Of statistics of one kind. All are shaped (statistics,)."""

    centre: Floats
    """NaN for one that too few sensors have."""
    reach: Floats
    """How far from the centre a healthy sensor with the usual number of rows may lie."""


def few(sensors: Indices) -> Indices:
    """How many of that many sensors may be faulty in the same way, and still stand out."""
    found: Indices = np.minimum(np.maximum(sensors // 4, 3), (sensors - 1) // 2)
    return found


def median(values: Floats) -> Floats:
    """Along the first axis, over what is not NaN. NumPy's own takes one column at a time."""
    ordered = np.sort(values, axis=0)
    count = np.count_nonzero(~np.isnan(values), axis=0)
    middle = np.maximum([(count - 1) // 2, count // 2], 0)
    found: Floats = np.take_along_axis(ordered, middle, axis=0).mean(axis=0)
    return found


def scatter_of(values: Floats, widening: Floats, least: Floats) -> Scatter:
    """From `values` shaped (sensors, statistics), with NaN where a sensor has none.

    `widening` says how many times further each may stray than that of a usual sensor, and `least`, shaped
    (statistics,), is the spread that noise alone would give.
    """
    count = np.count_nonzero(~np.isnan(values), axis=0)
    centre = np.where(count >= FEWEST_SENSORS, median(values), np.nan)
    count = np.maximum(count, FEWEST_SENSORS)
    distances = np.abs(values - centre) / widening
    ordered = np.sort(distances, axis=0)
    chance = _CHANCE / max(int(np.count_nonzero(~np.isnan(centre))), 1)
    reaches = []
    # Leaving out more sensors withstands more faults, but in a small fleet it leaves little to go by.
    for left_out in (np.maximum(count // 10, 1), few(count)):
        spread = np.fmax(_spread(ordered, count, count - left_out), least)
        freedom = (count - left_out - 1) * (1 - left_out / count)
        multiple = student(chance, np.minimum(freedom, _TAILS[0]))
        shown = _tail(distances / np.maximum(spread, _TINY), chance)
        reaches.append(spread * np.maximum(multiple, shown))
    return Scatter(centre, np.minimum(*reaches))


def _spread(ordered: Floats, count: Indices, kept: Indices) -> Floats:
    """A standard deviation, from the `kept` least of each statistic's `count` distances."""
    squares = np.where(np.arange(len(ordered))[:, None] < kept, np.square(ordered), 0).sum(axis=0)
    _, first, alike = np.unique(count, return_index=True, return_inverse=True)
    shares = np.array([_gaussian_share(share) for share in (kept / count)[first].tolist()])
    found: Floats = np.sqrt(squares / (kept - 1) / shares[alike])
    return found


def _gaussian_share(kept: float) -> float:
    """The variance of the middle part of a Gaussian, which holds the share `kept` of it."""
    edge = NormalDist().inv_cdf((1 + kept) / 2)
    return 1 - 2 * edge * NormalDist().pdf(edge) / kept


def _tail(distances: Floats, chance: float) -> float:
    """What each statistic passes with this `chance`, if the fleet's tail goes on as it begins."""
    greatest = np.fmax.reduce(distances, axis=1)
    falling = np.sort(greatest[~np.isnan(greatest)])[::-1]
    if len(falling) < FEWEST_SENSORS:
        return 0
    suspects = int(few(np.array(len(falling))))
    fitted = _fitted_tail(distances[~np.isnan(distances)], falling, suspects, chance)
    # A heavy tail thins out evenly. So what lies beyond a gap that even the heaviest wouldn't leave is odd.
    shares = np.arange(1, suspects + 2) / len(falling)
    past_gap = falling[: suspects + 1] * (shares / _CHANCE) ** (1 / _TAILS[-1])
    return float(min(fitted, past_gap.min(), _SLACK * student(chance, _TAILS)[-1]))


def _fitted_tail(distances: Floats, falling: Floats, suspects: int, chance: float) -> float:
    """From the Student's t in which the furthest sensor but the `suspects` lies as far beyond the body.

    `distances` are all that there are, and `falling` has each sensor's greatest.
    """
    far = falling[suspects]
    middling = np.quantile(distances, _MIDDLING)
    if not middling > 0:
        return 0
    sensors_within = 1 - (suspects + 1) / (len(falling) + 1)
    at_far = student(1 - sensors_within ** (len(falling) / len(distances)), _TAILS)
    ratios = at_far / student(1 - _MIDDLING, _TAILS)
    growth = np.interp((far / middling) ** _CAUTION, ratios, student(chance, _TAILS) / at_far)
    return float(far * growth)
