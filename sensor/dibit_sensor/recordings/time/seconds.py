"""The cells of a table's time columns as seconds since 1970."""

import calendar
import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, tzinfo
from functools import partial

import numpy as np

from dibit_protocol.errors import RecordingError
from dibit_protocol.time_text import TIME_UNITS
from dibit_protocol.values import MAX_TIME, MIN_TIME, Flags, Floats
from dibit_sensor.recordings.advice import argument, either
from dibit_sensor.recordings.columns.channels import is_compact, is_unix, select, selection
from dibit_sensor.recordings.columns.survey import Column
from dibit_sensor.recordings.options import SERIAL, ReadOptions, zone
from dibit_sensor.recordings.source import Source
from dibit_sensor.recordings.spelling import dates, names
from dibit_sensor.recordings.spelling.numbers import Notation, tidy
from dibit_sensor.recordings.spelling.time_format import TimeFormat, fitting_formats
from dibit_sensor.recordings.table import Block, Cells, Table, labels, quoted, shown
from dibit_sensor.recordings.time import candidates
from dibit_sensor.recordings.time.candidates import DAY, Choice

# The spreadsheet's serial number of 1 January 1970.
SERIAL_1970 = 25569
UNIT_NAMES = {1.0: "seconds", 1e-3: "milliseconds", 1e-6: "microseconds", 1e-9: "nanoseconds"}
# Every zone's offset is a multiple of this.
QUARTER_HOUR = 900
# The most seconds that a column of hours, minutes or seconds may stand for. A day may end at 24 or in a leap.
MOST = {3600.0: DAY, 60.0: 3600.0, 1.0: 61.0}
# Two clocks of one recording run alike to within this share.
PACE = 0.03
NAN = dates.Moment(math.nan, None)
BAD = dates.Moment(math.inf, None)

# A part of the time from the cells of its columns: wall-clock seconds, with NaN for a missing cell and
# infinity for a bad one, and the offset from UTC, with NaN where none is written.
Part = Callable[..., tuple[Floats, Floats]]


class Unusable(Exception):
    """A time column can't be read without a guess. The message says why."""


