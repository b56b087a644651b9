"""How far a statistic of an interval may stray, from how it scattered over the intervals of a reference.

With k intervals whose lag-1 autocorrelation is r, an AR(1) model gives:

    k' = k·(1 − r)/(1 + r)              independent intervals, for the mean           `worth`
    ν  = (k − 1)·(1 − r²)/(1 + r²)      degrees of freedom, for the variance          `freedom`
    s² = Σ (f − mean)² / k / (1 − 1/k')                                               `variance`

A new value then strays from the mean by s·sqrt(1 + 1/k') times Student's t with ν degrees of freedom.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from dibit_protocol.values import Floats

FEWEST_INTERVALS = 10
"""With fewer, the limits would be too wide to catch much, and autocorrelation would go unseen."""

# At limits like ours, two Gaussians leave a circle of this radius as often as a square of half-width 1.
_CIRCLE = 1.06
_FREEDOMS = np.geomspace(2, 2000, 40)


@lru_cache(maxsize=256)
def _quantiles(chance: float) -> Floats:
    # With t = sqrt(ν)·cot θ, the chance of exceeding |t| is in proportion to the integral of sin^(ν − 1).
    edges = np.geomspace(1e-8, np.pi / 2, 4000)
    edges = np.union1d(edges[edges < 1], np.linspace(1, np.pi / 2, 3000))
    sines = np.sin((edges[1:] + edges[:-1]) / 2)
    angles = []
    for freedom in _FREEDOMS:
        mass = np.cumsum(np.exp(np.maximum((freedom - 1) * np.log(sines), -600)) * np.diff(edges))
        angles.append(np.interp(np.log(chance), np.log(mass / mass[-1]), edges[1:]))
    return np.asarray(np.sqrt(_FREEDOMS) / np.tan(angles))


def student(chance: float, freedom: Floats) -> Floats:
    """The |t| that is exceeded with this chance.

    >>> student(0.001, np.array([2, 12, 1000])).round(2).tolist()
    [31.6, 4.32, 3.3]
    """
    return np.exp(np.interp(np.log(freedom), np.log(_FREEDOMS), np.log(_quantiles(chance))))


def average(values: Floats) -> Floats:
    """Along the first axis, over what is not NaN. It is 0 where all is."""
    return np.asarray(np.nansum(values, axis=0) / np.maximum((~np.isnan(values)).sum(axis=0), 1))


class Scatter(NamedTuple):
    """Of a family of statistics. All are shaped (statistics,)."""

    centre: Floats
    """NaN for one that too few intervals define."""
    variance: Floats
    worth: Floats
    freedom: Floats

    @classmethod
    def of(cls, values: Floats, within: Floats | None = None) -> Self:
        """From values shaped (intervals, statistics). For means, `within` is the variance of single rows."""
        count = (~np.isnan(values)).sum(axis=0)
        k = np.maximum(count, FEWEST_INTERVALS)
        centre = average(values)
        offsets = np.nan_to_num(values - centre)
        squares = (offsets * offsets).sum(axis=0)
        r = (offsets[1:] * offsets[:-1]).sum(axis=0) / np.where(squares > 0, squares, np.inf)
        # A sample's autocorrelation comes out too low by about this much.
        r += (1 + 3 * r) / k
        if within is not None:
            # A few intervals can hide a slow drift. But if a share b of an AR(1) signal's variance lies
            # between the intervals, then their means correlate at about b².
            r = np.maximum(r, (squares / (squares + (k - 1) * within)) ** 2)
        r = np.clip(r, 0, 0.95)
        worth = np.maximum(k * (1 - r) / (1 + r), 2)
        freedom = np.maximum((k - 1) * (1 - r * r) / (1 + r * r), 2)
        centre = np.where(count < FEWEST_INTERVALS, np.nan, centre)
        return cls(centre, squares / k / (1 - 1 / worth), worth, freedom)


def moderated(families: Sequence[Scatter], intervals: int) -> list[Scatter]:
    """Statistics of one scale lend each other degrees of freedom, as far as their variances are alike.

    This is an empirical Bayes estimate, but for one thing: no variance is made smaller than it was seen.
    """
    logs = np.log(np.concatenate([each.variance[~np.isnan(each.centre)] for each in families]) + 1e-12)
    if len(logs) < 2:
        return list(families)
    freedom = intervals - 1
    # The logarithm of a χ² over its ν has about this variance, and a mean of −1/ν.
    unexplained = max(logs.var(ddof=1) - 2 / freedom - 2 / freedom**2, 1 / intervals)
    lent = 2 / unexplained
    usual = np.exp(logs.mean() + 1 / freedom)
    return [
        each._replace(
            variance=each.variance + np.maximum(usual - each.variance, 0) * lent / (each.freedom + lent),
            freedom=each.freedom + lent,
        )
        for each in families
    ]


def jointly(first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """Two scores of one thing, held to a round limit and not a square. The greater takes the joint score.

    >>> [each.round(2).tolist() for each in jointly(np.array([0.9, 1.0]), np.array([-0.8, 0.0]))]
    [[1.14, 0.94], [0.75, 0.0]]
    """
    first, second = (np.abs(each) / _CIRCLE for each in (first, second))
    both = np.hypot(first, second)
    leads = first >= second
    return np.where(leads, both, first), np.where(leads, second, both)


class Limits(NamedTuple):
    """All are shaped (statistics,)."""

    centre: Floats
    variance: Floats
    """Of a healthy interval's distance from the centre."""
    reach: Floats
    """The limit, in standard deviations."""

    @classmethod
    def of(cls, scatter: Scatter, least: Floats, chance: float) -> Self:
        """A healthy interval exceeds one or more of these limits with at most this `chance`.

        `least` is the variance that independent Gaussian rows would give.
        """
        tests = int(np.count_nonzero(~np.isnan(scatter.centre))) or 1
        variance = np.maximum(scatter.variance, least) * (1 + 1 / scatter.worth)
        return cls(scatter.centre, variance, student(chance / tests, scatter.freedom))

    def scores(self, values: Floats, times: Floats, plus: Floats | float = 0) -> Floats:
        """Signed, with 1 as the limit and 0 where undefined. `times` and `plus` enlarge the variance."""
        return np.nan_to_num((values - self.centre) / np.sqrt(self.variance * times + plus) / self.reach)
