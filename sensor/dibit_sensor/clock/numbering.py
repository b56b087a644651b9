"""Row numbers: given by the caller, or taken from the rows' times.

With a sample rate, a row's number is round(time × rate). Clocks go wrong in two ways, which look alike at
first: one stamp is wild, or the clock is set. So a row whose stamp jumps is held until the next stamp comes.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import pairwise
from time import monotonic
from time import time as clock
from typing import NamedTuple

import numpy as np

from dibit_protocol.errors import InputError
from dibit_protocol.time_text import show_time
from dibit_protocol.values import MAX_ROW, Floats

# A stamp that is off by up to this many periods, or this many seconds, has jittered. Beyond, it has jumped.
_JITTER_ROWS = 10
_JITTER_SECONDS = 0.1
# A row that no later one vouches for is still believed after a gap of up to this many periods, or seconds.
_LIKELY_ROWS = 1000
_LIKELY_SECONDS = 3600.0
# A first stamp has no earlier one to be judged by, so it is wild only if the second is this much later.
_FIRST_SECONDS = 30 * 86400.0


def check_row_number(row: int, least: int) -> int:
    if not isinstance(row, int | np.integer) or not least <= row < MAX_ROW:
        raise InputError(f"The row number must be a whole number from {least} to {MAX_ROW}, not {row!r}.")
    return int(row)


class Piece(NamedTuple):
    """Consecutive rows from number `row` on. `values` is shaped (rows, channels), and `times` (rows,)."""

    row: int
    values: Floats
    times: Floats


class Timekeeper(ABC):
    """Gives numbers to rows that come with times. The sensor holds a lock around every call.

    `incidents` has the first of each kind, in words, and `left_out` counts the rows that they have cost.
    """

    def __init__(self, rate: float) -> None:
        self.rate = rate
        self.incidents: dict[str, str] = {}
        self.left_out = 0

    def note(self, kind: str, message: str, rows: int = 0) -> None:
        self.incidents.setdefault(kind, message)
        self.left_out += rows

    @property
    @abstractmethod
    def held(self) -> int:
        """The rows that are taken and have no number yet."""

    def next_row(self, otherwise: int) -> int:
        """The number after the last held row, if that row has one, or else `otherwise`."""
        return otherwise

    @abstractmethod
    def check(self, times: Floats, least: int) -> None:
        """Raise InputError to refuse a whole call for its times. Numbers begin at `least`."""

    @abstractmethod
    def feed(self, values: Floats, times: Floats) -> Iterator[Piece]:
        """Take rows whose times are checked, and give those whose numbers are now certain."""

    @abstractmethod
    def release(self, cause: str) -> Iterator[Piece]:
        """Give what is held, as far as is right for the `cause`: "timer", "flush" or "close"."""


class Numbering(Timekeeper):
    """For a sensor whose samples lie on the stream's grid."""

    def __init__(self, rate: float) -> None:
        super().__init__(rate)
        self._jitter = max(_JITTER_ROWS, _JITTER_SECONDS * rate)
        self._last: int | None = None
        self._held: Piece | None = None
        self._arrived = 0.0

    @property
    def held(self) -> int:
        return int(self._held is not None)

    def next_row(self, otherwise: int) -> int:
        return otherwise if self._held is None else self._held.row + 1

    def check(self, times: Floats, least: int) -> None:
        if not len(times):
            return
        numbers = np.rint(times * self.rate)
        before = self._held.row if self._held else self._last
        steps = np.diff(numbers, prepend=numbers[0] - 1 if before is None else before)
        stuck = ((steps < 1) & (steps >= -self._jitter)) | (numbers >= MAX_ROW)
        # One stamp before 1970 among others is wild like any other.
        if least or np.count_nonzero(numbers < 0) > 1 or (before is None and len(numbers) == 1):
            stuck |= numbers < least
        # The same rows over again are no step of the clock.
        stuck[0] |= numbers[-1] == self._last
        if stuck.any():
            raise InputError(
                f"The time {float(times[stuck.argmax()])} doesn't give a new row number at {self.rate:g} "
                "rows per second: times must rise by about one period or more. If they jitter, or the sensor "
                "has a rate of its own, pass resample=True (--resample). No row of this call was taken."
            )

    def feed(self, values: Floats, times: Floats) -> Iterator[Piece]:
        numbers = np.rint(times * self.rate)
        self._arrived = monotonic()
        gaps = (np.flatnonzero(np.diff(numbers) != 1) + 1).tolist() if len(numbers) > 1 else []
        for start, stop in pairwise([0, *gaps, len(numbers)]):
            piece = Piece(int(numbers[start]), values[start:stop], times[start:stop])
            if held := self._held:
                self._held = None
                if self._confirms(piece.row, held.row):
                    yield self._accept(held)
                else:
                    self._reject(held)
            follows = self._last is not None and 0 < piece.row - self._last <= self._jitter
            if stop - start == 1 and not follows:
                self._held = Piece(piece.row, piece.values.copy(), piece.times.copy())
            else:
                yield self._accept(piece)

    def _confirms(self, row: int, held: int) -> bool:
        """Whether a row numbered `row` shows that the one before it, numbered `held`, had a true stamp."""
        if row <= held:
            return False
        if row - held <= self._jitter:
            return True
        if self._last is None:
            return row - held <= max(_FIRST_SECONDS * self.rate, _LIKELY_ROWS)
        return held > self._last or row < self._last

    def release(self, cause: str) -> Iterator[Piece]:
        held = self._held
        if held is None:
            return
        ahead = held.times[0] - clock()
        if self._last is None:
            likely = ahead <= _LIKELY_SECONDS or cause == "close"
        else:
            jump = held.row - self._last
            near = max(_LIKELY_ROWS, _LIKELY_SECONDS * self.rate)
            likely = jump > 0 and (jump <= near or abs(ahead) <= _LIKELY_SECONDS)
        # The timer gives the next row its chance to come, unless this machine's clock vouches for the stamp.
        patience = 0.5 if abs(ahead) < 2 else max(2.5 / self.rate, 0.5)
        if likely and (cause != "timer" or monotonic() - self._arrived > patience):
            self._held = None
            yield self._accept(held)
        elif cause == "close":
            self._held = None
            self._reject(held)

    def _accept(self, piece: Piece) -> Piece:
        if self._last is not None and piece.row < self._last - self._jitter:
            back = (self._last + 1 - piece.row) / self.rate
            self.note("step", f"Its clock stepped back by {back:,.1f} s, to {show_time(piece.times[0])}.")
        self._last = piece.row + len(piece.values) - 1
        return piece

    def _reject(self, piece: Piece) -> None:
        when = show_time(piece.times[0])
        self.note("wild", f"A row stamped {when} lies far from the rows around it, and was left out.", 1)


