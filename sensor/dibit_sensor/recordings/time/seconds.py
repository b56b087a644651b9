"""Settles on a table's time columns, and adds up their parts to seconds since 1970."""

import math
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, tzinfo
from functools import partial

import numpy as np

from dibit_protocol.errors import RecordingError
from dibit_protocol.time_text import TIME_UNITS
from dibit_protocol.values import MAX_TIME, MIN_TIME, Flags, Floats
from dibit_sensor.recordings.advice import argument, either
from dibit_sensor.recordings.columns.channels import calendar_parts, is_compact, is_unix, select, selection
from dibit_sensor.recordings.columns.survey import Column
from dibit_sensor.recordings.options import SERIAL, ReadOptions, zone
from dibit_sensor.recordings.source import Source
from dibit_sensor.recordings.spelling import dates, names
from dibit_sensor.recordings.spelling.numbers import Notation
from dibit_sensor.recordings.spelling.time_format import fitting_formats
from dibit_sensor.recordings.table import Block, Table, quoted, shown
from dibit_sensor.recordings.time import candidates
from dibit_sensor.recordings.time.candidates import DAY, Choice
from dibit_sensor.recordings.time.parts import UNIT_NAMES, Part, Parts

# Every zone's offset is a multiple of this.
QUARTER_HOUR = 900
# Two clocks of one recording run alike to within this share.
PACE = 0.03


class Unusable(Exception):
    """A time column can't be read without a guess. The message says why."""


