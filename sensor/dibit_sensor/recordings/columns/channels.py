"""Which columns are channels. A name alone never rules a column out, nor does a ramp alone."""

import re
from collections.abc import Iterable, Sequence
from difflib import get_close_matches

from dibit_protocol.values import listing
from dibit_sensor.recordings.advice import argument
from dibit_sensor.recordings.columns.survey import CONVINCING, MAX_LABELS, Column, Survey
from dibit_sensor.recordings.source import Source
from dibit_sensor.recordings.spelling import dates, names
from dibit_sensor.recordings.table import Table, quoted

# Unix time from 2001 to 2039. The same range a thousand times larger is in milliseconds, and so on.
UNIX = (1e9, 2.2e9)
# An instrument's settings beside its table, or a user's sums, take up at most so many rows.
MAX_ASIDE = 50
# Advice gives so many columns by name, and more by number.
FEW = 5


def is_unix(column: Column) -> bool:
    return any(UNIX[0] * per <= column.low <= column.high <= UNIX[1] * per for per in (1, 1e3, 1e6, 1e9))


def is_compact(column: Column) -> bool:
    """Whether it has dates as digits: 20240131, 202401311330 or 20240131133000."""
    if not column.integral or names.time_unit(column.written, column.unit):
        return False
    # Eight digits may also count from a device's start, and then seldom both begin and end on a date.
    days = all(dates.parse_stamp(f"{end:.0f}T0000", None) for end in (column.first, column.last))
    scales = (1, 1e4, 1e6) if days or names.DATE_WORDS & set(names.words(column.written)) else (1e4, 1e6)
    return any(19000101 * scale <= column.low <= column.high < 21000101 * scale for scale in scales)


def is_surely_time(column: Column) -> bool:
    """Whether its name or its size shows a column that `is_numeric_time` to be no measurement that rises."""
    return names.names_time(column.written) or is_unix(column) or is_compact(column)


def is_numeric_time(column: Column) -> bool:
    if not column.numeric:
        return False
    moves = column.rises + column.falls
    name = column.written
    if names.names_time(name):
        # A clock may be reset now and then, and some files put the newest row first.
        orderly = column.falls <= 0.25 * moves or not column.rises
        return orderly or is_unix(column) or bool({"timestamp", "date"} & set(names.words(name)))
    # A long table's time starts over with each series.
    restarts = min(column.rises, column.falls) <= 0.2 * moves and column.even >= 0.8 * moves
    if column.falls > 0.01 * moves and not (restarts and (is_unix(column) or column.first == 0)):
        return False
    if name in ("t", "ts"):
        # Also a temperature, which would not start at 0, and would stall or fall before long.
        steady = column.rises == column.steps and (column.steps >= CONVINCING or column.first == 0)
        return is_unix(column) or (column.index == 0 and (steady or (column.first == 0 < moves)))
    if names.hints_time(name) or names.has_time_unit(name, column.unit):
        rising = column.rises >= max(CONVINCING, 0.9 * column.steps)
        return is_unix(column) or (rising and (column.index < 2 or column.steady))
    if name:
        return False
    return (is_unix(column) and column.rises > 0) or (
        column.steady and column.step > 0 and not column.integral
    )


def calendar_parts(columns: Sequence[Column]) -> dict[str, Column]:
    """Columns named year, month, day and so on, if they are plainly part of a date."""
    short = names.SHORT_CALENDAR if {"MM", "DD"} <= {column.written for column in columns} else {}
    limits = dict(zip(names.CALENDAR, (9999, 12, 366, 24, 59, 61), strict=True)) | {"day of year": 367}
    parts: dict[str, Column] = {}
    named: dict[str, Column] = {}
    for column in columns:
        part = short.get(column.written) or names.CALENDAR_WORDS.get("".join(names.words(column.written)))
        if part and column.numeric:
            named.setdefault(part, column)
    # A date's impossible month or minute must be refused, and not turn into a channel.
    years = "year" in named and 1000 <= named["year"].low <= named["year"].high <= 9999
    for part, column in named.items():
        most = max(limits[part], 99) if years else limits[part]
        in_range = 0 <= column.low <= (most if part == "month" else limits[part]) and column.high <= most
        if in_range and (column.integral or part in ("second", "day of year")):
            parts[part] = column
    # Alone, these are a minimum and a duration.
    for part, word, after in (("minute", "min", "hour"), ("second", "sec", "minute")):
        if after in parts and parts[after].index + 1 < len(columns):
            column = columns[parts[after].index + 1]
            if column.written.lower() == word and column.numeric and 0 <= column.low <= column.high < 61:
                parts.setdefault(part, column)
    if "minute" not in parts:
        parts.pop("second", None)
    return parts if len(parts) > 1 or years or any(column.dated for column in columns) else {}


def _is_counter(column: Column, survey: Survey) -> bool:
    if not column.integral or column.low < 0:
        return False
    by_one = column.ones >= 0.9 * column.steps
    if names.names_counter(column.written) or (names.names_counter(column.unit) and column.unit != "#"):
        return by_one or column.rises >= 0.9 * column.steps
    if column.written:
        return by_one and column.steps >= 2 and names.hints_counter(column.written)
    if column.index > 0:
        return column.steady and by_one
    # A lone unnamed column before named ones is the index that pandas and R write.
    if any(other.written for other in survey.columns):
        return column.rises >= 0.9 * column.steps or survey.rows == column.high - column.low + 1
    return len(survey.columns) > 1 and column.first <= 1 and column.ones == column.steps >= CONVINCING


def names_identifier(column: Column) -> bool:
    parts = names.words(column.written)
    return column.integral and parts[-1:] == ["id"] and (len(parts) > 1 or column.written in ("id", "ID"))


