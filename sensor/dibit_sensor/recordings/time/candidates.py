"""Which columns could give each row's time, and in what unit."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from dibit_protocol.time_text import TIME_UNITS
from dibit_sensor.recordings.columns.channels import (
    calendar_parts,
    is_compact,
    is_numeric_time,
    is_surely_time,
    is_unix,
)
from dibit_sensor.recordings.columns.survey import Column
from dibit_sensor.recordings.spelling import dates, names
from dibit_sensor.recordings.spelling.numbers import any_number
from dibit_sensor.recordings.spelling.time_format import TimeFormat

DAY = 86400.0
SCALES = {"hour": 3600.0, "minute": 60.0, "second": 1.0}
# What a header calls the time of the first sample.
ORIGINS = {"start", "t0", "x0"}
# What it calls the time between samples.
INCREMENTS = {"increment", "interval", "dt", "deltax", "deltat"}


@dataclass
class Choice:
    """One way to tell the time. A date may take several columns; each of `added` then has a part of a day."""

    date: list[Column]
    # Each column comes with the seconds in its unit, or with None if it has a time of day.
    added: list[tuple[Column, float | None]] = field(default_factory=list)
    # Unix time that gives the zone of a finer local time.
    anchor: Column | None = None
    # The seconds at 0 and for each step, where `date` counts samples.
    sampling: tuple[float, float] | None = None
    # How the cells of `date` are written, if the user has said.
    form: TimeFormat | None = None

    @property
    def columns(self) -> list[Column]:
        return [*self.date, *(column for column, _ in self.added), *([self.anchor] if self.anchor else [])]

    @property
    def is_constant(self) -> bool:
        return all(map(_is_constant, self.columns))


def is_clock(column: Column) -> bool:
    if not column.dated or not any(map(dates.is_clock, column.examples)):
        return False
    # 10.03.04 is a date or a time of day, and only the name can tell.
    said = set(names.words(column.written))
    named_time = bool(said & names.TIME_WORDS) and not said & names.DATE_WORDS
    return named_time or not all(map(dates.STAMP.fullmatch, column.examples))


def is_date(column: Column) -> bool:
    """Whether it has dates with no time of day, or with only the midnight that a spreadsheet adds."""
    if column.numeric:
        return (is_compact(column) and column.high < 1e8) or (is_serial(column) and column.integral)
    moments = [dates.parse_stamp(text, column.date_order or "dmy") for text in column.examples]
    return column.dated and not is_clock(column) and all(m.seconds % DAY == 0 for m in moments if m)


def is_serial(column: Column) -> bool:
    named = bool(names.DATE_WORDS & set(names.words(column.written)))
    if named or not may_be_serial(column):
        return named and 10_000 <= column.low <= column.high <= 80_000
    # As seconds the steps would have endless decimals, and as days they are whole seconds.
    whole = all(abs(value * DAY - round(value * DAY)) < 0.05 for value in (column.first, column.last))
    return whole and abs(column.step - round(column.step, 4)) > 1e-7


def may_be_serial(column: Column) -> bool:
    """As a spreadsheet's serial dates these are the years 2000 to 2050, but also seconds in a day."""
    return 36_526 <= column.low <= column.high <= 54_789 and not names.time_unit(column.written, column.unit)


def guess_unit(column: Column) -> float:
    """The seconds in each unit of a clock that states none."""
    size, step = max(abs(column.low), abs(column.high)), abs(column.step)
    if unit := next((unit for unit in (1e-9, 1e-6, 1e-3) if size * unit >= 1e8), None):
        return unit
    if not is_oddly_slow(column) or step > 2e5:
        return 1.0
    # Nobody logs every 16,667 seconds, but 60 rows a second are that many microseconds apart. Steps of whole
    # hundreds are as usual in milliseconds, so they count only on a clock that has run for long.
    rate = round(1e6 / step)
    usual = rate % 10 == 0 or rate % 25 == 0 or rate.bit_count() == 1
    off = abs(step - 1e6 / rate)
    sampled = off <= 0.005 * step if usual else rate <= 128 and off <= 1
    return 1e-6 if sampled and (round(1e6 / rate) % 100 or size >= 1e8) else 1.0


def is_oddly_slow(column: Column) -> bool:
    """Whether, in seconds, its rows would be far apart by a steady step that nobody would choose."""
    step = abs(column.step)
    epoch = {"unix", "epoch", "utc", "posix", "unixtime"} & set(names.words(column.written))
    if epoch or not column.integral or not column.steady or step < 990:
        return False
    return abs(step - 300 * round(step / 300)) > min(0.004 * step, 30) and step % 600 != 0


