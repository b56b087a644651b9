"""Notices numbers such as -9999 that a logger writes for a missing value."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from dibit_protocol.values import Floats

BELOW = (-99, -99.9, -99.99, -200, -999, -999.25, -999.9, -999.99, -6999, -7999, -9999, -9999.9, -9999.99)
ABOVE = (999, 999.9, 999.99, 6999, 7999, 9999, 9999.9, 9999.99, 99999, 999999, 65535)
SENTINELS = np.array([*BELOW, -99999, -999999, -32768, *ABOVE])
# Twice may be chance.
RECURS = 3


class Sentinels:
    """Reports a usual marker once it recurs in a channel, beyond all its other values and well apart."""

    def __init__(self, channels: int) -> None:
        self._counts: Counter[tuple[int, float]] = Counter()
        self._low = np.full(channels, np.inf)
        self._high = np.full(channels, -np.inf)

    def add(self, rows: Floats) -> Iterator[tuple[int, float]]:
        """Take `(rows, channels)` values, and give each channel and marker that stands out by now."""
        low, high = np.fmin.reduce(rows), np.fmax.reduce(rows)
        for channel in np.flatnonzero(np.isin(low, SENTINELS) | np.isin(high, SENTINELS)).tolist():
            values = rows[:, channel]
            for value in SENTINELS[np.isin(SENTINELS, (low[channel], high[channel]))].tolist():
                self._counts[channel, value] += int(np.count_nonzero(values == value))
                values = values[values != value]
            low[channel] = np.fmin.reduce(values, initial=np.inf)
            high[channel] = np.fmax.reduce(values, initial=-np.inf)
        self._low, self._high = np.fmin(self._low, low), np.fmax(self._high, high)
        for (channel, value), count in self._counts.items():
            least, most = self._low[channel], self._high[channel]
            gap = least - value if value < 0 else value - most
            if count >= RECURS and least < most and gap > max(0.25 * abs(value), 0.05 * (most - least)):
                yield channel, value
