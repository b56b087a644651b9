"""A baseline of release 1.1: one centre and one limit for each statistic, in the order of its blob."""

from itertools import islice
from typing import NamedTuple, Self

import numpy as np

from dibit_aggregator.answers.changes import blobs
from dibit_aggregator.answers.changes.limits import FEWEST_ROWS
from dibit_aggregator.answers.changes.statistics import FAR, noise_doubt
from dibit_aggregator.answers.covariance.series import Series
from dibit_protocol.values import Flags, Floats


class Intervals(NamedTuple):
    """In the reference's units and about its mean. NaN stands where an interval has too few values."""

    mean: Floats
    """(intervals, channels), as are `noise` and `doubt`."""
    noise: Floats
    doubt: Floats
    """The standard error that a variance would have from the noise alone."""
    covariance: Floats
    """(intervals, channels, channels), without the noise."""
    whole: Flags
    """(intervals,): whether each row has all the channels that are regressed on each other."""

    def take(self, which: slice) -> "Intervals":
        return Intervals(*(field[which] for field in self))  # type: ignore[arg-type]

    def noisy(self, covariance: Floats) -> Floats:
        """A covariance, or one for each interval, with each interval's noise."""
        return covariance + np.nan_to_num(self.noise)[:, None] * np.eye(self.noise.shape[1])


class Units(NamedTuple):
    """What intervals are measured against. All but `origin` and `scale` are in units of `scale`."""

    origin: Floats
    """(channels,), as are `scale`, `noise`, `quietest` and `reliable`."""
    scale: Floats
    noise: Floats
    quietest: Floats
    """The least variance of any interval, with its noise; 0 if the channel often stood still."""
    reliable: Flags
    """Whether every interval had enough values of the channel."""
    counts: Floats
    """(channels, channels), as are the others: the rows of a usual interval that have both values."""
    within: Floats
    """The covariance of a usual interval."""
    total: Floats
    """The covariance over the whole reference, which has that of the intervals' means too."""

    def measure(self, series: Series, related: Flags) -> Intervals:
        width = len(self.origin)
        counts = series.counts[:, :width, :width]
        enough = counts >= np.maximum(self.counts / 2, FEWEST_ROWS)
        with np.errstate(over="ignore"):
            mean = (series.mean[:, :width] - self.origin) / self.scale
            noise = series.noise[:, :width] / self.scale / self.scale
            doubt = noise_doubt(series)[:, :width] / self.scale / self.scale
            covariance = series.covariance[:, :width, :width] / self.scale / self.scale[:, None]
        shared = counts[:, related][:, :, related].reshape(len(counts), -1)
        have_same_rows = (shared == shared[:, :1]).all(axis=1)
        have_enough = enough[:, related][:, :, related].all(axis=(1, 2))
        return Intervals(
            mean=np.where(np.diagonal(enough, 0, 1, 2), mean.clip(-FAR, FAR), np.nan),
            noise=np.fmax(noise, self.noise).clip(max=FAR**2),
            doubt=doubt,
            covariance=np.where(enough, covariance.clip(-(FAR**2), FAR**2), np.nan),
            whole=have_same_rows & have_enough,
        )


class Limits(NamedTuple):
    """All are shaped (statistics,)."""

    centre: Floats
    variance: Floats
    """Of a healthy interval's distance from the centre."""
    reach: Floats
    """The limit, in standard deviations."""

    def scores(self, values: Floats, times: Floats, plus: Floats | float = 0) -> Floats:
        """Signed, with 1 as the limit and 0 where undefined. `times` and `plus` enlarge the variance."""
        return np.nan_to_num((values - self.centre) / np.sqrt(self.variance * times + plus) / self.reach)


class Tests(NamedTuple):
    """The limits of each family of statistics."""

    means: Limits
    variances: Limits
    pairs: Limits
    residual_means: Limits
    residual_variances: Limits


class ReleasedBaseline(NamedTuple):
    every: int
    rows: float
    """How many rows a usual interval has."""
    units: Units
    related: Flags
    """(channels,): whether each is among the channels that are regressed on each other."""
    weights: Floats
    """(regressions, related, channels): each row gives a channel's residual."""
    whiteness: Floats
    """(channels,): 1 or more where rows are as good as independent, and near 0 where they move slowly."""
    tests: Tests

    @classmethod
    def from_blob(cls, blob: bytes) -> Self:
        arrays = blobs.unpack(blob)
        every, rows = (each.item() for each in islice(arrays, 2))
        units = Units(*islice(arrays, len(Units._fields)))
        related, weights, whiteness = islice(arrays, 3)
        tests = Tests(*(Limits(*islice(arrays, len(Limits._fields))) for _ in Tests._fields))
        return cls(every, rows, units, related, weights, whiteness, tests)

    @property
    def width(self) -> int:
        """How many channels the stream had. Those that came later are not judged."""
        return len(self.related)

    def false_alarm_rate(self, sensitivity: float) -> None:
        """It held no interval out."""
