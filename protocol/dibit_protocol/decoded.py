"""What every scheme decodes to: values, each with a known noise variance."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dibit_protocol import gaps
from dibit_protocol.frame import BLOCK, Frame, ceil_div
from dibit_protocol.packing import code_bytes
from dibit_protocol.values import Codes, Floats, Indices


class Part(NamedTuple):
    """Rows `start` to `stop` of a frame, with its run's key and scale. `start` begins a block."""

    frame: Frame
    start: int
    stop: int
    key: int = 0
    scale: bytes = b""

    @property
    def blocks(self) -> int:
        return ceil_div(self.stop - self.start, BLOCK)


class Rows(NamedTuple):
    """Entry by entry, both shaped (rows, channels). A missing value is NaN, with no noise."""

    values: Floats
    noise: Floats
    kurtosis: float = 0.0
    """The noise's fourth moment over its variance squared."""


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

    def to_rows(self) -> Rows:
        return self.select(np.flatnonzero(np.arange(BLOCK) < self.rows[:, None]))


def gather_codes(parts: Sequence[Part], channels: int) -> tuple[Codes, Indices]:
    """The parts' code bytes, each filled up to whole blocks, and the rows in each block."""
    size = BLOCK * channels // 4
    chunks, rows = [], []
    for part in parts:
        full, rest = divmod(part.stop - part.start, BLOCK)
        chunks.append(code_bytes(part.frame.data, part.start, part.stop, channels))
        rows += [BLOCK] * full
        if rest:
            chunks.append(bytes(size - ceil_div(rest * channels, 4)))
            rows.append(rest)
    return np.frombuffer(b"".join(chunks), dtype=np.uint8), np.array(rows, dtype=np.int64)


def clear_filling(levels: NDArray[np.float32], rows: Indices) -> None:
    for block in np.flatnonzero(rows < BLOCK).tolist():
        levels[block, rows[block] :] = 0


# A spike is its entry's position in the frame and its value; a clipping report, a channel and an energy.
NUMBERED = np.dtype([("at", "<u4"), ("value", "<f8")])


def pack_numbered(at: Indices, values: Floats) -> bytes:
    records = np.empty(len(at), dtype=NUMBERED)
    records["at"], records["value"] = at, values
    return records.tobytes()


def spikes_of(frame: Frame, start: int, stop: int, channels: int) -> tuple[Indices, Floats]:
    """The spikes in rows `start` to `stop`, with positions counted from `start`."""
    spikes = np.frombuffer(frame.spikes, dtype=NUMBERED)
    at = spikes["at"].astype(np.int64) - start * channels
    inside = (at >= 0) & (at < (stop - start) * channels)
    return at[inside], spikes["value"][inside]


def gather_exceptions(parts: Sequence[Part], channels: int) -> tuple[Indices, Floats]:
    positions, values = [np.empty(0, dtype=np.int64)], [np.empty(0)]
    offset = 0
    for part in parts:
        frame = part.frame
        if frame.spikes:
            at, exact = spikes_of(frame, part.start, part.stop, channels)
            positions.append(at + offset)
            values.append(exact)
        if frame.gaps or frame.mask:
            at = np.flatnonzero(gaps.decode(frame, channels, part.start, part.stop))
            positions.append(at + offset)
            values.append(np.full(len(at), np.nan))
        offset += part.blocks * BLOCK * channels
    return np.concatenate(positions), np.concatenate(values)
