"""Row numbers: given by the caller, or taken from the rows' times."""

import numpy as np

from dibit_protocol.errors import InputError
from dibit_protocol.values import MAX_ROW, Floats


def check_row_number(row: int, least: int) -> int:
    if not isinstance(row, int | np.integer) or not least <= row < MAX_ROW:
        raise InputError(f"The row number must be a whole number from {least} to {MAX_ROW}, not {row!r}.")
    return int(row)


def number_rows(moments: Floats, rate: float, least: int) -> Floats:
    """Each row's number on a sample clock that began in 1970. They must rise, from `least` on."""
    numbers: Floats = np.rint(moments * rate)
    if (stuck := np.flatnonzero((np.diff(numbers, prepend=least - 1) < 1) | (numbers >= MAX_ROW))).size:
        raise InputError(
            f"The time {float(moments[stuck[0]])} doesn't give a new row number at {rate:g} rows per second: "
            "times must rise by about one period or more. No row of this call was taken."
        )
    return numbers
