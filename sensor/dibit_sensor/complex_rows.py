"""Rows of complex channels as rows of their real and imaginary parts, for `rows.py` to check further."""

import cmath
import math
from collections.abc import Mapping
from numbers import Number
from typing import Any

import numpy as np

from dibit_protocol.errors import InputError
from dibit_protocol.labels import in_order


def split_row(row: Any, channels: list[str]) -> list[Any]:
    """Two values for each channel. If one part is missing, both are."""
    row = in_order(row, channels, sparse=True)
    if isinstance(row, str | bytes | set | frozenset) or not np.iterable(row):
        raise InputError(
            f"A row is a sequence of complex numbers or a mapping by channel name, not {row!r:.60}."
        )
    values = list(row)
    if len(values) != len(channels):
        raise InputError(
            f"The row has {len(values)} values, but the sensor has {len(channels)} complex channels. "
            "Give each as one number, I + 1j*Q."
        )
    return [part for value in values for part in _parts(value)]


def _parts(value: Any) -> tuple[Any, Any]:
    if isinstance(value, complex | np.complexfloating):
        return (math.nan, math.nan) if cmath.isnan(value) else (float(value.real), float(value.imag))
    # NaN is the one number that differs from itself.
    is_present = isinstance(value, Number) and value == value
    return value, (0.0 if is_present else None)


def split_rows(rows: Any, channels: list[str]) -> Any:
    """Shaped (rows, 2·channels)."""
    if not isinstance(rows, Mapping) and type(rows).__name__ != "Series":
        rows = in_order(rows, channels)
    if isinstance(rows, np.ndarray) and rows.dtype.kind in "cfiu" and rows.size:
        if rows.ndim != 2 or rows.shape[1] != len(channels):
            raise InputError(
                f"The rows are shaped {rows.shape}, but (rows, {len(channels)}) is needed, with each value "
                "as one number, I + 1j*Q."
            )
        values = np.asarray(np.ma.filled(rows.astype(np.complex128, order="C"), np.nan))
        values[np.isnan(values)] = complex(np.nan, np.nan)
        return values.view(np.float64)
    if isinstance(rows, Mapping | str | bytes) or not np.iterable(rows):
        return rows
    split = []
    for index, row in enumerate(rows):
        try:
            split.append(split_row(row, channels))
        except InputError as error:
            raise InputError(f"Row {index}: {error} No row of this call was taken.") from None
    return split
