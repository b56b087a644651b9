"""Intervals as the detector reads them, and which of a reference's count."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from dibit_aggregator.answers.changes.limits import FEWEST_INTERVALS, FEWEST_ROWS, rows_needed
from dibit_aggregator.answers.changes.statistics import FAR, average, diagonal, noise_doubt, pairs_of
from dibit_aggregator.answers.covariance.series import Series
from dibit_aggregator.answers.display.table import counted
from dibit_protocol.errors import InputError
from dibit_protocol.time_text import show_duration
from dibit_protocol.values import Flags, Floats, Indices


class Intervals(NamedTuple):
    """NaN stands where an interval has too few values."""

    start: Floats
    """(intervals,), as is `rows`."""
    rows: Floats
    mean: Floats
    """(intervals, channels), as are those down to `counts`."""
    variance: Floats
    """Without the quantization noise, so it may be below 0."""
    noise: Floats
    doubt: Floats
    """The standard error that the variance would have from the noise alone."""
    counts: Floats
    cross: Floats
    """(intervals, pairs): the covariances."""

    @classmethod
    def of(cls, series: Series, places: Indices) -> Self:
        """From a centred series, for the channels at these places."""
        counts = np.diagonal(series.counts, 0, 1, 2)[:, places].astype(np.float64)
        own = (series.mean, diagonal(series.covariance), series.noise, noise_doubt(series))
        mean, variance, noise, doubt = (
            np.where(counts >= FEWEST_ROWS, each[:, places], np.nan) for each in own
        )
        i, j = (places[each] for each in pairs_of(len(places)))
        cross = np.where(series.counts[:, i, j] >= FEWEST_ROWS, series.covariance[:, i, j], np.nan)
        return cls(series.start, series.n.astype(np.float64), mean, variance, noise, doubt, counts, cross)

    @classmethod
    def joined(cls, parts: Sequence["Intervals"]) -> Self:
        return cls(*(np.concatenate(field) for field in zip(*parts, strict=True)))

    def take(self, which: Flags | Indices | slice) -> "Intervals":
        return Intervals(*(field[which] for field in self))

    def widened(self, channels: int) -> "Intervals":
        """With channels added at the end, which have no values."""
        count, width = self.mean.shape
        added = np.full((count, channels - width), np.nan)
        mean, variance, noise, doubt = (
            np.hstack([each, added]) for each in (self.mean, self.variance, self.noise, self.doubt)
        )
        counts = np.hstack([self.counts, np.zeros_like(added)])
        _, second = pairs_of(channels)
        cross = np.full((count, len(second)), np.nan)
        cross[:, second < width] = self.cross
        return Intervals(self.start, self.rows, mean, variance, noise, doubt, counts, cross)

    def compact(self) -> "Intervals":
        """Half the size. Only a mean needs more digits, as a state may be narrow and far from the origin."""
        halved = (
            each.astype(np.float32)
            for each in (self.variance, self.noise, self.doubt, self.counts, self.cross)
        )
        return Intervals(self.start, self.rows, self.mean, *halved)  # type: ignore[arg-type]


class Units(NamedTuple):
    """Those in which a reference has the mean 0 and the variance 1. All are shaped (channels,)."""

    origin: Floats
    scale: Floats
    rounding: Floats
    """The variance of rounding, in these units. It is all the noise that a constant channel has."""

    @classmethod
    def of(cls, reference: Intervals) -> Self:
        origin = average(reference.mean)
        total = average(np.square(reference.mean - origin) + reference.variance.clip(min=0) + reference.noise)
        size = np.hypot(origin, np.sqrt(total))
        rounding = np.where(size > 1e-140, 1e-12 * size, 1e-30) ** 2
        return cls(origin, np.sqrt(total + rounding), rounding / (total + rounding))

    def measure(self, raw: Intervals) -> Intervals:
        scale = self.scale
        i, j = pairs_of(len(scale))
        with np.errstate(over="ignore"):
            variance, noise, doubt = (each / scale / scale for each in (raw.variance, raw.noise, raw.doubt))
            return raw._replace(
                mean=((raw.mean - self.origin) / scale).clip(-FAR, FAR),
                variance=variance.clip(-(FAR**2), FAR**2),
                noise=noise.clip(self.rounding, FAR**2),
                doubt=doubt.clip(max=FAR**2),
                cross=(raw.cross / scale[i] / scale[j]).clip(-(FAR**2), FAR**2),
            )

    def restore(self, measured: Intervals) -> Intervals:
        scale = self.scale
        i, j = pairs_of(len(scale))
        return measured._replace(
            mean=measured.mean * scale + self.origin,
            variance=measured.variance * scale**2,
            noise=measured.noise * scale**2,
            doubt=measured.doubt * scale**2,
            cross=measured.cross * scale[i] * scale[j],
        )


def inner_rows(periods: Sequence[Intervals]) -> Floats:
    """Of the intervals that have rows, less each period's first and last, which may be cut short."""
    return np.concatenate([each.rows[each.rows > 0][1:-1] for each in periods])


def _enough_time(every: int) -> str:
    return (
        f"at least {show_duration(FEWEST_INTERVALS * every)} of rows, and {show_duration(every)} more if it "
        "begins inside an interval"
    )


def usual_rows(periods: Sequence[Intervals], every: int) -> float:
    """Of an interval of a reference. It refuses a reference in which too few intervals have enough."""
    rows = np.concatenate([each.rows for each in periods])
    if not rows.any():
        raise InputError(f"The reference has no rows. Give it {_enough_time(every)}.")
    inner = inner_rows(periods)
    usual = float(np.median(inner if len(inner) else rows[rows > 0]))
    if usual < FEWEST_ROWS and len(inner):
        filled = np.flatnonzero(rows)
        longer = every * math.ceil(FEWEST_ROWS / rows[filled[1] : filled[-1]].mean())
        raise InputError(
            f"An interval of {show_duration(every)} holds too few rows to judge by: {usual:g}, where "
            f"{FEWEST_ROWS} are needed. Make every at least {show_duration(longer)}. Give the reference "
            f"{_enough_time(longer)}."
        )
    count = np.count_nonzero(rows >= rows_needed(usual))
    if count < FEWEST_INTERVALS:
        raise InputError(
            f"The reference is too short to judge by: it has rows for {counted(int(count), 'interval')} "
            f"of {show_duration(every)}, and {FEWEST_INTERVALS} are needed. Give it {_enough_time(every)}, "
            "or shorten every."
        )
    return usual
