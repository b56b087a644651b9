"""Fits a sensor's sample clock to its timestamps, which takes out their jitter and follows drift.

Rows are settled a stretch at a time, with as many again in view beyond it. The time of a stretch's last row
comes from a least-squares line of stamps on row counts. The line reaches back over as many earlier stretches
as agree with it: far when jitter dominates, and hardly at all when drift does. Between those ends time is
linear. Each decision looks at a number of rows that the stamps alone determine, so the result doesn't
depend on how the rows were handed in.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from dibit_protocol.values import Floats, Indices
from dibit_sensor.clock import stamps as read

# A window covers at least this many seconds, rows and anchors, which are the rows whose stamps the fit goes
# by. Its first half is settled.
_SECONDS = 1.5
_ROWS = 32
_ANCHORS = 16
# Stretches that a fit may reach back over: some three minutes, for all but slow sensors.
_MEMORY = 256
# A stamp that is off by this many seconds, and this many periods or jitters, is wild.
_FAR_SECONDS = 1.0
_FAR_ROWS = 20
# Fewer rows than this, far from all others, are wild stamps and not a sensor at work.
_FEWEST_ROWS = 8
# The periods to believe, in periods of the grid. Two stamps a year apart must not become a year of rows, so
# a period that only a few stamps show must be near the grid's.
_SHORTEST = 1e-5
_LONGEST = 1000
_LONGEST_OF_FEW = 4
# A longer fit must agree with every shorter one to within this many standard errors.
_AGREEMENT = 2.5


class Stretch(NamedTuple):
    """The next `rows` rows were sampled `period` apart, from `start` on, or can't be placed if that is None.

    `ends` says that a gap or a step follows. `wild` is a stamp among them that was not believed.
    """

    rows: int
    start: float | None = None
    period: float = 0.0
    ends: bool = True
    wild: float | None = None


class SampleClock:
    """`window` is the number of stamps that `settle` wants to see. `period` is 0 until it is known.

    `wander` is how far the stamps keep straying from the fit, in seconds, if jitter doesn't explain it.
    """

    def __init__(self, grid_rate: float) -> None:
        self.window = _ROWS
        self.period = 0.0
        self.wander = 0.0
        self._straying = 0.0
        self._grid_rate = grid_rate
        self._jitter = 0.0
        self._whole_seconds = False
        self._slips: deque[list[float]] = deque(maxlen=64)
        self._end: float | None = None
        self._restart()

    def _restart(self) -> None:
        # The latest anchors, and each settled stretch's sums. Rows count from the first that is unsettled.
        self._rows: Indices = np.empty(0, dtype=np.int64)
        self._times: Floats = np.empty(0)
        self._sums: Floats = np.empty((0, 5))

    def settle(self, stamps: Floats, final: bool, most: int) -> Stretch | None:
        """Time the first of the unsettled rows, or return None to wait for more than these `stamps`.

        With `final` no more will come. No window grows beyond `most` rows.
        """
        while True:
            if len(stamps) < self.window and not final:
                return None
            seen = stamps[: self.window]
            last = final and len(stamps) <= self.window
            rough = read.rough_period(seen, _FAR_SECONDS)
            forced = last or self.window >= most
            if forced or rough * len(seen) >= _SECONDS:
                rows = self._anchors(seen, rough, last)
                if forced or len(rows) >= _ANCHORS:
                    break
            self.window = min(math.ceil(1.25 * self.window), most)
        stretch = self._settle(seen, rows, last)
        if stretch.ends:
            self._restart()
        self.window = min(max(_ROWS, math.ceil(1.1 * _SECONDS / (self.period or 1))), most)
        return stretch

    def _anchors(self, seen: Floats, rough: float, last: bool) -> Indices:
        rows = read.find_anchors(seen, min(rough / 3, 0.5 / self._grid_rate), last)
        # Waiting only ever makes a stamp late. Stamps that often go backward are early as often as late.
        if len(rows) >= len(seen) - 1 or np.mean(np.diff(seen) < 0) > 0.01:
            return rows
        known = len(self._rows)
        # The sensor's rate may have been changed.
        period = self.period if known and abs(rough - self.period) < self.period / 2 else 0
        everything = np.append(self._rows, rows), np.append(self._times, seen[rows])
        return rows[read.find_prompt(*everything, period, _FAR_SECONDS, not known)[known:]]

    def _settle(self, seen: Floats, anchors: Indices, last: bool) -> Stretch:
        known = len(self._rows)
        rows = np.append(self._rows, anchors)
        times = np.append(self._times, seen[anchors])
        period, jitter = self._measure(rows, times)
        if period <= 0 or not len(anchors):
            return Stretch(len(seen))
        bursts = read.middle(np.diff(rows)) > 1
        if len(rows) >= _FEWEST_ROWS:
            self._whole_seconds = bursts and read.middle(np.diff(times)) == 1 and not (times % 1).any()
        far = max(_FAR_SECONDS, _FAR_ROWS * max(period, jitter))
        offsets = times - read.middle(times) - period * rows

        wild = read.find_wild(offsets, far, 5 if bursts else 2 * _FEWEST_ROWS - 1)
        wild[:known] = False
        if wild[0] or wild[known:].all():
            return Stretch(int(rows[known]) + 1, wild=float(times[known]))
        wild_rows = rows[wild]
        wild_times = times[wild]
        rows, times, offsets = rows[~wild], times[~wild], offsets[~wild]

        # A long way back is a step whatever follows it, and must not hide a gap that comes before.
        steps = np.flatnonzero(np.diff(offsets[max(known - 1, 0) :]) < -far) + max(known, 1)
        limit = int(steps[0]) if len(steps) else len(rows)
        ends = len(steps) > 0 or last
        slips = [size for sizes in self._slips for size in sizes]
        found = read.find_break(offsets[:limit], period, jitter, bursts, slips)
        stop = limit if ends else (known + limit + 1) // 2
        if found.at is not None:
            limit = max(found.at, known)
            # A break later in the window has too few rows after it yet to be told from a stall.
            ends = limit <= stop
            stop = min(stop, limit)
        self._slips.append([size for at, size in found.slips if known <= at <= stop])
        if stop == known:
            return Stretch(0)

        count = int(rows[stop - 1]) + 1
        strays = wild_times[wild_rows < count]
        end, slope = self._fit(rows[known:limit], times[known:limit], count, period, jitter)
        start = end - slope * (count - 1)
        if known and self._end is not None:
            # Carries on from the last row, so that time has no jump.
            slope = float(np.clip((end - self._end) / count, slope / 2, slope * 2))
            start = self._end + slope
        elif ends and count < _FEWEST_ROWS and self._end is not None and abs(start - self._end) > far:
            return Stretch(count, wild=start)
        self._end = start + slope * (count - 1)
        self._rows = rows[:stop][-_ANCHORS:] - count
        self._times = times[:stop][-_ANCHORS:]
        # A stamp that is cut to whole seconds is last seen half a period before the next second.
        if self._whole_seconds:
            start += 1 - slope / 2
        return Stretch(count, start, slope, ends, float(strays[0]) if len(strays) else None)

    def _measure(self, rows: Indices, times: Floats) -> tuple[float, float]:
        """The period and the jitter: this window's, steadied by what earlier ones showed."""
        if len(rows) < 2 or (self.period and len(rows) < _ANCHORS):
            is_lone_row = len(rows) == 1 and not rows[0]
            guess = 1 / self._grid_rate if is_lone_row else 0
            return self.period or guess, self._jitter
        period, jitter = read.measure(rows, times)
        longest = _LONGEST if len(rows) >= _ANCHORS else _LONGEST_OF_FEW
        if not _SHORTEST <= period * self._grid_rate <= longest:
            return self.period, self._jitter
        self._jitter += (jitter - self._jitter) / 8
        agrees = abs(period - self.period) < 0.01 * period
        return self.period if agrees else period, max(jitter, self._jitter)

    def _fit(
        self, rows: Indices, times: Floats, count: int, period: float, jitter: float
    ) -> tuple[float, float]:
        """The time of row `count` − 1 and the period there. The anchors up to that row join the memory.

        With x the rows from there, and y the stamps less period·x, the line is y = level + tilt·x. Over n
        stamps, tilt = Sxy / Sxx and level = ȳ − tilt·x̄, with variance σ²·(1/n + x̄²/Sxx).
        """
        x = (rows - (count - 1)).astype(np.float64)
        origin = read.middle(times - period * x)
        y = times - origin - period * x
        # A few noisy stamps must not overrule the period, which is taken as good to 0.3%.
        stiffness = (jitter / (0.003 * period)) ** 2 + 1e-9
        errors = y
        for _ in range(2):
            kept = np.abs(errors) <= 4 * read.deviation(errors) + 1e-6
            _, mean_x, mean_y, sxx, sxy = window = _sums(x[kept], y[kept])
            errors = y - mean_y - sxy / (sxx + stiffness) * (x - mean_x)
        scatter = read.deviation(errors)
        # Rows that are dated back from their batch's arrival are even among themselves, and slip together.
        batched = any(self._slips) and jitter < 0.2 * period
        strays = scatter > max(period / 2, 2 * jitter) and not batched
        self._straying += (strays - self._straying) / 16
        self.wander = scatter if strays and self._straying > 0.3 else 0.0

        # Stored as sums of stamps on rows, which don't depend on the period or the origin of the moment.
        earlier = self._sums - [0, count - 1, origin, 0, 0]
        earlier[:, 2] -= period * earlier[:, 1]
        earlier[:, 4] -= period * earlier[:, 3]
        sigma = max(scatter, jitter, _slow_jitter(earlier), 1e-7)
        own = kept & (x <= 0)
        if own.any():
            sums = _sums(x[own], y[own] + period * x[own])
            self._sums = np.vstack([np.add(sums, [0, count - 1, origin, 0, 0]), self._sums[: _MEMORY - 1]])
        self._sums[:, 1] -= count

        each, at_x, at_y, within_xx, within_xy = np.vstack([window, earlier]).T
        n = np.cumsum(each)
        centre_x, centre_y = np.cumsum(each * at_x) / n, np.cumsum(each * at_y) / n
        spread = np.maximum(np.cumsum(within_xx + each * at_x**2) - n * centre_x**2, 0) + stiffness
        tilt = (np.cumsum(within_xy + each * at_x * at_y) - n * centre_x * centre_y) / spread
        level = centre_y - tilt * centre_x
        margin = _AGREEMENT * sigma * np.sqrt(1 / n + centre_x**2 / spread)
        agreed = np.maximum.accumulate(level - margin) <= np.minimum.accumulate(level + margin)
        longest = np.count_nonzero(agreed) - 1
        self.period = period + float(np.clip(tilt[longest], -period / 2, period))
        return origin + float(level[longest]), self.period


def _sums(x: Floats, y: Floats) -> tuple[float, ...]:
    """n, x̄, ȳ, Sxx and Sxy."""
    mean_x, mean_y = float(x.mean()), float(y.mean())
    apart = x - mean_x
    return len(x), mean_x, mean_y, float(apart @ apart), float(apart @ (y - mean_y))


def _slow_jitter(sums: Floats) -> float:
    """The jitter per stamp that would scatter the stretches as they are. Neighbours may share errors.

    A stretch's mean differs from the line through its two neighbours' with variance (1 + 1/4 + 1/4)·σ²/n.
    """
    if len(sums) < 6:
        return 0.0
    n, x, y = sums[:32, :3].T
    between = y[:-2] + (y[2:] - y[:-2]) * (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
    return read.deviation((y[1:-1] - between) * np.sqrt(n[1:-1] / 1.5))
