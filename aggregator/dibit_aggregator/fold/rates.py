"""What the rows of a spectrum say of their own rate, since its frequencies take them to be evenly spaced.

A run that states a sample rate numbers its rows by it. Of any other run, only times that came with the rows
are evidence: rows that are stamped as they are taken may be a replay at any speed.
"""

import math
from typing import NamedTuple

import numpy as np

from dibit_aggregator.fold.batch import Stored
from dibit_protocol.coding import times
from dibit_protocol.coding.times import Form
from dibit_protocol.frame import Frame
from dibit_protocol.values import Flags, Floats

# Fewer rows than this may lie on a line by chance.
_FEWEST_ROWS = 32
# A frame is of another rate beyond this factor. Nearer ones may have lost rows, or be stamped in batches.
_OTHER_RATE = 1.2
# Uneven times are taken to be off by at least this many seconds, however near a line they seem to lie.
_LEAST_JITTER = 0.05
# Rows have paused if they take this many times as long as they should, and this many seconds more.
_PAUSE_FACTOR, _PAUSE_SECONDS = 4, 2.0


class Steps(NamedTuple):
    """Sums over segments of the seconds per row in each."""

    segments: float = 0
    total: float = 0
    squares: float = 0

    @classmethod
    def of(cls, periods: Floats) -> "Steps":
        return cls(len(periods), float(periods.sum()), float(periods @ periods))

    def plus(self, other: "Steps") -> "Steps":
        return Steps(self.segments + other.segments, self.total + other.total, self.squares + other.squares)


class Timing(NamedTuple):
    """How the segments of one spectra were timed. Zeros say nothing."""

    strays: float = 0
    """Segments that were left out, as their rows came at another rate than the stream's."""
    stated: float = 0
    """Segments of runs that state their rate, which lies from `slowest` to `fastest`."""
    slowest: float = 0
    fastest: float = 0
    steady: Steps = Steps()
    paused: Steps = Steps()

    @classmethod
    def unpack(cls, packed: Floats) -> "Timing":
        numbers = packed.tolist()
        strays, stated, slowest, fastest = numbers[:4]
        return cls(strays, stated, slowest, fastest, Steps(*numbers[4:7]), Steps(*numbers[7:]))

    def pack(self) -> Floats:
        return np.array([self.strays, self.stated, self.slowest, self.fastest, *self.steady, *self.paused])

    def plus(self, other: "Timing") -> "Timing":
        return Timing(
            self.strays + other.strays,
            self.stated + other.stated,
            min((rate for rate in (self.slowest, other.slowest) if rate), default=0),
            max(self.fastest, other.fastest),
            self.steady.plus(other.steady),
            self.paused.plus(other.paused),
        )


TIMING_NUMBERS = len(Timing().pack())


def timing_of(stray: Flags, stated: Floats, periods: Floats, hop: int, rate: float | None) -> Timing:
    """From each segment's stated rate and its measured seconds per row, both NaN where there is none."""
    periods = periods[~stray & np.isnan(stated) & ~np.isnan(periods)]
    stated = stated[~stray & ~np.isnan(stated)]
    longest = _PAUSE_FACTOR / rate + _PAUSE_SECONDS / hop if rate else math.inf
    # A clock that is set back is no more evidence of a rate than a pause is.
    paused = np.abs(periods) > longest
    return Timing(
        strays=int(stray.sum()),
        stated=len(stated),
        slowest=min(stated.tolist(), default=0),
        fastest=max(stated.tolist(), default=0),
        steady=Steps.of(periods[~paused]),
        paused=Steps.of(periods[paused]),
    )


def has_own_times(frame: Frame) -> bool:
    """Whether the frame's times came with its rows."""
    if frame.clock:
        return bool(frame.clock[0] & Form.GIVEN)
    # Release 1.0 doesn't say. But it cut only such times into pieces, and only they give a round rate.
    if frame.piece:
        return True
    earliest, latest = times.PERIOD.unpack(frame.times)
    if latest - earliest < 1 or frame.rows < _FEWEST_ROWS:
        return False
    rate = (frame.rows - 1) / (latest - earliest)
    return math.isclose(rate, float(f"{rate:.3g}"), rel_tol=1e-6)


def is_stray(stored: Stored, rate: float) -> bool:
    """Whether the frame's rows came steadily, and beyond doubt at another rate than `rate`."""
    frame = stored.frame
    if stored.header.sample_rate:
        return stored.header.sample_rate != rate
    if frame.rows < _FEWEST_ROWS or not has_own_times(frame):
        return False
    starts, earliest, latest = times.stretches(frame)
    lasted = float(latest.max() - earliest.min())
    if not lasted:
        return False
    form = Form(frame.clock[0]) if frame.clock else Form(0)
    expected = (frame.rows - 1) / rate
    doubt = 0.0
    if Form.EVEN not in form:
        # A pause or coarse stamps bend the times away from their line. A row that begins a listed second
        # may lie up to one row's time into it.
        period = lasted / (frame.rows - 1)
        bend = float(np.abs(earliest - earliest.min() - period * starts).max()) - period
        # Rows that are stamped in batches of under a second show no bend.
        unseen = 1 if Form.WHOLE in form else min(expected / 4, 1)
        doubt = 4 * max(bend, _LEAST_JITTER) + unseen
    return lasted - doubt > expected * _OTHER_RATE or lasted + doubt < expected / _OTHER_RATE
