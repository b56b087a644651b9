"""Band-limited interpolation of rows onto a grid, a stretch at a time.

The kernel is a sinc under a Kaiser window, cut off at half the lower of the two rates. Rows on either side
of a gap never mix: at each end the rows are mirrored instead.
"""

import math
from collections.abc import Iterator
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dibit_protocol.values import MAX_VALUE, Flags, Floats
from dibit_sensor.clock.numbering import Piece

# Zero crossings on each side, and the window's shape. Together: flat to 0.46 of the lower rate, and 70 dB
# down from 0.54 of it.
_ZEROS = 32
_BETA = 7.0
# The kernel's table has this many points between zeros, which rounds times to 1/4,096 of a period.
_FINENESS = 2048
# A grid point this near to a row, in periods, counts as on it. Seconds since 1970 are no more exact.
_ON_A_ROW = 0.01
# Products at a time, which bounds the memory whatever the two rates are.
_PRODUCTS = 2**18


@cache
def _kernel() -> Floats:
    at = np.arange(_ZEROS * _FINENESS) / _FINENESS
    return np.append(np.sinc(at) * np.i0(_BETA * np.sqrt(1 - (at / _ZEROS) ** 2)), 0)


class Interpolator:
    """For one unbroken series of rows, the first of which was sampled at `start`."""

    def __init__(self, rate: float, channels: int, start: float, period: float) -> None:
        self._rate = rate
        self._period = period
        # The number of the next grid point. Times are kept in grid periods from the first one.
        self._first = self._row = math.ceil((start - _ON_A_ROW * min(period, 1 / rate)) * rate)
        self._values: Floats = np.empty((0, channels))
        self._places: Floats = np.empty(0)

    @property
    def held(self) -> int:
        """The rows that lie beyond the last grid point given."""
        return len(self._places) - int(np.searchsorted(self._places, self._row - self._first - 1, "right"))

    def extend(self, values: Floats, start: float, period: float) -> None:
        places = (start * self._rate - self._first) + np.arange(len(values)) * (period * self._rate)
        self._values = np.vstack([self._values, values])
        self._places = np.append(self._places, places)
        self._period = period

    def pieces(self, ended: bool) -> Iterator[Piece]:
        """Grid rows as far as the kernel has rows on both sides, or all if the series has `ended`."""
        step = self._period * self._rate
        widening = max(1 / step, 1)
        reach = math.ceil(_ZEROS * widening)
        if not ended and len(self._places) <= reach:
            return
        until = self._places[-1] + _ON_A_ROW * min(step, 1) if ended else self._places[-1 - reach]
        stop = self._first + math.floor(until) + 1
        if stop <= self._row:
            return
        missing = np.isnan(self._values)
        filled = _bridge(self._values, missing) if missing.any() else self._values
        windows = sliding_window_view(
            np.pad(filled, [(reach, reach), (0, 0)], "reflect"), 2 * reach + 1, axis=0
        )
        taps = np.arange(-reach, reach + 1)
        counted = np.arange(len(filled))
        while self._row < stop:
            rows = np.arange(self._row, min(stop, self._row + max(_PRODUCTS // windows[0].size, 1)))
            at = np.interp(rows - self._first, self._places, counted)
            nearest = np.rint(at).astype(np.intp)
            distances = np.abs(taps - (at - nearest)[:, None]) * (_FINENESS / widening) + 0.5
            weights = _kernel().take(distances.astype(np.intp), mode="clip")
            weights /= weights.sum(axis=1, keepdims=True)
            # Taken about the nearest row, so that a constant stays exactly constant.
            centre = filled[nearest]
            values = centre + np.einsum("rct,rt->rc", windows[nearest] - centre[..., None], weights)
            np.clip(values, -MAX_VALUE, MAX_VALUE, out=values)
            if filled is not self._values:
                sides = np.floor(at + _ON_A_ROW).astype(np.intp), np.ceil(at - _ON_A_ROW).astype(np.intp)
                values[missing[sides[0]] | missing[sides[1]]] = np.nan
            self._row += len(rows)
            yield Piece(int(rows[0]), values, rows / self._rate)
        # Some more than the reach stays, as the next stretch's period may be a little shorter.
        spent = max(int(np.searchsorted(self._places, self._row - self._first)) - reach - reach // 8 - 2, 0)
        self._values = self._values[spent:]
        self._places = self._places[spent:]


def _bridge(values: Floats, missing: Flags) -> Floats:
    """With straight lines across missing values, so that those cost the rows around them little."""
    filled = np.nan_to_num(values)
    for channel in np.flatnonzero(missing.any(axis=0) & ~missing.all(axis=0)):
        lacking = np.flatnonzero(missing[:, channel])
        present = np.flatnonzero(~missing[:, channel])
        filled[lacking, channel] = np.interp(lacking, present, values[present, channel])
    return filled
