"""Choosing each block's range, the few values outside it that go exactly, and the blocks that share a frame.

This is the encoder's policy and no part of the format: a decoder takes any choice.
"""

from typing import NamedTuple

import numpy as np

from dibit_protocol.values import BLOCK, Floats, Indices

# More extreme values than this in one block and channel are the signal, not spikes.
_MOST = 4
# Spikes must shrink a range this many times, which Gaussian tails all but never do.
_SHRINK = 2.5
# A spike takes 96 bits, so one in this many entries costs under a tenth of a bit per value.
_ENTRIES_PER_SPIKE = 1024
# A spike that spares this share of its channel's energy in noise goes exactly whatever the budget.
_VITAL = 0.05
# Every way to take spikes off the two ends, fewest first.
_BELOW, _ABOVE = np.array([(low, total - low) for total in range(_MOST + 1) for low in range(total + 1)]).T

# A block is drowned when one step of its frame's grid is this many times its own range: at 2, its noise has
# grown about ninefold. The lower limit is kept only where the further frames are cheap.
_DROWNED = 2
_BADLY_DROWNED = 8
# What a further frame takes beside ten bytes a channel, and the bits per value that are cheap.
_FRAME_BYTES = 110
_CHEAP_BITS = 0.03


class Ranges(NamedTuple):
    low: Floats
    """(blocks, channels), as is `high`: the extremes of the coded values, or NaN where there is none."""
    high: Floats
    spikes: Indices
    """Positions in the flattened blocks."""


def choose_ranges(blocks: Floats) -> Ranges:
    """For `blocks` shaped (blocks, BLOCK, channels)."""
    ordered = blocks.transpose(0, 2, 1).copy()
    ordered.sort()
    lows, highs = ordered[..., : _MOST + 1], ordered[..., : -_MOST - 2 : -1].copy()
    present = np.full(ordered.shape[:2], BLOCK)
    # NaN sorts last, so only blocks that end in one need counting.
    if (short := np.isnan(highs[..., 0])).any():
        present[short] -= np.count_nonzero(np.isnan(ordered[short]), axis=1)
        last = np.maximum(present[short][:, None] - 1 - np.arange(_MOST + 1), 0)
        highs[short] = np.take_along_axis(ordered[short], last, axis=1)
    low, high = lows[..., 0].copy(), highs[..., 0].copy()

    spiky = (_SHRINK * (highs[..., _MOST] - lows[..., _MOST]) < high - low) & (present > 4 * _MOST)
    if not spiky.any():
        return Ranges(low, high, np.empty(0, dtype=np.int64))
    channels, channel = np.unique(np.nonzero(spiky)[1], return_inverse=True)
    variance = np.nanvar(ordered[:, channels], axis=(0, 2))[channel, None]
    lows, highs = lows[spiky], highs[spiky]
    width = highs[:, _ABOVE] - lows[:, _BELOW]
    # A block's noise energy is rows·(width/3)²/12; here in units of its channel's variance.
    noise = present[spiky][:, None] / 108 * width**2 / np.maximum(variance, np.finfo(float).tiny)
    noise[:, 1:][_SHRINK * width[:, 1:] > width[:, :1]] = np.inf
    choice = _within_budget(noise, int(present.sum()), blocks.shape[2])
    each = np.arange(len(choice))
    low[spiky] = lows[each, _BELOW[choice]]
    high[spiky] = highs[each, _ABOVE[choice]]
    block, channel = np.nonzero(spiky)
    values = blocks[block, :, channel]
    which, row = np.nonzero((values < low[spiky][:, None]) | (values > high[spiky][:, None]))
    return Ranges(low, high, np.sort((block[which] * BLOCK + row) * blocks.shape[2] + channel[which]))


def _within_budget(noise: Floats, entries: int, channels: int) -> Indices:
    """Raise the noise that a spike must spare until few enough are worth it."""
    spikes = _BELOW + _ABOVE
    price = 1.0
    vital = _VITAL * entries / channels
    while True:
        choice: Indices = np.argmin(noise + price * spikes, axis=1)
        if price >= vital or spikes[choice].sum() * _ENTRIES_PER_SPIKE <= entries:
            return choice
        price *= 1.5


def choose_frames(low: Floats, high: Floats, grid: int) -> list[int]:
    """The blocks at which frames begin, and the end, such that a burst's wide grid drowns no quiet block."""
    blocks, channels = low.shape
    floor = np.fmin.reduce(low)
    step = (np.fmax.reduce(high) - floor) / grid
    # A constant block is exact at the bottom of the grid. Elsewhere it counts as drowned, but not badly.
    if_constant = np.where(low > floor, step / 4, np.inf)
    width = np.where(high > low, high - low, if_constant)
    if not (step > _DROWNED * width).any():
        return [0, blocks]
    # A few blocks that barely move, like a lull in the wind, are no measure of their channel's quiet.
    ordered = np.sort(np.where(high > low, width, np.inf), axis=0)
    quiet = ordered[np.count_nonzero(high > low, axis=0) // 10, np.arange(channels)]
    width = np.where(high > low, np.maximum(width, quiet), width)
    edges = _cut_where_drowned(low, high, width * (_DROWNED * grid))
    further_bits = (len(edges) - 2) * 8 * (_FRAME_BYTES + 10 * channels)
    if further_bits <= _CHEAP_BITS * low.size * BLOCK:
        return edges
    return _cut_where_drowned(low, high, width * (_BADLY_DROWNED * grid))


def _cut_where_drowned(low: Floats, high: Floats, widest: Floats) -> list[int]:
    """Each frame goes on until it would cover more than one of its blocks allows."""
    edges = [0]
    while edges[-1] < len(low):
        start = edges[-1]
        extent = np.fmax.accumulate(high[start:]) - np.fmin.accumulate(low[start:])
        over = (extent > np.minimum.accumulate(widest[start:])).any(axis=1)
        edges.append(start + int(over.argmax()) if over.any() else len(low))
    return edges
