"""What the encoder needs to know of a span's values before it chooses steps: spikes, origins and spreads."""

from collections import deque
from typing import NamedTuple

import numpy as np

from dibit_protocol.kinds.budget.frame import SPAN
from dibit_protocol.values import Flags, Floats

# A value this many standard deviations out would add a quarter to a span's variance on its own.
_SPIKE = 32
# Short frames are summed up in groups of this many rows, so that looking back takes no longer for them.
_GROUP = SPAN // 8


class _Summary(NamedTuple):
    """Of some rows, with `scatter` = Σ(x − mean)². All fields but `rows` are shaped (channels,)."""

    rows: int
    present: Floats
    mean: Floats
    scatter: Floats


class Survey(NamedTuple):
    """The first three are shaped (rows, channels), and the others (channels,)."""

    deviations: Floats
    """From the origins, and 0 where absent."""
    absent: Flags
    """Missing, or a spike."""
    spikes: Flags
    origins: Floats
    reach: Floats
    """The largest deviation, which is 0 for a constant channel."""
    spread: Floats
    """The standard deviation over this span and as many rows before it as make up a whole one."""


class Surveyor:
    """Remembers the latest rows in sums. It forgets older ones outright, so that no burst leaves a tail."""

    def __init__(self) -> None:
        self._past: deque[_Summary] = deque()
        self._spread: Floats | float = 0.0

    def survey(self, values: Floats, most_spikes: int) -> Survey:
        """Of the next rows, shaped (rows, channels), with up to `most_spikes` in each channel."""
        columns = values.T.copy()
        summary, reach = _summarise(columns)
        spikes = np.zeros(columns.shape, dtype=np.bool_)
        # If there are spikes, they hold so much of the scatter that the largest passes this test.
        suspect = reach * reach * (most_spikes + 4 + len(values) / _SPIKE**2) > summary.scatter / 2
        suspect &= reach > _SPIKE / 2 * self._spread
        if suspect.any():
            usual = np.broadcast_to(self._spread, reach.shape)[suspect]
            spikes[suspect] = _find_spikes(columns[suspect], usual, most_spikes)
            columns[spikes] = np.nan
            summary, reach = _summarise(columns)

        whole = self._remember(summary)
        # The second term is the smaller unless the squares have underflowed.
        self._spread = spread = np.maximum(
            np.sqrt(whole.scatter / np.maximum(whole.present, 1)), reach / np.sqrt(2 * SPAN)
        )
        # An origin with few digits takes few bytes.
        unit = np.ldexp(1.0, np.maximum(np.frexp(spread)[1] - 5, -1074))
        origins = summary.mean.copy()
        varies = reach > 0
        origins[varies] = np.rint(origins[varies] / unit[varies]) * unit[varies] + 0.0
        absent = np.isnan(columns).T
        deviations = values - origins
        deviations[absent] = 0
        return Survey(deviations, absent, spikes.T, origins, reach + np.abs(origins - summary.mean), spread)

    def _remember(self, summary: _Summary) -> _Summary:
        past = self._past
        if past and past[-1].rows + summary.rows <= _GROUP:
            summary = _merge([past.pop(), summary])
        past.append(summary)
        while sum(each.rows for each in past) - past[0].rows >= SPAN:
            past.popleft()
        return _merge(list(past))


def _summarise(columns: Floats) -> tuple[_Summary, Floats]:
    """Also the largest distance from the mean. `columns` is shaped (channels, rows)."""
    low, high = (np.nan_to_num(bound.reduce(columns, axis=1)) for bound in (np.fmin, np.fmax))
    missing = np.isnan(columns)
    present = columns.shape[1] - missing.sum(axis=1, dtype=np.float64)
    # Measured from the lowest value, which keeps a constant channel exact.
    above = columns - low[:, None]
    above[missing] = 0
    middle = above.sum(axis=1) / np.maximum(present, 1)
    above -= middle[:, None]
    above[missing] = 0
    mean = low + middle
    summary = _Summary(columns.shape[1], present, mean, np.square(above, out=above).sum(axis=1))
    return summary, np.maximum(high - mean, mean - low)


def _merge(summaries: list[_Summary]) -> _Summary:
    if len(summaries) == 1:
        return summaries[0]
    rows, present, mean, scatter = map(np.array, zip(*summaries, strict=True))
    total = present.sum(axis=0)
    centre = (present * mean).sum(axis=0) / np.maximum(total, 1)
    return _Summary(int(rows.sum()), total, centre, (scatter + present * (mean - centre) ** 2).sum(axis=0))


def _find_spikes(columns: Floats, usual: Floats, most: int) -> Flags:
    """The largest few deviations from the median, if each is far beyond the rest and the usual spread."""
    each = np.arange(len(columns))
    present = np.count_nonzero(~np.isnan(columns), axis=1)
    median = np.sort(columns, axis=1)[each, (present - 1) // 2]
    squares = np.nan_to_num(np.square(columns - median[:, None]))
    rising = np.sort(squares, axis=1)
    # How many values are at least as far out as each, and the variance of those that are nearer.
    outer = np.arange(columns.shape[1] - 1, 0, -1)
    inner = np.cumsum(rising[:, :-1], axis=1) / np.maximum(present[:, None] - outer, 1)
    far = rising[:, 1:] > _SPIKE**2 * np.maximum(inner, np.square(usual)[:, None])
    far &= outer <= np.minimum(most, present // 4)[:, None]
    spikes: Flags = squares >= np.where(far, rising[:, 1:], np.inf).min(axis=1, initial=np.inf)[:, None]
    return spikes