class UsedRows:
    """The row numbers that a sensor's runs have taken up. An array refuses a run that takes one again."""

    # The aggregator remembers this many gaps in a run, so rows can go back into no more than these.
    _MOST_GAPS = 32

    def __init__(self) -> None:
        self._taken: list[list[int]] = []

    def free(self, start: int, stop: int) -> list[tuple[int, int]]:
        """The stretches from `start` up to `stop` that are not taken."""
        found = []
        if self._taken and start < self._taken[-1][1]:
            for low, high in self._taken:
                if start < min(low, stop):
                    found.append((start, min(low, stop)))
                start = max(start, high)
        return [*found, (start, stop)] if start < stop else found

    def any_within(self, start: int, stop: int) -> bool:
        return start < stop and self.free(start, stop) != [(start, stop)]

    def take(self, start: int, stop: int) -> None:
        """Take up a free stretch."""
        taken = self._taken
        for stretch in reversed(taken):
            if stretch[1] == start:
                stretch[1] = stop
                return
        taken.append([start, stop])
        taken.sort()
        if len(taken) - 1 > self._MOST_GAPS:
            closest = min(range(1, len(taken)), key=lambda index: taken[index][0] - taken[index - 1][1])
            taken[closest - 1 : closest + 1] = [[taken[closest - 1][0], taken[closest][1]]]
