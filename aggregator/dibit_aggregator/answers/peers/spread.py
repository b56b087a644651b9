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
from dibit_protocol.values import Flags, Floats, Indices

FEWEST_SENSORS = 5
"""With fewer, a limit would be hundreds of times the spread."""

# That a healthy sensor passes a limit of one kind: of the means, the variances or the correlations.
_CHANCE = 0.002
# The tails that a fleet may have, as the degrees of freedom of Student's t, from the lightest.
_TAILS = np.array([12, 8, 6, 5, 4, 3.5, 3])
# The tail that is assumed while gross faults are set aside, before the fleet's own can be seen.
_GROSS_TAIL = 5
# The quantile of all distances that stands for the body of the fleet.
_MIDDLING = 0.6
# Few sensors show a tail only roughly, so it is taken to be this much heavier than it looks.
_CAUTION = 1.1
# Beyond this many times the limit of the heaviest tail, a sensor is odd however many others are.
_SLACK = 1.5
# Gaps before more sensors get a share of the chance that falls with this power, so that all add up to little.
_RARER = 5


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
    is_compared = count >= FEWEST_SENSORS
    count = np.maximum(count, FEWEST_SENSORS)
    chance = _CHANCE / max(int(np.count_nonzero(is_compared)), 1)
    is_gross = _gross(np.abs(values - median(values)) / widening, count, least, chance)
    centre = np.where(is_compared, median(np.where(is_gross, np.nan, values)), np.nan)
    distances = np.abs(values - centre) / widening

    sound = count - np.count_nonzero(is_gross, axis=0)
    # Lesser faults would widen the spread too, so it never comes from the furthest tenth.
    kept = np.minimum(sound, count - np.maximum(count // 10, 1))
    squares = np.take_along_axis(_summed_squares(np.sort(distances, axis=0)), kept[None] - 1, axis=0)[0]
    shares, alike = np.unique(kept / sound, return_inverse=True)
    middle_variance = np.array([_gaussian_share(share) for share in shares.tolist()])[alike]
    seen = np.sqrt(squares / (kept - 1) / middle_variance)

    multiple = student(chance, np.minimum((kept - 1) * kept / count, _TAILS[0]))
    # A constant channel has no tail to show, and would make the body of the others look narrow.
    varies = seen > least / 2
    if varies.any():
        multiple = np.maximum(multiple, _tail(distances[:, varies] / seen[varies], chance))
    return Scatter(centre, np.fmax(seen, least) * multiple)


def _summed_squares(rising: Floats) -> Floats:
    return np.square(rising).cumsum(axis=0)


def _gross(distances: Floats, count: Indices, least: Floats, chance: float) -> Flags:
    """The most sensors, up to a few, that all lie beyond the limit which the others would set."""
    rising = np.sort(distances, axis=0)
    # Line k is about the k + 2 nearest sensors, and the one that follows them.
    others = np.arange(2, len(rising))[:, None]
    spread = np.fmax(np.sqrt(_summed_squares(rising)[1:-1] / (others - 1)), least)
    following = rising[2:]
    freedom = 1 / (1 / (others - 1) + 1 / _GROSS_TAIL)
    stands_out = (following > spread * student(chance, freedom)) & (others >= count - few(count))
    found: Flags = distances >= np.min(following, axis=0, where=stands_out, initial=np.inf)
    return found


def _gaussian_share(kept: float) -> float:
    """The variance of the middle part of a Gaussian, which holds the share `kept` of it."""
    if kept == 1:
        return 1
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
    # Whatever lies beyond a gap that even the heaviest tail wouldn't leave is odd. A tail that falls with
    # the power ν puts its r furthest beyond g times the next with the chance g^(−ν·r).
    beyond = np.arange(1, suspects + 1)
    allowed = _CHANCE * len(falling) / beyond**_RARER
    past_gap = falling[beyond] * allowed ** (-1 / (_TAILS[-1] * beyond))
    lowest = past_gap.min(where=falling[beyond - 1] > past_gap, initial=np.inf)
    return float(min(fitted, lowest, _SLACK * student(chance, _TAILS)[-1]))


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
