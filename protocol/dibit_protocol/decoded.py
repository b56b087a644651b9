"""What every scheme decodes to: values, each with a known noise variance."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dibit_protocol.values import BLOCK, Floats, Indices


class Rows(NamedTuple):
    """Entry by entry, both shaped (rows, channels). A missing value is NaN, with no noise."""

    values: Floats
    noise: Floats
    kurtosis: float = 0.0
    """The noise's fourth moment over its variance squared."""

    def to_rows(self) -> "Rows":
        return self


class Blocks(NamedTuple):
    """Block by block, which folds much faster: a value is base + gain·level, but for the exceptions."""

    levels: NDArray[np.float32]
    """(blocks, BLOCK, channels), within ±2¹⁵. Zero in the rows that fill up a short block."""
    rows: Indices
    """(blocks,)"""
    base: Floats
    """(blocks, channels), as are `gain` and `noise`."""
    gain: Floats
    noise: Floats
    kurtosis: float
    exceptions: Indices
    """Positions in the flattened `levels` whose value is exact or missing."""
    exception_values: Floats

    def select(self, rows: Indices) -> Rows:
        """The given rows, counted through all blocks in rising order. They hold every exception."""
        channels = self.levels.shape[2]
        block = rows // BLOCK
        values = self.levels.reshape(-1, channels)[rows] * self.gain[block]
        values += self.base[block]
        noise = self.noise[block]
        row, channel = np.divmod(self.exceptions, channels)
        at = np.searchsorted(rows, row), channel
        values[at] = self.exception_values
        noise[at] = 0
        return Rows(values, noise, self.kurtosis)

    def take(self, blocks: Indices) -> "Blocks":
        """The given blocks, without the exceptions."""
        fields = (self.levels, self.rows, self.base, self.gain, self.noise)
        taken: list[Any] = [field[blocks] for field in fields]
        return Blocks._make([*taken, self.kurtosis, self.exceptions[:0], self.exception_values[:0]])

    def to_rows(self) -> Rows:
        return self.select(np.flatnonzero(np.arange(BLOCK) < self.rows[:, None]))