def _is_packed_clock(column: Column) -> bool:
    """Whether it has times of day as 1305 or 130500."""
    if not column.numeric or not column.sexagesimal or not 0 <= column.low <= column.high <= 240_000:
        return False
    if {"hhmm", "hhmmss", "hrmin"} & set(names.words(column.written) + names.words(column.unit)):
        return True
    named = names.hints_time(column.written) or bool(names.ABBREVIATION.search(column.written))
    unit = names.time_unit(column.written, column.unit)
    orderly = column.falls <= 0.25 * column.rises
    return column.high >= 100 and orderly and (column.clocklike or named) and unit in (None, 3600)


def _rest_of_day(date: list[Column], columns: Sequence[Column]) -> list[tuple[Column, float | None]]:
    """The columns that give the time of day for a date."""
    if clocks := [column for column in columns if is_clock(column)]:
        return [(clocks[0], None), *_fraction(clocks[0], columns)]
    parts = calendar_parts(columns)
    added: list[tuple[Column, float | None]] = []
    for part, scale in SCALES.items():
        if part not in parts:
            break
        added.append((parts[part], scale))
    if len(added) == len(SCALES):
        return added + _fraction(added[-1][0], columns)
    if added:
        return added
    after = max(column.index for column in date) + 1
    return [(column, None) for column in columns[after : after + 1] if _is_packed_clock(column)]


def _fraction(whole: Column, columns: Sequence[Column]) -> list[tuple[Column, float | None]]:
    """The column after one of whole seconds that has their milliseconds, microseconds or nanoseconds."""
    if whole.index + 1 == len(columns) or (whole.numeric and not whole.integral):
        return []
    column = columns[whole.index + 1]
    *prefix, last = names.words(column.written) or [""]
    unit = TIME_UNITS.get(last, 1.0)
    related = set(prefix) <= {*names.words(whole.written), *names.TIME_WORDS}
    moments = (dates.parse_clock(text) or dates.parse_stamp(text, "dmy") for text in whole.examples)
    finer = any(moment.seconds % 1 for moment in moments if moment)
    fits = column.numeric and column.integral and unit < 1 and 0 <= column.low <= column.high < 1 / unit
    return [(column, unit)] if related and fits and not finer else []


def _from(first: Column, columns: Sequence[Column]) -> Choice:
    if is_clock(first):
        return Choice([], [(first, None), *_fraction(first, columns)])
    if is_date(first):
        return Choice([first], _rest_of_day([first], columns))
    seconds = first.dated or (names.time_unit(first.written, first.unit) or guess_unit(first)) == 1
    return Choice([first], _fraction(first, columns) if seconds else [])


def _from_calendar(columns: Sequence[Column]) -> list[Choice]:
    parts = calendar_parts(columns)
    if "day" in parts and "month" not in parts and parts["day"].high > 31:
        parts.setdefault("day of year", parts["day"])
    for needed in (("year", "month", "day"), ("year", "day of year")):
        if all(part in parts for part in needed) and parts["year"].low >= 1000:
            date = [parts[part] for part in needed]
            return [Choice(date, _rest_of_day(date, columns) if date[-1].integral else [])]
    return []


def _from_sampling(columns: Sequence[Column]) -> list[Choice]:
    """Sample numbers, where the header has the first sample's time and the step under names of their own."""
    settings = {"".join(names.words(c.written)): any_number(c.unit) for c in columns if c.empty}
    origin, step = (
        next(filter(None, map(settings.get, sorted(keys))), 0.0) for keys in (ORIGINS, INCREMENTS)
    )
    counting = columns[0].numeric and columns[0].ones == columns[0].steps
    return [Choice([columns[0]], sampling=(origin, step))] if counting and step > 0 else []


def _agrees(local: Choice, unix: Column) -> bool:
    """Whether a written date could be the Unix column's first time in some zone."""
    if not local.date[0].dated:
        return True
    per = guess_unit(unix)
    moments = (dates.parse_stamp(local.date[0].examples[0], order) for order in ("dmy", "mdy", "ymd"))
    return any(abs(moment.seconds - unix.first * per) < 2 * DAY for moment in moments if moment)


def _has_offset(choice: Choice) -> bool:
    texts = [text for column in choice.columns for text in column.examples[:1]]
    moments = [dates.parse_stamp(text, "dmy") or dates.parse_stamp(text, "mdy") for text in texts]
    return any(moment and moment.offset is not None for moment in moments)


def _says_utc(choice: Choice) -> bool:
    return any({"utc", "gmt"} & set(names.words(column.written)) for column in choice.columns)


