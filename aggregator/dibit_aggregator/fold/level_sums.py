"""The sums over every entry, where folding spends its time: in float32, on levels centred on zero.

An online run has one gain, so its products are small multiples of one power of two and its sums are exact.
"""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from dibit_aggregator.fold.groups import group_starts, is_narrow, products
from dibit_protocol import native
from dibit_protocol.decoded import Blocks
from dibit_protocol.values import BLOCK, Flags, Floats, Indices

if TYPE_CHECKING or native.COMPILED:
    from dibit_protocol import _native

# Up to this many channels, a small product per block beats one long thin product per group.
_NARROW = 24
_CACHED_LEVELS = 2**16
_ONES = np.ones((2, BLOCK), dtype=np.float32)


def level_sums(blocks: Blocks, chosen: Flags, owner: Indices) -> tuple[Floats, Floats, Floats]:
    """Σ level and Σ level² per block and channel, and Σ (gain·level)(gain·level)ᵀ per group."""
    gain = blocks.gain
    channels = gain.shape[1]
    if is_narrow(channels) or (native.COMPILED and not blocks.states.size):
        sums, squares = np.empty((2, *gain.shape))
        gram = np.zeros((owner[-1] + 1, channels, channels))
        _native.sum_levels(blocks.codes, blocks.states, chosen, gain, owner, sums, squares, gram)
        return sums, squares, gram

    levels = blocks.levels(chosen)
    starts = group_starts(owner)
    if channels <= _NARROW:
        sums, each = _narrow_sums(levels)
        gram = np.add.reduceat(np.einsum("bij,bi,bj->bij", each, gain, gain), starts)
        return sums, np.diagonal(each, axis1=1, axis2=2), gram

    sums = (_ONES[0] @ levels).astype(np.float64)
    squares = np.einsum("bij,bij->bj", levels, levels).astype(np.float64)
    # Each block is rescaled to its group's largest gain, so that one product serves the group.
    unit = np.maximum.reduceat(gain, starts)
    if (gain != unit[owner]).any():
        levels *= (gain / np.where(unit > 0, unit, 1)[owner]).astype(np.float32)[:, None]
    flat = levels.reshape(-1, channels)
    gram = products(flat, flat, BLOCK * starts) * unit[:, :, None]
    gram *= unit[:, None, :]
    return sums, squares, gram


def _narrow_sums(levels: NDArray[np.float32]) -> tuple[Floats, Floats]:
    """Σ level and Σ level·levelᵀ per block, a cacheful of blocks at a time."""
    blocks, _, channels = levels.shape
    sums = np.empty((blocks, channels))
    each = np.empty((blocks, channels, channels))
    stride = _CACHED_LEVELS // (BLOCK * channels)
    for start in range(0, blocks, stride):
        some = levels[start : start + stride]
        # With the same array on both sides NumPy would pick the symmetric routine, which is slow when small.
        each[start : start + stride] = some.swapaxes(1, 2) @ some.copy()
        # Two rows of ones, since BLAS has a quicker way for small matrices than for a vector.
        sums[start : start + stride] = (_ONES @ some)[:, 0]
    return sums, each
