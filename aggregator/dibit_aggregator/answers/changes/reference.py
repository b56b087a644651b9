"""Which intervals of a reference count, and the units that they give all others."""

import math
from typing import NamedTuple, Self

import numpy as np

from dibit_aggregator.answers.changes.limits import FEWEST_INTERVALS, average
from dibit_aggregator.answers.changes.statistics import Intervals, diagonal
from dibit_aggregator.answers.covariance.series import Series
from dibit_aggregator.answers.display.table import counted
from dibit_protocol.errors import InputError
from dibit_protocol.time_text import show_duration
from dibit_protocol.values import Flags, Floats

FEWEST_ROWS = 5
# Offsets are cut off at this many of the reference's deviations, so that products of variances stay finite.
_FAR = 1e60


def _enough_time(every: int) -> str:
    return (
        f"at least {show_duration(FEWEST_INTERVALS * every)} of rows, and {show_duration(every)} more if it "
        "begins inside an interval"
    )


def usable_intervals(series: Series) -> tuple[Flags, float]:
    """Which intervals of a reference have enough rows, and the usual number. Refuses if too few have."""
    every = series.every
    filled = np.flatnonzero(series.n)
    if not len(filled):
        raise InputError(f"The reference has no rows. Give it {_enough_time(every)}.")
    # The first and the last may be cut short.
    usual = float(np.median(series.n[filled[1:-1] if len(filled) > 2 else filled]))
    if usual < FEWEST_ROWS and len(filled) > 2:
        longer = every * math.ceil(FEWEST_ROWS / series.n[filled[1] : filled[-1]].mean())
        raise InputError(
            f"An interval of {show_duration(every)} holds too few rows to judge by: {usual:g}, where "
            f"{FEWEST_ROWS} are needed. Make every at least {show_duration(longer)}. Give the reference "
            f"{_enough_time(longer)}."
        )
    usable = series.n >= max(usual / 2, FEWEST_ROWS)
    count = int(usable.sum())
    if count < FEWEST_INTERVALS:
        raise InputError(
            f"The reference is too short to judge by: it has rows for {counted(count, 'interval')} "
            f"of {show_duration(every)}, and {FEWEST_INTERVALS} are needed. Give it {_enough_time(every)}, "
            "or shorten every."
        )
    return usable, usual


def noise_error(noise: Floats, counts: Floats) -> Floats:
    """The standard error, at most, of the variance of a constant that is quantized."""
    return np.asarray(noise * np.sqrt(2 / np.maximum(counts - 1, 1)))


def _doubt(series: Series) -> Floats:
    """`noise_error`, enlarged as far as the standard error shows that a few rows have most of the noise."""
    counts = np.maximum(np.diagonal(series.counts, 0, 1, 2), 2).astype(np.float64)
    # B in moments.py, for uniform noise that is the same in every row.
    square = np.maximum(diagonal(series.covariance), 0) + series.noise / 5
    even = 2 * np.sqrt(series.noise / counts) * np.sqrt(square)
    uneven = np.maximum(diagonal(series.standard_error) / np.where(even > 0, even, np.inf), 1)
    return np.asarray(noise_error(series.noise, counts) * uneven)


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

    @classmethod
    def of(cls, series: Series, usable: Flags) -> Self:
        counts = np.median(series.counts[usable], axis=0)
        enough = series.counts[usable] >= np.maximum(counts / 2, FEWEST_ROWS)
        own = np.diagonal(enough, 0, 1, 2)
        means, noises = (np.where(own, each[usable], np.nan) for each in (series.mean, series.noise))
        covariances = np.where(enough, series.covariance[usable], np.nan)
        origin = average(means)
        within = average(covariances)
        noise = average(noises)
        np.fill_diagonal(within, np.maximum(diagonal(within), 0))
        offsets = np.nan_to_num(means - origin) / math.sqrt(len(means) - 1)
        total = within + offsets.T @ offsets
        # Rounding is noise too, and all that a constant channel has.
        size = np.hypot(origin, np.sqrt(diagonal(total) + noise))
        noise = np.maximum(noise, np.where(size > 1e-140, 1e-12 * size, 1e-30) ** 2)
        scale = np.sqrt(diagonal(total) + noise)
        moving = diagonal(covariances) > 2 * noise_error(np.fmax(noises, 1e-6 * noise), diagonal(counts))
        least = np.fmin.reduce(diagonal(covariances) + noises, axis=0)
        quietest = np.where(moving.mean(axis=0) >= 0.8, least, 0)
        within, total = (each / scale / scale[:, None] for each in (within, total))
        reliable = np.asarray(own.all(axis=0))
        return cls(origin, scale, noise / scale**2, quietest / scale**2, reliable, counts, within, total)

    def measure(self, series: Series, related: Flags) -> Intervals:
        width = len(self.origin)
        counts = series.counts[:, :width, :width]
        enough = counts >= np.maximum(self.counts / 2, FEWEST_ROWS)
        with np.errstate(over="ignore"):
            mean = (series.mean[:, :width] - self.origin) / self.scale
            noise = series.noise[:, :width] / self.scale / self.scale
            doubt = _doubt(series)[:, :width] / self.scale / self.scale
            covariance = series.covariance[:, :width, :width] / self.scale / self.scale[:, None]
        shared = counts[:, related][:, :, related].reshape(len(counts), -1)
        have_same_rows = (shared == shared[:, :1]).all(axis=1)
        have_enough = enough[:, related][:, :, related].all(axis=(1, 2))
        return Intervals(
            mean=np.where(np.diagonal(enough, 0, 1, 2), mean.clip(-_FAR, _FAR), np.nan),
            noise=np.fmax(noise, self.noise).clip(max=_FAR**2),
            doubt=doubt,
            covariance=np.where(enough, covariance.clip(-(_FAR**2), _FAR**2), np.nan),
            whole=have_same_rows & have_enough,
        )
