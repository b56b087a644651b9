"""The paper's quantizers. Each acts on entries one by one; `scale` (λ) is a number or one per channel."""

import numpy as np

from dibit_protocol.values import Codes, Floats


def sign(values: Floats) -> Floats:
    """+1 from zero upward, −1 below."""
    return np.where(values >= 0, 1.0, -1.0)


def multi_bit(values: Floats, scale: Floats | float) -> Floats:
    """Q_λ: the middle of the cell of width λ that holds each value."""
    return scale * (np.floor(values / scale) + 0.5)


def two_bit_codes(values: Floats, scale: Floats | float) -> Codes:
    """How many of the thresholds −λ, 0 and λ each value reaches. NaN reaches none."""
    codes = (values >= -scale).view(np.uint8)
    codes += values >= 0
    codes += values >= scale
    return codes


def two_bit(values: Floats, scale: Floats | float) -> Floats:
    """Q_λ,2b: Q_λ cut down to the four levels ±λ/2 and ±3λ/2.

    >>> two_bit(np.array([-9.0, -1.0, 0.0, 1.0]), 1.0).tolist()
    [-1.5, -0.5, 0.5, 1.5]
    """
    return (two_bit_codes(values, scale) - 1.5) * scale
