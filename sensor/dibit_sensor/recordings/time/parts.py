"""The cells of a time's columns as seconds, for each way of writing them."""

import calendar
import math
import re
from collections.abc import Callable
from functools import partial

import numpy as np

from dibit_protocol.values import Floats
from dibit_sensor.recordings.spelling import dates
from dibit_sensor.recordings.spelling.numbers import Notation, tidy
from dibit_sensor.recordings.spelling.time_format import TimeFormat
from dibit_sensor.recordings.table import Cells, labels
from dibit_sensor.recordings.time.candidates import DAY

# The spreadsheet's serial number of 1 January 1970.
SERIAL_1970 = 25569
UNIT_NAMES = {1.0: "seconds", 1e-3: "milliseconds", 1e-6: "microseconds", 1e-9: "nanoseconds"}
# The most seconds that a column of hours, minutes or seconds may stand for. A day may end at 24 or in a leap.
MOST = {3600.0: DAY, 60.0: 3600.0, 1.0: 61.0}
NAN = dates.Moment(math.nan, None)
BAD = dates.Moment(math.inf, None)

# A part of the time from the cells of its columns: wall-clock seconds, with NaN for a missing cell and
# infinity for a bad one, and the offset from UTC, with NaN where none is written.
Part = Callable[..., tuple[Floats, Floats]]


class Parts:
    """Each method but `values` is a `Part`, once it has the arguments that come before the cells."""

    def __init__(self, notation: Notation) -> None:
        self._notation = notation

    def texts(
        self, form: re.Pattern[str], parse: Callable[[str], dates.Moment | None], cells: Cells
    ) -> tuple[Floats, Floats]:
        texts = labels(cells)
        seconds, offsets = dates.parse_alike(texts, form, parse)
        if others := np.flatnonzero(np.isnan(seconds)).tolist():
            known = {
                text: parse(tidy(text)) or (NAN if tidy(text).lower() in self._notation.words else BAD)
                for text in {texts[row] for row in others}
            }
            seconds[others], offsets[others] = np.array([known[texts[row]] for row in others], dtype=float).T
        return seconds, offsets

    def formatted(self, form: TimeFormat, *columns: Cells) -> tuple[Floats, Floats]:
        rows = list(zip(*map(labels, columns), strict=True))
        seconds, offsets = dates.parse_alike(list(map(" ".join, rows)), form.pattern, form.parse)
        others = np.flatnonzero(np.isnan(seconds)).tolist()
        known = {}
        for cells in {rows[row] for row in others}:
            texts = list(map(tidy, cells))
            is_empty = all(text.lower() in self._notation.words for text in texts)
            known[cells] = NAN if is_empty else form.parse(" ".join(texts)) or BAD
        if others:
            seconds[others], offsets[others] = np.array([known[rows[row]] for row in others], dtype=float).T
        return seconds, offsets

    def compact(self, cells: Cells) -> tuple[Floats, Floats]:
        texts = [text and f"{text[:8]}T{text[8:]:0<6}" for text in map(tidy, labels(cells))]
        return self.texts(dates.STAMP, partial(dates.parse_stamp, order=None), texts)

    def values(self, cells: Cells) -> Floats:
        values, bad = self._notation.parse(cells)
        # Far beyond any time, and yet safe to calculate with.
        values = np.clip(values, -1e30, 1e30)
        values[bad] = 1e30
        return values

    def numbers(self, unit: float, cells: Cells, origin: float = 0) -> tuple[Floats, Floats]:
        values = self.values(cells)
        # Dividing by 1000 is exact where multiplying by 0.001 is not.
        seconds = values / round(1 / unit) if unit in UNIT_NAMES else values * unit
        return origin + seconds, np.zeros(len(values))

    def part_of_day(self, unit: float, cells: Cells) -> tuple[Floats, Floats]:
        """Hours, minutes, seconds or their fraction, which must not overflow into the next larger unit."""
        seconds, _ = self.numbers(unit, cells)
        impossible = (seconds < 0) | (seconds > MOST.get(unit, math.inf))
        return np.where(impossible, np.inf, seconds), np.full(len(seconds), np.nan)

    def serial(self, cells: Cells) -> tuple[Floats, Floats]:
        return np.round((self.values(cells) - SERIAL_1970) * DAY, 3), np.full(len(cells), np.nan)

    def packed_clock(self, has_seconds: bool, cells: Cells) -> tuple[Floats, Floats]:
        minutes, seconds = np.divmod(self.values(cells) * (1 if has_seconds else 100), 100)
        clock = minutes // 100 * 3600 + minutes % 100 * 60 + seconds
        return np.where((clock < 0) | (clock > DAY), np.inf, clock), np.full(len(cells), np.nan)

    def calendar(self, *columns: Cells) -> tuple[Floats, Floats]:
        """Year, month and day, or the year and a day of it that may have a fraction."""
        fields = np.column_stack([self.values(cells) for cells in columns])
        starts = np.flatnonzero(np.append(True, (fields[1:] != fields[:-1]).any(axis=1)))
        days = np.repeat(
            [_days(*date) for date in fields[starts].tolist()], np.diff(starts, append=len(fields))
        )
        return np.round(days * DAY, 3), np.full(len(fields), np.nan)


def _days(year: float, *rest: float) -> float:
    if math.isnan(year + sum(rest)):
        return math.nan
    month, day, later = (*rest, 0) if len(rest) == 2 else (1, 1, rest[0] - 1)
    days = dates.days_since_1970(int(year), int(month), int(day))
    if days is None or year % 1 or month % 1 or not -1 <= later < 365 + calendar.isleap(int(year)):
        return math.inf
    return days + day % 1 + later
