"""The adaptive scheme: four levels over each block's own range, under dither that is subtracted again.

A value's place in its range is an integer from 0 to 3·STEP. With a 14-bit draw r, the code is the one
for which code·STEP + r lies among the STEP integers from that place upward. The decoder knows r, so its
error is uniform over one step whatever the value was.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import cast

import numpy as np
from numpy.typing import NDArray

from dibit_protocol.coding import dither, gaps
from dibit_protocol.coding.packing import (
    NUMBERED,
    code_bytes,
    gather_codes,
    gather_exceptions,
    pack_codes,
    pack_numbered,
)
from dibit_protocol.coding.ranges import Ranges, choose_frames, choose_ranges
from dibit_protocol.decoded import STEP, Blocks
from dibit_protocol.errors import ProtocolError
from dibit_protocol.frame import Frame, Part
from dibit_protocol.header import Header
from dibit_protocol.values import BLOCK, MAX_SCALE, MAX_VALUE, Floats, Indices, ceil_div

# Up to here a frame's origin, unit and range outweigh what the codes save on float32.
MOST_EXACT_ROWS = 4

# Ranges lie on a grid of one byte over all that the frame covers.
_GRID = 255
_KURTOSIS = 1.8
_MAX_UNIT = int(np.float64(MAX_SCALE / _GRID).view(np.uint64)) >> 48
# The unit that sensors of release 1.1 may give a channel of zeros with both signs.
_MINUS_ZERO = 0x8000


def _widen(units: NDArray[np.uint16]) -> Floats:
    """A unit travels as the top 16 bits of a float64."""
    return (units.astype(np.uint64) << np.uint64(48)).view(np.float64)


class Adaptive(Frame):
    scheme = "adaptive"

    origin: bytes = b""
    unit: bytes = b""
    ranges: bytes = b""
    spikes: bytes = b""
    gaps: bytes = b""
    mask: bytes = b""

    def check(self, header: Header) -> None:
        channels = len(header.channels)
        self.expect("data", ceil_div(self.rows * channels, 4))
        self.expect("origin", 8 * channels)
        self.expect("unit", 2 * channels)
        self.expect("ranges", 2 * channels * ceil_div(self.rows, BLOCK))
        if np.count_nonzero(np.abs(np.frombuffer(self.origin, dtype="<f8")) <= MAX_VALUE) < channels:
            raise ProtocolError(f"an origin is not a number within ±{MAX_VALUE:g}")
        units = np.frombuffer(self.unit, dtype="<u2")
        if np.count_nonzero(units > _MAX_UNIT) and (units[units > _MAX_UNIT] != _MINUS_ZERO).any():
            raise ProtocolError(f"a unit is negative, or makes a range wider than {MAX_SCALE:g}")
        ranges = np.frombuffer(self.ranges, dtype=np.uint8)
        if np.count_nonzero(ranges[::2] > ranges[1::2]):
            raise ProtocolError("a range's bottom lies above its top")
        if self.spikes:
            if len(self.spikes) % NUMBERED.itemsize:
                raise ProtocolError("spikes must hold whole records")
            spikes = np.frombuffer(self.spikes, dtype=NUMBERED)
            at = spikes["at"]
            if int(at[-1]) >= self.rows * channels or (at[1:] <= at[:-1]).any():
                raise ProtocolError("spikes must lie inside the frame, in rising order")
            if not (np.abs(spikes["value"]) <= MAX_VALUE).all():
                raise ProtocolError(f"a spike is not a number within ±{MAX_VALUE:g}")
        gaps.check(self, channels)

    @staticmethod
    def decode(parts: Sequence[Part]) -> Blocks:
        frames = [cast(Adaptive, part.frame) for part in parts]
        channels = parts[0].channels
        packed, rows = gather_codes(parts)
        counts = [part.blocks for part in parts]
        firsts = [(part.header.key, part.frame.row + part.start) for part in parts]
        states = dither.block_states(firsts, counts, channels)[:, None]

        origin = np.frombuffer(b"".join(frame.origin for frame in frames), dtype="<f8")
        unit = _widen(np.frombuffer(b"".join(frame.unit for frame in frames), dtype="<u2"))
        origin, unit = (np.repeat(each.reshape(-1, channels), counts, axis=0) for each in (origin, unit))
        ranges = b"".join(_range_bytes(part) for part in parts)
        grid = np.frombuffer(ranges, dtype=np.uint8).astype(np.float64).reshape(-1, channels, 2)
        step = (grid[..., 1] - grid[..., 0]) * unit / 3
        # The middle of a range decodes on average to 2·STEP − 1/2, half a place below the level 0.
        middle = origin + ((grid[..., 1] + grid[..., 0]) / 2 * unit + step / (2 * STEP))
        exceptions = gather_exceptions(parts, _spikes_in, gaps.in_part)
        return Blocks(packed, states, rows, middle, step / STEP, step * step / 12, _KURTOSIS, *exceptions)

    def cut_fields(self, start: int, stop: int, header: Header) -> dict[str, object]:
        part = Part(self, start, stop, header)
        spikes = _spikes_in(part)
        return {
            "data": code_bytes(self.data, start, stop, part.channels),
            "ranges": _range_bytes(part),
            "spikes": pack_numbered(*spikes) if spikes else b"",
            **gaps.encode(gaps.decode(self, part.channels, start, stop)),
        }


def _range_bytes(part: Part) -> bytes:
    size = 2 * part.channels
    return cast(Adaptive, part.frame).ranges[part.start // BLOCK * size : ceil_div(part.stop, BLOCK) * size]


def _spikes_in(part: Part) -> tuple[Indices, Floats] | None:
    """The part's spikes, with positions counted from its start."""
    if not (packed := cast(Adaptive, part.frame).spikes):
        return None
    spikes = np.frombuffer(packed, dtype=NUMBERED)
    at = spikes["at"].astype(np.int64) - part.start * part.channels
    inside = (at >= 0) & (at < (part.stop - part.start) * part.channels)
    return at[inside], spikes["value"][inside]


