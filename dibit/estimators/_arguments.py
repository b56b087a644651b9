"""Checks what callers pass to an estimator."""

import secrets
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from dibit_protocol.coding.dither import derive_key
from dibit_protocol.errors import InputError
from dibit_protocol.values import MAX_VALUE, Floats
from dibit_sensor.rows import check_rows

# The sensor's limit on c. Far below it the noise already hides any signal.
_MOST_FACTOR = 100


def column_names(count: int) -> list[str]:
    return [str(index) for index in range(count)]


def checked_rows(rows: ArrayLike, *, least: int = 1, gaps: bool = False) -> Floats:
    """Float64 shaped (rows, channels), with `least` rows or more. `gaps` lets NaN through."""
    try:
        table = rows if np.ma.isMaskedArray(rows) else np.asarray(rows)
        shape = np.shape(table)
    except ValueError:
        raise InputError("The rows differ in length, but each needs one value per channel.") from None
    if 0 in shape:
        raise InputError(f"The rows are empty, shaped {shape}, so there is nothing to estimate.")
    if len(shape) != 2:
        hint = " For one channel, pass rows.reshape(-1, 1)." if len(shape) == 1 else ""
        raise InputError(f"The rows are shaped {shape}, but (rows, channels) is needed.{hint}")
    if shape[0] < least:
        raise InputError(f"This estimator needs {least} rows or more, not {shape[0]}.")
    values = check_rows(table, column_names(shape[1]))
    if not gaps and np.isnan(values).any():
        row, channel = np.argwhere(np.isnan(values))[0]
        raise InputError(
            f"Row {row} has no value in channel {channel}, and this estimator needs every value. "
            "Drop such rows, or use estimators.adaptive."
        )
    return values


def checked_scale(scale: ArrayLike, channels: int, name: str = "scale") -> Floats:
    """One λ per channel, from one for all or one each."""
    try:
        found = np.broadcast_to(np.asarray(scale).astype(np.float64, casting="same_kind"), (channels,))
    except (TypeError, ValueError):
        raise InputError(
            f"{name} is a number, or one for each of {channels} channels, not {scale!r}."
        ) from None
    if not ((found >= 1 / MAX_VALUE) & (found <= MAX_VALUE)).all():
        raise InputError(f"{name} must be positive, from {1 / MAX_VALUE:g} to {MAX_VALUE:g}, not {scale!r}.")
    return found


def checked_factor(factor: float, name: str) -> float:
    if not isinstance(factor, Real) or not 0 < factor <= _MOST_FACTOR:
        raise InputError(f"{name} must lie above 0 and at most at {_MOST_FACTOR}, not at {factor!r}.")
    return float(factor)


def checked_count(count: int, name: str, least: int) -> int:
    if not isinstance(count, Integral) or count < least:
        raise InputError(f"{name} is a whole number of rows, {least} or more, not {count!r}.")
    return int(count)


def checked_seed(seed: int | None) -> int:
    """The seed as a plain int, whose text is the same in every NumPy. None draws a fresh one."""
    if seed is None:
        return secrets.randbits(128)
    if not isinstance(seed, Integral):
        raise InputError(f"seed is a whole number or None, not {seed!r}.")
    return int(seed)


def dither_key(seed: int | None, purpose: str) -> int:
    return derive_key(checked_seed(seed), purpose)