def _is_aside(column: Column, survey: Survey) -> bool:
    """Whether a column with no name has a few cells that stand beside the table and are no part of it."""
    if column.written or not survey.whole or column.reach > MAX_ASIDE:
        return False
    before = survey.columns[max(0, column.index - 1)]
    # Settings come each with a label of its own, and stop before the rows do or mix words with numbers.
    labelled = not before.written and not before.dated and 1 < before.texts == len(before.labels)
    if labelled and before is not column and before.reach >= column.reach and before.texts < survey.rows:
        return True
    return 5 * (column.numbers + column.texts) <= survey.rows and any(c.written for c in survey.columns)


def _reason(column: Column, survey: Survey, table: Table, timed: bool) -> str | None:
    """Why a column is no channel, if it is none."""
    if column.dated:
        return "time"
    if column.index in table.excluded:
        return table.excluded[column.index]
    if column.empty:
        # A stream's sensor may be late to start, but a separator at the end of each line has no name.
        trailing = not column.written and column.index == len(survey.columns) - 1
        unnamed = not column.written and any(other.written for other in survey.columns)
        return "empty" if survey.whole or trailing or unnamed else None
    if _is_aside(column, survey):
        return "cells beside the table"
    if not column.numeric and column.index not in table.numeric:
        return f"{'mostly text' if column.numbers else 'text'}, such as {quoted(column.examples[0], 30)}"
    if is_numeric_time(column) and (is_surely_time(column) or not timed):
        return "time"
    if _is_counter(column, survey):
        return "a counter"
    recurs = len(column.labels) <= min(MAX_LABELS, max(CONVINCING, column.numbers / 2))
    if names_identifier(column) and column.low >= 0 and (recurs or not column.falls or not column.rises):
        return "an identifier"
    return None


def choose(
    source: Source, table: Table, survey: Survey, wanted: Sequence[str], timed: Sequence[Column]
) -> tuple[list[Column], list[tuple[Column, str]]]:
    """The channels, and the other columns with the reason for each."""
    columns = survey.columns
    reasons = {
        column.index: None if table.plain else _reason(column, survey, table, bool(timed))
        for column in columns
    }
    if not any(reason is None for reason in reasons.values()):
        # With nothing else to measure, a ramp that has no name is the signal.
        reasons |= {c.index: None for c in columns if c.steady and not c.written and c not in timed}
    reasons |= {column.index: "time" for column in [*calendar_parts(columns).values(), *timed]}
    if wanted:
        taken = [column for value in wanted for column in select(source, table, columns, value, "--columns")]
        seen: set[int] = set()
        for column in taken:
            if column.index in seen:
                raise source.error(f"--columns has {quoted(column.name)} twice. Give each column once.")
            seen.add(column.index)
        rest = [column for column in columns if column.index not in seen]
        return taken, [(column, reasons[column.index] or "not in --columns") for column in rest]
    taken = [column for column in columns if reasons[column.index] is None]
    left = [(column, reason) for column in columns if (reason := reasons[column.index])]
    if not taken:
        found = "; ".join(f"{quoted(column.name)} is {reason}" for column, reason in left[:6])
        raise survey.fault or source.error(
            f"no column of numbers to use as a channel ({found}). "
            "Name the channels with --columns, or check --delimiter and --header."
        )
    return taken, left


def selection(columns: Iterable[Column]) -> str:
    """The value of a flag that `select` takes for these columns: a few names, or ranges of numbers."""
    columns = list(columns)
    if len(columns) == 1 or (len(columns) <= FEW and not any("," in column.name for column in columns)):
        return argument(",".join(column.name for column in columns))
    runs: list[list[int]] = []
    for column in columns:
        if runs and runs[-1][1] == column.index:
            runs[-1][1] += 1
        else:
            runs.append([column.index + 1, column.index + 1])
    return ",".join(str(first) if first == last else f"{first}-{last}" for first, last in runs)


def select(source: Source, table: Table, columns: Sequence[Column], value: str, flag: str) -> list[Column]:
    """The columns that a flag's value stands for. A name comes before a number."""
    if found := _named(source, table, columns, value):
        return [found]
    selected = []
    for item in filter(str.strip, value.split(",")) if value.strip(", ") else [value]:
        if found := _named(source, table, columns, item):
            selected.append(found)
        elif match := re.fullmatch(r"\s*(\d{1,9})(?:\s*(-)\s*(\d{1,9})?)?\s*", item):
            first = int(match[1])
            last = int(match[3] or len(columns)) if match[2] else first
            if not 1 <= first <= last <= len(columns):
                raise source.error(
                    f"{flag} {item.strip()} is out of range. Columns run upward from 1 to {len(columns)}."
                )
            selected += columns[first - 1 : last]
        else:
            known = [column.name for column in columns]
            close = "".join(f" Did you mean {quoted(name)}?" for name in get_close_matches(item, known, 1))
            raise source.error(
                f"{flag} names {quoted(item)}, but the columns are {listing(known, 20)}.{close}"
            )
    return selected


def _named(source: Source, table: Table, columns: Sequence[Column], name: str) -> Column | None:
    """A name that the file has, in any case, comes before one that was made up for a column with none."""
    if not name.strip():
        return None
    name = names.channel_names([name])[0]
    alike = [column for column in columns if column.name.casefold() == name.casefold()]
    own = [
        column
        for column in alike
        if column.written and names.channel_names([column.written]) == [column.name]
    ]
    if alike and not own and name.casefold() in table.unplaced:
        raise source.error(
            f"{quoted(name)} stands above the rows, in a line that can't be matched with the columns. Give "
            "the column by its number, or the line of names with --header."
        )
    found = [column for column in own or alike if column.name == name] or own or alike
    return found[0] if len(found) == 1 else None
