"""The rows of the frame in the making. The sensor holds a lock around every call."""

import struct
from collections.abc import Sequence
from time import monotonic

import numpy as np

from dibit_protocol.values import Floats


class Buffer:
    """Holds `count` rows, and is full at `limit`. `timed` says whether any came with a time of its own.

    The first `drafted` rows are in the spool too.
    """

    def __init__(self, rows: int, channels: int) -> None:
        # Each row is followed by its time, so that one call stores both.
        self._array = np.empty((rows, channels + 1))
        self._memory = self._array.data.cast("B")
        self._layout = struct.Struct(f"{channels + 1}d")
        self._since = 0.0
        self.clear(rows)

    def clear(self, limit: int | None = None) -> None:
        """Forget the rows. The next frame is full at `limit`, if that is less than there is room for."""
        self.count = 0
        self.drafted = 0
        self.timed = False
        self.limit = len(self._array) if limit is None else min(limit, len(self._array))

    def append(self, row: Sequence[float], moment: float, timed: bool) -> None:
        if not self.count:
            self._since = monotonic()
        self._layout.pack_into(self._memory, self.count * self._layout.size, *row, moment)
        self.count += 1
        self.timed |= timed

    def extend(self, values: Floats, moments: Floats, timed: bool) -> None:
        if not self.count:
            self._since = monotonic()
        room = self._array[self.count : self.count + len(values)]
        room[:, :-1], room[:, -1] = values, moments
        self.count += len(values)
        self.timed |= timed

    def contents(self) -> tuple[Floats, Floats, bool]:
        """Views of the values, shaped (rows, channels), and of their times, shaped (rows,), and `timed`."""
        return self._array[: self.count, :-1], self._array[: self.count, -1], self.timed

    def packed(self, start: int) -> bytes:
        """The rows from `start` on, each followed by its time."""
        return self._array[start : self.count].astype("<f8").tobytes()

    def age(self) -> float:
        """Seconds for which the first row has waited."""
        return monotonic() - self._since if self.count else 0.0
