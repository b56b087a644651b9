"""The sums over every entry, where folding spends its time: in float32, on levels centred on zero.

An online run has one gain, so its products are small integers and its sums are exact.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dibit_protocol.values import BLOCK, Floats, Indices

# Up to this many channels, a small product per block beats one long thin product per group.
_NARROW = 24
_CACHED_LEVELS = 2**16
_ONES = np.ones((2, BLOCK), dtype=np.float32)


def group_starts(owner: Indices) -> Indices:
    """Where each group begins, for rising labels 0, 1, … that leave none out."""
    return np.searchsorted(owner, np.arange(owner[-1] + 1))


def _by_group(function: Callable[..., NDArray[Any]], starts: Indices, *arrays: NDArray[Any]) -> NDArray[Any]:
    """Apply a function of arrays shaped (groups, blocks, …). Groups of one length go in one call."""
    edges = np.append(starts, len(arrays[0]))
    if (np.diff(edges) == edges[1]).all():
        return function(*(array.reshape(len(starts), -1, *array.shape[1:]) for array in arrays))
    return np.concatenate(
        [function(*(array[None, a:b] for array in arrays)) for a, b in pairwise(edges.tolist())]
    )


def products(a: NDArray[Any], b: NDArray[Any], starts: Indices) -> NDArray[Any]:
    """aᵀb over the rows of each group, shaped (groups, channels, channels)."""

    def product(left: NDArray[Any], right: NDArray[Any]) -> NDArray[Any]:
        shape = (len(left), -1, left.shape[-1])
        found: NDArray[Any] = left.reshape(shape).swapaxes(1, 2) @ right.reshape(shape)
        return found

    return _by_group(product, starts, a, b)


def level_sums(levels: NDArray[np.float32], gain: Floats, owner: Indices) -> tuple[Floats, Floats, Floats]:
    """Σ level and Σ level² per block and channel, and Σ (gain·level)(gain·level)ᵀ per group.

    `levels` is shaped (blocks, BLOCK, channels), and is used up.
    """
    starts = group_starts(owner)
    if levels.shape[2] <= _NARROW:
        sums, each = _narrow_sums(levels)
        gram = _by_group(partial(np.einsum, "gbij,gbi,gbj->gij"), starts, each, gain, gain)
        return sums, np.diagonal(each, axis1=1, axis2=2), gram

    sums = (_ONES[0] @ levels).astype(np.float64)
    squares = np.einsum("bij,bij->bj", levels, levels).astype(np.float64)
    # Each block is rescaled to its group's largest gain, so that one product serves the group.
    unit = np.maximum.reduceat(gain, starts)
    if (gain != unit[owner]).any():
        levels *= (gain / np.where(unit > 0, unit, 1)[owner]).astype(np.float32)[:, None]
    gram = products(levels, levels, starts) * unit[:, :, None]
    gram *= unit[:, None, :]
    return sums, squares, gram


def _narrow_sums(levels: NDArray[np.float32]) -> tuple[Floats, Floats]:
    """Σ level and Σ level·levelᵀ per block, a cacheful of blocks at a time."""
    blocks, _, channels = levels.shape
    sums, each = np.empty((blocks, channels)), np.empty((blocks, channels, channels))
    stride = _CACHED_LEVELS // (BLOCK * channels)
    for start in range(0, blocks, stride):
        some = levels[start : start + stride]
        # With the same array on both sides NumPy would pick the symmetric routine, which is slow when small.
        each[start : start + stride] = some.swapaxes(1, 2) @ some.copy()
        # Two rows of ones, since BLAS has a quicker way for small matrices than for a vector.
        sums[start : start + stride] = (_ONES @ some)[:, 0]
    return sums, each
