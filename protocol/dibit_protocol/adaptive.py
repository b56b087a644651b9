"""The adaptive scheme: four levels over each block's own range, under dither that is subtracted again.

A value's place in its range is an integer from 0 to 3·STEP. With a 14-bit draw r, the code is the one
for which code·STEP + r lies among the STEP integers from that place upward. The decoder knows r, so its
error is uniform over one step whatever the value was.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dibit_protocol import dither, gaps
from dibit_protocol.decoded import (
    NUMBERED,
    Blocks,
    Part,
    clear_filling,
    gather_codes,
    gather_exceptions,
    pack_numbered,
)
from dibit_protocol.errors import ProtocolError
from dibit_protocol.frame import BLOCK, Frame, ceil_div, pack_times
from dibit_protocol.packing import pack_codes
from dibit_protocol.spikes import choose_ranges
from dibit_protocol.values import MAX_SCALE, MAX_VALUE, Floats

# Up to here a frame's origin, unit and range outweigh what the codes save on float32.
MOST_EXACT_ROWS = 4

_STEP = 1 << 14
# Ranges lie on a grid of one byte. The noise that this adds to a quiet block is tiny beside the
# variance of the frame that made the grid so wide.
_GRID = 255
_KURTOSIS = 1.8
# Multiplying a byte by this puts its four codes at the top of the four 16-bit lanes of a word.
_SPREAD = np.uint64(1 << 14 | 1 << 28 | 1 << 42 | 1 << 56)
_MAX_UNIT = int(np.float64(MAX_SCALE / _GRID).view(np.uint64)) >> 48


def _widen(units: NDArray[np.uint16]) -> Floats:
    """A unit travels as the top 16 bits of a float64."""
    return (units.astype(np.uint64) << np.uint64(48)).view(np.float64)


def encode(values: Floats, key: int, *, row: int = 0, times: Floats | None = None, piece: int = 0) -> Frame:
    """A frame of `values`, shaped (rows, channels), with NaN for missing."""
    rows, channels = values.shape
    if rows % BLOCK:
        blocks = np.concatenate([values, np.full((-rows % BLOCK, channels), np.nan)])
    else:
        blocks = np.ascontiguousarray(values)
    blocks = blocks.reshape(-1, BLOCK, channels)
    low, high, spikes = choose_ranges(blocks)

    origin = np.nan_to_num(np.fmin.reduce(low))
    span = np.nan_to_num(np.fmax.reduce(high)) - origin
    # All rounded outward, so that no value falls outside its range.
    units = (((span / _GRID).view(np.uint64) >> np.uint64(48)) + (span > 0)).astype("<u2")
    unit = np.where(span > 0, _widen(units), 1)
    bottom = np.floor(np.nan_to_num((low - origin) / unit))
    top = np.minimum(np.ceil(np.nan_to_num((high - origin) / unit)), _GRID)

    missing = np.isnan(values)
    place = blocks - origin
    flat = place.reshape(-1, channels)
    flat.ravel()[spikes] = flat[rows:] = flat[:rows][missing] = 0
    place /= unit
    near = place.astype(np.float32)
    near -= bottom.astype(np.float32)[:, None]
    near *= (3 * _STEP / np.maximum(top - bottom, 1)).astype(np.float32)[:, None]
    codes = np.clip(np.rint(near, out=near), 0, 3 * _STEP, out=near).astype(np.uint16)
    draws = dither.draws(dither.block_states([(key, row)], [len(blocks)], channels), BLOCK * channels)
    codes += (~draws & np.uint16(_STEP - 1)).reshape(codes.shape)
    codes >>= np.uint16(14)

    lengths, mask = gaps.encode(missing)
    return Frame(
        kind="adaptive",
        row=row,
        rows=rows,
        times=pack_times(times, piece),
        piece=piece,
        data=pack_codes(codes.reshape(-1, channels)[:rows].astype(np.uint8)),
        origin=origin.astype("<f8").tobytes(),
        unit=units.tobytes(),
        ranges=np.stack([bottom, top], axis=2).astype(np.uint8).tobytes(),
        spikes=pack_numbered(spikes, blocks.ravel()[spikes]),
        gaps=lengths,
        mask=mask,
    )


def check(frame: Frame, channels: int) -> None:
    frame.expect("data", ceil_div(frame.rows * channels, 4))
    frame.expect("origin", 8 * channels)
    frame.expect("unit", 2 * channels)
    frame.expect("ranges", 2 * channels * ceil_div(frame.rows, BLOCK))
    if np.count_nonzero(np.abs(np.frombuffer(frame.origin, dtype="<f8")) <= MAX_VALUE) < channels:
        raise ProtocolError(f"an origin is not a number within ±{MAX_VALUE:g}")
    if np.count_nonzero(np.frombuffer(frame.unit, dtype="<u2") > _MAX_UNIT):
        raise ProtocolError(f"a unit is negative, or makes a range wider than {MAX_SCALE:g}")
    ranges = np.frombuffer(frame.ranges, dtype=np.uint8)
    if np.count_nonzero(ranges[::2] > ranges[1::2]):
        raise ProtocolError("a range's bottom lies above its top")
    if frame.spikes:
        if len(frame.spikes) % NUMBERED.itemsize:
            raise ProtocolError("spikes must hold whole records")
        spikes = np.frombuffer(frame.spikes, dtype=NUMBERED)
        at = spikes["at"]
        if int(at[-1]) >= frame.rows * channels or (at[1:] <= at[:-1]).any():
            raise ProtocolError("spikes must lie inside the frame, in rising order")
        if not (np.abs(spikes["value"]) <= MAX_VALUE).all():
            raise ProtocolError(f"a spike is not a number within ±{MAX_VALUE:g}")


def range_bytes(frame: Frame, start: int, stop: int, channels: int) -> bytes:
    return frame.ranges[start // BLOCK * 2 * channels : ceil_div(stop, BLOCK) * 2 * channels]


def decode(parts: Sequence[Part], channels: int) -> Blocks:
    packed, rows = gather_codes(parts, channels)
    counts = [part.blocks for part in parts]
    firsts = [(part.key, part.frame.row + part.start) for part in parts]
    states = dither.block_states(firsts, counts, channels)
    places = dither.draws(states, BLOCK * channels).ravel()
    places &= np.uint16(_STEP - 1)
    # With the top bit of each code flipped, a place read as signed counts from the middle of its range.
    codes = (packed ^ np.uint8(0b10101010)).astype("<u8")
    codes *= _SPREAD
    codes &= np.uint64(0xC000_C000_C000_C000)
    places |= codes.view("<u2")
    levels = places.view("<i2").astype(np.float32).reshape(-1, BLOCK, channels)
    clear_filling(levels, rows)

    origin = np.frombuffer(b"".join(part.frame.origin for part in parts), dtype="<f8")
    unit = _widen(np.frombuffer(b"".join(part.frame.unit for part in parts), dtype="<u2"))
    origin, unit = (np.repeat(each.reshape(-1, channels), counts, axis=0) for each in (origin, unit))
    ranges = b"".join(range_bytes(part.frame, part.start, part.stop, channels) for part in parts)
    grid = np.frombuffer(ranges, dtype=np.uint8).astype(np.float64).reshape(-1, channels, 2)
    step = (grid[..., 1] - grid[..., 0]) * unit / 3
    # The middle of the places is half a place below 2·STEP.
    middle = origin + ((grid[..., 1] + grid[..., 0]) / 2 * unit + step / (2 * _STEP))
    exceptions = gather_exceptions(parts, channels)
    return Blocks(levels, rows, middle, step / _STEP, step * step / 12, _KURTOSIS, *exceptions)
