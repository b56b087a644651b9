"""Which columns give each row's time, and their cells as seconds since 1970."""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import partial

import numpy as np

from dibit_protocol.errors import RecordingError
from dibit_protocol.values import MAX_TIME, MIN_TIME, Flags, Floats
from dibit_sensor.recordings import dates, names
from dibit_sensor.recordings.columns import calendar_parts, is_numeric_time, is_unix, select
from dibit_sensor.recordings.numbers import Notation, tidy
from dibit_sensor.recordings.options import ReadOptions, zone
from dibit_sensor.recordings.source import Source
from dibit_sensor.recordings.survey import Column
from dibit_sensor.recordings.table import Block, Cells, quoted, shown

DAY = 86400.0
# The spreadsheet's serial number of 1 January 1970.
SERIAL_1970 = 25569
ISO = re.compile(r"(?:\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d{1,9})?Z?\n)*+", re.A)
NAN = dates.Moment(math.nan, None)
BAD = dates.Moment(math.inf, None)

# A column's part of the time: wall-clock seconds, with NaN for a missing cell and infinity for a bad one,
# and the offset from UTC, with NaN where none is written.
Part = Callable[[Cells], tuple[Floats, Floats]]


class Unusable(Exception):
    """A time column can't be read without a guess. The message says why."""