class Timing:
    """Turns the time columns of consecutive blocks into seconds."""

    def __init__(self, source: Source, table: Table, options: ReadOptions, notation: Notation) -> None:
        self.columns: list[Column] = []
        # Why times that the table seems to have are not used.
        self.complaint: str | None = None
        self._source = source
        self._table = table
        self._options = options
        self._notation = notation
        self._zone: tzinfo = UTC
        self._parts: list[tuple[Part, list[Column]]] = []
        self._anchor: tuple[Part, Column] | None = None
        # A time of day with no date starts again at midnight.
        self._wraps = False
        self.rewind()

    def rewind(self) -> None:
        """Make ready for the first block."""
        self._days = 0
        self._last = self._step = math.nan

    @property
    def name(self) -> str | None:
        return " + ".join(column.name for column in self.columns) or None

    def find(self, columns: Sequence[Column]) -> None:
        """Settle on the columns, or on none."""
        given, form = self._options.time_column, self._options.time_format
        if given is not None and given.lower() == "none":
            return
        chosen = [] if given is None else select(self._source, self._table, columns, given, "--time-column")
        if form:
            choices = [self._formatted_choice(form, columns, chosen)]
        elif not chosen:
            choices = candidates.choices(columns, zoned=bool(self._options.timezone))
        elif choice := candidates.given_choice(chosen, columns):
            choices = [choice]
        else:
            raise self._source.error(f"--time-column can't be used: {_unknown_way(chosen)}")
        complaints = []
        for choice in choices:
            try:
                self._use(choice)
                return
            except Unusable as error:
                complaints.append(str(error))
        if chosen or form:
            raise self._source.error(
                f"--time-{'column' if chosen else 'format'} can't be used: {complaints[0]}"
            )
        complaints += [
            _unknown_way([column])
            for column in columns
            if column.texts > column.numbers and names.names_time(column.written)
        ]
        if complaints:
            self.complaint = complaints[0]
            self._source.note(f"Times are not used: {self.complaint}")

    def _formatted_choice(self, form: str, columns: Sequence[Column], chosen: list[Column]) -> Choice:
        found = candidates.formatted_choices(form, columns, chosen)
        if not found:
            row = quoted(" ".join(column.first_cell for column in columns))
            raise self._source.error(
                f"--time-format {argument(form)} fits no columns of the first row, {row}."
            )
        if len(found) > 1:
            error = self._source.error("--time-format fits more than one choice of columns.")
            flags = [f"--time-column {selection(choice.columns)}" for choice in found]
            raise either(error, {flags[0]: "for the first", flags[1]: "for the second"})
        choice = found[0]
        for column, unit in choice.added:
            if unit_given := TIME_UNITS.get(self._options.time_unit or ""):
                choice.added = [(column, unit_given)]
            elif unit and not names.time_unit(column.written, column.unit):
                self._note_unit(column, unit)
        return choice

    def _note_unit(self, column: Column, unit: float) -> None:
        self._source.note(
            f"Column {quoted(column.name)} states no unit, and was read as {UNIT_NAMES[unit]}. If it has "
            "another, pass --time-unit ms, us, ns or s; if it has dates as digits, pass --time-format."
        )

    def keeps_pace(self, block: Block, column: Column) -> bool:
        """Whether a column rises as fast as the time does, and so is another clock."""
        self.rewind()
        elapsed, steps = np.diff([self.read(block), self._values(block.columns[column.index])])
        onward = (elapsed >= 0) & (steps >= 0)
        stated = names.time_unit(column.written, column.unit)
        unstated = set(TIME_UNITS.values()) if column.written else set(UNIT_NAMES)
        return any(
            math.isclose(steps[onward].sum() * unit, elapsed[onward].sum(), rel_tol=PACE)
            for unit in ([stated] if stated else unstated)
        )

    def _use(self, choice: Choice) -> None:
        for column in choice.columns:
            if column.starts_missing:
                raise Unusable(f"column {quoted(column.name)} is empty in the first row. Fill it in.")
        parts: list[tuple[Part, list[Column]]] = []
        if choice.form:
            parts.append((partial(self._formatted, choice.form), choice.date))
        elif choice.sampling:
            parts.append((partial(self._numbers, choice.sampling[1], origin=choice.sampling[0]), choice.date))
        elif choice.date:
            parts.append(
                (self._calendar if len(choice.date) > 1 else self._part(choice.date[0]), choice.date)
            )
        for column, scale in choice.added:
            if scale:
                parts.append((partial(self._part_of_day, scale), [column]))
            elif column.numeric:
                parts.append((partial(self._packed_clock, column.high > 2400), [column]))
            else:
                parts.append((partial(self._texts, dates.CLOCK, dates.parse_clock), [column]))
        self._anchor = (self._part(choice.anchor), choice.anchor) if choice.anchor else None
        self._parts = parts
        self.columns = choice.columns
        self._wraps = not (choice.form.has_date if choice.form else choice.date)
        self._zone = self._find_zone(choice)
        if self._wraps or (choice.form and not choice.form.has_year):
            lacking = "date" if self._wraps else "year"
            self._source.note(
                f"Column {quoted(str(self.name))} has no {lacking}, so its times start in 1970."
            )

    def _find_zone(self, choice: Choice) -> tzinfo:
        said = " ".join(f"{column.written} {column.unit}" for column in choice.columns)
        stated = names.zone_of(said)
        given = self._options.timezone
        if stated and given and stated != given:
            self._source.note(f"The header gives the zone {stated}, but --timezone {given} was used.")
        if stated and not given:
            with suppress(RecordingError):
                return zone(stated)
        unknown = names.ZONE.search(said) or names.ABBREVIATION.search(said)
        if unknown and not given and not choice.anchor:
            self._source.note(f"Times were read as UTC, but the header says {unknown[0]}. Pass --timezone.")
        return zone(given)

    def _part(self, column: Column) -> Part:
        if column.dated:
            return partial(
                self._texts, dates.STAMP, partial(dates.parse_stamp, order=self._date_order(column))
            )
        if not column.numeric:
            raise Unusable(_unknown_way([column]))
        given = self._options.time_unit
        name = quoted(column.name)
        if not given and is_compact(column):
            return self._compact
        unit = TIME_UNITS.get(given) if given else names.time_unit(column.written, column.unit)
        if not given and unit and unit > 1 and is_unix(column):
            # So many minutes, hours or days are millennia, so the letter was no unit.
            unit = None
        if given == SERIAL or (unit is None and candidates.is_serial(column)):
            if not given:
                self._source.note(
                    f"Column {name} was read as a spreadsheet's serial dates; --time-unit overrides that."
                )
            return self._serial
        scale = unit or candidates.guess_unit(column)
        if not MIN_TIME <= column.low * scale <= column.high * scale <= MAX_TIME:
            raise Unusable(f"column {name} goes beyond the year 9999. Give its unit with --time-unit.")
        if unit is None and candidates.may_be_serial(column):
            self._source.note(
                f"Column {name} was read as seconds. If it has a spreadsheet's serial dates, pass "
                f"--time-unit {SERIAL}."
            )
        elif unit is None and not _is_plainly_unix(column, scale):
            # Small steps with fractions are seconds nearly everywhere.
            fine = not column.integral and scale == 1 and not abs(column.step) >= 5
            if not fine:
                self._note_unit(column, scale)
        return partial(self._numbers, scale)

    def _date_order(self, column: Column) -> str | None:
        if self._options.date_order or not column.date_high:
            return self._options.date_order
        ranges = [high - low for high, low in zip(column.date_high, column.date_low, strict=True)]
        # 24/01/31 could also begin with the year, unless the first field moves more than the last.
        year_is_last = column.date_high[2] > 31 or ranges[0] > ranges[2] or column.date_order == "mdy"
        if column.date_order and year_is_last:
            return column.date_order
        orders = "dmy or mdy" if column.date_high[2] > 31 else "dmy, mdy or ymd"
        raise Unusable(f"{_example(column)} doesn't show which field is the day. Pass --date-order {orders}.")

    def _texts(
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

    def _formatted(self, form: TimeFormat, *columns: Cells) -> tuple[Floats, Floats]:
        rows = list(zip(*map(labels, columns), strict=True))
        known = {}
        for cells in dict.fromkeys(rows):
            texts = list(map(tidy, cells))
            is_empty = all(text.lower() in self._notation.words for text in texts)
            known[cells] = NAN if is_empty else form.parse(" ".join(texts)) or BAD
        seconds, offsets = np.array([known[cells] for cells in rows], dtype=float).T
        return seconds, offsets

    def _compact(self, cells: Cells) -> tuple[Floats, Floats]:
        texts = [text and f"{text[:8]}T{text[8:]:0<6}" for text in map(tidy, labels(cells))]
        return self._texts(dates.STAMP, partial(dates.parse_stamp, order=None), texts)

    def _values(self, cells: Cells) -> Floats:
        values, bad = self._notation.parse(cells)
        # Far beyond any time, and yet safe to calculate with.
        values = np.clip(values, -1e30, 1e30)
        values[bad] = 1e30
        return values

    def _numbers(self, unit: float, cells: Cells, origin: float = 0) -> tuple[Floats, Floats]:
        values = self._values(cells)
        # Dividing by 1000 is exact where multiplying by 0.001 is not.
        seconds = values / round(1 / unit) if unit in UNIT_NAMES else values * unit
        return origin + seconds, np.zeros(len(values))

    def _part_of_day(self, unit: float, cells: Cells) -> tuple[Floats, Floats]:
        """Hours, minutes, seconds or their fraction, which must not overflow into the next larger unit."""
        seconds, _ = self._numbers(unit, cells)
        impossible = (seconds < 0) | (seconds > MOST.get(unit, math.inf))
        return np.where(impossible, np.inf, seconds), np.full(len(seconds), np.nan)

    def _serial(self, cells: Cells) -> tuple[Floats, Floats]:
        return np.round((self._values(cells) - SERIAL_1970) * DAY, 3), np.full(len(cells), np.nan)

    def _packed_clock(self, has_seconds: bool, cells: Cells) -> tuple[Floats, Floats]:
        minutes, seconds = np.divmod(self._values(cells) * (1 if has_seconds else 100), 100)
        clock = minutes // 100 * 3600 + minutes % 100 * 60 + seconds
        return np.where((clock < 0) | (clock > DAY), np.inf, clock), np.full(len(cells), np.nan)

    def _calendar(self, *columns: Cells) -> tuple[Floats, Floats]:
        """Year, month and day, or the year and a day of it that may have a fraction."""
        fields = np.column_stack([self._values(cells) for cells in columns])
        starts = np.flatnonzero(np.append(True, (fields[1:] != fields[:-1]).any(axis=1)))
        days = np.repeat(
            [_days(*date) for date in fields[starts].tolist()], np.diff(starts, append=len(fields))
        )
        return np.round(days * DAY, 3), np.full(len(fields), np.nan)

    def read(self, block: Block) -> Floats:
        """The times of a block's rows, with NaN for those that have a bad one."""
        parts = [part(*(block.columns[column.index] for column in columns)) for part, columns in self._parts]
        seconds = np.sum([each for each, _ in parts], axis=0)
        offsets = np.fmax.reduce([each for _, each in parts])
        bad = (seconds < MIN_TIME + DAY) | (seconds > MAX_TIME - DAY)
        seconds[bad] = np.nan
        if self._anchor:
            unix, _ = self._anchor[0](block.columns[self._anchor[1].index])
            offsets = np.round((seconds - unix) / QUARTER_HOUR) * QUARTER_HOUR
            bad |= np.abs(offsets) > DAY
        times: Floats = np.where(bad, np.nan, seconds - np.nan_to_num(offsets))
        if self._wraps:
            self._pass_midnights(times)
        elif self._zone is not UTC:
            self._localize(times, np.isnan(offsets) & ~np.isnan(times))
        if len(gaps := np.flatnonzero(np.isnan(times) & ~bad)):
            latest = np.maximum.accumulate(np.where(np.isnan(times), -1, np.arange(len(times))))
            times[gaps] = np.append(times, self._last)[latest[gaps]]
            self._source.note(
                f"Rows with no time, the first on {self._table.place} {block.lines[gaps[0]]}, take that of "
                "the row before.",
                topic="no time",
            )
        self._last = float(np.append(self._last, times[~np.isnan(times)])[-1])
        return times

    def error(self, block: Block, row: int) -> RecordingError:
        cell = " ".join(shown(block.columns[column.index], row) for column in self.columns)
        form = self._options.time_format
        fault = f"fit --time-format {argument(form)}" if form else "make a possible time like the others"
        check = "--time-format" if form else "--date-order, --time-unit or --time-format"
        return self._source.error(
            f"{quoted(cell)} in column {self.name} does not {fault}. Correct it, check {check}, or pass "
            "--time-column none.",
            block.lines[row],
            self._table.place,
        )

    def _pass_midnights(self, times: Floats) -> None:
        known = np.isfinite(times)
        steps = np.diff(times[known], prepend=self._last - self._days * DAY)
        days = self._days + np.cumsum(steps < -DAY / 2)
        times[known] += days * DAY
        self._days = int(days[-1]) if len(days) else self._days

    def _localize(self, times: Floats, local: Flags) -> None:
        walls = times[local]
        epoch = datetime(1970, 1, 1, tzinfo=self._zone)
        quarters, which = np.unique(walls // QUARTER_HOUR * QUARTER_HOUR, return_inverse=True)
        starts = [epoch + timedelta(seconds=quarter) for quarter in quarters.tolist()]
        early, late = (
            walls + (np.array([start.replace(fold=fold).timestamp() for start in starts]) - quarters)[which]
            for fold in (0, 1)
        )
        found = np.concatenate([[self._last - self._step, self._last], early])
        for row in np.flatnonzero(late > early).tolist():
            # The hour that comes twice in autumn is the second one once the clock has gone back.
            # A repeat is a step back only in a file whose rows are an hour apart.
            before, last = found[row : row + 2]
            if early[row] < last or (early[row] == last and last - before >= 3600):
                found[row + 2] = late[row]
        times[local] = found[2:]
        self._step = found[-1] - found[-2]


def _is_plainly_unix(column: Column, scale: float) -> bool:
    return (
        is_unix(column)
        and column.low * scale >= 1e9
        and not (scale == 1 and candidates.is_oddly_slow(column))
    )


def _days(year: float, *rest: float) -> float:
    if math.isnan(year + sum(rest)):
        return math.nan
    month, day, later = (*rest, 0) if len(rest) == 2 else (1, 1, rest[0] - 1)
    days = dates.days_since_1970(int(year), int(month), int(day))
    if days is None or year % 1 or month % 1 or not -1 <= later < 365 + calendar.isleap(int(year)):
        return math.inf
    return days + day % 1 + later


def _unknown_way(columns: Sequence[Column]) -> str:
    """The complaint about times that only --time-format can read, with the formats that fit if any do."""
    first, last = (
        " ".join(cells) for cells in zip(*((c.first_cell, c.last_cell) for c in columns), strict=True)
    )
    formats = fitting_formats([first, last]) or fitting_formats([first])
    flags = " or ".join(f"--time-format {argument(form)}" for form in formats)
    way = flags or "--time-format with strptime's codes for it, such as '%d.%m.%Y %H:%M'"
    where = " + ".join(column.name for column in columns)
    return f"{quoted(first)} in column {quoted(where)} is not a known way to write a time. Pass {way}."


def _example(column: Column) -> str:
    return f"{quoted(column.examples[0] if column.examples else '')} in column {quoted(column.name)}"