def choices(columns: Sequence[Column], zoned: bool) -> list[Choice]:
    """The ways to tell the time. Those that leave least in doubt come first: a real date, in a known zone.

    With `zoned`, the user has given the zone of local times.
    """
    parts = calendar_parts(columns).values()
    numeric = [_from(c, columns) for c in columns if is_numeric_time(c) and c not in parts]
    written = [_from(c, columns) for c in columns if c.dated and not is_clock(c)]
    dated = [each for each in written + numeric if each.date[0].dated or is_date(each.date[0])]
    full = [each for each in dated if not is_date(each.date[0])] + [
        each for each in dated if each.added and is_date(each.date[0])
    ]
    full.sort(key=lambda each: not (_has_offset(each) or (_says_utc(each) and not zoned)))
    unix = [each for each in numeric if is_unix(each.date[0])]
    found = [
        *full,
        *unix,
        *_from_calendar(columns),
        *dated,
        *(each for each in numeric if is_surely_time(each.date[0])),
        *(_from(column, columns) for column in columns if is_clock(column) and not written),
        *numeric,
        *_from_sampling(columns),
    ]
    # A column that has the same time in every row tells when the export or the recording began.
    found.sort(key=lambda each: each.is_constant)
    local = found[0] if found and found[0] in full and not _has_offset(found[0]) else None
    # Under any name, a number that rises along with a written date and is near it is Unix time.
    nameless = [c for c in columns if c.numeric and is_unix(c) and c.rises and not c.falls]
    for each in unix + [_from(column, columns) for column in nameless if local and local.date[0].dated]:
        column = each.date[0]
        if local and not _is_constant(column) and _agrees(local, column):
            stalls = not each.added and column.rises + column.falls < 0.9 * column.steps
            return [*([Choice(local.date, local.added, column)] if stalls else []), each, *found]
    return found


def _is_constant(column: Column) -> bool:
    return column.low == column.high if column.numeric else len(column.labels) == 1


def formatted_choices(text: str, columns: Sequence[Column], chosen: list[Column]) -> list[Choice]:
    """What --time-format reads: the columns of --time-column, or else each run of columns that it fits."""
    if chosen:
        return [_formatted(text, chosen)]
    widths = range(1, len(TimeFormat(text).words) + 1)
    runs = (
        list(columns[start : start + width]) for width in widths for start in range(len(columns) + 1 - width)
    )
    found = [choice for run in runs if _fits(choice := _formatted(text, run))]
    return [each for each in found if each.date[0].dated or names.hints_time(each.date[0].written)] or found


def _formatted(text: str, columns: list[Column]) -> Choice:
    *whole, last = columns
    rest = re.fullmatch(r"(.*%.*?)[\s,;]+%f\s*", text)
    if not (rest and whole and last.numeric and last.integral):
        return Choice(columns, form=TimeFormat(text))
    # In a column of its own, 39 is so many milliseconds or microseconds, where strptime would read 0.39.
    digits = max(len(last.first_cell), len(f"{last.high:.0f}"))
    unit = names.time_unit(last.written, last.unit) or (1e-3, 1e-6, 1e-9)[min(2, (digits - 1) // 3)]
    return Choice(whole, [(last, unit)], form=TimeFormat(rest[1]))


def _fits(choice: Choice) -> bool:
    return bool(choice.form and choice.form.parse(" ".join(column.first_cell for column in choice.date)))


def given_choice(chosen: list[Column], columns: Sequence[Column]) -> Choice | None:
    """What the columns of --time-column mean, if they make a time."""
    first, *rest = chosen
    if not rest:
        return _from(first, columns)
    if len(rest) == 1 and (is_clock(rest[0]) or (is_date(first) and _is_packed_clock(rest[0]))):
        return Choice([first], [(rest[0], None)])
    if not all(column.numeric for column in chosen):
        return None
    unit = names.time_unit(rest[0].written, rest[0].unit) or 1.0
    if len(rest) == 1 and unit < 1:
        return Choice([first], [(rest[0], unit)])
    part = next((part for part, column in calendar_parts(columns).items() if column is rest[0]), None)
    # One stray 39 among months doesn't make them days of the year.
    beyond = rest[0].low > 12 or len(rest[0].labels) > 13 or not rest[0].integral or len(rest) == 1
    by_year = part == "day of year" or (part != "month" and beyond)
    fields = 2 if by_year else 3
    date, clock = chosen[:fields], chosen[fields:]
    if len(date) < fields or len(clock) > len(SCALES) or not 1000 <= first.low <= first.high <= 9999:
        return None
    if len(clock) == 1 and clock[0].high >= 100:
        return Choice(date, [(clock[0], None)]) if clock[0].sexagesimal else None
    return Choice(date, list(zip(clock, SCALES.values(), strict=False)))