class Timing:
    """Turns the time columns of consecutive blocks into seconds."""

    def __init__(self, source: Source, options: ReadOptions, notation: Notation) -> None:
        self.columns: list[Column] = []
        self._source = source
        self._notation = notation
        self._order = options.date_order
        self._zone = zone(options.timezone)
        self._parts: list[Part] = []
        self._calendar = False
        # A time of day with no date starts again at midnight.
        self._wraps = False
        self._days = 0
        self._last = self._step = math.nan

    def find(self, columns: Sequence[Column], given: str | None) -> None:
        """Settle on the columns, or on none."""
        if given is not None and given.lower() == "none":
            return
        if given is not None:
            chosen = select(self._source, columns, given, "--time-column")
            if len(chosen) == 1 and _is_date(chosen[0]):
                chosen += [column for column in columns if _is_clock(column)][:1]
            choices = [chosen]
        else:
            choices = _choices(columns)
        complaints = []
        for chosen in choices:
            try:
                self._use(chosen)
                return
            except Unusable as error:
                complaints.append(str(error))
        if given is not None:
            raise self._source.error(f"--time-column can't be used: {complaints[0]}")
        complaints += [
            f"{_example(column)} is not a known way to write a time. ISO 8601 is: 2024-01-31 13:30:00."
            for column in columns
            if column.texts > column.numbers and names.names_time(column.written)
        ]
        if complaints:
            self._source.note(f"Times are not used: {complaints[0]}")

    def _use(self, columns: list[Column]) -> None:
        for column in columns:
            if column.starts_missing:
                raise Unusable(f"column {quoted(column.name)} is empty in the first row. Fill it in.")
        calendar = len(columns) > 2 and all(column.numeric for column in columns) and len(columns) <= 6
        if len(columns) > 1 and not calendar and not (len(columns) == 2 and _is_clock(columns[1])):
            raise Unusable("give one column, a date and a time of day, or year, month, day and so on.")
        self._parts = [] if calendar else [self._part(column) for column in columns]
        self._calendar = calendar
        self._wraps = len(columns) == 1 and _is_clock(columns[0])
        self.columns = columns
        if self._wraps:
            self._source.note(f"Column {quoted(columns[0].name)} has no date, so its times start in 1970.")

    def _part(self, column: Column) -> Part:
        if _is_clock(column):
            return partial(self._texts, dates.parse_clock)
        if column.dated:
            return partial(self._stamps, self._date_order(column))
        if not column.numeric:
            raise Unusable(f"{_example(column)} is not a known way to write a time. ISO 8601 is.")
        if _is_compact(column):
            return self._compact
        unit = names.time_unit(column.written, column.unit)
        if unit is None and _is_serial(column):
            self._source.note(f"Column {quoted(column.name)} was read as a spreadsheet's serial dates.")
            return partial(self._numbers, DAY, SERIAL_1970)
        if unit is None and not column.integral and 36_526 <= column.low <= column.high <= 54_789:
            # As serial dates these are the years 2000 to 2050, but they are also seconds in a day.
            self._source.note(
                f"Column {quoted(column.name)} was read as seconds. If it has a spreadsheet's serial dates, "
                'name it "date".'
            )
        size = max(abs(column.low), abs(column.high))
        unit = unit or next((unit for unit in (1e-9, 1e-6, 1e-3) if size * unit >= 1e8), 1.0)
        if not MIN_TIME <= column.low * unit <= column.high * unit <= MAX_TIME:
            raise Unusable(f"column {quoted(column.name)} goes beyond the year 9999. Check its unit.")
        return partial(self._numbers, unit, None)

    def _date_order(self, column: Column) -> str | None:
        if self._order or not column.date_high:
            return self._order
        spans = [high - low for high, low in zip(column.date_high, column.date_low, strict=True)]
        # 24/01/31 could also begin with the year, unless the first field moves more than the last.
        year_is_last = column.date_high[2] > 31 or spans[0] > spans[2] or column.date_order == "mdy"
        if column.date_order and year_is_last:
            return column.date_order
        raise Unusable(
            f"{_example(column)} doesn't show which field is the day. Pass --date-order dmy or mdy."
        )

    def _texts(self, parse: Callable[[str], dates.Moment | None], cells: Cells) -> tuple[Floats, Floats]:
        texts = [shown(cells, row) for row in range(len(cells))] if isinstance(cells, np.ndarray) else cells
        known = {
            text: parse(tidy(text)) or (NAN if tidy(text).lower() in self._notation.words else BAD)
            for text in set(texts)
        }
        moments = [known[text] for text in texts]
        return np.array([m.seconds for m in moments]), np.array([m.offset for m in moments], dtype=np.float64)

    def _stamps(self, order: str | None, cells: Cells) -> tuple[Floats, Floats]:
        if not isinstance(cells, np.ndarray) and ISO.fullmatch(text := "\n".join(cells) + "\n"):
            zulu = text.count("Z")
            with suppress(ValueError):
                stamps = np.array(text.replace("Z", "").split("\n")[:-1], dtype="datetime64[us]")
                if zulu in (0, len(cells)):
                    return stamps.astype(np.int64) / 1e6, np.full(len(cells), 0.0 if zulu else np.nan)
        return self._texts(partial(dates.parse_stamp, order=order), cells)

    def _compact(self, cells: Cells) -> tuple[Floats, Floats]:
        return self._texts(lambda text: dates.parse_stamp(f"{text[:8]}T{text[8:]:0<6}", None), cells)

    def _values(self, cells: Cells) -> Floats:
        values, bad = self._notation.parse(cells)
        values = np.where(np.abs(values) > 1e30, np.inf, values)
        values[bad] = np.inf
        return values

    def _numbers(self, unit: float, origin: int | None, cells: Cells) -> tuple[Floats, Floats]:
        values = self._values(cells)
        if origin is not None:
            return np.round((values - origin) * unit, 3), np.full(len(values), np.nan)
        return values * unit if unit >= 1 else values / round(1 / unit), np.zeros(len(values))

    def _from_calendar(self, block: Block) -> Floats:
        parts = [self._values(block.columns[column.index]) for column in self.columns]
        seconds = np.full(len(block.lines), np.nan)
        for row, fields in enumerate(zip(*(part.tolist() for part in parts[:3]), strict=True)):
            if not any(map(math.isnan, fields)):
                days = dates.days_since_1970(*map(int, fields)) if math.isfinite(sum(fields)) else None
                seconds[row] = math.inf if days is None else days * DAY
        for part, unit in zip(parts[3:], (3600, 60, 1), strict=False):
            seconds += part * unit
        return seconds

    def read(self, block: Block, place: str) -> tuple[Floats, RecordingError | None]:
        """The times of a block's rows up to the first that has a bad one, and the error for that."""
        if self._calendar:
            parts = [(self._from_calendar(block), np.full(len(block.lines), np.nan))]
        else:
            parts = [part(block.columns[c.index]) for part, c in zip(self._parts, self.columns, strict=True)]
        seconds, offsets = np.sum([part[0] for part in parts], axis=0), parts[-1][1]
        times = seconds - np.nan_to_num(offsets)
        if self._wraps:
            self._pass_midnights(times)
        elif self._zone is not UTC:
            self._localize(times, np.isnan(offsets))
        fault = None
        if (bad := np.flatnonzero((times < MIN_TIME) | (times > MAX_TIME))).size:
            row = int(bad[0])
            cell = " ".join(shown(block.columns[column.index], row) for column in self.columns)
            fault = self._source.error(
                f"{quoted(cell)} in column {self.name} is not a time like the others. Correct it, check "
                "--date-order, or pass --time-column none.",
                block.lines[row],
                place,
            )
            times = times[:row]
        for gap in np.flatnonzero(np.isnan(times)).tolist():
            times[gap] = times[gap - 1] if gap else self._last
            self._source.note(
                f"Rows with no time, the first on {place} {block.lines[gap]}, take that of the row before.",
                topic="no time",
            )
        self._last = float(times[-1]) if len(times) else self._last
        return times, fault

    @property
    def name(self) -> str | None:
        return " + ".join(column.name for column in self.columns) or None

    def _pass_midnights(self, times: Floats) -> None:
        known = np.isfinite(times)
        steps = np.diff(times[known], prepend=self._last - self._days * DAY)
        days = self._days + np.cumsum(steps < -DAY / 2)
        times[known] += days * DAY
        self._days = int(days[-1]) if len(days) else self._days

    def _localize(self, times: Floats, local: Flags) -> None:
        last = self._last
        for row in np.flatnonzero(local & (times >= MIN_TIME) & (times <= MAX_TIME)):
            wall = datetime(1970, 1, 1, tzinfo=self._zone) + timedelta(seconds=times[row])
            early, late = wall.timestamp(), wall.replace(fold=1).timestamp()
            # The hour that comes twice in autumn is the second one once the clock has gone back.
            # A repeat is a step back only in a file whose rows are an hour apart.
            again = early < last or (early == last and self._step >= 3600)
            times[row] = late if again and late > early else early
            self._step, last = times[row] - last, times[row]


