"""The period and rate of a recording's times, in words, so that a misread unit or date shows."""

import math

import numpy as np

from dibit_protocol.time_text import show_clock, show_rough_duration
from dibit_protocol.values import Floats

# The fewest steps between rows that show a rate, and the most that are looked at.
FEW, ENOUGH = 20, 4000


class Period:
    """
    >>> period = Period()
    >>> period.add(86400 + np.arange(5) / 4)
    >>> print(period)
    1970-01-02 00:00:00 to 1970-01-02 00:00:01 UTC (1 s), 4 rows per second
    """

    def __init__(self) -> None:
        self.first, self.last = math.inf, -math.inf
        # The rate is that of one sensor, the first.
        self.rows = 0
        self._sensor: tuple[str, ...] = ()
        self._early: list[float] = []

    def add(self, times: Floats, sensor: tuple[str, ...] = ()) -> None:
        self.first, self.last = min(self.first, float(times.min())), max(self.last, float(times.max()))
        if not self.rows or sensor == self._sensor:
            self.rows += len(times)
            self._sensor = sensor
            self._early += times[: ENOUGH - len(self._early)].tolist()

    def rate(self) -> float | None:
        """Rows per second, if the first rows are evenly spaced but for jitter and a few gaps."""
        steps = np.diff(self._early)
        if len(steps) < FEW:
            return None
        usual = np.median(steps)
        if usual <= 0:
            return None
        even = steps[np.abs(steps - usual) < usual / 2]
        return float(f"{1 / even.mean():.6g}") if len(even) >= 0.9 * len(steps) else None

    def __str__(self) -> str:
        first, last = (show_clock(end, fraction=True) for end in (self.first, self.last))
        if self.last == self.first:
            return f"{first} UTC"
        length = self.last - self.first
        step = length / max(1, self.rows - 1)
        text = f"{first} to {last} UTC ({show_rough_duration(length)}), {_rate(step)}"
        usual = float(np.median(np.abs(np.diff(self._early)))) if self.rows > 1 else 0
        return text + (f" on average, and at first {_rate(usual)}" if 0 < usual < 0.8 * step else "")


def _rate(step: float) -> str:
    return f"{1 / step:,.5g} rows per second" if step < 0.999 else f"a row every {show_rough_duration(step)}"