class Timing:
    """Turns the time columns of consecutive blocks into seconds."""

    def __init__(self, source: Source, table: Table, options: ReadOptions, notation: Notation) -> None:
        self.columns: list[Column] = []
        # Why times that the table seems to have are not used.
        self.complaint: str | None = None
        # What the cells showed, by the option that would have said it.
        self.guesses: dict[str, str] = {}
        self._source = source
        self._table = table
        self._options = options
        self._cells = Parts(notation)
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
        complaints: list[str] = []
        unread = [c for c in columns if c.texts > c.numbers and names.names_time(c.written)]
        for choice in choices:
            # A column that never changes is no stand-in for one that can't be read.
            if complaints and choice.is_constant:
                break
            try:
                if not (chosen or form):
                    _check_not_daily(choice, columns)
                self._use(choice)
            except Unusable as error:
                complaints.append(str(error))
                continue
            if not (chosen or form):
                self._note_passed_over(choice, complaints, unread)
            return
        if chosen or form:
            raise self._source.error(
                f"--time-{'column' if chosen else 'format'} can't be used: {complaints[0]}"
            )
        complaints += [_unknown_way([column]) for column in unread]
        if complaints:
            self.complaint = complaints[0]
            self._source.note(f"Times are not used: {self.complaint}")

    def _note_passed_over(self, choice: Choice, complaints: list[str], unread: list[Column]) -> None:
        """Says so where the times are only what was left: a relative clock, or days with no time of day."""
        first = choice.columns[0]
        clocks = [column for column in unread if not column.dated]
        if clocks and choice.columns == [first] and candidates.is_date(first):
            complaints = [_unknown_way([first, clocks[0]])]
        elif first.dated or is_unix(first):
            return
        if complaints:
            self._source.note(f"Times are from {quoted(str(self.name))} alone: {complaints[0]}")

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
            "another, pass --time-unit, such as s, ms or us."
        )

    def keeps_pace(self, block: Block, column: Column) -> bool:
        """Whether a column rises as fast as the time does, and so is another clock."""
        self.rewind()
        elapsed, steps = np.diff([self.read(block), self._cells.values(block.columns[column.index])])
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
            parts.append((partial(self._cells.formatted, choice.form), choice.date))
        elif choice.sampling:
            parts.append(
                (partial(self._cells.numbers, choice.sampling[1], origin=choice.sampling[0]), choice.date)
            )
        elif choice.date:
            parts.append(
                (self._cells.calendar if len(choice.date) > 1 else self._part(choice.date[0]), choice.date)
            )
        for column, scale in choice.added:
            if scale:
                parts.append((partial(self._cells.part_of_day, scale), [column]))
            elif column.numeric:
                parts.append((partial(self._cells.packed_clock, column.high > 2400), [column]))
            else:
                parts.append((partial(self._cells.texts, dates.CLOCK, dates.parse_clock), [column]))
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
                self._cells.texts, dates.STAMP, partial(dates.parse_stamp, order=self._date_order(column))
            )
        if not column.numeric:
            raise Unusable(_unknown_way([column]))
        given = self._options.time_unit
        name = quoted(column.name)
        if not given and is_compact(column):
            return self._cells.compact
        unit = TIME_UNITS.get(given) if given else names.time_unit(column.written, column.unit)
        if not given and unit and unit > 1 and is_unix(column):
            # So many minutes, hours or days are millennia, so the letter was no unit.
            unit = None
        if given == SERIAL or (unit is None and candidates.is_serial(column)):
            if not given:
                self.guesses["time_unit"] = SERIAL
                self._source.note(
                    f"Column {name} was read as a spreadsheet's serial dates; --time-unit overrides that."
                )
            return self._cells.serial
        scale = unit or candidates.guess_unit(column)
        if not MIN_TIME <= column.low * scale <= column.high * scale <= MAX_TIME:
            raise Unusable(f"column {name} goes beyond the year 9999. Give its unit with --time-unit.")
        if unit is None and not is_unix(column):
            self.guesses["time_unit"] = UNIT_NAMES[scale]
        if unit is None and (formats := fitting_formats([column.first_cell, column.last_cell])):
            self._source.note(
                f"Column {name} was read as {UNIT_NAMES[scale]}. If it has dates as digits, pass "
                f"--time-format {formats[0]}; if it has another unit, pass --time-unit."
            )
        elif unit is None and candidates.may_be_serial(column):
            self._source.note(
                f"Column {name} was read as seconds. If it has a spreadsheet's serial dates, pass "
                f"--time-unit {SERIAL}."
            )
        elif unit is None and not _is_plainly_unix(column, scale):
            # Small steps with fractions are seconds nearly everywhere.
            fine = not column.integral and scale == 1 and not abs(column.step) >= 5
            if not fine:
                self._note_unit(column, scale)
        return partial(self._cells.numbers, scale)

    def _date_order(self, column: Column) -> str | None:
        if self._options.date_order or not column.date_high:
            return self._options.date_order
        ranges = [high - low for high, low in zip(column.date_high, column.date_low, strict=True)]
        # 24/01/31 could also begin with the year, unless the first field moves more than the last.
        year_is_last = column.date_high[2] > 31 or ranges[0] > ranges[2] or column.date_order == "mdy"
        if column.date_order and year_is_last:
            self.guesses["date_order"] = column.date_order
            return column.date_order
        orders = "dmy or mdy" if column.date_high[2] > 31 else "dmy, mdy or ymd"
        raise Unusable(f"{_example(column)} doesn't show which field is the day. Pass --date-order {orders}.")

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
        line = block.lines[row]
        is_detail = self._table.place == "line" and not row and not any(map(str.isdigit, cell))
        above = f" If the rows begin below this line, pass --header {line}." if is_detail else ""
        return self._source.error(
            f"{quoted(cell)} in column {self.name} does not {fault}. Correct it, check {check}, or pass "
            f"--time-column none.{above}",
            line,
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


def _check_not_daily(choice: Choice, columns: Sequence[Column]) -> None:
    """Where each row is another day, a time of day tells when something happened, such as the day's high."""
    day = None if choice.date else calendar_parts(columns).get("day")
    if day and day.rises == day.steps > 1:
        raise Unusable(
            f"each row is another day, and {quoted(choice.columns[0].name)} has no date. Pass --time-column "
            f"{selection([day])} --time-unit d, with the first row's date as --start."
        )


def _is_plainly_unix(column: Column, scale: float) -> bool:
    return (
        is_unix(column)
        and column.low * scale >= 1e9
        and not (scale == 1 and candidates.is_oddly_slow(column))
    )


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