def _example(column: Column) -> str:
    return f"{quoted(column.examples[0] if column.examples else '')} in column {quoted(column.name)}"


def _is_clock(column: Column) -> bool:
    if not column.dated or not any(map(dates.CLOCK.fullmatch, column.examples)):
        return False
    # 10.03.04 is a date or a time of day, and only the name can tell.
    said = set(names.words(column.written))
    named_time = bool(said & names.TIME_WORDS) and not said & names.DATE_WORDS
    return named_time or not all(map(dates.STAMP.fullmatch, column.examples))


def _is_date(column: Column) -> bool:
    """Whether it has dates with no time of day, or with only the midnight that a spreadsheet adds."""
    if column.numeric:
        return (_is_compact(column) and column.high < 1e8) or (_is_serial(column) and column.integral)
    moments = [dates.parse_stamp(text, column.date_order or "dmy") for text in column.examples]
    return column.dated and not _is_clock(column) and all(m.seconds % DAY == 0 for m in moments if m)


def _is_compact(column: Column) -> bool:
    """Whether it has dates as digits: 20240131, 202401311330 or 20240131133000."""
    scales = (1, 1e4, 1e6) if names.DATE_WORDS & set(names.words(column.written)) else (1e4, 1e6)
    return (
        column.integral
        and names.time_unit(column.written, column.unit) is None
        and any(19000101 * scale <= column.low <= column.high < 21000101 * scale for scale in scales)
    )


def _is_serial(column: Column) -> bool:
    named = bool(names.DATE_WORDS & set(names.words(column.written)))
    return named and 10_000 <= column.low <= column.high <= 80_000


def _choices(columns: Sequence[Column]) -> list[list[Column]]:
    """The ways to tell the time, those that give a real date and a fine time first."""
    numeric = [column for column in columns if is_numeric_time(column)]
    clocks = [column for column in columns if _is_clock(column)]
    dated = [column for column in columns if column.dated and column not in clocks]
    days = [column for column in dated + numeric if _is_date(column)]
    parts = calendar_parts(columns)
    calendar = []
    for part in names.CALENDAR:
        if part not in parts:
            break
        calendar.append(parts[part])
    return [
        *([column] for column in dated if column not in days),
        *([column, clocks[0]] for column in days if clocks),
        *([column] for column in numeric if is_unix(column)),
        *([calendar] if len(calendar) >= 3 and calendar[0].low >= 1000 else []),
        *([column] for column in days),
        *([column] for column in numeric if column not in parts.values()),
        *([column] for column in clocks if not dated),
    ]
