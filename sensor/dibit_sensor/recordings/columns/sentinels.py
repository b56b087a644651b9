"""Notices numbers such as -9999 that a logger writes for a missing value."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from dibit_protocol.values import Flags, Floats

NINES = {round(10.0**whole - 10.0**-places, places) for whole in range(1, 8) for places in range(5)} - {9}
OTHERS = (-200, -999.25, -6999, -7999, 6999, 7999, -32768, -32767, 32767, 65535, -127, 255)
SENTINELS = frozenset({*NINES, *(-value for value in NINES), *OTHERS})
# Twice may be chance.
RECURS = 3
# Fewer rows than this don't show what most of a channel's cells hold.
MOST_OF = 10


def _usual(values: Floats) -> Flags:
    return np.array([value in SENTINELS for value in values.tolist()])


class Sentinels:
    """Reports a number that recurs in a channel and stands apart from its other values.

    A usual marker must lie well beyond them or fill most cells. Any other number but 0 must do both.
    """

    def __init__(self, channels: int) -> None:
        self._counts: list[Counter[float]] = [Counter() for _ in range(channels)]
        self._rows = 0
        # The range of each channel without its suspects, and whether any of the rest lies inside that range.
        self._low, self._high = np.full(channels, np.inf), np.full(channels, -np.inf)
        self._varied = np.zeros(channels, dtype=bool)
        self._reported: set[tuple[int, float]] = set()

    def add(self, rows: Floats) -> Iterator[tuple[int, float]]:
        """Take `(rows, channels)` values, and give each channel and marker that newly stands out."""
        columns = np.ascontiguousarray(rows.T)
        low, high = np.fmin.reduce(columns, axis=1), np.fmax.reduce(columns, axis=1)
        # A number that fills most cells is the median of almost any of them.
        early = np.sort(columns[:, :64], axis=1)
        middle = early[:, early.shape[1] // 2]
        common = (2 * (early == middle[:, None]).sum(axis=1) > early.shape[1]) & (middle != 0)
        common &= (early.shape[1] >= MOST_OF and not self._rows) | _usual(middle)
        usual_low, usual_high = _usual(low), _usual(high)
        self._rows += len(rows)
        for channel, counts in enumerate(self._counts):
            if not (counts or common[channel] or usual_low[channel] or usual_high[channel]):
                continue
            values = columns[channel]
            found = ((middle, common), (low, usual_low), (high, usual_high))
            for value in {*counts, *(float(each[channel]) for each, suspect in found if suspect[channel])}:
                counts[value] += int(np.count_nonzero(values == value))
                values = values[values != value]
            low[channel] = np.fmin.reduce(values, initial=np.inf)
            high[channel] = np.fmax.reduce(values, initial=-np.inf)
            self._varied[channel] |= ((values > low[channel]) & (values < high[channel])).any()
        self._low, self._high = np.fmin(self._low, low), np.fmax(self._high, high)
        for channel, counts in enumerate(self._counts):
            for value, count in counts.items():
                if (channel, value) not in self._reported and self._stands_out(channel, value, count):
                    self._reported.add((channel, value))
                    yield channel, value

    def _stands_out(self, channel: int, value: float, count: int) -> bool:
        least, most = self._low[channel], self._high[channel]
        gap = max(least - value, value - most)
        mostly = 2 * count > self._rows >= MOST_OF
        if value not in SENTINELS:
            return bool(mostly and self._varied[channel] and gap > 3 * (most - least))
        apart = least < most and gap > max(0.25 * abs(value), 0.05 * (most - least))
        return bool((count >= RECURS and apart) or (mostly and abs(value) in NINES))