def encode(values: Floats, key: int, *, row: int = 0) -> list[Adaptive]:
    """Frames of `values`, shaped (rows, channels), with NaN for missing. A burst gets a frame of its own."""
    rows, channels = values.shape
    if rows % BLOCK:
        blocks = np.concatenate([values, np.full((-rows % BLOCK, channels), np.nan)])
    else:
        blocks = np.ascontiguousarray(values)
    blocks = blocks.reshape(-1, BLOCK, channels)
    low, high, spikes = choose_ranges(blocks)
    edges = choose_frames(low, high, _GRID)
    cuts = spikes.searchsorted([edge * BLOCK * channels for edge in edges]).tolist()
    return [
        _encode(
            blocks[a:b],
            min(b * BLOCK, rows) - a * BLOCK,
            Ranges(low[a:b], high[a:b], spikes[first:stop] - a * BLOCK * channels),
            key,
            row + a * BLOCK,
        )
        for (a, b), (first, stop) in zip(pairwise(edges), pairwise(cuts), strict=True)
    ]


def _encode(blocks: Floats, rows: int, ranges: Ranges, key: int, row: int) -> Adaptive:
    low, high, spikes = ranges
    channels = blocks.shape[2]
    # The bounds are NaN where a block has no values, and `fmax` with 0 turns that into 0.
    origin = np.fmin.reduce(low)
    origin[np.isnan(origin)] = 0
    # Zeros of both signs can differ by −0, whose sign bit would get into the unit.
    extent = np.abs(np.fmax(np.fmax.reduce(high) - origin, 0))
    # All rounded outward, so that no value falls outside its range.
    units = ((extent / _GRID).view(np.uint64) >> np.uint64(48)).astype("<u2")
    units[extent > 0] += 1
    unit = np.where(extent > 0, _widen(units), 1)
    bottom = np.floor(np.fmax((low - origin) / unit, 0))
    top = np.minimum(np.ceil(np.fmax((high - origin) / unit, 0)), _GRID)

    missing = np.isnan(blocks.reshape(-1, channels)[:rows])
    place = blocks - origin
    flat = place.reshape(-1, channels)
    flat.ravel()[spikes] = flat[rows:] = flat[:rows][missing] = 0
    place /= unit
    near = place.astype(np.float32)
    near -= bottom.astype(np.float32)[:, None]
    near *= (3 * STEP / np.maximum(top - bottom, 1)).astype(np.float32)[:, None]
    codes = np.clip(np.rint(near, out=near), 0, 3 * STEP, out=near).astype(np.uint16)
    draws = dither.draws(dither.block_states([(key, row)], [len(blocks)], channels), BLOCK * channels)
    codes += (~draws & np.uint16(STEP - 1)).reshape(codes.shape)
    codes >>= np.uint16(14)

    return Adaptive(
        kind="adaptive",
        row=row,
        rows=rows,
        data=pack_codes(codes.reshape(-1, channels)[:rows].astype(np.uint8)),
        origin=origin.astype("<f8").tobytes(),
        unit=units.tobytes(),
        ranges=np.stack([bottom, top], axis=2).astype(np.uint8).tobytes(),
        spikes=pack_numbered(spikes, blocks.ravel()[spikes]),
        **gaps.encode(missing),
    )
