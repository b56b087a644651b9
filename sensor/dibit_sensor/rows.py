"""Checks the rows and times that callers hand in."""

import math
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from decimal import Decimal
from numbers import Real
from operator import itemgetter
from typing import Any

import numpy as np

from dibit_protocol.errors import InputError
from dibit_protocol.labels import in_order
from dibit_protocol.values import MAX_TIME, MAX_VALUE, MIN_TIME, Floats

_PLAIN = frozenset({float, int, np.float64, np.float32})


def _value(value: Any, channel: str) -> float:
    if type(value) is float and not abs(value) > MAX_VALUE:
        return value
    # pandas.NA is known by name, so that pandas need not be imported.
    if value is None or value is np.ma.masked or type(value).__name__ == "NAType":
        return math.nan
    if not isinstance(value, Real | Decimal | np.bool_) or isinstance(value, np.timedelta64):
        if isinstance(value, complex | np.complexfloating):
            raise InputError(
                f'{value} in channel "{channel}" is complex. A Sensor takes that with complex=True.'
            )
        raise InputError(
            f'{value!r:.60} in channel "{channel}" is not a number. Pass None for a missing value.'
        )
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if abs(number) > MAX_VALUE:
        raise InputError(
            f'{number:g} in channel "{channel}" is beyond ±{MAX_VALUE:g}, where sums of squares overflow. '
            "Pass NaN for a missing value."
        )
    return number


def row_checker(channels: list[str]) -> Callable[[Any], Sequence[float]]:
    """`check_row` with a quick way in for plain numbers."""
    names = frozenset(channels)
    width = len(channels)
    by_name = itemgetter(*channels)

    def check(row: Any) -> Sequence[float]:
        values = row
        kind = type(row)
        if kind is np.ndarray and row.ndim == 1 and row.dtype.kind in "fiu":
            values = row.tolist()
        elif kind is dict and width > 1 and row.keys() == names:
            values = by_name(row)
        elif kind is not list and kind is not tuple:
            return check_row(row, channels)
        try:
            # A NaN fails the comparison, and gets the full check.
            if (
                len(values) == width
                and _PLAIN.issuperset(map(type, values))
                and math.hypot(*values) <= MAX_VALUE
            ):
                plain: Sequence[float] = values
                return plain
        except OverflowError:
            pass
        return check_row(values, channels)

    return check


def check_row(row: Any, channels: list[str]) -> list[float]:
    """One row in the order of `channels`, from a sequence or from anything that names its values."""
    row = in_order(row, channels, sparse=True)
    try:
        if isinstance(row, str | bytes | bytearray | set | frozenset):
            raise TypeError
        values = list(row)
    except TypeError:
        raise InputError(
            f"A row is a sequence of numbers or a mapping by channel name, not {row!r:.60}."
        ) from None
    if len(values) != len(channels):
        raise InputError(f"The row has {len(values)} values, but the sensor has {len(channels)} channels.")
    return [_value(value, channel) for value, channel in zip(values, channels, strict=True)]


def check_rows(rows: Any, channels: list[str]) -> Floats:
    """Many rows as an array shaped (rows, channels). Columns that have names are matched by them."""
    # A Series here holds rows, and its labels are no channels.
    if not isinstance(rows, Mapping) and type(rows).__name__ != "Series":
        rows = in_order(rows, channels)
    if isinstance(rows, np.ndarray) and rows.dtype.kind in "fiub":
        if rows.size == 0 and len(rows) == 0:
            return np.empty((0, len(channels)))
        if rows.ndim != 2 or rows.shape[1] != len(channels):
            raise InputError(f"The rows are shaped {rows.shape}, but (rows, {len(channels)}) is needed.")
        with np.errstate(over="ignore"):
            values: Floats = np.asarray(np.ma.filled(rows.astype(np.float64, copy=False), np.nan))
        too_high = np.fmax.reduce(values, axis=None) > MAX_VALUE
        too_low = np.fmin.reduce(values, axis=None) < -MAX_VALUE
        if not (too_high or too_low):
            return values
        first = int(np.argmax((np.abs(values) > MAX_VALUE).any(axis=1)))
        numbered = enumerate([values[first]], first)
    elif isinstance(rows, Mapping | str | bytes) or not hasattr(rows, "__iter__"):
        raise InputError(f"Rows are a 2-D array, a DataFrame or a list of rows, not {type(rows).__name__}.")
    else:
        numbered = enumerate(rows)
    checked = []
    for index, row in numbered:
        try:
            checked.append(check_row(row, channels))
        except InputError as error:
            raise InputError(f"Row {index}: {error} No row of this call was taken.") from None
    return np.array(checked, dtype=np.float64).reshape(-1, len(channels))


def check_times(times: Any, rows: int) -> Floats:
    """Seconds since 1970, shaped (rows,), from numbers, datetimes or datetime64 values."""
    found = np.asarray(times)
    try:
        if found.dtype.kind == "M":
            found = (found - np.datetime64(0, "s")) / np.timedelta64(1, "s")
        elif found.dtype.kind == "O":
            found = np.array([each.timestamp() if isinstance(each, datetime) else each for each in found])
        seconds: Floats = found.astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError("Times are seconds since 1970, datetimes or datetime64 values.") from None
    if seconds.shape != (rows,):
        raise InputError(f"{rows} rows need {rows} times, but the times are shaped {seconds.shape}.")
    valid = (seconds >= MIN_TIME) & (seconds <= MAX_TIME)
    if not valid.all():
        raise InputError(f"The time {seconds[~valid][0]:g} is not in seconds since 1970.")
    return seconds
