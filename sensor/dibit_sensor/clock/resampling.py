"""For a sensor with a clock of its own: rows are timed by a fit of that clock, then put on the grid."""

from collections.abc import Iterator
from time import monotonic

import numpy as np

from dibit_protocol.errors import InputError
from dibit_protocol.time_text import show_time
from dibit_protocol.values import MAX_ROW, Floats
from dibit_sensor.clock.interpolation import Interpolator
from dibit_sensor.clock.numbering import Piece, Timekeeper
from dibit_sensor.clock.sample_clock import SampleClock, Stretch

# The most values to hold while waiting for stamps that show a period, unless that is under this many rows.
_MOST_ENTRIES = 2**22
_LEAST_ROWS = 4096
# Up to here a gap goes as missing values, which costs less than the new frame that a skip begins.
_SHORT_GAP = 32
# A sensor has paused after this many seconds without a row, and this many times its usual wait.
_PAUSE_SECONDS = 5.0
_PAUSE_WAITS = 4


class Resampler(Timekeeper):
    def __init__(self, rate: float) -> None:
        super().__init__(rate)
        self._clock = SampleClock(rate)
        # Rows that have no time yet, each followed by its stamp.
        self._waiting: list[Floats] = []
        self._count = 0
        self._series: Interpolator | None = None
        self._end = -np.inf
        self._row: int | None = None
        self._arrived: float | None = None
        self._usual_wait = 0.0

    @property
    def held(self) -> int:
        return self._count + (self._series.held if self._series else 0)

    def check(self, times: Floats, least: int) -> None:
        if len(times) and times.max() * self.rate >= MAX_ROW:
            raise InputError(
                f"At {self.rate:g} rows per second, the time {times.max()} is beyond the last row number."
            )

    def feed(self, values: Floats, times: Floats) -> Iterator[Piece]:
        now = monotonic()
        if self._arrived is not None:
            # Fades over some minutes, so that one long pause doesn't count for ever.
            wait = now - self._arrived
            self._usual_wait = max(wait, self._usual_wait * 0.5 ** (wait / max(60, 10 * self._usual_wait)))
        self._arrived = now
        self._waiting.append(np.column_stack([values, times]))
        self._count += len(values)
        if self._count >= self._clock.window:
            yield from self._advance(final=False)

    def release(self, cause: str) -> Iterator[Piece]:
        # The last rows lack the neighbours that interpolation needs. Giving them at each flush would make
        # the result depend on how often that is called.
        if cause == "close" or (cause == "timer" and self._has_paused()):
            yield from self._advance(final=True)
            yield from self._end_series()

    def _has_paused(self) -> bool:
        patience = max(_PAUSE_SECONDS, _PAUSE_WAITS * max(self._usual_wait, self._clock.period))
        if self._arrived is None or monotonic() - self._arrived < patience or not self._count:
            return False
        # Rows that all have one stamp can only be timed by later ones.
        return bool(self._clock.period or self._waiting[0][0, -1] != self._waiting[-1][-1, -1])

    def _advance(self, final: bool) -> Iterator[Piece]:
        if not self._count:
            return
        rows = np.vstack(self._waiting)
        self._waiting = [rows]
        most = max(_MOST_ENTRIES // rows.shape[1], _LEAST_ROWS)
        while len(rows):
            stretch = self._clock.settle(rows[:, -1], final, most)
            if not stretch:
                break
            settled, rows = rows[: stretch.rows], rows[stretch.rows :]
            self._waiting = [rows] if len(rows) else []
            self._count = len(rows)
            yield from self._interpolate(settled, stretch)

    def _interpolate(self, rows: Floats, stretch: Stretch) -> Iterator[Piece]:
        lost = len(rows) if stretch.start is None else 0
        if stretch.wild is not None:
            fate = "Its row was left out" if lost else "Its row was timed by the others"
            self.note(
                "wild", f"The stamp {show_time(stretch.wild)} lies far from those around it. {fate}.", lost
            )
        elif lost:
            when = show_time(rows[0, -1])
            self.note(
                "no rate", f"The stamps from {when} on show no likely rate. Their rows were left out.", lost
            )
        if wander := self._clock.wander:
            self.note(
                "wander",
                f"Its stamps stray from a steady clock by about {wander:.2g} s, and its resampled times are "
                "no better. Resampling needs a steady rate: add a row of NaN for each that is missed.",
            )
        if stretch.start is not None:
            if self._series is None:
                if stretch.start < self._end:
                    back = self._end + stretch.period - stretch.start
                    when = show_time(stretch.start)
                    self.note("step", f"Its clock stepped back by {back:,.3f} s, to {when}.")
                self._series = Interpolator(self.rate, rows.shape[1] - 1, stretch.start, stretch.period)
            self._series.extend(rows[:, :-1], stretch.start, stretch.period)
            self._end = stretch.start + stretch.period * (len(rows) - 1)
        if stretch.ends:
            yield from self._end_series()
        elif self._series:
            yield from self._with_gaps(self._series.pieces(ended=False))

    def _end_series(self) -> Iterator[Piece]:
        if self._series:
            yield from self._with_gaps(self._series.pieces(ended=True))
            self._series = None

    def _with_gaps(self, pieces: Iterator[Piece]) -> Iterator[Piece]:
        for piece in pieces:
            if self._row is not None and 0 < piece.row - self._row <= _SHORT_GAP:
                times = np.arange(self._row, piece.row) / self.rate
                yield Piece(self._row, np.full((len(times), piece.values.shape[1]), np.nan), times)
            self._row = piece.row + len(piece.values)
            yield piece
