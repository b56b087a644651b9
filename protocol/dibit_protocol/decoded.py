"""What every scheme decodes to: values, each with a known noise variance."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dibit_protocol import native
from dibit_protocol.coding import dither
from dibit_protocol.values import BLOCK, Codes, Flags, Floats, Indices

if TYPE_CHECKING or native.COMPILED:
    from dibit_protocol import _native

STEP = 1 << 14
"""The distance between the levels of two neighbouring codes."""

# Multiplying a byte by this puts its four codes at the top of the four 16-bit lanes of a word.
_SPREAD = np.uint64(1 << 14 | 1 << 28 | 1 << 42 | 1 << 56)
# For each byte its four levels with no dither, fetched as one 16-byte item.
_PLAIN_LEVELS = (
    (((np.arange(256)[:, None] >> np.arange(0, 8, 2)) % 4 - 1.5) * STEP)
    .astype(np.float32)
    .view(np.complex128)
    .ravel()
)
_BELOW = np.arange(BLOCK) < np.arange(BLOCK + 1)[:, None]


def rows_between(first: Indices, stop: Indices) -> Flags:
    """Flags shaped (blocks, BLOCK) that choose each block's rows from its `first` to its `stop`."""
    return _BELOW.take(stop.astype(np.intp), axis=0) > _BELOW.take(first.astype(np.intp), axis=0)


class Rows(NamedTuple):
    """Entry by entry, both shaped (rows, channels). A missing value is NaN, with no noise."""

    values: Floats
    noise: Floats
    kurtosis: float = 0.0
    """The noise's fourth moment over its variance squared."""

    def to_rows(self) -> "Rows":
        return self

    def to_runs(self) -> "Runs":
        changes = self.noise[1:] != self.noise[:-1]
        if (absent := np.isnan(self.values)).any():
            changes |= absent[1:] != absent[:-1]
        begins = np.zeros(len(self.values), dtype=bool)
        begins[0] = True
        begins[np.flatnonzero(changes) // changes.shape[1] + 1] = True
        return Runs(
            self.values,
            np.flatnonzero(begins).astype(np.int64),
            np.ascontiguousarray(self.noise[begins]),
            self.kurtosis,
        )


class Runs(NamedTuple):
    """Rows in runs, through each of which a channel keeps its noise and is either present or missing.

    These have nothing to do with a sensor's run, which a `Header` describes.
    """

    values: Floats
    """(rows, channels)"""
    firsts: Indices
    """(runs,): where each begins, rising from 0."""
    noise: Floats
    """(runs, channels)"""
    kurtosis: float

    def numbers(self) -> Indices:
        """The run of each row."""
        lengths = np.diff(self.firsts, append=len(self.values)).astype(np.intp)
        return np.repeat(np.arange(len(lengths), dtype=np.int64), lengths)


class Blocks(NamedTuple):
    """Block by block, which folds much faster: a value is base + gain·level, but for the exceptions.

    A level is (code − 2)·STEP plus a 14-bit draw, or plus STEP/2 where no dither is subtracted. The codes
    stay packed until they are used. Methods take the rows that are `chosen`, shaped (blocks, BLOCK).
    """

    codes: Codes
    """(blocks, channels, BLOCK / 4), which gives the size only: a block's bytes are in row order."""
    states: NDArray[np.uint64]
    """(blocks, 1): the dither's state ahead of each block. With no dither, (blocks, 0)."""
    rows: Indices
    """(blocks,)"""
    base: Floats
    """(blocks, channels), as are `gain` and `noise`."""
    gain: Floats
    noise: Floats
    kurtosis: float
    exceptions: Indices
    """Positions in the flattened levels whose value is exact or missing."""
    exception_values: Floats

    def levels(self, chosen: Flags) -> NDArray[np.float32]:
        """Shaped (blocks, BLOCK, channels), and zero in the other rows."""
        shape = (len(chosen), BLOCK, self.base.shape[1])
        if native.COMPILED:
            levels = np.empty(shape, dtype=np.float32)
            _native.unpack_levels(self.codes, self.states, chosen, levels)
            return levels
        if self.states.size:
            places = dither.draws(self.states[:, 0], BLOCK * shape[2]).ravel()
            places &= np.uint16(STEP - 1)
            # With its top bit flipped, a code read as signed is 2 less.
            codes = (self.codes.ravel() ^ np.uint8(0b10101010)).astype("<u8")
            codes *= _SPREAD
            codes &= np.uint64(0xC000_C000_C000_C000)
            places |= codes.view("<u2")
            levels = places.view("<i2").astype(np.float32).reshape(shape)
        else:
            levels = _PLAIN_LEVELS.take(self.codes, mode="wrap").view(np.float32).reshape(shape)
        levels[~chosen] = 0
        return levels

    def put(self, chosen: Flags, target: Runs, places: Indices, columns: Indices) -> None:
        """Write each block's chosen rows into `target`: from its place on, and in its row of `columns`.

        No run of `target` may reach over a block's edge, and a row with an exception must be a run by itself.
        """
        values = target.values
        noise = target.noise
        run = target.numbers()
        if native.COMPILED:
            # Blocks that lie side by side go one after the other, while their rows are in the cache.
            order = np.argsort(places, kind="stable").astype(np.int64)
            coded = self.codes, self.states, chosen, self.base, self.gain, self.noise
            _native.put_rows(*coded, places, columns, order, run, values, noise)
        else:
            block = np.flatnonzero(chosen) // BLOCK
            rows = _row_places(chosen, places)[chosen][:, None]
            values[rows, columns[block]] = self.levels(chosen)[chosen] * self.gain[block] + self.base[block]
            noise[run[rows], columns[block]] = self.noise[block]
        rows, block, channel, exact = self.placed_exceptions(chosen, places)
        column = columns[block, channel]
        values[rows, column] = exact
        noise[run[rows], column] = 0

    def placed_exceptions(self, chosen: Flags, places: Indices) -> tuple[Indices, Indices, Indices, Floats]:
        """For those in chosen rows: the row that `put` gives each, its block, its channel and its value."""
        inside = chosen.ravel()[self.exceptions // self.base.shape[1]]
        block, row, channel = np.unravel_index(self.exceptions[inside], (*chosen.shape, self.base.shape[1]))
        touched = np.bincount(block, minlength=len(chosen)) > 0
        rows = _row_places(chosen[touched], places[touched])[np.cumsum(touched)[block] - 1, row]
        return rows, block, channel, self.exception_values[inside]

    def select(self, chosen: Flags) -> Rows:
        counts = np.count_nonzero(chosen, axis=1).astype(np.int64)
        channels = self.base.shape[1]
        values, noise = np.empty((2, counts.sum(), channels))
        each_alone = Runs(values, np.arange(len(values), dtype=np.int64), noise, self.kurtosis)
        columns = np.tile(np.arange(channels, dtype=np.int64), (len(counts), 1))
        self.put(chosen, each_alone, np.cumsum(counts) - counts, columns)
        return Rows(values, noise, self.kurtosis)

    def take(self, blocks: Indices) -> "Blocks":
        """The given blocks, without the exceptions."""
        fields = (self.codes, self.states, self.rows, self.base, self.gain, self.noise)
        taken: list[Any] = [field.take(blocks, axis=0) for field in fields]
        return Blocks._make([*taken, self.kurtosis, self.exceptions[:0], self.exception_values[:0]])

    def to_rows(self) -> Rows:
        return self.select(_BELOW[self.rows])


def _row_places(chosen: Flags, places: Indices) -> Indices:
    return places[:, None] + np.cumsum(chosen, axis=1) - 1
